//! One run of an isolated action, from opening its log to closing it.

use std::any::Any;
use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use crate::containers::permit::Stub;
use crate::error::{Exception, Step};
use crate::parts::{Broker, Closing, Draw, Purse};
use crate::raw::context::{self, Place, Visit};
use crate::raw::log::{Detour, Log, Reading};
use crate::raw::reclaim;
use crate::raw::slot::{Pending, VarRef};
use crate::raw::tape::{Serial, Track};
use crate::raw::value::Garbage;
use crate::sync::thread_local;
use crate::tx::{Signal, Tx};
use crate::wait::standing::Standing;

/// Work for after the commit.
pub type Hook = Box<dyn FnOnce() + Send>;

/// How an isolated action ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    /// It gave a value.
    Returned,
    /// It threw. Its writes are undone.
    Threw,
    /// It retried.
    Retried,
    /// It could not be given a consistent view.
    Conflicted,
}

thread_local! {
    static SPARE: Cell<Option<Box<Tx>>> = const { Cell::new(None) };
}

/// An open log. While it lives the thread is in a step, and runs no destructor for the engine.
pub struct Attempt {
    tx: Borrowed,
    // Last, so the log has closed when the destructors that fell due run.
    _in_step: Visit,
}

/// The thread's log, until it is closed and handed back.
struct Borrowed(Option<Box<Tx>>);

impl Borrowed {
    /// The log has no hooks and no signal.
    #[inline(always)]
    fn close(mut tx: Box<Tx>) {
        tx.log.close();
        let _ = SPARE.try_with(|spare| spare.set(Some(tx)));
    }
}

impl Drop for Borrowed {
    #[inline]
    fn drop(&mut self) {
        if let Some(mut tx) = self.0.take() {
            if !tx.hooks.get_mut().is_empty() {
                tx.forget_hooks_from(0);
            }
            tx.signal.set(Signal::None);
            tx.fallbacks.set(0);
            tx.journal.get_mut().clear();
            Self::close(tx);
        }
    }
}

impl Attempt {
    /// Opens a log for a run of a step. `recorded` is its attempt on a tape.
    #[inline]
    pub fn of_step(standing: Option<&mut Standing>, recorded: Option<(&Track, Serial)>) -> Self {
        let mut attempt = Self::open();
        attempt.log().divert();
        if recorded.is_some() || standing.is_some() {
            let tap = recorded.map(|(track, attempt)| track.tap_step(attempt));
            if let Some(detour) = standing.unwrap_or(&mut Standing::default()).detour(tap) {
                attempt.log().set_detour(detour);
            }
        }
        attempt
    }

    #[inline]
    pub(crate) fn begin(detour: Option<Detour>) -> Self {
        let mut attempt = Self::open();
        if let Some(detour) = detour {
            attempt.log().divert();
            attempt.log().set_detour(detour);
        }
        attempt
    }

    #[inline(always)]
    pub(crate) fn open() -> Self {
        let _in_step = Visit::to(Place::InStep);
        let mut tx = SPARE.try_with(Cell::take).ok().flatten().unwrap_or_else(Tx::new);
        tx.log.open();
        Self { tx: Borrowed(Some(tx)), _in_step }
    }

    #[inline(always)]
    pub(crate) fn tx(&self) -> &Tx {
        self.tx.0.as_ref().expect("present until closed")
    }

    #[inline(always)]
    fn tx_mut(&mut self) -> &mut Tx {
        self.tx.0.as_mut().expect("present until closed")
    }

    #[inline(always)]
    pub(crate) fn log(&mut self) -> &mut Log {
        &mut self.tx_mut().log
    }

    /// Runs a step's code, which keeps its result.
    #[inline]
    pub fn run(&mut self, body: &mut dyn Body, view: &(impl Broker + 'static)) -> Ending {
        let tx = self.tx();
        let is_value = tx.view.lend(view, || tx.log.overlay.lend(view, || body.run(tx)));
        self.ending(is_value)
    }

    /// How the action ended, given whether its result is a value. Undoes one that threw.
    #[inline]
    pub(crate) fn ending(&mut self, is_value: bool) -> Ending {
        match self.tx().signal.get() {
            Signal::None if is_value => Ending::Returned,
            Signal::None => {
                self.log().undo_all();
                self.tx().forget_hooks_from(0);
                self.tx_mut().journal.get_mut().undo_from(0);
                Ending::Threw
            }
            Signal::Retry => Ending::Retried,
            Signal::Conflict => Ending::Conflicted,
        }
    }

    /// Commits an action that gave a value, or comes back if anything more than that is called for.
    #[inline(always)]
    pub(crate) fn commit_simply(mut self) -> Option<Self> {
        let tx = self.tx_mut();
        let has_more = tx.hooks.get_mut().len() | tx.journal.get_mut().len() != 0;
        let is_simple = tx.signal.get() == Signal::None && !has_more;
        if !is_simple || !tx.log.commit_directly() {
            return Some(self);
        }
        let Self { mut tx, _in_step } = self;
        let taken = tx.0.take();
        std::mem::forget(tx);
        if let Some(tx) = taken {
            Borrowed::close(tx);
        }
        None
    }

    /// For an action that only its hooks have kept from [`commit_simply`](Self::commit_simply). It runs them
    /// too. A request may have met a hold on its line, of which this path knows nothing.
    #[inline]
    pub(crate) fn commit_with_hooks(mut self) -> Option<Self> {
        if self.hooks().is_empty() || self.has_requests() {
            return Some(self);
        }
        let hooks = self.take_hooks();
        let Some(mut unfinished) = self.commit_simply() else {
            run_hooks(hooks);
            return None;
        };
        *unfinished.hooks() = hooks;
        Some(unfinished)
    }

    /// Each variable written or created.
    #[inline]
    pub fn written(&mut self) -> impl Iterator<Item = VarRef<'_>> {
        self.log().written()
    }

    /// What the step has read.
    #[inline]
    pub fn reading(&self) -> Reading<'_> {
        self.tx().log.reading()
    }

    /// The domain of the first variable that the step has touched and that is linked.
    #[inline]
    pub fn first_domain(&mut self) -> Option<u32> {
        let linked = self.reading().iter().find_map(|read| read.var.domain());
        let linked = linked
            .or_else(|| self.purses().0.iter().find_map(|purse| purse.pool.variable().domain()));
        linked.or_else(|| self.written().find_map(VarRef::domain))
    }

    /// The step's dealings with pools.
    #[inline]
    pub fn purses(&mut self) -> (&mut [Purse], &[Draw]) {
        let journal = self.tx_mut().journal.get_mut();
        (&mut journal.purses, &journal.draws)
    }

    /// Whether the step has hooks, closing actions or resources.
    #[inline]
    pub fn has_effects(&mut self) -> bool {
        let tx = self.tx_mut();
        !tx.hooks.get_mut().is_empty() || tx.journal.get_mut().has_effects()
    }

    /// The closing actions that the step has asked for, in order.
    #[inline]
    pub fn take_closings(&mut self) -> Vec<Closing> {
        self.tx_mut().journal.get_mut().take_closings()
    }

    /// Those of the [`Permit`](crate::containers::Permit)s that the step has taken.
    #[inline]
    pub fn stubs(&mut self) -> impl Iterator<Item = &Stub> {
        self.tx_mut().journal.get_mut().stubs.iter()
    }

    /// The resources that the step has enlisted.
    #[inline]
    pub fn resources(&mut self) -> &mut Vec<Box<dyn Any + Send>> {
        &mut self.tx_mut().journal.get_mut().resources
    }

    /// The step counts. Offers each write or creation, for its slot to [stage](crate::seam::Slot::stage).
    #[inline]
    pub fn publish(&mut self, participant: u32, offer: impl FnMut(Pending<'_>)) {
        self.log().publish(participant, offer);
    }

    /// The step's hooks, in order.
    #[inline]
    pub fn hooks(&mut self) -> &mut Vec<Hook> {
        self.tx_mut().hooks.get_mut()
    }

    #[inline]
    pub(crate) fn take_hooks(&mut self) -> Vec<Hook> {
        std::mem::take(self.tx_mut().hooks.get_mut())
    }
}

/// Drops `value` when this thread is next outside all transactions and engine locks.
#[inline]
pub(crate) fn drop_later<T: Send + 'static>(value: T) {
    Garbage::of(value).into_iter().for_each(reclaim::dispose);
}

/// Runs every hook, even after one has panicked; the first panic then resumes.
#[inline]
pub fn run_hooks(hooks: Vec<Hook>) {
    if hooks.is_empty() {
        return;
    }
    let panics: Vec<_> = context::outside(|| {
        hooks.into_iter().filter_map(|hook| catch_unwind(AssertUnwindSafe(hook)).err()).collect()
    });
    if let Some(payload) = panics.into_iter().next().filter(|_| !std::thread::panicking()) {
        resume_unwind(payload);
    }
}

/// An isolated action with a place for its result, so that the open engine need not know its type.
pub trait Body {
    /// Runs the action, and keeps its result. True if that is a value.
    fn run(&mut self, tx: &Tx) -> bool;

    /// Drops a result that does not count.
    fn discard(&mut self);

    /// Takes what the action threw.
    fn take_exception(&mut self) -> Option<Exception>;
}

/// The [`Body`] for a function of the log.
pub struct Keeping<F, T> {
    action: F,
    result: Option<Step<T>>,
}

impl<F, T> Keeping<F, T> {
    /// Has no result yet.
    pub fn new(action: F) -> Self {
        Self { action, result: None }
    }

    /// The last run's result.
    pub fn into_result(self) -> Step<T> {
        self.result.expect("a step that ended has a result")
    }
}

impl<T, F: FnMut(&Tx) -> Step<T>> Body for Keeping<F, T> {
    fn run(&mut self, tx: &Tx) -> bool {
        self.result.insert((self.action)(tx)).is_ok()
    }

    fn discard(&mut self) {
        if let Some(result) = self.result.take() {
            context::outside(|| drop(result));
        }
    }

    fn take_exception(&mut self) -> Option<Exception> {
        self.result.take_if(|result| result.is_err())?.err().map(|stop| stop.into_exception())
    }
}
