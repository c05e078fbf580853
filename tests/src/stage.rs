//! Starts a test's jobs on its hosts, and waits for them.

use std::panic::{AssertUnwindSafe, resume_unwind};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::{Receiver, sync_channel};
use std::thread;

use futures::FutureExt;
use stm_atm::diagnostics::Monitor;
use stm_atm::{Atm, CancelToken, Exception, Itm, Options};

use crate::executors::{Executors, Host};
use crate::props::Tally;
use crate::runner::{Language, Runner};

/// How a transaction ended.
pub type Outcome<T> = Result<T, Exception>;

/// The hosts of one test, which take its jobs in turn, and the monitor of its transactions.
pub struct Stage {
    hosts: &'static [Host],
    next: AtomicUsize,
    executors: Executors,
    monitor: Monitor,
    pulse: Tally,
}

impl Stage {
    pub(crate) fn new(hosts: &'static [Host], monitor: Monitor, pulse: Tally) -> Self {
        Self { hosts, next: AtomicUsize::new(0), executors: Executors::default(), monitor, pulse }
    }

    /// Whether every job runs on `host`.
    pub fn is_all(&self, host: Host) -> bool {
        self.hosts == [host]
    }

    /// Watches every transaction of the stage's runners.
    pub fn monitor(&self) -> &Monitor {
        &self.monitor
    }

    /// A test whose length is up to the scheduler bumps this as it gets on. The watchdog waits for
    /// as long as it rises.
    pub fn pulse(&self) -> Tally {
        self.pulse
    }

    /// The options of the stage's runners.
    pub fn options(&self) -> Options {
        Options::new().monitor(&self.monitor)
    }

    /// Blocks until exactly `live` transactions are left, and the engine has nothing more to try.
    pub fn rest(&self, live: usize) {
        self.monitor.wait_for_rest(live);
    }

    /// Starts a job on the next host.
    pub fn spawn<F>(&self, job: impl FnOnce(Runner) -> F) -> Job<F::Output>
    where
        F: Future<Output: Send> + Send + 'static,
    {
        self.spawn_on(self.hosts[self.next.fetch_add(1, Ordering::Relaxed) % self.hosts.len()], job)
    }

    /// Starts a job on `host`. One that blocks in its own code needs [`Host::Thread`].
    pub fn spawn_on<F>(&self, host: Host, job: impl FnOnce(Runner) -> F) -> Job<F::Output>
    where
        F: Future<Output: Send> + Send + 'static,
    {
        let job = job(Runner { blocks: host == Host::Thread, options: self.options() });
        let (report, result) = sync_channel(1);
        let task = AssertUnwindSafe(job).catch_unwind().map(move |end| drop(report.send(end)));
        self.executors.spawn(host, task.boxed());
        Job(result)
    }

    /// Starts an open transaction.
    pub fn open<T: Send + 'static>(&self, action: Atm<'static, T>) -> Job<Outcome<T>> {
        self.spawn(async |run| run.open(action).await)
    }

    /// Starts a plain transaction.
    pub fn plain<T: Send + 'static>(&self, action: impl Itm<T> + 'static) -> Job<Outcome<T>> {
        self.step(Language::Plain, action)
    }

    /// Starts a transaction of one step.
    pub fn step<T: Send + 'static>(
        &self,
        language: Language,
        action: impl Itm<T> + 'static,
    ) -> Job<Outcome<T>> {
        self.spawn(async move |run| run.step(language, action).await)
    }

    /// Starts an open transaction that may have to be cancelled.
    pub fn waiter<T: Send + 'static>(&self, action: Atm<'static, T>) -> Waiter<T> {
        self.waiter_with(|options| options, action)
    }

    /// [`waiter`](Self::waiter), with other options.
    pub fn waiter_with<T: Send + 'static>(
        &self,
        change: impl FnOnce(Options) -> Options,
        action: Atm<'static, T>,
    ) -> Waiter<T> {
        let token = CancelToken::new();
        let job = self.spawn(|run| {
            let run = run.with(|options| change(options).cancel_token(&token));
            async move { run.open(action).await }
        });
        Waiter { token, job }
    }
}

/// Work that has been started.
#[must_use = "a job's failure is heard only by joining it"]
pub struct Job<T>(Receiver<thread::Result<T>>);

impl<T> Job<T> {
    /// Waits for its result, or for its panic.
    pub fn try_join(self) -> thread::Result<T> {
        self.0.recv().expect("a job is not dropped while its stage lives")
    }

    /// Waits for its result. Its panic resumes here.
    pub fn join(self) -> T {
        self.try_join().unwrap_or_else(|payload| resume_unwind(payload))
    }
}

impl<T> Job<Outcome<T>> {
    /// Waits for the transaction, which must commit.
    #[track_caller]
    pub fn commits(self) -> T {
        self.join().expect("the transaction commits")
    }
}

/// An open transaction with a cancel token of its own.
#[must_use = "a job's failure is heard only by joining it"]
pub struct Waiter<T> {
    token: CancelToken,
    job: Job<Outcome<T>>,
}

impl<T> Waiter<T> {
    /// Waits for the transaction, which must commit.
    #[track_caller]
    pub fn commits(self) -> T {
        self.job.commits()
    }

    /// Waits for the transaction to end.
    pub fn join(self) -> Outcome<T> {
        self.job.join()
    }

    /// Cancels the transaction. Gives its result if it had committed.
    #[track_caller]
    pub fn cancel(self) -> Option<T> {
        self.token.cancel();
        match self.job.join() {
            Err(Exception::Cancelled) => None,
            other => Some(other.expect("the transaction commits or is cancelled")),
        }
    }

    /// Cancels the transaction, which must not have ended.
    #[track_caller]
    pub fn is_still_waiting(self) {
        assert!(self.cancel().is_none(), "the transaction committed");
    }

    /// Cancels them all before it waits for any, and gives the results of those that had committed.
    pub fn cancel_all(waiters: Vec<Self>) -> Vec<T> {
        waiters.iter().for_each(|waiter| waiter.token.cancel());
        waiters.into_iter().filter_map(Self::cancel).collect()
    }
}
