//! Faults of waiting and cancellation that other STMs have shipped.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use futures::FutureExt;
use futures::channel::oneshot;
use futures::future::{Either, select, try_join_all};
use stm_async::{atomic, atomic_with, atomically, atomically_with};
use stm_atm::{Atm, CancelToken, Exception, Itm, Options, TVar, Tx, check, isolated};

use crate::support::{Executor, alone, down, leave_waiting, on_every_executor, up, yield_now};

#[test]
fn a_commit_between_the_read_and_the_retry_is_not_missed() {
    on_every_executor(|_| async {
        for is_open in [false, true] {
            let flag = TVar::new(false);
            let wait = |tx: &Tx| {
                let is_set = tx.read(&flag)?;
                if !is_set {
                    let set = || stm_atm::atomically(flag.write(true));
                    thread::scope(|scope| scope.spawn(set).join().unwrap())?;
                }
                tx.check(is_set)
            };
            let result =
                if is_open { atomic(isolated(wait)).await } else { atomically(wait).await };
            result.unwrap();
        }
    });
}

#[test]
fn two_tasks_pass_a_turn_a_million_times() {
    Executor::TokioMultiThread.run(|tasks| async move {
        let turn = TVar::new(0_u32);
        let players = [0, 1].map(|parity| {
            let turn = turn.clone();
            tasks.spawn(async move {
                for mine in (parity..1_000_000).step_by(2) {
                    atomically(|tx| tx.check(tx.replace(&turn, mine + 1)? == mine)).await?;
                }
                Ok::<_, Exception>(())
            })
        });
        try_join_all(players).await.unwrap();
        assert_eq!(turn.get(), 1_000_000);
    });
}

#[test]
fn a_choice_wakes_for_each_branch() {
    on_every_executor(|tasks| async move {
        let branches: [TVar<u32>; 3] = Default::default();
        for (is_open, branch) in
            [false, true].into_iter().flat_map(|is| (0..3).map(move |n| (is, n)))
        {
            let take = |n: usize| down(&branches[n]).map(move |()| n);
            let any = take(0).or_else(take(1).or_else(take(2)));
            let mut waiter =
                if is_open { atomic(isolated(any)).boxed() } else { atomically(any).boxed() };
            leave_waiting(&mut waiter).await;
            let waiter = tasks.spawn(waiter);
            atomically(up(&branches[branch])).await.unwrap();
            assert_eq!(waiter.await.unwrap(), branch);
        }
    });
}

#[test]
fn each_of_ten_waiters_gets_the_one_permit() {
    on_every_executor(|tasks| async move {
        let (permit, satisfied) = (TVar::new(1), Arc::new(AtomicU32::new(0)));
        let waiters = (0..10).map(|_| {
            let (permit, satisfied) = (permit.clone(), satisfied.clone());
            tasks.spawn(async move {
                // Those who have had it go on competing until all have.
                let mut turns = 0;
                while satisfied.load(SeqCst) < 10 {
                    atomically(down(&permit)).await?;
                    turns += 1;
                    satisfied.fetch_add(u32::from(turns == 1), SeqCst);
                    yield_now().await;
                    atomically(up(&permit)).await?;
                }
                Ok::<_, Exception>(turns)
            })
        });
        assert!(try_join_all(waiters).await.unwrap().iter().all(|&turns| turns > 0));
    });
}

/// Each of 1,000 waiters commits and says so, or leaves no trace.
#[test]
fn a_cancellation_that_races_a_wake_up_is_exact() {
    on_every_executor(|tasks| async move {
        let (gate, token) = (TVar::new(false), CancelToken::new());
        let (stop, stopped) = oneshot::channel::<()>();
        let stopped = stopped.shared();
        let mut waiters = Vec::new();
        for number in 0..1_000 {
            let trace = TVar::new(0);
            let pass = gate.read().and_then(check).and_then({
                let trace = trace.clone();
                move |()| up(&trace)
            });
            let options = match number % 4 {
                0 | 1 => Options::new().cancel_token(&token),
                2 => Options::new(),
                _ => alone(),
            };
            let mut waiter = match number % 2 {
                0 => atomically_with(&options, pass).boxed(),
                _ => atomic_with(&options, isolated(pass)).boxed(),
            };
            leave_waiting(&mut waiter).await;
            let stopped = stopped.clone();
            let said_so = tasks.spawn(async move {
                if number % 4 < 2 {
                    return waiter.await.is_ok();
                }
                matches!(select(stopped, waiter).await, Either::Right((Ok(()), _)))
            });
            waiters.push((trace, said_so));
        }
        let canceller = tasks.spawn(async move {
            token.cancel();
            drop(stop);
        });
        atomically(gate.write(true)).await.unwrap();
        canceller.await;
        for (trace, said_so) in waiters {
            assert_eq!(u32::from(said_so.await), trace.get());
        }
    });
}

#[test]
fn a_member_that_times_out_or_is_dropped_leaves_the_rest_waiting() {
    on_every_executor(|tasks| async move {
        let arrived = TVar::new(0);
        let counter = arrived.clone();
        let party = Atm::new(async move |cx| {
            cx.isolated(up(&counter)).await?;
            cx.isolated(|tx| tx.check(tx.read(&counter)? == 3)).await
        });
        let mut patient = tasks.spawn(atomic(party.clone()));
        let hasty = atomic_with(&Options::new().timeout(Duration::from_millis(10)), &party).await;
        assert!(matches!(hasty, Err(Exception::TimedOut)));
        leave_waiting(&mut atomic(&party).boxed()).await;
        leave_waiting(&mut patient).await;
        assert_eq!(arrived.get(), 0);
        try_join_all([atomic(&party), atomic(&party)]).await.unwrap();
        patient.await.unwrap();
        assert_eq!(arrived.get(), 3);
    });
}
