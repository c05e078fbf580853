//! The printer of the text form.

use std::fmt;

use rustc_hash::{FxHashMap, FxHashSet};

use super::parse::MAX_NAME_BYTES;
use super::parse::is_name_char;
use super::{Event, History, Op, VarId};

/// Leaves room for characters of four bytes, and for a suffix.
const MAX_LABEL_CHARS: usize = MAX_NAME_BYTES / 5;
const LINE_WIDTH: usize = 100;

/// A distinct name, which the reader accepts, for each variable of a history.
pub(crate) struct Labels(FxHashMap<VarId, String>);

impl Labels {
    pub(crate) fn new(history: &History) -> Self {
        let mut labels = FxHashMap::default();
        let mut taken = FxHashSet::default();
        for event in &history.events {
            let (Op::Read { var, .. } | Op::Write { var, .. }) = event.op else { continue };
            labels.entry(var).or_insert_with(|| {
                let name = history.variable_names.get(&var).filter(|name| !name.is_empty());
                let base = name.map_or_else(|| format!("v{var}"), |name| readable(name));
                let mut label = base.clone();
                let mut suffix = var;
                while !taken.insert(label.clone()) {
                    label = format!("{base}_{suffix}");
                    suffix = suffix.wrapping_add(1);
                }
                label
            });
        }
        Self(labels)
    }

    pub(crate) fn of(&self, var: VarId) -> &str {
        &self.0[&var]
    }

    /// The event in the text form, without its participant and step.
    pub(crate) fn event(&self, event: &Event) -> String {
        let tx = event.tx;
        match event.op {
            Op::Begin => format!("begin{tx}"),
            Op::Read { var, value } => format!("r{tx}({},{value})", self.of(var)),
            Op::Write { var, value } => format!("w{tx}({},{value})", self.of(var)),
            Op::Merge { into } => format!("m{tx}({into})"),
            Op::Commit => format!("c{tx}"),
            Op::Abort => format!("a{tx}"),
        }
    }
}

fn readable(name: &str) -> String {
    let cut = if name.len() > MAX_NAME_BYTES - 32 { MAX_LABEL_CHARS } else { usize::MAX };
    name.chars().take(cut).map(|c| if is_name_char(c) { c } else { '_' }).collect()
}

impl fmt::Display for History {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let labels = Labels::new(self);
        let mut column = 0;
        for event in &self.events {
            let mut word = labels.event(event);
            if f.alternate() {
                word.extend(event.participant.map(|participant| format!("@{participant}")));
                word.extend(event.step.map(|step| format!(":{step}")));
            }
            if column > 0 && column + word.len() > LINE_WIDTH {
                f.write_str("\n")?;
                column = 0;
            } else if column > 0 {
                f.write_str(" ")?;
            }
            f.write_str(&word)?;
            column += word.len() + 1;
        }
        Ok(())
    }
}
