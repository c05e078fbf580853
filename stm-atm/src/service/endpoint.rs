//! Call and reply.

use std::pin::pin;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use stm_core::seam::Span;
use stm_core::seam::parts::glance;

use super::admission::{Admitted, Callers};
use super::closing::Drain;
use super::{Listed, Placed};
use crate::containers::Closed;
use crate::driver::{Actor, Call, IfSeen, exception_of};
use crate::handle::handle;
use crate::meetings::board::{AnyBoard, Board, Poster};
use crate::{Atm, Cx, Exception, Step, TVar, Tx};

/// Where clients call with a `Q` and servers reply with an `A`. A call and its service commit as one.
///
/// A [`service`](Self::service) answers every call, and what its handler throws goes to the caller. With
/// [`serve`](Self::serve), a server is a transaction of its own. An uncaught exception on either side then
/// undoes both: the side that threw gets it, and the other starts again. So a server that throws meets the
/// same request again. To refuse a request, reply with a `Result`, or use
/// [`serve_relaying`](Self::serve_relaying).
///
/// ```
/// # use stm_atm::{TVar, atomic, meetings::Endpoint};
/// let (till, deposits) = (TVar::new(100), Endpoint::new());
/// let teller = deposits.serve(async |cx, amount: u32| {
///     cx.isolated(till.modify(|sum| sum + amount)).await?;
///     cx.isolated(till.read()).await
/// });
/// std::thread::scope(|scope| {
///     scope.spawn(|| atomic(teller).unwrap());
///     assert_eq!(atomic(deposits.call(20)).unwrap(), 120);
/// });
/// ```
#[doc(alias = "rpc")]
pub struct Endpoint<Q, A>(pub(crate) Arc<Office<Q, A>>);

pub(crate) struct Office<Q, A> {
    pub(crate) board: Board<(Q, Reply<A>)>,
    /// The services that are running. Calls only glance at this.
    pub(super) services: TVar<Vec<Listed<Q, A>>>,
    /// Present if it has been closed together with others.
    pub(super) drain: TVar<Option<Arc<Drain>>>,
    callers: Callers,
    pub(super) name: Arc<str>,
}

handle!(Endpoint<Q, A>);

/// An exception cannot be cloned, so the caller takes it out.
type Thrown = Arc<Mutex<Option<Exception>>>;

/// Where the result of a call to a server goes.
pub(crate) struct Reply<A> {
    result: TVar<Option<Result<A, Thrown>>>,
    /// The one that the call was made in.
    span: Span,
    caller: Actor,
}

impl<A> Clone for Reply<A> {
    fn clone(&self) -> Self {
        Self { result: self.result.clone(), span: self.span.clone(), caller: self.caller.clone() }
    }
}

impl<A: Clone + Send + Sync + 'static> Reply<A> {
    /// Retries until there is a result. Pass that to [`open`](Self::open) after the step.
    pub(crate) fn wait(&self, tx: &Tx) -> Step<Result<A, Thrown>> {
        tx.read(&self.result)?.map_or_else(|| tx.retry(), Ok)
    }

    pub(crate) fn open(result: Result<A, Thrown>) -> Step<A> {
        result.map_err(|thrown| {
            let exception = thrown.lock().unwrap_or_else(PoisonError::into_inner).take();
            exception.expect("a call has one caller").into()
        })
    }

    async fn set(&self, cx: &Cx, result: Result<A, Exception>) -> Step<()> {
        let result = result.map_err(|exception| Arc::new(Mutex::new(Some(exception))));
        cx.isolated(|tx| tx.write(&self.result, Some(result.clone()))).await
    }

    /// Replies with what `handler` gives.
    pub(crate) async fn answer<F: Future<Output = Step<A>>>(
        &self,
        cx: &Cx,
        handler: impl FnOnce(Cx) -> F,
    ) -> Step<()> {
        let answer = self.span.around(|| handler(cx.clone())).await?;
        self.set(cx, Ok(answer)).await
    }

    /// Replies with what `handler` gives, or undoes it and replies with what it has thrown.
    async fn relay<F: Future<Output = Step<A>>>(
        &self,
        cx: &Cx,
        handler: impl FnOnce(Cx) -> F,
    ) -> Step<()> {
        let call = Call::new(cx, IfSeen::Fail);
        call.cx().actor().0.client.get_or_init(|| self.caller.0.clone());
        let handled = call.run(pin!(self.span.around(|| handler(call.cx().clone())))).await;
        let result = match handled {
            Ok(answer) => Ok(answer).inspect(|_| call.keep()),
            Err(stop) => Err(exception_of(call.undo(stop).await)),
        };
        self.set(cx, result).await
    }
}

/// A call, from when it first asks for a place.
pub(crate) struct Inquiry<'c> {
    cx: &'c Cx,
    admitted: OnceLock<Admitted>,
}

impl<'c> Inquiry<'c> {
    #[inline]
    pub(crate) fn new(cx: &'c Cx) -> Self {
        Self { cx, admitted: OnceLock::new() }
    }
}

/// How a call has begun.
enum Begun<Q, A> {
    /// It has a place at this service.
    Placed(Placed<Q, A>),
    /// Its request is on the board.
    Posted(Reply<A>, Poster),
}

impl<Q: Clone + Send + Sync + 'static, A: Clone + Send + Sync + 'static> Office<Q, A> {
    pub(crate) fn new_reply(&self, cx: &Cx) -> Reply<A> {
        Reply {
            result: self.board.new_var(cx, "reply", None),
            span: Span::current(),
            caller: cx.actor().clone(),
        }
    }

    /// The services that take calls.
    #[inline]
    fn running<'a>(
        &'a self,
        tx: &'a Tx,
        is_draining: bool,
    ) -> Step<impl Iterator<Item = Placed<Q, A>> + use<'a, Q, A>> {
        let services = glance(tx, |_| tx.read_ref(&self.services))?;
        Ok(services.iter().filter_map(move |listed| {
            let (serving, token) = (listed.serving.upgrade()?, listed.usage.token.upgrade());
            (!serving.has_stopped() && (token.is_some() || is_draining))
                .then_some(Placed { serving, token })
        }))
    }

    /// Whether a service takes the calls, so that none is to be posted for a server.
    pub(crate) fn has_service(&self, tx: &Tx) -> Step<bool> {
        Ok(self.running(tx, self.board.refuses(tx)?)?.next().is_some())
    }

    /// Takes a place at one of the running services, if there is any. While they are all full, the step
    /// queues, unless it has another branch. Throws if the endpoint is closed or overloaded.
    #[inline]
    pub(crate) fn take_place(&self, tx: &Tx, inquiry: &Inquiry<'_>) -> Step<Option<Placed<Q, A>>> {
        let is_closed = self.board.refuses(tx)?;
        if is_closed
            && !tx.read_ref(&self.drain)?.as_ref().is_some_and(|drain| drain.covers(inquiry.cx))
        {
            return tx.throw(Closed);
        }
        let mut running = self.running(tx, is_closed)?;
        let Some(first) = running.next() else {
            return if is_closed { tx.throw(Closed) } else { Ok(None) };
        };
        let others =
            running.next().map(|second| Vec::from_iter([second].into_iter().chain(running)));
        let capacities = others.iter().flatten().map(|other| other.serving.capacity);
        let capacity = capacities.fold(first.serving.capacity, usize::saturating_add);
        if capacity < usize::MAX && inquiry.admitted.get().is_none() {
            let admitted = self.callers.admit(capacity)?;
            inquiry.admitted.get_or_init(|| admitted);
        }
        let Some(others) = others else {
            return first.serving.places.take(tx).map(|()| Some(first));
        };
        let takes = others
            .into_iter()
            .chain([first])
            .map(|one| move |tx: &Tx| one.serving.places.take(tx).map(|()| Some(one)));
        // With another branch to fall back on, a full service retries, and so all of them are awaited.
        tx.or_else(|tx| tx.fair_choice(takes), Tx::retry)
    }

    #[inline]
    fn begin(&self, tx: &Tx, inquiry: &Inquiry<'_>, request: &Q) -> Step<Begun<Q, A>> {
        if let Some(placed) = self.take_place(tx, inquiry)? {
            return Ok(Begun::Placed(placed));
        }
        let reply = self.new_reply(inquiry.cx);
        inquiry.cx.expect_taker(&reply.result);
        let poster = self.board.post(tx, (request.clone(), reply.clone()), None)?;
        Ok(Begun::Posted(reply, poster))
    }

    /// Gives the reply, or takes the request back if the endpoint has been closed or has got a service.
    #[inline]
    fn await_reply(
        &self,
        tx: &Tx,
        reply: &Reply<A>,
        poster: Poster,
    ) -> Step<Option<Result<A, Thrown>>> {
        if let Some(result) = tx.read(&reply.result)? {
            return Ok(Some(result));
        }
        tx.check(self.board.refuses(tx)? || self.has_service(tx)?)?;
        self.board.withdraw(tx, poster).map(|()| None)
    }

    async fn ask(&self, cx: &Cx, request: Q) -> Step<Result<A, Thrown>> {
        let inquiry = Inquiry::new(cx);
        loop {
            let (reply, poster) = match cx.isolated(|tx| self.begin(tx, &inquiry, &request)).await?
            {
                Begun::Placed(placed) => return placed.handle(cx, request).await.map(Ok),
                Begun::Posted(reply, poster) => (reply, poster),
            };
            if let Some(result) = cx.isolated(|tx| self.await_reply(tx, &reply, poster)).await? {
                return Ok(result);
            }
        }
    }

    async fn call(&self, caller: &Cx, request: Q) -> Step<A> {
        let call = Call::new(caller, IfSeen::Fail);
        // A server's exception has been undone at the server, and the rest of the call stands.
        let result = call.run(pin!(self.ask(call.cx(), request))).await;
        match result {
            Ok(result) => {
                call.keep();
                Reply::open(result)
            }
            Err(stop) => Err(call.undo(stop).await),
        }
    }
}

impl<Q: Clone + Send + Sync + 'static, A: Clone + Send + Sync + 'static> Endpoint<Q, A> {
    /// A new endpoint.
    pub fn new() -> Self {
        Self::named("endpoint")
    }

    /// A new endpoint with a name for diagnostics.
    pub fn named(name: impl Into<Arc<str>>) -> Self {
        let name = name.into();
        let services = TVar::named(format!("{name}: services"), Vec::new());
        let (board, drain, callers) =
            (Board::new(name.clone()), TVar::new(None), Callers::default());
        Self(Arc::new(Office { board, services, drain, callers, name }))
    }

    /// Waits until a service or a server has replied to a clone of `request`.
    ///
    /// A call that fails or is dropped has no effect, even if its transaction goes on. If another
    /// participant has already seen what it did, as a server has that has taken it, the whole transaction
    /// ends instead: with the handler's exception, or with [`Exception::CallDropped`].
    pub fn call(&self, request: Q) -> Atm<'static, A> {
        let shared = self.0.clone();
        Atm::new(async move |cx| shared.call(&cx, request).await)
    }

    /// Waits for one call, and replies with what `handler` gives. The handler is part of the
    /// transaction, and may run again.
    ///
    /// A loop of `atomic(serve)` cannot answer two calls of one transaction: its first turn ends only
    /// when that transaction commits. A [`service`](Self::service) can.
    ///
    /// To recover from an exception, catch it inside the handler. A transaction that catches it
    /// further out has taken a call and not replied, so it cannot commit.
    pub fn serve<'a, F, Fut>(&self, handler: F) -> Atm<'a, ()>
    where
        F: FnOnce(Cx, Q) -> Fut + Clone + Send + Sync + 'a,
        Fut: Future<Output = Step<A>> + Send + 'a,
    {
        let board = self.0.board.clone();
        Atm::new(move |cx: Cx| async move {
            let (request, reply) = cx.isolated(|tx| board.take(tx, None, None)).await?;
            reply.answer(&cx, |cx| handler(cx, request)).await
        })
    }

    /// Like [`serve`](Self::serve), but if the handler throws, what it has done is undone, and the caller's
    /// `call` throws that exception.
    ///
    /// If the caller does not catch it, both are undone, and the server goes on to another call.
    pub fn serve_relaying<'a, F, Fut>(&self, handler: F) -> Atm<'a, ()>
    where
        F: FnOnce(Cx, Q) -> Fut + Clone + Send + Sync + 'a,
        Fut: Future<Output = Step<A>> + Send + 'a,
    {
        let board = self.0.board.clone();
        Atm::new(move |cx: Cx| async move {
            let (request, reply) = cx.isolated(|tx| board.take(tx, None, None)).await?;
            reply.relay(&cx, |cx| handler(cx, request)).await
        })
    }

    /// Makes every call and `serve` throw [`Closed`](crate::containers::Closed), those that are waiting
    /// too. A call that a service or a server has taken goes on to its reply. If its handler makes calls of
    /// its own, use [`close_together`](crate::meetings::close_together).
    pub fn close(&self, tx: &Tx) -> Step<()> {
        self.0.board.close(tx)
    }

    /// Whether the endpoint has been closed.
    pub fn is_closed(&self, tx: &Tx) -> Step<bool> {
        self.0.board.is_closed(tx)
    }
}

impl<Q: Clone + Send + Sync + 'static, A: Clone + Send + Sync + 'static> Default
    for Endpoint<Q, A>
{
    fn default() -> Self {
        Self::new()
    }
}
