//! How one transaction is run.

use std::time::Duration;

use crate::diagnostics::Monitor;
use crate::sync::{Arc, Instant};
use crate::wait::{Latch, Listener};

/// How to run a transaction. The same options serve plain and open ones, on threads and tasks.
///
/// ```
/// # use std::time::Duration;
/// # use stm_core::{Exception, Options, TVar, atomically_with};
/// let ready = TVar::new(false);
/// let options = Options::new().name("wait for ready").timeout(Duration::from_millis(5));
/// let result = atomically_with(&options, |tx| tx.check(tx.read(&ready)?));
/// assert!(matches!(result, Err(Exception::TimedOut)));
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Options {
    pub(crate) name: Option<Arc<str>>,
    pub(crate) timeout: Option<Timeout>,
    pub(crate) token: Option<CancelToken>,
    pub(crate) alone: bool,
    pub(crate) on_conflict: bool,
    pub(crate) search_budget: u64,
    pub(crate) preference: Preference,
    pub(crate) patience: Option<Duration>,
    pub(crate) monitor: Option<Monitor>,
}

/// When a transaction times out.
#[derive(Clone, Debug)]
pub enum Timeout {
    /// This long after it starts.
    After(Duration),
    /// At this moment.
    At(Instant),
    /// When this is cancelled, by whoever keeps the time. That will be at this moment by their clock.
    Told(CancelToken, Option<Instant>),
}

/// A constant, so that the tests of its fields compile away.
pub(crate) const DEFAULT: &Options = &Options::new();

impl Options {
    /// No name, timeout or token; merging from need; reader preference.
    pub const fn new() -> Self {
        Self {
            name: None,
            timeout: None,
            token: None,
            alone: false,
            on_conflict: false,
            search_budget: 25_000,
            preference: Preference::Reader,
            patience: None,
            monitor: None,
        }
    }

    /// Names the transaction in diagnostics.
    pub fn name(mut self, name: impl Into<Arc<str>>) -> Self {
        self.name = Some(name.into());
        self
    }

    /// Ends the transaction with [`Exception::TimedOut`](crate::Exception::TimedOut), and no effect,
    /// if it has not committed this long after it started. With zero, it commits only if it need
    /// not wait.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = Some(Timeout::After(timeout));
        self
    }

    /// Ends the transaction with [`Exception::Cancelled`](crate::Exception::Cancelled), and no
    /// effect, if `token` is cancelled before it commits.
    pub fn cancel_token(mut self, token: &CancelToken) -> Self {
        self.token = Some(token.clone());
        self
    }

    /// Never merges, even while it waits: it sees nobody's tentative writes, and nobody sees its own. It
    /// can still call a service. This overrides [`merge_on_conflict`](Self::merge_on_conflict).
    pub fn alone(mut self) -> Self {
        self.alone = true;
        self
    }

    /// Merges by the paper's rule: as soon as the transaction touches a variable that another holds, if
    /// all the members of both groups have asked for this. They are then not isolated from each other.
    /// A plain transaction still merges only if it would retry on committed state.
    ///
    /// By default the later of the two would queue. Ask for this where the order of the updates does not
    /// matter, or where that queue would never move because the holder awaits the other outside the engine.
    pub fn merge_on_conflict(mut self) -> Self {
        self.on_conflict = true;
        self
    }

    /// How many steps the engine may spend looking for an order in which stuck transactions commit.
    /// The default is 25,000. Among transactions that are stuck together, the largest budget counts.
    pub fn search_budget(mut self, steps: u64) -> Self {
        self.search_budget = steps;
        self
    }

    /// What a plain transaction does when it writes what a running group has claimed.
    pub fn preference(mut self, preference: Preference) -> Self {
        self.preference = preference;
        self
    }

    /// How long this open transaction may keep others queuing for its claims while it runs. After that it
    /// is rolled back, goes behind them, and gets more time for its next attempt. The default is 250 ms.
    /// State it for one that is known to take seconds, to spare it a rollback or two.
    pub fn patience(mut self, patience: Duration) -> Self {
        self.patience = Some(patience);
        self
    }

    /// Lets `monitor` watch the transaction.
    pub fn monitor(mut self, monitor: &Monitor) -> Self {
        self.monitor = Some(monitor.clone());
        self
    }

    #[inline]
    pub(crate) fn has_limits(&self) -> bool {
        self.timeout.is_some() || self.token.is_some()
    }
}

impl Default for Options {
    fn default() -> Self {
        Self::new()
    }
}

/// Who goes first when a plain writer meets the claim of a running group.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Preference {
    /// The writer gives way until the group ends, gets stuck or overruns its
    /// [patience](Options::patience).
    #[default]
    Reader,
    /// The group is rolled back at once. Such writers can starve others.
    Writer,
}

/// Cancels the transactions that were given it. Clones are the same token.
#[derive(Clone, Debug, Default)]
pub struct CancelToken(Arc<Latch>);

impl CancelToken {
    /// A token that is not cancelled.
    pub fn new() -> Self {
        Self::default()
    }

    /// Cancels every transaction with this token that has not committed, and every later one.
    pub fn cancel(&self) {
        self.0.set();
    }

    /// Whether [`cancel`](Self::cancel) has been called.
    pub fn is_cancelled(&self) -> bool {
        self.0.is_set()
    }

    /// Ready once [`cancel`](Self::cancel) has been called.
    pub fn cancelled(&self) -> impl Future<Output = ()> + Send + use<> {
        let mut listener = self.listener();
        std::future::poll_fn(move |cx| listener.poll(cx))
    }

    pub(crate) fn listener(&self) -> Listener {
        Listener::new(self.0.clone())
    }
}
