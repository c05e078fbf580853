//! Tries every schedule of your own transactions, on the real engine. `docs/reference/exploring.md` is the guide.
//!
//! A test is an async closure. It makes its variables, awaits transactions through `stm_async`, and
//! asserts. It is run again for each schedule, so it must do the same whenever it is shown the same.
//!
//! ```
//! use futures::future::join;
//! use stm_async::atomic;
//! use stm_atm::{Atm, TVar};
//!
//! let report = stm_check::schedules::check(async |_| {
//!     let hits = TVar::new(0);
//!     let hit = Atm::new(async |cx| cx.isolated(hits.modify(|n| n + 1)).await);
//!     let (one, other) = join(atomic(&hit), atomic(&hit)).await;
//!     assert!(one.is_ok() && other.is_ok() && hits.get() == 2);
//! });
//! assert!(report.is_exhaustive);
//! ```

mod failure;
mod pauses;
mod polls;
mod programs;
mod prospect;
mod run;
mod scene;
mod schedule;
mod search;
mod store;

use std::panic::resume_unwind;
use std::{fmt, thread};

use fastrand::Rng;
use futures::FutureExt;

use self::failure::Fault;
pub use self::failure::{Cause, Failure};
pub use self::pauses::{choose, sleep, yield_now};
use self::polls::{Loops, POLLS_OF_A_WAIT};
#[doc(hidden)]
pub use self::programs::{Agreement, compare, outcomes};
use self::run::Test;
use self::scene::Goals;
pub use self::scene::{Goal, Scene, Task};
use self::search::{Bounds, Search};
pub use self::store::{Injected, MemoryStore, Unreliable};

/// Runs that one sample may spend on finding its way to the end.
const RUNS_PER_SAMPLE: u64 = 50;
/// Runs that may be spent on each try at a shorter failure.
const RUNS_PER_SHORTENING: u64 = 2000;
/// The search recurses once for each move.
const STACK_PER_MOVE: usize = 16 << 10;
const STACK_OF_TEST: usize = 8 << 20;

/// [`Explorer::explore`] with the default bounds.
///
/// # Panics
/// If a schedule fails. The message is the [`Failure`].
#[track_caller]
pub fn check(test: impl AsyncFn(Scene) + Sync) -> Report {
    match Explorer::new().explore(test) {
        Ok(report) => report,
        Err(failure) => panic!("{failure}"),
    }
}

/// The bounds of an exploration.
#[derive(Clone, Debug)]
#[must_use]
pub struct Explorer {
    limit: u64,
    samples: u64,
    seed: u64,
    depth: u16,
    reruns: u8,
}

/// What an exploration has covered without a failure.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Report {
    /// Whether every schedule was tried, or is equivalent to one that was, but for the next two.
    pub is_exhaustive: bool,
    /// Whether a loop that changed nothing in 16,384 polls was taken for a wait. If that loop gives up after
    /// more, what follows has not been tried.
    pub has_assumed_waits: bool,
    /// Whether the engine could skip more of a `Sequence`'s numbers than [`Explorer::reruns`] allowed. That
    /// matters only to a test that depends on more than their order.
    pub has_untried_gaps: bool,
    /// How often the test was started. A schedule is dropped where it joins an earlier one.
    pub schedules: u64,
    /// How many of those ran to the end of the test.
    pub completed: u64,
}

impl Explorer {
    /// Up to 100,000 schedules in order, then 1,000 samples with seed 0, each of up to 500 moves
    /// and one rerun.
    pub fn new() -> Self {
        Self { limit: 100_000, samples: 1000, seed: 0, depth: 500, reruns: 1 }
    }

    /// How many schedules to try in order, before it turns to samples.
    pub fn limit(self, schedules: u64) -> Self {
        Self { limit: schedules, ..self }
    }

    /// How many random schedules to try, if those in order were not all.
    pub fn samples(self, samples: u64) -> Self {
        Self { samples, ..self }
    }

    /// Decides the samples.
    pub fn seed(self, seed: u64) -> Self {
        Self { seed, ..self }
    }

    /// How many moves a schedule may have. A longer one is cut off, so the rest are not exhaustive.
    pub fn depth(self, moves: u16) -> Self {
        Self { depth: moves, ..self }
    }

    /// How often in one schedule a group may be rolled back because it is in another's way, or because the engine
    /// could run its draw from a `Sequence` again. That changes no transaction's result, but its body runs again,
    /// its abort hooks run, and its numbers are skipped.
    pub fn reruns(self, reruns: u8) -> Self {
        Self { reruns, ..self }
    }

    /// Runs `test` under each schedule, and blocks until that is done. It uses a thread of its own, so
    /// it may be called in any runtime.
    ///
    /// # Errors
    /// The shortest failure that it finds.
    ///
    /// # Panics
    /// If the system refuses the thread.
    pub fn explore(&self, test: impl AsyncFn(Scene) + Sync) -> Result<Report, Failure> {
        self.apart(&test, |test, goals| {
            self.search(test, goals).map_err(|fault| Failure::explain(test, fault))
        })
    }

    /// Runs `test` once, under the schedule that [`Failure::schedule`] gave for it.
    ///
    /// # Errors
    /// The same failure, or [`Cause::Unrepeatable`] if the text is no schedule of this test.
    ///
    /// # Panics
    /// If the system refuses a thread.
    pub fn replay(&self, schedule: &str, test: impl AsyncFn(Scene) + Sync) -> Result<(), Failure> {
        self.apart(&test, |test, _| Failure::replay(test, schedule))
    }

    /// A new thread has no runtime, no virtual clock and no leftovers.
    fn apart<R: Send>(
        &self,
        test: &(impl AsyncFn(Scene) + Sync),
        work: impl FnOnce(Test<'_>, &Goals) -> R + Send,
    ) -> R {
        let stack = STACK_OF_TEST + STACK_PER_MOVE * usize::from(self.depth);
        thread::scope(|scope| {
            let builder = thread::Builder::new().name("explorer".to_owned()).stack_size(stack);
            let work = move || {
                let goals = Goals::default();
                let start = |props| {
                    let scene = Scene::new(props, goals.clone());
                    async move { test(scene).await }.boxed_local()
                };
                work(&start, &goals)
            };
            let running = builder.spawn_scoped(scope, work).expect("a thread to explore on");
            running.join().unwrap_or_else(|payload| resume_unwind(payload))
        })
    }

    fn search(&self, test: Test<'_>, goals: &Goals) -> Result<Report, Fault> {
        let (loops, depth, reruns) = (&Loops::default(), self.depth.into(), self.reruns);
        let bounds = |runs| Bounds { loops, runs, depth, reruns, ends_before: usize::MAX };
        let shorten = |fault| Self::shorten(test, bounds(RUNS_PER_SHORTENING), fault);
        let mut report = Search::run(test, bounds(self.limit), None).map_err(shorten)?;
        let mut rng = Rng::with_seed(self.seed);
        for _ in 0..if report.is_exhaustive { 0 } else { self.samples } {
            let sample = Search::run(test, bounds(RUNS_PER_SAMPLE), Some(rng.fork()));
            let Report { schedules, completed, .. } = sample.map_err(shorten)?;
            report.schedules += schedules;
            report.completed += completed;
        }
        if report.completed == 0 {
            return Err(Fault::new(
                Cause::Endless,
                "no schedule reached the end within the bounds",
            ));
        }
        match &goals.unreached()[..] {
            [] => Ok(report),
            names => Err(Fault::new(
                Cause::Unreached,
                format!("no schedule reached {} ({report})", names.join(", ")),
            )),
        }
    }

    fn shorten(test: Test<'_>, bounds: Bounds<'_>, mut fault: Fault) -> Fault {
        while matches!(fault.cause, Cause::Panicked | Cause::Blocked) {
            let ends_before = fault.schedule.0.len();
            match Search::run(test, Bounds { ends_before, ..bounds }, None) {
                Err(other)
                    if other.cause == fault.cause && other.schedule.0.len() < ends_before =>
                {
                    fault = other;
                }
                _ => break,
            }
        }
        fault
    }
}

impl Default for Explorer {
    fn default() -> Self {
        Self::new()
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let waits = format!("a loop gives up after over {POLLS_OF_A_WAIT} polls");
        let gaps = "wider gaps in a sequence matter";
        let extent = match (self.is_exhaustive, self.has_assumed_waits, self.has_untried_gaps) {
            (false, ..) => "not exhaustive".to_owned(),
            (true, false, false) => "exhaustive".to_owned(),
            (true, true, false) => format!("exhaustive unless {waits}"),
            (true, false, true) => format!("exhaustive unless {gaps}"),
            (true, true, true) => format!("exhaustive unless {waits}, or {gaps}"),
        };
        write!(f, "{extent}: {} schedules, {} of them to the end", self.schedules, self.completed)
    }
}
