//! A way to one outcome, in words.

use std::fmt;

use super::round::{Exit, Round, State};
use super::{Committed, Machine, Merge, Move};
use crate::explorer::{System, TooManyStates};
use crate::litmus::{Ending, Inline, Outcome, Program};

/// Steps, merges, commits and aborts that lead to an outcome. It prints one to a line, for people:
/// the wording may change.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Schedule(Vec<String>);

impl fmt::Display for Schedule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|line| writeln!(f, "{line}"))
    }
}

/// A schedule of `program` that ends in `outcome`, or `None` if the paper's machine does not allow
/// that. It has the fewest commits, aborts and cancellations, and the fewest steps before each.
///
/// # Errors
/// If finding it takes more than `limit` states.
///
/// # Panics
/// May panic if the program is not [well formed](Program).
pub fn schedule(
    program: &Program,
    outcome: &Outcome,
    limit: usize,
) -> Result<Option<Schedule>, TooManyStates> {
    schedule_with(program, outcome, Merge::OnConflict, limit)
}

/// [`schedule`] under either rule of merging.
///
/// # Errors
/// As for [`schedule`].
///
/// # Panics
/// May panic if the program is not [well formed](Program).
pub fn schedule_with(
    program: &Program,
    outcome: &Outcome,
    merge: Merge,
    limit: usize,
) -> Result<Option<Schedule>, TooManyStates> {
    let machine = Machine::new(program, merge, limit);
    let is_found = |_: &Committed, _: &[_]| machine.report.borrow().outcomes.contains(outcome);
    let space = machine.budget.search(&machine, is_found)?;
    let Some(last) = space.found() else { return Ok(None) };
    // What follows only repeats parts of that search.
    machine.budget.lift();
    let (mut state, mut lines) = (machine.initial(), Vec::new());
    for taken in space.trace_to(last).expect("the search reached it") {
        let (threads, waiting) = machine.waiting(&state);
        let names: Vec<_> = threads.iter().map(|&at| &*program.threads[at].name).collect();
        let apart = &machine.options(&state).expect("the search played this round").apart;
        match &taken {
            &Move::Cancel(at) => lines.push(format!("{} is cancelled", names[at])),
            Move::Exit(exit) => {
                let round =
                    Round::new(&machine.layout, &machine.budget, &state.heap, &waiting, apart);
                Narrator { round: &round, names: &names, lines: &mut lines }.round(exit)?;
            }
        }
        state = machine.after(&state, &taken, &threads, apart);
    }
    let blocked = machine.waiting(&state).0.into_iter();
    lines.extend(blocked.map(|at| format!("{} stays blocked", program.threads[at].name)));
    Ok(Some(Schedule(lines)))
}

struct Narrator<'n, 'a, 'r> {
    round: &'n Round<'a, 'r>,
    /// Of the waiting threads.
    names: &'n [&'n str],
    lines: &'n mut Vec<String>,
}

impl<'a> Narrator<'_, 'a, '_> {
    fn round(&mut self, exit: &Exit) -> Result<(), TooManyStates> {
        let (round, first) = (self.round, exit.endings[0].0);
        let mut group = vec![first];
        if let Some(code) = round.plain_code(first).filter(|_| round.plain_exits.contains(exit)) {
            let what = format!("{}: atomically {}", self.names[first], Inline(code));
            self.step(what, round.layout.changes(round.heap, &exit.heap), &[]);
        } else {
            let is_there = |state: &State<'a>, _: &[_]| round.exits(state).any(|one| one == *exit);
            let space = round.budget.search(round, is_there)?;
            let last = space.found().expect("the exit came from this round");
            let mut state = round.initial();
            for (index, way) in space.trace_to(last).expect("the search reached it") {
                let next = round.steps(&state, index).swap_remove(way).expect("it was a move");
                self.turn(&state, index, &next);
                state = next;
            }
            group = last.group_of(first);
        }
        self.end(exit, &group);
        Ok(())
    }

    fn turn(&mut self, state: &State<'a>, index: usize, next: &State<'a>) {
        let participant = state.participant(index);
        let (thread, code) = (participant.thread, participant.next_step().unwrap_or_default());
        let fork = if participant.is_root { "" } else { ", in a fork" };
        let kind = if self.round.plain_code(thread).is_some() { "atomically" } else { "isolated" };
        let (before, mut met) = (state.group_of(thread), next.group_of(thread));
        met.retain(|other| !before.contains(other));
        let what = format!("{}{fork}: {kind} {}", self.names[thread], Inline(code));
        self.step(what, self.round.layout.changes(&state.memory, &next.memory), &met);
    }

    fn step(&mut self, mut line: String, changes: Vec<String>, met: &[usize]) {
        if !changes.is_empty() {
            line += &format!(" -> {}", changes.join(" "));
        }
        if !met.is_empty() {
            line += &format!(", merges with {}", self.list(met.iter().copied()));
        }
        self.lines.push(line);
    }

    fn end(&mut self, exit: &Exit, group: &[usize]) {
        let ending = |&(at, ending): &(usize, Ending)| format!("{}: {ending}", self.names[at]);
        let endings: Vec<_> = exit.endings.iter().map(ending).collect();
        let verb = if exit.commits() { "commit" } else { "abort" };
        let mut line = format!("{verb} | {}", endings.join(" | "));
        if !exit.commits() && group.len() > 1 {
            let others = group.iter().copied().filter(|&at| at != exit.endings[0].0);
            line += &format!(", which restarts {}", self.list(others));
        }
        self.lines.push(line);
    }

    fn list(&self, threads: impl Iterator<Item = usize>) -> String {
        threads.map(|at| self.names[at]).collect::<Vec<_>>().join(" and ")
    }
}
