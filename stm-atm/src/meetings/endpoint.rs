//! Call and reply.

use super::board::Board;
use crate::handle::handle;
use crate::{Atm, Cx, Step, TVar};

/// Where clients call with a `Q` and servers reply with an `A`. A call and its service commit as one.
///
/// An uncaught exception on either side undoes both. The side that threw gets it, and the other
/// starts again. So to refuse a request, reply with a `Result`: a server that throws meets the same
/// request again.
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
pub struct Endpoint<Q, A>(Board<(Q, TVar<Option<A>>)>);

handle!(Endpoint<Q, A>);

impl<Q: Clone + Send + Sync + 'static, A: Clone + Send + Sync + 'static> Endpoint<Q, A> {
    /// A new endpoint.
    pub fn new() -> Self {
        Self(Board::new("endpoint"))
    }

    /// Waits until a server has replied to a clone of `request`.
    pub fn call(&self, request: Q) -> Atm<'static, A> {
        let board = self.0.clone();
        Atm::new(async move |cx| {
            let reply = TVar::named("reply", None);
            let offer = board.offer((request, reply.clone()), None);
            offer.post_and_wait(&cx, |tx| tx.read(&reply)?.map_or_else(|| tx.retry(), Ok)).await
        })
    }

    /// Waits for one call, and replies with what `handler` gives. The handler is part of the
    /// transaction, and may run again.
    ///
    /// A loop of `atomic(serve)` cannot answer two calls of one transaction: its first turn ends only
    /// when that transaction commits. Run as many servers as a transaction makes calls.
    ///
    /// To recover from an exception, catch it inside the handler. A transaction that catches it
    /// further out has taken a call and not replied, so it cannot commit.
    pub fn serve<'a, F, Fut>(&self, handler: F) -> Atm<'a, ()>
    where
        F: FnOnce(Cx, Q) -> Fut + Clone + Send + Sync + 'a,
        Fut: Future<Output = Step<A>> + Send + 'a,
    {
        let board = self.0.clone();
        Atm::new(move |cx: Cx| async move {
            let (request, reply) = cx.isolated(|tx| board.take(tx, |_| true)).await?;
            let answer = handler(cx.clone(), request).await?;
            cx.isolated(|tx| tx.write(&reply, Some(answer.clone()))).await
        })
    }
}

impl<Q: Clone + Send + Sync + 'static, A: Clone + Send + Sync + 'static> Default
    for Endpoint<Q, A>
{
    fn default() -> Self {
        Self::new()
    }
}
