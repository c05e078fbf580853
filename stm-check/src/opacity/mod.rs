//! Judges histories: opacity, conflict opacity, strict serializability, and the forest of merges.
//!
//! A history has a legal serial order exactly when its reads are valid and some order of each
//! variable's versions makes its graph acyclic (Guerraoui and Kapałka). The checker tries the order
//! of the commits, in near-linear time, and then searches the others up to a limit.
//!
//! ```
//! use stm_check::opacity::{Checker, Criterion, Verdict, check};
//!
//! let zombie = "r2(x,0) w1(x,1) w1(y,2) c1 r2(y,2) a2".parse()?;
//! let Verdict::Fails(violation) = check(&zombie) else { panic!("2 saw half of 1") };
//! assert_eq!(violation.cycle(), [2, 1]);
//! assert!(Checker::new(Criterion::StrictSerializability).check(&zombie).holds());
//! # Ok::<(), stm_check::ParseError>(())
//! ```

mod digest;
mod dot;
mod graph;
mod merges;
mod search;
mod violation;

use std::fmt;

use crate::history::History;
use digest::Digest;
use graph::Cycle;
use search::{Budget, Outcome};
pub use violation::Violation;

/// The steps that a [`Checker`] may spend once the order of the commits has not settled a history.
/// A step is one visit to a node, an edge or a read.
pub const DEFAULT_SEARCH_LIMIT: u64 = 100_000_000;

/// What a history is judged by. It prints as the adjective: `opaque`, `conflict opaque`, ….
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Criterion {
    /// Every prefix has a serial order of all its transactions that respects real time and
    /// explains every read. Live transactions count as aborted, and merged ones as one.
    Opacity,
    /// Opacity, where that order also keeps each commit on its side of every read and commit that
    /// it conflicts with.
    ConflictOpacity,
    /// The committed transactions have a serial order that respects real time and explains their
    /// reads. Prefixes and other transactions are not judged.
    StrictSerializability,
    /// Every merge joins two groups that were separate, so the merges form a forest.
    MergeForest,
}

impl fmt::Display for Criterion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Opacity => "opaque",
            Self::ConflictOpacity => "conflict opaque",
            Self::StrictSerializability => "strictly serializable",
            Self::MergeForest => "a forest of merges",
        })
    }
}

/// Whether a history meets a criterion.
#[derive(Clone, Debug, PartialEq, Eq)]
#[must_use]
pub enum Verdict {
    /// It does.
    Holds,
    /// It does not, for this reason.
    Fails(Violation),
    /// The search reached its limit first.
    Undecided,
}

impl Verdict {
    /// True for [`Verdict::Holds`] alone.
    pub fn holds(&self) -> bool {
        matches!(self, Self::Holds)
    }
}

/// Judges `history` by [`Criterion::Opacity`], within [`DEFAULT_SEARCH_LIMIT`].
pub fn check(history: &History) -> Verdict {
    Checker::new(Criterion::Opacity).check(history)
}

/// A criterion, and a limit on the search.
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct Checker {
    criterion: Criterion,
    search_limit: u64,
}

/// A verdict, with what the picture of it needs.
struct Finding {
    verdict: Verdict,
    /// The length of the prefix that the verdict rests on.
    events: usize,
    /// Each transaction's place in a serial order of the whole history, if the verdict holds.
    ranks: Option<Vec<usize>>,
    cycle: Option<Cycle>,
}

impl Checker {
    /// A checker with the [`DEFAULT_SEARCH_LIMIT`].
    pub fn new(criterion: Criterion) -> Self {
        Self { criterion, search_limit: DEFAULT_SEARCH_LIMIT }
    }

    /// Sets the limit, in steps. With 0, only the order of the commits is tried, so
    /// [`Verdict::Undecided`] tells that a history needs the search.
    pub fn search_limit(self, steps: u64) -> Self {
        Self { search_limit: steps, ..self }
    }

    /// Judges `history`.
    pub fn check(&self, history: &History) -> Verdict {
        self.examine(history).verdict
    }

    /// The graph behind the verdict, in Graphviz's DOT language, with any cycle in red. Of more
    /// than 200 transactions it shows the cycle, or else the first 200.
    pub fn dot(&self, history: &History) -> String {
        dot::draw(history, self.criterion, &self.examine(history))
    }

    /// A serial order of a history gives one for each of its prefixes, unless a merge hides a
    /// constraint. So this orders the whole, and then only the prefixes that end before such merges.
    fn examine(&self, history: &History) -> Finding {
        let mut events = history.events().len();
        let finding = |verdict, events| Finding { verdict, events, ranks: None, cycle: None };
        if self.criterion == Criterion::MergeForest {
            return finding(merges::forest(history), events);
        }
        let mut budget = Budget(self.search_limit);
        let mut whole = None;
        loop {
            let digest = Digest::new(history, events, self.criterion);
            if let Some(read) = &digest.bad_read {
                return finding(Verdict::Fails(Violation::of_read(history, read)), events);
            }
            let any_order = self.criterion != Criterion::ConflictOpacity;
            let ranks = match search::serialize(&digest, any_order, &mut budget) {
                Outcome::Serial(ranks) => ranks,
                Outcome::OutOfBudget => return finding(Verdict::Undecided, events),
                Outcome::Cyclic(cycle) => {
                    let verdict = Verdict::Fails(Violation::of_cycle(history, &digest, &cycle));
                    return Finding { cycle: Some(cycle), ..finding(verdict, events) };
                }
            };
            let doubtful = match self.criterion {
                Criterion::StrictSerializability => None,
                _ => merges::last_in_doubt(history, &digest, &ranks),
            };
            whole.get_or_insert(ranks);
            match doubtful {
                None => {
                    return Finding {
                        ranks: whole,
                        ..finding(Verdict::Holds, history.events().len())
                    };
                }
                // A digest and its graph take several visits to each event.
                Some(merge) if budget.spend(8 * merge) => events = merge,
                Some(_) => return finding(Verdict::Undecided, events),
            }
        }
    }
}
