//! The calculus's small-step rules for ongoing expressions (its Table 3), on the explorer.

use super::{Expr, Log, Messages};
use crate::explorer::{System, TooManyStates, explore};

/// All the ways to reduce an expression in one state.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Reduction {
    /// How many ongoing expressions were reached.
    pub states: usize,
    /// Each result that some order of steps gives, `None` being a retry, with the names of the
    /// rules along a shortest way to it.
    pub results: Vec<(Option<Log>, Vec<&'static str>)>,
}

impl Expr {
    /// Reduces the expression one rule at a time, with both sides of each `orElse` moving in every
    /// order. This is the definition that [`Expr::evaluate`] computes directly.
    ///
    /// # Errors
    /// If more than `limit` ongoing expressions are reached.
    pub fn reduce(&self, state: &Messages, limit: usize) -> Result<Reduction, TooManyStates> {
        let rules = Rules { start: self, state };
        let space = explore(&rules, limit)?;
        let mut results = Vec::new();
        for terminal in space.terminals() {
            let result = match terminal {
                Ongoing::Running(Expr::End, log) => Some(log.clone()),
                _ => None,
            };
            if !results.iter().any(|(known, _)| *known == result) {
                results.push((result, space.trace_to(terminal).unwrap_or_default()));
            }
        }
        Ok(Reduction { states: space.states().len(), results })
    }
}

#[derive(Clone, PartialEq, Eq, Hash)]
enum Ongoing<'a> {
    Running(&'a Expr, Log),
    OrElse(Box<Ongoing<'a>>, Box<Ongoing<'a>>),
}

struct Rules<'a> {
    start: &'a Expr,
    state: &'a Messages,
}

impl<'a> Rules<'a> {
    fn step(&self, expr: &'a Expr, log: &Log) -> Option<(&'static str, Ongoing<'a>)> {
        let mut log = log.clone();
        Some(match expr {
            Expr::End | Expr::Retry => return None,
            Expr::Read(name, then) if log.reads.count(name) < self.state.count(name) => {
                log.reads.insert(name);
                ("ARdOk", Ongoing::Running(then, log))
            }
            Expr::Read(..) => ("ARdF", Ongoing::Running(&Expr::Retry, log)),
            Expr::Write(name, then) => {
                log.writes.insert(name);
                ("AWr", Ongoing::Running(then, log))
            }
            Expr::OrElse(first, second) => {
                let start = |side| Box::new(Ongoing::Running(side, log.clone()));
                ("AOI", Ongoing::OrElse(start(first), start(second)))
            }
        })
    }
}

impl<'a> System for Rules<'a> {
    type State = Ongoing<'a>;
    type Label = &'static str;

    fn initial(&self) -> Ongoing<'a> {
        Ongoing::Running(self.start, Log::default())
    }

    fn successors(&self, ongoing: &Ongoing<'a>, out: &mut Vec<(&'static str, Ongoing<'a>)>) {
        let (first, second) = match ongoing {
            Ongoing::Running(expr, log) => return out.extend(self.step(expr, log)),
            Ongoing::OrElse(first, second) => (first, second),
        };
        match **first {
            Ongoing::Running(Expr::Retry, _) => out.push(("AOF", (**second).clone())),
            Ongoing::Running(Expr::End, _) => out.push(("AOE", (**first).clone())),
            _ => {}
        }
        // Rules AOL and AOR: a step of one side is a step of the whole, and keeps its name.
        let mut moves = Vec::new();
        self.successors(first, &mut moves);
        for (rule, next) in moves.drain(..) {
            out.push((rule, Ongoing::OrElse(Box::new(next), second.clone())));
        }
        self.successors(second, &mut moves);
        for (rule, next) in moves {
            out.push((rule, Ongoing::OrElse(first.clone(), Box::new(next))));
        }
    }
}
