//! Decides whose tentative parts a step may take: the groups that have an *offer* at a pool.
//!
//! A group that has put parts in offers them once it has stopped, or has run on for a while. Most commit
//! sooner, and then nobody's fate is tied to theirs. Plain takers are kept waiting longer, since the
//! group that they join is undone by any commit to the pool.
//!
//! # Invariants
//! - Once a group has been reviewed, its offers are listed under its rank, and it has a part for each.
//! - An offer gets a new stamp whenever it has a part that nobody has been shown.

use std::collections::BTreeMap;
use std::time::Duration;

use smallvec::SmallVec;
use stm_core::seam::sync::Instant;

use super::agenda::Subject;
use super::lines::{Line, Place};
use super::state::{Invitations, Rank};
use super::tuning::{FIRST_PATIENCE, PARTNER_DELAY};
use super::{Moment, Scheduler};
use crate::engine::ledger::{Givers, Ledger, Locations, Role, Stamp};
use crate::engine::table::{GroupId, LocationId, ParticipantId};

/// How long a running group keeps its parts from open takers, and from plain ones.
const DELAYS: [Duration; 2] = [PARTNER_DELAY, FIRST_PATIENCE];

/// The offers at one pool to open takers, or to plain ones.
pub(super) type Offers = BTreeMap<(Rank, Stamp), GroupId>;

/// A group's offers.
#[derive(Default)]
pub(super) struct Offering {
    /// The rank that they are listed under.
    rank: Option<Rank>,
    /// Sorted. For each kind of taker, the offer's stamp; 0 if there is none.
    listed: SmallVec<[(LocationId, [Stamp; 2]); 1]>,
    /// For each kind, where it has parts that have not been shown, and when those are due.
    pending: [(Locations, Option<Instant>); 2],
    /// Whether a taker has had to wait for the group. All of them may be doing so.
    holds_up_takers: bool,
}

impl Offering {
    fn position(&self, id: LocationId) -> Result<usize, usize> {
        self.listed.binary_search_by_key(&id, |one| one.0)
    }

    fn stamps(&mut self, id: LocationId) -> &mut [Stamp; 2] {
        let at = self.position(id).unwrap_or_else(|at| {
            self.listed.insert(at, (id, [0; 2]));
            at
        });
        &mut self.listed[at].1
    }

    pub(super) fn add(&mut self, id: LocationId) {
        for (pending, _) in &mut self.pending {
            pending.extend((pending.last() != Some(&id)).then_some(id));
        }
    }
}

/// The offers that one step may take.
pub(in crate::engine) struct OffersTo<'a>(Option<(&'a Offers, Rank)>);

impl Givers for OffersTo<'_> {
    fn from(&self, key: u64) -> impl Iterator<Item = (u64, GroupId)> {
        let offers = self.0.into_iter();
        let offers =
            offers.flat_map(move |(offers, rank)| offers.range((rank, key)..(rank, u64::MAX)));
        offers.map(|(&(_, stamp), &group)| (stamp, group))
    }
}

impl Scheduler {
    /// A plain transaction is shown none until it has retried on committed state.
    pub(in crate::engine) fn offers_to(
        &mut self,
        ledger: &Ledger,
        id: ParticipantId,
        pool: LocationId,
    ) -> OffersTo<'_> {
        let (step, transaction) =
            (&ledger[id].step, &self.waiters.transactions[ledger[id].transaction]);
        let (rank, is_plain) = (transaction.rank, transaction.profile.is_plain);
        if step.dealings.is_empty() {
            self.waiters.participants[id].looked_at = self.waiters.last_stamp();
        }
        let state = self.waiters.locations[pool].lines.pool.as_ref();
        let state = state.filter(|_| !is_plain || step.reruns > 0);
        OffersTo(state.map(|state| (&state.offers[usize::from(is_plain)], rank)))
    }

    /// Lists the group's offers that are due. Takers are invited in the order of the puts.
    pub(super) fn make_offers(&mut self, at: Moment<'_>, id: GroupId) {
        let (ledger, rank) = (at.ledger, self.waiters.rank_of(at.ledger, id));
        if ledger[id].pools.is_empty() {
            return;
        } else if self.waiters.groups[id].offering.rank != Some(rank) {
            let offering = std::mem::take(&mut self.waiters.groups[id].offering);
            self.withdraw_offers(offering);
            self.waiters.groups[id].offering.rank = Some(rank);
            for &pool in &ledger[id].pools {
                self.waiters.groups[id].offering.add(pool);
                self.waiters.stir(pool);
            }
        }
        let is_prompt = self.waiters.groups[id].running == 0 || rank != Rank::NO_TRIAL;
        let is_offered = |&pool: &LocationId| {
            ledger.escrow(pool).has_offer(id) && !ledger[ledger[id].members[0]].is_alone
        };
        let mut offered = Locations::new();
        for (kind, delay) in DELAYS.into_iter().enumerate() {
            let (pending, due) = &mut self.waiters.groups[id].offering.pending[kind];
            while pending.last().is_some_and(|pool| !is_offered(pool)) {
                pending.pop();
            }
            if pending.is_empty() {
                continue;
            }
            let due = *due.get_or_insert(at.now + delay);
            if !is_prompt && !self.waiters.agenda.has_come(due, Subject::Group(id), at.now) {
                break;
            }
            let (pending, _) = std::mem::take(&mut self.waiters.groups[id].offering.pending[kind]);
            for pool in pending.into_iter().filter(is_offered) {
                let stamp = self.waiters.stir(pool);
                let old = std::mem::replace(
                    &mut self.waiters.groups[id].offering.stamps(pool)[kind],
                    stamp,
                );
                let offers = &mut self.waiters.pool(pool).offers[kind];
                offers.remove(&(rank, old));
                offers.insert((rank, stamp), id);
                offered.extend((offered.last() != Some(&pool)).then_some(pool));
            }
        }
        offered.into_iter().for_each(|pool| self.review_pool(at, pool));
    }

    pub(super) fn withdraw_offers(&mut self, offering: Offering) {
        let Some(rank) = offering.rank else { return };
        offering.listed.into_iter().for_each(|(pool, stamps)| self.unlist(pool, rank, stamps));
    }

    fn unlist(&mut self, pool: LocationId, rank: Rank, stamps: [Stamp; 2]) {
        for (offers, stamp) in self.waiters.pool(pool).offers.iter_mut().zip(stamps) {
            offers.remove(&(rank, stamp));
        }
    }

    /// Of two offers at one pool the later stays, so that no scan or waiter is past it.
    pub(super) fn merge_offers(&mut self, mut gone: Offering, kept: GroupId) {
        let offering = &mut self.waiters.groups[kept].offering;
        offering.holds_up_takers |= gone.holds_up_takers;
        for (ours, theirs) in offering.pending.iter_mut().zip(&mut gone.pending) {
            ours.0.append(&mut theirs.0);
            ours.1 = ours.1.or(theirs.1);
        }
        let Some(rank) = gone.rank else { return };
        offering.rank = Some(rank);
        for (pool, theirs) in gone.listed {
            for (kind, theirs) in theirs.into_iter().enumerate().filter(|one| one.1 > 0) {
                let ours = &mut self.waiters.groups[kept].offering.stamps(pool)[kind];
                let (earlier, later) = (theirs.min(*ours), theirs.max(*ours));
                *ours = later;
                let offers = &mut self.waiters.pool(pool).offers[kind];
                offers.remove(&(rank, earlier));
                offers.insert((rank, later), kept);
            }
        }
    }

    /// A step of the group has dealt with the pool, and may have taken what was on offer.
    pub(super) fn note_taking(
        &mut self,
        at: Moment<'_>,
        id: GroupId,
        pool: LocationId,
        has_met: bool,
    ) {
        let offering = &mut self.waiters.groups[id].offering;
        let (Ok(listed), Some(rank)) = (offering.position(pool), offering.rank) else { return };
        let stamps = offering.listed[listed].1;
        if !at.ledger.escrow(pool).has_offer(id) {
            offering.listed.remove(listed);
            self.unlist(pool, rank, stamps);
        }
        if has_met {
            self.waiters.pool(pool).last_taken = Some((at.now, stamps[0]));
        }
    }

    /// When the takers that are on their way are given up on, unless the offer has been passed over.
    fn taker_coming_by(&self, pool: LocationId, offer: Stamp) -> Option<Instant> {
        let location = &self.waiters.locations[pool];
        let is_next = location.lines.pool.as_ref()?.last_taken.is_none_or(|one| one.1 <= offer);
        let Invitations { lapse_at, count, has_taker, .. } = location.invitations;
        lapse_at.filter(|_| is_next && has_taker && count > 0)
    }

    pub(super) fn has_taker_coming(&self, id: GroupId) -> bool {
        let mut listed = self.waiters.groups[id].offering.listed.iter();
        listed.any(|&(pool, [stamp, _])| self.taker_coming_by(pool, stamp).is_some())
    }

    /// Sees whether one who takes where the group offers is first in a queue for something that it holds.
    pub(super) fn look_for_held_up_takers(&mut self, ledger: &Ledger, id: GroupId) {
        let group = &self.waiters.groups[id];
        let held = group.to_visit[Line::Queue as usize].iter().chain(&ledger[id].pools);
        let mut firsts = held.filter_map(|&one| self.waiters.locations[one].lines.queue.first());
        let is_taker = |first: Place| {
            let footprint = &ledger[ledger[first.2].transaction].footprint;
            let mut uses = group.offering.listed.iter().filter_map(|one| footprint.get(&one.0));
            uses.any(|usage| usage.role.has(Role::TAKES))
        };
        if group.is_contested && !group.offering.holds_up_takers && firsts.any(|&one| is_taker(one))
        {
            self.waiters.groups[id].offering.holds_up_takers = true;
        }
    }

    /// Whether it keeps bystanders out until its taker has come.
    pub(super) fn saves_place_for_taker(&self, id: GroupId, now: Instant) -> bool {
        !self.waiters.groups[id].offering.holds_up_takers
            && self.taker_expected_until(id, now).is_some()
    }

    /// Until when a taker may be expected for an offer of the group: one is on the way, or they keep
    /// coming and have not passed it over. A client of a busy service is waiting its turn, and not stuck.
    pub(super) fn taker_expected_until(&self, id: GroupId, now: Instant) -> Option<Instant> {
        let offering = &self.waiters.groups[id].offering;
        let until = offering.listed.iter().filter_map(|&(pool, [stamp, _])| {
            let state = self.waiters.locations[pool].lines.pool.as_ref()?;
            let turn =
                state.last_taken.filter(|one| one.1 <= stamp).map(|one| one.0 + FIRST_PATIENCE);
            turn.max(self.taker_coming_by(pool, stamp))
        });
        until.max().filter(|&until| until > now && offering.rank == Some(Rank::NO_TRIAL))
    }
}
