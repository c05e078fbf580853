//! A value that is given once.

use std::sync::Arc;

use super::slot::Slot;
use crate::{Step, Tx};

/// A value that is set once, and that any number of transactions can wait for.
#[doc(alias = "IVar", alias = "TIVar", alias = "Deferred")]
pub struct Promise<T>(Arc<Slot<T>>);

handle!(Promise<T>);

impl<T: Clone + Send + Sync + 'static> Promise<T> {
    /// A promise with no value yet.
    pub fn new() -> Self {
        Self(Arc::new(Slot::new(None)))
    }

    /// Sets the value. Gives false, and keeps the first value, if there is one already.
    #[doc(alias = "fulfil", alias = "complete")]
    pub fn set(&self, tx: &Tx, value: T) -> Step<bool> {
        self.0.put(tx, value)
    }

    /// The value. Retries until there is one.
    pub fn wait(&self, tx: &Tx) -> Step<T> {
        self.get(tx)?.map_or_else(|| tx.retry(), Ok)
    }

    /// The value, if there is one.
    pub fn get(&self, tx: &Tx) -> Step<Option<T>> {
        self.0.peek(tx)
    }
}

impl<T: Clone + Send + Sync + 'static> Default for Promise<T> {
    fn default() -> Self {
        Self::new()
    }
}
