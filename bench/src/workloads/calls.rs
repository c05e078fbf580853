//! Open transactions of two steps: alone, and merged as a request and its reply.

use stm_atm::containers::Queue;
use stm_atm::meetings::Endpoint;
use stm_atm::{Atm, Step, TVar, Tx, atomic, atomically};

use crate::cell::{Checked, Job, Placement, Timing, ensure_eq, join_all, on_tasks, on_threads};

pub fn bump(tx: &Tx, var: &TVar<u64>) -> Step<()> {
    tx.modify(var, |count| count + 1)
}

/// The action is built anew each time, as most callers do.
pub fn two_steps_open(job: Job) -> Checked<Timing> {
    two_steps(job, |first, second| {
        let action = Atm::new(async |cx| {
            cx.isolated(|tx| bump(tx, first)).await?;
            cx.isolated(|tx| bump(tx, second)).await
        });
        atomic(action).expect("nothing throws");
    })
}

pub fn two_steps_plain(job: Job) -> Checked<Timing> {
    two_steps(job, |first, second| {
        atomically(|tx| bump(tx, first).and_then(|()| bump(tx, second))).expect("nothing throws");
    })
}

fn two_steps(job: Job, bump_both: impl Fn(&TVar<u64>, &TVar<u64>) + Sync) -> Checked<Timing> {
    let (first, second) = (TVar::new(0), TVar::new(job.fault));
    let (elapsed, _) = on_threads(1, Placement::Unpinned, |_| {
        (0..job.repeats).for_each(|_| bump_both(&first, &second));
    })?;
    ensure_eq("the pair of counts", [first.get(), second.get()], [job.repeats; 2])?;
    Ok(Timing { elapsed, operations: job.repeats })
}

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

/// One client and one server.
pub fn call_on_threads<S: Service>(job: Job) -> Checked<Timing> {
    let (service, served) = (S::new(), TVar::new(0));
    let (elapsed, wrong) = on_threads(2, Placement::Unpinned, |thread| {
        if thread == 0 {
            (0..job.repeats).for_each(|_| atomic(service.serve(&served)).expect("nothing throws"));
            return 0;
        }
        let ask = |request| atomic(service.call(request + job.fault)).expect("nothing throws");
        (0..job.repeats).filter(|&request| ask(request) != 2 * request).count()
    })?;
    ensure_eq("the number of wrong replies", wrong.iter().sum::<usize>(), 0)?;
    ensure_eq("the number of calls served", served.get(), job.repeats)?;
    Ok(Timing { elapsed, operations: job.repeats })
}

/// `job.size` clients share one service.
pub fn call_on_tasks<S: Service, const SERVERS: usize>(job: Job) -> Checked<Timing> {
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
