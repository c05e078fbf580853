//! The synchronous channel.

use std::pin::pin;
use std::sync::Arc;

use super::board::{AnyBoard, Board, Receipt};
use crate::containers::Closed;
use crate::driver::{Call, IfSeen};
use crate::handle::handle;
use crate::{Atm, Step, Tx};

/// A channel with no buffer, for any number of senders and receivers. A send commits only together
/// with its receive. To wait on several channels, use [`Select`](super::Select).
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
        Self::named("channel")
    }

    /// A new channel with a name for diagnostics.
    pub fn named(name: impl Into<Arc<str>>) -> Self {
        Self(Board::new(name.into()))
    }

    /// Waits until a receiver has taken a clone of `value`.
    pub fn send(&self, value: T) -> Atm<'static, ()> {
        let board = self.0.clone();
        Atm::new(async move |caller| {
            let call = Call::new(&caller, IfSeen::Keep);
            let (cx, taken) = (call.cx(), board.new_var(&caller, "receipt", 0));
            cx.expect_taker(&taken);
            let receipt = || Some(Receipt { taken: taken.clone(), branch: 0, boards: None });
            let post_and_wait = async {
                let poster = cx.isolated(|tx| board.post(tx, value.clone(), receipt())).await?;
                let answer = |tx: &Tx| match tx.read(&taken)? {
                    0 => tx
                        .check(board.refuses(tx)?)
                        .and_then(|()| board.withdraw(tx, poster))
                        .map(|()| false),
                    _ => Ok(true),
                };
                cx.isolated(answer).await
            };
            let is_taken = call.run(pin!(post_and_wait)).await?;
            call.keep();
            if is_taken { Ok(()) } else { caller.throw(Closed) }
        })
    }

    /// Waits for a sender, and takes its value.
    pub fn recv(&self) -> Atm<'static, T> {
        let board = self.0.clone();
        crate::isolated(move |tx: &Tx| board.take(tx, None, None))
    }

    /// Waits for a sender whose value passes `guard`. Other senders go on waiting.
    ///
    /// The guard runs inside a step, any number of times, so it should have no side effects.
    pub fn recv_if<'a>(&self, guard: impl Fn(&T) -> bool + Send + Sync + 'a) -> Atm<'a, T> {
        let board = self.0.clone();
        crate::isolated(move |tx: &Tx| board.take(tx, None, Some(&guard)))
    }

    /// Makes every send and receive throw [`Closed`], those that are
    /// waiting too. Parties that have met go on.
    pub fn close(&self, tx: &Tx) -> Step<()> {
        self.0.close(tx)
    }

    /// Whether the channel has been closed.
    pub fn is_closed(&self, tx: &Tx) -> Step<bool> {
        self.0.is_closed(tx)
    }
}

impl<T: Clone + Send + Sync + 'static> Default for Channel<T> {
    fn default() -> Self {
        Self::new()
    }
}
