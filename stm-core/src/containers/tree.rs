//! Finds the [entries](super::entry) of an ordered map's keys, one at a time or by range.
//!
//! A scan reads the entries that may be present. To hear of a key that is added among them, it leaves
//! a *watch*: its range, and a variable that it has read. Whoever adds a key first takes a handle of the
//! entry's value, and then writes the variable of each watch over that key. Both sides hold the
//! index's lock, so either the scan finds the handle, or the writer finds the watch.

use std::borrow::Borrow;
use std::collections::{BTreeMap, btree_map};
use std::mem::needs_drop;
use std::ops::Bound::{Excluded, Included, Unbounded};
use std::ops::RangeBounds;
use std::sync::Arc;

use super::ends::Latest;
use super::entry::{Aspect, Departures, Entry, Walk};
use super::spans::Span;
use super::tally::Tally;
use super::visit::{Address, Around, Home};
use super::watches::{Alarm, Watch, Watches};
use crate::diagnostics::naming::Label;
use crate::sync::{Mutex, MutexGuard};
use crate::{Step, Tx};

pub(super) struct Tree<K, V> {
    pub(super) index: Arc<Mutex<Index<K, V>>>,
    pub(super) keys: Tally,
    pub(super) label: Label,
}

pub(super) struct Index<K, V> {
    pub(super) entries: BTreeMap<K, Entry<V>>,
    pub(super) departures: Departures<V>,
    pub(super) watches: Watches<K>,
    /// The bookmark at each end.
    pub(super) latest: [Latest; 2],
}

impl<K, V> Index<K, V> {
    fn of(entries: BTreeMap<K, Entry<V>>) -> Self {
        let (departures, watches, latest) = Default::default();
        Self { entries, departures, watches, latest }
    }
}

/// The values go with the map's last handle, though a [`TreeHome`] or a [`Watching`] may outlive that.
impl<K, V> Drop for Tree<K, V> {
    fn drop(&mut self) {
        let _left = std::mem::replace(&mut *self.index.lock(), Index::of(BTreeMap::new()));
    }
}

/// A key, and the tree in which it belongs.
pub(super) struct Spot<'a, K, V, Q: ?Sized>(&'a Tree<K, V>, &'a Q);

/// An attempt's hold on a watch.
struct Watching<K: Ord, V> {
    index: Arc<Mutex<Index<K, V>>>,
    key: usize,
    alarm: Option<Alarm>,
}

impl<K: Ord, V> Drop for Watching<K, V> {
    fn drop(&mut self) {
        self.alarm = None;
        let _ended = self.index.lock().watches.end_if_unused(self.key);
    }
}

impl<K, V> Tree<K, V>
where
    K: Ord + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    pub(super) fn of(pairs: BTreeMap<K, V>) -> Self {
        let keys = Tally::new(pairs.len());
        let entries = pairs.into_iter().map(|(key, value)| (key, Entry::of(value)));
        let index = Index::of(entries.collect());
        Self { index: Arc::new(Mutex::new(index)), keys, label: Label::current() }
    }

    pub(super) fn address<'a, Q: ?Sized>(&'a self, key: &'a Q) -> Spot<'a, K, V, Q> {
        Spot(self, key)
    }

    /// Each key that is in the map, in order, with an aspect of it.
    pub(super) fn scan<A: Aspect<V>>(&self, tx: &Tx) -> Step<Vec<(K, A::Found)>> {
        self.range::<A>(tx, (Unbounded, Unbounded))
    }

    /// As [`scan`](Self::scan), for the keys of `span`.
    pub(super) fn range<A: Aspect<V>>(&self, tx: &Tx, span: Span<K>) -> Step<Vec<(K, A::Found)>> {
        if is_empty(&span) {
            return Ok(Vec::new());
        }
        self.watching(tx, |watch, mut index| {
            let mut walk = Walk::<K, V, A>::new(0);
            for (key, entry) in index.entries.range((span.start_bound(), span.end_bound())) {
                walk.pass(tx, key, entry)?;
            }
            index.watches.cover(tx, watch, Some(span));
            let horizon = index.departures.horizon;
            drop(index);
            walk.finish(tx, horizon)
        })
    }

    /// Gives `scan` a watch over no keys yet, and the index. The alarm is read before any writer can find it.
    #[inline]
    pub(super) fn watching<'a, R>(
        &'a self,
        tx: &Tx,
        scan: impl FnOnce(usize, MutexGuard<'a, Index<K, V>>) -> Step<R>,
    ) -> Step<R> {
        let mut index = self.index.lock();
        let (key, alarm) = index.watches.begin(tx, &self.label);
        let hold = |alarm| {
            tx.drop_after_attempt(Watching { index: self.index.clone(), key, alarm: Some(alarm) });
        };
        if !tx.is_in_engine() {
            let read = tx.read(&alarm);
            hold(alarm);
            return read.and_then(|()| scan(key, index));
        }
        drop(index);
        hold(alarm.clone());
        tx.read(&alarm)?;
        let found = scan(key, self.index.lock())?;
        // A rollback may have hidden a tentative key from the walk, and only a read finds that out.
        tx.read(&alarm).map(|()| found)
    }
}

impl<K, V, Q> Address for Spot<'_, K, V, Q>
where
    K: Ord + Clone + Borrow<Q> + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    Q: Ord + ToOwned<Owned: Into<K>> + ?Sized,
{
    type Value = V;
    type Home = TreeHome<K, V>;

    #[inline]
    fn with_entry<R>(&self, visit: impl FnOnce(&mut Entry<V>, Around) -> R) -> R {
        let (tree, key, index) = (self.0, self.1, &mut *self.0.index.lock());
        // A key without a destructor is cheaper to copy than to search for twice.
        let entry = match needs_drop::<K>().then(|| index.entries.get_mut(key)).flatten() {
            Some(entry) => entry,
            None => (index.entries.entry(key.to_owned().into()))
                .or_insert_with(|| index.departures.new_entry(&tree.label)),
        };
        visit(
            entry,
            Around { horizon: index.departures.horizon, is_watched: index.watches.len() > 0 },
        )
    }

    fn home(&self) -> TreeHome<K, V> {
        TreeHome { index: self.0.index.clone(), key: self.1.to_owned().into() }
    }

    fn label(&self) -> &Label {
        &self.0.label
    }

    fn keys(&self) -> &Tally {
        &self.0.keys
    }

    fn announce(&self, tx: &Tx) -> Step<()> {
        let watches = self.0.index.lock().watches.over(self.1);
        for Watch { alarm, bookmark } in &watches {
            tx.write(alarm, ())?;
            if let Some(bookmark) = bookmark {
                bookmark.note_addition(tx, self.1.to_owned().into())?;
            }
        }
        if !watches.is_empty() {
            // An alarm that is about to ring must not be used again for another range.
            tx.drop_after_attempt(watches);
        }
        Ok(())
    }
}

pub(super) struct TreeHome<K, V> {
    index: Arc<Mutex<Index<K, V>>>,
    key: K,
}

impl<K: Ord + Clone + Send + Sync + 'static, V: Send + Sync + 'static> Home for TreeHome<K, V> {
    fn evict(&self, _: usize) -> bool {
        let mut guard = self.index.lock();
        let Index { entries, departures, .. } = &mut *guard;
        let btree_map::Entry::Occupied(row) = entries.entry(self.key.clone()) else { return true };
        if !departures.admits(row.get()) {
            return row.get().is_committed();
        }
        let (key, entry) = row.remove_entry();
        let _evicted = (key, departures.keep(entry));
        drop(guard);
        true
    }

    fn note_stay(&self) {
        let (mut idle, mut evicted) = (Vec::new(), Vec::new());
        let Index { entries, departures, .. } = &mut *self.index.lock();
        if departures.note_stay(entries.len()) {
            let leaving = entries.iter().filter(|(_, entry)| departures.admits(entry));
            idle.extend(leaving.map(|(key, _)| key.clone()));
            evicted.extend(idle.iter().map(|key| entries.remove_entry(key)));
        }
    }
}

/// These are the spans that `BTreeMap::range` may refuse.
fn is_empty<K: Ord>(span: &Span<K>) -> bool {
    match span {
        (Included(low), Included(high)) => low > high,
        (Included(low) | Excluded(low), Included(high) | Excluded(high)) => low >= high,
        _ => false,
    }
}
