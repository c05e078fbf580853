//! A log's writes, with marks to undo them to.
//!
//! The set owns every value in it. One that is overwritten or undone may still be borrowed, so it
//! is kept until the log closes.

use std::ptr::NonNull;

use super::bins::Retired;
use super::cell::Cell;
use super::index::Index;
use super::value::Garbage;

/// Up to this many writes, a scan beats the index.
const SCANNED: usize = 12;
/// A thread keeps room for this many entries between transactions.
pub(super) const KEPT_CAPACITY: usize = 1 << 16;

/// An [`edit`](Write::edit): the value may be borrowed.
const FIXED: u32 = 0;
/// No stamp is later than this, and a mark this late allows no edit.
const LAST_STAMP: u32 = u32::MAX - 2;
/// The value is being edited.
const EDITING: u32 = u32::MAX - 1;
/// The value is being edited, and a read has been refused.
const DISTURBED: u32 = u32::MAX;

pub(super) struct Write {
    pub(super) cell: NonNull<Cell>,
    /// With `has_bits`, an `Option` that keeps an entry to 32 bytes.
    bits: u64,
    /// False for a variable that was created and not written.
    has_bits: bool,
    /// The lock word before this log locked it.
    pub(super) before: u64,
    /// Whether this log created the variable.
    pub(super) fresh: bool,
    /// One of the states above, or a stamp that says after which mark an editable value was written.
    edit: u32,
}

impl Write {
    #[inline(always)]
    fn new(cell: &Cell, bits: Option<u64>) -> Self {
        let (bits, has_bits) = (bits.unwrap_or(0), bits.is_some());
        Self { cell: cell.into(), bits, has_bits, before: 0, fresh: !has_bits, edit: FIXED }
    }

    #[inline(always)]
    pub(super) fn bits(&self) -> Option<u64> {
        self.has_bits.then_some(self.bits)
    }

    #[inline(always)]
    pub(super) fn take_bits(&mut self) -> Option<u64> {
        std::mem::take(&mut self.has_bits).then_some(self.bits)
    }

    #[inline]
    pub(super) fn cell(&self) -> &Cell {
        // SAFETY: the set is cleared before its log closes, which protects the cell.
        unsafe { self.cell.as_ref() }
    }

    /// False if the value is being edited. Otherwise it never will be, since the reader may keep it.
    #[inline]
    pub(super) fn admit_reader(&mut self) -> bool {
        self.edit = if self.edit < EDITING { FIXED } else { DISTURBED };
        self.edit == FIXED
    }

    #[inline]
    fn give_up(&mut self, spent: &mut Vec<Garbage>) {
        if let Some(bits) = self.take_bits() {
            // SAFETY: the entry owned the value, which has its cell's type.
            spent.extend(unsafe { Garbage::new(bits, self.cell().dropper()) });
        }
    }
}

/// A point to undo to.
pub(crate) struct Mark {
    writes: usize,
    saved: usize,
    outer_floor: usize,
    outer_stamp: u32,
}

#[derive(Default)]
pub(super) struct Writes {
    pub(super) entries: Vec<Write>,
    /// False only if every entry is of a primitive.
    pub(super) has_boxes: bool,
    /// Of every entry, if there are more than [`SCANNED`].
    index: Index,
    /// Entries below this are older than the innermost mark.
    floor: usize,
    /// How many marks have been made.
    stamp: u32,
    /// What that was as the innermost mark was made. An undo may need a value whose stamp is no later.
    floor_stamp: u32,
    /// Earlier values of such entries, by position.
    saved: Vec<(usize, Write)>,
    /// Values that were overwritten or undone.
    pub(super) spent: Vec<Garbage>,
    /// Values that a commit has replaced, until it has let go of all its locks.
    pub(super) replaced: Vec<Retired>,
}

impl Writes {
    #[inline]
    pub(super) fn position(&self, cell: &Cell) -> Option<usize> {
        if self.entries.len() <= SCANNED {
            self.entries.iter().position(|write| write.cell == NonNull::from(cell))
        } else {
            self.look_up(cell)
        }
    }

    #[inline]
    fn look_up(&self, cell: &Cell) -> Option<usize> {
        self.index.find(cell.id(), |at| self.entries[at].cell == NonNull::from(cell))
    }

    /// # Safety
    /// `cell` is not in the set and outlives its entry. The caller gives up `bits`, of its type.
    #[inline]
    pub(super) unsafe fn push(&mut self, cell: &Cell, bits: Option<u64>) {
        let count = self.entries.len();
        self.has_boxes |= cell.is_boxed();
        self.entries.push(Write::new(cell, bits));
        if count > SCANNED && self.index.has_room_after(count) {
            self.index.push(cell.id());
        } else if count >= SCANNED {
            self.index_the_rest();
        }
    }

    /// As [`push`](Self::push), unless that would take an allocation or the index.
    ///
    /// # Safety
    /// As for `push`, if this gives true. The cell is boxed only if `IS_BOXED`.
    #[inline(always)]
    pub(super) unsafe fn try_push<const IS_BOXED: bool>(&mut self, cell: &Cell, bits: u64) -> bool {
        let count = self.entries.len();
        let is_easy = count < SCANNED && count != self.entries.capacity();
        if is_easy {
            self.entries.push(Write::new(cell, Some(bits)));
            self.has_boxes |= IS_BOXED;
        }
        is_easy
    }

    /// As [`push`](Self::push), if the index is in use and shows at a glance that the cell is new.
    ///
    /// # Safety
    /// If this gives true, `cell` outlives its entry, and the caller gives up `bits`, of its type.
    #[inline(always)]
    pub(super) unsafe fn try_push_indexed(&mut self, cell: &Cell, bits: u64) -> bool {
        let count = self.entries.len();
        let is_easy = count > SCANNED
            && count != self.entries.capacity()
            && self.index.try_push(count, cell.id());
        if is_easy {
            // SAFETY: there is room for one more entry, and it is written before it is counted.
            unsafe {
                self.entries.as_mut_ptr().add(count).write(Write::new(cell, Some(bits)));
                self.entries.set_len(count + 1);
            }
            self.has_boxes |= cell.is_boxed();
        }
        is_easy
    }

    #[inline(never)]
    fn index_the_rest(&mut self) {
        if self.entries.len() > SCANNED {
            self.index.extend_to(self.entries.len(), |at| self.entries[at].cell().id());
        }
    }

    /// # Safety
    /// The caller gives up `bits`, which has the type of the entry's cell.
    pub(super) unsafe fn overwrite(&mut self, at: usize, bits: u64) {
        let entry = &mut self.entries[at];
        if at < self.floor {
            self.saved.push((at, Write { ..*entry }));
        } else {
            entry.give_up(&mut self.spent);
        }
        (entry.bits, entry.has_bits, entry.edit) = (bits, true, FIXED);
    }

    /// For a value that has just been written.
    pub(super) fn allow_edit(&mut self, cell: &Cell) {
        let at = self.position(cell).expect("the cell has been written");
        self.entries[at].edit = LAST_STAMP.min(self.stamp + 1);
    }

    /// The cell's value, if no reader and no undo can want it as it is.
    pub(super) fn begin_edit(&mut self, cell: &Cell) -> Option<u64> {
        let at = self.position(cell)?;
        let entry = &mut self.entries[at];
        (self.floor_stamp < entry.edit && entry.edit < EDITING).then(|| {
            entry.edit = EDITING;
            entry.bits().expect("an editable entry has a value")
        })
    }

    /// False if the cell was read or written meanwhile.
    pub(super) fn end_edit(&mut self, cell: &Cell, bits: u64) -> bool {
        let entry = self.position(cell).map(|at| &self.entries[at]);
        let is_clean =
            entry.is_some_and(|entry| entry.edit == EDITING && entry.bits() == Some(bits));
        if is_clean {
            self.allow_edit(cell);
        }
        is_clean
    }

    pub(super) fn mark(&mut self) -> Mark {
        let outer_floor = std::mem::replace(&mut self.floor, self.entries.len());
        self.stamp = LAST_STAMP.min(self.stamp + 1);
        let outer_stamp = std::mem::replace(&mut self.floor_stamp, self.stamp);
        Mark { writes: self.entries.len(), saved: self.saved.len(), outer_floor, outer_stamp }
    }

    pub(super) fn keep(&mut self, mark: Mark) {
        (self.floor, self.floor_stamp) = (mark.outer_floor, mark.outer_stamp);
    }

    /// Variables created since the mark keep their last value; older ones get theirs back.
    pub(super) fn undo(&mut self, mark: Mark) {
        for (at, mut earlier) in self.saved.drain(mark.saved..).rev() {
            if at < mark.writes {
                std::mem::swap(&mut self.entries[at], &mut earlier);
            }
            earlier.give_up(&mut self.spent);
        }
        self.index.truncate(mark.writes);
        let mut kept = mark.writes;
        for at in mark.writes..self.entries.len() {
            if self.entries[at].fresh {
                self.entries.swap(kept, at);
                kept += 1;
            } else {
                self.entries[at].give_up(&mut self.spent);
            }
        }
        self.entries.truncate(kept);
        self.index_the_rest();
        (self.floor, self.floor_stamp) = (mark.outer_floor, mark.outer_stamp);
    }

    pub(super) fn undo_all(&mut self) {
        self.undo(Mark { writes: 0, saved: 0, outer_floor: 0, outer_stamp: 0 });
    }

    /// Forgets the entries, whose values have all been taken.
    #[inline]
    pub(super) fn clear(&mut self) {
        self.entries.clear();
        (self.floor, self.has_boxes) = (0, false);
        if !self.saved.is_empty() || self.index.len() > 0 {
            self.clear_the_rest();
        }
    }

    #[cold]
    fn clear_the_rest(&mut self) {
        self.saved.drain(..).for_each(|(_, mut earlier)| earlier.give_up(&mut self.spent));
        self.index.truncate(0);
        self.shrink();
    }

    /// Gives back the room that a huge transaction took, and starts the stamps again. The set is empty.
    pub(super) fn shrink(&mut self) {
        (self.stamp, self.floor_stamp) = (0, 0);
        self.entries.shrink_to(KEPT_CAPACITY);
        self.index.shrink_to(KEPT_CAPACITY);
        self.saved.shrink_to(KEPT_CAPACITY);
        self.spent.shrink_to(KEPT_CAPACITY);
        self.replaced.shrink_to(KEPT_CAPACITY);
    }
}
