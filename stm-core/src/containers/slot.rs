//! A place that is empty or holds one item: what boxes, promises and queues are made of.

use super::Line;
use super::store::Store;
use crate::{Step, TVar, Tx};

pub(super) struct Slot<T> {
    full: TVar<bool>,
    item: Store<T>,
}

impl<T> Slot<T> {
    /// Whether it is empty, and no sleeper or open transaction depends on it.
    pub(super) fn is_as_new(&self) -> bool {
        self.full.is_only_handle()
            && self.item.is_only_handle()
            && !self.full.0.with_committed(bool::clone)
    }
}

impl<T: Clone + Send + Sync + 'static> Slot<T> {
    pub(super) fn new(item: Option<T>) -> Self {
        Self { full: TVar::new(item.is_some()), item: Store::new(item) }
    }

    /// A line for those who need the slot to be full, or to be empty.
    pub(super) fn line(&self, needs_full: bool) -> Line {
        let full = self.full.clone();
        Line::new(move |tx| Ok(usize::from(tx.read(&full)? == needs_full)))
    }

    #[inline]
    pub(super) fn is_full(&self, tx: &Tx) -> Step<bool> {
        tx.read(&self.full)
    }

    #[inline]
    pub(super) fn peek(&self, tx: &Tx) -> Step<Option<T>> {
        self.is_full(tx)?.then(|| self.item.get(tx)).transpose()
    }

    #[inline]
    pub(super) fn take(&self, tx: &Tx) -> Step<Option<T>> {
        let Some(item) = self.peek(tx)? else { return Ok(None) };
        tx.write(&self.full, false)?;
        self.item.clear(tx)?;
        Ok(Some(item))
    }

    /// False, with no change, if the slot is full.
    #[inline]
    pub(super) fn put(&self, tx: &Tx, item: T) -> Step<bool> {
        if self.is_full(tx)? {
            return Ok(false);
        }
        self.set(tx, item).map(|()| true)
    }

    #[inline]
    pub(super) fn set(&self, tx: &Tx, item: T) -> Step<()> {
        self.item.set(tx, item)?;
        tx.write(&self.full, true)
    }
}
