//! Snapshots as text and as DOT. Names are quoted and escaped, so they stay text in both.

use std::collections::BTreeSet;
use std::fmt::{self, Display, Write};

use super::costs::Cause;
use super::snapshot::{Group, Holdup, Life, Search, Snapshot, Status, Transaction, Variable};

/// Graphviz refuses very long strings.
const LONGEST_LABEL: usize = 400;

impl Display for Variable {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.name {
            Some(name) => write!(f, "{name:?}"),
            None => write!(f, "{:#x}", self.id.0),
        }
    }
}

impl Transaction {
    fn title(&self) -> String {
        match &self.name {
            Some(name) => format!("{name:?} #{}", self.number),
            None => format!("#{}", self.number),
        }
    }

    fn doing(&self) -> &'static str {
        match self.status {
            Status::Running => "is running",
            Status::GivingWay => "gives way",
            Status::Retrying => "has retried",
            Status::Returned => "has returned",
            Status::Sealed => "is sealed",
        }
    }

    fn search_note(&self) -> Option<&'static str> {
        self.search.map(|search| match search {
            Search::Ended => "the search ended",
            Search::CutShort => "the search was cut short",
        })
    }
}

fn list(variables: &[Variable]) -> String {
    variables.iter().map(Variable::to_string).collect::<Vec<_>>().join(", ")
}

impl Display for Transaction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", self.title(), self.doing())?;
        if !self.waits_on.is_empty() {
            write!(f, ", and waits on {}", list(&self.waits_on))?;
        }
        self.holdup.iter().try_for_each(|holdup| write!(f, "; {holdup}"))?;
        let rollback = self.life.as_ref().and_then(|life| life.last_rollback.as_ref());
        if let Some(rollback) =
            rollback.filter(|rollback| rollback.cause == Cause::Deadlock && !f.alternate())
        {
            write!(f, "; it began again since {rollback}")?;
        }
        self.search_note().map_or(Ok(()), |note| write!(f, "; {note}"))
    }
}

impl Display for Holdup {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::FullService { limit, .. } => {
                write!(f, "the service is full, at its limit of {limit}")
            }
            Self::WriterOutside { writer, variable } => write!(
                f,
                "#{writer} has written {variable}, but is in its own code; if it awaits this one \
                 there, give both `Options::merge_on_conflict`"
            ),
        }
    }
}

impl Display for Life {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "started {:.1?} ago at {}; attempt {}", self.age, self.source, self.attempts)?;
        self.last_rollback.as_ref().map_or(Ok(()), |rollback| write!(f, ", since {rollback}"))
    }
}

impl Display for Group {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let indent = if self.members.len() == 1 { "" } else { "  " };
        if self.members.len() != 1 {
            writeln!(f, "{} transactions have merged:", self.members.len())?;
        }
        for member in &self.members {
            f.write_str(indent)?;
            member.fmt(f)?;
            writeln!(f)?;
            if let Some(life) = member.life.as_ref().filter(|_| f.alternate()) {
                writeln!(f, "{indent}  {life}")?;
            }
        }
        if self.claims.is_empty() {
            Ok(())
        } else {
            writeln!(f, "  claims: {}", list(&self.claims))
        }
    }
}

impl Display for Snapshot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.groups.is_empty() {
            return writeln!(f, "no transaction is live");
        }
        self.groups.iter().try_for_each(|group| group.fmt(f))
    }
}

impl Snapshot {
    /// The snapshot for Graphviz: a box for each group, around its transactions and its claims, and
    /// an arrow for each wait.
    pub fn to_dot(&self) -> String {
        let mut dot = String::new();
        self.write_dot(&mut dot).expect("a string takes any text");
        dot
    }

    fn write_dot(&self, dot: &mut String) -> fmt::Result {
        let mut drawn = BTreeSet::new();
        let mut variable = |dot: &mut String, var: &Variable| match drawn.insert(var.id) {
            true => writeln!(dot, "  v{} [label=\"{}\"];", var.id.0, escape(&var.to_string())),
            false => Ok(()),
        };
        writeln!(dot, "digraph transactions {{\n  rankdir=LR;")?;
        for (at, group) in self.groups.iter().enumerate() {
            writeln!(dot, "  subgraph cluster{at} {{")?;
            for member in &group.members {
                let (title, note) = (escape(&member.title()), member.search_note().unwrap_or(""));
                let label = format!("{title}\\n{}\\n{note}", member.doing());
                writeln!(dot, "  t{} [shape=box, label=\"{label}\"];", member.number)?;
            }
            group.claims.iter().try_for_each(|var| variable(dot, var))?;
            writeln!(dot, "  }}")?;
        }
        for member in self.transactions() {
            for var in &member.waits_on {
                variable(dot, var)?;
                writeln!(dot, "  t{} -> v{} [label=\"waits on\"];", member.number, var.id.0)?;
            }
        }
        writeln!(dot, "}}")
    }
}

/// `text` has no control characters, since names are printed with `Debug`.
fn escape(text: &str) -> String {
    let text: String = text.chars().take(LONGEST_LABEL).collect();
    text.replace('\\', "\\\\").replace('"', "\\\"").replace('&', "&amp;")
}
