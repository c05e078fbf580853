//! What a transaction asks of its executor: a place for its forks, and a turn for other tasks.

use std::cell::Cell;
use std::sync::Arc;

use futures::future::BoxFuture;
use stm_atm::open_seam::{Venue, spawn_on_pool};
use stm_atm::seam::{Host, explored, yield_now};

/// Transactions that a thread starts before its executor gets a turn; as many as tokio's budget.
const STREAK: u32 = 128;

/// How many transactions in a row yield, if none of them is polled again. One is too few: a `select!`
/// would go on to its next ready branch and never reach the executor. All is too many: a caller that
/// polls each future only once would be refused for ever.
const REFUSALS: u32 = 12;

thread_local! {
    static STARTED: Cell<u32> = const { Cell::new(0) };
}

/// Yields now and then. This comes before a transaction, where a drop loses nothing, and never
/// between a commit and its delivery.
///
/// It is a macro because a future for the usual case would cost a tenth of a short transaction.
macro_rules! take_turn {
    () => {
        if !$crate::executor::try_turn() {
            $crate::executor::wait_for_turn().await;
        }
    };
}

pub(crate) use take_turn;

/// Counts a transaction that need not yield. False, with no effect, if it may have to.
#[inline(always)]
pub(crate) fn try_turn() -> bool {
    let started = STARTED.get();
    let may_go = started < STREAK;
    #[cfg(feature = "tokio")]
    let may_go = may_go && crate::runtime::try_spend_budget();
    STARTED.set(started + u32::from(may_go));
    may_go
}

pub(crate) async fn wait_for_turn() {
    #[cfg(feature = "tokio")]
    if !crate::runtime::try_spend_budget() {
        yield_now().await;
        crate::runtime::try_spend_budget();
    }
    let started = STARTED.get();
    STARTED.set((started + 1) % (STREAK + REFUSALS));
    // An exploration must go the same way each time.
    if started >= STREAK && !explored::is_on() {
        yield_now().await;
        STARTED.set(0);
    }
}

/// The executor that polls a transaction, as the engine knows it.
pub(crate) const HOST: Host = Host {
    #[cfg(feature = "tokio")]
    runtime: Some(&crate::runtime::CURRENT),
    ..Host::spawning(spawn_fork)
};

/// The current runtime, for a service's handlers.
pub(crate) fn venue() -> Option<Arc<dyn Venue>> {
    #[cfg(feature = "tokio")]
    return crate::runtime::venue();
    #[cfg(not(feature = "tokio"))]
    None
}

fn spawn_fork(fork: BoxFuture<'static, ()>) {
    #[cfg(feature = "tokio")]
    if let Ok(runtime) = tokio::runtime::Handle::try_current() {
        return crate::runtime::spawn_fork(runtime, fork);
    }
    spawn_on_pool(fork);
}
