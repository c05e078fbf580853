//! How a transaction ends other than by committing.

use std::any::Any;
use std::error::Error;
use std::fmt;

type BoxError = Box<dyn Error + Send + Sync>;

/// The result of an action inside a transaction. Pass its error on with `?`.
pub type Step<T> = Result<T, Stop>;

/// Why an action stopped early: it retried, met a conflict or threw.
///
/// `?` makes one from any error, which throws that error. `Stop` is not itself an [`Error`], so it
/// cannot be wrapped in one by accident. Discarding it does not cancel a retry or a conflict.
/// Discarding a throw keeps what was written before it; [`Tx::catch`](crate::Tx::catch) undoes that.
pub struct Stop(Option<Box<Exception>>);

impl Stop {
    /// A retry or a conflict. The log knows which.
    pub(crate) const SIGNAL: Self = Self(None);

    /// What was thrown. A retry or conflict that reaches this point came from another attempt.
    pub(crate) fn into_exception(self) -> Exception {
        self.0.map_or(Exception::Misuse(Misuse::StrayStop), |thrown| *thrown)
    }

    /// The thrown error, if a handler for `E` takes it. A handler for [`Exception`] takes any.
    pub(crate) fn select<E: Error + 'static>(self) -> Result<E, Self> {
        let Some(thrown) = self.0 else { return Err(self) };
        let thrown: Box<dyn Any> = thrown;
        match thrown.downcast::<E>() {
            Ok(exception) => Ok(*exception),
            Err(thrown) => {
                let exception = thrown.downcast::<Exception>().expect("it was one a moment ago");
                exception.downcast().map_err(|other| Self(Some(Box::new(other))))
            }
        }
    }
}

impl<E: Into<BoxError>> From<E> for Stop {
    #[cold]
    fn from(error: E) -> Self {
        let exception = error.into().downcast::<Exception>();
        Self(Some(exception.unwrap_or_else(|error| Box::new(Exception::Thrown(error)))))
    }
}

impl fmt::Debug for Stop {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Some(exception) => exception.fmt(f),
            None => f.write_str("RetryOrConflict"),
        }
    }
}

/// Why a transaction ended without committing. It left no effect in memory.
///
/// ```
/// # use stm_core::{Exception, atomically};
/// let failure = atomically(|_| Ok("twelve".parse::<u32>()?)).unwrap_err();
/// assert!(failure.is::<std::num::ParseIntError>() && !failure.is::<std::fmt::Error>());
/// assert!(failure.downcast::<std::num::ParseIntError>().is_ok());
/// ```
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Exception {
    /// The transaction threw this error, and nothing caught it.
    #[error(transparent)]
    Thrown(BoxError),
    /// The transaction's timeout passed.
    #[error("the transaction timed out")]
    TimedOut,
    /// The transaction's token was cancelled, or a runtime shut down under one of its forks.
    #[error("the transaction was cancelled")]
    Cancelled,
    /// The future of a call was dropped when another participant had already seen what the call did. That
    /// could not be taken back by itself, so the whole transaction was undone.
    #[error("a call was dropped after another participant had seen its effects")]
    CallDropped,
    /// The group's decider could not find out its own outcome, or a runtime shut down under it. Memory has
    /// been undone, but the decider's effect may have happened. After any other error, nothing has.
    #[error("the outcome of the transaction's decider is in doubt")]
    InDoubt,
    /// The library was used in a way that cannot work.
    #[error(transparent)]
    Misuse(Misuse),
}

impl Exception {
    /// Whether the transaction threw an `E`.
    pub fn is<E: Error + 'static>(&self) -> bool {
        self.downcast_ref::<E>().is_some()
    }

    /// The thrown error by value, if it is an `E`.
    ///
    /// # Errors
    /// Gives the exception back if it is anything else.
    pub fn downcast<E: Error + 'static>(self) -> Result<E, Self> {
        match self {
            Self::Thrown(error) => error.downcast().map(|error| *error).map_err(Self::Thrown),
            other => Err(other),
        }
    }

    /// The thrown error, if it is an `E`.
    pub fn downcast_ref<E: Error + 'static>(&self) -> Option<&E> {
        match self {
            Self::Thrown(error) => error.downcast_ref(),
            _ => None,
        }
    }
}

/// A use of the library that cannot work.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Misuse {
    /// A transaction was started inside a step.
    #[error("a transaction was started inside a step; use that step's `tx`, or `tx.on_commit`")]
    NestedTransaction,
    /// A blocking runner was called between the steps of an open transaction.
    #[error("a blocking runner was called between steps; use `cx.isolated` or `cx.run`")]
    BlockingBetweenSteps,
    /// A plain transaction retried, and nothing could ever wake it.
    #[error("the transaction retried without reading a shared variable, so nothing can wake it")]
    NeverWakes,
    /// A [`Stop`] was kept and returned from another attempt.
    #[error("a `Stop` from one attempt was returned from another")]
    StrayStop,
    /// A `Cx` was used after its attempt had ended.
    #[error("a `Cx` was used after its attempt had ended")]
    StaleCx,
    /// A `Cx` was used outside the participant that it was given to.
    #[error("a `Cx` was used outside its own participant; each fork gets a `Cx` of its own")]
    ForeignCx,
    /// A `Cx` was used while one of its steps was under way.
    #[error("a `Cx` was used for two steps at once; await them in turn, or fork")]
    OverlappingSteps,
    /// A transaction has two deciders, or has one and cannot commit without a partner that has another.
    #[error("two deciders cannot commit as one; let all but one resource prepare")]
    TwoDeciders,
    /// A call needs a place at a service whose places are all taken by the calls that it is part of.
    #[error("a transaction's nested calls need more places than a service has; raise its limit")]
    CallCycle,
}
