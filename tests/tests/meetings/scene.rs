//! What the tests of meetings ask of a stage.

use std::pin::pin;
use std::time::Duration;

use futures::FutureExt;
use futures::channel::oneshot;
use futures::future::{Shared, join, select};
use stm_atm::{Atm, Exception, Options};
use stm_tests::{Event, Host, Job, Stage, Waiter, watch};

/// Runs `test` on threads, on tasks, and on a mix.
pub(crate) fn in_scenes(test: fn(&Stage)) {
    for hosts in [&[Host::Thread][..], &[Host::ThreadPool], &[Host::Thread, Host::TokioMultiThread]]
    {
        println!("on {hosts:?}");
        watch(hosts, test);
    }
}

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("backed out")]
pub(crate) struct BackedOut;

pub(crate) trait Scene {
    fn start<T: Send + 'static>(&self, action: impl Into<Atm<'static, T>>) -> Waiter<T>;

    fn times_out<T: Send + 'static>(&self, action: Atm<'static, T>);

    fn run<T: Send + 'static>(&self, action: impl Into<Atm<'static, T>>) -> T {
        self.start(action).commits()
    }

    /// Runs each action as a transaction of its own, all at once. Each must commit.
    fn all<T: Send + 'static>(&self, actions: impl IntoIterator<Item = Atm<'static, T>>) -> Vec<T>;

    fn backs_out<T: Send + 'static>(&self, action: Atm<'static, T>) {
        assert_eq!(self.start(action).join().err().unwrap().downcast_ref(), Some(&BackedOut));
    }

    /// Runs `action` and then throws.
    fn backs_out_after<T: Send + 'static>(&self, action: Atm<'static, T>) {
        self.backs_out(action.and_then(|_| stm_atm::atm::throw::<(), _>(BackedOut)));
    }
}

impl Scene for Stage {
    fn start<T: Send + 'static>(&self, action: impl Into<Atm<'static, T>>) -> Waiter<T> {
        self.waiter(action.into())
    }

    fn times_out<T: Send + 'static>(&self, action: Atm<'static, T>) {
        let waiter = self.waiter_with(|options| options.timeout(Duration::from_millis(20)), action);
        assert!(matches!(waiter.join(), Err(Exception::TimedOut)));
    }

    fn all<T: Send + 'static>(&self, actions: impl IntoIterator<Item = Atm<'static, T>>) -> Vec<T> {
        let jobs: Vec<_> = actions.into_iter().map(|action| self.open(action)).collect();
        jobs.into_iter().map(Job::commits).collect()
    }
}

pub(crate) fn sorted<T: Ord>(items: impl IntoIterator<Item = T>) -> Vec<T> {
    let mut items: Vec<T> = items.into_iter().collect();
    items.sort();
    items
}

/// A signal from outside the transactions.
pub(crate) fn signal() -> (oneshot::Sender<()>, Shared<oneshot::Receiver<()>>) {
    let (give, given) = oneshot::channel();
    (give, given.shared())
}

/// The action that waits for `meeting` until `patience` ends, and then drops its future.
pub(crate) fn abandoned<T: Send + 'static>(
    meeting: Atm<'static, T>,
    patience: Shared<oneshot::Receiver<()>>,
) -> Atm<'static, ()> {
    Atm::new(async move |cx| {
        select(pin!(cx.run(meeting)), patience).await;
        Ok(())
    })
}

/// In one transaction: waits in `first` while a fork waits in `second` behind it, drops `first` once
/// both are at rest, and gives the result of `answer`.
pub(crate) fn after_dropping<T: Send + 'static, R: Send + 'static>(
    scene: &Stage,
    first: Atm<'static, T>,
    second: Atm<'static, ()>,
    answer: Atm<'static, R>,
) -> R {
    let (has_posted, (give_up, patience)) = (Event::pending(), signal());
    let second = Atm::new(async move |cx| {
        has_posted.wait().await;
        cx.run(second).await
    });
    let tree = Atm::new(async move |cx| {
        cx.fork(second).await?;
        let first = cx.run(abandoned(first, patience));
        join(first, async { has_posted.fire() }).await.0?;
        cx.run(answer).await
    });
    let tree = scene.waiter_with(Options::alone, tree);
    scene.rest(1);
    give_up.send(()).unwrap();
    tree.commits()
}
