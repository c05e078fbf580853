//! What runs in a child process: one workload on one contender.

use std::fmt::Debug;
use std::sync::Barrier;
use std::time::{Duration, Instant};
use std::{panic, process, thread};

use core_affinity::CoreId;
use tokio::runtime::{Builder, Runtime};
use tokio::task::JoinHandle;

/// How every failed check starts its message, in Rust and in Haskell.
pub const WRONG_RESULT: &str = "wrong result";
/// How a workload that gave up at its own deadline starts its message.
pub const UNFINISHED: &str = "unfinished";

pub type Checked<T> = Result<T, String>;

/// One run of a workload.
#[derive(Clone, Copy)]
pub struct Job {
    /// Threads, tasks or members, as in the workload's name.
    pub size: usize,
    /// How often each of them does its part.
    pub repeats: u64,
    /// 0, or 1 in a self-test. Each workload adds it to its data, where its check must find it.
    pub fault: u64,
}

pub struct Timing {
    pub elapsed: Duration,
    pub operations: u64,
}

impl Job {
    /// The timing of a run in which each repeat of each member is one operation.
    pub fn took(self, elapsed: Duration) -> Timing {
        Timing { elapsed, operations: self.repeats * self.size as u64 }
    }
}

/// Nanoseconds per operation in the first run that lasts `at_least`. The shorter runs warm up.
pub fn time(
    run: impl Fn(Job) -> Checked<Timing>,
    mut job: Job,
    at_least: Duration,
) -> Checked<f64> {
    loop {
        let Timing { elapsed, operations } = run(job)?;
        if elapsed >= at_least {
            return Ok(elapsed.as_nanos() as f64 / operations as f64);
        }
        let growth = (1.2 * at_least.div_duration_f64(elapsed)).min(10.0);
        job.repeats = (job.repeats as f64 * growth).ceil() as u64;
    }
}

/// Ends the process at any panic, because the partners of that thread or task would wait for ever.
pub fn exit_on_panic() {
    panic::set_hook(Box::new(|panic| {
        eprintln!("{}", panic.to_string().replace('\n', " "));
        process::exit(1);
    }));
}

pub fn ensure(holds: bool, otherwise: &str) -> Checked<()> {
    if holds { Ok(()) } else { Err(format!("{WRONG_RESULT}: {otherwise}")) }
}

pub fn ensure_eq<T: PartialEq + Debug>(what: &str, found: T, expected: T) -> Checked<()> {
    if found == expected {
        return Ok(());
    }
    ensure(false, &format!("{what} is {found:?}, not {expected:?}"))
}

#[derive(Clone, Copy)]
pub enum Placement {
    Unpinned,
    OneCore,
    CoreEach,
}

impl Placement {
    fn cores(self, threads: usize) -> Checked<Vec<Option<CoreId>>> {
        let cores = core_affinity::get_core_ids().unwrap_or_default();
        let core = |at: usize| cores.get(at).copied().map(Some).ok_or("too few cores to pin to");
        let of_thread = |thread| match self {
            Self::Unpinned => Ok(None),
            Self::OneCore => core(0),
            Self::CoreEach => core(thread),
        };
        Ok((0..threads).map(of_thread).collect::<Result<_, _>>()?)
    }
}

/// Runs `work` on each of `threads`. Gives the time from the first start to the last end.
pub fn on_threads<T: Send>(
    threads: usize,
    placement: Placement,
    work: impl Fn(usize) -> T + Sync,
) -> Checked<(Duration, Vec<T>)> {
    let cores = placement.cores(threads)?;
    let start_line = Barrier::new(threads);
    let run = |index: usize| {
        assert!(cores[index].is_none_or(core_affinity::set_for_current), "cannot pin a thread");
        start_line.wait();
        (Instant::now(), work(index), Instant::now())
    };
    let runs: Vec<_> = thread::scope(|scope| {
        let all: Vec<_> = (0..threads).map(|index| scope.spawn(move || run(index))).collect();
        all.into_iter().map(|thread| thread.join().expect("a panic ends the process")).collect()
    });
    let (start, end) = (runs.iter().map(|run| run.0).min(), runs.iter().map(|run| run.2).max());
    let elapsed = end.zip(start).map_or(Duration::ZERO, |(end, start)| end - start);
    Ok((elapsed, runs.into_iter().map(|run| run.1).collect()))
}

/// Tokio with one worker per core, and no timers to add to the cost of parking one.
pub fn runtime() -> Runtime {
    Builder::new_multi_thread().build().expect("cannot start tokio")
}

/// Tokio's current-thread runtime, on which no wake-up crosses threads.
pub fn one_thread() -> Runtime {
    Builder::new_current_thread().enable_time().build().expect("cannot start tokio")
}

/// Tokio for the workloads whose targets are set for two workers.
pub fn two_workers() -> Runtime {
    Builder::new_multi_thread().worker_threads(2).enable_time().build().expect("cannot start tokio")
}

/// Runs `main` as a task. Tasks that it leaves behind are dropped afterwards.
pub fn on_runtime<T: Send + 'static>(
    runtime: Runtime,
    main: impl Future<Output = T> + Send + 'static,
) -> T {
    runtime.block_on(runtime.spawn(main)).expect("a panic ends the process")
}

/// Times `main` as a task, with one worker per core.
pub fn on_tasks<T: Send + 'static>(
    main: impl Future<Output = T> + Send + 'static,
) -> (Duration, T) {
    on_runtime(runtime(), async {
        let start = Instant::now();
        let result = main.await;
        (start.elapsed(), result)
    })
}

pub async fn join_all<T>(tasks: Vec<JoinHandle<T>>) -> Vec<T> {
    let mut results = Vec::with_capacity(tasks.len());
    for task in tasks {
        results.push(task.await.expect("a panic ends the process"));
    }
    results
}

pub fn resident_bytes() -> Checked<usize> {
    let stats = memory_stats::memory_stats().ok_or("cannot read this process's memory use")?;
    Ok(stats.physical_mem)
}

/// Knuth's 64-bit congruential generator. `ghc/Bench.hs` has the same, so it gets the same inputs.
pub struct Dice(pub u64);

impl Dice {
    #[inline]
    pub fn below(&mut self, bound: usize) -> usize {
        self.0 = self.0.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
        (((self.0 >> 32) * bound as u64) >> 32) as usize
    }
}
