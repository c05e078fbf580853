//! An open transaction that has its domain to itself, and so needs none of the state machine.
//!
//! A loner links, claims and stages variables like any root, so others find it in the usual way. It
//! only puts off the bookkeeping. Whoever else locks the domain enrols it first, and so does the
//! loner itself when it retries, forks, fails or touches many variables.
//!
//! # Invariant
//! Nothing that a loner has linked can change while it is one, so its reads need no validation.

use std::mem;

use stm_core::seam::sync::Arc;
use stm_core::seam::tape::{Fate, Note};
use stm_core::seam::{Attempt, CommitTime, Hook, Seen, Slot, Unlinkable, VarId, VarRef, Wakeups};

use super::seat::{Agent, Verdict};
use super::state::{Entry, Read, Sight, State, Usage};

/// Its variables are found by a scan.
const MOST_VARIABLES: usize = 16;

#[derive(Default)]
pub(super) struct Loner {
    pub(super) agent: Option<Arc<Agent>>,
    linked: Vec<Linked>,
    hooks: Vec<Hook>,
    has_stepped: bool,
}

struct Linked {
    var: VarId,
    slot: Slot,
    /// Whether the step under way has touched it, and whether by a read.
    is_touched: bool,
    is_read: bool,
    is_claimed: bool,
    is_fresh: bool,
}

/// The call must go to the state machine after all. The loner has changed nothing but its links.
pub(super) struct Crowded;

impl Loner {
    /// `None` for a variable without handles.
    fn touch(&mut self, var: VarRef<'_>, domain: u32) -> Result<Option<&mut Linked>, Crowded> {
        if let Some(at) = self.linked.iter().position(|linked| linked.var == var.id()) {
            self.linked[at].is_touched = true;
            return Ok(Some(&mut self.linked[at]));
        }
        if self.linked.len() == MOST_VARIABLES {
            return Err(Crowded);
        }
        match Slot::link(var, domain) {
            Ok(slot) => self.linked.push(Linked {
                var: var.id(),
                slot,
                is_touched: true,
                is_read: false,
                is_claimed: false,
                is_fresh: false,
            }),
            Err(Unlinkable::Elsewhere(_)) => return Err(Crowded),
            Err(Unlinkable::Gone) => return Ok(None),
        }
        Ok(self.linked.last_mut())
    }

    fn find(&mut self, var: VarId) -> Option<&mut Linked> {
        self.linked.iter_mut().find(|linked| linked.var == var)
    }

    pub(super) fn read<'log>(
        &mut self,
        var: VarRef<'log>,
        domain: u32,
    ) -> Result<Seen<'log>, Crowded> {
        let linked = self.touch(var, domain)?.expect("a reader borrows a handle");
        linked.is_read = true;
        Ok(linked.slot.see(var, true))
    }

    /// Publishes a step that returned or threw.
    pub(super) fn publish(
        &mut self,
        attempt: &mut Attempt,
        domain: u32,
        sleepers: &mut Wakeups,
    ) -> Result<(), Crowded> {
        attempt.written().try_for_each(|var| self.touch(var, domain).map(drop))?;
        if self.linked.iter().any(|linked| linked.is_touched && linked.slot.may_be_reserved()) {
            return Err(Crowded);
        }
        for linked in &mut self.linked {
            linked.is_claimed |= mem::take(&mut linked.is_touched);
            linked.is_read = false;
        }
        for write in attempt.pending() {
            let Some(linked) = self.find(write.id()) else { continue };
            linked.is_fresh |= write.is_fresh();
            let was_staged = linked.slot.is_staged();
            if linked.slot.stage(write) && !was_staged {
                linked.slot.offer(sleepers);
            }
        }
        if attempt.tap().is_some() {
            let marks = attempt
                .pending()
                .filter_map(|write| Some(self.find(write.id())?.slot.mark(&write)));
            let marks = marks.collect();
            attempt.tap().inspect(|tap| tap.step(0, marks));
        }
        attempt.move_hooks_to(&mut self.hooks);
        self.has_stepped = true;
        Ok(())
    }

    /// The caller has a reference to the agent, so the one that is dropped here is not the last.
    pub(super) fn commit(&mut self, sleepers: &mut Wakeups) {
        let agent = self.agent.take().expect("the loner is present");
        self.linked.iter_mut().for_each(|linked| linked.slot.lock());
        let time = CommitTime::now();
        if let Some(track) = agent.seat.track() {
            let installs = self.linked.iter().filter_map(|linked| linked.slot.install(time));
            track.note(Note::Ended { fate: Fate::Committed, installs: installs.collect() });
        }
        for linked in &mut self.linked {
            linked.slot.commit(time, sleepers);
        }
        self.linked.clear();
        self.has_stepped = false;
        agent.stop_being_loner();
        agent.seat.end(Verdict::Committed(mem::take(&mut self.hooks)));
    }
}

impl State {
    /// Makes the loner a root, exactly where it would be had it been one all along.
    #[cold]
    pub(super) fn enrol_loner(&mut self) {
        let Some(agent) = self.loner.agent.take() else { return };
        let id = agent.id();
        self.enrol(agent);
        self.roots[id.root].hooks = mem::take(&mut self.loner.hooks);
        if mem::take(&mut self.loner.has_stepped) {
            self.note_step(id, &[], &[]);
        }
        let mut linked = mem::take(&mut self.loner.linked);
        for Linked { var, slot, is_read, is_claimed, is_fresh, .. } in linked.drain(..) {
            let staged_at = slot.is_staged().then(|| self.tick());
            let mut entry = Entry::new(slot, self.clock);
            entry.staged = staged_at.map(|at| (id.root, at));
            (entry.writers, entry.fresh) = (u32::from(staged_at.is_some()), is_fresh);
            let value = staged_at.unwrap_or(entry.committed_at);
            self.entries.add(var, entry);
            let usage = Usage { written: staged_at.is_some(), is_recent: true };
            self.roots[id.root].footprint.add(var, usage);
            if is_claimed {
                self.claim(id.root, var);
            }
            if is_read {
                self.part_mut(id).run.reads.push(Read { var, sight: Sight::Own, value });
            }
        }
        self.loner.linked = linked;
        self.part_mut(id).run.checked_at = self.clock;
    }
}
