//! Runs an open transaction's root.

use std::future::poll_fn;
use std::panic::Location;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use stm_core::seam::{self, Host, Limits, Profile, Spawn, Watched};
use stm_core::{Exception, Options};

use super::session::{Session, Work};
use super::{Actor, exception_of};
use crate::action::{Atm, Running};
use crate::cx::Cx;

struct OpenBody<'a, T> {
    action: Atm<'a, T>,
    running: Option<Running<'a, T>>,
    value: Option<T>,
}

impl<'a, T: 'a> Work for OpenBody<'a, T> {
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
    let watched = Watched::start(options, source, true);
    let mut limits = Limits::if_any(options);
    let mut body = OpenBody { action, running: None, value: None };
    // After the body, and so dropped first: the body's values go when the transaction's claims have gone.
    let mut session = Session::new(Profile::new::<T>(options, false, host, watched.as_ref()));
    match poll_fn(|cx| session.poll(cx, &mut body, limits.as_mut())).await {
        Ok(()) => Ok(body.value.take().expect("a root that committed has returned")),
        Err(exception) => {
            watched.iter().for_each(|one| one.probe().note_failure(&exception));
            Err(exception)
        }
    }
}
