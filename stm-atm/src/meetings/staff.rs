//! Counts the handlers of one run of a service.
//!
//! A server has a *seat* from the start of an attempt until it has replied, and none while it waits for
//! its caller to commit. A caller may [borrow](super::loan) a seat, and run the handler itself.
//!
//! # Invariants
//! - There are never more seats than the limit. A server that finds none free ends.
//! - While a seat is free, some server is waiting for a call or is about to.
//! - The engine can undo a stuck server for another caller's sake, but knows nothing of loans. So at
//!   most half the seats are lent, and while all are busy no borrower waits in the engine.

use std::any::Any;
use std::collections::BTreeMap;
use std::task::{Context, Poll, Waker};

use futures::future::{AbortHandle, AbortRegistration};
use futures::task::AtomicWaker;
use slab::Slab;
use stm_core::seam::contain;
use stm_core::seam::sync::{Arc, Mutex};

use crate::Exception;

/// A server's error or panic.
pub(super) type Failure = Result<Exception, Box<dyn Any + Send>>;

/// Names a borrower that is asleep: whether it waits in the engine, and a serial number.
pub(super) type Sleeper = (bool, u64);

pub(super) struct Staff {
    limit: usize,
    /// More idle servers would sit on seats that could be lent.
    most_idle: usize,
    counts: Mutex<Counts>,
    supervisor: AtomicWaker,
}

#[derive(Default)]
struct Counts {
    free_seats: usize,
    /// Servers that have a seat and no call.
    idle: usize,
    /// At least so many servers are about to look for a seat.
    coming: usize,
    is_closed: bool,
    is_dismissed: bool,
    /// Whoever has a [`Notice`].
    members: Slab<AbortHandle>,
    sleepers: BTreeMap<Sleeper, Waker>,
    last_sleeper: u64,
    failure: Option<Failure>,
}

/// What the supervisor has to do.
pub(super) enum News {
    Hire,
    /// It is to lend no more.
    Closed,
    Over(Option<Failure>),
}

impl Counts {
    fn needs_a_server(&self) -> bool {
        self.free_seats > 0 && self.idle + self.coming == 0 && !self.is_closed
    }

    fn is_over(&self) -> bool {
        self.failure.is_some() || self.is_closed && self.members.is_empty()
    }

    fn take_recalled(&mut self) -> Option<BTreeMap<Sleeper, Waker>> {
        let is_full = self.free_seats == 0 && self.idle == 0;
        (is_full || self.is_dismissed).then(|| self.sleepers.split_off(&(!self.is_dismissed, 0)))
    }
}

impl Staff {
    pub(super) fn new(limit: usize, lends: bool) -> Arc<Self> {
        let counts = Mutex::new(Counts { free_seats: limit, ..Counts::default() });
        let most_idle = if lends { limit.div_ceil(2) } else { limit };
        Arc::new(Self { limit, most_idle, counts, supervisor: AtomicWaker::new() })
    }

    fn change<R>(&self, change: impl FnOnce(&mut Counts) -> R) -> R {
        let mut counts = self.counts.lock();
        let result = change(&mut counts);
        let (has_news, recalled) = (
            counts.needs_a_server() || counts.is_closed || counts.is_over(),
            counts.take_recalled(),
        );
        drop(counts);
        if has_news {
            self.supervisor.wake();
        }
        recalled.into_iter().for_each(wake_all);
        result
    }

    pub(super) fn poll_news(&self, cx: &mut Context<'_>, is_lending: bool) -> Poll<News> {
        self.supervisor.register(cx.waker());
        let mut counts = self.counts.lock();
        if counts.is_over() {
            Poll::Ready(News::Over(counts.failure.take()))
        } else if counts.is_closed && is_lending {
            Poll::Ready(News::Closed)
        } else if counts.needs_a_server() {
            counts.coming += 1;
            Poll::Ready(News::Hire)
        } else {
            Poll::Pending
        }
    }

    /// The run is not over until the notice is dropped.
    pub(super) fn enrol(self: &Arc<Self>) -> (Notice, AbortRegistration) {
        let (handle, registration) = AbortHandle::new_pair();
        let key = self.counts.lock().members.insert(handle);
        (Notice { staff: self.clone(), key, is_cut_short: false }, registration)
    }

    /// Stops the servers, and recalls the loans.
    pub(super) fn dismiss(&self) {
        let members: Vec<_> = self.change(|counts| {
            counts.is_dismissed = true;
            counts.members.iter().map(|one| one.1.clone()).collect()
        });
        members.iter().for_each(AbortHandle::abort);
    }

    pub(super) fn seat(self: Arc<Self>) -> Option<Seat> {
        self.change(|counts| {
            counts.coming = counts.coming.saturating_sub(1);
            counts.free_seats = counts.free_seats.checked_sub(1)?;
            counts.idle += 1;
            Some(Seat { staff: self.clone(), is_idle: true })
        })
    }

    /// Whether a server that has committed is to go on. One that is rolled back always does: its
    /// successor would be a new arrival, and set off the same search again.
    pub(super) fn keep_on(&self) -> bool {
        self.change(|counts| {
            let is_needed = counts.idle + counts.coming < self.most_idle;
            counts.coming += usize::from(is_needed);
            is_needed
        })
    }

    /// Whether there was a seat to lend.
    pub(super) fn lend(&self) -> bool {
        self.change(|counts| {
            let busy = self.limit - counts.free_seats - counts.idle;
            let may_lend = counts.free_seats > 0 && busy < self.limit / 2 && !counts.is_dismissed;
            counts.free_seats -= usize::from(may_lend);
            may_lend
        })
    }

    pub(super) fn take_back(&self) {
        self.change(|counts| counts.free_seats += 1);
    }

    /// `waker` is woken if the loan is recalled.
    pub(super) fn fall_asleep(&self, is_in_engine: bool, waker: Waker) -> Sleeper {
        self.change(|counts| {
            counts.last_sleeper += 1;
            let sleeper = (is_in_engine, counts.last_sleeper);
            counts.sleepers.insert(sleeper, waker);
            sleeper
        })
    }

    /// Recalls the loans of those who wait in the engine.
    pub(super) fn recall(&self) {
        let recalled = self.counts.lock().sleepers.split_off(&(true, 0));
        wake_all(recalled);
    }

    /// Whether it still has its loan.
    pub(super) fn wake_up(&self, sleeper: Sleeper) -> bool {
        let waker = self.counts.lock().sleepers.remove(&sleeper);
        waker.is_some()
    }
}

fn wake_all(sleepers: BTreeMap<Sleeper, Waker>) {
    sleepers.into_values().for_each(|waker| _ = contain(|| waker.wake()));
}

pub(super) struct Seat {
    staff: Arc<Staff>,
    is_idle: bool,
}

impl Seat {
    pub(super) fn close(&self) {
        self.staff.change(|counts| counts.is_closed = true);
    }

    pub(super) fn take_call(&mut self) {
        self.is_idle = false;
        self.staff.change(|counts| counts.idle -= 1);
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.staff.change(|counts| {
            counts.free_seats += 1;
            counts.idle -= usize::from(self.is_idle);
        });
    }
}

/// Tells, when it is dropped, that a server has ended, or that all loans have.
pub(super) struct Notice {
    pub(super) staff: Arc<Staff>,
    key: usize,
    /// Whether a drop now would mean that the executor has shut down.
    pub(super) is_cut_short: bool,
}

impl Notice {
    pub(super) fn fail(&self, failure: Failure) {
        // A later failure is dropped outside the lock, since its destructor is the user's.
        let mut failure = Some(failure);
        self.staff
            .change(|counts| counts.failure = counts.failure.take().or_else(|| failure.take()));
    }
}

impl Drop for Notice {
    fn drop(&mut self) {
        if self.is_cut_short {
            self.fail(Ok(Exception::Cancelled));
        }
        self.staff.change(|counts| counts.members.remove(self.key));
    }
}
