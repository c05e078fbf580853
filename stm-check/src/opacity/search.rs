//! The search for a version order that leaves the graph acyclic.
//!
//! The problem is NP-complete, but real histories need few departures from the order of commits.
//! So the search sorts the edges that it has, and looks for an *intruder*: a writer that the sort
//! put between a version and a reader of it. The intruder belongs after the reader or before the
//! version's writer. Where real time rules out one of these, the other is a fact; otherwise it is a
//! choice. A cycle undoes the latest choice that it runs through, not merely the latest choice, so
//! unrelated parts of a history do not multiply each other's cost.

use std::collections::BTreeSet;

use super::digest::{Digest, Read};
use super::graph::{Cause, Cycle, Graph, Link, by_end, version_order};

/// The steps that are left.
pub(super) struct Budget(pub(super) u64);

impl Budget {
    /// Takes `steps`, if that many are left.
    pub(super) fn spend(&mut self, steps: usize) -> bool {
        self.0.checked_sub(steps as u64).map(|left| self.0 = left).is_some()
    }
}

pub(super) enum Outcome {
    /// Each transaction's place in a legal serial order.
    Serial(Vec<usize>),
    Cyclic(Cycle),
    OutOfBudget,
}

/// Which of two alternatives is being tried.
enum Choice {
    First { second: Link },
    Second(Failure),
}

/// Why an alternative failed.
struct Failure {
    /// The earlier choices that it rests on.
    blame: BTreeSet<usize>,
    shortest: Cycle,
}

/// Tries the order of the commits, which is free, and then the others if `any_order` allows.
pub(super) fn serialize(digest: &Digest, any_order: bool, budget: &mut Budget) -> Outcome {
    let mut graph = Graph::new(digest);
    for link in version_order(digest, &digest.commit_ranks()) {
        graph.add(link, None);
    }
    let sorted = graph.sort(&by_end(digest));
    if !any_order {
        return graph.cycle(&sorted).map_or(Outcome::Serial(sorted.ranks), Outcome::Cyclic);
    }
    if graph.respects(&sorted) {
        return Outcome::Serial(sorted.ranks);
    }
    drop(graph);
    search(digest, sorted.order, budget)
}

fn search(digest: &Digest, mut preferred: Vec<usize>, budget: &mut Budget) -> Outcome {
    let mut graph = Graph::new(digest);
    let mut choices = Vec::new();
    while budget.spend(graph.size() + digest.reads.len() + digest.versions.len()) {
        let sorted = graph.sort(&preferred);
        if let Some(cycle) = graph.cycle(&sorted) {
            let (depth, link) = match back_jump(&mut choices, cycle) {
                Ok(alternative) => alternative,
                Err(cycle) => return Outcome::Cyclic(cycle),
            };
            graph.retract(depth);
            graph.add(link, Some(depth));
            continue;
        }
        let overwriters = digest.overwriters(&sorted.ranks);
        let mut learned = false;
        let mut open = None;
        for read in &digest.reads {
            let intrudes = |&writer: &usize| sorted.ranks[writer] < sorted.ranks[read.reader];
            let Some(intruder) = overwriters[read.version].filter(intrudes) else { continue };
            match places(digest, read, intruder) {
                (fact, None) => {
                    graph.add(fact, None);
                    learned = true;
                }
                (first, Some(second)) => _ = open.get_or_insert((first, second)),
            }
        }
        match open {
            _ if learned => {}
            None => return Outcome::Serial(sorted.ranks),
            Some((first, second)) => {
                graph.add(first, Some(choices.len()));
                choices.push(Choice::First { second });
            }
        }
        preferred = sorted.order;
    }
    Outcome::OutOfBudget
}

/// The one or two edges, either of which moves `intruder` out of the way of `read`.
fn places(digest: &Digest, read: &Read, intruder: usize) -> (Link, Option<Link>) {
    let &Read { reader, version, .. } = read;
    let after = Link { from: reader, to: intruder, cause: Cause::ReadWrite(version) };
    let before = |to, cause| Link { from: intruder, to, cause };
    match digest.versions[version].writer {
        None => (after, None),
        Some(writer) if digest.precedes(writer, intruder) => (after, None),
        Some(writer) if digest.precedes(intruder, reader) => {
            (before(writer, Cause::Outlasts { version, reader }), None)
        }
        Some(writer) => (after, Some(before(writer, Cause::WriteWrite(version)))),
    }
}

/// Drops choices down to the latest that is to blame for `cycle` and has an alternative left.
/// Returns its depth and that alternative, or else the shortest cycle of the whole refutation.
fn back_jump(choices: &mut Vec<Choice>, cycle: Cycle) -> Result<(usize, Link), Cycle> {
    let mut failure = Failure { blame: cycle.choices.iter().copied().collect(), shortest: cycle };
    while let Some(depth) = failure.blame.pop_last() {
        choices.truncate(depth + 1);
        match &mut choices[depth] {
            &mut Choice::First { second } => {
                choices[depth] = Choice::Second(failure);
                return Ok((depth, second));
            }
            Choice::Second(first) => {
                failure.blame.append(&mut first.blame);
                if first.shortest.links.len() <= failure.shortest.links.len() {
                    std::mem::swap(&mut first.shortest, &mut failure.shortest);
                }
            }
        }
    }
    Err(failure.shortest)
}
