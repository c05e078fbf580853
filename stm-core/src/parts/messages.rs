//! A message of any type.

use std::any::Any;
use std::mem::needs_drop;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, PoisonError, RwLock};

use crate::raw::context::{Place, place};
use crate::tx::Signal;
use crate::tx::attempt::drop_later;
use crate::{Step, Tx};

/// A message of any type. It may be cloned and dropped under a lock.
#[derive(Clone)]
pub struct Message(Arc<Cover<dyn Any + Send + Sync>>);

struct Cover<C: ?Sized> {
    serial: u64,
    /// Whether an open transaction has taken it. Only the lock of the engine keeps the answer true.
    is_held: AtomicBool,
    /// Old versions of a stock, which are freed late, may refer to it.
    was_stocked: AtomicBool,
    content: C,
}

/// Emptied when the transaction that took the message has committed.
struct Letter<T: Send + 'static>(RwLock<Option<T>>);

impl<T: Send + 'static> Drop for Letter<T> {
    fn drop(&mut self) {
        if needs_drop::<T>() && place() != Place::Outside {
            let value = self.0.get_mut().unwrap_or_else(PoisonError::into_inner).take();
            value.into_iter().for_each(drop_later);
        }
    }
}

impl Message {
    pub(super) fn new<T: Send + Sync + 'static>(serial: u64, value: T) -> Self {
        let (is_held, was_stocked) = Default::default();
        let content = Letter(RwLock::new(Some(value)));
        Self(Arc::new(Cover { serial, is_held, was_stocked, content }))
    }

    /// Whether an open transaction has taken it.
    #[inline]
    pub fn is_held(&self) -> bool {
        self.0.is_held.load(Ordering::Relaxed)
    }

    /// Rises with each put to one pool, and is never 0.
    #[inline]
    pub fn serial(&self) -> u64 {
        self.0.serial
    }

    /// Says whether an open transaction has taken it.
    pub fn set_held(&self, is_held: bool) {
        self.0.is_held.store(is_held, Ordering::Relaxed);
    }

    pub(super) fn note_stocked(&self) {
        self.0.was_stocked.store(true, Ordering::Relaxed);
    }

    fn content<T: Send + 'static>(&self) -> &RwLock<Option<T>> {
        &self.0.content.downcast_ref::<Letter<T>>().expect("a pool's messages have one type").0
    }

    /// Only an attempt whose view is out of date can find the envelope empty.
    pub(super) fn look<T: Send + 'static, R>(
        &self,
        tx: &Tx,
        look: impl FnOnce(&T) -> R,
    ) -> Step<R> {
        let value = self.content().read().unwrap_or_else(PoisonError::into_inner);
        value.as_ref().map(look).ok_or_else(|| tx.raise(Signal::Conflict))
    }

    pub(super) fn deliver<T: Clone + Send + 'static>(self, tx: &Tx) -> Step<T> {
        let value = self.look(tx, T::clone)?;
        if needs_drop::<T>() && self.0.was_stocked.load(Ordering::Relaxed) {
            tx.on_commit(move || {
                let content = self.content::<T>();
                let value = content.write().unwrap_or_else(PoisonError::into_inner).take();
                drop(value);
            })?;
        }
        Ok(value)
    }
}
