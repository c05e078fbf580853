//! A root's side of a transaction: start each attempt, drop the dead ones, and take the verdict.

use std::any::Any;
use std::panic::resume_unwind;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use stm_core::Exception;
use stm_core::seam::sync::Arc;
use stm_core::seam::{self, Alarm, Departure, Event, Hook, Limits, Place, Probe, Profile, Visit};

use super::duty::{Discharge, discharge};
use super::{as_participant, exception_of};
use crate::action::{Atm, Running};
use crate::cx::Cx;
use crate::engine::{Closing, Duty, Finish, ParticipantHandle, Spawn, TransactionHandle, Verdict};

/// Attempts in one poll, before the executor gets a turn.
const ATTEMPTS_PER_POLL: u32 = 16;

/// What a root does in each attempt.
pub(super) trait Work {
    /// Gets on with the attempt, starting it if need be. It keeps the value that it returns.
    fn poll(
        &mut self,
        cx: &mut Context<'_>,
        participant: &Arc<ParticipantHandle>,
    ) -> Poll<Result<(), Exception>>;

    /// Drops all that the attempt has left.
    fn discard(&mut self);
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Working,
    /// The root is running closing actions.
    Closing,
    /// The root has returned, and waits for its forks and partners.
    Returned,
    BetweenAttempts,
    Over,
}

/// Dropping it aborts the transaction, unless that has ended.
pub(super) struct Session {
    /// Of the latest attempt that it has started.
    root: Arc<ParticipantHandle>,
    phase: Phase,
    closing: Option<Running<'static, ()>>,
    /// What it is doing for its resources. Nothing else goes on meanwhile.
    duty: Option<Discharge>,
    /// Of a resource's commit.
    panic: Option<Box<dyn Any + Send>>,
}

impl Session {
    #[inline]
    pub(super) fn new(profile: Profile, spawn: Spawn, probe: Option<Probe>) -> Self {
        let root = if seam::explored::is_on() {
            crate::engine::begin_explored(profile)
        } else {
            ParticipantHandle::new(TransactionHandle::new(profile, spawn, probe), true)
        };
        Self { root, phase: Phase::Working, closing: None, duty: None, panic: None }
    }

    pub(super) fn poll(
        &mut self,
        cx: &mut Context<'_>,
        work: &mut impl Work,
        mut limits: Option<&mut Limits>,
    ) -> Poll<Result<Departure, Exception>> {
        for _ in 0..ATTEMPTS_PER_POLL {
            if self.duty.is_some() || self.root.transaction.has_duty() {
                ready!(self.poll_duty(cx, work));
            }
            if let Some(hooks) = self.advance(cx, work, limits.as_deref()) {
                return Poll::Ready(self.deliver(Verdict::Committed, hooks, work));
            }
            let (root, transaction) = (&self.root, &self.root.transaction);
            if !transaction.has_ended() {
                transaction.root_waker.register(cx.waker());
                if let Some(Poll::Ready(exception)) = limits.as_mut().map(|limits| limits.poll(cx))
                {
                    transaction.abort(Verdict::Failed(exception));
                }
            }
            if let Some((verdict, hooks)) = take_verdict(transaction) {
                return Poll::Ready(self.deliver(verdict, hooks, work));
            }
            // The waker is registered, so whatever happens after these checks wakes it.
            match self.phase {
                Phase::BetweenAttempts => {
                    drop(transaction.take_lenders());
                    let Some(root) = transaction.next_attempt() else { return wait() };
                    (self.root, self.phase) = (root, Phase::Working);
                }
                _ if root.is_dead() => self.give_up_attempt(work),
                Phase::Returned if !root.is_parked() => {}
                _ => return wait(),
            }
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    }

    fn give_up_attempt(&mut self, work: &mut impl Work) {
        let transaction = &self.root.transaction;
        if let Some(probe) = &transaction.probe
            && let Some(rollback) = transaction.take_rollback()
        {
            probe.note_rollback(rollback);
        }
        self.phase = Phase::BetweenAttempts;
        seam::outside(|| {
            work.discard();
            self.closing = None;
            drop(transaction.take_undone_hooks());
        });
        transaction.backlog.release();
    }

    #[cold]
    fn poll_duty(&mut self, cx: &mut Context<'_>, work: &mut impl Work) -> Poll<()> {
        if let Some(duty) = self.duty.is_none().then(|| self.root.transaction.take_duty()).flatten()
        {
            let is_undone = matches!(duty, Duty::Abort(_));
            self.duty = Some(discharge(&self.root.transaction, duty));
            // The body may hold what an abort needs.
            if is_undone && self.phase != Phase::BetweenAttempts {
                self.give_up_attempt(work);
            }
        }
        if let Some(duty) = &mut self.duty {
            self.panic = ready!(seam::outside(|| duty.as_mut().poll(cx)));
            self.duty = None;
        }
        Poll::Ready(())
    }

    /// Gives the hooks if the transaction has committed all by itself.
    fn advance(
        &mut self,
        cx: &mut Context<'_>,
        work: &mut impl Work,
        limits: Option<&Limits>,
    ) -> Option<Vec<Hook>> {
        let (root, check_token) = (&self.root, || limits.map_or(Ok(()), Limits::check_token));
        // One that has returned is unparked when the commit, or its closing actions, are left to it.
        let has_work = matches!(self.phase, Phase::Working | Phase::Closing)
            || self.phase == Phase::Returned && !root.is_parked();
        if !has_work || root.is_dead() || root.transaction.has_ended() || check_token().is_err() {
            return None;
        }
        // Destructors that fall due meanwhile must not come between the last step and the commit.
        let _until_finished = Visit::to(Place::BetweenSteps);
        loop {
            let result = match &mut self.closing {
                Some(closing) => {
                    as_participant(root, || Pin::new(closing).poll(cx)).map_err(exception_of)
                }
                None if self.phase == Phase::Working => work.poll(cx, root),
                None => Poll::Ready(Ok(())),
            };
            let Poll::Ready(result) = result else { return None };
            (self.phase, self.closing) = (Phase::Returned, None);
            if result.is_ok() && check_token().is_err() {
                root.cancel();
                return None;
            }
            match result.map(|()| root.finish()) {
                Ok(Finish::Committed(hooks)) => return Some(hooks),
                Ok(Finish::Close(actions)) => {
                    let closing = in_order(actions).start(Cx::new(root.clone()));
                    (self.phase, self.closing) = (Phase::Closing, Some(closing));
                    continue;
                }
                Ok(Finish::Wait) => {}
                Err(exception) => root.fail(Verdict::Failed(exception)),
            }
            return None;
        }
    }

    fn deliver(
        &mut self,
        verdict: Verdict,
        hooks: Vec<Hook>,
        work: &mut impl Work,
    ) -> Result<Departure, Exception> {
        self.phase = Phase::Over;
        let _lenders = self.root.transaction.take_lenders();
        self.root.transaction.backlog.release();
        if !matches!(verdict, Verdict::Committed) {
            seam::outside(|| {
                work.discard();
                self.closing = None;
            });
        }
        match verdict {
            Verdict::Committed => {
                self.root.transaction.note(Event::Commit);
                seam::run_hooks(hooks);
                self.panic.take().map_or(Ok(Departure::Committed), |panic| resume_unwind(panic))
            }
            Verdict::Departed(reservation) => Ok(Departure::Unblocked(reservation)),
            Verdict::Failed(exception) => Err(exception),
            Verdict::Panicked(payload) => resume_unwind(payload),
        }
    }
}

fn in_order(actions: Vec<Closing>) -> Atm<'static, ()> {
    let open =
        |action: Closing| *action.downcast::<Atm<'static, ()>>().expect("it is an open action");
    crate::atm::sequence(actions.into_iter().map(open)).map(drop)
}

/// Only the timer gets a waiting transaction unstuck. Without one, this root's caller hears of it,
/// rather than whichever stranger happened to set an alarm.
fn wait<T>() -> Poll<T> {
    Alarm::insist();
    Poll::Pending
}

impl Drop for Session {
    fn drop(&mut self) {
        if self.phase == Phase::Over {
            return;
        }
        self.root.transaction.abort(Verdict::Failed(Exception::Cancelled));
        self.root.transaction.backlog.release();
        let transaction = self.root.transaction.clone();
        let lenders = transaction.take_lenders();
        let duty =
            self.duty.take().or_else(|| Some(discharge(&transaction, transaction.take_duty()?)));
        match duty {
            None => run_hooks_if_committed(&transaction),
            Some(duty) => (transaction.spawn)(Box::pin(async move {
                drop(duty.await);
                // If a partner's resource has refused, it has a new attempt that nobody will run.
                transaction.abort(Verdict::Failed(Exception::Cancelled));
                run_hooks_if_committed(&transaction);
                drop(lenders);
            })),
        }
    }
}

/// A partner may commit the group while nobody is polling this root.
fn run_hooks_if_committed(transaction: &TransactionHandle) {
    if let Some((Verdict::Committed, hooks)) = take_verdict(transaction) {
        transaction.note(Event::Commit);
        seam::run_hooks(hooks);
    }
}

/// With the hooks to run.
fn take_verdict(transaction: &TransactionHandle) -> Option<(Verdict, Vec<Hook>)> {
    let (verdict, hooks, undone) = transaction.take_verdict()?;
    if !undone.is_empty() {
        seam::outside(|| drop(undone));
    }
    Some((verdict, hooks))
}
