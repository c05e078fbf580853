//! Starts a net's loops, and watches them until the run is over.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread;
use std::time::{Duration, Instant};

use futures::FutureExt;
use futures::executor::block_on;
use stm_atm::CancelToken;
use stm_atm::diagnostics::Counters;
use tokio::runtime::{self, Runtime};

use crate::net::Net;
use crate::plan::{Executor, Plan};
use crate::race::Race;
use crate::rounds::Rounds;
use crate::seeded::keep_drawing;

const PROGRESS_EVERY: Duration = Duration::from_secs(1);
const STACK_BYTES: usize = 512 * 1024;
/// Well below where Linux runs out of memory maps, which aborts the process.
const MOST_THREADS: usize = 10_000;
const PANICKED: &str = "a firing panicked";

/// What a run did.
pub(crate) struct Run {
    pub(crate) marking: Vec<u64>,
    /// By transition.
    pub(crate) fired: Vec<u64>,
    /// Indices of transitions, in commit order.
    pub(crate) sequence: Option<Vec<usize>>,
    pub(crate) dead: bool,
    pub(crate) cut_short: Option<CutShort>,
    /// Absent unless the plan invites merges and rollbacks.
    pub(crate) counters: Option<Counters>,
    pub(crate) elapsed: Duration,
}

/// What stopped a live net before the firings asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum CutShort {
    TimeLimit,
    Interrupt,
}

/// Runs until the plan is fulfilled, no transition can fire, or `stop` is cancelled. On a long run,
/// `progress` is told the firings so far.
pub(crate) fn run(
    net: &Net,
    plan: &Plan,
    stop: &CancelToken,
    progress: impl Fn(u64),
) -> Result<Run, String> {
    let goal = plan.goal().unwrap_or(u64::MAX);
    let race = Arc::new(Race::new(net, plan, stop));
    let started = Instant::now();
    let (tell, events) = mpsc::channel();
    let _runtime = start(&race, plan, tell).inspect_err(|_| stop.cancel())?;
    let deadline = plan.time_limit.and_then(|limit| started.checked_add(limit));
    let is_late = watch(&race, &events, deadline, progress);
    let elapsed = started.elapsed();
    if let Some(error) = race.error.get() {
        return Err(error.clone());
    }
    let marking = race.places.marking();
    let dead = net.is_dead(&marking);
    let cause = if is_late { CutShort::TimeLimit } else { CutShort::Interrupt };
    Ok(Run {
        marking,
        fired: race.fired(),
        sequence: race.sequence(),
        dead,
        cut_short: (!dead && race.total() < goal).then_some(cause),
        counters: race.counters(),
        elapsed,
    })
}

enum Event {
    AllAsleep,
    AllEnded,
}

/// Tells of the end when the last loop drops it.
struct Crew(Sender<Event>);

impl Drop for Crew {
    fn drop(&mut self) {
        let _ = self.0.send(Event::AllEnded);
    }
}

/// Gives the runtime that the loops need, if any.
fn start(race: &Arc<Race>, plan: &Plan, tell: Sender<Event>) -> Result<Option<Runtime>, String> {
    let crew = Arc::new(Crew(tell.clone()));
    if let Some(seed) = plan.seed {
        let race = race.clone();
        return spawn_thread(move || {
            let _crew = crew;
            let drawn = catch_unwind(AssertUnwindSafe(|| keep_drawing(&race, seed)));
            drawn.unwrap_or_else(|_| race.fail(PANICKED.into()));
        })
        .map(|()| None);
    }
    let count = race.net.transitions.len();
    let workers = plan.workers.map_or(1, usize::from);
    // More turns at once than there are workers would only wait for a core, and lose their order.
    let at_once = if plan.eager { count } else { workers };
    let members = Rounds::members(count, at_once, move || drop(tell.send(Event::AllAsleep)));
    let mut loops = members.into_iter().enumerate().map(|(index, member)| {
        let (race, crew) = (race.clone(), crew.clone());
        async move {
            let _crew = crew;
            let work = member.attend(race.keep_firing(index, &member));
            let ended = AssertUnwindSafe(work).catch_unwind().await;
            ended.unwrap_or_else(|_| race.fail(PANICKED.into()));
        }
    });
    match plan.on {
        Executor::Threads if count > MOST_THREADS => Err(format!(
            "the net has {count} transitions, and threads can run {MOST_THREADS}; use --on tasks"
        )),
        Executor::Threads => {
            loops.try_for_each(|one| spawn_thread(|| block_on(one))).map(|()| None)
        }
        Executor::Tasks => {
            let runtime = runtime::Builder::new_multi_thread().worker_threads(workers).build();
            let runtime = runtime.map_err(|error| format!("cannot start the tasks: {error}"))?;
            loops.for_each(|one| drop(runtime.spawn(one)));
            Ok(Some(runtime))
        }
    }
}

fn spawn_thread(work: impl FnOnce() + Send + 'static) -> Result<(), String> {
    let spawned = thread::Builder::new().stack_size(STACK_BYTES).spawn(work);
    spawned.map(drop).map_err(|error| format!("cannot start a thread: {error}"))
}

/// Waits for all loops to end, and stops them at a dead marking or at the deadline. Tells whether
/// the deadline did it.
fn watch(
    race: &Race,
    events: &Receiver<Event>,
    mut deadline: Option<Instant>,
    progress: impl Fn(u64),
) -> bool {
    let (mut report_at, mut is_late) = (Instant::now() + PROGRESS_EVERY, false);
    loop {
        let now = Instant::now();
        if deadline.take_if(|deadline| *deadline <= now).is_some() {
            is_late = !race.stop.is_cancelled();
            race.stop.cancel();
        }
        if report_at <= now {
            progress(race.total());
            report_at = now + PROGRESS_EVERY;
        }
        let until = deadline.map_or(report_at, |deadline| deadline.min(report_at));
        match events.recv_timeout(until - now) {
            Ok(Event::AllEnded) => return is_late,
            // Sleep alone proves nothing: the engine may be about to roll a holder back.
            Ok(Event::AllAsleep) if !race.stop.is_cancelled() && race.is_dead() => {
                race.stop.cancel()
            }
            Ok(Event::AllAsleep) | Err(_) => {}
        }
    }
}

#[cfg(test)]
pub(crate) mod tests;
