//! Blocking sends and receives that move their values.

use std::error::Error;
use std::fmt;

use super::{Closed, Parcel, Queue};
use crate::{Exception, Options, atomically_with};

/// A send that left no effect, with the value that it was given.
#[non_exhaustive]
pub struct SendError<T> {
    /// The value that was not sent.
    pub value: T,
    /// A thrown [`Closed`], a timeout, a cancellation or a misuse.
    pub cause: Exception,
}

impl<T> SendError<T> {
    /// Whether the send failed because the queue is closed.
    pub fn is_closed(&self) -> bool {
        self.cause.downcast_ref::<Closed>().is_some()
    }
}

impl<T> fmt::Debug for SendError<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("SendError").field("cause", &self.cause).finish_non_exhaustive()
    }
}

impl<T> fmt::Display for SendError<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the value was not sent: {}", self.cause)
    }
}

impl<T> Error for SendError<T> {}

impl<T: Send + 'static> Queue<Parcel<T>> {
    /// Moves `value` into the queue in a transaction of its own, and blocks while the queue is full.
    ///
    /// ```
    /// # use std::sync::mpsc;
    /// # use stm_core::containers::Queue;
    /// struct Job(mpsc::Sender<u32>);
    ///
    /// let jobs = Queue::bounded(8);
    /// let (reply, answer) = mpsc::channel();
    /// jobs.send(Job(reply))?;
    /// drop(jobs.recv()?);
    /// assert_eq!(answer.try_recv(), Err(mpsc::TryRecvError::Disconnected));
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    /// Gives the value back if the queue is closed, or if this is called inside a transaction.
    pub fn send(&self, value: T) -> Result<(), SendError<T>> {
        self.send_with(&Options::new(), value)
    }

    /// [`send`](Self::send), with options.
    ///
    /// # Errors
    /// Also gives the value back after a timeout or a cancellation.
    pub fn send_with(&self, options: &Options, value: T) -> Result<(), SendError<T>> {
        let parcel = Parcel::new(value);
        let Err(cause) = atomically_with(options, |tx| self.push(tx, parcel.clone())) else {
            return Ok(());
        };
        // A partner's exception can carry the parcel out. If it was opened there, it was delivered.
        parcel.take().map_or(Ok(()), |value| Err(SendError { value, cause }))
    }

    /// Moves the front value out in a transaction of its own, and blocks while the queue is empty.
    /// Gives `None` once it is closed and empty. Parcels that were already opened are skipped.
    ///
    /// # Errors
    /// If this is called inside a transaction.
    pub fn recv(&self) -> Result<Option<T>, Exception> {
        self.recv_with(&Options::new())
    }

    /// [`recv`](Self::recv), with options.
    ///
    /// # Errors
    /// Also a timeout or a cancellation, which take no value.
    pub fn recv_with(&self, options: &Options) -> Result<Option<T>, Exception> {
        loop {
            match atomically_with(options, |tx| self.pop(tx)).map(|parcel| parcel.take()) {
                Ok(None) => {}
                Ok(value) => return Ok(value),
                Err(exception) => return exception.downcast().map(|Closed| None),
            }
        }
    }
}
