//! A call: part of a transaction that is polled by its caller, and can be undone by itself.
//!
//! It is a participant of its own, so a caller can poll several at once.

use std::future::{pending, poll_fn};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::task::Poll;

use futures::FutureExt;
use stm_core::diagnostics::Cause;
use stm_core::seam::sync::Ordering;
use stm_core::{Exception, Step, Stop};

use super::chores::{Chore, Errand, abort_all};
use super::{Actor, exception_of};
use crate::cx::Cx;
use crate::engine::{Handle, Reason, Role, Verdict, Witnessed};
use crate::{Atm, explore};

/// What becomes of a call that is dropped when another participant has seen what it did.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum IfSeen {
    /// It stands. A send that has been received has happened, whether or not its sender hears of it.
    Keep,
    /// The transaction ends, since half a call must not commit.
    Fail,
    /// Its group starts again, and will not make the call this time.
    Restart,
}

/// Dropping it undoes the call, unless it has been [kept](Self::keep).
pub(crate) struct Call<'c> {
    caller: &'c Cx,
    cx: Cx,
    if_seen: IfSeen,
}

impl<'c> Call<'c> {
    #[inline]
    pub(crate) fn new(caller: &'c Cx, if_seen: IfSeen) -> Self {
        let parent = caller.actor().0.clone();
        let venue = parent.venue.get().cloned();
        let handle = Handle::new(Role::Call { root: parent.root_handle().clone(), parent });
        venue.into_iter().for_each(|venue| handle.venue.set(venue));
        Self { caller, cx: caller.with_actor(Actor(handle)), if_seen }
    }

    pub(crate) fn caller(&self) -> &'c Cx {
        self.caller
    }

    /// The call's way into the transaction.
    #[inline]
    pub(crate) fn cx(&self) -> &Cx {
        &self.cx
    }

    /// Polls `work` as this call. Its panic ends the transaction, whatever surrounds the call.
    #[inline]
    pub(crate) fn run<T>(
        &self,
        mut work: impl Future<Output = Step<T>> + Unpin,
    ) -> impl Future<Output = Step<T>> {
        let actor = self.cx.actor();
        poll_fn(move |task| {
            self.caller.check_use()?;
            let handle = &actor.0;
            if handle.is_dead() {
                return Poll::Pending;
            }
            handle.own.is_polled.store(true, Ordering::Relaxed);
            let polled = catch_unwind(AssertUnwindSafe(|| actor.perform(|| work.poll_unpin(task))));
            handle.is_pinged.store(false, Ordering::Relaxed);
            handle.own.is_polled.store(false, Ordering::Relaxed);
            match polled {
                Ok(Poll::Pending) if handle.own.has_place.load(Ordering::Relaxed) => {
                    handle.waker.register(task.waker())
                }
                Ok(polled) => return polled,
                Err(payload) => actor.fail(Verdict::Panicked(payload)),
            }
            Poll::Pending
        })
    }

    /// Runs `work` as this call, which is kept if that returns and undone if it throws.
    #[inline]
    pub(crate) async fn conclude<T>(self, work: Atm<'_, T>) -> Step<T> {
        match self.run(self.cx.start(work)).await {
            Ok(value) => Ok(value).inspect(|_| self.keep()),
            Err(stop) => Err(self.undo(stop).await),
        }
    }

    /// What the call has done is its caller's from now on.
    #[inline]
    pub(crate) fn keep(self) {
        let actor = self.cx.actor();
        if actor.0.id().is_some() {
            actor.with_engine(|engine, id| engine.keep_call(id));
        }
        actor.0.kill();
    }

    /// Undoes a call that has thrown, and gives the exception back. If it has been seen, the transaction that
    /// is [answerable](Handle::answerable) ends with that exception instead, and this is never ready.
    pub(crate) async fn undo(self, stop: Stop) -> Stop {
        let handle = &self.cx.actor().0;
        if handle.root().is_gated.load(Ordering::Relaxed) && handle.id().is_some() {
            // Another participant may see what the call has done, between its last step and its undoing. A search
            // or an exploration must be able to try that order too.
            drop(self.run(Box::pin(explore::linger(&self.cx))).await);
        }
        match self.try_undo() {
            Ok(resources) if resources.is_empty() => {}
            Ok(resources) => {
                let mut aborts = Errand::new(self.caller.actor(), Chore::new(abort_all(resources)));
                poll_fn(|task| aborts.poll(task)).await;
            }
            Err(Witnessed) => {
                Actor(self.cx.actor().0.answerable().clone())
                    .fail(Verdict::Failed(exception_of(stop)));
                // In a trial the exception is held, and dropping the call must not end the transaction first.
                return pending().await;
            }
        }
        stop
    }

    /// Undoes a call that is no longer wanted, by [starting again](IfSeen::Restart) if need be.
    pub(crate) fn withdraw(mut self) {
        self.if_seen = IfSeen::Restart;
    }

    fn try_undo(&self) -> Result<crate::engine::Resources, Witnessed> {
        let actor = self.cx.actor();
        let undo = || {
            actor.with_engine(|engine, id| {
                let group = engine.group_of(id);
                engine.undo_call(id).inspect(|_| engine.settle(group))
            })
        };
        let undone = actor.0.id().and_then(|_| undo()).unwrap_or(Ok(Vec::new()));
        undone.inspect(|_| actor.0.kill())
    }

    #[cold]
    fn abandon(&self) {
        match self.try_undo() {
            Ok(resources) => self.caller.actor().abort_later(resources),
            Err(Witnessed) if self.if_seen == IfSeen::Keep => {
                self.cx.actor().with_engine(|engine, id| engine.keep_call(id));
            }
            Err(Witnessed) if self.if_seen == IfSeen::Restart => {
                let reason = Reason { cause: Cause::Rearranged, by: None, at: None };
                self.cx
                    .actor()
                    .with_engine(|engine, id| engine.roll_back(engine.group_of(id), reason));
            }
            Err(Witnessed) => self.cx.actor().fail(Verdict::Failed(Exception::CallDropped)),
        }
    }
}

impl Drop for Call<'_> {
    #[inline]
    fn drop(&mut self) {
        if !self.cx.actor().0.is_dead() {
            self.abandon();
        }
    }
}
