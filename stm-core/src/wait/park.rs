//! Runs a future on the calling thread.
//!
//! Waking a parked thread costs hundreds of times more than a handoff between running ones, so a
//! thread first spins, for as long as spinning has lately paid.
//!
//! The `parking` crate never spins, so it could replace only `Bell`. It would put in its place a mutex and a
//! condition variable that shuttle cannot see.

use std::cell::Cell;
use std::pin::pin;
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use crate::sync::{Arc, AtomicBool, Instant, Ordering, thread, thread_local, tuned};

const MOST_SPINS: u32 = tuned(512, 1);
const FEWEST_SPINS: u32 = tuned(4, 1);
const YIELDS: u32 = tuned(4, 0);
/// Two threads that have both begun to park stay that way, since neither answers the other in time.
/// So now and then one goes on yielding for longer than a wake-up takes.
const VIGIL: Duration = Duration::from_micros(150);
/// After each vigil in vain, twice as many waits go without one, up to this many.
const MOST_WAITS_BETWEEN_VIGILS: u32 = 1024;
/// A yield that takes this long has given the core to other work for a whole time slice.
const SLOW_YIELD: Duration = Duration::from_micros(500);
/// After a slow yield, the thread makes none for this many times as long.
const ABSTINENCE: u32 = 64;

struct Bell {
    raised: AtomicBool,
    thread: thread::Thread,
}

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if !self.raised.swap(true, Ordering::Release) {
            self.thread.unpark();
        }
    }
}

struct Parker {
    signal: Arc<Bell>,
    waker: Waker,
    spins: u32,
    no_yield_before: Option<Instant>,
    waits_between_vigils: u32,
    waits_until_vigil: u32,
}

thread_local! {
    /// Taken while in use, so a hook or destructor that blocks cannot swallow its caller's wake-up.
    static SPARE: Cell<Option<Box<Parker>>> = const { Cell::new(None) };
}

impl Parker {
    fn new() -> Box<Self> {
        let signal = Arc::new(Bell { raised: AtomicBool::new(false), thread: thread::current() });
        Box::new(Self {
            waker: signal.clone().into(),
            signal,
            spins: MOST_SPINS,
            no_yield_before: None,
            waits_between_vigils: 16,
            waits_until_vigil: 16,
        })
    }

    fn wait(&mut self) {
        let spin = |_| {
            std::hint::spin_loop();
            self.is_raised()
        };
        if (0..self.spins).any(spin) {
            self.spins = (self.spins * 2).min(MOST_SPINS);
        } else {
            self.spins = (self.spins / 2).max(FEWEST_SPINS);
            if YIELDS != 0 && (0..YIELDS).all(|_| self.try_yield() && !self.is_raised()) {
                self.keep_vigil_if_due();
            }
        }
        while !self.signal.raised.swap(false, Ordering::Acquire) {
            thread::park();
        }
    }

    fn keep_vigil_if_due(&mut self) {
        if self.waits_until_vigil > 0 {
            self.waits_until_vigil -= 1;
            return;
        }
        let end = Instant::now() + VIGIL;
        while !self.is_raised() && Instant::now() < end && self.try_yield() {}
        self.waits_between_vigils = match self.is_raised() {
            true => self.waits_between_vigils / 2,
            false => (2 * self.waits_between_vigils + 1).min(MOST_WAITS_BETWEEN_VIGILS),
        };
        self.waits_until_vigil = self.waits_between_vigils;
    }

    fn is_raised(&self) -> bool {
        self.signal.raised.load(Ordering::Relaxed)
    }

    /// On a crowded machine a thread that yields goes to the back of the queue, where no wake-up
    /// reaches it, while one that parks is run as soon as it is woken. False if that is so now.
    fn try_yield(&mut self) -> bool {
        let before = Instant::now();
        if self.no_yield_before.is_some_and(|until| before < until) {
            return false;
        }
        thread::yield_now();
        let took = Instant::now() - before;
        self.no_yield_before = (took > SLOW_YIELD).then(|| before + took * ABSTINENCE);
        self.no_yield_before.is_none()
    }
}

/// Blocks this thread until `future` is ready.
pub fn block_on<T>(future: impl Future<Output = T>) -> T {
    let mut future = pin!(future);
    let mut parker = SPARE.try_with(Cell::take).ok().flatten().unwrap_or_else(Parker::new);
    loop {
        if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(&parker.waker)) {
            let _ = SPARE.try_with(|spare| spare.set(Some(parker)));
            return output;
        }
        assert!(
            !crate::tx::explored::is_on(),
            "a blocking runner would stop the exploration; await its twin in `stm_async`"
        );
        super::timer::leave_duty();
        parker.wait();
    }
}
