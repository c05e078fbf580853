//! A flag that is set at a moment in time.
//!
//! An ordinary transaction sets the flag, so sleepers wake and claims are respected.

use std::fmt;
use std::panic::RefUnwindSafe;
use std::sync::Arc;
use std::task::{Context, Wake};
use std::time::Duration;

use crate::sync::Instant;
use crate::tx::detached::commit_soon;
use crate::wait::{Alarm, clock};
use crate::{Step, TVar, Tx};

/// Fires once, at a moment in time. Dropping its last handle cancels it.
///
/// Make it before the transaction: one that is made inside starts afresh with each attempt, and
/// would never be seen to fire.
///
/// ```
/// # use std::time::Duration;
/// # use stm_core::{atomically, containers::{Queue, Timer}};
/// let inbox = Queue::<u32>::unbounded();
/// let timer = Timer::after(Duration::from_millis(5));
/// let letter = atomically(|tx| {
///     tx.or_else(|tx| inbox.pop(tx).map(Some), |tx| timer.wait(tx).map(|()| None))
/// })?;
/// assert_eq!(letter, None);
/// # Ok::<(), stm_core::Exception>(())
/// ```
#[doc(alias = "registerDelay", alias = "Delay")]
#[derive(Clone)]
pub struct Timer {
    fired: TVar<bool>,
    /// Whatever will set the flag, unless it is dropped first.
    _cause: Option<Arc<dyn Send + Sync + RefUnwindSafe>>,
}

impl Timer {
    /// A timer that fires when `delay` has passed. One too long for the clock never fires.
    pub fn after(delay: Duration) -> Self {
        clock::now().checked_add(delay).map_or_else(|| Self::settled(false), Self::at)
    }

    /// A timer that fires at `moment`. If that has passed, it has fired already.
    pub fn at(moment: Instant) -> Self {
        let fired = TVar::new(false);
        let firing = Firing(fired.clone());
        let mut alarm = Alarm::new(moment);
        if alarm.poll(&mut Context::from_waker(&Arc::new(firing).into())).is_ready() {
            return Self::settled(true);
        }
        Self::new(fired, alarm)
    }

    pub(crate) fn new(
        fired: TVar<bool>,
        cause: impl Send + Sync + RefUnwindSafe + 'static,
    ) -> Self {
        Self { fired, _cause: Some(Arc::new(cause)) }
    }

    fn settled(fired: bool) -> Self {
        Self { fired: TVar::new(fired), _cause: None }
    }

    /// Retries until the timer has fired.
    pub fn wait(&self, tx: &Tx) -> Step<()> {
        tx.check(self.has_fired(tx)?)
    }

    /// Whether the timer has fired.
    pub fn has_fired(&self, tx: &Tx) -> Step<bool> {
        tx.read(&self.fired)
    }
}

impl fmt::Debug for Timer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Timer").finish_non_exhaustive()
    }
}

/// Sets the flag when it is woken.
struct Firing(TVar<bool>);

impl Wake for Firing {
    fn wake(self: Arc<Self>) {
        commit_soon(self.0.write(true));
    }
}
