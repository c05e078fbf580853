//! Open actions as values, and how they combine.

use std::error::Error;
use std::fmt;
use std::marker::PhantomData;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures::future::BoxFuture;
use pin_project::pin_project;
use stm_core::Step;
use stm_core::seam;
use stm_core::seam::sync::{Arc, with_stack};

use crate::cx::Cx;
use crate::driver::{Call, IfSeen};

/// An open action: a sequence of isolated steps that commits or aborts as a whole, and that can
/// wait for another transaction to see its writes and answer them before it does.
///
/// It is a value that can be run any number of times, and cheap to clone. It may borrow; only a fork
/// must be `'static`. Chains of any length run and drop without overflowing the stack.
#[doc(alias = "ATM")]
#[must_use = "an action does nothing until it is run"]
pub struct Atm<'a, T>(Option<Arc<dyn Start<T> + 'a>>);

/// What is left of an action when its future is ready. Handing back the rest, and not awaiting it,
/// lets a recursive action run in constant space.
enum Rest<'a, T> {
    Done(T),
    Then(Atm<'a, T>),
}

type RunFuture<'a, T> = BoxFuture<'a, Step<Rest<'a, T>>>;

trait Start<T>: Send + Sync {
    fn start<'s>(self: Arc<Self>, cx: Cx) -> RunFuture<'s, T>
    where
        Self: 's,
        T: 's;
}

impl<'a, T: Send + 'a> Atm<'a, T> {
    /// An action in direct style. Each attempt runs a clone of `body`, so its side effects and the
    /// futures that it awaits are repeated, and an `async move` body clones what it captures.
    ///
    /// ```
    /// # use stm_atm::{Atm, TVar, atomic};
    /// let (from, to) = (TVar::new(10), TVar::new(0));
    /// atomic(Atm::new(async |cx| {
    ///     cx.isolated(from.modify(|n| n - 4)).await?;
    ///     cx.isolated(|tx| tx.modify(&to, |n| n + 4)).await
    /// }))?;
    /// assert_eq!((from.get(), to.get()), (6, 4));
    /// # Ok::<(), stm_atm::Exception>(())
    /// ```
    pub fn new<F, Fut>(body: F) -> Self
    where
        F: FnOnce(Cx) -> Fut + Clone + Send + Sync + 'a,
        Fut: Future<Output = Step<T>> + Send + 'a,
    {
        Self(Some(Arc::new(Direct(body, PhantomData))))
    }

    /// Runs this action, then the one that `next` makes of its result.
    #[doc(alias = "bind", alias = ">>=")]
    pub fn and_then<U: Send + 'a>(
        self,
        next: impl Fn(T) -> Atm<'a, U> + Send + Sync + 'a,
    ) -> Atm<'a, U> {
        self.and_finally(move |result| Ok(Rest::Then(next(result?))))
    }

    /// Runs this action, then `next` in direct style, which may branch and borrow freely.
    pub fn then<U, F, Fut>(self, next: F) -> Atm<'a, U>
    where
        U: Send + 'a,
        F: FnOnce(Cx, T) -> Fut + Clone + Send + Sync + 'a,
        Fut: Future<Output = Step<U>> + Send + 'a,
    {
        Atm::new(move |cx: Cx| {
            let first = cx.start(self);
            async move { next(cx, first.await?).await }
        })
    }

    /// Changes this action's result.
    #[doc(alias = "fmap")]
    pub fn map<U: Send + 'a>(self, change: impl Fn(T) -> U + Send + Sync + 'a) -> Atm<'a, U> {
        self.and_finally(move |result| Ok(Rest::Done(change(result?))))
    }

    /// Runs the action that `handler` makes, if this one throws an `E`. See [`Cx::catch`].
    pub fn catch<E: Error + 'static>(self, handler: impl Fn(E) -> Self + Send + Sync + 'a) -> Self {
        self.and_finally(move |result| match result {
            Ok(value) => Ok(Rest::Done(value)),
            Err(stop) => Ok(Rest::Then(handler(seam::select(stop)?))),
        })
    }

    /// Runs `cleanup` if this action throws, and then throws that again.
    #[doc(alias = "onException")]
    pub fn on_exception(self, cleanup: Atm<'a, ()>) -> Self {
        Atm::new(move |cx: Cx| async move {
            let thrown = match cx.start(self).await {
                Ok(value) => return Ok(value),
                Err(stop) => stop,
            };
            cx.start(cleanup).await.and(Err(thrown))
        })
    }

    /// The same action, but if it throws or is dropped, it has no effect: its writes, forks, hooks and
    /// resources are undone, while its transaction can go on. What it has read stays claimed. Several can be
    /// joined, as calls can.
    ///
    /// If another participant has already seen what it did, the whole transaction ends instead: with its
    /// exception, or with [`CallDropped`](crate::Exception::CallDropped).
    ///
    /// ```
    /// # use stm_atm::{Atm, Exception, TVar, atomic};
    /// let (spent, seats) = (TVar::new(0), [TVar::new(0), TVar::new(9)]);
    /// let book = |airline: usize, fare: u32| {
    ///     let (spent, seats) = (&spent, &seats[airline]);
    ///     Atm::new(async move |cx| {
    ///         cx.isolated(spent.modify(|sum| sum + fare)).await?;
    ///         match cx.isolated(seats.read()).await? {
    ///             0 => cx.throw("sold out"),
    ///             free => cx.isolated(seats.write(free - 1)).await,
    ///         }
    ///     })
    /// };
    /// atomic(book(0, 80).undoable().catch(|_: Exception| book(1, 95)))?;
    /// assert_eq!(spent.get(), 95);
    /// # Ok::<(), Exception>(())
    /// ```
    #[doc(alias = "savepoint", alias = "try", alias = "or_else")]
    pub fn undoable(self) -> Self {
        Atm::new(async move |cx| Call::new(&cx, IfSeen::Fail).conclude(self).await)
    }

    fn and_finally<U: Send + 'a>(
        self,
        rest: impl Fn(Step<T>) -> Step<Rest<'a, U>> + Send + Sync + 'a,
    ) -> Atm<'a, U> {
        Atm(Some(Arc::new(Chain { first: self, rest })))
    }
}

impl<'a, T: 'a> Atm<'a, T> {
    pub(crate) fn start(self, cx: Cx) -> Running<'a, T> {
        Running { next: Some(self), future: None, cx }
    }
}

struct Direct<F, Fut>(F, PhantomData<fn() -> Fut>);

/// A body's future, after which nothing is left to do.
#[pin_project]
struct Finishing<'a, Fut>(#[pin] Fut, PhantomData<&'a ()>);

impl<'a, T, Fut: Future<Output = Step<T>>> Future for Finishing<'a, Fut> {
    type Output = Step<Rest<'a, T>>;

    #[inline]
    fn poll(self: Pin<&mut Self>, task: &mut Context<'_>) -> Poll<Self::Output> {
        self.project().0.poll(task).map_ok(Rest::Done)
    }
}

impl<T, F, Fut> Start<T> for Direct<F, Fut>
where
    F: FnOnce(Cx) -> Fut + Clone + Send + Sync,
    Fut: Future<Output = Step<T>> + Send,
{
    fn start<'s>(self: Arc<Self>, cx: Cx) -> RunFuture<'s, T>
    where
        Self: 's,
        T: 's,
    {
        Box::pin(Finishing(self.0.clone()(cx), PhantomData))
    }
}

struct Chain<'a, T, F> {
    first: Atm<'a, T>,
    rest: F,
}

impl<'a, T: Send + 'a, U: 'a, F> Start<U> for Chain<'a, T, F>
where
    F: Fn(Step<T>) -> Step<Rest<'a, U>> + Send + Sync,
{
    fn start<'s>(self: Arc<Self>, cx: Cx) -> RunFuture<'s, U>
    where
        Self: 's,
        U: 's,
    {
        let first = cx.start(self.first.clone());
        Box::pin(futures::FutureExt::map(first, move |result| -> Step<Rest<'s, U>> {
            (self.rest)(result)
        }))
    }
}

/// An action being run.
pub(crate) struct Running<'a, T> {
    next: Option<Atm<'a, T>>,
    future: Option<RunFuture<'a, T>>,
    cx: Cx,
}

impl<'a, T: 'a> Future for Running<'a, T> {
    type Output = Step<T>;

    fn poll(mut self: Pin<&mut Self>, task: &mut Context<'_>) -> Poll<Step<T>> {
        let this = &mut *self;
        with_stack(|| {
            loop {
                if let Some(run) = this.next.take().and_then(|mut next| next.0.take()) {
                    this.future = Some(run.start(this.cx.clone()));
                }
                let future =
                    this.future.as_mut().expect("an action is not polled once it is ready");
                let rest = ready!(future.as_mut().poll(task));
                this.future = None;
                match rest? {
                    Rest::Done(value) => return Poll::Ready(Ok(value)),
                    Rest::Then(next) => this.next = Some(next),
                }
                // An action may recurse for ever without taking a step.
                ready!(this.cx.poll_fair_share(task));
            }
        })
    }
}

impl<T> Drop for Running<'_, T> {
    fn drop(&mut self) {
        if self.future.is_some() {
            with_stack(|| self.future = None);
        }
    }
}

impl<T> Drop for Atm<'_, T> {
    fn drop(&mut self) {
        if self.0.is_some() {
            with_stack(|| self.0 = None);
        }
    }
}

impl<T> Clone for Atm<'_, T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

/// So that whatever runs an action takes it by value or by reference.
impl<'a, T> From<&Atm<'a, T>> for Atm<'a, T> {
    fn from(action: &Self) -> Self {
        action.clone()
    }
}

impl<T> fmt::Debug for Atm<'_, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Atm").finish_non_exhaustive()
    }
}
