//! A sum that transactions add to without conflicting with each other.
//!
//! The sum is spread over counters. An attempt leases one that no other transaction is using, so there
//! are about as many as there have been writers at once, and a reader adds them all up. The counters are
//! ordinary variables: a lease only keeps writers apart, and the sum is right without it.
//!
//! Most additions need no lock: each thread first tries its *seat*, one of a few counters that every reader
//! reads. A handle of it is the lease.
//!
//! The list of the other counters is not transactional, so two things could mislead a reader:
//! - *A counter is added after the reader took the list.* The reader has read `growth` by then, and
//!   until a write to the counter has committed, its writers write `growth` too if anyone depends on it.
//! - *A counter is taken off the list.* That follows the commit that moved its amount to another. The
//!   reader reads the other, and so finds out if its snapshot is older than the move.

use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use rustc_hash::FxHashMap;

use crate::diagnostics::naming::Label;
use crate::sync::{AtomicUsize, Mutex, statics, thread_local};
use crate::{Step, TVar, Tx};

/// With more counters than this, writers merge those that are idle.
const KEPT: usize = 8;
/// How many counters a writer tries before it makes a new one.
const TRIED: usize = 3;

const SEATS: usize = 8;

statics! {
    static NEXT_SEAT: AtomicUsize = AtomicUsize::new(0);
}

thread_local! {
    static SEAT: usize = NEXT_SEAT.fetch_add(1, Ordering::Relaxed) % SEATS;
}

pub(super) struct Tally {
    seats: [Seat; SEATS],
    pool: Arc<Mutex<Pool>>,
}

/// Alone on its cache line, which its thread writes in each attempt.
#[repr(align(64))]
struct Seat {
    amount: TVar<isize>,
    /// The attempt that took it last. Two that take it at once only conflict.
    attempt: AtomicU64,
}

impl Seat {
    #[inline]
    fn try_take(&self, tx: &Tx) -> bool {
        let attempt = tx.attempt_id();
        if self.attempt.load(Ordering::Relaxed) == attempt {
            return true;
        }
        let is_free = self.amount.is_only_handle();
        if is_free {
            tx.hold(self.amount.clone());
            self.attempt.store(attempt, Ordering::Relaxed);
        }
        is_free
    }
}

/// Whether no attempt, sleeper or open transaction has the variable. A user passes from the `Arc`'s
/// count to the variable's, so they are read in that order.
fn is_unused(var: &mut Arc<TVar<()>>) -> bool {
    Arc::get_mut(var).is_some_and(|var| var.is_only_handle())
}

#[derive(Default)]
struct Pool {
    /// By serial number.
    counters: BTreeMap<u64, Arc<Counter>>,
    serials: u64,
    label: Label,
    /// Those without a lease. Sleepers and open transactions may still be using some.
    returned: VecDeque<Arc<Counter>>,
    /// By attempt.
    leases: FxHashMap<u64, Weak<Lease>>,
    growth: Arc<TVar<()>>,
}

struct Counter {
    serial: u64,
    amount: TVar<isize>,
    /// Only writers read it, so another handle means a writer that is asleep or has not committed.
    turn: TVar<()>,
    /// Whether a write has committed. A late `true` only costs a write to `growth`.
    is_known: AtomicBool,
}

struct Lease {
    pool: Arc<Mutex<Pool>>,
    attempt: Option<u64>,
    counter: Arc<Counter>,
}

impl Drop for Lease {
    fn drop(&mut self) {
        let mut pool = self.pool.lock();
        self.attempt.inspect(|attempt| drop(pool.leases.remove(attempt)));
        if pool.counters.contains_key(&self.counter.serial) {
            pool.returned.push_front(self.counter.clone());
        }
    }
}

impl Pool {
    fn add_counter(&mut self) -> Arc<Counter> {
        self.serials += 1;
        let (amount, turn) = self.label.apply(|| (TVar::new(0), TVar::new(())));
        let is_known = AtomicBool::new(false);
        let counter = Arc::new(Counter { serial: self.serials, amount, turn, is_known });
        self.counters.insert(counter.serial, counter.clone());
        counter
    }

    fn take_idle(&mut self) -> Option<Arc<Counter>> {
        for _ in 0..TRIED.min(self.returned.len()) {
            if self.returned[0].turn.is_only_handle() {
                return self.returned.pop_front();
            }
            self.returned.rotate_left(1);
        }
        None
    }
}

impl Tally {
    pub(super) fn new(sum: usize) -> Self {
        let seat = |at| Seat {
            amount: TVar::new(if at == 0 { sum.cast_signed() } else { 0 }),
            attempt: AtomicU64::new(0),
        };
        let pool = Pool { label: Label::current(), ..Pool::default() };
        Self { seats: std::array::from_fn(seat), pool: Arc::new(Mutex::new(pool)) }
    }

    /// This conflicts with every [`add`](Self::add).
    pub(super) fn sum(&self, tx: &Tx) -> Step<usize> {
        let growth = self.pool.lock().growth.clone();
        tx.drop_after_attempt(growth.clone());
        tx.read(&growth)?;
        let counters: Vec<_> = self.pool.lock().counters.values().cloned().collect();
        let seated = self.seats.iter().map(|seat| &seat.amount);
        let mut amounts = seated.chain(counters.iter().map(|counter| &counter.amount));
        amounts.try_fold(0, |sum: usize, amount| Ok(sum.wrapping_add_signed(tx.read(amount)?)))
    }

    #[inline]
    pub(super) fn add(&self, tx: &Tx, amount: isize) -> Step<()> {
        let seat = &self.seats[SEAT.try_with(|&seat| seat).unwrap_or(0)];
        match seat.try_take(tx) {
            true => tx.modify(&seat.amount, |own| own.wrapping_add(amount)),
            false => self.add_in_pool(tx, amount),
        }
    }

    fn add_in_pool(&self, tx: &Tx, amount: isize) -> Step<()> {
        let mut pool = self.pool.lock();
        let lease = self.lease(tx, &mut pool);
        let is_known = lease.counter.is_known.load(Ordering::Acquire);
        let growth = (!is_known && !is_unused(&mut pool.growth)).then(|| pool.growth.clone());
        let surplus = if pool.counters.len() > KEPT { pool.take_idle() } else { None };
        drop(pool);

        let surplus =
            surplus.map(|counter| Lease { pool: self.pool.clone(), attempt: None, counter });
        let moved = surplus.map_or(Ok(0), |surplus| empty(tx, surplus))?;
        if let Some(growth) = growth {
            tx.write(&growth, ())?;
        }
        if !is_known {
            let counter = lease.counter.clone();
            tx.on_commit(move || counter.is_known.store(true, Ordering::Release))?;
        }
        tx.read(&lease.counter.turn)?;
        tx.modify(&lease.counter.amount, |own| own.wrapping_add(amount).wrapping_add(moved))
    }

    fn lease(&self, tx: &Tx, pool: &mut Pool) -> Arc<Lease> {
        let attempt = tx.attempt_id();
        pool.leases.get(&attempt).and_then(Weak::upgrade).unwrap_or_else(|| {
            let counter = pool.take_idle().unwrap_or_else(|| pool.add_counter());
            let lease =
                Arc::new(Lease { pool: self.pool.clone(), attempt: Some(attempt), counter });
            pool.leases.insert(attempt, Arc::downgrade(&lease));
            tx.drop_after_attempt(lease.clone());
            lease
        })
    }
}

/// Takes a counter's amount. The hook keeps the lease, so nobody adds to it before it is off the list.
fn empty(tx: &Tx, surplus: Lease) -> Step<isize> {
    tx.read(&surplus.counter.turn)?;
    let amount = tx.replace(&surplus.counter.amount, 0)?;
    tx.on_commit(move || {
        let Lease { pool, counter, .. } = &surplus;
        pool.lock().counters.remove(&counter.serial);
    })?;
    Ok(amount)
}
