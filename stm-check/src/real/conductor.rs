//! One run: starts a program's threads in some order, and waits until the engine is at rest.

use std::any::Any;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, mpsc};
use std::thread;

use fastrand::Rng;
use futures::executor::block_on;
use stm_atm::diagnostics::Monitor;
use stm_atm::open_seam::run_open;
use stm_atm::{CancelToken, Exception, Options, Preference, Tx};
use tokio::runtime::Handle;
use tokio::task::coop::unconstrained;

use super::jitter::Jitter;
use super::simulation::Simulation;
use super::world::{Locals, Thrown, World};
use super::{Executor, Phrasing, RunError};
use crate::litmus::{Body, Ending, Outcome, Program, Transaction};
use crate::reference::Merge;

/// A run comes to rest on purpose about this many times at most, however long its program.
const MOST_RESTS: usize = 12;

/// How one transaction is run.
struct Cue {
    options: Options,
    token: CancelToken,
    /// Whether it arrives only once everything before it has come to rest.
    waits_for_rest: bool,
    cancelled_at_rest: bool,
}

/// What the conductor shares with its workers.
struct Stage {
    program: Arc<Program>,
    world: Arc<World>,
    phrasing: Phrasing,
    executor: Executor,
    cues: Vec<Vec<Cue>>,
    monitor: Monitor,
    /// Each worker is in a transaction, or about to be.
    workers: AtomicUsize,
    threads: Mutex<Vec<Progress>>,
}

#[derive(Clone, Default)]
struct Progress {
    endings: Vec<Ending>,
    has_worker: bool,
}

/// Runs a thread's transactions up to the next that waits for rest.
struct Worker {
    stage: Arc<Stage>,
    thread: usize,
    is_done: bool,
}

enum Started {
    Thread(thread::JoinHandle<Result<(), RunError>>),
    Task(tokio::task::JoinHandle<Result<(), RunError>>),
    Simulated(mpsc::Receiver<Result<(), RunError>>),
}

pub(super) struct Conductor {
    stage: Arc<Stage>,
    rng: Rng,
    runtime: Handle,
    started: Vec<Started>,
    /// The threads that are yet to arrive, once for each transaction, if the seed does not decide.
    order: Option<Vec<usize>>,
}

impl Conductor {
    pub(super) fn new(
        program: Arc<Program>,
        (executor, runtime): (Executor, Handle),
        (seed, phrasing): (u64, Phrasing),
        merge: Merge,
        monitor: Monitor,
    ) -> Self {
        let mut rng = Rng::with_seed(seed);
        let jitter = Jitter::new(rng.fork());
        let jitter = if executor == Executor::Simulator { jitter.never_sleeping() } else { jitter };
        let world = Arc::new(World::new(&program, jitter));
        let transactions: usize = program.threads.iter().map(|one| one.transactions.len()).sum();
        // Of three runs, in one all race, in one each waits for rest, and in one some do.
        let (rests, out_of) = (rng.usize(..3) * MOST_RESTS / 2, transactions.max(MOST_RESTS));
        let mut cue = |name: &str, transaction: &Transaction| {
            let token = CancelToken::new();
            let preference = if rng.u8(..4) == 0 { Preference::Writer } else { Preference::Reader };
            let options = Options::new().name(name).monitor(&monitor).preference(preference);
            let options = match merge {
                Merge::OnConflict => options.merge_on_conflict(),
                Merge::FromNeed => options,
            };
            let options = if transaction.alone { options.alone() } else { options };
            let cancelling = transaction.cancellable.then(|| rng.u8(..4));
            if matches!(cancelling, Some(0 | 1)) {
                world.jitter.light_fuse(token.clone());
            }
            Cue {
                options: options.cancel_token(&token),
                token,
                waits_for_rest: rng.usize(..out_of) < rests,
                cancelled_at_rest: cancelling == Some(2),
            }
        };
        let cues = (program.threads.iter())
            .map(|thread| thread.transactions.iter().map(|one| cue(&thread.name, one)).collect())
            .collect();
        let threads = Mutex::new(vec![Progress::default(); program.threads.len()]);
        let workers = AtomicUsize::new(0);
        let stage =
            Arc::new(Stage { program, world, phrasing, executor, cues, monitor, workers, threads });
        Self { stage, rng, runtime, started: Vec::new(), order: None }
    }

    /// Has each transaction arrive at rest, in this order of threads as far as they are free.
    pub(super) fn in_order(mut self, order: &[usize]) -> Self {
        let stage = Arc::get_mut(&mut self.stage).expect("no worker has started");
        stage.cues.iter_mut().flatten().for_each(|cue| cue.waits_for_rest = true);
        self.order = Some(order.to_vec());
        self
    }

    pub(super) fn is_simulated(&self) -> bool {
        self.stage.executor == Executor::Simulator
    }

    /// No transaction of the run is left when this returns.
    pub(super) fn run(mut self) -> Result<Outcome, RunError> {
        let mut simulation = self.is_simulated().then(|| Simulation::start(self.rng.fork()));
        let outcome = self.play(&mut simulation).map(|()| self.stage.outcome());
        self.stage.cues.iter().flatten().for_each(|cue| cue.token.cancel());
        simulation.iter_mut().for_each(Simulation::run_until_rest);
        let ends: Vec<_> = self.started.into_iter().map(Started::join).collect();
        ends.into_iter().collect::<Result<(), _>>().and(outcome)
    }

    fn play(&mut self, simulation: &mut Option<Simulation>) -> Result<(), RunError> {
        let stage = self.stage.clone();
        let mut first: Vec<_> = (0..stage.cues.len()).collect();
        first.retain(|&thread| stage.cues[thread].first().is_some_and(|cue| !cue.waits_for_rest));
        self.rng.shuffle(&mut first);
        self.race(&first)?;
        loop {
            match simulation {
                Some(simulation) => simulation.run_until_rest(),
                None => stage
                    .monitor
                    .wait_for_rest_when(|live| live == stage.workers.load(Ordering::SeqCst)),
            }
            let threads = stage.threads().clone();
            let mut choices: Vec<_> = (threads.iter().enumerate())
                .filter_map(|(at, thread)| Some((at, stage.cues[at].get(thread.endings.len())?)))
                .filter(|&(at, cue)| !threads[at].has_worker || cue.cancelled_at_rest)
                .collect();
            if choices.is_empty() {
                return Ok(());
            }
            self.rng.shuffle(&mut choices);
            if let Some(order) = &mut self.order {
                let is_free = |thread: &usize| {
                    choices.iter().any(|&(at, _)| at == *thread && !threads[at].has_worker)
                };
                if let Some(next) = order.iter().position(is_free) {
                    let thread = order.remove(next);
                    choices.retain(|&(at, _)| at == thread);
                }
            }
            choices.truncate(if self.rng.u8(..4) == 0 { 2 } else { 1 });
            let (live, arriving): (Vec<_>, Vec<_>) =
                choices.into_iter().partition(|&(at, _)| threads[at].has_worker);
            self.race(&arriving.iter().map(|&(at, _)| at).collect::<Vec<_>>())?;
            live.iter().for_each(|(_, cue)| cue.token.cancel());
        }
    }

    /// Starts the threads as nearly together as it can.
    fn race(&mut self, threads: &[usize]) -> Result<(), RunError> {
        let (gun, mut tasks) = (Arc::new(OnceLock::new()), Vec::new());
        let spawned = threads.iter().try_for_each(|&thread| {
            let worker = Worker::new(&self.stage, thread);
            let executor = self.stage.executor;
            if executor == Executor::Simulator {
                let (report, end) = mpsc::channel();
                crate::executor::spawn(Box::pin(
                    async move { _ = report.send(worker.suspend().await) },
                ));
                self.started.push(Started::Simulated(end));
                return Ok(());
            }
            if executor == Executor::Tokio || executor == Executor::Mixed && self.rng.bool() {
                tasks.push(worker);
                return Ok(());
            }
            let gun = gun.clone();
            let handle = thread::Builder::new().spawn(move || {
                gun.wait();
                worker.block()
            });
            handle.map(|handle| self.started.push(Started::Thread(handle)))
        });
        gun.get_or_init(|| ());
        let tasks = tasks.into_iter().map(|worker| self.runtime.spawn(worker.suspend()));
        self.started.extend(tasks.map(Started::Task));
        spawned.map_err(RunError::Spawn)
    }
}

impl Stage {
    fn threads(&self) -> MutexGuard<'_, Vec<Progress>> {
        self.threads.lock().expect("nothing panics under this lock")
    }

    fn outcome(&self) -> Outcome {
        let endings = self.threads().clone().into_iter().map(|mut thread| {
            thread.endings.extend(thread.has_worker.then_some(Ending::Blocked));
            thread.endings
        });
        self.world.outcome(&self.program, endings.collect())
    }
}

impl Worker {
    fn new(stage: &Arc<Stage>, thread: usize) -> Self {
        stage.workers.fetch_add(1, Ordering::SeqCst);
        stage.threads()[thread].has_worker = true;
        Self { stage: stage.clone(), thread, is_done: false }
    }

    fn share(&self) -> impl Iterator<Item = (&Body, &Options)> {
        let done = self.stage.threads()[self.thread].endings.len();
        let transactions = &self.stage.program.threads[self.thread].transactions[done..];
        (transactions.iter().zip(&self.stage.cues[self.thread][done..]).enumerate())
            .take_while(|(at, (_, cue))| *at == 0 || !cue.waits_for_rest)
            .map(|(_, (transaction, cue))| (&transaction.body, &cue.options))
    }

    fn block(mut self) -> Result<(), RunError> {
        let Stage { world, phrasing, .. } = &*self.stage;
        self.share().try_for_each(|(body, options)| {
            self.note(match body {
                Body::Atomic(code) => stm_atm::atomic_with(options, phrasing.atomic(world, code)),
                Body::Atomically(code) => {
                    stm_atm::atomically_with(options, |tx| phrasing.plain(world, tx, code))
                }
            })
        })?;
        self.is_done = true;
        Ok(())
    }

    async fn suspend(mut self) -> Result<(), RunError> {
        let Stage { world, phrasing, executor, .. } = &*self.stage;
        for (body, options) in self.share().collect::<Vec<_>>() {
            self.note(match body {
                // The runners for tasks would put forks on other threads.
                Body::Atomic(code) if *executor == Executor::Simulator => {
                    run_open(options, phrasing.atomic(world, code), crate::executor::spawn).await
                }
                Body::Atomic(code) => {
                    stm_async::atomic_with(options, phrasing.atomic(world, code)).await
                }
                Body::Atomically(code) => {
                    let action = |tx: &Tx| phrasing.plain(world, tx, code);
                    stm_async::atomically_with(options, action).await
                }
            })?;
        }
        self.is_done = true;
        Ok(())
    }

    fn note(&self, result: Result<Locals, Exception>) -> Result<(), RunError> {
        let ending = Thrown::ending(result.map(|locals| locals.result()));
        let ending = ending.map_err(RunError::Unexpected)?;
        self.stage.threads()[self.thread].endings.push(ending);
        Ok(())
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        let mut threads = self.stage.threads();
        threads[self.thread].has_worker = false;
        // After a failure the thread must not be started again.
        if !self.is_done {
            let all = self.stage.cues[self.thread].len();
            threads[self.thread].endings.resize(all, Ending::Cancelled);
        }
        drop(threads);
        self.stage.workers.fetch_sub(1, Ordering::SeqCst);
        self.stage.monitor.notify();
    }
}

impl Started {
    fn join(self) -> Result<(), RunError> {
        match self {
            Self::Thread(handle) => handle.join().map_err(panicked)?,
            // The caller may be a task, whose budget is not renewed while it blocks here.
            Self::Task(handle) => block_on(unconstrained(handle)).map_err(|error| {
                error.try_into_panic().map_or(RunError::Unexpected(Exception::Cancelled), panicked)
            })?,
            Self::Simulated(end) => end.try_recv().unwrap_or_else(|_| {
                Err(RunError::Hung("a transaction outlived its cancellation".to_owned()))
            }),
        }
    }
}

pub(super) fn panicked(payload: Box<dyn Any + Send>) -> RunError {
    let text = payload.downcast_ref::<String>().map(String::as_str);
    let text = text.or_else(|| payload.downcast_ref::<&str>().copied());
    RunError::Panicked(text.unwrap_or("no message").to_owned())
}
