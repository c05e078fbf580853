//! A queue that gives its greatest item first.

use std::sync::Arc;

use super::Line;
use super::ranking::Ranking;
use crate::{Step, TVar, Tx};

/// A queue that gives its greatest item first, like a `BinaryHeap`; for the least, wrap items in
/// [`Reverse`](std::cmp::Reverse). Equal items come in the order in which they were pushed.
///
/// A push or a pop takes logarithmic time, clones a few dozen items at most on average, and conflicts with
/// every other.
///
/// ```
/// # use stm_core::{atomically, containers::TPriorityQueue};
/// let jobs = TPriorityQueue::new();
/// atomically(|tx| jobs.push(tx, (1, "sweep")).and(jobs.push(tx, (9, "put out the fire"))))?;
/// assert_eq!(atomically(|tx| jobs.pop(tx))?, (9, "put out the fire"));
/// # Ok::<(), stm_core::Exception>(())
/// ```
#[doc(alias = "BinaryHeap")]
pub struct TPriorityQueue<T>(Arc<Shared<T>>);

handle!(TPriorityQueue<T>);

struct Shared<T> {
    length: TVar<usize>,
    poppers: Line,
    items: Ranking<T>,
}

impl<T: Ord + Clone + Send + Sync + 'static> TPriorityQueue<T> {
    /// An empty queue, which is never full.
    pub fn new() -> Self {
        let length = TVar::new(0);
        let poppers = Line::new(length.read());
        Self(Arc::new(Shared { length, poppers, items: Ranking::new() }))
    }

    /// Adds an item.
    pub fn push(&self, tx: &Tx, item: T) -> Step<()> {
        let length = self.len(tx)?;
        self.0.items.insert(tx, item)?;
        tx.write(&self.0.length, length + 1)
    }

    /// Removes the greatest item. Retries while the queue is empty.
    pub fn pop(&self, tx: &Tx) -> Step<T> {
        tx.in_line(&self.0.poppers, 1, |tx| self.try_pop(tx)?.map_or_else(|| tx.retry(), Ok))
    }

    /// Removes the greatest item, if there is one.
    pub fn try_pop(&self, tx: &Tx) -> Step<Option<T>> {
        let Some(length) = self.len(tx)?.checked_sub(1) else { return Ok(None) };
        let greatest = self.0.items.remove_greatest(tx)?;
        tx.write(&self.0.length, length).map(|()| Some(greatest))
    }

    /// Like [`pop`](Self::pop), but leaves the item in the queue.
    pub fn peek(&self, tx: &Tx) -> Step<T> {
        self.try_peek(tx)?.map_or_else(|| tx.retry(), Ok)
    }

    /// Like [`try_pop`](Self::try_pop), but leaves the item in the queue.
    pub fn try_peek(&self, tx: &Tx) -> Step<Option<T>> {
        (!self.is_empty(tx)?).then(|| self.0.items.greatest(tx)).transpose()
    }

    /// The number of items.
    pub fn len(&self, tx: &Tx) -> Step<usize> {
        tx.read(&self.0.length)
    }

    /// Whether there are no items.
    pub fn is_empty(&self, tx: &Tx) -> Step<bool> {
        Ok(self.len(tx)? == 0)
    }
}

impl<T: Ord + Clone + Send + Sync + 'static> Default for TPriorityQueue<T> {
    fn default() -> Self {
        Self::new()
    }
}
