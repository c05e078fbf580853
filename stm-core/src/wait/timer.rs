//! One thread that wakes wakers at their times, so that timeouts need no particular executor. It
//! starts on first use and sleeps while no alarm is set.
//!
//! Wakers may start transactions there, as anywhere. If one of those has to wait, it may be for an
//! alarm, so the thread first leaves its duty to a new one.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::task::{Context, Poll, Waker};

use super::clock;
use crate::raw::context::contain;
use crate::raw::reclaim;
use crate::sync::{
    AtomicBool, Instant, Mutex, Ordering, is_shutting_down, statics, thread, thread_local,
};

struct AlarmQueue {
    alarms: BTreeMap<(Instant, u64), Waker>,
    next_key: u64,
    /// When the thread will next look by itself.
    looks_at: Option<Instant>,
    thread: Option<thread::Thread>,
}

statics! {
    static TIMER: Mutex<AlarmQueue> =
        Mutex::new(AlarmQueue { alarms: BTreeMap::new(), next_key: 0, looks_at: None, thread: None });
    /// Whether the system refused the thread when it was last asked.
    static IS_REFUSED: AtomicBool = AtomicBool::new(false);
}

thread_local! {
    static IS_ON_DUTY: Cell<bool> = const { Cell::new(false) };
}

/// A wait for a moment in time. Dropping it deregisters.
pub struct Alarm {
    at: Option<Instant>,
    set: Option<(u64, Waker)>,
}

impl Alarm {
    /// An alarm that is not yet registered.
    pub fn new(at: Instant) -> Self {
        Self { at: Some(at), set: None }
    }

    pub(super) fn never() -> Self {
        Self { at: None, set: None }
    }

    /// Wakes `waker` on the timer's thread at `at`. This cannot be taken back.
    ///
    /// The caller may be in the middle of others' business, so this never panics. If the system
    /// refuses the thread, the alarm waits for it, and [`insist`](Self::insist) reports that.
    pub fn wake_at(at: Instant, waker: Waker) {
        register(at, waker);
    }

    /// For whoever is about to rely on alarms.
    ///
    /// # Panics
    /// If alarms have been set, and the system still refuses the thread for them.
    #[inline]
    pub fn insist() {
        if IS_REFUSED.load(Ordering::Relaxed) {
            let has_thread = TIMER.lock().start();
            assert!(has_thread, "the system refused a thread for transaction timeouts");
        }
    }

    pub(super) fn is_due(&self) -> bool {
        self.at.is_some_and(|at| at <= clock::now())
    }

    /// Ready once the moment has passed.
    pub fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if self.is_due() {
            return Poll::Ready(());
        }
        let registered = self.set.as_ref().is_some_and(|(_, waker)| waker.will_wake(cx.waker()));
        if let Some(at) = self.at.filter(|_| !registered) {
            self.deregister();
            self.set = Some((register(at, cx.waker().clone()), cx.waker().clone()));
            Self::insist();
        }
        Poll::Pending
    }

    fn deregister(&mut self) -> Option<Waker> {
        let (key, _) = self.set.take()?;
        let at = self.at?;
        clock::deregister(at, key).unwrap_or_else(|| TIMER.lock().alarms.remove(&(at, key)))
    }
}

impl Drop for Alarm {
    fn drop(&mut self) {
        self.deregister();
    }
}

fn register(at: Instant, waker: Waker) -> u64 {
    clock::register(at, waker).unwrap_or_else(|waker| register_with_thread(at, waker))
}

fn register_with_thread(at: Instant, waker: Waker) -> u64 {
    let mut timer = TIMER.lock();
    timer.start();
    timer.next_key += 1;
    let key = timer.next_key;
    timer.alarms.insert((at, key), waker);
    if timer.looks_at.is_none_or(|planned| at < planned) {
        timer.looks_at = Some(at);
        let thread = timer.thread.clone();
        drop(timer);
        thread.iter().for_each(thread::Thread::unpark);
    }
    key
}

impl AlarmQueue {
    /// False if there is no thread, and none to be had.
    fn start(&mut self) -> bool {
        if self.thread.is_none() {
            self.thread = spawn();
            IS_REFUSED.store(self.thread.is_none(), Ordering::Relaxed);
        }
        self.thread.is_some()
    }
}

fn spawn() -> Option<thread::Thread> {
    let spawned = thread::Builder::new().name("stm-timer".into()).spawn(serve);
    Some(spawned.ok()?.thread().clone())
}

/// This thread is about to block. If it is the timer's, another takes over.
#[inline]
pub(super) fn leave_duty() {
    if IS_ON_DUTY.with(Cell::get) {
        let mut timer = TIMER.lock();
        if let Some(successor) = spawn() {
            timer.thread = Some(successor);
            IS_ON_DUTY.with(|flag| flag.set(false));
        }
    }
}

fn serve() {
    // A stranger's destructor could block outside the library, and so stop every timeout.
    reclaim::abstain();
    IS_ON_DUTY.with(|flag| flag.set(true));
    while IS_ON_DUTY.with(Cell::get) && !is_shutting_down() {
        let now = Instant::now();
        let mut timer = TIMER.lock();
        let next = timer.alarms.first_key_value().map(|((at, _), _)| *at);
        if next.is_some_and(|at| at <= now) {
            let due = timer.alarms.pop_first();
            timer.looks_at = Some(now);
            drop(timer);
            // One executor's broken waker must not stop the others' timeouts.
            contain(|| due.map(|(_, waker)| waker.wake()));
            reclaim::hand_over();
            continue;
        }
        // Keeping a plan whose alarm has gone spares a wake-up for each of a stream of timeouts.
        let planned = timer.looks_at.filter(|&planned| planned > now);
        timer.looks_at = next.into_iter().chain(planned).min();
        let looks_at = timer.looks_at;
        drop(timer);
        match looks_at {
            Some(at) => thread::park_timeout(at - now),
            None => thread::park(),
        }
    }
}
