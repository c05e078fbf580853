//! Moves and configurations as text, close to the paper's notation.

use std::fmt;

use super::{Calculus, Configuration, Move, Rule};
use crate::models::algorithms::workload::Access;

fn list<'a>(transactions: impl IntoIterator<Item = &'a usize>) -> String {
    transactions.into_iter().map(|tx| format!("t{}", tx + 1)).collect::<Vec<_>>().join(",")
}

impl Calculus<'_> {
    /// One of this calculus's configurations, as `t1:[rd(x).^wr(y)]{t2} || <x,{t2},{t1}>`.
    /// `^` marks a transaction's progress, and its dependencies follow it. A variable lists its
    /// writers, then its readers.
    pub fn show(&self, configuration: &Configuration) -> String {
        let names = &self.workload.names;
        let bodies = configuration.transactions.iter().zip(&self.workload.transactions);
        let running = bodies.enumerate().filter_map(|(tx, (running, accesses))| {
            let running = running.as_ref()?;
            let mut actions: Vec<String> = (accesses.iter())
                .map(|&access| match access {
                    Access::Read(var) => format!("rd({})", names[var as usize]),
                    Access::Write(var) => format!("wr({})", names[var as usize]),
                })
                .collect();
            match actions.get_mut(running.done) {
                Some(next) => next.insert(0, '^'),
                None => actions.last_mut()?.push('^'),
            }
            Some(format!("t{}:[{}]{{{}}}", tx + 1, actions.join("."), list(&running.depends_on)))
        });
        let running = running.collect::<Vec<_>>().join(" | ");
        let mut text = if running.is_empty() { "0".into() } else { running };
        let mut memory: Vec<_> = names.iter().zip(&configuration.memory).collect();
        memory.sort_by_key(|&(name, _)| name);
        for (name, variable) in memory {
            let (writers, readers) = (list(&variable.writer), list(&variable.readers));
            text += &format!(" || <{name},{{{writers}}},{{{readers}}}>");
        }
        text
    }
}

impl fmt::Display for Rule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Read => "Read",
            Self::Write => "Write",
            Self::Commit => "Commit",
            Self::ReaderRollsWriter => "R-RollW",
            Self::WriterRollsWriter => "W-RollW",
            Self::WriterRollsReaders => "W-Pref",
        })
    }
}

impl fmt::Display for Move {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "t{} {}", self.tx + 1, self.rule)?;
        if !self.rolled_back.is_empty() {
            write!(f, " rolls back {}", list(&self.rolled_back))?;
        }
        Ok(())
    }
}
