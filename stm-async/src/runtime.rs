//! All that knows tokio. Being inside a runtime's context does not mean that anybody drives it.

use std::hash::BuildHasher;
#[cfg(not(stm_shuttle))]
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::task::{Context, Waker};
use std::time::{Duration, Instant};

use futures::FutureExt;
use futures::channel::oneshot;
use futures::future::{BoxFuture, Shared, pending, poll_fn, select};
use rustc_hash::FxBuildHasher;
use stm_atm::open_seam::{Venue, spawn_on_pool};
use stm_atm::seam::{Runtime, clock};
use tokio::runtime::{Handle, Id, RuntimeFlavor, worker_index};
use tokio::task::AbortHandle;
use tokio::task::coop::{has_budget_remaining, poll_proceed};

/// Spends a unit of the task's budget, if there is one.
///
/// The caller yields by itself otherwise. Tokio's own wait leaves the waker with the scheduler, and lasts
/// until that renews the budget. Under a nested `block_on` the scheduler does neither.
#[inline]
pub(crate) fn try_spend_budget() -> bool {
    let spend =
        || poll_proceed(&mut Context::from_waker(Waker::noop())).map(|unit| unit.made_progress());
    has_budget_remaining() && spend().is_ready()
}

/// A current-thread runtime runs tasks only while some thread drives it. Unless this one does, the
/// fork runs on the library's threads, in the runtime's context, and still ends with the runtime.
pub(crate) fn spawn_fork(runtime: Handle, mut fork: BoxFuture<'static, ()>) {
    if runtime.runtime_flavor() != RuntimeFlavor::CurrentThread || worker_index().is_some() {
        return drop(runtime.spawn(fork));
    }
    let shutdown = shutdown_of(&runtime);
    let fork = poll_fn(move |cx| {
        let _context = runtime.enter();
        fork.poll_unpin(cx)
    });
    spawn_on_pool(select(shutdown, fork).map(drop).boxed());
}

fn current() -> Option<Id> {
    Some(Handle::try_current().ok()?.id())
}

struct Home(Handle);

pub(crate) fn venue() -> Option<Arc<dyn Venue>> {
    Some(Arc::new(Home(Handle::try_current().ok()?)))
}

impl Venue for Home {
    fn is_here(&self) -> bool {
        current() == Some(self.0.id())
    }

    fn enter(&self, work: &mut dyn FnMut()) {
        let _context = self.0.enter();
        work();
    }

    fn spawn(&self, task: BoxFuture<'static, ()>) {
        // A runtime that runs a service is being driven.
        drop(self.0.spawn(task));
    }
}

pub(crate) static CURRENT: Runtime = Runtime {
    identity: || current().map_or(0, |id| FxBuildHasher.hash_one(id)),
    #[cfg(not(stm_shuttle))]
    own_clock: || has_own_clock().then(|| Arc::new(Paused(Handle::current(), Arc::default())) as _),
    #[cfg(not(stm_shuttle))]
    now: || if has_own_clock() { tokio::time::Instant::now().into_std() } else { clock::now() },
    // A model's moments are of another type than tokio's, and no model runs a runtime.
    #[cfg(stm_shuttle)]
    own_clock: || None,
    #[cfg(stm_shuttle)]
    now: clock::now,
    start_timeout: |options| Box::new(crate::time::start_timeout(options)),
};

/// The clock of a paused runtime, and whether that has shut down.
#[cfg(not(stm_shuttle))]
struct Paused(Handle, Arc<AtomicBool>);

#[cfg(not(stm_shuttle))]
impl stm_atm::seam::Clock for Paused {
    fn now(&self) -> Option<Instant> {
        let _context = self.0.enter();
        (!self.1.load(Ordering::Acquire)).then(|| tokio::time::Instant::now().into_std())
    }

    fn wake_at(&self, at: Instant, waker: Waker) {
        /// Wakes as it is dropped, so that a shutdown does not lose the alarm.
        struct Ring(Waker, Option<Arc<AtomicBool>>);

        impl Drop for Ring {
            fn drop(&mut self) {
                self.1
                    .iter()
                    .for_each(|has_shut_down| has_shut_down.store(true, Ordering::Release));
                self.0.wake_by_ref();
            }
        }

        let ring = Ring(waker, Some(self.1.clone()));
        drop(self.0.spawn(async move {
            let mut ring = ring;
            tokio::time::sleep_until(at.into()).await;
            ring.1 = None;
        }));
    }
}

type Shutdown = Shared<oneshot::Receiver<()>>;

/// Ready when the runtime has dropped its tasks. One task serves all forks, since an undriven runtime
/// frees none.
fn shutdown_of(runtime: &Handle) -> Shutdown {
    static KNOWN: Mutex<Vec<(Id, Shutdown)>> = Mutex::new(Vec::new());
    let mut known = KNOWN.lock().unwrap_or_else(PoisonError::into_inner);
    if let Some((_, shutdown)) = known.iter().find(|(id, _)| *id == runtime.id()) {
        return shutdown.clone();
    }
    known.retain(|(_, shutdown)| shutdown.clone().now_or_never().is_none());
    let (alive, shutdown) = oneshot::channel();
    let shutdown = shutdown.shared();
    known.push((runtime.id(), shutdown.clone()));
    drop(known);
    runtime.spawn(pending::<()>().map(|()| drop(alive)));
    shutdown
}

/// Whether this thread drives a runtime whose time has been paused, and so is not the system's.
pub(crate) fn has_own_clock() -> bool {
    Handle::try_current().is_ok_and(|runtime| {
        runtime.runtime_flavor() == RuntimeFlavor::CurrentThread && {
            let (before, its_time) = (Instant::now(), tokio::time::Instant::now().into_std());
            !(before..=Instant::now()).contains(&its_time) && worker_index().is_some()
        }
    })
}

/// Tokio waits for about thirty years when it is asked for longer than its clock can count.
const FOR_EVER: Duration = Duration::from_secs(30 * 365 * 86_400);

/// Work that the current runtime does after a delay, unless this is dropped first.
pub(crate) struct Delayed(AbortHandle);

impl Delayed {
    pub(crate) fn spawn(delay: Duration, work: impl Future<Output = ()> + Send + 'static) -> Self {
        // A paused clock would skip ahead even to the end of time.
        let sleep = (delay < FOR_EVER).then(|| tokio::time::sleep(delay));
        Self(
            tokio::spawn(async move {
                match sleep {
                    Some(sleep) => sleep.await,
                    None => pending().await,
                }
                work.await;
            })
            .abort_handle(),
        )
    }
}

impl Drop for Delayed {
    fn drop(&mut self) {
        self.0.abort();
    }
}
