//! A log's reads: from its own writes, or from committed state that agrees with the rest.

use super::reads::Read;
use super::{Detour, Log, filter_bit};
use crate::raw::cell::{CLOCK, Cell, FLAGS, LOCKED, Typed};
use crate::raw::readers::Reader;
use crate::raw::value;
use crate::sync::Ordering;

/// Up to this many reads, checking them all again is cheaper than advancing the shared clock.
const RECHECKED: usize = 8;

/// Reads that are not logged. The log stays open while this borrows it.
pub(crate) struct Unlogged<'log> {
    reader: &'log Reader,
    /// A copy of the log's `easy_below`, which a loop can keep in a register.
    below: u64,
}

impl Unlogged<'_> {
    /// Shows `look` the variable's value. `None` if that may have changed since the log opened.
    #[inline(always)]
    pub(crate) fn read<T: 'static, R>(
        &self,
        var: &Typed<T>,
        look: impl FnOnce(&T) -> R,
    ) -> Option<R> {
        if !value::is_inline::<T>() {
            self.reader.expect_boxes();
        }
        let (word, bits, again) = var.cell().glance();
        // SAFETY: the value is this cell's, and the era protects one whose word is below `easy_below`.
        (word < self.below && word == again).then(|| look(unsafe { value::decode(&bits) }))
    }
}

impl Log {
    /// Shows `look` the variable's value. `None` is a conflict.
    #[inline(always)]
    pub(crate) fn read<T: 'static, R>(
        &self,
        var: &Typed<T>,
        look: impl FnOnce(&T) -> R,
    ) -> Option<R> {
        let bits = self.load(var)?;
        // SAFETY: `load` gives a value of this cell, which lives as long as the log and the handle.
        Some(look(unsafe { value::decode(&bits) }))
    }

    /// Reads from the moment at which the log opened. Unless `is_usable`, they all fail.
    #[inline(always)]
    pub(crate) fn unlogged(&self, is_usable: bool) -> Unlogged<'_> {
        Unlogged { reader: &self.reader, below: if is_usable { self.easy_below.get() } else { 0 } }
    }

    /// Lets the next log that opens read the variable easily, unless it is written again.
    pub(crate) fn move_clock_past<T>(&self, var: &Typed<T>) {
        CLOCK.0.fetch_max(var.cell().version() | FLAGS, Ordering::SeqCst);
    }

    /// Shows `look` the latest committed value, and logs nothing. `None` if the variable must be
    /// [read](Self::read) instead.
    #[inline(always)]
    pub(crate) fn read_untracked<T: 'static, R>(
        &self,
        var: &Typed<T>,
        look: impl FnOnce(&T) -> R,
    ) -> Option<R> {
        let cell = var.cell();
        let may_be_known = self.filter.get() & filter_bit(cell) != 0;
        if may_be_known && self.is_written_or_diverted(cell) {
            None
        } else {
            Some(var.with_committed(look))
        }
    }

    #[inline(never)]
    fn is_written_or_diverted(&self, cell: &Cell) -> bool {
        self.detour.is_some()
            || self.overlay.with(|_| ()).is_some()
            || self.writes.borrow().position(cell).is_some()
    }

    pub(crate) fn lend<'a, T: 'static>(&'a self, var: &'a Typed<T>) -> Option<&'a T> {
        let bits = self.load(var)?;
        if value::is_inline::<T>() {
            self.has_extras.set(true);
            // SAFETY: `load` gives a value of this cell, and the copy stays until the log closes.
            Some(unsafe { value::decode(self.copies.alloc(bits)) })
        } else {
            // SAFETY: as in `read`; both are borrowed for `'a`.
            Some(unsafe { &*value::address(bits) })
        }
    }

    #[inline(always)]
    fn load<T: 'static>(&self, var: &Typed<T>) -> Option<u64> {
        let cell = var.cell();
        if !value::is_inline::<T>() {
            self.reader.expect_boxes();
        }
        // SAFETY: the log is not `Sync`, and no other borrow of the reads is alive during a read.
        let reads = || unsafe { &mut *self.reads.get() };
        // Taken ahead of the atomic loads and stored on both paths, so that a loop keeps it in a register.
        let (next, is_full) = (reads().next, reads().is_full());
        let (word, bits, again) = cell.glance();
        let (next, bits) = if word >= self.easy_below.get() || word != again || is_full {
            let (agrees, bits) = match value::is_inline::<T>() {
                true => self.load_with_care::<false>(cell, word, bits, again),
                false => self.load_with_care::<true>(cell, word, bits, again),
            };
            agrees.then(|| (reads().next, bits))?
        } else {
            // SAFETY: there is room for one more entry.
            unsafe { next.write(Read { cell: cell.into(), word }) };
            (next.wrapping_add(1), bits)
        };
        reads().next = next;
        Some(bits)
    }

    #[inline]
    pub(super) fn reads(&self) -> &[Read] {
        // SAFETY: callers drop the slice before they log another read.
        unsafe { &*self.reads.get() }
    }

    /// The usual read of a short transaction, whose variables are often ahead of the clock. It calls
    /// nothing that returns, so it needs no stack frame.
    ///
    /// Gives whether the read agrees with the rest. An `Option`'s tag would be tested on the easy path too.
    #[inline(never)]
    fn load_with_care<const IS_BOXED: bool>(
        &self,
        cell: &Cell,
        word: u64,
        bits: u64,
        again: u64,
    ) -> (bool, u64) {
        // SAFETY: as in `load`.
        let reads = unsafe { &mut *self.reads.get() };
        let is_unchanged = |read: &Read| read.cell().word.load(Ordering::SeqCst) == read.word;
        let is_plain = word == again
            && word & LOCKED == 0
            && self.filter.get() & filter_bit(cell) == 0
            && self.reader.covers(cell)
            && (!IS_BOXED || self.reader.covers_value(word))
            && (word <= self.snapshot.get()
                || reads.len() <= RECHECKED && reads.iter().all(is_unchanged));
        if is_plain && reads.try_push(Read { cell: cell.into(), word }) {
            return (true, bits);
        }
        self.load_indirectly(cell)
    }

    #[inline(never)]
    fn load_indirectly(&self, cell: &Cell) -> (bool, u64) {
        self.try_load_indirectly(cell).map_or((false, 0), |bits| (true, bits))
    }

    #[inline(always)]
    fn try_load_indirectly(&self, cell: &Cell) -> Option<u64> {
        self.reader.protect(cell);
        {
            let mut writes = self.writes.borrow_mut();
            if let Some(at) = writes.position(cell) {
                if !writes.entries[at].admit_reader() {
                    return None;
                }
                self.own_reads.set(self.own_reads.get().wrapping_add(1));
                // Nobody else knows a variable that this log created, so its read is not logged.
                return writes.entries[at]
                    .bits()
                    .or_else(|| Some(self.reader.load_committed(cell).1));
            }
        }
        self.reserve(cell);
        let bits = self.load_committed(cell)?;
        if let Some(seen) = self.overlay.with(|overlay| self.overlay(overlay, cell, bits)) {
            return seen;
        } else if self.detour.is_some() {
            self.tap_read(self.read_count() - 1, None);
        }
        Some(bits)
    }

    #[inline]
    pub(super) fn reserve(&self, cell: &Cell) {
        if let Some(Detour { lease: Some(lease), .. }) = &self.detour {
            lease.reserve(cell);
        }
    }

    #[inline]
    pub(super) fn load_committed(&self, cell: &Cell) -> Option<u64> {
        let (word, bits) = self.reader.load_committed(cell);
        // A commit since `word` was loaded may be older than a new snapshot.
        let agrees = self.catch_up(word, || (cell.load().0 ^ word) & !FLAGS == 0);
        agrees.then(|| {
            // SAFETY: as in `load`.
            unsafe { &mut *self.reads.get() }.push(cell, word);
            bits
        })
    }

    /// Whether the reads so far agree with the commit that gave some variable `word`. The snapshot moves
    /// only if `may_move` holds after the clock has been read.
    #[inline]
    pub(crate) fn catch_up(&self, word: u64, may_move: impl FnOnce() -> bool) -> bool {
        word <= self.snapshot.get()
            || match self.reads().len() {
                ..=RECHECKED => self.is_current(),
                _ => self.extend_to(word, may_move),
            }
    }

    /// Moves the snapshot past `word`, if the earlier reads are still current.
    #[inline(never)]
    fn extend_to(&self, word: u64, may_move: impl FnOnce() -> bool) -> bool {
        let wanted = word | FLAGS;
        let mut clock = CLOCK.0.load(Ordering::SeqCst);
        if clock < wanted {
            clock = CLOCK.0.fetch_max(wanted, Ordering::SeqCst).max(wanted);
        }
        let current = self.is_current() && may_move();
        if current {
            self.snapshot.set(clock);
        }
        current
    }

    #[inline]
    fn is_current(&self) -> bool {
        self.reads().iter().all(|read| {
            read.matches(read.cell().word.load(Ordering::SeqCst))
                || read.matches(read.cell().load().0)
        })
    }
}
