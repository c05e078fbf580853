//! Commits something outside memory, such as a database, together with a transaction.
//!
//! When a group has nothing left to run, every [`Resource`] is asked to prepare. If all agree, and then the
//! [`Store`] or the [`Decider`] if there is one, memory commits and then every resource does, before any
//! root returns. Until the *decision*, which is the start of the decider or else the last vote, a timeout,
//! a token, a dropped future or an overrun patience still undoes the group.
//!
//! ```
//! use stm_atm::{Atm, TVar, atomic};
//!
//! let stock = TVar::new(5);
//! let sell = |disk_is_full: bool| {
//!     let stock = &stock;
//!     Atm::new(async move |cx| {
//!         cx.isolated(stock.modify(|n| n - 1)).await?;
//!         cx.decide_by(async move || if disk_is_full { Err("no room") } else { Ok(()) })
//!     })
//! };
//! assert_eq!(atomic(sell(true)).unwrap_err().to_string(), "no room");
//! atomic(sell(false))?;
//! assert_eq!(stock.get(), 4);
//! # Ok::<(), stm_atm::Exception>(())
//! ```
//!
//! The methods run outside the transaction. On a thread they run in its runner, and may simply block. In a
//! task they begin in its future, and go on in a task of their own once they have to wait: [`flush`] waits for
//! those. What a service's handler has enlisted runs in the context of that service's runtime.

mod store;

use std::error::Error;

use futures::FutureExt;
use futures::future::BoxFuture;
use stm_core::seam;

pub use self::store::{Decided, Decision, Store, add_record};
use crate::engine::{Capacity, Enlisted, Vote};
use crate::{Cx, Exception, Step, Tx};

/// Why a resource will not commit. It becomes the exception of the transaction that enlisted it.
pub type Refusal = Box<dyn Error + Send + Sync>;

/// Something outside memory that can promise to commit. It hears exactly one of `commit` and `abort`.
///
/// A group's resources commit in the order in which they were enlisted, and it keeps its claims until they
/// have. So no effect comes before its cause, and `commit` must not wait for a transaction that needs them.
pub trait Resource: Send + 'static {
    /// Does all that can fail. It is never cut short: if the group is undone meanwhile, `abort` follows it.
    fn prepare(&mut self) -> impl Future<Output = Result<(), Refusal>> + Send;

    /// Memory has committed.
    fn commit(self) -> impl Future<Output = ()> + Send;

    /// The attempt, or the call that enlisted this, has been undone: before `prepare`, after it, or
    /// because it refused.
    fn abort(self) -> impl Future<Output = ()> + Send;
}

/// Something outside memory that cannot prepare, and so goes last: its own commit is the group's. It
/// hears exactly one of `decide` and `abort`. An async closure that gives a `Result` is one.
///
/// Two deciders never run in one group. Transactions that each have one, and cannot commit apart, get
/// [`Misuse::TwoDeciders`](crate::Misuse::TwoDeciders): the eldest does, and the others start again.
pub trait Decider: Send + Sized + 'static {
    /// Gets what `decide` needs and may have to wait for, such as a pooled connection. It is called while the
    /// group can still be undone, as [`Resource::prepare`] is.
    fn get_ready(&mut self) -> impl Future<Output = Result<(), Refusal>> + Send {
        async { Ok(()) }
    }

    /// Commits, or refuses and leaves no effect. Nothing else can end the group meanwhile, so if an answer
    /// is lost, this should find out what happened. If it cannot, it refuses with [`Exception::InDoubt`].
    fn decide(self) -> impl Future<Output = Result<(), Refusal>> + Send;

    /// The attempt has been undone before its turn came. By default it is only dropped.
    fn abort(self) -> impl Future<Output = ()> + Send {
        async move { drop(self) }
    }
}

impl<F, Fut, E> Decider for F
where
    F: FnOnce() -> Fut + Send + 'static,
    Fut: Future<Output = Result<(), E>> + Send,
    E: Into<Refusal>,
{
    async fn decide(self) -> Result<(), Refusal> {
        self().await.map_err(Into::into)
    }
}

impl Cx {
    /// Has `resource` commit or abort with this attempt.
    pub fn enlist(&self, resource: impl Resource) -> Step<()> {
        self.add_resource(Box::new(Preparing(resource)))
    }

    /// Has `decider` decide whether this attempt commits. A second one is
    /// [`Misuse::TwoDeciders`](crate::Misuse::TwoDeciders).
    pub fn decide_by(&self, decider: impl Decider) -> Step<()> {
        self.add_resource(Box::new(Deciding(decider)))
    }
}

/// Blocks until all the work for resources that has begun by now is over, that of dropped futures too. Call
/// it before the process exits. In a task, await `stm_async::flush` instead.
///
/// # Errors
/// A [`Misuse`](crate::Misuse), inside a transaction.
#[doc(alias = "shutdown")]
pub fn flush() -> Result<(), Exception> {
    seam::may_start(true).map(|()| seam::block_on(crate::driver::flush()))
}

/// [`Cx::enlist`], for a step or a plain transaction. Those may be undone many times, so `make` is
/// called only when the group has been sealed.
pub fn enlist<R: Resource>(tx: &Tx, make: impl FnOnce() -> R + Send + 'static) -> Step<()> {
    add_to_step(tx, Box::new(Preparing(Late { make: Some(make), resource: None })))
}

/// [`Cx::decide_by`], for a step or a plain transaction. If that is undone, `decide` is only dropped.
pub fn decide_by<Fut, E>(tx: &Tx, decide: impl FnOnce() -> Fut + Send + 'static) -> Step<()>
where
    Fut: Future<Output = Result<(), E>> + Send,
    E: Into<Refusal>,
{
    add_to_step(tx, Box::new(Deciding(decide)))
}

fn add_to_step(tx: &Tx, resource: Box<dyn Enlisted>) -> Step<()> {
    crate::driver::install();
    seam::enlist(tx, Box::new(resource));
    Ok(())
}

/// A resource that is made when it is asked to prepare.
struct Late<F, R> {
    make: Option<F>,
    resource: Option<R>,
}

impl<F: FnOnce() -> R + Send + 'static, R: Resource> Resource for Late<F, R> {
    async fn prepare(&mut self) -> Result<(), Refusal> {
        let make = self.make.take().expect("it is asked once");
        self.resource.insert(make()).prepare().await
    }

    async fn commit(self) {
        self.resource.expect("it has prepared").commit().await;
    }

    async fn abort(self) {
        if let Some(resource) = self.resource {
            resource.abort().await;
        }
    }
}

/// No method of a user's is called before its future is polled, so that all panics come from polls.
struct Preparing<R>(R);

impl<R: Resource> Enlisted for Preparing<R> {
    fn capacity(&self) -> Capacity {
        Capacity::Votes
    }

    fn prepare(&mut self) -> BoxFuture<'_, Vote> {
        async { self.0.prepare().await }.boxed()
    }

    fn commit(self: Box<Self>, _: Option<Decision>) -> BoxFuture<'static, Vote> {
        async { self.0.commit().map(Ok).await }.boxed()
    }

    fn abort(self: Box<Self>) -> BoxFuture<'static, ()> {
        async { self.0.abort().await }.boxed()
    }
}

struct Deciding<D>(D);

impl<D: Decider> Enlisted for Deciding<D> {
    fn capacity(&self) -> Capacity {
        Capacity::Decides
    }

    fn prepare(&mut self) -> BoxFuture<'_, Vote> {
        async { self.0.get_ready().await }.boxed()
    }

    fn commit(self: Box<Self>, decision: Option<Decision>) -> BoxFuture<'static, Vote> {
        Box::pin(async move {
            match decision.expect("a decider is given the decision").begin() {
                Ok(_) => self.0.decide().await,
                Err(undone) => self.0.abort().map(|()| Err(undone)).await,
            }
        })
    }

    fn abort(self: Box<Self>) -> BoxFuture<'static, ()> {
        async { self.0.abort().await }.boxed()
    }
}
