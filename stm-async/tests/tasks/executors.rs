//! What holds on every executor: meetings, forks, limits and fairness.

use std::future::pending;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use futures::FutureExt;
use futures::future::{select, try_join, try_join_all};
use stm_async::{atomic, atomic_with, atomically, atomically_with};
use stm_atm::{Atm, CancelToken, Exception, Misuse, Options, TVar, atm, fork, isolated};
use stm_test_support::watched;

use crate::support::{Call, Executor, down, leave_waiting, on_every_executor, up};

#[test]
fn partners_meet_across_tasks_within_one_task_and_with_threads() {
    on_every_executor(|tasks| async move {
        let call = Call::default();
        for _ in 0..100 {
            let server = tasks.spawn(atomic(call.server()));
            try_join(tasks.spawn(atomic(call.client())), server).await.unwrap();
            try_join(atomic(call.client()), atomic(call.server())).await.unwrap();
            try_join(atomic(call.server()), atomic(call.client())).await.unwrap();
        }
        let server = call.server();
        let thread = thread::spawn(move || (0..100).try_for_each(|_| stm_atm::atomic(&server)));
        for _ in 0..100 {
            atomic(call.client()).await.unwrap();
        }
        thread.join().unwrap().unwrap();
        assert_eq!(call.count(), 400);
    });
}

#[test]
fn forks_commit_with_their_root_or_abort_it() {
    on_every_executor(|_| async {
        let (count, call) = (TVar::new(0), Call::default());
        let forks = atm::sequence((0..20).map(|_| fork(isolated(up(&count)))));
        atomic(&forks).await.unwrap();
        atomic(fork(call.server()).and_then(|_| call.client())).await.unwrap();
        let failure = atomic(forks.and_then(|_| fork(atm::throw("no")))).await.unwrap_err();
        assert_eq!((failure.to_string().as_str(), count.get(), call.count()), ("no", 20, 1));
    });
}

#[test]
fn timeouts_need_no_timer_of_the_executor() {
    on_every_executor(|_| async {
        let (never, call) = (TVar::new(0), Call::default());
        for timeout in [Duration::ZERO, Duration::from_millis(5)] {
            let (options, start) = (Options::new().timeout(timeout), Instant::now());
            let results = [
                atomically_with(&options, down(&never)).await,
                atomic_with(&options, call.client()).await,
                atomic_with(&options, Atm::new(|_| pending())).await,
                atomic_with(&options, fork(call.client()).map(drop)).await,
            ];
            assert!(results.iter().all(|result| matches!(result, Err(Exception::TimedOut))));
            assert!(start.elapsed() >= 4 * timeout);
            atomically_with(&options, call.served.write(0)).await.unwrap();
        }
        assert_eq!(call.count(), 0);
    });
}

#[test]
fn a_token_ends_waiting_transactions() {
    on_every_executor(|tasks| async move {
        let (never, call, token) = (TVar::new(0), Call::default(), CancelToken::new());
        let options = Options::new().cancel_token(&token);
        let mut plain = atomically_with(&options, down(&never)).boxed();
        let mut open = atomic_with(&options, call.client()).boxed();
        leave_waiting(&mut plain).await;
        leave_waiting(&mut open).await;
        let waiting = [tasks.spawn(plain), tasks.spawn(open)];
        token.cancel();
        for task in waiting {
            assert!(matches!(task.await, Err(Exception::Cancelled)));
        }
        assert_eq!(call.count(), 0);
    });
}

#[test]
fn a_panic_resumes_in_the_task_and_leaves_it_usable() {
    on_every_executor(|_| async {
        let count = TVar::new(0);
        let panicking = || Atm::<()>::new(async |_| panic!("expected"));
        let plain = atomically::<(), _>(|tx| up(&count)(tx).map(|()| panic!("expected")));
        let open = atomic(isolated(up(&count)).and_then(|()| panicking()));
        let forked = atomic(isolated(up(&count)).and_then(|()| fork(panicking()).map(drop)));
        for transaction in [plain.boxed(), open.boxed(), forked.boxed()] {
            let panic = AssertUnwindSafe(transaction).catch_unwind().await.unwrap_err();
            assert_eq!(panic.downcast_ref(), Some(&"expected"));
            atomically(up(&count)).await.unwrap();
        }
        assert_eq!(count.get(), 3);
    });
}

#[test]
fn a_future_that_is_polled_inside_a_step_is_a_misuse() {
    watched(|| {
        let count = TVar::new(0);
        let results = stm_atm::atomically(|_| {
            let plain = futures::executor::block_on(atomically(up(&count)));
            Ok([plain, futures::executor::block_on(atomic(isolated(up(&count))))])
        });
        for result in results.unwrap() {
            assert!(matches!(result, Err(Exception::Misuse(Misuse::NestedTransaction))));
        }
        assert_eq!(count.get(), 0);
    });
}

/// Fails if a task that loops on `round` keeps the executor's only thread.
fn lets_others_run<F: Future<Output = ()> + Send + 'static>(round: fn(TVar<u32>) -> F) {
    for executor in Executor::SINGLE_THREADED {
        executor.run(|tasks| async move {
            let (count, other_ran) = (TVar::new(0), Arc::new(AtomicBool::new(false)));
            let flag = other_ran.clone();
            let _other = tasks.spawn(async move { flag.store(true, Ordering::SeqCst) });
            while !other_ran.load(Ordering::SeqCst) {
                round(count.clone()).await;
                assert!(count.get() < 10_000, "the other task starves");
            }
        });
    }
}

#[test]
fn ready_transactions_let_other_tasks_run() {
    lets_others_run(|count| async move { atomically(up(&count)).await.unwrap() });
    lets_others_run(|count| async move { atomic(isolated(up(&count))).await.unwrap() });
    lets_others_run(|count| async move {
        let (left, right) = (atomically(up(&count)).boxed(), atomically(up(&count)).boxed());
        select(left, right).await.factor_first().0.unwrap();
    });
}

#[test]
fn a_caller_that_polls_only_once_is_not_refused_for_ever() {
    let count = TVar::new(0);
    (0..10_000).for_each(|_| drop(atomically(up(&count)).now_or_never()));
    assert!(count.get() > 9_000);
}

#[test]
fn tasks_lose_no_increment() {
    on_every_executor(|tasks| async move {
        let count = TVar::new(0);
        let workers = (0..4).map(|worker| {
            let count = count.clone();
            tasks.spawn(async move {
                for round in 0..25_000 {
                    match (worker + round) % 100 {
                        0 => atomic(isolated(up(&count))).await?,
                        _ => atomically(up(&count)).await?,
                    }
                }
                Ok::<_, Exception>(())
            })
        });
        try_join_all(workers).await.unwrap();
        assert_eq!(count.get(), 100_000);
    });
}
