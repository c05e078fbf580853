//! Streams that run one transaction for each item.

use std::fmt;
use std::pin::Pin;
use std::task::{Context, Poll};

use futures::stream::{BoxStream, Fuse, FusedStream, Stream, StreamExt, unfold};
use stm_atm::{Exception, Options, Step, TVar, Tx, seam};

use crate::run::{alone, atomically_with};

/// A stream that runs one transaction for each item, and none until that item is asked for.
///
/// # Cancel safety
/// The stream owns the transaction under way, so dropping a `next()` future loses nothing.
#[must_use = "a stream does nothing until it is polled"]
pub struct TxStream<'a, T>(Fuse<BoxStream<'a, T>>);

impl<'a, T> TxStream<'a, T> {
    pub(crate) fn new(items: impl Stream<Item = T> + Send + 'a) -> Self {
        Self(items.boxed().fuse())
    }
}

impl<T> Stream for TxStream<'_, T> {
    type Item = T;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<T>> {
        self.0.poll_next_unpin(cx)
    }
}

impl<T> FusedStream for TxStream<'_, T> {
    fn is_terminated(&self) -> bool {
        self.0.is_terminated()
    }
}

impl<T> fmt::Debug for TxStream<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TxStream").finish_non_exhaustive()
    }
}

/// The variable's committed value, and then its latest one whenever a transaction has committed a
/// write to it, even of an equal value. A slow reader skips values, but always gets the last. The
/// stream never shows a tentative value, never merges and never ends.
///
/// ```
/// # use futures::StreamExt;
/// # futures::executor::block_on(async {
/// let level = stm_atm::TVar::new(1);
/// let mut levels = stm_async::watch(&level);
/// assert_eq!(levels.next().await, Some(1));
/// stm_async::atomically(level.write(2)).await?;
/// stm_async::atomically(level.write(3)).await?;
/// assert_eq!(levels.next().await, Some(3));
/// # Ok::<(), stm_atm::Exception>(()) }).unwrap();
/// ```
///
/// # Panics
/// The stream panics if it is polled inside a step.
///
/// # Cancel safety
/// Dropping a `next()` future, or the stream, has no effect on anything.
pub fn watch<T: Clone + Send + Sync + 'static>(var: &TVar<T>) -> TxStream<'static, T> {
    TxStream::new(unfold((var.clone(), None), |(var, seen)| async move {
        let read = atomically_with(&alone(), |tx| read_newer(tx, &var, seen)).await;
        let (value, version) = read.unwrap_or_else(|misuse| polled_in_a_step(&misuse));
        Some((value, (var, Some(version))))
    }))
}

fn read_newer<T: Clone + 'static>(tx: &Tx, var: &TVar<T>, seen: Option<u64>) -> Step<(T, u64)> {
    // The version is the value's only if no commit came between them. A second miss is a conflict.
    loop {
        let version = seam::version(var);
        let value = tx.read_ref(var)?;
        if seam::version(var) == version {
            tx.check(seen != Some(version))?;
            return Ok((value.clone(), version));
        }
    }
}

/// For streams whose transactions can fail in no other way.
pub(crate) fn polled_in_a_step(misuse: &Exception) -> ! {
    panic!("a stream was polled inside a step: {misuse}")
}

/// The results of running `action` again and again, each time as by
/// [`atomically`](crate::atomically). An exception is the last item.
///
/// ```
/// # use futures::{StreamExt, TryStreamExt};
/// # futures::executor::block_on(async {
/// let next = stm_atm::TVar::new(0);
/// let tickets = stm_async::results(|tx| tx.replace(&next, tx.read(&next)? + 1));
/// assert_eq!(tickets.take(3).try_collect::<Vec<_>>().await?, [0, 1, 2]);
/// # Ok::<(), stm_atm::Exception>(()) }).unwrap();
/// ```
///
/// # Cancel safety
/// Dropping a `next()` future loses nothing. Dropping the stream while it waits for an item is like
/// dropping an [`atomically`](crate::atomically) future.
pub fn results<'a, T: Send + 'a>(
    action: impl FnMut(&Tx) -> Step<T> + Send + 'a,
) -> TxStream<'a, Result<T, Exception>> {
    results_with(&Options::new(), action)
}

/// [`results`], with options for each transaction. After a timeout the stream goes on; any other
/// exception is the last item.
///
/// # Cancel safety
/// Dropping a `next()` future loses nothing. With [`Options::alone`], nor does dropping the stream.
pub fn results_with<'a, T: Send + 'a>(
    options: &Options,
    action: impl FnMut(&Tx) -> Step<T> + Send + 'a,
) -> TxStream<'a, Result<T, Exception>> {
    TxStream::new(unfold(Some((options.clone(), action)), |state| async move {
        let (options, mut action) = state?;
        let result = atomically_with(&options, &mut action).await;
        let goes_on = matches!(result, Ok(_) | Err(Exception::TimedOut));
        Some((result, goes_on.then_some((options, action))))
    }))
}
