//! A count of permits.

use super::Line;
use crate::parts::Pool;
use crate::{Step, TVar, Tx};

/// A count of permits. They belong to nobody: any transaction may release one.
///
/// An open transaction claims only the permits that it takes and adds, so any number of them can use
/// one semaphore at once, and commit or abort apart. It takes another's tentative permit, and merges
/// with that one, only if the committed permits, held or free, are too few.
#[doc(alias = "TSem")]
#[derive(Clone, Debug)]
pub struct Semaphore(TVar<usize>, Line);

impl Semaphore {
    /// A semaphore with this many permits.
    #[doc(alias = "newTSem")]
    pub fn new(permits: usize) -> Self {
        let count = TVar::new(permits);
        Self(count.clone(), Line::new(move |tx| tx.read(&count)))
    }

    pub(super) fn id(&self) -> usize {
        self.0.0.cell().id()
    }

    pub(super) fn pool(&self) -> Pool {
        Pool::Permits(self.0.clone())
    }

    /// Takes a permit. Retries while there is none.
    #[doc(alias = "waitTSem")]
    #[inline]
    pub fn acquire(&self, tx: &Tx) -> Step<()> {
        self.acquire_many(tx, 1)
    }

    /// Takes this many permits. Retries while there are fewer.
    #[inline]
    pub fn acquire_many(&self, tx: &Tx, permits: usize) -> Step<()> {
        self.reclaim(tx)?;
        tx.in_line(&self.1, permits, |tx| self.take(tx, permits))
    }

    #[inline]
    fn take(&self, tx: &Tx, permits: usize) -> Step<()> {
        if let Some(taken) = tx.deal(&self.0, Pool::Permits, |dealer| dealer.take_permits(permits))
        {
            return taken;
        }
        match tx.read(&self.0)?.checked_sub(permits) {
            Some(left) => tx.write(&self.0, left),
            None => tx.retry(),
        }
    }

    /// Adds a permit.
    #[doc(alias = "signalTSem")]
    #[inline]
    pub fn release(&self, tx: &Tx) -> Step<()> {
        self.release_many(tx, 1)
    }

    /// Adds this many permits. Throws if the count would pass `usize::MAX`.
    #[doc(alias = "signalTSemN")]
    #[inline]
    pub fn release_many(&self, tx: &Tx, permits: usize) -> Step<()> {
        let fits = match tx.deal(&self.0, Pool::Permits, |dealer| dealer.give_permits(permits)) {
            Some(fits) => fits?,
            None => match tx.read(&self.0)?.checked_add(permits) {
                Some(total) => return tx.write(&self.0, total),
                None => false,
            },
        };
        if fits {
            Ok(())
        } else {
            tx.throw("a semaphore cannot hold more than `usize::MAX` permits")
        }
    }

    /// The number of permits. This claims the whole semaphore, as does an acquire that fails under
    /// [`Tx::or_else`].
    #[inline]
    pub fn available(&self, tx: &Tx) -> Step<usize> {
        let count =
            tx.deal(&self.0, Pool::Permits, |dealer| Ok(dealer.count(|&n| n as i128)? as usize));
        count.unwrap_or_else(|| tx.read(&self.0))
    }
}
