//! What one attempt has read and written. A thread reuses one log for all its attempts.
//!
//! # Invariants
//! - All logged reads were current together at some moment since the log opened.
//! - An open log's [`Reader`] protects its cells and the values that it has loaded. A closed one
//!   is empty, and panics if it is read or written through.
//! - No user code runs while the entries are borrowed, so that code may re-enter the log.

mod commit;
mod edit;
mod overlay;
mod read;
mod reads;
mod requests;

use std::cell::{Cell as Local, RefCell, RefMut, UnsafeCell};

use bumpalo::Bump;

pub(crate) use self::commit::Refusal;
pub(crate) use self::edit::Site;
pub use self::overlay::{Logged, Marks, Overlay, Reading};
pub(crate) use self::read::Unlogged;
use self::reads::Reads;
pub(crate) use self::requests::{Answer, ReadPoint, Request};
use super::cell::{Cell, CellRef, Typed};
use super::lent::Lent;
use super::readers::Reader;
use super::reclaim;
use super::slot::{Pending, VarRef};
use super::tapped;
use super::value;
pub(crate) use super::writes::Mark;
use super::writes::{KEPT_CAPACITY, Writes};
use crate::raw::lease::Lease;
use crate::raw::tape::Tap;
use crate::sync::Ordering;

/// Where reads go other than straight to committed state.
#[derive(Default)]
pub(crate) struct Detour {
    /// Reserves each variable before it is read.
    pub(crate) lease: Option<Lease>,
    /// Records what the log does.
    pub(crate) tap: Option<Tap>,
    /// The edits that have spoiled earlier attempts, and now work on clones.
    pub(crate) cloning_sites: Vec<Site>,
}

pub(crate) struct Log {
    reads: UnsafeCell<Reads>,
    /// A reading of the clock. Words up to it are unlocked, and agree with the earlier reads.
    snapshot: Local<u64>,
    /// The one test that an inlined read makes: just past the reader's era, or 0 if the log is closed,
    /// has a detour or has written. The era protects a variable whose word is below, and its value.
    easy_below: Local<u64>,
    /// A variable whose bit is clear here is not in the write set, and is read without a detour.
    filter: Local<u64>,
    writes: RefCell<Writes>,
    /// Primitives that were read by reference.
    copies: Bump,
    requests: RefCell<Vec<Request>>,
    handles: RefCell<Vec<CellRef>>,
    spoiled_at: Local<Option<Site>>,
    /// Whether there may be copies, requests, handles, a spoiled edit or a detour.
    has_extras: Local<bool>,
    /// Counts the reads that the write set has answered. It wraps, and is never reset.
    own_reads: Local<usize>,
    detour: Option<Detour>,
    /// Present while the code of a step runs. The log has then been diverted.
    pub(crate) overlay: Lent<dyn Overlay>,
    reader: Reader,
    uses: u8,
    /// The first of this log's serial numbers, one for each value of `uses`. 0 until one is asked for.
    serials: Local<u64>,
}

#[inline(always)]
fn filter_bit(cell: &Cell) -> u64 {
    1 << (cell.id() >> 4 & 63)
}

impl Log {
    /// A closed log.
    pub(crate) fn new() -> Self {
        Self {
            reads: UnsafeCell::default(),
            snapshot: Local::new(0),
            easy_below: Local::new(0),
            filter: Local::new(0),
            writes: RefCell::default(),
            copies: Bump::new(),
            requests: RefCell::default(),
            handles: RefCell::default(),
            spoiled_at: Local::new(None),
            has_extras: Local::new(false),
            own_reads: Local::new(0),
            detour: None,
            overlay: Lent::none(),
            reader: Reader::new(),
            uses: 0,
            serials: Local::new(0),
        }
    }

    #[inline(always)]
    pub(crate) fn open(&mut self) {
        assert!(!self.reader.is_open(), "the log is open already");
        let clock = self.reader.open();
        self.snapshot.set(clock);
        self.easy_below.set(clock + 1);
    }

    /// Sends every read of a log that has just been opened by way of its detour and its overlay.
    #[inline]
    pub(crate) fn divert(&mut self) {
        self.easy_below.set(0);
        self.filter.set(u64::MAX);
    }

    #[cold]
    pub(crate) fn set_detour(&mut self, detour: Detour) {
        self.has_extras.set(true);
        self.detour = Some(detour);
    }

    #[inline(always)]
    pub(crate) fn close(&mut self) {
        let writes = self.writes.get_mut();
        let has_leftovers = !writes.entries.is_empty() || !writes.spent.is_empty();
        if has_leftovers || self.has_extras.get() {
            self.clear_leftovers();
        }
        self.reads.get_mut().clear();
        self.easy_below.set(0);
        self.filter.set(0);
        self.reader.close();
        self.uses = self.uses.wrapping_add(1);
        if self.uses == 0 {
            self.tidy();
        }
    }

    #[inline(never)]
    fn clear_leftovers(&mut self) {
        if !self.writes.get_mut().entries.is_empty() {
            self.leak_fresh();
        }
        while let Some(garbage) = self.writes.get_mut().spent.pop() {
            reclaim::dispose(garbage);
        }
        if self.has_extras.take() {
            self.copies.reset();
            self.spoiled_at.set(None);
            self.requests.get_mut().clear();
            self.handles.get_mut().clear();
        }
        self.detour = None;
    }

    #[cold]
    fn tidy(&mut self) {
        self.serials.set(0);
        self.reads.get_mut().edit(|reads| reads.shrink_to(KEPT_CAPACITY));
        self.writes.get_mut().shrink();
        self.handles.get_mut().shrink_to(KEPT_CAPACITY);
        if self.copies.allocated_bytes() > KEPT_CAPACITY * size_of::<u64>() {
            self.copies = Bump::new();
        }
    }

    /// Keeps a handle until the log closes.
    #[inline]
    pub(crate) fn hold<T>(&self, var: Typed<T>) {
        self.has_extras.set(true);
        self.handles.borrow_mut().push(var.into_untyped());
    }

    /// Different each time that any log opens.
    pub(crate) fn serial(&self) -> u64 {
        // Not the model checkers' kind: nothing is ordered by it.
        static NEXT: std::sync::atomic::AtomicU64 = std::sync::atomic::AtomicU64::new(1);
        if self.serials.get() == 0 {
            self.serials.set(NEXT.fetch_add(1 << u8::BITS, Ordering::Relaxed));
        }
        self.serials.get() + u64::from(self.uses)
    }

    #[inline]
    pub(crate) fn write<T: 'static>(&self, var: &Typed<T>, value: T) {
        // SAFETY: the word is new, and has the cell's type.
        unsafe {
            match value::is_inline::<T>() {
                true => self.store::<false>(var.cell(), value::encode(value)),
                false => self.store::<true>(var.cell(), value::encode(value)),
            }
        }
    }

    /// # Safety
    /// The caller gives up `bits`, which has the cell's type. That is boxed only if `IS_BOXED`.
    #[inline(never)]
    unsafe fn store<const IS_BOXED: bool>(&self, cell: &Cell, bits: u64) {
        let (filter, bit) = (self.filter.get(), filter_bit(cell));
        let try_push = |mut writes: RefMut<'_, Writes>| {
            // SAFETY: by the caller's promise. The filter knows every entry, and the era protects the cell.
            unsafe { writes.try_push::<IS_BOXED>(cell, bits) }
        };
        if filter & bit == 0
            && self.reader.covers(cell)
            && self.writes.try_borrow_mut().is_ok_and(try_push)
        {
            self.easy_below.set(0);
            self.filter.set(filter | bit);
        } else {
            // SAFETY: by the caller's promise.
            unsafe { self.store_among_many(cell, bits) }
        }
    }

    /// # Safety
    /// As for [`store`](Self::store).
    #[inline(never)]
    unsafe fn store_among_many(&self, cell: &Cell, bits: u64) {
        let try_push = |mut writes: RefMut<'_, Writes>| {
            // SAFETY: by the caller's promise. The era protects the cell.
            unsafe { writes.try_push_indexed(cell, bits) }
        };
        if self.reader.covers(cell) && self.writes.try_borrow_mut().is_ok_and(try_push) {
            // An earlier write has ended the easy reads.
            self.filter.set(self.filter.get() | filter_bit(cell));
        } else {
            // SAFETY: by the caller's promise.
            unsafe { self.store_with_care(cell, bits) }
        }
    }

    /// # Safety
    /// As for [`store`](Self::store).
    #[inline(never)]
    unsafe fn store_with_care(&self, cell: &Cell, bits: u64) {
        let may_be_known = self.note_written(cell);
        let mut writes = self.writes.borrow_mut();
        let known = if may_be_known { writes.position(cell) } else { None };
        // SAFETY: by the caller's promise. The cell is protected, so it outlives its entry.
        unsafe {
            match known {
                Some(at) => writes.overwrite(at, bits),
                None => writes.push(cell, Some(bits)),
            }
        }
    }

    pub(crate) fn create<T: Send + Sync + 'static>(&self, value: T) -> Typed<T> {
        let var = Typed::new(value);
        self.note_written(var.cell());
        // SAFETY: the cell is new and protected, so it outlives its entry.
        unsafe { self.writes.borrow_mut().push(var.cell(), None) };
        var
    }

    /// Sends later reads by way of the write set. True if the variable may be in it already.
    #[inline(always)]
    fn note_written(&self, cell: &Cell) -> bool {
        self.reader.protect(cell);
        self.easy_below.set(0);
        self.filter.replace(self.filter.get() | filter_bit(cell)) & filter_bit(cell) != 0
    }

    pub(crate) fn mark(&self) -> Mark {
        self.writes.borrow_mut().mark()
    }

    pub(crate) fn keep(&self, mark: Mark) {
        self.writes.borrow_mut().keep(mark);
    }

    pub(crate) fn undo(&self, mark: Mark) {
        self.writes.borrow_mut().undo(mark);
    }

    pub(crate) fn undo_all(&mut self) {
        self.writes.get_mut().undo_all();
    }

    /// Each variable read, once, with a test of whether a word is still what was read.
    pub(crate) fn each_read(&mut self) -> impl Iterator<Item = (&Cell, impl Fn(u64) -> bool)> {
        let reads = self.reads.get_mut();
        if reads.len() > 1 {
            reads.edit(|reads| {
                reads.sort_unstable_by_key(|read| read.cell().id());
                reads.dedup_by_key(|read| read.cell);
            });
        }
        reads.iter().map(|read| (read.cell(), |word| read.matches(word)))
    }

    /// Each variable written or created.
    #[inline]
    pub(crate) fn written(&mut self) -> impl Iterator<Item = VarRef<'_>> {
        self.writes.get_mut().entries.iter().map(|write| VarRef::new(write.cell()))
    }

    /// Offers each write or creation to a slot, and tells the tap of those that were taken.
    #[inline]
    pub(crate) fn publish(&mut self, participant: u32, mut offer: impl FnMut(Pending<'_>)) {
        let tap = self.detour.as_ref().and_then(|detour| detour.tap.as_ref());
        let (writes, mut notes, mut is_all_taken) =
            (self.writes.get_mut(), tap.map(|_| Vec::new()), true);
        for write in &mut writes.entries {
            offer(Pending::new(write, notes.as_mut()));
            is_all_taken &= write.bits().is_none();
        }
        // What a slot has not taken is left for `close`.
        if is_all_taken {
            writes.clear();
        }
        if let (Some(tap), Some(notes)) = (tap, notes) {
            tap.step(participant, notes);
        }
    }

    #[inline]
    pub(crate) fn tap(&self) -> Option<&Tap> {
        self.detour.as_ref()?.tap.as_ref()
    }

    /// Tells the tap, if there is one, that the log will not commit.
    pub(crate) fn note_abort(&self) {
        self.tap().inspect(|tap| tapped::abort(tap, &self.writes.borrow().entries));
    }
}

impl Drop for Log {
    fn drop(&mut self) {
        if self.reader.is_open() {
            self.close();
        }
    }
}
