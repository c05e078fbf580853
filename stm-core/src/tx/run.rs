//! Runs plain transactions: one isolated action, from its first attempt to its commit.

use std::future::poll_fn;
use std::ops::ControlFlow::{self, Break, Continue};
use std::panic::Location;

use crate::diagnostics::Variable;
use crate::diagnostics::probe::{Event, Probe, Watched};
use crate::error::{Exception, Misuse, Step, Stop};
use crate::options::{CancelToken, DEFAULT, Options, Preference};
use crate::raw::context::{self, Place};
use crate::raw::log::Refusal;
use crate::raw::side::{self, Wakeups, Watch};
use crate::seam::{self, Profile};
use crate::sync::{Instant, thread};
use crate::tx::Tx;
use crate::tx::attempt::{Attempt, Ending, Keeping, run_hooks};
use crate::tx::explored;
use crate::wait::line::Spots;
use crate::wait::standing::{GiveWay, Standing};
use crate::wait::{Host, Limited, Limits, block_on};

/// Checks that a transaction may start here.
#[inline]
pub fn may_start(blocking: bool) -> Result<(), Exception> {
    match context::place() {
        Place::InStep => Err(Exception::Misuse(Misuse::NestedTransaction)),
        Place::BetweenSteps if blocking => Err(Exception::Misuse(Misuse::BlockingBetweenSteps)),
        _ => Ok(()),
    }
}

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
#[track_caller]
pub fn atomically<T>(action: impl FnMut(&Tx) -> Step<T>) -> Result<T, Exception> {
    atomically_with(DEFAULT, action)
}

/// [`atomically`], with options.
///
/// # Errors
/// Also a timeout or a cancellation.
#[inline]
#[track_caller]
pub fn atomically_with<T>(
    options: &Options,
    mut action: impl FnMut(&Tx) -> Step<T>,
) -> Result<T, Exception> {
    match try_simply(options, &mut action) {
        Ok(value) => Ok(value),
        Err(first) => run_blocking(options, first, &mut action, Location::caller()),
    }
}

#[inline(never)]
fn run_blocking<T>(
    options: &Options,
    first: Unfinished<T>,
    action: &mut dyn FnMut(&Tx) -> Step<T>,
    source: &'static Location<'static>,
) -> Result<T, Exception> {
    let Unfinished { first, began } = match try_again(options, first) {
        Ok(value) => return Ok(value),
        Err(unfinished) => unfinished,
    };
    let mut run = Run::new(options, began, Host::THREAD, source);
    let result = run.begin(first, action).unwrap_or_else(|| block_on(run.persist(action)));
    run.report(result)
}

/// [`atomically_with`] as a future.
#[track_caller]
pub fn run_plain<T, F: FnMut(&Tx) -> Step<T>>(
    options: &Options,
    action: F,
) -> impl Future<Output = Result<T, Exception>> + use<'_, T, F> {
    run_plain_on(options, action, Host::UNKNOWN, Location::caller())
}

/// [`run_plain`], on an executor that is known.
pub async fn run_plain_on<T>(
    options: &Options,
    mut action: impl FnMut(&Tx) -> Step<T>,
    host: Host,
    source: &'static Location<'static>,
) -> Result<T, Exception> {
    match start_plain(options, &mut action, host, source) {
        Break(result) => result,
        Continue(waiting) => waiting.finish(action).await,
    }
}

/// The part of [`run_plain_on`] that never waits, and so needs no future.
#[inline(always)]
pub fn start_plain<'a, T>(
    options: &'a Options,
    action: &mut impl FnMut(&Tx) -> Step<T>,
    host: Host,
    source: &'static Location<'static>,
) -> ControlFlow<Result<T, Exception>, Waiting<'a>> {
    // One that is being explored must wait for its turn.
    let first = match explored::is_on() {
        true => Err(Unfinished { first: None, began: None }),
        false => try_simply(options, action),
    };
    match first {
        Ok(value) => Break(Ok(value)),
        Err(unfinished) => go_on(options, unfinished, action, host, source),
    }
}

#[inline(never)]
fn go_on<'a, T>(
    options: &'a Options,
    unfinished: Unfinished<T>,
    action: &mut dyn FnMut(&Tx) -> Step<T>,
    host: Host,
    source: &'static Location<'static>,
) -> ControlFlow<Result<T, Exception>, Waiting<'a>> {
    let Unfinished { first, began } = match try_again(options, unfinished) {
        Ok(value) => return Break(Ok(value)),
        Err(unfinished) => unfinished,
    };
    let mut run = Box::new(Run::new(options, began, host, source));
    match run.begin(first, action) {
        Some(result) => Break(run.report(result)),
        None => Continue(Waiting(run)),
    }
}

/// A transaction that has met a setback. It is boxed, to keep small the future of one that never does.
pub struct Waiting<'a>(Box<Run<'a>>);

impl Waiting<'_> {
    /// Runs it to its end.
    pub async fn finish<T>(
        mut self,
        mut action: impl FnMut(&Tx) -> Step<T>,
    ) -> Result<T, Exception> {
        let result = self.0.persist(&mut action).await;
        self.0.report(result)
    }
}

/// A transaction that has not committed at once.
struct Unfinished<T> {
    /// An attempt whose action has run, if there was one.
    first: Option<(Attempt, Step<T>)>,
    /// The moment from which its timeout counts.
    began: Option<Instant>,
}

/// Most transactions are not watched, and commit at once. For them this is all.
#[inline(always)]
fn try_simply<T>(
    options: &Options,
    action: &mut impl FnMut(&Tx) -> Step<T>,
) -> Result<T, Unfinished<T>> {
    let began = Limits::beginning(options);
    if !is_unobserved(options) || is_cancelled(options) {
        return Err(Unfinished { first: None, began });
    }
    let attempt = Attempt::open();
    let first = match action(attempt.tx()) {
        Ok(value) if !is_cancelled(options) => match attempt.commit_simply() {
            None => return Ok(value),
            Some(attempt) => (attempt, Ok(value)),
        },
        result => (attempt, result),
    };
    Err(Unfinished { first: Some(first), began })
}

/// Whether a transaction may start here, and nothing will watch it.
#[inline(always)]
pub(super) fn is_unobserved(options: &Options) -> bool {
    context::place() == Place::Outside && !Watched::is_wanted(options)
}

#[inline(always)]
fn is_cancelled(options: &Options) -> bool {
    options.token.as_ref().is_some_and(CancelToken::is_cancelled)
}

/// Goes on from [`try_simply`] for the next commonest transactions, which have hooks and still commit at once.
#[inline(always)]
fn try_again<T>(options: &Options, unfinished: Unfinished<T>) -> Result<T, Unfinished<T>> {
    let first = match unfinished.first {
        Some((attempt, Ok(value))) if !is_cancelled(options) => match attempt.commit_with_hooks() {
            None => return Ok(value),
            Some(attempt) => Some((attempt, Ok(value))),
        },
        first => first,
    };
    Err(Unfinished { first, ..unfinished })
}

/// What must happen before the next attempt.
enum Setback {
    Conflict,
    /// With the variables that it waits on, if it is watched.
    Retry(Watch, Vec<Variable>),
    /// To a reservation.
    GiveWay(GiveWay),
    /// It writes what the open engine guards, or only that engine can keep its reads and writes safe
    /// while its resources prepare.
    NeedsEngine,
}

impl Setback {
    fn report(&self, probe: &Probe) {
        match self {
            Self::Conflict => probe.note(Event::Conflict),
            Self::Retry(..) => probe.note(Event::Retry),
            Self::GiveWay(_) => probe.gives_way(),
            Self::NeedsEngine => {}
        }
    }
}

struct Run<'a> {
    options: &'a Options,
    host: Host,
    source: &'static Location<'static>,
    limits: Option<Limits>,
    standing: Standing,
    /// Before `watched`, so that a monitor sees no rest before the turn has been passed on.
    places: Spots,
    setback: Option<Setback>,
    watched: Option<Watched>,
}

impl<'a> Run<'a> {
    fn new(
        options: &'a Options,
        began: Option<Instant>,
        host: Host,
        source: &'static Location<'static>,
    ) -> Self {
        Self {
            options,
            host,
            source,
            limits: options.has_limits().then(|| Limits::since(options, began)),
            standing: Standing::default(),
            places: Spots::default(),
            setback: None,
            watched: None,
        }
    }

    fn start(&mut self) -> Result<(), Exception> {
        self.limits.as_ref().map_or(Ok(()), Limits::check_token)?;
        self.watched = Watched::start(self.options, self.source, false);
        Ok(())
    }

    /// Sees the first attempt through. `None` leaves a setback.
    fn begin<T>(
        &mut self,
        first: Option<(Attempt, Step<T>)>,
        action: &mut dyn FnMut(&Tx) -> Step<T>,
    ) -> Option<Result<T, Exception>> {
        if let Some((attempt, result)) = first {
            return self.end_attempt(attempt, result);
        }
        match may_start(self.host.blocks).and_then(|()| self.start()) {
            // It waits for its turn in the open engine.
            Ok(()) if !self.host.blocks && explored::is_on() => {
                explored::choices(|choices| choices.source = Some(self.source));
                self.setback = Some(Setback::NeedsEngine);
                None
            }
            Ok(()) => self.attempt(action),
            Err(exception) => Some(Err(exception)),
        }
    }

    fn report<T>(&self, result: Result<T, Exception>) -> Result<T, Exception> {
        result.inspect_err(|exception| {
            self.probe().into_iter().for_each(|probe| probe.note_failure(exception))
        })
    }

    fn probe(&self) -> Option<&Probe> {
        self.watched.as_ref().map(Watched::probe)
    }

    /// `None` leaves a setback.
    fn attempt<T>(
        &mut self,
        action: &mut (impl FnMut(&Tx) -> Step<T> + ?Sized),
    ) -> Option<Result<T, Exception>> {
        let mut attempt = self.open_attempt();
        let result = action(attempt.tx());
        // Typically one that has waited and been woken.
        let is_ordinary = self.limits.is_none() && self.watched.is_none();
        if result.is_ok() && is_ordinary && self.standing.is_untroubled() {
            match attempt.commit_simply() {
                None => {
                    self.stop_waiting();
                    return Some(result.map_err(Stop::into_exception));
                }
                Some(unfinished) => attempt = unfinished,
            }
        }
        self.end_attempt(attempt, result)
    }

    /// Passes on its turn in each line. No log is open.
    fn stop_waiting(&mut self) {
        self.standing.end_hold();
        self.places.leave();
    }

    fn open_attempt(&mut self) -> Attempt {
        let tap = self.probe().and_then(Probe::track).map(|track| track.tap_plain());
        Attempt::begin(self.standing.detour(tap))
    }

    fn end_attempt<T>(
        &mut self,
        attempt: Attempt,
        result: Step<T>,
    ) -> Option<Result<T, Exception>> {
        let result = attempt.tx().close(result);
        if self.conclude(attempt, result.is_ok()) {
            return Some(result.map_err(Stop::into_exception));
        }
        context::outside(|| drop(result));
        None
    }

    /// Commits and runs the hooks, or leaves a setback. True if the transaction has ended.
    fn conclude(&mut self, mut attempt: Attempt, is_value: bool) -> bool {
        let mut wakeups = Wakeups::default();
        let ending = attempt.ending(is_value);
        let setback = match ending {
            Ending::Returned => self.commit(&mut attempt, &mut wakeups).err(),
            Ending::Threw => None,
            Ending::Retried | Ending::Conflicted => Some(Setback::Conflict),
        };
        self.standing.release();
        let Some(setback) = setback else {
            let hooks = attempt.take_hooks();
            wakeups.send();
            drop(attempt);
            self.stop_waiting();
            self.probe().filter(|_| is_value).inspect(|probe| probe.note(Event::Commit));
            run_hooks(hooks);
            return true;
        };
        attempt.log().note_abort();
        self.standing.learn_from(&attempt);
        self.setback = Some(if ending == Ending::Retried { self.retry(attempt) } else { setback });
        false
    }

    fn retry(&mut self, mut attempt: Attempt) -> Setback {
        self.standing.retried();
        let waits_on = self.probe().map_or_else(Vec::new, |_| Variable::read_by(attempt.log()));
        let watch = self.places.sleep(attempt.log(), &mut self.standing, self.options.alone);
        let large = attempt.large_requests();
        drop(attempt);
        self.standing.refused(large);
        self.places.leave_stale();
        Setback::Retry(watch, waits_on)
    }

    fn commit(&mut self, attempt: &mut Attempt, wakeups: &mut Wakeups) -> Result<(), Setback> {
        // The cancellation is reported before the next attempt.
        if self.limits.as_ref().is_some_and(|limits| limits.check_token().is_err()) {
            return Err(Setback::Conflict);
        } else if !attempt.resources().is_empty() {
            return Err(Setback::NeedsEngine);
        }
        let held = self.places.held_back(attempt.log(), self.standing.age());
        if let Some(wait) = held.filter(|_| self.options.preference == Preference::Reader) {
            self.standing.ticket();
            return Err(Setback::GiveWay(wait));
        }
        let mut committed = attempt.log().commit(true, wakeups);
        if committed == Err(Refusal::Reserved) {
            let ticket = self.standing.ticket();
            let wait = attempt.written().find_map(|var| side::reserved_against(var.cell(), ticket));
            if let Some(wait) = wait.filter(|_| self.options.preference == Preference::Reader) {
                return Err(Setback::GiveWay(GiveWay::to(wait)));
            }
            committed = attempt.log().commit(false, wakeups);
        }
        committed.map_err(|refusal| match refusal {
            Refusal::Linked => Setback::NeedsEngine,
            Refusal::Conflict | Refusal::Reserved => Setback::Conflict,
        })
    }

    async fn persist<T>(
        &mut self,
        action: &mut (impl FnMut(&Tx) -> Step<T> + ?Sized),
    ) -> Result<T, Exception> {
        loop {
            let setback = self.setback.take().expect("a failed attempt leaves a setback");
            self.probe().inspect(|probe| setback.report(probe));
            match setback {
                Setback::Conflict => self.back_off().await?,
                Setback::GiveWay(mut wait) => {
                    Limited::new(self.limits.as_mut(), poll_fn(|cx| wait.poll(cx))).await?
                }
                Setback::Retry(mut watch, waits_on) if !watch.offered || self.options.alone => {
                    if watch.is_hopeless() && !self.places.is_in_line() && self.limits.is_none() {
                        return Err(Exception::Misuse(Misuse::NeverWakes));
                    }
                    self.probe().inspect(|probe| probe.sleeps(waits_on, watch.latch().clone()));
                    Limited::new(self.limits.as_mut(), poll_fn(|cx| watch.poll(cx))).await?;
                }
                Setback::Retry(..) | Setback::NeedsEngine => {
                    drop(setback);
                    return self.finish_in_engine(action).await;
                }
            }
            self.probe().inspect(|probe| probe.runs());
            may_start(false)?;
            if let Some(result) = self.attempt(action) {
                return result;
            }
        }
    }

    async fn back_off(&mut self) -> Result<(), Exception> {
        let conflicts = self.standing.conflicted();
        if let Some(limits) = &self.limits {
            // A conflict is not a wait, so even a zero timeout allows for a few.
            if conflicts > 16 { limits.check()? } else { limits.check_token()? }
        }
        match conflicts {
            ..=5 => (0..4 << conflicts).for_each(|_| std::hint::spin_loop()),
            _ if self.host.blocks => thread::yield_now(),
            _ => seam::yield_now().await,
        }
        Ok(())
    }

    /// Goes on among open transactions, as a possible partner or in a queue.
    async fn finish_in_engine<T>(
        &mut self,
        action: &mut (impl FnMut(&Tx) -> Step<T> + ?Sized),
    ) -> Result<T, Exception> {
        self.stop_waiting();
        self.standing.release();
        let mut profile = Profile::new::<T>(self.options, true, self.host, self.watched.as_ref());
        profile.ticket = Some(self.standing.ticket());
        let token = self.options.token.as_ref();
        // The step commits as it ends, so this is the last chance to hear the token.
        let mut body = Keeping::new(|tx: &Tx| match tx.close(action(tx))? {
            _ if token.is_some_and(CancelToken::is_cancelled) => Err(Exception::Cancelled.into()),
            value => Ok(value),
        });
        let (mut adopted, limits) = (seam::engine().adopt(profile), &mut self.limits);
        poll_fn(|cx| adopted.poll(cx, &mut body, limits.as_mut())).await?;
        body.into_result().map_err(Stop::into_exception)
    }
}
