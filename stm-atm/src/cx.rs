//! The direct style of the open language.

use std::error::Error;
use std::fmt;
use std::future::poll_fn;
use std::panic::Location;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use pin_project::{pin_project, pinned_drop};
use stm_core::seam::sync::Ordering;
use stm_core::seam::{self, Keeping, Label, Place, Ticket};
use stm_core::{Exception, Misuse, Step, TVar, Tx};

use crate::action::{Atm, Running};
use crate::driver::{Actor, Stepper};
use crate::engine::Enlisted;

/// Steps in a row before a participant lets its executor, its timeout and its token have a turn.
const FAIR_SHARE: u32 = 64;

/// One participant's way into its open transaction. Await each method, and pass its error on with
/// `?`.
///
/// A `Cx` belongs to one participant of one attempt, and takes one step at a time. Any other use
/// throws a [`Misuse`].
#[derive(Clone)]
pub struct Cx {
    actor: Actor,
    /// How many actions enclose the one that this was given to.
    depth: u32,
}

/// Tells forks apart.
#[doc(alias = "ThreadId")]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct ForkId(u64);

impl Cx {
    #[inline]
    pub(crate) fn new(actor: Actor) -> Self {
        Self { actor, depth: 0 }
    }

    /// Runs `action` as one isolated step. The step claims what it has touched until the transaction ends,
    /// and first queues for any of that which another has claimed. If it retries, this participant waits:
    /// it may then merge with another that waits, if what one has written lets the other go on.
    ///
    /// # Cancel safety
    /// If the future is dropped before it is ready, the step has not happened.
    #[track_caller]
    pub fn isolated<T, F>(&self, action: F) -> impl Future<Output = Step<T>> + use<'_, T, F>
    where
        F: FnMut(&Tx) -> Step<T>,
    {
        self.isolated_at(Location::caller(), action)
    }

    pub(crate) fn isolated_at<T, F: FnMut(&Tx) -> Step<T>>(
        &self,
        at: &'static Location<'static>,
        action: F,
    ) -> impl Future<Output = Step<T>> + use<'_, T, F> {
        Isolated { cx: self, at, body: Some(Keeping::new(action)), stepper: None }
    }

    /// Runs another open action as part of this participant.
    ///
    /// # Cancel safety
    /// If the future is dropped, the steps that it has finished stay.
    pub fn run<'a, T: 'a, A: Into<Atm<'a, T>>>(
        &self,
        action: A,
    ) -> impl Future<Output = Step<T>> + Send + use<'a, T, A> {
        self.start(action.into())
    }

    /// Starts `action` as another participant of this transaction, in parallel. The transaction
    /// commits only when the fork has returned. An exception in the fork aborts the whole tree, and
    /// passes this participant's handlers.
    ///
    /// # Cancel safety
    /// The fork starts when the future is first polled, and the future is then ready.
    #[doc(alias = "forkATM")]
    pub fn fork<A: Into<Atm<'static, ()>>>(
        &self,
        action: A,
    ) -> impl Future<Output = Step<ForkId>> + Send + use<'_, A> {
        let action = action.into();
        poll_fn(move |task| {
            self.check_use()?;
            ready!(self.poll_fair_share(task));
            // In a dead attempt this waits to be dropped.
            if !self.actor.fork(action.clone()) {
                return Poll::Pending;
            }
            Poll::Ready(Ok(ForkId(Ticket::next().number())))
        })
    }

    /// Asks for a *closing action*: `action` runs in this transaction when all else in its group has
    /// returned, just before the commit. It is [`Tx::before_commit`] for an action that has several
    /// steps, or awaits.
    #[doc(alias = "closing")]
    pub fn before_commit(&self, action: impl Into<Atm<'static, ()>>) -> Step<()> {
        self.check_use()?;
        self.actor.add_closing(action.into());
        Ok(())
    }

    /// Runs `body`; if that throws an `E`, runs `handler`. Steps of `body` that had finished are not
    /// undone, since partners may have seen them. A handler for [`Exception`] takes
    /// whatever was thrown.
    ///
    /// ```
    /// # use std::num::ParseIntError;
    /// # use stm_atm::{Atm, TVar, atomic};
    /// let (text, faults) = (TVar::new("twelve"), TVar::new(0));
    /// let number = Atm::new(async |cx| {
    ///     cx.catch(
    ///         async |cx| Ok(cx.isolated(text.read()).await?.parse()?),
    ///         async |cx, _: ParseIntError| cx.isolated(faults.write(1)).await.map(|()| 0),
    ///     )
    ///     .await
    /// });
    /// assert_eq!((atomic(number)?, faults.get()), (0, 1));
    /// # Ok::<(), stm_atm::Exception>(())
    /// ```
    ///
    /// # Cancel safety
    /// As for [`run`](Self::run).
    pub async fn catch<T, E, Body, Handling>(
        &self,
        body: impl FnOnce(Self) -> Body,
        handler: impl FnOnce(Self, E) -> Handling,
    ) -> Step<T>
    where
        E: Error + 'static,
        Body: Future<Output = Step<T>>,
        Handling: Future<Output = Step<T>>,
    {
        let handling = match body(self.clone()).await {
            Ok(value) => return Ok(value),
            Err(stop) => handler(self.clone(), seam::select(stop)?),
        };
        handling.await
    }

    /// Throws `error`, as `?` does.
    pub fn throw<T>(&self, error: impl Into<Box<dyn Error + Send + Sync>>) -> Step<T> {
        Err(error.into().into())
    }

    #[inline]
    pub(crate) fn actor(&self) -> &Actor {
        &self.actor
    }

    /// A `Cx` for an action inside this one.
    #[inline]
    pub(crate) fn with_actor(&self, actor: Actor) -> Self {
        Self { actor, depth: self.depth.saturating_add(1) }
    }

    /// A variable on which one party of a meeting waits. A name would cost as much as the rest of it, so it
    /// gets one only if a monitor could show that.
    #[inline]
    pub(crate) fn new_meeting_var<T: Send + Sync + 'static>(
        &self,
        label: &Label,
        name: &str,
        value: T,
    ) -> TVar<T> {
        match self.actor.0.profile().probe {
            Some(_) => label.apply(|| TVar::named(name, value)),
            None => TVar::new(value),
        }
    }

    /// The participant is about to make an offer, and then to wait on `receipt`, which only a taker writes.
    #[inline]
    pub(crate) fn expect_taker<T>(&self, receipt: &TVar<T>) {
        self.actor.0.own.receipt.store(seam::identity(receipt), Ordering::Relaxed);
    }

    pub(crate) fn add_resource(&self, resource: Box<dyn Enlisted>) -> Step<()> {
        match self.check_use() {
            Ok(()) => {
                self.actor.enlist(resource);
                Ok(())
            }
            Err(misuse) => {
                self.actor.abort_later(vec![resource]);
                Err(misuse)
            }
        }
    }

    #[inline]
    pub(crate) fn start<'a, T: 'a>(&self, action: Atm<'a, T>) -> Running<'a, T> {
        action.start(self.with_actor(self.actor.clone()))
    }

    /// Coming back from a yield costs as much as the action is deep, so deep ones yield less often.
    #[inline]
    pub(crate) fn poll_fair_share(&self, task: &mut Context<'_>) -> Poll<()> {
        let streak = self.actor.0.own.streak.load(Ordering::Relaxed) + 1;
        let is_used_up = streak > FAIR_SHARE.saturating_add(self.depth);
        self.actor.0.own.streak.store(if is_used_up { 0 } else { streak }, Ordering::Relaxed);
        if is_used_up {
            task.waker().wake_by_ref();
            return Poll::Pending;
        }
        Poll::Ready(())
    }

    #[inline]
    pub(crate) fn check_use(&self) -> Step<()> {
        let misuse = if seam::place() == Place::InStep {
            Misuse::NestedTransaction
        } else if self.actor.is_being_polled() {
            return Ok(());
        } else if self.actor.0.is_dead() {
            Misuse::StaleCx
        } else {
            Misuse::ForeignCx
        };
        Err(Exception::Misuse(misuse).into())
    }
}

impl fmt::Debug for Cx {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cx").finish_non_exhaustive()
    }
}

#[pin_project(PinnedDrop)]
struct Isolated<'c, F, T> {
    cx: &'c Cx,
    at: &'static Location<'static>,
    body: Option<Keeping<F, T>>,
    /// Present while this is the participant's step.
    stepper: Option<Stepper>,
}

impl<T, F: FnMut(&Tx) -> Step<T>> Future for Isolated<'_, F, T> {
    type Output = Step<T>;

    fn poll(self: Pin<&mut Self>, task: &mut Context<'_>) -> Poll<Step<T>> {
        let this = self.project();
        let (actor, is_stepping) = (&this.cx.actor, &this.cx.actor.0.own.is_stepping);
        this.cx.check_use()?;
        if this.stepper.is_none() {
            // Only the thread that is polling the participant gets here.
            if is_stepping.load(Ordering::Relaxed) {
                return Poll::Ready(Err(Exception::Misuse(Misuse::OverlappingSteps).into()));
            }
            ready!(this.cx.poll_fair_share(task));
            is_stepping.store(true, Ordering::Relaxed);
        }
        let body = this.body.as_mut().expect("a step is not polled once it is ready");
        ready!(this.stepper.get_or_insert_default().poll(task, actor, body, Some(this.at)));
        *this.stepper = None;
        is_stepping.store(false, Ordering::Relaxed);
        Poll::Ready(this.body.take().expect("as above").into_result())
    }
}

#[pinned_drop]
impl<F, T> PinnedDrop for Isolated<'_, F, T> {
    fn drop(self: Pin<&mut Self>) {
        if self.stepper.is_some() {
            self.cx.actor.abandon_step();
            self.cx.actor.0.own.is_stepping.store(false, Ordering::Relaxed);
        }
    }
}
