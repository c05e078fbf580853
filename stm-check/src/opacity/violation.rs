//! Failures, in words.

use super::digest::{BadRead, Digest, Fault};
use super::graph::{Cause, Cycle, Link};
use crate::history::{History, Labels, TxId};

/// The most edges of one cycle that are put into words.
const MAX_LINKS_TOLD: usize = 40;

/// Why a history fails a criterion. It prints as an explanation, of one line or several.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{words}")]
pub struct Violation {
    words: String,
    cycle: Vec<TxId>,
    event: Option<usize>,
}

impl Violation {
    /// Transactions that must each come before the next, and the last before the first. A group
    /// goes by the id that the others merged into. Empty if one event is at fault.
    pub fn cycle(&self) -> &[TxId] {
        &self.cycle
    }

    /// The position in [`History::events`] of the read or merge at fault, unless a cycle is.
    pub fn event(&self) -> Option<usize> {
        self.event
    }

    pub(super) fn of_merge(at: usize, tx: TxId, into: TxId) -> Self {
        let words = format!(
            "event {}, m{tx}({into}), closes a cycle of merges: T{tx} and T{into} were one already",
            at + 1
        );
        Self { words, cycle: Vec::new(), event: Some(at) }
    }

    pub(super) fn of_read(history: &History, read: &BadRead) -> Self {
        let labels = Labels::new(history);
        let event = |at: usize| labels.event(&history.events()[at]);
        let tx = |at: usize| history.events()[at].tx;
        let fault = match read.fault {
            Fault::Unwritten => "reads a value that no transaction writes".into(),
            Fault::NotYetWritten(write) => format!("comes before {}, which it reads", event(write)),
            Fault::NotYetCommitted(write) => {
                format!("reads from T{0} before T{0} has committed or merged with it", tx(write))
            }
            Fault::NeverCommitted(write) => {
                format!("reads from T{}, which does not commit", tx(write))
            }
            Fault::Superseded(write) => {
                format!("reads a value that T{} replaced before it committed", tx(write))
            }
            Fault::MissesOwn(write) if tx(write) == tx(read.at) => {
                format!("misses its own transaction's earlier write {}", event(write))
            }
            Fault::MissesOwn(write) => {
                format!("misses the earlier write {}, with which it is merged", event(write))
            }
            Fault::MissesCommitted(write) => {
                format!("misses {}, which was committed before it", event(write))
            }
        };
        let words = format!("event {}, {}, {fault}", read.at + 1, event(read.at));
        Self { words, cycle: Vec::new(), event: Some(read.at) }
    }

    pub(super) fn of_cycle(history: &History, digest: &Digest, cycle: &Cycle) -> Self {
        let labels = Labels::new(history);
        let mut words = String::new();
        if digest.events < history.events().len() {
            let merge = labels.event(&history.events()[digest.events]);
            words += &format!("before event {}, {merge}, ", digest.events + 1);
        }
        words += if cycle.choices.is_empty() {
            "the transactions form a cycle:"
        } else {
            "every order of the writes leaves a cycle, such as:"
        };
        for link in cycle.links.iter().take(MAX_LINKS_TOLD) {
            words += &format!("\n  {}", sentence(digest, &labels, link));
        }
        if cycle.links.len() > MAX_LINKS_TOLD {
            words += &format!("\n  and {} more edges", cycle.links.len() - MAX_LINKS_TOLD);
        }
        let cycle = cycle.links.iter().map(|link| digest.transactions[link.from].name).collect();
        Self { words, cycle, event: None }
    }
}

fn sentence(digest: &Digest, labels: &Labels, link: &Link) -> String {
    let name = |transaction: usize| format!("T{}", digest.transactions[transaction].name);
    let fact = |version: usize| {
        let version = &digest.versions[version];
        format!("{}={}", labels.of(digest.variables[version.variable]), version.value)
    };
    let (from, to) = (name(link.from), name(link.to));
    let reason = match link.cause {
        Cause::RealTime => format!("{from} ended before {to} began (real time)"),
        Cause::ReadsFrom(version) => {
            format!("{to} read {}, which {from} wrote (reads-from)", fact(version))
        }
        Cause::ReadWrite(version) => {
            format!("{from} read {}, which {to} overwrote (read-write)", fact(version))
        }
        Cause::WriteWrite(version) => {
            format!("{to}'s {} replaces {from}'s write (write-write)", fact(version))
        }
        Cause::Outlasts { version, reader } => format!(
            "{} began after {from} ended, and read {to}'s {}, not {from}'s write (write-write)",
            name(reader),
            fact(version)
        ),
    };
    format!("{from} comes before {to}: {reason}")
}
