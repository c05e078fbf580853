//! A flag that is set once.
//!
//! The `event-listener` crate calls wakers under its lock, and stops at one that panics. Here a waker may
//! start a transaction that uses the same latch. Nor can shuttle see that crate's lock.

use std::task::{Context, Poll, Waker};

use slab::Slab;

use crate::raw::context::{self, Place, Visit};
use crate::sync::{Arc, AtomicBool, Mutex, Ordering};

/// A flag that is set once, and wakes whoever listens.
#[derive(Debug, Default)]
pub(crate) struct Latch {
    is_set: AtomicBool,
    wakers: Mutex<Wakers>,
}

/// Most latches have one listener, who needs no allocation.
#[derive(Debug, Default)]
struct Wakers {
    first: Option<Waker>,
    rest: Option<Box<Slab<Waker>>>,
}

impl Wakers {
    const FIRST: usize = usize::MAX;

    fn insert(&mut self, waker: Waker) -> usize {
        if self.first.is_some() {
            return self.rest.get_or_insert_default().insert(waker);
        }
        self.first = Some(waker);
        Self::FIRST
    }

    fn remove(&mut self, key: usize) -> Option<Waker> {
        if key == Self::FIRST { self.first.take() } else { self.rest.as_mut()?.try_remove(key) }
    }
}

impl Latch {
    /// A latch that has one listener for as long as it lives.
    pub(crate) fn waking(waker: Waker) -> Self {
        let wakers = Mutex::new(Wakers { first: Some(waker), rest: None });
        Self { is_set: AtomicBool::new(false), wakers }
    }

    /// Sets the flag. Wakers are called outside any step, so they may start transactions.
    pub(crate) fn set(&self) {
        self.is_set.store(true, Ordering::Release);
        let Wakers { first, rest } = std::mem::take(&mut *self.wakers.lock());
        if first.is_none() && rest.is_none() {
            return;
        }
        let _outside = (context::place() == Place::InStep).then(|| Visit::to(Place::Outside));
        // A stranger's broken waker must cost nobody else a wake-up.
        let wake = |waker: Waker| _ = context::contain(|| waker.wake());
        first.into_iter().for_each(wake);
        rest.into_iter().for_each(|mut rest| rest.drain().for_each(wake));
    }

    pub(crate) fn is_set(&self) -> bool {
        self.is_set.load(Ordering::Acquire)
    }
}

/// One wait on a latch. Dropping it deregisters.
pub(crate) struct Listener {
    latch: Arc<Latch>,
    /// Nothing is inserted once the latch is set, so a key never comes to mean another's waker.
    key: Option<usize>,
}

impl Listener {
    pub(crate) fn new(latch: Arc<Latch>) -> Self {
        Self { latch, key: None }
    }

    pub(crate) fn latch(&self) -> &Arc<Latch> {
        &self.latch
    }

    pub(crate) fn is_set(&self) -> bool {
        self.latch.is_set()
    }

    pub(crate) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if self.latch.is_set() {
            return Poll::Ready(());
        }
        let waker = cx.waker().clone();
        let _earlier = self.deregister();
        let mut wakers = self.latch.wakers.lock();
        if self.latch.is_set() {
            return Poll::Ready(());
        }
        self.key = Some(wakers.insert(waker));
        Poll::Pending
    }

    #[inline]
    fn deregister(&mut self) -> Option<Waker> {
        let key = self.key.take().filter(|_| !self.latch.is_set())?;
        self.latch.wakers.lock().remove(key)
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.deregister();
    }
}
