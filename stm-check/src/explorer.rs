//! Breadth-first search of a finite labelled transition system.
//!
//! Each distinct state is expanded once. To tell paths apart, as when counting histories, keep the
//! path in the state.
//!
//! ```
//! use stm_check::explorer::{System, explore};
//!
//! /// Takes one or three from a heap.
//! struct Heap(u32);
//!
//! impl System for Heap {
//!     type State = u32;
//!     type Label = u32;
//!
//!     fn initial(&self) -> u32 {
//!         self.0
//!     }
//!
//!     fn successors(&self, &left: &u32, out: &mut Vec<(u32, u32)>) {
//!         out.extend([1, 3].into_iter().filter(|&n| n <= left).map(|n| (n, left - n)));
//!     }
//! }
//!
//! let space = explore(&Heap(6), 100)?;
//! assert_eq!(space.terminals().collect::<Vec<_>>(), [&0]);
//! assert_eq!(space.trace_to(&0), Some(vec![3, 3]));
//! # Ok::<(), stm_check::explorer::TooManyStates>(())
//! ```

use std::fmt;
use std::hash::Hash;

use indexmap::IndexSet;
use rustc_hash::FxBuildHasher;

/// A labelled transition system.
pub trait System {
    /// Everything that decides what can happen next. Equal states are explored once.
    type State: Eq + Hash;
    /// What one move did, for traces.
    type Label;

    /// The state before any move.
    fn initial(&self) -> Self::State;

    /// Pushes each move from `state` onto `out`, which starts empty. Equal states must give the
    /// same moves. A state with none is terminal.
    fn successors(&self, state: &Self::State, out: &mut Vec<(Self::Label, Self::State)>);
}

/// The system has more distinct states than the search was allowed to keep.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the search passed its limit of {limit} states; raise the limit or shrink the problem")]
#[non_exhaustive]
pub struct TooManyStates {
    /// The limit that was passed.
    pub limit: usize,
}

/// The states that a search reached, with a shortest way to each.
pub struct StateSpace<'a, S: System> {
    system: &'a S,
    /// In order of discovery, so this is also the search's queue.
    states: IndexSet<S::State, FxBuildHasher>,
    /// For each state, the one it was first reached from. Few labels are ever asked for, so they
    /// are recomputed rather than kept.
    parents: Vec<usize>,
    terminals: Vec<usize>,
    found: Option<usize>,
}

/// Reaches every state of `system`.
///
/// # Errors
/// If there are more than `limit` distinct states.
pub fn explore<S: System>(system: &S, limit: usize) -> Result<StateSpace<'_, S>, TooManyStates> {
    explore_until(system, limit, |_, _| false)
}

/// Shows `stop` each state and its moves, nearest first, until it returns true or no state is left.
/// [`StateSpace::found`] tells which.
///
/// # Errors
/// If more than `limit` distinct states are reached first.
pub fn explore_until<S: System>(
    system: &S,
    limit: usize,
    mut stop: impl FnMut(&S::State, &[(S::Label, S::State)]) -> bool,
) -> Result<StateSpace<'_, S>, TooManyStates> {
    let mut space = StateSpace {
        system,
        states: IndexSet::default(),
        parents: Vec::new(),
        terminals: Vec::new(),
        found: None,
    };
    space.reach(system.initial(), 0, limit)?;
    let mut moves = Vec::new();
    let mut current = 0;
    while let Some(state) = space.states.get_index(current) {
        system.successors(state, &mut moves);
        if moves.is_empty() {
            space.terminals.push(current);
        }
        if stop(state, &moves) {
            space.found = Some(current);
            break;
        }
        for (_, next) in moves.drain(..) {
            space.reach(next, current, limit)?;
        }
        current += 1;
    }
    Ok(space)
}

impl<S: System> fmt::Debug for StateSpace<'_, S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("StateSpace").field("states", &self.states.len()).finish_non_exhaustive()
    }
}

impl<S: System> StateSpace<'_, S> {
    fn reach(&mut self, state: S::State, parent: usize, limit: usize) -> Result<(), TooManyStates> {
        if self.states.insert(state) {
            self.parents.push(parent);
        }
        if self.states.len() > limit { Err(TooManyStates { limit }) } else { Ok(()) }
    }

    /// The states reached, nearest first.
    pub fn states(&self) -> impl ExactSizeIterator<Item = &S::State> {
        self.states.iter()
    }

    /// The states that were expanded and have no move, nearest first.
    pub fn terminals(&self) -> impl ExactSizeIterator<Item = &S::State> {
        self.terminals.iter().map(|&index| &self.states[index])
    }

    /// The state at which [`explore_until`] was stopped, if it was.
    pub fn found(&self) -> Option<&S::State> {
        self.found.map(|index| &self.states[index])
    }

    /// The labels along a shortest path to `state`, or `None` if the search did not reach it.
    ///
    /// # Panics
    /// If the system now gives other moves than it gave the search.
    pub fn trace_to(&self, state: &S::State) -> Option<Vec<S::Label>> {
        let mut child = self.states.get_index_of(state)?;
        let mut trace = Vec::new();
        while child != 0 {
            let parent = self.parents[child];
            let mut moves = Vec::new();
            self.system.successors(&self.states[parent], &mut moves);
            let taken = moves.into_iter().find(|(_, next)| *next == self.states[child]);
            trace.push(taken.expect("a system must give the same moves for equal states").0);
            child = parent;
        }
        trace.reverse();
        Some(trace)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A graph that starts at node 0.
    struct Edges(&'static [(u8, char, u8)]);

    impl System for Edges {
        type State = u8;
        type Label = char;

        fn initial(&self) -> u8 {
            0
        }

        fn successors(&self, state: &u8, out: &mut Vec<(char, u8)>) {
            out.extend(self.0.iter().filter(|edge| edge.0 == *state).map(|edge| (edge.1, edge.2)));
        }
    }

    const GRAPH: Edges =
        Edges(&[(0, 'a', 1), (1, 'b', 2), (2, 'c', 3), (0, 'd', 2), (2, 'e', 0), (9, 'f', 0)]);

    #[test]
    fn cycles_and_joins_are_explored_once() {
        let space = explore(&GRAPH, 4).unwrap();
        assert!(space.states().eq(&[0, 1, 2, 3]));
        assert!(space.terminals().eq(&[3]));
        assert_eq!(space.found(), None);
    }

    #[test]
    fn traces_are_shortest() {
        let space = explore(&GRAPH, 4).unwrap();
        assert_eq!(space.trace_to(&3), Some(vec!['d', 'c']));
        assert_eq!(space.trace_to(&0), Some(vec![]));
        assert_eq!(space.trace_to(&9), None);
    }

    #[test]
    fn one_state_past_the_limit_is_an_error() {
        assert_eq!(explore(&GRAPH, 3).err(), Some(TooManyStates { limit: 3 }));
    }

    #[test]
    fn a_search_that_stops_early_needs_no_more_room() {
        let space = explore_until(&GRAPH, 3, |_, moves| moves.contains(&('c', 3))).unwrap();
        assert_eq!(space.found(), Some(&2));
    }
}
