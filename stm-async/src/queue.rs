//! Queues as streams and sinks, and sends and receives that move their values.

use futures::FutureExt;
use futures::stream::unfold;
use stm_atm::containers::{Closed, Parcel, Queue, SendError};
use stm_atm::{Exception, Options, seam};

use crate::run::{alone, atomically_with};
use crate::sink::QueueSink;
use crate::stream::{TxStream, polled_in_a_step};

mod sealed {
    pub trait Sealed {}

    impl<T> Sealed for super::Queue<T> {}
}

/// A [`Queue`] as a `Stream` and a `Sink`. Their transactions run [`alone`](Options::alone).
///
/// ```
/// use futures::{StreamExt, future, stream};
/// use stm_async::QueueExt;
/// use stm_atm::containers::Queue;
///
/// let numbers = Queue::bounded(2);
/// let producer = stream::iter(1..=5).map(Ok).forward(numbers.sink());
/// let consumer = numbers.stream().collect::<Vec<_>>();
/// let (sent, received) = futures::executor::block_on(future::join(producer, consumer));
/// assert!(sent.is_ok());
/// assert_eq!(received, [1, 2, 3, 4, 5]);
/// ```
pub trait QueueExt<T>: sealed::Sealed {
    /// Pops items until the queue is closed and empty. Each item goes to one consumer.
    ///
    /// # Panics
    /// The stream panics if it is polled inside a step.
    ///
    /// # Cancel safety
    /// Dropping a `next()` future, or the stream, takes no item.
    fn stream(&self) -> TxStream<'static, T>;

    /// Pushes items. See [`QueueSink`], for cancel safety too.
    fn sink(&self) -> QueueSink<T>;
}

impl<T: Clone + Send + Sync + 'static> QueueExt<T> for Queue<T> {
    fn stream(&self) -> TxStream<'static, T> {
        TxStream::new(unfold(self.clone(), |queue| async move {
            let item = pop(&queue, &alone()).await;
            Some((item.unwrap_or_else(|misuse| polled_in_a_step(&misuse))?, queue))
        }))
    }

    fn sink(&self) -> QueueSink<T> {
        QueueSink::new(self, |queue, value: T| {
            Box::pin(async move {
                let pushed = atomically_with(&alone(), |tx| queue.push(tx, value.clone())).await;
                pushed.map_err(|cause| seam::send_error(value, cause))
            })
        })
    }
}

/// Moves values that are not `Clone` through a [`Queue`] of [`Parcel`]s, each in a transaction of its
/// own. The futures keep a handle to the queue, so they can be spawned.
///
/// The methods without options run [`alone`](Options::alone), which makes them cancel safe.
///
/// ```
/// use futures::channel::oneshot;
/// use stm_async::ParcelQueueExt;
/// use stm_atm::containers::Queue;
///
/// # futures::executor::block_on(async {
/// let jobs = Queue::bounded(8);
/// let (reply, answer) = oneshot::channel();
/// jobs.send_async(reply).await?;
/// if let Some(reply) = jobs.recv_async().await? {
///     reply.send(42).unwrap();
/// }
/// assert_eq!(answer.await, Ok(42));
/// # Ok::<(), Box<dyn std::error::Error>>(()) }).unwrap();
/// ```
pub trait ParcelQueueExt<T>: sealed::Sealed {
    /// Moves `value` into the queue, and waits while that is full.
    ///
    /// # Errors
    /// Gives the value back if the queue is closed, or if this is polled inside a step.
    ///
    /// # Cancel safety
    /// If the future is dropped before it is ready, the value is dropped with it and was not sent.
    /// To get it back, use a timeout or a token with [`send_async_with`](Self::send_async_with).
    fn send_async(
        &self,
        value: T,
    ) -> impl Future<Output = Result<(), SendError<T>>> + Send + use<Self, T>;

    /// [`send_async`](Self::send_async), with options.
    ///
    /// # Errors
    /// Also gives the value back after a timeout or a cancellation.
    ///
    /// # Cancel safety
    /// With [`Options::alone`], as for `send_async`. Otherwise a dropped future has sent nothing
    /// either, but for the exception that [`atomically`](crate::atomically) describes.
    fn send_async_with(
        &self,
        options: &Options,
        value: T,
    ) -> impl Future<Output = Result<(), SendError<T>>> + Send + use<Self, T>;

    /// Moves the front value out, and waits while the queue is empty. Gives `None` once it is closed
    /// and empty. Parcels that were already opened are skipped.
    ///
    /// # Errors
    /// If this is polled inside a step.
    ///
    /// # Cancel safety
    /// A future that is dropped before it is ready has taken no value.
    fn recv_async(
        &self,
    ) -> impl Future<Output = Result<Option<T>, Exception>> + Send + use<Self, T>;

    /// [`recv_async`](Self::recv_async), with options.
    ///
    /// # Errors
    /// Also a timeout or a cancellation, which take no value.
    ///
    /// # Cancel safety
    /// With [`Options::alone`], as for `recv_async`. Otherwise a dropped future has taken no value
    /// either, but for the exception that [`atomically`](crate::atomically) describes.
    fn recv_async_with(
        &self,
        options: &Options,
    ) -> impl Future<Output = Result<Option<T>, Exception>> + Send + use<Self, T>;

    /// Receives values until the queue is closed and empty.
    ///
    /// # Panics
    /// The stream panics if it is polled inside a step.
    ///
    /// # Cancel safety
    /// Dropping a `next()` future, or the stream, takes no value.
    fn value_stream(&self) -> TxStream<'static, T>;

    /// Sends values. See [`QueueSink`], for cancel safety too.
    fn value_sink(&self) -> QueueSink<T>;
}

impl<T: Send + 'static> ParcelQueueExt<T> for Queue<Parcel<T>> {
    fn send_async(
        &self,
        value: T,
    ) -> impl Future<Output = Result<(), SendError<T>>> + Send + use<T> {
        send(self.clone(), alone(), value)
    }

    fn send_async_with(
        &self,
        options: &Options,
        value: T,
    ) -> impl Future<Output = Result<(), SendError<T>>> + Send + use<T> {
        send(self.clone(), options.clone(), value)
    }

    fn recv_async(&self) -> impl Future<Output = Result<Option<T>, Exception>> + Send + use<T> {
        recv(self.clone(), alone())
    }

    fn recv_async_with(
        &self,
        options: &Options,
    ) -> impl Future<Output = Result<Option<T>, Exception>> + Send + use<T> {
        recv(self.clone(), options.clone())
    }

    fn value_stream(&self) -> TxStream<'static, T> {
        TxStream::new(unfold(self.clone(), |queue| async move {
            let value = queue.recv_async().await;
            Some((value.unwrap_or_else(|misuse| polled_in_a_step(&misuse))?, queue))
        }))
    }

    fn value_sink(&self) -> QueueSink<T> {
        QueueSink::new(self, |queue, value| send(queue, alone(), value).boxed())
    }
}

async fn pop<T: Clone + Send + Sync + 'static>(
    queue: &Queue<T>,
    options: &Options,
) -> Result<Option<T>, Exception> {
    match atomically_with(options, |tx| queue.pop(tx)).await {
        Ok(item) => Ok(Some(item)),
        Err(exception) => exception.downcast().map(|Closed| None),
    }
}

async fn send<T: Send + 'static>(
    queue: Queue<Parcel<T>>,
    options: Options,
    value: T,
) -> Result<(), SendError<T>> {
    let parcel = Parcel::new(value);
    let Err(cause) = atomically_with(&options, |tx| queue.push(tx, parcel.clone())).await else {
        return Ok(());
    };
    // A partner's exception can carry the parcel out. If it was opened there, it was delivered.
    open(&parcel).map_or(Ok(()), |value| Err(seam::send_error(value, cause)))
}

async fn recv<T: Send + 'static>(
    queue: Queue<Parcel<T>>,
    options: Options,
) -> Result<Option<T>, Exception> {
    while let Some(parcel) = pop(&queue, &options).await? {
        if let Some(value) = open(&parcel) {
            return Ok(Some(value));
        }
    }
    Ok(None)
}

/// The parcel's own transaction has ended, so no undo of one around this future could put it back.
fn open<T: Send + 'static>(parcel: &Parcel<T>) -> Option<T> {
    seam::outside(|| parcel.open())
}
