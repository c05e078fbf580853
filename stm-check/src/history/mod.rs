//! Histories: what transactions did, in the order that it happened.
//!
//! A [`History`] is read from text or built event by event, and is always well formed. Judge it
//! with [`opacity`](crate::opacity), and draw it with [`History::timeline`].
//!
//! ```
//! use stm_check::history::{Event, History};
//!
//! let mut history = History::new();
//! history.name_variable(7, "x");
//! history.push(Event::write(1, 7, 5))?;
//! history.push(Event::merge(2, 1))?;
//! history.push(Event::read(2, 7, 5))?;
//! history.push(Event::commit(1))?;
//! assert_eq!(history.to_string(), "w1(x,5) m2(1) r2(x,5) c1");
//! # Ok::<(), stm_check::history::IllFormed>(())
//! ```

mod event;
mod groups;
mod parse;
mod print;
mod timeline;

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

pub use event::{Event, Op, ParticipantId, TxId, Value, VarId};
pub(crate) use groups::Groups;
pub use parse::MAX_TEXT_BYTES;
pub(crate) use print::Labels;

/// The most events that a history holds.
const MAX_EVENTS: usize = 20_000_000;

/// A well-formed sequence of events.
///
/// `{}` prints the text form, and [`str::parse`] reads it. `{:#}` adds participants and steps.
#[derive(Clone, Debug, Default)]
pub struct History {
    events: Vec<Event>,
    variable_names: BTreeMap<VarId, String>,
    participant_names: BTreeMap<ParticipantId, String>,
    groups: Groups,
    /// The commit or abort of each group that has one.
    endings: FxHashMap<usize, Event>,
    /// The position of each write.
    writes: FxHashMap<(VarId, Value), usize>,
}

/// Why an event cannot come next in a history.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum IllFormed {
    /// The transaction, or one merged with it, has committed.
    #[error("transaction {0} has already committed")]
    AfterCommit(TxId),
    /// The transaction, or one merged with it, has aborted.
    #[error("transaction {0} has already aborted")]
    AfterAbort(TxId),
    /// A begin is not the first event to name its transaction.
    #[error("transaction {0} has already begun")]
    AfterBegin(TxId),
    /// A read of this value would not tell which write it saw.
    #[error("the value {0} is written twice to one variable")]
    RepeatedValue(Value),
    /// A read of 0 would not tell whether it saw this write.
    #[error("0 cannot be written, because every variable starts with it")]
    InitialValue,
    /// A merge names one transaction twice.
    #[error("transaction {0} cannot merge into itself")]
    SelfMerge(TxId),
    /// The history has 20 million events already.
    #[error("a history holds at most {MAX_EVENTS} events")]
    TooLong,
}

impl History {
    /// A history with no events.
    pub fn new() -> Self {
        Self::default()
    }

    /// Appends an event. A transaction starts with the first event that names it.
    ///
    /// # Errors
    /// If the history would be ill formed. It is then unchanged.
    pub fn push(&mut self, event: Event) -> Result<(), IllFormed> {
        if self.events.len() == MAX_EVENTS {
            return Err(IllFormed::TooLong);
        }
        self.check_live(event.tx)?;
        match event.op {
            Op::Begin if self.groups.find(event.tx).is_some() => {
                return Err(IllFormed::AfterBegin(event.tx));
            }
            Op::Begin | Op::Read { .. } | Op::Commit | Op::Abort => {}
            Op::Write { value: 0, .. } => return Err(IllFormed::InitialValue),
            Op::Write { var, value } => {
                if self.writes.contains_key(&(var, value)) {
                    return Err(IllFormed::RepeatedValue(value));
                }
                self.writes.insert((var, value), self.events.len());
            }
            Op::Merge { into } if into == event.tx => return Err(IllFormed::SelfMerge(into)),
            Op::Merge { into } => {
                self.check_live(into)?;
                self.groups.merge(event.tx, into);
            }
        }
        let group = self.groups.of(event.tx);
        if matches!(event.op, Op::Commit | Op::Abort) {
            self.endings.insert(group, event);
        }
        self.events.push(event);
        Ok(())
    }

    fn check_live(&self, tx: TxId) -> Result<(), IllFormed> {
        match self.groups.find(tx).and_then(|group| self.endings.get(&group)) {
            None => Ok(()),
            Some(Event { op: Op::Commit, .. }) => Err(IllFormed::AfterCommit(tx)),
            Some(_) => Err(IllFormed::AfterAbort(tx)),
        }
    }

    /// Names a variable in text and pictures; the default is `v` and its id. Any name will do:
    /// one that is shared, or that the text form cannot hold, is adjusted when printed.
    pub fn name_variable(&mut self, var: VarId, name: impl Into<String>) {
        self.variable_names.insert(var, name.into());
    }

    /// Names a participant's lane in the timeline.
    pub fn name_participant(&mut self, participant: ParticipantId, name: impl Into<String>) {
        self.participant_names.insert(participant, name.into());
    }

    /// The events, in order.
    pub fn events(&self) -> &[Event] {
        &self.events
    }

    /// The position of the event that writes `value` to `var`.
    pub(crate) fn write_of(&self, var: VarId, value: Value) -> Option<usize> {
        self.writes.get(&(var, value)).copied()
    }
}
