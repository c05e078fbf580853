//! Threads on loom. The clock stands still, and the engine may start no thread of its own.

use std::io;
pub use std::thread::panicking;
use std::time::Duration;

pub(in crate::sync) use loom::sync::Mutex as RawMutex;
pub(super) use loom::sync::atomic as raw;
pub use loom::thread::{JoinHandle, yield_now};

use super::gate::Gate;
use super::locals;
use crate::sync::{Arc, Ordering, thread_local};

/// Makes up for two gaps in how loom treats one atomic.
#[derive(Debug, Default)]
pub(super) struct Usher {
    races: raw::AtomicU8,
    /// The value of the last `SeqCst` write, and those written since. Invisible to loom.
    current: std::sync::Mutex<Vec<u64>>,
}

impl Usher {
    /// Loom remembers only the last access, so a writer that loads first, as every lock does, hides
    /// its race with an earlier reader. Updates always race, and this one orders nothing.
    pub(super) fn before_access(&self) {
        self.races.fetch_add(0, Ordering::Relaxed);
    }

    pub(super) fn after_write(&self, value: u64, order: Ordering) {
        let mut current = self.current.lock().expect("nothing panics under it");
        if order == Ordering::SeqCst {
            *current = vec![value];
        } else if !current.is_empty() {
            current.push(value);
        }
    }

    /// Loom gives `SeqCst` accesses no total order. Here the schedule is that order, so such a load
    /// may not miss such a write. Fences would do too, but would also order the weaker accesses
    /// around them, and so hide an ordering that is too weak.
    pub(super) fn is_too_old(&self, loaded: u64, order: Ordering) -> bool {
        let current = self.current.lock().expect("nothing panics under it");
        order == Ordering::SeqCst && !current.is_empty() && !current.contains(&loaded)
    }

    pub(super) fn after_load(&self) {}
}

pub(super) fn run_main(body: impl FnOnce(), shut_down: impl FnOnce()) {
    body();
    // What is left is one thread tidying up, which has no other schedules worth trying.
    loom::stop_exploring();
    shut_down();
}

/// A thread, for waking it.
#[derive(Clone, Debug, Default)]
pub struct Thread(Arc<Gate>);

thread_local! {
    static CURRENT: Thread = Thread::default();
}

impl Thread {
    /// Ends the thread's `park`, or its next one.
    pub fn unpark(&self) {
        self.0.open();
    }
}

/// This thread.
pub fn current() -> Thread {
    CURRENT.with(Thread::clone)
}

/// Sleeps until unparked.
pub fn park() {
    current().0.pass();
}

/// The timeout never passes.
pub fn park_timeout(_: Duration) {
    park();
}

/// Starts one of the model's threads.
pub fn spawn<T: Send + 'static>(body: impl FnOnce() -> T + Send + 'static) -> JoinHandle<T> {
    let run = || {
        let result = body();
        locals::destroy();
        result
    };
    loom::thread::Builder::new().stack_size(1 << 16).spawn(run).expect("loom refuses no thread")
}

/// Refuses the engine's own threads.
#[derive(Default)]
pub struct Builder;

/// What [`Builder`] never gives.
pub struct Refused(Thread);

#[allow(missing_docs)]
impl Builder {
    pub fn new() -> Self {
        Self
    }

    pub fn name(self, _: String) -> Self {
        self
    }

    pub fn spawn(self, _: impl FnOnce()) -> io::Result<Refused> {
        Err(io::Error::other("a model that needs the timer must run on shuttle"))
    }
}

#[allow(missing_docs)]
impl Refused {
    pub fn thread(&self) -> &Thread {
        &self.0
    }
}
