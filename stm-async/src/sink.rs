//! A queue as a `Sink`.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures::future::BoxFuture;
use futures::{FutureExt, Sink};
use stm_atm::Exception;
use stm_atm::containers::{Queue, SendError};

use crate::run::{alone, atomically_with};

type Sending<T> = BoxFuture<'static, Result<(), SendError<T>>>;

/// Pushes each item in a transaction of its own, and waits while the queue is full. An item that a
/// closed queue refuses comes back in the error.
///
/// Closing the sink closes the queue, for every producer. `StreamExt::forward` does that at the end
/// of its stream; `SinkExt::send_all` does not. Dropping the sink closes nothing.
///
/// # Panics
/// If it is closed inside a step.
///
/// # Cancel safety
/// The sink holds at most one item that is not yet in the queue. If a `send` future is dropped after
/// handing its item over, the next `flush`, `send` or `close` delivers it. If the sink is dropped,
/// so is that item, and it is not in the queue.
#[must_use = "a sink does nothing until it is polled"]
pub struct QueueSink<T> {
    send: Box<dyn Fn(T) -> Sending<T> + Send>,
    sending: Option<Sending<T>>,
    /// `None` once the queue is closed.
    closing: Option<BoxFuture<'static, Result<(), Exception>>>,
}

impl<T: 'static> QueueSink<T> {
    pub(crate) fn new<Item: Clone + Send + Sync + 'static>(
        queue: &Queue<Item>,
        send: fn(Queue<Item>, T) -> Sending<T>,
    ) -> Self {
        let (queue, closed) = (queue.clone(), queue.clone());
        Self {
            send: Box::new(move |item| send(queue.clone(), item)),
            sending: None,
            closing: Some(atomically_with(&alone(), move |tx| closed.close(tx)).boxed()),
        }
    }
}

impl<T> Sink<T> for QueueSink<T> {
    type Error = SendError<T>;

    fn poll_ready(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<(), SendError<T>>> {
        self.poll_flush(cx)
    }

    fn start_send(mut self: Pin<&mut Self>, item: T) -> Result<(), SendError<T>> {
        assert!(self.sending.is_none(), "`start_send` was called before `poll_ready` was ready");
        self.sending = Some((self.send)(item));
        Ok(())
    }

    fn poll_flush(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<(), SendError<T>>> {
        let Some(sending) = &mut self.sending else { return Poll::Ready(Ok(())) };
        let result = ready!(sending.poll_unpin(cx));
        self.sending = None;
        Poll::Ready(result)
    }

    fn poll_close(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Result<(), SendError<T>>> {
        ready!(self.as_mut().poll_flush(cx))?;
        if let Some(closing) = &mut self.closing {
            let result = ready!(closing.poll_unpin(cx));
            self.closing = None;
            result.unwrap_or_else(|misuse| panic!("a sink was closed inside a step: {misuse}"));
        }
        Poll::Ready(Ok(()))
    }
}

impl<T> fmt::Debug for QueueSink<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("QueueSink").finish_non_exhaustive()
    }
}
