//! One run: its clock, its tasks, and the ways to let time pass.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::{Duration, Instant};

use fastrand::Rng;
use stm_atm::Options;
use stm_atm::diagnostics::Monitor;
use stm_atm::seam::clock::VirtualClock;

use super::scheduler::Scheduler;
use super::{Machine, Polled, Setup, Task, now, sleep};

/// Polls and moves of the clock. No test needs a third of this, and a livelock reaches it in seconds.
const EVENT_LIMIT: u64 = 1_000_000;
/// A crowd's snapshot would bury the other tests' output.
const SHOWN_CHARACTERS: usize = 4000;

/// A single-threaded executor that polls ready tasks in a seeded order, on a virtual clock.
///
/// A method that runs tasks panics, with the monitor's snapshot, if what it waits for can no longer
/// happen, or if the run passes its [limit](Self::limit_events) or a [deadline](Self::within).
pub struct Simulator {
    scheduler: RefCell<Scheduler>,
    seed: u64,
    machine: Machine,
    is_searching: bool,
    /// Apart from the scheduler's, so that a change to the engine does not change a generated load.
    rng: RefCell<Rng>,
    options: RefCell<Options>,
    monitor: RefCell<Monitor>,
    events_left: Cell<u64>,
    /// When it is, and how long it allowed.
    deadline: Cell<Option<(Instant, Duration)>>,
    clock: VirtualClock,
}

impl Simulator {
    /// Stops this thread's time, until [`end`](Self::end).
    pub(super) fn new(Setup { seed, machine, is_searching }: Setup) -> Self {
        let clock = VirtualClock::start();
        let mut rng = Rng::with_seed(seed);
        // Fair choices draw from the thread's own generator.
        fastrand::seed(seed);
        let options = if is_searching { Options::new() } else { Options::new().search_budget(0) };
        Self {
            scheduler: RefCell::new(Scheduler::new(machine, rng.fork())),
            seed,
            machine,
            is_searching,
            rng: RefCell::new(rng),
            options: RefCell::new(options),
            monitor: RefCell::default(),
            events_left: Cell::new(EVENT_LIMIT),
            deadline: Cell::new(None),
            clock,
        }
    }

    /// Disposes of the tasks that are left.
    pub(super) fn end(self, has_failed: bool) {
        match has_failed {
            // A broken engine may panic twice as they withdraw, which would abort every other test.
            true => self.scheduler.borrow_mut().tasks.leak_all(),
            false => self.scheduler.borrow_mut().tasks.drop_all(),
        }
    }

    /// The seed of this run.
    pub fn seed(&self) -> u64 {
        self.seed
    }

    /// The machine of this run.
    pub fn machine(&self) -> Machine {
        self.machine
    }

    /// A new generator, which depends only on the seed and on how many were made before.
    pub fn rng(&self) -> Rng {
        self.rng.borrow_mut().fork()
    }

    /// Watches the transactions of every task.
    pub fn monitor(&self) -> Monitor {
        self.monitor.borrow().clone()
    }

    /// Gives later tasks another monitor, such as a recorder's.
    pub fn set_monitor(&self, monitor: &Monitor) {
        self.monitor.replace(monitor.clone());
    }

    /// Gives later tasks this search budget, if the search is on.
    pub fn limit_search(&self, steps: u64) {
        if self.is_searching {
            let mut options = self.options.borrow_mut();
            *options = options.clone().search_budget(steps);
        }
    }

    /// Fails the run after this many more polls and moves of the clock. It starts with a million.
    pub fn limit_events(&self, events: u64) {
        self.events_left.set(events);
    }

    /// The virtual time since the run began.
    pub fn elapsed(&self) -> Duration {
        self.scheduler.borrow().elapsed()
    }

    /// How many polls there have been, which is the measure of CPU.
    pub fn polls(&self) -> usize {
        self.scheduler.borrow().trace().len()
    }

    /// Every poll so far.
    pub fn trace(&self) -> Vec<Polled> {
        self.scheduler.borrow().trace().to_vec()
    }

    /// Starts a task, and gives it the options for its transactions. Its panic fails the run.
    pub fn spawn<T: 'static>(&self, job: impl AsyncFnOnce(Options) -> T + 'static) -> Task<T> {
        let options = self.options.borrow().clone().monitor(&self.monitor());
        let result = Rc::new(RefCell::new(None));
        let report = result.clone();
        let task = async move {
            let value = job(options).await;
            report.replace(Some(value));
        };
        Task { id: self.scheduler.borrow_mut().tasks.add(Box::pin(task)), result }
    }

    /// Drops the task's future. Gives its result if it had returned.
    pub fn abort<T>(&self, task: Task<T>) -> Option<T> {
        self.scheduler.borrow_mut().tasks.remove(task.id);
        task.into_result()
    }

    /// Leaves the task unpolled, however often it is woken. Its forks go on.
    pub fn suspend<T>(&self, task: &Task<T>) {
        self.scheduler.borrow_mut().set_suspended(task.id, true);
    }

    /// Undoes [`suspend`](Self::suspend).
    pub fn resume<T>(&self, task: &Task<T>) {
        self.scheduler.borrow_mut().set_suspended(task.id, false);
    }

    /// Runs until the task has returned.
    #[track_caller]
    pub fn join<T>(&self, task: Task<T>) -> T {
        self.run_until(|| task.is_done());
        task.into_result().expect("it is done")
    }

    /// Starts whatever `tasks` yields, and then runs until each has returned.
    pub fn join_all<T>(&self, tasks: impl IntoIterator<Item = Task<T>>) -> Vec<T> {
        Vec::from_iter(tasks).into_iter().map(|task| self.join(task)).collect()
    }

    /// Runs until `is_done`, which is asked after every poll.
    #[track_caller]
    pub fn run_until(&self, mut is_done: impl FnMut() -> bool) {
        while !is_done() {
            if !self.step(None) {
                self.fail("a hang: no task is ready and no alarm is set");
            }
        }
    }

    /// Runs until no task is ready and no alarm is set, so that nothing more will ever happen.
    #[track_caller]
    pub fn run_until_rest(&self) {
        while self.step(None) {}
    }

    /// Runs for `duration` of virtual time.
    #[track_caller]
    pub fn run_for(&self, duration: Duration) {
        let end = now() + duration;
        while now() <= end && self.step(Some(end)) {}
        self.advance_to(end);
    }

    /// Calls `work`, and fails the run as soon as that has taken more than `limit` of virtual time.
    pub fn within<R>(&self, limit: Duration, work: impl FnOnce() -> R) -> R {
        let outer = self.deadline.get();
        self.deadline.set(outer.into_iter().chain([(now() + limit, limit)]).min());
        let result = work();
        self.deadline.set(outer);
        result
    }

    /// Polls one task, or else moves the clock to what is next due. False if nothing is by `end`.
    #[track_caller]
    fn step(&self, end: Option<Instant>) -> bool {
        let cost = self.scheduler.borrow_mut().poll_one();
        let next = cost.map(|cost| now() + cost).or_else(|| {
            let due =
                [self.clock.next_alarm(), sleep::next_due(), self.scheduler.borrow().next_due()];
            due.into_iter().flatten().min().filter(|&at| end.is_none_or(|end| at <= end))
        });
        let Some(next) = next else { return false };
        let Some(events_left) = self.events_left.get().checked_sub(1) else {
            self.fail("a livelock: the run has passed its limit of polls and alarms");
        };
        self.events_left.set(events_left);
        self.advance_to(next);
        true
    }

    #[track_caller]
    fn advance_to(&self, moment: Instant) {
        if let Some((_, limit)) = self.deadline.get().filter(|&(deadline, _)| deadline < moment) {
            self.fail(&format!("not done within {limit:?}"));
        }
        self.clock.advance_to(moment);
        sleep::wake_due();
    }

    #[track_caller]
    fn fail(&self, reason: &str) -> ! {
        let (elapsed, polls, monitor) = (self.elapsed(), self.polls(), self.monitor());
        let (counters, snapshot) = (monitor.counters(), monitor.snapshot().to_string());
        panic!(
            "{reason}\nafter {elapsed:?} and {polls} polls; {counters:?}\n\
             {snapshot:.SHOWN_CHARACTERS$}"
        );
    }
}
