//! Runs plain transactions: one isolated action, from its first attempt to its commit.

use std::future::poll_fn;
use std::task::Poll;

use crate::attempt::{Attempt, Body, Ending, Keeping, run_hooks};
use crate::context;
use crate::diagnostics::probe::{Event, Probe, Watched};
use crate::error::{Exception, Misuse, Step, Stop};
use crate::options::{DEFAULT, Options, Preference};
use crate::priority::{GiveWay, Standing};
use crate::raw::log::{Detour, Refusal};
use crate::seam::{self, Departure, Guarded};
use crate::side::{self, Wakeups, Watch};
use crate::sync::{Instant, thread};
use crate::tx::Tx;
use crate::wait::{Limits, Listener, block_on};

/// Runs `action` atomically and in isolation, and blocks this thread while it retries.
///
/// The action may run several times, so leave side effects to [`Tx::on_commit`]. It sees tentative
/// state, and merges with an open transaction, only while it would retry on committed state.
///
/// ```
/// # use stm_core::{TVar, atomically};
/// let stock = TVar::new(3_u32);
/// atomically(|tx| {
///     let left = tx.read(&stock)?;
///     tx.check(left > 0)?;
///     tx.write(&stock, left - 1)
/// })?;
/// assert_eq!(stock.get(), 2);
/// # Ok::<(), stm_core::Exception>(())
/// ```
///
/// # Errors
/// What the action threw, or a [`Misuse`]. The transaction then has no effect.
#[inline]
pub fn atomically<T>(action: impl FnMut(&Tx) -> Step<T>) -> Result<T, Exception> {
    atomically_with(&DEFAULT, action)
}

/// [`atomically`], with options.
///
/// # Errors
/// Also a timeout or a cancellation.
#[inline]
pub fn atomically_with<T>(
    options: &Options,
    mut action: impl FnMut(&Tx) -> Step<T>,
) -> Result<T, Exception> {
    context::may_start(true)?;
    let mut run = Run::start(options, true)?;
    match run.attempt(&mut action) {
        Some(result) => result,
        None => block_on(run.persist(action)),
    }
}

/// [`atomically_with`] as a future.
pub async fn run_plain<T>(
    options: &Options,
    mut action: impl FnMut(&Tx) -> Step<T>,
) -> Result<T, Exception> {
    context::may_start(false)?;
    let mut run = Run::start(options, false)?;
    match run.attempt(&mut action) {
        Some(result) => result,
        None => run.persist(action).await,
    }
}

/// [`run_plain`] for the alarm thread. That stays in the engine throughout, so that it runs no
/// destructor, and would otherwise be refused as if inside a step.
pub(crate) async fn run_in_engine(
    mut action: impl FnMut(&Tx) -> Step<()>,
) -> Result<(), Exception> {
    let mut run = Run { in_engine: true, ..Run::start(&DEFAULT, false)? };
    match run.attempt(&mut action) {
        Some(result) => result,
        None => run.persist(action).await,
    }
}

/// What must happen before the next attempt.
enum Setback {
    Conflict,
    Retry(Watch),
    GiveWay(GiveWay),
}

impl Setback {
    fn report(&self, probe: &Probe) {
        match self {
            Self::Conflict => probe.note(Event::Conflict),
            Self::Retry(_) => probe.note(Event::Retry),
            Self::GiveWay(_) => probe.gives_way(),
        }
    }
}

/// What a transaction needs only if it is watched, or once an attempt has failed.
#[derive(Default)]
struct Struggle {
    standing: Standing,
    setback: Option<Setback>,
    giving_way_since: Option<Instant>,
    watched: Option<Watched>,
}

impl Struggle {
    fn detour(&mut self) -> Option<Box<Detour>> {
        let lease = self.standing.lease();
        let track = self.watched.as_ref().and_then(|watched| watched.probe().track());
        let tap = track.map(|track| track.tap_plain());
        (lease.is_some() || tap.is_some()).then(|| Box::new(Detour { view: None, lease, tap }))
    }
}

struct Run<'a> {
    options: &'a Options,
    blocking: bool,
    in_engine: bool,
    limits: Option<Box<Limits>>,
    struggle: Option<Box<Struggle>>,
}

impl<'a> Run<'a> {
    #[inline]
    fn start(options: &'a Options, blocking: bool) -> Result<Self, Exception> {
        let mut limits = None;
        if options.timeout.is_some() || options.token.is_some() {
            limits.insert(Box::new(Limits::start(options))).check_token()?;
        }
        let struggle = Watched::start(options)
            .map(|watched| Box::new(Struggle { watched: Some(watched), ..Struggle::default() }));
        Ok(Self { options, blocking, in_engine: false, limits, struggle })
    }

    #[inline]
    fn probe(&self) -> Option<&Probe> {
        Some(self.struggle.as_ref()?.watched.as_ref()?.probe())
    }

    fn struggle(&mut self) -> &mut Struggle {
        self.struggle.get_or_insert_default()
    }

    /// `None` leaves a setback.
    #[inline]
    fn attempt<T>(
        &mut self,
        action: &mut impl FnMut(&Tx) -> Step<T>,
    ) -> Option<Result<T, Exception>> {
        let detour = self.struggle.as_mut().and_then(|struggle| struggle.detour());
        let mut attempt = Attempt::begin(detour);
        let (ending, result) = attempt.run(action);
        let mut wakeups = Wakeups::default();
        let is_easy =
            ending == Ending::Returned && self.limits.is_none() && self.struggle.is_none();
        let committed = is_easy.then(|| attempt.tx.log.commit_directly(&mut wakeups));
        let ended = if committed == Some(Ok(())) {
            true
        } else {
            self.conclude(&mut attempt, ending, committed, &mut wakeups)
        };
        if !ended {
            drop(attempt);
            context::outside(|| drop(result));
            return None;
        }
        let hooks = attempt.take_hooks();
        wakeups.send();
        drop(attempt);
        if let Some(probe) = self.probe().filter(|_| result.is_ok()) {
            probe.note(Event::Commit);
        }
        run_hooks(hooks);
        Some(result.map_err(Stop::into_exception))
    }

    /// Everything but a first attempt's easy commit. True if the transaction has ended.
    #[inline(never)]
    fn conclude(
        &mut self,
        attempt: &mut Attempt,
        ending: Ending,
        tried: Option<Result<(), Refusal>>,
        wakeups: &mut Wakeups,
    ) -> bool {
        let setback = match ending {
            Ending::Returned => self.commit(attempt, tried, wakeups).err(),
            Ending::Threw => None,
            Ending::Retried | Ending::Conflicted => Some(Setback::Conflict),
        };
        if let Some(struggle) = &mut self.struggle {
            struggle.standing.release();
        }
        let Some(mut setback) = setback else { return true };
        attempt.tx.log.note_abort();
        let struggle = self.struggle();
        if ending == Ending::Retried {
            struggle.standing.retried();
            struggle.giving_way_since = None;
            let seniority = struggle.standing.seniority();
            setback = Setback::Retry(Watch::register(&mut attempt.tx.log, seniority.as_ref()));
        }
        struggle.setback = Some(setback);
        false
    }

    fn commit(
        &mut self,
        attempt: &mut Attempt,
        tried: Option<Result<(), Refusal>>,
        wakeups: &mut Wakeups,
    ) -> Result<(), Setback> {
        // The cancellation is reported before the next attempt.
        if self.limits.as_ref().is_some_and(|limits| limits.check_token().is_err()) {
            return Err(Setback::Conflict);
        }
        match tried.unwrap_or_else(|| attempt.tx.log.commit(None, wakeups)) {
            Ok(()) => Ok(()),
            Err(Refusal::Conflict) => Err(Setback::Conflict),
            Err(Refusal::Guarded) => self.commit_guarded(attempt, wakeups),
        }
    }

    fn commit_guarded(
        &mut self,
        attempt: &mut Attempt,
        wakeups: &mut Wakeups,
    ) -> Result<(), Setback> {
        let polite = self.options.preference == Preference::Reader;
        let struggle = self.struggle();
        let ticket = struggle.standing.ticket();
        let mut reserved = attempt.written().map(|var| side::reserved_against(var.cell(), ticket));
        if let Some(wait) = reserved.find_map(|wait| wait.filter(|_| polite)) {
            return Err(Setback::GiveWay(wait));
        }
        drop(reserved);
        loop {
            match attempt.commit_in(0, wakeups) {
                Ok(()) => return Ok(()),
                Err(Refusal::Conflict) => return Err(Setback::Conflict),
                Err(Refusal::Guarded) => {}
            }
            let since = polite.then_some(&mut struggle.giving_way_since);
            match seam::engine().commit(attempt, since) {
                Guarded::Committed => return Ok(()),
                Guarded::Conflict => return Err(Setback::Conflict),
                Guarded::GiveWay(wait) => return Err(Setback::GiveWay(wait)),
                Guarded::Moved => {}
            }
        }
    }

    async fn persist<T>(mut self, mut action: impl FnMut(&Tx) -> Step<T>) -> Result<T, Exception> {
        loop {
            let setback =
                self.struggle().setback.take().expect("a failed attempt leaves a setback");
            self.probe().inspect(|probe| setback.report(probe));
            match setback {
                Setback::Conflict => self.back_off().await?,
                Setback::GiveWay(mut wait) => self.within_limits(|cx| wait.poll(cx)).await?,
                Setback::Retry(watch) if watch.offered && !self.options.alone => {
                    drop(watch);
                    if let Some(value) = self.visit_engine(&mut action).await? {
                        return Ok(value);
                    }
                }
                Setback::Retry(watch) => {
                    if watch.is_hopeless() && self.limits.is_none() {
                        return Err(Exception::Misuse(Misuse::NeverWakes));
                    }
                    self.probe()
                        .inspect(|probe| probe.sleeps(watch.variables(), watch.woken().clone()));
                    let mut woken = Listener::new(watch.woken().clone());
                    self.within_limits(|cx| woken.poll(cx)).await?;
                }
            }
            self.probe().inspect(|probe| probe.runs());
            if !self.in_engine {
                context::may_start(false)?;
            }
            if let Some(result) = self.attempt(&mut action) {
                return result;
            }
        }
    }

    async fn back_off(&mut self) -> Result<(), Exception> {
        let conflicts = self.struggle().standing.conflicted();
        if let Some(limits) = &self.limits {
            // A conflict is not a wait, so even a zero timeout allows for a few.
            if conflicts > 16 { limits.check()? } else { limits.check_token()? }
        }
        match conflicts {
            ..=5 => (0..4 << conflicts).for_each(|_| std::hint::spin_loop()),
            _ if self.blocking => thread::yield_now(),
            _ => seam::yield_now().await,
        }
        Ok(())
    }

    /// The limits are heard first, so a stream of wake-ups cannot outlast them.
    async fn within_limits(
        &mut self,
        mut wait: impl FnMut(&mut std::task::Context<'_>) -> Poll<()>,
    ) -> Result<(), Exception> {
        poll_fn(|cx| match self.limits.as_mut().map(|limits| limits.poll(cx)) {
            Some(Poll::Ready(exception)) => Poll::Ready(Err(exception)),
            _ => wait(cx).map(Ok),
        })
        .await
    }

    /// Waits as a possible partner of open transactions. `None` once it need not wait any more.
    async fn visit_engine<T>(
        &mut self,
        action: &mut impl FnMut(&Tx) -> Step<T>,
    ) -> Result<Option<T>, Exception> {
        let standing = &mut self.struggle().standing;
        standing.release();
        let ticket = standing.ticket();
        let mut body = Keeping::new(action);
        let mut guest = seam::engine().adopt(self.options, ticket, self.probe().cloned());
        let limits = &mut self.limits;
        match poll_fn(|cx| guest.poll(cx, &mut body, limits.as_deref_mut())).await? {
            Departure::Committed => body.into_result().map(Some).map_err(Stop::into_exception),
            Departure::Unblocked(reservation) => {
                body.discard();
                self.struggle().standing.inherit(reservation);
                Ok(None)
            }
        }
    }
}
