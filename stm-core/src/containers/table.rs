//! Finds the [entry](super::entry) of a hash map's key.

use std::borrow::Borrow;
use std::hash::{BuildHasher, Hash, RandomState};
use std::mem::take;
use std::sync::Arc;

use hashbrown::HashTable;
use rustc_hash::FxBuildHasher;

use super::entry::{Aspect, Departures, Entry, Walk};
use super::lookouts::Lookouts;
use super::tally::Tally;
use super::visit::{Address, Around, Home};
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
    departures: Departures<V>,
    lookouts: Lookouts,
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
            let (rows, departures, lookouts) = Default::default();
            Arc::new(Mutex::new(Shard { rows, departures, lookouts, hasher: hasher.clone() }))
        });
        for (key, value) in pairs {
            let (hash, mut entry) = (hasher.hash_one(&key), Entry::of(value));
            let shard = &mut *shard_of(&shards, &key).lock();
            match shard.rows.find_mut(hash, |row| row.key == key) {
                Some(row) => std::mem::swap(&mut row.entry, &mut entry),
                None => {
                    shard.add(hash, Row { key, entry });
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

    /// Each key that is in the map, with an aspect of it.
    pub(super) fn scan<A: Aspect<V>>(&self, tx: &Tx) -> Step<Vec<(K, A::Found)>> {
        let mut walk = Walk::<K, V, A>::new(self.keys.sum(tx)?);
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

/// The values go with the map's last handle, though a [`HashHome`] may outlive that.
impl<K, V> Drop for Table<K, V> {
    fn drop(&mut self) {
        for shard in &self.shards {
            let mut shard = shard.lock();
            let _left =
                (take(&mut shard.rows), take(&mut shard.departures), take(&mut shard.lookouts));
            drop(shard);
        }
    }
}

/// The same in every run, unlike the hash within a shard, so that schedules can be replayed.
#[inline]
fn shard_of<'a, S>(shards: &'a [S; SHARDS], key: &(impl Hash + ?Sized)) -> &'a S {
    &shards[FxBuildHasher.hash_one(key) as usize % SHARDS]
}

impl<K: Hash, V> Shard<K, V> {
    fn add(&mut self, hash: u64, row: Row<K, V>) -> &mut Row<K, V> {
        self.rows.insert_unique(hash, row, |row| self.hasher.hash_one(&row.key)).into_mut()
    }

    fn give_back_room(&mut self) {
        if self.rows.capacity() > 8 * self.rows.len().max(8) {
            self.rows.shrink_to(2 * self.rows.len(), |row| self.hasher.hash_one(&row.key));
        }
    }
}

impl<K, V, Q> Bucket<'_, K, V, Q>
where
    K: Hash + Borrow<Q>,
    Q: Eq + ToOwned<Owned: Into<K>> + ?Sized,
{
    #[inline(always)]
    fn find<'s>(&self, rows: &'s mut HashTable<Row<K, V>>) -> Option<&'s mut Entry<V>> {
        rows.find_mut(self.hash, |row| row.key.borrow() == self.key).map(|row| &mut row.entry)
    }

    #[inline]
    fn add<'s>(&self, shard: &'s mut Shard<K, V>) -> &'s mut Entry<V> {
        let key = self.key.to_owned().into();
        let entry = shard.departures.new_entry(&self.table.label);
        &mut shard.add(self.hash, Row { key, entry }).entry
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

    #[inline(always)]
    fn with_entry<R>(&self, visit: impl FnOnce(&mut Entry<V>, Around) -> R) -> R {
        let shard = &mut *self.shard.lock();
        let is_watched = shard.lookouts.find(self.hash).is_some();
        let around = Around { horizon: shard.departures.horizon, is_watched };
        let entry = match self.find(&mut shard.rows) {
            Some(entry) => entry,
            None => self.add(shard),
        };
        visit(entry, around)
    }

    #[inline(always)]
    fn with_entry_if_needed<R>(
        &self,
        tx: &Tx,
        visit: impl FnOnce(&Entry<V>, u64) -> R,
    ) -> Step<Option<R>> {
        let shard = &mut *self.shard.lock();
        let horizon = shard.departures.horizon;
        let entry = match self.find(&mut shard.rows) {
            Some(entry) => entry,
            None => match shard.lookouts.post(self.hash, &self.table.label) {
                Some(lookout) => {
                    let read = tx.read(&lookout);
                    tx.hold(lookout);
                    return read.and_then(|()| tx.catch_up(horizon)).map(|()| None);
                }
                None => self.add(shard),
            },
        };
        Ok(Some(visit(entry, horizon)))
    }

    #[inline]
    fn home(&self) -> HashHome<K, V> {
        HashHome { shard: self.shard.clone(), hash: self.hash }
    }

    fn label(&self) -> &Label {
        &self.table.label
    }

    fn keys(&self) -> &Tally {
        &self.table.keys
    }

    /// A scan hears of it through the number of keys.
    fn announce(&self, tx: &Tx) -> Step<()> {
        let Some(lookout) = self.shard.lock().lookouts.find(self.hash).cloned() else {
            return Ok(());
        };
        tx.write(&lookout, ())?;
        // One that is about to be written must not be used again for another key.
        tx.hold(lookout);
        Ok(())
    }
}

pub(super) struct HashHome<K, V> {
    shard: Arc<Mutex<Shard<K, V>>>,
    hash: u64,
}

impl<K: Hash + Send + 'static, V: Send + Sync + 'static> Home for HashHome<K, V> {
    fn evict(&self, id: usize) -> bool {
        let mut guard = self.shard.lock();
        let shard = &mut *guard;
        let Ok(row) = shard.rows.find_entry(self.hash, |row| row.entry.id() == id) else {
            return true;
        };
        if !shard.departures.admits(&row.get().entry) {
            return row.get().entry.is_committed();
        }
        let (Row { key, entry }, _) = row.remove();
        let _evicted = (key, shard.departures.keep(entry));
        shard.give_back_room();
        drop(guard);
        true
    }

    fn note_stay(&self) {
        let mut evicted = Vec::new();
        let shard = &mut *self.shard.lock();
        if shard.departures.note_stay(shard.rows.len()) {
            evicted.extend(shard.rows.extract_if(|row| shard.departures.admits(&row.entry)));
            shard.give_back_room();
        }
    }
}
