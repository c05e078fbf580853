//! What few variables have, kept out of line: sleepers, reservations, a name and a serial.
//!
//! The side's lock comes before the variable's version lock, and no other is taken under it.

use std::sync::OnceLock;
use std::task::{Context, Poll};

use slab::Slab;
use smallvec::SmallVec;

use crate::raw::cell::{Cell, CellRef, OFFERED, RESERVED, WAITED};
use crate::raw::clock;
use crate::raw::latch::{Latch, Listener};
use crate::raw::lease::{Lease, Seniority, Ticket};
use crate::raw::tape::{self, Serial};
use crate::sync::{Arc, Mutex};

/// Room for sleepers that a variable keeps between wake-ups.
const KEPT_PLACES: usize = 4;

#[derive(Default)]
pub(crate) struct Side {
    sleepers: Mutex<Slab<Sleeper>>,
    leases: Mutex<Vec<Lease>>,
    name: OnceLock<Arc<str>>,
    serial: OnceLock<Serial>,
}

struct Sleeper {
    woken: Arc<Latch>,
    seniority: Option<Seniority>,
}

impl Side {
    pub(crate) fn name(&self) -> Option<Arc<str>> {
        self.name.get().cloned()
    }

    pub(crate) fn serial(&self) -> Serial {
        *self.serial.get_or_init(tape::next_serial)
    }

    pub(crate) fn set_name(&self, name: Arc<str>) {
        self.name.get_or_init(|| name);
    }
}

pub(crate) fn reserve(cell: &Cell, lease: &Lease) {
    let mut leases = cell.side().leases.lock();
    leases.retain(|other| !other.is_released() && !other.is_same(lease));
    leases.push(lease.clone());
    cell.change_flags(RESERVED, 0);
}

/// The wait that a transaction older than `ticket` has asked of the variable's writers, if any.
#[inline]
pub(crate) fn reserved_against(cell: &Cell, ticket: Ticket) -> Option<Lease> {
    if !cell.has(RESERVED) {
        return None;
    }
    let now = clock::now();
    let mut leases = cell.side().leases.lock();
    leases.retain(|lease| lease.holds_at(now));
    if leases.is_empty() {
        cell.change_flags(0, RESERVED);
    }
    leases.iter().find(|lease| lease.is_older_than(ticket)).cloned()
}

/// Variables whose sleepers are to be woken once the caller holds no lock.
#[derive(Default)]
pub struct Wakeups {
    first: Option<CellRef>,
    rest: Vec<CellRef>,
}

impl Wakeups {
    /// A sleeper holds a handle, so a variable without one has no sleepers.
    pub(crate) fn add(&mut self, cell: &Cell) {
        match self.first {
            None => self.first = cell.handle(),
            Some(_) => self.rest.extend(cell.handle()),
        }
    }

    /// Whether there is nobody to wake.
    pub fn is_empty(&self) -> bool {
        self.first.is_none()
    }

    /// Wakes them.
    #[inline]
    pub fn send(&mut self) {
        if let Some(first) = self.first.take() {
            wake_sleepers(first.cell());
            self.rest.drain(..).for_each(|var| wake_sleepers(var.cell()));
        }
    }
}

/// The caller holds no lock.
pub(crate) fn wake_sleepers(cell: &Cell) {
    let mut table = cell.side().sleepers.lock();
    if table.len() == 1 && table.capacity() <= KEPT_PLACES {
        // The table keeps its room, since two that pass a turn will be back at once.
        let only = table.iter().next().map(|(key, _)| key).map(|key| table.remove(key));
        drop(table);
        wake_all(cell, only.iter());
    } else {
        let all = std::mem::take(&mut *table);
        drop(table);
        wake_all(cell, all.iter().map(|(_, sleeper)| sleeper));
    }
}

fn wake_all<'a>(cell: &Cell, sleepers: impl Iterator<Item = &'a Sleeper> + Clone) {
    let seniors = sleepers.clone().filter_map(|sleeper| sleeper.seniority.as_ref());
    if let Some(eldest) = seniors.min_by_key(|seniority| seniority.ticket()) {
        eldest.honour().reserve(cell);
    }
    sleepers.for_each(|sleeper| sleeper.woken.set());
}

/// A place among the sleepers of everything that a plain transaction, or a line, has read.
pub(crate) struct Watch {
    woken: Listener,
    /// Whether the latch may be set otherwise than by a variable that wakes its sleepers.
    has_other_cause: bool,
    places: SmallVec<[(CellRef, usize); 3]>,
    /// Whether an open transaction has written one of the variables.
    pub(crate) offered: bool,
}

impl Watch {
    /// Joins each variable's sleepers, then sets its flag and checks its version in one operation.
    /// So a commit either comes before that check or finds the flag.
    pub(crate) fn register<'log>(
        reads: impl Iterator<Item = (&'log Cell, impl Fn(u64) -> bool)>,
        woken: Arc<Latch>,
        seniority: Option<&Seniority>,
    ) -> Self {
        let woken = Listener::new(woken);
        let mut watch =
            Self { woken, has_other_cause: false, places: SmallVec::new(), offered: false };
        for (cell, is_unchanged) in reads {
            if let Some(handle) = cell.handle() {
                let sleeper =
                    Sleeper { woken: watch.latch().clone(), seniority: seniority.cloned() };
                watch.places.push((handle, cell.side().sleepers.lock().insert(sleeper)));
            }
            let word = cell.change_flags(WAITED, 0);
            watch.offered |= word & OFFERED != 0;
            if !is_unchanged(word) {
                watch.has_other_cause = true;
                watch.latch().set();
                break;
            }
        }
        watch
    }

    /// Notes that a line may set the latch too.
    pub(crate) fn shared(mut self) -> Self {
        self.has_other_cause = true;
        self
    }

    pub(crate) fn latch(&self) -> &Arc<Latch> {
        self.woken.latch()
    }

    pub(crate) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        self.woken.poll(cx)
    }

    pub(crate) fn is_hopeless(&self) -> bool {
        self.places.iter().all(|(var, _)| var.count() == 1) && !self.woken.is_set()
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        if self.places.len() == 1 && !self.has_other_cause && self.woken.is_set() {
            // The wake-up took it out of its only table.
            return;
        }
        for (var, key) in &self.places {
            let mut sleepers = var.cell().side().sleepers.lock();
            // A wake-up empties the table, and the key may be another's by now.
            if sleepers.get(*key).is_some_and(|sleeper| Arc::ptr_eq(&sleeper.woken, self.latch())) {
                sleepers.remove(*key);
            }
        }
    }
}
