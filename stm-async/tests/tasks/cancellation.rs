//! Futures that are dropped, or left unpolled.

use std::future::{pending, poll_fn};
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::task::{Context, Poll, Wake, Waker};

use futures::FutureExt;
use futures::channel::oneshot;
use futures::executor::block_on;
use futures::future::{BoxFuture, try_join};
use stm_async::{atomic, atomic_with, atomically, atomically_with};
use stm_atm::containers::Queue;
use stm_atm::{Atm, CancelToken, Exception, Options, TVar, isolated};
use stm_test_support::watched;

use crate::support::{
    Call, Executor, alone, down, drive_until, leave_waiting, on_every_executor, up, yield_now,
};

type Transaction = BoxFuture<'static, Result<(), Exception>>;

/// Drops `future` at its given moment: even ones come before a poll, odd ones after. True if it was
/// ready first.
async fn drop_at(moment: u32, mut future: Transaction) -> bool {
    let mut moments = 0..moment;
    poll_fn(move |cx| {
        if moments.next().is_none() {
            return Poll::Ready(false);
        }
        match future.poll_unpin(cx) {
            Poll::Ready(result) => Poll::Ready(result.map(|()| true).unwrap()),
            Poll::Pending if moments.next().is_none() => Poll::Ready(false),
            Poll::Pending => Poll::Pending,
        }
    })
    .await
}

/// Has an await point between any two steps, and ends by counting in `done` with a fork.
fn leisurely(first: Atm<'static, ()>, done: &TVar<u32>) -> Atm<'static, ()> {
    let count = isolated(up(done));
    Atm::new(async move |cx| {
        yield_now().await;
        cx.run(first).await?;
        yield_now().await;
        cx.fork(count).await?;
        yield_now().await;
        Ok(())
    })
}

#[test]
fn a_drop_at_any_await_point_is_all_or_nothing_and_the_partner_goes_on() {
    on_every_executor(|tasks| async move {
        for drops_client in [true, false] {
            for moment in 0.. {
                let (call, done) = (Call::default(), TVar::new(0));
                let (victim, partner) = match drops_client {
                    true => (call.client(), call.server()),
                    false => (call.server(), call.client()),
                };
                let victim = leisurely(victim, &done);
                let mut partner = tasks.spawn(atomic(partner));
                let was_ready = drop_at(moment, atomic(victim.clone()).boxed()).await;
                assert_eq!(call.count(), done.get());
                if done.get() == 0 {
                    assert!(!was_ready);
                    leave_waiting(&mut partner).await;
                    atomic(&victim).await.unwrap();
                }
                partner.await.unwrap();
                assert_eq!((call.count(), done.get()), (1, 1));
                if was_ready {
                    assert!(moment > 6, "it has at least three await points");
                    break;
                }
            }
        }
    });
}

#[test]
fn without_a_partner_a_drop_at_any_await_point_leaves_nothing() {
    on_every_executor(|_| async {
        for options in [alone(), Options::new()] {
            for moment in 0.. {
                let done = TVar::new(0);
                let action = leisurely(isolated(up(&done)), &done);
                let was_ready = drop_at(moment, atomic_with(&options, action).boxed()).await;
                // A claim that was left behind would show its tentative value here.
                let seen = atomic(isolated(done.read())).await.unwrap();
                assert_eq!(seen, if was_ready { 2 } else { 0 });
                if was_ready {
                    break;
                }
            }
        }
    });
}

struct Signal(std::sync::mpsc::Sender<()>);

impl Wake for Signal {
    fn wake(self: Arc<Self>) {
        let _ = self.0.send(());
    }
}

#[test]
fn a_last_fork_leaves_the_commit_to_its_root() {
    watched(|| {
        for options in [alone(), Options::new()] {
            let count = TVar::new(0);
            let (release, released) = oneshot::channel::<()>();
            let (released, step) = (released.shared(), isolated(up(&count)));
            let late = Atm::new(async move |cx| {
                released.await?;
                cx.run(step).await
            });
            let mut root = atomic_with(&options, stm_atm::fork(late)).boxed();
            let (signal, woken) = std::sync::mpsc::channel();
            let waker = Waker::from(Arc::new(Signal(signal)));
            assert!(root.poll_unpin(&mut Context::from_waker(&waker)).is_pending());
            release.send(()).unwrap();
            woken.recv().unwrap();
            drop(root);
            assert_eq!(count.get(), 0);
        }
    });
}

#[test]
fn a_drop_kills_the_forks() {
    on_every_executor(|_| async {
        let (held, killed) = oneshot::channel::<()>();
        let held = Arc::new(held);
        let endless = Atm::new(async move |_| {
            let _held = held;
            pending().await
        });
        let mut root = atomic(stm_atm::fork(endless)).boxed();
        leave_waiting(&mut root).await;
        drop(root);
        assert_eq!(killed.await, Err(oneshot::Canceled));
    });
}

#[test]
fn an_unpolled_future_holds_nobody_hostage() {
    on_every_executor(|_| async {
        for options in [Options::new(), alone()] {
            let (count, has_claim) = (TVar::new(0), AtomicBool::new(false));
            let slow = Atm::new(async |cx| {
                cx.isolated(count.modify(|n| n + 100)).await?;
                has_claim.store(true, SeqCst);
                yield_now().await;
                Ok(())
            });
            let rivals: [Transaction; 3] = [
                atomically(up(&count)).boxed(),
                atomic(isolated(up(&count))).boxed(),
                atomic_with(&alone(), isolated(up(&count))).boxed(),
            ];
            for rival in rivals {
                let before = count.get();
                let mut unpolled = atomic_with(&options, &slow).boxed();
                drive_until(&mut unpolled, || has_claim.swap(false, SeqCst)).await;
                rival.await.unwrap();
                assert_eq!(count.get(), before + 1);
                unpolled.await.unwrap();
                assert_eq!(count.get(), before + 101);
            }
        }
    });
}

#[test]
fn an_unpolled_partner_does_not_keep_others_from_meeting() {
    on_every_executor(|_| async {
        let call = Call::default();
        let plain_server = |tx: &_| down(&call.asked)(tx).and_then(|()| up(&call.answered)(tx));
        let idlers = [
            atomic(call.client()).boxed(),
            atomic(call.server()).boxed(),
            atomically(plain_server).boxed(),
        ];
        for mut unpolled in idlers {
            leave_waiting(&mut unpolled).await;
            try_join(atomic(call.client()), atomic(call.server())).await.unwrap();
        }
        assert_eq!(call.count(), 3);
    });
}

/// A `select!` loop pops numbers while another branch cancels it 100,000 times.
fn select_loop(pop: fn(Queue<u32>) -> BoxFuture<'static, Result<u32, Exception>>, push_open: bool) {
    for executor in [Executor::TokioMultiThread, Executor::FuturesLocalPool] {
        executor.run(|tasks| async move {
            let (queue, cancelled) = (Queue::bounded(2), Arc::new(AtomicU32::new(0)));
            let (producer_queue, progress) = (queue.clone(), cancelled.clone());
            let producer = tasks.spawn(async move {
                let (queue, mut sent) = (producer_queue, 0);
                while progress.load(SeqCst) < 100_000 {
                    let push = |tx: &_| queue.push(tx, sent);
                    match push_open && sent % 8 == 0 {
                        true => atomic(isolated(push).then(|_, ()| yield_now().map(Ok))).await,
                        false => atomically(push).await,
                    }
                    .unwrap();
                    sent += 1;
                    // The consumer runs dry, and is cancelled while it waits.
                    let until = progress.load(SeqCst) + sent % 16;
                    while progress.load(SeqCst) < until {
                        yield_now().await;
                    }
                }
                atomically(|tx| queue.close(tx)).await.unwrap();
                sent
            });
            let mut received = 0;
            loop {
                tokio::select! {
                    item = pop(queue.clone()) => {
                        let Ok(item) = item else { break };
                        assert_eq!(item, received);
                        received += 1;
                    }
                    () = yield_now() => { cancelled.fetch_add(1, SeqCst); }
                }
            }
            assert_eq!(received, producer.await);
            assert!(received > 0 && cancelled.load(SeqCst) >= 100_000);
        });
    }
}

#[test]
fn a_select_loop_of_plain_transactions_loses_and_duplicates_nothing() {
    select_loop(|queue| atomically(move |tx| queue.pop(tx)).boxed(), false);
}

#[test]
fn a_select_loop_of_alone_plain_transactions_is_exact_beside_open_ones() {
    select_loop(|queue| atomically_with(&alone(), move |tx| queue.pop(tx)).boxed(), true);
}

#[test]
fn a_select_loop_of_alone_open_transactions_loses_and_duplicates_nothing() {
    select_loop(|queue| atomic_with(&alone(), isolated(move |tx: &_| queue.pop(tx))).boxed(), true);
}

/// Leaves a server's future unpolled, and its transaction committed by the client.
async fn committed_by_partner(
    options: &Options,
    call: &Call,
    hook: &Arc<AtomicU32>,
) -> Transaction {
    let hook = hook.clone();
    let server = call.server().then(async move |cx, ()| {
        let hook = move || _ = hook.fetch_add(1, SeqCst);
        cx.isolated(|tx| tx.on_commit(hook.clone())).await
    });
    let mut server = atomic_with(options, server).boxed();
    // Only the client has a result, so the commit comes in its poll.
    let mut client = pin!(atomic(call.client().map(|()| "answered")));
    poll_fn(|cx| {
        let client = client.poll_unpin(cx);
        if client.is_pending() {
            assert!(server.poll_unpin(cx).is_pending());
        }
        client
    })
    .await
    .unwrap();
    server
}

#[test]
fn a_drop_after_a_partners_commit_loses_the_result_but_runs_the_hooks() {
    watched(|| {
        let (call, hook) = (Call::default(), Arc::default());
        drop(block_on(committed_by_partner(&Options::new(), &call, &hook)));
        assert_eq!((call.count(), hook.load(SeqCst)), (1, 1));
    });
}

#[test]
fn cancelling_a_token_and_awaiting_is_exact() {
    on_every_executor(|_| async {
        let (call, token) = (Call::default(), CancelToken::new());
        let options = Options::new().cancel_token(&token);
        let too_late = committed_by_partner(&options, &call, &Arc::default()).await;
        let mut in_time = atomic_with(&options, call.server()).boxed();
        leave_waiting(&mut in_time).await;
        token.cancel();
        assert!(too_late.await.is_ok());
        assert!(matches!(in_time.await, Err(Exception::Cancelled)));
        assert_eq!(call.count(), 1);
    });
}
