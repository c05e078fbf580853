//! Decides who comes next at a group's claims, and at a location that nobody holds.
//!
//! # Invariants
//! - A running group admits no bystander. They queue by age, so a slow holder ties nobody's fate to
//!   its own.
//! - A stopped group admits partners first. Before any bystander, its finished members get their
//!   chance to commit without the rest, and a partner that usually comes gets a moment to do so.
//! - A group that waits in a queue admits no bystander either, unless that closes a cycle of such
//!   groups. So queues never deadlock.

use std::time::Duration;

use rustc_hash::FxHashSet;
use stm_core::seam::sync::Instant;

use super::agenda::Subject;
use super::lines::{Batch, Line};
use super::state::{GroupState, Rank, Wait};
use super::tuning::{
    LEAST_GRACE, LOSSES_TOLERATED, MEMBERS_WOKEN_AT_ONCE, MOST_GRACE, PARTNER_DELAY,
    PATIENCE_GROWTH,
};
use super::{Command, Moment, Scheduler};
use crate::engine::ledger::{Ended, Ledger, Locations, Published};
use crate::engine::table::{GroupId, LocationId, ParticipantId};

impl Scheduler {
    pub(super) fn review_location(&mut self, at: Moment<'_>, id: LocationId) {
        if !at.ledger.locations().contains(id) {
            return;
        } else if at.ledger[id].is_pool() {
            return self.review_pool(at, id);
        } else if at.ledger[id].holder.is_some() {
            return self.waiters.attend(at.ledger, id);
        }
        let Some(room) = self.waiters.room_for_invitations(Subject::Location(id), at.now) else {
            return;
        };
        let mut contenders = self.waiters.locations[id].lines.first_contenders(room);
        if self.search.keeps_free(id) {
            contenders.retain(|&mut one| self.waiters.place_of(at.ledger, one).0 != Rank::NO_TRIAL);
        }
        let lines = [Line::OnTrial, Line::Partners]
            .map(|line| (line, self.stale_batch(at, id, line, room)));
        for (line, batch) in [(Line::Queue, contenders)].into_iter().chain(lines) {
            batch.into_iter().for_each(|waiter| self.invite_watcher(at, waiter, (id, line)));
        }
    }

    /// Invites it to a location that no group admits it to, unless it has been woken already.
    pub(super) fn invite_watcher(
        &mut self,
        at: Moment<'_>,
        waiter: ParticipantId,
        to: (LocationId, Line),
    ) {
        if self.waiters.participants[waiter].wait.is_running() {
            return;
        }
        self.waiters.invite(at.ledger, waiter, to, false, at.now);
        // Plain writers know nothing of invitations. They are held up for it ever more rarely.
        let (retries, next_turn) = &mut self.waiters.participants[waiter].retries;
        let may_be_overtaken = !at.ledger[to.0].is_pool() || at.ledger.escrow(to.0).committed() > 0;
        if *retries >= LOSSES_TOLERATED.max(*next_turn) && may_be_overtaken {
            *next_turn = retries.saturating_mul(2);
            self.waiters
                .commands
                .push_back(Command::Reserve(waiter, Locations::from_elem(to.0, 1)));
        }
    }

    pub(super) fn review_group(&mut self, at: Moment<'_>, id: GroupId) {
        if !at.ledger.groups().contains(id) || at.ledger[id].is_sealed {
            return;
        }
        self.make_offers(at, id);
        let room = self.waiters.room_for_invitations(Subject::Group(id), at.now);
        match room.filter(|_| self.waiters.groups[id].running == 0) {
            Some(room) => self.review_stopped(at, id, room),
            None => {
                self.admit_overdue_partners(at, id);
                self.review_patience(at, id);
            }
        }
    }

    /// The group may be waiting for them outside the engine.
    fn admit_overdue_partners(&mut self, at: Moment<'_>, id: GroupId) {
        let lines = self.partner_lines(at.ledger, id);
        let group = &mut self.waiters.groups[id];
        if group.running == 0 || lines.iter().all(|&line| group.to_visit[line as usize].is_empty())
        {
            return;
        }
        let due = *group.partners_due.get_or_insert(at.now + PARTNER_DELAY);
        if self.waiters.agenda.has_come(due, Subject::Group(id), at.now) {
            self.waiters.groups[id].partners_due = None;
            lines.iter().for_each(|&line| while self.admit_watchers(at, id, line, usize::MAX) {});
        }
    }

    /// Those outside a trial cannot see its writes, so they wait for its end.
    fn partner_lines(&self, ledger: &Ledger, id: GroupId) -> &'static [Line] {
        match self.waiters.rank_of(ledger, id) {
            Rank::NO_TRIAL => &[Line::OnTrial, Line::Partners],
            _ => &[Line::OnTrial],
        }
    }

    fn review_stopped(&mut self, at: Moment<'_>, id: GroupId, room: usize) {
        let (ledger, rank) = (at.ledger, self.waiters.rank_of(at.ledger, id));
        let is_waiting = !self.waiters.groups[id].queued.is_empty();
        let is_free = rank == Rank::NO_TRIAL && !is_waiting;
        self.waiters.groups[id].partners_due = None;
        self.make_way_for_trials(ledger, id, rank);
        let has_acted = self
            .partner_lines(ledger, id)
            .iter()
            .any(|&line| self.admit_watchers(at, id, line, room))
            || self.has_trials() && self.admit_queued(at, id, room, |waiter| waiter < rank);
        let awaits_taker = !has_acted && is_free && self.awaits_taker(at, id);
        let is_stuck = is_free && !awaits_taker;
        if has_acted
            || awaits_taker && self.saves_place_for_taker(id, at.now)
            || is_stuck && self.split_if_affordable(at, id)
            || is_waiting && self.break_cycle(at, id)
        {
            return;
        }
        let takes_bystanders = !is_waiting && self.has_waited_for_partner(at, id);
        if takes_bystanders {
            self.make_way(ledger, id, rank);
        }
        if takes_bystanders
            && (self.admit_queued(at, id, room, |waiter| waiter <= rank)
                || is_free && self.admit_watchers(at, id, Line::Rivals, room))
        {
            return;
        }
        self.waiters.groups[id].timing.stop();
        if is_stuck && takes_bystanders {
            self.try_hindered(at, id);
            self.want_search(at);
        }
    }

    /// One that is by itself, and in nobody's way, is left alone anyhow.
    fn awaits_taker(&mut self, at: Moment<'_>, id: GroupId) -> bool {
        self.look_for_held_up_takers(at.ledger, id);
        let is_at_risk = self.waiters.groups[id].is_contested || at.ledger[id].members.len() > 1;
        let Some(until) = is_at_risk.then(|| self.taker_expected_until(id, at.now)).flatten()
        else {
            return false;
        };
        self.waiters.groups[id].timing.stop();
        self.waiters.agenda.add_at(Subject::Group(id), until);
        self.put_off.insert(Subject::Group(id));
        true
    }

    /// The next of a location's stale watchers, unless they are put off.
    pub(super) fn stale_batch(
        &mut self,
        at: Moment<'_>,
        id: LocationId,
        line: Line,
        least: usize,
    ) -> Batch {
        let latest = self.waiters.latest(at.ledger, id);
        let lines = &mut self.waiters.locations[id].lines;
        if !lines.has_work(line, latest) {
            return Batch::new();
        }
        let watchers = lines.watchers(line).expect("they watch");
        watchers.next_batch(latest, least, line != Line::OnTrial, at.now).unwrap_or_else(|until| {
            self.put_off.insert(Subject::Location(id));
            self.waiters.agenda.add_at(Subject::Location(id), until);
            Batch::new()
        })
    }

    /// Invites a batch from the first claim that has one. True if there was any.
    fn admit_watchers(&mut self, at: Moment<'_>, id: GroupId, line: Line, least: usize) -> bool {
        let is_urgent = least == usize::MAX;
        while let Some(&claim) = self.waiters.groups[id].to_visit[line as usize].front() {
            let batch = self.stale_batch(at, claim, line, least);
            batch.iter().for_each(|&one| {
                self.waiters.invite(at.ledger, one, (claim, line), is_urgent, at.now)
            });
            if !batch.is_empty() {
                return true;
            }
            self.waiters.groups[id].to_visit[line as usize].pop_front();
            self.waiters.locations[claim].is_listed[line as usize] = false;
        }
        false
    }

    /// Invites up to `most` from one claim's queue, taking the claims in turn. True if there was any.
    fn admit_queued(
        &mut self,
        at: Moment<'_>,
        id: GroupId,
        most: usize,
        is_welcome: impl Fn(Rank) -> bool,
    ) -> bool {
        const QUEUE: usize = Line::Queue as usize;
        for _ in 0..self.waiters.groups[id].to_visit[QUEUE].len() {
            let claims = &mut self.waiters.groups[id].to_visit[QUEUE];
            let claim = claims.pop_front().expect("it has been counted");
            let location = &mut self.waiters.locations[claim];
            let welcome =
                location.lines.queue.iter().take(most).take_while(|place| is_welcome(place.0));
            let batch: Batch = welcome.map(|place| place.2).collect();
            location.is_listed[QUEUE] = location.lines.queue.len() > batch.len();
            claims.extend(location.is_listed[QUEUE].then_some(claim));
            batch.iter().for_each(|&one| {
                self.waiters.invite(at.ledger, one, (claim, Line::Queue), false, at.now)
            });
            if !batch.is_empty() {
                return true;
            }
        }
        false
    }

    /// Follows the queues that a stopped group waits in. If they lead back to it through stopped
    /// groups, it admits the last waiter on the way. A cycle closes only when its last group stops.
    fn break_cycle(&mut self, at: Moment<'_>, id: GroupId) -> bool {
        let Some((waiter, claim)) = self.last_in_cycle(at.ledger, id) else { return false };
        // Urgently, since its step may touch the claims of several in the cycle.
        self.waiters.invite(at.ledger, waiter, (claim, Line::Queue), true, at.now);
        true
    }

    fn last_in_cycle(&self, ledger: &Ledger, id: GroupId) -> Option<(ParticipantId, LocationId)> {
        let waiters = &self.waiters;
        let is_awaited = |&pool: &LocationId| !waiters.locations[pool].lines.queue.is_empty();
        if waiters.groups[id].to_visit[Line::Queue as usize].is_empty()
            && !ledger[id].pools.iter().any(is_awaited)
        {
            return None;
        }
        let (mut seen, mut reached) = (FxHashSet::default(), vec![id]);
        while let Some(group) = reached.pop() {
            for &waiter in waiters.groups[group].queued.iter() {
                let Wait::Queued(claim, _) = waiters.participants[waiter].wait else { continue };
                let is_in_the_way = |&holder: &GroupId| holder != group || !ledger[claim].is_pool();
                for holder in ledger.holders(claim).filter(is_in_the_way) {
                    // A waiter of another rank is admitted, or its holder's is, without any cycle.
                    if waiters.rank_of(ledger, holder) != waiters.rank_of(ledger, id) {
                        continue;
                    } else if holder == id && self.may_try_cycle(ledger, waiter, claim) {
                        return Some((waiter, claim));
                    }
                    let is_new = !waiters.is_active(holder) && seen.insert(holder);
                    reached.extend(is_new.then_some(holder));
                }
            }
        }
        None
    }

    /// At a pool it may need several holders to make way, so it waits until all have stopped.
    fn may_try_cycle(&self, ledger: &Ledger, waiter: ParticipantId, claim: LocationId) -> bool {
        let rank = self.waiters.rank_of(ledger, ledger.group_of(waiter));
        let has_stopped = |holder: GroupId| {
            self.waiters.groups[holder].running == 0 && self.waiters.rank_of(ledger, holder) >= rank
        };
        let others = ledger.holders(claim).filter(|&holder| holder != ledger.group_of(waiter));
        !ledger[claim].is_pool() || others.into_iter().all(has_stopped)
    }

    pub(super) fn awaits_partner(&self, ledger: &Ledger, id: GroupId) -> bool {
        !self.waiters.groups[id].grace.is_zero()
            && self.waiters.rank_of(ledger, id) == Rank::NO_TRIAL
    }

    /// The grace runs only while it keeps someone out. Once in vain, it is not given again.
    fn has_waited_for_partner(&mut self, at: Moment<'_>, id: GroupId) -> bool {
        if !self.awaits_partner(at.ledger, id) || !self.waiters.groups[id].is_contested {
            self.waiters.groups[id].grace_ends = None;
            return true;
        }
        let group = &mut self.waiters.groups[id];
        let ends = *group.grace_ends.get_or_insert(at.now + group.grace);
        if !self.waiters.agenda.has_come(ends, Subject::Group(id), at.now) {
            self.put_off.insert(Subject::Group(id));
            return false;
        }
        (group.grace, group.grace_ends) = (Duration::ZERO, None);
        at.ledger[id]
            .claims
            .iter()
            .for_each(|&claim| self.waiters.locations[claim].habits.expects_partner = false);
        true
    }

    /// Members of the writer's group need no admission, so the first few are woken at once.
    pub(super) fn announce_write(&mut self, at: Moment<'_>, group: GroupId, id: LocationId) {
        for line in [Line::OnTrial, Line::Partners] {
            let latest = self.waiters.latest(at.ledger, id);
            if !self.waiters.locations[id].lines.has_work(line, latest) {
                continue;
            }
            let watchers = self.waiters.locations[id].lines.watchers(line).expect("they watch");
            let first = watchers.stale(latest).take(MEMBERS_WOKEN_AT_ONCE);
            let members: Batch = first.filter(|&one| at.ledger.group_of(one) == group).collect();
            if !members.is_empty() && watchers.can_afford(members.len(), at.now) {
                members
                    .into_iter()
                    .for_each(|one| self.waiters.invite(at.ledger, one, (id, line), false, at.now));
            }
        }
        self.waiters.attend(at.ledger, id);
    }

    pub(super) fn learn_from_step(&mut self, at: Moment<'_>, id: ParticipantId, step: &Published) {
        let (participant, group_id) = (&self.waiters.participants[id], at.ledger.group_of(id));
        let (invitation, is_partner) = (participant.invitation, !participant.passes_unmerged);
        if let Some(invitation) =
            invitation.filter(|one| at.ledger.locations().contains(one.location))
            && let Some(watchers) =
                self.waiters.locations[invitation.location].lines.watchers(invitation.line)
        {
            watchers.has_helped(id);
            self.waiters.attend(at.ledger, invitation.location);
        }
        let group = &mut self.waiters.groups[group_id];
        for habits in step.claimed.iter().map(|&claim| self.waiters.locations[claim].habits) {
            group.timing.patience = group.timing.patience.max(habits.hold * PATIENCE_GROWTH);
            group.grace =
                group.grace.max(if habits.expects_partner { habits.grace } else { Duration::ZERO });
        }
        for &(pool, _) in &step.dealt {
            let hold = self.waiters.locations[pool].habits.hold;
            group.timing.patience = group.timing.patience.max(hold * PATIENCE_GROWTH);
        }
        if step.merges.is_empty() {
            return;
        }
        (group.grace, group.grace_ends) = (Duration::ZERO, None);
        group.has_partner |= is_partner;
        group.has_bystander |= !is_partner;
        // The queue is moving, so nobody in it is kept waiting for ever.
        if !is_partner && !group.timing.is_hurried && at.ledger[group_id].finished.is_empty() {
            group.timing.stop();
        }
    }

    pub(super) fn learn_from_commit(&mut self, group: &GroupState, ended: &Ended, now: Instant) {
        let took = group.timing.elapsed(now);
        for &claim in ended.claims.iter().chain(&ended.pools) {
            let habits = &mut self.waiters.locations[claim].habits;
            habits.hold = took.max(habits.hold - habits.hold / 8);
            if group.has_bystander || !group.has_partner {
                (habits.expects_partner, habits.grace) = (false, Duration::ZERO);
            } else if !std::mem::replace(&mut habits.expects_partner, true) {
                // The partner is new here, or came after the grace had run out.
                habits.grace = (2 * habits.grace).clamp(LEAST_GRACE, MOST_GRACE);
            }
        }
    }
}
