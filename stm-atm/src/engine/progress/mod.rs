//! Gets transactions unstuck, by the cheapest means that may work.
//!
//! 1. [`admission`]: a group that has come to a stop lets in one more participant, first those whom
//!    its writes may enable, then those who merely conflict with it.
//! 2. [`trials`]: on evidence, a few roots run again by themselves, ahead of everyone else.
//! 3. [`search`]: after a quiet, every root is tried alone, then subsets of each tangle in every
//!    order.
//!
//! [`patience`] applies the same means to a group that does not stop. [`evidence`] remembers what
//! has failed, until a commit changes its inputs, so that a hopeless domain comes to rest.

mod admission;
mod evidence;
mod orders;
mod patience;
mod search;
mod subsets;
mod trials;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::mem;

use stm_core::seam::VarId;
use stm_core::seam::sync::Instant;

pub(super) use evidence::Evidence;
pub(super) use patience::Stopwatch;
use search::{Pace, Search};
use trials::{Move, Trial};

use super::state::{GroupId, PartId, State};

#[derive(Default)]
pub(super) struct Progress {
    /// Participants that are running or queued.
    pub(super) busy: u32,
    /// Groups that may have come to a stop.
    restless: Vec<GroupId>,
    /// Unclaimed variables whose queue may need a turn.
    pub(super) freed: Vec<VarId>,
    /// Unclaimed variables with a guest on the way, and how many alarms have found them so.
    batons: BTreeMap<VarId, u32>,
    /// Groups with a stopwatch.
    watched: BTreeSet<GroupId>,
    benched: Vec<PartId>,
    pub(super) trial: Option<Trial>,
    moves: VecDeque<Move>,
    /// Groups that wait for the trial to end, to start their own.
    deferred: Vec<GroupId>,
    pub(super) held: Vec<PartId>,
    /// The wake-ups that failed moves have cost since a transaction last ended.
    wasted: u64,
    /// Set when a crowd has had to be split. A stuck group then waits a moment for a partner before
    /// it lets in those who merely conflict with it. Cleared once such a wait has been in vain.
    pub(super) holds_back: bool,
    search: Option<Box<Search>>,
    pace: Pace,
    alarm_soon: bool,
    alarm_at: Option<Instant>,
}

impl Progress {
    pub(super) fn reconsider(&mut self, group: GroupId) {
        if self.restless.last() != Some(&group) {
            self.restless.push(group);
        }
    }

    pub(super) fn baton_passed(&mut self, var: VarId) {
        self.batons.insert(var, 0);
        self.alarm_soon = true;
    }

    pub(super) fn bench(&mut self, id: PartId) {
        self.benched.push(id);
        self.alarm_soon = true;
    }

    pub(super) fn inputs_changed(&mut self) {
        self.interrupt();
        self.want_search();
    }

    pub(super) fn root_ended(&mut self, was_cast: bool) {
        (self.wasted, self.pace.spent) = (0, 0);
        self.want_search();
        if let Some(trial) = self.trial.as_mut().filter(|_| was_cast) {
            trial.succeeded = true;
        }
    }

    /// Whether the timer should come soon, and when else.
    pub(super) fn take_alarms(&mut self) -> (bool, Option<Instant>) {
        (mem::take(&mut self.alarm_soon), self.alarm_at.take())
    }

    fn alarm_at(&mut self, at: Instant) {
        self.alarm_at = Some(self.alarm_at.map_or(at, |other| other.min(at)));
    }

    fn is_occupied(&self) -> bool {
        self.trial.is_some() || self.search.is_some()
    }

    /// For a domain that has settled with no roots left.
    pub(super) fn reset(&mut self) {
        self.batons.clear();
        self.benched.clear();
        self.pace = Pace::default();
        self.holds_back = false;
        (self.alarm_soon, self.alarm_at) = (false, None);
    }
}

impl State {
    /// Does whatever can be done without waiting for a participant or the clock.
    pub(in crate::engine) fn settle(&mut self) {
        loop {
            if let Some(group) = self.progress.restless.pop() {
                self.advance(group);
            } else if let Some(var) = self.progress.freed.pop() {
                self.pass_baton(var);
            } else if let Some(trial) = &self.progress.trial {
                if trial.busy > 0 {
                    return;
                }
                self.continue_trial();
            } else if self.progress.search.is_some() {
                self.continue_search();
            } else if !self.progress.held.is_empty() || !self.progress.deferred.is_empty() {
                self.release_held();
            } else if !self.begin_search_if_due() && !self.begin_move() {
                return;
            }
        }
    }

    /// Whether only something from outside can make anything happen.
    pub(in crate::engine) fn is_at_rest(&self) -> bool {
        let progress = &self.progress;
        progress.busy == 0
            && !progress.is_occupied()
            && !progress.pace.is_wanted
            && progress.benched.is_empty()
    }

    /// One trial or search goes on; if both domains have one, the other's is given up.
    pub(in crate::engine) fn absorb_progress(&mut self, other: &mut Self) {
        if self.progress.is_occupied() {
            other.end_trial();
            other.progress.search = None;
        } else {
            self.progress.trial = other.progress.trial.take();
            self.progress.search = other.progress.search.take();
        }
        let (ours, theirs) = (&mut self.progress, &mut other.progress);
        ours.busy += mem::take(&mut theirs.busy);
        ours.restless.append(&mut theirs.restless);
        ours.freed.append(&mut theirs.freed);
        ours.batons.extend(mem::take(&mut theirs.batons));
        ours.watched.extend(mem::take(&mut theirs.watched));
        ours.benched.append(&mut theirs.benched);
        ours.moves.append(&mut theirs.moves);
        ours.deferred.append(&mut theirs.deferred);
        ours.held.append(&mut theirs.held);
        ours.holds_back |= mem::take(&mut theirs.holds_back);
        ours.pace.absorb(mem::take(&mut theirs.pace));
        ours.inputs_changed();
    }
}
