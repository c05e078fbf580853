//! Passes over those who are too near their deadlines to finish.
//!
//! Under overload the eldest in a queue is about to time out. If it were served, it would use up a claim, a
//! permit, a place or a server in vain, and so would each one after it. So every node remembers how long
//! those whom it has served then took to end, and a queuer that has less time left goes behind the others.
//!
//! That changes its rank until it is served, and only once in its life. Deadlocks are broken by rank too, and
//! two transactions whose order kept changing could roll each other back for ever.

use std::mem;

use stm_core::seam::sync::Instant;

use super::node::{Crowd, Hold};
use super::{Engine, Group, GroupId, Kind, NodeId, ParticipantId, Rank, Wish};

/// What is known of a group that has had to wait under a deadline.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Hurry {
    deadline: Instant,
    waiting_since: Instant,
}

impl Crowd {
    /// The hold's group is ending.
    #[inline]
    pub(super) fn note_pace(&mut self, hold: &Hold, now: Option<Instant>) {
        if let Some((served_at, now)) = hold.served_at.zip(now) {
            let pace = &mut self.memory.pace;
            *pace = now.saturating_duration_since(served_at).max(*pace - *pace / 16);
        }
    }
}

impl Engine {
    /// The participant has parked, and its transaction has this deadline.
    pub(crate) fn note_deadline(&mut self, id: ParticipantId, deadline: Instant) {
        let (group, hurry) =
            (self.group_of(id), self.now.map(|waiting_since| Hurry { deadline, waiting_since }));
        let own = &mut self.groups[group].hurry;
        *own = own.iter().copied().chain(hurry).min();
    }

    /// The step that is being published has got what its group was waiting for.
    #[cold]
    pub(super) fn note_served(&mut self, group: GroupId) {
        for at in 0..self.touches.len() {
            if let Some(hold) = self.hold_of(group, self.touches[at].node) {
                let served_at = &mut self.holds[hold].served_at;
                *served_at = served_at.or(self.now);
            }
        }
    }

    /// A step of the group, or one that merges with it, is about to be published.
    #[inline]
    pub(super) fn restore_rank(&mut self, id: GroupId) {
        let Group { rank, ref members, .. } = self.groups[id];
        if rank.is_late() && members.len() == 1 {
            self.set_rank(members[0], rank.mirrored());
        }
    }

    /// The rank that the group is to have at the node in place of `rank`, if it is too late. The longer a queue,
    /// the longer a woken task may take to be polled, so part of the wait is added as a margin.
    ///
    /// One that has been served at the node before is spared, or that service would be in vain too.
    fn late_rank(&mut self, id: GroupId, node: NodeId, rank: u64) -> Option<u64> {
        let pace = self.nodes[node].crowd_mut().memory.pace;
        let group = &self.groups[id];
        let ((hurry, now), &[member]) = (group.hurry.zip(self.now)?, &group.members[..]) else {
            return None;
        };
        if !Rank(rank).is_by_age() {
            return None;
        }
        let margin = now.saturating_duration_since(hurry.waiting_since) / 8;
        if hurry.deadline.saturating_duration_since(now) < pace * 3 / 2 + margin
            && group.rank.is_by_age()
            && self.hold_of(id, node).is_none_or(|hold| self.holds[hold].served_at.is_none())
            && !mem::replace(&mut self.transactions[member].was_late, true)
        {
            self.set_rank(member, group.rank.mirrored());
        }
        Some(self.groups[id].rank).filter(|rank| rank.is_late()).map(|rank| rank.0)
    }

    /// Sends back those at the heads of the node's queues, and of its offers, who are too late.
    #[inline]
    pub(super) fn pass_over_the_late(&mut self, node: NodeId) {
        if self.now.is_some() {
            self.review_heads(node);
        }
    }

    fn review_heads(&mut self, node: NodeId) {
        let queues: [fn(&Crowd) -> _; 2] = [|all| all.queue.first(), |all| all.takers.first()];
        for head_of in queues {
            while let Some((rank, id)) = head_of(self.nodes[node].crowd_mut())
                && !self.queues_at_several(id)
                && let Some(late) = self.late_rank(self.group_of(id), node, rank)
            {
                self.send_back(id, node, late);
            }
        }
        while let Some((rank, id)) = self.nodes[node].crowd_mut().offers.first()
            && let Some(late) = self.late_rank(self.holds[id].group, node, rank)
        {
            let offers = &mut self.nodes[node].crowd_mut().offers;
            offers.remove((rank, id));
            offers.insert((late, id));
            self.holds[id].listing.0 = late;
        }
    }

    /// Such a participant keeps its rank, or two could each wait behind the other.
    fn queues_at_several(&self, id: ParticipantId) -> bool {
        self.requests(id).filter(|wish| !matches!(wish.kind, Kind::Await(_))).nth(1).is_some()
    }

    fn send_back(&mut self, id: ParticipantId, node: NodeId, rank: u64) {
        let at = self.requests(id).position(|wish| wish.node == node).expect("it is registered");
        let wish = self.participants[id].wishes[at];
        let moved = Wish { rank, ..wish };
        self.strike(id, wish);
        self.enqueue(id, moved);
        self.participants[id].wishes[at] = moved;
        self.put_on_agenda(self.group_of(id));
    }
}
