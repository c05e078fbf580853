//! A root's side of a sealed group: prepare, decide, and commit or abort.
//!
//! # Invariants
//! - Each resource hears one verdict. If its executor shuts down, it hears that on the library's threads,
//!   unless one of its methods was under way.
//! - A decider runs only when all others have prepared, and nothing that is under way is cut short.

use std::panic::AssertUnwindSafe;
use std::pin::pin;

use futures::channel::oneshot;
use futures::future::{BoxFuture, Either, join, select};
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use stm_core::seam::sync::Arc;
use stm_core::{Exception, Stop};

use super::chores::{Chore, abort_all};
use super::{Actor, exception_of, spawn_on_pool};
use crate::domain;
use crate::engine::{
    Answer, Capacity, Duty, Engine, Enlisted, Seal, SealStage, TransactionId, Verdict, Vote,
};
use crate::resources::Decision;

/// One root's way to its sealed group.
#[derive(Clone)]
pub(crate) struct Mandate {
    root: Actor,
    pub(crate) seal: Arc<Seal>,
}

impl Mandate {
    /// Shows `work` the engine, if the group is at one of these stages.
    fn act<R>(
        &self,
        stages: &[SealStage],
        work: impl FnOnce(&mut Engine, TransactionId) -> R,
    ) -> Option<R> {
        let mut domain =
            domain::lock_of(&self.root.0).filter(|_| stages.contains(&self.seal.stage()))?;
        let member = domain.engine.participants[self.root.0.id()?].transaction;
        Some(work(&mut domain.engine, member))
    }

    /// False if the group has been undone.
    pub(crate) fn decide(&self) -> bool {
        self.act(&[SealStage::Preparing, SealStage::Deciding], Engine::decide).is_some()
    }

    fn answer(&self, answer: Answer) {
        // What nobody will hear is dropped outside the lock.
        let mut answer = Some(answer);
        self.act(&[SealStage::Preparing, SealStage::Deciding], |engine, member| {
            answer.take().into_iter().for_each(|answer| engine.answer(member, answer));
        });
    }

    async fn prepare(&self, turn: usize, mut resource: Box<dyn Enlisted>) -> Turn {
        if self.seal.stage() == SealStage::Preparing
            && let Err(refusal) = vote(resource.prepare()).await
        {
            self.answer(Answer::Refused(refusal));
        }
        (turn, resource)
    }

    fn count_commit(&self) {
        let count = self.seal.change(|progress| {
            progress.committed += 1;
            progress.committed
        });
        if count == self.seal.commits {
            self.act(&[SealStage::Committing], Engine::unseal);
        }
        self.seal.announce();
    }
}

/// Gives the work, and a signal that ends when nothing is left of it but what was under way as the group
/// was undone.
pub(super) fn settle(root: Actor, Duty(seal, resources): Duty) -> (Chore, oneshot::Receiver<()>) {
    let (has_idle, signal) = oneshot::channel();
    let member = Member {
        mandate: Mandate { root, seal },
        resources,
        doing: Doing::Voting,
        has_idle: Some(has_idle),
    };
    (Chore::new(member.settle()), signal)
}

async fn vote(work: BoxFuture<'_, Vote>) -> Result<(), Verdict> {
    let vote = AssertUnwindSafe(work).catch_unwind().await.map_err(Verdict::Panicked)?;
    vote.map_err(|refusal| Verdict::Failed(exception_of(Stop::from(refusal))))
}

type Turn = (usize, Box<dyn Enlisted>);

fn abort_one(one: Turn) -> BoxFuture<'static, ()> {
    abort_all(vec![one.1]).boxed()
}

/// What the rest of the group may be waiting for.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Doing {
    Voting,
    Deciding,
    Committing,
    Nothing,
}

/// One root of a sealed group.
struct Member {
    mandate: Mandate,
    /// Those that have no verdict, and no method under way.
    resources: Vec<Turn>,
    doing: Doing,
    has_idle: Option<oneshot::Sender<()>>,
}

impl Member {
    async fn settle(mut self) {
        // A store has nothing to prepare.
        if self.resources.iter().any(|one| !matches!(one.1.capacity(), Capacity::Stores(_))) {
            self.prepare().await;
        }
        if self.doing == Doing::Voting {
            self.decide().await;
        }
        self.deliver().await;
    }

    async fn prepare(&mut self) {
        let mandate = self.mandate.clone();
        let mut preparing = FuturesUnordered::new();
        for (turn, resource) in std::mem::take(&mut self.resources) {
            match resource.capacity() {
                Capacity::Stores(_) => self.resources.push((turn, resource)),
                _ => preparing.push(mandate.prepare(turn, resource)),
            }
        }
        let mut is_undone =
            pin!(mandate.seal.wait_until(|progress| progress.stage == SealStage::Undone));
        loop {
            match select(preparing.next(), &mut is_undone).await {
                Either::Left((Some(prepared), _)) => self.resources.push(prepared),
                Either::Left((None, _)) => return,
                Either::Right(_) => break,
            }
        }
        let late = preparing.for_each_concurrent(None, abort_one).boxed();
        join(self.abort_idle(), late).await;
    }

    async fn abort_idle(&mut self) {
        self.doing = Doing::Nothing;
        self.resources.sort_by_key(|one| one.0);
        while let Some(one) = self.resources.pop() {
            abort_one(one).await;
        }
        self.has_idle = None;
    }

    /// Casts the root's vote, and then runs the decider if it has that.
    async fn decide(&mut self) {
        let (mandate, seal) = (self.mandate.clone(), self.mandate.seal.clone());
        let is_last = seal.change(|progress| {
            progress.preparing -= 1;
            progress.preparing == 0
        });
        let Some(at) = self.resources.iter().position(|one| one.1.capacity() != Capacity::Votes)
        else {
            if is_last && !seal.has_decider && mandate.decide() {
                mandate.answer(Answer::Agreed);
            } else if is_last {
                seal.announce();
            }
            return;
        };
        seal.wait_until(|progress| progress.preparing == 0 || progress.stage == SealStage::Undone)
            .await;
        let (decider, decision) = (self.resources.remove(at).1, Decision::new(mandate.clone()));
        self.doing = Doing::Deciding;
        let deciding = pin!(vote(decider.commit(Some(decision))));
        let is_undone = pin!(seal.wait_until(|progress| progress.stage == SealStage::Undone));
        match select(deciding, is_undone).await {
            Either::Left((Ok(()), _)) => mandate.answer(Answer::Agreed),
            Either::Left((Err(Verdict::Failed(Exception::InDoubt)), _)) => {
                mandate.answer(Answer::InDoubt)
            }
            Either::Left((Err(refusal), _)) => mandate.answer(Answer::Refused(refusal)),
            Either::Right(((), deciding)) => drop(join(self.abort_idle(), deciding).await),
        }
    }

    /// Gives the resources that are left their verdicts.
    async fn deliver(&mut self) {
        let mandate = self.mandate.clone();
        let has_answer = |stage| matches!(stage, SealStage::Committing | SealStage::Undone);
        if !self.resources.is_empty() {
            mandate.seal.wait_until(|progress| has_answer(progress.stage)).await;
        }
        self.doing = Doing::Nothing;
        if mandate.seal.stage() == SealStage::Undone {
            return self.abort_idle().await;
        }
        self.resources.sort_by_key(|one| std::cmp::Reverse(one.0));
        while let Some(&(turn, _)) = self.resources.last() {
            mandate.seal.wait_until(|progress| progress.committed == turn).await;
            let (_, resource) = self.resources.pop().expect("it was there");
            self.doing = Doing::Committing;
            if let Err(Verdict::Panicked(panic)) = vote(resource.commit(None)).await {
                mandate.act(&[SealStage::Committing], |engine, member| {
                    engine.note_panic(member, panic)
                });
            }
            self.doing = Doing::Nothing;
            mandate.count_commit();
        }
    }
}

/// Unless all is done, its executor has shut down, and the rest of the group must not wait for it.
impl Drop for Member {
    fn drop(&mut self) {
        let cancelled = || Verdict::Failed(Exception::Cancelled);
        let mandate = &self.mandate;
        match self.doing {
            Doing::Voting => {
                _ = mandate.act(&[SealStage::Preparing], |engine, member| {
                    engine.abort(member, cancelled())
                })
            }
            Doing::Deciding => {
                mandate.act(&[SealStage::Preparing], |engine, member| {
                    engine.abort(member, cancelled())
                });
                mandate.answer(Answer::InDoubt);
            }
            Doing::Committing => mandate.count_commit(),
            Doing::Nothing => {}
        }
        // An explorer drops a schedule halfway, and no other thread may go on with that.
        if !self.resources.is_empty() && !crate::explore::has_stage() {
            let resources = std::mem::take(&mut self.resources);
            let mut rest =
                Self { mandate: mandate.clone(), resources, doing: Doing::Nothing, has_idle: None };
            spawn_on_pool(Chore::new(async move { rest.deliver().await }).into_future());
        }
    }
}
