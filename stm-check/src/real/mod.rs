//! Runs litmus programs on the real engine.
//!
//! ```
//! use stm_check::real::{Executor, Runner};
//!
//! let program = "
//!     var asked = 0  var answered = 0
//!     thread master { atomic { isolated { asked := 1 } isolated { check answered } } }
//!     thread worker { atomically { check asked; answered := 1 } }
//!     thread idler { atomically { check asked == 2 } }
//! ";
//! let outcome = Runner::new()?.run(&program.parse()?, Executor::Mixed, 7)?;
//! assert_eq!(outcome.to_string(), "asked=1 answered=1 | master: 0 | worker: 0 | idler: blocked");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod conductor;
mod containers;
mod direct;
#[doc(hidden)]
pub mod interpreter;
mod jitter;
mod parallel;
mod phrasing;
mod simulation;
mod world;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use std::{fmt, io, thread};

use stm_atm::Exception;
use stm_atm::diagnostics::Monitor;
use tokio::runtime::{Builder, Runtime};

use self::conductor::Conductor;
pub(crate) use self::parallel::for_each_seed;
pub(crate) use self::phrasing::Phrasing;
use crate::litmus::{Outcome, Program};
use crate::record::Recorder;
use crate::reference::Merge;

/// What a program's threads run on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Executor {
    /// Threads, with the blocking runners.
    Threads,
    /// Tasks on a multi-threaded tokio runtime.
    Tokio,
    /// Some of each.
    Mixed,
    /// Tasks on one thread, in virtual time. The seed decides everything, so on one build it replays
    /// a run exactly. Steps never overlap here, as they do on the others.
    Simulator,
}

impl Executor {
    /// Each kind.
    pub const ALL: &[Self] = &[Self::Threads, Self::Tokio, Self::Mixed, Self::Simulator];
}

impl fmt::Display for Executor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Threads => "threads",
            Self::Tokio => "tokio",
            Self::Mixed => "mixed",
            Self::Simulator => "simulator",
        })
    }
}

/// Why a run has no outcome.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum RunError {
    /// The system refused a thread.
    #[error("cannot start a thread: {0}")]
    Spawn(io::Error),
    /// The engine panicked, or the program is not [well formed](Program).
    #[error("the run panicked: {0}")]
    Panicked(String),
    /// A transaction ended with an exception that the program does not throw.
    #[error("a transaction ended unexpectedly: {0}")]
    Unexpected(Exception),
    /// The [watchdog](Runner::watchdog) gave up. This says who waited on what, and how much the
    /// engine had done, which tells a stall from a long search on a starved machine.
    #[error("the run never came to rest:\n{0}")]
    Hung(String),
}

/// Runs programs. One runner serves any number of runs at once.
#[derive(Debug)]
pub struct Runner {
    /// Taken only when the runner is dropped.
    runtime: Option<Runtime>,
    watchdog: Option<Duration>,
    pub(crate) merge: Merge,
}

impl Runner {
    /// A runner with a tokio runtime of its own, and no watchdog. Its transactions merge from need.
    ///
    /// # Errors
    /// If the runtime cannot start.
    pub fn new() -> Result<Self, RunError> {
        // A run sometimes puts a worker to sleep, so there are more than a small machine has cores.
        let workers = thread::available_parallelism().map_or(1, usize::from).max(8);
        let runtime = Builder::new_multi_thread().worker_threads(workers).build();
        Ok(Self {
            runtime: Some(runtime.map_err(RunError::Spawn)?),
            watchdog: None,
            merge: Merge::FromNeed,
        })
    }

    /// Has every transaction merge by this rule, unless it is `alone`.
    #[must_use]
    pub fn merge(mut self, merge: Merge) -> Self {
        self.merge = merge;
        self
    }

    /// Fails a run that takes longer than `limit`, and leaves its threads behind. The limit never
    /// decides an outcome.
    #[must_use]
    pub fn watchdog(mut self, limit: Duration) -> Self {
        self.watchdog = Some(limit);
        self
    }

    /// Runs `program` once, and blocks until the engine says that nothing more can happen.
    ///
    /// The seed picks which transactions race and which arrive after the others have come to rest,
    /// where they pause, and when those that are `cancellable` are cancelled. The system's scheduler
    /// decides the rest, so one seed may give several outcomes, except on [`Executor::Simulator`].
    ///
    /// # Errors
    /// See [`RunError`].
    pub fn run(
        &self,
        program: &Program,
        executor: Executor,
        seed: u64,
    ) -> Result<Outcome, RunError> {
        self.run_as(program, executor, seed, Phrasing::Direct, &Monitor::new())
    }

    /// [`run`](Self::run), with every transaction recorded under its thread's name.
    ///
    /// # Errors
    /// See [`RunError`].
    pub fn run_recorded(
        &self,
        program: &Program,
        executor: Executor,
        seed: u64,
        recorder: &Recorder,
    ) -> Result<Outcome, RunError> {
        self.run_as(program, executor, seed, Phrasing::Direct, recorder.monitor())
    }

    /// [`run`](Self::run), but each transaction arrives once those before it have come to rest.
    ///
    /// `order` has a thread's index once for each of its transactions. A thread that is still
    /// blocked keeps its place and is passed over. The seed orders whatever is not listed.
    ///
    /// # Errors
    /// See [`RunError`].
    pub fn run_in_order(
        &self,
        program: &Program,
        executor: Executor,
        seed: u64,
        order: &[usize],
    ) -> Result<Outcome, RunError> {
        let monitor = Monitor::new();
        let conductor = self.conductor(program, executor, seed, Phrasing::Direct, &monitor);
        self.watch(conductor.in_order(order), &monitor)
    }

    /// Runs `program` once for each seed, several at a time, and counts each outcome.
    ///
    /// # Errors
    /// The first from any run.
    pub fn outcomes(
        &self,
        program: &Program,
        executor: Executor,
        seeds: Range<u64>,
    ) -> Result<BTreeMap<Outcome, u64>, RunError> {
        let counts = Mutex::new(BTreeMap::new());
        let jobs = (64 / program.threads.len().max(1)).clamp(1, 8);
        for_each_seed(seeds, jobs, |seed| {
            let outcome = self.run(program, executor, seed)?;
            *counts.lock().expect("counting does not panic").entry(outcome).or_default() += 1;
            Ok(())
        })?;
        Ok(counts.into_inner().expect("counting does not panic"))
    }

    pub(crate) fn run_as(
        &self,
        program: &Program,
        executor: Executor,
        seed: u64,
        phrasing: Phrasing,
        monitor: &Monitor,
    ) -> Result<Outcome, RunError> {
        self.watch(self.conductor(program, executor, seed, phrasing, monitor), monitor)
    }

    fn conductor(
        &self,
        program: &Program,
        executor: Executor,
        seed: u64,
        phrasing: Phrasing,
        monitor: &Monitor,
    ) -> Conductor {
        let runtime = self.runtime.as_ref().expect("taken only by drop").handle().clone();
        let program = Arc::new(program.clone());
        Conductor::new(program, (executor, runtime), (seed, phrasing), self.merge, monitor.clone())
    }

    fn watch(&self, conductor: Conductor, monitor: &Monitor) -> Result<Outcome, RunError> {
        // A simulation takes over its thread's clock, and must inherit nothing from earlier runs.
        let Some(limit) = self.watchdog.or(conductor.is_simulated().then_some(Duration::MAX))
        else {
            return conductor.run();
        };
        let (sender, receiver) = mpsc::channel();
        let run = thread::Builder::new().spawn(move || drop(sender.send(conductor.run())));
        let run = run.map_err(RunError::Spawn)?;
        receiver.recv_timeout(limit).unwrap_or_else(|error| match error {
            RecvTimeoutError::Timeout => {
                Err(RunError::Hung(format!("{}{:?}", monitor.snapshot(), monitor.counters())))
            }
            RecvTimeoutError::Disconnected => {
                Err(conductor::panicked(run.join().expect_err("it sent nothing")))
            }
        })
    }
}

impl Drop for Runner {
    fn drop(&mut self) {
        // Waiting would pass a run's hang on to the caller.
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}
