//! Whoever parks is woken: a step that waits, a step that queues, and a root that has returned.

use stm_atm::containers::Semaphore;
use stm_atm::{Atm, CancelToken, Exception, Options, TVar, Tx, atomic, atomic_with, isolated};
use stm_model_check::{answer, ask, beside, commit, is_set, zeros};

use super::{Task, add, check, check_narrowly, hold, pause, values};

fn wait_for(flag: &TVar<u32>) -> Atm<'_, ()> {
    isolated(move |tx: &Tx| is_set(tx, flag))
}

#[test]
fn a_waiter_is_woken_by_a_plain_commit() {
    check(|| {
        let vars = zeros();
        let writer = beside(&vars, |[flag]| commit(|tx| tx.write(flag, 1)));
        atomic(wait_for(&vars[0])).unwrap();
        writer();
    });
}

#[test]
fn a_waiter_is_woken_by_an_open_commit() {
    check(|| {
        let vars = zeros();
        let writer = hold(&vars[0]);
        let waiter = beside(&vars, |[flag]| atomic(wait_for(flag)).unwrap());
        writer.finish().unwrap();
        waiter();
    });
}

#[test]
fn a_waiter_is_woken_by_its_token() {
    check(|| {
        let ([never], token) = (zeros(), CancelToken::new());
        let canceller = beside(&token, CancelToken::cancel);
        let result = atomic_with(&Options::new().cancel_token(&token), wait_for(&never));
        assert!(matches!(result, Err(Exception::Cancelled)));
        canceller();
    });
}

#[test]
fn a_waiter_is_woken_for_a_permit() {
    check(|| {
        let permits = Semaphore::new(0);
        let giver = beside(&permits, |permits| commit(|tx| permits.release(tx)));
        atomic(isolated(|tx: &Tx| permits.acquire(tx))).unwrap();
        giver();
    });
}

#[test]
fn a_queuer_is_woken_by_the_commit_of_the_holder() {
    check(|| {
        let vars = zeros();
        let holder = hold(&vars[0]);
        let queuer = beside(&vars, |[var]| atomic(add(var)).unwrap());
        holder.finish().unwrap();
        queuer();
        assert_eq!(values(&vars), [2]);
    });
}

#[test]
fn a_plain_queuer_is_woken_by_the_rollback_of_the_holder() {
    check(|| {
        let vars = zeros();
        let holder = hold(&vars[0]);
        let queuer = beside(&vars, |[var]| commit(|tx| tx.modify(var, |n| n + 1)));
        drop(holder);
        queuer();
        assert_eq!(values(&vars), [1]);
    });
}

#[test]
fn a_queuer_that_leaves_passes_its_turn_on() {
    check(|| {
        let vars @ [var] = &zeros();
        let (holder, elder) = (hold(var), Task::start(add(var)));
        holder.finish().unwrap();
        let younger = beside(vars, |[var]| atomic(add(var)).unwrap());
        drop(elder);
        younger();
        assert_eq!(values(vars), [2]);
    });
}

#[test]
fn a_queuer_is_woken_for_a_permit_that_is_handed_back() {
    check(|| {
        let permit = Semaphore::new(1);
        let holder = Task::start(Atm::new(async |cx| {
            cx.isolated(|tx| permit.acquire(tx)).await?;
            pause().await;
            Ok(())
        }));
        let queuer =
            beside(&permit, |permit| atomic(isolated(|tx: &Tx| permit.acquire(tx))).unwrap());
        drop(holder);
        queuer();
    });
}

/// The elder holds nothing, but it keeps its place at `x` while it queues for `y`. If the holder of `y`
/// has queued behind it at `x` by then, it is the elder's stop that closes the cycle.
#[test]
fn a_cycle_through_a_place_in_a_queue_is_broken_at_once() {
    check_narrowly(|| {
        let vars @ [x, y] = &zeros();
        let first = hold(x);
        let elder = Task::start(isolated(|tx: &Tx| tx.write(x, 5).and(tx.write(y, 5))));
        first.finish().unwrap();
        let younger = beside(vars, |[x, y]| {
            let both = Atm::new(async |cx| {
                cx.run(add(y)).await?;
                cx.run(add(x)).await
            });
            atomic(both).unwrap();
        });
        elder.finish().unwrap();
        younger();
        assert_eq!(x.get(), y.get());
    });
}

/// The server has no step left to be woken, so only its root's own waker can tell it of the commit.
#[test]
fn a_root_that_has_returned_is_woken_by_the_commit_of_its_group() {
    check(|| {
        let vars @ [asked, answered] = &zeros();
        let client = Task::start(ask(asked, answered));
        let server = beside(vars, |[asked, answered]| atomic(answer(asked, answered)).unwrap());
        client.finish().unwrap();
        server();
        assert_eq!(values(vars), [1, 1]);
    });
}
