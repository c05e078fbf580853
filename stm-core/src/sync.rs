//! The one place where the engine gets its locks, atomics and threads, so that a model checker can
//! stand in for them.

use std::sync::PoisonError;

pub use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize, Ordering};
pub use std::sync::{Arc, MutexGuard};
pub use std::time::Instant;
pub use std::{thread, thread_local};

/// A mutex without poisoning: no user code runs under an engine lock.
#[derive(Debug, Default)]
pub struct Mutex<T>(std::sync::Mutex<T>);

impl<T> Mutex<T> {
    /// An unlocked mutex.
    pub const fn new(value: T) -> Self {
        Self(std::sync::Mutex::new(value))
    }

    /// Waits for the lock.
    #[inline]
    pub fn lock(&self) -> MutexGuard<'_, T> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Waits for another thread to leave a short critical section.
#[derive(Default)]
pub(crate) struct Backoff(u32);

impl Backoff {
    const SPINS: u32 = 6;

    pub(crate) fn pause(&mut self) {
        if self.has_spun_out() {
            thread::yield_now();
        } else {
            (0..1_u32 << self.0).for_each(|_| std::hint::spin_loop());
            self.0 += 1;
        }
    }

    /// Whether the other thread has taken so long that it is probably not running.
    pub(crate) fn has_spun_out(&self) -> bool {
        self.0 >= Self::SPINS
    }
}

/// Runs `work`, on a new stack segment if this one is nearly full.
#[inline]
pub fn with_stack<R>(work: impl FnOnce() -> R) -> R {
    stacker::maybe_grow(128 * 1024, 2 * 1024 * 1024, work)
}
