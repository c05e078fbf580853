//! A permit that gives itself back.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use super::Semaphore;
use crate::raw::context::{Place, place};
use crate::tx::attempt::drop_later;
use crate::tx::run::commit_soon;
use crate::{Step, Tx};

/// A permit of a [`Semaphore`], which is released once this has been dropped and the transaction that
/// took it has committed. If that is undone, there is nothing to release.
///
/// The release is a transaction of its own, and dropping never waits for it. While an open transaction
/// has claimed the whole semaphore, the release queues in the background.
#[derive(Debug)]
#[must_use = "the permit is released when this is dropped"]
pub struct Permit {
    _taken: Arc<Taken>,
}

#[derive(Debug)]
struct Taken {
    semaphore: Semaphore,
    is_committed: AtomicBool,
}

impl Semaphore {
    /// Takes a permit that cannot leak. Retries while there is none.
    ///
    /// ```
    /// # use stm_core::{atomically, containers::Semaphore};
    /// let workers = Semaphore::new(1);
    /// let permit = atomically(|tx| workers.permit(tx))?;
    /// assert_eq!(atomically(|tx| workers.available(tx))?, 0);
    /// drop(permit);
    /// assert_eq!(atomically(|tx| workers.available(tx))?, 1);
    /// # Ok::<(), stm_core::Exception>(())
    /// ```
    #[doc(alias = "guard")]
    pub fn permit(&self, tx: &Tx) -> Step<Permit> {
        self.acquire(tx)?;
        let taken =
            Arc::new(Taken { semaphore: self.clone(), is_committed: AtomicBool::new(false) });
        let permit = Permit { _taken: taken.clone() };
        tx.on_commit(move || taken.is_committed.store(true, Ordering::Relaxed)).map(|()| permit)
    }
}

impl Drop for Taken {
    fn drop(&mut self) {
        if !*self.is_committed.get_mut() {
            return;
        } else if place() != Place::Outside {
            return drop_later(Self {
                semaphore: self.semaphore.clone(),
                is_committed: true.into(),
            });
        }
        let semaphore = self.semaphore.clone();
        // It fails only if others have filled the semaphore to `usize::MAX` meanwhile.
        commit_soon(move |tx| semaphore.release(tx));
    }
}
