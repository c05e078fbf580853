//! A log's list of reads: a vector whose length is a pointer, which a loop of reads can keep in a register.

use std::mem;
use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;

use crate::raw::cell::{Cell, FLAGS};

pub(super) struct Read {
    pub(super) cell: NonNull<Cell>,
    pub(super) word: u64,
}

impl Read {
    #[inline]
    pub(super) fn cell(&self) -> &Cell {
        // SAFETY: reads are cleared before their log closes, which protects their cells.
        unsafe { self.cell.as_ref() }
    }

    #[inline]
    pub(super) fn matches(&self, word: u64) -> bool {
        (word ^ self.word) & !FLAGS == 0
    }
}

pub(super) struct Reads {
    /// Only its room is used, so its own length means nothing.
    buffer: Vec<Read>,
    /// Within `buffer`'s room, or at its end. Every entry before it has been written.
    pub(super) next: *mut Read,
    end: *mut Read,
}

impl Reads {
    fn of(mut buffer: Vec<Read>) -> Self {
        let start = buffer.as_mut_ptr();
        let (next, end) = (start.wrapping_add(buffer.len()), start.wrapping_add(buffer.capacity()));
        Self { buffer, next, end }
    }

    #[inline(always)]
    pub(super) fn is_full(&self) -> bool {
        self.next == self.end
    }

    /// False if that would take an allocation.
    #[inline(always)]
    pub(super) fn try_push(&mut self, read: Read) -> bool {
        let has_room = !self.is_full();
        if has_room {
            // SAFETY: there is room at `next`.
            unsafe { self.next.write(read) };
            self.next = self.next.wrapping_add(1);
        }
        has_room
    }

    #[inline]
    pub(super) fn push(&mut self, cell: &Cell, word: u64) {
        let read = || Read { cell: cell.into(), word };
        if !self.try_push(read()) {
            self.edit(|reads| reads.push(read()));
        }
    }

    #[inline(always)]
    pub(super) fn clear(&mut self) {
        self.next = self.buffer.as_mut_ptr();
    }

    /// If `change` panics, the list is left empty.
    pub(super) fn edit(&mut self, change: impl FnOnce(&mut Vec<Read>)) {
        let (count, mut buffer) = (self.len(), mem::take(self).buffer);
        // SAFETY: so many entries have been written.
        unsafe { buffer.set_len(count) };
        change(&mut buffer);
        *self = Self::of(buffer);
    }
}

impl Default for Reads {
    fn default() -> Self {
        Self::of(Vec::new())
    }
}

impl Deref for Reads {
    type Target = [Read];

    #[inline(always)]
    fn deref(&self) -> &[Read] {
        let start = self.buffer.as_ptr();
        // SAFETY: by the invariant of `next`.
        unsafe { std::slice::from_raw_parts(start, self.next.offset_from_unsigned(start)) }
    }
}

impl DerefMut for Reads {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [Read] {
        let count = self.len();
        // SAFETY: by the invariant of `next`.
        unsafe { std::slice::from_raw_parts_mut(self.buffer.as_mut_ptr(), count) }
    }
}
