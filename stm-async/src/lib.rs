//! Await [`stm_atm`] transactions on any executor.
//!
//! [`atomically`] and [`atomic`] are the blocking runners as futures, on the same variables and the
//! same engine, so one group may hold threads and tasks. They may borrow, are `Send` when the action
//! and its result are, and never block the executor's thread.
//!
//! ```
//! use stm_atm::{Atm, TVar};
//!
//! let (question, answer) = (TVar::new(None), TVar::new(None));
//! let client = stm_async::atomic(Atm::new(async |cx| {
//!     cx.isolated(question.write(Some(21))).await?;
//!     cx.isolated(|tx| tx.replace(&answer, None)?.map_or_else(|| tx.retry(), Ok)).await
//! }));
//! let server = stm_async::atomically(|tx| {
//!     let Some(number) = tx.replace(&question, None)? else { return tx.retry() };
//!     tx.write(&answer, Some(2 * number))
//! });
//! let (reply, ()) = futures::executor::block_on(futures::future::try_join(client, server))?;
//! assert_eq!(reply, 42);
//! # Ok::<(), stm_atm::Exception>(())
//! ```
//!
//! [`atomically_until`] and [`atomic_until`] give up on a transaction when some future is ready, and tell
//! exactly whether it has committed.
//!
//! [`watch`] and [`results`] make streams, and [`QueueExt`] and [`ParcelQueueExt`] connect queues to
//! async code, as [`SubscriberExt`] does for broadcasts.
//!
//! With the `tokio` feature, forks run on the caller's runtime, each transaction spends a unit of the
//! task's cooperative budget, and timeouts, [`timer`]s and patience follow a paused clock.

#![forbid(unsafe_code)]

mod executor;
mod meetings;
mod queue;
mod run;
#[cfg(feature = "tokio")]
mod runtime;
mod sink;
mod stream;
mod subscriber;
mod time;

pub use meetings::{received, serve, serve_with};
pub use queue::{ParcelQueueExt, QueueExt};
pub use run::{
    atomic, atomic_until, atomic_with, atomically, atomically_until, atomically_with, flush,
};
pub use sink::QueueSink;
pub use stream::{TxStream, results, results_with, watch};
pub use subscriber::SubscriberExt;
pub use time::timer;
