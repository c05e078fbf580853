//! Which tentative writes others may merge for.
//!
//! What a participant wrote in its last writing step is on offer while it waits. The rest of a group's
//! writes are on offer only while it is *open*: somebody waits, nobody runs or queues, and nobody is
//! expected to come for an offer. So a consumer is not tied to a producer that is in the middle of a call.

use std::mem;

use super::node::Part;
use super::table::HoldId;
use super::{Engine, GroupId, NodeId, ParticipantId, Taste};

impl Engine {
    /// Whether both groups merge on conflict. A plain transaction does so only once it has retried.
    #[inline]
    pub(super) fn mixes_with(&self, id: ParticipantId, other: GroupId) -> bool {
        let (own, other) = (&self.groups[self.group_of(id)], &self.groups[other]);
        own.mixes
            && other.mixes
            && own.may_merge(self.is_explored)
            && other.may_merge(self.is_explored)
    }

    /// Whether the participant's step may merge with the hold's group for what that has written.
    #[inline]
    pub(super) fn is_on_offer(&self, hold: HoldId, id: ParticipantId) -> bool {
        let hold = &self.holds[hold];
        let (own, giver) = (&self.groups[self.group_of(id)], &self.groups[hold.group]);
        own.may_merge(self.is_explored)
            && giver.may_merge(self.is_explored)
            && (hold.offers > 0 || giver.is_open || own.mixes && giver.mixes)
            && !self.participants[id].sight.excludes(hold.group)
    }

    /// Whether the step may still merge with a group that it has a view of.
    #[inline]
    pub(super) fn has_offer_for(&self, id: ParticipantId, group: GroupId) -> bool {
        let giver = &self.groups[group];
        self.mixes_with(id, group) || giver.waiting > 0 && giver.may_merge(self.is_explored)
    }

    /// How many of the pool's parts the step may take from others. It looks at offers only if it has
    /// retried or is sure to, and leaves those that are kept for takers who have been woken.
    #[inline]
    pub(super) fn offered_to(
        &self,
        id: ParticipantId,
        node: NodeId,
        is_last_resort: bool,
    ) -> usize {
        let Some(crowd) = self.nodes[node].crowd.as_ref().filter(|crowd| crowd.offered > 0) else {
            return 0;
        };
        let (participant, group) = (&self.participants[id], self.group_of(id));
        let is_eager = self.groups[group].mixes && !participant.handle.profile().is_plain;
        if !is_last_resort && !is_eager && participant.sight.retried_at == 0
            || !self.groups[group].may_merge(self.is_explored)
            || participant.sight.is_doubting()
        {
            return 0;
        }
        let own = self.hold_of(group, node).map_or(0, |hold| self.holds[hold].listing.1);
        let kept = crowd.turns.offered - self.turn_at(id, node).offered;
        crowd.offered.saturating_sub(own + kept)
    }

    /// The next hold after `position` whose parts the step may take, and which it does not see yet.
    pub(super) fn next_offer(
        &self,
        id: ParticipantId,
        node: NodeId,
        position: &mut (u64, u32),
    ) -> Option<HoldId> {
        let offers = &self.nodes[node].crowd.as_ref()?.offers;
        loop {
            let (rank, hold) = offers.after((position.0, HoldId(position.1)))?;
            *position = (rank, hold.0);
            let giver = self.holds[hold].group;
            if !self.sees(id, giver) && self.is_on_offer(hold, id) && !self.shuns(id, giver) {
                return Some(hold);
            }
        }
    }

    #[inline]
    fn shuns(&self, id: ParticipantId, giver: GroupId) -> bool {
        let taste = |id| self.file(id).map_or(Taste::Any, |file| file.taste);
        let (own, giver) = (taste(self.participants[id].transaction), &self.groups[giver]);
        // A search starts its members again, and they are no fresher for that.
        let is_tracked = |&member| self.file(member).is_some_and(|file| file.is_tracked);
        let is_old = || giver.has_rested || giver.members.iter().all(is_tracked);
        own != Taste::Any
            && giver.members.iter().all(|&member| taste(member) == Taste::Any)
            && (giver.rank.is_demoted() || own == Taste::Fresh && is_old())
    }

    /// Says how many of the hold's parts are among its pool's offers.
    #[inline]
    pub(super) fn list(&mut self, id: HoldId, parts: usize) {
        let hold = &mut self.holds[id];
        let before = mem::replace(&mut hold.listing.1, parts);
        if before == parts {
            return;
        }
        let crowd = self.nodes[hold.node].crowd_mut();
        crowd.offered = crowd.offered.saturating_sub(before).saturating_add(parts);
        if before == 0 {
            hold.listing.0 = self.groups[hold.group].rank.0;
            crowd.offers.insert((hold.listing.0, id));
        } else if parts == 0 {
            crowd.offers.remove((hold.listing.0, id));
            crowd.least = 0;
        }
    }

    /// Brings the group's offers of parts up to date.
    #[inline]
    pub(crate) fn relist(&mut self, id: GroupId) {
        for at in 0..self.groups[id].shares.len() {
            let group = &self.groups[id];
            let share = group.shares[at];
            let hold = &self.holds[share];
            let is_offered = (hold.offers > 0 || group.is_open || group.mixes)
                && group.may_merge(self.is_explored)
                && self.nodes[hold.node].can_be_taken();
            let (parts, before, node) =
                (if is_offered { hold.gift() } else { 0 }, hold.listing.1, hold.node);
            // Those who merge on conflict have their parts listed all the time, for their own kind.
            let is_news = parts > before || parts > 0 && group.mixes && group.waiting > 0;
            self.list(share, parts);
            if is_news {
                self.announce(node, id);
            }
        }
    }

    /// Tells those who wait at the node that the group has something on offer there. True if anyone
    /// may come for it.
    fn announce(&mut self, id: NodeId, giver: GroupId) -> bool {
        let stamp = self.next_stamp();
        let node = &mut self.nodes[id];
        let has_plain_waiters = node.slot.offer(&mut self.outbox.sleepers);
        if node.pool.is_some() {
            node.changed_at = stamp;
        }
        let has_watchers = self.wake_watchers_if(id, |engine, watcher| {
            let group = engine.group_of(watcher);
            group != giver && !engine.groups[group].is_alone
        });
        self.grant(id);
        has_plain_waiters || has_watchers
    }

    /// As [`announce`](Self::announce), for a variable whose watchers may know already.
    fn announce_value(&mut self, id: HoldId) -> bool {
        let hold = &mut self.holds[id];
        let (node, group) = (hold.node, hold.group);
        mem::take(&mut hold.is_unannounced) && self.announce(node, group)
    }

    /// The hold has a tentative value that some watcher may not have been allowed to see.
    #[inline]
    pub(super) fn owe_announcement(&mut self, id: HoldId) {
        let hold = &mut self.holds[id];
        if !mem::replace(&mut hold.is_unannounced, true) {
            let unannounced = &mut self.groups[hold.group].unannounced;
            if unannounced.last() != Some(&hold.node) {
                unannounced.push(hold.node);
            }
        }
    }

    /// The hold that has a tentative value of the variable, or those that would change what a step finds
    /// if it reads the whole of the pool.
    #[inline]
    pub(super) fn tentative_holds(
        &self,
        node: NodeId,
        reads_whole: bool,
    ) -> impl Iterator<Item = HoldId> {
        let node = &self.nodes[node];
        let writers =
            if node.pool.is_none() || reads_whole { node.holds(Part::Writer) } else { &[] };
        writers.iter().copied().filter(move |&hold| self.is_tentative(hold, reads_whole))
    }

    #[inline]
    pub(super) fn is_tentative(&self, hold: HoldId, reads_whole: bool) -> bool {
        let hold = &self.holds[hold];
        if hold.is_share {
            reads_whole && hold.change != 0
        } else {
            self.nodes[hold.node].slot.is_staged()
        }
    }

    /// Whether somebody has been woken for what the group has written, and has not come yet.
    pub(crate) fn has_invited(&self, id: GroupId) -> bool {
        self.groups[id]
            .holds
            .iter()
            .map(|&hold| &self.holds[hold])
            .filter(|hold| hold.has_changed())
            .any(|hold| {
                self.nodes[hold.node].crowd.as_ref().is_some_and(|crowd| {
                    hold.listing.1 > 0 && crowd.turns.offered > 0
                        || crowd
                            .watchers
                            .iter()
                            .any(|one| self.participants[one.1].state == super::State::Woken)
                })
            })
    }

    /// Notes whether the participant waits and whether it queues, and posts or withdraws its offer. True
    /// if somebody has been woken for that.
    #[inline]
    pub(super) fn set_status(
        &mut self,
        id: ParticipantId,
        is_waiting: bool,
        is_queued: bool,
    ) -> bool {
        let participant = &mut self.participants[id];
        let was_waiting = mem::replace(&mut participant.is_waiting, is_waiting);
        let was_queued = mem::replace(&mut participant.is_queued, is_queued);
        if was_queued != is_queued {
            participant
                .handle
                .profile()
                .probe
                .iter()
                .filter(|_| !is_queued)
                .for_each(|probe| probe.note_wait(None));
            let group = &mut self.groups[participant.group];
            group.queued = group.queued + u32::from(is_queued) - u32::from(was_queued);
        }
        was_waiting != is_waiting && self.post_offer(id, is_waiting)
    }

    fn post_offer(&mut self, id: ParticipantId, is_posted: bool) -> bool {
        let group_id = self.group_of(id);
        let group = &mut self.groups[group_id];
        group.waiting = if is_posted { group.waiting + 1 } else { group.waiting - 1 };
        group.is_open &= is_posted;
        let announces = is_posted && group.may_merge(self.is_explored);
        let mut is_expected = false;
        for at in 0..self.participants[id].offer.len() {
            let hold = self.hold(group_id, self.participants[id].offer[at]);
            let offers = &mut self.holds[hold].offers;
            *offers = if is_posted { *offers + 1 } else { *offers - 1 };
            is_expected |= announces && self.announce_value(hold);
        }
        self.relist(group_id);
        is_expected
    }

    /// Opens a group that has stopped, unless a taker may come for a part that it has on offer.
    #[inline]
    pub(super) fn open_unless_expecting(&mut self, id: GroupId) {
        let group = &self.groups[id];
        let is_expecting = |&share: &HoldId| {
            let hold = &self.holds[share];
            let is_awaited = |crowd: &super::node::Crowd| crowd.turns.offered > 0;
            hold.listing.1 > 0
                && (hold.messages.is_some()
                    || self.nodes[hold.node].crowd.as_deref().is_some_and(is_awaited))
        };
        // An explorer's participants stop at every gate, so it opens their groups itself.
        let has_stopped = group.running == 0 && group.queued == 0 && !self.is_explored;
        if has_stopped && !group.shares.iter().any(is_expecting) {
            self.open(id);
        }
    }

    /// Puts all the group's writes on offer, if somebody in it waits. False if nothing has changed.
    pub(crate) fn open(&mut self, id: GroupId) -> bool {
        let group = &mut self.groups[id];
        if group.is_open
            || group.waiting == 0
            || group.holds.is_empty()
            || !group.may_merge(self.is_explored)
        {
            return false;
        }
        group.is_open = true;
        while let Some(node) = self.groups[id].unannounced.pop() {
            self.hold_of(id, node).map(|hold| self.announce_value(hold));
        }
        self.relist(id);
        true
    }
}
