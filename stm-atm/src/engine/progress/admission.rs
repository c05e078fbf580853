//! Decides who comes next at a group's claims, and at a variable that nobody holds.
//!
//! A *door* is a claim at which somebody waits: stale watchers, or a queue.

use smallvec::SmallVec;
use stm_core::seam::VarId;

use super::trials::Move;
use crate::engine::ending::Cause;
use crate::engine::state::{Group, GroupId, PartId, RootId, State, Wait};

/// When this many watchers have looked at a write in vain, the rest probably would too, so a queued
/// newcomer goes before them. That keeps a barrier on one counter linear in its size.
const PROBES: u32 = 8;
/// A group larger than this is beyond the search.
const SEARCHABLE: usize = 4;

impl Group {
    /// Whether it is a crowd whose members were let in out of turn. Only an orderly assembly can
    /// tell whether they could commit, so they get one, with more time, before any search.
    pub(in crate::engine) fn is_rushed(&self) -> bool {
        self.hurried && self.roots.len() > SEARCHABLE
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
        if !self.still_holds(rival, self.roots[rival].evidence.moved_at) {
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
        let prefers_newcomer = probes >= PROBES && group.finished.is_empty();
        let batch = probes.max(1) as usize;
        let acted = prefers_newcomer && self.admit_queued(id, 1, true)
            || self.admit_stale(id, batch)
            || !is_cast && !is_waiting && self.split(id)
            || self.admit_queued(id, 1, true);
        if !acted && !is_cast && !is_waiting {
            self.come_to_rest(id);
        }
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
        group.roots.iter().for_each(|&root| self.roots[root].evidence.awaits_assembly = false);
        self.stop_stopwatch(id);
        self.progress.want_search();
        self.hear_rivals(id);
        let group = &mut self.groups[id];
        let last_blocked = group.last_blocked.take();
        if group.roots.len() > 1 {
            self.progress.moves.extend(last_blocked.map(Move::Hindered));
        } else if self.is_blocked_by_itself(id) {
            self.roots[id].evidence.blocked_alone_at = Some(self.clock);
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

    /// For a root that has merged with nobody.
    fn is_blocked_by_itself(&self, id: RootId) -> bool {
        self.roots[id].parts.iter().all(|part| {
            part.started
                && matches!(part.wait, Wait::Finished | Wait::Blocked { outbid: false, .. })
        })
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
