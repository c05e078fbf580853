//! Who waits for what. The rules that decide it are in the modules above this one.
//!
//! # Invariants
//! - A participant's [`Wait`] changes only in [`Waiters::set_wait`], which keeps every line and count,
//!   and tells the domain to park or wake it.
//! - A waiter's locations are in its transaction's footprint.
//! - Whatever could give a group or a free location someone to wake puts it on the agenda.

use std::collections::{BTreeMap, VecDeque};
use std::mem;

use stm_core::seam::sync::Instant;

use super::Command;
use super::agenda::{Agenda, Subject};
use super::lines::{Line, Place};
use super::pools::{HoldsBack, TAKERS};
use super::state::{
    GroupState, Invitation, Invitations, LocationState, ParticipantState, Rank, TransactionState,
    Wait,
};
use super::tuning::{BRIEF_HOLD, INVITATION_LIFE, OVERTAKING_ENDS};
use crate::engine::ledger::{Ledger, Stamp};
use crate::engine::table::{Column, GroupId, LocationId, ParticipantId, TransactionId};

#[derive(Default)]
pub(super) struct Waiters {
    pub(super) participants: Column<ParticipantId, ParticipantState>,
    pub(super) transactions: Column<TransactionId, TransactionState>,
    pub(super) groups: Column<GroupId, GroupState>,
    pub(super) locations: Column<LocationId, LocationState>,
    pub(super) agenda: Agenda,
    pub(super) commands: VecDeque<Command>,
    /// Busy participants: all of them, and those of each trial that has any.
    busy: u32,
    busy_on_trial: BTreeMap<Rank, u32>,
    /// Orders rounds of invitations, and what happens at pools.
    stamp: Stamp,
}

impl Waiters {
    /// The stamp of the location's newest value. A pool's stamps are the scheduler's own.
    pub(super) fn latest(&self, ledger: &Ledger, id: LocationId) -> Stamp {
        if ledger[id].is_pool() {
            return self.locations[id].lines.pool.as_ref().map_or(0, |pool| pool.news);
        }
        ledger[id].written_at.unwrap_or(ledger[id].replaced_at)
    }

    pub(super) fn last_stamp(&self) -> Stamp {
        self.stamp
    }

    pub(super) fn next_stamp(&mut self) -> Stamp {
        self.stamp += 1;
        self.stamp
    }

    pub(super) fn rank_of(&self, ledger: &Ledger, id: GroupId) -> Rank {
        self.transactions[ledger[id].members[0]].rank
    }

    pub(super) fn place_of(&self, ledger: &Ledger, id: ParticipantId) -> Place {
        let transaction = &self.transactions[ledger[id].transaction];
        (transaction.rank, transaction.age(), id)
    }

    pub(super) fn is_anyone_busy(&self) -> bool {
        self.busy > 0
    }

    pub(super) fn is_busy(&self, rank: Rank) -> bool {
        self.busy_on_trial.contains_key(&rank)
    }

    pub(super) fn is_active(&self, id: GroupId) -> bool {
        self.groups[id].running > 0 || self.groups[id].invitations.count > 0
    }

    /// Whether the group will not go on unless something changes.
    pub(super) fn is_stuck(&self, ledger: &Ledger, id: GroupId) -> bool {
        !self.is_active(id)
            && self.groups[id].queued.is_empty()
            && self.rank_of(ledger, id) == Rank::NO_TRIAL
    }

    pub(super) fn blocks_alone(&self, ledger: &Ledger, id: TransactionId) -> bool {
        self.transactions[id].evidence.blocked_alone.holds(ledger, id)
    }

    pub(super) fn wake(&mut self, ledger: &Ledger, id: ParticipantId) {
        self.set_wait(ledger, id, Wait::Running { is_woken: true });
    }

    /// Lets one that was displaced go on. If it starts afresh, it queues where it last met others, so
    /// that they take their turns there by age and not by who wakes first.
    pub(super) fn readmit(&mut self, ledger: &Ledger, id: ParticipantId) {
        let (transaction, state) =
            (&ledger[ledger[id].transaction], &self.transactions[ledger[id].transaction]);
        let starts_afresh = !state.has_stepped
            && !state.evidence.needs_starter
            && transaction.participants.len() == 1;
        match state
            .contested_at
            .filter(|at| starts_afresh && transaction.footprint.contains_key(at))
        {
            Some(at) => {
                let participant = &mut self.participants[id];
                (participant.looked_at, participant.holds_back) = (0, HoldsBack::Nobody);
                self.set_wait(ledger, id, Wait::Queued(at, self.place_of(ledger, id)));
            }
            None => self.wake(ledger, id),
        }
    }

    pub(super) fn set_wait(&mut self, ledger: &Ledger, id: ParticipantId, wait: Wait) {
        let (transaction, group_id) = (ledger[id].transaction, ledger.group_of(id));
        let (runs, ran) = (wait.is_running(), self.participants[id].wait.is_running());
        if !runs {
            self.end_invitation(id);
            self.commands.push_back(Command::Park(id));
        } else if !ran {
            self.commands.push_back(Command::Wake(id));
        }
        let earlier = self.withdraw(id, transaction);
        let group = &mut self.groups[group_id];
        group.running = group.running + u32::from(runs) - u32::from(ran);
        group.made_way_at.take_if(|_| runs || ran);
        match earlier {
            Wait::Queued(..) => group.queued.remove(&id),
            Wait::Blocked { watches, .. } if !group.takers.is_empty() => {
                watches.iter().for_each(|one| group.takers.remove(&(one.0, id)));
            }
            _ => {}
        }
        match wait {
            Wait::Queued(at, place) => {
                group.queued.insert(id);
                self.transactions[transaction].contested_at = Some(at);
                self.locations[at].lines.queue.insert(place);
                self.attend(ledger, at);
            }
            Wait::Blocked { ref watches, outbid, place } => {
                if let Some(at) = outbid {
                    self.transactions[transaction].contested_at = Some(at);
                    self.locations[at].lines.outbid.insert(place);
                }
                for &(at, line, seen) in watches {
                    let watchers = self.locations[at].lines.watchers(line).expect("it watches");
                    watchers.insert(place, seen);
                    if TAKERS.contains(&line) {
                        self.groups[group_id].takers.insert((at, id));
                    }
                    self.attend(ledger, at);
                }
            }
            _ => {}
        }
        self.count_busy(self.transactions[transaction].rank, u32::from(wait.is_busy()), 0);
        self.participants[id].wait = wait;
        self.agenda.add(Subject::Group(group_id));
    }

    /// Takes the participant out of its lines, but not out of its group's counts, and gives its wait.
    pub(super) fn withdraw(&mut self, id: ParticipantId, transaction: TransactionId) -> Wait {
        let wait = mem::take(&mut self.participants[id].wait);
        self.count_busy(self.transactions[transaction].rank, 0, u32::from(wait.is_busy()));
        match &wait {
            Wait::Queued(at, place) => {
                let lines = &mut self.locations[*at].lines;
                lines.queue.remove(place);
                // It may have held others back.
                if lines.pool.is_some() {
                    self.agenda.add(Subject::Location(*at));
                }
            }
            Wait::Blocked { watches, outbid, place } => {
                if let Some(at) = outbid {
                    self.locations[*at].lines.outbid.remove(place);
                }
                for &(at, line, seen) in watches {
                    let watchers = self.locations[at].lines.watchers(line).expect("it watches");
                    watchers.remove(*place, seen);
                }
            }
            _ => {}
        }
        wait
    }

    fn count_busy(&mut self, rank: Rank, more: u32, fewer: u32) {
        self.busy = self.busy + more - fewer;
        if rank != Rank::NO_TRIAL && more != fewer {
            let count = self.busy_on_trial.entry(rank).or_default();
            *count = *count + more - fewer;
            if *count == 0 {
                self.busy_on_trial.remove(&rank);
                self.agenda.add(Subject::Trial(rank));
            }
        }
    }

    /// Those of its participants that wait in a line keep their place there.
    pub(super) fn set_rank(&mut self, ledger: &Ledger, id: TransactionId, rank: Rank) {
        let waits = ledger[id].participants.iter().map(|&one| &self.participants[one].wait);
        let busy = waits.filter(|wait| wait.is_busy()).count() as u32;
        let old = mem::replace(&mut self.transactions[id].rank, rank);
        self.count_busy(old, 0, busy);
        self.count_busy(rank, busy, 0);
        self.agenda.add(Subject::Group(ledger[id].group));
    }

    /// Makes sure that those who wait at the location will be seen to.
    pub(super) fn attend(&mut self, ledger: &Ledger, id: LocationId) {
        if ledger[id].is_pool() {
            return self.agenda.add(Subject::Location(id));
        }
        let (latest, location) = (self.latest(ledger, id), &mut self.locations[id]);
        let is_contested = location.lines.is_contested();
        let has_work = Line::ALL.map(|line| location.lines.has_work(line, latest));
        if !is_contested && !has_work.contains(&true) {
            return;
        }
        let Some(holder) = ledger[id].holder else { return self.agenda.add(Subject::Location(id)) };
        let group = &mut self.groups[holder];
        group.is_contested |= is_contested;
        for line in (0..Line::ALL.len()).filter(|&line| has_work[line]) {
            if !mem::replace(&mut location.is_listed[line], true) {
                group.to_visit[line].push_back(id);
            }
        }
        self.agenda.add(Subject::Group(holder));
    }

    fn invitations(&mut self, host: Subject) -> &mut Invitations {
        match host {
            Subject::Group(id) => &mut self.groups[id].invitations,
            Subject::Location(id) => &mut self.locations[id].invitations,
            _ => unreachable!("only groups and locations invite"),
        }
    }

    /// Wakes a waiter to try the location, whose holder then expects it.
    pub(super) fn invite(
        &mut self,
        ledger: &Ledger,
        id: ParticipantId,
        (location, line): (LocationId, Line),
        is_urgent: bool,
        now: Instant,
    ) {
        self.wake(ledger, id);
        let holder = ledger[location].holder.filter(|_| !ledger[location].is_pool());
        let host = holder.map_or(Subject::Location(location), Subject::Group);
        // A watcher may well be woken in vain, so nobody who is running waits for one.
        let is_firm = line == Line::Queue
            && (self.locations[location].habits.hold > BRIEF_HOLD
                || self.participants[id]
                    .waiting_since
                    .is_none_or(|since| now - since >= OVERTAKING_ENDS));
        let age = self.transactions[ledger[id].transaction].age();
        let (round, lapse_at) = (self.next_stamp(), Some(now + INVITATION_LIFE));
        let invitations = self.invitations(host);
        if invitations.count == 0 {
            *invitations = Invitations { round, lapse_at, oldest: age, ..Invitations::default() };
        }
        invitations.count += 1;
        invitations.is_firm |= is_firm;
        invitations.has_taker |= TAKERS.contains(&line);
        invitations.oldest = invitations.oldest.min(age);
        let host = (host, invitations.round);
        self.participants[id].invitation = Some(Invitation { location, line, is_urgent, host });
        self.agenda.add(host.0);
    }

    pub(super) fn end_invitation(&mut self, id: ParticipantId) {
        let Some(Invitation { host: (host, round), .. }) = self.participants[id].invitation.take()
        else {
            return;
        };
        let invitations = self.invitations(host);
        if invitations.round == round {
            invitations.count -= 1;
            self.agenda.add(host);
        }
    }

    /// How many the host may invite now, if any. It gives up on those who are long in coming, and
    /// then invites twice as many, so that a crowd which is not polled costs little time.
    pub(super) fn room_for_invitations(&mut self, host: Subject, now: Instant) -> Option<usize> {
        let Invitations { count, lapse_at, .. } = *self.invitations(host);
        if lapse_at.is_some_and(|at| count > 0 && !self.agenda.has_come(at, host, now)) {
            return None;
        }
        *self.invitations(host) = Invitations::default();
        Some((2 * count).max(1))
    }
}
