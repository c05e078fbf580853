//! The ranges of an [ordered map](super::tree) that transactions have scanned.

use std::borrow::Borrow;
use std::ops::{Bound, RangeBounds};

use slab::Slab;

use crate::diagnostics::naming::Label;
use crate::{TVar, Tx};

/// So many variables of watches that have ended are kept for the next.
const SPARE_ALARMS: usize = 8;

pub(super) type Span<K> = (Bound<K>, Bound<K>);

/// A watch is in use while an attempt, a sleeper or an open transaction has a handle of its alarm.
pub(super) struct Watches<K> {
    all: Slab<Watch<K>>,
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
        Self { all: Slab::new(), left: 0, spare: Vec::new() }
    }
}

impl<K> Watches<K> {
    /// The caller drops the result after it has released the index's lock.
    pub(super) fn end_if_unused(&mut self, key: usize) -> Option<Span<K>> {
        let is_unused = self.all.get(key)?.alarm.is_only_handle();
        let Watch { span, alarm } = is_unused.then(|| self.all.remove(key))?;
        if self.all.is_empty() && self.all.capacity() > 2 * SPARE_ALARMS {
            (self.all, self.left) = (Slab::new(), 0);
        }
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
        let over = self
            .all
            .iter()
            .map(|(_, watch)| watch)
            .filter(|watch| watch.span.as_ref().is_some_and(covers));
        let in_use = over.filter(|watch| !watch.alarm.is_only_handle());
        in_use.map(|watch| watch.alarm.clone()).collect()
    }
}

impl<K: Send + 'static> Watches<K> {
    /// A watch over no keys: its key and its alarm.
    pub(super) fn begin(&mut self, tx: &Tx, label: &Label) -> (usize, TVar<()>) {
        if self.all.len() >= 2 * self.left.max(8) {
            let spans = (0..self.all.capacity()).filter_map(|key| self.end_if_unused(key));
            tx.drop_after_attempt(Vec::from_iter(spans));
            self.all.shrink_to_fit();
            self.left = self.all.len();
        }
        if self.spare.len() > 2 * SPARE_ALARMS {
            tx.drop_after_attempt(self.spare.split_off(SPARE_ALARMS));
            self.spare.shrink_to_fit();
        }
        let alarm = self.spare.pop().unwrap_or_else(|| label.apply(|| TVar::new(())));
        (self.all.insert(Watch { span: None, alarm: alarm.clone() }), alarm)
    }

    pub(super) fn cover(&mut self, tx: &Tx, key: usize, span: Span<K>) {
        let watch = self.all.get_mut(key).expect("the attempt holds its watch");
        if let Some(earlier) = watch.span.replace(span) {
            tx.drop_after_attempt(earlier);
        }
    }
}
