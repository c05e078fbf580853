//! Passes over those who are too near their deadlines to finish.
//!
//! Under overload the eldest in a queue is about to time out. If it were served, it would use up a claim, a
//! permit, a place or a server in vain, and so would each one after it. So every node remembers how long
//! those whom it has served then took to end, and a queuer that has less time left goes behind the others.

use std::time::Duration;

use stm_core::seam::sync::Instant;

use super::node::{Crowd, Hold};
use super::{Engine, GroupId, Kind, NodeId, ParticipantId, Rank, Wish};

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

    /// Whether an entry of this rank is to go behind the others. The longer a queue, the longer a woken task may
    /// take to be polled, so part of the wait is added as a margin.
    fn is_too_late(&self, group: GroupId, rank: u64, pace: Duration) -> bool {
        self.groups[group].hurry.zip(self.now).is_some_and(|(hurry, now)| {
            let margin = now.saturating_duration_since(hurry.waiting_since) / 8;
            Rank(rank).is_by_age()
                && hurry.deadline.saturating_duration_since(now) < pace * 3 / 2 + margin
        })
    }

    /// Sends back those at the heads of the node's queues, and of its offers, who are too late.
    #[inline]
    pub(super) fn pass_over_the_late(&mut self, node: NodeId) {
        if self.now.is_some() {
            self.review_heads(node);
        }
    }

    fn review_heads(&mut self, node: NodeId) {
        let pace = self.nodes[node].crowd_mut().memory.pace;
        let queues: [fn(&Crowd) -> _; 2] = [|all| all.queue.first(), |all| all.takers.first()];
        for head_of in queues {
            while let Some((rank, id)) = head_of(self.nodes[node].crowd_mut())
                && self.is_too_late(self.group_of(id), rank, pace)
                && self.send_back(id, node)
            {}
        }
        while let Some((rank, id)) = self.nodes[node].crowd_mut().offers.first()
            && self.is_too_late(self.holds[id].group, rank, pace)
        {
            let (offers, last) = (&mut self.nodes[node].crowd_mut().offers, Rank(rank).last().0);
            offers.remove((rank, id));
            offers.insert((last, id));
            self.holds[id].listing.0 = last;
        }
    }

    /// False if the participant holds others back in several queues. Its rank must be the same in all of those,
    /// or two could each wait behind the other.
    fn send_back(&mut self, id: ParticipantId, node: NodeId) -> bool {
        let holds_back = |wish: &&Wish| !matches!(wish.kind, Kind::Await(_));
        if self.requests(id).filter(holds_back).nth(1).is_some() {
            return false;
        }
        let at = self.requests(id).position(|wish| wish.node == node).expect("it is registered");
        let wish = self.participants[id].wishes[at];
        let moved = Wish { rank: Rank(wish.rank).last().0, ..wish };
        self.strike(id, wish);
        self.enqueue(id, moved);
        self.participants[id].wishes[at] = moved;
        self.put_on_agenda(self.group_of(id));
        true
    }
}
