//! Idle waiters in a [line](stm_core::containers::Line), of whom only the eldest watches it.
//!
//! All who want the same amount of one line are refused for the same reason. So a commit need wake only
//! the first, and the next is woken when that one leaves. Otherwise each item that came to a pool of
//! workers would run them all.
//!
//! # No lost wake-up
//! The first in a lane watches the line, or has been woken, or queues and will be passed over if that
//! lasts. Only those join whose groups hold nothing, so nobody can merge with them and change what they see.

use std::collections::hash_map::Entry;

use stm_core::seam::{self, Attempt, Marks};

use super::table::Ranked;
use super::{Engine, NodeId, Part, ParticipantId};

/// Those in one lane want the same, and may see the same groups' writes.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct LaneKey {
    request: seam::LaneKey,
    mixes: bool,
}

/// A participant's place in one lane.
pub(super) struct Spot {
    key: LaneKey,
    rank: u64,
    watches: bool,
}

pub(super) type Lane = Ranked<ParticipantId>;

impl Engine {
    /// Puts a step that has retried in the lanes of its refused requests, and takes away the watches that
    /// elders keep for it.
    #[cold]
    pub(super) fn join_lanes(&mut self, id: ParticipantId, attempt: &mut Attempt) {
        let group = &self.groups[self.group_of(id)];
        if !group.holds.is_empty()
            || group.unfinished > 1
            || !self.participants[id].sight.views.is_empty()
            || self.participants[id].script.is_some()
        {
            return;
        }
        let (rank, mixes, refusals) = (group.rank.0, group.mixes, attempt.refusals(group.is_alone));
        let reads = attempt.reading().iter().map(|read| (self.node_of(read.var), read));
        // A pool gives turns by itself.
        let mut watched: Vec<_> =
            reads.map(|(node, read)| node.filter(|_| !read.is(Marks::LACK))).collect();
        let mut spared = Vec::new();
        for (request, reads) in refusals {
            let key = LaneKey { request, mixes };
            // Which of several takers an offer suits is for the supervisor to find out.
            let is_on_offer = |&node: &NodeId| {
                self.holders(node, Part::Writer).any(|holder| self.groups[holder].waiting > 0)
            };
            if watched[reads.clone()].iter().flatten().any(is_on_offer)
                || watched[reads.clone()].iter().all(Option::is_none)
                || self.participants[id].spots.iter().any(|spot| spot.key == key)
            {
                continue;
            }
            let lane = self.lanes.entry(key.clone()).or_default();
            lane.insert((rank, id));
            let watches = lane.first() == Some((rank, id));
            self.participants[id].spots.push(Spot { key, rank, watches });
            if !watches {
                spared.extend(watched[reads].iter_mut().filter_map(Option::take));
            }
        }
        spared.into_iter().for_each(|node| self.touch(node).is_watched = false);
        for node in watched.into_iter().flatten() {
            let touch = self.touch(node);
            touch.is_watched |= touch.is_whole;
        }
    }

    /// [`grant_freed`](Self::grant_freed) must follow.
    #[inline]
    pub(super) fn leave_lanes(&mut self, id: ParticipantId) {
        while let Some(Spot { key, rank, .. }) = self.participants[id].spots.pop() {
            if let Entry::Occupied(mut lane) = self.lanes.entry(key) {
                lane.get_mut().remove((rank, id));
                match lane.get().is_empty() {
                    true => drop(lane.remove()),
                    false => self.left_lanes.push(lane.key().clone()),
                }
            }
        }
    }

    /// Wakes those who have come to the front of their lanes.
    #[cold]
    pub(super) fn advance_lanes(&mut self) {
        while let Some(key) = self.left_lanes.pop() {
            let Some((_, first)) = self.lanes.get(&key).and_then(Lane::first) else { continue };
            if self.participants[first].spots.iter().any(|spot| spot.key == key && !spot.watches) {
                self.wake(first);
            }
        }
    }

    /// Whether the participant queues, and keeps others in its lanes asleep meanwhile.
    pub(crate) fn stalls_lanes(&self, id: ParticipantId) -> bool {
        self.participants[id].is_queued && !self.participants[id].spots.is_empty()
    }

    pub(crate) fn pass_on_lanes(&mut self, id: ParticipantId) {
        self.leave_lanes(id);
        self.grant_freed();
    }

    /// Those who watch on the participant's behalf.
    pub(super) fn sentinels(&self, id: ParticipantId) -> impl Iterator<Item = ParticipantId> {
        let spots = self.participants[id].spots.iter().filter(|spot| !spot.watches);
        spots.filter_map(|spot| Some(self.lanes.get(&spot.key)?.first()?.1))
    }

    /// For a participant whose record has moved here.
    pub(super) fn rejoin_lanes(&mut self, id: ParticipantId) {
        for spot in &self.participants[id].spots {
            self.lanes.entry(spot.key.clone()).or_default().insert((spot.rank, id));
        }
    }
}
