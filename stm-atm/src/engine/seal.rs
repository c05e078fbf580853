//! What the roots of a sealed group share while their resources prepare and commit.
//!
//! # Invariants
//! - The outcome is settled once, and is announced only when memory has it.
//! - A seal is *done* when all its resources have committed. Theirs begin only when its predecessors
//!   are done: those that have committed to what it holds. So no wait among seals is a cycle.

use std::collections::BTreeMap;
use std::error::Error;
use std::future::poll_fn;
use std::mem;
use std::panic::AssertUnwindSafe;
use std::task::{Poll, Waker};

use futures::FutureExt;
use futures::future::BoxFuture;
use stm_core::diagnostics::Cause;
use stm_core::seam::sync::{Arc, Mutex, statics};
use stm_core::seam::{Kept, VarId, contain};
use stm_core::{Exception, Misuse};

use super::node::Part;
use super::{Engine, GroupId, Reason, Resources, TransactionId, Verdict};

/// An outside resource of any type.
pub(crate) trait Enlisted: Send {
    fn decides(&self) -> bool;

    fn prepare(&mut self) -> BoxFuture<'_, Result<(), Box<dyn Error + Send + Sync>>>;

    /// Only a decider can refuse.
    fn commit(self: Box<Self>) -> BoxFuture<'static, Result<(), Box<dyn Error + Send + Sync>>>;

    fn abort(self: Box<Self>) -> BoxFuture<'static, ()>;
}

/// A root's part in a sealed group.
pub(crate) struct Duty(pub(crate) Arc<Seal>, pub(crate) Resources);

/// How a group has used a variable, as far as the order of commits goes.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Access {
    /// It had the variable to itself.
    Whole,
    /// It has read it, or has both taken from a pool and given to it.
    Shared,
    Takes,
    Gives,
}

/// How one root ends a sealed group.
pub(crate) enum Decision {
    Agreed,
    /// By one of its resources.
    Refused(Verdict),
    /// Its executor has shut down.
    Abandoned,
}

pub(crate) struct Seal {
    pub(crate) has_decider: bool,
    accesses: Vec<(Kept, Access)>,
    progress: Mutex<Progress>,
}

#[derive(Default)]
pub(crate) struct Progress {
    /// The roots whose resources have yet to prepare, and to commit.
    pub(crate) preparing: usize,
    pub(crate) committing: usize,
    /// Whether somebody has taken it on themselves to end the group.
    pub(crate) is_settled: bool,
    pub(crate) has_committed: Option<bool>,
    predecessors: Vec<Arc<Seal>>,
    wakers: Vec<Waker>,
}

statics! {
    /// The seals that have committed to each variable and are not done. Nothing is locked under it.
    static COMMITTING: Mutex<BTreeMap<VarId, Vec<Arc<Seal>>>> = Mutex::new(BTreeMap::new());
}

impl Seal {
    /// For a group in which so many roots have resources.
    fn new(roots: usize, has_decider: bool, accesses: Vec<(Kept, Access)>) -> Arc<Self> {
        let committing = COMMITTING.lock();
        let awaited = accesses.iter().filter(|one| one.1 != Access::Gives);
        let predecessors =
            awaited.filter_map(|one| committing.get(&one.0.id())).flatten().cloned().collect();
        drop(committing);
        let progress =
            Progress { preparing: roots, committing: roots, predecessors, ..Progress::default() };
        Arc::new(Self { has_decider, accesses, progress: Mutex::new(progress) })
    }

    /// Its group is committing, and still has its claims.
    fn precede_others(self: &Arc<Self>) {
        let mut committing = COMMITTING.lock();
        for (variable, access) in self.accesses.iter().filter(|one| one.1 != Access::Takes) {
            let seals = committing.entry(variable.id()).or_default();
            // Whoever waits for this one waits for those too.
            if *access == Access::Whole {
                seals.clear();
            }
            seals.push(self.clone());
        }
    }

    /// One root's resources have all committed, or never will.
    pub(crate) fn count_commit(self: &Arc<Self>) {
        let count = |progress: &mut Progress| {
            progress.committing -= 1;
            progress.committing == 0
        };
        if self.change(count) {
            drop(mem::take(&mut self.progress.lock().predecessors));
            let mut committing = COMMITTING.lock();
            for (variable, _) in &self.accesses {
                let Some(seals) = committing.get_mut(&variable.id()) else { continue };
                seals.retain(|seal| !Arc::ptr_eq(seal, self));
                if seals.is_empty() {
                    committing.remove(&variable.id());
                }
            }
        }
    }

    /// The caller holds no lock.
    pub(crate) fn change<R>(&self, change: impl FnOnce(&mut Progress) -> R) -> R {
        let mut progress = self.progress.lock();
        let stage = |at: &Progress| {
            (at.preparing == 0, at.is_settled, at.has_committed, at.committing == 0)
        };
        let (before, result) = (stage(&progress), change(&mut progress));
        let wakers =
            if stage(&progress) == before { Vec::new() } else { mem::take(&mut progress.wakers) };
        drop(progress);
        wakers.into_iter().for_each(|waker| _ = contain(|| waker.wake()));
        result
    }

    pub(crate) async fn wait_for<R>(&self, look: impl Fn(&Progress) -> Option<R>) -> R {
        poll_fn(|cx| {
            let waker = cx.waker().clone();
            let mut progress = self.progress.lock();
            let seen = look(&progress);
            if seen.is_none()
                && !progress.wakers.iter().rev().take(8).any(|other| other.will_wake(&waker))
            {
                progress.wakers.push(waker);
                return Poll::Pending;
            }
            drop(progress);
            seen.map_or(Poll::Pending, Poll::Ready)
        })
        .await
    }

    pub(crate) async fn wait_until_done(&self) {
        self.wait_for(|progress| (progress.committing == 0).then_some(())).await;
    }

    pub(crate) async fn wait_for_predecessors(&self) {
        let predecessors = self.progress.lock().predecessors.clone();
        for predecessor in predecessors {
            predecessor.wait_until_done().await;
        }
    }
}

impl Engine {
    fn resources_of(&self, member: TransactionId) -> impl Iterator<Item = &dyn Enlisted> {
        self.transactions[member]
            .post
            .iter()
            .flat_map(|post| &post.effects.resources)
            .map(|one| &*one.1)
    }

    /// The members of the group, once for each decider that they have.
    pub(crate) fn deciders(&self, id: GroupId) -> Vec<TransactionId> {
        let deciders = |&member: &TransactionId| {
            self.resources_of(member).filter(|one| one.decides()).map(move |_| member)
        };
        self.groups[id].members.iter().flat_map(deciders).collect()
    }

    pub(crate) fn has_resources(&self, id: GroupId) -> bool {
        self.groups[id].members.iter().any(|&member| self.resources_of(member).next().is_some())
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
        let members = self.groups[id].members.clone();
        let roots =
            members.iter().filter(|&&member| self.resources_of(member).next().is_some()).count();
        let seal = Seal::new(roots, !deciders.is_empty(), self.accesses(id));
        self.groups[id].is_sealed = true;
        self.relist(id);
        for member in members {
            let post = self.transactions[member].post_mut();
            post.duty = Some(Duty(
                seal.clone(),
                post.effects.resources.drain(..).map(|one| one.1).collect(),
            ));
            self.summon(member);
        }
        true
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

    fn accesses(&self, id: GroupId) -> Vec<(Kept, Access)> {
        let access = |&hold: &_| {
            let hold = &self.holds[hold];
            let node = &self.nodes[hold.node];
            let access =
                match (hold.taken > 0, hold.spare() > 0 || hold.change != 0 && hold.taken == 0) {
                    _ if node.pool.is_none() && hold.is(Part::Writer) => Access::Whole,
                    _ if hold.is(Part::Reader) => Access::Shared,
                    (true, true) => Access::Shared,
                    (true, false) => Access::Takes,
                    (false, true) => Access::Gives,
                    (false, false) => return None,
                };
            Some((node.slot.keep(), access))
        };
        self.groups[id].holds.iter().filter_map(access).collect()
    }

    /// Ends a sealed group as one of its members has found that it must.
    pub(crate) fn unseal(&mut self, member: TransactionId, seal: &Arc<Seal>, outcome: Decision) {
        let group = self.transactions[member].group;
        self.groups[group].is_sealed = false;
        let is_disowned = |&one: &TransactionId| {
            self.transactions[one].post.as_ref().is_some_and(|post| post.is_disowned)
        };
        let disowned: Vec<_> =
            self.groups[group].members.iter().copied().filter(is_disowned).collect();
        match outcome {
            Decision::Agreed => {
                seal.precede_others();
                self.commit(group);
            }
            Decision::Refused(verdict) => self.abort(member, verdict),
            Decision::Abandoned => self.abort(member, Verdict::Failed(Exception::Cancelled)),
        }
        disowned.into_iter().for_each(|one| self.forget(one));
    }
}

/// Tells the resources of something that has been undone. The panic hook reports a panic here, since
/// nobody else can be told any more.
pub(crate) async fn abort_all(resources: Resources) {
    for resource in resources {
        drop(AssertUnwindSafe(resource.abort()).catch_unwind().await);
    }
}
