//! Carries a value that is not `Clone` through transactions.

use std::sync::Arc;

use crate::raw::context::{Place, place};
use crate::sync::Mutex;
use crate::tx::attempt::drop_later;

/// A value that one holder can take out, once, after the commit. Clones are the same parcel.
///
/// Transactions pass the parcel around and may be undone; the value stays where it is until
/// [`open`](Self::open) moves it out. From then on no clone has any hold on it.
///
/// The value of a parcel that nobody opens is dropped with the last clone. This module's containers
/// keep no clone of an item that has left them. A bare [`TVar`](crate::TVar) frees an overwritten
/// value late, so open a parcel that you take from one even if you only mean to drop its value.
///
/// ```
/// # use stm_core::{atomically, containers::{Parcel, TMVar}};
/// struct Key;
///
/// let hook = TMVar::new(Parcel::new(Key));
/// let parcel = atomically(|tx| hook.take(tx))?;
/// assert!(parcel.open().is_some());
/// assert!(parcel.open().is_none());
/// # Ok::<(), stm_core::Exception>(())
/// ```
pub struct Parcel<T>(Arc<Content<T>>);

handle!(Parcel<T>);

struct Content<T> {
    value: Mutex<Option<T>>,
    /// Kept here so that `Parcel<T>` needs no bounds for its drop.
    drop_later: fn(T),
}

impl<T: Send + 'static> Parcel<T> {
    /// Wraps `value`. Do this before the transaction, and clone the parcel inside it.
    pub fn new(value: T) -> Self {
        Self(Arc::new(Content { value: Mutex::new(Some(value)), drop_later }))
    }

    /// The value, or `None` if this parcel was opened before.
    ///
    /// # Panics
    /// Inside a transaction, between the steps of an open one too, since an undo could not put the
    /// value back. Return the parcel from the transaction, or use [`Tx::on_commit`](crate::Tx::on_commit).
    #[track_caller]
    pub fn open(&self) -> Option<T> {
        assert!(
            place() == Place::Outside,
            "a `Parcel` was opened inside a transaction; open it after the commit"
        );
        self.take()
    }

    pub(super) fn take(&self) -> Option<T> {
        self.0.value.lock().take()
    }
}

/// The last clone may be in an attempt that lost a race, and the destructor may start a transaction.
impl<T> Drop for Content<T> {
    fn drop(&mut self) {
        if place() != Place::Outside {
            let value = self.value.lock().take();
            value.into_iter().for_each(self.drop_later);
        }
    }
}
