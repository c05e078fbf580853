//! The ways to run a service: by transactions, and by tokio's channels.

use std::sync::Arc;

use stm_atm::meetings::Endpoint;
use stm_atm::{Cx, Step};
use tokio::sync::{Semaphore, mpsc, oneshot};

/// The clients of a load, and the servers of each service.
pub const CROWD: usize = 64;

/// An endpoint with this many loops of `serve`.
pub fn endpoint<A, F, Fut>(loops: usize, handler: F) -> Endpoint<u64, A>
where
    A: Clone + Send + Sync + 'static,
    F: FnOnce(Cx, u64) -> Fut + Clone + Send + Sync + 'static,
    Fut: Future<Output = Step<A>> + Send + 'static,
{
    let endpoint = Endpoint::new();
    for _ in 0..loops {
        let serve = endpoint.serve(handler.clone());
        tokio::spawn(async move {
            loop {
                stm_async::atomic(&serve).await.expect("no handler throws");
            }
        });
    }
    endpoint
}

/// An endpoint that runs a crowd of handlers at once. Unlike a loop, one that has replied does not
/// wait for its client to commit.
pub fn service<A, F, Fut>(handler: F) -> Endpoint<u64, A>
where
    A: Clone + Send + Sync + 'static,
    F: FnOnce(Cx, u64) -> Fut + Clone + Send + Sync + 'static,
    Fut: Future<Output = Step<A>> + Send + 'static,
{
    let endpoint = Endpoint::new();
    tokio::spawn(stm_async::serve(endpoint.service(CROWD, handler)));
    endpoint
}

/// Requests, each with a channel for its reply.
#[derive(Clone)]
pub struct Address<A>(mpsc::Sender<(u64, oneshot::Sender<A>)>);

impl<A: Send + 'static> Address<A> {
    /// A task for each request, and as many at once as an endpoint has servers.
    pub fn concurrent<F, Fut>(handler: F) -> Self
    where
        F: FnOnce(u64) -> Fut + Clone + Send + 'static,
        Fut: Future<Output = A> + Send + 'static,
    {
        let (address, mut requests) = mpsc::channel::<(_, oneshot::Sender<_>)>(CROWD);
        let servers = Arc::new(Semaphore::new(CROWD));
        tokio::spawn(async move {
            while let Some((request, reply)) = requests.recv().await {
                let server = servers.clone().acquire_owned().await;
                let answer = handler.clone()(request);
                tokio::spawn(async move { (reply.send(answer.await).is_ok(), drop(server)) });
            }
        });
        Self(address)
    }

    /// One task, which is the fastest way when the handler does not await.
    pub fn serial(handler: impl Fn(u64) -> A + Send + 'static) -> Self {
        let (address, mut requests) = mpsc::channel::<(_, oneshot::Sender<_>)>(CROWD);
        tokio::spawn(async move {
            while let Some((request, reply)) = requests.recv().await {
                let _ = reply.send(handler(request));
            }
        });
        Self(address)
    }

    pub async fn call(&self, request: u64) -> A {
        let (reply, answer) = oneshot::channel();
        // Either fails only when the runtime is shutting down, and then this task is dropped too.
        let _ = self.0.send((request, reply)).await;
        match answer.await {
            Ok(answer) => answer,
            Err(_) => std::future::pending().await,
        }
    }
}
