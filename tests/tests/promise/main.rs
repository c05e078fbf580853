//! Groups are serializable, and a group forms only from need, however slow or busy its members are.
//!
//! These tests are shaped like applications, and use the default options unless they say otherwise.

mod generated;
mod handlers;
#[allow(dead_code, reason = "the simulation's tests use the rest")]
#[path = "../simulation/loads.rs"]
mod loads;
mod memory;
mod progress;
mod protocol;
mod strangers;
mod waits;
