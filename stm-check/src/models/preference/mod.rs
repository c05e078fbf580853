//! Reader and writer preference, after the calculus of Medić, Mezzina, Phillips and Yoshida.
//!
//! Each variable lists its live writers and readers. A read always goes ahead, and makes the reader
//! depend on the writer: it commits after that writer, and is rolled back with it. The policies
//! differ in what happens when a write meets another transaction's read.
//!
//! ```
//! use stm_check::models::algorithms::Workload;
//! use stm_check::models::preference::{Calculus, Policy};
//!
//! let workload = Workload::new(["r(y) r(x) w(z)", "r(z) w(x)"])?;
//! let last = |policy| Calculus::new(policy, &workload).follow(&[0, 0, 1, 0]).map(|mut t| t.pop());
//! assert_eq!(last(Policy::Reader)?.unwrap().0.rolled_back, [0]);
//! assert_eq!(last(Policy::Writer)?.unwrap().0.rolled_back, [1]);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod histories;
mod notation;
mod rules;

use indexmap::IndexSet;
use petgraph::graph::{DiGraph, NodeIndex};
use petgraph::visit::Dfs;

use super::algorithms::{Census, Workload, census};
use crate::explorer::{System, TooManyStates, explore};
pub use rules::{Configuration, Move, Rule};

/// Who gives way when a write meets a read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Policy {
    /// The writer is rolled back.
    Reader,
    /// The readers are rolled back.
    Writer,
}

/// A workload under a policy. As a [`System`] it has no bound on restarts, and is still finite.
#[derive(Clone, Copy, Debug)]
pub struct Calculus<'a> {
    policy: Policy,
    workload: &'a Workload,
    transitive: bool,
}

/// A schedule names a transaction that has no move.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("move {}: t{} {cause}", .at + 1, .tx.saturating_add(1))]
#[non_exhaustive]
pub struct CannotMove {
    /// The position in the schedule.
    pub at: usize,
    /// The transaction's position in the workload.
    pub tx: usize,
    cause: &'static str,
}

impl<'a> Calculus<'a> {
    /// The calculus in which a rollback reaches all that depend on it, directly or not.
    pub fn new(policy: Policy, workload: &'a Workload) -> Self {
        Self { policy, workload, transitive: true }
    }

    /// Follows the paper's rules to the letter, where its prose says more: RollR reaches direct
    /// dependents only, and W-Pref does not reach the dependents of the readers that it rolls back.
    #[must_use]
    pub fn shallow_rollback(self) -> Self {
        Self { transitive: false, ..self }
    }

    /// Moves the transactions in `schedule`, which are positions in the workload, one at a time.
    /// Gives each move and the configuration after it.
    ///
    /// # Errors
    /// At the first transaction that cannot move.
    pub fn follow(&self, schedule: &[usize]) -> Result<Vec<(Move, Configuration)>, CannotMove> {
        let mut configuration = self.initial();
        let step = |(at, &tx): (usize, &usize)| match self.apply(&mut configuration, tx) {
            Ok(applied) => Ok((applied, configuration.clone())),
            Err(cause) => Err(CannotMove { at, tx, cause }),
        };
        schedule.iter().enumerate().map(step).collect()
    }

    /// A shortest run after which no schedule commits every transaction, however many restarts
    /// are allowed: a deadlock, or a livelock with no way out.
    ///
    /// # Errors
    /// If there are more than `max_states` configurations.
    pub fn dead_end(&self, max_states: usize) -> Result<Option<Vec<Move>>, TooManyStates> {
        let space = explore(self, max_states)?;
        let states: IndexSet<&Configuration> = space.states().collect();
        let mut backwards = DiGraph::<(), ()>::new();
        states.iter().for_each(|_| _ = backwards.add_node(()));
        let node = |state: &Configuration| states.get_index_of(state).map(NodeIndex::new);
        let mut moves = Vec::new();
        for (index, state) in states.iter().enumerate() {
            self.successors(state, &mut moves);
            for next in moves.drain(..).filter_map(|(_, next)| node(&next)) {
                backwards.add_edge(next, NodeIndex::new(index), ());
            }
        }
        let mut hopeful = Dfs::empty(&backwards);
        hopeful.stack.extend(space.terminals().filter(|state| state.is_done()).filter_map(node));
        while hopeful.next(&backwards).is_some() {}
        let hopeless = (0..states.len()).find(|&index| !hopeful.discovered.contains(index));
        Ok(hopeless.and_then(|index| space.trace_to(states[index])))
    }

    /// Judges every history, within the workload's bound on restarts.
    ///
    /// The calculus has no values. Here a read sees the latest write of the variable's live writer,
    /// on whom it then depends, or else the committed value. A rollback is an abort.
    ///
    /// # Errors
    /// If there are more than `max_states` partial and complete histories.
    pub fn enumerate(&self, max_states: usize) -> Result<Census, TooManyStates> {
        census::take(histories::Valued::new(*self), self.workload, max_states)
    }
}

impl System for Calculus<'_> {
    type State = Configuration;
    type Label = Move;

    fn initial(&self) -> Configuration {
        Configuration::new(self.workload)
    }

    fn successors(&self, configuration: &Configuration, out: &mut Vec<(Move, Configuration)>) {
        for tx in 0..self.workload.transactions.len() {
            let mut next = configuration.clone();
            if let Ok(applied) = self.apply(&mut next, tx) {
                out.push((applied, next));
            }
        }
    }
}
