//! The hand-over of turns in a line, racing with commits, arrivals and departures.

use std::pin::pin;
use std::task::{Context, Waker};

use stm_atm::containers::{Queue, Semaphore};
use stm_atm::{Atm, CancelToken, Options, atomic, atomic_with, atomically_with};
use stm_core::seam::run_plain;

use crate::explore::{check, check_without_alarms};
use crate::{beside, commit, is_set, zeros};

fn acquire(permits: &Semaphore) {
    commit(|tx| permits.acquire(tx));
}

fn release(permits: &Semaphore) {
    commit(|tx| permits.release(tx));
}

#[test]
fn each_item_reaches_a_waiter() {
    check_without_alarms(|_| {
        let queue = Queue::bounded(2);
        let poppers = [(); 4].map(|()| beside(&queue, |queue| commit(|tx| queue.pop(tx))));
        let pushers = [(); 3].map(|()| beside(&queue, |queue| commit(|tx| queue.push(tx, 1))));
        commit(|tx| queue.push(tx, 1));
        pushers.into_iter().for_each(|join| join());
        assert_eq!(poppers.map(|join| join()), [1; 4]);
    });
}

#[test]
fn waiters_take_turns_at_a_permit() {
    check_without_alarms(|_| {
        let permit = Semaphore::new(1);
        let take_turns = |permit: &Semaphore| {
            for _ in 0..2 {
                acquire(permit);
                release(permit);
            }
        };
        [(); 4].map(|()| beside(&permit, take_turns)).into_iter().for_each(|join| join());
        assert_eq!(commit(|tx| permit.available(tx)), 1);
    });
}

#[test]
fn a_waiter_that_leaves_passes_its_turn_on() {
    check_without_alarms(|_| {
        let shared = (Semaphore::new(0), CancelToken::new());
        let (permit, token) = &shared;
        let fickle = beside(&shared, |(permit, token)| {
            let options = Options::new().cancel_token(token);
            let result = atomically_with(&options, |tx| {
                permit.acquire(tx)?;
                tx.throw::<()>("no")
            });
            assert!(result.is_err());
        });
        let steady = [(); 2].map(|()| beside(permit, acquire));
        let releaser = beside(permit, |permit| (0..2).for_each(|_| release(permit)));
        token.cancel();
        fickle();
        releaser();
        steady.into_iter().for_each(|join| join());
    });
}

/// The eldest waiter is a future that is polled once, and dropped either before or after the end.
fn behind_a_future(is_dropped: bool) {
    let (permit, options) = (Semaphore::new(0), Options::new());
    let mut eldest = pin!(Some(run_plain(&options, |tx| permit.acquire(tx))));
    let future = eldest.as_mut().as_pin_mut().unwrap();
    assert!(future.poll(&mut Context::from_waker(Waker::noop())).is_pending());
    let others = [acquire, acquire, release, release].map(|work| beside(&permit, work));
    if is_dropped {
        eldest.set(None);
    }
    others.into_iter().for_each(|join| join());
}

#[test]
fn a_dropped_future_passes_its_turn_on() {
    check_without_alarms(|_| behind_a_future(true));
}

#[test]
fn an_unpolled_future_loses_its_turn() {
    check(|_| behind_a_future(false));
}

#[test]
fn an_offer_reaches_a_waiter_behind_one_that_never_merges() {
    check_without_alarms(|_| {
        let shared = (Semaphore::new(0), zeros());
        let (permit, [thanks]) = &shared;
        let alone = beside(permit, |permit| {
            atomically_with(&Options::new().alone(), |tx| permit.acquire(tx)).unwrap();
        });
        let grateful = beside(&shared, |(permit, [thanks])| {
            commit(|tx| permit.acquire(tx).and_then(|()| tx.write(thanks, 1)));
        });
        let giver = Atm::new(async |cx| {
            cx.isolated(|tx| permit.release(tx)).await?;
            cx.isolated(|tx| is_set(tx, thanks)).await
        });
        atomic(giver).unwrap();
        release(permit);
        grateful();
        alone();
    });
}

/// Each time that it is rolled back, the holder may be quicker than the one who is woken. It releases a
/// permit, as any number may, and its count of them then keeps that one out again.
fn behind_a_holder_of_the_count(is_stuck: bool) {
    let shared = (Semaphore::new(0), CancelToken::new(), is_stuck);
    let holder = beside(&shared, |(permits, token, is_stuck)| {
        let [never] = zeros();
        let action = Atm::new(async |cx| {
            cx.isolated(|tx| permits.release(tx)).await?;
            cx.isolated(|tx| permits.available(tx)).await?;
            match is_stuck {
                true => cx.isolated(|tx| is_set(tx, &never)).await,
                false => std::future::pending().await,
            }
        });
        atomic_with(&Options::new().cancel_token(token), action).unwrap_err();
    });
    release(&shared.0);
    shared.1.cancel();
    holder();
}

#[test]
fn a_stuck_holder_does_not_overtake_whom_it_was_rolled_back_for() {
    check(|_| behind_a_holder_of_the_count(true));
}

#[test]
fn a_slow_holder_does_not_overtake_whom_it_was_rolled_back_for() {
    check(|_| behind_a_holder_of_the_count(false));
}
