//! Gives up what an ended group has held, and tells those who can use that.

use std::mem;

use stm_core::diagnostics::Cause;

use super::node::{Hold, Part};
use super::{Engine, GroupId, Incident, Node, NodeId, Reason};

impl Engine {
    /// Removes a group that has ended, gives up what it held, and wakes those who can use that.
    #[inline]
    pub(super) fn release(&mut self, id: GroupId, published_at: u64, has_committed: bool) {
        let group = &self.groups[id];
        let (was_seen, is_settling) = (
            group.was_seen,
            has_committed && group.seal.as_ref().is_some_and(|seal| seal.commits > 0),
        );
        for at in 0..self.groups[id].holds.len() {
            let id = self.groups[id].holds[at];
            let hold = &self.holds[id];
            let (node_id, is_writer) = (hold.node, hold.is(Part::Writer));
            let node = &mut self.nodes[node_id];
            if hold.is_share {
                release_share(node, hold, has_committed, self.stamp);
            } else if is_writer && node.slot.memo > 0 {
                node.slot.memo = if hold.has_changed() {
                    MOST_HABIT.min(node.slot.memo + 1)
                } else {
                    node.slot.memo - 1
                };
            }
            if node.holds(Part::Writer).len() == usize::from(is_writer) {
                (node.is_fresh, node.is_rewritten) = (false, false);
            }
            // If nobody else uses the node, there is nobody to tell.
            if let Some(crowd) = node.crowd.as_mut().filter(|_| node.users > 1) {
                crowd.note_pace(hold, self.now);
                let is_committed = is_writer && node.committed_at >= published_at;
                let is_noticed =
                    is_committed || hold.taken > 0 || !has_committed && is_writer && was_seen;
                let has_risen = has_committed && (hold.gift() > 0 || hold.has_given);
                self.changes.push(Aftermath { node: node_id, is_committed, has_risen, is_noticed });
            }
            if is_settling && hold.has_changed() {
                node.slot.end_settling();
            }
            self.remove_hold(id);
        }
        self.remove_group(id);
        self.grant_freed();
        if !self.changes.is_empty() {
            self.tell_crowds(has_committed);
        }
    }

    fn tell_crowds(&mut self, has_committed: bool) {
        let mut changes = mem::take(&mut self.changes);
        changes.iter().for_each(|&change| self.tell_crowd(change, has_committed));
        self.grant_freed();
        for change in changes.drain(..).filter(|change| change.has_risen) {
            self.end_shortages(change.node);
        }
        self.changes = changes;
    }

    fn tell_crowd(
        &mut self,
        Aftermath { node: id, is_committed, has_risen, is_noticed }: Aftermath,
        has_committed: bool,
    ) {
        let is_pool = self.nodes[id].pool.is_some();
        if is_pool && is_committed {
            self.wake_disappointed(id);
            self.end_expectations(id);
            self.pass_over_the_late(id);
            self.grant_parts(id, has_risen);
        }
        self.grant(id);
        if is_noticed {
            self.wake_watchers(id, is_committed && !is_pool);
        }
        let memory = &mut self.nodes[id].crowd_mut().memory;
        memory.is_dead_end &= !is_committed;
        // A rollback commits only the variables that it has created, which tell nobody anything new.
        if is_committed && has_committed && memory.has_valid_reads {
            self.incidents.push(Incident::Committed(id));
        }
        let node = &self.nodes[id];
        let Some(crowd) = &node.crowd else { return };
        // The first giver may have been waiting for the last taker, and is now expecting nobody.
        if let Some((_, hold)) = crowd.offers.first().filter(|_| node.holds(Part::Taker).is_empty())
        {
            self.put_on_agenda(self.holds[hold].group);
        }
    }

    /// The pool has gained committed parts, so those who merged for want of them need not have. A plain
    /// transaction must not stay merged then. An open one may, for as long as its group's patience.
    fn end_shortages(&mut self, node: NodeId) {
        if self.nodes[node].crowd_mut().pins == 0 {
            return;
        }
        let takers = self.nodes[node].holds(Part::Taker).iter().map(|&hold| &self.holds[hold]);
        let groups: Vec<_> = takers.filter(|hold| hold.is_pinned).map(|hold| hold.group).collect();
        for id in groups {
            let hold = self.hold(id, node);
            self.holds[hold].has_risen = true;
            let group = &self.groups[id];
            if !group.is_decided
                && group.members.iter().any(|&one| self.root_of(one).handle.profile().is_plain)
            {
                self.roll_back(id, Reason { cause: Cause::Overwritten, by: None, at: Some(node) });
            } else {
                self.put_on_agenda(id);
            }
        }
    }
}

/// Where readers have gone on to write so many times in a row, as many claims must end without a write
/// before they share again.
const MOST_HABIT: u8 = 3;

/// What the end of a hold has done to its node.
#[derive(Clone, Copy)]
pub(super) struct Aftermath {
    node: NodeId,
    is_committed: bool,
    has_risen: bool,
    /// Whether a watcher's step might now do something else.
    is_noticed: bool,
}

#[inline]
fn release_share(node: &mut Node, hold: &Hold, has_committed: bool, stamp: u64) {
    node.taken -= hold.taken;
    node.gifts -= hold.change.max(0);
    if hold.taken > 0 || has_committed && hold.change != 0 {
        node.changed_at = stamp;
    }
    let Some(mail) = &hold.messages else { return };
    let freed = mail
        .held
        .iter()
        .filter(|message| !has_committed || !mail.consumed.contains(message.serial()));
    for message in freed.chain(mail.given.iter().take(1)) {
        message.set_held(false);
        node.held_up_to = node.held_up_to.min(message.serial() - 1);
        // A taker may queue for this very one.
        node.crowd.iter_mut().for_each(|crowd| crowd.least = 0);
    }
}
