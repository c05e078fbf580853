//! Generated commands, run on each container and on its counterpart in `std`.
//!
//! Commands are grouped into transactions, some of which are undone. Items are `u64`, which is
//! stored inline, and `String`, which has a destructor.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::fmt::Debug;
use std::sync::OnceLock;

use quickcheck::{Arbitrary, Gen};
use stm_core::containers::*;
use stm_core::{Step, Tx, atomically};

/// Which operation, and two small arguments.
type Command = (u8, u8, u8);

trait Item: Clone + Debug + Ord + std::hash::Hash + Send + Sync + 'static {
    fn of(number: u8) -> Self;
}

impl Item for u64 {
    fn of(number: u8) -> Self {
        number.into()
    }
}

impl Item for String {
    fn of(number: u8) -> Self {
        number.to_string()
    }
}

#[derive(Debug, PartialEq)]
enum Reply<T> {
    Gave(T),
    Retried,
    Closed,
}

#[track_caller]
fn expect<T: Debug + PartialEq>(tx: &Tx, action: impl FnOnce(&Tx) -> Step<T>, expected: Reply<T>) {
    let reply = tx.catch(
        |tx| Ok(tx.optional(action)?.map_or(Reply::Retried, Reply::Gave)),
        |_, Closed| Ok(Reply::Closed),
    );
    assert_eq!(reply.unwrap(), expected);
}

#[track_caller]
fn gives<T: Debug + PartialEq>(result: Step<T>, expected: T) {
    assert_eq!(result.unwrap(), expected);
}

fn or_wait<T>(item: Option<T>, closed: bool) -> Reply<T> {
    item.map_or(if closed { Reply::Closed } else { Reply::Retried }, Reply::Gave)
}

fn agree<C, M: Clone>(start: impl Fn(u8) -> (C, M), apply: impl Fn(&Tx, &C, &mut M, Command)) {
    for seed in 0..60 {
        let mut dice = Gen::from_size_and_seed(256, seed);
        // `u8::arbitrary` favours its extremes, which would starve most commands.
        let mut roll = || (u64::arbitrary(&mut dice) % 251) as u8;
        let (container, mut model) = start(roll());
        for _ in 0..200 {
            let commands: Vec<_> = (0..=roll() % 6).map(|_| (roll(), roll(), roll())).collect();
            let play = |tx: &Tx| {
                let mut model = model.clone();
                commands.iter().for_each(|&command| apply(tx, &container, &mut model, command));
                model
            };
            match roll() % 8 {
                0 => assert!(atomically(|tx| (play(tx), tx.throw::<()>("undo")).1).is_err()),
                1 => crate::run(|tx| tx.or_else(|tx| (play(tx), tx.retry()).1, |_| Ok(()))),
                _ => model = crate::run(|tx| Ok(play(tx))),
            }
        }
    }
}

fn queue_agrees<T: Item>() {
    let start = |kind: u8| {
        let capacity = [1, 2, 5, 8, 1 << 20, usize::MAX].get(usize::from(kind % 8)).copied();
        (capacity.map_or_else(Queue::<T>::unbounded, Queue::bounded), (VecDeque::new(), false))
    };
    agree(start, |tx, queue, (items, closed), (operation, a, b)| {
        let item = T::of(a);
        let full = queue.capacity() == Some(items.len());
        let accepted = !full && !*closed;
        match operation % 16 {
            0..=4 => {
                let expected = or_wait(accepted.then_some(()), *closed);
                expect(tx, |tx| queue.push(tx, item.clone()), expected);
                items.extend(accepted.then_some(item));
            }
            5..=7 => {
                let expected = if *closed { Reply::Closed } else { Reply::Gave(accepted) };
                expect(tx, |tx| queue.try_push(tx, item.clone()), expected);
                items.extend(accepted.then_some(item));
            }
            8..=10 => expect(tx, |tx| queue.pop(tx), or_wait(items.pop_front(), *closed)),
            11..=12 => gives(queue.try_pop(tx), items.pop_front()),
            13 => expect(tx, |tx| queue.peek(tx), or_wait(items.front().cloned(), *closed)),
            14 if b < 64 => gives(queue.drain(tx), items.drain(..).collect()),
            15 if b < 8 => (*closed = true, queue.close(tx).unwrap()).1,
            _ => {
                gives(queue.len(tx), items.len());
                gives(queue.is_empty(tx), items.is_empty());
                gives(queue.is_full(tx), full);
                gives(queue.is_closed(tx), *closed);
            }
        }
    });
}

fn tmvar_agrees<T: Item>() {
    let start = |a: u8| match a % 2 {
        0 => (TMVar::empty(), None),
        _ => (TMVar::new(T::of(a)), Some(T::of(a))),
    };
    agree(start, |tx, var, model, (operation, a, _)| match operation % 6 {
        0 => {
            let expected = or_wait(model.is_none().then_some(()), false);
            expect(tx, |tx| var.put(tx, T::of(a)), expected);
            model.get_or_insert(T::of(a));
        }
        1 => {
            gives(var.try_put(tx, T::of(a)), model.is_none());
            model.get_or_insert(T::of(a));
        }
        2 => expect(tx, |tx| var.take(tx), or_wait(model.take(), false)),
        3 => gives(var.try_take(tx), model.take()),
        4 => expect(tx, |tx| var.peek(tx), or_wait(model.clone(), false)),
        _ => gives(var.is_empty(tx), model.is_none()),
    });
}

fn promise_agrees<T: Item>() {
    let start = |_| (Promise::<T>::new(), OnceLock::new());
    agree(start, |tx, promise, model, (operation, a, _)| match operation % 3 {
        0 => gives(promise.set(tx, T::of(a)), model.set(T::of(a)).is_ok()),
        1 => gives(promise.get(tx), model.get().cloned()),
        _ => expect(tx, |tx| promise.wait(tx), or_wait(model.get().cloned(), false)),
    });
}

fn broadcast_agrees<T: Item>() {
    let start = |_| (Broadcast::<T>::new(), (Vec::<(Subscriber<T>, VecDeque<T>)>::new(), false));
    agree(start, |tx, channel, (readers, closed), (operation, a, b)| {
        let chosen = usize::from(a % 4);
        match (operation % 8, readers.get_mut(chosen)) {
            (0..=1, _) => {
                let expected = or_wait((!*closed).then_some(()), *closed);
                expect(tx, |tx| channel.push(tx, T::of(a)), expected);
                for (_, unseen) in readers {
                    unseen.extend((!*closed).then(|| T::of(a)));
                }
            }
            (2, _) if b < 4 => (*closed = true, channel.close(tx).unwrap()).1,
            (3, Some(_)) if b < 32 => drop(readers.remove(chosen)),
            (2..=3, _) => gives(channel.is_closed(tx), *closed),
            (_, None) => readers.push((channel.subscribe(tx).unwrap(), VecDeque::new())),
            (4..=5, Some((reader, unseen))) => {
                expect(tx, |tx| reader.pop(tx), or_wait(unseen.pop_front(), *closed));
            }
            (_, Some((reader, unseen))) => {
                gives(reader.try_pop(tx), unseen.pop_front());
                gives(reader.is_closed(tx), *closed);
            }
        }
    });
}

fn array_agrees<T: Item>() {
    let start = |a: u8| (TArray::new(7, T::of(a)), vec![T::of(a); 7]);
    agree(start, |tx, array, model, (operation, a, b)| {
        let index = usize::from(a) % array.len();
        match operation % 3 {
            0 => (model[index] = T::of(b), array.set(tx, index, T::of(b)).unwrap()).1,
            1 => gives(array.get(tx, index), model[index].clone()),
            _ => gives(array.to_vec(tx), model.clone()),
        }
    });
}

fn sorted<T: Ord>(mut items: Vec<T>) -> Vec<T> {
    items.sort();
    items
}

fn map_agrees<T: Item>() {
    let start = |_| (TMap::<T, T>::new(), BTreeMap::new());
    agree(start, |tx, map, model, (operation, a, b)| {
        let key = T::of(a % 24);
        match operation % 16 {
            0..=4 => gives(map.insert(tx, key.clone(), T::of(b)), model.insert(key, T::of(b))),
            5..=8 => gives(map.remove(tx, &key), model.remove(&key)),
            9..=11 => gives(map.get(tx, &key), model.get(&key).cloned()),
            12..=14 => gives(map.contains_key(tx, &T::of(a)), model.contains_key(&T::of(a))),
            _ => {
                gives(map.to_vec(tx).map(sorted), model.clone().into_iter().collect());
                gives(map.len(tx), model.len());
                gives(map.is_empty(tx), model.is_empty());
            }
        }
    });
}

macro_rules! for_both_items {
    ($($name:ident: $check:ident,)*) => {$(
        #[test]
        fn $name() {
            $check::<u64>();
            $check::<String>();
        }
    )*};
}

for_both_items! {
    queue_is_a_deque: queue_agrees,
    tmvar_is_an_option: tmvar_agrees,
    promise_is_a_once_lock: promise_agrees,
    broadcast_is_a_deque_for_each_subscriber: broadcast_agrees,
    array_is_a_vec: array_agrees,
    map_is_a_map: map_agrees,
}

/// The keys are many, so that sweeps happen between and within the transactions.
#[test]
fn set_is_a_set() {
    let start = |_| (TSet::new(), BTreeSet::new());
    agree(start, |tx, set, model, (operation, a, b)| {
        let key = if b % 2 == 0 { (a % 16, 0) } else { (a, b) };
        match operation % 32 {
            0..=7 => gives(set.insert(tx, key), model.insert(key)),
            8..=15 => gives(set.remove(tx, &key), model.remove(&key)),
            16..=30 => gives(set.contains(tx, &key), model.contains(&key)),
            _ => {
                gives(set.to_vec(tx).map(sorted), model.iter().copied().collect());
                gives(set.len(tx), model.len());
                gives(set.is_empty(tx), model.is_empty());
            }
        }
    });
}

#[test]
fn semaphore_is_a_counter() {
    let start = |a: u8| (Semaphore::new(usize::from(a % 4)), usize::from(a % 4));
    agree(start, |tx, semaphore, count, (operation, a, _)| {
        let many = usize::from(a % 5);
        let mut taken = |permits| count.checked_sub(permits).map(|left| *count = left);
        match operation % 4 {
            0 => expect(tx, |tx| semaphore.acquire(tx), or_wait(taken(1), false)),
            1 => expect(tx, |tx| semaphore.acquire_many(tx, many), or_wait(taken(many), false)),
            2 => (*count += 1, semaphore.release(tx).unwrap()).1,
            _ => (*count += many, semaphore.release_many(tx, many).unwrap()).1,
        }
        gives(semaphore.available(tx), *count);
    });
}
