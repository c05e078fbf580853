//! Shared things that a test's closures can copy. They are never freed.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering};

use stm_atm::TVar;
use tokio::sync::Semaphore;

/// Keeps `value` for the rest of the process.
pub fn forever<T>(value: T) -> &'static T {
    Box::leak(Box::new(value))
}

/// A variable that needs no cloning.
pub fn var<T: Send + Sync + 'static>(value: T) -> &'static TVar<T> {
    forever(TVar::new(value))
}

/// A count outside the STM, so it includes what discarded attempts did.
#[derive(Clone, Copy, Debug)]
pub struct Tally(&'static AtomicU64);

impl Tally {
    /// Zero.
    pub fn zero() -> Self {
        Self(forever(AtomicU64::new(0)))
    }

    /// Adds one, and gives the new count.
    pub fn bump(self) -> u64 {
        self.0.fetch_add(1, Ordering::SeqCst) + 1
    }

    /// The count.
    pub fn get(self) -> u64 {
        self.0.load(Ordering::SeqCst)
    }
}

/// Something that happens once, outside the STM.
#[derive(Clone, Copy, Debug)]
pub struct Event(&'static (OnceLock<()>, Semaphore));

impl Event {
    /// An event that has not happened.
    pub fn pending() -> Self {
        Self(forever((OnceLock::new(), Semaphore::new(0))))
    }

    /// Makes it happen.
    pub fn fire(self) {
        self.0.0.get_or_init(|| ());
        self.0.1.close();
    }

    /// Whether it has happened.
    pub fn has_fired(self) -> bool {
        self.0.0.get().is_some()
    }

    /// Blocks this thread until it has happened.
    pub fn block(self) {
        self.0.0.wait();
    }

    /// Suspends this task until it has happened.
    pub async fn wait(self) {
        self.0.1.acquire().await.expect_err("it has no permits, and can only be closed");
    }
}
