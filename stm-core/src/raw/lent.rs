//! A reference that a long-lived structure has for the length of one call.

use std::cell::Cell;
use std::ptr::NonNull;

/// Holds a reference while [`lend`](Self::lend) runs, and none otherwise.
pub(crate) struct Lent<T: ?Sized>(Cell<Option<NonNull<T>>>);

impl<T: ?Sized> Lent<T> {
    pub(crate) fn none() -> Self {
        Self(Cell::new(None))
    }

    #[inline]
    pub(crate) fn lend<R>(&self, value: &T, work: impl FnOnce() -> R) -> R {
        struct TakeBack<'a, T: ?Sized>(&'a Lent<T>);

        impl<T: ?Sized> Drop for TakeBack<'_, T> {
            fn drop(&mut self) {
                self.0.0.set(None);
            }
        }

        let _take_back = TakeBack(self);
        self.0.set(Some(value.into()));
        work()
    }

    /// Shows `work` the reference, if one is being lent.
    #[inline]
    pub(crate) fn with<R>(&self, work: impl FnOnce(&T) -> R) -> Option<R> {
        // SAFETY: `lend` takes the pointer back before its borrow ends. The cell is not `Sync`, so
        // this call runs inside that one, and returns first.
        self.0.get().map(|value| work(unsafe { value.as_ref() }))
    }
}
