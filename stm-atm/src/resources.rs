//! Commits something outside memory, such as a database, together with a transaction.
//!
//! When a group has nothing left to run it is *sealed*: no writer, timeout, token or dropped future
//! undoes it from then on. Every [`Resource`] is asked to prepare. If all agree, and then the
//! [`Decider`] if there is one, memory commits and then every resource does, before any root returns.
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
//! The methods run in the future of the transaction's root, but outside the transaction. On a thread
//! they may simply block. If that future is dropped, they go on in a task, started as a fork would be.
//! What a service's handler has enlisted runs in the context of that service's runtime.

use std::error::Error;

use futures::FutureExt;
use futures::future::BoxFuture;
use stm_core::seam;

use crate::engine::Enlisted;
use crate::{Cx, Step, Tx};

/// Why a resource will not commit. It becomes the exception of the transaction that enlisted it.
pub type Refusal = Box<dyn Error + Send + Sync>;

/// Something outside memory that can promise to commit. It hears exactly one of `commit` and `abort`.
///
/// The resources of transactions that conflict hear their commits in the order of the transactions.
/// So `commit` must not wait for a later transaction that has resources and conflicts with its own.
pub trait Resource: Send + 'static {
    /// Does all that can fail. Its group's claims are held meanwhile.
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
    /// Commits, or refuses and leaves no effect. Its group's claims are held meanwhile.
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
    fn decides(&self) -> bool {
        false
    }

    fn prepare(&mut self) -> BoxFuture<'_, Result<(), Refusal>> {
        async { self.0.prepare().await }.boxed()
    }

    fn commit(self: Box<Self>) -> BoxFuture<'static, Result<(), Refusal>> {
        async { self.0.commit().map(Ok).await }.boxed()
    }

    fn abort(self: Box<Self>) -> BoxFuture<'static, ()> {
        async { self.0.abort().await }.boxed()
    }
}

struct Deciding<D>(D);

impl<D: Decider> Enlisted for Deciding<D> {
    fn decides(&self) -> bool {
        true
    }

    fn prepare(&mut self) -> BoxFuture<'_, Result<(), Refusal>> {
        async { Ok(()) }.boxed()
    }

    fn commit(self: Box<Self>) -> BoxFuture<'static, Result<(), Refusal>> {
        async { self.0.decide().await }.boxed()
    }

    fn abort(self: Box<Self>) -> BoxFuture<'static, ()> {
        async { self.0.abort().await }.boxed()
    }
}
