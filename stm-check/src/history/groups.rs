//! Which transactions have merged.

use indexmap::IndexSet;
use petgraph::unionfind::UnionFind;
use rustc_hash::FxBuildHasher;

use super::TxId;

/// Transactions, partitioned by the merges seen so far.
#[derive(Clone, Debug, Default)]
pub(crate) struct Groups {
    ids: IndexSet<TxId, FxBuildHasher>,
    sets: UnionFind<usize>,
    /// For each group, the root of its tree of merges.
    roots: Vec<TxId>,
}

impl Groups {
    /// The number of `tx`'s group, which holds until that group next merges.
    pub(crate) fn of(&mut self, tx: TxId) -> usize {
        let (index, new) = self.ids.insert_full(tx);
        if new {
            self.sets.new_set();
            self.roots.push(tx);
        }
        self.sets.find_mut(index)
    }

    /// As [`Self::of`], for a transaction that has been seen.
    pub(crate) fn find(&self, tx: TxId) -> Option<usize> {
        self.ids.get_index_of(&tx).map(|index| self.sets.find(index))
    }

    /// The transaction that the rest of `tx`'s group has merged into.
    pub(crate) fn root(&mut self, tx: TxId) -> TxId {
        let group = self.of(tx);
        self.roots[group]
    }

    /// Joins two groups. Returns false if they were one already.
    pub(crate) fn merge(&mut self, tx: TxId, into: TxId) -> bool {
        let (source, target) = (self.of(tx), self.of(into));
        let joined = self.sets.union(source, target);
        self.roots[self.sets.find_mut(target)] = self.roots[target];
        joined
    }
}
