//! Finds the [entries](super::entry) of an ordered map's keys, one at a time or by range.
//!
//! A scan reads the entries that may be present. To hear of a key that is added among them, it leaves
//! a *watch*: its range, and a variable that it has read. Whoever adds a key first takes a handle of the
//! entry's value, and then writes the variable of each watch over that key. Both sides hold the
//! index's lock, so either the scan finds the handle, or the writer finds the watch.

use std::borrow::Borrow;
use std::collections::{BTreeMap, btree_map};
use std::mem::needs_drop;
use std::ops::Bound::{self, Excluded, Included, Unbounded};
use std::ops::RangeBounds;
use std::sync::{Arc, Weak};

use super::entry::{Aspect, Departures, Entry, Value, Walk};
use super::spans::Span;
use super::tally::Tally;
use super::visit::{Address, Home};
use super::watches::{Alarm, RUNG, Watches};
use crate::diagnostics::naming::Label;
use crate::sync::{Mutex, MutexGuard};
use crate::{Step, Tx};

/// A search from one end that passes so many absent keys leaves a bookmark.
const PASSED_FOR_A_BOOKMARK: usize = 4;

#[derive(Clone, Copy)]
pub(super) enum End {
    First,
    Last,
}

pub(super) struct Tree<K, V> {
    index: Arc<Mutex<Index<K, V>>>,
    pub(super) keys: Tally,
    label: Label,
}

struct Index<K, V> {
    entries: BTreeMap<K, Entry<V>>,
    departures: Departures<V>,
    watches: Watches<K>,
    /// For each end, an attempt and a watch of its own, up to whose far bound it has found no key. That is
    /// still so if the alarm holds the attempt's id, since an addition or an undo would have changed that.
    bookmarks: [(u64, usize); 2],
}

/// A key, and the tree in which it belongs.
pub(super) struct Spot<'a, K, V, Q: ?Sized>(&'a Tree<K, V>, &'a Q);

/// An attempt's hold on a watch.
struct Watching<K: Ord, V> {
    index: Weak<Mutex<Index<K, V>>>,
    key: usize,
    alarm: Option<Alarm>,
}

impl<K: Ord, V> Drop for Watching<K, V> {
    fn drop(&mut self) {
        self.alarm = None;
        let Some(index) = self.index.upgrade() else { return };
        let _ended = index.lock().watches.end_if_unused(self.key);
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
        let (departures, watches, bookmarks) = Default::default();
        let index = Index { entries: entries.collect(), departures, watches, bookmarks };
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
        self.watching(tx, |watch, _| {
            let (mut walk, mut index) = (Walk::<K, V, A>::new(0), self.index.lock());
            for (key, entry) in index.entries.range((span.start_bound(), span.end_bound())) {
                walk.pass(tx, key, entry)?;
            }
            index.watches.cover(tx, watch, span);
            let horizon = index.departures.horizon;
            drop(index);
            walk.finish(tx, horizon)
        })
    }

    /// The key at one end. Its watch reaches only as far as that key.
    pub(super) fn end(&self, tx: &Tx, end: End) -> Step<Option<(K, V)>> {
        self.watching(tx, |watch, alarm| {
            let (mut start, mut passed) = (None, 0);
            let found = loop {
                let (mut walk, mut index) = (Walk::new(1), self.index.lock());
                let Some(from) =
                    start.or_else(|| index.lacks_bookmark(tx, end).then_some(Unbounded))
                else {
                    start = Some(Self::resume(tx, index, end)?);
                    continue;
                };
                let next = index.walk_to_next(tx, &mut walk, (end, from), &mut passed)?;
                let bound = next.clone().map_or(Unbounded, Included);
                index.watches.cover(tx, watch, end.up_to(bound));
                let horizon = index.departures.horizon;
                drop(index);
                match (walk.finish(tx, horizon)?.pop(), next) {
                    (None, Some(absent)) => (start, passed) = (Some(Excluded(absent)), passed + 1),
                    (found, _) => break found,
                }
            };
            if found.is_some() && passed >= PASSED_FOR_A_BOOKMARK {
                self.index.lock().bookmarks[end as usize] = (tx.attempt_id(), watch);
                tx.write(alarm, tx.attempt_id())?;
            }
            Ok(found)
        })
    }

    /// Where a search goes on from the attempt's bookmark. Otherwise a step that takes key after key from
    /// one end would pass all that it has removed each time.
    #[cold]
    fn resume(tx: &Tx, index: MutexGuard<'_, Index<K, V>>, end: End) -> Step<Bound<K>> {
        let (_, watch) = index.bookmarks[end as usize];
        let (alarm, span) = index.watches.get(watch).expect("the attempt holds its watch");
        let (alarm, (low, high)) = (alarm.clone(), span.clone());
        drop(index);
        Ok(match end {
            _ if tx.read(&alarm)? != tx.attempt_id() => Unbounded,
            End::First => high,
            End::Last => low,
        })
    }

    /// Gives `scan` a watch over no keys yet. Its variable is read before any writer can find it.
    fn watching<R>(&self, tx: &Tx, scan: impl FnOnce(usize, &Alarm) -> Step<R>) -> Step<R> {
        let (key, alarm) = self.index.lock().watches.begin(tx, &self.label);
        let index = Arc::downgrade(&self.index);
        tx.drop_after_attempt(Watching { index, key, alarm: Some(alarm.clone()) });
        tx.read(&alarm)?;
        let found = scan(key, &alarm)?;
        if tx.is_in_engine() {
            // A rollback may have hidden a tentative key from the walk, and only a read finds that out.
            tx.read(&alarm)?;
        }
        Ok(found)
    }
}

impl End {
    /// The span from this end to `bound`.
    fn up_to<K>(self, bound: Bound<K>) -> Span<K> {
        match self {
            Self::First => (Unbounded, bound),
            Self::Last => (bound, Unbounded),
        }
    }
}

impl<K: Ord + Clone + Send + 'static, V: Clone + Send + Sync + 'static> Index<K, V> {
    fn lacks_bookmark(&self, tx: &Tx, end: End) -> bool {
        self.bookmarks[end as usize].0 != tx.attempt_id()
    }

    /// Walks inward from `start` to the next key that may be present. It evicts the idle entries on its
    /// way, or each search from this end would pass them again.
    fn walk_to_next(
        &mut self,
        tx: &Tx,
        walk: &mut Walk<K, V, Value>,
        (end, start): (End, Bound<K>),
        passed: &mut usize,
    ) -> Step<Option<K>> {
        let (mut idle, mut found) = (Vec::new(), None);
        let mut rest = self.entries.range(match end {
            End::First => (start, Unbounded),
            End::Last => (Unbounded, start),
        });
        let mut next = || if matches!(end, End::First) { rest.next() } else { rest.next_back() };
        while let Some((key, entry)) = next() {
            if walk.pass(tx, key, entry)? {
                found = Some(key.clone());
                break;
            } else if self.departures.admits(entry) {
                idle.push(key.clone());
            } else {
                *passed += 1;
            }
        }
        if !idle.is_empty() {
            let evicted = Vec::from_iter(idle.iter().map(|key| self.entries.remove_entry(key)));
            tx.drop_after_attempt((idle, evicted));
        }
        Ok(found)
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
    fn with_entry<R>(&self, visit: impl FnOnce(&mut Entry<V>) -> R) -> (R, u64) {
        let (tree, key, index) = (self.0, self.1, &mut *self.0.index.lock());
        // A key without a destructor is cheaper to copy than to search for twice.
        let entry = match needs_drop::<K>().then(|| index.entries.get_mut(key)).flatten() {
            Some(entry) => entry,
            None => (index.entries.entry(key.to_owned().into()))
                .or_insert_with(|| index.departures.new_entry(&tree.label)),
        };
        (visit(entry), index.departures.horizon)
    }

    fn home(&self) -> TreeHome<K, V> {
        TreeHome { index: Arc::downgrade(&self.0.index), key: self.1.to_owned().into() }
    }

    fn label(&self) -> &Label {
        &self.0.label
    }

    fn keys(&self) -> &Tally {
        &self.0.keys
    }

    fn announce(&self, tx: &Tx) -> Step<()> {
        let alarms = self.0.index.lock().watches.over(self.1);
        if !alarms.is_empty() {
            alarms.iter().try_for_each(|alarm| tx.write(alarm, RUNG))?;
            // An alarm that is about to ring must not be used again for another range.
            tx.drop_after_attempt(alarms);
        }
        Ok(())
    }
}

pub(super) struct TreeHome<K, V> {
    /// Weak, so that the values go with the map's last handle.
    index: Weak<Mutex<Index<K, V>>>,
    key: K,
}

impl<K: Ord + Clone + Send + 'static, V: Send + Sync + 'static> Home for TreeHome<K, V> {
    fn evict(&self, _: usize) -> bool {
        let Some(home) = self.index.upgrade() else { return true };
        let mut guard = home.lock();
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
        let Some(index) = self.index.upgrade() else { return };
        let (mut idle, mut evicted) = (Vec::new(), Vec::new());
        let Index { entries, departures, .. } = &mut *index.lock();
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
