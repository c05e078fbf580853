//! An ordered map with variables for each key.

use std::borrow::Borrow;
use std::ops::RangeBounds;
use std::sync::Arc;

use super::ends::End;
use super::entry::{Presence, Value};
use super::tree::Tree;
use super::visit::{Visit, look_up, remove};
use crate::{Step, Tx};

/// A map that keeps its keys in order. Different keys do not conflict, and a range conflicts only with
/// the keys in it, present or absent.
///
/// ```
/// # use stm_core::{atomically, containers::TOrdMap};
/// let diary: TOrdMap<u32, &str> = [(9, "post"), (12, "lunch"), (15, "tea")].into_iter().collect();
/// assert_eq!(atomically(|tx| diary.range(tx, 10..15))?, [(12, "lunch")]);
/// assert_eq!(atomically(|tx| diary.last(tx))?, Some((15, "tea")));
/// # Ok::<(), stm_core::Exception>(())
/// ```
#[doc(alias = "BTreeMap", alias = "TSortedMap")]
pub struct TOrdMap<K, V>(Arc<Tree<K, V>>);

handle!(TOrdMap<K, V>);

impl<K, V> TOrdMap<K, V>
where
    K: Ord + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    /// An empty map.
    pub fn new() -> Self {
        Self::from_iter([])
    }

    map_methods!(Ord);

    /// The keys in a range with their values, in order. A range that ends before it starts is empty.
    pub fn range(&self, tx: &Tx, keys: impl RangeBounds<K>) -> Step<Vec<(K, V)>> {
        self.0.range::<Value>(tx, (keys.start_bound().cloned(), keys.end_bound().cloned()))
    }

    /// The least key with its value. This conflicts with that key and those below it.
    pub fn first(&self, tx: &Tx) -> Step<Option<(K, V)>> {
        self.0.end(tx, End::First)
    }

    /// The greatest key with its value. This conflicts with that key and those above it.
    pub fn last(&self, tx: &Tx) -> Step<Option<(K, V)>> {
        self.0.end(tx, End::Last)
    }
}

impl<K, V> Default for TOrdMap<K, V>
where
    K: Ord + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    fn default() -> Self {
        Self::new()
    }
}

/// Of equal keys, the last one's value stays.
impl<K, V> FromIterator<(K, V)> for TOrdMap<K, V>
where
    K: Ord + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    fn from_iter<I: IntoIterator<Item = (K, V)>>(pairs: I) -> Self {
        Self(Arc::new(Tree::of(pairs.into_iter().collect())))
    }
}
