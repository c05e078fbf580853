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

/// What a waiter does with the variable, once that is above zero.
#[derive(Clone, Copy, PartialEq)]
enum Use {
    Reads,
    TakesOne,
}

#[derive(Default)]
struct Work {
    started: AtomicUsize,
    polls_and_attempts: AtomicUsize,
}

async fn pause(length: Duration) {
    atomically_with(&Options::new().timeout(length), down(&TVar::new(0))).await.unwrap_err();
}

fn crowd(executor: Executor, waiters: Language, usage: Use, options: Options, releaser: Language) {
    executor.run(|tasks| async move {
        let (gate, work) = (TVar::new(0), Arc::new(Work::default()));
        let waiter = |_| {
            let (gate, attempts, polls) = (gate.clone(), work.clone(), work.clone());
            let has_started = std::sync::Once::new();
            let wait = move |tx: &Tx| {
                attempts.polls_and_attempts.fetch_add(1, SeqCst);
                has_started.call_once(|| _ = attempts.started.fetch_add(1, SeqCst));
                let left = tx.read(&gate)?;
                tx.check(left > 0)?;
                if usage == Use::TakesOne { tx.write(&gate, left - 1) } else { Ok(()) }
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

        // The last attempts may still be ending. After that, a pause lets a busy waiter show itself.
        pause(Duration::from_millis(20)).await;
        let at_rest = work.polls_and_attempts.load(SeqCst);
        pause(Duration::from_millis(100)).await;
        assert_eq!(work.polls_and_attempts.load(SeqCst), at_rest, "waiters do no work");

        match releaser {
            Language::Plain => atomically(gate.write(CROWD)).await.unwrap(),
            Language::Open => {
                // The waiters must sleep on while it lingers, and all wake at its commit.
                let lingering = isolated(gate.write(CROWD))
                    .then(|_, ()| pause(Duration::from_millis(5)).map(Ok));
                atomic(lingering).await.unwrap();
            }
        }
        for task in waiting {
            task.await.unwrap();
        }
        assert_eq!(gate.get(), if usage == Use::TakesOne { 0 } else { CROWD });
        let work = work.polls_and_attempts.load(SeqCst);
        println!("{:.1} polls and attempts for each task", work as f64 / CROWD as f64);
        assert!(work <= MOST_WORK_EACH * CROWD);
    });
}

#[test]
fn plain_readers_with_timeouts() {
    crowd(
        Executor::FuturesLocalPool,
        Language::Plain,
        Use::Reads,
        Options::new().timeout(Duration::from_secs(3_600)),
        Language::Plain,
    );
}

#[test]
fn plain_takers() {
    crowd(
        Executor::TokioMultiThread,
        Language::Plain,
        Use::TakesOne,
        Options::new(),
        Language::Plain,
    );
}

#[test]
fn plain_takers_released_by_an_open_transaction() {
    crowd(
        Executor::TokioMultiThread,
        Language::Plain,
        Use::TakesOne,
        Options::new(),
        Language::Open,
    );
}

#[test]
fn open_takers() {
    crowd(
        Executor::TokioCurrentThread,
        Language::Open,
        Use::TakesOne,
        Options::new(),
        Language::Plain,
    );
}

#[test]
fn open_readers_released_by_an_open_transaction() {
    crowd(Executor::FuturesThreadPool, Language::Open, Use::Reads, Options::new(), Language::Open);
}

#[test]
fn open_takers_that_run_alone() {
    crowd(Executor::TokioMultiThread, Language::Open, Use::TakesOne, alone(), Language::Plain);
}
