//! A root's side of enlisted resources: prepare, decide, and commit or abort.
//!
//! # Invariants
//! - Each resource hears one verdict, whatever becomes of its root's future, unless the executor shuts down.
//! - A decider runs only when all others have prepared, and nobody else can end the group after that.

use std::any::Any;
use std::panic::AssertUnwindSafe;

use futures::FutureExt;
use futures::future::{BoxFuture, join_all};
use stm_core::Stop;
use stm_core::seam::sync::Arc;

use super::{Actor, exception_of};
use crate::domain;
use crate::engine::{Decision, Duty, Resources, Seal, Verdict, abort_all};
use crate::resources::Refusal;

/// Gives the first panic of a resource's commit.
pub(super) type Discharge = BoxFuture<'static, Option<Box<dyn Any + Send>>>;

pub(super) fn settle(root: Actor, Duty(seal, resources): Duty) -> Discharge {
    let (owes_vote, owes_commit) = (!resources.is_empty(), !resources.is_empty());
    Member { root, seal, owes_vote, owes_commit }.settle(resources).boxed()
}

async fn vote(work: BoxFuture<'_, Result<(), Refusal>>) -> Result<(), Verdict> {
    let answer = AssertUnwindSafe(work).catch_unwind().await.map_err(Verdict::Panicked)?;
    answer.map_err(|refusal| Verdict::Failed(exception_of(Stop::from(refusal))))
}

/// One root of a sealed group.
struct Member {
    root: Actor,
    seal: Arc<Seal>,
    /// What the rest of the group is waiting for it to do.
    owes_vote: bool,
    owes_commit: bool,
}

impl Member {
    async fn settle(mut self, mut resources: Resources) -> Option<Box<dyn Any + Send>> {
        if self.owes_vote {
            self.vote(&mut resources).await;
            self.owes_vote = false;
        }
        if !self.seal.wait_for(|progress| progress.has_committed).await {
            abort_all(resources).await;
            return None;
        }
        let mut panic = None;
        if self.owes_commit {
            self.seal.wait_for_predecessors().await;
            for resource in resources {
                panic = panic.or(AssertUnwindSafe(resource.commit()).catch_unwind().await.err());
            }
            self.owes_commit = false;
            self.seal.count_commit();
        }
        self.seal.wait_until_done().await;
        panic
    }

    /// Takes out a decider that has had its turn.
    async fn vote(&self, resources: &mut Resources) {
        let votes = join_all(resources.iter_mut().map(|resource| vote(resource.prepare()))).await;
        if let Err(refusal) = votes.into_iter().collect::<Result<(), _>>() {
            return self.end_group(Decision::Refused(refusal));
        }
        let is_last = self.seal.change(|progress| {
            progress.preparing -= 1;
            progress.preparing == 0
        });
        let decider = resources.iter().position(|resource| resource.decides());
        if let Some(at) = decider {
            let all_agree = self.seal.wait_for(|progress| match progress.is_settled {
                true => Some(false),
                false => (progress.preparing == 0).then_some(true),
            });
            if all_agree.await {
                self.seal.wait_for_predecessors().await;
                let decision = vote(resources.remove(at).commit()).await;
                self.end_group(decision.map_or_else(Decision::Refused, |()| Decision::Agreed));
            }
        } else if is_last && !self.seal.has_decider {
            self.end_group(Decision::Agreed);
        }
    }

    /// Does nothing if another has refused first.
    fn end_group(&self, outcome: Decision) {
        if !self.seal.change(|progress| std::mem::replace(&mut progress.is_settled, true)) {
            let has_committed = matches!(outcome, Decision::Agreed);
            let mut domain = domain::lock_of(&self.root.0).expect("a sealed group has entered");
            let member =
                domain.engine.participants[self.root.0.id().expect("as above")].transaction;
            domain.engine.unseal(member, &self.seal, outcome);
            drop(domain);
            self.seal.change(|progress| progress.has_committed = Some(has_committed));
        }
    }
}

/// If its executor has shut down, the rest of the group must not wait for it.
impl Drop for Member {
    fn drop(&mut self) {
        if self.owes_vote {
            self.end_group(Decision::Abandoned);
        }
        if self.owes_commit {
            self.seal.count_commit();
        }
    }
}
