//! The reference machine: every outcome that a litmus program may have.
//!
//! It follows Figures 3 to 7 of Miculan and Peressotti, *Software Transactional Memory with
//! Interactions*, with the decisions listed in `docs/reference/litmus.md`, and shares no logic with the
//! engine. [`explore_with`] can also leave out what cannot happen [from need](Merge::FromNeed).
//!
//! ```
//! use stm_check::reference::{DEFAULT_LIMIT, explore};
//!
//! let program = "
//!     var asked = 0  var answered = 0
//!     thread master { atomic { isolated { asked := 1 } isolated { check answered } } }
//!     thread worker { atomically { check asked; answered := 1 } }
//! ";
//! let report = explore(&program.parse()?, DEFAULT_LIMIT)?;
//! let lines: Vec<_> = report.outcomes.iter().map(ToString::to_string).collect();
//! assert_eq!(lines, ["asked=1 answered=1 | master: 0 | worker: 0"]);
//! assert!(report.needs_merge);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! # Rounds
//!
//! A run is explored as a series of *rounds*. In each, the waiting transactions start afresh on
//! the committed state and step in any order until one group commits or aborts; the work of the
//! other groups is dropped. Dropping is allowed, since any group may be rolled back at any time.
//! It loses no outcome, since nothing that a live group has touched can change under it, so its
//! steps can all be moved to just before its end.
//!
//! # Containers
//!
//! A semaphore is one counter variable, and a mailbox one variable that holds a multiset, of which a
//! take may get any fitting message. The engine claims them by the part and so merges less, but its
//! groups commit in some order, and each is then a round of this machine.

mod budget;
mod duty;
mod layout;
mod mailboxes;
mod merge;
mod participant;
mod round;
mod schedule;
mod step;

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;

use rustc_hash::{FxHashMap, FxHashSet};

use self::budget::Budget;
use self::layout::Layout;
pub use self::merge::Merge;
use self::round::{Exit, Round};
pub use self::schedule::{Schedule, schedule, schedule_with};
use crate::explorer::{System, TooManyStates};
use crate::litmus::{Ending, Outcome, Program, Transaction};

/// The limit on states of `stm-check explore`, unless it is given another.
pub const DEFAULT_LIMIT: usize = 1_000_000;

/// What a program can do.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Report {
    /// Every allowed outcome, sorted bytewise.
    pub outcomes: BTreeSet<Outcome>,
    /// How many states counted towards the limit.
    pub states: usize,
    /// At some point a transaction can commit with partners, and cannot alone.
    pub needs_merge: bool,
    /// At some point everyone waiting can block alone, and a commit is possible, but other orders
    /// or subsets get stuck.
    pub needs_search: bool,
    /// Some transaction can throw.
    pub aborts: bool,
    /// Some transaction can throw after it has merged, so that its partners start again.
    pub aborts_partner: bool,
}

/// Finds every outcome of `program` on the paper's machine, which merges on conflict.
///
/// # Errors
/// If that takes more than `limit` states. A state of 64 values or more counts as several.
///
/// # Panics
/// May panic if the program is not [well formed](Program).
pub fn explore(program: &Program, limit: usize) -> Result<Report, TooManyStates> {
    explore_with(program, Merge::OnConflict, limit)
}

/// [`explore`] under either rule of merging. The outcomes from need are among those on conflict.
///
/// ```
/// use stm_check::reference::{DEFAULT_LIMIT, Merge, explore_with};
///
/// let program = "
///     var x = 0
///     thread writer { atomic { isolated { x := 1 } isolated { x := 0 } } }
///     thread reader { atomic { isolated { $result := x } } }
/// ".parse()?;
/// // Neither waits, so from need the reader never sees the 1.
/// assert_eq!(explore_with(&program, Merge::OnConflict, DEFAULT_LIMIT)?.outcomes.len(), 2);
/// assert_eq!(explore_with(&program, Merge::FromNeed, DEFAULT_LIMIT)?.outcomes.len(), 1);
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// # Errors
/// As for [`explore`].
///
/// # Panics
/// May panic if the program is not [well formed](Program).
pub fn explore_with(
    program: &Program,
    merge: Merge,
    limit: usize,
) -> Result<Report, TooManyStates> {
    let machine = Machine::new(program, merge, limit);
    machine.budget.search(&machine, |_, _| false)?;
    Ok(Report { states: machine.budget.spent(), ..machine.report.take() })
}

struct Machine<'a> {
    layout: Layout<'a>,
    merge: Merge,
    budget: Budget,
    /// Earlier results do not affect a round, so many states share one.
    rounds: RefCell<FxHashMap<RoundKey, Rc<Options>>>,
    report: RefCell<Report>,
}

/// The committed values, how many transactions each thread has ended, and who has been kept apart.
type RoundKey = (Vec<i64>, Vec<usize>, Vec<bool>);

/// The state between two rounds.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Committed {
    heap: Vec<i64>,
    endings: Vec<Vec<Ending>>,
    /// For each thread, whether its transaction has been kept from merging in all earlier rounds.
    /// The past counts because one that has waited may have merged then, and a commit that ends its
    /// need does not split its group.
    apart: Vec<bool>,
}

/// A way from one such state to the next. It numbers the waiting threads only.
enum Move {
    Exit(Exit),
    Cancel(usize),
}

/// What can come of a round. It numbers the waiting threads only.
struct Options {
    /// Which transactions may not merge in it.
    apart: Vec<bool>,
    exits: FxHashSet<Exit>,
    run_may_end: bool,
}

impl<'a> Machine<'a> {
    fn new(program: &'a Program, merge: Merge, limit: usize) -> Self {
        let (rounds, report) = Default::default();
        Self { layout: Layout::new(program), merge, budget: Budget::new(limit), rounds, report }
    }

    /// Whether the transaction that `thread` comes to after `ended` others starts apart.
    fn starts_apart(&self, thread: usize, ended: usize) -> bool {
        let next = self.layout.program.threads[thread].transactions.get(ended);
        next.is_some_and(|transaction| self.merge.starts_apart(transaction))
    }

    /// `threads` are those that wait in `state`, and `apart` says which of them its round kept apart.
    fn after(
        &self,
        state: &Committed,
        taken: &Move,
        threads: &[usize],
        apart: &[bool],
    ) -> Committed {
        let (heap, ended) = match taken {
            Move::Exit(exit) => (&exit.heap, &exit.endings[..]),
            &Move::Cancel(at) => (&state.heap, &[(at, Ending::Cancelled)][..]),
        };
        let mut next = Committed {
            heap: heap.clone(),
            endings: state.endings.clone(),
            apart: state.apart.clone(),
        };
        threads.iter().zip(apart).for_each(|(&thread, &apart)| next.apart[thread] = apart);
        for &(at, ending) in ended {
            let thread = threads[at];
            next.endings[thread].push(ending);
            next.apart[thread] = self.starts_apart(thread, next.endings[thread].len());
        }
        next
    }

    /// The threads that have a transaction left, and those transactions.
    fn waiting(&self, state: &Committed) -> (Vec<usize>, Vec<&'a Transaction>) {
        let threads = self.layout.program.threads.iter().zip(&state.endings).enumerate();
        (threads
            .filter_map(|(at, (thread, ended))| Some((at, thread.transactions.get(ended.len())?))))
        .unzip()
    }

    fn can_block_alone(&self, heap: &[i64], one: &'a Transaction) -> Result<bool, TooManyStates> {
        Round::new(&self.layout, &self.budget, heap, &[one], &[true]).can_block()
    }

    fn play(&self, state: &Committed) -> Result<Options, TooManyStates> {
        let (heap, (threads, waiting)) = (&state.heap, self.waiting(state));
        let mut apart = Vec::new();
        for (&thread, &one) in threads.iter().zip(&waiting) {
            apart.push(state.apart[thread] && (one.alone || !self.can_block_alone(heap, one)?));
        }
        let round = Round::new(&self.layout, &self.budget, heap, &waiting, &apart);
        let mut exits: FxHashSet<_> = round.plain_exits.iter().cloned().collect();
        let mut gets_stuck = false;
        let space = self.budget.search(&round, |state, moves| {
            let mut found = round.exits(state).peekable();
            gets_stuck |= moves.is_empty() && found.peek().is_none();
            exits.extend(found);
            false
        })?;

        let mut all_can_block = true;
        for one in &waiting {
            all_can_block = all_can_block && self.can_block_alone(heap, one)?;
        }
        // If all can block, then all are in need, so both rules end a run in the same states.
        let run_may_end = all_can_block && !round.owes_commit(&space, &exits);
        let (commits, aborts): (Vec<&Exit>, Vec<&Exit>) =
            exits.iter().partition(|exit| exit.commits());
        let committers = |merged| -> FxHashSet<usize> {
            let commits = commits.iter().filter(|exit| exit.merged == merged);
            commits.flat_map(|exit| &exit.endings).map(|&(thread, _)| thread).collect()
        };
        let mut report = self.report.borrow_mut();
        report.needs_merge |= !committers(true).is_subset(&committers(false));
        report.needs_search |= all_can_block && gets_stuck && !commits.is_empty();
        report.aborts |= !aborts.is_empty();
        report.aborts_partner |= aborts.iter().any(|exit| exit.merged);
        Ok(Options { apart, run_may_end, exits })
    }

    fn options(&self, state: &Committed) -> Option<Rc<Options>> {
        let ended = state.endings.iter().map(Vec::len).collect();
        let key = (state.heap.clone(), ended, state.apart.clone());
        let mut rounds = self.rounds.borrow_mut();
        if let Some(options) = rounds.get(&key) {
            return Some(options.clone());
        }
        let options = Rc::new(self.play(state).ok()?);
        rounds.insert(key, options.clone());
        Some(options)
    }
}

impl System for Machine<'_> {
    type State = Committed;
    type Label = Move;

    fn initial(&self) -> Committed {
        let threads = self.layout.program.threads.len();
        let apart = (0..threads).map(|thread| self.starts_apart(thread, 0)).collect();
        Committed { heap: self.layout.initial_heap(), endings: vec![Vec::new(); threads], apart }
    }

    fn successors(&self, state: &Committed, out: &mut Vec<(Move, Committed)>) {
        let (threads, waiting) = self.waiting(state);
        // A round that runs out of budget fails the outer search too.
        let Some(options) = self.options(state) else { return };

        if options.run_may_end {
            let mut endings = state.endings.clone();
            threads.iter().for_each(|&thread| endings[thread].push(Ending::Blocked));
            self.report.borrow_mut().outcomes.insert(self.layout.outcome(&state.heap, endings));
        }

        let size =
            state.heap.len() + state.endings.iter().map(|list| 1 + list.len()).sum::<usize>();
        let cancels = (0..waiting.len()).filter(|&at| waiting[at].cancellable).map(Move::Cancel);
        let moves = options.exits.iter().cloned().map(Move::Exit).chain(cancels);
        for taken in moves.take_while(|_| self.budget.affords(size)) {
            let next = self.after(state, &taken, &threads, &options.apart);
            out.push((taken, next));
        }
    }
}
