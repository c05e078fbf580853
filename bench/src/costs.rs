//! The commonest operations with no work in them, so that all that they cost is the library's.
//!
//! Each workload runs on whichever runtime polls it. An action is built anew for each operation, as
//! most callers do.

use std::time::{Duration, Instant};

use stm_async::{atomic, atomic_with, atomically};
use stm_atm::containers::Semaphore;
use stm_atm::meetings::{Barrier, Channel, Endpoint};
use stm_atm::{Atm, Options, Step, TVar, Tx};

use crate::cell::{Checked, Job, Timing, ensure_eq, join_all};
use crate::servers::{Address, endpoint, service};

/// Long enough never to pass, so that only the cost of having it is measured.
const TIMEOUT: Duration = Duration::from_secs(3_600);

pub fn bump(tx: &Tx, var: &TVar<u64>) -> Step<()> {
    tx.modify(var, |count| count + 1)
}

/// Times `job.size` tasks that each run `client` to its end. Gives what they returned too.
async fn clients<T, F>(job: Job, client: impl FnOnce() -> F + Clone) -> (Timing, Vec<T>)
where
    T: Send + 'static,
    F: Future<Output = T> + Send + 'static,
{
    let start = Instant::now();
    let results = join_all((0..job.size).map(|_| tokio::spawn(client.clone()())).collect()).await;
    (job.took(start.elapsed()), results)
}

/// Times clients that `ask` for the successor of each number from 1, and checks the replies.
async fn callers<S, F>(
    job: Job,
    server: &'static S,
    ask: impl Fn(&'static S, u64) -> F + Copy + Send + 'static,
) -> Checked<Timing>
where
    S: Sync,
    F: Future<Output = u64> + Send,
{
    let (timing, wrong) = clients(job, async move || {
        let mut wrong = 0;
        for request in 1..=job.repeats {
            wrong += u64::from(ask(server, request + job.fault).await != request + 1);
        }
        wrong
    })
    .await;
    ensure_eq("the number of wrong replies", wrong.iter().sum::<u64>(), 0).map(|()| timing)
}

/// Lets tasks borrow `value`, so that no operation pays for cloning a handle. Each process runs only
/// a few workloads.
fn shared<T>(value: T) -> &'static T {
    Box::leak(Box::new(value))
}

/// Two increments, as two steps that meet nobody.
pub async fn two_steps(job: Job) -> Checked<Timing> {
    let (first, second) = shared((TVar::new(0), TVar::new(job.fault)));
    let (timing, _) = clients(job, async move || {
        for _ in 0..job.repeats {
            let action = Atm::new(async move |cx| {
                cx.isolated(|tx| bump(tx, first)).await?;
                cx.isolated(|tx| bump(tx, second)).await
            });
            atomic(action).await.expect("nothing throws");
        }
    })
    .await;
    ensure_eq("the pair of counts", [first.get(), second.get()], [timing.operations; 2])?;
    Ok(timing)
}

async fn ensure_permits(semaphore: &Semaphore, expected: usize) -> Checked<()> {
    let available = atomically(|tx| semaphore.available(tx)).await.expect("nothing throws");
    ensure_eq("the number of permits", available, expected)
}

/// Two steps that each take a permit, and a third that gives both back.
pub async fn semaphore_steps(job: Job) -> Checked<Timing> {
    const PERMITS: usize = 1_000;
    let permits = shared(Semaphore::new(PERMITS + job.fault as usize));
    let (timing, _) = clients(job, async move || {
        for _ in 0..job.repeats {
            let action = Atm::new(async move |cx| {
                cx.isolated(|tx| permits.acquire(tx)).await?;
                cx.isolated(|tx| permits.acquire(tx)).await?;
                cx.isolated(|tx| permits.release_many(tx, 2)).await
            });
            atomic(action).await.expect("nothing throws");
        }
    })
    .await;
    ensure_permits(permits, PERMITS).await.map(|()| timing)
}

async fn call(job: Job, endpoint: Endpoint<u64, u64>, has_timeout: bool) -> Checked<Timing> {
    let options = if has_timeout { Options::new().timeout(TIMEOUT) } else { Options::new() };
    // The servers start first, as those of a running program would have.
    tokio::task::yield_now().await;
    callers(job, shared((endpoint, options)), async |(endpoint, options), request| {
        atomic_with(options, endpoint.call(request)).await.expect("nothing throws")
    })
    .await
}

/// A call to a `service` whose handler takes a permit.
pub async fn service_call<const HAS_TIMEOUT: bool>(job: Job) -> Checked<Timing> {
    let stock = shared(Semaphore::new(job.size * job.repeats as usize));
    let endpoint = service(async move |cx, request| {
        cx.isolated(|tx| stock.acquire(tx)).await?;
        Ok(request + 1)
    });
    let timing = call(job, endpoint, HAS_TIMEOUT).await?;
    ensure_permits(stock, 0).await.map(|()| timing)
}

/// A call to a loop of `serve`. There are as many loops as clients.
pub async fn loop_call<const HAS_TIMEOUT: bool>(job: Job) -> Checked<Timing> {
    call(job, endpoint(job.size, async |_, request| Ok(request + 1)), HAS_TIMEOUT).await
}

/// What the others are compared with: a request by tokio's `mpsc`, and its reply by `oneshot`.
pub async fn tokio_call(job: Job) -> Checked<Timing> {
    callers(job, shared(Address::serial(|request| request + 1)), Address::call).await
}

/// A message on a `Channel`. There are as many receivers as senders.
pub async fn channel_message(job: Job) -> Checked<Timing> {
    let channel = shared(Channel::new());
    let send = clients(job, async move || {
        for number in 1..=job.repeats {
            atomic(channel.send(number + job.fault)).await.expect("nothing throws");
        }
    });
    let receive = clients(job, async move || {
        let mut sum = 0;
        for _ in 0..job.repeats {
            sum += atomic(channel.recv()).await.expect("nothing throws");
        }
        sum
    });
    let ((timing, _), (_, sums)) = futures::future::join(send, receive).await;
    let sent = timing.operations * (job.repeats + 1) / 2;
    ensure_eq("the sum of the messages", sums.iter().sum(), sent).map(|()| timing)
}

/// A request in one variable, and its reply in another. It is for one client.
pub async fn request_and_reply(job: Job) -> Checked<Timing> {
    const EMPTY: u64 = 0;
    fn take(tx: &Tx, var: &TVar<u64>) -> Step<u64> {
        let number = tx.read(var)?;
        tx.check(number != EMPTY)?;
        tx.write(var, EMPTY).map(|()| number)
    }
    let pair @ (requests, replies) = shared((TVar::new(EMPTY), TVar::new(EMPTY)));
    tokio::spawn(async move {
        loop {
            let answer = Atm::new(async move |cx| {
                let request = cx.isolated(|tx| take(tx, requests)).await?;
                cx.isolated(|tx| tx.write(replies, request + 1)).await
            });
            atomic(answer).await.expect("nothing throws");
        }
    });
    callers(job, pair, async |(requests, replies), request| {
        let ask = Atm::new(async move |cx| {
            cx.isolated(|tx| tx.write(requests, request)).await?;
            cx.isolated(|tx| take(tx, replies)).await
        });
        atomic(ask).await.expect("nothing throws")
    })
    .await
}

/// Times members that `wait` round after round. It must tell exactly one in each that it leads.
async fn rounds<B, F>(
    job: Job,
    barrier: &'static B,
    wait: impl Fn(&'static B) -> F + Copy + Send + 'static,
) -> Checked<Timing>
where
    B: Sync,
    F: Future<Output = bool> + Send,
{
    let (timing, leads) = clients(job, async move || {
        let mut leads = job.fault;
        for _ in 0..job.repeats {
            leads += u64::from(wait(barrier).await);
        }
        leads
    })
    .await;
    ensure_eq("the number of leaders", leads.iter().sum(), job.repeats).map(|()| timing)
}

/// A member's wait at a `Barrier` of `job.size`.
pub async fn barrier_member(job: Job) -> Checked<Timing> {
    rounds(job, shared(Barrier::new(job.size)), async |barrier| {
        atomic(barrier.wait()).await.expect("nothing throws") == 0
    })
    .await
}

/// The same at tokio's barrier.
pub async fn tokio_barrier_member(job: Job) -> Checked<Timing> {
    let barrier = shared(tokio::sync::Barrier::new(job.size));
    rounds(job, barrier, async |barrier| barrier.wait().await.is_leader()).await
}

/// A plain transaction that increments a counter.
pub async fn plain_counter(job: Job) -> Checked<Timing> {
    let counter = shared(TVar::new(job.fault));
    let timing = plain(job, |tx| bump(tx, counter)).await;
    ensure_eq("the counter", counter.get(), timing.operations).map(|()| timing)
}

/// A plain transaction that moves a unit between two accounts.
pub async fn plain_transfer(job: Job) -> Checked<Timing> {
    let (from, to) = shared((TVar::new(job.size as u64 * job.repeats), TVar::new(job.fault)));
    let timing = plain(job, |tx| {
        tx.modify(from, |balance| balance - 1)?;
        bump(tx, to)
    })
    .await;
    ensure_eq("the pair of balances", [from.get(), to.get()], [0, timing.operations])?;
    Ok(timing)
}

async fn plain(job: Job, action: impl Fn(&Tx) -> Step<()> + Copy + Send + 'static) -> Timing {
    let repeat = async move || {
        for _ in 0..job.repeats {
            atomically(action).await.expect("nothing throws");
        }
    };
    clients(job, repeat).await.0
}
