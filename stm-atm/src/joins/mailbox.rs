//! A multiset of messages.

use std::sync::Arc;

use stm_core::seam::parts::Messages;

use super::Pattern;
use crate::handle::handle;
use crate::{Step, Tx};

/// A multiset of messages: a put never waits, and no order is promised. A clone is cheap and means
/// the same mailbox.
///
/// An open transaction claims only the messages that it puts and takes, so any number of them can use
/// one mailbox at once, and commit or abort apart. A take prefers its own group's messages, and then
/// committed ones. If there is none, it takes a message that another has on offer, and merges with that one.
pub struct Mailbox<T>(Arc<Messages<T>>);

handle!(Mailbox<T>);

impl<T: Clone + Send + Sync + 'static> Mailbox<T> {
    /// An empty mailbox.
    pub fn new() -> Self {
        Self::named("mailbox")
    }

    /// An empty mailbox with a name for diagnostics.
    pub fn named(name: impl Into<Arc<str>>) -> Self {
        Self(Arc::new(Messages::named(name)))
    }

    /// Adds a message. Like any write, it is there at once for the rest of this transaction; the
    /// outputs of a [`Pattern`] are not there for its inputs.
    pub fn put(&self, tx: &Tx, message: T) -> Step<()> {
        self.0.put(tx, message)
    }

    /// Removes a message. Retries while there is none.
    pub fn take(&self, tx: &Tx) -> Step<T> {
        self.0.take(tx, None)
    }

    /// Removes a message that passes `guard`. Retries while there is none.
    ///
    /// It takes time in proportion to the messages that it passes over. The guard
    /// may run any number of times, so it should have no side effects.
    pub fn take_if(&self, tx: &Tx, guard: impl Fn(&T) -> bool) -> Step<T> {
        self.0.take(tx, Some(&guard))
    }

    /// Removes `count` messages. Retries while there are fewer, which it tells without looking at them.
    pub fn take_many(&self, tx: &Tx, count: usize) -> Step<Vec<T>> {
        self.0.take_many(tx, count)
    }

    /// The number of messages. This claims the whole mailbox, as does a take that fails under
    /// [`Tx::or_else`].
    pub fn len(&self, tx: &Tx) -> Step<usize> {
        self.0.count(tx)
    }

    /// Whether there are no messages.
    pub fn is_empty(&self, tx: &Tx) -> Step<bool> {
        Ok(self.len(tx)? == 0)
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
