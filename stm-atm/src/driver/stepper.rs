//! Runs one step until it counts.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::task::{Context, Poll, ready};

use stm_core::seam::sync::Arc;
use stm_core::seam::{Attempt, Body, Detour, Ending, Event, GiveWay, Standing, View};

use crate::engine::{Agent, Next};

/// Runs of a step in one poll, before its executor gets a turn.
const RUNS_PER_POLL: u32 = 16;

pub(crate) struct Stepper {
    agent: Arc<Agent>,
    standing: Standing,
    giving_way: Option<GiveWay>,
    is_done: bool,
}

impl Stepper {
    pub(crate) fn new(agent: Arc<Agent>) -> Self {
        Self { agent, standing: Standing::default(), giving_way: None, is_done: false }
    }

    /// Ready when the body has a result that counts. In a dead attempt it never is: whoever polls
    /// the participant has been woken to drop it.
    pub(crate) fn poll(&mut self, cx: &mut Context<'_>, body: &mut dyn Body) -> Poll<()> {
        for _ in 0..RUNS_PER_POLL {
            ready!(self.poll_turn(cx));
            match self.run(body) {
                Next::Done => {
                    self.is_done = true;
                    return Poll::Ready(());
                }
                Next::Conflict => drop(self.standing.conflicted()),
                Next::GiveWay(wait) => {
                    self.standing.ticket();
                    self.giving_way = Some(wait);
                }
                Next::Again => {}
            }
            body.discard();
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    }

    fn poll_turn(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let agent = &self.agent;
        if let Some(wait) = &mut self.giving_way {
            ready!(wait.poll(cx));
            self.giving_way = None;
        }
        loop {
            if agent.is_parked() {
                self.standing.retried();
                agent.step_waker.register(cx.waker());
            }
            if agent.is_parked() || agent.is_dead() {
                return Poll::Pending;
            }
            if !agent.gated || agent.pass_gate() {
                return Poll::Ready(());
            }
        }
    }

    fn run(&mut self, body: &mut dyn Body) -> Next {
        let agent = &self.agent;
        let view: Arc<dyn View> = agent.clone();
        let tap = agent.seat.track().map(|track| track.tap_step(agent.attempt));
        let detour = Detour { view: Some(view), lease: self.standing.lease(), tap };
        let mut attempt = Attempt::begin(Some(detour));
        // The panic goes straight to the root's caller, so the body cannot catch it.
        let ending = catch_unwind(AssertUnwindSafe(|| body.run(&mut attempt)));
        let ending = ending.unwrap_or_else(|payload| {
            agent.panicked(payload);
            Ending::Conflicted
        });
        let next = agent.conclude(ending, &mut attempt, self.standing.age());
        self.standing.release();
        drop(attempt);
        match next {
            Next::Conflict => agent.seat.note(Event::Conflict),
            _ if ending == Ending::Retried => agent.seat.note(Event::Retry),
            _ => {}
        }
        next
    }
}

impl Drop for Stepper {
    fn drop(&mut self) {
        let agent = &self.agent;
        if !self.is_done && !agent.is_dead() {
            agent.abandon_step();
        }
    }
}
