//! A hash set with a variable for each key.

use std::borrow::Borrow;
use std::hash::Hash;

use super::TMap;
use crate::{Step, Tx};

/// A hash set in which different keys do not conflict, whether they are present or absent.
#[doc(alias = "StmContainers.Set", alias = "HashSet")]
pub struct TSet<K>(TMap<K, ()>);

handle!(TSet<K>);

impl<K: Hash + Eq + Clone + Send + 'static> TSet<K> {
    /// An empty set.
    pub fn new() -> Self {
        Self(TMap::new())
    }

    /// Whether the key is in the set.
    #[doc(alias = "member", alias = "lookup")]
    pub fn contains<Q>(&self, tx: &Tx, key: &Q) -> Step<bool>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned: Into<K>> + ?Sized,
    {
        self.0.contains_key(tx, key)
    }

    /// Retries until the key is in the set.
    pub fn wait<Q>(&self, tx: &Tx, key: &Q) -> Step<()>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned: Into<K>> + ?Sized,
    {
        tx.check(self.contains(tx, key)?)
    }

    /// Adds the key. False if it was in the set already.
    pub fn insert(&self, tx: &Tx, key: K) -> Step<bool> {
        self.0.insert_if_absent(tx, key, ())
    }

    /// Removes the key. False if it was not in the set.
    #[doc(alias = "delete")]
    pub fn remove<Q>(&self, tx: &Tx, key: &Q) -> Step<bool>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned: Into<K>> + ?Sized,
    {
        Ok(self.0.remove(tx, key)?.is_some())
    }

    /// Removes the keys for which `keeps` gives false. This conflicts with every change.
    #[doc(alias = "filter")]
    pub fn retain(&self, tx: &Tx, mut keeps: impl FnMut(&K) -> bool) -> Step<()> {
        self.0.retain(tx, |key, ()| keeps(key))
    }

    /// Removes every key. This conflicts with every change.
    #[doc(alias = "reset")]
    pub fn clear(&self, tx: &Tx) -> Step<()> {
        self.0.clear(tx)
    }

    /// Every key, in no particular order. This conflicts with every change.
    #[doc(alias = "toList", alias = "listT", alias = "iter", alias = "keys")]
    pub fn to_vec(&self, tx: &Tx) -> Step<Vec<K>> {
        self.0.keys(tx)
    }

    /// The number of keys. This visits none of them, but conflicts with every change.
    #[doc(alias = "size")]
    pub fn len(&self, tx: &Tx) -> Step<usize> {
        self.0.len(tx)
    }

    /// Whether there are no keys, at the cost of [`len`](Self::len).
    pub fn is_empty(&self, tx: &Tx) -> Step<bool> {
        self.0.is_empty(tx)
    }
}

impl<K: Hash + Eq + Clone + Send + 'static> Default for TSet<K> {
    fn default() -> Self {
        Self::new()
    }
}

impl<K: Hash + Eq + Clone + Send + 'static> FromIterator<K> for TSet<K> {
    fn from_iter<I: IntoIterator<Item = K>>(keys: I) -> Self {
        Self(keys.into_iter().map(|key| (key, ())).collect())
    }
}
