//! Runs a future on the calling thread.
//!
//! Waking a parked thread costs hundreds of times more than a handoff between running ones, so a
//! thread first spins, for as long as spinning has lately paid.

use std::cell::Cell;
use std::pin::pin;
use std::task::{Context, Poll, Wake, Waker};

use crate::sync::{Arc, AtomicBool, Ordering, thread, thread_local, tuned};

const MOST_SPINS: u32 = tuned(512, 1);
const FEWEST_SPINS: u32 = tuned(4, 1);
const YIELDS: u32 = tuned(4, 0);

struct Signal {
    raised: AtomicBool,
    thread: thread::Thread,
}

impl Wake for Signal {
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
    signal: Arc<Signal>,
    waker: Waker,
    spins: u32,
}

thread_local! {
    /// Taken while in use, so a hook or destructor that blocks cannot swallow its caller's wake-up.
    static SPARE: Cell<Option<Box<Parker>>> = const { Cell::new(None) };
}

impl Parker {
    fn new() -> Box<Self> {
        let signal = Arc::new(Signal { raised: AtomicBool::new(false), thread: thread::current() });
        Box::new(Self { waker: signal.clone().into(), signal, spins: MOST_SPINS })
    }

    fn wait(&mut self) {
        let raised = &self.signal.raised;
        let raised_within = |tries, pause: fn()| {
            (0..tries).any(|_| {
                pause();
                raised.load(Ordering::Relaxed)
            })
        };
        if raised_within(self.spins, std::hint::spin_loop) {
            self.spins = (self.spins * 2).min(MOST_SPINS);
        } else {
            self.spins = (self.spins / 2).max(FEWEST_SPINS);
            raised_within(YIELDS, thread::yield_now);
        }
        while !raised.swap(false, Ordering::Acquire) {
            thread::park();
        }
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
        parker.wait();
    }
}
