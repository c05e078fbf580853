//! The runners, as futures.

use std::ops::ControlFlow::{Break, Continue};
use std::panic::Location;
use std::pin::pin;

use futures::future::{Either, select};
use stm_atm::open_seam::run_open_at;
use stm_atm::seam::{run_plain_on, start_plain};
use stm_atm::{Atm, CancelToken, Exception, Options, Step, Tx};

use crate::executor::{HOST, take_turn};
use crate::time::start_timeout;

static DEFAULT: Options = Options::new();

/// The options of operations that must be cancel safe.
pub(crate) fn alone() -> Options {
    Options::new().alone()
}

/// Runs `action` atomically and in isolation, and suspends this task while it retries. In all else
/// it is [`stm_atm::atomically`]. The action may run several times.
///
/// ```
/// # futures::executor::block_on(async {
/// let stock = stm_atm::TVar::new(3_u32);
/// stm_async::atomically(|tx| {
///     let left = tx.read(&stock)?;
///     tx.check(left > 0)?;
///     tx.write(&stock, left - 1)
/// })
/// .await?;
/// assert_eq!(stock.get(), 2);
/// # Ok::<(), stm_atm::Exception>(()) }).unwrap();
/// ```
///
/// # Errors
/// What the action threw, or a [`Misuse`](stm_atm::Misuse). The transaction then has no effect.
///
/// # Cancel safety
/// A future that is dropped before it is ready has had no effect, so a pop, a take or an acquire can be a
/// branch of `select!`. There is one exception. While it waits, the transaction may merge with an open one.
/// If their group has resources, or a second future of `atomically`, a partner may commit it, and a drop
/// after that loses the result. [`Options::alone`] rules this out. A timeout, a cancel token and
/// [`atomically_until`] report such a commit.
#[track_caller]
pub fn atomically<T, F>(mut action: F) -> impl Future<Output = Result<T, Exception>>
where
    F: FnMut(&Tx) -> Step<T>,
{
    let source = Location::caller();
    async move {
        take_turn!();
        match start_plain(&DEFAULT, &mut action, HOST, source) {
            Break(result) => result,
            Continue(waiting) => waiting.finish(action).await,
        }
    }
}

/// [`atomically`], with options. The future keeps a copy of them, so it can be spawned. A timeout
/// counts from when the future is first polled.
///
/// # Errors
/// Also a timeout or a cancellation, which leave no effect.
///
/// # Cancel safety
/// With [`Options::alone`], a future that is dropped before it is ready has had no effect.
/// Otherwise as for [`atomically`].
#[track_caller]
pub fn atomically_with<T, F>(
    options: &Options,
    action: F,
) -> impl Future<Output = Result<T, Exception>> + use<T, F>
where
    F: FnMut(&Tx) -> Step<T>,
{
    let (mut options, source) = (options.clone(), Location::caller());
    async move {
        let _timekeeper = start_timeout(&mut options);
        take_turn!();
        run_plain_on(&options, action, HOST, source).await
    }
}

/// Runs `action` as one transaction, and suspends this task until that ends. In all else it is
/// [`stm_atm::atomic`]. The action may run several times.
///
/// With the `tokio` feature, forks run on the runtime that polls this future. Without it, or outside
/// a runtime, they run on the library's own threads.
///
/// # Errors
/// Those of [`stm_atm::atomic`], or [`Exception::Cancelled`] if a runtime shut down under a fork. The
/// transaction then has no effect in memory, and its partners start again.
///
/// # Panics
/// A panic in the action or in one of its forks aborts the transaction, and resumes here.
///
/// # Cancel safety
/// Dropping the future undoes the transaction, kills its forks and starts its partners again. That always
/// holds if it has not merged, as a caller of services has not. It also holds if it is the only future in
/// its group whose result is not `()`, as a receiver is, and the group has no future of [`atomically`].
///
/// Otherwise a partner may commit the group once the action has returned. A drop after that loses the
/// result, though the `on_commit` hooks still run. [`Options::alone`] rules this out. A timeout, a cancel
/// token and [`atomic_until`] report such a commit.
///
/// A drop undoes a group with [resources](stm_atm::resources) until its decision, and not after it.
#[track_caller]
pub fn atomic<'a, T: 'a, A: Into<Atm<'a, T>>>(
    action: A,
) -> impl Future<Output = Result<T, Exception>> + use<'a, T, A> {
    let (action, source) = (action.into(), Location::caller());
    async move {
        take_turn!();
        run_open_at(&DEFAULT, action, HOST, source).await
    }
}

/// [`atomic`], with options. The future keeps a copy of them, so it can be spawned. A timeout counts
/// from when the future is first polled.
///
/// # Errors
/// Also a timeout or a cancellation, which leave no effect.
///
/// # Cancel safety
/// With [`Options::alone`], a future that is dropped before it is ready has had no effect.
/// Otherwise as for [`atomic`].
#[track_caller]
pub fn atomic_with<'a, T: 'a, A: Into<Atm<'a, T>>>(
    options: &Options,
    action: A,
) -> impl Future<Output = Result<T, Exception>> + use<'a, T, A> {
    let (mut options, action, source) = (options.clone(), action.into(), Location::caller());
    async move {
        let _timekeeper = start_timeout(&mut options);
        take_turn!();
        run_open_at(&options, action, HOST, source).await
    }
}

/// [`atomic_with`], but cancels the transaction when `stop` is ready. Unlike a `select!`, it is exact: it
/// gives the result if the transaction has committed, and otherwise [`Exception::Cancelled`].
///
/// ```
/// # use stm_atm::{Exception, Options, meetings::Exchanger};
/// # futures::executor::block_on(async {
/// let (stall, (hang_up, hung_up)) = (Exchanger::new(), futures::channel::oneshot::channel::<()>());
/// let trade = stm_async::atomic_until(&Options::new(), stall.exchange("cow"), hung_up);
/// drop(hang_up);
/// assert!(matches!(trade.await, Err(Exception::Cancelled)));
/// # });
/// ```
///
/// # Errors
/// As for [`atomic_with`].
///
/// # Cancel safety
/// Dropping this future is like dropping that of [`atomic_with`]. Only `stop` is exact.
#[track_caller]
pub fn atomic_until<'a, T: 'a, A: Into<Atm<'a, T>>, S: IntoFuture>(
    options: &Options,
    action: A,
    stop: S,
) -> impl Future<Output = Result<T, Exception>> + use<'a, T, A, S> {
    let (options, stopper) = stopped_by(options, stop);
    beside(stopper, atomic_with(&options, action))
}

/// [`atomically_with`], but cancels the transaction when `stop` is ready, as [`atomic_until`] does.
///
/// # Errors
/// As for [`atomically_with`].
///
/// # Cancel safety
/// Dropping this future is like dropping that of [`atomically_with`]. Only `stop` is exact.
#[track_caller]
pub fn atomically_until<T, F: FnMut(&Tx) -> Step<T>, S: IntoFuture>(
    options: &Options,
    action: F,
    stop: S,
) -> impl Future<Output = Result<T, Exception>> + use<T, F, S> {
    let (options, stopper) = stopped_by(options, stop);
    beside(stopper, atomically_with(&options, action))
}

/// Gives the options a new token, and a future that cancels it when `stop` or their own token says so.
fn stopped_by<S: IntoFuture>(
    options: &Options,
    stop: S,
) -> (Options, impl Future<Output = ()> + use<S>) {
    let (token, given) = (CancelToken::new(), stm_atm::seam::token(options).cloned());
    let (options, stop) = (options.clone().cancel_token(&token), stop.into_future());
    (options, async move {
        select(pin!(given.unwrap_or_default().cancelled()), pin!(stop)).await;
        token.cancel();
    })
}

/// The stopper is polled first, so a transaction that was stopped before it began does not run.
async fn beside<T>(stopper: impl Future<Output = ()>, transaction: impl Future<Output = T>) -> T {
    match select(pin!(stopper), pin!(transaction)).await {
        Either::Left(((), transaction)) => transaction.await,
        Either::Right((result, _)) => result,
    }
}

/// Waits until all the work for [resources](stm_atm::resources) that has begun by now is over, that of
/// dropped futures too. Await it before the runtime shuts down.
#[doc(alias = "shutdown")]
pub async fn flush() {
    stm_atm::open_seam::flush().await;
}
