//! All the `unsafe` code of the project, behind interfaces that are safe to call.
//!
//! Two things can be freed under a reader: a replaced value, and a variable whose last handle has
//! gone. Both are [retired](bins::retire), and freed once no [reader](readers) protects them. An open
//! [`log::Log`] protects whatever it points to.

#![allow(unsafe_code)]

pub(crate) mod bins;
mod blocks;
pub(crate) mod cell;
mod index;
pub(crate) mod lent;
pub(crate) mod log;
mod readers;
pub(crate) mod reclaim;
pub(crate) mod slot;
mod sweeper;
mod tapped;
pub(crate) mod value;
mod writes;
