//! The library's containers and meetings, under every schedule.

use std::time::Duration;

use futures::future::{join, join_all, join3};
use stm_async::{atomic, atomic_with, atomically};
use stm_atm::containers::{
    Broadcast, Counter, Promise, Queue, Semaphore, TMVar, TMap, TOrdMap, TPriorityQueue, TRwLock,
    Timer,
};
use stm_atm::joins::Mailbox;
use stm_atm::meetings::{Barrier, Channel, Exchanger, Select};
use stm_atm::{Atm, Options, TVar, Tx, isolated};

use super::{on_conflict, results};

#[test]
fn a_bounded_queue_keeps_each_producers_order() {
    let found = |options: Options| {
        results(async move |_| {
            let queue = &Queue::bounded(1);
            let push_both = Atm::new(async |cx| {
                cx.isolated(|tx| queue.push(tx, 1)).await?;
                cx.isolated(|tx| queue.push(tx, 2)).await
            });
            let pop_all = Atm::new(async |cx| {
                let pop = || cx.isolated(|tx| queue.pop(tx));
                Ok([pop().await?, pop().await?, pop().await?])
            });
            let pushes =
                [push_both, isolated(|tx| queue.push(tx, 9))].map(|one| atomic_with(&options, one));
            join(join_all(pushes), atomic_with(&options, pop_all)).await.1.unwrap()
        })
    };
    assert_eq!(found(on_conflict()), [[1, 2, 9], [1, 9, 2], [9, 1, 2]]);
    // The single push need not wait, so it joins nobody, and the others cannot end without it.
    assert_eq!(found(Options::new()), [[9, 1, 2]]);
}

#[test]
fn a_mailbox_gives_any_message_that_fits() {
    let found = results(async |_| {
        let mailbox = Mailbox::new();
        stm_atm::atomically(|tx| (1..=4).try_for_each(|n| mailbox.put(tx, n))).unwrap();
        let take = |tx: &Tx| mailbox.take_if(tx, |n| n % 2 == 0);
        atomically(|tx| Ok([take(tx)?, take(tx)?])).await.unwrap()
    });
    assert_eq!(found, [[2, 4], [4, 2]]);
}

#[test]
fn a_semaphore_is_not_oversold() {
    let found = results(async |scene| {
        let (permits, served) = (Semaphore::new(2), Counter::new(0));
        let enter = Atm::new(async |cx| {
            cx.isolated(|tx| permits.acquire(tx)).await?;
            cx.isolated(|tx| served.add(tx, 1)).await
        });
        let all = scene.until_rest(join_all([&enter; 3].map(atomic))).await;
        (all.is_some(), atomically(|tx| served.get(tx)).await.unwrap())
    });
    assert_eq!(found, [(false, 2)]);
}

#[test]
fn a_permit_comes_back_when_it_is_dropped() {
    let found = results(async |_| {
        let permits = Semaphore::new(1);
        let visit = async || drop(atomic(isolated(|tx| permits.permit(tx))).await.unwrap());
        join(visit(), visit()).await;
        atomically(|tx| permits.available(tx)).await.unwrap()
    });
    assert_eq!(found, [1]);
}

#[test]
fn one_key_of_a_map_is_new_to_exactly_one() {
    let found = results(async |_| {
        let map = &TMap::new();
        let insert = |me| atomic(isolated(move |tx| map.insert(tx, "key", me)));
        let (one, other) = join(insert(1), insert(2)).await;
        (one.unwrap(), other.unwrap())
    });
    assert_eq!(found, [(None, Some(1)), (Some(2), None)]);
}

#[test]
fn two_that_fill_a_range_only_if_it_is_empty_do_not_both() {
    let found = results(async |_| {
        let map = &TOrdMap::new();
        let fill = |key| {
            atomically(move |tx| match map.range(tx, 0..10)?.is_empty() {
                true => map.insert(tx, key, ()).map(drop),
                false => Ok(()),
            })
        };
        join(fill(3), fill(7)).await.0.unwrap();
        atomically(|tx| map.keys(tx)).await.unwrap()
    });
    assert_eq!(found, [[3], [7]]);
}

#[test]
fn a_priority_queue_gives_the_greatest_that_is_there() {
    let found = results(async |_| {
        let queue = &TPriorityQueue::new();
        let push_both = atomic(isolated(|tx| queue.push(tx, 1).and_then(|()| queue.push(tx, 5))));
        let pop = atomic(isolated(|tx| queue.pop(tx)));
        join3(push_both, atomic(isolated(|tx| queue.push(tx, 3))), pop).await.2.unwrap()
    });
    assert_eq!(found, [3, 5]);
}

#[test]
fn a_reader_that_has_the_lock_sees_no_half_of_a_write() {
    let found = results(async |_| {
        let (lock, x) = (&TRwLock::new(), &TVar::new(0));
        let write = Atm::new(async |cx| {
            cx.isolated(|tx| lock.acquire_write(tx).and_then(|()| tx.write(x, 1))).await?;
            cx.isolated(|tx| tx.write(x, 2).and_then(|()| lock.release_write(tx))).await
        });
        let read = Atm::new(async |cx| {
            cx.isolated(|tx| lock.acquire_read(tx)).await?;
            cx.isolated(|tx| lock.release_read(tx).and_then(|()| tx.read(x))).await
        });
        join(atomic(write), atomic(read)).await.1.unwrap()
    });
    assert_eq!(found, [0, 2]);
}

#[test]
fn a_value_passes_through_a_promise_a_slot_and_a_broadcast() {
    let found = results(async |_| {
        let (promise, slot, news) = (Promise::new(), TMVar::empty(), Broadcast::new());
        let reader = atomically(|tx| news.subscribe(tx)).await.unwrap();
        let relays = [
            isolated(|tx| news.push(tx, slot.take(tx)?)),
            isolated(|tx| slot.put(tx, promise.wait(tx)?)),
            isolated(|tx| promise.set(tx, 7).map(drop)),
        ];
        join(join_all(relays.map(atomic)), atomically(|tx| reader.pop(tx))).await.1.unwrap()
    });
    assert_eq!(found, [7]);
}

#[test]
fn a_timer_may_fire_before_a_letter_or_after() {
    let found = results(async |_| {
        let (inbox, timer) = (Queue::unbounded(), Timer::after(Duration::from_secs(3600)));
        let wait = atomically(|tx| {
            tx.or_else(|tx| inbox.pop(tx).map(Some), |tx| timer.wait(tx).map(|()| None))
        });
        join(wait, atomically(|tx| inbox.push(tx, 7))).await.0.unwrap()
    });
    assert_eq!(found, [None, Some(7)]);
}

#[test]
fn a_fair_choice_takes_each_branch_that_is_ready() {
    let found = results(async |_| {
        let is_ready = &[true, false, true].map(TVar::new);
        let branch = |at: usize| move |tx: &Tx| tx.check(tx.read(&is_ready[at])?).map(|()| at);
        atomically(|tx| tx.fair_choice((0..3).map(branch))).await.unwrap()
    });
    assert_eq!(found, [0, 2]);
}

#[test]
fn a_select_meets_exactly_one_sender() {
    let found = results(async |scene| {
        let (left, right) = (Channel::new(), Channel::new());
        let select = Select::new().fair().recv(&left, |n| n).recv(&right, |n| n);
        let send = async |action| scene.until_rest(atomic(action)).await.is_some();
        let (got, one, other) =
            join3(atomic(select), send(left.send(1)), send(right.send(2))).await;
        (got.unwrap(), one, other)
    });
    assert_eq!(found, [(1, true, false), (2, false, true)]);
}

#[test]
fn an_exchanger_swaps_and_a_barrier_leaves_one_out() {
    let swapped = results(async |_| {
        let exchanger = Exchanger::new();
        let both = join_all([1, 2].map(|mine| atomic(exchanger.exchange(mine)))).await;
        both.into_iter().flatten().collect::<Vec<_>>()
    });
    assert_eq!(swapped, [[2, 1]]);
    let left_out = results(async |scene| {
        let barrier = Barrier::new(2);
        let all = join_all((0..3).map(|_| scene.until_rest(atomic(barrier.wait())))).await;
        (0..3).filter(|&at| all[at].is_none()).collect::<Vec<_>>()
    });
    assert_eq!(left_out, [[0], [1], [2]]);
}
