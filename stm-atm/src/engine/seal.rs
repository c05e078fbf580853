//! How a group with outside resources ends, and what its roots share meanwhile.
//!
//! # Invariants
//! - The stage changes only under the domain's lock, so the engine and the roots agree on it.
//! - A group keeps its claims until its resources have committed. Whoever reads or overwrites what it has
//!   committed therefore commits later, and so do the resources of that one and of all who follow from it.

use std::any::Any;
use std::error::Error;
use std::future::poll_fn;
use std::mem;
use std::task::{Poll, Waker};

use futures::future::BoxFuture;
use smallvec::SmallVec;
use stm_core::diagnostics::Cause;
use stm_core::seam::contain;
use stm_core::seam::sync::{Arc, Mutex};
use stm_core::{Exception, Misuse};

use super::scope::ScopeId;
use super::{Engine, GroupId, Reason, State, TransactionId, Verdict};
use crate::resources::Decision;

pub(crate) type Vote = Result<(), Box<dyn Error + Send + Sync>>;

/// An outside resource of any type.
pub(crate) trait Enlisted: Send {
    fn capacity(&self) -> Capacity;

    fn prepare(&mut self) -> BoxFuture<'_, Vote>;

    /// A decider or a store is given the decision, and only those can refuse.
    fn commit(self: Box<Self>, decision: Option<Decision>) -> BoxFuture<'static, Vote>;

    fn abort(self: Box<Self>) -> BoxFuture<'static, ()>;

    /// What a store has been given.
    fn records(&mut self) -> Option<&mut dyn Records> {
        None
    }
}

/// Records for one store.
pub(crate) trait Records: Any {
    /// Moves here the record of `later`, which is for the same store.
    fn append(&mut self, later: &mut dyn Records);
}

/// How a resource takes part.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Capacity {
    Votes,
    Decides,
    /// It decides too, and is the store at this address.
    Stores(usize),
}

/// A resource as its transaction keeps it.
pub(crate) struct Enlistment {
    pub(crate) scope: ScopeId,
    /// Rises in the order in which they are enlisted.
    pub(crate) number: u64,
    pub(crate) resource: Box<dyn Enlisted>,
}

/// A root's resources, in order, each with its turn to commit.
pub(crate) struct Duty(pub(crate) Arc<Seal>, pub(crate) Vec<(usize, Box<dyn Enlisted>)>);

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum SealStage {
    /// The group can still be undone.
    #[default]
    Preparing,
    /// Only the decider's answer can undo it.
    Deciding,
    /// Memory has committed.
    Committing,
    Undone,
}

/// How one root ends the deciding of its group.
pub(crate) enum Answer {
    Agreed,
    /// By one of its resources, or because its executor has shut down.
    Refused(Verdict),
    /// Nobody knows what the decider has done, so no member may run again.
    InDoubt,
}

pub(crate) struct Seal {
    pub(crate) has_decider: bool,
    /// How many resources commit after memory.
    pub(crate) commits: usize,
    progress: Mutex<Progress>,
}

#[derive(Default)]
pub(crate) struct Progress {
    pub(crate) stage: SealStage,
    /// The roots whose resources have yet to prepare.
    pub(crate) preparing: usize,
    /// How many resources have committed.
    pub(crate) committed: usize,
    /// The position of the record that the store has blamed for its refusal.
    pub(crate) blamed: Option<usize>,
    wakers: SmallVec<[Waker; 2]>,
}

impl Seal {
    /// No waker is called until [`announce`](Self::announce).
    pub(crate) fn change<R>(&self, change: impl FnOnce(&mut Progress) -> R) -> R {
        change(&mut self.progress.lock())
    }

    pub(crate) fn stage(&self) -> SealStage {
        self.progress.lock().stage
    }

    /// The caller holds no lock.
    pub(crate) fn announce(&self) {
        let wakers = mem::take(&mut self.progress.lock().wakers);
        wakers.into_iter().for_each(|waker| _ = contain(|| waker.wake()));
    }

    pub(crate) async fn wait_until(&self, is_so: impl Fn(&Progress) -> bool) {
        poll_fn(|cx| {
            let (waker, mut progress) = (cx.waker().clone(), self.progress.lock());
            if is_so(&progress) {
                return Poll::Ready(());
            } else if !progress.wakers.last().is_some_and(|other| other.will_wake(&waker)) {
                progress.wakers.push(waker);
            }
            Poll::Pending
        })
        .await;
    }
}

impl Engine {
    fn enlistments(&self, member: TransactionId) -> &[Enlistment] {
        self.transactions[member].post.as_ref().map_or(&[], |post| &post.effects.resources)
    }

    /// The members of the group, once for each decider that they have. All who use one store count once.
    pub(crate) fn deciders(&self, id: GroupId) -> SmallVec<[TransactionId; 2]> {
        let mut deciders = SmallVec::<[(Capacity, TransactionId); 2]>::new();
        for &member in &self.groups[id].members {
            for capacity in self.enlistments(member).iter().map(|one| one.resource.capacity()) {
                let is_new = || deciders.iter().all(|other| other.0 != capacity);
                if capacity == Capacity::Decides || capacity != Capacity::Votes && is_new() {
                    deciders.push((capacity, member));
                }
            }
        }
        deciders.into_iter().map(|one| one.1).collect()
    }

    pub(crate) fn has_resources(&self, id: GroupId) -> bool {
        self.groups[id].members.iter().any(|&member| !self.enlistments(member).is_empty())
    }

    /// Hands the group's resources to its roots. False if it has none.
    pub(super) fn seal(&mut self, id: GroupId) -> bool {
        if !self.has_resources(id) {
            return false;
        }
        let deciders = self.deciders(id);
        if deciders.len() > 1 {
            self.part_deciders(id, &deciders);
            return true;
        }
        let all = self.gather_resources(id);
        let commits = all.iter().filter(|one| one.1.capacity() == Capacity::Votes).count();
        let seal = Arc::new(Seal {
            has_decider: !deciders.is_empty(),
            commits,
            progress: Mutex::default(),
        });
        let mut turn = 0;
        for (member, resource) in all {
            if self.transactions[member].post_mut().duty.is_none() {
                seal.change(|progress| progress.preparing += 1);
                // If it never comes for its duty, its partners must be freed.
                self.recall(member);
            }
            let (duty, votes) = (
                &mut self.transactions[member].post_mut().duty,
                resource.capacity() == Capacity::Votes,
            );
            duty.get_or_insert_with(|| Duty(seal.clone(), Vec::new())).1.push((turn, resource));
            turn += usize::from(votes);
        }
        // Its resources run in its stead, and are as subject to its patience.
        let group = &mut self.groups[id];
        (group.seal, group.running) = (Some(seal), group.running + 1);
        if group.mixes {
            self.relist(id);
        }
        true
    }

    /// Takes the group's resources, in their order. The first use of a store gets all the records.
    fn gather_resources(
        &mut self,
        id: GroupId,
    ) -> SmallVec<[(TransactionId, Box<dyn Enlisted>); 4]> {
        let mut all = SmallVec::<[_; 4]>::new();
        for &member in &self.groups[id].members {
            let posts = self.transactions[member].post.iter_mut();
            all.extend(
                posts.flat_map(|post| post.effects.resources.drain(..)).map(|one| (member, one)),
            );
        }
        all.sort_by_key(|one| one.1.number);
        let (mut kept, mut store) = (SmallVec::<[(_, Box<dyn Enlisted>); 4]>::new(), None::<usize>);
        let (has_partners, mut position) = (self.groups[id].members.len() > 1, 0);
        for (member, Enlistment { mut resource, .. }) in all {
            if has_partners && resource.records().is_some() {
                self.transactions[member].post_mut().effects.record_positions.push(position);
                position += 1;
            }
            match (store.and_then(|at| kept[at].1.records()), resource.records()) {
                (Some(first), Some(later)) => {
                    first.append(later);
                    self.transactions[member].post_mut().effects.spent.push(resource);
                }
                (_, records) => {
                    store = store.or(records.map(|_| kept.len()));
                    kept.push((member, resource));
                }
            }
        }
        kept
    }

    /// Those that merged on conflict are run again apart. Otherwise they need each other, and the eldest
    /// is told.
    fn part_deciders(&mut self, id: GroupId, deciders: &[TransactionId]) {
        let group = &self.groups[id];
        if group.mixes && deciders.iter().any(|&decider| decider != deciders[0]) {
            deciders.iter().for_each(|&decider| self.file_mut(decider).keeps_apart = true);
            return self.roll_back(id, Reason { cause: Cause::Rearranged, by: None, at: None });
        }
        let eldest =
            deciders.iter().copied().min_by_key(|&decider| self.transactions[decider].rank);
        self.abort(
            eldest.expect("there are two"),
            Verdict::Failed(Exception::Misuse(Misuse::TwoDeciders)),
        );
    }

    /// Moves the group's seal to a stage that its roots must hear of.
    pub(super) fn set_stage(&mut self, id: GroupId, stage: SealStage) {
        if let Some(seal) = &self.groups[id].seal {
            let has_waiters = seal.change(|progress| {
                progress.stage = stage;
                !progress.wakers.is_empty()
            });
            if has_waiters {
                self.outbox.leftovers.get_or_insert_default().seals.push(seal.clone());
            }
        }
    }

    /// From now on only its own answer ends the member's group.
    pub(crate) fn decide(&mut self, member: TransactionId) {
        let group = &mut self.groups[self.transactions[member].group];
        group.is_decided = true;
        group
            .seal
            .iter()
            .for_each(|seal| seal.change(|progress| progress.stage = SealStage::Deciding));
    }

    pub(crate) fn answer(&mut self, member: TransactionId, answer: Answer) {
        let id = self.transactions[member].group;
        let (disowned, has_commits) =
            (self.disowned(id), self.groups[id].seal.as_ref().is_some_and(|seal| seal.commits > 0));
        if matches!(answer, Answer::Agreed) {
            self.set_stage(id, SealStage::Committing);
        }
        match answer {
            Answer::Agreed if has_commits => return self.commit_and_keep_claims(id),
            Answer::Agreed => self.commit(id),
            Answer::Refused(verdict) => {
                self.groups[id].is_decided = false;
                self.abort(self.blamed(id).unwrap_or(member), verdict);
            }
            Answer::InDoubt => {
                for &one in &self.groups[id].members {
                    self.transactions[one].post_mut().failure =
                        Some(Verdict::Failed(Exception::InDoubt));
                }
                self.roll_back(id, Reason { cause: Cause::PartnerLeft, by: None, at: None });
            }
        }
        disowned.into_iter().for_each(|one| self.forget(one));
    }

    /// The member whose record the group's store has blamed.
    fn blamed(&self, id: GroupId) -> Option<TransactionId> {
        let group = &self.groups[id];
        let position = group.seal.as_ref()?.change(|progress| progress.blamed)?;
        group.members.iter().copied().find(|&member| {
            let post = self.transactions[member].post.as_ref();
            post.is_some_and(|post| post.effects.record_positions.contains(&position))
        })
    }

    /// The last resource of the member's group has committed.
    pub(crate) fn unseal(&mut self, member: TransactionId) {
        let id = self.transactions[member].group;
        let disowned = self.disowned(id);
        self.end_committed(id);
        disowned.into_iter().for_each(|one| self.forget(one));
    }

    fn disowned(&self, id: GroupId) -> Vec<TransactionId> {
        let is_disowned = |&one: &TransactionId| {
            self.transactions[one].post.as_ref().is_some_and(|post| post.is_disowned)
        };
        self.groups[id].members.iter().copied().filter(is_disowned).collect()
    }

    /// The root has come for its duty.
    pub(super) fn take_duty(&mut self, id: TransactionId) -> Option<Duty> {
        let transaction = &mut self.transactions[id];
        let (duty, root) = (transaction.post.as_mut()?.duty.take()?, transaction.root);
        if self.participants[root].state == State::Woken {
            self.set_state(root, State::Returned);
        }
        Some(duty)
    }
}
