//! Edits in place a value that this log has written, where nobody can tell that from editing a clone.
//!
//! One thing could tell, and cannot be foreseen: the editing closure may use the variable itself, or
//! panic and be caught. The earlier value is gone by then, so the attempt ends as in a conflict, and
//! the transaction's later attempts give a clone to the closure at that place in the source.

use std::panic::Location;

use super::{Log, filter_bit};
use crate::raw::cell::Typed;
use crate::raw::value;

/// A place in the source that asks for an edit.
pub(crate) type Site = &'static Location<'static>;

/// Spoils the attempt, unless the edit has ended well.
struct Outcome<'a, S: Fn()> {
    log: &'a Log,
    site: Site,
    spoil: S,
    is_clean: bool,
}

impl<S: Fn()> Drop for Outcome<'_, S> {
    fn drop(&mut self) {
        if !self.is_clean {
            self.log.has_extras.set(true);
            self.log.spoiled_at.set(Some(self.site));
            (self.spoil)();
        }
    }
}

impl Log {
    /// Writes a value that [`edit`](Self::edit) may change in place.
    #[inline]
    pub(crate) fn write_editable<T: 'static>(&self, var: &Typed<T>, value: T) {
        self.write(var, value);
        if !value::is_inline::<T>() {
            self.writes.borrow_mut().allow_edit(var.cell());
        }
    }

    /// The site of an edit that has spoiled the attempt.
    #[inline]
    pub(crate) fn spoiled_at(&self) -> Option<Site> {
        self.spoiled_at.get()
    }

    /// Runs `change` on the log's own value, or gives it back. `spoil` makes the attempt a conflict.
    #[inline]
    pub(crate) fn edit<T: 'static, R, F: FnOnce(&mut T) -> R>(
        &self,
        var: &Typed<T>,
        change: F,
        site: Site,
        spoil: impl Fn(),
    ) -> Result<R, F> {
        if value::is_inline::<T>()
            || self.filter.get() & filter_bit(var.cell()) == 0
            || self.detour.as_ref().is_some_and(|detour| detour.cloning_sites.contains(&site))
        {
            return Err(change);
        }
        let Some(bits) = self.writes.borrow_mut().begin_edit(var.cell()) else {
            return Err(change);
        };
        self.own_reads.set(self.own_reads.get().wrapping_add(1));
        let mut outcome = Outcome { log: self, site, spoil, is_clean: false };
        // SAFETY: the word is a box of this cell's type, which the write set keeps until the log closes.
        // No read has seen it, or it would not be editable, and reads are refused until `end_edit`.
        let result = change(unsafe { &mut *value::address::<T>(bits) });
        outcome.is_clean = self.writes.borrow_mut().end_edit(var.cell(), bits);
        Ok(result)
    }
}
