//! Await stm-atm transactions on any executor.

#![forbid(unsafe_code)]

mod executor;
mod run;

pub use run::{atomic, atomic_with, atomically, atomically_with};
