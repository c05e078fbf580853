//! Why a test failed, and the report that a second, recorded run makes of it.

use std::error::Error;
use std::fmt;

use stm_atm::open_seam::Tried;

use super::run::{Move, Run, Test};
use super::schedule::Schedule;
use crate::record::Recorder;

/// The kind of a [`Failure`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Cause {
    /// An assertion failed, or something else in the test panicked.
    Panicked,
    /// Transactions are blocked for good, outside [`until_rest`](super::Scene::until_rest).
    Blocked,
    /// The test behaved differently under the same schedule.
    Unrepeatable,
    /// The test awaits something that no transaction and no passing of time brings about.
    ForeignAwait,
    /// No schedule reached the end of the test within the bounds, so its assertions are untried.
    Endless,
    /// No schedule reached a [`Goal`](super::Goal).
    Unreached,
    /// The test does something that cannot be explored, such as running a transaction on another thread.
    Unsupported,
}

/// A failure as the search finds it.
pub(super) struct Fault {
    pub(super) cause: Cause,
    pub(super) message: String,
    pub(super) schedule: Schedule,
}

impl Fault {
    pub(super) fn new(cause: Cause, message: impl Into<String>) -> Self {
        Self { cause, message: message.into(), schedule: Schedule::default() }
    }

    pub(super) fn unrepeatable() -> Self {
        Self::new(
            Cause::Unrepeatable,
            "the test behaved differently under the same schedule; it must not depend on earlier \
             runs, real time, random numbers or other threads",
        )
    }
}

/// A schedule under which a test fails. `Display` and `Debug` both tell it move by move.
#[derive(Clone)]
pub struct Failure {
    cause: Cause,
    report: String,
    schedule: String,
    timeline: Option<String>,
}

/// A recorded run.
struct Retelling {
    fault: Option<Fault>,
    is_over: bool,
    lines: Vec<String>,
    recorder: Recorder,
    timeline: Option<String>,
}

impl Failure {
    /// Its kind.
    pub fn cause(&self) -> Cause {
        self.cause
    }

    /// The text for [`Explorer::replay`](super::Explorer::replay). It holds for the same test, on the
    /// same version of this library.
    pub fn schedule(&self) -> &str {
        &self.schedule
    }

    /// The schedule as an SVG [timeline](crate::history::History::timeline), if it makes a history.
    pub fn timeline(&self) -> Option<&str> {
        self.timeline.as_deref()
    }

    pub(super) fn explain(test: Test<'_>, found: Fault) -> Self {
        if matches!(found.cause, Cause::Endless | Cause::Unreached) {
            let Fault { cause, message: report, .. } = found;
            return Self { cause, report, schedule: String::new(), timeline: None };
        }
        let mut again = Retelling::of(test, &found.schedule);
        let schedule = found.schedule.to_string();
        let fault = match (found.cause, again.fault.take()) {
            (cause, Some(fault)) if fault.cause == cause => fault,
            (_, Some(fault)) if fault.cause == Cause::Unsupported => fault,
            (Cause::Panicked | Cause::Blocked, _) => {
                let Fault { cause, message, .. } = Fault::unrepeatable();
                Fault::new(cause, format!("{message}\nthe first time, {}", found.message))
            }
            _ => found,
        };
        again.into_failure(fault, schedule)
    }

    pub(super) fn replay(test: Test<'_>, text: &str) -> Result<(), Self> {
        let Ok(schedule) = text.parse() else {
            let (report, schedule) = (format!("{text:?} is not a schedule"), text.to_owned());
            return Err(Self { cause: Cause::Unrepeatable, report, schedule, timeline: None });
        };
        let mut again = Retelling::of(test, &schedule);
        let fault = match again.fault.take() {
            Some(fault) => fault,
            None if again.is_over => return Ok(()),
            None => misfit(),
        };
        Err(again.into_failure(fault, text.to_owned()))
    }
}

fn misfit() -> Fault {
    Fault::new(Cause::Unrepeatable, "the schedule does not fit this test")
}

impl Retelling {
    fn of(test: Test<'_>, schedule: &Schedule) -> Self {
        let recorder = Recorder::new();
        let mut run = Run::new(test, Some(recorder.monitor().clone()));
        let mut play = || {
            run.begin()?;
            for choice in &schedule.0 {
                let chosen = run.position().1.get(choice.index).copied().filter(|_| !run.is_over());
                let effect = run.take(chosen.ok_or_else(misfit)?, choice)?;
                if effect.is_impossible || !matches!(effect.tried, Tried::Done | Tried::Suspended) {
                    return Err(misfit());
                }
            }
            let (position, moves) = run.position();
            let is_left = position.has_absentee && !moves.iter().any(Move::is_awaited);
            if !run.is_over() && is_left { Err(run.absent()) } else { Ok(()) }
        };
        let fault = play().err();
        // Dropping the run aborts what is left, which is no part of the schedule.
        let timeline = recorder.history().ok().map(|history| history.timeline(..));
        let lines = run.story.take().unwrap_or_default().lines;
        Self { fault, is_over: run.is_over(), lines, recorder, timeline }
    }

    fn into_failure(self, fault: Fault, schedule: String) -> Failure {
        let mut report = fault.message + "\n\n";
        report.extend(self.lines.iter().map(|line| format!("  {line}\n")));
        report.extend(self.recorder.warnings().iter().map(|one| format!("\nwarning: {one}")));
        report += &format!("\nreplay with the schedule {schedule:?}");
        Failure { cause: fault.cause, report, schedule, timeline: self.timeline }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.report)
    }
}

impl fmt::Debug for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.report)
    }
}

impl Error for Failure {}
