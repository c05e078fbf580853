//! Tells why a program is stuck, and what its transactions cost.
//!
//! A [`Monitor`] watches the transactions that are given it, or with [`Monitor::global`] all of them.
//! With the `tracing` feature, the same events go to the target `stm` at the level `TRACE`. A
//! transaction that nobody watches pays for none of this.

mod costs;
mod monitor;
pub(crate) mod naming;
pub(crate) mod probe;
mod render;
mod snapshot;
pub(crate) mod span;

pub use costs::{Cause, HotSpot, Rollback};
pub use monitor::{Counters, Monitor};
pub use naming::named;
pub use snapshot::{Group, Holdup, Life, Search, Snapshot, Status, Transaction, Variable};
