//! What the engine does for an [explorer](crate::explore), in place of parking and delivering.
//!
//! Nobody has a wish or a turn there. A step that cannot pass goes back to its gate, and the explorer is told
//! why. So no order of arrival rules out a schedule.

use stm_core::seam::explored;

use super::node::Part;
use super::table::HoldId;
use super::{Engine, GroupId, NodeId, ParticipantId, State, Touch, TransactionId};

#[derive(Default)]
pub(crate) struct Gate {
    /// Why the step that had its turn has not been published.
    pub(crate) refusal: Option<Refusal>,
    /// Whether the roots of transactions that end now are not to hear of that yet.
    pub(crate) withholds: bool,
    /// Those roots, and the ones that are to hear in any case.
    pub(crate) withheld: Vec<TransactionId>,
    pub(crate) released: Vec<TransactionId>,
    /// Whether a root has been handed hooks to run or to drop.
    pub(crate) has_delivered_hooks: bool,
    /// The nodes that are pinned for the explorer.
    pub(super) followed: Vec<NodeId>,
}

pub(crate) struct Refusal {
    pub(crate) is_waiting: bool,
    /// If the step would queue, the groups that hold anything that it has touched.
    pub(crate) holders: Option<Vec<GroupId>>,
    /// Whether it would queue only for services whose places its own group has.
    pub(crate) wants_own_places: bool,
}

impl Touch {
    /// Whether the step depends on what is there, though others may commit to it.
    pub(crate) fn is_unclaimed_read(&self) -> bool {
        self.is_watched && !self.mode.reads
    }

    pub(crate) fn has_read_whole(&self) -> bool {
        self.is_whole
    }
}

impl Engine {
    /// Sends back to its gate a step that would park.
    #[cold]
    pub(super) fn turn_back(&mut self, id: ParticipantId, is_waiting: bool, is_queued: bool) {
        let own = self.group_of(id);
        let holders = is_queued.then(|| {
            let parts = [Part::Reader, Part::Writer, Part::Taker];
            let places = self.touches.iter().flat_map(|touch| parts.map(|part| (touch.node, part)));
            let holders = places.flat_map(|(node, part)| self.holders(node, part));
            holders.filter(|&group| group != own).collect()
        });
        let has_all = |touch: &Touch| {
            let (node, hold) = (&self.nodes[touch.node], self.hold_of(own, touch.node));
            hold.is_some_and(|hold| self.holds[hold].taken as i128 == node.count)
        };
        let mut places =
            self.touches.iter().filter(|touch| self.nodes[touch.node].is_places()).peekable();
        let wants_own_places = is_queued && places.peek().is_some() && places.all(has_all);
        self.gate.refusal = Some(Refusal { is_waiting, holders, wants_own_places });
        self.participants[id].partners.clear();
        self.reset_sight(id);
        self.set_state(id, State::Gated);
    }

    /// Puts the last write of a participant whose step has retried on offer, until that step passes.
    pub(crate) fn begin_waiting(&mut self, id: ParticipantId) {
        self.set_status(id, true, false);
    }

    /// Any giver of permits may be the first in rank, so the explorer picks one.
    #[cold]
    pub(super) fn pick_offer(&self, id: ParticipantId, node: NodeId) -> Option<HoldId> {
        let mut position = Default::default();
        let mut offers: Vec<_> =
            std::iter::from_fn(|| self.next_offer(id, node, &mut position)).collect();
        explored::rotate(&mut offers);
        offers.first().copied()
    }

    /// Whether the root of a transaction that has ended is not to hear of that yet.
    #[cold]
    pub(super) fn withholds_end(&mut self, id: TransactionId) -> bool {
        let has_hooks = self.has_effects(id);
        let gate = &mut self.gate;
        if gate.withholds && !gate.released.contains(&id) && !gate.withheld.contains(&id) {
            gate.withheld.push(id);
        }
        gate.has_delivered_hooks |= has_hooks;
        gate.withheld.contains(&id)
    }

    /// Whether the attempt has hooks or resources, which would show that it has been undone.
    pub(crate) fn has_effects(&self, id: TransactionId) -> bool {
        let effects = self.transactions[id].post.as_ref().map(|post| &post.effects);
        effects.is_some_and(|effects| !effects.hooks.is_empty() || !effects.resources.is_empty())
    }

    /// How many hooks and closing actions the attempt has, and how many resources.
    pub(crate) fn count_effects(&self, id: TransactionId) -> [usize; 2] {
        let effects = self.transactions[id].post.as_ref().map(|post| &post.effects);
        effects.map_or([0; 2], |all| [all.hooks.len() + all.closings.len(), all.resources.len()])
    }

    /// The parts that all groups have put into the pool, less those that they have taken out.
    pub(crate) fn dealt(&self, node: NodeId) -> i128 {
        self.nodes[node].holds(Part::Writer).iter().map(|&hold| self.holds[hold].change).sum()
    }

    /// Keeps the node linked until it is [let go](Self::stop_following), and gives the stamp of its last commit.
    pub(crate) fn follow_commits(&mut self, node: NodeId) -> u64 {
        self.pin(node);
        self.gate.followed.push(node);
        self.last_commit(node)
    }

    pub(crate) fn stop_following(&mut self, node: NodeId) {
        let at = self.gate.followed.iter().position(|&one| one == node);
        self.gate.followed.swap_remove(at.expect("it is followed"));
        self.unpin(node);
    }

    pub(crate) fn last_commit(&self, node: NodeId) -> u64 {
        self.nodes[node].committed_at
    }
}
