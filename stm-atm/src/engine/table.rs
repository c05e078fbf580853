//! A map that is scanned while it is small, as most domains' maps are, and hashed once it is not.

use std::hash::Hash;
use std::ops::{Index, IndexMut};

use rustc_hash::FxHashMap;

/// Up to this many keys, a scan beats the index.
const SCANNED: usize = 8;

pub(super) struct Table<K, V> {
    rows: Vec<(K, V)>,
    /// Empty, or the position of every key.
    index: FxHashMap<K, usize>,
}

impl<K, V> Default for Table<K, V> {
    fn default() -> Self {
        Self { rows: Vec::new(), index: FxHashMap::default() }
    }
}

impl<K: Copy + Eq + Hash, V> Table<K, V> {
    #[inline(always)]
    fn position(&self, key: K) -> Option<usize> {
        if self.index.is_empty() {
            self.rows.iter().position(|row| row.0 == key)
        } else {
            self.look_up(key)
        }
    }

    #[inline(never)]
    fn look_up(&self, key: K) -> Option<usize> {
        self.index.get(&key).copied()
    }

    #[inline(always)]
    pub(super) fn get(&self, key: &K) -> Option<&V> {
        self.position(*key).map(|at| &self.rows[at].1)
    }

    #[inline(always)]
    pub(super) fn get_mut(&mut self, key: &K) -> Option<&mut V> {
        self.position(*key).map(|at| &mut self.rows[at].1)
    }

    #[inline]
    pub(super) fn contains_key(&self, key: &K) -> bool {
        self.position(*key).is_some()
    }

    /// The key is not in the table.
    #[inline]
    pub(super) fn add(&mut self, key: K, value: V) {
        debug_assert!(!self.contains_key(&key));
        self.rows.push((key, value));
        if self.rows.len() > SCANNED || !self.index.is_empty() {
            self.index_the_rest();
        }
    }

    fn index_the_rest(&mut self) {
        let rest = self.rows.iter().enumerate().skip(self.index.len());
        self.index.extend(rest.map(|(at, row)| (row.0, at)));
    }

    #[inline]
    pub(super) fn remove(&mut self, key: &K) -> Option<V> {
        let at = self.position(*key)?;
        if !self.index.is_empty() {
            self.index.insert(self.rows[self.rows.len() - 1].0, at);
            self.index.remove(key);
        }
        Some(self.rows.swap_remove(at).1)
    }

    pub(super) fn drain(&mut self) -> impl Iterator<Item = (K, V)> {
        self.index.clear();
        self.rows.drain(..)
    }

    pub(super) fn absorb(&mut self, other: &mut Self) {
        other.drain().for_each(|(key, value)| self.add(key, value));
    }

    #[inline]
    pub(super) fn shrink_to(&mut self, kept: usize) {
        if self.rows.capacity() > kept {
            self.rows.shrink_to(kept);
            self.index.shrink_to(kept);
        }
    }

    pub(super) fn len(&self) -> usize {
        self.rows.len()
    }

    pub(super) fn is_empty(&self) -> bool {
        self.rows.is_empty()
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (&K, &V)> {
        self.rows.iter().map(|(key, value)| (key, value))
    }

    pub(super) fn keys(&self) -> impl Iterator<Item = &K> {
        self.rows.iter().map(|row| &row.0)
    }

    pub(super) fn values(&self) -> impl Iterator<Item = &V> {
        self.rows.iter().map(|row| &row.1)
    }
}

impl<K: Copy + Eq + Hash, V> Index<K> for Table<K, V> {
    type Output = V;

    #[inline(always)]
    #[track_caller]
    fn index(&self, key: K) -> &V {
        self.get(&key).expect("the key is in its domain")
    }
}

impl<K: Copy + Eq + Hash, V> IndexMut<K> for Table<K, V> {
    #[inline(always)]
    #[track_caller]
    fn index_mut(&mut self, key: K) -> &mut V {
        self.get_mut(&key).expect("the key is in its domain")
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::Table;

    #[test]
    fn it_agrees_with_a_map_while_it_grows_and_shrinks() {
        let (mut table, mut model) = (Table::default(), BTreeMap::new());
        for step in 0..4000_u32 {
            let (key, is_growing) = (step.wrapping_mul(2_654_435_761) >> 27, step / 200 % 2 == 0);
            if !is_growing {
                assert_eq!(table.remove(&key), model.remove(&key));
            } else if *model.entry(key).or_insert(step) == step {
                table.add(key, step);
            }
            assert!((0..32).all(|key| table.get(&key) == model.get(&key)));
            assert_eq!(table.len(), model.len());
        }
    }
}
