//! Linking variables, reading them, claiming them, and merging their holders.

use stm_core::seam::{Event, Pending, Seen, Slot, Unlinkable, VarId, VarRef};

use super::seat::Kind;
use super::state::{Entry, GroupId, PartId, Read, RootId, Sight, Stamp, State, StepRun, Usage};

/// From this many reads, a step consults the journal.
const LONG_STEP: usize = 32;

impl State {
    /// Adds the variable to the root's footprint.
    pub(super) fn link(&mut self, root: RootId, var: VarRef<'_>) -> Result<(), Unlinkable> {
        let (id, footprint) = (var.id(), &mut self.roots[root].footprint);
        if let Some(usage) = footprint.get_mut(&id) {
            usage.is_recent = true;
            return Ok(());
        }
        match self.entries.get_mut(&id) {
            Some(entry) => entry.users += 1,
            None => self.entries.add(id, Entry::new(Slot::link(var, self.number)?, self.clock)),
        }
        footprint.add(id, Usage { written: false, is_recent: true });
        Ok(())
    }

    /// Takes the variable out of one footprint.
    pub(super) fn unlink(&mut self, var: VarId, written: bool) {
        let entry = &mut self.entries[var];
        entry.users -= 1;
        entry.writers -= u32::from(written);
        if entry.users == 0 {
            self.entries.remove(&var);
        } else if written && entry.writers == 0 {
            entry.slot.withdraw_offer();
        }
    }

    /// A trial's cast merge only with each other.
    pub(super) fn may_merge(&self, one: GroupId, other: GroupId) -> bool {
        let (one, other) = (&self.roots[one], &self.roots[other]);
        one.cast == other.cast && one.seat.kind != Kind::Alone && other.seat.kind != Kind::Alone
    }

    /// When the tentative value was written, if there is one that `group` sees.
    fn visible_draft(&self, entry: &Entry, group: GroupId, sight: Sight) -> Option<Stamp> {
        let ((_, staged_at), holder) = entry.staged.zip(entry.holder)?;
        (holder == group || sight == Sight::Merged && self.may_merge(holder, group))
            .then_some(staged_at)
    }

    /// Whether every read of the step would see the same value now.
    pub(super) fn reads_hold(&self, id: PartId) -> bool {
        let (run, group) = (&self.part(id).run, self.roots[id.root].group);
        run.checked_at == self.clock
            || self.journal_clears(run, group)
            || run.reads.iter().all(|read| {
                let entry = &self.entries[read.var];
                let draft = self.visible_draft(entry, group, read.sight);
                draft.unwrap_or(entry.committed_at) == read.value
            })
    }

    fn journal_clears(&self, run: &StepRun, group: GroupId) -> bool {
        let Some(read) = &run.index else { return false };
        self.sight_changed_at(group) <= run.checked_at
            && (self.journal.after(run.checked_at))
                .is_some_and(|mut changed| changed.all(|var| !read.contains(&var)))
    }

    fn sight_changed_at(&self, group: GroupId) -> Stamp {
        self.sight_changed_at.max(self.groups[group].merged_at)
    }

    /// `None` if the value does not agree with the step's earlier reads. The variable is linked.
    pub(super) fn read<'log>(&mut self, id: PartId, var: VarRef<'log>) -> Option<Seen<'log>> {
        let (entry, root) = (&self.entries[var.id()], &self.roots[id.root]);
        let run = &root.parts[id.index as usize].run;
        let is_newer = entry.touched_at.max(self.sight_changed_at(root.group)) > run.checked_at;
        if is_newer && !self.reads_hold(id) {
            return None;
        }
        let draft = self.visible_draft(entry, root.group, run.sight);
        let seen = entry.slot.see(var, draft.is_some());
        let value = draft.unwrap_or(entry.committed_at);
        let clock = self.clock;
        let run = &mut self.part_mut(id).run;
        if is_newer || run.reads.is_empty() {
            run.checked_at = clock;
        }
        run.reads.push(Read { var: var.id(), sight: run.sight, value });
        if let Some(index) = &mut run.index {
            index.insert(var.id());
        } else if run.reads.len() == LONG_STEP {
            run.index = Some(Box::new(run.reads.iter().map(|read| read.var).collect()));
            self.journal.keep_from(clock);
        }
        Some(seen)
    }

    /// Claims the variable for the root's group, merging with its holder.
    pub(super) fn claim(&mut self, root: RootId, var: VarId) {
        let group = self.roots[root].group;
        match self.entries[var].holder {
            Some(holder) if holder == group => {}
            Some(holder) => {
                self.merge(group, holder);
                self.report(root, Event::Merge);
            }
            None => {
                self.cancel_invitations(var);
                self.entries[var].holder = Some(group);
                self.groups[group].claims.push(var);
                self.open_doors(var);
            }
        }
    }

    /// Makes a write to a claimed variable its tentative value.
    pub(super) fn stage(&mut self, root: RootId, write: Pending<'_>) {
        let (var, now) = (write.id(), self.tick());
        let entry = &mut self.entries[var];
        entry.fresh |= write.is_fresh();
        if !entry.slot.stage(write) {
            return;
        }
        entry.staged = Some((root, now));
        entry.touched_at = now;
        self.journal.note(var, now);
        if !std::mem::replace(&mut self.roots[root].footprint[var].written, true) {
            entry.writers += 1;
            if entry.writers == 1 {
                entry.slot.offer(&mut self.effects.sleepers);
            }
        }
        self.announce_write(var);
    }

    /// Ends a claim, and forgets its tentative value.
    pub(super) fn release(&mut self, var: VarId) {
        self.cancel_invitations(var);
        let now = self.tick();
        let entry = &mut self.entries[var];
        entry.slot.discard();
        (entry.holder, entry.staged, entry.touched_at) = (None, None, now);
        self.journal.note(var, now);
        (entry.fresh, entry.is_stale_door, entry.is_queue_door) = (false, false, false);
        if !entry.queue.is_empty() {
            self.progress.freed.push(var);
        }
        self.requeue_outbid(var);
    }

    /// Renames the smaller group's members, so that n merges cost O(n log n).
    fn merge(&mut self, one: GroupId, other: GroupId) {
        self.record_merge(one, other);
        let size = |id: GroupId| self.groups[id].roots.len() + self.groups[id].claims.len();
        let (kept, gone) = if size(one) > size(other) { (one, other) } else { (other, one) };
        let mut joining = self.groups.remove(&gone).expect("a holder is a group");
        joining.roots.iter().for_each(|&root| self.roots[root].group = kept);
        joining.claims.iter().for_each(|&var| self.entries[var].holder = Some(kept));
        let group = &mut self.groups[kept];
        group.roots.append(&mut joining.roots);
        group.finished.append(&mut joining.finished);
        group.finished_starters += joining.finished_starters;
        group.claims.append(&mut joining.claims);
        group.running += joining.running;
        group.queued += joining.queued;
        group.guests += joining.guests;
        group.stale_doors.append(&mut joining.stale_doors);
        group.queue_doors.append(&mut joining.queue_doors);
        group.rivals.append(&mut joining.rivals);
        group.cleared.append(&mut joining.cleared);
        group.hurried |= joining.hurried;
        self.merge_stopwatches(kept, gone, joining.watch);
        self.groups[kept].merged_at = self.tick();
    }
}

impl Entry {
    /// For its first user.
    pub(super) fn new(slot: Slot, now: Stamp) -> Self {
        Self {
            slot,
            users: 1,
            writers: 0,
            holder: None,
            fresh: false,
            staged: None,
            linked_at: now,
            committed_at: 0,
            changed_at: 0,
            touched_at: now,
            watchers: Default::default(),
            outbid: Default::default(),
            queue: Default::default(),
            guests: 0,
            round: 0,
            is_stale_door: false,
            is_queue_door: false,
        }
    }

    /// The watcher that has gone longest without seeing the tentative value.
    pub(super) fn first_stale(&self) -> Option<PartId> {
        let ((_, staged_at), &(looked_at, id)) = self.staged.zip(self.watchers.first())?;
        (looked_at < staged_at).then_some(id)
    }
}
