//! What a monitor's snapshot shows of an engine.

use stm_core::diagnostics::{Group, Holdup, Search, Status, Transaction};

use super::queue::Kind;
use super::{Engine, GroupId, Hold, Part, Participant, ParticipantId, State, TransactionId};

fn status_of(participant: &Participant) -> Status {
    match participant.state {
        State::Running | State::Woken | State::Restarting => Status::Running,
        State::Parked if participant.is_queued => Status::GivingWay,
        State::Parked => Status::Retrying,
        State::Gated | State::Benched => Status::GivingWay,
        // A caller has the status of its calls, which are never less active than this.
        State::Calling | State::Threw | State::Returned => Status::Returned,
    }
}

impl Engine {
    /// The groups that have a member with a probe, and those that hold what somebody waits for.
    pub(crate) fn report(&self, is_shown: impl Fn(u64) -> bool) -> Vec<Group> {
        let is_watched = |&member: &TransactionId| {
            self.root_of(member)
                .handle
                .profile()
                .probe
                .as_ref()
                .is_some_and(|probe| is_shown(probe.number()))
        };
        let mut shown: Vec<_> = self
            .groups
            .iter()
            .filter(|one| one.1.members.iter().any(is_watched))
            .map(|one| one.0)
            .collect();
        let mut nodes: Vec<_> = (shown.iter().flat_map(|&group| self.participants_of(group)))
            .flat_map(|one| self.participants[one].wishes.iter().map(|wish| wish.node))
            .collect();
        nodes.sort_unstable();
        nodes.dedup();
        shown.extend(
            nodes
                .into_iter()
                .flat_map(|node| self.nodes[node].holds.iter().flatten())
                .map(|&hold| self.holds[hold].group),
        );
        shown.sort_unstable();
        shown.dedup();
        shown.into_iter().map(|group| self.report_group(group)).collect()
    }

    fn report_group(&self, id: GroupId) -> Group {
        let group = &self.groups[id];
        let holds = group.holds.iter().map(|&hold| &self.holds[hold]);
        let holds = holds.filter(|hold| hold.taken > 0 || !self.nodes[hold.node].is_places());
        let variable = |hold: &Hold| self.nodes[hold.node].slot.variable();
        let withheld = holds.clone().filter(|hold| self.is_withheld(hold)).map(variable).collect();
        let members = group.members.iter().map(|&member| self.report_member(member)).collect();
        Group::new(members, holds.map(variable).collect(), withheld)
    }

    /// Whether the hold has a write that is not on offer, because its group is busy in its own code.
    fn is_withheld(&self, hold: &Hold) -> bool {
        let runs = |one: ParticipantId| self.participants[one].state == State::Running;
        hold.has_changed()
            && (!hold.is_share || hold.gift() > 0)
            && self.groups[hold.group].waiting == 0
            && self.participants_of(hold.group).any(runs)
    }

    fn report_member(&self, id: TransactionId) -> Transaction {
        let (transaction, profile) = (&self.transactions[id], self.root_of(id).handle.profile());
        let group = &self.groups[transaction.group];
        let participants = || transaction.participants().map(|one| &self.participants[one]);
        let status = participants()
            .map(status_of)
            .min()
            .filter(|_| group.seal.is_none())
            .unwrap_or(Status::Sealed);
        let parked =
            transaction.participants().filter(|&one| self.participants[one].state == State::Parked);
        let parked = parked
            .flat_map(|one| self.sentinels(one).chain([one]))
            .map(|one| &self.participants[one]);
        let wishes = parked.flat_map(|one| {
            one.wishes.iter().filter(|wish| !one.is_queued || wish.kind != Kind::Watch)
        });
        let waits_on = wishes.map(|wish| self.nodes[wish.node].slot.variable()).collect();
        // A holder that rests without a search is in nobody's way, and nothing else could be tried for it.
        let search = self
            .file(id)
            .and_then(|file| file.search)
            .or((group.is_resting && !group.holds.is_empty()).then_some(Search::Ended));
        let holdup = transaction.participants().find_map(|one| self.holdup(one));
        Transaction::new(self.number_of(id), profile.name.clone(), status, waits_on, holdup, search)
    }

    fn number_of(&self, id: TransactionId) -> u64 {
        let probe = self.root_of(id).handle.profile().probe.as_ref();
        probe.map_or_else(|| self.transactions[id].number(), |probe| probe.number())
    }

    fn holdup(&self, id: ParticipantId) -> Option<Holdup> {
        let participant = Some(&self.participants[id]).filter(|one| one.state == State::Parked)?;
        participant.wishes.iter().find_map(|wish| {
            let node = &self.nodes[wish.node];
            if node.is_places() {
                return Some(Holdup::FullService {
                    places: node.slot.variable(),
                    limit: node.count as usize,
                });
            }
            let mut holds = node.holds(Part::Writer).iter().map(|&hold| &self.holds[hold]);
            let hold = holds.find(|hold| hold.group != participant.group && self.is_withheld(hold));
            let writer = self.groups[hold.filter(|_| participant.is_waiting)?.group].members[0];
            Some(Holdup::WriterOutside {
                writer: self.number_of(writer),
                variable: node.slot.variable(),
            })
        })
    }
}
