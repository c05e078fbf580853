//! The time, which is the system's unless the thread keeps a [`VirtualClock`].

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::marker::PhantomData;
use std::task::Waker;

use crate::raw::bins;
use crate::sync::{Instant, thread_local};

struct Virtual {
    now: Instant,
    alarms: BTreeMap<(Instant, u64), Waker>,
    next_key: u64,
    number: u64,
}

thread_local! {
    static VIRTUAL: RefCell<Option<Virtual>> = const { RefCell::new(None) };
}

fn if_virtual<R>(work: impl FnOnce(&mut Virtual) -> R) -> Option<R> {
    VIRTUAL.try_with(|clock| clock.borrow_mut().as_mut().map(work)).ok().flatten()
}

/// The time by which every wait of this thread's transactions is measured.
pub fn now() -> Instant {
    if_virtual(|clock| clock.now).unwrap_or_else(Instant::now)
}

/// Tells the thread's virtual clock from every other, if it has one.
#[inline]
pub fn virtual_number() -> Option<u64> {
    if_virtual(|clock| clock.number)
}

/// Sets an alarm on the thread's virtual clock, and gives its key; or the waker, if there is none.
pub(crate) fn register(at: Instant, waker: Waker) -> Result<u64, Waker> {
    let mut waker = Some(waker);
    let key = if_virtual(|clock| {
        clock.next_key += 1;
        clock.alarms.extend(waker.take().map(|waker| ((at, clock.next_key), waker)));
        clock.next_key
    });
    key.ok_or_else(|| waker.expect("only a clock takes it"))
}

/// `None` if the thread has no virtual clock.
pub(crate) fn deregister(at: Instant, key: u64) -> Option<Option<Waker>> {
    if_virtual(|clock| clock.alarms.remove(&(at, key)))
}

/// While this lives, the thread's time moves only when it is told to, and its alarms ring only then.
///
/// Transactions that run meanwhile must share no variable with other threads, and must be dropped
/// before the clock is. The sweeper leaves their garbage alone until then.
pub struct VirtualClock(PhantomData<*const ()>);

impl VirtualClock {
    /// Stops this thread's time.
    ///
    /// # Panics
    /// If the thread has a virtual clock already.
    pub fn start() -> Self {
        let number = crate::raw::tape::next_serial();
        let clock = Virtual { now: Instant::now(), alarms: BTreeMap::new(), next_key: 0, number };
        let earlier = VIRTUAL.with(|slot| slot.replace(Some(clock)));
        assert!(earlier.is_none(), "a thread has one virtual clock at a time");
        bins::begin_run();
        Self(PhantomData)
    }

    /// When the earliest alarm is due.
    pub fn next_alarm(&self) -> Option<Instant> {
        if_virtual(|clock| Some(clock.alarms.first_key_value()?.0.0)).flatten()
    }

    /// When each alarm is due, in order.
    pub fn alarms(&self) -> Vec<Instant> {
        if_virtual(|clock| clock.alarms.keys().map(|key| key.0).collect()).unwrap_or_default()
    }

    /// Moves the time on to `moment`, and rings the alarms that are then due, in order.
    pub fn advance_to(&self, moment: Instant) {
        let pop_due = |clock: &mut Virtual| {
            clock.now = clock.now.max(moment);
            Some(clock.alarms.first_entry().filter(|first| first.key().0 <= clock.now)?.remove())
        };
        while let Some(waker) = if_virtual(pop_due).flatten() {
            waker.wake();
        }
    }
}

impl Drop for VirtualClock {
    fn drop(&mut self) {
        drop(VIRTUAL.with(RefCell::take));
        bins::end_run();
    }
}
