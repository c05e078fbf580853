//! Threads on loom. The clock stands still, so no alarm rings and the supervisor never has a tick.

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
    /// Tells threads apart.
    pub fn id(&self) -> usize {
        Arc::as_ptr(&self.0).addr()
    }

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

/// Starts none of the engine's own threads.
#[derive(Default)]
pub struct Builder {
    name: String,
}

/// A thread that is never run.
pub struct Dormant(Thread);

#[allow(missing_docs)]
impl Builder {
    pub fn new() -> Self {
        Self::default()
    }

    pub fn name(self, name: String) -> Self {
        Self { name }
    }

    /// The timer's thread would only sleep, so it is left out. Any other would have work to do.
    pub fn spawn(self, _: impl FnOnce()) -> io::Result<Dormant> {
        assert_eq!(self.name, "stm-timer", "a loom model starts its forks by itself");
        Ok(Dormant(Thread::default()))
    }
}

#[allow(missing_docs)]
impl Dormant {
    pub fn thread(&self) -> &Thread {
        &self.0
    }
}
