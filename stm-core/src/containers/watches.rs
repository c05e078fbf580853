//! The ranges of an [ordered map](super::tree) that transactions have scanned.

use std::borrow::Borrow;

use smallvec::SmallVec;

use super::spans::{Span, Spans};
use crate::diagnostics::naming::Label;
use crate::{TVar, Tx};

/// So many alarms of watches that have ended are kept for the next.
const SPARE_ALARMS: usize = 8;

/// A scan reads it, and whoever adds a key to its span writes [`RUNG`].
pub(super) type Alarm = TVar<u64>;

/// The id of no attempt.
pub(super) const RUNG: u64 = 0;

/// A watch is in use while an attempt, a sleeper or an open transaction has a handle of its alarm.
pub(super) struct Watches<K> {
    all: Spans<K, Alarm>,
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
    /// The caller drops the result after it has released the index's lock.
    pub(super) fn end_if_unused(&mut self, key: usize) -> Option<(Option<Span<K>>, Option<Alarm>)> {
        let (alarm, span) = self.all.get(key)?.0.is_only_handle().then(|| self.all.remove(key))?;
        if self.spare.len() == SPARE_ALARMS {
            return Some((span, Some(alarm)));
        }
        self.spare.push(alarm);
        Some((span, None))
    }

    /// The alarms of the watches over `key`.
    pub(super) fn over<Q: Ord + ?Sized>(&self, key: &Q) -> SmallVec<[Alarm; 2]>
    where
        K: Borrow<Q>,
    {
        let mut alarms = SmallVec::new();
        self.all.over(key, |alarm| alarms.extend((!alarm.is_only_handle()).then(|| alarm.clone())));
        alarms
    }

    pub(super) fn get(&self, key: usize) -> Option<(&Alarm, &Span<K>)> {
        self.all.get(key).and_then(|(alarm, span)| Some((alarm, span?)))
    }
}

impl<K: Ord + Send + 'static> Watches<K> {
    /// A watch over no keys: its key and its alarm.
    pub(super) fn begin(&mut self, tx: &Tx, label: &Label) -> (usize, Alarm) {
        self.left = self.left.min(self.all.len());
        if self.all.len() >= 2 * self.left.max(8) {
            let keys = Vec::from_iter(self.all.keys());
            let ended = keys.into_iter().filter_map(|key| self.end_if_unused(key));
            tx.drop_after_attempt(Vec::from_iter(ended));
            self.left = self.all.len();
        }
        let alarm = self.spare.pop().unwrap_or_else(|| label.apply(|| TVar::new(RUNG)));
        (self.all.insert(alarm.clone()), alarm)
    }

    /// The attempt holds the watch.
    pub(super) fn cover(&mut self, tx: &Tx, key: usize, span: Span<K>) {
        if let Some(earlier) = self.all.set_span(key, Some(span)) {
            tx.drop_after_attempt(earlier);
        }
    }
}
