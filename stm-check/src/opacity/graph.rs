//! The opacity graph. An edge says that one transaction must come before another.
//!
//! Real time relates quadratically many pairs, so it runs through a chain of clock nodes instead:
//! each end leads to a new clock node, and the latest clock node leads to each start.

use petgraph::algo::astar;
use petgraph::graph::{DiGraph, EdgeReference, NodeIndex};
use petgraph::visit::{DfsPostOrder, EdgeRef, Reversed};

use super::digest::{Digest, LIVE};

/// Why an edge is there. Each number is that of a version.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Cause {
    RealTime,
    /// The target read this version, which the source wrote.
    ReadsFrom(usize),
    /// The source read this version, and the target wrote a later one.
    ReadWrite(usize),
    /// The target wrote this version, and the source an earlier one.
    WriteWrite(usize),
    /// As `WriteWrite`, where the order follows from a read: `reader` saw this version, although
    /// the source had committed before `reader` began.
    Outlasts {
        version: usize,
        reader: usize,
    },
}

/// An edge between two transactions.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Link {
    pub(super) from: usize,
    pub(super) to: usize,
    pub(super) cause: Cause,
}

pub(super) struct Cycle {
    pub(super) links: Vec<Link>,
    /// The depths of the search's choices that it runs through. With none, no order avoids it.
    pub(super) choices: Vec<usize>,
}

/// The nodes in an order that respects every edge, except one in each cycle.
pub(super) struct Sorted {
    pub(super) order: Vec<usize>,
    /// The inverse of `order`.
    pub(super) ranks: Vec<usize>,
}

#[derive(Clone, Copy)]
struct Weight {
    cause: Cause,
    choice: Option<usize>,
}

/// The transactions are the first nodes, under their own numbers; the clock nodes follow.
#[derive(Clone)]
pub(super) struct Graph {
    edges: DiGraph<(), Weight>,
    transactions: usize,
}

/// The transactions in order of their ends, the live ones last.
pub(super) fn by_end(digest: &Digest) -> Vec<usize> {
    let mut order: Vec<usize> = (0..digest.transactions.len()).collect();
    order.sort_by_key(|&transaction| digest.transactions[transaction].end);
    order
}

pub(super) fn reads_from(digest: &Digest) -> impl Iterator<Item = Link> {
    digest.reads.iter().filter_map(|read| {
        let from = digest.versions[read.version].writer?;
        Some(Link { from, to: read.reader, cause: Cause::ReadsFrom(read.version) })
    })
}

/// The write-write and read-write edges when writers come in the order of `ranks`. Each leads to
/// the next version only; the later ones are reached through it.
pub(super) fn version_order(digest: &Digest, ranks: &[usize]) -> Vec<Link> {
    let successors = digest.successors(ranks);
    let write_write = digest.versions.iter().zip(&successors).filter_map(|(version, &next)| {
        let (from, to) = (version.writer?, digest.versions[next?].writer?);
        Some(Link { from, to, cause: Cause::WriteWrite(next?) })
    });
    let read_write = digest.reads.iter().filter_map(|read| {
        let to = digest.versions[successors[read.version]?].writer?;
        let cause = Cause::ReadWrite(read.version);
        (to != read.reader).then_some(Link { from: read.reader, to, cause })
    });
    write_write.chain(read_write).collect()
}

impl Graph {
    /// The edges that hold in every version order: real time and reads-from.
    pub(super) fn new(digest: &Digest) -> Self {
        let transactions = digest.transactions.len();
        let mut graph = Self { edges: DiGraph::default(), transactions };
        let mut ended = by_end(digest);
        ended.retain(|&transaction| digest.transactions[transaction].end != LIVE);
        for _ in 0..transactions + ended.len() {
            graph.edges.add_node(());
        }
        let mut real_time = |from, to| graph.add(Link { from, to, cause: Cause::RealTime }, None);
        for (tick, &transaction) in ended.iter().enumerate() {
            real_time(transaction, transactions + tick);
            if tick > 0 {
                real_time(transactions + tick - 1, transactions + tick);
            }
        }
        for transaction in 0..transactions {
            let ticks = ended.partition_point(|&earlier| digest.precedes(earlier, transaction));
            if ticks > 0 {
                real_time(transactions + ticks - 1, transaction);
            }
        }
        reads_from(digest).for_each(|link| graph.add(link, None));
        graph
    }

    /// Adds an edge, which may rest on the search's choice at some depth.
    pub(super) fn add(&mut self, link: Link, choice: Option<usize>) {
        let weight = Weight { cause: link.cause, choice };
        self.edges.add_edge(NodeIndex::new(link.from), NodeIndex::new(link.to), weight);
    }

    /// Removes the edges chosen at `depth` or deeper.
    pub(super) fn retract(&mut self, depth: usize) {
        self.edges.retain_edges(|edges, edge| edges[edge].choice < Some(depth));
    }

    pub(super) fn size(&self) -> usize {
        self.edges.node_count() + self.edges.edge_count()
    }

    /// Keeps to the `preferred` order of nodes, but puts each one's ancestors ahead of it.
    pub(super) fn sort(&self, preferred: &[usize]) -> Sorted {
        let backwards = Reversed(&self.edges);
        let nodes = self.edges.node_count();
        let mut sorted = Sorted { order: Vec::with_capacity(nodes), ranks: vec![0; nodes] };
        let mut walk = DfsPostOrder::empty(backwards);
        for root in preferred.iter().copied().chain(0..nodes) {
            walk.move_to(NodeIndex::new(root));
            while let Some(node) = walk.next(backwards) {
                sorted.ranks[node.index()] = sorted.order.len();
                sorted.order.push(node.index());
            }
        }
        sorted
    }

    /// An edge that `sorted` breaks. Since `sorted` is a depth-first order, it lies on a cycle.
    fn broken_edge(&self, sorted: &Sorted) -> Option<EdgeReference<'_, Weight>> {
        let rank = |node: NodeIndex| sorted.ranks[node.index()];
        self.edges.edge_references().find(|edge| rank(edge.source()) > rank(edge.target()))
    }

    pub(super) fn respects(&self, sorted: &Sorted) -> bool {
        self.broken_edge(sorted).is_none()
    }

    /// The shortest cycle through some edge that `sorted` breaks.
    pub(super) fn cycle(&self, sorted: &Sorted) -> Option<Cycle> {
        let broken = self.broken_edge(sorted)?;
        let is_transaction = |node: NodeIndex| node.index() < self.transactions;
        let (_, mut nodes) = astar(
            &self.edges,
            broken.target(),
            |node| node == broken.source(),
            |edge| usize::from(is_transaction(edge.target())),
            |_| 0,
        )?;
        let first = (0..nodes.len()).min_by_key(|&index| nodes[index])?;
        nodes.rotate_left(first);
        nodes.push(nodes[0]);
        let mut cycle = Cycle { links: Vec::new(), choices: Vec::new() };
        let mut from = nodes[0].index();
        for pair in nodes.windows(2).filter(|pair| is_transaction(pair[1])) {
            let parallel = self.edges.edges_connecting(pair[0], pair[1]);
            let weight = parallel.map(|edge| *edge.weight()).min_by_key(|weight| weight.choice)?;
            cycle.links.push(Link { from, to: pair[1].index(), cause: weight.cause });
            cycle.choices.extend(weight.choice);
            from = pair[1].index();
        }
        Some(cycle)
    }
}
