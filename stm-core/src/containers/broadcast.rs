//! A channel that gives every item to every subscriber.

use std::sync::Arc;

use super::Closed;
use super::cursor::Cursor;
use super::queue::wait_unless_closed;
use crate::{Step, TVar, Tx};

/// A channel whose subscribers each get every item that is pushed after they subscribed.
///
/// A push never waits. An item is kept until the slowest subscriber has popped it or is dropped, so
/// a channel with no subscribers keeps nothing. Subscribers do not conflict with each other.
///
/// ```
/// # use stm_core::{atomically, containers::Broadcast};
/// let news = Broadcast::new();
/// let (first, second) = atomically(|tx| Ok((news.subscribe(tx)?, news.subscribe(tx)?)))?;
/// atomically(|tx| news.push(tx, "rain"))?;
/// assert_eq!(atomically(|tx| Ok([first.pop(tx)?, second.pop(tx)?]))?, ["rain", "rain"]);
/// # Ok::<(), stm_core::Exception>(())
/// ```
#[doc(alias = "TChan", alias = "newBroadcastTChan")]
pub struct Broadcast<T>(Arc<End<T>>);

/// The reading end of a [`Broadcast`]. Clones share one position, so each item goes to one of them.
pub struct Subscriber<T>(Arc<End<T>>);

handle!(Broadcast<T>);
handle!(Subscriber<T>);

struct End<T> {
    cursor: Cursor<T>,
    closed: TVar<bool>,
}

impl<T: Clone + Send + Sync + 'static> Broadcast<T> {
    /// A channel with no subscribers.
    pub fn new() -> Self {
        // Items go only with their segment, so one with a destructor gets a segment to itself.
        let (cursor, _) = Cursor::chain(if std::mem::needs_drop::<T>() { 1 } else { 64 });
        Self(Arc::new(End { cursor, closed: TVar::new(false) }))
    }

    /// A subscriber that gets every item pushed from now on.
    #[doc(alias = "dupTChan")]
    pub fn subscribe(&self, tx: &Tx) -> Step<Subscriber<T>> {
        let End { cursor, closed } = &*self.0;
        Ok(Subscriber(Arc::new(End { cursor: cursor.duplicate(tx)?, closed: closed.clone() })))
    }

    /// Gives `item` to every subscriber. Throws [`Closed`] if the channel is closed.
    #[doc(alias = "writeTChan")]
    pub fn push(&self, tx: &Tx, item: T) -> Step<()> {
        if self.is_closed(tx)? {
            return tx.throw(Closed);
        }
        self.0.cursor.put(tx, item).map(drop)
    }

    /// Refuses further pushes. Subscribers can still pop the items that they have not seen.
    pub fn close(&self, tx: &Tx) -> Step<()> {
        if self.is_closed(tx)? { Ok(()) } else { tx.write(&self.0.closed, true) }
    }

    /// Whether the channel has been closed.
    pub fn is_closed(&self, tx: &Tx) -> Step<bool> {
        tx.read(&self.0.closed)
    }
}

impl<T: Clone + Send + Sync + 'static> Default for Broadcast<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T: Clone + Send + Sync + 'static> Subscriber<T> {
    /// The next item. Retries while there is none; throws [`Closed`] if none can come.
    #[doc(alias = "readTChan")]
    pub fn pop(&self, tx: &Tx) -> Step<T> {
        self.try_pop(tx)?.map_or_else(|| wait_unless_closed(tx, &self.0.closed), Ok)
    }

    /// The next item, if there is one. Never retries or throws.
    #[doc(alias = "tryReadTChan")]
    pub fn try_pop(&self, tx: &Tx) -> Step<Option<T>> {
        self.0.cursor.pass(tx, |slot| slot.peek(tx))
    }

    /// Whether the channel has been closed. Items may be left to pop.
    pub fn is_closed(&self, tx: &Tx) -> Step<bool> {
        tx.read(&self.0.closed)
    }
}
