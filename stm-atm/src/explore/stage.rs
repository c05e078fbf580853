//! How a model checker makes a move: it starts one, lets the tasks run, and asks what came of it.

use std::cell::Cell;
use std::mem;

use stm_core::diagnostics::{Cause, Monitor};
use stm_core::seam::explored::{self, Choices, Sample, Turn};
use stm_core::seam::{Label, Spawn};
use stm_core::{Exception, Misuse};

use super::players::{marks_of, mix, path_of};
use super::{Act, DOMAIN, Director, Move, Position, Seats, on_stage};
use crate::domain;
use crate::engine::{Engine, GroupId, ParticipantId, Pass, Reason, State, Verdict};

/// Whether a move has happened.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Tried {
    /// It has.
    #[default]
    Done,
    /// It has, but the step has only got as far as a [sample](explored).
    Suspended,
    /// The step retried. Nothing has changed.
    Retried,
    /// The step would queue. Nothing has changed.
    Queued,
    /// It is a plain transaction that need not wait, and has its turn when there are no bystanders.
    Deferred,
}

/// A step that has only read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Site {
    /// A hash of where it is written.
    pub line: u64,
    /// A hash of that and of what it has read. It holds only within one run of the test.
    pub read: u64,
}

/// What has come of a move.
#[derive(Default)]
pub struct Effect {
    /// Whether it has happened.
    pub tried: Tried,
    /// How many ways each of its choices had.
    pub widths: Vec<usize>,
    /// Those whose rollback could let a step that was refused get further, and those who may have to draw anew.
    pub in_the_way: Seats,
    /// Whether it has left all shared state as it was.
    pub is_idle: bool,
    /// Present if it was a step that has only read.
    pub poll: Option<Site>,
    /// Whether a transaction has ended.
    pub has_ended: bool,
    /// Whether several have ended at once.
    pub has_ended_partners: bool,
    /// Whether code outside transactions has looked at a variable, so that it matters when.
    pub has_looked: bool,
    /// Whether hooks have run, so that it matters in which order too.
    pub has_run_hooks: bool,
    /// Whether the future of a transaction has been dropped.
    pub has_dropped: bool,
    /// Whether it has sealed a group in which several members have resources.
    pub has_sealed_partners: bool,
    /// Whether the test has ended. The stage cannot tell.
    pub is_over: bool,
    /// Whether the test has dropped a future where no real run could, so that the schedule is void.
    pub is_impossible: bool,
    /// Why the test cannot be explored.
    pub unsupported: Option<&'static str>,
}

/// A participant of one attempt.
type Owner = ((u32, u64), u32);

/// While this lives, the thread's transactions move only when told to. They must be dropped first.
pub struct Stage {
    /// What the steps that are suspended have got so far. These are users' values, so no lock covers them.
    samples: Vec<(Owner, Vec<Sample>)>,
    /// Whose step is being tried.
    stepping: Option<Owner>,
}

impl Stage {
    pub(crate) fn open(
        spawn: Spawn,
        is_in_foreign_executor: fn() -> bool,
        monitor: Option<Monitor>,
    ) -> Self {
        Label::make_up_names(monitor.is_some());
        let (mut domain, director) =
            (domain::move_home(), Director::new(spawn, is_in_foreign_executor, monitor));
        (domain.turns, domain.engine.is_explored) = (Some(Box::new(director)), true);
        DOMAIN.with(|number| number.set(domain.engine.number));
        explored::set(true);
        Self { samples: Vec::new(), stepping: None }
    }

    /// Has fingerprints tell apart the orders in which different transactions enlist. Those matter only once
    /// a move [has sealed partners](Effect::has_sealed_partners).
    pub fn order_resources(&self) {
        on_stage(|turns, _| turns.orders_resources = true);
    }

    /// Every task must have got as far as it can.
    pub fn position(&self) -> Position {
        on_stage(|turns, engine| turns.position(engine))
    }

    /// Equal for two schedules that differ only in the order of independent steps.
    pub fn fingerprint(&self) -> u64 {
        on_stage(|turns, engine| turns.fingerprint(engine))
    }

    /// Begins a move. The tasks are then to run until they all wait. If it `is_late`, the roots of the
    /// transactions that end in it are not told. False if the move is not possible.
    pub fn start(&mut self, chosen: &Move, picks: &[usize], is_late: bool) -> bool {
        explored::choices(|choices| choices.picks.extend_from_slice(picks));
        on_stage(|turns, engine| {
            engine.gate.withholds = is_late;
            if chosen.act == Act::Deliver {
                return turns.deliver(engine, chosen.who.0);
            }
            let Some(id) = turns.mover(engine, chosen) else { return false };
            if chosen.act == Act::Step {
                let owner =
                    (chosen.who, turns.player(engine.participants[id].transaction).attempts);
                let mut turn = Turn::default();
                turn.is_plain = engine.participants[id].handle.profile().is_plain
                    && chosen.group == chosen.seat;
                let kept = self.samples.iter().find(|kept| kept.0 == owner);
                (turn.epoch, turn.samples) =
                    (turns.past, kept.map_or(Vec::new(), |one| one.1.clone()));
                turn.mixes = engine.groups[engine.group_of(id)].mixes;
                turn.entries = turns.monitor.as_ref().map(|_| Vec::new());
                explored::choices(|choices| choices.turn = Some(turn));
                self.stepping = Some(owner);
            }
            turns.act(engine, chosen.act, id);
            true
        })
    }

    /// Begins a move that is made outside the engine, and that `incident` tells from whatever else could be.
    pub fn start_outside(&self, incident: u64, is_late: bool) {
        on_stage(|turns, engine| {
            (turns.past, engine.gate.withholds) = (mix(turns.past, incident), is_late);
            turns.effect.is_idle = true;
        });
    }

    /// Begins a move in which time passes until `now`.
    pub fn start_tick(&self, now: u64, is_late: bool) {
        on_stage(|turns, engine| {
            (turns.now, turns.is_ticking, engine.gate.withholds) = (now, true, is_late);
            turns.effect.is_idle = true;
        });
    }

    /// Merges transactions that have not started into a trial. For each seat in turn, `steps_alone` has 0, or
    /// else one more than the steps after which that member gets stuck. False if they cannot be tried.
    pub fn start_trial(&self, steps_alone: &[usize]) -> bool {
        on_stage(|turns, engine| turns.begin_trial(engine, steps_alone))
    }

    /// Ends a transaction that would end by itself after the step of this move, as a plain one does. If there is
    /// one, the tasks are to run again.
    pub fn follow_up(&self) -> bool {
        on_stage(|turns, engine| {
            let Some(id) = turns.hasty.take().filter(|&id| turns.find(id).is_some()) else {
                return turns.end_call_cycle(engine);
            };
            let (root, player) = (engine.transactions[id].root, turns.player(id));
            // With resources or closing actions, the engine runs a plain action once more.
            let runs_again = engine.count_effects(id)[1] > 0 || engine.has_closings(id);
            let skipper = if runs_again && player.progress.has_drawn { player.seat } else { 0 };
            turns.effect.in_the_way |= skipper;
            match engine.participants[root].state {
                State::Threw => turns.act(engine, Act::Throw, root),
                State::Returned if !engine.has_closings(id) => turns.act(engine, Act::Commit, root),
                // Nobody may merge with it before it ends.
                _ => engine.groups[engine.transactions[id].group].mixes = false,
            }
            true
        })
    }

    /// What came of the move. `awaited` tells apart what code has begun to await in it, other than time.
    pub fn finish(&mut self, awaited: u64) -> Effect {
        let Choices { widths, mut turn, looks, has_woken, .. } = explored::choices(mem::take);
        let effect = on_stage(|turns, engine| {
            if has_woken {
                turns.past = mix(turns.past, 8);
            }
            let has_seen_more = looks.iter().any(|look| look.by != 0);
            looks.into_iter().for_each(|look| turns.note_look(engine, look));
            let refused = turns.turn.take().filter(|&id| engine.participants.get(id).is_some());
            if let Some((id, turn)) = refused.zip(turn.as_mut()) {
                turns.effect.tried = turns.note_refusal(engine, id, turn, has_seen_more);
            }
            turns.note_absences(engine, awaited);
            turns.note_effects(engine);
            turns.is_ticking = false;
            turns.review(engine);
            let gate = &mut engine.gate;
            turns.effect.has_run_hooks = mem::take(&mut gate.has_delivered_hooks);
            (gate.withholds, gate.refusal, turns.committer) = (false, None, None);
            gate.released.clear();
            Effect { widths, unsupported: turns.unsupported, ..mem::take(&mut turns.effect) }
        });
        if let Some((owner, turn)) = self.stepping.take().zip(turn)
            && matches!(effect.tried, Tried::Done | Tried::Suspended)
        {
            self.samples.retain(|kept| kept.0 != owner);
            self.samples.extend(turn.is_suspended.then_some((owner, turn.samples)));
        }
        effect
    }

    /// The schedule is about to be dropped.
    pub fn close(&self) {
        on_stage(|turns, engine| {
            (turns.is_closing, engine.gate.withholds) = (true, false);
        });
    }
}

impl Drop for Stage {
    fn drop(&mut self) {
        self.samples.clear();
        Label::make_up_names(false);
        drop(explored::choices(mem::take));
        let mut domain = domain::lock(DOMAIN.with(Cell::take));
        if let Some(mut turns) = domain.turns.take() {
            turns.dismiss(&mut domain.engine);
        }
        // Their futures have been leaked.
        for id in domain.engine.transactions.iter().map(|one| one.0).collect::<Vec<_>>() {
            domain.engine.abort(id, Verdict::Failed(Exception::Cancelled));
        }
        domain.engine.incidents.clear();
        (domain.engine.is_explored, domain.engine.gate) = Default::default();
        explored::set(false);
    }
}

impl Director {
    fn act(&mut self, engine: &mut Engine, act: Act, id: ParticipantId) {
        let (transaction, group) = (engine.participants[id].transaction, engine.group_of(id));
        if matches!(act, Act::Commit | Act::Throw | Act::Close) {
            self.effect.is_idle = !self.members(engine, group).any(|one| one.progress.has_changed)
                && !engine.has_resources(group);
        }
        match act {
            Act::Step => {
                let is_plain = engine.participants[id].handle.profile().is_plain;
                let is_deferred = is_plain && self.bystanders(engine) != 0;
                self.turn = Some(id);
                engine.give_pass(id, if is_deferred { Pass::OnlyToMerge } else { Pass::Any });
            }
            Act::Close => {
                self.log_group(engine, group, "closing actions start");
                let members = engine.groups[group].members.iter();
                members
                    .filter(|&&one| engine.has_closings(one))
                    .for_each(|&one| self.player(one).add(0));
                engine.complete(group, None);
            }
            Act::Commit => self.commit(engine, group),
            Act::TimeOut => {
                self.cut_short(
                    engine,
                    transaction,
                    Verdict::Failed(Exception::TimedOut),
                    "times out",
                );
            }
            Act::Throw => {
                self.log(engine, id, || "throws".to_owned());
                self.end_with(engine, transaction, self.trace_of(engine, id));
                let verdict = engine.participants[id].script_mut().thrown.take();
                engine.abort(transaction, verdict.expect("an exception is delivered once"));
            }
            Act::Restart | Act::RollBack => {
                match act {
                    Act::Restart => self.player(transaction).has_restarted = true,
                    _ => self.spent = self.spent.wrapping_add(mix(self.hash_of(engine, group), 4)),
                }
                engine.roll_back(group, Reason { cause: Cause::Rearranged, by: None, at: None });
            }
            Act::Deliver => unreachable!("a transaction that has ended has no participant"),
        }
    }

    fn commit(&mut self, engine: &mut Engine, group: GroupId) {
        self.past = mix(self.past, self.hash_of(engine, group));
        let mut deciders = engine.deciders(group);
        if deciders.len() > 1 {
            self.log_group(engine, group, "has two deciders");
            deciders.sort_by_key(|&decider| self.player(decider).number);
            deciders.dedup();
            // Any of them may be the eldest, which is the one that is told.
            if !engine.groups[group].mixes {
                self.past = mix(self.past, explored::rotate(&mut deciders) as u64);
                return engine
                    .abort(deciders[0], Verdict::Failed(Exception::Misuse(Misuse::TwoDeciders)));
            }
        } else if engine.has_resources(group) {
            self.log_group(engine, group, "prepare");
            let members = engine.groups[group].members.iter();
            self.effect.has_sealed_partners =
                members.filter(|&&one| engine.count_effects(one)[1] > 0).count() > 1;
            self.player(engine.groups[group].members[0]).progress.is_anchored = true;
        } else {
            self.log_group(engine, group, "commit");
            self.committer = engine.committer(group);
        }
        engine.complete(group, None);
    }

    fn deliver(&mut self, engine: &mut Engine, number: u32) -> bool {
        let Some(ended) = self.withheld(engine).find(|ended| ended.number == number) else {
            return false;
        };
        let id = ended.id;
        // If nothing has come between, it is as if the root had heard at once.
        if ended.past != Some(self.past) {
            self.past = mix(self.past, mix(number.into(), 5));
        }
        self.log(engine, engine.transactions[id].root, || "hears of its end".to_owned());
        engine.gate.withheld.retain(|&other| other != id);
        engine.gate.released.push(id);
        engine.summon(id);
        true
    }

    fn begin_trial(&mut self, engine: &mut Engine, steps_alone: &[usize]) -> bool {
        let (recruits, mut groups) = (self.position(engine).recruits, Vec::new());
        for player in self.players.iter_mut().filter(|player| recruits & player.seat != 0) {
            let steps = steps_alone.get(player.seat.trailing_zeros() as usize);
            player.progress.steps_alone = steps.and_then(|steps| (*steps as u32).checked_sub(1));
            groups
                .extend(player.progress.steps_alone.map(|_| engine.transactions[player.id].group));
        }
        let is_trial = groups.len() > 1;
        if let Some(trial) = groups.into_iter().reduce(|one, other| engine.merge(one, other)) {
            // Nobody may join until all are past.
            engine.groups[trial].is_alone = true;
            self.log_group(engine, trial, "are stuck apart, and are tried together");
        }
        is_trial
    }

    /// The participant's step has not been published.
    fn note_refusal(
        &mut self,
        engine: &mut Engine,
        id: ParticipantId,
        turn: &mut Turn,
        has_seen_more: bool,
    ) -> Tried {
        let (transaction, path) = (engine.participants[id].transaction, path_of(engine, id));
        let has_pass = engine.participants[id].script_mut().pass.take().is_some();
        match engine.participants[id].state {
            // Its future was not polled.
            State::Woken => engine.set_state(id, State::Gated),
            State::Gated => {}
            // Its step has panicked in a trial.
            _ => return Tried::Done,
        }
        if turn.is_suspended {
            self.log(engine, id, || "begins a step, and is held up in it".to_owned());
            self.spend_numbers(transaction, &turn.draws);
            turn.handed = turn.samples.len();
            let hash = mix(mix(marks_of(turn).unwrap_or(0), path), self.past);
            let (past, progress) = (self.past, &mut self.player(transaction).progress);
            progress.suspended.retain(|suspended| suspended.0 != path);
            progress.suspended.push((path, hash));
            progress.suspended_at = past;
            progress.is_anchored = true;
            return Tried::Suspended;
        }
        turn.take_back_draws();
        let Some(refusal) = engine.gate.refusal.take() else {
            return if has_pass && turn.runs > 0 { Tried::Deferred } else { Tried::Retried };
        };
        let player = self.player(transaction);
        let suspended = if player.progress.suspended.is_empty() { 0 } else { player.seat };
        let holders = refusal.holders.iter().flatten();
        self.effect.in_the_way |=
            holders.fold(suspended, |seats, &one| seats | self.seats_of(engine, one));
        let script = engine.participants[id].script_mut();
        if refusal.wants_own_places && !mem::replace(&mut script.wants_own_places, true) {
            Tried::Done
        } else if refusal.is_waiting && self.has_offer_to_make(engine, id) {
            self.log(engine, id, || "waits".to_owned());
            engine.begin_waiting(id);
            let progress = &mut self.player(transaction).progress;
            progress.suspended.retain(|suspended| suspended.0 != path);
            progress.is_anchored = true;
            Tried::Done
        } else if has_seen_more {
            Tried::Done
        } else if refusal.holders.is_some() {
            Tried::Queued
        } else {
            Tried::Retried
        }
    }

    /// Whether the wait of the participant would let anybody merge who cannot already.
    fn has_offer_to_make(&self, engine: &Engine, id: ParticipantId) -> bool {
        let group = &engine.groups[engine.group_of(id)];
        let merges_from_need =
            |(_, other): (GroupId, &crate::engine::Group)| !other.mixes && !other.is_alone;
        !engine.participants[id].is_waiting
            && !group.is_alone
            && group.holds.iter().any(|&hold| engine.holds[hold].has_changed())
            && engine.groups.iter().any(merges_from_need)
    }

    /// Ends the transaction whose step has been refused, if its group can do nothing but queue for places that it
    /// has itself. True if so.
    fn end_call_cycle(&mut self, engine: &mut Engine) -> bool {
        let wants_own =
            engine.gate.refusal.as_ref().is_some_and(|refusal| refusal.wants_own_places);
        let Some(caller) = self.turn.filter(|_| wants_own) else { return false };
        let is_stopped = |id| {
            let participant = &engine.participants[id];
            id == caller
                || matches!(participant.state, State::Calling | State::Returned)
                || participant.script.as_ref().is_some_and(|script| script.wants_own_places)
        };
        let is_cycle = engine.participants_of(engine.group_of(caller)).all(is_stopped);
        if is_cycle {
            let verdict = Verdict::Failed(Exception::Misuse(Misuse::CallCycle));
            let transaction = engine.participants[caller].transaction;
            self.cut_short(engine, transaction, verdict, "calls a service whose places it has");
        }
        is_cycle
    }

    /// Does what the engine and its supervisor would do by themselves after the move.
    fn review(&mut self, engine: &mut Engine) {
        self.ended
            .retain(|ended| engine.transactions.get(ended.id).is_some_and(|one| one.has_ended()));
        for at in 0..self.players.len() {
            let id = engine.transactions[self.players[at].id].group;
            if self.players[at].progress.steps_alone.is_some() && self.is_past(engine, id) {
                engine.groups[id].is_alone = false;
                engine.relist(id);
                for &member in &engine.groups[id].members {
                    let player = self.player(member);
                    player.progress.steps_alone = None;
                    player.anchor(6);
                }
            }
            let has_stopped = |one| {
                let participant = &engine.participants[one];
                participant.is_waiting
                    || matches!(participant.state, State::Calling | State::Returned)
            };
            if engine.groups[id].waiting > 0 && engine.participants_of(id).all(has_stopped) {
                engine.open(id);
            }
        }
    }

    /// Whether each member of the trial has got further than it does alone.
    fn is_past(&self, engine: &Engine, trial: GroupId) -> bool {
        self.members(engine, trial).all(|member| {
            let has_returned = engine.root_of(member.id).state == State::Returned
                && engine.transactions[member.id].children.is_empty();
            let steps = member.progress.steps + u32::from(has_returned);
            member.progress.steps_alone.is_none_or(|alone| steps > alone)
        })
    }
}
