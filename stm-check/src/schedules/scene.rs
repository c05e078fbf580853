//! What a test can ask of the explorer.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::fmt;
use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll, Waker, ready};

use futures::FutureExt;
use futures::channel::oneshot;
use futures::future::{Either, select};
use futures::task::AtomicWaker;
use stm_atm::{CancelToken, Step, TVar, Tx};

use super::pauses::{self, Pause, pause};
use crate::executor;

/// A test's way to the explorer, for one schedule. Clones are the same scene.
#[derive(Clone)]
pub struct Scene(Rc<Props>, Goals);

/// A point that some schedule must reach, from [`Scene::goal`]. Any task or handler can have a clone.
#[derive(Clone, Debug, Default)]
pub struct Goal(Arc<AtomicBool>);

/// The goals of all schedules, by name.
#[derive(Clone, Default)]
pub(super) struct Goals(Rc<RefCell<BTreeMap<String, Goal>>>);

/// The result of a task from [`Scene::spawn`]. The task goes on if this is dropped.
#[derive(Debug)]
pub struct Task<T>(oneshot::Receiver<T>);

type Look = Box<dyn Fn(&Tx) -> Step<String>>;

#[derive(Default)]
pub(super) struct Props {
    pub(super) tokens: RefCell<Vec<CancelToken>>,
    /// Each gives a variable's name and value.
    pub(super) looks: RefCell<Vec<Look>>,
    /// One for each `until_rest` that has begun. Those that are over hold no other reference.
    resting: RefCell<Vec<Rc<AtomicWaker>>>,
    rests: Cell<u64>,
}

impl Scene {
    pub(super) fn new(props: Rc<Props>, goals: Goals) -> Self {
        Self(props, goals)
    }

    /// A [named](TVar::named) variable whose values a [`Failure`](super::Failure) shows.
    pub fn var<T: fmt::Debug + Send + Sync + 'static>(&self, name: &str, value: T) -> TVar<T> {
        let var = TVar::named(name, value);
        let shown = var.clone();
        self.show_text(name, move |tx| Ok(format!("{:?}", tx.read_ref(&shown)?)));
        var
    }

    /// Has a [`Failure`](super::Failure) show what `look` gives whenever that changes, such as a container's
    /// contents. It sees all tentative values, and its writes are undone.
    pub fn show<T: fmt::Debug>(&self, name: &str, look: impl Fn(&Tx) -> Step<T> + 'static) {
        self.show_text(name, move |tx| Ok(format!("{:?}", look(tx)?)));
    }

    fn show_text(&self, name: &str, look: impl Fn(&Tx) -> Step<String> + 'static) {
        let name = name.to_owned();
        self.0.looks.borrow_mut().push(Box::new(move |tx| Ok(format!("{name} = {}", look(tx)?))));
    }

    /// A token that is cancelled at each point in turn, and in other schedules never.
    pub fn cancel_token(&self) -> CancelToken {
        let token = CancelToken::new();
        self.0.tokens.borrow_mut().push(token.clone());
        token
    }

    /// Starts a task, which is dropped when the test ends. Its panic fails the test.
    pub fn spawn<T: 'static>(&self, task: impl Future<Output = T> + 'static) -> Task<T> {
        let ((report, result), started) = (oneshot::channel(), pause(Pause::Start));
        executor::spawn_local(Box::pin(async move {
            started.await;
            pauses::if_late().await;
            drop(report.send(task.await));
        }));
        Task(result)
    }

    /// Awaits `work`, but drops it at each await in turn and then gives `None`, as a `select!` or a closed
    /// connection would. In other schedules it runs to its end.
    pub fn droppable<F: Future>(
        &self,
        work: F,
    ) -> impl Future<Output = Option<F::Output>> + use<F> {
        async move {
            match select(pause(Pause::Drop), pin!(work)).await {
                Either::Left(_) => None,
                Either::Right((result, _)) => Some(result),
            }
        }
    }

    /// Has the exploration fail unless some schedule [reaches](Goal::reach) the goal of this name. Ask for it at
    /// the start of the test, so that the test cannot pass for never getting there.
    #[doc(alias = "sometimes", alias = "reachable", alias = "cover")]
    pub fn goal(&self, name: &str) -> Goal {
        self.1.0.borrow_mut().entry(name.to_owned()).or_default().clone()
    }

    /// Awaits `work`, but drops it and gives `None` if all transactions are blocked for good. Without
    /// this, that is a failure.
    pub async fn until_rest<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        let (mut work, waker, before) =
            (pin!(work), Rc::<AtomicWaker>::default(), self.0.rests.get());
        self.0.resting.borrow_mut().push(waker.clone());
        poll_fn(|cx| {
            if self.0.rests.get() > before {
                return Poll::Ready(None);
            }
            waker.register(cx.waker());
            work.as_mut().poll(cx).map(Some)
        })
        .await
    }
}

impl Goal {
    /// This schedule has got there.
    pub fn reach(&self) {
        self.reach_if(true);
    }

    /// This schedule has got there if `condition` holds.
    pub fn reach_if(&self, condition: bool) {
        self.0.fetch_or(condition, Relaxed);
    }
}

impl Goals {
    pub(super) fn unreached(&self) -> Vec<String> {
        let goals = self.0.borrow();
        goals
            .iter()
            .filter(|goal| !goal.1.0.load(Relaxed))
            .map(|goal| format!("{:?}", goal.0))
            .collect()
    }
}

impl<T> Future for Task<T> {
    type Output = T;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<T> {
        // A task ends without a result only when its schedule does.
        ready!(self.0.poll_unpin(cx)).map_or(Poll::Pending, Poll::Ready)
    }
}

impl Props {
    /// Ends every `until_rest`. False if there is none.
    pub(super) fn rest(&self) -> bool {
        self.rests.set(self.rests.get() + 1);
        let mut resting = self.resting.take();
        resting.retain(|waker| Rc::strong_count(waker) > 1);
        resting.iter().filter_map(|waker| waker.take()).for_each(Waker::wake);
        !resting.is_empty()
    }
}

impl fmt::Debug for Scene {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scene").finish_non_exhaustive()
    }
}
