//! Finds the stuck groups that could make a difference to each other.

use rustc_hash::FxHashSet;

use super::Round;
use crate::engine::{Footprint, GroupId, NodeId, Part, TransactionId};

/// Whether the order of two steps that have done these things at one node can matter.
pub(super) fn interfere(one: Footprint, other: Footprint, is_pool: bool) -> bool {
    one.writes && other.reads || one.reads && other.writes || one.writes && other.writes && !is_pool
}

impl Round<'_> {
    /// All that the group holds, waits for or has on file.
    fn footprint(&self, id: GroupId) -> impl Iterator<Item = (NodeId, Footprint)> {
        let (engine, group) = (&*self.engine, &self.engine.groups[id]);
        let held =
            group.holds.iter().map(|&hold| (engine.holds[hold].node, engine.holds[hold].note()));
        let wishes = engine.participants_of(id).flat_map(|one| &engine.participants[one].wishes);
        let wished = wishes.map(|wish| (wish.node, wish.note()));
        let noted = group.members.iter().flat_map(|&member| self.notes(member));
        held.chain(wished).chain(noted).filter(|one| !engine.nodes[one.0].is_places())
    }

    fn notes(&self, id: TransactionId) -> impl Iterator<Item = (NodeId, Footprint)> {
        let nodes = self.engine.file(id).into_iter().flat_map(|file| &file.nodes);
        nodes.filter_map(move |&node| Some((node, self.note_at(id, node)?)))
    }

    fn note_at(&self, id: TransactionId, node: NodeId) -> Option<Footprint> {
        self.engine.nodes[node].crowd.as_ref()?.notes.get(&id).copied()
    }

    /// How many transactions have notes at the nodes where this one waits.
    pub(super) fn company(&self, id: TransactionId) -> usize {
        let waits = self.notes(id).filter(|(_, note)| note.waits);
        let crowds = waits.filter_map(|(node, _)| self.engine.nodes[node].crowd.as_ref());
        crowds.map(|crowd| crowd.notes.len()).sum()
    }

    /// Whether the order of the two transactions' steps can matter, as far as their files say.
    pub(super) fn are_adjacent(&self, one: TransactionId, other: TransactionId) -> bool {
        self.notes(one).any(|(node, note)| {
            self.note_at(other, node).is_some_and(|theirs| {
                interfere(note, theirs, self.engine.nodes[node].pool.is_some())
            })
        })
    }

    /// Everyone who has anything to do with the node, and what.
    fn users(&self, id: NodeId) -> impl Iterator<Item = (GroupId, Footprint)> {
        let (engine, node) = (&*self.engine, &self.engine.nodes[id]);
        let holds = [Part::Reader, Part::Writer].into_iter().flat_map(|part| node.holds(part));
        let holders = holds.map(|&hold| (engine.holds[hold].group, engine.holds[hold].note()));
        let crowd = node.crowd.iter().flat_map(move |crowd| {
            let waiters = crowd.watchers.iter().map(|one| (one.1, false));
            let waiters = waiters
                .chain(crowd.takers.iter().chain(crowd.queue.iter()).map(|one| (one.1, true)));
            let waiters = waiters.map(|(one, writes)| {
                (engine.group_of(one), Footprint { reads: true, writes, waits: false })
            });
            waiters.chain(
                crowd.notes.iter().map(|(&one, &note)| (engine.transactions[one].group, note)),
            )
        });
        holders.chain(crowd)
    }

    /// The stuck groups that are connected with these, themselves included, and the groups on file that
    /// would be if they were not running.
    pub(super) fn tangle(&self, start: &[GroupId]) -> (Vec<GroupId>, Vec<GroupId>) {
        let (mut stuck, mut running) = (start.to_vec(), Vec::new());
        let (mut known, mut visited) =
            (FxHashSet::from_iter(start.iter().copied()), FxHashSet::default());
        let mut at = 0;
        while let Some(&id) = stuck.get(at) {
            at += 1;
            for (node, note) in self
                .footprint(id)
                .filter(|(node, note)| visited.insert((*node, note.reads, note.writes)))
            {
                let is_pool = self.engine.nodes[node].pool.is_some();
                for (other, _) in self
                    .users(node)
                    .filter(|one| interfere(note, one.1, is_pool) && known.insert(one.0))
                {
                    let group = &self.engine.groups[other];
                    if group.running > 0 {
                        running.extend(
                            self.engine
                                .file(group.members[0])
                                .filter(|file| file.is_tracked)
                                .map(|_| other),
                        );
                    } else if !group.is_decided
                        && !self.is_expecting(other)
                        && !self.sits_out(other)
                    {
                        stuck.push(other);
                    }
                }
            }
        }
        (stuck, running)
    }

    /// Whether the group is benched for a while, and not for a case.
    fn sits_out(&self, id: GroupId) -> bool {
        self.engine.root_of(self.engine.groups[id].members[0]).state
            == crate::engine::State::Benched
            && self.case_of(id).is_none()
    }
}
