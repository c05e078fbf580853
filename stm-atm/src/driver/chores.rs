//! Work for resources that goes on whatever becomes of the transaction's future, and the wait for all of it.

use std::cell::RefCell;
use std::panic::AssertUnwindSafe;
use std::task::{Context, Poll, ready};

use futures::FutureExt;
use futures::channel::oneshot;
use futures::future::{BoxFuture, Shared, join_all};
use stm_core::seam::sync::{Arc, Mutex, statics, thread_local};
use stm_core::seam::{self, Spawn};

use super::Actor;
use crate::engine::Resources;
use crate::explore;

/// The chores that have begun since the last flush each have a clone of `current`.
#[derive(Default)]
struct Register {
    current: Option<Arc<oneshot::Sender<()>>>,
    /// One for each such sender that may be alive.
    ends: Vec<Shared<oneshot::Receiver<()>>>,
}

statics! {
    static REGISTER: Mutex<Register> = Mutex::new(Register { current: None, ends: Vec::new() });
}

thread_local! {
    /// An explored test must not wait for the chores of other threads.
    static EXPLORED_REGISTER: RefCell<Register> = RefCell::default();
}

fn with_register<R>(work: impl FnOnce(&mut Register) -> R) -> R {
    match explore::has_stage() {
        true => EXPLORED_REGISTER.with(|register| work(&mut register.borrow_mut())),
        false => work(&mut REGISTER.lock()),
    }
}

/// A schedule may have leaked a chore, which the next must not wait for.
pub(super) fn forget_explored() {
    drop(EXPLORED_REGISTER.with(RefCell::take));
}

/// Ready when all the chores that have begun by now have ended.
pub fn flush() -> impl Future<Output = ()> + Send {
    let (current, ends) = with_register(|register| {
        register.ends.retain(|end| end.peek().is_none());
        (register.current.take(), register.ends.clone())
    });
    drop(current);
    join_all(ends).map(drop)
}

/// Work that [`flush`] waits for.
pub(crate) struct Chore(BoxFuture<'static, ()>);

impl Chore {
    pub(crate) fn new(work: impl Future<Output = ()> + Send + 'static) -> Self {
        let token = with_register(|Register { current, ends }| {
            let token = current.get_or_insert_with(|| {
                let (token, end) = oneshot::channel();
                ends.push(end.shared());
                Arc::new(token)
            });
            token.clone()
        });
        Self(Box::pin(work.map(|()| drop(token))))
    }

    pub(crate) fn into_future(self) -> BoxFuture<'static, ()> {
        self.0
    }
}

/// Tells the resources of something that has been undone, last first. The panic hook reports a panic
/// here, since nobody else can be told any more.
pub(crate) async fn abort_all(resources: Resources) {
    for resource in resources.into_iter().rev() {
        drop(AssertUnwindSafe(resource.abort()).catch_unwind().await);
    }
}

pub(crate) fn abort_elsewhere(spawn: Spawn, resources: Resources) {
    if !resources.is_empty() {
        spawn(Chore::new(abort_all(resources)).0);
    }
}

impl Actor {
    /// The services that the attempt has called end only after the chore. `signal` is dropped then too.
    pub(super) fn spawn_chore(&self, Chore(work): Chore, signal: impl Send + 'static) {
        let services = self.0.root().keeps.share();
        self.spawn(Box::pin(work.map(|()| drop((services, signal)))));
    }
}

/// Awaits a chore. On a thread that is polled here. In a task it goes on by itself once it has to wait.
pub(crate) struct Errand {
    actor: Actor,
    chore: Option<Chore>,
    has_ended: Option<oneshot::Receiver<()>>,
}

impl Errand {
    pub(crate) fn new(actor: &Actor, chore: Chore) -> Self {
        Self { actor: actor.clone(), chore: Some(chore), has_ended: None }
    }

    pub(crate) fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        if let Some(Chore(work)) = &mut self.chore {
            let blocks = self.actor.0.profile().host.blocks;
            // A task's budget is renewed only when it yields, which it cannot while this blocks it.
            #[cfg(feature = "__tokio")]
            let mut work = if blocks {
                tokio::task::coop::unconstrained(work).left_future()
            } else {
                work.right_future()
            };
            if seam::outside(|| work.poll_unpin(cx)).is_ready() {
                self.chore = None;
            } else if blocks {
                return Poll::Pending;
            } else {
                self.detach();
            }
        }
        if let Some(has_ended) = &mut self.has_ended {
            let _ = ready!(has_ended.poll_unpin(cx));
        }
        Poll::Ready(())
    }

    fn detach(&mut self) {
        if let Some(chore) = self.chore.take() {
            let (end, has_ended) = oneshot::channel();
            self.has_ended = Some(has_ended);
            self.actor.spawn_chore(chore, end);
        }
    }
}

impl Drop for Errand {
    fn drop(&mut self) {
        self.detach();
    }
}
