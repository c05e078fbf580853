//! Decides who comes next at a group's claims, and at a variable that nobody holds.
//!
//! A *door* is a claim at which somebody waits: stale watchers, or a queue.

use smallvec::SmallVec;
use stm_core::seam::VarId;

use super::trials::Move;
use crate::engine::ending::Cause;
use crate::engine::state::{Group, GroupId, Part, PartId, RootId, State, Wait};

/// When this many watchers have looked at a write in vain, the rest probably would too, so a queued
/// newcomer goes before them. That keeps a barrier on one counter linear in its size.
const PROBES: u32 = 8;
/// A group larger than this is beyond the search.
const SEARCHABLE: usize = 4;

impl Group {
    /// Whether it is a crowd whose members were let in out of turn. Only an orderly assembly can
    /// tell whether they could commit, so they get one, with more time, before any search.
    pub(in crate::engine) fn is_rushed(&self) -> bool {
        self.hurried && self.is_crowd()
    }

    pub(super) fn is_crowd(&self) -> bool {
        self.roots.len() > SEARCHABLE
    }
}

impl State {
    /// Makes sure that those who wait at the variable will be seen to.
    pub(in crate::engine) fn open_doors(&mut self, var: VarId) {
        let entry = &mut self.entries[var];
        let has_queue = !entry.queue.is_empty();
        let Some(holder) = entry.holder else {
            return self.progress.freed.extend(has_queue.then_some(var));
        };
        let has_stale = entry.first_stale().is_some();
        // The holder is gone while its claims are being released.
        let Some(group) = self.groups.get_mut(&holder).filter(|_| has_stale || has_queue) else {
            return;
        };
        if has_stale && !std::mem::replace(&mut entry.is_stale_door, true) {
            group.stale_doors.push_back(var);
        }
        if has_queue && !std::mem::replace(&mut entry.is_queue_door, true) {
            group.queue_doors.push_back(var);
        }
        if !group.is_active() {
            self.progress.reconsider(holder);
        }
        self.start_stopwatch(holder);
    }

    /// Members of the writer's group need no admission, so the first few are woken at once.
    pub(in crate::engine) fn announce_write(&mut self, var: VarId) {
        let entry = &self.entries[var];
        let Some(holder) = entry.holder.filter(|_| entry.first_stale().is_some()) else { return };
        let watchers = entry.watchers.iter().take(PROBES as usize).map(|&(_, id)| id);
        let members: SmallVec<[PartId; 8]> =
            watchers.filter(|id| self.roots[id.root].group == holder).collect();
        self.groups[holder].probes += members.len() as u32;
        members.into_iter().for_each(|id| self.wake(id));
        self.open_doors(var);
    }

    pub(in crate::engine) fn add_rival(&mut self, holder: GroupId, rival: RootId) {
        if self.has_move_left(rival) {
            let rivals = &mut self.groups[holder].rivals;
            if rivals.last() != Some(&rival) {
                rivals.push(rival);
            }
            self.progress.reconsider(holder);
        }
        self.start_stopwatch(holder);
    }

    /// Finds something for a group to do, if it has come to a stop.
    pub(super) fn advance(&mut self, id: GroupId) {
        let Some(group) = self.groups.get(&id).filter(|group| !group.is_active()) else { return };
        let is_cast = self.roots[id].cast;
        if is_cast && self.progress.is_gating() {
            return;
        }
        let (probes, is_waiting) = (group.probes, group.queued > 0);
        let has_queue = |&door: &VarId| !self.entries[door].queue.is_empty();
        let holds_back = self.holds_back(id) && group.queue_doors.iter().any(has_queue);
        let prefers_newcomer = probes >= PROBES && group.finished.is_empty() && !holds_back;
        let batch = probes.max(1) as usize;
        let acted = prefers_newcomer && self.admit_queued(id, 1, true)
            || self.admit_stale(id, batch)
            || !is_cast && !is_waiting && self.split(id)
            || !holds_back && self.admit_queued(id, 1, true);
        if !acted && holds_back {
            self.start_stopwatch(id);
        } else if !acted && !is_cast && !is_waiting {
            self.come_to_rest(id);
        }
    }

    /// Whether the group, if stuck, keeps its queues waiting until the timer has looked at it.
    pub(in crate::engine) fn holds_back(&self, id: GroupId) -> bool {
        self.progress.holds_back && !self.roots[id].cast && !self.groups[id].has_overrun()
    }

    /// Wakes up to `most` stale strangers, and a few more members. True if it woke anyone.
    pub(super) fn admit_stale(&mut self, id: GroupId, most: usize) -> bool {
        let (mut strangers, mut members) = (0, 0);
        while strangers < most && members < most.max(PROBES as usize) {
            let Some(&door) = self.groups[id].stale_doors.front() else { break };
            let Some(watcher) = self.entries[door].first_stale() else {
                self.groups[id].stale_doors.pop_front();
                self.entries[door].is_stale_door = false;
                continue;
            };
            let group = self.roots[watcher.root].group;
            if group == id {
                members += 1;
                self.wake(watcher);
            } else if self.is_hidden_by_trial(door, group) {
                self.set_wait(watcher, Wait::Held);
            } else {
                strangers += 1;
                self.invite(watcher, door);
            }
        }
        let group = &mut self.groups[id];
        group.probes = group.probes.saturating_add((strangers + members) as u32);
        strangers + members > 0
    }

    /// Invites up to `most` from the queues. Those that cannot merge come only if the group would
    /// give in to them. True if it invited anyone.
    pub(super) fn admit_queued(&mut self, id: GroupId, most: usize, gives_in: bool) -> bool {
        let is_cast = self.roots[id].cast;
        let mut invited = 0;
        for _ in 0..self.groups[id].queue_doors.len() {
            let Some(&door) = self.groups[id].queue_doors.front().filter(|_| invited < most) else {
                break;
            };
            let queue = self.entries[door].queue.iter();
            let welcome = queue
                .take_while(|&&(behind_cast, _)| !(is_cast && behind_cast))
                .filter(|(_, part)| gives_in || self.may_merge(id, self.roots[part.root].group));
            let guests: SmallVec<[PartId; 2]> =
                welcome.take(most - invited).map(|&(_, part)| part).collect();
            invited += guests.len();
            guests.into_iter().for_each(|guest| self.invite(guest, door));
            let (doors, entry) = (&mut self.groups[id].queue_doors, &mut self.entries[door]);
            entry.is_queue_door = !entry.queue.is_empty();
            doors.pop_front();
            doors.extend(entry.is_queue_door.then_some(door));
        }
        invited > 0
    }

    /// Nobody is left to let in.
    fn come_to_rest(&mut self, id: GroupId) {
        let group = &self.groups[id];
        let may_slow_down = |&root: &RootId| self.roots[root].evidence.may_slow_down();
        if group.is_rushed() && group.roots.iter().any(may_slow_down) {
            return self.reassemble(id);
        }
        for &root in &group.roots {
            let evidence = &mut self.roots[root].evidence;
            (evidence.awaits_assembly, evidence.has_rested) = (false, true);
        }
        self.stop_stopwatch(id);
        self.progress.want_search();
        self.hear_rivals(id);
        let group = &mut self.groups[id];
        let last_blocked = group.last_blocked.take();
        if group.roots.len() > 1 {
            self.progress.moves.extend(last_blocked.map(Move::Hindered));
        } else {
            self.note_if_blocked_by_itself(id);
        }
    }

    /// Starts a hurried group again, with four times as long for whichever wait had run out.
    fn reassemble(&mut self, id: GroupId) {
        let group = &self.groups[id];
        for &root in &group.roots {
            self.roots[root].evidence.slow_down(group.has_overrun());
        }
        self.roll_back(id, Cause::Dissolved);
    }

    /// A root that has merged with nobody, and is not outbid, is where it would be alone.
    pub(super) fn note_if_blocked_by_itself(&mut self, id: RootId) {
        let has_stopped = |part: &Part| {
            part.started
                && matches!(part.wait, Wait::Finished | Wait::Blocked { outbid: false, .. })
        };
        if self.group_of(id).roots.len() == 1 && self.roots[id].parts.iter().all(has_stopped) {
            self.roots[id].evidence.blocked_alone_at = Some(self.clock);
        }
    }

    pub(super) fn hear_rivals(&mut self, id: GroupId) {
        self.progress.moves.extend(self.groups[id].rivals.drain(..).map(Move::Outbid));
    }

    /// Gives the first in the queue its turn at an unclaimed variable. A running transaction may get
    /// there before it, which is much faster than waiting for it, but only so often.
    pub(super) fn pass_baton(&mut self, var: VarId) {
        let is_free =
            |entry: &&crate::engine::state::Entry| entry.holder.is_none() && entry.guests == 0;
        let Some(&(_, next)) =
            self.entries.get(&var).filter(is_free).and_then(|entry| entry.queue.first())
        else {
            return;
        };
        self.invite(next, var);
        if self.part(next).losses.deserve_a_turn() {
            let footprint: Vec<VarId> = self.roots[next.root].footprint.keys().copied().collect();
            self.favour(next, footprint);
        }
    }
}
