//! Rules on each run of a step: publish it, let it see more, or make it wait.
//!
//! A step first sees only its own group, and runs again only if it has met someone's tentative
//! value. The two results tell what it is to that group:
//!
//! | By itself | With the group | It is |
//! |---|---|---|
//! | retries | passes | a *partner*, admitted first |
//! | passes | passes | a *bystander*, which queues |
//! | passes | retries | *outbid*, and may have the holder rolled back |
//! | retries | retries | blocked |
//!
//! # Invariants
//! - A step is ruled to be published only if the ledger will accept it, once the commands that come
//!   with the ruling have been carried out, or else finds it invalid.
//! - One that is made to wait is woken by every change that could give it another result.

use stm_core::diagnostics;

use super::agenda::Subject;
use super::evidence::Finding;
use super::lines::Line;
use super::pools::InTheWay;
use super::state::{Cause, Rank, Wait};
use super::tuning::{ALLOWANCE_FOR_OUTBID, FIRST_PATIENCE, LOSSES_TOLERATED};
use super::{Command, Moment, Reason, Scheduler};
use crate::engine::ledger::{Groups, Ledger, Locations};
use crate::engine::table::{GroupId, LocationId, ParticipantId};

pub(in crate::engine) enum Ruling {
    Publish,
    /// Run it again, seeing these groups too.
    Widen(Groups),
    /// Forget this run. It has been parked, or is to start afresh.
    Wait,
    /// It is a plain transaction that can commit without the ledger.
    Depart,
}

impl Scheduler {
    /// The step is valid, and if it has `passed`, by returning or throwing, its writes are linked.
    pub(in crate::engine) fn rule(
        &mut self,
        at: Moment<'_>,
        id: ParticipantId,
        passed: bool,
    ) -> Ruling {
        let (ledger, transaction) = (at.ledger, at.ledger[id].transaction);
        if ledger[id].step.reruns == 0 {
            self.note_first_run(ledger, id, passed);
        }
        let (state, participant) =
            (&self.waiters.transactions[transaction], &self.waiters.participants[id]);
        let departs =
            state.profile.is_plain && participant.passes_unmerged && !state.profile.needs_claims;
        if ledger[id]
            .step
            .also_sees
            .iter()
            .any(|&seen| self.waiters.rank_of(ledger, seen) != state.rank)
        {
            // A trial has begun or ended since it was admitted.
            Ruling::Wait
        } else if departs && !state.profile.gives_way && !ledger.has_sealed()
            || state.profile.needs_claims && !passed
        {
            Ruling::Depart
        } else if !departs && !participant.has_turn && self.gives_turns(state.rank) {
            self.stop(at, id, Wait::AwaitingTurn)
        } else if passed {
            self.rule_on_pass(at, id, departs)
        } else {
            self.rule_on_retry(at, id)
        }
    }

    /// One that has taken a tentative part shows what it would do by itself only if it needed that.
    fn note_first_run(&mut self, ledger: &Ledger, id: ParticipantId, passed: bool) {
        let (step, participant) = (&ledger[id].step, &mut self.waiters.participants[id]);
        participant.passes_unmerged = passed && step.also_sees.is_empty();
        participant.has_borrowed = !step.also_sees.is_empty() && !step.needs_others;
        let passed = participant.passes_unmerged || participant.has_borrowed;
        let (transaction, state) = (
            &ledger[ledger[id].transaction],
            &mut self.waiters.transactions[ledger[id].transaction],
        );
        if !state.has_stepped && transaction.participants.len() == 1 {
            state.evidence.needs_starter = !passed;
        }
        if !passed && transaction.unfinished == 1 && ledger[transaction.group].members.len() == 1 {
            state.evidence.blocked_alone = Finding::at(ledger.stamp());
        }
    }

    pub(super) fn may_merge(&self, ledger: &Ledger, one: GroupId, other: GroupId) -> bool {
        ledger.may_merge(one, other)
            && self.waiters.rank_of(ledger, one) == self.waiters.rank_of(ledger, other)
    }

    /// Whether the step may merge with the holder now, or else have it rolled back. Newcomers come
    /// one at a time, each when the group has got as far as it can without them.
    pub(super) fn admits(&self, at: Moment<'_>, holder: GroupId, id: ParticipantId) -> bool {
        let (ledger, own) = (at.ledger, at.ledger.group_of(id));
        let (participant, group) = (&self.waiters.participants[id], &self.waiters.groups[holder]);
        let (rank, holders_rank) =
            (self.waiters.rank_of(ledger, own), self.waiters.rank_of(ledger, holder));
        let (invitation, is_partner) = (participant.invitation, !participant.passes_unmerged);
        let is_urgent =
            invitation.is_some_and(|one| one.is_urgent && (is_partner || one.line == Line::Queue));
        // It needs several claims, and each is taken again while it waits for another.
        let is_starving = participant.times_queued >= LOSSES_TOLERATED
            && participant
                .waiting_since
                .is_some_and(|since| at.now - since >= FIRST_PATIENCE.max(group.timing.patience));
        let profile = &self.waiters.transactions[ledger[id].transaction].profile;
        let has_preference = profile.is_plain && !profile.gives_way && !is_partner;
        if ledger[holder].is_sealed || rank > holders_rank && !has_preference {
            return false;
        } else if has_preference
            || is_starving
            || is_urgent && (group.running == 0 || self.may_merge(ledger, own, holder))
        {
            return true;
        } else if group.running > 0 || rank < holders_rank {
            return group.running == 0;
        }
        let is_its_turn = invitation.is_some_and(|one| {
            matches!(one.line, Line::Queue | Line::Rivals)
                && matches!(one.host.0, Subject::Group(_))
                && ledger.locations().contains(one.location)
                && ledger[one.location].holder == Some(holder)
        });
        let takes_bystanders = group.queued.is_empty()
            && !self.awaits_partner(ledger, holder)
            && !self.saves_place_for_taker(holder, at.now);
        let age = self.waiters.transactions[ledger[id].transaction].age();
        let is_expected = invitation.is_some_and(|one| one.host.1 == group.invitations.round);
        is_its_turn
            || (is_expected || !group.invitations.go_before(age))
                && (is_partner || takes_bystanders)
    }

    /// A plain transaction that `departs` needs only what it writes.
    fn rule_on_pass(&mut self, at: Moment<'_>, id: ParticipantId, departs: bool) -> Ruling {
        let (ledger, step, own) = (at.ledger, &at.ledger[id].step, at.ledger.group_of(id));
        let (rank, read) = (
            self.waiters.rank_of(ledger, own),
            if departs { &[][..] } else { &step.counted_reads[..] },
        );
        let (participant, age) = (
            &self.waiters.participants[id],
            self.waiters.transactions[ledger[id].transaction].age(),
        );
        // A step that has not had to wait may overtake those who have not waited long.
        let is_others_turn = |location: LocationId| {
            let invitations = &self.waiters.locations[location].invitations;
            let is_bound = invitations.is_firm || participant.waiting_since.is_some();
            let yields = invitations.go_before(age) && participant.times_queued < LOSSES_TOLERATED;
            is_bound && yields || self.search.keeps_free(location)
        };
        let mut in_the_way = InTheWay::new();
        for &location in read.iter().chain(&step.writes) {
            let must_queue = match ledger[location].holder {
                None => !departs && rank == Rank::NO_TRIAL && is_others_turn(location),
                Some(holder) if holder == own || step.also_sees.binary_search(&holder).is_ok() => {
                    false
                }
                Some(holder) => {
                    in_the_way.extend(
                        (departs || !self.may_merge(ledger, own, holder))
                            .then_some((holder, location)),
                    );
                    !self.admits(at, holder, id)
                }
            };
            if must_queue {
                self.waiters.participants[id].times_queued += 1;
                return self.stop(
                    at,
                    id,
                    Wait::Queued(location, self.waiters.place_of(ledger, id)),
                );
            }
        }
        let hidden = read.iter().filter_map(|&location| ledger.hidden_writer(id, location));
        let mut hidden: Groups =
            hidden.filter(|&writer| self.may_merge(ledger, own, writer)).collect();
        for need in &step.needs {
            let change = departs.then(|| ledger.need_of_change(need));
            let Some(rivals) = self.clear_way(at, id, change.as_ref().unwrap_or(need), departs)
            else {
                let times = &mut self.waiters.participants[id].times_queued;
                *times = 1.max(*times);
                return self.stop(
                    at,
                    id,
                    Wait::Queued(need.location, self.place_at_pool(ledger, id, need.location)),
                );
            };
            for rival in rivals {
                if !departs && self.may_merge(ledger, own, rival) {
                    hidden.push(rival);
                } else {
                    in_the_way.push((rival, need.location));
                }
            }
        }
        if !hidden.is_empty() {
            return Ruling::Widen(hidden);
        }
        // Only a trial lets one that is alone go first, or two would evict each other for ever.
        let is_plain = self.waiters.transactions[ledger[id].transaction].profile.is_plain;
        let needs_trial = ledger[ledger[id].transaction].is_alone && !is_plain;
        let is_equal = |one: &&(GroupId, _)| self.waiters.rank_of(ledger, one.0) == rank;
        if let Some(&(_, location)) = in_the_way.iter().find(is_equal).filter(|_| needs_trial) {
            return self.block(at, id, Some(location));
        }
        for (holder, location) in in_the_way {
            let (by, at) = (Some(ledger[id].transaction), Some(location));
            let reason = Reason { cause: diagnostics::Cause::Displaced, by, at };
            self.roll_back_because(holder, Cause { by: rank, at }, reason);
        }
        if !departs {
            return Ruling::Publish;
        } else if self.waiters.participants[id].times_queued > 0 {
            let written =
                step.writes.iter().copied().chain(step.needs.iter().map(|one| one.location));
            self.waiters.commands.push_back(Command::Reserve(id, written.collect()));
        }
        Ruling::Depart
    }

    fn rule_on_retry(&mut self, at: Moment<'_>, id: ParticipantId) -> Ruling {
        let (ledger, step, own) = (at.ledger, &at.ledger[id].step, at.ledger.group_of(id));
        let is_open =
            |&writer: &GroupId| self.may_merge(ledger, own, writer) && self.admits(at, writer, id);
        let hidden =
            step.counted_reads.iter().filter_map(|&location| ledger.hidden_writer(id, location));
        let hidden: Groups = hidden.filter(is_open).collect();
        if !hidden.is_empty() {
            return Ruling::Widen(hidden);
        } else if let Some(unseen) = self.unseen_shares(ledger, id) {
            return Ruling::Widen(unseen);
        } else if self.waiters.participants[id].has_turn {
            let read =
                step.reads.iter().copied().chain(step.dealings.iter().map(|one| one.location));
            self.note_turn(ledger, id, false, read, [].into_iter());
            return self.stop(at, id, Wait::AwaitingTurn);
        }
        let is_foreign = |&&location: &&LocationId| {
            ledger[location].written_at.is_some() && ledger[location].holder != Some(own)
        };
        let is_shared =
            |&pool: &LocationId| ledger.holders(pool).any(|one| one != own && ledger.sees(id, one));
        let pools =
            step.dealings.iter().filter(|one| one.fact.is_of_whole()).map(|one| one.location);
        let mut foreign =
            step.reads.iter().filter(is_foreign).copied().chain(pools.filter(is_shared));
        let is_bystander = self.waiters.participants[id].passes_unmerged;
        let outbid_at = is_bystander.then(|| foreign.next()).flatten();
        self.block(at, id, outbid_at)
    }

    fn block(
        &mut self,
        at: Moment<'_>,
        id: ParticipantId,
        outbid_at: Option<LocationId>,
    ) -> Ruling {
        let (ledger, transaction, own) =
            (at.ledger, at.ledger[id].transaction, at.ledger.group_of(id));
        let (step, rank) = (&ledger[id].step, self.waiters.transactions[transaction].rank);
        let mut watches = self.pool_watches(ledger, id, outbid_at);
        let mut watched: Locations = step.reads.iter().copied().chain(outbid_at).collect();
        let in_use: Locations =
            watched.iter().copied().chain(watches.iter().map(|one| one.0)).collect();
        let mut outdated =
            self.outdated_footprint(ledger, transaction, &in_use, ledger[own].claims.len());
        let is_hopeless = outbid_at.is_some() && self.waiters.blocks_alone(ledger, transaction);
        if is_hopeless {
            // A commit to what an earlier attempt went on to touch gives it new hope.
            let outdated = outdated.as_deref_mut().unwrap_or_default();
            outdated.sort_unstable();
            watched.extend(
                ledger[transaction]
                    .footprint
                    .keys()
                    .copied()
                    .filter(|one| outdated.binary_search(one).is_err()),
            );
        }
        watched.sort_unstable();
        watched.dedup();
        watched.retain(|&mut one| watches.binary_search_by_key(&one, |watch| watch.0).is_err());
        // It has yet to look at what it could see if the writer admitted it.
        let is_in_reach = |writer: GroupId| {
            ledger.may_merge(own, writer)
                && (rank == Rank::NO_TRIAL || self.may_merge(ledger, own, writer))
        };
        let mut unseen: Locations = step.counted_reads.clone();
        unseen.retain(|&mut location| ledger.hidden_writer(id, location).is_some_and(is_in_reach));
        unseen.sort_unstable();
        if let Some(one) = self.waiters.participants[id]
            .invitation
            .filter(|one| unseen.binary_search(&one.location).is_ok())
            && let Some(watchers) = self.waiters.locations[one.location]
                .lines
                .watchers(one.line)
                .filter(|_| outbid_at.is_none())
        {
            watchers.was_turned_away(at.now);
        }
        let watch = |location: LocationId| {
            let line = match rank {
                Rank::NO_TRIAL if outbid_at == Some(location) => Line::Rivals,
                Rank::NO_TRIAL => Line::Partners,
                _ => Line::OnTrial,
            };
            // One that passes by itself is admitted only as a bystander, so a look would show it nothing.
            let has_looked = outbid_at.is_some() || unseen.binary_search(&location).is_err();
            (
                location,
                line,
                if has_looked {
                    self.waiters.latest(ledger, location)
                } else {
                    ledger[location].replaced_at
                },
            )
        };
        watches.extend(watched.into_iter().map(watch));
        let place = self.waiters.place_of(ledger, id);
        self.stop(at, id, Wait::Blocked { watches, outbid: outbid_at, place });
        self.waiters.commands.extend(outdated.map(|ids| Command::Forget(transaction, ids)));
        let (retries, _) = &mut self.waiters.participants[id].retries;
        *retries = retries.saturating_add(1);
        self.waiters.groups[own].last_blocked = Some(transaction);
        let holders =
            || outbid_at.into_iter().flat_map(|one| ledger.holders(one)).filter(|&one| one != own);
        holders().for_each(|holder| self.contest(holder));
        if holders().any(|holder| self.waiters.groups[holder].running == 0)
            && !is_hopeless
            && rank == Rank::NO_TRIAL
            && (ledger[own].members.len() == 1 || self.waiters.groups[own].running == 0)
            && self.failed_trials.left(ALLOWANCE_FOR_OUTBID, at.now) > 0
        {
            self.try_apart(at, vec![transaction]);
        }
        Ruling::Wait
    }

    fn stop(&mut self, at: Moment<'_>, id: ParticipantId, wait: Wait) -> Ruling {
        self.waiters.participants[id].waiting_since.get_or_insert(at.now);
        self.waiters.transactions[at.ledger[id].transaction].evidence.is_unresponsive = false;
        self.waiters.set_wait(at.ledger, id, wait);
        Ruling::Wait
    }
}
