//! A lock for many readers or one writer.

use super::Line;
use crate::{Step, TVar, Tx};

/// A lock for many readers or one writer, to guard work that is done between transactions. Several
/// can be acquired in one transaction, in any order, without deadlock.
///
/// As with a [`Semaphore`](super::Semaphore), a hold belongs to nobody: any transaction may release it,
/// and the lock is not re-entrant.
///
/// A writer that readers keep overtaking [holds the line](Tx::in_line): new readers wait before they commit,
/// until it is in. The hold runs out if the present readers do not leave, since they may be waiting for one
/// of the new ones, and the next lasts longer.
///
/// ```
/// # use stm_core::{atomically, containers::TRwLock};
/// let lock = TRwLock::new();
/// atomically(|tx| lock.acquire_read(tx))?;
/// // An upgrade, which waits for the other readers and lets no writer in between.
/// atomically(|tx| {
///     lock.release_read(tx)?;
///     lock.acquire_write(tx)
/// })?;
/// assert!(atomically(|tx| lock.has_writer(tx))?);
/// # Ok::<(), stm_core::Exception>(())
/// ```
#[doc(alias = "RwLock", alias = "TReentrantLock")]
#[derive(Clone, Debug)]
pub struct TRwLock(TVar<usize>, Line);

/// In place of the number of readers, which cannot count up to it.
const WRITER: usize = usize::MAX;
/// The items of the lock's line. A reader wants one, and a writer all.
const SHARES: usize = WRITER - 1;

impl Default for TRwLock {
    fn default() -> Self {
        Self::new()
    }
}

impl TRwLock {
    /// A lock that nobody holds.
    pub fn new() -> Self {
        let holders = TVar::new(0);
        Self(holders.clone(), Line::new(move |tx| Ok(SHARES.saturating_sub(tx.read(&holders)?))))
    }

    /// Adds a reader. Retries while there is a writer.
    pub fn acquire_read(&self, tx: &Tx) -> Step<()> {
        tx.in_line(&self.1, 1, |tx| {
            let holders = tx.read(&self.0)?;
            tx.check(holders < SHARES)?;
            tx.write(&self.0, holders + 1)
        })
    }

    /// Removes a reader. Throws if there is none.
    pub fn release_read(&self, tx: &Tx) -> Step<()> {
        match self.readers(tx)?.checked_sub(1) {
            Some(left) => tx.write(&self.0, left),
            None => tx.throw("`release_read` was called on a lock that has no reader"),
        }
    }

    /// Becomes the writer. Retries while there is a reader or a writer.
    pub fn acquire_write(&self, tx: &Tx) -> Step<()> {
        tx.in_line(&self.1, SHARES, |tx| tx.check(tx.read(&self.0)? == 0))?;
        tx.write(&self.0, WRITER)
    }

    /// Removes the writer. Throws if there is none.
    pub fn release_write(&self, tx: &Tx) -> Step<()> {
        if !self.has_writer(tx)? {
            return tx.throw("`release_write` was called on a lock that has no writer");
        }
        tx.write(&self.0, 0)
    }

    /// The number of readers.
    pub fn readers(&self, tx: &Tx) -> Step<usize> {
        tx.read(&self.0).map(|holders| if holders == WRITER { 0 } else { holders })
    }

    /// Whether a writer holds the lock.
    pub fn has_writer(&self, tx: &Tx) -> Step<bool> {
        Ok(tx.read(&self.0)? == WRITER)
    }
}
