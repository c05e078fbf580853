//! The small actions that the tests are made of.

use std::fmt;
use std::thread;
use std::time::Duration;

use futures::channel::oneshot;
use stm_atm::{Atm, BoxItm, Itm, TVar, itm};
use stm_tests::{Event, Host, Job, Runner, Stage, Tally, forever, var};

pub(crate) type Var = &'static TVar<i64>;
pub(crate) type Open<T = ()> = Atm<'static, T>;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Oops<T = ()>(pub(crate) T);

impl<T: fmt::Debug> fmt::Display for Oops<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "oops: {:?}", self.0)
    }
}

impl<T: fmt::Debug> std::error::Error for Oops<T> {}

pub(crate) fn zeros<const N: usize>() -> [Var; N] {
    std::array::from_fn(|_| var(0))
}

pub(crate) fn row(length: usize) -> &'static [TVar<i64>] {
    forever((0..length).map(|_| TVar::new(0)).collect::<Vec<_>>())
}

pub(crate) fn set(var: Var, value: i64) -> impl Itm<()> + Copy {
    itm(move |tx| tx.write(var, value))
}

pub(crate) fn add(var: Var, amount: i64) -> impl Itm<()> + Copy {
    itm(move |tx| tx.modify(var, |n| n + amount))
}

/// Waits for one unit, and takes it.
pub(crate) fn take(var: Var) -> impl Itm<()> + Copy {
    itm(move |tx| {
        tx.check(tx.read(var)? > 0)?;
        add(var, -1)(tx)
    })
}

pub(crate) fn until(var: Var, value: i64) -> impl Itm<()> + Copy {
    itm(move |tx| tx.check(tx.read(var)? == value))
}

pub(crate) fn never() -> impl Itm<()> + Copy {
    until(var(0), 1)
}

pub(crate) fn oops() -> impl Itm<()> + Copy {
    itm(|tx| tx.throw(Oops(())))
}

/// The open action that takes each isolated action as a step of its own.
macro_rules! steps {
    ($($step:expr),* $(,)?) => {
        $crate::actions::in_turn(vec![$(stm_atm::Itm::boxed($step)),*])
    };
}
pub(crate) use steps;

pub(crate) fn in_turn(steps: Vec<BoxItm<'static, ()>>) -> Open {
    let steps = std::sync::Arc::new(steps);
    Atm::new(async move |cx| {
        for at in 0..steps.len() {
            cx.isolated(|tx| steps[at](tx)).await?;
        }
        Ok(())
    })
}

/// Counts the attempts at `action`.
pub(crate) fn counted<T: Send + 'static>(attempts: Tally, action: Open<T>) -> Open<T> {
    Atm::new(async move |cx| {
        attempts.bump();
        cx.run(action).await
    })
}

/// Stands for slow work that does not block its executor. No test's result depends on its length.
pub(crate) async fn work_for(duration: Duration) {
    let (done, finished) = oneshot::channel();
    thread::spawn(move || {
        thread::sleep(duration);
        let _ = done.send(());
    });
    finished.await.expect("the thread reports");
}

/// Lets a job's executor run its other jobs.
pub(crate) async fn breathe() {
    let mut has_yielded = false;
    std::future::poll_fn(|task| {
        if std::mem::replace(&mut has_yielded, true) {
            return std::task::Poll::Ready(());
        }
        task.waker().wake_by_ref();
        std::task::Poll::Pending
    })
    .await;
}

/// Jobs that repeat a transaction as fast as they can.
pub(crate) struct Stream {
    stop: Event,
    rounds: Tally,
    jobs: Vec<Job<()>>,
}

impl Stream {
    /// Returns once each job has been round. One has a thread, so that it also runs beside the steps
    /// of a single-threaded executor.
    pub(crate) fn start<F>(
        stage: &Stage,
        jobs: usize,
        round: impl Fn(Runner) -> F + Copy + Send + 'static,
    ) -> Self
    where
        F: Future<Output = ()> + Send,
    {
        let (stop, rounds) = (Event::pending(), Tally::zero());
        let start = |at| {
            let is_flowing = Event::pending();
            let job = async move |run: Runner| {
                while !stop.has_fired() {
                    round(run.clone()).await;
                    rounds.bump();
                    is_flowing.fire();
                    breathe().await;
                }
            };
            let job = if at == 0 { stage.spawn_on(Host::Thread, job) } else { stage.spawn(job) };
            is_flowing.block();
            job
        };
        Self { stop, rounds, jobs: (0..jobs).map(start).collect() }
    }

    /// Gives the number of rounds.
    pub(crate) fn stop(mut self) -> i64 {
        self.stop.fire();
        self.jobs.drain(..).for_each(Job::join);
        self.rounds.get().cast_signed()
    }
}

/// A test that fails must not leave its stream to slow the others.
impl Drop for Stream {
    fn drop(&mut self) {
        self.stop.fire();
    }
}
