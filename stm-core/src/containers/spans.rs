//! Ranges of keys, among which those over a key are found without a look at the others.
//!
//! This is a treap in the order of the lower bounds, whose nodes each know the highest upper bound below them.

use std::borrow::Borrow;
use std::cmp::Ordering;
use std::hash::BuildHasher;
use std::ops::Bound::{self, Excluded, Included, Unbounded};

use rustc_hash::FxBuildHasher;
use slab::Slab;

pub(super) type Span<K> = (Bound<K>, Bound<K>);

/// The key of a node in the slab.
type Link = Option<usize>;

pub(super) struct Spans<K, T> {
    nodes: Slab<Node<K, T>>,
    root: Link,
}

struct Node<K, T> {
    /// A node is in the treap while it has one.
    span: Option<Span<K>>,
    item: T,
    children: [Link; 2],
    /// The node of this subtree whose span reaches furthest.
    furthest: usize,
}

fn key_of<K>(bound: &Bound<K>) -> Option<&K> {
    match bound {
        Included(key) | Excluded(key) => Some(key),
        Unbounded => None,
    }
}

/// Looks random, and is the same in every run.
fn priority(key: usize) -> u64 {
    FxBuildHasher.hash_one(FxBuildHasher.hash_one(key) ^ key as u64)
}

impl<K, T> Default for Spans<K, T> {
    fn default() -> Self {
        Self { nodes: Slab::new(), root: None }
    }
}

impl<K: Ord, T> Spans<K, T> {
    pub(super) fn len(&self) -> usize {
        self.nodes.len()
    }

    /// Adds an item that has no span yet, and gives its key.
    pub(super) fn insert(&mut self, item: T) -> usize {
        self.nodes.insert(Node { span: None, item, children: [None; 2], furthest: 0 })
    }

    pub(super) fn get(&self, key: usize) -> Option<(&T, Option<&Span<K>>)> {
        self.nodes.get(key).map(|node| (&node.item, node.span.as_ref()))
    }

    pub(super) fn item_mut(&mut self, key: usize) -> &mut T {
        &mut self.nodes[key].item
    }

    pub(super) fn keys(&self) -> impl Iterator<Item = usize> {
        self.nodes.iter().map(|(key, _)| key)
    }

    /// Gives the span that the item had.
    pub(super) fn set_span(&mut self, key: usize, span: Option<Span<K>>) -> Option<Span<K>> {
        if self.nodes[key].span.is_some() {
            self.root = self.unlink(self.root, key);
        }
        let earlier = std::mem::replace(&mut self.nodes[key].span, span);
        if self.nodes[key].span.is_some() {
            self.root = Some(self.link(self.root, key));
        }
        earlier
    }

    pub(super) fn remove(&mut self, key: usize) -> (T, Option<Span<K>>) {
        let span = self.set_span(key, None);
        let item = self.nodes.remove(key).item;
        if self.nodes.is_empty() && self.nodes.capacity() > 64 {
            self.nodes = Slab::new();
        }
        (item, span)
    }

    /// Shows `visit` each item whose span holds `key`.
    pub(super) fn over<Q: Ord + ?Sized>(&self, key: &Q, mut visit: impl FnMut(&T))
    where
        K: Borrow<Q>,
    {
        self.search(self.root, key, &mut visit);
    }

    fn search<Q: Ord + ?Sized>(&self, top: Link, key: &Q, visit: &mut impl FnMut(&T))
    where
        K: Borrow<Q>,
    {
        let compare = |bound: &Bound<K>| key_of(bound).map(|bound| key.cmp(bound.borrow()));
        let Some(top) = top else { return };
        let Node { item, children: [lower, upper], furthest, .. } = &self.nodes[top];
        if compare(&self.span(*furthest).1) == Some(Ordering::Greater) {
            return;
        }
        self.search(*lower, key, visit);
        let (low, high) = self.span(top);
        if compare(low) == Some(Ordering::Less) {
            return;
        }
        let is_within = |bound, inward| match compare(bound) {
            Some(Ordering::Equal) => matches!(bound, Included(_)),
            order => order.is_none_or(|order| order == inward),
        };
        if is_within(low, Ordering::Greater) && is_within(high, Ordering::Less) {
            visit(item);
        }
        self.search(*upper, key, visit);
    }

    fn span(&self, key: usize) -> &Span<K> {
        self.nodes[key].span.as_ref().expect("the node is in the treap")
    }

    /// Which child of `top` leads to the node `key`.
    fn side(&self, top: usize, key: usize) -> usize {
        usize::from((key_of(&self.span(key).0), key) > (key_of(&self.span(top).0), top))
    }

    /// Gives `top` a child, and gives `top`.
    fn adopt(&mut self, top: usize, side: usize, child: Link) -> usize {
        self.nodes[top].children[side] = child;
        let reach = |&key: &usize| key_of(&self.span(key).1).ok_or(());
        let below = self.nodes[top].children.into_iter().flatten();
        let reaches = below.map(|child| self.nodes[child].furthest).chain([top]);
        // An unbounded span is an `Err`, which is greater than any `Ok`.
        self.nodes[top].furthest = reaches.max_by_key(reach).expect("there is `top`");
        top
    }

    /// Adds the node to a subtree, and gives the new top of that.
    fn link(&mut self, top: Link, key: usize) -> usize {
        let Some(top) = top else {
            (self.nodes[key].children, self.nodes[key].furthest) = ([None; 2], key);
            return key;
        };
        let side = self.side(top, key);
        let child = self.link(self.nodes[top].children[side], key);
        if priority(child) <= priority(top) {
            return self.adopt(top, side, Some(child));
        }
        self.adopt(top, side, self.nodes[child].children[1 - side]);
        self.adopt(child, 1 - side, Some(top))
    }

    /// Takes the node out of a subtree, and gives the new top of that.
    fn unlink(&mut self, top: Link, key: usize) -> Link {
        let top = top.expect("the node is in the treap");
        if top == key {
            return self.join(self.nodes[key].children);
        }
        let side = self.side(top, key);
        let child = self.unlink(self.nodes[top].children[side], key);
        Some(self.adopt(top, side, child))
    }

    fn join(&mut self, mut tops: [Link; 2]) -> Link {
        let [Some(lower), Some(upper)] = tops else { return tops[0].or(tops[1]) };
        let (top, side) = if priority(lower) > priority(upper) { (lower, 1) } else { (upper, 0) };
        tops[1 - side] = self.nodes[top].children[side];
        let child = self.join(tops);
        Some(self.adopt(top, side, child))
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;
    use std::ops::RangeBounds;

    use super::*;

    fn depth(spans: &Spans<u32, u32>, top: Link) -> usize {
        let below = |top: usize| spans.nodes[top].children.map(|child| depth(spans, child));
        top.map_or(0, |top| 1 + below(top).iter().max().unwrap())
    }

    #[test]
    fn exactly_the_spans_over_a_key_are_found() {
        let mut dice = fastrand::Rng::with_seed(1);
        let (mut spans, mut model) = (Spans::default(), BTreeMap::new());
        for item in 0..3000 {
            let mut bound = |key| [Included(key), Excluded(key), Unbounded][dice.usize(..21) / 10];
            let low = item * 7 % 50;
            let span = (bound(low), bound(low + item % 6));
            match (dice.u8(..5), model.keys().copied().nth(dice.usize(..100))) {
                (0..=2, Some(key)) => assert_eq!(
                    spans.remove(key).0,
                    model.remove(&key).map(|(item, _)| item).unwrap()
                ),
                (_, found) => {
                    let key = found.unwrap_or_else(|| spans.insert(item));
                    spans.set_span(key, Some(span));
                    model.insert(key, (*spans.get(key).unwrap().0, span));
                }
            }
            let (key, mut found) = (dice.u32(..60), Vec::new());
            spans.over(&key, |&item| found.push(item));
            let over = model.values().filter(|(_, span)| span.contains(&key));
            let mut expected = Vec::from_iter(over.map(|&(item, _)| item));
            found.sort_unstable();
            expected.sort_unstable();
            assert_eq!(found, expected);
        }
    }

    #[test]
    fn spans_that_come_in_order_leave_it_shallow() {
        let mut spans = Spans::default();
        for item in 0..20_000 {
            let key = spans.insert(item);
            spans.set_span(key, Some((Included(item), Included(item))));
        }
        assert!(depth(&spans, spans.root) < 60);
    }
}
