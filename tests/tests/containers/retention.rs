//! No container keeps an item or a key that has left it.

use std::sync::Arc;

use stm_core::containers::*;
use stm_core::{Step, TVar, Tx, atomically};

use crate::{run, watched};

type Item = Arc<u32>;

/// Makes garbage until the engine has freed whatever held the item.
fn is_freed(item: Item) {
    let litter = TVar::new(Box::new(0));
    while Arc::strong_count(&item) > 1 {
        run(|tx| tx.write(&litter, Box::new(0)));
    }
}

/// An item that is put in and taken out, then one whose putting is undone. The container is kept.
fn lets_go<A, B>(put: impl Fn(&Tx, Item) -> Step<A>, take: impl Fn(&Tx, &Item) -> Step<B>) {
    let item = Arc::new(1);
    run(|tx| put(tx, item.clone()));
    run(|tx| take(tx, &item));
    is_freed(item);
    let item = Arc::new(2);
    assert!(atomically(|tx| put(tx, item.clone()).and_then(|_| tx.throw::<()>("undo"))).is_err());
    is_freed(item);
}

#[test]
fn queues_and_boxes_let_go_of_items() {
    watched(|| {
        for queue in [Queue::unbounded(), Queue::bounded(3), Queue::bounded(1 << 20)] {
            lets_go(|tx, item| queue.push(tx, item), |tx, _| queue.pop(tx));
            lets_go(|tx, item| queue.push_front(tx, item), |tx, _| queue.pop_up_to(tx, 2));
        }
        let (var, heap) = (TMVar::empty(), TPriorityQueue::new());
        lets_go(|tx, item| var.set(tx, item), |tx, _| var.swap(tx, Arc::new(0)));
        run(|tx| (0..9).try_for_each(|_| heap.push(tx, Arc::new(0))));
        lets_go(|tx, item| heap.push(tx, item), |tx, _| heap.pop(tx));
        for channel in [Broadcast::new(), Broadcast::sliding(2)] {
            let reader = run(|tx| channel.subscribe(tx));
            lets_go(|tx, item| channel.push(tx, item), |tx, _| reader.pop(tx));
        }
    });
}

#[test]
fn a_sliding_broadcast_lets_go_of_what_a_laggard_has_missed() {
    watched(|| {
        let channel = Broadcast::sliding(1);
        let laggard = run(|tx| channel.subscribe(tx));
        lets_go(|tx, item| channel.push(tx, item), |tx, _| channel.push(tx, Arc::new(0)));
        assert_eq!(run(|tx| laggard.missed(tx)), 1);
    });
}

#[test]
fn maps_let_go_of_keys_that_an_open_transaction_has_removed() {
    watched(|| {
        let keys = Vec::from_iter((0..3000).map(Arc::new));
        let pairs = || keys.iter().map(|key| (key.clone(), ()));
        let (map, ordered) = (TMap::from_iter(pairs()), TOrdMap::from_iter(pairs()));
        let clear = stm_atm::Atm::new(async |cx| {
            cx.isolated(|tx| map.clear(tx)).await?;
            cx.isolated(|tx| ordered.clear(tx)).await
        });
        stm_atm::atomic(clear).unwrap();
        keys.into_iter().for_each(is_freed);
    });
}

#[test]
fn values_go_with_a_maps_last_handle_while_an_attempt_still_holds_an_entry() {
    let item = Arc::new(0);
    let pairs = || (0..100).map(|key| (key, item.clone()));
    let mut maps = Some((TMap::from_iter(pairs()), TOrdMap::from_iter(pairs())));
    run(|tx| {
        let (map, ordered) = maps.take().expect("nothing conflicts");
        map.update(tx, 100, |_| ()).and(ordered.range(tx, 100..)).and(ordered.get(tx, &100))?;
        crate::elsewhere(|| drop((map, ordered)));
        assert_eq!(Arc::strong_count(&item), 1);
        Ok(())
    });
}

#[test]
fn maps_let_go_of_keys_and_values() {
    watched(|| {
        let (map, ordered, set) = (TMap::new(), TOrdMap::new(), TSet::new());
        lets_go(|tx, key| map.insert(tx, key.clone(), key), |tx, key| map.remove(tx, key));
        lets_go(|tx, key| map.insert(tx, key.clone(), key), |tx, _| map.clear(tx));
        lets_go(|tx, key| set.insert(tx, key), |tx, _| set.retain(tx, |_| false));
        lets_go(|tx, key| set.contains(tx, &key), |_, _| Ok(()));
        let insert = |tx: &Tx, key: Item| ordered.insert(tx, key.clone(), key);
        lets_go(insert, |tx, key| ordered.first(tx).and_then(|_| ordered.remove(tx, key)));
        lets_go(|tx, key| ordered.range(tx, key..), |_, _| Ok(()));
    });
}
