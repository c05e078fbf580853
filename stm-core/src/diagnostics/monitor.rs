//! The register of watched transactions.
//!
//! Its lock may be taken under any engine lock, so nothing is called while it is held.

use std::collections::BTreeMap;
use std::fmt;
use std::future::poll_fn;
use std::panic::Location;
use std::sync::{OnceLock, Weak};
use std::task::{Context, Wake, Waker};

use rustc_hash::FxHashSet;

use super::costs::{Costs, HotSpot, Key, Rollback};
use super::probe::{Event, Inspect};
use super::snapshot::{Group, Life, Snapshot, Status, Transaction, Variable};
use crate::options::CancelToken;
use crate::raw::tape::Tape;
use crate::sync::{Arc, Instant, Mutex};
use crate::wait::{Alarm, Latch, Listener, block_on, clock};

/// Watches transactions. Clones are the same monitor.
///
/// ```
/// # use stm_core::diagnostics::Monitor;
/// # use stm_core::{Options, TVar, atomically, atomically_with};
/// let (ready, monitor) = (TVar::named("ready", false), Monitor::new());
/// let options = Options::new().name("loader").monitor(&monitor);
/// std::thread::scope(|scope| {
///     scope.spawn(|| atomically_with(&options, |tx| tx.check(tx.read(&ready)?)));
///     monitor.wait_for_rest(1);
///     assert!(monitor.snapshot().to_string().contains(r#"waits on "ready""#));
///     atomically(ready.write(true))
/// })?;
/// assert_eq!(monitor.counters().commits, 1);
/// # Ok::<(), stm_core::Exception>(())
/// ```
#[derive(Clone, Default)]
pub struct Monitor(Arc<Mutex<Register>>);

/// What a monitor's transactions have done so far.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counters {
    /// Transactions that committed.
    pub commits: u64,
    /// Runs of a step that were repeated because something that they read had changed.
    pub conflicts: u64,
    /// Runs of a step that retried.
    pub retries: u64,
    /// Times that a step joined two groups.
    pub merges: u64,
    /// Times that an open transaction was undone and had to start again.
    pub rollbacks: u64,
    /// Times that the search tried a transaction, alone or in a subset.
    pub searches: u64,
    /// Transactions that timed out.
    pub timeouts: u64,
    /// Transactions that ended with an error that they threw, or that a resource gave.
    pub exceptions: u64,
    /// The most transactions that a merge has left in one group.
    pub largest_group: u64,
}

static GLOBAL: OnceLock<Monitor> = OnceLock::new();

#[derive(Default)]
pub(super) struct Register {
    live: BTreeMap<u64, Record>,
    asleep: usize,
    counters: Counters,
    costs: Costs,
    /// Counts changes to `live`.
    version: u64,
    /// Set when every live transaction may be asleep.
    settled: Option<Arc<Latch>>,
    tape: Option<Tape>,
}

#[derive(Clone)]
pub(super) struct Record {
    pub(super) name: Option<Arc<str>>,
    pub(super) token: Option<CancelToken>,
    pub(super) is_asleep: bool,
    pub(super) place: Whereabouts,
    pub(super) story: Story,
}

/// What a monitor has heard of one transaction.
#[derive(Clone)]
pub(super) struct Story {
    source: &'static Location<'static>,
    is_open: bool,
    started: Instant,
    attempts: u64,
    attempt_started: Instant,
    last_rollback: Option<Rollback>,
    /// The claim that it is waiting for, and since when.
    waiting: Option<(Variable, Instant)>,
    has_waited_for: Vec<Key>,
}

impl Story {
    pub(super) fn new(source: &'static Location<'static>, is_open: bool) -> Self {
        let (now, (last_rollback, waiting, has_waited_for)) = (clock::now(), Default::default());
        Self {
            source,
            is_open,
            started: now,
            attempts: 1,
            attempt_started: now,
            last_rollback,
            waiting,
            has_waited_for,
        }
    }

    fn life(&self, now: Instant) -> Life {
        let Self { source, attempts, .. } = *self;
        Life {
            source,
            age: now - self.started,
            attempts,
            last_rollback: self.last_rollback.clone(),
        }
    }
}

#[derive(Clone)]
pub(super) enum Whereabouts {
    Running,
    GivingWay,
    Retrying { on: Vec<Variable>, woken: Arc<Latch> },
    InEngine(Weak<dyn Inspect>),
}

impl Record {
    /// It will say so itself, but may not have run yet.
    fn is_woken(&self) -> bool {
        self.token.as_ref().is_some_and(CancelToken::is_cancelled)
            || matches!(&self.place, Whereabouts::Retrying { woken, .. } if woken.is_set())
    }
}

impl Tape {
    /// A monitor whose transactions are recorded here.
    pub fn monitor(&self) -> Monitor {
        Monitor::recording(self.clone())
    }
}

impl Monitor {
    /// A monitor for [`Options::monitor`](crate::Options::monitor).
    pub fn new() -> Self {
        Self::default()
    }

    /// The monitor of every transaction that starts after the first call to this, unless it has one
    /// of its own. They then all share one lock, so this is for finding faults.
    pub fn global() -> &'static Self {
        GLOBAL.get_or_init(Self::new)
    }

    #[inline]
    pub(super) fn global_if_used() -> Option<&'static Self> {
        GLOBAL.get()
    }

    pub(crate) fn recording(tape: Tape) -> Self {
        Self(Arc::new(Mutex::new(Register { tape: Some(tape), ..Register::default() })))
    }

    pub(super) fn tape(&self) -> Option<Tape> {
        self.0.lock().tape.clone()
    }

    /// The totals so far.
    pub fn counters(&self) -> Counters {
        self.0.lock().counters
    }

    /// Who waits on what, who holds which claims, and who has merged with whom. Transactions that
    /// have met are shown as of one moment, together with any unwatched ones among them.
    pub fn snapshot(&self) -> Snapshot {
        let live = self.0.lock().live.clone();
        let (mut groups, mut shown) = (Vec::new(), FxHashSet::default());
        for (&number, record) in &live {
            if let (Whereabouts::InEngine(handle), false) = (&record.place, shown.contains(&number))
            {
                let found: Vec<Group> = handle
                    .upgrade()
                    .map_or_else(Vec::new, |one| one.groups(&|number| live.contains_key(&number)));
                let mut is_new = |one: &Transaction| shown.insert(one.number);
                groups.extend(
                    found.into_iter().filter(|group| group.members.iter().all(&mut is_new)),
                );
            }
            if shown.insert(number) {
                let (status, waits_on) = match &record.place {
                    Whereabouts::Retrying { on, .. } => (Status::Retrying, on.clone()),
                    Whereabouts::GivingWay => (Status::GivingWay, Vec::new()),
                    Whereabouts::Running | Whereabouts::InEngine(_) => {
                        (Status::Running, Vec::new())
                    }
                };
                let only =
                    Transaction::new(number, record.name.clone(), status, waits_on, None, None);
                groups.push(Group::new(vec![only], Vec::new(), Vec::new()));
            }
        }
        groups.sort_by_key(|group| group.members.first().map(|first| first.number));
        let now = clock::now();
        for member in groups.iter_mut().flat_map(|group| &mut group.members) {
            member.life = live.get(&member.number).map(|record| record.story.life(now));
        }
        Snapshot::new(groups)
    }

    /// The variables whose claims have cost its transactions the most time, in waiting and in attempts
    /// that were rolled back; the dearest is first. Waits that have not ended count too.
    ///
    /// Waiting in `retry` is no cost of a variable, and neither are conflicts among plain transactions.
    pub fn hot_spots(&self) -> Vec<HotSpot> {
        let (now, register) = (clock::now(), self.0.lock());
        let mut costs = register.costs.clone();
        for (variable, since) in register.live.values().filter_map(|one| one.story.waiting.as_ref())
        {
            costs.of(variable).waited += now - *since;
        }
        drop(register);
        costs.ranked()
    }

    /// Blocks this thread until exactly `live` watched transactions have started and not ended, all
    /// of them are asleep, and the engine has nothing left to try for them. Only a timeout, or
    /// something that the monitor does not watch, can then wake them.
    pub fn wait_for_rest(&self, live: usize) {
        self.wait_for_rest_when(|now_live| now_live == live);
    }

    /// [`wait_for_rest`](Self::wait_for_rest), for a number that changes. `is_everyone` is given the
    /// number of live transactions. Call [`notify`](Self::notify) when its answer may have changed
    /// for another reason.
    pub fn wait_for_rest_when(&self, mut is_everyone: impl FnMut(usize) -> bool) {
        while let Some(mut settled) = self.unless_at_rest(&mut is_everyone) {
            block_on(poll_fn(|cx| settled.poll(cx)));
        }
    }

    /// [`wait_for_rest`](Self::wait_for_rest), for a task.
    pub async fn rest(&self, live: usize) {
        while let Some(mut settled) = self.unless_at_rest(|now_live| now_live == live) {
            // The waker is a user's, and so must not be called under an engine lock.
            poll_fn(|cx| {
                settled.poll(&mut Context::from_waker(&Arc::new(Relay(cx.waker().clone())).into()))
            })
            .await;
        }
    }

    /// What to wait on before asking again, unless there is rest.
    fn unless_at_rest(&self, is_everyone: impl FnOnce(usize) -> bool) -> Option<Listener> {
        let mut register = self.0.lock();
        let settled = Listener::new(register.settled.get_or_insert_default().clone());
        let (version, live) = (register.version, register.live.len());
        let rests = register.asleep == live && !register.live.values().any(Record::is_woken);
        drop(register);
        (!(rests && is_everyone(live) && self.still_rests(version))).then_some(settled)
    }

    fn still_rests(&self, version: u64) -> bool {
        let register = self.0.lock();
        register.version == version && !register.live.values().any(Record::is_woken)
    }

    /// Makes [`wait_for_rest_when`](Self::wait_for_rest_when) ask again.
    pub fn notify(&self) {
        let settled = self.0.lock().settled.take();
        settled.inspect(|latch| latch.set());
    }

    /// Adds, changes or removes a transaction's record.
    pub(super) fn update(
        &self,
        number: u64,
        change: impl FnOnce(Option<Record>) -> Option<Record>,
    ) {
        let mut register = self.0.lock();
        let old = register.live.remove(&number);
        register.asleep -= usize::from(old.as_ref().is_some_and(|record| record.is_asleep));
        if let Some(record) = change(old) {
            register.asleep += usize::from(record.is_asleep);
            register.live.insert(number, record);
        }
        register.version += 1;
        let is_settled = register.asleep == register.live.len();
        let settled = register.settled.take_if(|_| is_settled);
        drop(register);
        // Only the waits for rest listen, so this calls no waker of a user's.
        settled.inspect(|latch| latch.set());
    }

    pub(super) fn count(&self, number: u64, event: Event) {
        let Register { counters, live, .. } = &mut *self.0.lock();
        *match event {
            Event::Commit => &mut counters.commits,
            Event::Conflict => &mut counters.conflicts,
            Event::Retry => &mut counters.retries,
            Event::Merge => &mut counters.merges,
            Event::Rollback => &mut counters.rollbacks,
            Event::Search => &mut counters.searches,
            Event::Timeout => &mut counters.timeouts,
            Event::Exception => &mut counters.exceptions,
        } += 1;
        if let Some(Record { story, .. }) = live.get_mut(&number) {
            let is_repeat = !story.is_open && matches!(event, Event::Conflict | Event::Retry);
            story.attempts +=
                u64::from(is_repeat || story.is_open && matches!(event, Event::Rollback));
        }
    }

    pub(super) fn count_group(&self, members: usize) {
        let counters = &mut self.0.lock().counters;
        counters.largest_group = counters.largest_group.max(members as u64);
    }

    pub(super) fn blame(&self, number: u64, rollback: Rollback) {
        let (now, mut register) = (clock::now(), self.0.lock());
        let Register { costs, live, .. } = &mut *register;
        let Some(Record { story, .. }) = live.get_mut(&number) else { return };
        let lost = now - std::mem::replace(&mut story.attempt_started, now);
        if let Some(spot) = rollback.variable.as_ref().map(|variable| costs.of(variable)) {
            (spot.rollbacks, spot.lost) = (spot.rollbacks + 1, spot.lost + lost);
        }
        story.last_rollback = Some(rollback);
    }

    pub(super) fn note_wait(&self, number: u64, claim: Option<Variable>) {
        let (now, mut register) = (clock::now(), self.0.lock());
        let Register { costs, live, .. } = &mut *register;
        let Some(Record { story, .. }) = live.get_mut(&number) else { return };
        if let Some((variable, since)) = story.waiting.take() {
            costs.of(&variable).waited += now - since;
        }
        if let Some(variable) = claim {
            if !story.has_waited_for.iter().rev().take(64).any(|key| *key == Key::of(&variable)) {
                story.has_waited_for.push(Key::of(&variable));
                costs.of(&variable).waiters += 1;
            }
            story.waiting = Some((variable, now));
        }
    }
}

/// Has the timer's thread call a waker.
struct Relay(Waker);

impl Wake for Relay {
    fn wake(self: Arc<Self>) {
        Alarm::wake_at(clock::now(), self.0.clone());
    }
}

impl fmt::Debug for Monitor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Monitor").field("counters", &self.counters()).finish_non_exhaustive()
    }
}
