//! Concludes one run of a step: publish it, run it on more of the tentative state, or wait.

use smallvec::SmallVec;
use stm_core::seam::{Attempt, Ending, GiveWay, Losses, Ticket, VarId};

use super::ending::Cause;
use super::seat::{Kind, Verdict};
use super::state::{GroupId, PartId, Sight, State, Wait};
use super::waits::{COMMITS_ONLY, NEVER_LOOKED};

/// What a participant does after a run of its step.
pub(crate) enum Next {
    /// The step counts. Go on.
    Done,
    /// What it read has changed. Run it again.
    Conflict,
    /// Run it again, once not parked, unless dead by then.
    Again,
    GiveWay(GiveWay),
}

type Vars = SmallVec<[VarId; 8]>;

impl State {
    /// Everything that the attempt wrote has been linked.
    pub(super) fn conclude(
        &mut self,
        id: PartId,
        ending: Ending,
        attempt: &mut Attempt,
        age: Ticket,
    ) -> Next {
        if ending == Ending::Conflicted || !self.reads_hold(id) {
            self.forget_run(id);
            return Next::Conflict;
        }
        let host = self.end_invitation(id);
        match ending {
            Ending::Retried => self.conclude_retry(id, host),
            _ => self.conclude_pass(id, host, attempt, age),
        }
    }

    pub(super) fn forget_run(&mut self, id: PartId) {
        self.part_mut(id).run.reset();
    }

    /// Whether a participant may bring its step to `holder` now. Newcomers come one at a time, each
    /// when the group has got as far as it can without them.
    fn may_enter(&self, holder: GroupId, host: Option<GroupId>) -> bool {
        Some(holder) == host || self.gives_in(holder)
    }

    fn gives_in(&self, holder: GroupId) -> bool {
        let group = &self.groups[holder];
        !group.is_active() || group.has_overrun()
    }

    fn look_wider(&mut self, id: PartId, door: VarId, passed: bool) -> Next {
        self.invite(id, door);
        let run = &mut self.part_mut(id).run;
        (run.sight, run.passed_unmerged) = (Sight::Merged, passed);
        Next::Again
    }

    fn conclude_pass(
        &mut self,
        id: PartId,
        host: Option<GroupId>,
        attempt: &mut Attempt,
        age: Ticket,
    ) -> Next {
        let root = &self.roots[id.root];
        let part = &root.parts[id.index as usize];
        let (group, sight, is_plain) = (root.group, part.run.sight, root.seat.kind == Kind::Plain);
        if is_plain && sight == Sight::Own {
            let reservation = self.part_mut(id).reservation.take();
            self.abort(id.root, Verdict::Unblocked(reservation));
            return Next::Again;
        }
        // A plain step keeps the reads that made it retry, as `or_else` does.
        let reads = part.run.reads.iter().filter(|read| is_plain || read.sight == sight);
        let mut touched: Vars = reads.map(|read| read.var).collect();
        let read_count = touched.len();
        touched.extend(attempt.written().map(|var| var.id()).filter(|var| self.is_linked(*var)));

        let age = if part.reservation.is_some() { id.root } else { age };
        if let Some(wait) =
            touched.iter().find_map(|&var| self.entries[var].slot.reserved_against(age))
        {
            self.forget_run(id);
            return Next::GiveWay(wait);
        }
        if sight == Sight::Own {
            self.note_own_pass(id.root);
        }

        let mut unseen = None;
        let mut in_the_way = Vars::new();
        for (at, &var) in touched.iter().enumerate() {
            let entry = &self.entries[var];
            let Some(holder) = entry.holder.filter(|&holder| holder != group) else { continue };
            let may_go_on = if self.may_merge(holder, group) {
                if sight == Sight::Own && at < read_count && entry.staged.is_some() {
                    unseen.get_or_insert(var);
                }
                let is_welcome = Some(holder) == host || !self.holds_back(holder);
                sight == Sight::Merged || is_welcome && self.may_enter(holder, host)
            } else {
                in_the_way.push(var);
                !self.roots[holder].cast && self.gives_in(holder)
            };
            if !may_go_on {
                self.forget_run(id);
                self.part_mut(id).losses.add();
                self.enqueue(id, var);
                return Next::Again;
            }
        }
        if let Some(door) = unseen {
            return self.look_wider(id, door, true);
        }
        for &var in &in_the_way {
            if let Some(holder) = self.entries[var].holder {
                let cause = if self.roots[id.root].cast { Cause::Trial } else { Cause::Evicted };
                self.roll_back(holder, cause);
            }
        }
        // A rollback commits the variables that it leaks.
        if !in_the_way.is_empty() && !self.reads_hold(id) {
            self.forget_run(id);
            return Next::Conflict;
        }
        self.publish(id, &touched, read_count, attempt);
        Next::Done
    }

    /// A variable that lost its last handle before the step ended is not.
    fn is_linked(&self, var: VarId) -> bool {
        self.entries.contains_key(&var)
    }

    fn publish(&mut self, id: PartId, touched: &[VarId], read_count: usize, attempt: &mut Attempt) {
        let (read, written) = touched.split_at(read_count);
        self.note_step(id, read, written);
        touched.iter().for_each(|&var| self.claim(id.root, var));
        self.groups[self.roots[id.root].group].made_progress();
        for write in attempt.pending() {
            if self.is_linked(write.id()) {
                self.stage(id.root, write);
            }
        }
        self.record_step(id, attempt);
        self.release_reservation(id);
        self.forget_run(id);
        let root = &mut self.roots[id.root];
        root.parts[id.index as usize].losses = Losses::default();
        attempt.move_hooks_to(&mut root.hooks);
    }

    fn conclude_retry(&mut self, id: PartId, host: Option<GroupId>) -> Next {
        let root = &self.roots[id.root];
        let part = &root.parts[id.index as usize];
        let (group, sight, gated) = (root.group, part.run.sight, part.agent.gated);
        let mut vars: Vars = part.run.reads.iter().map(|read| read.var).collect();
        vars.sort_unstable();
        vars.dedup();
        if sight == Sight::Own {
            self.note_own_retry(id, &vars);
            let is_open = |&var: &VarId| {
                self.partner_at(var, group)
                    .is_some_and(|holder| gated || self.may_enter(holder, host))
            };
            if let Some(door) = vars.iter().copied().find(is_open) {
                return self.look_wider(id, door, false);
            }
        }
        let outbid = self.part(id).run.passed_unmerged;
        self.prune_footprint(id.root);
        self.forget_run(id);
        if gated {
            self.note_turn(id, false, &vars, &[]);
            self.set_wait(id, Wait::AtGate);
        } else if vars.iter().any(|&var| self.is_hidden_by_trial(var, group)) {
            self.set_wait(id, Wait::Held);
        } else {
            self.block(id, &vars, sight, outbid);
        }
        Next::Again
    }

    /// `vars` is sorted.
    fn block(&mut self, id: PartId, vars: &[VarId], sight: Sight, outbid: bool) {
        let (group, now) = (self.roots[id.root].group, self.tick());
        let mut watches = SmallVec::new();
        for &var in vars {
            let partner = self.partner_at(var, group);
            if let Some(holder) = partner.filter(|_| outbid) {
                self.add_rival(holder, id.root);
            }
            let has_looked = partner.is_none() || sight == Sight::Merged;
            watches.push((var, if has_looked { now } else { NEVER_LOOKED }));
        }
        if outbid && (!self.has_move_left(id.root) || self.blocks_alone(id.root)) {
            // A commit to what an earlier attempt went on to touch gives it another move.
            let others =
                self.roots[id.root].footprint.keys().filter(|var| vars.binary_search(var).is_err());
            watches.extend(others.map(|&var| (var, COMMITS_ONLY)));
        }
        self.part_mut(id).losses.add();
        self.groups[group].last_blocked = Some(id.root);
        self.set_wait(id, Wait::Blocked { watches, outbid });
        self.note_rest(id.root);
    }

    /// Another group that has written the variable, and that `group` may merge with.
    pub(super) fn partner_at(&self, var: VarId, group: GroupId) -> Option<GroupId> {
        self.stranger_at(var, group).filter(|&holder| self.may_merge(holder, group))
    }

    pub(super) fn stranger_at(&self, var: VarId, group: GroupId) -> Option<GroupId> {
        let entry = &self.entries[var];
        entry.holder.filter(|&holder| holder != group && entry.staged.is_some())
    }

    pub(super) fn is_hidden_by_trial(&self, var: VarId, group: GroupId) -> bool {
        let is_cast = |group: GroupId| self.roots[group].cast;
        self.progress.trial.is_some()
            && !is_cast(group)
            && self.stranger_at(var, group).is_some_and(is_cast)
    }
}
