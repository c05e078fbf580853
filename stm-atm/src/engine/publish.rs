//! Makes a step count: merges, claims, tentative values, and the wake-ups that follow from them.

use std::mem;

use stm_core::seam::{Attempt, Marks};

use super::node::Part;
use super::scope::Edit;
use super::sight::Need;
use super::{Engine, GroupId, Incident, Mode, NodeId, ParticipantId, Published, Touch, Trial};

impl Engine {
    /// Nothing is in the step's way. Gives the number of groups that it has merged into its own.
    #[inline]
    pub(super) fn publish(&mut self, id: ParticipantId, attempt: &mut Attempt) -> usize {
        let participant = &self.participants[id];
        let (merges, has_parked) = (participant.sight.views.len(), participant.has_parked());
        let report = participant.script.is_some().then(|| self.describe(id, attempt)).flatten();
        if has_parked {
            self.set_status(id, false, false);
            self.restore_rank(self.group_of(id));
        }
        if merges > 0 {
            self.merge_views(id);
        }
        self.reset_sight(id);
        let (stamp, participant) = (self.next_stamp(), &self.participants[id]);
        let (group_id, transaction) =
            (participant.group, &mut self.transactions[participant.transaction]);
        let (group, has_file) = (&mut self.groups[group_id], transaction.file.is_some());
        (group.is_open, group.has_freed_taker, group.has_rested) = (false, false, false);
        group.changed_at = stamp;
        transaction.steps += u32::from(!self.touches.is_empty());

        let mut deals = false;
        for at in 0..self.touches.len() {
            let touch = self.touches[at];
            deals |= touch.purse.is_some();
            if touch.mode.is_any() {
                self.claim(id, group_id, &touch);
            }
        }
        self.stage_writes(id, group_id, attempt);
        for at in (0..self.touches.len()).take_while(|_| deals) {
            let touch = self.touches[at];
            if touch.purse.is_some()
                && (touch.mode.writes || touch.draws)
                && self.deal(id, group_id, &touch, merges > 0, attempt)
            {
                self.staged.push(touch.node);
            }
        }
        // A participant keeps its offer until it writes something else.
        if !self.staged.is_empty() {
            mem::swap(&mut self.participants[id].offer, &mut self.staged);
        }
        if attempt.has_effects() {
            self.keep_effects(id, attempt);
        }
        if has_file {
            self.note_touches(id, true);
        }
        if has_parked {
            self.resume(id);
            self.withdraw(id);
        }
        let group = &self.groups[group_id];
        let has_company = merges > 0 || group.unfinished > 1 || group.mixes;
        let is_served = has_parked || merges > 0;
        // Otherwise nothing is on offer, and nothing was before the step.
        let may_offer = is_served || group.waiting > 0 || group.mixes;
        if is_served && group.hurry.is_some() {
            self.note_served(group_id);
        }
        if may_offer {
            self.relist(group_id);
        }
        if has_company {
            self.wake_members(id, merges > 0, attempt);
        }
        if let Some(report) = report {
            self.incidents.push(Incident::Published(*report));
        }
        self.settle(group_id);
        merges
    }

    #[cold]
    fn describe(&mut self, id: ParticipantId, attempt: &Attempt) -> Option<Box<Published>> {
        (self.groups[self.group_of(id)].trial == Trial::Gated).then_some(())?;
        self.participants[id].script_mut().pass = None;
        let views = self.participants[id].sight.views.iter();
        Some(Box::new(Published {
            participant: id,
            touches: self.touches.clone(),
            partners: views.flat_map(|view| self.groups[view.group].members.clone()).collect(),
            has_glanced: attempt.reading().iter().any(|read| read.is(Marks::GLANCED)),
        }))
    }

    fn merge_views(&mut self, id: ParticipantId) {
        self.transactions[self.participants[id].transaction].has_taken = true;
        let mut group = self.group_of(id);
        self.note_need(group, id);
        let views = mem::take(&mut self.participants[id].sight.views);
        for view in &views {
            self.note_need(view.group, id);
            self.restore_rank(view.group);
            group = self.merge(group, view.group);
        }
        if !self.groups[group].mixes || self.participants[id].handle.profile().is_plain {
            for at in 0..self.participants[id].sight.grounds.len() {
                let ground = self.participants[id].sight.grounds[at];
                if ground.lack > 0 {
                    self.note_shortage(group, ground.node);
                }
            }
            for view in &views {
                if let Need::ForParts(node) = view.need {
                    self.note_shortage(group, node);
                }
            }
        }
        self.participants[id].sight.views = views;
    }

    fn note_shortage(&mut self, group: GroupId, node: NodeId) {
        let hold = self.hold(group, node);
        self.pin_shortage(hold);
        self.give_part(hold, Part::Taker);
    }

    #[inline]
    fn claim(&mut self, id: ParticipantId, group: GroupId, touch: &Touch) {
        let hold = self.hold(group, touch.node);
        let mode = self.nodes[touch.node].by_habit(touch.mode);
        if mode.writes {
            self.note_upgrade(group, touch);
            self.give_part(hold, Part::Writer);
        }
        let is_pool = touch.purse.is_some();
        if mode.reads && (is_pool || !self.holds[hold].is(Part::Writer)) {
            self.give_part(hold, Part::Reader);
        }
        if touch.mode.reads || !is_pool {
            self.record(id, group, touch.node, || Edit::Touched);
        }
    }

    /// A reader that goes on to write starts the variable's habit.
    #[inline]
    pub(super) fn note_upgrade(&mut self, group: GroupId, touch: &Touch) {
        let node = &self.nodes[touch.node];
        if node.slot.memo == 0 && node.pool.is_none() && !node.holds(Part::Reader).is_empty() {
            let is_reader = self
                .hold_of(group, touch.node)
                .is_some_and(|hold| self.holds[hold].is(Part::Reader));
            self.nodes[touch.node].slot.memo =
                u8::from(is_reader && touch.mode.writes && !self.is_explored);
        }
    }

    /// Moves the written values into their slots, and lists their nodes as `staged`.
    #[inline]
    fn stage_writes(&mut self, id: ParticipantId, group: GroupId, attempt: &mut Attempt) {
        self.staged.clear();
        let (lane, can_undo) = (self.participants[id].lane, self.participants[id].scope.is_some());
        attempt.publish(lane, |write| {
            // A variable without handles is not linked, and nobody can read it again.
            let Some(node_id) = self.node_of(write.var()) else { return };
            let Some(hold) = self.hold_of(group, node_id) else { return };
            let node = &mut self.nodes[node_id];
            let (is_fresh, has_value) = (write.is_fresh(), write.has_value());
            node.is_fresh |= is_fresh;
            node.is_rewritten |= has_value && node.slot.is_staged();
            let earlier = (can_undo && has_value && !is_fresh).then(|| node.slot.save());
            node.slot.stage(write);
            if has_value {
                (node.changed_at, self.holds[hold].changed_at) = (self.stamp, self.stamp);
                self.owe_announcement(hold);
                self.staged.push(node_id);
            }
            match earlier {
                Some(earlier) => self.record(id, group, node_id, || Edit::Wrote(earlier)),
                None if is_fresh => self.record(id, group, node_id, || Edit::Created),
                None => {}
            }
        });
    }

    fn keep_effects(&mut self, id: ParticipantId, attempt: &mut Attempt) {
        let (effects, scope) = self.effects_of(id);
        effects.hooks.extend(attempt.hooks().drain(..).map(|hook| (scope, hook)));
        effects.permits.extend(attempt.stubs().map(|stub| (stub.id(), scope)));
        let closings = attempt.take_closings().into_iter();
        effects.closings.extend(closings.map(|action| (scope, Box::new(action) as _)));
        for resource in attempt.resources().drain(..) {
            effects.enlist(scope, *resource.downcast().expect("it is enlisted"));
        }
    }

    /// Wakes those who see the step's writes without a merge of their own, and the members who queue for
    /// what the group now has.
    fn wake_members(&mut self, id: ParticipantId, has_merged: bool, attempt: &mut Attempt) {
        let group_id = self.group_of(id);
        let group = &self.groups[group_id];
        let (has_queuers, has_parked) = (group.queued > 0, group.waiting + group.queued > 0);
        if group.trial == (Trial::Gathering { is_hushed: true }) || !has_parked && !group.mixes {
            return;
        }
        let is_contested = |touch: &Touch| {
            touch.mode != Mode::default()
                && self.nodes[touch.node]
                    .crowd
                    .as_ref()
                    .is_some_and(|crowd| !crowd.queue.is_empty() || !crowd.queued_takers.is_empty())
        };
        if has_queuers && (has_merged || self.touches.iter().any(is_contested)) {
            let members = self.participants_of(group_id);
            let queuers: Vec<_> = members.filter(|&one| self.participants[one].is_queued).collect();
            queuers.into_iter().for_each(|queuer| self.wake(queuer));
        } else if has_queuers {
            self.wake_outdrawn(group_id, attempt);
        }
        for at in 0..self.touches.len() {
            if self.touches[at].mode.writes {
                self.wake_watchers_if(self.touches[at].node, |engine, watcher| {
                    engine.group_of(watcher) == group_id || engine.mixes_with(watcher, group_id)
                });
            }
        }
    }
}
