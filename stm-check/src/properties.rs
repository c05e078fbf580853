//! Properties of the real engine, checked on generated programs.
//!
//! - Each run [passes its recorder's check](Recorder::check), so its history is opaque.
//! - Its outcome is one that the [reference machine](crate::reference) allows under the same
//!   [rule of merging](Properties::merge). A missed commit or a lost wake-up shows as `blocked` where
//!   that is not allowed.
//! - The monad laws of both languages hold, and those of `or_else`: a program that is phrased as
//!   either side of a law has only the outcomes of the program itself.
//!
//! ```
//! use stm_check::{generate, properties::Properties};
//!
//! let statistics = Properties::new()?.check_generated(generate::program, 0..10, 4)?;
//! assert_eq!(statistics.programs, 10);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

use std::collections::BTreeSet;
use std::fmt;
use std::ops::{AddAssign, Range};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use crate::generate;
use crate::litmus::{Ending, Outcome, Program};
use crate::real::{Executor, Phrasing, RunError, Runner, for_each_seed};
use crate::record::{Fault, Recorder};
use crate::reference::{self, Merge};

/// Most generated programs come to rest in milliseconds, and a long search takes a second of CPU.
const WATCHDOG: Duration = Duration::from_secs(60);
/// A failure may need luck, so a smaller program is given this many runs to show it.
const RUNS_TO_REPEAT: u64 = 48;
const SHRINKING_TIME: Duration = Duration::from_secs(60);

/// Each law, with a phrasing for each side.
const LAWS: [(&str, [Phrasing; 2]); 8] = [
    ("combinators mean what the direct style does", [Phrasing::Binds, Phrasing::Direct]),
    ("pure x >>= f = f x", [Phrasing::PureThen, Phrasing::Binds]),
    ("m >>= pure = m", [Phrasing::ThenPure, Phrasing::Binds]),
    ("(m >>= f) >>= g = m >>= (f >=> g)", [Phrasing::BindsToTheLeft, Phrasing::Binds]),
    ("retry or_else m = m", [Phrasing::RetryOrElse, Phrasing::Binds]),
    ("m or_else retry = m", [Phrasing::OrElseRetry, Phrasing::Binds]),
    ("pure x or_else m = pure x", [Phrasing::PureOrElse, Phrasing::Binds]),
    ("or_else is associative", [Phrasing::ChoiceToTheLeft, Phrasing::ChoiceToTheRight]),
];

/// How many runs did what. A run counts once in each field at most.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Statistics {
    /// Programs that were checked.
    pub programs: u64,
    /// Their runs on the real engine.
    pub runs: u64,
    /// Runs in which transactions merged.
    pub merged: u64,
    /// Runs in which a transaction was aborted by an exception or a cancellation.
    pub aborted: u64,
    /// Runs in which an open transaction was undone and started again.
    pub rolled_back: u64,
    /// Runs in which a step met a conflict.
    pub conflicted: u64,
    /// Runs in which the search tried something.
    pub searched: u64,
    /// Runs in which a group committed in an order that the search chose.
    pub needed_search: u64,
}

/// A property that does not hold. It prints as a litmus program, with the rest in comments.
#[derive(Debug)]
#[non_exhaustive]
pub struct Failure {
    /// The seed of the program before it was shrunk, or the one given with a program.
    pub seed: u64,
    /// The smallest program that was seen to fail.
    pub program: Program,
    /// What went wrong in one of its runs, and the command that replays it.
    pub reason: String,
}

/// Checks the properties.
#[derive(Debug)]
pub struct Properties {
    runner: Runner,
}

/// Why one run fails.
#[derive(Debug, thiserror::Error)]
enum Cause {
    #[error(transparent)]
    Run(#[from] RunError),
    #[error("{0}\nhistory: {1}")]
    Recording(Fault, String),
    #[error("the reference machine does not allow the outcome {0}")]
    Outcome(Outcome),
    #[error(transparent)]
    TooLarge(#[from] crate::explorer::TooManyStates),
}

struct Failed {
    cause: Box<Cause>,
    circumstances: String,
}

impl Properties {
    /// Starts a [`Runner`] that merges from need, and fails a run after a minute.
    ///
    /// # Errors
    /// If it cannot start.
    pub fn new() -> Result<Self, RunError> {
        Ok(Self { runner: Runner::new()?.watchdog(WATCHDOG) })
    }

    /// Has both the engine and the reference machine merge by this rule.
    #[must_use]
    pub fn merge(self, merge: Merge) -> Self {
        Self { runner: self.runner.merge(merge) }
    }

    /// Checks the program of each seed, `jobs` at a time. `program` is a generator such as
    /// [`generate::program`], and must always give the same program for a seed.
    ///
    /// # Errors
    /// The first failure, shrunk.
    pub fn check_generated(
        &self,
        program: impl Fn(u64) -> Program + Sync,
        seeds: Range<u64>,
        jobs: usize,
    ) -> Result<Statistics, Failure> {
        let total = Mutex::new(Statistics::default());
        let result = for_each_seed(seeds, jobs, |seed| {
            let found = self.try_once(&program(seed), seed).map_err(|why| (seed, why))?;
            *total.lock().expect("adding does not panic") += found;
            Ok(())
        });
        result.map_err(|(seed, failed)| self.shrink(program(seed), seed, failed))?;
        Ok(total.into_inner().expect("adding does not panic"))
    }

    /// Runs `program` twice, once as each side of a law. The seed picks the law, and each run's
    /// executor and order of arrival.
    ///
    /// # Errors
    /// A failure, shrunk; or that the program is too large for the reference machine.
    pub fn check(&self, program: &Program, seed: u64) -> Result<Statistics, Failure> {
        self.try_once(program, seed).map_err(|failed| self.shrink(program.clone(), seed, failed))
    }

    fn try_once(&self, program: &Program, seed: u64) -> Result<Statistics, Failed> {
        self.try_law(program, &self.allowed(program)?, seed)
    }

    fn try_law(
        &self,
        program: &Program,
        allowed: &BTreeSet<Outcome>,
        seed: u64,
    ) -> Result<Statistics, Failed> {
        let (law, sides) = LAWS[(seed % LAWS.len() as u64) as usize];
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut total = Statistics { programs: 1, ..Statistics::default() };
        for (side, phrasing) in ["left", "right"].into_iter().zip(sides) {
            let executor = Executor::ALL[rng.usize(..Executor::ALL.len())];
            total +=
                self.run(program, allowed, executor, rng.u64(..), phrasing).map_err(|cause| {
                    Failed {
                        cause: Box::new(cause),
                        circumstances: format!("on {executor}, as the {side} side of: {law}"),
                    }
                })?;
        }
        Ok(total)
    }

    fn run(
        &self,
        program: &Program,
        allowed: &BTreeSet<Outcome>,
        executor: Executor,
        seed: u64,
        phrasing: Phrasing,
    ) -> Result<Statistics, Cause> {
        let recorder = Recorder::new();
        let outcome = self.runner.run_as(program, executor, seed, phrasing, recorder.monitor())?;
        let needed_search = recorder.check_closed().map_err(|fault| {
            Cause::Recording(fault, recorder.history().map_or("none".into(), |all| all.to_string()))
        })?;
        if !allowed.contains(&outcome) {
            return Err(Cause::Outcome(outcome));
        }
        let counters = recorder.monitor().counters();
        let is_abort = |ending| !matches!(ending, &Ending::Returned(_) | &Ending::Blocked);
        Ok(Statistics {
            programs: 0,
            runs: 1,
            merged: (counters.merges > 0).into(),
            aborted: outcome.endings().iter().flatten().any(is_abort).into(),
            rolled_back: (counters.rollbacks > 0).into(),
            conflicted: (counters.conflicts > 0).into(),
            searched: (counters.searches > 0).into(),
            needed_search: needed_search.into(),
        })
    }

    fn shrink(&self, program: Program, seed: u64, mut failed: Failed) -> Failure {
        // Each further hang would cost the whole watchdog, and leave threads behind.
        let is_final = |failed: &Failed| {
            matches!(
                *failed.cause,
                Cause::TooLarge(_) | Cause::Run(RunError::Hung(_) | RunError::Spawn(_))
            )
        };
        let deadline = Instant::now() + SHRINKING_TIME;
        let program = generate::minimize(program, |smaller| {
            if is_final(&failed) || Instant::now() > deadline {
                return false;
            }
            let Ok(allowed) = self.allowed(smaller) else { return false };
            let again = for_each_seed(0..RUNS_TO_REPEAT, 8, |run| {
                // Each keeps the law, and is among the seeds of the replay that a failure prints.
                let seed = seed.wrapping_add(run * LAWS.len() as u64);
                self.try_law(smaller, &allowed, seed).map(drop)
            });
            again.map_err(|smaller| failed = smaller).is_err()
        });
        let (Failed { cause, circumstances }, merge) = (failed, self.runner.merge);
        let replay = format!("stm-check soak THIS_FILE --from {seed} --merge {merge}");
        Failure { seed, program, reason: format!("{cause}\n{circumstances}\nreplay: {replay}") }
    }

    fn allowed(&self, program: &Program) -> Result<BTreeSet<Outcome>, Failed> {
        let report = reference::explore_with(program, self.runner.merge, reference::DEFAULT_LIMIT);
        let circumstances = "in the reference machine".to_owned();
        Ok(report
            .map_err(|error| Failed { cause: Box::new(error.into()), circumstances })?
            .outcomes)
    }
}

impl AddAssign for Statistics {
    fn add_assign(&mut self, other: Self) {
        self.programs += other.programs;
        self.runs += other.runs;
        self.merged += other.merged;
        self.aborted += other.aborted;
        self.rolled_back += other.rolled_back;
        self.conflicted += other.conflicted;
        self.searched += other.searched;
        self.needed_search += other.needed_search;
    }
}

impl fmt::Display for Statistics {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} programs, {} runs", self.programs, self.runs)?;
        for (what, runs) in [
            ("merged", self.merged),
            ("aborted", self.aborted),
            ("rolled back", self.rolled_back),
            ("met a conflict", self.conflicted),
            ("searched", self.searched),
            ("needed the search", self.needed_search),
        ] {
            write!(f, "\n{what:<18}{:5.1}%", 100.0 * runs as f64 / self.runs.max(1) as f64)?;
        }
        Ok(())
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "# seed {}", self.seed)?;
        self.reason.lines().try_for_each(|line| writeln!(f, "# {line}"))?;
        write!(f, "{}", self.program)
    }
}

impl std::error::Error for Failure {}
