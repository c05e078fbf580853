//! Parking and waking participants, and the counts that follow from it.

use std::mem;

use smallvec::SmallVec;
use stm_core::seam::{Reservation, VarId};

use super::state::{Effect, GroupId, PartId, Stamp, State, Wait};

impl Wait {
    pub(super) fn is_running(&self) -> bool {
        matches!(self, Self::Running)
    }

    fn is_queued(&self) -> bool {
        matches!(self, Self::Queued { .. })
    }
}

fn recount(count: &mut u32, was: bool, is: bool) {
    *count = *count + u32::from(is) - u32::from(was);
}

impl State {
    pub(super) fn set_wait(&mut self, id: PartId, wait: Wait) {
        let (runs, queues) = (wait.is_running(), wait.is_queued());
        if !runs {
            self.end_invitation(id);
            self.release_reservation(id);
        }
        let old = mem::replace(&mut self.part_mut(id).wait, Wait::Finished);
        let (ran, queued) = (old.is_running(), old.is_queued());
        self.leave_lists(id, old);
        self.join_lists(id, &wait);

        let root = &mut self.roots[id.root];
        let part = &mut root.parts[id.index as usize];
        part.wait = wait;
        part.agent.set_parked(!runs);
        if runs && !ran {
            self.effects.push(match part.started {
                true => Effect::WakeStep(part.agent.clone()),
                false => Effect::WakeRoot(root.seat.clone()),
            });
        }
        recount(&mut root.busy, ran || queued, runs || queues);
        recount(&mut self.progress.busy, ran || queued, runs || queues);
        if let Some(trial) = &mut self.progress.trial {
            trial.cost += u64::from(runs || queues);
            if root.cast {
                recount(&mut trial.busy, ran || queued, runs || queues);
            }
        }
        let group_id = root.group;
        let group = &mut self.groups[group_id];
        recount(&mut group.running, ran, runs);
        recount(&mut group.queued, queued, queues);
        if !group.is_active() {
            self.progress.reconsider(group_id);
        }
        if group.roots.len() > 1 {
            self.start_stopwatch(group_id);
        }
    }

    pub(super) fn wake(&mut self, id: PartId) {
        self.set_wait(id, Wait::Running);
    }

    pub(super) fn enqueue(&mut self, id: PartId, var: VarId) {
        let behind_cast = !self.roots[id.root].cast;
        self.set_wait(id, Wait::Queued { var, behind_cast });
    }

    fn leave_lists(&mut self, id: PartId, wait: Wait) {
        match wait {
            Wait::Blocked { watches, outbid } => {
                for (var, looked_at) in watches {
                    let entry = &mut self.entries[var];
                    entry.watchers.remove(&(looked_at, id));
                    if outbid {
                        entry.outbid.remove(&id);
                    }
                }
            }
            Wait::Queued { var, behind_cast } => {
                self.entries[var].queue.remove(&(behind_cast, id));
            }
            _ => {}
        }
    }

    fn join_lists(&mut self, id: PartId, wait: &Wait) {
        match *wait {
            Wait::Blocked { ref watches, outbid } => {
                for &(var, looked_at) in watches {
                    let entry = &mut self.entries[var];
                    entry.watchers.insert((looked_at, id));
                    if outbid && looked_at != COMMITS_ONLY {
                        entry.outbid.insert(id);
                    }
                    self.open_doors(var);
                }
            }
            Wait::Queued { var, behind_cast } => {
                self.entries[var].queue.insert((behind_cast, id));
                self.open_doors(var);
            }
            Wait::Held => self.progress.held.push(id),
            Wait::Benched(_) => self.progress.bench(id),
            _ => {}
        }
    }

    /// Wakes a participant to try `var`. Its holder lets nobody else in until the guest concludes.
    pub(super) fn invite(&mut self, id: PartId, var: VarId) {
        self.wake(id);
        self.end_invitation(id);
        let entry = &mut self.entries[var];
        entry.guests += 1;
        let (round, holder) = (entry.round, entry.holder);
        self.part_mut(id).invited = Some((var, round));
        match holder {
            Some(holder) => self.groups[holder].guests += 1,
            None => self.progress.baton_passed(var),
        }
    }

    /// Returns the group that invited the participant, if the invitation still stood.
    pub(super) fn end_invitation(&mut self, id: PartId) -> Option<GroupId> {
        let (var, round) = self.part_mut(id).invited.take()?;
        let entry = &mut self.entries[var];
        if entry.round != round {
            return None;
        }
        entry.guests -= 1;
        match entry.holder {
            Some(holder) => {
                self.groups[holder].guests -= 1;
                self.progress.reconsider(holder);
            }
            None => self.progress.freed.push(var),
        }
        entry.holder
    }

    pub(super) fn cancel_invitations(&mut self, var: VarId) {
        let entry = &mut self.entries[var];
        if entry.guests > 0 {
            entry.round += 1;
            let guests = mem::take(&mut entry.guests);
            if let Some(group) = entry.holder.and_then(|holder| self.groups.get_mut(&holder)) {
                group.guests -= guests;
            }
        }
    }

    /// Lets a woken participant go first at `vars`, if it has lost often enough. True if so.
    pub(super) fn favour(&mut self, id: PartId, vars: impl IntoIterator<Item = VarId>) -> bool {
        let part = self.part_mut(id);
        if !part.losses.deserve_a_turn() || part.reservation.is_some() {
            return false;
        }
        part.losses.turn_given();
        let lease = part.reservation.insert(Reservation::new(id.root)).lease(0);
        vars.into_iter().for_each(|var| self.entries[var].slot.reserve(&lease));
        true
    }

    pub(super) fn release_reservation(&mut self, id: PartId) {
        if let Some(reservation) = self.part_mut(id).reservation.take() {
            self.effects.push(Effect::Release(reservation));
        }
    }

    /// Wakes the variable's watchers, after its committed value has changed. The outbid would only
    /// get in each other's way again, so they queue.
    pub(super) fn wake_watchers(&mut self, var: VarId) {
        self.requeue_outbid(var);
        let mut woken: SmallVec<[PartId; 8]> = SmallVec::new();
        while let Some(&(_, id)) = self.entries[var].watchers.first() {
            self.wake(id);
            woken.push(id);
        }
        woken.sort_unstable();
        let _ = woken.into_iter().any(|id| self.favour(id, [var]));
    }

    /// A user of the variable has ended, so if it is free, one that was evicted can have it back. That
    /// one may have been awaiting something outside the engine too, which only a new attempt can hear.
    pub(super) fn readmit_evicted(&mut self, var: VarId) {
        let free = self.entries.get(&var).filter(|entry| entry.holder.is_none());
        if let Some(&(EVICTED, id)) = free.and_then(|entry| entry.watchers.last()) {
            self.wake(id);
        }
    }

    pub(super) fn requeue_outbid(&mut self, var: VarId) {
        while let Some(&id) = self.entries[var].outbid.first() {
            self.enqueue(id, var);
        }
    }
}

/// A watcher that has not seen the tentative value.
pub(super) const NEVER_LOOKED: Stamp = 0;
/// A watcher that only a commit concerns.
pub(super) const COMMITS_ONLY: Stamp = Stamp::MAX - 1;
/// The same, for an `alone` root that was rolled back while it was stuck.
pub(super) const EVICTED: Stamp = Stamp::MAX;
