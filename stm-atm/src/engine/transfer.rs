//! Moves all of an engine's records into another: when two domains unite, and to give memory back.

use std::mem;

use stm_core::seam::sync::Ordering;

use super::group::filter_bit;
use super::scope::JournalEntry;
use super::table::Moves;
use super::{Engine, GroupId, NodeId, ParticipantId, Review, Role, State, TransactionId};

/// Tables with room for this many records are never worth shrinking.
const KEPT_ROOM: usize = 256;

impl Engine {
    /// How much there is to move.
    #[inline]
    pub(crate) fn size(&self) -> usize {
        self.participants.len() + self.nodes.len()
    }

    /// Whether a burst has left the tables mostly empty.
    #[inline]
    pub(crate) fn is_sparse(&self) -> bool {
        let room = self.participants.room() + self.nodes.room() + self.holds.room();
        room > KEPT_ROOM && room > KEPT_ROOM + 16 * (self.size() + self.holds.len())
    }

    /// Moves the records to tables that just fit them.
    pub(crate) fn compact(&mut self) {
        let (number, is_explored, outbox) =
            (self.number, self.is_explored, mem::take(&mut self.outbox));
        let mut before =
            mem::replace(self, Self { number, is_explored, outbox, ..Self::default() });
        self.absorb(&mut before);
    }

    /// Takes all that `other` has. It has no trial under way, no incidents and no idle nodes.
    pub(crate) fn absorb(&mut self, other: &mut Self) {
        self.stamp = self.stamp.max(other.stamp);
        // A step that is running there has the old positions in its cursors, and so must run again.
        let stamp = self.next_stamp();
        other.stamp = stamp;
        other.agenda.clear();
        other.lanes = Default::default();
        let nodes = other.nodes.move_to(&mut self.nodes);
        let holds = other.holds.move_to(&mut self.holds);
        let groups = other.groups.move_to(&mut self.groups);
        let transactions = other.transactions.move_to(&mut self.transactions);
        let participants = other.participants.move_to(&mut self.participants);
        for id in nodes.arrivals() {
            let node = &mut self.nodes[id];
            node.slot.relink(self.number, id.0);
            node.changed_at = if node.pool.is_some() { stamp } else { node.changed_at };
            holds.apply(node.holds.iter_mut().flatten());
            node.hold_sum = 0;
            let Some(crowd) = &mut node.crowd else { continue };
            [&mut crowd.watchers, &mut crowd.queue, &mut crowd.takers, &mut crowd.queued_takers]
                .into_iter()
                .for_each(|set| set.renumber(&participants));
            crowd.offers.renumber(&holds);
            crowd.notes = mem::take(&mut crowd.notes)
                .into_iter()
                .map(|(id, note)| (transactions.of(id), note))
                .collect();
            (crowd.memory.promoted_at, crowd.memory.paid_until, crowd.memory.reported_in) =
                Default::default();
            crowd.memory.expectant.clear();
        }
        for id in holds.arrivals() {
            let hold = &mut self.holds[id];
            (hold.group, hold.node) = (groups.of(hold.group), nodes.of(hold.node));
            let sum = &mut self.nodes[hold.node].hold_sum;
            *sum = sum.wrapping_add(id.0);
        }
        for id in transactions.arrivals() {
            self.renumber_transaction(id, &groups, &nodes, &participants);
        }
        for id in participants.arrivals() {
            self.renumber_participant(id, &nodes, &transactions);
        }
        for id in groups.arrivals() {
            let group = &mut self.groups[id];
            // A view here may name a group that had this position, and the same stamp by this engine's count.
            group.born = stamp;
            transactions.apply(&mut group.members);
            holds.apply(group.holds.iter_mut().chain(&mut group.shares));
            group.filter =
                group.holds.iter().fold(0, |all, &hold| all | filter_bit(self.holds[hold].node));
            nodes.apply(&mut group.unannounced);
            nodes.apply(group.journal.iter_mut().filter_map(|entry| match entry {
                JournalEntry::Did(_, node, _) => Some(node),
                _ => None,
            }));
            if let Some(index) = &mut group.index {
                **index =
                    index.iter().map(|(&node, &hold)| (nodes.of(node), holds.of(hold))).collect();
            }
            // The other supervisor's times mean nothing here.
            let had_review = group.review.as_mut().map(|review| {
                **review = Review { blocked_for: review.blocked_for, ..Review::default() }
            });
            if mem::take(&mut group.is_on_agenda) || had_review.is_some() && !group.is_resting {
                self.put_on_agenda(id);
            }
        }
        let unblocked =
            participants.arrivals().filter(|&id| !self.participants[id].partners.is_empty());
        for id in unblocked.collect::<Vec<_>>() {
            self.participants[id].partners.clear();
            self.wake(id);
        }
    }

    fn renumber_transaction(
        &mut self,
        id: TransactionId,
        groups: &Moves<GroupId>,
        nodes: &Moves<NodeId>,
        participants: &Moves<ParticipantId>,
    ) {
        let transaction = &mut self.transactions[id];
        if !transaction.has_ended() {
            transaction.group = groups.of(transaction.group);
        }
        participants.apply(transaction.children.iter_mut().chain([&mut transaction.root]));
        if let Some(file) = &mut transaction.file {
            nodes.apply(&mut file.nodes);
            (file.not_before, file.benched_until, file.away_since, file.follows) =
                Default::default();
            file.promote_at = file.promote_at.map(|_| Default::default());
        }
    }

    fn renumber_participant(
        &mut self,
        id: ParticipantId,
        nodes: &Moves<NodeId>,
        transactions: &Moves<TransactionId>,
    ) {
        let participant = &mut self.participants[id];
        participant.transaction = transactions.of(participant.transaction);
        participant.group = self.transactions[participant.transaction].group;
        nodes.apply(participant.wishes.iter_mut().map(|wish| &mut wish.node));
        nodes.apply(participant.sight.grounds.iter_mut().map(|ground| &mut ground.node));
        nodes.apply(&mut participant.place);
        match self.transactions[participant.transaction].has_ended() {
            true => participant.offer.clear(),
            false => nodes.apply(&mut participant.offer),
        }
        participant.handle.set_id(id);
        if let Role::Root(root) = &participant.handle.role {
            root.domain.store(self.number, Ordering::Release);
        }
        self.rejoin_lanes(id);
        let participant = &self.participants[id];
        let sight = &participant.sight;
        let has_asked = sight.checked_at > 0 || sight.retried_at > 0 || !sight.views.is_empty();
        if has_asked && participant.state != State::Parked {
            self.reset_sight(id);
            self.participants[id].sight.is_void = true;
        }
    }
}
