//! Finds the [entry](super::entry) of a hash map's key.

use std::borrow::Borrow;
use std::hash::{BuildHasher, Hash, RandomState};
use std::sync::{Arc, Weak};

use hashbrown::{HashTable, hash_table};
use rustc_hash::FxBuildHasher;
use smallvec::SmallVec;

use super::entry::{Departures, Entry, Walk};
use super::tally::Tally;
use super::visit::{Address, Home};
use crate::diagnostics::naming::Label;
use crate::sync::Mutex;
use crate::{Step, Tx};

const SHARDS: usize = 16;

pub(super) struct Table<K, V> {
    shards: [Arc<Mutex<Shard<K, V>>>; SHARDS],
    hasher: RandomState,
    /// Every addition and removal changes this, so a scan that reads it misses none.
    pub(super) keys: Tally,
    label: Label,
}

struct Shard<K, V> {
    rows: HashTable<Row<K, V>>,
    departures: Departures,
    hasher: RandomState,
}

struct Row<K, V> {
    key: K,
    entry: Entry<V>,
}

/// A key, and where it belongs.
pub(super) struct Bucket<'a, K, V, Q: ?Sized> {
    table: &'a Table<K, V>,
    shard: &'a Arc<Mutex<Shard<K, V>>>,
    hash: u64,
    key: &'a Q,
}

impl<K, V> Table<K, V>
where
    K: Hash + Eq + Clone + Send + 'static,
    V: Clone + Send + Sync + 'static,
{
    /// Of equal keys, the last one's value stays.
    pub(super) fn of(pairs: impl IntoIterator<Item = (K, V)>) -> Self {
        let (hasher, mut count) = (RandomState::new(), 0);
        let shards = std::array::from_fn(|_| {
            let (rows, departures) = Default::default();
            Arc::new(Mutex::new(Shard { rows, departures, hasher: hasher.clone() }))
        });
        for (key, value) in pairs {
            let (hash, mut entry) = (hasher.hash_one(&key), Entry::new(Some(value)));
            match shard_of(&shards, &key).lock().row(hash, &key) {
                hash_table::Entry::Occupied(row) => {
                    std::mem::swap(&mut row.into_mut().entry, &mut entry);
                }
                hash_table::Entry::Vacant(room) => {
                    room.insert(Row { key, entry });
                    count += 1;
                }
            }
        }
        Self { shards, hasher, keys: Tally::new(count), label: Label::current() }
    }

    #[inline]
    pub(super) fn address<'a, Q: Hash + ?Sized>(&'a self, key: &'a Q) -> Bucket<'a, K, V, Q> {
        let (shard, hash) = (shard_of(&self.shards, key), self.hasher.hash_one(key));
        Bucket { table: self, shard, hash, key }
    }

    /// Each key that is in the map, with what `read` gives for it.
    pub(super) fn scan<R>(
        &self,
        tx: &Tx,
        read: impl Fn(&Entry<V>, &Tx) -> Step<Option<R>>,
    ) -> Step<Vec<(K, R)>> {
        self.keys.sum(tx)?;
        let mut walk = Walk::new(read);
        for shard in &self.shards {
            for row in &shard.lock().rows {
                walk.pass(tx, &row.key, &row.entry)?;
            }
        }
        // This meets any removal that has hidden an entry from the walk, so no horizon is needed.
        self.keys.sum(tx)?;
        walk.finish(tx, 0)
    }
}

/// The same in every run, unlike the hash within a shard, so that schedules can be replayed.
#[inline]
fn shard_of<'a, S>(shards: &'a [S; SHARDS], key: &(impl Hash + ?Sized)) -> &'a S {
    &shards[FxBuildHasher.hash_one(key) as usize % SHARDS]
}

impl<K: Hash, V> Shard<K, V> {
    #[inline]
    fn row<Q: Eq + ?Sized>(&mut self, hash: u64, key: &Q) -> hash_table::Entry<'_, Row<K, V>>
    where
        K: Borrow<Q>,
    {
        self.rows.entry(hash, |row| row.key.borrow() == key, |row| self.hasher.hash_one(&row.key))
    }

    fn give_back_room(&mut self) {
        if self.rows.capacity() > 8 * self.rows.len().max(8) {
            self.rows.shrink_to(2 * self.rows.len(), |row| self.hasher.hash_one(&row.key));
        }
    }
}

impl<K, V, Q> Address for Bucket<'_, K, V, Q>
where
    K: Hash + Borrow<Q> + Send + 'static,
    V: Clone + Send + Sync + 'static,
    Q: Eq + ToOwned<Owned: Into<K>> + ?Sized,
{
    type Value = V;
    type Home = HashHome<K, V>;

    #[inline]
    fn with_entry<R>(&self, visit: impl FnOnce(&mut Entry<V>) -> R) -> (R, u64) {
        let mut shard = self.shard.lock();
        let horizon = shard.departures.horizon;
        let row = shard.row(self.hash, self.key).or_insert_with(|| Row {
            key: self.key.to_owned().into(),
            entry: self.table.label.apply(|| Entry::new(None)),
        });
        (visit(&mut row.into_mut().entry), horizon)
    }

    #[inline]
    fn home(&self) -> HashHome<K, V> {
        HashHome { shard: Arc::downgrade(self.shard), hash: self.hash }
    }

    fn label(&self) -> &Label {
        &self.table.label
    }

    fn keys(&self) -> &Tally {
        &self.table.keys
    }

    /// A scan hears of it through the number of keys.
    fn announce(&self, _: &Tx) -> Step<()> {
        Ok(())
    }
}

pub(super) struct HashHome<K, V> {
    /// Weak, so that the values go with the map's last handle.
    shard: Weak<Mutex<Shard<K, V>>>,
    hash: u64,
}

impl<K: Hash + Send + 'static, V: Send + Sync + 'static> Home for HashHome<K, V> {
    /// It knows only the hash, so it takes out every idle row that a search for that comes upon.
    fn evict(&self) -> bool {
        let Some(shard) = self.shard.upgrade() else { return true };
        // The rows are dropped after the lock is released.
        let mut evicted = SmallVec::<[Row<K, V>; 1]>::new();
        let shard = &mut *shard.lock();
        loop {
            let mut has_to_stay = false;
            let is_leaving = |row: &Row<K, V>| {
                let is_leaving = shard.departures.admits(&row.entry);
                has_to_stay |= !is_leaving && !row.entry.is_committed();
                is_leaving
            };
            let Ok(row) = shard.rows.find_entry(self.hash, is_leaving) else {
                shard.give_back_room();
                return !has_to_stay;
            };
            evicted.push(row.remove().0);
        }
    }

    fn note_stay(&self) {
        let Some(shard) = self.shard.upgrade() else { return };
        let mut evicted = Vec::new();
        let shard = &mut *shard.lock();
        if shard.departures.note_stay(shard.rows.len()) {
            evicted.extend(shard.rows.extract_if(|row| shard.departures.admits(&row.entry)));
            shard.give_back_room();
        }
    }
}
