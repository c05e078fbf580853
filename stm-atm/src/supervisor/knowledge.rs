//! What is known to be in vain for a transaction, and when that stops being true.

use stm_core::diagnostics::Cause;

use super::{QUIET, Round};
use crate::engine::{GroupId, Knowledge, NodeId, State, TransactionId};

impl Round<'_> {
    /// Puts on file what the members of a stuck group have touched, and where they wait.
    pub(super) fn mark(&mut self, id: GroupId) {
        let members = self.members(id);
        for &member in &members {
            let waiters = self.engine.transactions[member].participants();
            let waits: Vec<_> = waiters
                .flat_map(|one| self.engine.participants[one].wishes.iter().map(|wish| wish.node))
                .collect();
            waits.iter().for_each(|&node| self.note_interest(member, node));
            // A group of one holds just what its member has touched. Others must have been tracked.
            match members.len() {
                1 => self.engine.note_stuck_alone(member, &waits),
                _ => self.engine.note_waits(member, &waits),
            }

            let file = self.engine.file_mut(member);
            if file.is_tracked {
                file.knowledge = file.knowledge.max(Knowledge::Stuck);
                self.engine.validate_notes(member);
            }
        }
    }

    /// A transaction that queues or is benched shows no offer. So when somebody new waits for what it
    /// would write, it is to go first again.
    fn note_interest(&mut self, waiter: TransactionId, node: NodeId) {
        let engine = &*self.engine;
        let Some(crowd) = &engine.nodes[node].crowd else { return };
        let has_variable = |node| !self.could_change(engine.transactions[waiter].group, node);
        if has_variable(node)
            || crowd.notes.get(&waiter).is_some_and(|note| note.waits)
            || engine.file(waiter).is_some_and(|file| file.case.is_some())
        {
            return;
        }
        // If the writer went first with a variable that the waiter has now, the waiter would not get here.
        let is_rival = |group| {
            let mut wishes = engine.participants_of(group).flat_map(|one| engine.requests(one));
            wishes.any(|wish| has_variable(wish.node))
        };
        let is_hidden = |writer| {
            let group = engine.transactions[writer].group;
            engine.groups[group].queued > 0 && !is_rival(group)
                || engine.root_of(writer).state == State::Benched
        };
        let writers: Vec<_> = crowd
            .notes
            .iter()
            .filter(|one| one.1.writes && is_hidden(*one.0))
            .map(|one| *one.0)
            .collect();
        for writer in writers {
            self.forget(writer, node);
            // The waiter is new, so its partner must not be left behind all the others who are stuck.
            let now = self.now;
            self.engine.file_mut(writer).promote_at.iter_mut().for_each(|time| *time = now);
            // A barrier's parties that are starting one at a time would get stuck again if they came at once.
            if self.engine.file_mut(writer).follows.is_none()
                || !self.lacks_several(self.engine.transactions[waiter].group)
            {
                self.unbench(writer);
            }
        }
    }

    /// What is known of those who have a note at the node, or have read it, is out of date.
    pub(super) fn forget_at(&mut self, node: NodeId, only_readers: bool) {
        let Some(crowd) = self.engine.nodes.get_mut(node).and_then(|node| node.crowd.as_mut())
        else {
            return;
        };
        let memory = &mut crowd.memory;
        if std::mem::take(&mut memory.has_valid_reads)
            | (!only_readers && std::mem::take(&mut memory.has_valid_notes))
        {
            let concerned: Vec<_> = crowd
                .notes
                .iter()
                .filter(|one| one.1.reads || !only_readers)
                .map(|one| *one.0)
                .collect();
            concerned.into_iter().for_each(|id| self.forget(id, node));
        }
    }

    /// The transaction is to be tried again, because of something at this node.
    fn forget(&mut self, id: TransactionId, node: NodeId) {
        let Some(file) = self.engine.transactions[id].file.as_mut() else { return };
        let (was_known, case) =
            (std::mem::take(&mut file.knowledge) > Knowledge::Untried, file.case);
        (file.steps_alone, file.search) = (None, None);
        // It gets its rank back, but only one at a time does, so that the others feel little of it.
        if file.promote_at.is_none() && self.engine.transactions[id].rank.is_demoted() {
            let last = &mut self.engine.nodes[node].crowd_mut().memory.promoted_at;
            *last = self.now.max(*last) + QUIET;
            self.engine.file_mut(id).promote_at =
                Some(self.engine.nodes[node].crowd_mut().memory.promoted_at);
        }
        case.into_iter().for_each(|case| self.close_case(case, None));
        if was_known {
            self.engine.put_on_agenda(self.engine.transactions[id].group);
        }
    }

    /// Gives their ranks back to the members whose time for that has come.
    pub(super) fn promote(&mut self, id: GroupId) {
        for member in self.members(id) {
            let Some(time) = self.engine.file(member).and_then(|file| file.promote_at) else {
                continue;
            };
            if self.has_come(id, time) {
                let file = self.engine.file_mut(member);
                file.promote_at = None;
                file.age.into_iter().for_each(|age| self.engine.set_rank(member, age));
                let participants = self.engine.transactions[member].participants();
                let queuers: Vec<_> = participants
                    .filter(|&one| self.engine.requests(one).next().is_some())
                    .collect();
                queuers.into_iter().for_each(|one| self.engine.wake(one));
            }
        }
    }

    pub(super) fn note_rollback(&mut self, id: TransactionId, cause: Cause) {
        let file = self.engine.file_mut(id);
        file.is_past = false;
        // A trial that was cut short from outside may succeed if it is tried again.
        if !matches!(cause, Cause::Rearranged | Cause::Displaced | Cause::Deadlock) {
            file.knowledge = file.knowledge.min(Knowledge::Stuck);
        }
        let (is_known, case) =
            (file.knowledge > Knowledge::Untried || file.case.is_some(), file.case);
        // Nobody can commit to a variable that only the engine still refers to.
        self.engine
            .retain_notes(id, |node, note| (is_known || note.waits) && node.slot.handles() > 1);
        self.engine.put_on_agenda(self.engine.transactions[id].group);
        if let Some(case) = case.filter(|&case| self.trial_of(case).is_none()) {
            self.close_case(case, None);
        }
    }
}
