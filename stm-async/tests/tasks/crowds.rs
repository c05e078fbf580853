//! 100,000 tasks wait on one variable. Work is counted in polls and attempts, never in time.

use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use futures::FutureExt;
use stm_async::{atomic, atomic_with, atomically, atomically_with};
use stm_atm::{Options, TVar, Tx, isolated};

use crate::support::{Executor, alone, down, yield_now};

const CROWD: usize = 100_000;
/// A generous constant. Anything quadratic costs thousands for each task.
const MOST_WORK_EACH: usize = 24;

#[derive(Clone, Copy, PartialEq)]
enum Language {
    Plain,
    Open,
}

#[derive(Default)]
struct Work {
    started: AtomicUsize,
    polls_and_attempts: AtomicUsize,
}

async fn pause(length: Duration) {
    atomically_with(&Options::new().timeout(length), down(&TVar::new(0))).await.unwrap_err();
}

fn crowd(executor: Executor, waiters: Language, options: Options, releaser: Language) {
    executor.run(|tasks| async move {
        let (gate, work) = (TVar::new(false), Arc::new(Work::default()));
        let waiter = |_| {
            let (gate, attempts, polls) = (gate.clone(), work.clone(), work.clone());
            let has_started = std::sync::Once::new();
            let wait = move |tx: &Tx| {
                attempts.polls_and_attempts.fetch_add(1, SeqCst);
                has_started.call_once(|| _ = attempts.started.fetch_add(1, SeqCst));
                tx.check(tx.read(&gate)?)
            };
            let mut wait = match waiters {
                Language::Plain => atomically_with(&options, wait).boxed(),
                Language::Open => atomic_with(&options, isolated(wait)).boxed(),
            };
            tasks.spawn(poll_fn(move |cx| {
                polls.polls_and_attempts.fetch_add(1, SeqCst);
                wait.poll_unpin(cx)
            }))
        };
        let waiting: Vec<_> = (0..CROWD).map(waiter).collect();
        while work.started.load(SeqCst) < CROWD {
            yield_now().await;
        }

        // The pause only gives a busy waiter the time to show itself.
        let at_rest = work.polls_and_attempts.load(SeqCst);
        pause(Duration::from_millis(100)).await;
        assert_eq!(work.polls_and_attempts.load(SeqCst), at_rest, "waiters do no work");

        match releaser {
            Language::Plain => atomically(gate.write(true)).await.unwrap(),
            Language::Open => atomic(isolated(gate.write(true))).await.unwrap(),
        }
        for task in waiting {
            task.await.unwrap();
        }
        let work = work.polls_and_attempts.load(SeqCst);
        println!("{:.1} polls and attempts for each task", work as f64 / CROWD as f64);
        assert!(work <= MOST_WORK_EACH * CROWD);
    });
}

#[test]
fn plain_waiters() {
    crowd(Executor::TokioMultiThread, Language::Plain, Options::new(), Language::Plain);
}

#[test]
fn plain_waiters_with_timeouts() {
    let options = Options::new().timeout(Duration::from_secs(3_600));
    crowd(Executor::FuturesLocalPool, Language::Plain, options, Language::Plain);
}

#[test]
fn plain_waiters_released_by_an_open_transaction() {
    crowd(Executor::TokioMultiThread, Language::Plain, Options::new(), Language::Open);
}

#[test]
fn open_waiters() {
    crowd(Executor::TokioCurrentThread, Language::Open, Options::new(), Language::Plain);
}

#[test]
fn open_waiters_released_by_an_open_transaction() {
    crowd(Executor::FuturesThreadPool, Language::Open, Options::new(), Language::Open);
}

#[test]
fn open_waiters_that_run_alone() {
    crowd(Executor::TokioMultiThread, Language::Open, alone(), Language::Plain);
}
