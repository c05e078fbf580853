//! What the current thread is in the middle of. This decides what it may start, and whether the
//! destructors of users' values may run.

use std::cell::Cell;
use std::marker::PhantomData;
use std::panic::{AssertUnwindSafe, catch_unwind};

use crate::raw::reclaim;
use crate::sync::thread_local;

/// Where a thread is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    /// In no transaction.
    Outside,
    /// In the body of an open transaction.
    BetweenSteps,
    /// In an isolated action, or in the engine.
    InStep,
}

thread_local! {
    static PLACE: Cell<Place> = const { Cell::new(Place::Outside) };
}

/// Where this thread is now.
#[inline]
pub fn place() -> Place {
    PLACE.with(Cell::get)
}

/// Keeps the thread in a place until dropped. Destructors that fell due meanwhile run then.
pub struct Visit {
    from: Place,
    on_this_thread: PhantomData<*const ()>,
}

impl Visit {
    /// Moves the thread to `place`.
    #[inline]
    pub fn to(place: Place) -> Self {
        Self { from: PLACE.with(|here| here.replace(place)), on_this_thread: PhantomData }
    }
}

impl Drop for Visit {
    #[inline]
    fn drop(&mut self) {
        PLACE.with(|here| here.set(self.from));
        reclaim::run_due();
    }
}

/// Runs hooks or destructors, which may start transactions of their own.
pub fn outside<R>(work: impl FnOnce() -> R) -> R {
    let _visit = Visit::to(Place::Outside);
    work()
}

/// Runs a stranger's code, whose panic is not the caller's to hear. The panic hook reports it.
#[inline]
pub fn contain<R>(work: impl FnOnce() -> R) -> Option<R> {
    let payload = match catch_unwind(AssertUnwindSafe(work)) {
        Ok(result) => return Some(result),
        Err(payload) => payload,
    };
    // The payload's destructor may panic too, and so may that panic's, without end.
    std::mem::forget(catch_unwind(AssertUnwindSafe(|| drop(payload))));
    None
}
