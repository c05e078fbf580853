//! The executors, and actions that many tests use.

use std::future::poll_fn;
use std::task::Poll;

use futures::channel::mpsc::{UnboundedSender, unbounded};
use futures::executor::{LocalPool, ThreadPool, block_on};
use futures::future::{BoxFuture, RemoteHandle, ready};
use futures::task::SpawnExt;
use futures::{FutureExt, StreamExt};
use stm_atm::{Atm, Itm, Options, TVar, Tx, isolated};
use stm_test_support::watched;
use tokio::runtime::Builder;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Executor {
    TokioCurrentThread,
    TokioMultiThread,
    FuturesLocalPool,
    FuturesThreadPool,
}

#[derive(Clone)]
pub(crate) struct Spawner(UnboundedSender<BoxFuture<'static, ()>>);

impl Spawner {
    /// Dropping the handle cancels the task, and awaiting it resumes the task's panic.
    pub(crate) fn spawn<F>(&self, task: F) -> RemoteHandle<F::Output>
    where
        F: Future<Output: Send> + Send + 'static,
    {
        let (task, handle) = task.remote_handle();
        self.0.unbounded_send(task.boxed()).unwrap();
        handle
    }
}

impl Executor {
    pub(crate) const SINGLE_THREADED: [Self; 2] =
        [Self::TokioCurrentThread, Self::FuturesLocalPool];
    pub(crate) const MULTI_THREADED: [Self; 2] = [Self::TokioMultiThread, Self::FuturesThreadPool];

    /// Runs `test` as a task.
    pub(crate) fn run<F>(self, test: impl FnOnce(Spawner) -> F)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        println!("on {self:?}");
        let (sender, tasks) = unbounded();
        let spawner = Spawner(sender);
        let test = spawner.spawn(test(spawner.clone()));
        let serve = async |spawn: &dyn Fn(BoxFuture<'static, ()>)| {
            let spawning = tasks.for_each(|task| {
                spawn(task);
                ready(())
            });
            futures::future::select(test, spawning).await;
        };
        watched(move || match self {
            Self::TokioCurrentThread | Self::TokioMultiThread => {
                let mut builder = match self {
                    Self::TokioCurrentThread => Builder::new_current_thread(),
                    _ => Builder::new_multi_thread(),
                };
                let runtime = builder.worker_threads(3).build().unwrap();
                runtime.block_on(serve(&|task| drop(tokio::spawn(task))));
            }
            Self::FuturesLocalPool => {
                let mut pool = LocalPool::new();
                let local = pool.spawner();
                pool.run_until(serve(&|task| local.spawn(task).unwrap()));
            }
            Self::FuturesThreadPool => {
                let pool = ThreadPool::builder().pool_size(3).create().unwrap();
                block_on(serve(&|task| pool.spawn_ok(task)));
            }
        });
    }
}

pub(crate) fn on_every_executor<F>(test: impl Fn(Spawner) -> F)
where
    F: Future<Output = ()> + Send + 'static,
{
    for executor in Executor::SINGLE_THREADED.into_iter().chain(Executor::MULTI_THREADED) {
        executor.run(&test);
    }
}

pub(crate) async fn yield_now() {
    let mut has_yielded = false;
    poll_fn(|cx| {
        if std::mem::replace(&mut has_yielded, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}

/// Polls `future` until `reached` holds, which must come before it is ready.
pub(crate) async fn drive_until(future: &mut (impl Future + Unpin), reached: impl Fn() -> bool) {
    poll_fn(|cx| {
        assert!(future.poll_unpin(cx).is_pending(), "the future ended too soon");
        if reached() { Poll::Ready(()) } else { Poll::Pending }
    })
    .await;
}

/// Takes a future that cannot be ready past any yield at its start, and into its wait.
pub(crate) async fn leave_waiting(future: &mut (impl Future + Unpin)) {
    for _ in 0..3 {
        drive_until(future, || true).await;
        yield_now().await;
    }
}

pub(crate) fn alone() -> Options {
    Options::new().alone()
}

pub(crate) fn up(count: &TVar<u32>) -> impl Itm<()> + use<> {
    count.modify(|n| n + 1)
}

pub(crate) fn down(count: &TVar<u32>) -> impl Itm<()> + use<> {
    let count = count.clone();
    move |tx: &Tx| {
        let left = tx.read(&count)?;
        tx.check(left > 0)?;
        tx.write(&count, left - 1)
    }
}

/// A request and its reply, which can only commit together.
#[derive(Clone, Default)]
pub(crate) struct Call {
    pub(crate) asked: TVar<u32>,
    pub(crate) answered: TVar<u32>,
    pub(crate) served: TVar<u32>,
}

impl Call {
    pub(crate) fn client(&self) -> Atm<'static, ()> {
        let reply = isolated(down(&self.answered));
        isolated(up(&self.asked)).and_then(move |()| reply.clone())
    }

    pub(crate) fn server(&self) -> Atm<'static, ()> {
        let this = self.clone();
        Atm::new(async move |cx| {
            cx.isolated(down(&this.asked)).await?;
            cx.isolated(up(&this.served)).await?;
            cx.isolated(up(&this.answered)).await
        })
    }

    /// How many calls have committed, none of them by half.
    pub(crate) fn count(&self) -> u32 {
        assert_eq!((self.asked.get(), self.answered.get()), (0, 0));
        self.served.get()
    }
}
