//! The ranges of an [ordered map](super::tree) that transactions have scanned.

use std::borrow::Borrow;

use smallvec::SmallVec;

use super::ends::Bookmark;
use super::spans::{Span, Spans};
use crate::diagnostics::naming::Label;
use crate::{TVar, Tx};

/// So many alarms of watches that have ended are kept for the next.
const SPARE_ALARMS: usize = 8;

/// A scan reads it, and whoever adds a key to its span writes it.
pub(super) type Alarm = TVar<()>;

/// It is in use while an attempt, a sleeper or an open transaction has a handle of its alarm.
pub(super) struct Watch<K> {
    pub(super) alarm: Alarm,
    pub(super) bookmark: Option<Bookmark<K>>,
}

impl<K> Watch<K> {
    /// One that has fallen out of use misses additions, and so is never used again.
    fn clone_if_in_use(&self) -> Option<Self> {
        let clone = || Self { alarm: self.alarm.clone(), bookmark: self.bookmark.clone() };
        (!self.alarm.is_only_handle()).then(clone)
    }
}

/// What is left of a watch, to be dropped after the index's lock has been released.
type Remains<K> = (Option<Span<K>>, Option<Alarm>, Option<Bookmark<K>>);

pub(super) struct Watches<K> {
    all: Spans<K, Watch<K>>,
    /// How many the last sweep left. A sleeper does not end its watch, so a sweep is due at twice that.
    left: usize,
    spare: Vec<Alarm>,
}

impl<K> Default for Watches<K> {
    fn default() -> Self {
        Self { all: Spans::default(), left: 0, spare: Vec::new() }
    }
}

impl<K: Ord> Watches<K> {
    pub(super) fn len(&self) -> usize {
        self.all.len()
    }

    #[inline]
    pub(super) fn end_if_unused(&mut self, key: usize) -> Option<Remains<K>> {
        let is_unused = self.all.get(key)?.0.alarm.is_only_handle();
        let (Watch { alarm, bookmark }, span) = is_unused.then(|| self.all.remove(key))?;
        if self.spare.len() == SPARE_ALARMS {
            return Some((span, Some(alarm), bookmark));
        }
        self.spare.push(alarm);
        Some((span, None, bookmark))
    }

    /// Those over `key` that are in use.
    pub(super) fn over<Q: Ord + ?Sized>(&self, key: &Q) -> SmallVec<[Watch<K>; 2]>
    where
        K: Borrow<Q>,
    {
        let mut watches = SmallVec::new();
        self.all.over(key, |watch| watches.extend(watch.clone_if_in_use()));
        watches
    }

    pub(super) fn get_if_in_use(&self, key: usize) -> Option<Watch<K>> {
        self.all.get(key)?.0.clone_if_in_use()
    }

    pub(super) fn span(&self, key: usize) -> Option<&Span<K>> {
        self.all.get(key)?.1
    }

    /// The attempt holds the watch, which has no bookmark yet.
    pub(super) fn set_bookmark(&mut self, key: usize, bookmark: Bookmark<K>) {
        self.all.item_mut(key).bookmark = Some(bookmark);
    }
}

impl<K: Ord + Send + Sync + 'static> Watches<K> {
    /// A watch over no keys: its key and its alarm.
    #[inline]
    pub(super) fn begin(&mut self, tx: &Tx, label: &Label) -> (usize, Alarm) {
        self.left = self.left.min(self.all.len());
        if self.all.len() >= 2 * self.left.max(8) {
            let keys = Vec::from_iter(self.all.keys());
            let ended = keys.into_iter().filter_map(|key| self.end_if_unused(key));
            tx.drop_after_attempt(Vec::from_iter(ended));
            self.left = self.all.len();
        }
        let alarm = self.spare.pop().unwrap_or_else(|| label.apply(|| TVar::new(())));
        (self.all.insert(Watch { alarm: alarm.clone(), bookmark: None }), alarm)
    }

    /// The attempt holds the watch.
    #[inline]
    pub(super) fn cover(&mut self, tx: &Tx, key: usize, span: Option<Span<K>>) {
        if let Some(earlier) = self.all.set_span(key, span) {
            tx.drop_after_attempt(earlier);
        }
    }
}
