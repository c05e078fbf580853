//! Those who keep others waiting while they run.
//!
//! The engine cannot tell a slow participant from one that will never come back, so this goes by the
//! clock. Each overrun makes the next patience four times as long, so a transaction of any length ends after a few.

use std::time::Duration;

use rustc_hash::FxHashSet;
use stm_core::diagnostics::Cause;
use stm_core::seam::Ticket;
use stm_core::seam::sync::Ordering;

use super::{PATIENCE, QUIET, Round, doubled};
use crate::engine::{
    GroupId, Kind, Knowledge, NodeId, Part, ParticipantId, Rank, Reason, State, TransactionId,
    Trial,
};

/// An overrun doubles the patience this many times.
pub(super) const DOUBLINGS: u32 = 2;

/// One who is kept waiting, and where.
#[derive(Clone, Copy)]
pub(super) struct Queuer {
    pub(super) id: ParticipantId,
    pub(super) node: NodeId,
}

/// Who is kept waiting by a group.
#[derive(Default)]
pub(super) struct Behind {
    /// The first who wants anything but a service's place.
    pub(super) first: Option<Queuer>,
    pub(super) wants_place: Option<Queuer>,
    /// The first who has not gone first since its inputs last changed. Only a stopped group has one.
    pub(super) untried: Option<Queuer>,
}

impl Round<'_> {
    /// All whom the group keeps waiting, node by node and in the order of each queue.
    pub(super) fn queuers(
        &self,
        id: GroupId,
    ) -> impl Iterator<Item = impl Iterator<Item = Queuer>> {
        let engine = &*self.engine;
        let held =
            engine.groups[id].holds.iter().map(|&hold| (engine.holds[hold].node, Some(hold)));
        // One that queues at several nodes holds others back at those that are free.
        let queued = engine.participants_of(id).take_while(move |_| engine.groups[id].queued > 0);
        let queued = queued
            .filter(|&one| engine.requests(one).nth(1).is_some())
            .flat_map(|one| engine.requests(one));
        let nodes = held.chain(queued.map(|wish| (wish.node, None)));
        nodes.filter_map(|(node, hold)| Some((node, hold, engine.nodes[node].crowd.as_ref()?))).map(
            move |(node, hold, crowd)| {
                let is_ahead = move |one| match hold {
                    Some(hold) => !engine.is_kept_out(one, hold),
                    None => engine.group_of(one) != id,
                };
                let claimants =
                    crowd.queue.iter().map(|entry| entry.1).skip_while(move |&one| is_ahead(one));
                let takers = crowd.takers.iter().map(|entry| entry.1);
                let takers = takers
                    .take_while(move |_| hold.is_some_and(|hold| engine.holds[hold].taken > 0));
                let takers = takers
                    .filter(move |&one| engine.is_outdone(one, node, engine.take_at(one, node).1));
                claimants
                    .chain(takers)
                    .filter(move |&one| engine.group_of(one) != id)
                    .map(move |one| Queuer { id: one, node })
            },
        )
    }

    pub(super) fn behind(&self, id: GroupId) -> Behind {
        let (engine, mut behind) = (&*self.engine, Behind::default());
        let is_untried = |queuer: &Queuer| {
            let group = engine.group_of(queuer.id);
            engine.groups[group].trial != Trial::None
                || self.knowledge_of(group) == Knowledge::Untried
        };
        let is_demoted =
            |queuer: &Queuer| engine.groups[engine.group_of(queuer.id)].rank.is_demoted();
        for queuers in self.queuers(id) {
            let mut queuers = queuers.peekable();
            let Some(&first) = queuers.peek() else { continue };
            let kind = if engine.nodes[first.node].is_places() {
                &mut behind.wants_place
            } else {
                &mut behind.first
            };
            kind.get_or_insert(first);
            let is_controlled =
                engine.groups[id].running == 0 || engine.groups[id].trial != Trial::None;
            if is_controlled && behind.untried.is_none_or(|one| is_demoted(&one)) {
                behind.untried = queuers.find(is_untried).or(behind.untried);
            }
        }
        behind
    }

    /// The groups that the group's participants queue for.
    pub(super) fn obstacles(&self, id: GroupId) -> impl Iterator<Item = (GroupId, NodeId)> {
        let engine = &*self.engine;
        let wishes = engine
            .participants_of(id)
            .flat_map(move |one| engine.requests(one).map(move |wish| (one, wish)));
        wishes.flat_map(move |(one, wish)| {
            engine.obstacles(one, wish).0.map(move |other| (other, wish.node))
        })
    }

    /// Has the holders reviewed at each node at which the group queues, once in a round.
    pub(super) fn report_obstacles(&mut self, id: GroupId) {
        let requests = self.engine.participants_of(id).flat_map(|one| self.engine.requests(one));
        let requests = requests.filter(|wish| !matches!(wish.kind, Kind::Turn(_)));
        for node in requests.map(|wish| wish.node).collect::<Vec<_>>() {
            let (round, crowd) = (self.supervisor.rounds, self.engine.nodes[node].crowd_mut());
            if std::mem::replace(&mut crowd.memory.reported_in, round) != round {
                // The first to report does so for all at the node, whatever it wants there itself.
                let engine = &*self.engine;
                let crowd = engine.nodes[node].crowd.as_ref().expect("the wish is registered");
                let takers = engine.takers_of_parts(node).take_while(|_| !crowd.takers.is_empty());
                let in_the_way = crowd.queue.first().into_iter().flat_map(|(_, head)| {
                    let holders =
                        [Part::Writer, Part::Reader].map(|part| engine.holders(node, part));
                    holders.into_iter().flatten().chain([engine.group_of(head)])
                });
                let has_due = |group: &crate::engine::Group| {
                    group.review.as_ref().is_some_and(|review| review.blocking_since.is_some())
                };
                let others = takers.chain(in_the_way);
                self.next.extend(
                    others.filter(|&other| other != id && !has_due(&self.engine.groups[other])),
                );
            }
        }
    }

    /// Has the open transactions that queue for a sealed group reviewed, since they may have come before it was
    /// sealed. Each then has a time at which it gives way.
    pub(super) fn report_queuers(&mut self, id: GroupId) {
        let engine = &*self.engine;
        let queuers = self.queuers(id).flatten().map(|queuer| &engine.participants[queuer.id]);
        let unaware: Vec<_> = queuers
            .filter(|queuer| !queuer.handle.profile().is_plain)
            .map(|queuer| engine.transactions[queuer.transaction].group)
            .filter(|&one| engine.groups[one].review.as_ref().is_none_or(|one| one.due.is_none()))
            .collect();
        self.next.extend(unaware);
    }

    /// Whether something that the stopped group waits for, directly or not, is moving.
    pub(super) fn is_expecting(&self, id: GroupId) -> bool {
        let engine = &*self.engine;
        let (mut visited, mut next) = (FxHashSet::default(), vec![id]);
        while let Some(id) = next.pop() {
            let group = &engine.groups[id];
            let has_turns = |node: NodeId| {
                engine.nodes[node].crowd.as_ref().is_some_and(|crowd| crowd.turns.is_any())
            };
            if engine.participants_of(id).any(|one| {
                engine
                    .requests(one)
                    .any(|wish| !matches!(wish.kind, Kind::Await(_)) && has_turns(wish.node))
            }) || group.waiting > 0 && engine.has_invited(id)
            {
                return true;
            }
            let servers = engine.untaken_offers(id).flat_map(|node| engine.servers(node, id));
            for other in self.obstacles(id).map(|one| one.0).chain(servers) {
                if engine.groups[other].running > 0 || engine.groups[other].is_decided {
                    return true;
                }
                next.extend(visited.insert(other).then_some(other));
            }
        }
        false
    }

    /// The patience of a transaction, with the doublings that it has inherited.
    pub(super) fn patience(&self, id: TransactionId, inherited: u32) -> Duration {
        let stated = self.engine.root_of(id).handle.profile().patience;
        let doublings = self.engine.file(id).map_or(0, |file| file.doublings);
        doubled(stated.unwrap_or(PATIENCE).max(Duration::from_nanos(1)), doublings.max(inherited))
    }

    /// The doublings that a holder inherits from those who have overrun at the node before it. Most inherit one
    /// overrun's worth, or else each of a row of endless holders would multiply the wait of those behind them.
    /// The eighth gets eight times the patience, the sixteenth sixteen times, and so on, as do those who follow
    /// if it commits. So a long queue of slow holders delivers before each of them has failed once.
    fn inherited_at(&self, node: NodeId) -> u32 {
        match self.engine.nodes[node].crowd.as_ref().map_or(0, |crowd| crowd.memory.overruns) {
            0 => 0,
            overruns => DOUBLINGS.max((overruns + 1).trailing_zeros()),
        }
    }

    pub(super) fn patience_of(&self, id: GroupId, inherited: u32) -> Duration {
        self.engine.groups[id]
            .members
            .iter()
            .map(|&member| self.patience(member, inherited))
            .max()
            .unwrap_or_default()
    }

    /// A woken task may never be polled, so its turn passes on, and in the end its partners are freed.
    /// True if the group has been rolled back for that.
    pub(super) fn lapse(&mut self, id: GroupId) -> bool {
        let stalling = self.engine.participants_of(id).find(|&one| self.engine.stalls_lanes(one));
        let now = self.now;
        let since = &mut self.review_of(id).stalling_since;
        *since = stalling.and(since.or(Some(now)));
        if let Some((one, since)) = stalling.zip(*since)
            && self.has_come(id, since + QUIET)
        {
            self.engine.pass_on_lanes(one);
        }
        let woken = self
            .engine
            .participants_of(id)
            .filter(|&one| self.engine.participants[one].state == State::Woken);
        let woken: Vec<_> = woken.collect();
        let stamp = self.engine.groups[id].changed_at;
        let seen = &mut self.review_of(id).woken;
        seen.take_if(|seen| seen.0 != stamp || woken.is_empty());
        if woken.is_empty() {
            return false;
        }
        let since = seen.get_or_insert((stamp, now)).1;
        if self.has_come(id, since + QUIET) {
            woken.into_iter().for_each(|one| self.engine.withdraw(one));
        }
        let has_partners = self.engine.groups[id].members.len() > 1;
        has_partners
            && self.has_come(id, since.saturating_add(self.patience_of(id, 0)))
            && self.overrun(id, None)
    }

    /// Counts the time for which the group keeps others waiting. True if it has been rolled back for that.
    pub(super) fn charge(&mut self, id: GroupId, behind: &Behind, is_stuck: bool) -> bool {
        let (engine, group) = (&*self.engine, &self.engine.groups[id]);
        // Whoever it queues for is charged in its stead, unless that is a handler.
        let mut obstacles =
            self.obstacles(id).filter(|one| !engine.nodes[one.1].is_places()).peekable();
        let is_excused = is_stuck || group.running == 0 && obstacles.peek().is_some();
        let is_open =
            group.members.iter().any(|&member| !engine.root_of(member).handle.profile().is_plain);
        let sealed = obstacles.find(|one| engine.groups[one.0].seal.is_some()).filter(|_| is_open);
        drop(obstacles);
        let mut shares = group.shares.iter().map(|&hold| &engine.holds[hold]);
        let needless = shares
            .find(|hold| hold.has_risen && engine.free_parts(hold.node) > 0)
            .map(|hold| hold.node);
        let node = behind.first.map(|one| one.node).or(needless).filter(|_| !is_excused);
        let wants_place = behind.wants_place.filter(|_| node.is_none() && group.running > 0);

        // The sealed group's resources may be waiting for something that this one holds outside memory.
        if let Some((holder, node)) = sealed {
            let since = self.progress_time(id).max(self.progress_time(holder));
            if self.has_come(id, since.saturating_add(self.patience_of(id, 0))) {
                return self.overrun(id, Some((node, behind.first)));
            }
        }
        let now = self.now;
        let review = self.review_of(id);
        review.blocked_for +=
            review.blocking_since.take().map_or(Duration::ZERO, |since| now - since);
        let Some(node) = node.or(wants_place.map(|one| one.node)) else {
            if behind.first.is_none() {
                review.blocked_for = Duration::ZERO;
            }
            return false;
        };
        review.blocking_since = Some(now);
        let blocked_for = review.blocked_for;
        let patience = self.patience_of(id, self.inherited_at(node));
        if !self.has_come(id, now.saturating_add(patience.saturating_sub(blocked_for))) {
            return false;
        } else if wants_place.is_some() && self.ping(id) {
            self.review_of(id).blocked_for = Duration::ZERO;
            return self.has_come(id, now.saturating_add(patience));
        }
        self.overrun(id, Some((node, behind.first.or(wants_place))))
    }

    /// A handler that is polled keeps its place, as it would under plain tokio. Only a wake-up can tell
    /// it from one that is not. False if one has not answered the last.
    fn ping(&mut self, id: GroupId) -> bool {
        let handlers = self.engine.participants_of(id).map(|one| &self.engine.participants[one]);
        let handlers: Vec<_> =
            handlers.filter(|one| one.place.is_some()).map(|one| one.handle.clone()).collect();
        handlers.into_iter().all(|handle| {
            let is_silent = handle.is_pinged.swap(true, Ordering::Relaxed)
                && !handle.own.is_polled.load(Ordering::Relaxed);
            self.engine.outbox.wakes.push((handle, false));
            !is_silent
        })
    }

    /// Rolls the group back. Its slow members go behind those whom they held up, and get more time.
    /// Always true.
    pub(super) fn overrun(&mut self, id: GroupId, cause: Option<(NodeId, Option<Queuer>)>) -> bool {
        let (engine, patience) = (&*self.engine, self.patience_of(id, 0));
        let is_slow = |&member: &TransactionId| {
            engine.groups[id].running == 0
                || engine.groups[id].seal.is_some()
                || engine.transactions[member]
                    .participants()
                    .any(|one| engine.participants[one].state.runs())
        };
        let slow: Vec<_> = engine.groups[id].members.iter().copied().filter(is_slow).collect();
        let by = cause
            .and_then(|cause| cause.1)
            .map(|queuer| engine.participants[queuer.id].transaction);
        let at = cause.map(|cause| cause.0);
        let inherited = at.map_or(0, |node| self.inherited_at(node));
        let has_overrun =
            |one: &TransactionId| engine.file(*one).is_some_and(|file| file.doublings > 0);
        // One that overruns again may never end. It stays out for as long as it has held, and so do those like
        // it. The others then have half of the time, however many such holders there are.
        let mut benched: Vec<_> = slow.iter().copied().filter(has_overrun).collect();
        if !benched.is_empty() {
            let queuers = self.queuers(id).flatten();
            let queuers = queuers.map(|queuer| engine.participants[queuer.id].transaction);
            benched.extend(queuers.filter(has_overrun));
        }
        self.engine.roll_back(id, Reason { cause: Cause::Overran, by, at });
        at.into_iter().for_each(|node| self.engine.nodes[node].crowd_mut().memory.overruns += 1);
        for member in slow {
            let file = self.engine.file_mut(member);
            file.doublings = file.doublings.max(inherited) + DOUBLINGS;

            if !self.engine.transactions[member].rank.is_demoted() {
                self.engine.set_rank(member, Rank::of(Ticket::next()));
            }
        }
        for one in benched {
            if !matches!(self.engine.root_of(one).state, State::Restarting | State::Benched) {
                let group = self.engine.transactions[one].group;
                self.engine.roll_back(group, Reason { cause: Cause::Displaced, by, at });
            }
            // Whoever has had the least time so far comes back first.
            let absence = patience.saturating_add(self.patience(one, 0) / 16);
            self.bench(one, self.now.saturating_add(absence));
            self.engine.put_on_agenda(self.engine.transactions[one].group);
        }
        true
    }
}
