//! Configurations, and the rules that move them.

use std::collections::BTreeSet;

use super::{Calculus, Policy};
use crate::models::algorithms::workload::{Access, Workload};

pub(super) type Transactions = BTreeSet<usize>;

/// The transactions and the shared memory. [`Calculus::show`] prints one.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Configuration {
    /// `None` once committed.
    pub(super) transactions: Vec<Option<Running>>,
    pub(super) memory: Vec<Variable>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Running {
    /// The accesses made: the paper's `^`.
    pub(super) done: usize,
    /// The live writers of what it has read: the paper's Γ.
    pub(super) depends_on: Transactions,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Variable {
    /// The paper's W. No rule lets it hold two.
    pub(super) writer: Option<usize>,
    pub(super) readers: Transactions,
}

/// A rule of the calculus. It prints as its name in the paper.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Rule {
    /// Read.
    Read,
    /// Write: no other transaction has touched the variable.
    Write,
    /// Commit: all accesses are made, and no dependency is left.
    Commit,
    /// R-RollW: under reader preference, a writer gives way to a reader or a writer.
    ReaderRollsWriter,
    /// W-RollW: under writer preference, a writer gives way to a writer.
    WriterRollsWriter,
    /// W-Pref: under writer preference, a write rolls the variable's other readers back.
    WriterRollsReaders,
}

/// One application of a rule. Transactions are positions in the workload, and print from `t1`.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Move {
    /// The transaction that moved.
    pub tx: usize,
    /// The rule.
    pub rule: Rule,
    /// All that were rolled back, dependents included, in order of position.
    pub rolled_back: Vec<usize>,
}

impl Configuration {
    pub(super) fn new(workload: &Workload) -> Self {
        Self {
            transactions: vec![Some(Running::default()); workload.transactions.len()],
            memory: vec![Variable::default(); workload.names.len()],
        }
    }

    /// Whether every transaction has committed.
    pub fn is_done(&self) -> bool {
        self.transactions.iter().all(Option::is_none)
    }

    fn release(&mut self, tx: usize) {
        for variable in &mut self.memory {
            variable.writer.take_if(|writer| *writer == tx);
            variable.readers.remove(&tx);
        }
    }

    fn commit(&mut self, tx: usize) {
        self.transactions[tx] = None;
        self.release(tx);
        for other in self.transactions.iter_mut().flatten() {
            other.depends_on.remove(&tx);
        }
    }

    /// Adds the direct dependents of `victims` to it. Returns whether there were new ones.
    fn add_dependents(&self, victims: &mut Transactions) -> bool {
        let depends = |running: &Running| !running.depends_on.is_disjoint(victims);
        let dependents: Vec<usize> = (0..self.transactions.len())
            .filter(|tx| {
                !victims.contains(tx) && self.transactions[*tx].as_ref().is_some_and(depends)
            })
            .collect();
        victims.extend(&dependents);
        !dependents.is_empty()
    }
}

impl Calculus<'_> {
    /// Applies the one rule that fits `tx`, or says why none does.
    pub(super) fn apply(&self, at: &mut Configuration, tx: usize) -> Result<Move, &'static str> {
        let running = at.transactions.get_mut(tx).ok_or("is not in the workload")?;
        let running = running.as_mut().ok_or("has committed")?;
        let mut victims = Transactions::new();
        let rule = match self.workload.transactions[tx].get(running.done) {
            None if !running.depends_on.is_empty() => return Err("waits for a writer to commit"),
            None => {
                at.commit(tx);
                Rule::Commit
            }
            Some(&Access::Read(var)) => {
                let variable = &mut at.memory[var as usize];
                variable.readers.insert(tx);
                running.depends_on.extend(variable.writer.filter(|&writer| writer != tx));
                running.done += 1;
                Rule::Read
            }
            Some(&Access::Write(var)) => {
                let variable = &mut at.memory[var as usize];
                let other_writer = variable.writer.is_some_and(|writer| writer != tx);
                let other_reader = variable.readers.iter().any(|&reader| reader != tx);
                let rule = match (self.policy, other_writer, other_reader) {
                    (_, false, false) => Rule::Write,
                    (Policy::Reader, ..) => Rule::ReaderRollsWriter,
                    (Policy::Writer, true, _) => Rule::WriterRollsWriter,
                    (Policy::Writer, false, true) => Rule::WriterRollsReaders,
                };
                if matches!(rule, Rule::Write | Rule::WriterRollsReaders) {
                    victims.extend(variable.readers.iter().filter(|&&reader| reader != tx));
                    variable.writer = Some(tx);
                    running.done += 1;
                } else {
                    victims.insert(tx);
                }
                rule
            }
        };
        if self.transitive {
            while at.add_dependents(&mut victims) {}
        } else if rule != Rule::WriterRollsReaders {
            at.add_dependents(&mut victims);
        }
        for &victim in &victims {
            at.transactions[victim] = Some(Running::default());
            at.release(victim);
        }
        Ok(Move { tx, rule, rolled_back: victims.into_iter().collect() })
    }
}
