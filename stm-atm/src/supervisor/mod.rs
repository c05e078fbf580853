//! Everything that needs a clock or a wide view.
//!
//! The engine puts a group on the agenda when it stops, is woken or is kept waiting. The supervisor
//! reviews those that are still there at its next tick, so a transaction that ends promptly never meets
//! it. It tries the cheapest remedy first:
//!
//! 1. [`patience`]: pass on a turn that is not used, and roll back a holder that takes too long.
//! 2. [`stuck`]: roll back a stuck holder for a queuer that has not gone first yet, and let its takers
//!    try other [`givers`].
//! 3. [`gather`]: merge into a stuck holder those behind it that are stuck by themselves.
//! 4. [`search`]: try every subset of a tangle, in every order.
//!
//! What has been tried in vain is the [`knowledge`] in a transaction's file. It holds until something
//! that the transaction has touched is committed anew. When nothing is left to try, no alarm is set.

mod case;
mod gather;
mod givers;
mod knowledge;
mod orders;
mod patience;
mod search;
mod stuck;
mod tangle;

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::mem;
use std::time::Duration;

use slab::Slab;

use self::case::Case;
use crate::engine::{Engine, GroupId, Incident, Knowledge, Review, State, TransactionId};

/// How long the agenda waits.
pub(crate) const TICK: Duration = Duration::from_millis(1);
/// How long a group must have made no progress before it counts as stuck.
const MOMENT: Duration = Duration::from_millis(2);
/// How long a turn is kept, and how long a tangle must have been undisturbed before it is searched.
const QUIET: Duration = Duration::from_millis(10);
/// How long a holder may keep others waiting, unless it has stated its own.
const PATIENCE: Duration = Duration::from_millis(250);
/// After a trial that was in vain, its members are left alone for this long for each step that it took.
/// That bounds the supervisor's share of the processor.
const PAUSE_PER_STEP: Duration = Duration::from_micros(100);

/// `base`, doubled so many times.
fn doubled(base: Duration, times: u32) -> Duration {
    base.saturating_mul(1_u32.checked_shl(times).unwrap_or(u32::MAX))
}

/// The supervisor of one domain. Its times count from an arbitrary start.
#[derive(Default)]
pub(crate) struct Supervisor {
    /// When groups are to be reviewed again. An entry counts only if the group's review agrees.
    dues: BinaryHeap<Reverse<(Duration, GroupId)>>,
    cases: Slab<Case>,
    rounds: u64,
}

/// One round of reviews.
struct Round<'a> {
    engine: &'a mut Engine,
    supervisor: &'a mut Supervisor,
    now: Duration,
    /// The groups to review before the round ends.
    next: VecDeque<GroupId>,
}

impl Supervisor {
    /// Deals with the engine's incidents, and at a tick with its agenda and all that is due.
    pub(crate) fn run(&mut self, engine: &mut Engine, now: Duration, is_tick: bool) {
        self.rounds += 1;
        let mut next = VecDeque::new();
        if is_tick {
            while let Some(&Reverse((due, id))) = self.dues.peek().filter(|first| first.0.0 <= now)
            {
                self.dues.pop();
                let review = engine.groups.get_mut(id).and_then(|group| group.review.as_mut());
                next.extend(
                    review.and_then(|review| review.due.take_if(|own| *own == due)).map(|_| id),
                );
            }
            next.extend(engine.take_agenda());
        }
        Round { engine, supervisor: self, now, next }.finish();
    }

    /// When the next review is due, apart from the agenda.
    pub(crate) fn next_due(&mut self, engine: &Engine) -> Option<Duration> {
        let counts = |&Reverse((due, id)): &Reverse<(Duration, GroupId)>| {
            engine
                .groups
                .get(id)
                .and_then(|group| group.review.as_ref())
                .is_some_and(|review| review.due == Some(due))
        };
        if self.dues.capacity() > 64 + 4 * engine.groups.len() {
            self.dues.retain(counts);
            self.dues.shrink_to_fit();
        }
        while self.dues.peek().is_some_and(|first| !counts(first)) {
            self.dues.pop();
        }
        self.dues.peek().map(|first| first.0.0)
    }

    /// Lets go of everything, because the engine's records are about to move.
    pub(crate) fn dismiss(&mut self, engine: &mut Engine, now: Duration) {
        let mut round = Round { engine, supervisor: self, now, next: VecDeque::new() };
        loop {
            round.finish();
            let Some((case, _)) = round.supervisor.cases.iter().next() else { break };
            round.close_case(case, None);
        }
        *self = Self { rounds: self.rounds, ..Self::default() };
    }

    pub(crate) fn has_cases(&self) -> bool {
        !self.cases.is_empty()
    }
}

impl Round<'_> {
    fn finish(&mut self) {
        loop {
            while !self.engine.incidents.is_empty() {
                mem::take(&mut self.engine.incidents)
                    .into_iter()
                    .for_each(|incident| self.hear(incident));
            }
            let Some(id) = self.next.pop_front() else { return };
            let Some(group) = self.engine.groups.get(id) else { continue };
            let is_decided = group.is_decided;
            if group.seal.is_some() {
                self.report_queuers(id);
            }
            if !is_decided {
                self.review(id);
            }
        }
    }

    fn hear(&mut self, incident: Incident) {
        match incident {
            Incident::Stopped(id) if self.engine.groups.get(id).is_some() => {
                self.note_newcomer(id);
                self.next.push_back(id);
            }
            Incident::Committed(node) => self.forget_at(node, true),
            Incident::RolledBack(id, cause) if self.is_live(id) => self.note_rollback(id, cause),
            Incident::Left { written, case } => {
                case.into_iter().for_each(|case| self.close_case(case, None));
                // It may have spoiled a trial, or have kept one from being tried.
                written.into_iter().for_each(|node| self.forget_at(node, false));
            }
            Incident::Published(step) => self.note_published(&step),
            Incident::Stopped(_) | Incident::RolledBack(..) => {}
        }
    }

    fn is_live(&self, id: TransactionId) -> bool {
        self.engine.transactions.get(id).is_some_and(|transaction| !transaction.has_ended())
    }

    fn review(&mut self, id: GroupId) {
        self.progress_time(id);
        if self.review_bench(id) {
            return;
        }
        self.promote(id);
        self.report_obstacles(id);
        let is_stopped = |round: &Self| round.engine.groups[id].running == 0;
        if is_stopped(self) && self.engine.break_cycles(id) || self.lapse(id) {
            return;
        }
        let behind = self.behind(id);
        let is_stuck = is_stopped(self) && !self.is_expecting(id);
        if self.charge(id, &behind, is_stuck) {
            return;
        }
        if !is_stuck && is_stopped(self) {
            self.engine.note_expecting(id);
        }
        if !is_stuck && is_stopped(self) && self.engine.has_invited(id) {
            // One who has been woken for it may not come, or may go away again.
            let since = self.progress_time(id);
            self.has_come(id, self.now + (self.now - since).max(QUIET));
        }
        match self.case_of(id) {
            Some(case) if behind.untried.is_some() => self.close_case(case, None),
            Some(case) => self.advance(case),
            None if is_stuck => self.examine(id, &behind),
            None => self.review_of(id).was_expecting = is_stopped(self),
        }
    }

    fn review_of(&mut self, id: GroupId) -> &mut Review {
        self.engine.groups[id].review.get_or_insert_default()
    }

    /// When the group was first seen as it is now. It has taken no step since.
    fn progress_time(&mut self, id: GroupId) -> Duration {
        let (stamp, now) = (self.engine.groups[id].changed_at, self.now);
        let progress = &mut self.review_of(id).progress;
        progress.take_if(|progress| progress.0 != stamp);
        progress.get_or_insert((stamp, now)).1
    }

    /// Whether `time` has come. If not, the group is reviewed again by then.
    fn has_come(&mut self, id: GroupId, time: Duration) -> bool {
        let has_come = time <= self.now;
        let due = &mut self.review_of(id).due;
        if !has_come && due.is_none_or(|due| time < due) {
            *due = Some(time);
            self.supervisor.dues.push(Reverse((time, id)));
        }
        has_come
    }

    fn members(&self, id: GroupId) -> Vec<TransactionId> {
        self.engine.groups[id].members.to_vec()
    }

    /// The least that is known of any member.
    fn knowledge_of(&self, id: GroupId) -> Knowledge {
        self.engine.groups[id]
            .members
            .iter()
            .map(|&member| self.engine.knowledge(member))
            .min()
            .unwrap_or_default()
    }

    /// Keeps a transaction that has just been rolled back from starting again.
    fn bench(&mut self, id: TransactionId, until: Duration) {
        let file = self.engine.file_mut(id);
        (file.benched_until, file.follows) = (until, None);
        self.engine.set_state(self.engine.transactions[id].root, State::Benched);
    }

    fn unbench(&mut self, id: TransactionId) {
        if self.engine.root_of(id).state == State::Benched {
            self.engine.set_state(self.engine.transactions[id].root, State::Restarting);
            self.engine.summon(id);
            // Whoever follows it waits from now, however long a search has already missed it.
            let file = self.engine.file_mut(id);
            file.away_since.take_if(|_| file.follows.is_some());
        }
    }

    /// Whether the one that a benched transaction follows is still on its way. If so, it is reviewed again.
    fn awaits_leader(&mut self, member: TransactionId, id: GroupId) -> bool {
        let follows = self.engine.file_mut(member).follows;
        let Some(leader) = follows.filter(|&one| self.is_live(one)) else { return false };
        let group = self.engine.transactions[leader].group;
        if self.engine.root_of(leader).state == State::Benched {
            let is_in_line = self.engine.file(leader).is_some_and(|file| file.follows.is_some());
            return is_in_line && !self.has_come(id, self.now + MOMENT);
        }
        (self.engine.groups[group].running > 0 || self.is_expecting(group))
            && !self.is_given_up(leader, id)
    }

    /// Lets a benched transaction go if its time has come. True if the group was one.
    fn review_bench(&mut self, id: GroupId) -> bool {
        let member = self.engine.groups[id].members[0];
        let is_benched = self.engine.root_of(member).state == State::Benched;
        if let Some(file) =
            self.engine.file(member).filter(|file| is_benched && file.case.is_none())
            && self.has_come(id, file.benched_until)
            && !self.awaits_leader(member, id)
        {
            self.unbench(member);
        }
        is_benched
    }
}
