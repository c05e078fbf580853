//! Call and reply.

use std::future::poll_fn;
use std::sync::{Arc, Mutex, PoisonError};

use stm_core::seam::{self, Label, Span};

use super::board::{Board, Chooser, post_and_wait};
use super::loan::Desk;
use crate::engine::TransactionHandle;
use crate::handle::handle;
use crate::{Atm, Cx, Exception, Step, TVar, Tx};

/// Where clients call with a `Q` and servers reply with an `A`. A call and its service commit as one.
///
/// An uncaught exception on either side undoes both. The side that threw gets it, and the other
/// starts again. So a server that throws meets the same request again. To refuse a request, reply with
/// a `Result`, or use [`serve_relaying`](Self::serve_relaying) or a [`service`](Self::service).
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
pub struct Endpoint<Q, A>(pub(super) Arc<Shared<Q, A>>);

pub(super) struct Shared<Q, A> {
    pub(super) board: Board<(Q, Reply<A>)>,
    pub(super) desk: Arc<Desk<Q, A>>,
}

handle!(Endpoint<Q, A>);

/// An exception cannot be cloned, so the caller takes it out.
type Thrown = Arc<Mutex<Option<Exception>>>;

/// Where one call's result goes.
pub(super) struct Reply<A> {
    result: TVar<Option<Result<A, Thrown>>>,
    /// The one that the call was made in.
    span: Span,
    caller: Caller,
}

type Caller = seam::sync::Arc<TransactionHandle>;

impl<A> Clone for Reply<A> {
    fn clone(&self) -> Self {
        Self { result: self.result.clone(), span: self.span.clone(), caller: self.caller.clone() }
    }
}

impl<A: Clone + Send + Sync + 'static> Reply<A> {
    pub(super) fn new(cx: &Cx, label: &Label) -> Self {
        let result = label.apply(|| TVar::named("reply", None));
        Self { result, span: Span::current(), caller: cx.participant().principal().clone() }
    }

    /// The transaction that answers for the call.
    pub(super) fn caller(&self) -> Caller {
        self.caller.clone()
    }

    /// Retries until there is a result. Pass that to [`open`](Self::open) after the step.
    pub(super) fn wait(&self, tx: &Tx) -> Step<Result<A, Thrown>> {
        tx.read(&self.result)?.map_or_else(|| tx.retry(), Ok)
    }

    pub(super) fn open(result: Result<A, Thrown>) -> Step<A> {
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
    pub(super) async fn answer<F: Future<Output = Step<A>>>(
        &self,
        cx: &Cx,
        handler: impl FnOnce(Cx) -> F,
    ) -> Step<()> {
        let answer = self.span.around(|| handler(cx.clone())).await?;
        self.set(cx, Ok(answer)).await
    }

    /// Replies with what `handler` gives or throws.
    pub(super) async fn relay<F: Future<Output = Step<A>>>(
        &self,
        cx: &Cx,
        handler: impl FnOnce(Cx) -> F,
    ) -> Step<()> {
        let result = match self.span.around(|| handler(cx.clone())).await {
            Ok(answer) => Ok(answer),
            Err(stop) => Err(seam::select(stop)?),
        };
        self.set(cx, result).await
    }
}

impl<Q: Clone + Send + Sync + 'static, A: Clone + Send + Sync + 'static> Endpoint<Q, A> {
    /// A new endpoint.
    pub fn new() -> Self {
        Self::named("endpoint")
    }

    /// A new endpoint with a name for diagnostics.
    pub fn named(name: impl Into<Arc<str>>) -> Self {
        Self(Arc::new(Shared { board: Board::new(name.into()), desk: Arc::new(Desk::new()) }))
    }

    /// Waits until a server has replied to a clone of `request`.
    pub fn call(&self, request: Q) -> Atm<'static, A> {
        let shared = self.0.clone();
        Atm::new(async move |cx| {
            let (Shared { board, desk }, mut request) = (&*shared, request);
            cx.check_use()?;
            poll_fn(|task| cx.poll_fair_share(task)).await;
            if let Some(lender) = desk.lender_for(&cx) {
                match lender.call(desk, &cx, request).await {
                    Ok(answer) => return answer,
                    Err(refused) => request = refused,
                }
            }
            let reply = Reply::new(&cx, board.label());
            let chooser = Chooser::new(board.label(), |_| {
                vec![Box::new(board.offer((request, reply.clone()), None))]
            });
            Reply::open(post_and_wait(&cx, chooser, |tx| reply.wait(tx)).await?)
        })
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
        let (board, entry) = (self.0.board.clone(), self.0.desk.enter_handler());
        Atm::new(move |cx: Cx| async move {
            let _entry = entry;
            let (request, reply) = cx.isolated(|tx| board.take(tx, None, |_| true)).await?;
            reply.answer(&cx, |cx| handler(cx, request)).await
        })
    }

    /// Like [`serve`](Self::serve), but what the handler throws is thrown by the caller's `call`.
    ///
    /// If the caller does not catch it, both are undone, and the server goes on to another call. If it
    /// does, the steps that the handler had finished commit with it, as after any [`Cx::catch`].
    pub fn serve_relaying<'a, F, Fut>(&self, handler: F) -> Atm<'a, ()>
    where
        F: FnOnce(Cx, Q) -> Fut + Clone + Send + Sync + 'a,
        Fut: Future<Output = Step<A>> + Send + 'a,
    {
        let (board, entry) = (self.0.board.clone(), self.0.desk.enter_handler());
        Atm::new(move |cx: Cx| async move {
            let _entry = entry;
            let (request, reply) = cx.isolated(|tx| board.take(tx, None, |_| true)).await?;
            reply.relay(&cx, |cx| handler(cx, request)).await
        })
    }

    /// Makes every call and `serve` throw [`Closed`](crate::containers::Closed), those that are waiting
    /// too. A call that a server has taken goes on to its reply.
    pub fn close(&self, tx: &Tx) -> Step<()> {
        self.0.desk.close();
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
