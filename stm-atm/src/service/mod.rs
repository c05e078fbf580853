//! Endpoints, and the services that answer their calls.
//!
//! A service is a handler and a count of places. A call takes a place, runs the handler as a participant
//! of the caller's own transaction, and hands the place back. Nothing merges, and the future that runs
//! the service only lists it at its endpoint and waits for that to be closed.

pub(crate) mod admission;
pub(crate) mod closing;
pub(crate) mod endpoint;

use std::fmt;
use std::panic::Location;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Weak};

use futures::FutureExt;
use futures::channel::oneshot;
use futures::future::BoxFuture;
use stm_core::seam::explored::{self, Purpose};
use stm_core::seam::parts::Places;
use stm_core::seam::{self, Host};

use self::closing::Usage;
use self::endpoint::{Endpoint, Office};
use crate::driver::{run_open_at, spawn_on_pool, venue};
use crate::engine::Venue;
use crate::{Cx, Exception, Options, Step, TVar, Tx, domain, explore, isolated};

type Handler<Q, A> = Arc<dyn Fn(Cx, Q) -> BoxFuture<'static, Step<A>> + Send + Sync>;
type Launch = dyn Fn(usize, Options, Host, Option<Arc<dyn Venue>>) -> BoxFuture<'static, Result<(), Exception>>
    + Send
    + Sync;

/// An endpoint with its handler, from [`Endpoint::service`]. Run it here, or with `stm_async::serve`.
#[derive(Clone)]
#[must_use = "a service does nothing until it is run"]
pub struct Service {
    limit: usize,
    backlog: usize,
    run: Arc<Launch>,
}

/// One run of a service.
pub(crate) struct Serving<Q, A> {
    places: Places,
    /// Its limit plus its backlog.
    capacity: usize,
    handler: Handler<Q, A>,
    venue: Option<Arc<dyn Venue>>,
    has_stopped: AtomicBool,
    was_called: AtomicBool,
}

/// A run, as its endpoint lists it. Its future keeps both parts alive. Once the endpoint is closed, only the
/// attempts that have called keep the token.
struct Listed<Q, A> {
    serving: Weak<Serving<Q, A>>,
    usage: Usage,
}

impl<Q, A> Clone for Listed<Q, A> {
    fn clone(&self) -> Self {
        Self { serving: self.serving.clone(), usage: self.usage.clone() }
    }
}

/// A call that has a place.
pub(crate) struct Placed<Q, A> {
    serving: Arc<Serving<Q, A>>,
    /// Absent if the call is made while its service drains.
    token: Option<Arc<dyn Send + Sync>>,
}

impl<Q: 'static, A: 'static> Serving<Q, A> {
    #[inline]
    fn has_stopped(&self) -> bool {
        self.has_stopped.load(Ordering::SeqCst)
    }
}

impl<Q, A> Clone for Placed<Q, A> {
    fn clone(&self) -> Self {
        Self { serving: self.serving.clone(), token: self.token.clone() }
    }
}

impl<Q: 'static, A: 'static> Placed<Q, A> {
    /// Runs the handler.
    #[inline]
    pub(crate) async fn handle(self, cx: &Cx, request: Q) -> Step<A> {
        let (serving, handle) = (&*self.serving, &cx.actor().0);
        // The service may have stopped just before the place was taken, and so have missed this call.
        if serving.has_stopped() {
            domain::recall(&serving.places.pool());
            return std::future::pending().await;
        }
        if !serving.was_called.load(Ordering::Relaxed) {
            serving.was_called.store(true, Ordering::Relaxed);
        }
        handle.own.has_place.store(true, Ordering::Relaxed);
        self.token.into_iter().for_each(|token| handle.root().keeps.add(token));
        if explore::has_stage() && (serving.capacity < usize::MAX || explore::has_last_place(cx)) {
            // Others may find the service full, even if its handler takes no step.
            Box::pin(explore::linger(cx)).await?;
        }
        let is_here = |venue: &&Arc<dyn Venue>| {
            !handle.profile().host.blocks && handle.venue.get().is_none() && venue.is_here()
        };
        let Some(venue) = serving.venue.as_ref().filter(|venue| !is_here(venue)) else {
            return (serving.handler)(cx.clone(), request).await;
        };
        handle.venue.set(venue.clone());
        venue::run_inside(&**venue, || (serving.handler)(cx.clone(), request)).await
    }
}

impl<Q: Clone + Send + Sync + 'static, A: Clone + Send + Sync + 'static> Endpoint<Q, A> {
    /// A service that runs `handler` for each call, with at most `limit` running at once.
    ///
    /// The handler is part of its caller's transaction, and is polled by the call, in the runtime that runs
    /// the service. One that has returned no longer counts, so a transaction may call any number of times.
    /// If it throws, it is undone, and the call throws that exception. Its panic, its fork's exception and
    /// its resource's refusal end the caller's transaction. The service goes on.
    ///
    /// Further callers queue in order of arrival, up to the [backlog](Service::backlog). One that is too near
    /// its [timeout](Options::timeout) to finish goes behind the others.
    ///
    /// ```
    /// # use stm_atm::{Atm, atomic, atomically, meetings::Endpoint};
    /// let squares = Endpoint::new();
    /// let service = squares.service(8, async |_, n: u32| Ok(n * n));
    /// std::thread::scope(|scope| {
    ///     scope.spawn(|| service.run().unwrap());
    ///     let both = Atm::new(async |cx| Ok(cx.run(squares.call(3)).await? + cx.run(squares.call(4)).await?));
    ///     assert_eq!(atomic(both).unwrap(), 25);
    ///     atomically(|tx| squares.close(tx)).unwrap();
    /// });
    /// ```
    ///
    /// # Panics
    /// If `limit` is 0.
    #[track_caller]
    pub fn service<F, Fut>(&self, limit: usize, handler: F) -> Service
    where
        F: FnOnce(Cx, Q) -> Fut + Clone + Send + Sync + 'static,
        Fut: Future<Output = Step<A>> + Send + 'static,
    {
        assert!(limit > 0, "a service needs a limit of at least 1");
        let (endpoint, source) = (self.0.clone(), Location::caller());
        let handler: Handler<Q, A> =
            Arc::new(move |cx, request| handler.clone()(cx, request).boxed());
        let run = move |capacity, options, host, venue| {
            let name = format!("{}: places", endpoint.name);
            let places = endpoint.board.label().apply(|| Places::named(name, limit));
            let (handler, (has_stopped, was_called)) = (handler.clone(), Default::default());
            let serving = Serving { places, capacity, handler, venue, has_stopped, was_called };
            serve(endpoint.clone(), Arc::new(serving), (options, host, source)).boxed()
        };
        Service { limit, backlog: usize::MAX, run: Arc::new(run) }
    }
}

/// Takes a service off its endpoint's list when its run ends or is dropped.
struct Listing<Q: 'static, A: 'static> {
    services: TVar<Vec<Listed<Q, A>>>,
    serving: Weak<Serving<Q, A>>,
}

impl<Q, A> Drop for Listing<Q, A> {
    fn drop(&mut self) {
        let (services, own) = (self.services.clone(), self.serving.clone());
        let serving =
            own.upgrade().inspect(|serving| serving.has_stopped.store(true, Ordering::SeqCst));
        serving.inspect(|serving| domain::recall(&serving.places.pool()));
        seam::commit_soon(move |tx| {
            tx.update(&services, |all| all.retain(|other| !other.serving.ptr_eq(&own)))
        });
    }
}

async fn serve<Q: Clone + Send + Sync + 'static, A: Clone + Send + Sync + 'static>(
    endpoint: Arc<Office<Q, A>>,
    serving: Arc<Serving<Q, A>>,
    (options, host, source): (Options, Host, &'static Location<'static>),
) -> Result<(), Exception> {
    let listing =
        Listing { services: endpoint.services.clone(), serving: Arc::downgrade(&serving) };
    let (in_use, has_ended) = oneshot::channel();
    let token: Arc<dyn Send + Sync> = Arc::new(in_use);
    let usage = Usage { token: Arc::downgrade(&token), has_ended: has_ended.shared() };
    let listed = Listed { serving: listing.serving.clone(), usage };
    let list = |tx: &Tx| tx.update(&listing.services, |all| all.push(listed.clone()));
    explored::announce(Purpose::Listing);
    seam::run_plain_on(&Options::new(), list, host, source).await?;
    // As an open transaction, this keeps the endpoint in one domain, where all its callers then begin.
    let options = options.alone();
    let closing = isolated(|tx: &Tx| {
        tx.check(endpoint.board.is_closed(tx)?)?;
        tx.read(&endpoint.drain)
    });
    let drain = loop {
        let mut options = options.clone();
        let _timeout = host.runtime.map(|runtime| (runtime.start_timeout)(&mut options));
        if seam::token(&options).is_none() && seam::timeout(&mut options).is_none() {
            explored::announce(Purpose::AwaitingClose);
        }
        let ended = run_open_at(&options, closing.clone(), host, source).await;
        // A caller that has not ended yet makes the next period a busy one too.
        let is_in_use = Arc::strong_count(&token) > 1;
        let was_busy = serving.was_called.swap(is_in_use, Ordering::Relaxed) || is_in_use;
        if !(was_busy && matches!(ended, Err(Exception::TimedOut))) {
            break ended?;
        }
    };
    drop(token);
    let _ = listed.usage.has_ended.await;
    if let Some(drain) = drain {
        drain.wait().await;
    }
    Ok(())
}

/// Where the handlers of a service run that blocks a thread: anywhere, with their forks on the pool.
struct Threads;

impl Venue for Threads {
    fn is_here(&self) -> bool {
        false
    }

    fn enter(&self, work: &mut dyn FnMut()) {
        work();
    }

    fn spawn(&self, task: BoxFuture<'static, ()>) {
        spawn_on_pool(task);
    }
}

impl Service {
    /// Has a call throw [`Overloaded`](admission::Overloaded) at once if the service is full and this many
    /// callers are queuing already. Without this, any number may queue.
    pub fn backlog(self, callers: usize) -> Self {
        Self { backlog: callers, ..self }
    }

    /// Serves until the endpoint is closed and the transactions that have called have ended. It blocks this
    /// thread, but the handlers run on their callers'.
    ///
    /// # Errors
    /// A [`Misuse`](crate::Misuse).
    pub fn run(&self) -> Result<(), Exception> {
        self.run_with(&Options::new())
    }

    /// [`run`](Self::run), with options for its wait. A handler runs under those of its caller.
    ///
    /// # Errors
    /// Also a cancellation, after which the calls under way are undone and wait for another service. Or a
    /// timeout, once the service has been idle for between that long and twice as long.
    pub fn run_with(&self, options: &Options) -> Result<(), Exception> {
        seam::may_start(true)?;
        seam::block_on(run_service(
            options.clone(),
            self.clone(),
            Host::THREAD,
            Some(Arc::new(Threads)),
        ))
    }
}

impl fmt::Debug for Service {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Service").field("limit", &self.limit).finish_non_exhaustive()
    }
}

/// Runs a service. Its handlers run in `venue`, or else wherever their callers do.
pub async fn run_service(
    options: Options,
    service: Service,
    host: Host,
    venue: Option<Arc<dyn Venue>>,
) -> Result<(), Exception> {
    seam::may_start(false)?;
    (service.run)(service.limit.saturating_add(service.backlog), options, host, venue).await
}
