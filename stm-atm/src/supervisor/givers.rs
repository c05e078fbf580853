//! A taker whose giver proves stuck tries another giver.

use super::{QUIET, Round};
use crate::engine::{GroupId, Kind, NodeId, State, Taste};

impl Round<'_> {
    /// Whether the group is a lone taker that passes over the old givers for now.
    pub(super) fn wants_fresh_giver(&self, id: GroupId) -> bool {
        let [member] = self.engine.groups[id].members[..] else { return false };
        self.engine.groups[id].queued == 0
            && self.engine.file(member).is_some_and(|file| file.taste == Taste::Fresh)
    }

    /// Lets a taker that has waited in vain for a fresh giver try another of the old ones. True until then.
    pub(super) fn is_picky(&mut self, id: GroupId) -> bool {
        if !self.wants_fresh_giver(id) {
            return false;
        }
        let (member, since) = (self.engine.groups[id].members[0], self.progress_time(id));
        if self.has_come(id, since + QUIET) {
            self.engine.file_mut(member).taste = Taste::Untried;
            self.engine
                .participants_of(id)
                .collect::<Vec<_>>()
                .into_iter()
                .for_each(|one| self.engine.wake(one));
        }
        true
    }

    /// Whether a member has returned with a stuck giver's offer, and would take another if it started again:
    /// because that giver has not been blamed yet, or because it has not been picky yet itself.
    pub(super) fn has_other_giver(&self, id: GroupId) -> bool {
        let (engine, group) = (&*self.engine, &self.engine.groups[id]);
        let has_others = |node: NodeId| {
            let mut offers = engine.nodes[node].crowd.iter().flat_map(|crowd| crowd.offers.iter());
            offers.any(|(_, hold)| engine.holds[hold].group != id)
        };
        let participants = || engine.participants_of(id).map(|one| &engine.participants[one]);
        group.members.len() > 1
            && group
                .shares
                .iter()
                .map(|&hold| &engine.holds[hold])
                .any(|hold| hold.is_pinned && has_others(hold.node))
            && participants().any(|one| one.state == State::Returned)
            && participants().any(|one| one.is_waiting)
            && group.members.iter().any(|&member| {
                let transaction = &engine.transactions[member];
                let all = || transaction.participants().map(|one| &engine.participants[one]);
                if all().any(|one| one.state == State::Parked) {
                    all().any(|one| one.is_waiting) && !transaction.rank.is_demoted()
                } else {
                    engine.file(member).is_none_or(|file| file.taste == Taste::Any)
                        && !self.lacks_several(id)
                }
            })
    }

    /// Whether a participant waits for several parts at once, as at a barrier. It may need every giver that
    /// there is, so nobody in its group is made picky.
    pub(super) fn lacks_several(&self, id: GroupId) -> bool {
        let mut wishes = self.engine.participants_of(id).flat_map(|one| self.engine.requests(one));
        wishes.any(|wish| matches!(wish.kind, Kind::Await(2..)))
    }

    /// Callers are not reviewed while a server is busy. So when a server gets stuck, or the first caller
    /// finds that none is left, the rest are.
    pub(super) fn review_other_givers(&mut self, id: GroupId) {
        let was_expecting = std::mem::take(&mut self.review_of(id).was_expecting);
        let engine = &*self.engine;
        let shares = engine.groups[id].shares.iter().map(|&hold| &engine.holds[hold]);
        let nodes: Vec<_> =
            shares.filter(|hold| hold.is_pinned || was_expecting).map(|hold| hold.node).collect();
        for node in nodes {
            let offers = self.engine.nodes[node].crowd.iter().flat_map(|crowd| crowd.offers.iter());
            let givers: Vec<_> = offers.map(|(_, hold)| self.engine.holds[hold].group).collect();
            for giver in givers {
                if std::mem::take(&mut self.review_of(giver).was_expecting) {
                    self.next.push_back(giver);
                }
            }
        }
    }
}
