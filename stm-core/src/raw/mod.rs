//! The bottom layer: variables in memory, logs, and the freeing of garbage. It imports only `sync`.
//!
//! Two things can be freed under a reader: a replaced value, and a variable whose last handle has
//! gone. Both are [retired](bins::retire), and freed once no [reader](readers) protects them. An open
//! [`log::Log`] protects whatever it points to.
//!
//! The modules that are marked here hold all the `unsafe` code of the project, behind interfaces that
//! are safe to call.

#[allow(unsafe_code)]
pub(crate) mod bins;
#[allow(unsafe_code)]
mod blocks;
#[allow(unsafe_code)]
pub(crate) mod cell;
pub mod clock;
pub(crate) mod context;
#[allow(unsafe_code)]
mod exit;
mod index;
pub(crate) mod latch;
pub(crate) mod lease;
#[allow(unsafe_code)]
pub(crate) mod lent;
#[allow(unsafe_code)]
pub(crate) mod log;
mod readers;
pub(crate) mod reclaim;
pub(crate) mod side;
#[allow(unsafe_code)]
pub(crate) mod slot;
mod sweeper;
pub(crate) mod tape;
mod tapped;
#[allow(unsafe_code)]
pub(crate) mod value;
#[allow(unsafe_code)]
mod writes;
