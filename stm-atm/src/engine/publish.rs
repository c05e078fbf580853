//! Makes a step count: merges, claims, tentative values, and the wake-ups that follow from them.

use std::mem;

use stm_core::seam::{Attempt, Marks};

use super::node::Part;
use super::scope::Deed;
use super::sight::Need;
use super::{Engine, Event, GroupId, Mode, NodeId, ParticipantId, Published, Touch, Trial};

impl Engine {
    /// Nothing is in the step's way. Gives the number of groups that it has merged into its own.
    #[inline]
    pub(super) fn publish(&mut self, id: ParticipantId, attempt: &mut Attempt) -> usize {
        let is_gated = self.groups[self.group_of(id)].trial == Trial::Gated;
        let report = is_gated.then(|| self.describe(id, attempt));
        let merges = self.participants[id].sight.views.len();
        self.set_status(id, false, false);
        if merges > 0 {
            self.merge_views(id);
        }
        self.reset_sight(id);
        let (group_id, stamp) = (self.group_of(id), self.next_stamp());
        let group = &mut self.groups[group_id];
        (group.changed_at, group.is_open, group.has_freed_taker) = (stamp, false, false);
        self.transactions[self.participants[id].transaction].steps += 1;

        let touches = mem::take(&mut self.touches);
        touches.iter().for_each(|touch| self.claim(id, group_id, touch));
        // A participant that was waiting keeps its offer until it writes something else.
        let mut offer = self.stage_writes(id, group_id, attempt);
        for touch in touches.iter().filter(|touch| touch.mode.writes || touch.draws) {
            if touch.purse.is_some() && self.deal(id, group_id, touch, merges > 0, attempt) {
                offer.push(touch.node);
            }
        }
        if !offer.is_empty() {
            self.participants[id].offer = offer;
        }
        if attempt.has_effects() {
            self.keep_effects(id, attempt);
        }
        self.note_touches(id, &touches, true);
        self.resume(id);
        self.withdraw(id);
        self.relist(group_id);
        if merges > 0 || self.groups[group_id].unfinished > 1 || self.groups[group_id].mixes {
            self.wake_members(id, &touches, merges > 0);
        }
        self.touches = touches;
        self.events.extend(report.map(Event::Published));
        self.settle(group_id);
        merges
    }

    fn describe(&mut self, id: ParticipantId, attempt: &Attempt) -> Published {
        self.participants[id].script_mut().pass = None;
        let views = self.participants[id].sight.views.iter();
        Published {
            participant: id,
            touches: self.touches.clone(),
            partners: views.flat_map(|view| self.groups[view.group].members.clone()).collect(),
            has_glanced: attempt.reading().iter().any(|read| read.is(Marks::GLANCED)),
        }
    }

    fn merge_views(&mut self, id: ParticipantId) {
        let views = mem::take(&mut self.participants[id].sight.views);
        self.note_need(self.group_of(id));
        views.iter().for_each(|view| self.note_need(view.group));
        let group =
            views.iter().fold(self.group_of(id), |group, view| self.merge(group, view.group));
        if self.groups[group].mixes && !self.participants[id].handle.profile().is_plain {
            return;
        }
        let lacks = self.participants[id].sight.grounds.iter().filter(|ground| ground.lack > 0);
        let mut pools: smallvec::SmallVec<[NodeId; 2]> = lacks.map(|ground| ground.node).collect();
        pools.extend(views.iter().filter_map(|view| match view.need {
            Need::ForParts(node) => Some(node),
            _ => None,
        }));
        pools.dedup();
        for node in pools {
            let hold = self.hold(group, node);
            self.pin_shortage(hold);
            self.give_part(hold, Part::Taker);
        }
    }

    #[inline]
    fn claim(&mut self, id: ParticipantId, group: GroupId, touch: &Touch) {
        if !touch.mode.is_any() {
            return;
        }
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
            self.record(id, group, touch.node, Deed::Touched);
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
            self.nodes[touch.node].slot.memo = u8::from(is_reader && touch.mode.writes);
        }
    }

    /// Moves the written values into their slots, and gives their nodes.
    #[inline]
    fn stage_writes(
        &mut self,
        id: ParticipantId,
        group: GroupId,
        attempt: &mut Attempt,
    ) -> smallvec::SmallVec<[NodeId; 2]> {
        let mut written = smallvec::SmallVec::new();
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
                written.push(node_id);
            }
            match earlier {
                Some(earlier) => self.record(id, group, node_id, Deed::Wrote(earlier)),
                None if is_fresh => self.record(id, group, node_id, Deed::Created),
                None => {}
            }
        });
        written
    }

    fn keep_effects(&mut self, id: ParticipantId, attempt: &mut Attempt) {
        let (effects, scope) = self.effects_of(id);
        effects.hooks.extend(attempt.hooks().drain(..).map(|hook| (scope, hook)));
        let closings = attempt.take_closings().into_iter();
        effects.closings.extend(closings.map(|action| (scope, Box::new(action) as _)));
        let resources = attempt.resources().drain(..);
        effects
            .resources
            .extend(resources.map(|one| (scope, *one.downcast().expect("it is enlisted"))));
    }

    /// Wakes those who see the step's writes without a merge of their own, and the members who queue for
    /// what the group now has.
    fn wake_members(&mut self, id: ParticipantId, touches: &[Touch], has_merged: bool) {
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
                    .is_some_and(|crowd| !crowd.queue.is_empty() || crowd.queued_takers > 0)
        };
        if has_queuers && (has_merged || touches.iter().any(is_contested)) {
            let members = self.participants_of(group_id);
            let queuers: Vec<_> = members.filter(|&one| self.participants[one].is_queued).collect();
            queuers.into_iter().for_each(|queuer| self.wake(queuer));
        }
        for touch in touches.iter().filter(|touch| touch.mode.writes) {
            self.wake_watchers_if(touch.node, |engine, watcher| {
                engine.group_of(watcher) == group_id || engine.mixes_with(watcher, group_id)
            });
        }
    }
}
