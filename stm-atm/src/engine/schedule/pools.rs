//! Decides who waits at a pool, and who comes next there.
//!
//! | A step that | Waits | Until |
//! |---|---|---|
//! | retries for lack of a part | among the *takers* | there is a part that it has not been shown |
//! | retries after it has counted or drawn | among the watchers | anything changes |
//! | passes, but needs what others hold | in the queue | anything changes, and it is first |
//!
//! # Invariants
//! - As many takers are on their way as there are parts for them, and one that makes no use of its turn
//!   passes it on. So an arrival or a commit costs nothing for those whom it cannot help.
//! - The first in the queue *holds back* younger steps that want what it wants, unless their group has a
//!   share already. Its own wait is bounded, since its rivals' patience runs.

use smallvec::SmallVec;
use stm_core::seam::Ticket;
use stm_core::seam::sync::Instant;

use super::agenda::Subject;
use super::lines::{Batch, Line, Place, Watchers};
use super::offers::Offers;
use super::state::{Rank, Watches};
use super::tuning::{BRIEF_HOLD, MEMBERS_WOKEN_AT_ONCE, TAKERS_WOKEN_AT_ONCE};
use super::waiters::Waiters;
use super::{Moment, Scheduler};
use crate::engine::ledger::{Fact, Groups, Ledger, Need, Published, Stamp};
use crate::engine::table::{GroupId, LocationId, ParticipantId};

/// Open takers, and plain ones.
pub(super) const TAKERS: [Line; 2] = [Line::Takers, Line::PlainTakers];

/// The age at which those who have a share queue, so that nobody who waits for them is ahead of them.
const SHARERS: Ticket = Ticket::OLDEST;

#[derive(Default)]
pub(super) struct PoolState {
    pub(super) offers: [Offers; 2],
    pub(super) takers: [Watchers; 2],
    /// When anything last changed, and when the free committed parts last may have.
    pub(super) news: Stamp,
    stocked_at: Stamp,
    /// When a holder last made way. That is news only to the queue.
    way_made_at: Stamp,
    /// When an offer was last taken, or a taker was last found to be late, and that offer's stamp.
    pub(super) last_taken: Option<(Instant, Stamp)>,
}

/// Whom one that is first in a pool's queue keeps waiting.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum HoldsBack {
    #[default]
    Nobody,
    /// Those who would take committed parts.
    Takers,
    All,
}

/// Groups that a step is to see or have rolled back, each with the pool where it is in the way.
pub(super) type InTheWay = SmallVec<[(GroupId, LocationId); 2]>;

impl Waiters {
    pub(super) fn pool(&mut self, id: LocationId) -> &mut PoolState {
        self.locations[id].lines.pool.get_or_insert_default()
    }

    /// Something has changed at the pool. Gives the stamp of that.
    pub(super) fn stir(&mut self, id: LocationId) -> Stamp {
        self.pool(id).news = self.next_stamp();
        if self.locations[id].lines.has_waiters() {
            self.agenda.add(Subject::Location(id));
        }
        self.last_stamp()
    }

    /// A share has ended, or the committed value has changed.
    pub(super) fn restock(&mut self, id: LocationId) {
        self.pool(id).stocked_at = self.stir(id);
    }
}

impl Scheduler {
    /// Whom the first in the queue holds back, if it is older than `age` and has waited a moment.
    fn held_back(&self, id: LocationId, age: Ticket, now: Instant) -> HoldsBack {
        let first = self.waiters.locations[id].lines.queue.first().filter(|first| first.1 < age);
        let first = first.map(|first| &self.waiters.participants[first.2]);
        let first =
            first.filter(|one| one.waiting_since.is_some_and(|since| now - since >= BRIEF_HOLD));
        first.map_or(HoldsBack::Nobody, |first| first.holds_back)
    }

    /// Whether a plain transaction of this age must queue before it takes from the pool.
    pub(in crate::engine) fn holds_back_taker(
        &self,
        id: LocationId,
        age: Ticket,
        now: Instant,
    ) -> bool {
        self.held_back(id, age, now) == HoldsBack::Takers
    }

    /// For a step that has passed. Gives the rivals that have made way for it. `None` if it must queue,
    /// and then it has been told what for.
    pub(super) fn clear_way(
        &mut self,
        at: Moment<'_>,
        id: ParticipantId,
        need: &Need,
        departs: bool,
    ) -> Option<Groups> {
        let (ledger, pool, own) = (at.ledger, need.location, at.ledger.group_of(id));
        let transaction = &self.waiters.transactions[ledger[id].transaction];
        let takes = ledger.draws_on_committed(id, need);
        let holds_back = match () {
            _ if need.is_whole => HoldsBack::All,
            _ if takes && need.is_any => HoldsBack::Takers,
            _ => HoldsBack::Nobody,
        };
        let invitations = &self.waiters.locations[pool].invitations;
        let is_others_turn = match self.held_back(pool, transaction.age(), at.now) {
            HoldsBack::All if !departs => true,
            HoldsBack::Takers if takes => true,
            _ => {
                takes && !departs && invitations.is_firm && invitations.go_before(transaction.age())
            }
        };
        let is_exempt = transaction.rank != Rank::NO_TRIAL
            || ledger.escrow(pool).has_share(own)
            || !ledger[id].step.also_sees.is_empty() && !takes
            || self.waiters.participants[id].invitation.is_some_and(|one| one.is_urgent);
        let mut seen = 0;
        if is_exempt || !is_others_turn {
            let (rivals, mut admitting) = (ledger.rivals(id, need), Groups::new());
            let mut lack = rivals.lack;
            for &(rival, worth) in &rivals.groups {
                if lack > 0 && self.admits(at, rival, id) {
                    admitting.push(rival);
                    lack -= worth;
                }
            }
            if lack <= 0 {
                return Some(admitting);
            }
            for (rival, _) in rivals.groups {
                self.contest(rival);
                // A cycle through this pool is broken only once its other holders have ended or stopped.
                // And one that expects a taker has to see how long it may still do so.
                if !self.waiters.groups[rival].queued.is_empty()
                    || self.saves_place_for_taker(rival, at.now)
                {
                    self.waiters.agenda.add(Subject::Group(rival));
                }
            }
            seen = self.waiters.last_stamp();
        }
        let participant = &mut self.waiters.participants[id];
        (participant.looked_at, participant.holds_back) = (seen, holds_back);
        None
    }

    pub(super) fn place_at_pool(
        &self,
        ledger: &Ledger,
        id: ParticipantId,
        pool: LocationId,
    ) -> Place {
        let (rank, age, id) = self.waiters.place_of(ledger, id);
        (rank, if ledger.escrow(pool).has_share(ledger.group_of(id)) { SHARERS } else { age }, id)
    }

    pub(super) fn contest(&mut self, id: GroupId) {
        if !std::mem::replace(&mut self.waiters.groups[id].is_contested, true) {
            self.waiters.agenda.add(Subject::Group(id));
        }
    }

    /// For a step that has retried: the groups whose shares it has yet to look at, if it is to run again.
    pub(super) fn unseen_shares(&mut self, ledger: &Ledger, id: ParticipantId) -> Option<Groups> {
        let (step, own) = (&ledger[id].step, ledger.group_of(id));
        let transaction = &self.waiters.transactions[ledger[id].transaction];
        let mut unseen = step.wants_to_see.clone();
        if !self.waiters.participants[id].passes_unmerged {
            let pools = step.dealings.iter().filter(|one| one.minds_takes());
            unseen.extend(pools.flat_map(|one| ledger.escrow(one.location).sharers()));
        }
        unseen.retain(|&mut group| {
            ledger.groups().contains(group)
                && !ledger.sees(id, group)
                && self.may_merge(ledger, own, group)
        });
        let has_offers = |pool: LocationId| {
            let state = self.waiters.locations[pool].lines.pool.as_ref();
            state.is_some_and(|state| !state.offers[1].is_empty())
        };
        let may_borrow = transaction.profile.is_plain
            && !transaction.profile.is_alone
            && step.reruns == 0
            && step
                .dealings
                .iter()
                .any(|one| one.fact == Fact::Absence && has_offers(one.location));
        (may_borrow || !unseen.is_empty()).then_some(unseen)
    }

    /// Where a step that has retried waits among pools.
    pub(super) fn pool_watches(
        &mut self,
        ledger: &Ledger,
        id: ParticipantId,
        outbid_at: Option<LocationId>,
    ) -> Watches {
        let transaction = &self.waiters.transactions[ledger[id].transaction];
        let (rank, takers) = (transaction.rank, TAKERS[usize::from(transaction.profile.is_plain)]);
        let line_of = |pool: LocationId, is_lack: bool| match rank {
            Rank::NO_TRIAL if outbid_at == Some(pool) => Line::Rivals,
            Rank::NO_TRIAL if is_lack => takers,
            Rank::NO_TRIAL => Line::Partners,
            _ => Line::OnTrial,
        };
        // Permits that it has drawn with nothing to fall back on are not why it has retried.
        let dealings = ledger[id].step.dealings.iter().filter(|one| {
            one.minds_takes() || !matches!(one.fact, Fact::Permits(_) | Fact::Room(_))
        });
        let lines =
            dealings.map(|one| (one.location, line_of(one.location, one.fact == Fact::Absence)));
        let looked_at = self.waiters.participants[id].looked_at;
        let mut watches: Watches = lines.map(|(pool, line)| (pool, line, looked_at)).collect();
        watches.sort_unstable_by_key(|&(pool, line, _)| (pool, line as usize));
        watches.dedup_by_key(|one| (one.0, one.1));
        // A watcher is stale unless it has seen exactly the latest change.
        for (pool, _, seen) in &mut watches {
            *seen = self.waiters.pool(*pool).news.min(*seen);
        }
        watches
    }

    pub(super) fn announce_dealings(&mut self, at: Moment<'_>, id: GroupId, step: &Published) {
        for &(pool, gives) in &step.dealt {
            self.note_taking(at, id, pool, !step.merges.is_empty());
            self.waiters.stir(pool);
            let (location, group) = (&self.waiters.locations[pool], &mut self.waiters.groups[id]);
            group.is_contested |= location.lines.is_contested();
            if gives {
                group.offering.add(pool);
            }
        }
        if self.waiters.groups[id].takers.is_empty() {
            return;
        }
        let given = step.dealt.iter().filter(|one| one.1).map(|one| one.0);
        let merged = at.ledger[id].pools.iter().copied().filter(|_| !step.merges.is_empty());
        for pool in given.chain(merged).filter(|&pool| at.ledger.escrow(pool).given_by(id) > 0) {
            // Members need no offer. If there will be one, it wakes the rest of them.
            let is_offered = at.ledger.escrow(pool).has_offer(id)
                && !at.ledger[at.ledger[id].members[0]].is_alone;
            let most = if is_offered { MEMBERS_WOKEN_AT_ONCE } else { usize::MAX };
            let members = self.waiters.groups[id].takers.from((pool, 0.into()));
            let members: Batch =
                members.take_while(|one| one.0 == pool).map(|one| one.1).take(most).collect();
            members.into_iter().for_each(|member| self.waiters.wake(at.ledger, member));
        }
    }

    pub(super) fn review_pool(&mut self, at: Moment<'_>, id: LocationId) {
        let expected = &self.waiters.locations[id].invitations;
        let expects_taker = expected.has_taker && expected.count > 0;
        let room = self.waiters.room_for_invitations(Subject::Location(id), at.now);
        // On a busy machine it is still coming, so the offers are not stuck.
        if expects_taker && room.is_some() {
            let last_taken = &mut self.waiters.pool(id).last_taken;
            *last_taken = Some((at.now, last_taken.map_or(0, |one| one.1)));
        }
        if self.waiters.locations[id].lines.has_waiters() {
            self.invite_waiters(at, id, room);
        }
        // The search leaves alone those whose taker is on the way.
        if self.waiters.locations[id].invitations.count == 0
            && !self.waiters.pool(id).offers[0].is_empty()
        {
            self.want_search(at);
        }
    }

    fn invite_waiters(&mut self, at: Moment<'_>, id: LocationId, room: Option<usize>) {
        let state = self.waiters.pool(id);
        let (news, mut is_held) = (state.news.max(state.way_made_at), false);
        let mut next = Batch::new();
        for &(rank, age, waiter) in self.waiters.locations[id].lines.queue.iter() {
            let is_exempt = rank != Rank::NO_TRIAL || age == SHARERS;
            if next.len() >= room.unwrap_or(1) || is_held && !is_exempt {
                break;
            }
            let participant = &self.waiters.participants[waiter];
            next.extend((participant.looked_at < news).then_some(waiter));
            is_held |= participant.holds_back != HoldsBack::Nobody;
        }
        let is_queue_first = is_held || !next.is_empty();
        if room.is_some() {
            next.into_iter().for_each(|waiter| self.invite_watcher(at, waiter, (id, Line::Queue)));
        }
        // Those on trial are never kept waiting, or their trial would seem to have ended.
        for (line, room) in [(Line::OnTrial, Some(1)), (Line::Partners, room), (Line::Rivals, room)]
        {
            if let Some(room) = room {
                let batch = self.stale_batch(at, id, line, room);
                batch.into_iter().for_each(|waiter| self.invite_watcher(at, waiter, (id, line)));
            }
        }
        self.invite_takers(at, id, room.unwrap_or(0), is_queue_first);
    }

    fn invite_takers(
        &mut self,
        at: Moment<'_>,
        id: LocationId,
        least: usize,
        is_queue_first: bool,
    ) {
        let escrow = at.ledger.escrow(id);
        loop {
            let location = &self.waiters.locations[id];
            let (state, expected) = (
                location.lines.pool.as_deref().expect("it has been reviewed"),
                location.invitations.count,
            );
            // Parts that are all taken need one to queue for them, or a stuck holder would keep them.
            let needs_contender = escrow.committed() > 0 && location.lines.queue.is_empty();
            let stock = if is_queue_first { 0 } else { escrow.free().max(needs_contender.into()) };
            let stock = stock.min(TAKERS_WOKEN_AT_ONCE as i128) as usize;
            let next_of =
                |kind: usize| {
                    let offers = |from| state.offers[kind].range((Rank::NO_TRIAL, from)..);
                    let newest = offers(0).next_back().map_or(0, |(&(_, stamp), _)| stamp);
                    let (place, seen) = state.takers[kind]
                        .next_behind(newest.max(if stock > 0 { state.stocked_at } else { 0 }))?;
                    let parts = offers(seen + 1).take(expected + 1).count()
                        + if seen < state.stocked_at { stock } else { 0 };
                    (expected < parts.min(TAKERS_WOKEN_AT_ONCE).max(least)).then_some((place, kind))
                };
            let Some(((_, taker), kind)) = next_of(0).into_iter().chain(next_of(1)).min() else {
                return;
            };
            self.invite_watcher(at, taker, (id, TAKERS[kind]));
        }
    }

    /// The stopped group makes way for those of its own rank who queue at its pools.
    pub(super) fn make_way(&mut self, ledger: &Ledger, id: GroupId, rank: Rank) {
        if !self.waiters.groups[id].is_contested {
            return;
        }
        for &pool in &ledger[id].pools {
            if self.waiters.locations[pool].lines.queue.first().is_some_and(|one| one.0 == rank) {
                self.waiters.pool(pool).way_made_at = self.waiters.next_stamp();
                self.waiters.agenda.add(Subject::Location(pool));
            }
        }
    }

    /// It does so for those who outrank it even while it queues itself. So it wakes only them, and only
    /// once for each stop, or its own next try would start that again.
    pub(super) fn make_way_for_trials(&mut self, ledger: &Ledger, id: GroupId, rank: Rank) {
        if self.waiters.groups[id].made_way_at.replace(rank) == Some(rank) {
            return;
        }
        let waiters = &mut self.waiters;
        for &pool in &ledger[id].pools {
            for place in waiters.locations[pool].lines.queue.iter().take_while(|one| one.0 < rank) {
                waiters.participants[place.2].looked_at = 0;
                waiters.agenda.add(Subject::Location(pool));
            }
        }
    }

    /// Whether the first in a pool's queue could go on by merging with the group.
    pub(super) fn may_hurry_first(&self, ledger: &Ledger, id: GroupId, pool: LocationId) -> bool {
        let first = self.waiters.locations[pool].lines.queue.first();
        first.is_some_and(|first| self.waiters.participants[first.2].holds_back == HoldsBack::All)
            || ledger.escrow(pool).given_by(id) > 0
    }
}
