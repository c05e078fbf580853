//! The sleepers of one line who want the same amount, by age. They share one watch.
//!
//! A sleeper is *called* when the lane wakes it, and stays so until it leaves or sleeps again.
//!
//! # No lost wake-up
//! While a lane has sleepers, one of these holds:
//! - It has a watch that has not fired. What that watches was found wanting and has not changed, so
//!   no sleeper could pass. When it fires, someone is called.
//! - It has only one, who watches for itself. That spares most waits the cost of a shared watch.
//! - Someone is called. If it does not come, an alarm calls others in its stead.
//! - A thread has been told by [`Lane::join`] or [`Lane::leave`] that there is no watch, and is about
//!   to give one or to call someone.

use std::collections::BTreeMap;
use std::task::Wake;
use std::time::Duration;

use smallvec::SmallVec;

use crate::raw::cell::Cell;
use crate::raw::lease::{Seniority, Ticket};
use crate::raw::side::Watch;
use crate::sync::{Arc, Instant, Mutex, MutexGuard};
use crate::wait::{Alarm, Latch, clock};

/// How often a lane looks for called sleepers who have not come. Each has one to two such periods.
const GRACE: Duration = Duration::from_millis(10);

#[derive(Default)]
pub(super) struct Lanes(Mutex<Vec<Arc<Lane>>>);

impl Lanes {
    pub(super) fn get(&self, wanted: usize, is_alone: bool) -> Arc<Lane> {
        let mut lanes = self.0.lock();
        let is_it = |lane: &&Arc<Lane>| (lane.wanted, lane.is_alone) == (wanted, is_alone);
        lanes.iter().find(is_it).cloned().unwrap_or_else(|| {
            lanes.retain(|lane| Arc::strong_count(lane) > 1);
            let lane = Arc::new(Lane { wanted, is_alone, state: Mutex::default() });
            lanes.push(lane.clone());
            lane
        })
    }
}

pub(super) struct Lane {
    pub(super) wanted: usize,
    /// Those who never merge have lanes of their own, since an offer is nothing to them.
    is_alone: bool,
    /// No other lock is taken under this one.
    state: Mutex<Roll>,
}

#[derive(Default)]
struct Roll {
    asleep: BTreeMap<Ticket, Waiter>,
    called: BTreeMap<Ticket, Summons>,
    watch: Option<Watch>,
    has_alarm: bool,
}

/// One sleep of one transaction.
#[derive(Clone, Copy)]
pub(super) struct Sleep {
    pub(super) ticket: Ticket,
    pub(super) number: u64,
}

struct Waiter {
    sleep: u64,
    woken: Arc<Latch>,
    seniority: Option<Seniority>,
}

struct Summons {
    sleep: u64,
    /// Set when an alarm is, so that a call need not read the clock.
    due: Option<Instant>,
}

/// The lane has sleepers and no watch. Whoever is told so must call [`Lane::watch`] or [`Lane::call`].
pub(super) struct Unwatched {
    /// The eldest sleeper's, for the watch.
    seniority: Option<Seniority>,
}

/// Who watches for a sleeper that has joined.
pub(super) enum Watcher {
    Itself,
    Lane(Option<Unwatched>),
}

impl Roll {
    fn is_watched(&self) -> bool {
        self.watch.as_ref().is_some_and(|watch| !watch.latch().is_set())
    }

    fn unwatched(&self) -> Option<Unwatched> {
        let (_, eldest) = self.asleep.first_key_value().filter(|_| !self.is_watched())?;
        Some(Unwatched { seniority: eldest.seniority.clone() })
    }
}

impl Lane {
    /// Takes the place of the transaction's earlier sleep, if it is still here.
    pub(super) fn join(
        &self,
        sleep: Sleep,
        woken: Arc<Latch>,
        seniority: Option<Seniority>,
    ) -> Watcher {
        let mut state = self.state.lock();
        state.called.remove(&sleep.ticket);
        state.asleep.insert(sleep.ticket, Waiter { sleep: sleep.number, woken, seniority });
        let is_only = state.asleep.len() == 1 && state.called.is_empty() && !state.is_watched();
        if is_only { Watcher::Itself } else { Watcher::Lane(state.unwatched()) }
    }

    /// Does nothing if a later sleep has taken this one's place.
    pub(super) fn leave(&self, Sleep { ticket, number }: Sleep) -> Option<Unwatched> {
        let mut state = self.state.lock();
        let called = state.called.get(&ticket).map(|call| call.sleep);
        match called.or_else(|| state.asleep.get(&ticket).map(|sleeper| sleeper.sleep)) {
            Some(latest) if latest != number => return None,
            _ if called.is_some() => drop(state.called.remove(&ticket)),
            _ => drop(state.asleep.remove(&ticket)),
        }
        // The alarm stays: to set one for each turn would cost more than to let it ring.
        let (unwatched, is_empty) = (state.unwatched(), state.asleep.is_empty());
        let _watch = state.watch.take_if(|_| is_empty);
        drop(state);
        unwatched
    }

    /// Watches `reads`, which show that no sleeper could pass.
    pub(super) fn watch<'log>(
        self: &Arc<Self>,
        reads: impl Iterator<Item = (&'log Cell, impl Fn(u64) -> bool)>,
        Unwatched { seniority }: Unwatched,
    ) {
        let fired = Arc::new(Latch::waking(self.clone().into()));
        let watch = Watch::register(reads, fired, seniority.as_ref());
        if watch.offered && !self.is_alone {
            // Which of them an open transaction meets is for its engine to decide.
            return self.call(usize::MAX);
        }
        let mut state = self.state.lock();
        let has_fired = watch.latch().is_set();
        let _replaced = state.watch.replace(watch);
        self.settle(state, usize::from(has_fired));
    }

    /// Calls the eldest sleepers, until `count` are called.
    pub(super) fn call(self: &Arc<Self>, count: usize) {
        self.settle(self.state.lock(), count);
    }

    /// A called transaction has come, and must wait until `moment` for what would stop the others too.
    pub(super) fn excuse(&self, ticket: Ticket, moment: Instant) {
        if let Some(call) = self.state.lock().called.get_mut(&ticket) {
            call.due = Some(moment + GRACE);
        }
    }

    /// Ends a change: calls until `count` are called, and keeps only the watch and alarm that it needs.
    fn settle(self: &Arc<Self>, mut state: MutexGuard<'_, Roll>, count: usize) {
        let mut woken = SmallVec::<[Arc<Latch>; 2]>::new();
        while state.called.len() < count {
            let Some((ticket, sleeper)) = state.asleep.pop_first() else { break };
            state.called.insert(ticket, Summons { sleep: sleeper.sleep, due: None });
            woken.push(sleeper.woken);
        }
        let is_needless = state.asleep.is_empty() || !state.is_watched();
        let _watch = state.watch.take_if(|_| is_needless);
        let needs_alarm = !state.has_alarm && !state.called.is_empty() && !state.asleep.is_empty();
        let alarm = needs_alarm.then(|| clock::now() + GRACE);
        if let Some(at) = alarm {
            state.has_alarm = true;
            state.called.values_mut().for_each(|call| call.due = call.due.or(Some(at)));
        }
        drop(state);
        if let Some(at) = alarm {
            Alarm::wake_at(at, Arc::new(Overdue(self.clone())).into());
        }
        woken.iter().for_each(|latch| latch.set());
    }
}

/// The watch has fired. One sleeper is enough: when it leaves, it calls as many as there are items.
impl Wake for Lane {
    fn wake(self: Arc<Self>) {
        self.call(1);
    }
}

/// Gives up on those who have not come, since a woken task may never be polled. Twice as many are
/// called in their stead, so a crowd of such tasks is soon passed.
struct Overdue(Arc<Lane>);

impl Wake for Overdue {
    fn wake(self: Arc<Self>) {
        let now = clock::now();
        let mut state = self.0.state.lock();
        state.has_alarm = false;
        let before = state.called.len();
        state.called.retain(|_, call| call.due.is_none_or(|due| now < due));
        let overdue = before - state.called.len();
        let count = if state.is_watched() { 0 } else { before + overdue };
        self.0.settle(state, count);
    }
}
