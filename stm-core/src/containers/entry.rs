//! The variables of one key of a map.
//!
//! A map's index is not transactional. Every key that a transaction asks about gets an entry, absent
//! or not, so that the transaction has a variable of that key's own to validate, claim and wait on. A
//! [lookout](super::lookouts) may stand in for the entry of an absent key.
//!
//! # Invariants
//! - An entry leaves its index, under the index's lock, only when its key is absent and the index has
//!   the only handles of its variables.
//! - An attempt that has read `presence` as false keeps a handle of it until it ends, by when a sleeper
//!   or an open transaction has one of its own. One that has found the key present needs none, since a
//!   removal is a conflict for it.
//! - Whoever adds a key has a handle of `value` until that has committed or been undone. So a scan can
//!   tell which absent keys it must read.
//!
//! An entry may leave while an attempt runs whose reads are from before the removal. So an index keeps its
//! *horizon*, the latest version of an entry that has left, and whoever takes its word that a key is absent
//! checks its reads against that.

use std::mem::needs_drop;

use super::store::Keeper;
use crate::diagnostics::naming::Label;
use crate::{Step, TVar, Tx};

/// A clone means the same variables.
pub(super) struct Entry<V> {
    pub(super) presence: TVar<bool>,
    /// Made, under the index's lock, before the key is first added.
    pub(super) value: Option<Keeper<V>>,
}

impl<V> Clone for Entry<V> {
    #[inline]
    fn clone(&self) -> Self {
        Self { presence: self.presence.clone(), value: self.value.clone() }
    }
}

impl<V> Entry<V> {
    #[inline(always)]
    pub(super) fn is_committed(&self) -> bool {
        self.presence.0.with_committed(bool::clone)
    }

    /// An adder lets go of its handle after it has committed, so a look follows the count of handles.
    #[inline(always)]
    pub(super) fn may_be_present(&self) -> bool {
        let is_being_added = |value: &Keeper<V>| !value.is_only_handle() || self.is_committed();
        self.is_committed() || self.value.as_ref().is_some_and(is_being_added)
    }

    /// Whether it may leave its index.
    #[inline]
    pub(super) fn is_idle(&self) -> bool {
        self.presence.is_only_handle() && !self.may_be_present()
    }

    /// Tells it from other live entries.
    #[inline]
    pub(super) fn id(&self) -> usize {
        self.presence.0.cell().id()
    }

    #[inline]
    pub(super) fn version(&self) -> u64 {
        self.presence.0.cell().version()
    }
}

impl<V: Clone + Send + Sync + 'static> Entry<V> {
    #[inline]
    pub(super) fn of(value: V) -> Self {
        Self { presence: TVar::new(true), value: Some(Keeper::new(value)) }
    }

    /// Lets the entry take `value`. The caller holds the index's lock.
    #[inline]
    pub(super) fn make_room(&mut self, label: &Label, value: &V) {
        self.value.get_or_insert_with(|| label.apply(|| Keeper::ready_for(value)));
    }

    /// Whether `tx` can read entries under their index's lock, which spares it their handles.
    #[inline]
    pub(super) fn can_read_in_place(tx: &Tx) -> bool {
        // A value with a destructor may take long to clone.
        !needs_drop::<V>() && !tx.is_in_engine()
    }
}

/// What a lookup or a scan reads of each key.
pub(super) trait Aspect<V> {
    type Found;

    fn read_present(value: &Keeper<V>, tx: &Tx) -> Step<Self::Found>;

    /// `None` if the key is absent. The entry is the index's, or a clone that has its `value`.
    #[inline(always)]
    fn read(entry: &Entry<V>, tx: &Tx) -> Step<Option<Self::Found>> {
        if !tx.read(&entry.presence)? {
            return Ok(None);
        }
        Self::read_present(entry.value.as_ref().expect("the key has been added"), tx).map(Some)
    }
}

/// Only whether the key is there.
pub(super) struct Presence;
pub(super) struct Value;

impl<V> Aspect<V> for Presence {
    type Found = ();

    #[inline(always)]
    fn read_present(_: &Keeper<V>, _: &Tx) -> Step<()> {
        Ok(())
    }
}

impl<V: Clone + Send + Sync + 'static> Aspect<V> for Value {
    type Found = V;

    #[inline(always)]
    fn read_present(value: &Keeper<V>, tx: &Tx) -> Step<V> {
        value.get(tx)
    }
}

/// What an index remembers of entries that have left it, or should have.
pub(super) struct Departures<V> {
    pub(super) horizon: u64,
    /// How often since the last sweep an absent key had to stay, since somebody had a handle.
    stays: usize,
    /// One that has left, for the next new key. A lookup of an absent key so allocates nothing.
    spare: Option<Entry<V>>,
}

impl<V> Default for Departures<V> {
    fn default() -> Self {
        Self { horizon: 0, stays: 0, spare: None }
    }
}

impl<V> Departures<V> {
    /// An entry for a key that is absent.
    #[inline]
    pub(super) fn new_entry(&mut self, label: &Label) -> Entry<V> {
        let make = || Entry { presence: label.apply(|| TVar::new(false)), value: None };
        self.spare.take().unwrap_or_else(make)
    }

    /// Keeps an entry that has left. The caller drops the result after it has released the index's lock.
    #[inline]
    pub(super) fn keep(&mut self, entry: Entry<V>) -> Option<Entry<V>> {
        self.spare.replace(entry)
    }

    /// Whether the entry may leave, which it then must.
    #[inline]
    pub(super) fn admits(&mut self, entry: &Entry<V>) -> bool {
        let is_idle = entry.is_idle();
        if is_idle {
            self.horizon = self.horizon.max(entry.version());
        }
        is_idle
    }

    /// Notes an entry that stays, with nobody to ask again. True if the index must now be swept, which so
    /// takes constant time for each.
    pub(super) fn note_stay(&mut self, entries: usize) -> bool {
        self.stays += 1;
        let is_due = self.stays >= (entries / 2).max(8);
        if is_due {
            self.stays = 0;
        }
        is_due
    }
}

/// Gathers an aspect of each present key of some part of an index.
pub(super) struct Walk<K, V, A: Aspect<V>> {
    found: Vec<(K, A::Found)>,
    /// Those that are read once the lock has been released.
    unread: Vec<(K, Entry<V>)>,
    /// The latest version of an entry that was passed over.
    horizon: u64,
}

impl<K: Clone, V: Clone + Send + Sync + 'static, A: Aspect<V>> Walk<K, V, A> {
    /// With room for the `expected` number of keys.
    pub(super) fn new(expected: usize) -> Self {
        Self { found: Vec::with_capacity(expected), unread: Vec::new(), horizon: 0 }
    }

    /// Takes in the next entry, under the index's lock.
    ///
    /// It reads none that is surely absent, or a scan that is always asleep would keep them all in the index.
    #[inline(always)]
    pub(super) fn pass(&mut self, tx: &Tx, key: &K, entry: &Entry<V>) -> Step<()> {
        if !entry.may_be_present() {
            self.horizon = self.horizon.max(entry.version());
        } else if !Entry::<V>::can_read_in_place(tx) {
            self.unread.push((key.clone(), entry.clone()));
        } else if let Some(result) = A::read(entry, tx)? {
            self.found.push((key.clone(), result));
        }
        Ok(())
    }

    /// `horizon` is the index's, as of the end of the walk.
    pub(super) fn finish(mut self, tx: &Tx, horizon: u64) -> Step<Vec<(K, A::Found)>> {
        tx.catch_up(self.horizon.max(horizon))?;
        self.found.reserve(self.unread.len());
        for (key, entry) in self.unread {
            self.found.extend(A::read(&entry, tx)?.map(|result| (key, result)));
        }
        Ok(self.found)
    }
}
