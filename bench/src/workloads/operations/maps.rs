//! Maps from numbers to numbers. The keys that stay are multiples of [`STRIDE`], and a value's lower half
//! is its key's.

use std::collections::BTreeMap;

use dashmap::DashMap;
use parking_lot::Mutex;
use stm_atm::containers::{TMap, TOrdMap};

use super::{Subject, checked, commit, repeat};
use crate::cell::{Checked, Dice, Job, Timing, ensure, resident_bytes};

/// Leaves room between two keys for one of each thread's.
const STRIDE: u64 = 4;
/// An update changes only the upper half of a value.
const STEP: u64 = 1 << 32;

pub trait Map: Sync + 'static {
    fn of(pairs: impl Iterator<Item = (u64, u64)>) -> Self;
    fn get(&self, key: u64) -> Option<u64>;
    fn insert(&self, key: u64, value: u64) -> Option<u64>;
    fn remove(&self, key: u64) -> Option<u64>;
    /// Adds [`STEP`] to the key's value, and gives that.
    fn update(&self, key: u64) -> Option<u64>;
}

pub trait OrderedMap: Map {
    fn range(&self, keys: std::ops::Range<u64>) -> Vec<(u64, u64)>;
    fn pop_first(&self) -> Option<(u64, u64)>;
}

fn step(value: &mut u64) -> u64 {
    *value = value.wrapping_add(STEP);
    *value
}

pub type Hashed = TMap<u64, u64>;
pub type Ordered = TOrdMap<u64, u64>;
pub type Dash = DashMap<u64, u64>;
pub type LockedTree = Mutex<BTreeMap<u64, u64>>;

macro_rules! transactional {
    ($($map:ty),+) => {$(
        impl Map for $map {
            fn of(pairs: impl Iterator<Item = (u64, u64)>) -> Self {
                pairs.collect()
            }
            fn get(&self, key: u64) -> Option<u64> {
                commit(|tx| self.get(tx, &key))
            }
            fn insert(&self, key: u64, value: u64) -> Option<u64> {
                commit(|tx| self.insert(tx, key, value))
            }
            fn remove(&self, key: u64) -> Option<u64> {
                commit(|tx| self.remove(tx, &key))
            }
            fn update(&self, key: u64) -> Option<u64> {
                commit(|tx| self.update(tx, key, |value| value.as_mut().map(step)))
            }
        }
    )+};
}

transactional!(Hashed, Ordered);

impl OrderedMap for Ordered {
    fn range(&self, keys: std::ops::Range<u64>) -> Vec<(u64, u64)> {
        commit(|tx| self.range(tx, keys.clone()))
    }
    fn pop_first(&self) -> Option<(u64, u64)> {
        commit(|tx| {
            let Some((key, _)) = self.first(tx)? else { return Ok(None) };
            Ok(self.remove(tx, &key)?.map(|value| (key, value)))
        })
    }
}

impl Map for Dash {
    fn of(pairs: impl Iterator<Item = (u64, u64)>) -> Self {
        pairs.collect()
    }
    fn get(&self, key: u64) -> Option<u64> {
        self.get(&key).as_deref().copied()
    }
    fn insert(&self, key: u64, value: u64) -> Option<u64> {
        self.insert(key, value)
    }
    fn remove(&self, key: u64) -> Option<u64> {
        self.remove(&key).map(|(_, value)| value)
    }
    fn update(&self, key: u64) -> Option<u64> {
        self.get_mut(&key).as_deref_mut().map(step)
    }
}

impl Map for LockedTree {
    fn of(pairs: impl Iterator<Item = (u64, u64)>) -> Self {
        Self::new(pairs.collect())
    }
    fn get(&self, key: u64) -> Option<u64> {
        self.lock().get(&key).copied()
    }
    fn insert(&self, key: u64, value: u64) -> Option<u64> {
        self.lock().insert(key, value)
    }
    fn remove(&self, key: u64) -> Option<u64> {
        self.lock().remove(&key)
    }
    fn update(&self, key: u64) -> Option<u64> {
        self.lock().get_mut(&key).map(step)
    }
}

impl OrderedMap for LockedTree {
    fn range(&self, keys: std::ops::Range<u64>) -> Vec<(u64, u64)> {
        self.lock().range(keys).map(|(&key, &value)| (key, value)).collect()
    }
    fn pop_first(&self) -> Option<(u64, u64)> {
        self.lock().pop_first()
    }
}

fn filled<M: Map>(items: usize, job: Job) -> M {
    M::of((0..items as u64).map(|at| (STRIDE * at, STRIDE * at + job.fault)))
}

fn any_key(dice: &mut Dice, items: usize) -> u64 {
    STRIDE * dice.below(items) as u64
}

fn fits(key: u64, value: Option<u64>) -> bool {
    value.is_some_and(|value| value % STEP == key % STEP)
}

pub fn get<M: Map>(items: usize, job: Job) -> Subject {
    let map: M = filled(items, job);
    repeat(move |_, dice| {
        let key = any_key(dice, items);
        fits(key, map.get(key))
    })
}

pub fn absent<M: Map>(items: usize, job: Job) -> Subject {
    let map: M = filled(items, job);
    repeat(move |_, dice| map.get(any_key(dice, items) + 1 - job.fault).is_none())
}

pub fn update<M: Map>(items: usize, job: Job) -> Subject {
    let map: M = filled(items, job);
    repeat(move |_, dice| {
        let key = any_key(dice, items);
        map.update(key).is_some_and(|value| value >= STEP && fits(key, Some(value)))
    })
}

pub fn churn<M: Map>(items: usize, job: Job) -> Subject {
    let map: M = filled(items, job);
    repeat(move |thread, dice| {
        let key = any_key(dice, items) + 1 + thread as u64;
        map.insert(key, key + job.fault).is_none() && fits(key, map.remove(key))
    })
}

/// The threads share the keys of one new map after another. Making and dropping the maps is not timed.
pub fn fill<M: Map>(items: usize, _: Job) -> Subject {
    Box::new(move |job| {
        let maps: Vec<M> = (0..job.repeats).map(|_| M::of(std::iter::empty())).collect();
        let Timing { elapsed, .. } = checked(job, |thread| {
            let keys = || (thread as u64..items as u64).step_by(job.size);
            let fill = |map: &M| keys().filter_map(|key| map.insert(key, key + job.fault)).count();
            maps.iter().map(fill).sum::<usize>() as u64
        })?;
        let is_full = |map: &M| (0..items as u64).step_by(97).all(|key| fits(key, map.get(key)));
        ensure(maps.iter().all(is_full), "a key has lost its value")?;
        Ok(Timing { elapsed, operations: job.repeats * items as u64 })
    })
}

pub fn range<M: OrderedMap>(items: usize, job: Job) -> Subject {
    const KEYS: usize = 20;
    let map: M = filled(items, job);
    repeat(move |_, dice| {
        let low = any_key(dice, items - KEYS);
        let found = map.range(low..low + STRIDE * KEYS as u64);
        found.len() == KEYS && found[0] == (low, low)
    })
}

/// Takes the least key, and adds one beyond the greatest.
pub fn slide<M: OrderedMap>(items: usize, job: Job) -> Subject {
    let map: M = filled(items, job);
    repeat(move |_, _| {
        map.pop_first().is_some_and(|(key, value)| {
            let next = key + STRIDE * items as u64;
            map.insert(next, next).is_none() && value == key
        })
    })
}

/// Resident bytes for each entry of a map that was filled key by key.
pub fn footprint<M: Map>(job: Job) -> Checked<f64> {
    let (before, map, keys) = (resident_bytes()?, M::of(std::iter::empty()), 0..job.size as u64);
    keys.clone().for_each(|key| _ = map.insert(key, key + job.fault));
    let grown = resident_bytes()?.saturating_sub(before);
    ensure(keys.into_iter().all(|key| fits(key, map.get(key))), "a key has lost its value")?;
    Ok((grown as f64 / job.size as f64).round())
}
