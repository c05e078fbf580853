//! A decider that any participant can add records to.

use std::any::Any;
use std::fmt;
use std::sync::Arc;

use futures::future::BoxFuture;

use super::{Refusal, add_to_step};
use crate::driver::Mandate;
use crate::engine::{Capacity, Enlisted, Records, SealStage, Vote};
use crate::{Cx, Exception, Step, Tx};

/// Something outside memory that writes all of a group's records at once, and decides for the group. Any
/// participant can add records, so partners who use one store are not
/// [two deciders](crate::Misuse::TwoDeciders).
///
/// ```
/// use std::sync::{Arc, Mutex};
/// use stm_atm::resources::{Decided, Decision, Refusal, Store, add_record};
///
/// struct Journal(Mutex<Vec<String>>);
///
/// impl Store for Journal {
///     type Record = &'static str;
///
///     async fn write(&self, words: Vec<&'static str>, decision: Decision) -> Result<Decided, Refusal> {
///         let mut lines = self.0.lock().unwrap();
///         let decided = decision.begin()?;
///         lines.push(words.join(" "));
///         Ok(decided)
///     }
/// }
///
/// let journal = Arc::new(Journal(Mutex::default()));
/// stm_atm::atomically(|tx| {
///     add_record(tx, &journal, "debit")?;
///     add_record(tx, &journal, "credit")
/// })?;
/// assert_eq!(*journal.0.lock().unwrap(), ["debit credit"]);
/// # Ok::<(), stm_atm::Exception>(())
/// ```
pub trait Store: Send + Sync + 'static {
    /// What participants add.
    type Record: Send + 'static;

    /// Writes one group's records, which are in the order in which they were added, or refuses and leaves
    /// no effect. It is called for many groups at once, and may write those in one batch.
    ///
    /// The group can be undone until [`Decision::begin`], so that belongs just before the step that cannot be
    /// taken back. If the answer to that step is lost, this should find out what happened. If it cannot, it
    /// refuses with [`Exception::InDoubt`].
    fn write(
        &self,
        records: Vec<Self::Record>,
        decision: Decision,
    ) -> impl Future<Output = Result<Decided, Refusal>> + Send;
}

/// A [`Store`]'s right to decide for one group.
pub struct Decision(Mandate);

/// Shows that a [`Decision`] has begun.
#[derive(Debug)]
pub struct Decided(());

impl Decision {
    pub(crate) fn new(mandate: Mandate) -> Self {
        Self(mandate)
    }

    pub(crate) fn mandate(&self) -> Mandate {
        self.0.clone()
    }

    /// From now on only the store's answer ends the group. It may be called again.
    ///
    /// # Errors
    /// The group has been undone, so its records must not be written. Nobody hears this refusal.
    pub fn begin(&self) -> Result<Decided, Refusal> {
        if self.0.decide() { Ok(Decided(())) } else { Err(Exception::Cancelled.into()) }
    }

    /// Has a refusal go to the transaction that added the record at this position, so that its partners start
    /// again without it. Otherwise a refusal goes to the one that added the first record. The last call counts.
    pub fn blame(&self, record: usize) {
        self.0.seal.change(|progress| progress.blamed = Some(record));
    }

    /// Whether the group has been undone, so that its records are not worth any more work.
    pub fn is_withdrawn(&self) -> bool {
        self.0.seal.stage() == SealStage::Undone
    }
}

impl fmt::Debug for Decision {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Decision").finish_non_exhaustive()
    }
}

impl Cx {
    /// Has `store` write `record` if this attempt commits. A group can use one store, and then no other
    /// decider.
    pub fn add_record<S: Store>(&self, store: &Arc<S>, record: S::Record) -> Step<()> {
        self.add_resource(Entries::of(store, record))
    }
}

/// [`Cx::add_record`], for a step or a plain transaction.
pub fn add_record<S: Store>(tx: &Tx, store: &Arc<S>, record: S::Record) -> Step<()> {
    add_to_step(tx, Entries::of(store, record))
}

struct Entries<S: Store> {
    store: Arc<S>,
    first: Option<S::Record>,
    later: Vec<S::Record>,
}

impl<S: Store> Entries<S> {
    fn of(store: &Arc<S>, record: S::Record) -> Box<Self> {
        Box::new(Self { store: store.clone(), first: Some(record), later: Vec::new() })
    }
}

impl<S: Store> Records for Entries<S> {
    fn append(&mut self, later: &mut dyn Records) {
        let later = (later as &mut dyn Any).downcast_mut::<Self>().expect("one store has one type");
        self.later.extend(later.first.take());
    }
}

impl<S: Store> Enlisted for Entries<S> {
    fn capacity(&self) -> Capacity {
        Capacity::Stores(Arc::as_ptr(&self.store).addr())
    }

    fn records(&mut self) -> Option<&mut dyn Records> {
        Some(self)
    }

    fn prepare(&mut self) -> BoxFuture<'_, Vote> {
        Box::pin(async { Ok(()) })
    }

    fn commit(mut self: Box<Self>, decision: Option<Decision>) -> BoxFuture<'static, Vote> {
        self.later.insert(0, self.first.take().expect("it has not been appended to another"));
        Box::pin(async move {
            let decision = decision.expect("a store is given the decision");
            match decision.is_withdrawn() {
                true => Err(Exception::Cancelled.into()),
                false => self.store.write(self.later, decision).await.map(drop),
            }
        })
    }

    fn abort(self: Box<Self>) -> BoxFuture<'static, ()> {
        Box::pin(async move { drop(self) })
    }
}
