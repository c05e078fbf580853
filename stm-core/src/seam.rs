//! What the open engine and the async runners build on. Not for users: it may change in any release.
//!
//! The core calls upward in one way only, through [`Adopter`]: it hands over a plain transaction that
//! writes a variable which a [`Slot`] holds, waits for one that is on offer, or has resources.

use std::any::Any;
use std::error::Error;
use std::future::poll_fn;
use std::panic::RefUnwindSafe;
use std::sync::OnceLock;
use std::task::{Context, Poll};
use std::time::Duration;

pub use crate::containers::permit::{Borrower, Stub};
use crate::containers::{SendError, Timer};
pub use crate::diagnostics::naming::Label;
pub use crate::diagnostics::probe::{Event, Inspect, Probe, Watched};
pub use crate::diagnostics::span::Span;
use crate::error::{Exception, Stop};
pub use crate::options::Timeout;
use crate::options::{Options, Preference};
pub use crate::raw::context::{Place, Visit, contain, outside, place};
pub use crate::raw::lease::{Lease, Ticket};
pub use crate::raw::log::{Logged, Marks, Overlay, Reading};
pub use crate::raw::reclaim::Backlog;
pub use crate::raw::side::Wakeups;
pub use crate::raw::slot::{Draft, Pending, Seen, Slot, Slots, VarId, VarRef};
use crate::sync::{Arc, Instant};
pub use crate::tx::attempt::{Attempt, Body, Ending, Hook, Keeping, run_hooks};
pub use crate::tx::detached::commit_soon;
pub use crate::tx::run::{may_start, run_plain, run_plain_on, start_plain};
pub use crate::wait::line::{LaneKey, LargeRequests};
pub use crate::wait::standing::{GiveWay, Standing};
pub use crate::wait::{Alarm, Clock, Host, Limits, Runtime, Spawn, block_on, clock};

/// Locks, atomics and threads.
pub mod sync {
    pub use crate::sync::*;
}

/// Model checking.
pub mod explored {
    pub use crate::tx::explored::*;
}

/// Claims on parts.
pub mod parts {
    pub use crate::parts::*;
}

/// Recording.
pub mod tape {
    pub use crate::raw::tape::*;
}

/// The open engine, as plain transactions see it.
pub trait Adopter: Sync {
    /// Takes in a plain transaction, which runs as a step of that engine from then on.
    fn adopt(&self, profile: Profile) -> Box<dyn Adopted>;
}

/// A plain transaction in the open engine. Dropping it withdraws the transaction.
pub trait Adopted: Send {
    /// Runs `body` whenever it may get further, until it has committed and so has its result. The body
    /// is the same in every call.
    fn poll(
        &mut self,
        cx: &mut Context<'_>,
        body: &mut dyn Body,
        limits: Option<&mut Limits>,
    ) -> Poll<Result<(), Exception>>;
}

static ENGINE: OnceLock<&'static dyn Adopter> = OnceLock::new();

/// Names the engine. Must come before the first [`Slot::link`].
#[inline]
pub fn install(engine: &'static dyn Adopter) {
    ENGINE.get_or_init(|| engine);
}

pub(crate) fn engine() -> &'static dyn Adopter {
    *ENGINE.get().expect("the engine is installed before it links a variable")
}

/// What the open engine needs to know of a transaction.
#[derive(Clone)]
pub struct Profile {
    /// Its age, if it has had to wait already.
    pub ticket: Option<Ticket>,
    /// Whether it is an `atomically`.
    pub is_plain: bool,
    /// Whether its future could be dropped, and a result that is not `()` be lost with it.
    pub has_result: bool,
    /// See [`Options::alone`].
    pub is_alone: bool,
    /// See [`Options::merge_on_conflict`].
    pub merges_on_conflict: bool,
    /// Whether it is a plain transaction with [`Preference::Writer`].
    pub preempts: bool,
    /// See [`Options::name`].
    pub name: Option<Arc<str>>,
    /// See [`Options::patience`].
    pub patience: Option<Duration>,
    /// See [`Options::search_budget`].
    pub search_budget: u64,
    /// When it times out, by its host's clock.
    pub deadline: Option<Instant>,
    /// What runs it.
    pub host: Host,
    /// Present if it is watched.
    pub probe: Option<Probe>,
}

impl Profile {
    /// For a transaction with a result of type `T`.
    #[inline(always)]
    pub fn new<T>(
        options: &Options,
        is_plain: bool,
        host: Host,
        watched: Option<&Watched>,
    ) -> Self {
        Self {
            ticket: None,
            is_plain,
            has_result: !host.blocks && size_of::<T>() > 0,
            is_alone: options.alone,
            merges_on_conflict: options.on_conflict && !options.alone,
            preempts: is_plain && options.preference == Preference::Writer,
            name: options.name.clone(),
            patience: options.patience,
            search_budget: options.search_budget,
            deadline: options.timeout.as_ref().and_then(|timeout| match *timeout {
                Timeout::After(delay) => clock::now().checked_add(delay),
                Timeout::At(moment) => Some(moment),
                Timeout::Told(_, moment) => moment,
            }),
            host,
            probe: watched.map(|watched| watched.probe().clone()),
        }
    }
}

/// The thrown error, if a handler for `E` takes it.
pub fn select<E: Error + 'static>(stop: Stop) -> Result<E, Stop> {
    stop.select()
}

/// Gives the open engine a resource, if the step counts. The engine must have been installed.
pub fn enlist(tx: &crate::Tx, resource: Box<dyn Any + Send>) {
    tx.journal.borrow_mut().enlist(resource);
}

/// A send of `value` that `cause` has ended.
pub fn send_error<T>(value: T, cause: Exception) -> SendError<T> {
    SendError { value, cause }
}

/// For a runner that starts the timeout itself.
pub fn timeout(options: &mut Options) -> Option<&mut Timeout> {
    options.timeout.as_mut()
}

/// A timer that has fired once `fired` is true. Its last handle drops `cause`.
pub fn timer(fired: crate::TVar<bool>, cause: impl Send + Sync + RefUnwindSafe + 'static) -> Timer {
    Timer::new(fired, cause)
}

/// A number that grows with every commit to `var`, and at no other time.
pub fn version<T>(var: &crate::TVar<T>) -> u64 {
    var.0.cell().version()
}

/// Tells the variable from all others that are alive.
pub fn identity<T>(var: &crate::TVar<T>) -> usize {
    var.0.cell().id()
}

/// Lets the executor run other tasks.
pub async fn yield_now() {
    let mut yielded = false;
    poll_fn(|cx| {
        if std::mem::replace(&mut yielded, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}

/// The token that the options have.
pub fn token(options: &Options) -> Option<&crate::CancelToken> {
    options.token.as_ref()
}
