//! The reads of a step of an open transaction, which may see tentative values over the committed ones.
//!
//! Such a step logs the committed version of everything that it reads, as a plain transaction does.
//! It keeps [`Marks`] where a plain transaction's entry has the variable's flags.

use super::Log;
use crate::raw::cell::{Cell, FLAGS, Typed, version_of};
use crate::raw::slot::{Seen, VarRef};
use crate::raw::tape::{Origin, Tap};
use crate::raw::value;

/// Lays tentative values over the committed state.
pub trait Overlay {
    /// The tentative value that the step is to see, if there is one. The outer `None` means that no
    /// answer would agree with the `earlier` reads.
    fn read<'log>(&self, var: VarRef<'log>, earlier: Reading<'_>) -> Option<Option<Seen<'log>>>;
}

/// What a read means to the open engine.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Marks(u64);

impl Marks {
    pub(crate) const NONE: Self = Self(0);
    /// The read was made in a branch that was not ready.
    pub const GLANCED: Self = Self(1);
    /// The read gave a tentative value.
    pub const TENTATIVE: Self = Self(2);
    /// The read was of a pool, which had the part that the step wanted.
    pub const PART: Self = Self(4);
    /// The read was of a pool, which lacked the part that the step wanted.
    pub const LACK: Self = Self(8);
}

/// The first reads of an open log.
#[derive(Clone, Copy)]
pub struct Reading<'log> {
    log: &'log Log,
    count: usize,
}

/// One read.
#[derive(Clone, Copy)]
pub struct Logged<'log> {
    /// What was read.
    pub var: VarRef<'log>,
    word: u64,
}

impl<'log> Reading<'log> {
    /// The last read.
    #[inline]
    pub fn last(self) -> Option<Logged<'log>> {
        self.iter().next_back()
    }

    /// The same reads, without the last if that is of `var`.
    #[inline]
    pub fn before_last(self, var: VarRef<'_>) -> Self {
        let is_last = self.last().is_some_and(|read| read.var.id() == var.id());
        Self { count: self.count - usize::from(is_last), ..self }
    }

    /// The reads in their order.
    #[inline]
    pub fn iter(self) -> impl DoubleEndedIterator<Item = Logged<'log>> {
        (0..self.count).map(move |at| {
            let read = &self.log.reads()[at];
            // SAFETY: the log protects the cell until it closes, which it cannot while it is borrowed.
            Logged { var: VarRef::new(unsafe { read.cell.as_ref() }), word: read.word }
        })
    }
}

impl Logged<'_> {
    /// Whether the read has the mark.
    #[inline]
    pub fn is(self, mark: Marks) -> bool {
        self.word & mark.0 != 0
    }

    /// Whether nothing has been committed to the variable since.
    #[inline]
    pub fn is_current(self) -> bool {
        self.var.cell().version() == version_of(self.word)
    }
}

impl Log {
    #[inline]
    pub(crate) fn reading(&self) -> Reading<'_> {
        Reading { log: self, count: self.read_count() }
    }

    /// Finishes a read whose committed value, `bits`, has just been logged.
    #[inline]
    pub(super) fn overlay(&self, overlay: &dyn Overlay, cell: &Cell, bits: u64) -> Option<u64> {
        let earlier = Reading { log: self, count: self.read_count() - 1 };
        let (origin, bits) = self.reader.load(cell, || {
            let seen = overlay.read(VarRef::new(cell), earlier)?;
            Some(seen.map_or((None, bits), |seen| (Some(seen.origin), seen.bits_of(cell))))
        })?;
        self.set_marks(
            earlier.count,
            if origin.is_some() { Marks::TENTATIVE } else { Marks::NONE },
        );
        self.tap_read(earlier.count, origin);
        Some(bits)
    }

    /// Shows `look` the committed value of a pool, and the position of that read, which is marked as
    /// [`Marks::PART`].
    #[inline]
    pub(crate) fn read_part<T: 'static, R>(
        &self,
        var: &Typed<T>,
        look: impl FnOnce(&T, usize) -> R,
    ) -> Option<R> {
        let (cell, at) = (var.cell(), self.read_count());
        self.reader.protect(cell);
        self.reserve(cell);
        let bits = self.load_committed(cell)?;
        self.set_marks(at, Marks::PART);
        // SAFETY: the value is this cell's, and lives as long as the log and the handle.
        Some(look(unsafe { value::decode(&bits) }, at))
    }

    /// The step turns out to depend on the whole of the pool that it read at this position.
    pub(crate) fn read_whole(&self, at: usize, marks: Marks) {
        self.set_marks(at, marks);
        self.tap_read(at, None);
    }

    #[inline]
    fn set_marks(&self, at: usize, marks: Marks) {
        self.change_word(at, |word| word & !FLAGS | marks.0);
    }

    /// The reads from this position on were made in a branch that was not ready.
    #[inline]
    pub(crate) fn mark_glanced(&self, from: usize) {
        (from..self.read_count())
            .for_each(|at| self.change_word(at, |word| word | Marks::GLANCED.0));
    }

    #[inline]
    fn change_word(&self, at: usize, change: impl FnOnce(u64) -> u64) {
        // SAFETY: the log is not `Sync`, and no borrow of the reads outlasts a method of it.
        let read = &mut unsafe { &mut *self.reads.get() }[at];
        read.word = change(read.word);
    }

    #[inline(always)]
    pub(super) fn tap_read(&self, at: usize, draft: Option<Origin>) {
        if let Some(tap) = self.tap() {
            self.tell_tap(tap, at, draft);
        }
    }

    #[cold]
    fn tell_tap(&self, tap: &Tap, at: usize, draft: Option<Origin>) {
        let read = &self.reads()[at];
        tap.read(read.cell(), draft.unwrap_or(Origin::Version(version_of(read.word))));
    }
}
