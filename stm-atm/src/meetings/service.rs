//! A loop that serves an endpoint, with a handler for each call up to a limit.
//!
//! Each server is a task that runs one transaction after another. [`Staff`] counts them, and a caller
//! on the same executor may take a [loan](super::loan) and do without one.

use std::fmt;
use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, Location, resume_unwind};

use futures::FutureExt;
use futures::future::Abortable;
use stm_core::seam;
use stm_core::seam::sync::Arc;

use super::Endpoint;
use super::loan::{IsAtHome, Terms};
use super::staff::{News, Staff};
use crate::containers::Closed;
use crate::driver::{run_open_at, spawn_on_pool};
use crate::engine::Spawn;
use crate::{Atm, Cx, Exception, Options, Step, Tx};

/// An endpoint with its handler, from [`Endpoint::service`]. Run it here, or with `stm_async::serve`.
#[derive(Clone)]
#[must_use = "a service does nothing until it is run"]
pub struct Service {
    limit: usize,
    /// Makes a server's transaction, which gives whether the server is to go on.
    turn: Arc<dyn Fn(Arc<Staff>) -> Atm<'static, bool> + Send + Sync>,
    /// Lends seats until the result is dropped.
    lend: Arc<dyn Fn(Terms) -> Box<dyn Send> + Send + Sync>,
    source: &'static Location<'static>,
}

impl<Q: Clone + Send + Sync + 'static, A: Clone + Send + Sync + 'static> Endpoint<Q, A> {
    /// A service that starts `handler` for each call as it comes, with at most `limit` running at once.
    ///
    /// A handler that has replied no longer counts, so one transaction may call any number of times.
    /// What it throws goes to its caller, as with [`serve_relaying`](Self::serve_relaying). Its panic,
    /// its fork's exception and its resource's refusal end the caller's transaction as if they were that
    /// one's own. The service goes on.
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
        let (desk, lent) = (self.0.desk.clone(), handler.clone());
        let lend = move |terms| {
            let handler = lent.clone();
            let handler = Box::new(move |cx, request| handler.clone()(cx, request).boxed());
            Box::new(desk.clone().list(terms, handler)) as Box<dyn Send>
        };
        let (board, entry) = (self.0.board.clone(), self.0.desk.enter_handler());
        let turn = move |staff: Arc<Staff>| {
            let _entry = &entry;
            let (board, handler) = (board.clone(), handler.clone());
            Atm::new(move |cx: Cx| async move {
                let Some(mut seat) = staff.seat() else { return Ok(false) };
                let take = cx.isolated(|tx| board.take(tx, None, |_| true));
                let call = cx.catch(async |_| take.await.map(Some), async |_, Closed| Ok(None));
                let Some((request, reply)) = call.await? else {
                    // It keeps its seat until the closing is sure, so that nobody is started in its place.
                    let seat = Arc::new(seat);
                    let confirm = |tx: &Tx| {
                        let seat = seat.clone();
                        tx.on_commit(move || seat.close())
                    };
                    return cx.isolated(confirm).await.map(|()| false);
                };
                seat.take_call();
                let relay = reply.relay(&cx, |cx| handler(cx, request));
                cx.on_behalf_of(reply.caller(), relay).await.map(|()| true)
            })
        };
        Service { limit, turn: Arc::new(turn), lend: Arc::new(lend), source: Location::caller() }
    }
}

impl Service {
    /// Serves until the endpoint is closed and the calls under way have ended. It blocks this thread,
    /// and runs the handlers on the pool that runs forks.
    ///
    /// # Errors
    /// A [`Misuse`](crate::Misuse), or [`Exception::Cancelled`] if the servers' executor has shut down.
    /// The calls under way are then undone, and wait for another server.
    ///
    /// # Panics
    /// If a handler's `on_commit` hook, or the commit of its resource, does so in a server.
    pub fn run(&self) -> Result<(), Exception> {
        self.run_with(&Options::new())
    }

    /// [`run`](Self::run), with options for each server's transaction.
    ///
    /// # Errors
    /// Also a cancellation, or a timeout, which counts the wait for a call.
    pub fn run_with(&self, options: &Options) -> Result<(), Exception> {
        seam::may_start(true)?;
        seam::block_on(run_service(options.clone(), self.clone(), spawn_on_pool, None))
    }
}

impl fmt::Debug for Service {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Service").field("limit", &self.limit).finish_non_exhaustive()
    }
}

/// Stops the servers when a run ends or is dropped.
struct Dismissal(Arc<Staff>);

impl Drop for Dismissal {
    fn drop(&mut self) {
        self.0.dismiss();
    }
}

/// Runs a service, with `spawn` to start its servers and their forks. With `is_at_home`, callers that
/// have the same `spawn` may run handlers themselves, under their own options.
pub async fn run_service(
    options: Options,
    service: Service,
    spawn: Spawn,
    is_at_home: Option<IsAtHome>,
) -> Result<(), Exception> {
    seam::may_start(false)?;
    let staff = Staff::new(service.limit, is_at_home.is_some());
    let (turn, _dismissal) = ((service.turn)(staff.clone()), Dismissal(staff.clone()));
    let mut listing = is_at_home
        .map(|is_at_home| (service.lend)(Terms { spawn, is_at_home, notice: staff.enrol().0 }));
    loop {
        let is_lending = listing.is_some();
        match poll_fn(|cx| staff.poll_news(cx, is_lending)).await {
            News::Hire => {
                let (options, turn, source) = (options.clone(), turn.clone(), service.source);
                let its_staff = staff.clone();
                hire(&staff, spawn, async move {
                    while run_open_at(&options, turn.clone(), spawn, source).await?
                        && its_staff.keep_on()
                    {}
                    Ok(())
                });
            }
            News::Closed => listing = None,
            News::Over(None) => return Ok(()),
            News::Over(Some(Ok(exception))) => return Err(exception),
            News::Over(Some(Err(payload))) => resume_unwind(payload),
        }
    }
}

fn hire(
    staff: &Arc<Staff>,
    spawn: Spawn,
    server: impl Future<Output = Result<(), Exception>> + Send + 'static,
) {
    let (mut notice, registration) = staff.enrol();
    notice.is_cut_short = true;
    spawn(Box::pin(async move {
        let mut notice = notice;
        let server = AssertUnwindSafe(Abortable::new(server, registration));
        match server.catch_unwind().await {
            Ok(Ok(Err(exception))) => notice.fail(Ok(exception)),
            Err(payload) => notice.fail(Err(payload)),
            Ok(_) => {}
        }
        notice.is_cut_short = false;
    }));
}
