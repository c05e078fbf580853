//! A key that comes and goes while a step runs, and whose entry is freed, is seen at one moment.

use std::cell::Cell;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use stm_core::containers::{TMap, TOrdMap};
use stm_core::{Step, TVar, Tx};

use crate::{elsewhere, run, watched};

thread_local! {
    static INTERRUPTION: Cell<Option<Box<dyn FnOnce()>>> = const { Cell::new(None) };
}

/// Its clone stands in for a preemption in the middle of a scan.
#[derive(PartialEq, Eq, Hash, PartialOrd, Ord)]
struct Key(u32);

impl Clone for Key {
    fn clone(&self) -> Self {
        INTERRUPTION.take().into_iter().for_each(|interrupt| interrupt());
        Self(self.0)
    }
}

/// Commits `action` on another thread, between enough garbage to free whatever may be freed.
fn amid_garbage<T>(action: impl Fn(&Tx) -> Step<T> + Sync) {
    let litter = TVar::new(String::new());
    let churn = || (0..300).for_each(|_| run(|tx| tx.write(&litter, String::new())));
    elsewhere(|| {
        churn();
        run(&action);
        churn();
    });
}

/// The key is added after the step has begun. `has_key` is asked after its removal has been `arranged`.
macro_rules! assert_agrees {
    ($map:ident, $arranged:expr, |$tx:ident, $it:ident| $has_key:expr) => {{
        let $it: $map<Key, ()> = (0..40).map(|key| (Key(key), ())).collect();
        let (is_there, is_first) = (TVar::new(false), AtomicBool::new(true));
        run(|$tx| {
            let is_first = is_first.swap(false, Relaxed);
            if is_first {
                amid_garbage(|tx| $it.insert(tx, Key(99), ()).and(tx.write(&is_there, true)));
            }
            let expected = $tx.read(&is_there)?;
            if is_first {
                let (map, is_there) = ($it.clone(), is_there.clone());
                $arranged(Box::new(move || {
                    amid_garbage(|tx| map.remove(tx, &Key(99)).and(tx.write(&is_there, false)));
                }));
            }
            assert_eq!($has_key, expected);
            Ok(())
        });
    }};
}

fn at_once(removal: Box<dyn FnOnce()>) {
    removal();
}

fn in_the_walk(removal: Box<dyn FnOnce()>) {
    INTERRUPTION.set(Some(removal));
}

#[test]
fn a_lookup_after_the_removal_agrees_with_earlier_reads() {
    watched(|| {
        assert_agrees!(TMap, at_once, |tx, map| map.get(tx, &Key(99))?.is_some());
        assert_agrees!(TOrdMap, at_once, |tx, map| map.get(tx, &Key(99))?.is_some());
        assert_agrees!(TOrdMap, at_once, |tx, map| map
            .last(tx)?
            .is_some_and(|last| last.0.0 == 99));
    });
}

/// The entry is evicted at once, and no garbage moves the clock on.
fn quietly_removed<M: Sync>(
    map: M,
    remove: impl Fn(&Tx, &M) -> Step<Option<()>> + Sync,
    has_key: impl Fn(&Tx, &M) -> Step<bool>,
) {
    let is_there = TVar::new(true);
    run(|tx| {
        let expected = tx.read(&is_there)?;
        if expected {
            elsewhere(|| run(|tx| remove(tx, &map).and(tx.write(&is_there, false))));
        }
        assert_eq!(has_key(tx, &map)?, expected);
        Ok(())
    });
}

#[test]
fn a_key_that_has_just_been_evicted_agrees_with_earlier_reads() {
    type Ask = fn(&Tx, &TOrdMap<u32, ()>) -> Step<bool>;
    let asks: [Ask; 4] = [
        |tx, map| map.contains_key(tx, &1),
        |tx, map| map.update(tx, 1, |value| value.is_some()),
        |tx, map| Ok(map.first(tx)?.is_some()),
        |tx, map| Ok(!map.range(tx, ..5)?.is_empty()),
    ];
    for ask in asks {
        quietly_removed(TOrdMap::from_iter([(1, ())]), |tx, map| map.remove(tx, &1), ask);
    }
    let map = TMap::<u32, ()>::from_iter([(1, ())]);
    quietly_removed(map, |tx, map| map.remove(tx, &1), |tx, map| map.contains_key(tx, &1));
}

#[test]
fn a_scan_during_the_removal_agrees_with_earlier_reads() {
    watched(|| {
        assert_agrees!(TMap, in_the_walk, |tx, map| map.keys(tx)?.len() == 41);
    });
}
