//! Runs an open transaction's root.

use std::panic::Location;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use pin_project::pin_project;
use stm_core::seam::{self, Host, Limits, Profile, Spawn, Watched};
use stm_core::{Exception, Options};

use super::session::{Session, Work};
use super::{Actor, exception_of};
use crate::action::{Atm, Running};
use crate::cx::Cx;

struct Body<'a, T> {
    action: Atm<'a, T>,
    running: Option<Running<'a, T>>,
    value: Option<T>,
}

impl<'a, T: 'a> Work for Body<'a, T> {
    fn poll(&mut self, cx: &mut Context<'_>, root: &Actor) -> Poll<Result<(), Exception>> {
        let start = || self.action.clone().start(Cx::new(root.clone()));
        let running = self.running.get_or_insert_with(start);
        let result = ready!(root.perform(|| Pin::new(running).poll(cx)));
        self.running = None;
        Poll::Ready(result.map(|value| self.value = Some(value)).map_err(exception_of))
    }

    fn discard(&mut self) {
        (self.running, self.value) = (None, None);
    }
}

#[pin_project]
struct Root<'a, T> {
    session: Session,
    /// After the session, and so dropped when the transaction's claims are gone.
    body: Body<'a, T>,
    limits: Limits,
}

impl<'a, T: 'a> Future for Root<'a, T> {
    type Output = Result<T, Exception>;

    fn poll(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let this = self.project();
        ready!(this.session.poll(cx, this.body, Some(this.limits)))?;
        Poll::Ready(Ok(this.body.value.take().expect("a root that committed has returned")))
    }
}

/// Runs `action` as one transaction, with `spawn` to start its forks.
#[track_caller]
pub fn run_open<'o, 'a, T: 'a>(
    options: &'o Options,
    action: Atm<'a, T>,
    spawn: Spawn,
) -> impl Future<Output = Result<T, Exception>> + use<'o, 'a, T> {
    run_open_at(options, action, Host::spawning(spawn), Location::caller())
}

/// [`run_open`], for a runner that has been called at `source`.
pub async fn run_open_at<'a, T: 'a>(
    options: &Options,
    action: Atm<'a, T>,
    host: Host,
    source: &'static Location<'static>,
) -> Result<T, Exception> {
    seam::may_start(false)?;
    super::install();
    let (limits, watched) = (Limits::start(options), Watched::start(options, source, true));
    let session = Session::new(Profile::new::<T>(options, false, host, watched.as_ref()));
    let result = Root { session, body: Body { action, running: None, value: None }, limits }.await;
    result
        .inspect_err(|exception| watched.iter().for_each(|one| one.probe().note_failure(exception)))
}
