//! How a group ends, and what its roots are told.
//!
//! A rollback kills the group's handles before it gives up any claim. A commit publishes the group's
//! writes before it gives up its reads. Either way, no step sees a state that never was.

use std::any::Any;
use std::mem;

use stm_core::Exception;
use stm_core::diagnostics::{Cause, Rollback};
use stm_core::seam::sync::{Arc, Ordering};
use stm_core::seam::tape::Fate;
use stm_core::seam::{Slot, Slots};

use super::node::Part;
use super::participant::Post;
use super::table::{HoldId, Table};
use super::{
    ClosingAction, Duty, Engine, GroupId, Handle, Incident, Node, NodeId, ParticipantId, Role,
    SealStage, State, TransactionId, Trial,
};

/// How a transaction has failed.
pub(crate) enum Verdict {
    Failed(Exception),
    Panicked(Box<dyn Any + Send>),
}

/// Why a group is rolled back.
#[derive(Clone, Copy)]
pub(crate) struct Reason {
    pub(crate) cause: Cause,
    pub(crate) by: Option<TransactionId>,
    pub(crate) at: Option<NodeId>,
}

/// What the engine has for a root.
pub(crate) enum News {
    Nothing,
    /// Its attempt has been rolled back.
    Undone(Option<Box<Post>>),
    /// It has committed, unless the post has a failure. The engine has forgotten it.
    Ended(Option<Box<Post>>),
    /// All else in its group has returned, so it is to run these.
    Close(Vec<ClosingAction>),
    /// Its group is sealed.
    Settle(Duty),
}

/// The slots of the nodes that one group has written.
struct Staged<'a> {
    staged: &'a [NodeId],
    nodes: &'a mut Table<NodeId, Node>,
}

impl Slots for Staged<'_> {
    #[inline]
    fn each(&mut self, mut visit: impl FnMut(&mut Slot)) {
        self.staged.iter().for_each(|&node| visit(&mut self.nodes[node].slot));
    }
}

impl Engine {
    /// A root has returned, and is about to [collect](Self::collect) its news.
    #[inline]
    pub(crate) fn finish_here(&mut self, id: ParticipantId) {
        // A plain transaction may have been finished by its step, and a root is also woken for its duty.
        if self.participants[id].state != State::Returned
            && self.groups[self.group_of(id)].seal.is_none()
        {
            self.present = Some(id);
            self.finish(id);
            self.present = None;
        }
    }

    /// The root of a dead attempt has thrown. That says more than the dropped call which it may have caused.
    pub(crate) fn fail_late(&mut self, id: ParticipantId, thrown: Exception) {
        let post = self.transactions[self.participants[id].transaction].post.as_mut();
        match post.and_then(|post| post.failure.as_mut()) {
            Some(Verdict::Failed(cause @ Exception::CallDropped)) => *cause = thrown,
            _ => self.outbox.discard(Some(Verdict::Failed(thrown))),
        }
    }

    /// The root of a sealed group has gone, so its transaction is to be forgotten when that group ends.
    pub(crate) fn disown(&mut self, root: ParticipantId) {
        let id = self.participants[root].transaction;
        if self.transactions[id].has_ended() || !self.groups[self.transactions[id].group].is_decided
        {
            return self.forget(id);
        }
        self.transactions[id].post_mut().is_disowned = true;
    }

    pub(super) fn forget(&mut self, id: TransactionId) {
        self.abort(id, Verdict::Failed(Exception::Cancelled));
        let transaction = self.transactions.remove(id);
        let (root, post) = (transaction.root, transaction.post.take());
        let handle = self.remove_participant(root);
        self.outbox.leftovers.get_or_insert_default().unread.extend(post.zip(Some(handle)));
    }

    /// A root or a fork has returned.
    #[inline]
    pub(crate) fn finish(&mut self, id: ParticipantId) {
        if self.participants[id].calls > 0 && !self.undo_leaked_calls(id) {
            return;
        }
        let group = self.group_of(id);
        if matches!(self.participants[id].handle.role, Role::Root(_)) {
            // Its last step may have been leaked.
            self.abandon_step(id);
            self.set_state(id, State::Returned);
        } else {
            self.remove_child(id);
        }
        if self.groups[group].unfinished > 0 {
            self.open_unless_expecting(group);
            self.settle(group);
        } else if !(self.is_explored && self.groups[group].trial == Trial::Gated) {
            self.complete(group, Some(id));
        }
    }

    /// Takes a group whose participants have all returned one stage further.
    #[inline]
    pub(crate) fn complete(&mut self, id: GroupId, last: Option<ParticipantId>) {
        let members = &self.groups[id].members;
        if members.iter().any(|&member| self.transactions[member].post.is_some())
            && (self.close(id) || self.seal(id))
        {
            return;
        }
        let is_another =
            |&one: &TransactionId| last.is_some_and(|last| self.transactions[one].root != last);
        match self.committer(id).filter(is_another) {
            Some(committer) => self.recall(committer),
            None => self.commit(id),
        }
    }

    /// The one member whose future could be dropped with something to lose. The group commits in its
    /// poll, so that it cannot be dropped between the commit and its result.
    #[inline]
    fn committer(&self, id: GroupId) -> Option<TransactionId> {
        let members = &self.groups[id].members;
        if let [only] = members[..] {
            return Some(only);
        }
        // Each is the count of such members, and the last of them.
        let [mut plain, mut with_result, mut takers] = [(0, members[0]); 3];
        for &member in members {
            let profile = self.root_of(member).handle.profile();
            if profile.is_plain && !profile.host.blocks {
                plain = (plain.0 + 1, member);
            }
            if profile.has_result {
                with_result = (with_result.0 + 1, member);
            }
            if self.transactions[member].has_taken && !profile.host.blocks {
                takers = (takers.0 + 1, member);
            }
        }
        [plain, with_result, takers].into_iter().find(|one| one.0 == 1).map(|one| one.1)
    }

    /// Has a root that has returned come back.
    pub(super) fn recall(&mut self, id: TransactionId) {
        self.set_state(self.transactions[id].root, State::Woken);
        self.summon(id);
        self.put_on_agenda(self.transactions[id].group);
    }

    pub(crate) fn has_closings(&self, member: TransactionId) -> bool {
        self.transactions[member]
            .post
            .as_ref()
            .is_some_and(|post| !post.effects.closings.is_empty())
    }

    /// Starts the group's closing actions. False if it has none.
    fn close(&mut self, id: GroupId) -> bool {
        let closers: Vec<_> =
            self.groups[id].members.iter().copied().filter(|&one| self.has_closings(one)).collect();
        closers.iter().for_each(|&closer| self.recall(closer));
        !closers.is_empty()
    }

    /// A participant has thrown or panicked. In a trial of several, that counts only if they are all past.
    pub(crate) fn fail(&mut self, id: ParticipantId, verdict: Verdict) {
        let group_id = self.group_of(id);
        let group = &self.groups[group_id];
        if group.trial == Trial::None || group.members.len() == 1 && !self.is_explored {
            return self.abort(self.participants[id].transaction, verdict);
        }
        self.abandon_step(id);
        self.participants[id].script_mut().thrown = Some(verdict);
        self.set_state(id, State::Threw);
        self.settle(group_id);
    }

    /// Ends the transaction and rolls its partners back, unless it has ended or its group has been decided.
    pub(crate) fn abort(&mut self, id: TransactionId, verdict: Verdict) {
        let transaction = &mut self.transactions[id];
        if transaction.has_ended() || self.groups[transaction.group].is_decided {
            return self.outbox.discard(Some(verdict));
        }
        let has_left =
            matches!(verdict, Verdict::Failed(Exception::TimedOut | Exception::Cancelled));
        let cause = if has_left { Cause::PartnerLeft } else { Cause::PartnerFailed };
        transaction.post_mut().failure = Some(verdict);
        self.roll_back(self.transactions[id].group, Reason { cause, by: Some(id), at: None });
    }

    /// Undoes the group. Each member that has not failed is then a group of one, and starts again.
    pub(crate) fn roll_back(&mut self, id: GroupId, reason: Reason) {
        let probe_of = |member| self.root_of(member).handle.profile().probe.as_ref();
        let rollback =
            self.groups[id].members.iter().any(|&member| probe_of(member).is_some()).then(|| {
                let by = reason.by.and_then(probe_of).map(|probe| probe.number());
                Rollback::new(
                    reason.cause,
                    by,
                    reason.at.map(|node| self.nodes[node].slot.variable()),
                )
            });
        self.set_resting(id, false);
        self.set_stage(id, SealStage::Undone);
        let participants: Vec<_> = self.participants_of(id).collect();
        for &participant in &participants {
            self.participants[participant].handle.kill();
            // It must not be woken, or given a turn, by what its partners let go of.
            self.participants[participant].state = State::Running;
        }
        for &participant in &participants {
            self.reset_sight(participant);
            self.unregister(participant);
        }
        for &hold in &self.groups[id].holds {
            let node = &mut self.nodes[self.holds[hold].node];
            if self.holds[hold].is(Part::Writer) && !node.is_fresh {
                node.slot.discard();
            }
        }
        let stamp = self.publish_group(id, Fate::Aborted);
        for at in 0..self.groups[id].members.len() {
            self.reset(self.groups[id].members[at], rollback.clone(), reason.cause);
        }
        self.release(id, stamp, false);
    }

    /// Leaves a member of a group that has been undone with only its root, in a group of its own.
    fn reset(&mut self, id: TransactionId, rollback: Option<Rollback>, cause: Cause) {
        let transaction = &mut self.transactions[id];
        (transaction.steps, transaction.forks, transaction.has_taken) = (0, 0, false);
        let (root, rank, has_ended) = (transaction.root, transaction.rank, transaction.has_ended());
        for child in mem::take(&mut transaction.children) {
            let handle = self.remove_participant(child);
            self.outbox.wakes.push((handle, false));
        }
        let participant = &mut self.participants[root];
        participant.begin(id, participant.group);
        participant.state = State::Restarting;
        self.outbox.discard(participant.script.take().and_then(|script| script.thrown));
        let handle = participant.handle.clone();
        self.summon(id);
        handle.profile().probe.iter().for_each(|probe| probe.note_wait(None));
        if has_ended {
            return self.close_file(id);
        }
        handle.track().map(|track| track.begin(true));
        if rollback.is_some() {
            self.transactions[id].post_mut().rollback = rollback;
        }
        let group = self.add_group(id, rank, handle.profile());
        (self.transactions[id].group, self.participants[root].group) = (group, group);
        self.groups[group].mixes &= !self.file(id).is_some_and(|file| file.keeps_apart);
        if self.transactions[id].file.is_some() || self.is_explored {
            self.incidents.push(Incident::RolledBack(id, cause));
        }
    }

    #[inline]
    pub(crate) fn commit(&mut self, id: GroupId) {
        self.publish_commit(id);
        self.end_committed(id);
    }

    #[inline]
    fn publish_commit(&mut self, id: GroupId) {
        self.set_resting(id, false);
        for at in 0..self.groups[id].shares.len() {
            self.stage_share(id, self.groups[id].shares[at]);
        }
        let is_searched = self.groups[id].trial == Trial::Gated && !self.is_explored;
        self.groups[id].published_at = self
            .publish_group(id, if is_searched { Fate::CommittedBySearch } else { Fate::Committed });
    }

    /// Commits the group's writes, but lets nothing follow from them until [it ends](Self::end_committed).
    pub(super) fn commit_and_keep_claims(&mut self, id: GroupId) {
        for &hold in &self.groups[id].holds {
            let hold = &self.holds[hold];
            if hold.has_changed() {
                self.nodes[hold.node].slot.begin_settling();
            }
            // Nobody may take a message in the moment that it appears.
            hold.messages
                .iter()
                .flat_map(|mail| mail.given.iter())
                .for_each(|message| message.set_held(true));
        }
        self.publish_commit(id);
        for at in 0..self.groups[id].shares.len() {
            self.hold_what_was_given(self.groups[id].shares[at]);
        }
    }

    #[inline]
    pub(super) fn end_committed(&mut self, id: GroupId) {
        for at in 0..self.groups[id].members.len() {
            let member = self.groups[id].members[at];
            let transaction = &mut self.transactions[member];
            transaction.has_committed = true;
            self.participants[transaction.root].handle.kill();
            self.summon(member);
            self.close_file(member);
        }
        self.release(id, self.groups[id].published_at, true);
    }

    /// Gives a pool the tentative value that the group's share makes of the committed one.
    #[inline]
    fn stage_share(&mut self, group: GroupId, id: HoldId) {
        let hold = &self.holds[id];
        let has_mail = hold
            .messages
            .as_ref()
            .is_some_and(|mail| mail.given.count() + mail.consumed.count() > 0);
        if hold.change == 0 && !has_mail {
            return;
        }
        let track = self.track_of(group).cloned();
        let Node { pool: Some(pool), slot, count, .. } = &mut self.nodes[hold.node] else { return };
        let change = |stock: &mut stm_core::seam::parts::Stock| {
            if let Some(mail) = &hold.messages {
                mail.consumed.iter().for_each(|message| stock.remove(message.serial()));
                mail.given.iter().for_each(|message| stock.insert(message.clone()));
            }
        };
        *count += hold.change;
        pool.stage(slot, *count, change, track.as_deref());
    }

    /// Publishes the group's tentative values at one moment, and gives the stamp of that moment.
    #[inline]
    fn publish_group(&mut self, id: GroupId, fate: Fate) -> u64 {
        let (track, stamp) = (self.track_of(id).cloned(), self.next_stamp());
        self.staged.clear();
        for &hold in &self.groups[id].holds {
            let hold = &self.holds[hold];
            let node = &mut self.nodes[hold.node];
            if hold.is(Part::Writer) && node.slot.is_staged() {
                node.committed_at = stamp;
                self.staged.push(hold.node);
            }
        }
        if !self.staged.is_empty() || track.is_some() {
            let mut written = Staged { staged: &self.staged, nodes: &mut self.nodes };
            Slot::commit_together(&mut written, track.as_deref(), fate, &mut self.outbox.sleepers);
        }
        stamp
    }

    /// Hands over what there is for the root. It has `returned` if it is waiting for its group.
    #[inline]
    pub(crate) fn collect(&mut self, root: ParticipantId, returned: bool) -> News {
        let id = self.participants[root].transaction;
        if returned && self.participants[root].state == State::Woken && !self.has_closings(id) {
            self.finish_here(root);
        }
        // The root still has news after this, since its group may have ended already.
        if self.transactions[id].post.is_some()
            && let Some(duty) = self.take_duty(id)
        {
            return News::Settle(duty);
        }
        let (transaction, handle) = (&mut self.transactions[id], &self.participants[root].handle);
        handle.root().has_news.store(false, Ordering::Relaxed);
        if transaction.has_ended() {
            self.remove_participant(root);
            News::Ended(self.transactions.remove(id).post.take())
        } else if handle.is_dead() {
            News::Undone(transaction.post.take())
        } else if returned && self.participants[root].state == State::Woken {
            let closings = mem::take(&mut transaction.post_mut().effects.closings);
            self.set_state(root, State::Running);
            News::Close(closings.into_iter().map(|one| one.1).collect())
        } else {
            News::Nothing
        }
    }

    /// The root of the next attempt, unless the transaction is benched or has ended.
    pub(crate) fn restart(&mut self, root: ParticipantId) -> Option<Arc<Handle>> {
        let participant = &self.participants[root];
        let transaction = &self.transactions[participant.transaction];
        if participant.state != State::Restarting || transaction.has_ended() {
            return None;
        }
        let is_gated = self.groups[transaction.group].trial == Trial::Gated;
        let handle = Handle::of_root(participant.handle.profile().clone());
        handle.set_id(root);
        handle.root().domain.store(self.number, Ordering::Release);
        handle.root().is_gated.store(is_gated, Ordering::Relaxed);
        *self.participants[root].handle = handle.clone();
        self.set_state(root, State::Running);
        Some(handle)
    }
}
