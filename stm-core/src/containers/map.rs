//! A hash map with variables for each key.

use std::borrow::Borrow;
use std::hash::Hash;
use std::sync::Arc;

use super::table::Table;
use crate::{Step, Tx};

/// A hash map in which different keys do not conflict, whether they are present or absent.
///
/// A transaction that finds a key absent and retries is woken by that key alone. What the map keeps
/// for absent and removed keys is swept away as other keys are used.
///
/// ```
/// # use stm_core::{atomically, containers::TMap};
/// let stock = TMap::<String, u32>::new();
/// atomically(|tx| {
///     let pears = stock.get(tx, "pears")?.unwrap_or(0);
///     stock.insert(tx, "pears".into(), pears + 3)
/// })?;
/// assert_eq!(atomically(|tx| stock.remove(tx, "pears"))?, Some(3));
/// # Ok::<(), stm_core::Exception>(())
/// ```
#[doc(alias = "StmContainers.Map", alias = "HashMap")]
pub struct TMap<K, V>(Arc<Table<K, V>>);

handle!(TMap<K, V>);

impl<K, V> TMap<K, V>
where
    K: Hash + Eq + Clone + Send + 'static,
    V: Clone + Send + Sync + 'static,
{
    /// An empty map.
    pub fn new() -> Self {
        Self(Arc::new(Table::new()))
    }

    /// The key's value, if it has one.
    #[doc(alias = "lookup")]
    pub fn get<Q>(&self, tx: &Tx, key: &Q) -> Step<Option<V>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned: Into<K>> + ?Sized,
    {
        let entry = self.0.entry(key);
        entry.is_present(tx)?.then(|| entry.value.get(tx)).transpose()
    }

    /// Whether the key has a value. This does not conflict with a change of that value.
    #[doc(alias = "member")]
    pub fn contains_key<Q>(&self, tx: &Tx, key: &Q) -> Step<bool>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned: Into<K>> + ?Sized,
    {
        self.0.entry(key).is_present(tx)
    }

    /// Gives the key a value, and returns the one that it had.
    pub fn insert(&self, tx: &Tx, key: K, value: V) -> Step<Option<V>> {
        let entry = self.0.entry(&key);
        let earlier = entry.is_present(tx)?.then(|| entry.value.get(tx)).transpose()?;
        entry.value.set(tx, value)?;
        if earlier.is_none() {
            self.0.mark_present(tx, &entry)?;
        }
        Ok(earlier)
    }

    /// Removes the key, and returns the value that it had.
    #[doc(alias = "delete")]
    pub fn remove<Q>(&self, tx: &Tx, key: &Q) -> Step<Option<V>>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ToOwned<Owned: Into<K>> + ?Sized,
    {
        let entry = self.0.entry(key);
        if !entry.is_present(tx)? {
            return Ok(None);
        }
        let value = entry.value.get(tx)?;
        entry.value.clear(tx)?;
        entry.mark_absent(tx)?;
        Ok(Some(value))
    }

    /// Every key with its value, in no particular order. This conflicts with every change.
    #[doc(alias = "toList", alias = "listT", alias = "iter")]
    pub fn to_vec(&self, tx: &Tx) -> Step<Vec<(K, V)>> {
        let mut pairs = Vec::new();
        self.0.scan(tx, |key, entry| entry.value.get(tx).map(|value| pairs.push((key, value))))?;
        Ok(pairs)
    }

    /// The number of keys. This visits them all, and conflicts with every addition and removal.
    #[doc(alias = "size")]
    pub fn len(&self, tx: &Tx) -> Step<usize> {
        let mut count = 0;
        self.0.scan(tx, |_, _| {
            count += 1;
            Ok(())
        })?;
        Ok(count)
    }

    /// Whether there are no keys, at the cost of [`len`](Self::len).
    pub fn is_empty(&self, tx: &Tx) -> Step<bool> {
        Ok(self.len(tx)? == 0)
    }
}

impl<K, V> Default for TMap<K, V>
where
    K: Hash + Eq + Clone + Send + 'static,
    V: Clone + Send + Sync + 'static,
{
    fn default() -> Self {
        Self::new()
    }
}

/// Of equal keys, the last one's value stays.
impl<K, V> FromIterator<(K, V)> for TMap<K, V>
where
    K: Hash + Eq + Clone + Send + 'static,
    V: Clone + Send + Sync + 'static,
{
    fn from_iter<I: IntoIterator<Item = (K, V)>>(pairs: I) -> Self {
        let mut table = Table::new();
        pairs.into_iter().for_each(|(key, value)| table.preset(key, value));
        Self(Arc::new(table))
    }
}
