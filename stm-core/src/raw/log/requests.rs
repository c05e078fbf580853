//! What a log keeps for lines: its requests, and which reads each of them made.

use std::any::Any;
use std::cell::Ref;
use std::ops::Range;
use std::sync::Weak;

use super::{Log, Marks};
use crate::raw::cell::Cell;

/// How far a log had read.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct ReadPoint {
    committed: usize,
    own: usize,
}

/// An operation in a line that retried, or that passed while the line was held.
pub(crate) struct Request {
    /// Weak, so that a wait on a container that died with its attempt is still seen to be hopeless.
    pub(crate) line: Weak<dyn Any + Send + Sync>,
    pub(crate) answer: Answer,
}

pub(crate) enum Answer {
    Granted,
    /// `reads` are the log's reads that a lane can watch in the transaction's stead.
    Refused {
        wanted: usize,
        reads: Range<usize>,
    },
}

impl Log {
    #[inline(always)]
    pub(crate) fn read_point(&self) -> ReadPoint {
        ReadPoint { committed: self.reads().len(), own: self.own_reads.get() }
    }

    /// `None` if it has read one of its own writes since.
    pub(crate) fn committed_reads_since(&self, start: ReadPoint) -> Option<Range<usize>> {
        let end = self.read_point();
        (end.own == start.own).then_some(start.committed..end.committed)
    }

    /// Whether a read since `start` has given one of its own writes, or a tentative value.
    #[inline]
    pub(crate) fn has_read_uncommitted_since(&self, start: ReadPoint) -> bool {
        let is_tentative =
            |count| self.reading().iter().rev().take(count).any(|read| read.is(Marks::TENTATIVE));
        // Only the reads of a step that has an overlay have marks.
        self.committed_reads_since(start)
            .is_none_or(|reads| self.overlay.with(|_| is_tentative(reads.len())) == Some(true))
    }

    pub(crate) fn note_request(&self, request: Request) {
        self.has_extras.set(true);
        self.requests.borrow_mut().push(request);
    }

    #[inline]
    pub(crate) fn requests(&self) -> Ref<'_, Vec<Request>> {
        self.requests.borrow()
    }

    #[inline]
    pub(crate) fn read_count(&self) -> usize {
        self.reads().len()
    }

    /// As [`each_read`](Self::each_read), but a variable comes as often as it was read in `range`.
    pub(crate) fn reads_in(
        &mut self,
        range: Range<usize>,
    ) -> impl Iterator<Item = (&Cell, impl Fn(u64) -> bool)> {
        self.reads.get_mut()[range].iter().map(|read| (read.cell(), |word| read.matches(word)))
    }

    /// For a log that will not commit. `is_kept` has an entry for each read.
    pub(crate) fn retain_reads(&mut self, is_kept: &[bool]) {
        let mut is_kept = is_kept.iter();
        self.reads.get_mut().edit(|reads| reads.retain(|_| is_kept.next() == Some(&true)));
    }
}
