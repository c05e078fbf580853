//! A log's writes, with marks to undo them to.
//!
//! The set owns every value in it. One that is overwritten or undone may still be borrowed, so it
//! is kept until the log closes.

use std::ptr::NonNull;

use rustc_hash::FxHashMap;

use super::cell::Cell;
use super::value::Garbage;

/// Up to this many writes, a scan beats the index.
const SCANNED: usize = 12;
/// A thread keeps room for this many entries between transactions.
pub(super) const KEPT_CAPACITY: usize = 1 << 16;

pub(super) struct Write {
    cell: NonNull<Cell>,
    /// `None` for a variable that was created and not written.
    pub(super) bits: Option<u64>,
    /// The lock word before this log locked it.
    pub(super) before: u64,
    /// Whether this log created the variable.
    pub(super) fresh: bool,
}

impl Write {
    #[inline]
    pub(super) fn cell(&self) -> &Cell {
        // SAFETY: the set is cleared before its log unpins.
        unsafe { self.cell.as_ref() }
    }

    #[inline]
    fn give_up(&mut self, spent: &mut Vec<Garbage>) {
        if let Some(bits) = self.bits.take() {
            // SAFETY: the entry owned the value, which has its cell's type.
            spent.extend(unsafe { Garbage::new(bits, self.cell().dropper) });
        }
    }
}

/// A point to undo to.
pub(crate) struct Mark {
    writes: usize,
    saved: usize,
    outer_floor: usize,
}

#[derive(Default)]
pub(super) struct Writes {
    pub(super) entries: Vec<Write>,
    /// Empty, or the position of every entry.
    index: FxHashMap<usize, usize>,
    /// Entries below this are older than the innermost mark.
    floor: usize,
    /// Earlier values of such entries, by position.
    saved: Vec<(usize, Write)>,
    /// Values that were overwritten or undone.
    pub(super) spent: Vec<Garbage>,
}

impl Writes {
    #[inline]
    pub(super) fn position(&self, cell: &Cell) -> Option<usize> {
        if self.index.is_empty() {
            self.entries.iter().position(|write| write.cell == NonNull::from(cell))
        } else {
            self.look_up(cell)
        }
    }

    #[inline(never)]
    fn look_up(&self, cell: &Cell) -> Option<usize> {
        self.index.get(&cell.id()).copied()
    }

    /// # Safety
    /// `cell` is not in the set and outlives its entry. The caller gives up `bits`, of its type.
    #[inline]
    pub(super) unsafe fn push(&mut self, cell: &Cell, bits: Option<u64>) {
        self.entries.push(Write { cell: cell.into(), bits, before: 0, fresh: bits.is_none() });
        if self.entries.len() > SCANNED || !self.index.is_empty() {
            self.index_the_rest();
        }
    }

    fn index_the_rest(&mut self) {
        for at in self.index.len()..self.entries.len() {
            self.index.insert(self.entries[at].cell().id(), at);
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
        entry.bits = Some(bits);
    }

    pub(super) fn mark(&mut self) -> Mark {
        let outer_floor = std::mem::replace(&mut self.floor, self.entries.len());
        Mark { writes: self.entries.len(), saved: self.saved.len(), outer_floor }
    }

    pub(super) fn keep(&mut self, mark: Mark) {
        self.floor = mark.outer_floor;
    }

    /// Variables created since the mark keep their last value; older ones get theirs back.
    pub(super) fn undo(&mut self, mark: Mark) {
        for (at, mut earlier) in self.saved.drain(mark.saved..).rev() {
            if at < mark.writes {
                std::mem::swap(&mut self.entries[at], &mut earlier);
            }
            earlier.give_up(&mut self.spent);
        }
        let indexed = !self.index.is_empty();
        let mut kept = mark.writes;
        for at in mark.writes..self.entries.len() {
            if indexed {
                self.index.remove(&self.entries[at].cell().id());
            }
            if self.entries[at].fresh {
                self.entries.swap(kept, at);
                kept += 1;
            } else {
                self.entries[at].give_up(&mut self.spent);
            }
        }
        self.entries.truncate(kept);
        if indexed {
            self.index_the_rest();
        }
        self.floor = mark.outer_floor;
    }

    pub(super) fn undo_all(&mut self) {
        self.undo(Mark { writes: 0, saved: 0, outer_floor: 0 });
    }

    /// Forgets the entries, whose values have all been taken.
    #[inline]
    pub(super) fn clear(&mut self) {
        self.entries.clear();
        self.floor = 0;
        if !self.saved.is_empty() || !self.index.is_empty() {
            self.clear_the_rest();
        }
    }

    #[cold]
    fn clear_the_rest(&mut self) {
        self.saved.drain(..).for_each(|(_, mut earlier)| earlier.give_up(&mut self.spent));
        self.index.clear();
        self.shrink();
    }

    /// Gives back the room that a huge transaction took.
    pub(super) fn shrink(&mut self) {
        self.entries.shrink_to(KEPT_CAPACITY);
        self.index.shrink_to(KEPT_CAPACITY);
        self.saved.shrink_to(KEPT_CAPACITY);
        self.spent.shrink_to(KEPT_CAPACITY);
    }
}
