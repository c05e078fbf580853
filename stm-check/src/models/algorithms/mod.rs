//! Models of transactional memory algorithms, judged by every history that they can produce.
//!
//! The method and the built-in models follow Cardoso's thesis on verifying opacity with graph
//! grammars. Each operation is atomic, and every interleaving of a [`Workload`] is tried. Implement
//! [`Algorithm`] to judge a design of your own.
//!
//! ```
//! use stm_check::models::algorithms::{Haskell, Tl2, Workload, enumerate};
//!
//! let workload = Workload::new(["w(x) w(y)", "r(x) r(y)"])?;
//! assert!(enumerate(Haskell::default(), &workload, 100_000)?.not_opaque.count > 0);
//! assert_eq!(enumerate(Tl2::default(), &workload, 100_000)?.not_opaque.count, 0);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod capr;
pub(super) mod census;
mod driver;
mod log;
mod tl2;
mod validating;
pub(super) mod workload;

use crate::explorer::TooManyStates;
use crate::history::{Value, VarId};
pub use capr::Capr;
pub use census::{Census, Failures};
pub use tl2::Tl2;
pub use validating::{Haskell, LazyEager};
pub use workload::{Workload, WorkloadError};

/// The whole state of a transactional memory, and its operations.
///
/// `tx` is a transaction's position in the workload, from 0, and is the same for all its attempts.
/// Every variable starts at 0. Operations must be deterministic, and a clone must share no state
/// with its original, because runs are replayed.
pub trait Algorithm: Clone {
    /// Starts an attempt.
    fn begin(&mut self, tx: usize) -> Result<(), Refusal>;
    /// Returns 0 or a value that was given to [`write`](Self::write).
    fn read(&mut self, tx: usize, var: VarId) -> Result<Value, Refusal>;
    /// Writes a value that has not been written before.
    fn write(&mut self, tx: usize, var: VarId, value: Value) -> Result<(), Refusal>;
    /// Ends an attempt that has made all its accesses.
    fn commit(&mut self, tx: usize) -> Result<(), Refusal>;
    /// Cleans up after an attempt that has aborted.
    fn abort(&mut self, tx: usize);
}

/// Why an operation did not happen.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Refusal {
    /// The attempt aborts, and the transaction starts again if it has a restart left.
    Abort,
    /// The model has undone all but the attempt's first accesses, and the transaction goes on from
    /// there. It counts as a restart. The history shows an abort, and then a new transaction that
    /// repeats the kept accesses, so those are judged too.
    RollBack {
        /// How many reads and writes are kept.
        keep: usize,
    },
    /// The transaction cannot move yet. Changes that the operation made to the model are dropped.
    Wait,
}

/// Judges every history that `workload` can have, starting from the state `algorithm`.
///
/// # Errors
/// If there are more than `max_states` partial and complete histories.
///
/// # Panics
/// If the model is not deterministic, or rolls back to an access that has not happened.
pub fn enumerate(
    algorithm: impl Algorithm,
    workload: &Workload,
    max_states: usize,
) -> Result<Census, TooManyStates> {
    census::take(driver::Driver::new(algorithm, workload), workload, max_states)
}
