//! A permit that gives itself back.
//!
//! One that is dropped before its transaction has committed goes back to that transaction, which could
//! otherwise wait for ever for what it has itself let go of.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use super::Semaphore;
use crate::parts::Pool;
use crate::raw::context::{Place, place};
use crate::tx::attempt::drop_later;
use crate::tx::detached::commit_soon;
use crate::{Step, Tx};

/// A permit of a [`Semaphore`], which is released once this has been dropped and the transaction that
/// took it has committed. If that is undone, there is nothing to release. If this is dropped first, that
/// transaction can take the permit again: within the step that took it, only by [`Semaphore::permit`].
///
/// After the commit, the release is a transaction of its own, and dropping never waits for it. While an
/// open transaction has claimed the whole semaphore, the release queues in the background.
#[must_use = "the permit is released when this is dropped"]
pub struct Permit(Stub);

/// What a [`Permit`] shares with the transaction that has taken it.
#[derive(Clone)]
pub struct Stub(Arc<Taken>);

/// An attempt of an open transaction.
pub trait Borrower: Send + Sync {
    /// Adds the permit to the attempt's share. False if its taking has been undone, or it is too late.
    fn take_back(&self, stub: &Stub) -> bool;
}

struct Taken {
    semaphore: Semaphore,
    /// Until the step that took it has ended.
    spares: Weak<Spares>,
    /// Its key among that step's [`Stubs`].
    key: usize,
    state: Mutex<Custody>,
}

#[derive(Default)]
struct Custody {
    /// Present once the step that took it has been published.
    borrower: Option<Weak<dyn Borrower>>,
    is_dropped: bool,
    is_committed: bool,
    is_taken_back: bool,
}

/// The permits that a running step has dropped, each as its semaphore's id and its key.
#[derive(Default)]
struct Spares(Mutex<BTreeSet<(usize, usize)>>);

impl Spares {
    fn lock(&self) -> MutexGuard<'_, BTreeSet<(usize, usize)>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// The permits that a step has taken, and has not released itself.
#[derive(Default)]
pub(crate) struct Stubs {
    /// Keys rise, and none is used twice. So a spare whose taking has been undone matches nothing.
    held: BTreeMap<usize, Stub>,
    last_key: usize,
    /// How many takings have not been undone, those of released permits included.
    taken: usize,
    spares: Option<Arc<Spares>>,
}

impl Stubs {
    pub(crate) fn add(&mut self, semaphore: &Semaphore) -> Stub {
        (self.last_key, self.taken) = (self.last_key + 1, self.taken + 1);
        let (key, spares) = (self.last_key, Arc::downgrade(self.spares.get_or_insert_default()));
        let taken = Taken { semaphore: semaphore.clone(), spares, key, state: Mutex::default() };
        self.held.entry(key).or_insert(Stub(Arc::new(taken))).clone()
    }

    pub(crate) fn undo_add(&mut self) {
        self.held.pop_last();
        self.taken -= 1;
        if self.taken == 0 {
            *self = Self::default();
        }
    }

    /// Takes out one that is of this semaphore, and has been dropped.
    pub(crate) fn take_spare(&mut self, semaphore: &Semaphore) -> Option<Stub> {
        let (id, mut spares) = (semaphore.id(), self.spares.as_ref()?.lock());
        loop {
            let spare = *spares.range((id, 0)..=(id, usize::MAX)).next()?;
            spares.remove(&spare);
            if let Some(stub) = self.held.remove(&spare.1) {
                return Some(stub);
            }
        }
    }

    pub(crate) fn undo_take(&mut self, stub: Stub) {
        stub.list_as_spare();
        self.held.insert(stub.0.key, stub);
    }

    #[inline]
    pub(crate) fn is_used(&self) -> bool {
        self.taken > 0
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Stub> {
        self.held.values()
    }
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
        let stub = tx.journal.borrow_mut().add_stub(self);
        let permit = Permit(stub.clone());
        tx.on_commit(move || stub.custody().is_committed = true).map(|()| permit)
    }

    /// Releases the permits that this step has taken and dropped.
    #[inline]
    pub(super) fn reclaim(&self, tx: &Tx) -> Step<()> {
        if tx.journal.borrow().stubs.is_used() { self.reclaim_spares(tx) } else { Ok(()) }
    }

    #[cold]
    fn reclaim_spares(&self, tx: &Tx) -> Step<()> {
        std::iter::from_fn(|| tx.journal.borrow_mut().take_spare(self)).try_for_each(|stub| {
            self.release(tx)?;
            tx.on_commit(move || stub.custody().is_taken_back = true)
        })
    }
}

impl Stub {
    fn custody(&self) -> MutexGuard<'_, Custody> {
        self.0.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn list_as_spare(&self) {
        if let Some(spares) = self.0.spares.upgrade() {
            spares.lock().insert((self.0.semaphore.id(), self.0.key));
        }
    }

    /// Tells it from others for as long as its transaction's hooks are alive.
    pub fn id(&self) -> usize {
        Arc::as_ptr(&self.0).addr()
    }

    /// Where the permit is from.
    pub fn pool(&self) -> Pool {
        self.0.semaphore.pool()
    }

    /// The step that took it has been published. No lock may be held.
    pub fn entrust(&self, borrower: Weak<dyn Borrower>) {
        self.custody().borrower = Some(borrower);
        self.return_if_dropped();
    }

    fn return_if_dropped(&self) {
        let mut custody = self.custody();
        let is_due = custody.is_dropped && !custody.is_committed;
        let borrower = custody.borrower.take_if(|_| is_due).and_then(|one| one.upgrade());
        drop(custody);
        if borrower.is_some_and(|borrower| borrower.take_back(self)) {
            self.custody().is_taken_back = true;
        }
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.0.custody().is_dropped = true;
        self.0.list_as_spare();
        self.0.return_if_dropped();
    }
}

impl Drop for Taken {
    fn drop(&mut self) {
        let custody = std::mem::take(self.state.get_mut().unwrap_or_else(PoisonError::into_inner));
        if !custody.is_committed || custody.is_taken_back {
            return;
        }
        let semaphore = self.semaphore.clone();
        if place() != Place::Outside {
            let state = Mutex::new(custody);
            return drop_later(Self { semaphore, spares: Weak::new(), key: self.key, state });
        }
        // It fails only if others have filled the semaphore to `usize::MAX` meanwhile.
        commit_soon(move |tx| semaphore.release(tx));
    }
}

impl fmt::Debug for Permit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Permit").finish_non_exhaustive()
    }
}
