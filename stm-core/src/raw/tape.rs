//! The raw record of what watched transactions did, which `stm-check` turns into a history.
//!
//! A read is named by where its value came from, not by where the engine thinks it should have. A
//! note is added while the locks that order its effect are held, so the tape is in real order.
//! Nothing is called under the tape's lock, so it may be taken under any other, version locks too.

use std::cell::{Cell as Local, RefCell};

use crate::raw::cell::Cell;
use crate::raw::lease::Ticket;
use crate::sync::{Arc, AtomicU64, Mutex, Ordering};

/// Names an attempt, or a write. It is never 0, and no two tapes share one.
pub type Serial = u64;

pub(crate) fn next_serial() -> Serial {
    Ticket::next().number()
}

/// A variable. Unlike its address, its serial is never used again.
#[derive(Clone, Debug)]
pub struct Var {
    /// Tells it from the others.
    pub serial: Serial,
    /// See [`TVar::named`](crate::TVar::named).
    pub name: Option<Arc<str>>,
}

impl Var {
    pub(crate) fn of(cell: &Cell) -> Self {
        Self { serial: cell.side().serial(), name: cell.side().name() }
    }
}

/// Where a value was loaded from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// The committed value with this version.
    Version(u64),
    /// The tentative value of this write; 0 if that was not recorded.
    Draft(Serial),
}

/// A read that the log could not answer from its own writes.
#[derive(Clone, Debug)]
pub struct Read {
    /// What was read.
    pub var: Var,
    /// Which of its values.
    pub origin: Origin,
}

/// A log's last write to a variable, or its creation of one.
#[derive(Clone, Debug)]
pub struct Written {
    /// What was written.
    pub var: Var,
    /// `None` if it was only created.
    pub write: Option<Serial>,
    /// Whether the log created it.
    pub is_fresh: bool,
}

/// A write that is becoming the committed value.
#[derive(Clone, Debug)]
pub struct Install {
    /// What was written.
    pub var: Var,
    /// By which write.
    pub write: Serial,
    /// The version that it gets.
    pub version: u64,
}

/// What is done to a pool, by the part.
#[derive(Clone, Debug, Default)]
pub struct Dealing {
    /// How many permits are committed, if it is a pool of those.
    pub permits: Option<i128>,
    /// The parts that are put in, less those that are taken out.
    pub change: i128,
    /// The most permits that the step had out at once.
    pub depth: i128,
    /// The serials of the messages that are put in.
    pub given: Vec<u64>,
    /// The serials of the messages that are taken out.
    pub taken: Vec<u64>,
}

/// How an attempt ended, and its group with it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    /// It was undone.
    Aborted,
    /// It committed.
    Committed,
    /// It committed in an order that the search chose.
    CommittedBySearch,
}

/// Something that an attempt did.
#[derive(Clone, Debug)]
#[expect(missing_docs, reason = "each variant describes its fields")]
pub enum Note {
    /// It is an attempt at the transaction with this number and name.
    Began { transaction: u64, name: Option<Arc<str>>, is_open: bool },
    /// A plain attempt read committed state.
    Read(Read),
    /// A plain attempt is about to end with these writes.
    Wrote(Vec<Written>),
    /// A step counts, by the root (0) or a fork. Its merges have come just before.
    Step { participant: u32, reads: Vec<Read>, writes: Vec<Written> },
    /// A run of a step is over, whether or not it counted. The tape had `since` notes at its start.
    View { since: usize, reads: Vec<Read> },
    /// Its group merges with that of another attempt; `None` if that is not on this tape.
    Merged { into: Option<Serial> },
    /// A step that counts has dealt with a pool, or its group has undone such a dealing or dropped a permit.
    Dealt { var: Var, dealing: Dealing },
    /// Its group is about to commit this change to the number of a pool's parts.
    Settled { var: Var, change: i128 },
    /// Its group ends. Nobody has yet seen what that installs.
    Ended { fate: Fate, installs: Vec<Install> },
}

/// Notes, each with its attempt. Clones are the same tape.
#[derive(Clone, Debug, Default)]
pub struct Tape(Arc<Mutex<Vec<(Serial, Note)>>>);

impl Tape {
    /// The notes so far.
    pub fn notes(&self) -> Vec<(Serial, Note)> {
        self.0.lock().clone()
    }

    fn add(&self, attempt: Serial, note: Note) {
        self.0.lock().push((attempt, note));
    }
}

/// Records one transaction.
pub struct Track {
    tape: Tape,
    transaction: u64,
    name: Option<Arc<str>>,
    /// The latest. It changes under the domain's lock, or while the transaction is in none.
    attempt: AtomicU64,
}

impl Track {
    pub(crate) fn new(tape: Tape, transaction: u64, name: Option<Arc<str>>) -> Arc<Self> {
        Arc::new(Self { tape, transaction, name, attempt: AtomicU64::new(0) })
    }

    /// Begins another attempt.
    pub fn begin(&self, is_open: bool) -> Serial {
        let (attempt, name) = (next_serial(), self.name.clone());
        self.attempt.store(attempt, Ordering::Relaxed);
        self.note(Note::Began { transaction: self.transaction, name, is_open });
        attempt
    }

    /// The latest attempt.
    pub fn attempt(&self) -> Serial {
        self.attempt.load(Ordering::Relaxed)
    }

    /// Adds a note on the latest attempt.
    pub(crate) fn note(&self, note: Note) {
        self.tape.add(self.attempt(), note);
    }

    /// Notes a merge of two groups, each given by one of its transactions.
    pub fn merge(one: Option<&Arc<Self>>, into: Option<&Arc<Self>>) {
        match one.zip(into).filter(|(one, into)| Arc::ptr_eq(&one.tape.0, &into.tape.0)) {
            Some((one, into)) => one.note(Note::Merged { into: Some(into.attempt()) }),
            None => {
                one.into_iter().chain(into).for_each(|one| one.note(Note::Merged { into: None }))
            }
        }
    }

    /// Begins a plain attempt.
    pub(crate) fn tap_plain(&self) -> Tap {
        self.tap(self.begin(false), Tapped::Plain { has_ended: Local::new(false) })
    }

    /// Begins a run of a step of `attempt`, which may be over by now.
    pub(crate) fn tap_step(&self, attempt: Serial) -> Tap {
        let since = self.tape.0.lock().len();
        self.tap(attempt, Tapped::Step { since, reads: RefCell::default() })
    }

    fn tap(&self, attempt: Serial, tapped: Tapped) -> Tap {
        Tap { tape: self.tape.clone(), attempt, tapped }
    }
}

/// Records one log.
pub(crate) struct Tap {
    tape: Tape,
    attempt: Serial,
    tapped: Tapped,
}

enum Tapped {
    Plain {
        has_ended: Local<bool>,
    },
    /// With each read, whether it is claimed if the step counts.
    Step {
        since: usize,
        reads: RefCell<Vec<(Read, bool)>>,
    },
}

impl Tap {
    pub(crate) fn read(&self, cell: &Cell, origin: Origin) {
        let read = Read { var: Var::of(cell), origin };
        match &self.tapped {
            Tapped::Plain { .. } => self.tape.add(self.attempt, Note::Read(read)),
            Tapped::Step { reads, .. } => reads.borrow_mut().push((read, true)),
        }
    }

    /// How many reads a step has made.
    pub(crate) fn read_count(&self) -> usize {
        if let Tapped::Step { reads, .. } = &self.tapped { reads.borrow().len() } else { 0 }
    }

    /// A step's reads from this position on are not claimed.
    pub(crate) fn disclaim(&self, from: usize) {
        if let Tapped::Step { reads, .. } = &self.tapped {
            reads.borrow_mut()[from..].iter_mut().for_each(|one| one.1 = false);
        }
    }

    /// The run of a step counts.
    pub(crate) fn step(&self, participant: u32, writes: Vec<Written>) {
        if let Tapped::Step { reads, .. } = &self.tapped {
            let reads =
                reads.borrow().iter().filter(|one| one.1).map(|one| one.0.clone()).collect();
            self.tape.add(self.attempt, Note::Step { participant, reads, writes });
        }
    }

    /// Ends a plain attempt, unless it has ended.
    pub(crate) fn end(&self, fate: Fate, writes: Vec<Written>, installs: Vec<Install>) {
        if matches!(&self.tapped, Tapped::Plain { has_ended } if !has_ended.replace(true)) {
            self.tape.add(self.attempt, Note::Wrote(writes));
            self.tape.add(self.attempt, Note::Ended { fate, installs });
        }
    }
}

impl Drop for Tap {
    fn drop(&mut self) {
        match &self.tapped {
            Tapped::Plain { .. } => self.end(Fate::Aborted, Vec::new(), Vec::new()),
            &Tapped::Step { since, ref reads } => {
                let reads = reads.take().into_iter().map(|one| one.0).collect();
                self.tape.add(self.attempt, Note::View { since, reads });
            }
        }
    }
}
