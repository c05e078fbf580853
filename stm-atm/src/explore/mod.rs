//! Stands in for the supervisor, and does nothing until a model checker tells it to.
//!
//! All transactions of an explored thread begin in one domain, the [`Stage`]. There every step, commit,
//! exception and timeout waits for its turn, and all but `alone` transactions merge on conflict.
//!
//! | File | Holds |
//! |---|---|
//! | this one | the stage, as the checker sees it |
//! | [`turns`] | who has done what, the moves that follow, and a fingerprint of it all |
//! | [`story`] | the lines of a report, and a look at tentative values for it |
//!
//! # Rounds
//! When a transaction ends, every other that has taken a step is rolled back, and a new *round* begins.
//! That loses no result: nothing that a live group has claimed can change under it, so it could as well
//! have taken all its steps just before its end.

mod story;
mod turns;

use std::cell::Cell;
use std::marker::PhantomData;
use std::mem;
use std::panic::Location;

use stm_core::diagnostics::{Cause, Monitor};
use stm_core::seam::explored::{self, Choices};
use stm_core::seam::sync::{Arc, Ordering, thread_local};
use stm_core::seam::{self, Host, Place, Profile, Spawn, Watched};
use stm_core::{Exception, Options};

pub(crate) use self::turns::Director;
use self::turns::mix;
use crate::domain::{self, Domain};
use crate::engine::{Engine, Handle, ParticipantId, Pass, Reason, State, Verdict};

thread_local! {
    /// The number of this thread's stage, or 0.
    static DOMAIN: Cell<u32> = const { Cell::new(0) };
}

fn on_stage<R>(work: impl FnOnce(&mut Director, &mut Engine) -> R) -> R {
    let mut domain = domain::lock(DOMAIN.with(Cell::get));
    let Domain { engine, turns, .. } = &mut *domain;
    work(turns.as_mut().expect("the thread has a stage"), engine)
}

#[inline]
pub(crate) fn has_stage() -> bool {
    DOMAIN.with(Cell::get) != 0
}

/// The root of a new transaction on a thread that has a stage. One that cannot wait for its turn rolls
/// back whoever is in its way instead.
#[cold]
pub(crate) fn begin(mut profile: Profile) -> Arc<Handle> {
    profile.preempts = !explored::is_on() || profile.host.blocks;
    if profile.preempts {
        assert!(
            profile.is_plain,
            "a blocking runner would stop the exploration; await its twin in `stm_async`"
        );
        return Handle::begin(profile);
    }
    assert!(
        seam::place() == Place::Outside,
        "a transaction that is started inside another cannot be explored"
    );
    let (spawn, monitor, number) =
        on_stage(|turns, _| (turns.spawn, turns.monitor.clone(), turns.begun + 1));
    let watched = monitor.and_then(|monitor| {
        let name = profile.name.get_or_insert_with(|| format!("#{number}").into());
        Watched::start(
            &Options::new().monitor(&monitor).name(name.clone()),
            Location::caller(),
            true,
        )
    });
    profile.probe = watched.map(|watched| watched.probe().clone());
    (profile.host, profile.merges_on_conflict) = (Host::spawning(spawn), !profile.is_alone);
    let root = Handle::begin(profile);
    root.root().is_gated.store(true, Ordering::Relaxed);
    on_stage(|turns, engine| {
        let id = engine.enter(&root);
        turns.begin(engine.participants[id].transaction);
    });
    root
}

/// What a participant or its group can do next.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Act {
    /// The group commits, if its resources agree.
    Commit,
    /// What the participant threw aborts its tree.
    Throw,
    /// The transaction hears that its time is up.
    TimeOut,
    /// The group's closing actions start.
    Close,
    /// The participant tries its step.
    Step,
}

/// An [`Act`] that is possible now.
#[derive(Clone, Copy)]
pub struct Move {
    /// What is done.
    pub act: Act,
    /// Whose it is. Transactions are numbered as they begin.
    pub transaction: u32,
    /// Whether that is `alone`.
    pub is_alone: bool,
    /// It would end the round with a bystander rolled back, so it also comes about without that one.
    pub is_redundant: bool,
    participant: ParticipantId,
}

/// What came of a move.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Tried {
    /// It has happened.
    Done,
    /// The step retried, or may not merge. Nothing has changed.
    #[default]
    Refused,
    /// It is a plain transaction that need not wait, and has its turn when a round begins.
    Deferred,
}

/// A line of a report.
pub struct Deed {
    /// The participant or the group.
    pub who: String,
    /// What it did, or does.
    pub what: String,
    /// Its step.
    pub at: Option<&'static Location<'static>>,
}

/// Where the transactions are between two moves.
pub struct Position {
    /// Equal for two schedules that differ only in the order of independent steps.
    pub fingerprint: u64,
    /// In an order that depends only on the schedule.
    pub moves: Vec<Move>,
    /// The transactions that have not ended.
    pub waiting: Vec<u32>,
    /// Whether none of them has taken a step.
    pub is_fresh: bool,
    /// Whether a participant awaits something that is not a step.
    pub has_absentee: bool,
}

/// While this lives, the thread's transactions move only when told to. They must be dropped first.
pub struct Stage(PhantomData<*const ()>);

impl Stage {
    pub(crate) fn open(spawn: Spawn, monitor: Option<Monitor>) -> Self {
        let mut domain = domain::move_home();
        (domain.turns, domain.engine.is_explored) =
            (Some(Box::new(Director::new(spawn, monitor))), true);
        DOMAIN.with(|number| number.set(domain.engine.number));
        explored::set(true);
        Self(PhantomData)
    }

    /// Every task must have got as far as it can.
    pub fn position(&self) -> Position {
        on_stage(|turns, engine| turns.position(engine))
    }

    /// Begins a move of the latest position. The tasks are then to run until they all wait.
    pub fn start(
        &self,
        Move { act, participant: id, transaction: number, .. }: Move,
        picks: &[usize],
    ) {
        explored::choices(|all| *all = Choices { picks: picks.to_vec(), ..Choices::default() });
        on_stage(|turns, engine| {
            let (transaction, group) = (engine.participants[id].transaction, engine.group_of(id));
            turns.tried = Tried::Done;
            match act {
                Act::Step => {
                    // A plain transaction that need not wait has its turn when a round begins.
                    let is_late = !turns.started_groups(engine).is_empty();
                    (turns.turn, turns.tried) = (Some(id), Tried::Refused);
                    engine.give_pass(id, if is_late { Pass::OnlyToMerge } else { Pass::Any });
                }
                Act::Close => {
                    turns.log_group(engine, group, "closing actions start");
                    let members = engine.groups[group].members.iter();
                    members
                        .filter(|&&one| engine.has_closings(one))
                        .for_each(|&one| turns.player(one).add(0));
                    engine.complete(group, None);
                }
                Act::Commit => {
                    turns.past = mix(turns.fingerprint(engine), number.into());
                    let what = match engine.deciders(group).len() {
                        2.. => "has two deciders",
                        _ if engine.has_resources(group) => "prepare",
                        _ => "commit",
                    };
                    turns.log_group(engine, group, what);
                    engine.complete(group, None);
                }
                Act::TimeOut => turns.cut_short(
                    engine,
                    transaction,
                    Verdict::Failed(Exception::TimedOut),
                    "times out",
                ),
                Act::Throw => {
                    // Only a variable that leaks can tell how far the others had got.
                    let others =
                        if engine.has_created(group) { turns.fingerprint(engine) } else { 0 };
                    turns.log(engine, id, || "throws".to_owned());
                    turns.past = mix(mix(turns.past, turns.trace_of(engine, id)), others);
                    let verdict = engine.participants[id].script_mut().thrown.take();
                    engine.abort(transaction, verdict.expect("an exception is delivered once"));
                }
            }
        });
    }

    /// What came of the move, and how many ways each of a step's choices had.
    pub fn finish(&self) -> (Tried, Vec<usize>) {
        let tried = on_stage(|turns, engine| {
            let Some(id) = turns.turn.take().filter(|&id| engine.participants.get(id).is_some())
            else {
                return turns.tried;
            };
            let has_pass = engine.participants[id].script_mut().pass.take().is_some();
            match engine.participants[id].state {
                State::Gated if has_pass => return Tried::Deferred,
                // Its future was not polled.
                State::Woken => engine.set_state(id, State::Gated),
                _ => {}
            }
            turns.tried
        });
        (tried, explored::choices(mem::take).widths)
    }

    /// Something has happened outside the engine, which `incident` tells from whatever else could have.
    pub fn note(&self, incident: u64) {
        on_stage(|turns, _| turns.past = mix(turns.past, incident));
    }

    /// Begins a new round if a transaction has ended. The tasks are then to run again.
    pub fn end_round(&self) -> bool {
        on_stage(|turns, engine| {
            let has_ended = mem::take(&mut turns.has_ended);
            for group in turns.started_groups(engine).into_iter().filter(|_| has_ended) {
                if engine.groups[group].seal.is_none() {
                    engine
                        .roll_back(group, Reason { cause: Cause::Rearranged, by: None, at: None });
                }
            }
            has_ended
        })
    }

    /// What has been done since the last call, if the stage has a monitor.
    pub fn take_deeds(&self) -> Vec<Deed> {
        on_stage(|turns, _| mem::take(&mut turns.deeds))
    }
}

impl Drop for Stage {
    fn drop(&mut self) {
        let mut domain = domain::lock(DOMAIN.with(Cell::take));
        // Their futures have been leaked.
        for id in domain.engine.transactions.iter().map(|one| one.0).collect::<Vec<_>>() {
            domain.engine.abort(id, Verdict::Failed(Exception::Cancelled));
        }
        domain.engine.incidents.clear();
        (domain.turns, domain.engine.is_explored) = (None, false);
        explored::set(false);
    }
}
