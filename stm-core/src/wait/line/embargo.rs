//! Keeps a request for many from being overtaken for ever by smaller ones.
//!
//! A request that keeps being refused *holds* its line: younger transactions that took from the line
//! give way at their commit, while those that add to it pass. They are never made to retry, which
//! would show them an absence that is not there.
//!
//! Nobody can tell whether the items will come back: there may never be so many, or their owner may
//! need another first. So a hold runs out unless the supply rises, and then comes back longer and rarer.

use super::Line;
use crate::raw::lease::{Lease, Reservation, Ticket, patience};
use crate::raw::log::{Answer, Log};
use crate::sync::{AtomicBool, Instant, Mutex, Ordering};
use crate::tx::attempt::Attempt;
use crate::wait::clock;
use crate::wait::standing::{FUTILE_WAKEUPS_TOLERATED, GiveWay, Standing};

/// A hold lasts at most this many times its patience, since a supply may rise for ever and not suffice.
const LONGEST_HOLD: u32 = 64;

/// The holds on one line.
#[derive(Default)]
pub(super) struct Embargoes {
    /// Changes under the lock. A taker that misses a change overtakes once more, so it orders nothing.
    may_be_any: AtomicBool,
    leases: Mutex<Vec<Lease>>,
}

impl Embargoes {
    #[inline(always)]
    pub(super) fn may_be_any(&self) -> bool {
        self.may_be_any.load(Ordering::Relaxed)
    }

    fn add(&self, lease: &Lease) {
        let mut leases = self.leases.lock();
        leases.retain(|other| !other.is_released() && !other.is_same(lease));
        leases.push(lease.clone());
        self.may_be_any.store(true, Ordering::Relaxed);
    }

    fn against(&self, ticket: Ticket) -> Option<Lease> {
        let now = clock::now();
        let mut leases = self.leases.lock();
        leases.retain(|lease| lease.holds_at(now));
        self.may_be_any.store(!leases.is_empty(), Ordering::Relaxed);
        leases.iter().find(|lease| lease.is_older_than(ticket)).cloned()
    }
}

/// A hold that is older than `ticket`, on a line that `log` has taken from.
pub(super) fn against(log: &Log, ticket: Ticket) -> Option<(Line, Lease)> {
    let requests = log.requests();
    let granted = requests.iter().filter(|request| matches!(request.answer, Answer::Granted));
    granted.filter_map(Line::of).find_map(|line| {
        let lease = line.0.holds.against(ticket)?;
        Some((line, lease))
    })
}

/// The lines that have refused an attempt more than one item.
pub struct LargeRequests(Vec<Line>);

impl LargeRequests {
    /// Whether there are none.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl Attempt {
    /// Whether the attempt has been refused by a line, or has taken from one that is held.
    #[inline]
    pub fn has_requests(&mut self) -> bool {
        !self.log().requests().is_empty()
    }

    /// For an attempt that returned: the wait that a request older than `ticket` has asked for, if any.
    pub fn held_back(&mut self, ticket: Ticket) -> Option<GiveWay> {
        Some(GiveWay::to(against(self.log(), ticket)?.1))
    }

    /// For an attempt that retried, to pass to [`Standing::refused`].
    pub fn large_requests(&mut self) -> LargeRequests {
        let requests = self.log().requests();
        let large = requests
            .iter()
            .filter(|request| matches!(request.answer, Answer::Refused { wanted: 2.., .. }));
        LargeRequests(large.filter_map(Line::of).collect())
    }
}

impl Standing {
    /// Begins, renews or ends its hold after an attempt that retried. No log is open, and no lock held.
    pub fn refused(&mut self, LargeRequests(lines): LargeRequests) {
        if lines.is_empty() {
            return self.end_hold();
        }
        let ticket = self.ticket();
        self.hunger.get_or_insert_default().refused(&lines, ticket);
    }

    /// Lets others take from its lines again, as dropping it does.
    #[inline]
    pub fn end_hold(&mut self) {
        if let Some(hunger) = &mut self.hunger {
            hunger.end_hold();
        }
    }
}

/// How a transaction's large requests have fared.
#[derive(Default)]
pub(crate) struct Hunger {
    refusals: u32,
    /// How many of its holds have run out.
    lapses: u32,
    no_hold_before: Option<Instant>,
    hold: Option<Embargo>,
}

struct Embargo {
    reservation: Reservation,
    began: Instant,
    until: Instant,
    /// The most that it has seen.
    supply: Option<usize>,
}

impl Hunger {
    fn refused(&mut self, lines: &[Line], ticket: Ticket) {
        self.refusals = self.refusals.saturating_add(1);
        if self.refusals < FUTILE_WAKEUPS_TOLERATED {
            return;
        }
        let now = clock::now();
        if self.hold.as_ref().is_some_and(|hold| hold.until <= now) {
            self.end_hold();
        }
        if self.no_hold_before.is_some_and(|moment| now < moment) {
            return;
        }
        let hold = self.hold.get_or_insert_with(|| Embargo {
            reservation: Reservation::new(ticket),
            began: now,
            until: now,
            supply: None,
        });
        let supplies = lines.iter().filter_map(|line| Some(line.survey()?.0));
        let supply = Some(supplies.fold(0, usize::saturating_add));
        if supply > hold.supply {
            let patience = patience(self.lapses);
            hold.supply = supply;
            hold.until = (now + patience).min(hold.began + patience * LONGEST_HOLD);
            let lease = hold.reservation.lease_until(hold.until);
            lines.iter().for_each(|line| line.0.holds.add(&lease));
        }
    }

    /// The pause grows faster than the holds do, so a hopeless request takes an ever smaller share of
    /// the line's time: a fifth, a tenth, a seventeenth.
    fn end_hold(&mut self) {
        let Some(hold) = self.hold.take() else { return };
        let now = clock::now();
        let ended = now.min(hold.until);
        self.no_hold_before = Some(ended + (ended - hold.began) * (self.lapses + 2).pow(2));
        self.lapses += u32::from(hold.until <= now);
    }
}
