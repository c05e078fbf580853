//! What a log has done besides reading and writing, in a form that can be undone.
//!
//! # Invariant
//! An undo changes purses, but not draws. A part that undone code took has decided what the step does,
//! as a read would have, so the engine holds it for the step's group.

use std::any::Any;

use rustc_hash::FxHashMap;

use super::{Bookmark, Bundle, Message, Pool};
use crate::containers::Semaphore;
use crate::containers::permit::{Stub, Stubs};
use crate::tx::attempt::drop_later;
use crate::{Step, Tx};

/// Up to this many purses, a scan beats the index.
const SCANNED: usize = 8;
/// A thread keeps room for this many entries between transactions.
const KEPT: usize = 64;

/// An isolated action for the end of the transaction.
pub type Closing = Box<dyn Fn(&Tx) -> Step<()> + Send + Sync>;

/// A step's net dealings with one pool.
pub struct Purse {
    /// The pool.
    pub pool: Pool,
    /// The parts that it has put in, less those that it has taken out.
    pub change: i128,
    /// How many times it has done either. A plain run would have written the variable unless this is 0.
    pub dealings: usize,
    /// The messages that it has put and not taken again.
    pub given: Bundle,
    /// Others' messages that it has taken.
    pub taken: Bundle,
    /// The fewest parts with which the pool would have served a take that failed, or 0 if none did.
    pub lack: usize,
    /// Whether such a take had another branch to fall back on, and so may have passed over an offer.
    pub has_passed_over: bool,
    /// Whether the step might do something else if a part that it took were gone.
    pub had_choice: bool,
    /// Whether a take had a guard, so that another part may not do in place of the one that it took.
    pub has_guard: bool,
    /// It has taken every message up to these: tentative and seen, committed, and on offer.
    pub(super) cursors: [Bookmark; 3],
}

/// A part that a step has taken at some point, whether or not that was undone.
pub struct Draw {
    /// The position of the pool's purse.
    pub purse: usize,
    /// What was taken.
    pub drawn: Drawn,
}

/// See [`Draw`].
pub enum Drawn {
    /// Permits, which left the step's own dealings this far below 0.
    Permits(i128),
    /// A message that had been committed.
    Committed(Message),
    /// A message of a group that the step sees.
    Tentative,
}

pub(super) enum Change {
    Counted(i128),
    Gave(u64),
    TookOwn(Message),
    Took(u64),
}

enum Dealing {
    Dealt(usize, Change),
    AskedToClose,
    Enlisted,
    TookPermit,
    ReleasedPermit(Stub),
}

#[derive(Default)]
pub(crate) struct Journal {
    entries: Vec<Dealing>,
    pub(crate) purses: Vec<Purse>,
    pub(crate) draws: Vec<Draw>,
    /// The purses after the first [`SCANNED`], by their variables.
    index: FxHashMap<usize, usize>,
    closings: Vec<Closing>,
    pub(crate) stubs: Stubs,
    /// Outside resources, of a type that only the open engine knows.
    pub(crate) resources: Vec<Box<dyn Any + Send>>,
}

impl Journal {
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.entries.len()
    }

    /// The position of the purse for the variable with this identity.
    #[inline]
    pub(super) fn open(&mut self, id: usize, pool: impl FnOnce() -> Pool) -> usize {
        let (mut first, next) = (self.purses.iter().take(SCANNED), self.purses.len());
        if let Some(at) = first.position(|purse| purse.pool.cell().id() == id) {
            return at;
        }
        let at = if next < SCANNED { next } else { *self.index.entry(id).or_insert(next) };
        if at == next {
            self.purses.push(Purse {
                pool: pool(),
                change: 0,
                dealings: 0,
                given: Bundle::default(),
                taken: Bundle::default(),
                lack: 0,
                has_passed_over: false,
                had_choice: false,
                has_guard: false,
                cursors: Default::default(),
            });
        }
        at
    }

    /// The caller has changed the purse's messages.
    #[inline]
    pub(super) fn note(&mut self, at: usize, change: Change) {
        self.purses[at].change += change.parts();
        self.purses[at].dealings += 1;
        self.entries.push(Dealing::Dealt(at, change));
    }

    pub(crate) fn add_closing(&mut self, action: Closing) {
        self.closings.push(action);
        self.entries.push(Dealing::AskedToClose);
    }

    pub(crate) fn add_stub(&mut self, semaphore: &Semaphore) -> Stub {
        self.entries.push(Dealing::TookPermit);
        self.stubs.add(semaphore)
    }

    pub(crate) fn take_spare(&mut self, semaphore: &Semaphore) -> Option<Stub> {
        let stub = self.stubs.take_spare(semaphore)?;
        self.entries.push(Dealing::ReleasedPermit(stub.clone()));
        Some(stub)
    }

    pub(crate) fn enlist(&mut self, resource: Box<dyn Any + Send>) {
        self.resources.push(resource);
        self.entries.push(Dealing::Enlisted);
    }

    #[inline]
    pub(crate) fn has_effects(&self) -> bool {
        !self.closings.is_empty() || !self.resources.is_empty()
    }

    /// Nothing before this call may be undone after it, except all.
    pub(crate) fn take_closings(&mut self) -> Vec<Closing> {
        std::mem::take(&mut self.closings)
    }

    #[inline]
    pub(crate) fn undo_from(&mut self, kept: usize) {
        while self.entries.len() > kept {
            self.undo_last();
        }
    }

    fn undo_last(&mut self) {
        let (at, change) = match self.entries.pop().expect("there is one to undo") {
            Dealing::Dealt(at, change) => (at, change),
            Dealing::AskedToClose => return self.closings.pop().into_iter().for_each(drop_later),
            Dealing::TookPermit => return self.stubs.undo_add(),
            Dealing::ReleasedPermit(stub) => return self.stubs.undo_take(stub),
            Dealing::Enlisted => return self.resources.pop().into_iter().for_each(drop_later),
        };
        let purse = &mut self.purses[at];
        (purse.change, purse.cursors) = (purse.change - change.parts(), Default::default());
        purse.dealings -= 1;
        match change {
            Change::Counted(_) => {}
            Change::Gave(serial) => _ = purse.given.remove(serial),
            Change::TookOwn(message) => purse.given.insert(message),
            Change::Took(serial) => _ = purse.taken.remove(serial),
        }
    }

    #[inline]
    pub(crate) fn clear(&mut self) {
        if !self.entries.is_empty() || !self.purses.is_empty() {
            self.clear_all();
        }
    }

    fn clear_all(&mut self) {
        if self.stubs.is_used() {
            self.stubs = Stubs::default();
        }
        if self.has_effects() {
            self.take_closings().into_iter().for_each(drop_later);
            self.resources.drain(..).for_each(drop_later);
        }
        if self.purses.len() > SCANNED || self.entries.capacity().max(self.draws.capacity()) > KEPT
        {
            return *self = Self::default();
        }
        self.entries.clear();
        self.purses.clear();
        self.draws.clear();
    }
}

impl Change {
    #[inline]
    fn parts(&self) -> i128 {
        match self {
            Self::Counted(parts) => *parts,
            Self::Gave(_) => 1,
            Self::TookOwn(_) | Self::Took(_) => -1,
        }
    }
}
