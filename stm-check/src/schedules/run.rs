//! One run of a test, a move at a time.
//!
//! # Invariant
//! Between two moves every task waits, so the same moves always lead to the same position.

use std::any::Any;
use std::hash::BuildHasher;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;

use futures::future::LocalBoxFuture;
use rustc_hash::FxBuildHasher;
use stm_atm::diagnostics::Monitor;
use stm_atm::open_seam::{self, Act, Deed, Effect, Position, Stage, Tried};
use stm_atm::seam::clock::{self, VirtualClock};
use stm_atm::seam::explored;
use stm_atm::seam::sync::Instant;

use super::failure::{Cause, Fault};
use super::pauses::{PAUSES, Pause, Pauses};
use super::scene::Props;
use super::schedule::Choice;
use crate::executor::{self, Executor, TaskId};

/// How many more steps a report shows of transactions that are blocked.
const STEPS_TO_STUCK: usize = 100;
/// Tasks that are still busy after so many polls wait for something by yielding.
const MOST_POLLS: u32 = 100_000;
/// The test itself is the first task.
const TEST: TaskId = 0;

pub(super) type Test<'a> = &'a dyn Fn(Rc<Props>) -> LocalBoxFuture<'a, ()>;

#[derive(Clone, Copy)]
pub(super) enum Move {
    Engine(open_seam::Move),
    /// Time passes until the next alarm.
    Tick,
    /// The tasks that have been spawned are polled for the first time.
    Start,
    /// The pause with this number ends, in one of so many ways.
    Resume(usize, usize),
    /// The future of the pause with this number is dropped.
    Drop(usize),
    /// The scene's token with this index is cancelled.
    Cancel(usize),
    /// Stuck transactions are tried together. The picks say which.
    Trial,
    /// The transactions are blocked for good. Only the search can tell whether that may be.
    Rest,
}

impl Move {
    /// Whether it is no step of a transaction, but is bound to happen.
    pub(super) fn is_awaited(&self) -> bool {
        match self {
            Self::Engine(one) => one.act == Act::Deliver,
            Self::Tick | Self::Start | Self::Resume(..) => true,
            Self::Drop(_) | Self::Cancel(_) | Self::Trial | Self::Rest => false,
        }
    }
}

/// The fields are dropped in their order, which matters.
pub(super) struct Run<'a> {
    tasks: Executor<'a>,
    woken: Vec<TaskId>,
    props: Rc<Props>,
    /// What has happened, if the run is to be reported.
    pub(super) story: Option<Story>,
    pub(super) stage: Stage,
    began: Instant,
    clock: VirtualClock,
}

#[derive(Default)]
pub(super) struct Story {
    pub(super) lines: Vec<String>,
    /// Of the scene's variables, as last shown.
    values: Vec<Option<String>>,
}

fn is_in_foreign_executor() -> bool {
    tokio::runtime::Handle::try_current().is_ok() || futures::executor::enter().is_err()
}

impl<'a> Run<'a> {
    /// It is to [`begin`](Self::begin) before its first move.
    pub(super) fn new(test: Test<'a>, monitor: Option<Monitor>) -> Self {
        let (clock, props) = (VirtualClock::start(), Rc::<Props>::default());
        let story = monitor.as_ref().map(|_| Story::default());
        let stage = open_seam::open_stage(executor::spawn, is_in_foreign_executor, monitor);
        let mut tasks = Executor::default();
        tasks.add(test(props.clone()));
        Self { tasks, woken: Vec::new(), props, story, stage, began: clock::now(), clock }
    }

    pub(super) fn begin(&mut self) -> Result<(), Fault> {
        self.finish().map(drop)
    }

    pub(super) fn is_over(&self) -> bool {
        !self.tasks.has(TEST)
    }

    pub(super) fn fingerprint(&self) -> u64 {
        let alarms = self.clock.alarms().into_iter().map(|alarm| alarm - clock::now());
        FxBuildHasher.hash_one((self.stage.fingerprint(), Vec::from_iter(alarms)))
    }

    pub(super) fn position(&self) -> (Position, Vec<Move>) {
        let position = self.stage.position();
        let pauses: Vec<_> = PAUSES.with_borrow(|pauses| pauses.open().collect());
        if pauses.iter().any(|pause| pause.1 == Pause::Start) {
            return (position, vec![Move::Start]);
        }
        let mut moves: Vec<_> = position.moves.iter().copied().map(Move::Engine).collect();
        moves.extend(pauses.into_iter().map(|(number, pause)| match pause {
            Pause::Choice(ways) => Move::Resume(number, ways),
            _ => Move::Drop(number),
        }));
        // Timeouts are heard in their order.
        let is_late = position.moves.iter().any(|one| one.act == Act::TimeOut);
        moves.extend((self.clock.next_alarm().is_some() && !is_late).then_some(Move::Tick));
        let tokens = self.props.tokens.borrow();
        moves.extend((0..tokens.len()).filter(|&at| !tokens[at].is_cancelled()).map(Move::Cancel));
        let may_rest = position.started == 0 && !is_late && !moves.iter().any(Move::is_awaited);
        moves.extend((position.recruits.count_ones() > 1).then_some(Move::Trial));
        moves.extend(may_rest.then_some(Move::Rest));
        (position, moves)
    }

    pub(super) fn take(&mut self, chosen: Move, choice: &Choice) -> Result<Effect, Fault> {
        let Choice { picks, is_late, .. } = choice;
        if *is_late {
            PAUSES.with_borrow_mut(|pauses| pauses.is_late = true);
        }
        // Each kind of move has numbers of its own.
        let outside = |stage: &Stage, kind: u64, which: usize| {
            stage.start_outside((which as u64) << 3 | kind, *is_late);
        };
        let is_possible = match chosen {
            Move::Engine(chosen) => self.stage.start(&chosen, picks, *is_late),
            Move::Trial => self.stage.start_trial(picks),
            Move::Tick => self.clock.next_alarm().map(|at| self.pass_time(at, *is_late)).is_some(),
            Move::Start => {
                outside(&self.stage, 1, (*is_late).into());
                PAUSES.with_borrow_mut(|pauses| {
                    let tasks: Vec<_> = pauses.open().filter(|one| one.1 == Pause::Start).collect();
                    tasks.into_iter().all(|task| pauses.end(task.0, 0))
                })
            }
            Move::Resume(number, ways) => {
                let way = picks.first().map_or(0, |pick| pick % ways);
                outside(&self.stage, 2, number);
                outside(&self.stage, 2, way);
                if ways > 1 {
                    self.tell(|| format!("`choose({ways})` gives {way}"));
                }
                PAUSES.with_borrow_mut(|pauses| pauses.end(number, way))
            }
            Move::Drop(number) => {
                self.tell(|| "a future is dropped".to_owned());
                outside(&self.stage, 3, number);
                PAUSES.with_borrow_mut(|pauses| pauses.end(number, 0))
            }
            Move::Cancel(at) => {
                self.tell(|| format!("token {} is cancelled", at + 1));
                outside(&self.stage, 4, at);
                self.props.tokens.borrow().get(at).map(|token| token.cancel()).is_some()
            }
            Move::Rest if self.props.rest() => {
                self.tell(|| "all are blocked, and `until_rest` ends".to_owned());
                outside(&self.stage, 5, 0);
                true
            }
            Move::Rest => return Err(self.blocked()),
        };
        if !is_possible {
            return Err(Fault::unrepeatable());
        } else if *is_late && matches!(chosen, Move::Tick) {
            outside(&self.stage, 6, 0);
        }
        let mut effect = self.finish()?;
        if *is_late {
            PAUSES.with_borrow_mut(|pauses| pauses.is_late = false);
        }
        if let Move::Resume(_, ways) = chosen {
            effect.widths = vec![ways];
        }
        Ok(effect)
    }

    fn pass_time(&mut self, alarm: Instant, is_late: bool) {
        self.stage.start_tick((alarm - self.began).as_nanos() as u64, is_late);
        self.tell(|| format!("{:?} pass", alarm - clock::now()));
        // A timer's own transaction takes no turn.
        explored::set(false);
        self.clock.advance_to(alarm);
        explored::set(true);
    }

    /// Lets the tasks run until they all wait, and gives what has come of the move.
    fn finish(&mut self) -> Result<Effect, Fault> {
        let pauses = PAUSES.with_borrow(Pauses::count);
        let settled = catch_unwind(AssertUnwindSafe(|| self.settle()));
        // A pause is known by its number, so it matters who has got which.
        let last_pause = Some(PAUSES.with_borrow(Pauses::count)).filter(|&count| count > pauses);
        let effect = self.stage.finish(last_pause.unwrap_or(0) as u64);
        let effect = Effect { is_over: self.is_over(), ..effect };
        self.catch_up();
        let stray = self.tasks.was_woken_by_another_thread().then_some(
            "another thread has woken the test; use `Scene::spawn` and `schedules::sleep`",
        );
        match (effect.unsupported.or(stray), settled) {
            (Some(reason), _) => Err(unsupported(reason)),
            _ if effect.is_impossible => Ok(effect),
            (_, Err(payload)) => Err(panicked(payload)),
            (_, Ok(false)) => Err(Fault::new(Cause::ForeignAwait, "a future yields for ever")),
            (_, Ok(true)) => Ok(effect),
        }
    }

    /// False if the tasks never come to wait.
    fn settle(&mut self) -> bool {
        for _ in 0..MOST_POLLS {
            self.tasks.take_woken(&mut self.woken);
            // The test comes last, since its end is the end of all.
            let (test, others) =
                self.woken.split_at(usize::from(self.woken.first() == Some(&TEST)));
            others.iter().chain(test).for_each(|&task| self.tasks.poll(task));
            if self.is_over() {
                return true;
            } else if self.woken.is_empty() {
                self.catch_up();
                if !self.stage.follow_up() {
                    return true;
                }
            }
        }
        false
    }

    /// All are at their first steps, which says little. So a report shows them getting stuck.
    fn blocked(&mut self) -> Fault {
        if self.stage.position().live == 0 {
            return self.absent();
        }
        for _ in 0..self.story.as_ref().map_or(0, |_| STEPS_TO_STUCK) {
            let mut steps =
                self.stage.position().moves.into_iter().filter(|one| one.act == Act::Step);
            let mut is_done = |step| {
                let effect = self.take(Move::Engine(step), &Choice::default());
                // A poll would be shown again and again.
                effect.is_ok_and(|effect| effect.tried == Tried::Done && !effect.has_ended)
            };
            if !steps.any(&mut is_done) {
                break;
            }
        }
        self.with_waits(Cause::Blocked, "transactions are blocked for good")
    }

    pub(super) fn absent(&self) -> Fault {
        let summary =
            "the test awaits something that no schedule brings, such as another thread or runtime";
        self.with_waits(Cause::ForeignAwait, summary)
    }

    fn with_waits(&self, cause: Cause, summary: &str) -> Fault {
        let waits = self.stage.waits().into_iter().map(|deed| format!("\n  {}", line(&deed)));
        Fault::new(cause, summary.to_owned() + &waits.collect::<String>())
    }

    fn tell(&mut self, line: impl FnOnce() -> String) {
        self.story.iter_mut().zip([line]).for_each(|(story, line)| story.lines.push(line()));
    }

    /// Adds to the story what the engine has done, and the values that this has changed.
    fn catch_up(&mut self) {
        let Some(story) = &mut self.story else { return };
        story.lines.extend(self.stage.take_deeds().iter().map(line));
        let looks = self.props.looks.borrow();
        let values: Vec<_> = looks.iter().map(|look| self.stage.peek(look)).collect();
        let changed =
            values.iter().enumerate().filter(|&(at, one)| story.values.get(at) != Some(one));
        story
            .lines
            .extend(changed.filter_map(|(_, value)| Some(format!("    {}", value.as_ref()?))));
        story.values = values;
    }
}

impl Drop for Run<'_> {
    fn drop(&mut self) {
        self.stage.close();
        // A destructor that objects to being run halfway says nothing about the test.
        while catch_unwind(AssertUnwindSafe(|| self.tasks.drop_all())).is_err() {}
        drop(PAUSES.take());
    }
}

fn line(Deed { who, what, at }: &Deed) -> String {
    at.map_or_else(|| format!("{who}: {what}"), |at| format!("{who}: {what}  ({at})"))
}

fn unsupported(reason: &str) -> Fault {
    Fault::new(Cause::Unsupported, format!("the test cannot be explored: {reason}"))
}

fn panicked(payload: Box<dyn Any + Send>) -> Fault {
    let text = payload.downcast_ref::<String>().map(String::as_str);
    match text.or_else(|| payload.downcast_ref::<&str>().copied()).unwrap_or("with no message") {
        text if text.contains("no reactor running") => {
            unsupported("it needs a tokio runtime; use `Scene::spawn` and `schedules::sleep`")
        }
        text if text.starts_with("a blocking runner") => unsupported(text),
        text => Fault::new(Cause::Panicked, format!("the test panicked: {text}")),
    }
}
