//! A firing ignores priorities, so a net may have them only if they never forbid a firing.

use std::collections::{HashSet, VecDeque};

use roxmltree::Node;

use super::Refusal;
use super::label::{quote, refuse};
use super::timing::Rank;
use crate::net::{Net, Transition};

/// How many token counts the search may look at or copy.
const SEARCH_BUDGET: usize = 20_000_000;

/// Refuses `net` unless it can be shown that no priority ever binds. `ranks` has the rank and the
/// element of each transition.
pub(super) fn require_idle(net: &Net, ranks: &[(Rank, Node)]) -> Result<(), Refusal> {
    let Some(&(_, suspect)) = ranks.iter().find(|(rank, _)| *rank != ranks[0].0) else {
        return Ok(());
    };
    let cost = |t: &Transition| 1 + t.conditions().count() + t.resets.len();
    let scan_cost: usize = net.transitions.iter().map(cost).sum();
    let mut work = 0;
    let mut seen = HashSet::from([net.initial_marking()]);
    let mut queue = VecDeque::from([net.initial_marking()]);
    while let Some(marking) = queue.pop_front() {
        let enabled: Vec<usize> = (0..net.transitions.len())
            .filter(|&index| net.transitions[index].is_enabled(&marking))
            .collect();
        require_one_rank(net, ranks, &enabled)?;
        // The constant stands for the cost of storing a marking, however short.
        work += scan_cost + enabled.len() * (marking.len() + 16);
        if work > SEARCH_BUDGET {
            let predicate = "has a priority (--untimed ignores it) that may bind: \
                the net has too many markings to rule it out";
            return Err(refuse(suspect, predicate));
        }
        for index in enabled {
            // No count can overflow: the budget ends the search long before 2^31 firings.
            let mut next = marking.clone();
            net.transitions[index].fire(&mut next);
            if seen.insert(next.clone()) {
                queue.push_back(next);
            }
        }
    }
    Ok(())
}

fn require_one_rank(net: &Net, ranks: &[(Rank, Node)], enabled: &[usize]) -> Result<(), Refusal> {
    let rank = |index: &&usize| ranks[**index].0;
    if let (Some(high), Some(low)) =
        (enabled.iter().max_by_key(rank), enabled.iter().min_by_key(rank))
        && rank(&high) != rank(&low)
    {
        let (above, below) = (rank(&high), rank(&low));
        let over = if above.is_immediate != below.is_immediate {
            "the timed transition"
        } else if above.priority == below.priority {
            "the weightless transition"
        } else {
            "transition"
        };
        let predicate = format!(
            "has a binding priority over {over} {}: both can be enabled at once \
             (--untimed ignores this)",
            quote(&net.transitions[*low].id)
        );
        return Err(refuse(ranks[*high].1, &predicate));
    }
    Ok(())
}
