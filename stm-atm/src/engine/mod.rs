//! The open engine.
//!
//! | Module | Holds | Imports |
//! |---|---|---|
//! | [`ledger`] | what is true: claims, tentative values, groups and fork trees | |
//! | [`schedule`] | what is wise: who runs next and with whom, and who is rolled back | the ledger, to read |
//! | [`handle`] | what a transaction can see of itself without a lock | |
//! | [`seal`] | what the roots of a sealed group share while their resources commit | |
//! | [`domain`] | the lock and the clock; it tells the scheduler what happened, and obeys it | all of those |
//!
//! Users' code runs outside all of them, on its own threads and tasks, and reaches the engine only
//! through its handles. `docs/architecture.md` follows one merge through them.
//!
//! # Lock order
//! Domains by rising number; then a variable's side, a handle's mail or the timer; then version
//! locks. No waker, hook, `Clone` or destructor of a user's runs under any of them.

mod connected;
mod domain;
mod handle;
mod ledger;
mod schedule;
mod seal;
mod table;

pub(crate) use domain::explore::begin_explored;
pub use domain::explore::{Act, Deed, Move, Position, Stage, Tried};
pub(crate) use domain::{Finish, Next, commit_plain};
pub(crate) use handle::{ParticipantHandle, TransactionHandle, Verdict};
pub(crate) use ledger::{Branch, Closing};
pub(crate) use seal::{Duty, Enlisted, Outcome, Resources, Seal};
pub(crate) use stm_core::seam::Spawn;
