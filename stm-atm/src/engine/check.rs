//! Checks the engine's invariants at each unlock, in the project's own tests.

use rustc_hash::FxHashMap;

use super::{Engine, Kind, NodeId, Part, State};

/// A check takes time in proportion to the engine's size, so larger ones are spared.
const LARGEST: usize = 24;

impl Engine {
    pub(crate) fn check_invariants(&self) {
        if self.nodes.room() + self.participants.room() <= LARGEST && !std::thread::panicking() {
            self.check_groups();
            self.check_nodes();
        }
    }

    fn check_groups(&self) {
        for (id, group) in self.groups.iter() {
            let count = |test: fn(&super::Participant) -> bool| {
                self.participants_of(id).filter(|&one| test(&self.participants[one])).count() as u32
            };
            assert_eq!(
                group.running,
                count(|one| one.state.runs()) + u32::from(group.seal.is_some())
            );
            assert_eq!(group.unfinished, count(|one| one.state != State::Returned));
            assert_eq!(group.waiting, count(|one| one.is_waiting));
            assert_eq!(group.queued, count(|one| one.is_queued));
            assert!(self.participants_of(id).all(|one| self.group_of(one) == id));
            assert!(group.holds.iter().all(|&hold| self.holds[hold].group == id));
            // An explorer keeps others out of a trial by having it count as alone.
            let is_alone = match self.is_explored {
                true => count(|one| one.handle.profile().is_alone) > 0,
                false => group.is_alone,
            };
            assert!(group.members.len() == 1 || !is_alone, "one that is alone has merged");
        }
    }

    fn check_nodes(&self) {
        let mut users = FxHashMap::<NodeId, u32>::default();
        let of_participants = self.participants.iter().flat_map(|(_, one)| {
            let grounds = one.sight.grounds.iter().map(|ground| ground.node);
            grounds.chain(one.wishes.iter().map(|wish| wish.node))
        });
        let of_holds = self.holds.iter().map(|one| one.1.node);
        for node in of_participants.chain(of_holds).chain(self.gate.followed.iter().copied()) {
            *users.entry(node).or_default() += 1;
        }
        for (id, node) in self.nodes.iter() {
            let notes = node.crowd.as_ref().map_or(0, |crowd| crowd.notes.len() as u32);
            assert_eq!(node.users, users.get(&id).unwrap_or(&0) + notes);
            assert!(node.users > 0, "an idle variable is still linked");
            let holds = || self.holds.iter().map(|one| one.1).filter(|hold| hold.node == id);
            assert_eq!(node.hold_count as usize, holds().count());
            assert_eq!(node.taken, holds().map(|hold| hold.taken).sum::<usize>());
            assert!(node.taken == 0 || node.taken as i128 <= node.count, "parts are overdrawn");
            for writer in self.holders(id, Part::Writer) {
                assert!(self.holders(id, Part::Reader).all(|reader| reader == writer));
            }
            assert!(node.pool.is_some() || node.holds(Part::Writer).len() <= 1);
            self.check_queue(id);
        }
    }

    /// The head of a queue has something to wait for.
    fn check_queue(&self, id: NodeId) {
        let Some(crowd) = &self.nodes[id].crowd else { return };
        if let Some((_, head)) = crowd.queue.first()
            && self.participants[head].state == State::Parked
            && self.requests(head).count() == 1
        {
            assert!(
                crowd.turns.is_any() || self.nodes[id].holds.iter().any(|holds| !holds.is_empty()),
                "a queuer has been forgotten"
            );
        }
        if let Some((_, head)) = crowd.takers.first()
            && let Kind::Take(need) = self.take_at(head, id).1
        {
            assert!(
                crowd.turns.is_any() || self.free_parts(id) < need,
                "a taker has been forgotten"
            );
        }
    }
}
