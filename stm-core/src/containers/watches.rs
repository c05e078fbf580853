//! The ranges of an [ordered map](super::tree) that transactions have scanned.

use std::borrow::Borrow;
use std::collections::{BTreeMap, btree_map};
use std::ops::{Bound, RangeBounds};

use crate::diagnostics::naming::Label;
use crate::{TVar, Tx};

/// So many variables of watches that have ended are kept for the next.
const SPARE_ALARMS: usize = 8;

pub(super) type Span<K> = (Bound<K>, Bound<K>);

/// A watch is in use while an attempt, a sleeper or an open transaction has a handle of its alarm.
pub(super) struct Watches<K> {
    /// By serial number.
    all: BTreeMap<u64, Watch<K>>,
    serials: u64,
    /// How many the last sweep left. A sleeper does not end its watch, so a sweep is due at twice that.
    left: usize,
    spare: Vec<TVar<()>>,
}

struct Watch<K> {
    /// `None` until the scan has looked at the index.
    span: Option<Span<K>>,
    alarm: TVar<()>,
}

impl<K> Default for Watches<K> {
    fn default() -> Self {
        Self { all: BTreeMap::new(), serials: 0, left: 0, spare: Vec::new() }
    }
}

impl<K> Watches<K> {
    /// The caller drops the result after it has released the index's lock.
    pub(super) fn end_if_unused(&mut self, serial: u64) -> Option<Span<K>> {
        let btree_map::Entry::Occupied(watch) = self.all.entry(serial) else { return None };
        let Watch { span, alarm } = watch.get().alarm.is_only_handle().then(|| watch.remove())?;
        self.spare.push(alarm);
        span
    }

    /// The alarms of the watches over `key`.
    pub(super) fn over<Q: Ord + ?Sized>(&self, key: &Q) -> Vec<TVar<()>>
    where
        K: Borrow<Q>,
    {
        let covers = |(low, high): &Span<K>| {
            (low.as_ref().map(K::borrow), high.as_ref().map(K::borrow)).contains(key)
        };
        let over = self.all.values().filter(|watch| watch.span.as_ref().is_some_and(covers));
        let in_use = over.filter(|watch| !watch.alarm.is_only_handle());
        in_use.map(|watch| watch.alarm.clone()).collect()
    }
}

impl<K: Send + 'static> Watches<K> {
    /// A watch over no keys: its serial number and its alarm.
    pub(super) fn begin(&mut self, tx: &Tx, label: &Label) -> (u64, TVar<()>) {
        if self.all.len() >= 2 * self.left.max(8) {
            let serials = Vec::from_iter(self.all.keys().copied());
            let spans = serials.into_iter().filter_map(|serial| self.end_if_unused(serial));
            tx.drop_after_attempt(Vec::from_iter(spans));
            self.left = self.all.len();
        }
        if self.spare.len() > 2 * SPARE_ALARMS {
            tx.drop_after_attempt(self.spare.split_off(SPARE_ALARMS));
            self.spare.shrink_to_fit();
        }
        let alarm = self.spare.pop().unwrap_or_else(|| label.apply(|| TVar::new(())));
        self.serials += 1;
        self.all.insert(self.serials, Watch { span: None, alarm: alarm.clone() });
        (self.serials, alarm)
    }

    pub(super) fn cover(&mut self, tx: &Tx, serial: u64, span: Span<K>) {
        let watch = self.all.get_mut(&serial).expect("the attempt holds its watch");
        if let Some(earlier) = watch.span.replace(span) {
            tx.drop_after_attempt(earlier);
        }
    }
}
