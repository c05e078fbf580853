//! A call that runs its service's handler itself, on a borrowed seat.
//!
//! A server would join the caller's group, and all its failures would be the caller's. So the caller
//! can take the same steps itself, and spare two tasks a merge.
//!
//! # Invariants
//! - No handler commits half done. If a loan is recalled, or its call is dropped, the attempt is undone,
//!   and the transaction's later calls go to servers.
//! - Nothing is lent while an endpoint has several handlers, since only the engine can try each.

use std::future::poll_fn;
use std::pin::pin;
use std::ptr::fn_addr_eq;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::Poll;

use futures::future::BoxFuture;

use super::staff::{Notice, Sleeper, Staff};
use crate::engine::Spawn;
use crate::{Cx, Step};

/// Tells whether this thread would do as well for a handler as one of the service's own tasks.
pub type IsAtHome = Box<dyn Fn() -> bool + Send + Sync>;

pub(super) type Handler<Q, A> = Box<dyn Fn(Cx, Q) -> BoxFuture<'static, Step<A>> + Send + Sync>;

/// The terms on which one run of a service lends its seats.
pub(super) struct Terms {
    pub(super) spawn: Spawn,
    pub(super) is_at_home: IsAtHome,
    /// Each borrower keeps the lender until its attempt has ended, and so the run waits for that.
    pub(super) notice: Notice,
}

pub(super) struct Lender<Q, A> {
    terms: Terms,
    handler: Handler<Q, A>,
}

/// The lenders of one endpoint.
pub(super) struct Desk<Q, A> {
    roll: Mutex<Roll<Q, A>>,
    /// Whether a step has closed the endpoint, if only tentatively. Servers know how that came out.
    is_closing: AtomicBool,
}

struct Roll<Q, A> {
    lenders: Vec<Arc<Lender<Q, A>>>,
    handlers: usize,
}

/// Counts a handler for as long as it lives.
pub(super) struct Entry<Q, A>(Arc<Desk<Q, A>>);

/// Withdraws a lender when it is dropped.
pub(super) struct Listing<Q, A>(Arc<Desk<Q, A>>, Arc<Lender<Q, A>>);

impl<Q, A> Desk<Q, A> {
    pub(super) fn new() -> Self {
        let roll = Mutex::new(Roll { lenders: Vec::new(), handlers: 0 });
        Self { roll, is_closing: AtomicBool::new(false) }
    }

    fn roll(&self) -> MutexGuard<'_, Roll<Q, A>> {
        self.roll.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn enter_handler(self: &Arc<Self>) -> Arc<Entry<Q, A>> {
        let mut roll = self.roll();
        roll.handlers += 1;
        let lenders = roll.lenders.clone();
        drop(roll);
        lenders.iter().for_each(|lender| lender.terms.notice.staff.recall());
        Arc::new(Entry(self.clone()))
    }

    pub(super) fn list(self: Arc<Self>, terms: Terms, handler: Handler<Q, A>) -> Listing<Q, A> {
        let lender = Arc::new(Lender { terms, handler });
        self.roll().lenders.push(lender.clone());
        Listing(self, lender)
    }

    pub(super) fn close(&self) {
        self.is_closing.store(true, Ordering::Release);
    }

    /// A lender whose handler would run here as it does at home.
    pub(super) fn lender_for(&self, cx: &Cx) -> Option<Arc<Lender<Q, A>>> {
        let spawn = cx.participant().transaction.spawn;
        let suits = |terms: &Terms| fn_addr_eq(terms.spawn, spawn) && (terms.is_at_home)();
        let is_open = !self.is_closing.load(Ordering::Acquire);
        let roll = (is_open && cx.participant().may_borrow()).then(|| self.roll())?;
        roll.lenders.iter().find(|one| roll.handlers == 1 && suits(&one.terms)).cloned()
    }
}

impl<Q, A> Drop for Entry<Q, A> {
    fn drop(&mut self) {
        self.0.roll().handlers -= 1;
    }
}

impl<Q, A> Drop for Listing<Q, A> {
    fn drop(&mut self) {
        self.0.roll().lenders.retain(|other| !Arc::ptr_eq(other, &self.1));
    }
}

impl<Q: 'static, A: 'static> Lender<Q, A> {
    /// Runs the handler, or gives the request back if there is no seat to spare.
    pub(super) async fn call(
        self: Arc<Self>,
        desk: &Desk<Q, A>,
        cx: &Cx,
        request: Q,
    ) -> Result<Step<A>, Q> {
        let staff = &*self.terms.notice.staff;
        if !staff.lend() {
            return Err(request);
        }
        cx.participant().begin_loan(self.clone());
        let mut loan = Loan { cx, staff, asleep: None, blocks_steps: false, is_done: false };
        let mut handling = pin!(cx.uncaught(async { (self.handler)(cx.clone(), request).await }));
        let answer = poll_fn(|task| {
            if !loan.wake_up() {
                cx.participant().restart();
                return Poll::Pending;
            }
            let answer = handling.as_mut().poll(task);
            if answer.is_pending() {
                // Like a wait for a server's reply, it counts as the participant's one step.
                loan.blocks_steps = !cx.participant().is_stepping.swap(true, Ordering::Relaxed);
                let is_in_engine = cx.participant().is_parked();
                loan.asleep = Some(staff.fall_asleep(is_in_engine, task.waker().clone()));
                if is_in_engine && desk.roll().handlers > 1 {
                    staff.recall();
                }
            }
            answer
        })
        .await;
        loan.is_done = true;
        Ok(answer)
    }
}

struct Loan<'a> {
    cx: &'a Cx,
    staff: &'a Staff,
    asleep: Option<Sleeper>,
    /// Whether it has marked the participant as stepping, since the handler has not.
    blocks_steps: bool,
    is_done: bool,
}

impl Loan<'_> {
    /// Whether it may go on.
    fn wake_up(&mut self) -> bool {
        if std::mem::take(&mut self.blocks_steps) {
            self.cx.participant().is_stepping.store(false, Ordering::Relaxed);
        }
        let is_kept = self.asleep.take().is_none_or(|sleeper| self.staff.wake_up(sleeper));
        is_kept && !self.cx.participant().is_dead()
    }
}

impl Drop for Loan<'_> {
    fn drop(&mut self) {
        self.wake_up();
        self.staff.take_back();
        if self.is_done {
            self.cx.participant().end_loan();
        } else if self.cx.check_use().is_ok() && !std::thread::panicking() {
            // The caller may go on to wait for something that the handler had yet to do.
            self.cx.participant().restart();
        }
    }
}
