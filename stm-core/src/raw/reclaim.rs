//! Runs users' destructors at a moment when they may run.
//!
//! Garbage is *retired* while some log may still point to it, and *due* once none can. Due garbage is
//! dropped in a loop, so a long chain of variables needs no stack.

use std::cell::{Cell, RefCell};
use std::mem::{self, ManuallyDrop};

use smallvec::SmallVec;

use super::bins::{self, Retired};
use super::value::Garbage;
use crate::raw::context::{self, Place};
use crate::sync::{AtomicBool, Mutex, Ordering, thread_local};

/// Between steps a destructor could wait on its own transaction's claims, so due garbage is kept
/// for the end of the poll, and in a [`Backlog`] for the end of the attempt, up to this much.
const KEPT_BETWEEN_STEPS: usize = 1024;

#[derive(Default)]
struct Due {
    /// What this thread's own code has let go of.
    disposed: Vec<Garbage>,
    /// What any thread had retired.
    collected: Vec<Garbage>,
}

impl Due {
    fn len(&self) -> usize {
        self.disposed.len() + self.collected.len()
    }

    #[inline]
    fn pop(&mut self) -> Option<Garbage> {
        self.disposed.pop().or_else(|| self.collected.pop())
    }

    #[inline]
    fn shrink_to(&mut self, room: usize) {
        if self.disposed.capacity().max(self.collected.capacity()) > room {
            self.disposed.shrink_to(room);
            self.collected.shrink_to(room);
        }
    }
}

thread_local! {
    /// Has no destructor, so it still serves the destructors of thread-locals that outlive the bin.
    static DUE: ManuallyDrop<RefCell<Due>> = const {
        ManuallyDrop::new(RefCell::new(Due { disposed: Vec::new(), collected: Vec::new() }))
    };
    static HAS_WORK: Cell<bool> = const { Cell::new(false) };
    static IS_BIN_FULL: Cell<bool> = const { Cell::new(false) };
    static DROPPING: Cell<bool> = const { Cell::new(false) };
    static ABSTAINS: Cell<bool> = const { Cell::new(false) };
}

/// This thread's bin is full.
#[inline]
pub(super) fn note_full_bin() {
    IS_BIN_FULL.with(|flag| flag.set(true));
    HAS_WORK.with(|flag| flag.set(true));
}

/// Drops `garbage`, which no log points to, as soon as this thread is outside all transactions.
#[inline]
pub(crate) fn dispose(garbage: Garbage) {
    DUE.with(|due| due.borrow_mut().disposed.push(garbage));
    HAS_WORK.with(|flag| flag.set(true));
}

/// Drops `value` along with the garbage that is retired now, which is a little later.
pub(crate) fn dispose_late(value: impl Send + 'static) {
    bins::retire(Garbage::of(value).map(Retired::unreachable));
}

/// What an open attempt has let go of. A destructor that wrote one of the attempt's claims would
/// roll it back, and the next attempt would leave the same garbage, so this waits for its end.
#[derive(Default)]
pub struct Backlog {
    has_any: AtomicBool,
    held: Mutex<SmallVec<[Garbage; 1]>>,
}

impl Backlog {
    /// Takes what this thread has disposed of, unless that would make too much.
    #[inline]
    pub fn gather(&self) {
        if HAS_WORK.with(Cell::get) && DUE.with(|due| !due.borrow().disposed.is_empty()) {
            self.take_disposed();
        }
    }

    #[inline(never)]
    fn take_disposed(&self) {
        let mut held = self.held.lock();
        let has_more = DUE.with(|due| {
            let mut due = due.borrow_mut();
            held.extend(due.disposed.drain(..));
            !due.collected.is_empty()
        });
        HAS_WORK.with(|flag| flag.set(has_more || IS_BIN_FULL.with(Cell::get)));
        self.has_any.store(true, Ordering::Relaxed);
        let is_full = held.len() >= KEPT_BETWEEN_STEPS;
        drop(held);
        if is_full {
            self.release();
        }
    }

    /// Drops it all, as soon as this thread's place allows.
    #[inline]
    pub fn release(&self) {
        if self.has_any.load(Ordering::Relaxed) {
            self.release_held();
        }
    }

    #[inline(never)]
    fn release_held(&self) {
        self.has_any.store(false, Ordering::Relaxed);
        let held = mem::take(&mut *self.held.lock());
        held.into_iter().for_each(dispose);
        run_due();
    }
}

impl Drop for Backlog {
    #[inline]
    fn drop(&mut self) {
        self.release();
    }
}

/// Runs the destructors that are due, if the thread's place allows it.
#[inline]
pub(crate) fn run_due() {
    if HAS_WORK.with(Cell::get) {
        run_due_now();
    }
}

#[cold]
fn run_due_now() {
    let place = context::place();
    if place == Place::InStep || ABSTAINS.with(Cell::get) {
        return;
    }
    if IS_BIN_FULL.with(Cell::take) {
        DUE.with(|due| bins::tend(&mut due.borrow_mut().collected));
    }
    let allowed =
        place == Place::Outside || DUE.with(|due| due.borrow().len()) >= KEPT_BETWEEN_STEPS;
    if allowed && !DROPPING.with(|flag| flag.replace(true)) {
        context::outside(|| {
            drop_due();
            HAS_WORK.with(|flag| flag.set(false));
        });
        // Once the bin has gone, nothing else will free the list.
        let room = if bins::has_own() { 4 * KEPT_BETWEEN_STEPS } else { 0 };
        DUE.with(|due| due.borrow_mut().shrink_to(room));
        DROPPING.with(|flag| flag.set(false));
    }
}

/// Whether this thread is inside the destructor of some garbage.
pub(super) fn is_dropping() -> bool {
    DROPPING.with(Cell::get)
}

fn drop_due() {
    let drop_all = || DUE.with(|due| std::iter::from_fn(|| due.borrow_mut().pop()).for_each(drop));
    // The value may be a stranger's.
    while context::contain(drop_all).is_none() {}
}

/// What is free in the bins that their threads have left alone, and whether more may follow.
pub(super) fn find_free() -> (Vec<Garbage>, bool) {
    let mut free = Vec::new();
    let has_more = bins::sweep(&mut free);
    (free, has_more)
}

/// For a thread that is outside all transactions.
pub(super) fn drop_free(free: Vec<Garbage>) {
    free.into_iter().for_each(dispose);
    run_due();
}

/// Does the sweeper's work in a model. True if another sweep may find more.
#[cfg(any(stm_loom, stm_shuttle))]
pub fn sweep() -> bool {
    let (free, has_more) = find_free();
    let has_found = !free.is_empty();
    drop_free(free);
    has_more || has_found
}

/// From now on this thread drops no garbage, and must [`hand_over`] what it has.
pub(crate) fn abstain() {
    ABSTAINS.with(|flag| flag.set(true));
}

/// Leaves this thread's garbage to other threads.
pub(crate) fn hand_over() {
    let mut due = take_due().peekable();
    if due.peek().is_some() {
        bins::retire(due);
    }
}

/// Empties this thread's lists, and frees their room.
pub(super) fn take_due() -> impl Iterator<Item = Retired> {
    let Due { disposed, collected } = DUE.with(|due| due.take());
    disposed.into_iter().chain(collected).map(Retired::unreachable)
}
