//! Runs a handler, and all that it leaves for later, in its service's runtime.
//!
//! A handler is polled by its caller, which may be a blocking thread or a task of another runtime. Its
//! hooks, closing actions and resources are run by that caller's root.

use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, resume_unwind};
use std::pin::pin;

use futures::FutureExt;
use futures::channel::oneshot;
use futures::future::BoxFuture;
use stm_core::seam::sync::Arc;
use stm_core::seam::{Attempt, Hook};

use crate::engine::{Capacity, Enlisted, Records, SealStage, Venue, Vote};
use crate::resources::Decision;
use crate::{Atm, Cx, Exception};

fn inside<R>(venue: &dyn Venue, work: impl FnOnce() -> R) -> R {
    let (mut work, mut result) = (Some(work), None);
    venue.enter(&mut || result = work.take().map(|work| work()));
    result.expect("a venue runs what it is given")
}

/// Makes a future and polls it, all inside the venue.
pub(crate) async fn run_inside<F: Future>(
    venue: &dyn Venue,
    start: impl FnOnce() -> F,
) -> F::Output {
    let mut future = pin!(inside(venue, start));
    poll_fn(|task| inside(venue, || future.as_mut().poll(task))).await
}

/// Something that is used, or else dropped, inside a venue.
struct Bound<T>(Arc<dyn Venue>, Option<T>);

impl<T> Bound<T> {
    fn take(&mut self) -> T {
        self.1.take().expect("it is used once")
    }
}

impl<T> Drop for Bound<T> {
    fn drop(&mut self) {
        if let Some(value) = self.1.take() {
            inside(&*self.0, || drop(value));
        }
    }
}

impl Enlisted for Bound<Box<dyn Enlisted>> {
    fn capacity(&self) -> Capacity {
        self.1.as_ref().expect("it has had no verdict").capacity()
    }

    fn records(&mut self) -> Option<&mut dyn Records> {
        self.1.as_mut()?.records()
    }

    fn prepare(&mut self) -> BoxFuture<'_, Vote> {
        let resource = self.1.as_mut().expect("it has had no verdict");
        run_inside(&*self.0, || resource.prepare()).boxed()
    }

    fn commit(mut self: Box<Self>, decision: Option<Decision>) -> BoxFuture<'static, Vote> {
        let resource = self.take();
        let Some(decision) = decision else {
            return async move { run_inside(&*self.0, || resource.commit(None)).await }.boxed();
        };
        // Only a task of the runtime can tell that the runtime has gone, and then no answer would ever come.
        let ((answer, answered), mandate) = (oneshot::channel(), decision.mandate());
        self.0.spawn(Box::pin(async move {
            drop(
                answer.send(AssertUnwindSafe(resource.commit(Some(decision))).catch_unwind().await),
            );
        }));
        answered
            .map(move |answer| match answer {
                Ok(answer) => answer.unwrap_or_else(|panic| resume_unwind(panic)),
                Err(_) if mandate.seal.stage() == SealStage::Deciding => {
                    Err(Exception::InDoubt.into())
                }
                Err(_) => Err(Exception::Cancelled.into()),
            })
            .boxed()
    }

    fn abort(mut self: Box<Self>) -> BoxFuture<'static, ()> {
        let resource = self.take();
        async move { run_inside(&*self.0, || resource.abort()).await }.boxed()
    }
}

pub(crate) fn bind_resource(
    venue: &Arc<dyn Venue>,
    resource: Box<dyn Enlisted>,
) -> Box<dyn Enlisted> {
    Box::new(Bound(venue.clone(), Some(resource)))
}

pub(crate) fn bind_closing(venue: &Arc<dyn Venue>, action: Atm<'static, ()>) -> Atm<'static, ()> {
    let venue = venue.clone();
    Atm::new(move |cx: Cx| async move { run_inside(&*venue, || cx.start(action)).await })
}

/// Binds what a step has asked for. Its closing actions are isolated, and so await nothing.
pub(super) fn bind_effects(venue: &Arc<dyn Venue>, attempt: &mut Attempt) {
    let bind_hook = |hook: Hook| -> Hook {
        let mut bound = Bound(venue.clone(), Some(hook));
        Box::new(move || {
            let hook = bound.take();
            inside(&*bound.0, hook);
        })
    };
    *attempt.hooks() = attempt.hooks().drain(..).map(bind_hook).collect();
    for resource in attempt.resources().iter_mut() {
        let unbound = std::mem::replace(resource, Box::new(())).downcast().expect("it is enlisted");
        *resource = Box::new(bind_resource(venue, *unbound));
    }
}
