//! What a transaction needs of whatever runs it.

use std::pin::Pin;
use std::task::Waker;

use crate::Options;
use crate::sync::{Arc, Instant};

/// Starts a task.
pub type Spawn = fn(Pin<Box<dyn Future<Output = ()> + Send>>);

/// The thread or the executor that runs a transaction.
#[derive(Clone, Copy)]
pub struct Host {
    /// Starts its forks, and finishes what its resources have begun if it is dropped. Without this, the
    /// library's own threads do that.
    pub spawn: Option<Spawn>,
    /// Present if the executor may keep a time of its own.
    pub runtime: Option<&'static Runtime>,
    /// Whether the transaction blocks its thread, and so cannot be dropped.
    pub blocks: bool,
}

impl Host {
    /// The time by which its transactions' timeouts run.
    pub fn now(self) -> Instant {
        self.runtime.map_or_else(super::clock::now, |runtime| (runtime.now)())
    }

    /// A thread that blocks.
    pub const THREAD: Self = Self { spawn: None, runtime: None, blocks: true };
    /// An executor of which nothing is known.
    pub const UNKNOWN: Self = Self { blocks: false, ..Self::THREAD };

    /// An executor that keeps the time of its thread.
    pub const fn spawning(spawn: Spawn) -> Self {
        Self { spawn: Some(spawn), ..Self::UNKNOWN }
    }
}

/// How to ask about the runtime that is current on this thread.
pub struct Runtime {
    /// Tells it from others, cheaply.
    pub identity: fn() -> u64,
    /// Its clock, unless that is the system's.
    pub own_clock: fn() -> Option<Arc<dyn Clock>>,
    /// The time, by that clock or else the system's.
    pub now: fn() -> Instant,
    /// Starts the options' timeout by that clock. The result must be kept for as long as the timeout runs.
    pub start_timeout: fn(&mut Options) -> Box<dyn Send>,
}

/// A time other than the system's.
pub trait Clock: Send + Sync {
    /// The time now, or `None` once the clock's runtime has shut down.
    fn now(&self) -> Option<Instant>;

    /// Wakes `waker` at that time, or when the runtime shuts down.
    fn wake_at(&self, at: Instant, waker: Waker);
}
