//! A hash map with variables for each key.

use std::borrow::Borrow;
use std::hash::Hash;
use std::sync::Arc;

use super::entry::{Presence, Value};
use super::table::Table;
use super::visit::{Visit, look_up, remove};
use crate::{Step, Tx};

/// A hash map in which different keys do not conflict, whether they are present or absent.
///
/// A transaction that finds a key absent and retries is woken by that key alone.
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
        Self::from_iter([])
    }

    map_methods!(Hash, Eq);

    /// False if the key has a value, which is then neither read nor written.
    pub(super) fn insert_if_absent(&self, tx: &Tx, key: K, value: V) -> Step<bool> {
        let address = self.0.address(&key);
        let mut visit = Visit::begin(tx, &address, Some(&value))?;
        if visit.keeper().is_some() {
            return Ok(false);
        }
        crate::tx::explored::tell_entry("sets", || key.clone(), Some(Some(&value)));
        visit.set(Some(value)).map(|()| true)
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
        Self(Arc::new(Table::of(pairs)))
    }
}
