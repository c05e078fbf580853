//! A domain's time and its one alarm.
//!
//! A domain keeps the time of whoever last parked in it. That is the system's, unless the thread has a
//! virtual clock or the task's runtime has been paused.

use std::task::Waker;
use std::time::Duration;

use stm_core::seam::sync::{Arc, Instant};
use stm_core::seam::{self, Clock, Runtime, clock};

use super::Tick;

/// An alarm further off than this is never set. A paused clock would skip ahead to it.
const FOR_EVER: Duration = Duration::from_secs(1 << 25);

#[derive(Default)]
pub(super) struct Timekeeper {
    /// The virtual clock and the runtime of whoever last parked.
    followed: (Option<u64>, u64),
    own_clock: Option<Arc<dyn Clock>>,
    /// The last reading of the clock, and the domain's time then.
    last: Option<Instant>,
    elapsed: Duration,
    /// When the alarm rings, and how many have been set. Only the latest counts.
    due: Option<Duration>,
    alarms: u64,
    /// Whether the alarm rings within a tick, so that the agenda needs no other.
    pub(super) is_ticking: bool,
}

/// An alarm that is to be set once the domain is unlocked.
pub(super) struct AlarmOrder {
    at: Instant,
    clock: Option<Arc<dyn Clock>>,
    waker: Waker,
}

impl AlarmOrder {
    pub(super) fn set(self) {
        match self.clock {
            Some(clock) => clock.wake_at(self.at, self.waker),
            None => seam::Alarm::wake_at(self.at, self.waker),
        }
    }
}

impl Timekeeper {
    pub(super) fn now(&mut self) -> Duration {
        let own = self.own_clock.as_ref().map(|clock| clock.now());
        if own == Some(None) {
            (self.own_clock, self.last) = (None, None);
        }
        let now = own.flatten().unwrap_or_else(clock::now);
        self.elapsed += self
            .last
            .replace(now)
            .map_or(Duration::ZERO, |last| now.saturating_duration_since(last));
        self.elapsed
    }

    /// Changes to the clock of the transaction that has just parked on this thread.
    #[inline]
    pub(super) fn follow(&mut self, runtime: Option<&Runtime>) {
        let followed = (clock::virtual_number(), runtime.map_or(0, |runtime| (runtime.identity)()));
        // A runtime can be paused at any time, so it is asked again for each tick.
        if followed == self.followed && (self.is_ticking || self.own_clock.is_some()) {
            return;
        }
        let own_clock = runtime.and_then(|runtime| (runtime.own_clock)());
        if own_clock.is_some() || self.own_clock.is_some() || followed.0 != self.followed.0 {
            self.now();
            self.stop();
            self.own_clock = own_clock;
        }
        self.followed = followed;
    }

    /// Disowns the alarm, and forgets the clock.
    pub(super) fn stop(&mut self) {
        *self = Self { alarms: self.alarms + 1, elapsed: self.elapsed, ..Self::default() };
    }

    /// The alarm that is needed for the time `due`, if one is. The clock has just been read.
    pub(super) fn arm(&mut self, domain: u32, due: Duration, is_tick: bool) -> Option<AlarmOrder> {
        self.is_ticking |= is_tick;
        let delay = due.saturating_sub(self.elapsed);
        if self.due.is_some_and(|earlier| earlier <= due) || delay > FOR_EVER {
            return None;
        }
        (self.due, self.alarms) = (Some(due), self.alarms + 1);
        Some(AlarmOrder {
            at: self.last? + delay,
            clock: self.own_clock.clone(),
            waker: Arc::new(Tick(domain, self.alarms)).into(),
        })
    }

    /// An alarm has rung. False if it is not the latest.
    pub(super) fn ring(&mut self, alarm: u64) -> bool {
        let is_latest = alarm == self.alarms;
        if is_latest {
            (self.due, self.is_ticking) = (None, false);
        }
        is_latest
    }
}
