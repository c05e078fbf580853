//! The seeded choice of which task to poll next, and of when.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use fastrand::Rng;
use stm_check::executor::{Executor, TaskId};

use super::{Machine, now};

/// One entry of a run's trace.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Polled {
    /// The task's number. Tasks and forks are counted from 0, in the order in which they start.
    pub task: usize,
    /// The virtual time since the run began.
    pub at: Duration,
}

pub(super) struct Scheduler {
    machine: Machine,
    rng: Rng,
    began: Instant,
    pub(super) tasks: Executor<'static>,
    woken: Vec<TaskId>,
    /// Woken tasks, by the time at which the machine gets round to them.
    waking: BTreeSet<(Instant, TaskId)>,
    ready: Vec<TaskId>,
    /// Those that are in `waking` or `ready`.
    queued: BTreeSet<TaskId>,
    suspended: BTreeSet<TaskId>,
    trace: Vec<Polled>,
}

impl Scheduler {
    pub(super) fn new(machine: Machine, rng: Rng) -> Self {
        let (tasks, woken, waking, ready, queued, suspended, trace) = Default::default();
        Self { machine, rng, began: now(), tasks, woken, waking, ready, queued, suspended, trace }
    }

    pub(super) fn elapsed(&self) -> Duration {
        now() - self.began
    }

    pub(super) fn trace(&self) -> &[Polled] {
        &self.trace
    }

    pub(super) fn set_suspended(&mut self, id: TaskId, is_suspended: bool) {
        match is_suspended {
            true => self.suspended.insert(id),
            false => self.suspended.remove(&id),
        };
        // It may have missed a wake-up.
        self.tasks.wake(id);
    }

    /// When the next woken task becomes ready.
    pub(super) fn next_due(&self) -> Option<Instant> {
        self.waking.first().map(|&(at, _)| at)
    }

    /// Polls one ready task, and gives the time that this took. `None` if none is ready.
    pub(super) fn poll_one(&mut self) -> Option<Duration> {
        self.gather_ready();
        while !self.ready.is_empty() {
            let id = self.ready.swap_remove(self.rng.usize(..self.ready.len()));
            self.queued.remove(&id);
            if self.tasks.has(id) && !self.suspended.contains(&id) {
                self.trace.push(Polled { task: id, at: self.elapsed() });
                self.tasks.poll(id);
                return Some(self.machine.poll_cost(&mut self.rng));
            }
        }
        None
    }

    fn gather_ready(&mut self) {
        self.tasks.take_woken(&mut self.woken);
        for &id in self.woken.iter().filter(|&&id| self.queued.insert(id)) {
            self.waking.insert((now() + self.machine.wake_up_delay(&mut self.rng), id));
        }
        while self.next_due().is_some_and(|at| at <= now()) {
            self.ready.extend(self.waking.pop_first().map(|(_, id)| id));
        }
    }
}
