//! Closes several endpoints so that the transactions under way can finish.

use std::sync::{Arc, Weak};

use futures::channel::oneshot;
use futures::future::{Shared, join_all};

use super::endpoint::Endpoint;
use crate::{Cx, Step, Tx};

/// The services that were running at some endpoints when those were closed together.
pub struct Drain(Vec<Usage>);

/// Tells who is using one run of a service, and when nobody is any more.
#[derive(Clone)]
pub struct Usage {
    pub(super) token: Weak<dyn Send + Sync>,
    pub(super) has_ended: Shared<oneshot::Receiver<()>>,
}

impl Drain {
    /// Whether one of the services has taken a call of this transaction. None of them ends before it then.
    pub(super) fn covers(&self, cx: &Cx) -> bool {
        self.0.iter().any(|usage| cx.actor().0.root().keeps.has(&usage.token))
    }

    pub(super) async fn wait(&self) {
        join_all(self.0.iter().map(|usage| usage.has_ended.clone())).await;
    }
}

/// An [`Endpoint`] with any types of request and reply.
pub trait AnyEndpoint: Sync {
    #[doc(hidden)]
    fn usages(&self, tx: &Tx) -> Step<Vec<Usage>>;

    #[doc(hidden)]
    fn close_into(&self, tx: &Tx, drain: &Arc<Drain>) -> Step<()>;
}

impl<Q: Clone + Send + Sync + 'static, A: Clone + Send + Sync + 'static> AnyEndpoint
    for Endpoint<Q, A>
{
    fn usages(&self, tx: &Tx) -> Step<Vec<Usage>> {
        Ok(tx.read_ref(&self.0.services)?.iter().map(|listed| listed.usage.clone()).collect())
    }

    fn close_into(&self, tx: &Tx, drain: &Arc<Drain>) -> Step<()> {
        // The services of an endpoint that is closed already may have ended.
        if !self.is_closed(tx)? {
            tx.write(&self.0.drain, Some(drain.clone()))?;
        }
        self.close(tx)
    }
}

/// Closes the endpoints to new callers, and lets the calls under way finish. A transaction that one of
/// their services has taken a call of can go on calling them all. The services end when the last such
/// transaction has.
///
/// ```
/// # use stm_atm::{atomic, atomically, containers::Closed, meetings::{Endpoint, close_together}};
/// let (orders, payments) = (Endpoint::<u32, ()>::new(), Endpoint::<u32, ()>::new());
/// let pay = payments.clone();
/// let shop = orders.service(8, async move |cx, price| cx.run(pay.call(price)).await);
/// let bank = payments.service(8, async |_, _| Ok(()));
/// std::thread::scope(|scope| {
///     scope.spawn(|| shop.run().unwrap());
///     scope.spawn(|| bank.run().unwrap());
///     atomic(orders.call(5)).unwrap();
///     atomically(|tx| close_together(tx, &[&orders, &payments])).unwrap();
/// });
/// assert!(atomic(orders.call(5)).unwrap_err().is::<Closed>());
/// ```
#[doc(alias = "shutdown", alias = "drain")]
pub fn close_together(tx: &Tx, endpoints: &[&dyn AnyEndpoint]) -> Step<()> {
    let usages = endpoints.iter().map(|endpoint| endpoint.usages(tx));
    let drain = Arc::new(Drain(usages.collect::<Step<Vec<_>>>()?.concat()));
    endpoints.iter().try_for_each(|endpoint| endpoint.close_into(tx, &drain))
}
