//! The synchronous channel.

use std::convert::identity;

use super::Select;
use super::board::{Board, Receipt};
use crate::handle::handle;
use crate::{Atm, TVar};

/// A channel with no buffer, for any number of senders and receivers. A send commits only together
/// with its receive. To wait on several channels, use [`Select`].
///
/// ```
/// # use stm_atm::{atomic, meetings::Channel};
/// let numbers = Channel::new();
/// std::thread::scope(|scope| {
///     scope.spawn(|| atomic(numbers.send(1)).unwrap());
///     scope.spawn(|| atomic(numbers.send(2)).unwrap());
///     assert_eq!(atomic(numbers.recv_if(|n| n % 2 == 0)).unwrap(), 2);
///     assert_eq!(atomic(numbers.recv()).unwrap(), 1);
/// });
/// ```
#[doc(alias = "SynchronousQueue", alias = "handshake")]
pub struct Channel<T>(pub(super) Board<T>);

handle!(Channel<T>);

impl<T: Clone + Send + Sync + 'static> Channel<T> {
    /// A new channel.
    pub fn new() -> Self {
        Self(Board::new("channel"))
    }

    /// Waits until a receiver has taken a clone of `value`.
    pub fn send(&self, value: T) -> Atm<'static, ()> {
        let board = self.0.clone();
        Atm::new(async move |cx| {
            let taken = TVar::new(None);
            let offer = board.offer(value, Some(Receipt { taken: taken.clone(), branch: 0 }));
            offer.post_and_wait(&cx, |tx| tx.check(tx.read(&taken)?.is_some())).await
        })
    }

    /// Waits for a sender, and takes its value.
    pub fn recv(&self) -> Atm<'static, T> {
        let board = self.0.clone();
        Atm::new(async move |cx| cx.isolated(|tx| board.take(tx, |_| true)).await)
    }

    /// Waits for a sender whose value passes `guard`. Other senders go on waiting.
    ///
    /// The guard runs inside a step, any number of times, so it should have no side effects.
    pub fn recv_if<'a>(&self, guard: impl Fn(&T) -> bool + Send + Sync + 'a) -> Atm<'a, T> {
        Select::new().recv_if(self, guard, identity).into()
    }
}

impl<T: Clone + Send + Sync + 'static> Default for Channel<T> {
    fn default() -> Self {
        Self::new()
    }
}
