//! The one place where the engine gets its locks, atomics, threads, statics and clock, so that a
//! model checker can stand in for them. See `docs/internals/model-checking.md`.

use std::sync::PoisonError;

#[cfg_attr(any(stm_loom, stm_shuttle), path = "sync/model/mod.rs")]
#[cfg_attr(not(any(stm_loom, stm_shuttle)), path = "sync/native.rs")]
mod backend;

pub use std::sync::Arc;
pub use std::sync::atomic::Ordering;

pub use backend::*;

/// A mutex without poisoning: no user code runs under an engine lock.
#[derive(Debug, Default)]
pub struct Mutex<T>(RawMutex<T>);

impl<T> Mutex<T> {
    /// An unlocked mutex.
    #[cfg(not(any(stm_loom, stm_shuttle)))]
    pub const fn new(value: T) -> Self {
        Self(RawMutex::new(value))
    }

    /// Not `const`, so that a static outside [`statics!`] does not compile.
    #[cfg(any(stm_loom, stm_shuttle))]
    pub fn new(value: T) -> Self {
        Self(RawMutex::new(value))
    }

    /// Waits for the lock.
    #[inline]
    pub fn lock(&self) -> MutexGuard<'_, T> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// For a lock that is held for a few microseconds at a time. That is longer than the standard
    /// library spins, and shorter than a sleep and a wake-up take.
    #[inline]
    pub fn lock_spinning(&self) -> MutexGuard<'_, T> {
        #[cfg(not(any(stm_loom, stm_shuttle)))]
        for pause in 0..24 {
            if let Ok(guard) = self.0.try_lock() {
                return guard;
            }
            (0..2 * pause + 4).for_each(|_| spin_loop());
        }
        self.lock()
    }
}

/// Waits for another thread to leave a short critical section.
#[derive(Default)]
pub(crate) struct Backoff(u32);

impl Backoff {
    const SPINS: u32 = tuned(6, 1);

    pub(crate) fn pause(&mut self) {
        if self.has_spun_out() {
            thread::yield_now();
        } else {
            (0..1_u32 << self.0).for_each(|_| spin_loop());
            self.0 += 1;
        }
    }

    /// Whether the other thread has taken so long that it is probably not running.
    pub(crate) fn has_spun_out(&self) -> bool {
        self.0 >= Self::SPINS
    }
}

/// A number that only tunes speed. Models get a small one, to reach in a few steps what follows it.
pub(crate) const fn tuned(native: u32, in_models: u32) -> u32 {
    if cfg!(any(stm_loom, stm_shuttle)) { in_models } else { native }
}
