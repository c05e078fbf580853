//! Stands in for the `AtomicWaker` of `futures`, whose atomics no checker can see.

use std::task::Waker;

use super::checker::sync::Mutex;

/// Each call of the real one updates one atomic with `AcqRel`, so its calls are ordered as a lock would
/// order them. Where two of them overlap, it calls the new waker, as if the registration had come first.
#[derive(Debug, Default)]
pub struct AtomicWaker(Mutex<Option<Waker>>);

impl AtomicWaker {
    /// One that has no waker yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Makes `waker` the one that the next wake-up calls.
    pub fn register(&self, waker: &Waker) {
        self.replace(Some(waker.clone()));
    }

    /// Takes out the waker, if there is one, and calls it.
    pub fn wake(&self) {
        self.replace(None).into_iter().for_each(Waker::wake);
    }

    fn replace(&self, waker: Option<Waker>) -> Option<Waker> {
        std::mem::replace(&mut self.0.lock().expect("nothing panics under it"), waker)
    }
}
