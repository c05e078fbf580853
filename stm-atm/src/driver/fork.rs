//! Runs a fork, on whichever executor its root chose.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::Pin;
use std::task::{Context, Poll};

use pin_project::{pin_project, pinned_drop};
use stm_core::Step;
use stm_core::seam::Span;
use stm_core::seam::sync::Arc;

use super::{as_participant, exception_of};
use crate::action::Atm;
use crate::cx::Cx;
use crate::engine::{ParticipantHandle, Verdict};

pub(crate) fn spawn_fork(participant: Arc<ParticipantHandle>, action: Atm<'static, ()>) {
    let spawn = participant.transaction.spawn;
    let running = Some(action.start(Cx::new(participant.clone())));
    spawn(Box::pin(Fork { participant, span: Span::current(), running }));
}

#[pin_project(PinnedDrop)]
struct Fork<F> {
    participant: Arc<ParticipantHandle>,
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
        let (participant, mut running) = (&*this.participant, this.running);
        participant.fork_waker.register(cx.waker());
        if let Some(body) = running.as_mut().as_pin_mut().filter(|_| !participant.is_dead()) {
            let poll = || this.span.enter(|| as_participant(participant, || body.poll(cx)));
            match catch_unwind(AssertUnwindSafe(poll)) {
                Ok(Poll::Pending) => return Poll::Pending,
                Ok(Poll::Ready(result)) => {
                    // What the fork owns is gone by the time its root hears of the commit.
                    running.set(None);
                    match result {
                        Ok(()) => drop(participant.finish()),
                        Err(stop) => participant.fail(Verdict::Failed(exception_of(stop))),
                    }
                }
                Err(payload) => participant.panicked(payload),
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
        if self.running.is_some() {
            self.participant.cancel();
        }
    }
}
