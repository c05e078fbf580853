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
pub(super) struct Usher(raw::AtomicU8);

impl Usher {
    pub(super) fn before_access(&self, order: Ordering) {
        // Loom remembers only the last access, so a writer that loads first, as every lock does,
        // hides its race with an earlier reader. Updates always race, and this one orders nothing.
        self.0.fetch_add(0, Ordering::Relaxed);
        // Loom gives `SeqCst` accesses no total order, but does give one to fences. A fence before
        // each access is how compilers for POWER get that order, and it leaves weaker ones weak.
        if order == Ordering::SeqCst {
            raw::fence(order);
        }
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
