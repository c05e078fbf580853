//! The ways between the two languages, and the blocking runner.

use stm_core::seam::sync::Arc;
use stm_core::{Exception, Itm, Options, Tx, seam};

use crate::driver::run_open_at;
use crate::{Atm, Cx, ForkId};

/// The open action that runs `action` as one step. See [`Cx::isolated`].
#[track_caller]
pub fn isolated<'a, T: Send + 'a>(action: impl Itm<T> + 'a) -> Atm<'a, T> {
    let (action, at) = (Arc::new(action), std::panic::Location::caller());
    Atm::new(move |cx: Cx| async move { cx.isolated_at(at, move |tx: &Tx| action(tx)).await })
}

/// The open action that starts `action` as another participant. See [`Cx::fork`].
#[doc(alias = "forkATM")]
pub fn fork<'a>(action: impl Into<Atm<'static, ()>>) -> Atm<'a, ForkId> {
    let action = action.into();
    Atm::new(move |cx: Cx| async move { cx.fork(action).await })
}

/// Runs `action` as one transaction, and blocks this thread until that ends.
///
/// The transaction merges with another only if both wait, and one needs what the other has written. It
/// commits when all its partners and their forks have returned. The action may run several times.
///
/// # Errors
/// What the action or one of its forks threw, a resource's refusal, a [`Misuse`](crate::Misuse),
/// [`Exception::CallDropped`] or [`Exception::InDoubt`]. The transaction then has no effect in memory,
/// and its partners start again.
///
/// # Panics
/// A panic in the action or in one of its forks aborts the transaction, and resumes here.
#[track_caller]
pub fn atomic<'a, T: 'a>(action: impl Into<Atm<'a, T>>) -> Result<T, Exception> {
    atomic_with(&Options::new(), action)
}

/// [`atomic`], with options.
///
/// # Errors
/// Also a timeout or a cancellation.
#[track_caller]
pub fn atomic_with<'a, T: 'a>(
    options: &Options,
    action: impl Into<Atm<'a, T>>,
) -> Result<T, Exception> {
    seam::may_start(true)?;
    let run =
        run_open_at(options, action.into(), seam::Host::THREAD, std::panic::Location::caller());
    // A task's budget is renewed only when it yields, which it cannot while this blocks it.
    #[cfg(feature = "__tokio")]
    let run = tokio::task::coop::unconstrained(run);
    seam::block_on(run)
}
