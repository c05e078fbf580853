//! Software transactional memory whose transactions can talk to each other before they commit.
//!
//! There are two languages over the same [`TVar`]s:
//!
//! - An *isolated* action, [`Itm`], is Haskell's STM: [`atomically`] runs it atomically and in
//!   isolation, with [`Tx::retry`] and [`Tx::or_else`].
//! - An *open* action, [`Atm`], is a sequence of isolated steps: [`atomic`] runs it atomically.
//!   Transactions that wait for each other's writes merge, and commit or abort as one. Those that
//!   merely touch the same variables stay apart, and are serializable.
//!
//! To write either with values and do-notation, as in Haskell, import [`monad`].

#![forbid(unsafe_code)]

#[doc(hidden)]
#[path = "notation.rs"]
pub mod __atm;
mod action;
pub mod atm;
mod cx;
mod domain;
mod driver;
mod engine;
mod explore;
mod handle;
pub mod joins;
pub mod meetings;
pub mod monad;
pub mod resources;
mod run;
mod service;
mod supervisor;

pub use action::Atm;
pub use cx::{Cx, ForkId};
pub use run::{atomic, atomic_with, fork, isolated};
pub use stm_core::*;

/// What the async runners build on. Not for users: it may change in any release.
#[doc(hidden)]
pub mod open_seam {
    pub use crate::driver::{flush, open_stage, run_open, run_open_at, spawn_on_pool};
    pub use crate::engine::Venue;
    pub use crate::explore::{Act, Deed, Effect, Move, Position, Seats, Site, Stage, Tried};
    pub use crate::service::run_service;
}
