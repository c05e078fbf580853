//! Runs a fork, on whichever executor its root chose.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::task::{Context, Poll};

use pin_project::{pin_project, pinned_drop};
use stm_core::seam::Span;
use stm_core::{Exception, Step};

use super::{Actor, exception_of};
use crate::action::Atm;
use crate::cx::Cx;
use crate::domain;
use crate::engine::{Handle, Role, Verdict};

impl Actor {
    /// Starts a fork of this participant. False if that is dead.
    pub(crate) fn fork(&self, action: Atm<'static, ()>) -> bool {
        let fork = Handle::new(Role::Fork { root: self.0.root_handle().clone() });
        self.0.venue.get().inspect(|&venue| fork.venue.set(venue.clone()));
        let is_alive = self.with_engine(|engine, id| engine.add_fork(id, &fork)).is_some();
        if is_alive {
            let running = Some(action.start(Cx::new(Actor(fork.clone()))));
            self.spawn(Box::pin(Fork { actor: Actor(fork), span: Span::current(), running }));
        }
        is_alive
    }
}

#[pin_project(PinnedDrop)]
struct Fork<F> {
    actor: Actor,
    /// Its parent's.
    span: Span,
    /// `None` once the engine has been told how it ended.
    #[pin]
    running: Option<F>,
}

impl<F: Future<Output = Step<()>>> Future for Fork<F> {
    type Output = ();

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        let this = self.project();
        let (actor, mut running) = (&*this.actor, this.running);
        actor.0.waker.register(cx.waker());
        if let Some(body) = running.as_mut().as_pin_mut().filter(|_| !actor.0.is_dead()) {
            let poll = || this.span.enter(|| actor.perform(|| body.poll(cx)));
            match catch_unwind(AssertUnwindSafe(poll)) {
                Ok(Poll::Pending) => return Poll::Pending,
                Ok(Poll::Ready(result)) => {
                    // What the fork owns is gone by the time its root hears of the commit.
                    running.set(None);
                    match result {
                        Ok(()) => drop(actor.with_engine(|engine, id| engine.finish(id))),
                        Err(stop) => actor.fail(Verdict::Failed(exception_of(stop))),
                    }
                }
                Err(payload) => actor.fail(Verdict::Panicked(payload)),
            }
        }
        running.set(None);
        Poll::Ready(())
    }
}

#[pinned_drop]
impl<F> PinnedDrop for Fork<F> {
    fn drop(self: Pin<&mut Self>) {
        // Its executor has shut down, so the tree can never finish.
        if self.running.is_some()
            && let Some((mut domain, id)) = domain::enter(&self.actor.0, || None)
        {
            domain.abort(id, Verdict::Failed(Exception::Cancelled));
        }
    }
}
