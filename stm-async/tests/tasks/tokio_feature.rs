//! Forks on the caller's runtime, and the cooperative budget.

use std::future::{pending, poll_fn};
use std::pin::pin;
use std::thread;
use std::time::Duration;

use futures::channel::mpsc::{TrySendError, unbounded};
use futures::executor::block_on;
use futures::{FutureExt, StreamExt};
use stm_async::{atomic, atomically, serve};
use stm_atm::meetings::Endpoint;
use stm_atm::{Atm, Cx, Exception, TVar, fork, isolated};
use stm_test_support::watched;
use tokio::runtime::{Builder, Handle, Runtime};
use tokio::task::coop::{consume_budget, has_budget_remaining};

use crate::support::{Call, drive_until, up};

fn current_thread() -> Runtime {
    Builder::new_current_thread().enable_time().build().unwrap()
}

#[test]
fn forks_and_their_forks_run_on_the_callers_runtime() {
    watched(|| {
        let ran_on = TVar::new(None);
        let record = ran_on.clone();
        let needs_tokio = Atm::new(async move |cx| {
            tokio::time::sleep(Duration::from_millis(1)).await;
            cx.isolated(record.write(Some(thread::current().id()))).await
        });
        current_thread().block_on(atomic(fork(fork(needs_tokio).map(drop)))).unwrap();
        assert_eq!(ran_on.get(), Some(thread::current().id()));
    });
}

#[test]
fn a_handler_runs_in_its_callers_task_and_in_the_services_runtime() {
    watched(|| {
        let home = Builder::new_multi_thread().build().unwrap();
        let endpoint = Endpoint::new();
        let locate = async |_, ()| Ok((Handle::current().id(), tokio::task::try_id()));
        let service = home.spawn(serve(endpoint.service(4, locate)));
        let call = endpoint.call(());
        let from_a_thread = stm_atm::atomic(call.clone()).unwrap();
        let from_elsewhere = current_thread().block_on(atomic(call.clone())).unwrap();
        assert_eq!([from_a_thread, from_elsewhere], [(home.handle().id(), None); 2]);
        let caller = home.spawn(atomic(call));
        let task = caller.id();
        assert_eq!(home.block_on(caller).unwrap().unwrap(), (home.handle().id(), Some(task)));
        stm_atm::atomically(|tx| endpoint.close(tx)).unwrap();
        home.block_on(service).unwrap().unwrap();
    });
}

#[test]
fn a_caller_is_left_in_doubt_if_the_services_runtime_shuts_down_under_a_decider() {
    watched(|| {
        let (endpoint, (deciding, mut is_deciding)) = (Endpoint::new(), unbounded());
        let stalling = endpoint.service(4, async move |cx: Cx, ()| {
            cx.decide_by(async move || {
                deciding.unbounded_send(())?;
                pending::<Result<(), TrySendError<()>>>().await
            })?;
            Ok(())
        });
        let call = endpoint.call(());
        let caller = thread::spawn(move || stm_atm::atomic(call));
        let home = current_thread();
        home.spawn(serve(stalling));
        home.block_on(is_deciding.next());
        drop(home);
        assert!(matches!(caller.join().unwrap(), Err(Exception::InDoubt)));
    });
}

#[test]
fn a_runtime_that_shuts_down_under_a_fork_cancels_its_tree_and_frees_its_partner() {
    watched(|| {
        for runtime in [current_thread(), Builder::new_multi_thread().build().unwrap()] {
            let (call, (served, mut has_served)) = (Call::default(), unbounded());
            let client = call.client();
            let client = thread::spawn(move || stm_atm::atomic(client));
            let stalls = call.server().then(async move |_, ()| {
                served.unbounded_send(())?;
                pending().await
            });
            let mut root = atomic(fork(stalls)).boxed();
            runtime.block_on(async {
                tokio::select! {
                    result = &mut root => panic!("the fork never ends, but gave {result:?}"),
                    _ = has_served.next() => {}
                }
            });
            let gone = runtime.handle().clone();
            drop(runtime);
            // A new attempt may be due, and must fork where the first one did.
            let entered = gone.enter();
            assert!(matches!(block_on(root), Err(Exception::Cancelled)));
            drop(entered);
            assert_eq!(call.count(), 0);
            stm_atm::atomic(call.server()).unwrap();
            client.join().unwrap().unwrap();
            assert_eq!(call.count(), 1);
        }
    });
}

#[test]
fn a_fork_on_a_runtime_that_has_gone_is_cancelled() {
    watched(|| {
        let (gone, count) = (current_thread().handle().clone(), TVar::new(0));
        let _entered = gone.enter();
        let result =
            block_on(atomic(isolated(up(&count)).and_then(|()| fork(isolated(up(&count))))));
        assert!(matches!(result, Err(Exception::Cancelled)));
        assert_eq!(count.get(), 0);
    });
}

#[test]
fn a_runtime_that_nobody_drives_holds_nobody_hostage() {
    watched(|| {
        let (runtime, count) = (current_thread(), TVar::new(0));
        let (claimed, mut has_claimed) = unbounded();
        let stalls = isolated(count.write(100)).then(async move |_, ()| {
            claimed.unbounded_send(())?;
            pending().await
        });
        runtime.spawn(atomic(fork(stalls)));
        runtime.block_on(has_claimed.next());
        stm_atm::atomically(up(&count)).unwrap();
        stm_atm::atomic(isolated(up(&count))).unwrap();
        drop(runtime);
        assert_eq!(count.get(), 2);
    });
}

#[test]
fn transactions_spend_the_budget_before_they_start() {
    watched(|| {
        current_thread().block_on(async {
            let count = TVar::new(0);
            let mut polls = 0;
            let mut spend = pin!(async {
                while has_budget_remaining() {
                    atomically(up(&count)).await.unwrap();
                }
            });
            poll_fn(|cx| {
                polls += 1;
                spend.poll_unpin(cx)
            })
            .await;
            let spent = count.get();
            assert!(spent > 0 && polls == 1);

            for mut refused in
                [atomically(up(&count)).boxed(), atomic(isolated(up(&count))).boxed()]
            {
                while has_budget_remaining() {
                    consume_budget().await;
                }
                drive_until(&mut refused, || true).await;
                assert_eq!(count.get(), spent);
            }
        });
    });
}

/// Runs `work` in a task, and in the main future, of each kind of runtime.
fn in_each_context(work: fn()) {
    watched(move || {
        for runtime in [current_thread(), Builder::new_multi_thread().build().unwrap()] {
            runtime.block_on(async { work() });
            runtime.block_on(runtime.spawn(async move { work() })).unwrap();
        }
    });
}

#[test]
fn a_nested_executor_outlasts_the_budget() {
    in_each_context(|| {
        let count = TVar::new(0);
        for _ in 0..200 {
            block_on(atomically(up(&count))).unwrap();
            block_on(atomic(isolated(up(&count)))).unwrap();
        }
        assert_eq!(count.get(), 400);
    });
}

#[test]
fn a_blocking_transaction_outlasts_the_budget() {
    in_each_context(|| {
        let count = tokio::sync::Mutex::new(0);
        let add = Atm::new(async |_| {
            *count.lock().await += 1;
            Ok(())
        });
        (0..200).for_each(|_| stm_atm::atomic(add.clone()).unwrap());
        drop(add);
        assert_eq!(count.into_inner(), 200);
    });
}

#[test]
fn forks_run_in_the_context_of_a_runtime_that_nobody_drives() {
    watched(|| {
        let (runtime, seen) = (current_thread(), TVar::new(None));
        let record = seen.clone();
        let look =
            Atm::new(async move |cx| cx.isolated(record.write(Some(Handle::current().id()))).await);
        let tree = fork(fork(look).map(drop));
        runtime.handle().block_on(atomic(tree.clone())).unwrap();
        let _entered = runtime.enter();
        block_on(atomic(tree)).unwrap();
        assert_eq!(seen.get(), Some(runtime.handle().id()));
        assert_eq!(runtime.metrics().num_alive_tasks(), 1);
    });
}
