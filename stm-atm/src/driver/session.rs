//! A root's side of a transaction: start each attempt, drop the dead ones, and take the verdict.

use std::panic::resume_unwind;
use std::task::{Context, Poll};

use stm_core::Exception;
use stm_core::seam::sync::Arc;
use stm_core::seam::{self, Alarm, Departure, Event, Limits, Place, Visit};

use crate::engine::{Agent, Seat, Verdict};

/// Attempts in one poll, before the executor gets a turn.
const ATTEMPTS_PER_POLL: u32 = 16;

/// What a root does in each attempt.
pub(super) trait Work {
    /// Gets on with the attempt, starting it if need be. It keeps the value that it returns.
    fn poll(&mut self, cx: &mut Context<'_>, agent: &Arc<Agent>) -> Poll<Result<(), Exception>>;

    /// Drops all that the attempt has left.
    fn discard(&mut self);
}

enum Phase {
    Working(Arc<Agent>),
    /// The root has returned, and waits for its forks and partners.
    Returned(Arc<Agent>),
    BetweenAttempts,
}

/// Dropping it aborts the transaction, unless that has ended.
pub(super) struct Session {
    seat: Arc<Seat>,
    phase: Phase,
    is_over: bool,
}

impl Session {
    pub(super) fn new(seat: Arc<Seat>) -> Self {
        Self { phase: Phase::Working(Agent::first(seat.clone())), seat, is_over: false }
    }

    pub(super) fn poll(
        &mut self,
        cx: &mut Context<'_>,
        work: &mut impl Work,
        mut limits: Option<&mut Limits>,
    ) -> Poll<Result<Departure, Exception>> {
        for _ in 0..ATTEMPTS_PER_POLL {
            if !self.seat.has_ended() {
                self.advance(cx, work, limits.as_deref());
            }
            if !self.seat.has_ended() {
                self.seat.root_waker.register(cx.waker());
                if let Some(Poll::Ready(exception)) = limits.as_mut().map(|limits| limits.poll(cx))
                {
                    self.seat.abort(Verdict::Failed(exception));
                }
            }
            if let Some(verdict) = self.seat.take_verdict() {
                self.is_over = true;
                return Poll::Ready(self.deliver(verdict, work));
            }
            // The waker is registered, so whatever happens after these checks wakes it.
            match &self.phase {
                Phase::Working(agent) | Phase::Returned(agent) if agent.is_dead() => {
                    self.seat.note(Event::Rollback);
                    self.phase = Phase::BetweenAttempts;
                    seam::outside(|| work.discard());
                    self.seat.backlog.release();
                }
                Phase::Returned(agent) if !agent.is_parked() => {}
                Phase::BetweenAttempts => match self.seat.next_attempt() {
                    Some(agent) => self.phase = Phase::Working(agent),
                    None => return wait(),
                },
                _ => return wait(),
            }
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    }

    fn advance(&mut self, cx: &mut Context<'_>, work: &mut impl Work, limits: Option<&Limits>) {
        let (agent, has_returned) = match &self.phase {
            Phase::Working(agent) => (agent, false),
            // Its last fork has left the commit to it.
            Phase::Returned(agent) if !agent.is_parked() => (agent, true),
            _ => return,
        };
        let check_token = || limits.map_or(Ok(()), Limits::check_token);
        if agent.is_dead() || check_token().is_err() {
            return;
        }
        // Destructors that fall due meanwhile must not come between the last step and the commit.
        let _until_finished = Visit::to(Place::BetweenSteps);
        let result = if has_returned { Poll::Ready(Ok(())) } else { work.poll(cx, agent) };
        let Poll::Ready(result) = result else { return };
        match result.and_then(|()| check_token()) {
            Ok(()) => agent.finish(),
            Err(exception) => agent.fail(Verdict::Failed(exception)),
        }
        if let Phase::Working(agent) = std::mem::replace(&mut self.phase, Phase::BetweenAttempts) {
            self.phase = Phase::Returned(agent);
        }
    }

    fn deliver(&self, verdict: Verdict, work: &mut impl Work) -> Result<Departure, Exception> {
        self.seat.backlog.release();
        if !matches!(verdict, Verdict::Committed(_)) {
            seam::outside(|| work.discard());
        }
        match verdict {
            Verdict::Committed(hooks) => {
                self.seat.note(Event::Commit);
                seam::run_hooks(hooks);
                Ok(Departure::Committed)
            }
            Verdict::Unblocked(reservation) => Ok(Departure::Unblocked(reservation)),
            Verdict::Failed(exception) => Err(exception),
            Verdict::Panicked(payload) => resume_unwind(payload),
        }
    }
}

/// Only the timer gets a waiting transaction unstuck. Without one, this root's caller hears of it,
/// rather than whichever stranger happened to set an alarm.
fn wait<T>() -> Poll<T> {
    Alarm::insist();
    Poll::Pending
}

impl Drop for Session {
    fn drop(&mut self) {
        if self.is_over {
            return;
        }
        self.seat.abort(Verdict::Failed(Exception::Cancelled));
        self.seat.backlog.release();
        // A partner may have committed the group while nobody was polling this root.
        if let Some(Verdict::Committed(hooks)) = self.seat.take_verdict() {
            self.seat.note(Event::Commit);
            seam::run_hooks(hooks);
        }
    }
}
