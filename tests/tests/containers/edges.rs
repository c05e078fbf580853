//! Limits, closing, and faults that other libraries' containers have had.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::thread;

use fastrand::Rng;
use stm_core::containers::*;
use stm_core::{Tx, atomically};

use crate::{run, waiting, watched};

#[test]
fn a_drain_frees_exactly_the_capacity() {
    for capacity in [5, 70_000] {
        let queue = Queue::bounded(capacity);
        let fill = || (0..=capacity).filter(|&item| run(|tx| queue.try_push(tx, item))).count();
        assert_eq!(fill(), capacity);
        assert_eq!(run(|tx| queue.pop(tx)), 0);
        assert!(!run(|tx| queue.is_full(tx)));
        assert!(run(|tx| queue.drain(tx)).into_iter().eq(1..capacity));
        assert!(run(|tx| queue.is_empty(tx)));
        assert_eq!(fill(), capacity);
        assert!(run(|tx| queue.is_full(tx)));
    }
}

#[test]
fn one_transaction_can_empty_a_closed_queue_with_try_pop() {
    let queue = Queue::unbounded();
    run(|tx| queue.push(tx, 1).and_then(|()| queue.close(tx)));
    assert_eq!(run(|tx| Ok([queue.try_pop(tx)?, queue.try_pop(tx)?])), [Some(1), None]);
    assert!(atomically(|tx| queue.pop(tx)).unwrap_err().is::<Closed>());
}

#[test]
fn a_collected_map_keeps_the_last_value_of_each_key_through_sweeps() {
    let map: TMap<_, _> = (0..1000).map(|n| (n % 500, n.to_string())).collect();
    (500..5000).for_each(|absent| assert_eq!(run(|tx| map.get(tx, &absent)), None));
    assert_eq!(run(|tx| map.remove(tx, &7)), Some("507".to_owned()));
    assert_eq!(run(|tx| Ok((map.len(tx)?, map.get(tx, &7)?))), (499, None));
}

/// Takes keys from both ends in one step, among additions and undone branches.
#[test]
fn a_step_that_has_removed_many_keys_still_finds_each_end() {
    fn play(tx: &Tx, map: &TOrdMap<u32, u32>, model: &mut BTreeMap<u32, u32>, dice: &mut Rng) {
        for _ in 0..dice.usize(..40) {
            let (found, expected) = match dice.u8(..3) {
                0 => (map.last(tx), model.pop_last()),
                _ => (map.first(tx), model.pop_first()),
            };
            assert_eq!(found.unwrap(), expected);
            expected.inspect(|(key, _)| _ = map.remove(tx, key).unwrap());
            match (dice.u8(..40), dice.u32(..300)) {
                (0..3, key) => assert_eq!(map.insert(tx, key, 1).unwrap(), model.insert(key, 1)),
                (3, _) => {
                    let mut undone = model.clone();
                    tx.optional(|tx| (play(tx, map, &mut undone, dice), tx.retry::<()>()).1)
                        .unwrap();
                }
                _ => {}
            }
        }
    }
    for seed in 0..60 {
        let pairs = || (0..100).map(|key| (3 * key, 0));
        let map = TOrdMap::from_iter(pairs());
        let step = |tx: &Tx| {
            let (mut model, mut dice) = (BTreeMap::from_iter(pairs()), Rng::with_seed(seed));
            (0..6).for_each(|_| play(tx, &map, &mut model, &mut dice));
            Ok(Vec::from_iter(model))
        };
        let left = match seed % 2 {
            0 => run(step),
            _ => stm_atm::atomic(stm_atm::isolated(step)).unwrap(),
        };
        assert_eq!(run(|tx| map.to_vec(tx)), left);
    }
}

#[test]
fn counting_keys_clones_none() {
    static CLONES: AtomicUsize = AtomicUsize::new(0);

    #[derive(PartialEq, Eq, Hash)]
    struct Key(u32);

    impl Clone for Key {
        fn clone(&self) -> Self {
            CLONES.fetch_add(1, Ordering::Relaxed);
            Self(self.0)
        }
    }

    let set: TSet<_> = (0..1000).map(Key).collect();
    assert_eq!(run(|tx| Ok((set.len(tx)?, set.is_empty(tx)?))), (1000, false));
    assert_eq!(CLONES.load(Ordering::Relaxed), 0);
}

#[test]
fn more_items_than_a_queue_can_ever_hold_throw() {
    let queue = Queue::bounded(2);
    assert!(
        atomically(|tx| queue.push_all(tx, 0..3)).unwrap_err().to_string().contains("ever hold")
    );
    assert!(run(|tx| queue.is_empty(tx)));
}

#[test]
fn shared_strings_are_looked_up_by_str() {
    let set: TSet<Arc<str>> = ["pear", "fig"].into_iter().map(Arc::from).collect();
    assert!(run(|tx| Ok(set.remove(tx, "fig")? && !set.contains(tx, "plum")?)));
    assert_eq!(run(|tx| set.to_vec(tx)), [Arc::from("pear")]);
}

/// The queue is then dropped with its backlog, which must not recurse.
#[test]
fn a_reader_advances_through_a_backlog_that_keeps_growing() {
    watched(|| {
        let (queue, done) = (Queue::unbounded(), AtomicBool::new(false));
        (0..1_000_000).for_each(|item| run(|tx| queue.push(tx, item)));
        thread::scope(|scope| {
            scope.spawn(|| {
                while !done.load(Ordering::Relaxed) {
                    run(|tx| queue.push(tx, -1));
                }
            });
            let mut attempts = 0;
            let mut pop = || run(|tx| (attempts += 1, queue.pop(tx)).1);
            let in_order = (0..10_000).all(|expected| pop() == expected);
            done.store(true, Ordering::Relaxed);
            assert!(in_order);
            assert_eq!(attempts, 10_000);
        });
    });
}

#[test]
fn a_subscriber_far_behind_drops_without_recursion() {
    let channel = Broadcast::new();
    let subscriber = run(|tx| channel.subscribe(tx));
    let item = std::sync::Arc::new(());
    (0..100_000).for_each(|_| run(|tx| channel.push(tx, item.clone())));
    drop(subscriber);
    assert_eq!(std::sync::Arc::strong_count(&item), 1);
}

#[test]
fn closing_wakes_everyone_who_waits() {
    watched(|| {
        let (empty, full, channel) = (Queue::unbounded(), Queue::bounded(1), Broadcast::new());
        run(|tx| full.push(tx, ()));
        let (popped, pushed) = (empty.clone(), full.clone());
        let subscriber = run(|tx| channel.subscribe(tx));
        let waiters = [
            waiting(move |tx| popped.pop(tx)),
            waiting(move |tx| pushed.push(tx, ())),
            waiting(move |tx| subscriber.pop(tx)),
        ];
        run(|tx| empty.close(tx).and(full.close(tx)).and(channel.close(tx)));
        for waiter in waiters {
            assert_eq!(waiter.join().unwrap().unwrap_err().downcast().ok(), Some(Closed));
        }
    });
}

#[test]
fn a_subscriber_that_outlives_an_undo_starts_where_it_subscribed() {
    let channel = Broadcast::new();
    let mut escaped = None;
    let undone = atomically(|tx| {
        let subscriber = escaped.insert(channel.subscribe(tx)?);
        channel.push(tx, 1)?;
        subscriber.pop(tx)?;
        tx.throw::<()>("undo")
    });
    assert!(undone.is_err());
    run(|tx| channel.push(tx, 2));
    assert_eq!(run(|tx| escaped.as_ref().unwrap().try_pop(tx)), Some(2));
}

#[test]
fn too_many_permits_throw() {
    let semaphore = Semaphore::new(usize::MAX);
    assert!(atomically(|tx| semaphore.release(tx)).unwrap_err().to_string().contains("permits"));
    assert_eq!(run(|tx| semaphore.available(tx)), usize::MAX);
}

#[test]
#[should_panic(expected = "capacity of at least 1")]
fn a_queue_needs_room() {
    Queue::<u8>::bounded(0);
}

#[test]
#[should_panic(expected = "the len is 2 but the index is 2")]
fn an_index_must_be_in_bounds() {
    let array = TArray::new(2, 0);
    run(|tx| array.get(tx, 2));
}

#[test]
fn handles_cross_threads() {
    fn handle<T: Clone + Send + Sync + Unpin + std::fmt::Debug>() {}
    type Job = Parcel<std::cell::Cell<u8>>;
    handle::<(Job, Queue<Job>, TMVar<Job>, Promise<Job>, Broadcast<Job>, Subscriber<Job>)>();
    handle::<(TArray<Job>, TMap<u8, Job>, TSet<u8>, Semaphore, Timer)>();
    handle::<(TOrdMap<u8, Job>, TPriorityQueue<u8>, TRwLock)>();
}
