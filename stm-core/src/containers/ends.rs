//! Finds the first or the last key of an [ordered map](super::tree).
//!
//! The entry of a removed key stays until its transaction has ended. One that takes key after key from an
//! end would pass all of those each time, so it leaves a *bookmark* on a watch: a variable that says where to
//! go on. Being a variable, that lasts from step to step, and is undone along with the removals.
//!
//! # Invariant
//! While its watch is in use, a bookmark lists every present key that comes before its start. Whoever adds a
//! key under the watch enters it in the bookmark. An adder that has looked for watches too early has a handle
//! of the entry by then, so the search stops there. The search writes the entry's presence as it moves the
//! start past it, and so the two conflict.

use std::ops::Bound::{self, Excluded, Included, Unbounded};

use rpds::RedBlackTreeMapSync;

use super::entry::{Aspect, Entry, Value};
use super::tree::{Index, Tree};
use super::visit::Visit;
use super::watches::Watch;
use crate::sync::MutexGuard;
use crate::{Step, TVar, Tx};

/// A search that passes so many absent keys leaves a bookmark, if its transaction has changed that end.
const PASSED_FOR_A_BOOKMARK: usize = 4;
/// So does one that finds so many watches. They may all be its own, which each addition would have to ring.
const WATCHES_FOR_A_BOOKMARK: usize = 32;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum End {
    First,
    Last,
}

impl End {
    /// Whether a search from this end meets `key` before it reaches `start`.
    fn is_before<K: Ord>(self, key: &K, start: &Bound<K>) -> bool {
        let (Included(bound) | Excluded(bound)) = start else { return false };
        match key.cmp(bound) {
            std::cmp::Ordering::Equal => matches!(start, Excluded(_)),
            order => order.is_lt() == (self == Self::First),
        }
    }

    /// The given bounds, one at this end and one further in, as a span. It also turns a span into those.
    fn orient<B>(self, (outer, inner): (B, B)) -> (B, B) {
        match self {
            Self::First => (outer, inner),
            Self::Last => (inner, outer),
        }
    }
}

pub(super) struct Bookmark<K>(End, TVar<Progress<K>>);

struct Progress<K> {
    start: Bound<K>,
    /// Keys before the start that have been added since it passed them.
    added: RedBlackTreeMapSync<K, ()>,
}

impl<K: Ord + Clone> Clone for Progress<K> {
    fn clone(&self) -> Self {
        Self { start: self.start.clone(), added: self.added.clone() }
    }
}

impl<K> Clone for Bookmark<K> {
    fn clone(&self) -> Self {
        Self(self.0, self.1.clone())
    }
}

impl<K: Ord + Clone + Send + Sync + 'static> Bookmark<K> {
    pub(super) fn note_addition(&self, tx: &Tx, key: K) -> Step<()> {
        tx.update(&self.1, |Progress { start, added }| {
            if self.0.is_before(&key, start) {
                added.insert_mut(key, ());
            }
        })
    }
}

/// The watch that last got a bookmark at one end, and the attempt that last used it.
#[derive(Clone, Copy, Default)]
pub(super) struct Latest {
    watch: usize,
    attempt: u64,
}

/// The next key that may be present, with its value if it is.
type Next<K, V> = Option<(K, Option<V>)>;

impl<K, V> Tree<K, V>
where
    K: Ord + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    /// The key at one end. Its watch reaches only as far as that key.
    ///
    /// Only a transaction that has changed this end looks for a bookmark. It conflicts anyway with any other
    /// that has left one, and a transaction that only reads must write nothing.
    pub(super) fn end(&self, tx: &Tx, end: End) -> Step<Option<(K, V)>> {
        self.watching(tx, |watch, mut index| {
            let is_crowded = index.watches.len() > WATCHES_FOR_A_BOOKMARK;
            let (mut start, mut passed) = (Unbounded, 0);
            let mut has_changed = index.latest[end as usize].attempt == tx.attempt_id();
            let mut has_asked = false;
            loop {
                if has_changed && !std::mem::replace(&mut has_asked, true) {
                    if let Some(found) = self.resume(tx, index, end, watch)? {
                        return Ok(found);
                    }
                    index = self.index.lock();
                }
                let before = tx.log.read_point();
                let next = Self::next(tx, index, watch, (end, start), &mut passed)?;
                has_changed |= tx.log.has_read_uncommitted_since(before);
                let is_due = has_changed && (is_crowded || passed >= PASSED_FOR_A_BOOKMARK);
                match next {
                    _ if is_due => return self.leave_bookmark(tx, end, watch),
                    Some((absent, None)) => (start, passed) = (Excluded(absent), passed + 1),
                    next => return Ok(next.and_then(|(key, value)| Some((key, value?)))),
                }
                index = self.index.lock();
            }
        })
    }

    /// Searches from the transaction's bookmark, if it has one. The watch of that then serves for `new`.
    #[cold]
    fn resume(
        &self,
        tx: &Tx,
        index: MutexGuard<'_, Index<K, V>>,
        end: End,
        new: usize,
    ) -> Step<Option<Option<(K, V)>>> {
        let watch = index.latest[end as usize].watch;
        let found = index.watches.get_if_in_use(watch);
        drop(index);
        let Some(Watch { alarm, bookmark: Some(bookmark) }) = found else { return Ok(None) };
        let before = tx.log.read_point();
        // One that has been committed would do, but its watch may reach further than this search must.
        let is_own = |_| tx.log.has_read_uncommitted_since(before);
        if bookmark.0 != end || !tx.read_ref(&bookmark.1).map(is_own)? {
            return Ok(None);
        }
        tx.read(&alarm)?;
        tx.hold(alarm);
        let mut index = self.index.lock();
        index.watches.cover(tx, new, None);
        index.latest[end as usize].attempt = tx.attempt_id();
        drop(index);
        self.search_from(tx, &bookmark, watch).map(Some)
    }

    /// Searches again from the start, with the transaction's bookmark or else a new one on `watch`.
    #[cold]
    fn leave_bookmark(&self, tx: &Tx, end: End, watch: usize) -> Step<Option<(K, V)>> {
        if let Some(found) = self.resume(tx, self.index.lock(), end, watch)? {
            return Ok(found);
        }
        let progress = || Progress { start: Unbounded, added: RedBlackTreeMapSync::new_sync() };
        let bookmark = Bookmark(end, self.label.apply(|| TVar::new(progress())));
        tx.write(&bookmark.1, progress())?;
        let mut index = self.index.lock();
        index.watches.set_bookmark(watch, bookmark.clone());
        index.latest[end as usize] = Latest { watch, attempt: tx.attempt_id() };
        drop(index);
        self.search_from(tx, &bookmark, watch)
    }

    fn search_from(&self, tx: &Tx, bookmark: &Bookmark<K>, watch: usize) -> Step<Option<(K, V)>> {
        let (end, mut progress, mut passed) = (bookmark.0, tx.read(&bookmark.1)?, 0);
        let found = loop {
            let Progress { start, added } = &mut progress;
            let listed = if end == End::First { added.first() } else { added.last() };
            let next = match listed {
                Some((key, ())) => Some((key.clone(), None)),
                None => {
                    Self::next(tx, self.index.lock(), watch, (end, start.clone()), &mut passed)?
                }
            };
            let Some((key, value)) = next else { break None };
            let Some(value) = value.map_or_else(|| self.get_or_pass(tx, &key), |v| Ok(Some(v)))?
            else {
                if !added.remove_mut(&key) {
                    *start = Excluded(key);
                }
                passed += 1;
                continue;
            };
            if added.is_empty() {
                *start = Included(key.clone());
            }
            break Some((key, value));
        };
        if passed > 0 {
            tx.write(&bookmark.1, progress)?;
        }
        Ok(found)
    }

    /// The key's value. If it has none, whoever is about to add it now conflicts with `tx`.
    fn get_or_pass(&self, tx: &Tx, key: &K) -> Step<Option<V>> {
        let address = self.address(key);
        let mut visit = Visit::begin(tx, &address, None)?;
        let value = visit.get()?;
        if value.is_none() {
            visit.write_presence()?;
        }
        Ok(value)
    }

    /// Walks inward from `start`, and lets the watch reach at least as far as the key that it gives. It
    /// counts in `passed` the entries that it need not read.
    #[inline]
    fn next(
        tx: &Tx,
        mut index: MutexGuard<'_, Index<K, V>>,
        watch: usize,
        (end, start): (End, Bound<K>),
        passed: &mut usize,
    ) -> Step<Next<K, V>> {
        let Index { entries, departures, watches, .. } = &mut *index;
        let (mut idle, mut horizon) = (Vec::new(), departures.horizon);
        let mut rest = entries.range(end.orient((start, Unbounded)));
        let next = loop {
            let next = if end == End::First { rest.next() } else { rest.next_back() };
            let Some((key, entry)) = next else { break None };
            if entry.may_be_present() {
                break Some((key.clone(), entry));
            }
            horizon = horizon.max(entry.version());
            match departures.admits(entry) {
                true => idle.push(key.clone()),
                false => *passed += 1,
            }
        };
        let reach = watches.span(watch).map(|(low, high)| end.orient((low, high)).1);
        let is_covered = |reach: &Bound<K>| match (reach, &next) {
            (Unbounded, _) => true,
            (reach, next) => next.as_ref().is_some_and(|(key, _)| end.is_before(key, reach)),
        };
        if !reach.is_some_and(is_covered) {
            let reach = next.as_ref().map_or(Unbounded, |(key, _)| Included(key.clone()));
            watches.cover(tx, watch, Some(end.orient((Unbounded, reach))));
        }
        let next = next.map(|(key, entry)| match Entry::<V>::can_read_in_place(tx) {
            true => (key, Ok(Value::read(entry, tx))),
            false => (key, Err(entry.clone())),
        });
        if !idle.is_empty() {
            // Otherwise each search from this end would pass them again.
            let evicted = Vec::from_iter(idle.iter().map(|key| entries.remove_entry(key)));
            tx.drop_after_attempt((idle, evicted));
        }
        drop(index);
        tx.catch_up(horizon)?;
        let Some((key, read)) = next else { return Ok(None) };
        Ok(Some((key, read.unwrap_or_else(|entry| Value::read(&entry, tx))?)))
    }
}
