//! Groups that have stopped, with nothing on its way to them.
//!
//! A stuck holder is rolled back for any queuer that has not gone first yet. It is then *demoted*: it
//! ranks behind all who have never been stuck, or else each newcomer would wait until every stuck
//! transaction had been tried again. So each of those who share a claim goes first in turn, and merges
//! from need as usual, until one commits or all are known to be stuck.

use std::time::Duration;

use stm_core::diagnostics::Cause;
use stm_core::seam::Ticket;
use stm_core::seam::sync::Ordering;

use super::patience::{Behind, Queuer};
use super::{MOMENT, PATIENCE, PAUSE_PER_STEP, QUIET, Round, TICK, doubled};
use crate::engine::{
    File, GroupId, Kind, Knowledge, NodeId, Part, Rank, Reason, State, Taste, TransactionId,
};

impl Round<'_> {
    /// Decides what to try for a stuck group that is in no case.
    pub(super) fn examine(&mut self, id: GroupId, behind: &Behind) {
        if self.engine.wake_outdone(id) {
            return;
        }
        self.review_other_givers(id);
        self.members(id).into_iter().for_each(|member| self.note_return(member));
        if self.engine.groups[id].queued > 0 {
            // If it is untried itself, those in its way are rolled back for it.
            if self.knowledge_of(id) > Knowledge::Untried
                && let Some(queuer) = behind.untried
            {
                self.evict(id, Some(queuer));
            } else if self.knowledge_of(id) > Knowledge::Untried
                && self.obstacles(id).all(|one| self.engine.groups[one.0].is_resting)
            {
                // Those in its way have been searched, but perhaps before it came.
                if self.knowledge_of(id) == Knowledge::Searched {
                    self.rest(id)
                } else {
                    self.search(id)
                }
            }
            return;
        }
        let (since, vain) = (self.progress_time(id), self.vain_evictions(id));
        // Others who are like one that was stuck need not each wait for a moment.
        let was_evicted = self
            .engine
            .file(self.engine.groups[id].members[0])
            .is_some_and(|file| file.was_evicted);
        let is_hopeless = vain == 0
            && self
                .prospects(id, behind.untried)
                .all(|node| was_evicted && !self.could_change(id, node));
        let is_urgent = match behind.untried {
            Some(queuer) => {
                !self.engine.groups[self.engine.group_of(queuer.id)].rank.is_demoted()
                    || is_hopeless && self.can_afford(id, queuer.node)
            }
            None => self.has_other_giver(id),
        };
        let is_idle = self.engine.groups[id].holds.is_empty() && !self.may_need_search(id, behind);
        let need_not_wait = is_idle || is_hopeless && is_urgent;
        if !need_not_wait && !self.has_come(id, since.saturating_add(doubled(MOMENT, vain))) {
            return;
        }
        if behind.untried.is_none() && self.is_picky(id) {
            return;
        }
        let invited = self.engine.outbox.wakes.len();
        if self.engine.open(id)
            && (self.engine.outbox.wakes.len() > invited || !self.engine.outbox.sleepers.is_empty())
        {
            self.review_of(id).progress = None;
            return self.engine.put_on_agenda(id);
        }
        if behind.untried.is_some() || is_hopeless && is_urgent {
            return self.evict(id, behind.untried);
        } else if !self.may_need_search(id, behind) {
            return self.rest(id);
        }
        let is_single = self.engine.groups[id].members.len() == 1;
        if is_single && self.knowledge_of(id) < Knowledge::Searched || behind.first.is_some() {
            self.mark(id);
        }
        if behind.first.is_some() && self.gather(id) {
        } else if self.knowledge_of(id) == Knowledge::Searched && !is_urgent {
            self.rest(id);
        } else if is_single {
            self.search(id);
        } else if self.has_come(id, since.saturating_add(self.quiet_for(id))) {
            if is_urgent || self.deserves_restart(id) {
                self.evict(id, None);
            } else {
                self.search(id);
            }
        }
    }

    /// Whether the stuck group is to start again before it is searched. A member that has returned may be able
    /// to end by now, whatever else goes on around it.
    pub(super) fn deserves_restart(&self, id: GroupId) -> bool {
        let engine = &*self.engine;
        engine.groups[id].members.len() > 1
            && self.knowledge_of(id) == Knowledge::Untried
            && engine
                .participants_of(id)
                .any(|one| engine.participants[one].state == State::Returned)
    }

    /// Whether the stuck group may be rolled back now for one that has been stuck itself. Each commit has all
    /// such go first again, so that is paced.
    fn can_afford(&mut self, id: GroupId, node: NodeId) -> bool {
        let steps = self.engine.groups[id]
            .members
            .iter()
            .map(|&one| self.engine.transactions[one].steps + 1);
        let cost = PAUSE_PER_STEP * steps.sum::<u32>();
        let paid_until = &mut self.engine.nodes[node].crowd_mut().memory.paid_until;
        let can_afford = *paid_until <= self.now + MOMENT;
        if can_afford {
            *paid_until = self.now.max(*paid_until) + cost;
        }
        can_afford
    }

    fn vain_evictions(&self, id: GroupId) -> u32 {
        let files =
            self.engine.groups[id].members.iter().filter_map(|&member| self.engine.file(member));
        files.map(|file| file.vain_evictions).max().unwrap_or(0)
    }

    /// How long the group must have been stuck before it is undone with nobody queuing for that. Partners
    /// are most likely in the middle of a conversation, so they get longer.
    pub(super) fn quiet_for(&self, id: GroupId) -> Duration {
        let is_merged = self.engine.groups[id].members.len() > 1;
        doubled(if is_merged { PATIENCE / 4 } else { QUIET }, self.vain_evictions(id))
    }

    /// The nodes at which the group's participants wait.
    pub(super) fn waits(&self, id: GroupId) -> impl Iterator<Item = NodeId> {
        let participants =
            self.engine.participants_of(id).map(|one| &self.engine.participants[one]);
        participants.flat_map(|one| one.wishes.iter().map(|wish| wish.node))
    }

    /// No commit can change a variable that the group holds itself.
    pub(super) fn could_change(&self, id: GroupId, node: NodeId) -> bool {
        self.engine.nodes[node].pool.is_some() || self.engine.hold_of(id, node).is_none()
    }

    /// The nodes at which the group waits, less those at which a holder is known to wait in vain.
    ///
    /// That is never known of a variable that each attempt makes anew. The receipt of a party to a meeting is one,
    /// and no time alone will change it. Any other may be a timer. That is left out only for a queuer that has been
    /// stuck too, or else a crowd would take ever longer over going first in turn.
    fn prospects(&self, id: GroupId, queuer: Option<Queuer>) -> impl Iterator<Item = NodeId> {
        let (engine, born) = (&*self.engine, self.engine.groups[id].born);
        let file = queuer.and_then(|one| engine.file(engine.participants[one.id].transaction));
        let skips_new = file.is_some_and(|file| file.was_evicted);
        let participants = engine.participants_of(id).map(|one| &engine.participants[one]);
        let waits = participants.flat_map(move |one| {
            let receipt = one.handle.own.receipt.load(Ordering::Relaxed);
            one.wishes
                .iter()
                .map(|wish| wish.node)
                .filter(move |&node| engine.nodes[node].slot.identity() != receipt)
        });
        let is_new = move |node: NodeId| {
            engine.nodes[node].pool.is_none() && engine.nodes[node].born >= born
        };
        waits.filter(move |&node| !(self.is_dead_end(node) || skips_new && is_new(node)))
    }

    fn is_dead_end(&self, node: NodeId) -> bool {
        self.engine.nodes[node].crowd.as_ref().is_some_and(|crowd| crowd.memory.is_dead_end)
    }

    /// Whether another order of steps could show anybody something that they have not seen. That is not so
    /// for those who only wait, each with its whole offer posted.
    fn may_need_search(&self, id: GroupId, behind: &Behind) -> bool {
        let (engine, group) = (&*self.engine, &self.engine.groups[id]);
        let member = group.members[0];
        let mut nodes =
            group.holds.iter().map(|&hold| engine.holds[hold].node).chain(self.waits(id));
        let hides_something = |node: NodeId| {
            let Some(crowd) = &engine.nodes[node].crowd else { return false };
            let waiters =
                crowd.watchers.iter().chain(crowd.takers.iter()).map(|one| engine.group_of(one.1));
            crowd.notes.keys().any(|&other| other != member)
                || engine.nodes[node].is_rewritten
                    && waiters.chain(engine.holders(node, Part::Writer)).any(|other| other != id)
        };
        // A step tries the offers at the variables that it reads only in some of their combinations.
        // A giver of messages is among them if its writes, or another's, can change what a guard says.
        let is_value = |node: NodeId| engine.nodes[node].pool.is_none() || engine.is_count(node);
        let sees_writes = self.waits(id).any(|node| {
            is_value(node) && engine.holders(node, Part::Writer).any(|other| other != id)
        });
        let mut writers = self.waits(id).flat_map(|node| {
            let is_lack = |one| {
                engine
                    .requests(one)
                    .any(|wish| wish.node == node && matches!(wish.kind, Kind::Await(_)))
            };
            let is_counted = engine.nodes[node].pool.is_none()
                || engine.participants_of(id).any(|one| engine.participants[one].has_counted)
                || !engine.participants_of(id).any(is_lack)
                    && (sees_writes || engine.is_count(node));
            engine
                .holders(node, Part::Writer)
                .take_while(move |_| is_counted)
                .filter(|&other| other != id)
        });
        // A count is seen only as each dealer has left it, and may have been right after an earlier step.
        let has_several_steps = |other: GroupId| {
            let members = engine.groups[other].members.iter();
            other != id && members.map(|&one| engine.transactions[one].steps).sum::<u32>() > 1
        };
        let misses_counts =
            engine.participants_of(id).any(|one| engine.participants[one].has_counted)
                && self
                    .waits(id)
                    .filter(|&node| engine.nodes[node].pool.is_some())
                    .any(|node| engine.holders(node, Part::Writer).any(has_several_steps));
        group.members.len() > 1
            || misses_counts
            || engine.file(member).is_some_and(|file| file.taste != Taste::Any)
            || engine.transactions[member].has_branched
            || behind.first.is_some()
            || nodes.any(hides_something)
            || writers.next().is_some_and(|first| writers.any(|other| other != first))
    }

    /// Nothing is left to try for the group, and so perhaps for those behind it.
    fn rest(&mut self, id: GroupId) {
        if !self.engine.groups[id].is_resting {
            self.engine.set_resting(id, true);
            self.engine.groups[id].has_rested = true;
            let behind = self.queuers(id).flatten().map(|queuer| self.engine.group_of(queuer.id));
            let behind: Vec<_> = behind
                .chain(self.engine.held_back_by(id))
                .filter(|&other| !self.engine.groups[other].is_resting)
                .collect();
            self.next.extend(behind);
        }
    }

    /// Rolls back a stuck group, and demotes those of it that wait.
    fn evict(&mut self, id: GroupId, queuer: Option<Queuer>) {
        let (engine, is_queued) = (&*self.engine, self.engine.groups[id].queued > 0);
        let may_be_vain =
            !is_queued && self.prospects(id, queuer).any(|node| self.could_change(id, node));
        let is_parked = |&member: &TransactionId| {
            engine.transactions[member]
                .participants()
                .any(|one| engine.participants[one].state == State::Parked)
        };
        let blamed: Vec<_> = engine.groups[id].members.iter().copied().filter(is_parked).collect();
        let by = queuer.map(|queuer| engine.participants[queuer.id].transaction);
        if !is_queued {
            self.mark(id);
            for node in self.waits(id).collect::<Vec<_>>() {
                self.engine.nodes[node].crowd_mut().memory.is_dead_end = true;
            }
        }
        let members = self.members(id);
        if queuer.is_none() && self.has_other_giver(id) && !self.lacks_several(id) {
            for &taker in members.iter().filter(|member| !blamed.contains(member)) {
                self.engine.file_mut(taker).taste = Taste::Fresh;
            }
        }
        // At a barrier each newcomer puts what is known of the others out of date, but evictions are remembered.
        let is_crowd = self.lacks_several(id);
        let has_been_stuck =
            |file: &File| is_crowd && file.was_evicted || file.knowledge > Knowledge::Untried;
        let is_second_try = queuer.is_none()
            && members.iter().any(|&one| self.engine.file(one).is_some_and(has_been_stuck));
        // What a transaction has done so far can be told from its holds only if it has not merged.
        let is_single = |&one: &TransactionId| {
            self.engine.groups[self.engine.transactions[one].group].members.len() == 1
        };
        for &one in members.iter().chain(&by.filter(is_single)) {
            self.engine.file_mut(one).is_tracked = true;
        }
        let cause = if queuer.is_some() { Cause::Displaced } else { Cause::Rearranged };
        self.engine.roll_back(id, Reason { cause, by, at: queuer.map(|queuer| queuer.node) });
        // An elder partner would win a deadlock with the queuer, and then get stuck in the same way.
        for &partner in members.iter().filter(|_| queuer.is_some()) {
            if !blamed.contains(&partner) && !self.engine.transactions[partner].rank.is_demoted() {
                self.engine.set_rank(partner, Rank::of(Ticket::next()));
            }
        }
        // They have got stuck twice by starting all at once, so now they start one at a time.
        for (pair, place) in members.windows(2).zip(1..).filter(|_| is_second_try) {
            self.bench(pair[1], self.now + TICK * place);
            self.engine.file_mut(pair[1]).follows = Some(pair[0]);
            self.engine.file_mut(pair[0]).away_since = None;
        }
        for member in blamed {
            let (rank, file) =
                (self.engine.transactions[member].rank, self.engine.file_mut(member));
            // What it waits for has changed since it was last evicted, so it may only have needed more time.
            // It gets that, and leaves the others more than as much.
            let is_repeat = std::mem::replace(&mut file.was_evicted, true);
            let is_vain = is_repeat && may_be_vain;
            file.vain_evictions += u32::from(is_vain);
            let vain = file.vain_evictions;
            file.promote_at = None;
            file.age = Some(rank).filter(|rank| !rank.is_demoted()).or(file.age);
            self.engine.set_rank(member, Rank::demoted());
            if is_vain && queuer.is_some() {
                self.bench(
                    member,
                    self.now.saturating_add(doubled(MOMENT, vain).saturating_mul(vain)),
                );
            }
        }
    }
}
