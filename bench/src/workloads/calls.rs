//! Open transactions that merge as a request and its reply.

use stm_atm::containers::Queue;
use stm_atm::meetings::Endpoint;
use stm_atm::{Atm, TVar};
use stm_bench::costs::bump;

use crate::cell::{Checked, Job, Timing, ensure_eq, join_all, on_tasks};

/// A way to ask for a number's double, in a transaction that merges with the server's.
pub trait Service: Clone + Send + Sync + 'static {
    fn new() -> Self;
    fn call(&self, request: u64) -> Atm<'_, u64>;
    /// Answers one call, and counts it in `served`.
    fn serve<'a>(&'a self, served: &'a TVar<u64>) -> Atm<'a, ()>;
}

pub type ByEndpoint = Endpoint<u64, u64>;

impl Service for ByEndpoint {
    fn new() -> Self {
        Self::new()
    }
    fn call(&self, request: u64) -> Atm<'_, u64> {
        self.call(request)
    }
    fn serve<'a>(&'a self, served: &'a TVar<u64>) -> Atm<'a, ()> {
        self.serve(async move |cx, request| {
            cx.isolated(|tx| bump(tx, served)).await?;
            Ok(2 * request)
        })
    }
}

/// Requests, each with a variable for its reply.
pub type ByQueue = Queue<(u64, TVar<Option<u64>>)>;

impl Service for ByQueue {
    fn new() -> Self {
        Self::unbounded()
    }
    fn call(&self, request: u64) -> Atm<'_, u64> {
        Atm::new(async move |cx| {
            let reply = TVar::new(None);
            cx.isolated(|tx| self.push(tx, (request, reply.clone()))).await?;
            cx.isolated(|tx| tx.read(&reply)?.map_or_else(|| tx.retry(), Ok)).await
        })
    }
    fn serve<'a>(&'a self, served: &'a TVar<u64>) -> Atm<'a, ()> {
        Atm::new(async move |cx| {
            let (request, reply) = cx.isolated(|tx| self.pop(tx)).await?;
            cx.isolated(|tx| {
                bump(tx, served)?;
                tx.write(&reply, Some(2 * request))
            })
            .await
        })
    }
}

/// `job.size` clients share one service.
pub fn call_on_tasks<S: Service>(job: Job) -> Checked<Timing> {
    const SERVERS: usize = 4;
    let service = S::new();
    let served: [TVar<u64>; SERVERS] = std::array::from_fn(|_| TVar::new(0));
    let counts = served.clone();
    let (elapsed, wrong) = on_tasks(async move {
        for served in counts {
            let service = service.clone();
            tokio::spawn(async move {
                loop {
                    stm_async::atomic(service.serve(&served)).await.expect("nothing throws");
                }
            });
        }
        let client = |client: u64| {
            let service = service.clone();
            tokio::spawn(async move {
                let mut wrong = 0;
                for request in client * job.repeats..(client + 1) * job.repeats {
                    let reply = stm_async::atomic(service.call(request + job.fault)).await;
                    wrong += u64::from(reply.expect("nothing throws") != 2 * request);
                }
                wrong
            })
        };
        join_all((0..job.size as u64).map(client).collect()).await
    });
    let timing = job.took(elapsed);
    ensure_eq("the number of wrong replies", wrong.iter().sum::<u64>(), 0)?;
    ensure_eq("the number of calls served", served.iter().map(TVar::get).sum(), timing.operations)?;
    Ok(timing)
}
