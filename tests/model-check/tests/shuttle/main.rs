//! The whole engine under shuttle: sampled schedules of its real threads, on a model clock.
//!
//! Besides what each model asserts, every execution must come to rest without a deadlock or a
//! panic, and drop each value once.

#![cfg(stm_shuttle)]

mod endings;
mod explore;
mod lines;
mod maps;
mod meetings;
mod memory;
mod programs;

use stm_model_check::{answer, ask, beside, commit, is_set, zeros};
