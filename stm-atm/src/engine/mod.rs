//! The open engine: claims, merging, commit, rollback and progress.
//!
//! Transactions that have touched a common variable live in one *domain*: a mutex around a
//! sequential state machine, [`state::State`]. Bodies and steps run outside it, in parallel, on their
//! own threads and tasks. They lock it to read a variable and to conclude a step, and the state
//! machine answers with what they are to do next. Domains unite when a transaction touches both,
//! and dissolve when their last transaction ends. One that has met nobody yet is a [`loner`], which
//! stays out of the state machine until then.
//!
//! # Invariants
//! - A variable is linked to a domain while it is in the [`footprint`] of any of its roots. Its
//!   committed value then changes only under that domain's lock.
//! - A variable has at most one holder, and a tentative value only while it has one.
//! - A group commits or is rolled back as a whole, under the lock. So a live attempt's claims are
//!   all current, and an attempt is dead before anything that contradicts it can be seen.
//! - A participant's wait changes only in `State::set_wait`, which keeps every count and queue.
//! - When the lock is released, each group is running, or has nothing left to try but the search.
//!
//! # Lock order
//! Domains by rising number; then a variable's side or a seat's verdict; then version locks. No
//! waker, hook, `Clone` or destructor of a user's runs under any of them.

mod claims;
mod domain;
mod ending;
mod entry_points;
mod footprint;
mod journal;
mod loner;
mod plain;
mod progress;
mod record;
mod report;
mod seat;
mod state;
mod step;
mod table;
mod waits;

pub(crate) use seat::{Agent, Kind, Seat, Spawn, Verdict};
pub(crate) use step::Next;
