//! A multiset of messages.

use super::Pattern;
use crate::containers::Queue;
use crate::handle::handle;
use crate::{Step, Tx};

/// A multiset of messages: a put never waits, and no order is promised. A clone is cheap and means
/// the same mailbox.
pub struct Mailbox<T>(Queue<T>);

handle!(Mailbox<T>);

impl<T: Clone + Send + Sync + 'static> Mailbox<T> {
    /// An empty mailbox.
    pub fn new() -> Self {
        Self(Queue::unbounded())
    }

    /// Adds a message. Like any write, it is there at once for the rest of this transaction; the
    /// outputs of a [`Pattern`] are not there for its inputs.
    pub fn put(&self, tx: &Tx, message: T) -> Step<()> {
        self.0.push(tx, message)
    }

    /// Removes a message. Retries while there is none.
    pub fn take(&self, tx: &Tx) -> Step<T> {
        self.0.pop(tx)
    }

    /// Removes a message that passes `guard`. Retries while there is none.
    ///
    /// It takes time in proportion to the messages that it passes over, and conflicts with puts. The
    /// guard may run any number of times, so it should have no side effects.
    pub fn take_if(&self, tx: &Tx, guard: impl Fn(&T) -> bool) -> Step<T> {
        for _ in 0..self.len(tx)? {
            let message = self.take(tx)?;
            if guard(&message) {
                return Ok(message);
            }
            self.put(tx, message)?;
        }
        tx.retry()
    }

    /// The number of messages. This conflicts with every put and take.
    pub fn len(&self, tx: &Tx) -> Step<usize> {
        self.0.len(tx)
    }

    /// Whether there are no messages.
    pub fn is_empty(&self, tx: &Tx) -> Step<bool> {
        self.0.is_empty(tx)
    }

    /// The pattern that takes a message.
    #[doc(alias = "rd")]
    pub fn input(&self) -> Pattern<T> {
        let mailbox = self.clone();
        Pattern::when(move |tx| mailbox.take(tx))
    }

    /// The pattern that takes a message that passes `guard`. See [`take_if`](Self::take_if).
    pub fn input_if(&self, guard: impl Fn(&T) -> bool + Send + Sync + 'static) -> Pattern<T> {
        let mailbox = self.clone();
        Pattern::when(move |tx| mailbox.take_if(tx, &guard))
    }

    /// The pattern that sends a clone of `message`. It is always ready.
    #[doc(alias = "wt")]
    pub fn output(&self, message: T) -> Pattern<()> {
        Pattern::when(|_| Ok(())).emit(self, move |()| message.clone())
    }
}

impl<T: Clone + Send + Sync + 'static> Default for Mailbox<T> {
    fn default() -> Self {
        Self::new()
    }
}
