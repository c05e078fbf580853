//! Stand-ins for what lies outside memory, which fail in every way that the real thing can.

use std::fmt;
use std::sync::{Mutex, MutexGuard, PoisonError};

use stm_atm::Exception;
use stm_atm::resources::{Decided, Decision, Refusal, Resource, Store};
use stm_atm::seam::explored;

use super::{choose, yield_now};

/// The refusal of a [`MemoryStore`] or of an [`Unreliable`] resource.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the explorer made this refuse")]
#[non_exhaustive]
pub struct Injected;

/// A [`Store`] for explored tests, which keeps its records in memory. Anything else may happen before its
/// decision, and between that and its answer.
///
/// ```
/// use std::sync::Arc;
/// use stm_atm::resources::add_record;
/// use stm_check::schedules::{MemoryStore, check};
///
/// check(async |scene| {
///     let (sold, store) = (scene.var("sold", 0), Arc::new(MemoryStore::new().refusing()));
///     let sell = stm_async::atomically(|tx| {
///         tx.modify(&sold, |sold| sold + 1)?;
///         add_record(tx, &store, "a sale")
///     });
///     scene.droppable(sell).await;
///     stm_async::flush().await;
///     assert_eq!(store.records().len(), sold.get());
/// });
/// ```
pub struct MemoryStore<R> {
    records: Mutex<Vec<R>>,
    refuses: bool,
    loses_answers: bool,
}

impl<R> MemoryStore<R> {
    /// An empty store that never fails.
    pub fn new() -> Self {
        Self { records: Mutex::default(), refuses: false, loses_answers: false }
    }

    /// Has each write also refuse with [`Injected`], before its decision and after it.
    #[must_use]
    pub fn refusing(self) -> Self {
        Self { refuses: true, ..self }
    }

    /// Has each write also end with [`Exception::InDoubt`], with its records written and without.
    #[must_use]
    pub fn losing_answers(self) -> Self {
        Self { loses_answers: true, ..self }
    }

    /// What has been written, in order.
    pub fn records(&self) -> Vec<R>
    where
        R: Clone,
    {
        explored::look(None);
        self.lock().clone()
    }

    fn lock(&self) -> MutexGuard<'_, Vec<R>> {
        self.records.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl<R: Send + 'static> Store for MemoryStore<R> {
    type Record = R;

    async fn write(&self, records: Vec<R>, decision: Decision) -> Result<Decided, Refusal> {
        if choose(1 + usize::from(self.refuses)).await > 0 {
            return Err(Injected.into());
        }
        let decided = decision.begin()?;
        let is_written = choose(1 + usize::from(self.refuses || self.loses_answers)).await == 0;
        if is_written {
            self.lock().extend(records);
        }
        let may_answer = is_written || self.refuses;
        match choose(usize::from(may_answer) + usize::from(self.loses_answers)).await {
            0 if is_written => Ok(decided),
            0 if may_answer => Err(Injected.into()),
            _ => Err(Exception::InDoubt.into()),
        }
    }
}

impl<R> Default for MemoryStore<R> {
    fn default() -> Self {
        Self::new()
    }
}

impl<R: fmt::Debug> fmt::Debug for MemoryStore<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("MemoryStore").field(&*self.lock()).finish()
    }
}

/// Makes a [`Resource`] slow and unreliable, for explored tests. Its `prepare` also fails with [`Injected`]: without
/// reaching the resource, and after that has agreed, as if the answer were lost. Anything else may happen before
/// each of its methods.
#[derive(Clone, Debug)]
pub struct Unreliable<R>(pub R);

impl<R: Resource> Resource for Unreliable<R> {
    async fn prepare(&mut self) -> Result<(), Refusal> {
        let arrives = async || if choose(2).await == 0 { Ok(()) } else { Err(Injected) };
        arrives().await?;
        self.0.prepare().await?;
        Ok(arrives().await?)
    }

    async fn commit(self) {
        yield_now().await;
        self.0.commit().await;
    }

    async fn abort(self) {
        yield_now().await;
        self.0.abort().await;
    }
}
