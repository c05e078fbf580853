//! Which operations conflict. The second commits in the middle of the first's attempt.

use stm_core::containers::*;
use stm_core::{Step, TVar, Tx};

use crate::{elsewhere, run, waiting, watched};

fn conflict<A, B: Send>(
    first: impl Fn(&Tx) -> Step<A>,
    second: impl Fn(&Tx) -> Step<B> + Sync,
) -> bool {
    let (mut attempts, forces_validation) = (0, TVar::new(()));
    run(|tx| {
        attempts += 1;
        first(tx)?;
        if attempts == 1 {
            elsewhere(|| run(&second));
        }
        tx.write(&forces_validation, ())
    });
    attempts > 1
}

#[test]
fn an_untracked_read_sees_the_latest_value_and_causes_no_conflict() {
    let (number, name) = (TVar::new(0), TVar::new(String::new()));
    let change = |tx: &Tx| {
        tx.modify(&number, |number| number + 1)?;
        tx.update(&name, |name| name.push('x'))
    };
    let look = |tx: &Tx| Ok((tx.read_untracked(&number)?, tx.read_untracked(&name)?.len()));
    assert!(!conflict(look, change));
    assert!(conflict(|tx| look(tx).and(tx.read(&number)), change));
    let seen = run(|tx| {
        let before = look(tx)?;
        elsewhere(|| run(change));
        let after = look(tx)?;
        change(tx)?;
        Ok([before, after, look(tx)?])
    });
    assert_eq!(seen, [(2, 2), (3, 3), (4, 4)]);
}

/// Enough lookups of other keys to sweep every part of the map several times.
fn churn(map: &TMap<u32, u32>) {
    (1_000_000..1_005_000).for_each(|key| assert_eq!(run(|tx| map.get(tx, &key)), None));
}

#[test]
fn producers_and_consumers_pass_each_other() {
    for queue in [Queue::unbounded(), Queue::bounded(2), Queue::bounded(5)] {
        let push = |tx: &Tx| queue.push(tx, String::new());
        run(push);
        for _ in 0..150 {
            assert!(!conflict(push, |tx| queue.pop(tx)));
            assert!(!conflict(|tx| queue.pop(tx), push));
        }
        assert!(conflict(|tx| queue.try_pop(tx), |tx| queue.pop(tx)));
    }
}

/// Nearly full, so that each push needs the room that the last pop has made.
#[test]
fn producers_and_consumers_pass_each_other_in_a_large_queue() {
    const CAPACITY: u32 = 65_537;
    let queue = Queue::bounded(CAPACITY as usize);
    run(|tx| queue.push_all(tx, 1..CAPACITY));
    for _ in 0..150 {
        assert!(!conflict(|tx| queue.push(tx, 0), |tx| queue.pop(tx)));
        assert!(!conflict(|tx| queue.pop(tx), |tx| queue.push(tx, 0)));
    }
    run(|tx| queue.push_front(tx, 7));
    assert!(run(|tx| Ok(queue.is_full(tx)? && !queue.try_push(tx, 0)?)));
    assert_eq!(run(|tx| queue.pop_up_to(tx, 2)), [7, 301]);
    assert_eq!(run(|tx| Ok([(); 3].map(|()| queue.try_push(tx, 0).unwrap()))), [true, true, false]);
}

#[test]
fn a_range_conflicts_only_with_the_keys_in_it() {
    let map: TOrdMap<u32, u32> = (1..10).map(|n| (10 * n, 0)).collect();
    let insert = |key| {
        let map = &map;
        move |tx: &Tx| map.insert(tx, key, 0)
    };
    assert!(!conflict(insert(1), insert(2)));
    assert!(!conflict(|tx| map.range(tx, 20..40), insert(19)));
    assert!(!conflict(|tx| map.range(tx, 20..40), |tx| map.remove(tx, &40)));
    assert!(conflict(|tx| map.range(tx, 20..40), insert(39)));
    assert!(conflict(|tx| map.range(tx, 20..40), |tx| map.remove(tx, &20)));
    assert!(conflict(|tx| map.range(tx, 41..45), insert(42)));
    assert!(!conflict(|tx| map.first(tx), insert(3)));
    assert!(conflict(|tx| map.first(tx), insert(0)));
    assert!(conflict(|tx| map.last(tx), |tx| map.remove(tx, &90)));
    assert!(!conflict(|tx| map.last(tx), insert(79)));
    assert!(conflict(|tx| map.last(tx), insert(85)));
}

#[test]
fn a_sleeper_on_an_empty_range_survives_sweeps() {
    watched(|| {
        let map = TOrdMap::new();
        let scanned = map.clone();
        let sleeper =
            waiting(move |tx| scanned.range(tx, 5..9)?.pop().map_or_else(|| tx.retry(), Ok));
        run(|tx| (10..200).try_for_each(|key| map.first(tx).and(map.insert(tx, key, 0)).map(drop)));
        run(|tx| map.insert(tx, 7, 70));
        assert_eq!(sleeper.join().unwrap().unwrap(), (7, 70));
    });
}

/// Each insert commits inside the attempt of the one before, so all need counters of their own.
fn insert_nested(set: &TSet<u32>, keys: std::ops::Range<u32>) {
    let mut attempts = 0;
    run(|tx| {
        attempts += 1;
        assert_eq!(attempts, 1, "different keys have conflicted");
        set.insert(tx, keys.start)?;
        if keys.len() > 1 {
            elsewhere(|| insert_nested(set, keys.start + 1..keys.end));
        }
        Ok(())
    });
}

#[test]
fn any_number_of_writers_pass_each_other_and_are_all_counted() {
    let set = TSet::new();
    insert_nested(&set, 0..100);
    for key in 0..100 {
        assert_eq!(run(|tx| set.len(tx)), 100 - key as usize);
        assert!(conflict(|tx| set.len(tx), |tx| set.remove(tx, &key)));
    }
    assert!(run(|tx| set.is_empty(tx)));
}

/// The only counter is leased, so the writer makes one that the reader has not seen.
#[test]
fn a_count_conflicts_with_a_writer_whose_counter_is_new() {
    let set = TSet::new();
    run(|tx| {
        set.insert(tx, 0)?;
        assert!(elsewhere(|| conflict(|tx| set.len(tx), |tx| set.insert(tx, 1))));
        Ok(())
    });
}

#[test]
fn subscribers_pass_each_other_and_the_writer() {
    let channel = Broadcast::new();
    let (a, b) = run(|tx| Ok((channel.subscribe(tx)?, channel.subscribe(tx)?)));
    run(|tx| (0..2).try_for_each(|item| channel.push(tx, item)));
    assert!(!conflict(|tx| a.pop(tx), |tx| b.pop(tx)));
    assert!(!conflict(|tx| a.pop(tx), |tx| channel.push(tx, 2)));
}

#[test]
fn only_equal_indices_conflict() {
    let array = TArray::new(2, 0);
    assert!(!conflict(|tx| array.get(tx, 0), |tx| array.set(tx, 1, 1)));
    assert!(conflict(|tx| array.get(tx, 0), |tx| array.set(tx, 0, 1)));
}

#[test]
fn only_equal_keys_conflict() {
    let map = TMap::new();
    let others = |tx: &Tx| (1..2_000).try_for_each(|key| map.insert(tx, key, 0).map(drop));
    assert!(!conflict(|tx| map.get(tx, &0), others));
    assert!(!conflict(|tx| map.insert(tx, 5_000, 0), |tx| map.insert(tx, 5_001, 0)));
    assert!(!conflict(|tx| map.remove(tx, &1), |tx| map.remove(tx, &2)));
    assert!(conflict(|tx| map.get(tx, &0), |tx| map.insert(tx, 0, 0)));
    assert!(conflict(|tx| map.get(tx, &0), |tx| map.remove(tx, &0)));
}

/// Far more keys are looked for at once than can be watched without an entry.
#[test]
fn an_absent_key_conflicts_with_its_own_addition_however_many_are_looked_for() {
    for added in (0..300).step_by(7) {
        let map = TMap::new();
        let look = |tx: &Tx| (0..300).try_for_each(|key| map.get(tx, &key).map(drop));
        assert!(!conflict(look, |tx| map.insert(tx, 300, String::new())));
        assert!(conflict(look, |tx| map.insert(tx, added, String::new())));
    }
}

#[test]
fn an_absent_key_is_not_hidden_by_another_with_its_hash() {
    #[derive(Clone, PartialEq, Eq)]
    struct Twin(u32);

    impl std::hash::Hash for Twin {
        fn hash<H: std::hash::Hasher>(&self, _: &mut H) {}
    }

    let set = TSet::new();
    let give_up_on_a_twin =
        |tx: &Tx| tx.optional(|tx| set.insert(tx, Twin(1)).and(tx.retry::<()>()));
    let look =
        |tx: &Tx| set.contains(tx, &Twin(0)).inspect(|_| _ = elsewhere(|| run(give_up_on_a_twin)));
    assert!(!conflict(look, |_| Ok(())));
    assert!(conflict(look, |tx| set.insert(tx, Twin(0))));
}

#[test]
fn a_search_that_passes_its_own_removals_conflicts_only_with_the_keys_up_to_its_result() {
    for (added, conflicts) in [(5, true), (100, true), (195, true), (205, false)] {
        let map: TOrdMap<u32, u32> = (1..30).map(|n| (10 * n, 0)).collect();
        let take = |tx: &Tx| map.first(tx)?.map_or(Ok(None), |(key, _)| map.remove(tx, &key));
        let take_many = |tx: &Tx| (0..20).try_for_each(|_| take(tx).map(drop));
        assert_eq!(conflict(take_many, |tx| map.insert(tx, added, 0)), conflicts);
    }
}

#[test]
fn a_scan_conflicts_with_a_key_that_it_never_saw() {
    let set = TSet::new();
    assert!(conflict(|tx| set.len(tx), |tx| set.insert(tx, 1)));
    assert!(!conflict(|tx| set.len(tx), |tx| set.contains(tx, &2)));
    assert!(conflict(|tx| set.len(tx), |tx| set.insert(tx, 2)));
}

#[test]
fn a_sweep_neither_disturbs_nor_hides_a_lookup() {
    let map = TMap::new();
    let look_then_churn = |tx: &Tx| map.get(tx, &0).map(|_| elsewhere(|| churn(&map)));
    assert!(!conflict(look_then_churn, |_| Ok(())));
    assert!(conflict(look_then_churn, |tx| map.insert(tx, 0, 0)));
}

#[test]
fn a_sweep_shows_no_removal_to_an_older_attempt() {
    let (map, present) = (TMap::new(), TVar::new(true));
    run(|tx| map.insert(tx, 0, 0));
    run(|tx| {
        let expected = tx.read(&present)?;
        if expected {
            elsewhere(|| {
                run(|tx| map.remove(tx, &0).and_then(|_| tx.write(&present, false)));
                churn(&map);
            });
        }
        assert_eq!(map.contains_key(tx, &0)?, expected);
        Ok(())
    });
}

#[test]
fn sleepers_on_absent_keys_survive_sweeps() {
    watched(|| {
        let map = TMap::new();
        let (keyed, scanned) = (map.clone(), map.clone());
        let for_key = waiting(move |tx| keyed.get(tx, &7)?.map_or_else(|| tx.retry(), Ok));
        let for_any = waiting(move |tx| tx.check(!scanned.is_empty(tx)?));
        churn(&map);
        run(|tx| map.insert(tx, 8, 80));
        for_any.join().unwrap().unwrap();
        run(|tx| map.insert(tx, 7, 70));
        assert_eq!(for_key.join().unwrap().unwrap(), 70);
    });
}

#[test]
fn waiters_for_a_heap_and_for_the_front_of_a_queue_are_all_served() {
    watched(|| {
        let (heap, queue) = (TPriorityQueue::new(), Queue::bounded(1));
        run(|tx| queue.push(tx, 0));
        let poppers = [heap.clone(), heap.clone()].map(|heap| waiting(move |tx| heap.pop(tx)));
        let pushers = [(1, queue.clone()), (2, queue.clone())]
            .map(|(item, queue)| waiting(move |tx| queue.push_front(tx, item)));
        run(|tx| heap.push(tx, 10).and(heap.push(tx, 20)));
        assert_eq!(poppers.into_iter().map(|one| one.join().unwrap().unwrap()).sum::<u32>(), 30);
        assert_eq!((0..3).map(|_| run(|tx| queue.pop(tx))).sum::<u32>(), 3);
        pushers.into_iter().for_each(|pusher| pusher.join().unwrap().unwrap());
    });
}
