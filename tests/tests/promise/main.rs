//! Groups are serializable, and a group forms only from need, however slow or busy its members are.
//!
//! These tests are shaped like applications, and use the default options unless they say otherwise.

mod cancel_safety;
mod causes;
mod closing;
mod contention;
mod generated;
mod handlers;
#[allow(dead_code, reason = "the simulation's tests use the rest")]
#[path = "../simulation/loads.rs"]
mod loads;
mod memory;
mod overload;
mod paused;
mod permits;
mod progress;
mod protocol;
mod rings;
mod strangers;
mod sweep;
mod undoing;
mod verdicts;
mod waits;
