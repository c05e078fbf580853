//! Waiting costs memory only while it lasts. One test, because the count is the process's.

use std::alloc::System;
use std::pin::pin;
use std::task::{Context, Waker};
use std::time::Duration;

use futures::FutureExt;
use futures::future::BoxFuture;
use stats_alloc::{INSTRUMENTED_SYSTEM, StatsAlloc};
use stm_async::{atomic_with, atomically_with};
use stm_atm::{CancelToken, Exception, Options, TVar, Tx, atomically, isolated};

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

type Wait<'a> = BoxFuture<'a, Result<(), Exception>>;

fn live_bytes() -> usize {
    let stats = ALLOCATOR.stats();
    stats.bytes_allocated.saturating_sub(stats.bytes_deallocated)
}

/// The second poll is for a future that yields before it starts.
fn waiting(mut wait: Wait<'_>) -> Wait<'_> {
    for _ in 0..2 {
        assert!(pin!(&mut wait).poll(&mut Context::from_waker(Waker::noop())).is_pending());
    }
    wait
}

fn stays_flat(what: &str, rounds: usize, mut round: impl FnMut()) {
    (0..100).for_each(|_| round());
    let before = live_bytes();
    (0..rounds).for_each(|_| round());
    let growth = live_bytes().saturating_sub(before);
    assert!(growth < 4 * rounds, "{what} kept {growth} bytes");
}

fn bytes_for_each<'a>(crowd: usize, wait: impl Fn() -> Wait<'a>) -> usize {
    let before = live_bytes();
    let waiters: Vec<_> = (0..crowd).map(|_| waiting(wait())).collect();
    live_bytes().saturating_sub(before) / waiters.len()
}

#[test]
fn memory_is_flat_in_waits_and_linear_in_waiters() {
    let (shutdown, work, token) = (TVar::new(false), TVar::new(false), CancelToken::new());
    let either = |tx: &Tx| tx.check(tx.read(&shutdown)? || tx.replace(&work, false)?);
    let limited = Options::new().timeout(Duration::from_secs(3_600)).cancel_token(&token);
    let plain = |options: &Options| atomically_with(options, either).boxed();
    let open = |options: &Options| atomic_with(options, isolated(either)).boxed();
    let serve = |wait| {
        let wait = waiting(wait);
        atomically(work.write(true)).unwrap();
        futures::executor::block_on(wait).unwrap();
    };
    stays_flat("plain waits", 1_000_000, || serve(plain(&Options::new())));
    stays_flat("plain waits with limits", 200_000, || serve(plain(&limited)));
    stays_flat("dropped plain waits", 100_000, || drop(waiting(plain(&limited))));
    stays_flat("open waits with limits", 50_000, || serve(open(&limited)));
    stays_flat("dropped open waits", 50_000, || drop(waiting(open(&limited))));

    type Waiter<'a, F> = &'a dyn Fn(&Options) -> F;
    let waiters: [(_, Waiter<_>); 2] = [("plain", &plain), ("open", &open)];
    for (what, wait) in waiters {
        let [few, many] = [10_000, 100_000].map(|crowd| bytes_for_each(crowd, || wait(&limited)));
        println!("{what}: {few} bytes each for 10,000 waiters, {many} for 100,000");
        assert!(many < 2 * few && many < 4_096);
    }
}
