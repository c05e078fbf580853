//! Every run of a model, judged and counted.

use std::fmt;

use crate::explorer::{System, TooManyStates, explore};
use crate::history::{Event, History, ParticipantId, TxId, Value};
use crate::opacity::{Checker, Criterion, Verdict, Violation};

use super::Workload;

/// What the histories of a workload are like. It prints as a report.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Census {
    /// Partial and complete histories, the empty one included.
    pub states: usize,
    /// Complete histories: those after which no transaction can move.
    pub histories: usize,
    /// Complete histories in which a transaction is left waiting.
    pub stuck: usize,
    /// Complete histories on which the checker reached its search limit.
    pub undecided: usize,
    /// Those that are not conflict opaque.
    pub not_conflict_opaque: Failures,
    /// Those that are not opaque.
    pub not_opaque: Failures,
    /// Those that are not strictly serializable.
    pub not_strictly_serializable: Failures,
}

/// The complete histories that fail one criterion.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Failures {
    /// How many there are.
    pub count: usize,
    /// One that takes the fewest operations, and what is wrong with it.
    pub witness: Option<(History, Violation)>,
}

/// A run in progress, in which the only choice is who moves next.
pub(crate) trait Run: Clone {
    /// Moves `tx` and adds at least one event; or returns false, and the run must be dropped.
    fn advance(&mut self, tx: usize) -> bool;
    fn record(&self) -> &Record;
}

/// The events of a run, and the attempts that they belong to.
#[derive(Clone)]
pub(crate) struct Record {
    events: Vec<Event>,
    /// Each transaction's current attempt, and its restarts left. `None` once it is over.
    attempts: Vec<Option<(TxId, u8)>>,
    last_id: TxId,
    last_value: Value,
}

impl Record {
    /// First attempts are numbered from 1 in the workload's order, and later ones as they arise.
    pub(crate) fn new(workload: &Workload) -> Self {
        let last_id = workload.transactions.len() as TxId;
        let attempts = (1..=last_id).map(|id| Some((id, workload.restarts))).collect();
        Self { events: Vec::new(), attempts, last_id, last_value: 0 }
    }

    pub(crate) fn is_over(&self, tx: usize) -> bool {
        self.attempts[tx].is_none()
    }

    pub(crate) fn fresh_value(&mut self) -> Value {
        self.last_value += 1;
        self.last_value
    }

    /// Adds the event that `make` builds from the id of the current attempt of `tx`.
    pub(crate) fn add(&mut self, tx: usize, make: impl FnOnce(TxId) -> Event) {
        let (id, _) = self.attempts[tx].expect("a transaction that is over has no events");
        self.events.push(make(id).by(tx as ParticipantId + 1));
    }

    pub(crate) fn commit(&mut self, tx: usize) {
        self.add(tx, Event::commit);
        self.attempts[tx] = None;
    }

    pub(crate) fn abort(&mut self, tx: usize) {
        self.add(tx, Event::abort);
        self.attempts[tx] = self.attempts[tx].and_then(|(_, restarts)| {
            let left = restarts.checked_sub(1)?;
            self.last_id += 1;
            Some((self.last_id, left))
        });
    }

    pub(crate) fn history(&self, workload: &Workload) -> History {
        let mut history = History::new();
        for (var, name) in (0..).zip(&workload.names) {
            history.name_variable(var, name);
        }
        for &event in &self.events {
            history.push(event).expect("attempts and values are fresh");
        }
        history
    }
}

/// The tree of runs. A state is the list of who has moved, which stands for one history and is far
/// smaller than the run that it replays to.
struct Schedules<R> {
    start: R,
    transactions: u8,
}

impl<R: Run> Schedules<R> {
    fn replay(&self, schedule: &[u8]) -> R {
        let mut run = self.start.clone();
        for &tx in schedule {
            assert!(run.advance(tx.into()), "a model must be deterministic");
        }
        run
    }
}

impl<R: Run> System for Schedules<R> {
    type State = Box<[u8]>;
    type Label = ();

    fn initial(&self) -> Self::State {
        Box::default()
    }

    fn successors(&self, schedule: &Self::State, out: &mut Vec<((), Self::State)>) {
        let run = self.replay(schedule);
        for tx in 0..self.transactions {
            if !run.record().is_over(tx.into()) && run.clone().advance(tx.into()) {
                out.push(((), [schedule, &[tx][..]].concat().into()));
            }
        }
    }
}

/// Only complete histories are judged: opacity is prefix-closed, so they speak for the rest.
pub(crate) fn take(
    start: impl Run,
    workload: &Workload,
    max_states: usize,
) -> Result<Census, TooManyStates> {
    let schedules = Schedules { start, transactions: workload.transactions.len() as u8 };
    let space = explore(&schedules, max_states)?;
    let mut census = Census { states: space.states().len(), ..Census::default() };
    for schedule in space.terminals() {
        let run = schedules.replay(schedule);
        census.stuck += usize::from(run.record().attempts.iter().any(Option::is_some));
        census.count(&run.record().history(workload));
    }
    Ok(census)
}

impl Census {
    fn count(&mut self, history: &History) {
        self.histories += 1;
        let mut undecided = false;
        // Each criterion implies the next.
        for (criterion, failures) in [
            (Criterion::ConflictOpacity, &mut self.not_conflict_opaque),
            (Criterion::Opacity, &mut self.not_opaque),
            (Criterion::StrictSerializability, &mut self.not_strictly_serializable),
        ] {
            match Checker::new(criterion).check(history) {
                Verdict::Holds => break,
                Verdict::Undecided => undecided = true,
                Verdict::Fails(violation) => {
                    failures.count += 1;
                    failures.witness.get_or_insert_with(|| (history.clone(), violation));
                }
            }
        }
        self.undecided += usize::from(undecided);
    }
}

impl fmt::Display for Census {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "states: {}\nhistories: {}", self.states, self.histories)?;
        for (what, count) in [("stuck", self.stuck), ("undecided", self.undecided)] {
            if count > 0 {
                write!(f, "\n{what}: {count}")?;
            }
        }
        let mut shown = None;
        for (criterion, failures) in [
            (Criterion::Opacity, &self.not_opaque),
            (Criterion::ConflictOpacity, &self.not_conflict_opaque),
            (Criterion::StrictSerializability, &self.not_strictly_serializable),
        ] {
            write!(f, "\nnot {criterion}: {}", failures.count)?;
            if let Some((history, violation)) = &failures.witness
                && shown.replace(history.events()) != Some(history.events())
            {
                let witness = format!("\nwitness: {history}\n{violation}");
                f.write_str(&witness.replace('\n', "\n  "))?;
            }
        }
        Ok(())
    }
}
