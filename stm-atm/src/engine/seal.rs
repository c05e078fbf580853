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
use std::task::{Poll, Waker};

use futures::future::BoxFuture;
use stm_core::seam::sync::{Arc, Mutex, statics};
use stm_core::seam::{Kept, VarId, contain};

use super::handle::Verdict;
use super::ledger::Access;

/// An outside resource of any type.
pub(crate) trait Enlisted: Send {
    fn decides(&self) -> bool;

    fn prepare(&mut self) -> BoxFuture<'_, Result<(), Box<dyn Error + Send + Sync>>>;

    /// Only a decider can refuse.
    fn commit(self: Box<Self>) -> BoxFuture<'static, Result<(), Box<dyn Error + Send + Sync>>>;

    fn abort(self: Box<Self>) -> BoxFuture<'static, ()>;
}

pub(crate) type Resources = Vec<Box<dyn Enlisted>>;

/// What the engine leaves for a root to do.
pub(crate) enum Duty {
    /// Its attempt has been undone.
    Abort(Resources),
    Settle(Arc<Seal>, Resources),
}

/// How one root ends a sealed group.
pub(crate) enum Outcome {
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
    pub(super) fn new(roots: usize, has_decider: bool, accesses: Vec<(Kept, Access)>) -> Arc<Self> {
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
    pub(super) fn precede_others(self: &Arc<Self>) {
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
