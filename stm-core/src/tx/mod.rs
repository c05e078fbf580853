//! The direct style of the isolated language.

pub(crate) mod attempt;
pub(crate) mod detached;
pub(crate) mod explored;
pub(crate) mod itm;
pub(crate) mod read_only;
mod ready;
pub(crate) mod run;
pub(crate) mod tvar;

use std::cell::{Cell, RefCell};
use std::error::Error;
use std::fmt;
use std::panic::Location;

use crate::diagnostics::naming::Label;
use crate::error::{Step, Stop};
use crate::parts::{Broker, Journal};
use crate::raw::lent::Lent;
use crate::raw::log::{Log, Mark};
use crate::tx::attempt::Hook;
use crate::tx::itm::Itm;
use crate::tx::tvar::TVar;

/// What the log remembers, whatever user code does with the [`Stop`] that it was given.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Signal {
    None,
    Retry,
    Conflict,
}

/// The log of one attempt at an isolated action. Every operation gives a [`Step`], to pass on with
/// `?`.
pub struct Tx {
    pub(crate) log: Log,
    pub(crate) signal: Cell<Signal>,
    pub(crate) hooks: RefCell<Vec<Hook>>,
    pub(crate) journal: RefCell<Journal>,
    /// Present while the code of a step of an open transaction runs.
    pub(crate) view: Lent<dyn Broker>,
    /// How many of the enclosing choices have another branch to try.
    pub(crate) fallbacks: Cell<u32>,
}

/// All that an undo goes back to.
struct Point {
    writes: Mark,
    hooks: usize,
    journal: usize,
}

impl Tx {
    #[cold]
    pub(crate) fn new() -> Box<Self> {
        Box::new(Self {
            log: Log::new(),
            signal: Cell::new(Signal::None),
            hooks: RefCell::default(),
            journal: RefCell::default(),
            view: Lent::none(),
            fallbacks: Cell::new(0),
        })
    }

    /// A clone of the variable's value.
    #[doc(alias = "readTVar")]
    #[inline(always)]
    pub fn read<T: Clone + 'static>(&self, var: &TVar<T>) -> Step<T> {
        self.log.read(&var.0, T::clone).ok_or_else(|| self.raise(Signal::Conflict))
    }

    /// The variable's value, without a clone. A later write does not change what this refers to.
    #[inline]
    pub fn read_ref<'a, T: 'static>(&'a self, var: &'a TVar<T>) -> Step<&'a T> {
        self.log.lend(&var.0).ok_or_else(|| self.raise(Signal::Conflict))
    }

    /// A clone of the variable's value, on which the transaction does not depend.
    ///
    /// **This gives up opacity for this one read.** The value was committed at some moment, or is this
    /// transaction's own, but it need not agree with any other read. A change to it need not cause a
    /// conflict, or end a [`retry`](Self::retry). Use it to search, and confirm what you find with
    /// [`read`](Self::read).
    ///
    /// It is an ordinary read in the steps of an open transaction, and in a plain one that is recorded,
    /// starving or merged.
    ///
    /// ```
    /// # use stm_core::{TVar, atomically};
    /// let seats = [true, true, false, false].map(TVar::new);
    /// let mine = atomically(|tx| {
    ///     for (number, is_taken) in seats.iter().enumerate() {
    ///         // Whoever frees a seat that was passed over causes no conflict.
    ///         if !tx.read_untracked(is_taken)? && !tx.read(is_taken)? {
    ///             return tx.write(is_taken, true).map(|()| Some(number));
    ///         }
    ///     }
    ///     Ok(None)
    /// })?;
    /// assert_eq!(mine, Some(2));
    /// # Ok::<(), stm_core::Exception>(())
    /// ```
    #[doc(alias = "early release", alias = "unreadTVar", alias = "snapshot")]
    #[inline(always)]
    pub fn read_untracked<T: Clone + 'static>(&self, var: &TVar<T>) -> Step<T> {
        match self.log.read_untracked(&var.0, T::clone) {
            Some(latest) => Ok(latest),
            None if explored::is_on() => explored::read_untracked(self, var),
            None => self.read(var),
        }
    }

    /// Gives the variable a new value.
    #[doc(alias = "writeTVar")]
    #[inline]
    pub fn write<T: 'static>(&self, var: &TVar<T>, value: T) -> Step<()> {
        self.log.write(&var.0, value);
        Ok(())
    }

    /// Replaces the variable's value with what `change` makes of it.
    #[doc(alias = "modifyTVar")]
    #[inline]
    pub fn modify<T: 'static>(&self, var: &TVar<T>, change: impl FnOnce(&T) -> T) -> Step<()> {
        let changed = self.log.read(&var.0, change).ok_or_else(|| self.raise(Signal::Conflict))?;
        self.write(var, changed)
    }

    /// Lets `change` edit a clone of the variable's value, writes that, and gives `change`'s result.
    ///
    /// Further updates in the same step edit that clone in place, unless the variable has been read
    /// since, or an [`or_else`](Self::or_else) or a [`catch`](Self::catch) may have to restore it.
    ///
    /// ```
    /// # use stm_core::{TVar, atomically};
    /// let stack = TVar::new(vec![1, 2]);
    /// assert_eq!(atomically(|tx| tx.update(&stack, Vec::pop))?, Some(2));
    /// assert_eq!(stack.get(), [1]);
    /// # Ok::<(), stm_core::Exception>(())
    /// ```
    #[doc(alias = "stateTVar")]
    #[track_caller]
    pub fn update<T: Clone + 'static, R>(
        &self,
        var: &TVar<T>,
        change: impl FnOnce(&mut T) -> R,
    ) -> Step<R> {
        let spoil = || self.signal.set(Signal::Conflict);
        let change = match self.log.edit(&var.0, change, Location::caller(), spoil) {
            Ok(_) if self.signal.get() == Signal::Conflict => return Err(Stop::SIGNAL),
            Ok(result) => return Ok(result),
            Err(change) => change,
        };
        let mut value = self.read(var)?;
        let result = change(&mut value);
        self.log.write_editable(&var.0, value);
        Ok(result)
    }

    /// Gives the variable a new value, and returns a clone of the old one.
    #[doc(alias = "swapTVar")]
    pub fn replace<T: Clone + 'static>(&self, var: &TVar<T>, value: T) -> Step<T> {
        let old = self.read(var)?;
        self.write(var, value)?;
        Ok(old)
    }

    /// A new variable. If the code that creates it is undone, it keeps its last written value, so an
    /// exception can carry it out.
    #[doc(alias = "newTVar", alias = "newATVar", alias = "leak")]
    #[track_caller]
    pub fn new_var<T: Send + Sync + 'static>(&self, value: T) -> Step<TVar<T>> {
        Ok(TVar(self.log.create(value)).with_name(Label::of_variable()))
    }

    /// Undoes this step, and runs it again when something that it read has changed.
    ///
    /// The call itself decides this, even if its result is thrown away.
    pub fn retry<T>(&self) -> Step<T> {
        Err(self.raise(Signal::Retry))
    }

    /// Retries unless `condition` holds.
    #[inline]
    pub fn check(&self, condition: bool) -> Step<()> {
        if condition { Ok(()) } else { self.retry() }
    }

    /// Throws `error`, as `?` does.
    #[doc(alias = "throwSTM")]
    pub fn throw<T>(&self, error: impl Into<Box<dyn Error + Send + Sync>>) -> Step<T> {
        Err(error.into().into())
    }

    /// Runs `first`; if that retries, undoes its writes and runs `second`. What `first` read still
    /// counts: it is validated, claimed and waited on.
    #[doc(alias = "orElse")]
    pub fn or_else<T>(
        &self,
        first: impl FnOnce(&Self) -> Step<T>,
        second: impl FnOnce(&Self) -> Step<T>,
    ) -> Step<T> {
        self.optional(first)?.map_or_else(|| second(self), Ok)
    }

    /// Runs `action`; if that retries, undoes its writes and gives `None`.
    pub fn optional<T>(&self, action: impl FnOnce(&Self) -> Step<T>) -> Step<Option<T>> {
        self.attempt_branch(true, action)
    }

    pub(crate) fn attempt_branch<T>(
        &self,
        has_fallback: bool,
        action: impl FnOnce(&Self) -> Step<T>,
    ) -> Step<Option<T>> {
        // A retry that was swallowed before this point is not this choice's to take back.
        if self.signal.get() != Signal::None {
            return Err(Stop::SIGNAL);
        }
        let (point, fallbacks) = (self.point(), self.fallbacks.get());
        self.fallbacks.set(fallbacks + u32::from(has_fallback));
        let result = action(self);
        self.fallbacks.set(fallbacks);
        if self.signal.get() == Signal::Retry {
            self.signal.set(Signal::None);
            self.undo(point);
            return Ok(None);
        }
        self.log.keep(point.writes);
        if self.signal.get() == Signal::Conflict { Err(Stop::SIGNAL) } else { result.map(Some) }
    }

    /// Runs the first of `actions` that does not retry. Retries if they all do.
    #[doc(alias = "asum", alias = "msum")]
    pub fn choice<T, A: FnOnce(&Self) -> Step<T>>(
        &self,
        actions: impl IntoIterator<Item = A>,
    ) -> Step<T> {
        for action in actions {
            if let Some(value) = self.optional(action)? {
                return Ok(value);
            }
        }
        self.retry()
    }

    /// Runs `body`; if that throws an `E`, undoes its writes and runs `handler`. A handler for
    /// [`Exception`](crate::Exception) takes whatever was thrown. A retry passes through.
    #[doc(alias = "catchSTM")]
    pub fn catch<T, E: Error + 'static>(
        &self,
        body: impl FnOnce(&Self) -> Step<T>,
        handler: impl FnOnce(&Self, E) -> Step<T>,
    ) -> Step<T> {
        let point = self.point();
        let result = body(self);
        let caught = match (self.signal.get(), result) {
            (Signal::None, Err(stop)) => stop.select::<E>().map_err(Err),
            (Signal::None, Ok(value)) => Err(Ok(value)),
            _ => Err(Err(Stop::SIGNAL)),
        };
        match caught {
            Ok(error) => {
                self.undo(point);
                handler(self, error)
            }
            Err(result) => {
                self.log.keep(point.writes);
                result
            }
        }
    }

    /// Runs `hook` once, after the transaction has committed, on the thread or task that started it.
    /// A hook in code that is undone never runs. Hooks may start transactions.
    pub fn on_commit(&self, hook: impl FnOnce() + Send + 'static) -> Step<()> {
        self.hooks.borrow_mut().push(Box::new(hook));
        Ok(())
    }

    /// Runs `hook` once if this code is undone: by a retry, a conflict, an exception or a rollback.
    /// It runs outside any transaction, by the time that the next attempt begins or the transaction ends.
    /// Of those that are undone together, the last runs first.
    #[doc(alias = "on_rollback")]
    pub fn on_abort(&self, hook: impl FnOnce() + Send + 'static) -> Step<()> {
        struct Armed<F: FnOnce()>(Option<F>);

        impl<F: FnOnce()> Armed<F> {
            fn disarm(mut self) {
                self.0 = None;
            }
        }

        impl<F: FnOnce()> Drop for Armed<F> {
            fn drop(&mut self) {
                self.0.take().map(crate::raw::context::contain);
            }
        }

        let armed = Armed(Some(hook));
        self.on_commit(move || armed.disarm())
    }

    /// Drops `value` after this run of the step has ended, however it ends, and outside any step. By
    /// then a transaction that still depends on a variable has a handle of it.
    ///
    /// This is for containers that keep their variables in an index that is not transactional, and must
    /// know when [nobody is using one](TVar::is_only_handle).
    #[inline]
    pub fn drop_after_attempt(&self, value: impl Send + 'static) {
        crate::tx::attempt::drop_later(value);
    }

    /// [`drop_after_attempt`](Self::drop_after_attempt) for a bare handle, which needs no box.
    #[inline]
    pub(crate) fn hold<T>(&self, var: TVar<T>) {
        self.log.hold(var.0);
    }

    /// A number that no other run of any step in this process has. A container can use it to give each
    /// attempt a variable of its own. It is not transactional, so no result should depend on it.
    #[inline]
    pub fn attempt_id(&self) -> u64 {
        self.log.serial()
    }

    /// Asks for a *closing action*: `action` runs as a step of this transaction when all else in its
    /// group has returned, just before the commit. So what it claims is held only for a moment.
    ///
    /// Closing actions run in the order asked, and may wait, throw or ask for more. One that is asked
    /// for in code that is undone never runs. A plain transaction runs them at the end of its action.
    ///
    /// ```
    /// # use stm_core::{atomically, containers::Queue};
    /// let journal = Queue::unbounded();
    /// atomically(|tx| {
    ///     let entries = journal.clone();
    ///     tx.before_commit(move |tx| entries.push(tx, "last"))?;
    ///     journal.push(tx, "first")
    /// })?;
    /// assert_eq!(atomically(|tx| journal.drain(tx))?, ["first", "last"]);
    /// # Ok::<(), stm_core::Exception>(())
    /// ```
    #[doc(alias = "closing")]
    pub fn before_commit(&self, action: impl Itm<()> + 'static) -> Step<()> {
        self.journal.borrow_mut().add_closing(Box::new(action));
        Ok(())
    }

    /// Whether the open engine runs this step. A read may then take that engine's lock and call wakers.
    #[inline]
    pub(crate) fn is_in_engine(&self) -> bool {
        self.view.with(|_| ()).is_some()
    }

    /// Checks the reads so far against the commit that gave some variable `version`, as a read of that
    /// variable would.
    #[inline]
    pub(crate) fn catch_up(&self, version: u64) -> Step<()> {
        if self.log.catch_up(version, || true) { Ok(()) } else { Err(self.raise(Signal::Conflict)) }
    }

    /// Ends the action of a plain transaction, which has given `result`.
    pub(crate) fn close<T>(&self, result: Step<T>) -> Step<T> {
        let value = result?;
        while self.signal.get() == Signal::None {
            let closings = self.journal.borrow_mut().take_closings();
            if closings.is_empty() {
                break;
            }
            let closed = closings.iter().try_for_each(|action| action(self));
            crate::tx::attempt::drop_later(closings);
            closed?;
        }
        Ok(value)
    }

    #[inline]
    fn point(&self) -> Point {
        let (hooks, journal) = (self.hooks.borrow().len(), self.journal.borrow().len());
        Point { writes: self.log.mark(), hooks, journal }
    }

    #[inline]
    fn undo(&self, point: Point) {
        self.log.undo(point.writes);
        self.forget_hooks_from(point.hooks);
        self.journal.borrow_mut().undo_from(point.journal);
    }

    pub(crate) fn forget_hooks_from(&self, kept: usize) {
        if self.hooks.borrow().len() > kept {
            let mut undone = self.hooks.borrow_mut().split_off(kept);
            // An abort hook runs as it is dropped, and the last must run first.
            undone.reverse();
            attempt::drop_later(undone);
        }
    }

    #[cold]
    pub(crate) fn raise(&self, signal: Signal) -> Stop {
        self.signal.set(self.signal.get().max(signal));
        Stop::SIGNAL
    }
}

impl fmt::Debug for Tx {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Tx").finish_non_exhaustive()
    }
}
