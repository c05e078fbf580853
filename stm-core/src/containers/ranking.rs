//! The items of a priority queue, in a B+-tree with a variable for each node.
//!
//! A heap would write a variable at each level, and would need serial numbers to keep equal items in order.
//! Here most operations write one leaf. Items ascend, a new one goes before its equals, and only the last
//! is ever removed. So no nodes but the last of each level shrink, and none need be joined.

use std::borrow::Cow;

use super::store::Keeper;
use crate::diagnostics::naming::Label;
use crate::{Step, Tx};

/// A node with more items or children is split.
const WIDEST: usize = 32;

pub(super) struct Ranking<T> {
    /// It has one leaf, which may be empty, or several children, which are not.
    root: Keeper<Branch<T>>,
    label: Label,
}

#[derive(Clone)]
enum Node<T> {
    Leaf(Keeper<Leaf<T>>),
    Branch(Keeper<Branch<T>>),
}

struct Leaf<T>(Vec<T>);

/// A clone is about to be edited, so it has room for one more.
impl<T: Clone> Clone for Leaf<T> {
    fn clone(&self) -> Self {
        let mut items = Vec::with_capacity(self.0.len() + 1);
        items.extend_from_slice(&self.0);
        Self(items)
    }
}

#[derive(Clone)]
struct Branch<T> {
    children: Vec<Node<T>>,
    /// The greatest item of each child but the last. So no clone of an item stays after it is removed.
    bounds: Vec<T>,
}

/// What a node that was too wide has given up: the greatest item that it keeps, and its upper half.
type Split<T> = Option<(T, Node<T>)>;

impl<T: Ord + Clone + Send + Sync + 'static> Ranking<T> {
    pub(super) fn new() -> Self {
        let children = vec![Node::Leaf(Keeper::of_parts::<T>(Leaf(Vec::new())))];
        let root = Keeper::of_parts::<T>(Branch { children, bounds: Vec::new() });
        Self { root, label: Label::current() }
    }

    fn keep<N: Clone + Send + Sync + 'static>(&self, node: N) -> Keeper<N> {
        self.label.apply(|| Keeper::of_parts::<T>(node))
    }

    pub(super) fn insert(&self, tx: &Tx, item: T) -> Step<()> {
        let Some((bound, upper)) = self.insert_under(tx, &self.root, item)? else { return Ok(()) };
        let lower = Node::Branch(self.keep(self.root.get(tx)?));
        self.root.set(tx, Branch { children: vec![lower, upper], bounds: vec![bound] })
    }

    fn insert_under(&self, tx: &Tx, branch: &Keeper<Branch<T>>, item: T) -> Step<Split<T>> {
        let mut at = 0;
        let child = branch.part(tx, |Branch { children, bounds }| {
            at = bounds.partition_point(|bound| *bound < item);
            &children[at]
        })?;
        let split = match &*child {
            Node::Leaf(leaf) => self.insert_in(tx, leaf, item)?,
            Node::Branch(branch) => self.insert_under(tx, branch, item)?,
        };
        let Some((bound, sibling)) = split else { return Ok(None) };
        branch.update(tx, |Branch { children, bounds }| {
            children.insert(at + 1, sibling);
            bounds.insert(at, bound);
            (children.len() > WIDEST).then(|| {
                let (children, upper_bounds) =
                    (children.split_off(WIDEST / 2), bounds.split_off(WIDEST / 2));
                let upper = self.keep(Branch { children, bounds: upper_bounds });
                (bounds.pop().expect("the lower half has bounds"), Node::Branch(upper))
            })
        })
    }

    fn insert_in(&self, tx: &Tx, leaf: &Keeper<Leaf<T>>, item: T) -> Step<Split<T>> {
        leaf.update(tx, |Leaf(items)| {
            items.insert(items.partition_point(|other| *other < item), item);
            (items.len() > WIDEST).then(|| {
                let upper = self.keep(Leaf(items.split_off(WIDEST / 2)));
                (items[items.len() - 1].clone(), Node::Leaf(upper))
            })
        })
    }

    /// There must be an item.
    pub(super) fn greatest(&self, tx: &Tx) -> Step<T> {
        greatest_under(tx, &self.root)
    }

    /// There must be an item.
    pub(super) fn remove_greatest(&self, tx: &Tx) -> Step<T> {
        let (item, loss) = remove_under(tx, &self.root)?;
        if loss == Loss::Child {
            let only_child = |root: &Branch<T>| match &root.children[..] {
                [Node::Branch(only)] => Some(only.clone()),
                _ => None,
            };
            while let Some(only) = self.root.look(tx, only_child)? {
                self.root.set(tx, only.get(tx)?)?;
            }
        }
        Ok(item)
    }
}

/// What a node has lost besides an item.
#[derive(PartialEq)]
enum Loss {
    Nothing,
    Child,
    /// It is empty, and its parent is to remove it.
    All,
}

#[inline]
fn last_child<'a, T: Clone + Send + Sync + 'static>(
    tx: &'a Tx,
    branch: &'a Keeper<Branch<T>>,
) -> Step<Cow<'a, Node<T>>> {
    branch.part(tx, |branch| &branch.children[branch.children.len() - 1])
}

fn greatest_under<T: Clone + Send + Sync + 'static>(
    tx: &Tx,
    branch: &Keeper<Branch<T>>,
) -> Step<T> {
    match &*last_child(tx, branch)? {
        Node::Leaf(leaf) => leaf.look(tx, |Leaf(items)| items[items.len() - 1].clone()),
        Node::Branch(branch) => greatest_under(tx, branch),
    }
}

fn remove_under<T: Clone + Send + Sync + 'static>(
    tx: &Tx,
    branch: &Keeper<Branch<T>>,
) -> Step<(T, Loss)> {
    let (item, loss) = match &*last_child(tx, branch)? {
        Node::Branch(branch) => remove_under(tx, branch)?,
        Node::Leaf(leaf) => leaf.update(tx, |Leaf(items)| {
            let item = items.pop().expect("the last leaf has an item");
            (item, if items.is_empty() { Loss::All } else { Loss::Nothing })
        })?,
    };
    if loss != Loss::All {
        return Ok((item, Loss::Nothing));
    } else if branch.look(tx, |branch| branch.bounds.is_empty())? {
        return Ok((item, Loss::All));
    }
    branch.update(tx, |Branch { children, bounds }| drop((children.pop(), bounds.pop())))?;
    Ok((item, Loss::Child))
}
