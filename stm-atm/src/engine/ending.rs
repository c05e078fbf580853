//! The lives of roots and groups: enrolment, forks, commit and rollback.

use std::hash::BuildHasher;
use std::mem;

use rustc_hash::FxBuildHasher;
use smallvec::{SmallVec, smallvec};
use stm_core::seam::sync::{Arc, Instant};
use stm_core::seam::{self, CommitTime, VarId};

use super::progress::Evidence;
use super::seat::{Agent, Kind, Verdict};
use super::state::{Effect, Group, GroupId, Part, PartId, Root, RootId, State, Wait};
use super::waits::EVICTED;

/// Why a group is rolled back.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Cause {
    /// One of its roots has ended without committing, or it is to be assembled again.
    Dissolved,
    /// Someone that cannot merge with it needs a claim.
    Evicted,
    /// A plain writer's patience with it has run out.
    Overran,
    /// A trial needs its members or its claims.
    Trial,
}

impl Part {
    fn new(agent: Arc<Agent>, path: u64, started: bool) -> Self {
        Self {
            agent,
            path,
            children: 0,
            wait: Wait::Finished,
            started,
            run: Default::default(),
            invited: None,
            losses: Default::default(),
            reservation: None,
            has_turn: false,
        }
    }
}

impl State {
    pub(super) fn enrol(&mut self, agent: Arc<Agent>) {
        let seat = agent.seat.clone();
        let id = seat.id;
        agent.stop_being_loner();
        seat.move_to(self.number);
        self.is_watched |= seat.probe.is_some();
        let root = Root {
            seat,
            group: id,
            parts: smallvec![Part { wait: Wait::Running, ..Part::new(agent, 0, true) }],
            unfinished: 1,
            busy: 1,
            hooks: Vec::new(),
            footprint: Default::default(),
            pruned_size: 0,
            lasting: 0,
            cast: false,
            evidence: Evidence::new(self.tick()),
        };
        self.roots.add(id, Box::new(root));
        let group = Group { roots: smallvec![id], running: 1, ..Group::default() };
        self.groups.add(id, Box::new(group));
        self.progress.busy += 1;
        self.progress.interrupt();
    }

    pub(super) fn fork(&mut self, parent: PartId) -> Arc<Agent> {
        let root = &mut self.roots[parent.root];
        let index = u32::try_from(root.parts.len()).expect("fewer than 2^32 forks");
        let part = &mut root.parts[parent.index as usize];
        part.children += 1;
        // Forking uses up a turn, so that the search can let the fork go first.
        part.has_turn = false;
        let path = FxBuildHasher.hash_one((part.path, part.children, u64::MAX));
        let agent = Agent::new(root.seat.clone(), index, part.agent.gated);
        root.parts.push(Part::new(agent.clone(), path, true));
        root.unfinished += 1;
        root.evidence.forked();
        self.wake(agent.id());
        agent
    }

    pub(super) fn finish(&mut self, id: PartId) {
        self.set_wait(id, Wait::Finished);
        let root = &self.roots[id.root];
        if id.index != 0 && root.unfinished == 1 && self.group_of(id.root).roots.len() == 1 {
            return self.recall(id.root);
        }
        let root = &mut self.roots[id.root];
        root.unfinished -= 1;
        if root.unfinished == 0 {
            let group_id = root.group;
            let group = &mut self.groups[group_id];
            group.finished.push(id.root);
            group.finished_starters += u32::from(root.evidence.is_starter);
            group.made_progress();
            if group.finished.len() == group.roots.len() {
                return self.commit(group_id);
            }
        }
        self.note_rest(id.root);
    }

    /// Has the root finish again, in place of its last fork. A tree without partners then commits
    /// only while its root is being polled, so dropping that future never hides a commit.
    fn recall(&mut self, id: RootId) {
        self.wake(PartId { root: id, index: 0 });
        self.effects.push(Effect::WakeRoot(self.roots[id].seat.clone()));
    }

    fn commit(&mut self, id: GroupId) {
        let group = self.disband(id);
        let written = self.commit_drafts(id, &group.claims, false);
        group.claims.iter().for_each(|&var| self.release(var));
        written.into_iter().for_each(|var| self.committed_to(var));
        for &root in &group.roots {
            let hooks = mem::take(&mut self.roots[root].hooks);
            self.remove_root(root, Verdict::Committed(hooks));
        }
    }

    /// Commits the tentative values among `claims` as one, and returns the variables that had one.
    fn commit_drafts(
        &mut self,
        id: GroupId,
        claims: &[VarId],
        only_fresh: bool,
    ) -> SmallVec<[VarId; 8]> {
        let mut written = SmallVec::new();
        for &var in claims {
            let entry = &mut self.entries[var];
            if entry.staged.is_some() && (entry.fresh || !only_fresh) {
                entry.slot.lock();
                written.push(var);
            }
        }
        let (time, now) = (CommitTime::now(), self.tick());
        self.record_end(id, !only_fresh, &written, time);
        for &var in &written {
            let entry = &mut self.entries[var];
            entry.slot.commit(time, &mut self.effects.sleepers);
            entry.committed_at = now;
        }
        written
    }

    /// Notes a transaction's commit to an unclaimed variable.
    pub(super) fn committed_to(&mut self, var: VarId) {
        let now = self.tick();
        let entry = &mut self.entries[var];
        (entry.committed_at, entry.changed_at, entry.touched_at) = (now, now, now);
        self.journal.note(var, now);
        self.wake_watchers(var);
        self.progress.inputs_changed();
    }

    /// Undoes the root's group. The root gets `verdict`, and the others start again.
    pub(super) fn abort(&mut self, root: RootId, verdict: Verdict) {
        let claims = self.group_of(root).claims.clone();
        self.roll_back(self.roots[root].group, Cause::Dissolved);
        self.set_wait(PartId { root, index: 0 }, Wait::Finished);
        claims.into_iter().for_each(|var| self.readmit_evicted(var));
        self.disband(root);
        self.remove_root(root, verdict);
    }

    /// Undoes a group, and gives each of its roots a new attempt in a group of its own.
    pub(super) fn roll_back(&mut self, id: GroupId, cause: Cause) {
        let group = &self.groups[id];
        let is_slow = cause == Cause::Overran || cause != Cause::Dissolved && group.has_overrun();
        let delay = is_slow.then(|| self.delay_of(id));
        let roots = group.roots.clone();
        let waits: SmallVec<[Wait; 2]> = (roots.iter())
            .map(|&root| {
                self.prune_footprint(root);
                let benched_until = self.note_rollback(root, cause, delay);
                let wait = self.restart_wait(root, cause, benched_until);
                self.kill_attempt(root, matches!(wait, Wait::Held | Wait::AtGate));
                wait
            })
            .collect();
        let group = self.disband(id);
        let leaked = self.commit_drafts(id, &group.claims, true);
        group.claims.iter().for_each(|&var| self.release(var));
        // A leak is no new input: trying again would only leak another variable.
        leaked.into_iter().for_each(|var| self.wake_watchers(var));
        roots.into_iter().zip(waits).for_each(|(root, wait)| self.restart(root, wait));
    }

    fn restart_wait(&self, id: RootId, cause: Cause, benched_until: Option<Instant>) -> Wait {
        let root = &self.roots[id];
        if root.cast {
            if self.progress.is_gating() { Wait::AtGate } else { Wait::Running }
        } else if let Some(until) = benched_until {
            Wait::Benched(until)
        } else if root.seat.kind == Kind::Alone && self.blocks_alone(id) {
            // It would only take its claims back and block again.
            Wait::Blocked { watches: SmallVec::new(), outbid: false }
        } else if cause == Cause::Trial {
            Wait::Held
        } else {
            Wait::Running
        }
    }

    /// A parked root that will soon be woken for its next attempt need not be woken now as well.
    fn kill_attempt(&mut self, id: RootId, woken_soon: bool) {
        let root = &self.roots[id];
        if !woken_soon || root.parts[0].wait.is_running() {
            self.effects.push(Effect::WakeRoot(root.seat.clone()));
        }
        self.parts_of(id).for_each(|part| self.set_wait(part, Wait::Finished));
        let root = &mut self.roots[id];
        for part in root.parts.drain(..) {
            part.agent.kill();
            self.effects.push(Effect::WakeFork(part.agent));
        }
        if !root.hooks.is_empty() {
            seam::drop_later(mem::take(&mut root.hooks));
        }
    }

    fn restart(&mut self, id: RootId, mut wait: Wait) {
        let root = &mut self.roots[id];
        let agent = Agent::new(root.seat.clone(), 0, matches!(wait, Wait::AtGate));
        root.parts.push(Part::new(agent, 0, false));
        (root.group, root.unfinished) = (id, 1);
        if let Wait::Blocked { watches, .. } = &mut wait {
            watches.extend(root.footprint.keys().map(|&var| (var, EVICTED)));
        }
        self.groups.add(id, Box::new(Group { roots: smallvec![id], ..Group::default() }));
        self.set_wait(PartId { root: id, index: 0 }, wait);
    }

    fn disband(&mut self, id: GroupId) -> Box<Group> {
        self.stop_stopwatch(id);
        self.groups.remove(&id).expect("the group is in its domain")
    }

    /// The root has no group, and nobody waits in its name.
    fn remove_root(&mut self, id: RootId, verdict: Verdict) {
        let root = self.roots.remove(&id).expect("the root is in its domain");
        let Root { seat, parts, mut footprint, cast, .. } = *root;
        for (var, usage) in footprint.drain() {
            // Not only its last claims: an earlier attempt may have evicted someone.
            self.readmit_evicted(var);
            self.unlink(var, usage.written);
        }
        self.progress.root_ended(cast);
        seat.probe.as_ref().inspect(|probe| probe.set_asleep(false));
        seat.end(verdict);
        self.effects.push(Effect::WakeRoot(seat));
        parts.into_iter().for_each(|part| self.effects.push(Effect::WakeFork(part.agent)));
    }
}
