//! The places where a test's transactions can run.

use std::sync::OnceLock;
use std::thread;

use futures::StreamExt;
use futures::channel::mpsc::{UnboundedSender, unbounded};
use futures::executor::{LocalPool, ThreadPool, block_on};
use futures::future::BoxFuture;
use futures::task::SpawnExt;
use tokio::runtime::Builder;

const WORKERS: usize = 3;

/// What runs a job.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Host {
    /// A thread of its own, with the blocking runners.
    Thread,
    /// A tokio runtime with one thread.
    TokioCurrentThread,
    /// A tokio runtime with several workers.
    TokioMultiThread,
    /// The single-threaded executor of `futures`.
    LocalPool,
    /// The thread pool of `futures`.
    ThreadPool,
}

type Task = BoxFuture<'static, ()>;

/// Each executor starts on first use, and stops when this is dropped.
#[derive(Default)]
pub(crate) struct Executors([OnceLock<UnboundedSender<Task>>; 5]);

impl Executors {
    pub(crate) fn spawn(&self, host: Host, task: Task) {
        let inbox = self.0[host as usize].get_or_init(|| start(host));
        inbox.unbounded_send(task).expect("an executor outlives its inbox");
    }
}

fn start(host: Host) -> UnboundedSender<Task> {
    let (inbox, tasks) = unbounded::<Task>();
    let serve = |spawn: Box<dyn Fn(Task)>| {
        tasks.for_each(move |task| {
            spawn(task);
            async {}
        })
    };
    thread::spawn(move || match host {
        Host::Thread => block_on(serve(Box::new(|task| drop(thread::spawn(|| block_on(task)))))),
        Host::TokioCurrentThread | Host::TokioMultiThread => {
            let mut builder = match host {
                Host::TokioCurrentThread => Builder::new_current_thread(),
                _ => Builder::new_multi_thread(),
            };
            let runtime = builder.worker_threads(WORKERS).build().expect("a runtime starts");
            runtime.block_on(serve(Box::new(|task| drop(tokio::spawn(task)))));
        }
        Host::LocalPool => {
            let mut pool = LocalPool::new();
            let spawner = pool.spawner();
            pool.run_until(serve(Box::new(move |task| spawner.spawn(task).expect("it runs"))));
        }
        Host::ThreadPool => {
            let pool = ThreadPool::builder().pool_size(WORKERS).create().expect("a pool starts");
            block_on(serve(Box::new(move |task| pool.spawn_ok(task))));
        }
    });
    inbox
}
