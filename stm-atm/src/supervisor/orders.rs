//! Goes through the orders of one subset's steps, depth first.
//!
//! Code cannot be rewound, so each order is a fresh run that repeats the choices of the last up to some
//! depth. Orders that differ only in steps that commute are skipped by *sleep sets*: once a step has been
//! tried at some point, it is not tried after later choices there until one of those interferes with it.

use super::tangle::interfere;
use crate::engine::{Engine, Footprint, NodeId, Touch};

/// Names a participant in every run of a subset.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Who {
    pub(super) member: usize,
    pub(super) path: Vec<u32>,
}

#[derive(Clone)]
struct Usage {
    node: NodeId,
    /// The stamp at which the node was linked.
    born: u64,
    note: Footprint,
}

/// A step that has been taken.
#[derive(Clone)]
struct Pick {
    who: Who,
    accesses: Vec<Usage>,
    /// The stamp at which its run began. A node linked since may be a new variable in each run.
    run: u64,
}

impl Pick {
    fn commutes_with(&self, later: &Self) -> bool {
        let may_be_same = |one: &Usage, other: &Usage| {
            one.node == other.node || one.born.min(other.born) >= self.run
        };
        let conflict = |one: &Usage| {
            later
                .accesses
                .iter()
                .any(|other| may_be_same(one, other) && interfere(one.note, other.note, false))
        };
        // A step that touches nothing stands for the undoing of a call, which may take back anything.
        let are_known = !self.accesses.is_empty() && !later.accesses.is_empty();
        self.who != later.who && are_known && !self.accesses.iter().any(conflict)
    }
}

/// One point at which there is a choice.
#[derive(Default)]
struct Branching {
    /// Who is yet to be tried here, last first. `None` until the point is first reached.
    untried: Option<Vec<Who>>,
    asleep: Vec<Pick>,
    /// The choice that the present order makes.
    taken: Option<Pick>,
}

pub(super) enum Choice {
    /// The gated participant at this position tries its step.
    Step(usize),
    /// This order has failed, and there is another.
    Again,
    Exhausted,
}

#[derive(Default)]
pub(super) struct Orders {
    points: Vec<Branching>,
    /// How many steps this run has taken.
    depth: usize,
    /// Who has been given a pass, and has not been heard to publish.
    asked: Option<Who>,
    run: u64,
    runs: u32,
}

impl Orders {
    pub(super) fn is_first(&self) -> bool {
        self.runs <= 1
    }

    pub(super) fn start_run(&mut self, stamp: u64) {
        (self.depth, self.asked, self.run, self.runs) = (0, None, stamp, self.runs + 1);
    }

    /// The participant that was asked has published a step.
    pub(super) fn note_step(&mut self, engine: &Engine, touches: &[Touch]) {
        let Some(who) = self.asked.take() else { return };
        let access = |touch: &Touch| {
            let note = Footprint { writes: touch.mode.writes || touch.draws, ..touch.note() };
            Usage { node: touch.node, born: engine.nodes[touch.node].born, note }
        };
        let taken = Pick { who, accesses: touches.iter().map(access).collect(), run: self.run };
        let point = &mut self.points[self.depth];
        let asleep = point.asleep.iter().filter(|one| one.commutes_with(&taken)).cloned().collect();
        point.taken = Some(taken);
        self.depth += 1;
        if self.depth == self.points.len() {
            self.points.push(Branching { asleep, ..Branching::default() });
        }
    }

    /// What to do when these participants are at their steps.
    pub(super) fn choose<'a>(
        &mut self,
        gated: impl DoubleEndedIterator<Item = &'a Who> + Clone,
    ) -> Choice {
        let position = |who: &Who| gated.clone().position(|one| one == who);
        if self.points.is_empty() {
            self.points.push(Branching::default());
        }
        let was_refused = self.asked.take().is_some();
        if let Some(taken) = &self.points[self.depth].taken {
            if let Some(at) = position(&taken.who).filter(|_| !was_refused) {
                self.asked = Some(taken.who.clone());
                return Choice::Step(at);
            }
            // The body has not done the same as last time, so the rest of this order is void.
            self.points.truncate(self.depth + 1);
            self.points[self.depth].taken = None;
        }
        let Branching { untried, asleep, .. } = &mut self.points[self.depth];
        let is_awake = |who: &&Who| asleep.iter().all(|one| one.who != **who);
        let untried =
            untried.get_or_insert_with(|| gated.clone().rev().filter(is_awake).cloned().collect());
        while let Some(who) = untried.pop() {
            if let Some(at) = position(&who) {
                self.asked = Some(who);
                return Choice::Step(at);
            }
        }
        while let Some(point) = self.points.last_mut() {
            point.asleep.extend(point.taken.take());
            if point.untried.as_ref().is_some_and(|untried| !untried.is_empty()) {
                return Choice::Again;
            }
            self.points.pop();
        }
        Choice::Exhausted
    }
}
