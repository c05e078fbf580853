//! Runs an action that only reads, without a log of its reads.

use std::fmt;

use crate::error::{Exception, Step};
use crate::options::DEFAULT;
use crate::raw::log::Unlogged;
use crate::tx::attempt::Attempt;
use crate::tx::run::{atomically, is_unobserved};
use crate::tx::tvar::TVar;
use crate::tx::{Signal, Tx};

/// Commits do not move the clock on, so a first run often meets a variable that is ahead of it. If the
/// second does too, writers are busy, and a log serves better.
const RUNS_WITHOUT_A_LOG: usize = 2;

/// The committed state at one moment, as [`read_only`] shows it.
pub struct Moment<'a> {
    tx: &'a Tx,
    unlogged: Unlogged<'a>,
    is_logged: bool,
}

impl<'a> Moment<'a> {
    #[inline(always)]
    fn of(tx: &'a Tx, is_logged: bool) -> Self {
        Self { tx, unlogged: tx.log.unlogged(!is_logged), is_logged }
    }

    /// A clone of the variable's value.
    #[inline(always)]
    pub fn read<T: Clone + 'static>(&self, var: &TVar<T>) -> Step<T> {
        match self.unlogged.read(&var.0, T::clone) {
            Some(value) => Ok(value),
            None => read_with_care(self.tx, self.is_logged, var),
        }
    }
}

#[cold]
fn read_with_care<T: Clone + 'static>(tx: &Tx, is_logged: bool, var: &TVar<T>) -> Step<T> {
    if is_logged {
        return tx.read(var);
    }
    tx.log.move_clock_past(&var.0);
    Err(tx.raise(Signal::Conflict))
}

impl fmt::Debug for Moment<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Moment").finish_non_exhaustive()
    }
}

/// [`atomically`] for an action that only reads variables. It is faster where it reads many. It never
/// waits for a transaction, so a task may call it too. The action may run several times.
///
/// ```
/// # use stm_core::{Step, TVar, read_only};
/// let accounts = [30, 12].map(TVar::new);
/// let total = read_only(|now| accounts.iter().map(|account| now.read(account)).sum::<Step<u32>>())?;
/// assert_eq!(total, 42);
/// # Ok::<(), stm_core::Exception>(())
/// ```
///
/// # Errors
/// What the action threw, or a [`Misuse`](crate::Misuse).
#[inline]
#[track_caller]
pub fn read_only<T>(mut action: impl FnMut(&Moment<'_>) -> Step<T>) -> Result<T, Exception> {
    for _ in (0..RUNS_WITHOUT_A_LOG).take_while(|_| is_unobserved(DEFAULT)) {
        let attempt = Attempt::open();
        let result = action(&Moment::of(attempt.tx(), false));
        if attempt.commit_simply().is_none() {
            return result.map_err(crate::Stop::into_exception);
        }
    }
    atomically(|tx| action(&Moment::of(tx, true)))
}
