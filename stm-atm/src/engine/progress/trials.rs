//! Trials: a *cast* of roots runs apart from the rest, and ahead of them.
//!
//! The cast merge only with each other, and roll back whoever holds what they need once it has come
//! to a stop or overrun. Those are held until the trial ends, which is when the cast has ended, is
//! stuck or overruns. A domain has one trial at a time.

use std::mem;

use stm_core::seam::sync::Instant;

use crate::engine::ending::Cause;
use crate::engine::state::{GroupId, PartId, RootId, State, Wait};

pub(in crate::engine) struct Trial {
    pub(super) cast: Vec<RootId>,
    /// Whether the search gives the turns. Otherwise the cast run freely.
    pub(super) gated: bool,
    /// Participants of the cast that are running or queued.
    pub(in crate::engine) busy: u32,
    /// Wake-ups so far.
    pub(in crate::engine) cost: u64,
    pub(super) succeeded: bool,
    /// When the timer first saw this trial, or this turn of it.
    pub(super) since: Option<Instant>,
}

/// A reason to try a root by itself.
#[derive(Clone, Copy)]
pub(super) enum Move {
    /// Its step passes but for a stuck stranger's writes.
    Outbid(RootId),
    /// It blocked after it had seen its partners' writes.
    Hindered(RootId),
    /// It keeps being rolled back.
    Starving(RootId),
}

impl super::Progress {
    pub(in crate::engine) fn is_gating(&self) -> bool {
        self.trial.as_ref().is_some_and(|trial| trial.gated)
    }
}

impl State {
    /// Whether failed moves have cost little enough to make another without waiting for the search.
    fn can_afford_move(&self) -> bool {
        self.progress.wasted <= 64 + 8 * self.roots.len() as u64
    }

    pub(in crate::engine) fn has_move_left(&self, id: RootId) -> bool {
        !self.still_holds(id, self.roots[id].evidence.moved_at)
    }

    /// Whether the group's finished members may get on without the rest, and have not all tried to.
    pub(super) fn may_split(&self, id: GroupId) -> bool {
        let group = &self.groups[id];
        let has_tried = |&root: &RootId| self.still_holds(root, self.roots[root].evidence.split_at);
        group.finished_starters > 0
            && !group.finished.iter().rev().all(has_tried)
            && !matches!(group.finished[..], [only] if self.blocks_alone(only))
    }

    /// Runs a group's finished members again without the rest. True if that has begun, or will.
    /// One that cannot be afforded now is left to the search.
    pub(super) fn split(&mut self, id: GroupId) -> bool {
        if !self.can_afford_move() || !self.may_split(id) {
            return false;
        }
        self.progress.holds_back |= self.groups[id].is_crowd();
        if self.progress.is_occupied() {
            self.progress.deferred.push(id);
            self.progress.interrupt();
        } else {
            self.begin_split(id);
        }
        true
    }

    pub(super) fn begin_split(&mut self, id: GroupId) {
        let cast = self.groups[id].finished.to_vec();
        cast.iter().for_each(|&id| self.roots[id].evidence.split_at = Some(self.clock));
        self.begin_trial(cast, false);
    }

    /// Takes the next move off the list, and makes it if it still makes sense. False if none.
    pub(super) fn begin_move(&mut self) -> bool {
        let Some(next) = self.progress.moves.pop_front() else { return false };
        let (Move::Outbid(id) | Move::Hindered(id) | Move::Starving(id)) = next;
        let Some(root) = self.roots.get(&id) else { return true };
        let group = self.group_of(id);
        let is_idle = root.busy == 0 && (!group.is_active() || group.has_overrun());
        if matches!(next, Move::Outbid(_)) && root.busy == 0 && !is_idle {
            // Nothing else would bring the move up again, so it waits for the root's own group.
            self.groups[root.group].rivals.push(id);
            return true;
        }
        let is_due = match next {
            Move::Outbid(_) => is_idle && self.can_afford_move() && self.has_move_left(id),
            // Every arrival at a barrier is hindered, so this move has the smallest allowance.
            Move::Hindered(_) => {
                let allowance = if group.roots.len() <= 4 { 64 } else { group.roots.len() / 2 };
                is_idle && self.progress.wasted <= allowance as u64 && self.has_move_left(id)
            }
            Move::Starving(_) => true,
        };
        if is_due && !self.blocks_alone(id) {
            self.roots[id].evidence.moved_at = Some(self.clock);
            self.begin_trial(vec![id], false);
        }
        true
    }

    pub(super) fn begin_trial(&mut self, cast: Vec<RootId>, gated: bool) {
        cast.iter().for_each(|&id| self.roots[id].cast = true);
        let busy = cast.iter().map(|&id| self.roots[id].busy).sum();
        self.progress.trial =
            Some(Trial { cast: cast.clone(), gated, busy, cost: 0, succeeded: false, since: None });
        self.progress.alarm_soon = true;
        self.sight_changed_at = self.tick();
        if gated {
            return self.restart_cast();
        }
        for id in cast {
            // A root that has merged with nobody is where it would be by itself.
            if self.group_of(id).roots.len() > 1 {
                self.roll_back(self.roots[id].group, Cause::Trial);
            }
            for part in self.parts_of(id) {
                if !matches!(self.part(part).wait, Wait::Finished) {
                    self.wake(part);
                }
            }
        }
    }

    /// Puts every member of a gated cast before its first turn.
    pub(super) fn restart_cast(&mut self) {
        for id in self.cast() {
            let first = &self.roots[id].parts[0];
            if first.started || !matches!(first.wait, Wait::AtGate) {
                self.roll_back(self.roots[id].group, Cause::Trial);
            }
        }
    }

    /// The members of the cast that have not ended.
    pub(super) fn cast(&self) -> Vec<RootId> {
        let cast = self.progress.trial.iter().flat_map(|trial| &trial.cast).copied();
        cast.filter(|id| self.roots.get(id).is_some_and(|root| root.cast)).collect()
    }

    /// None of the cast is busy.
    pub(super) fn continue_trial(&mut self) {
        let Some(trial) = &self.progress.trial else { return };
        if trial.gated && !trial.succeeded {
            return self.give_next_turn();
        }
        if let ([only], false) = (&trial.cast[..], trial.succeeded) {
            let evidence = &mut self.roots[*only].evidence;
            evidence.blocked_alone_at = Some(self.clock);
            evidence.failed_alone_at = Some(self.clock);
        }
        self.end_trial();
    }

    pub(super) fn end_trial(&mut self) {
        let cast = self.cast();
        let Some(trial) = self.progress.trial.take() else { return };
        cast.iter().for_each(|&id| self.roots[id].cast = false);
        self.sight_changed_at = self.tick();
        for id in cast {
            if !trial.gated {
                self.rejoin(id);
            } else if self.roots[id].parts[0].agent.gated {
                self.roll_back(self.roots[id].group, Cause::Trial);
            }
        }
        match &mut self.progress.search {
            Some(search) => search.trial_ended(&trial),
            None if trial.succeeded => {}
            None => self.progress.wasted += trial.cost + self.progress.held.len() as u64,
        }
    }

    /// Lets a former member of the cast look at what the trial hid from it.
    fn rejoin(&mut self, id: RootId) {
        let group = self.roots[id].group;
        self.progress.reconsider(group);
        for part in self.parts_of(id) {
            let has_missed_something = match &self.part(part).wait {
                Wait::Blocked { watches, .. } => {
                    watches.iter().any(|&(var, _)| self.partner_at(var, group).is_some())
                }
                Wait::Queued { .. } => true,
                _ => false,
            };
            if has_missed_something {
                self.wake(part);
            }
        }
    }

    pub(super) fn release_held(&mut self) {
        let mut held = mem::take(&mut self.progress.held);
        held.sort_unstable();
        for id in held {
            if matches!(self.wait_if_any(id), Some(Wait::Held)) {
                self.wake(id);
            }
        }
        let deferred = mem::take(&mut self.progress.deferred);
        // One that has overrun is not at a stop, and is seen to by the timer.
        self.progress.alarm_soon |= !deferred.is_empty();
        self.progress.restless.extend(deferred);
    }

    /// For a participant that was noted some time ago.
    pub(super) fn wait_if_any(&self, id: PartId) -> Option<&Wait> {
        Some(&self.roots.get(&id.root)?.parts.get(id.index as usize)?.wait)
    }
}
