//! Counting that ties no transaction to another.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::parts::Pool;
use crate::tx::explored;
use crate::{Step, TVar, Tx};

/// A sum whose additions commute: open transactions that only add to it neither wait for each other
/// nor merge. It wraps at the bounds of `i64`.
///
/// ```
/// # use stm_core::{atomically, containers::Counter};
/// let takings = Counter::new(100);
/// atomically(|tx| takings.add(tx, -30))?;
/// assert_eq!(atomically(|tx| takings.get(tx))?, 70);
/// # Ok::<(), stm_core::Exception>(())
/// ```
#[derive(Clone, Debug, Default)]
pub struct Counter(TVar<i64>);

impl Counter {
    /// A counter that starts at `value`.
    pub fn new(value: i64) -> Self {
        Self(TVar::new(value))
    }

    /// Adds `amount`.
    pub fn add(&self, tx: &Tx, amount: i64) -> Step<()> {
        let added = tx.deal(&self.0, Pool::Sum, |dealer| dealer.add(amount.into()));
        added.map_or_else(|| tx.modify(&self.0, |sum| sum.wrapping_add(amount)), Ok)
    }

    /// The sum. In an open transaction this claims the whole counter; a plain one waits for nobody.
    pub fn get(&self, tx: &Tx) -> Step<i64> {
        let sum = tx.deal(&self.0, Pool::Sum, |dealer| Ok(dealer.count(|&n| n.into())? as i64));
        sum.unwrap_or_else(|| tx.read(&self.0))
    }
}

/// A source of unique numbers, which claims nothing. As with a database's sequence, the number of an
/// attempt that is undone is skipped, and numbers need not commit in order.
///
/// ```
/// # use stm_core::{atomically, containers::Sequence};
/// let orders = Sequence::new(1);
/// assert_eq!(atomically(|tx| Ok([orders.next(tx)?, orders.next(tx)?]))?, [1, 2]);
/// # Ok::<(), stm_core::Exception>(())
/// ```
#[doc(alias = "ids", alias = "unique")]
#[derive(Clone, Debug, Default)]
pub struct Sequence(Arc<AtomicU64>);

impl Sequence {
    /// A sequence that starts at `first`.
    pub fn new(first: u64) -> Self {
        Self(Arc::new(AtomicU64::new(first)))
    }

    /// A number that is higher than all it has given. Throws once it has reached `u64::MAX`.
    pub fn next(&self, tx: &Tx) -> Step<u64> {
        let next = || {
            let next =
                self.0.fetch_update(Ordering::Relaxed, Ordering::Relaxed, |n| n.checked_add(1));
            next.or_else(|_| tx.throw("a sequence has run out of numbers"))
        };
        if explored::is_on() { explored::draw(tx, &self.0, next) } else { next() }
    }
}
