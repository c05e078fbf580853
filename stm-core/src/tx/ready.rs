//! Choices whose branches claim nothing unless they are chosen.

use crate::raw::tape::Tap;
use crate::{Step, Tx};

impl Tx {
    /// Runs the first of `actions` that is ready, that is, does not retry. Retries if none is.
    ///
    /// Unlike [`choice`](Self::choice), it does not promise that the earlier ones are still not ready
    /// at the commit. So in an open transaction they claim nothing, and tie it to nobody.
    #[doc(alias = "select")]
    pub fn first_ready<T, A: FnOnce(&Self) -> Step<T>>(
        &self,
        actions: impl IntoIterator<Item = A>,
    ) -> Step<T> {
        let mut actions = actions.into_iter().peekable();
        while let Some(action) = actions.next() {
            if let Some(value) = self.if_ready(actions.peek().is_some(), action)? {
                return Ok(value);
            }
        }
        self.retry()
    }

    /// Like [`first_ready`](Self::first_ready), but tries them in a random order. So each of those
    /// that are ready is as likely to be chosen.
    pub fn fair_choice<T, A: FnOnce(&Self) -> Step<T>>(
        &self,
        actions: impl IntoIterator<Item = A>,
    ) -> Step<T> {
        let mut actions: Vec<A> = actions.into_iter().collect();
        crate::tx::explored::shuffle(&mut actions);
        self.first_ready(actions)
    }

    fn if_ready<T>(
        &self,
        has_fallback: bool,
        action: impl FnOnce(&Self) -> Step<T>,
    ) -> Step<Option<T>> {
        let (start, draws) = (self.read_counts(), self.journal.borrow().draws.len());
        let result = self.attempt_branch(has_fallback, action);
        if matches!(result, Ok(None)) {
            self.disclaim_since(start);
            self.journal.borrow_mut().draws.truncate(draws);
        }
        result
    }

    /// How many reads the log has, and how many its tape has.
    #[inline]
    pub(crate) fn read_counts(&self) -> (usize, usize) {
        (self.log.read_count(), self.log.tap().map_or(0, Tap::read_count))
    }

    /// The step of an open transaction does not claim what it has read since.
    #[inline]
    pub(crate) fn disclaim_since(&self, (logged, taped): (usize, usize)) {
        if self.view.with(|_| ()).is_some() {
            self.log.mark_glanced(logged);
            self.log.tap().inspect(|tap| tap.disclaim(taped));
        }
    }
}
