//! What merges add to the check.

use rustc_hash::FxHashMap;

use super::digest::Digest;
use super::{Verdict, Violation};
use crate::history::{Groups, History, Op};

/// A merge is an edge from one group's root to another's. Those edges form a forest exactly when
/// none stays within one tree.
pub(super) fn forest(history: &History) -> Verdict {
    let mut groups = Groups::default();
    for (at, event) in history.events().iter().enumerate() {
        if let Op::Merge { into } = event.op
            && !groups.merge(event.tx, into)
        {
            return Verdict::Fails(Violation::of_merge(at, event.tx, into));
        }
    }
    Verdict::Holds
}

/// A group before one of its merges, as bounds on its place in a serial order.
#[derive(Clone, Copy)]
struct Part {
    /// It comes at this rank or later: after all that ended before it began.
    floor: usize,
    /// It comes just before this rank or earlier: before all that overwrite what it read.
    ceiling: usize,
}

/// The position of the last merge whose prefix the serial order `ranks` does not vouch for.
///
/// Before a merge its two sides are separate live transactions. Their reads are among the group's,
/// so they agree with each other. But one side may have begun later than the group, and then must
/// follow more transactions in real time. If it still has a place in `ranks`, all is well.
pub(super) fn last_in_doubt(history: &History, digest: &Digest, ranks: &[usize]) -> Option<usize> {
    let events = &history.events()[..digest.events];
    let last_merge = events.iter().rposition(|event| matches!(event.op, Op::Merge { .. }))?;
    let overwriters = digest.overwriters(ranks);
    let mut reads = digest.reads.iter().peekable();
    let mut groups = Groups::default();
    let mut parts: FxHashMap<usize, Part> = FxHashMap::default();
    let mut floor = 0;
    let mut doubtful = None;
    for (at, event) in events[..=last_merge].iter().enumerate() {
        let fresh = Part { floor, ceiling: usize::MAX };
        let mut part = parts.remove(&groups.of(event.tx)).unwrap_or(fresh);
        match event.op {
            Op::Commit | Op::Abort => {
                floor = floor.max(ranks[digest.owners[at]] + 1);
                continue;
            }
            Op::Merge { into } => {
                let other = parts.remove(&groups.of(into)).unwrap_or(fresh);
                groups.merge(event.tx, into);
                if part.floor > part.ceiling || other.floor > other.ceiling {
                    doubtful = Some(at);
                }
                part.floor = part.floor.min(other.floor);
                part.ceiling = part.ceiling.min(other.ceiling);
            }
            _ => {
                let read = reads.next_if(|read| read.at == at);
                if let Some(overwriter) = read.and_then(|read| overwriters[read.version]) {
                    part.ceiling = part.ceiling.min(ranks[overwriter]);
                }
            }
        }
        parts.insert(groups.of(event.tx), part);
    }
    doubtful
}
