//! Call and reply.

use std::sync::{Arc, Mutex, PoisonError, Weak};

use stm_core::seam::Span;
use stm_core::seam::parts::glance;

use super::Serving;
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
    pub(super) services: TVar<Vec<Weak<Serving<Q, A>>>>,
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
        let result = match call.run(self.span.around(|| handler(call.cx().clone()))).await {
            Ok(answer) => Ok(answer).inspect(|_| call.keep()),
            Err(stop) => Err(exception_of(call.undo(stop, &self.caller).await)),
        };
        self.set(cx, result).await
    }
}

/// How a call has begun.
enum Begun<Q, A> {
    /// It has a place at this service.
    Placed(Arc<Serving<Q, A>>),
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

    fn running<'a>(
        &'a self,
        tx: &'a Tx,
    ) -> Step<impl Iterator<Item = Arc<Serving<Q, A>>> + use<'a, Q, A>> {
        let services = glance(tx, |_| tx.read_ref(&self.services))?;
        Ok(services.iter().filter_map(Weak::upgrade).filter(|serving| !serving.has_stopped()))
    }

    /// Takes a place at one of the running services, if there is any. While they are all full, the step
    /// queues, unless it has another branch.
    #[inline]
    pub(crate) fn take_place(&self, tx: &Tx) -> Step<Option<Arc<Serving<Q, A>>>> {
        let mut running = self.running(tx)?;
        let Some(first) = running.next() else { return Ok(None) };
        let Some(second) = running.next() else {
            return first.places.take(tx).map(|()| Some(first));
        };
        let all = [first, second].into_iter().chain(running);
        let takes =
            all.map(|serving| move |tx: &Tx| serving.places.take(tx).map(|()| Some(serving)));
        // With another branch to fall back on, a full service retries, and so all of them are awaited.
        tx.or_else(|tx| tx.fair_choice(takes), Tx::retry)
    }

    #[inline]
    fn begin(&self, tx: &Tx, cx: &Cx, request: &Q) -> Step<Begun<Q, A>> {
        self.board.check_open(tx)?;
        if let Some(serving) = self.take_place(tx)? {
            return Ok(Begun::Placed(serving));
        }
        let reply = self.new_reply(cx);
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
        tx.check(self.board.refuses(tx)? || self.running(tx)?.next().is_some())?;
        self.board.withdraw(tx, poster).map(|()| None)
    }

    async fn call(&self, caller: &Cx, request: Q) -> Step<A> {
        let call = Call::new(caller, IfSeen::Fail);
        let cx = call.cx();
        // A server's exception has been undone at the server, and the rest of the call stands.
        let result = call.run(async {
            loop {
                let (reply, poster) = match cx.isolated(|tx| self.begin(tx, cx, &request)).await? {
                    Begun::Placed(serving) => return serving.handle(cx, request).await.map(Ok),
                    Begun::Posted(reply, poster) => (reply, poster),
                };
                if let Some(result) = cx.isolated(|tx| self.await_reply(tx, &reply, poster)).await?
                {
                    return Ok(result);
                }
            }
        });
        match result.await {
            Ok(result) => {
                call.keep();
                Reply::open(result)
            }
            Err(stop) => Err(call.undo(stop, caller.actor()).await),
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
        Self(Arc::new(Office { board: Board::new(name.clone()), services, name }))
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
    /// too. A call that a service or a server has taken goes on to its reply.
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
