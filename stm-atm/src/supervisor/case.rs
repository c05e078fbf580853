//! What gathering and searching have in common.
//!
//! A *case* is a set of stuck transactions that the supervisor has taken over, and its *trial* is the
//! group of those that it is trying together. Nobody else can merge with a trial. A member is *past* when
//! it has got further than it does alone. Until all are past, an exception is held, and a case ends as
//! soon as anything that its members have touched changes or a newcomer wants it. A trial that ends so, or
//! fails, is always rolled back, so strangers are never left merged.

use stm_core::diagnostics::{Cause, Search};

use super::orders::Orders;
use super::patience::DOUBLINGS;
use super::search::Subsets;
use super::{PAUSE_PER_STEP, Round};
use crate::engine::{
    Footprint, GroupId, Knowledge, NodeId, Published, Reason, State, TransactionId, Trial,
};

pub(super) struct Case {
    pub(super) members: Vec<TransactionId>,
    /// The trial, and the stamp at which it was born, which is 0 before the first.
    pub(super) trial: (GroupId, u64),
    /// How many steps it has taken.
    pub(super) cost: u32,
    /// Whether a gathering's members sleep while others join.
    pub(super) hushes: bool,
    /// Absent in a gathering.
    pub(super) search: Option<Box<(Subsets, Orders)>>,
}

impl Round<'_> {
    pub(super) fn case_of(&self, id: GroupId) -> Option<usize> {
        self.engine.file(self.engine.groups[id].members[0])?.case
    }

    /// The case's trial, unless that has ended.
    pub(super) fn trial_of(&self, case: usize) -> Option<GroupId> {
        let (id, born) = self.supervisor.cases.get(case)?.trial;
        self.engine.groups.get(id).filter(|group| group.born == born).map(|_| id)
    }

    pub(super) fn set_trial(&mut self, case: usize, id: GroupId, trial: Trial) {
        self.supervisor.cases[case].trial = (id, self.engine.groups[id].born);
        (self.engine.groups[id].trial, self.engine.groups[id].is_open) = (trial, false);
        self.engine.set_resting(id, false);
        self.engine.relist(id);
    }

    /// Takes the next step of a case, if its trial is ready for one.
    pub(super) fn advance(&mut self, case: usize) {
        let Some(id) = self.trial_of(case) else { return self.close_case(case, None) };
        if self.engine.groups[id].running > 0 {
            let since = self.progress_time(id);
            if self.has_come(id, since.saturating_add(self.patience_of(id, 0))) {
                self.overrun(id, None);
            }
        } else if self.obstacles(id).next().is_some() && self.engine.groups[id].queued > 0
            || self.is_expecting(id)
        {
            // Whoever is in its way will end, or be rolled back for it.
        } else if self.supervisor.cases[case].search.is_some() {
            self.advance_search(case, id);
        } else {
            self.advance_gathering(case, id);
        }
    }

    pub(super) fn is_past(&self, id: TransactionId) -> bool {
        let transaction = &self.engine.transactions[id];
        let has_returned =
            self.engine.root_of(id).state == State::Returned && transaction.children.is_empty();
        self.engine.file(id).is_some_and(|file| {
            file.is_past
                || has_returned && file.steps_alone.is_some_and(|alone| transaction.steps >= alone)
        })
    }

    /// Lets an exception that has been held count. False if there is none.
    pub(super) fn release_exception(&mut self, id: GroupId) -> bool {
        let Some(thrower) = self
            .engine
            .participants_of(id)
            .find(|&one| self.engine.participants[one].state == State::Threw)
        else {
            return false;
        };
        let thrower = &mut self.engine.participants[thrower];
        let (transaction, verdict) = (thrower.transaction, thrower.script_mut().thrown.take());
        self.engine.abort(transaction, verdict.expect("it has thrown"));
        true
    }

    /// Ends a case, and rolls back its trial if that is still one. With a result, its members are not tried
    /// in this way again until something changes.
    pub(super) fn close_case(&mut self, case: usize, result: Option<(Knowledge, Option<Search>)>) {
        let trial = self.trial_of(case);
        let Some(Case { members, cost, search, .. }) = self.supervisor.cases.try_remove(case)
        else {
            return;
        };
        if let Some(id) = trial.filter(|&id| {
            self.engine.groups[id].trial != Trial::None && !self.engine.groups[id].is_decided
        }) {
            self.engine.roll_back(id, Reason { cause: Cause::Rearranged, by: None, at: None });
        }
        let resumes_at = self.now + PAUSE_PER_STEP * cost;
        for member in members {
            if !self.is_live(member) {
                continue;
            }
            let file = self.engine.file_mut(member);
            (file.case, file.not_before[usize::from(search.is_some())]) = (None, resumes_at);
            if let Some((knowledge, search)) = result {
                (file.knowledge, file.search) = (file.knowledge.max(knowledge), search);
                self.engine.validate_notes(member);
            }
            self.unbench(member);
            self.engine.put_on_agenda(self.engine.transactions[member].group);
        }
    }

    /// An untried group has parked. If it waits for what a case's members write, or offers what they read,
    /// they may be able to meet it, and must not be kept from that.
    pub(super) fn note_newcomer(&mut self, id: GroupId) {
        if self.supervisor.cases.is_empty()
            || self.case_of(id).is_some()
            || self.knowledge_of(id) > Knowledge::Untried
        {
            return;
        }
        let engine = &*self.engine;
        let waits = engine
            .participants_of(id)
            .flat_map(|one| engine.participants[one].wishes.iter().map(|wish| (wish.node, false)));
        let writes = engine.groups[id]
            .holds
            .iter()
            .map(|&hold| &engine.holds[hold])
            .filter(|hold| hold.has_changed());
        let cases_at = |(node, is_written): (NodeId, bool)| {
            let notes = engine.nodes[node].crowd.iter().flat_map(|crowd| &crowd.notes);
            let is_met = move |note: &Footprint| if is_written { note.reads } else { note.writes };
            notes.filter(move |one| is_met(one.1)).filter_map(|one| engine.file(*one.0)?.case)
        };
        let mut cases: Vec<_> =
            waits.chain(writes.map(|hold| (hold.node, true))).flat_map(cases_at).collect();
        cases.dedup();
        cases.into_iter().for_each(|case| self.close_case(case, None));
    }

    pub(super) fn note_published(&mut self, step: &Published) {
        let Some(participant) = self.engine.participants.get(step.participant) else { return };
        let case = self.engine.file(participant.transaction).and_then(|file| file.case);
        if let Some(search) = case.and_then(|case| self.supervisor.cases[case].search.as_mut()) {
            search.1.note_step(self.engine, &step.touches);
        }
    }

    /// The transaction has stopped. If the others had given up waiting for that, they wait longer next time, or
    /// else they would be searched without it again and again.
    pub(super) fn note_return(&mut self, id: TransactionId) {
        let patience = self.patience(id, 0);
        if let Some(file) = &mut self.engine.transactions[id].file
            && file.away_since.take().is_some_and(|since| self.now - since >= patience)
        {
            file.doublings += DOUBLINGS;
        }
    }

    /// A case goes on without the transaction. So if that comes after all, it is new to the others.
    pub(super) fn leave_out(&mut self, absent: TransactionId) {
        let file = self.engine.file_mut(absent);
        file.knowledge = file.knowledge.min(Knowledge::Stuck);
    }

    /// Whether a transaction that should be part of a case has been running for too long to wait for.
    /// If not, the group is reviewed again when it has.
    pub(super) fn is_given_up(&mut self, absent: TransactionId, id: GroupId) -> bool {
        let (now, patience) = (self.now, self.patience(absent, 0));
        let since = *self.engine.file_mut(absent).away_since.get_or_insert(now);
        let is_given_up = since.saturating_add(patience) <= now;
        if is_given_up {
            self.leave_out(absent);
        } else {
            self.has_come(id, now + (now - since).max(super::MOMENT));
        }
        is_given_up
    }
}
