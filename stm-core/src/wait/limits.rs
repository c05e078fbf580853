//! A running transaction's timeout and cancel token.

use std::pin::Pin;
use std::task::{Context, Poll};

use pin_project::pin_project;

use super::{Alarm, Listener, clock};
use crate::error::Exception;
use crate::options::{Options, Timeout};
use crate::sync::Instant;

/// What can end a transaction from outside.
pub struct Limits {
    deadline: Option<Deadline>,
    cancelled: Option<Listener>,
}

enum Deadline {
    Timed(Alarm),
    Told(Listener),
}

impl Deadline {
    /// One too far for the clock never passes.
    fn start(timeout: &Timeout, began: Option<Instant>) -> Self {
        match timeout {
            Timeout::After(delay) => {
                let at = began.unwrap_or_else(clock::now).checked_add(*delay);
                Self::Timed(at.map_or_else(Alarm::never, Alarm::new))
            }
            Timeout::At(moment) => Self::Timed(Alarm::new(*moment)),
            Timeout::Told(token, _) => Self::Told(token.listener()),
        }
    }

    fn is_due(&self) -> bool {
        match self {
            Self::Timed(alarm) => alarm.is_due(),
            Self::Told(listener) => listener.is_set(),
        }
    }

    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        match self {
            Self::Timed(alarm) => alarm.poll(cx),
            Self::Told(listener) => listener.poll(cx),
        }
    }
}

impl Limits {
    /// As [`start`](Self::start), unless the options have neither a timeout nor a token.
    #[inline]
    pub fn if_any(options: &Options) -> Option<Self> {
        options.has_limits().then(|| Self::start(options))
    }

    /// Starts the timeout.
    #[inline]
    pub fn start(options: &Options) -> Self {
        Self::since(options, None)
    }

    /// The time now, if the options have a timeout that counts from it.
    #[inline]
    pub(crate) fn beginning(options: &Options) -> Option<Instant> {
        matches!(options.timeout, Some(Timeout::After(_))).then(clock::now)
    }

    /// As [`start`](Self::start), for a transaction that may have had its [`beginning`](Self::beginning).
    #[inline]
    pub(crate) fn since(options: &Options, began: Option<Instant>) -> Self {
        let deadline = options.timeout.as_ref().map(|timeout| Deadline::start(timeout, began));
        Self { deadline, cancelled: options.token.as_ref().map(|token| token.listener()) }
    }

    /// Fails if the token is cancelled.
    #[inline]
    pub fn check_token(&self) -> Result<(), Exception> {
        match &self.cancelled {
            Some(cancelled) if cancelled.is_set() => Err(Exception::Cancelled),
            _ => Ok(()),
        }
    }

    /// Fails if the token is cancelled or the timeout has passed.
    pub fn check(&self) -> Result<(), Exception> {
        self.check_token()?;
        match &self.deadline {
            Some(deadline) if deadline.is_due() => Err(Exception::TimedOut),
            _ => Ok(()),
        }
    }

    /// Ready once `check` would fail.
    pub fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Exception> {
        if self.cancelled.as_mut().is_some_and(|cancelled| cancelled.poll(cx).is_ready()) {
            Poll::Ready(Exception::Cancelled)
        } else if self.deadline.as_mut().is_some_and(|deadline| deadline.poll(cx).is_ready()) {
            Poll::Ready(Exception::TimedOut)
        } else {
            Poll::Pending
        }
    }
}

/// A wait that a timeout or a token can end. They are heard first, so a stream of wake-ups cannot
/// outlast them.
#[pin_project]
pub(crate) struct Limited<'a, F> {
    limits: Option<&'a mut Limits>,
    #[pin]
    wait: F,
}

impl<'a, F> Limited<'a, F> {
    pub(crate) fn new(limits: Option<&'a mut Limits>, wait: F) -> Self {
        Self { limits, wait }
    }
}

impl<F: Future> Future for Limited<'_, F> {
    type Output = Result<F::Output, Exception>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        match this.limits.as_mut().map(|limits| limits.poll(cx)) {
            Some(Poll::Ready(exception)) => Poll::Ready(Err(exception)),
            _ => this.wait.poll(cx).map(Ok),
        }
    }
}
