//! All the `unsafe` code of the project, behind interfaces that are safe to call.
//!
//! Two things can be freed under a reader: a replaced value, and a variable whose last handle has
//! gone. Both go through [`reclaim::retire`], and a [`log::Log`] is pinned while it is open, so
//! whatever it points to stays allocated.

#![allow(unsafe_code)]

mod blocks;
pub(crate) mod cell;
pub(crate) mod log;
pub(crate) mod reclaim;
pub(crate) mod slot;
mod tapped;
pub(crate) mod value;
mod writes;
