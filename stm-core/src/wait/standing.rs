//! Keeps transactions from starving.
//!
//! One that keeps losing reserves the variables that it needs, and younger writers give way. Every
//! reservation runs out, so a holder that stalls delays nobody for ever, and none is held across a
//! wait, so reservations cannot deadlock. A hold on a [line](crate::wait::line) is kept during a wait, but
//! runs out likewise.

use std::task::{Context, Poll};

use crate::raw::lease::{Lease, Reservation, Seniority, Ticket};
use crate::raw::log::{Detour, Site};
use crate::raw::tape::Tap;
use crate::sync::{Arc, AtomicBool, Instant, Ordering};
use crate::tx::attempt::Attempt;
use crate::wait::line::Hunger;
use crate::wait::{Alarm, Listener, clock};

/// Conflicts in a row before an attempt reserves what it reads.
const CONFLICTS_TOLERATED: u32 = 8;
/// Wake-ups in vain before a sleeper asks to go first.
pub(crate) const FUTILE_WAKEUPS_TOLERATED: u32 = 8;

/// Counts turns lost, and tells when to go first. Each such turn doubles the wait for the next, so
/// a waiter whom no write can satisfy slows its writers ever less.
#[derive(Default)]
struct Losses {
    count: u32,
    turns_given: u32,
}

impl Losses {
    /// Counts one.
    fn add(&mut self) {
        self.count = self.count.saturating_add(1);
    }

    /// Whether it is time to go first.
    fn deserve_a_turn(&self) -> bool {
        self.count >> self.turns_given.min(24) >= FUTILE_WAKEUPS_TOLERATED
    }

    /// Notes that it went first.
    fn turn_given(&mut self) {
        self.turns_given += 1;
    }
}

/// How a transaction, or one step of it, has fared so far.
#[derive(Default)]
pub struct Standing {
    ticket: Option<Ticket>,
    conflicts: u32,
    overruns: u32,
    futile_wakeups: Losses,
    honoured: Option<Arc<AtomicBool>>,
    reservation: Option<Reservation>,
    lease_ends: Option<Instant>,
    cloning_sites: Vec<Site>,
    pub(crate) hunger: Option<Box<Hunger>>,
}

impl Standing {
    /// Its age. Until it has had to take a ticket, it is younger than all.
    #[inline]
    pub fn age(&self) -> Ticket {
        self.ticket.unwrap_or(Ticket::NONE)
    }

    /// Its ticket, taken now if need be.
    pub fn ticket(&mut self) -> Ticket {
        *self.ticket.get_or_insert_with(Ticket::next)
    }

    /// The detour for the next attempt, if that needs one. `release` must follow that attempt.
    #[inline]
    pub(crate) fn detour(&mut self, tap: Option<Tap>) -> Option<Detour> {
        let lease = self.lease();
        (lease.is_some() || tap.is_some() || !self.cloning_sites.is_empty()).then(|| Detour {
            lease,
            tap,
            cloning_sites: self.cloning_sites.clone(),
        })
    }

    /// Keeps the next attempts from an edit in place that has spoiled this one.
    pub fn learn_from(&mut self, attempt: &Attempt) {
        self.cloning_sites.extend(attempt.tx().log.spoiled_at());
    }

    /// The lease for the next attempt, if it has earned one.
    #[inline]
    fn lease(&mut self) -> Option<Lease> {
        if self.conflicts < CONFLICTS_TOLERATED {
            return None;
        }
        let ticket = self.ticket();
        let reservation = self.reservation.get_or_insert_with(|| Reservation::new(ticket));
        let lease = reservation.lease(self.overruns);
        self.lease_ends = Some(lease.until());
        Some(lease)
    }

    /// Gives up whatever is reserved.
    #[inline]
    pub fn release(&mut self) {
        self.reservation = None;
    }

    /// Whether it has no reservation, and has met no conflict since it last retried.
    pub(crate) fn is_untroubled(&self) -> bool {
        self.reservation.is_none() && self.conflicts == 0
    }

    /// Counts a conflict, and returns how many there have been in a row.
    pub fn conflicted(&mut self) -> u32 {
        if self.lease_ends.take().is_some_and(|end| end <= clock::now()) {
            self.overruns += 1;
        }
        self.conflicts = self.conflicts.saturating_add(1);
        self.conflicts
    }

    /// Notes an attempt that ran to a retry.
    #[inline]
    pub fn retried(&mut self) {
        self.conflicts = 0;
    }

    /// Call after `release`, before each sleep.
    pub(crate) fn seniority(&mut self) -> Option<Seniority> {
        self.futile_wakeups.add();
        if self.honoured.take().is_some_and(|flag| flag.load(Ordering::Relaxed)) {
            self.futile_wakeups.turn_given();
        }
        if !self.futile_wakeups.deserve_a_turn() {
            return None;
        }
        let ticket = self.ticket();
        let honoured = self.honoured.insert(Arc::default()).clone();
        Some(self.reservation.insert(Reservation::new(ticket)).seniority(honoured))
    }
}

/// A wait for another transaction to get out of the way, with an end.
pub struct GiveWay {
    cleared: Listener,
    alarm: Alarm,
}

impl GiveWay {
    /// Waits until the lease is released or runs out.
    pub fn to(lease: Lease) -> Self {
        Self { alarm: Alarm::new(lease.until()), cleared: Listener::new(lease.into_release()) }
    }

    /// Ready when it is time to try again.
    pub fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if self.cleared.poll(cx).is_ready() { Poll::Ready(()) } else { self.alarm.poll(cx) }
    }
}
