//! Runs the real engine on one thread and in virtual time, so that a seed replays a run exactly.
//!
//! A [`Plan`] gives a test one [`Simulator`] for each seed. Tasks are polled only inside the
//! simulator's `run_` and `join` methods. `docs/internals/simulator.md` is the manual.

mod executor;
mod machine;
mod plan;
mod running;
mod setup;
mod sleep;
mod task;
mod transactions;

pub use executor::Polled;
pub use machine::Machine;
pub use plan::Plan;
pub use running::Simulator;
pub use setup::Setup;
pub use sleep::{now, sleep};
pub use task::Task;
pub use transactions::{atomic, atomically};
