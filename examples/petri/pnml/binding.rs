//! Capacities and priorities. A firing ignores both, so a net may have them only if they never
//! forbid a firing that the tokens allow.

use std::collections::{HashSet, VecDeque};

use roxmltree::Node;

use super::Refusal;
use super::dialects::Rank;
use super::label::{quote, refuse};
use crate::net::{Flow, Net, Transition};

/// How many token counts the search may look at or copy.
const SEARCH_BUDGET: usize = 20_000_000;

#[derive(Default)]
pub(super) struct Constraints<'a> {
    /// A place's index, its capacity and its element.
    pub(super) capacities: Vec<(usize, u64, Node<'a, 'a>)>,
    /// For each transition, its rank and its element.
    pub(super) ranks: Vec<(Rank, Node<'a, 'a>)>,
}

impl Constraints<'_> {
    /// Refuses `net` unless it can be shown that no constraint ever binds.
    pub(super) fn require_idle(mut self, net: &Net) -> Result<(), Refusal> {
        let bounds = structural_bounds(net);
        self.capacities.retain(|&(place, capacity, _)| bounds[place] > capacity.into());
        let odd_rank = self.ranks.iter().find(|(rank, _)| *rank != self.ranks[0].0);
        let (suspect, constraint) = match (self.capacities.first(), odd_rank) {
            (Some(&(_, capacity, place)), _) => (place, format!("a capacity of {capacity}")),
            (_, Some(&(_, transition))) => (transition, "a priority (--untimed ignores it)".into()),
            (None, None) => return Ok(()),
        };

        let scan_cost: usize = net.transitions.iter().map(|t| 1 + t.inputs.len()).sum();
        let mut work = 0;
        let mut seen = HashSet::from([net.initial_marking()]);
        let mut queue = VecDeque::from([net.initial_marking()]);
        while let Some(marking) = queue.pop_front() {
            let enabled: Vec<usize> = (0..net.transitions.len())
                .filter(|&index| net.transitions[index].is_enabled(&marking))
                .collect();
            self.check_capacities(&marking)?;
            self.check_ranks(net, &enabled)?;
            // The constant stands for the cost of storing a marking, however short.
            work += scan_cost + enabled.len() * (marking.len() + 16);
            if work > SEARCH_BUDGET {
                let predicate = format!(
                    "has {constraint} that may bind: the net has too many markings to rule it out"
                );
                return Err(refuse(suspect, &predicate));
            }
            for index in enabled {
                let next = fire(&net.transitions[index], &marking);
                if seen.insert(next.clone()) {
                    queue.push_back(next);
                }
            }
        }
        Ok(())
    }

    fn check_capacities(&self, marking: &[u64]) -> Result<(), Refusal> {
        for &(place, capacity, node) in &self.capacities {
            let tokens = marking[place];
            if tokens > capacity {
                let predicate =
                    format!("has a binding capacity of {capacity}: it would reach {tokens} tokens");
                return Err(refuse(node, &predicate));
            }
        }
        Ok(())
    }

    fn check_ranks(&self, net: &Net, enabled: &[usize]) -> Result<(), Refusal> {
        let rank = |index: &&usize| self.ranks[**index].0;
        if let (Some(high), Some(low)) =
            (enabled.iter().max_by_key(rank), enabled.iter().min_by_key(rank))
            && rank(&high) != rank(&low)
        {
            let over =
                if rank(&low) == Rank::Timed { "the timed transition" } else { "transition" };
            let predicate = format!(
                "has a binding priority over {over} {}: both can be enabled at once \
                 (--untimed ignores this)",
                quote(&net.transitions[*low].id)
            );
            return Err(refuse(self.ranks[*high].1, &predicate));
        }
        Ok(())
    }
}

/// For each place, a number of tokens that the arcs alone show it never passes.
fn structural_bounds(net: &Net) -> Vec<u128> {
    let sum = |flows: &[Flow]| flows.iter().map(|flow| u128::from(flow.weight)).sum::<u128>();
    let mut bounds: Vec<u128> = net.places.iter().map(|place| place.initial.into()).collect();
    let total_grows = net.transitions.iter().any(|t| sum(&t.outputs) > sum(&t.inputs));
    let total = if total_grows { u128::MAX } else { bounds.iter().sum() };
    for output in net.transitions.iter().flat_map(|transition| &transition.outputs) {
        bounds[output.place] = total;
    }
    bounds
}

/// Cannot overflow: the budget ends the search long before 2^31 firings.
fn fire(transition: &Transition, marking: &[u64]) -> Vec<u64> {
    let mut next = marking.to_vec();
    transition.inputs.iter().for_each(|input| next[input.place] -= input.weight);
    transition.outputs.iter().for_each(|output| next[output.place] += output.weight);
    next
}
