//! Claims to go first at a variable. Each runs out, so a holder that stalls delays nobody for ever.

use std::time::Duration;

use super::cell::Cell;
use super::latch::Latch;
use super::{clock, side};
use crate::sync::{Arc, AtomicBool, AtomicU64, Instant, Ordering, statics};

/// How long others give way to a transaction that has already overrun this many times.
pub(crate) fn patience(overruns: u32) -> Duration {
    Duration::from_millis(10) * (1 << overruns.min(24))
}

/// A transaction's age: lower is older.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Default)]
pub struct Ticket(u64);

impl Ticket {
    /// The age of one that has never had to take a ticket, and so is younger than all.
    pub const NONE: Self = Self(u64::MAX);

    /// Younger than every ticket so far.
    pub fn next() -> Self {
        statics! {
            static NEXT: AtomicU64 = AtomicU64::new(1);
        }
        Self(NEXT.fetch_add(1, Ordering::Relaxed))
    }

    /// The ticket as a number.
    pub fn number(self) -> u64 {
        self.0
    }
}

/// A claim to go first, which ends when it is dropped.
pub(crate) struct Reservation {
    ticket: Ticket,
    released: Arc<Latch>,
}

impl Reservation {
    /// A claim that covers no variable yet.
    pub(crate) fn new(ticket: Ticket) -> Self {
        Self { ticket, released: Arc::default() }
    }

    /// Leave to reserve variables, from now until the patience runs out.
    pub(crate) fn lease(&self, overruns: u32) -> Lease {
        self.lease_until(clock::now() + patience(overruns))
    }

    /// A sleeper's request under this claim. `honoured` is set if it is granted.
    pub(crate) fn seniority(&self, honoured: Arc<AtomicBool>) -> Seniority {
        Seniority { ticket: self.ticket, released: self.released.clone(), honoured }
    }

    pub(crate) fn lease_until(&self, until: Instant) -> Lease {
        Lease { ticket: self.ticket, released: self.released.clone(), until }
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.released.set();
    }
}

/// A `Reservation` as its variables know it.
#[derive(Clone)]
pub struct Lease {
    ticket: Ticket,
    released: Arc<Latch>,
    until: Instant,
}

impl Lease {
    pub(crate) fn reserve(&self, cell: &Cell) {
        side::reserve(cell, self);
    }

    pub(crate) fn is_released(&self) -> bool {
        self.released.is_set()
    }

    pub(crate) fn is_same(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.released, &other.released)
    }

    pub(crate) fn holds_at(&self, now: Instant) -> bool {
        now < self.until && !self.is_released()
    }

    pub(crate) fn until(&self) -> Instant {
        self.until
    }

    pub(crate) fn is_older_than(&self, ticket: Ticket) -> bool {
        self.ticket < ticket
    }

    pub(crate) fn into_release(self) -> Arc<Latch> {
        self.released
    }
}

/// A sleeper's request that the variable which wakes it be reserved for it.
#[derive(Clone)]
pub(crate) struct Seniority {
    ticket: Ticket,
    released: Arc<Latch>,
    honoured: Arc<AtomicBool>,
}

impl Seniority {
    pub(crate) fn ticket(&self) -> Ticket {
        self.ticket
    }

    pub(crate) fn honour(&self) -> Lease {
        self.honoured.store(true, Ordering::Relaxed);
        let until = clock::now() + patience(0);
        Lease { ticket: self.ticket, released: self.released.clone(), until }
    }
}
