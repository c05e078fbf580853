//! Runs tasks on one thread and in virtual time, so that a seed decides everything.

use std::collections::BTreeSet;
use std::time::Duration;

use fastrand::Rng;
use stm_atm::seam::clock::{self, VirtualClock};

use crate::executor::{Executor, TaskId};

/// Of a run's polls, at most this many are slow, so that a long search is not disturbed throughout.
const MOST_STALLS: u32 = 12;

pub(super) struct Simulation {
    rng: Rng,
    stalls_left: u32,
    ready: BTreeSet<TaskId>,
    tasks: Executor<'static>,
    /// After the tasks, which must be dropped while their time is still virtual.
    clock: VirtualClock,
}

impl Simulation {
    /// Stops this thread's time.
    pub(super) fn start(mut rng: Rng) -> Self {
        let (stalls_left, clock) = (rng.u32(..3) * MOST_STALLS / 2, VirtualClock::start());
        Self { rng, stalls_left, ready: BTreeSet::new(), tasks: Executor::default(), clock }
    }

    /// Runs until no task is ready and no alarm is set.
    pub(super) fn run_until_rest(&mut self) {
        loop {
            if let Some(number) = self.pick() {
                self.poll(number);
            } else if let Some(alarm) = self.clock.next_alarm() {
                self.clock.advance_to(alarm);
            } else {
                return;
            }
        }
    }

    fn pick(&mut self) -> Option<TaskId> {
        let mut woken = Vec::new();
        self.tasks.take_woken(&mut woken);
        self.ready.extend(woken);
        let number = *self.rng.choice(self.ready.iter())?;
        self.ready.take(&number)
    }

    fn poll(&mut self, number: TaskId) {
        self.tasks.poll(number);
        let stalls = self.stalls_left > 0 && self.rng.u8(..8) == 0;
        self.stalls_left -= u32::from(stalls);
        // The longest stall outlasts the engine's patience with a running group.
        let micros = if stalls { 1 << self.rng.u32(8..20) } else { self.rng.u64(..20) };
        self.clock.advance_to(clock::now() + Duration::from_micros(micros));
    }
}
