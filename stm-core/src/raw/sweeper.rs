//! A thread that frees the garbage which others have left, since values may hold files and sockets.
//! It starts with the first garbage, and sleeps while there is none.

use std::sync::atomic::{AtomicBool, Ordering, compiler_fence};
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use super::{exit, reclaim};

const PERIOD: Duration = Duration::from_millis(20);
/// While a stalled reader holds back much, the thread sleeps so many times as long as it looked.
const REST: u32 = 20;
/// A look may have seemed long only because the process was stopped.
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
/// As much as a main thread usually has, since destructors may recurse.
const STACK: usize = 8 << 20;

/// Whether a sweep will begin after the next pause. Models sweep by themselves.
static IS_ALERT: AtomicBool = AtomicBool::new(cfg!(any(stm_loom, stm_shuttle)));
/// `None` if the system refused it. Then each bin waits until its own thread has filled it.
static THREAD: OnceLock<Option<Thread>> = OnceLock::new();
/// Held during a sweep, whose garbage is no longer in any bin.
static SWEEP: Mutex<()> = Mutex::new(());

/// Garbage has just been put in a bin.
///
/// The flag may be read before that store has left this core. It has long done so a period after the
/// flag was cleared, and safety does not rest on that.
#[inline]
pub(super) fn alert() {
    compiler_fence(Ordering::SeqCst);
    if !IS_ALERT.load(Ordering::Relaxed) {
        wake();
    }
}

#[cold]
fn wake() {
    exit::register();
    if !IS_ALERT.swap(true, Ordering::AcqRel) {
        let start = || Some(builder().spawn(serve).ok()?.thread().clone());
        THREAD.get_or_init(start).iter().for_each(Thread::unpark);
    }
}

/// For a thread that runs destructors.
pub(super) fn builder() -> thread::Builder {
    thread::Builder::new().name("stm-sweeper".into()).stack_size(STACK)
}

/// Waits for the end of a sweep that is under way. No other begins while the result lives.
pub(super) fn stop() -> MutexGuard<'static, ()> {
    SWEEP.lock().unwrap_or_else(PoisonError::into_inner)
}

fn serve() {
    let mut pause = PERIOD;
    loop {
        IS_ALERT.store(false, Ordering::SeqCst);
        thread::sleep(pause);
        let (sweep, start) = (stop(), Instant::now());
        let (free, has_more) = reclaim::find_free();
        pause =
            if has_more { (start.elapsed() * REST).clamp(PERIOD, LONGEST_PAUSE) } else { PERIOD };
        reclaim::drop_free(free);
        drop(sweep);
        while !has_more && !IS_ALERT.load(Ordering::Acquire) {
            thread::park();
        }
    }
}
