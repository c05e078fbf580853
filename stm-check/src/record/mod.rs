//! Records transactions on the real engine, and checks what they did.
//!
//! ```
//! use stm_atm::{TVar, atomically_with};
//! use stm_check::record::Recorder;
//!
//! let (recorder, stock) = (Recorder::new(), TVar::named("stock", 3));
//! atomically_with(&recorder.options(), stock.modify(|n| n - 1))?;
//! assert_eq!(recorder.check()?.to_string(), "begin1 r1(stock,0) w1(stock,1) c1");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod claims;
mod parts;
mod replay;
mod versions;
mod warnings;

use stm_atm::Options;
use stm_atm::diagnostics::Monitor;
use stm_atm::seam::tape::{Fate, Note, Serial, Tape};

use self::versions::Versions;
pub use self::warnings::Warning;
use crate::history::{History, IllFormed};
use crate::opacity::{Checker, Criterion, Verdict, Violation};

/// Notes in their real order, each with its attempt.
type Notes = [(Serial, Note)];

/// Records every attempt of the transactions that are given its [`options`](Self::options).
///
/// Any number of recorders may work at once. Each keeps all that it has recorded until it is dropped,
/// but no variable and no value.
#[derive(Debug)]
pub struct Recorder {
    tape: Tape,
    monitor: Monitor,
}

/// Why a recording does not pass.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Fault {
    /// A recorded transaction met an open one that is not recorded here, so there is no history.
    #[error("a recorded transaction met an open one that does not have this recorder's options")]
    Stranger,
    /// What was recorded is no history.
    #[error("the recording is not a history: {0}")]
    IllFormed(#[from] IllFormed),
    /// The history fails a criterion.
    #[error("the history is not {0}: {1}")]
    Violates(Criterion, Violation),
    /// The checker reached its limit.
    #[error("the search for a serial order reached its limit")]
    Undecided,
    /// The engine broke a rule that a history cannot show. This says which.
    #[error("{0}")]
    Breach(String),
}

impl Recorder {
    /// A recorder that has recorded nothing.
    pub fn new() -> Self {
        let tape = Tape::default();
        Self { monitor: tape.monitor(), tape }
    }

    /// Default options, but for the recorder's monitor. Transactions with the same
    /// [name](Options::name) share a lane of the timeline.
    pub fn options(&self) -> Options {
        Options::new().monitor(&self.monitor)
    }

    /// The monitor that does the recording. It also counts, and tells when there is rest.
    pub fn monitor(&self) -> &Monitor {
        &self.monitor
    }

    /// The history so far. Each attempt is a transaction, and values number the writes from 1.
    ///
    /// # Errors
    /// [`Fault::Stranger`] or [`Fault::IllFormed`].
    pub fn history(&self) -> Result<History, Fault> {
        let notes = self.tape.notes();
        replay::history(&notes, &Versions::of(&notes)?)
    }

    /// Checks that the history so far is opaque and its merges form a forest; that every run of a
    /// step saw a consistent view, even if it did not count; and that claims, those on parts too,
    /// and aborts kept their rules. Gives the history.
    ///
    /// # Errors
    /// The first of these that fails.
    pub fn check(&self) -> Result<History, Fault> {
        let notes = self.tape.notes();
        judge(&notes, &Versions::of(&notes)?)
    }

    /// The doubtful writes so far, in discarded attempts too, each kind once. They do not fail the
    /// [check](Self::check).
    pub fn warnings(&self) -> Vec<Warning> {
        warnings::find(&self.tape.notes())
    }

    /// [`check`](Self::check), where every writer is recorded. True if the search made a commit.
    pub(crate) fn check_closed(&self) -> Result<bool, Fault> {
        let notes = self.tape.notes();
        let versions = Versions::of(&notes)?;
        if !versions.foreign().is_empty() {
            return Err(Fault::Breach("a read saw a version that no commit made".to_owned()));
        }
        judge(&notes, &versions)?;
        let by_search =
            |note: &Note| matches!(note, Note::Ended { fate: Fate::CommittedBySearch, .. });
        Ok(notes.iter().any(|(_, note)| by_search(note)))
    }
}

impl Default for Recorder {
    fn default() -> Self {
        Self::new()
    }
}

fn judge(notes: &Notes, versions: &Versions) -> Result<History, Fault> {
    let history = replay::history(notes, versions)?;
    for criterion in [Criterion::Opacity, Criterion::MergeForest] {
        match Checker::new(criterion).check(&history) {
            Verdict::Holds => {}
            Verdict::Fails(violation) => return Err(Fault::Violates(criterion, violation)),
            Verdict::Undecided => return Err(Fault::Undecided),
        }
    }
    claims::check(notes, versions).and_then(|()| parts::check(notes)).map_err(Fault::Breach)?;
    Ok(history)
}

#[cfg(test)]
mod tests;
