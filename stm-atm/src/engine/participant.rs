//! Transactions and their participants: how they enter the engine, and the states that they go through.

use std::any::Any;
use std::mem;

use rustc_hash::FxHashMap;
use stm_core::diagnostics::Rollback;
use stm_core::seam::sync::{Arc, Ordering};
use stm_core::seam::{self, Hook, Ticket};

use super::lane::Spot;
use super::queue::Wish;
use super::scope::ScopeId;
use super::sight::{Sight, View};
use super::table::Live;
use super::{
    Duty, Engine, Enlisted, Enlistment, File, GroupId, Handle, NodeId, ParticipantId, Rank, Role,
    TransactionId, Trial, Verdict,
};

/// A closing action, of a type that only the driver knows.
pub(crate) type ClosingAction = Box<dyn Any + Send>;
pub(crate) type Resources = Vec<Box<dyn Enlisted>>;

/// One call of `atomic`. It outlives its attempts, and stays until its root has heard the verdict.
#[derive(Default)]
pub(crate) struct Transaction {
    /// Out of date once there is a verdict.
    pub(crate) group: GroupId,
    pub(crate) root: ParticipantId,
    /// The forks and calls that have not returned.
    pub(crate) children: Vec<ParticipantId>,
    pub(crate) rank: Rank,
    /// How many steps the attempt has published. Those that touch nothing do not count, since a search adds some.
    pub(crate) steps: u32,
    /// How many forks the attempt has started.
    pub(super) forks: u32,
    /// Whether two participants of any attempt have been able to take steps at the same time.
    pub(crate) has_branched: bool,
    /// Whether a step of this attempt has merged for what another offered.
    pub(super) has_taken: bool,
    /// Whether it has been passed over for being near its deadline.
    pub(super) was_late: bool,
    pub(super) has_committed: bool,
    /// Present once there is anything but a bare commit to tell the root.
    pub(super) post: Option<Box<Post>>,
    pub(crate) file: Option<Box<File>>,
    number: std::cell::OnceCell<u64>,
}

/// What the engine keeps for a root until it comes for it.
#[derive(Default)]
pub(crate) struct Post {
    pub(crate) effects: Effects,
    /// How the transaction has failed.
    pub(crate) failure: Option<Verdict>,
    pub(super) duty: Option<Duty>,
    /// The last panic of a resource's commit.
    pub(crate) panic: Option<Box<dyn Any + Send>>,
    /// Whether the root has gone for good.
    pub(super) is_disowned: bool,
    /// The size of the trial that it has been merged into, if a monitor wants to know.
    pub(crate) trial_size: Option<usize>,
    /// Why its attempt was undone, if a monitor wants to know.
    pub(crate) rollback: Option<Rollback>,
}

/// What an attempt has asked for outside memory, each with the scope that can undo it.
#[derive(Default)]
pub(crate) struct Effects {
    pub(crate) hooks: Vec<(ScopeId, Hook)>,
    pub(crate) closings: Vec<(ScopeId, ClosingAction)>,
    pub(crate) resources: Vec<Enlistment>,
    /// Where its records stand among all that its group has handed to a store, if it has partners.
    pub(super) record_positions: Vec<usize>,
    /// The permits that its steps have taken, and that have not been dropped.
    pub(super) permits: FxHashMap<usize, ScopeId>,
    /// What is only left to be dropped, last first: the hooks of calls that were undone, for instance.
    pub(crate) spent: Vec<Box<dyn Send>>,
}

impl Effects {
    pub(crate) fn enlist(&mut self, scope: ScopeId, resource: Box<dyn Enlisted>) {
        self.resources.push(Enlistment { scope, number: Ticket::next().number(), resource });
    }

    /// The transaction has committed. No lock may be held.
    pub(crate) fn run_hooks(mut self) {
        let hooks = mem::take(&mut self.hooks);
        seam::outside(|| drop(self));
        seam::run_hooks(hooks.into_iter().map(|one| one.1).collect());
    }
}

/// An abort hook runs as it is dropped, and the last must run first.
impl Drop for Effects {
    fn drop(&mut self) {
        self.spent.drain(..).rev().for_each(drop);
        self.hooks.drain(..).rev().for_each(drop);
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum State {
    /// It is in its own code.
    #[default]
    Running,
    /// It has been woken, and has not yet concluded a step or come for its news.
    Woken,
    /// It is a root whose attempt has been undone, and it has not begun the next.
    Restarting,
    /// It is polling calls, whose states count in its place.
    Calling,
    /// Its step waits or queues.
    Parked,
    /// Its step needs a [`Pass`].
    Gated,
    /// It is a root that may not begin its next attempt yet.
    Benched,
    /// It has failed, and its exception is being held.
    Threw,
    Returned,
}

impl State {
    #[inline]
    pub(crate) fn runs(self) -> bool {
        self <= Self::Restarting
    }
}

/// Leave for a participant of a gated group to take one step.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Pass {
    Any,
    /// A plain transaction that would not merge gives this back unused.
    OnlyToMerge,
}

#[derive(Default)]
pub(crate) struct Participant {
    pub(crate) handle: Live<Arc<Handle>>,
    pub(crate) transaction: TransactionId,
    /// Its transaction's.
    pub(super) group: GroupId,
    /// Its position among the transaction's children.
    pub(super) position: u32,
    /// 0 for a root, and otherwise which of the attempt's forks it is or is called by.
    pub(super) lane: u32,
    pub(crate) state: State,
    /// How many calls it is polling.
    pub(super) calls: u32,
    /// The innermost call that it is part of.
    pub(super) scope: ScopeId,
    /// For a call, how long its group's journal was as it began. A merge only moves entries further on.
    pub(super) journal_start: usize,
    /// The stamp at which it entered.
    pub(super) born: u64,
    /// The service whose place it has.
    pub(crate) place: Option<NodeId>,
    /// Whether its step retries on committed state plus its group's writes. A wake-up does not change
    /// this or the next; the step's conclusion does.
    pub(crate) is_waiting: bool,
    /// Whether its step could pass, but for what others hold.
    pub(crate) is_queued: bool,
    /// Where it is registered. Queues come before watches.
    pub(crate) wishes: Vec<Wish>,
    /// If its first wish is for a claim, how many of that node's free parts its turn is to keep as well.
    pub(super) wanted_parts: usize,
    /// Its places in lanes, which it keeps while it queues.
    pub(super) spots: Vec<Spot>,
    /// Whether its step had counted the parts of a pool when it last began to wait.
    pub(crate) has_counted: bool,
    /// How often commits have woken this step, and how often it has then had a turn in vain.
    pub(super) wakeups: (u32, u32),
    /// The nodes of its last writing step.
    pub(super) offer: Vec<NodeId>,
    pub(super) sight: Sight,
    /// The groups that its queued step would merge with. Their holds are not in its way.
    pub(super) partners: Vec<View>,
    /// Present in a gated group, or while an exception is held.
    pub(crate) script: Option<Box<Script>>,
}

/// What a search or an explorer knows of a participant.
#[derive(Default)]
pub(crate) struct Script {
    /// Which child of which child it is. This is the same in every attempt.
    pub(crate) path: Vec<u32>,
    children: u32,
    /// Which fork of which fork it is or is called by, and how many forks it has started.
    pub(crate) forks: Vec<u32>,
    fork_count: u32,
    pub(crate) pass: Option<Pass>,
    pub(crate) thrown: Option<Verdict>,
    /// Its step, in the user's source.
    pub(crate) at: Option<&'static std::panic::Location<'static>>,
    /// A hash of its path and of all that it has read, which an explorer keeps.
    pub(crate) trace: u64,
    /// Whether an explorer has found its step queuing for places that its own group has.
    pub(crate) wants_own_places: bool,
}

impl Post {
    pub(crate) fn of_failure(verdict: Verdict) -> Box<Self> {
        Box::new(Self { failure: Some(verdict), ..Self::default() })
    }
}

impl Participant {
    /// Makes the record that of a root which has done nothing yet. It has no wishes and no step under way.
    #[inline]
    pub(super) fn begin(&mut self, transaction: TransactionId, group: GroupId) {
        (self.transaction, self.group, self.state) = (transaction, group, State::Running);
        (self.lane, self.calls, self.scope, self.place) = (0, 0, ScopeId::NONE, None);
        (self.is_waiting, self.is_queued) = (false, false);
        (self.wakeups, self.has_counted) = ((0, 0), false);
        self.offer.clear();
        self.partners.clear();
    }

    /// Whether it has been woken or has parked since it last published a step.
    #[inline]
    pub(super) fn has_parked(&self) -> bool {
        self.is_waiting | self.is_queued | !self.wishes.is_empty()
            || !matches!(self.state, State::Running | State::Calling)
    }

    pub(crate) fn script_mut(&mut self) -> &mut Script {
        self.script.get_or_insert_default()
    }
}

impl Transaction {
    #[inline]
    pub(super) fn post_mut(&mut self) -> &mut Post {
        self.post.get_or_insert_default()
    }

    /// For a snapshot, which may show a transaction that no monitor has numbered.
    pub(super) fn number(&self) -> u64 {
        *self.number.get_or_init(|| Ticket::next().number())
    }

    #[inline]
    pub(crate) fn has_ended(&self) -> bool {
        self.has_committed || self.post.as_ref().is_some_and(|post| post.failure.is_some())
    }

    #[inline]
    pub(crate) fn participants(&self) -> impl Iterator<Item = ParticipantId> + use<'_> {
        std::iter::once(self.root).chain(self.children.iter().copied())
    }
}

impl Engine {
    /// The participant's record, which is made now if it has none. The participant is alive.
    #[inline]
    pub(crate) fn enter(&mut self, handle: &Arc<Handle>) -> ParticipantId {
        handle.id().unwrap_or_else(|| self.add(handle))
    }

    fn add(&mut self, handle: &Arc<Handle>) -> ParticipantId {
        let Role::Call { parent, .. } = &handle.role else { return self.add_root(handle) };
        let parent = stm_core::seam::sync::with_stack(|| self.enter(parent));
        let id = self.add_child(parent, handle);
        self.open_scope(id);
        let caller = &mut self.participants[parent];
        caller.calls += 1;
        if caller.calls > 1 || caller.handle.own.is_stepping.load(Ordering::Relaxed) {
            self.transactions[caller.transaction].has_branched = true;
        }
        if caller.state == State::Running {
            self.set_state(parent, State::Calling);
        }
        id
    }

    #[inline]
    fn add_root(&mut self, handle: &Arc<Handle>) -> ParticipantId {
        let profile = handle.profile();
        let (id, rank) = (self.transactions.add().0, profile.ticket.map_or(Rank::NONE, Rank::of));
        let group = self.add_group(id, rank, profile);
        let (root, participant) = self.participants.add();
        participant.begin(id, group);
        participant.handle.fill(handle.clone());
        let transaction = &mut self.transactions[id];
        (transaction.group, transaction.root, transaction.rank) = (group, root, rank);
        (transaction.steps, transaction.forks, transaction.number) = Default::default();
        (transaction.has_branched, transaction.has_taken, transaction.has_committed) =
            Default::default();
        transaction.was_late = false;
        handle.set_id(root);
        handle.root().domain.store(self.number, Ordering::Release);
        root
    }

    pub(crate) fn add_fork(&mut self, parent: ParticipantId, handle: &Arc<Handle>) {
        let id = self.add_child(parent, handle);
        let transaction = &mut self.transactions[self.participants[id].transaction];
        (transaction.forks, transaction.has_branched) = (transaction.forks + 1, true);
        self.participants[id].lane = transaction.forks;
        if let Some(script) = &mut self.participants[parent].script {
            script.fork_count += 1;
            let number = script.fork_count;
            self.participants[id].script_mut().forks.push(number);
        }
    }

    fn add_child(&mut self, parent: ParticipantId, handle: &Arc<Handle>) -> ParticipantId {
        self.stamp += 1;
        let parent = &mut self.participants[parent];
        let transaction = &mut self.transactions[parent.transaction];
        let group = &mut self.groups[transaction.group];
        (group.running, group.unfinished) = (group.running + 1, group.unfinished + 1);
        let script = (group.trial == Trial::Gated).then(|| {
            let script = parent.script_mut();
            script.children += 1;
            let path = [&script.path[..], &[script.children]].concat();
            Box::new(Script {
                path,
                forks: script.forks.clone(),
                trace: script.trace,
                ..Script::default()
            })
        });
        let (owner, lane, scope) = (parent.transaction, parent.lane, parent.scope);
        let (id, child) = self.participants.add();
        child.begin(owner, transaction.group);
        (child.position, child.born) = (transaction.children.len() as u32, self.stamp);
        (child.script, child.lane, child.scope) = (script, lane, scope);
        child.handle.fill(handle.clone());
        transaction.children.push(id);
        handle.set_id(id);
        id
    }

    /// Takes out the record of a participant that has no wishes and no step under way.
    #[inline]
    pub(super) fn remove_participant(&mut self, id: ParticipantId) -> Arc<Handle> {
        let participant = self.participants.remove(id);
        if let Some(script) = participant.script.take() {
            self.outbox.discard(script.thrown);
        }
        participant.handle.take()
    }

    /// Forgets a fork or a call, with its place and its wishes. The caller settles the group.
    #[inline]
    pub(super) fn remove_child(&mut self, id: ParticipantId) {
        self.abandon_step(id);
        self.leave_place(id);
        self.set_state(id, State::Returned);
        let Participant { transaction, position, .. } = self.participants[id];
        self.remove_participant(id).kill();
        let children = &mut self.transactions[transaction].children;
        children.swap_remove(position as usize);
        if let Some(&moved) = children.get(position as usize) {
            self.participants[moved].position = position;
        }
    }

    #[inline]
    pub(crate) fn group_of(&self, id: ParticipantId) -> GroupId {
        self.participants[id].group
    }

    #[inline]
    pub(crate) fn root_of(&self, id: TransactionId) -> &Participant {
        &self.participants[self.transactions[id].root]
    }

    /// Changes a participant's state, and its group's counts with it.
    #[inline]
    pub(crate) fn set_state(&mut self, id: ParticipantId, state: State) {
        let participant = &mut self.participants[id];
        let before = mem::replace(&mut participant.state, state);
        if before == state {
            return;
        }
        let is_parked = matches!(state, State::Parked | State::Gated | State::Threw);
        participant.handle.is_parked.store(is_parked, Ordering::Release);
        let group_id = participant.group;
        let group = &mut self.groups[group_id];
        group.running = group.running + u32::from(state.runs()) - u32::from(before.runs());
        group.unfinished = group.unfinished + u32::from(before == State::Returned)
            - u32::from(state == State::Returned);
        if group.is_resting {
            self.set_resting(group_id, false);
        }
    }

    /// The participant has no step under way any more.
    #[inline]
    pub(super) fn resume(&mut self, id: ParticipantId) {
        let participant = &mut self.participants[id];
        participant.wakeups = (0, 0);
        let state = if participant.calls > 0 { State::Calling } else { State::Running };
        self.set_state(id, state);
    }

    /// Has a parked or gated step run again.
    #[inline]
    pub(crate) fn wake(&mut self, id: ParticipantId) {
        let participant = &self.participants[id];
        if matches!(participant.state, State::Parked | State::Gated) {
            self.outbox.wakes.push((participant.handle.clone(), true));
            self.set_state(id, State::Woken);
            // It may never come, and then its turn or its partners must be freed.
            self.put_on_agenda(self.group_of(id));
        }
    }

    /// Has the root come for its news.
    #[inline]
    pub(crate) fn summon(&mut self, id: TransactionId) {
        let root = self.transactions[id].root;
        let handle = &*self.participants[root].handle;
        handle.root().has_news.store(true, Ordering::Release);
        if self.present != Some(root) {
            self.outbox.wakes.push((handle.clone(), false));
        }
    }

    /// For a participant of a gated group whose step is about to run. True if it may.
    pub(crate) fn arrive(&mut self, id: ParticipantId) -> bool {
        if self.participants[id].script_mut().pass.is_some() {
            return true;
        }
        self.abandon_step(id);
        self.set_state(id, State::Gated);
        self.settle(self.group_of(id));
        false
    }

    /// Lets a gated participant take one step.
    pub(crate) fn give_pass(&mut self, id: ParticipantId, pass: Pass) {
        self.participants[id].script_mut().pass = Some(pass);
        self.wake(id);
    }

    pub(crate) fn note_panic(&mut self, id: TransactionId, panic: Box<dyn Any + Send>) {
        let earlier = self.transactions[id].post_mut().panic.replace(panic);
        self.outbox.discard(earlier.map(Verdict::Panicked));
    }

    /// The supervisor has merged the transaction into a trial of this size.
    pub(crate) fn count_merge(&mut self, id: TransactionId, size: usize) {
        if self.root_of(id).handle.profile().probe.is_some() {
            self.transactions[id].post_mut().trial_size = Some(size);
        }
    }

    /// Where the participant's effects go, and the scope with which to tag them.
    pub(crate) fn effects_of(&mut self, id: ParticipantId) -> (&mut Effects, ScopeId) {
        let Participant { transaction, scope, .. } = self.participants[id];
        (&mut self.transactions[transaction].post_mut().effects, scope)
    }
}
