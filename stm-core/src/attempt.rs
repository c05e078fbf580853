//! One run of an isolated action, from opening its log to closing it.

use std::cell::{Cell, RefCell};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use crate::context::{self, Place, Visit};
use crate::error::{Exception, Step};
use crate::raw::log::{Detour, Log, Refusal};
use crate::raw::reclaim;
use crate::raw::slot::{Pending, VarRef};
use crate::raw::value::Garbage;
use crate::side::Wakeups;
use crate::tape::Tap;
use crate::tx::{Signal, Tx};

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

/// An open log. While it lives the thread is in a step, and runs no destructor for the engine.
pub struct Attempt {
    pub(crate) tx: Tx,
    // Last, so the log has closed when the destructors that fell due run.
    _in_step: Visit,
}

impl Attempt {
    /// Opens a log.
    #[inline]
    pub fn begin(detour: Option<Box<Detour>>) -> Self {
        let _in_step = Visit::to(Place::InStep);
        let log = Log::open(detour);
        Self {
            tx: Tx { log, signal: Cell::new(Signal::None), hooks: RefCell::default() },
            _in_step,
        }
    }

    /// Runs the action. Its result counts only if it returned or threw, and is to be dropped after
    /// the attempt.
    #[inline]
    pub fn run<T>(&mut self, action: impl FnOnce(&Tx) -> Step<T>) -> (Ending, Step<T>) {
        let result = action(&self.tx);
        let ending = match self.tx.signal.get() {
            Signal::None if result.is_ok() => Ending::Returned,
            Signal::None => {
                self.tx.log.undo_all();
                self.tx.forget_hooks_from(0);
                Ending::Threw
            }
            Signal::Retry => Ending::Retried,
            Signal::Conflict => Ending::Conflicted,
        };
        (ending, result)
    }

    /// Each variable written or created.
    pub fn written(&mut self) -> impl Iterator<Item = VarRef<'_>> {
        self.tx.log.written()
    }

    /// The writes, for slots to take.
    pub fn pending(&mut self) -> impl Iterator<Item = Pending<'_>> {
        self.tx.log.pending()
    }

    /// Whether everything that was read from committed state is unchanged.
    pub fn is_current(&self) -> bool {
        self.tx.log.is_current()
    }

    /// Commits writes to variables of `domain`, whose lock the caller holds.
    pub fn commit_in(&mut self, domain: u32, wakeups: &mut Wakeups) -> Result<(), Refusal> {
        self.tx.log.commit(Some(domain), wakeups)
    }

    /// What records this attempt, if anything does.
    pub fn tap(&self) -> Option<&Tap> {
        self.tx.log.tap()
    }

    /// Takes the hooks.
    #[inline]
    pub fn take_hooks(&mut self) -> Vec<Hook> {
        std::mem::take(self.tx.hooks.get_mut())
    }
}

impl Drop for Attempt {
    #[inline]
    fn drop(&mut self) {
        self.tx.forget_hooks_from(0);
    }
}

/// Drops `value` when this thread is next outside all transactions and engine locks.
pub fn drop_later<T: Send + 'static>(value: T) {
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
    /// Runs the action, and keeps its result.
    fn run(&mut self, attempt: &mut Attempt) -> Ending;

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
    fn run(&mut self, attempt: &mut Attempt) -> Ending {
        let (ending, result) = attempt.run(&mut self.action);
        self.result = Some(result);
        ending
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
