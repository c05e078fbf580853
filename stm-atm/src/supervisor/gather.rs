//! Merges into a stuck holder, one at a time, those behind it that are stuck by themselves.
//!
//! This tries one order only, but takes linear time, so it opens a barrier on a counter at any size.
//! While members join a single holder, only the newest runs. The others are woken when it has got past, or
//! when nobody is left to join. Partners are in a conversation, and hear each newcomer at once.

use super::Round;
use super::case::Case;
use crate::engine::{GroupId, Knowledge, Part, State, TransactionId, Trial};

impl Round<'_> {
    /// Whether each member of the group is known to be stuck by itself, and may merge.
    fn can_be_gathered(&self, id: GroupId) -> bool {
        let group = &self.engine.groups[id];
        let is_stuck_alone = |&member: &TransactionId| {
            self.engine
                .file(member)
                .is_some_and(|file| file.steps_alone.is_some() && file.case.is_none())
                && !self.engine.root_of(member).handle.profile().is_plain
        };
        group.running == 0 && !group.is_alone && group.members.iter().all(is_stuck_alone)
    }

    /// Those who queue for the group's claims, and could join it.
    fn recruits(&self, id: GroupId) -> impl Iterator<Item = GroupId> {
        let claimants = self
            .queuers(id)
            .flatten()
            .filter(|queuer| self.engine.wants_claim(queuer.id, queuer.node));
        claimants
            .map(|queuer| self.engine.group_of(queuer.id))
            .filter(|&other| self.can_be_gathered(other))
    }

    /// The other holders of the variables that the group waits for, if they could join it. A trial does not merge
    /// from need, so it has to recruit them.
    fn suppliers(&self, id: GroupId) -> impl Iterator<Item = GroupId> {
        let variables = self.waits(id).filter(|&node| self.engine.nodes[node].pool.is_none());
        variables
            .flat_map(|node| self.engine.holders(node, Part::Writer))
            .filter(move |&other| other != id && self.can_be_gathered(other))
    }

    /// Begins a gathering at a stuck holder, or waits to. False if none is called for.
    pub(super) fn gather(&mut self, id: GroupId) -> bool {
        let groups: Vec<_> = self.recruits(id).chain([id]).collect();
        if groups.len() < 2
            || !self.can_be_gathered(id)
            || groups.iter().all(|&one| self.knowledge_of(one) >= Knowledge::Gathered)
        {
            return false;
        }
        let files =
            groups.iter().filter_map(|&one| self.engine.file(self.engine.groups[one].members[0]));
        let not_before = files.map(|file| file.not_before[0]).max().unwrap_or_default();
        // Those who were rolled back to let the others go first may not have queued again yet.
        let holds = self.engine.groups[id]
            .holds
            .iter()
            .map(|&hold| &self.engine.holds[hold])
            .filter(|hold| hold.is(Part::Writer));
        let notes = holds.flat_map(|hold| {
            self.engine.nodes[hold.node].crowd.iter().flat_map(|crowd| crowd.notes.keys())
        });
        let absent: Vec<TransactionId> = notes
            .copied()
            .filter(|&one| self.engine.groups[self.engine.transactions[one].group].running > 0)
            .collect();
        let awaited = absent.into_iter().filter(|&one| !self.is_given_up(one, id)).count();
        if self.has_come(id, not_before) && awaited == 0 {
            let members = self.members(id);
            let case = Case {
                members: members.clone(),
                trial: (id, 0),
                cost: 0,
                hushes: members.len() == 1,
                search: None,
            };
            let case = self.supervisor.cases.insert(case);
            members.into_iter().for_each(|member| self.engine.file_mut(member).case = Some(case));
            self.set_trial(case, id, Trial::Gathering { is_hushed: false });
            // Its members may all be past already, which says nothing until somebody has joined.
            self.recruit(case, id, groups[0]);
        }
        true
    }

    /// The trial has stopped.
    pub(super) fn advance_gathering(&mut self, case: usize, id: GroupId) {
        let members = &self.supervisor.cases[case].members;
        let has_moved = members.last().is_some_and(|&newest| self.is_past(newest));
        let is_hushed = self.engine.groups[id].trial == Trial::Gathering { is_hushed: true };
        if has_moved && members.iter().all(|&member| self.is_past(member)) {
            if !self.release_exception(id) {
                self.set_trial(case, id, Trial::None);
                self.close_case(case, Some((Knowledge::Gathered, None)));
                self.wake_members(id);
                self.engine.put_on_agenda(id);
            }
            return;
        }
        let recruit = self.recruits(id).chain(self.suppliers(id)).next();
        let recruit = recruit.filter(|_| !(has_moved && is_hushed));
        match recruit {
            Some(recruit) => self.recruit(case, id, recruit),
            None if is_hushed => {
                self.set_trial(case, id, Trial::Gathering { is_hushed: false });
                self.wake_members(id);
                self.next.push_back(id);
            }
            None => self.close_case(case, Some((Knowledge::Gathered, None))),
        }
    }

    fn recruit(&mut self, case: usize, id: GroupId, recruit: GroupId) {
        for member in self.members(recruit) {
            let file = self.engine.file_mut(member);
            file.case = Some(case);
            // It will have to run again if the trial fails.
            self.supervisor.cases[case].cost += 2 * (file.steps_alone.unwrap_or(0) + 1);
            self.supervisor.cases[case].members.push(member);
            self.engine.count_merge(member, self.supervisor.cases[case].members.len());
        }
        let trial = Trial::Gathering { is_hushed: self.supervisor.cases[case].hushes };
        self.set_trial(case, recruit, trial);
        self.wake_members(recruit);
        let id = self.engine.merge(id, recruit);
        self.set_trial(case, id, trial);
    }

    fn wake_members(&mut self, id: GroupId) {
        let parked = self
            .engine
            .participants_of(id)
            .filter(|&one| self.engine.participants[one].state == State::Parked);
        parked.collect::<Vec<_>>().into_iter().for_each(|one| self.engine.wake(one));
    }
}
