//! Who has done what on a stage, and its fingerprint.
//!
//! Values cannot be compared, so a value is known by its origin: the step that wrote it, which is known
//! by the origins of all that its participant has read. Committed values are known by the `past`.
//!
//! # Invariant
//! Nothing in a fingerprint depends on an address, a position in the engine's tables, or a step that was
//! refused. So two schedules with one fingerprint have given each participant the same values.

use std::hash::BuildHasher;
use std::mem;
use std::panic::Location;

use rustc_hash::FxBuildHasher;
use stm_core::Exception;
use stm_core::diagnostics::Monitor;
use stm_core::seam::explored::{self, Look, Purpose, Turn};
use stm_core::seam::parts::Pool;
use stm_core::seam::sync::Arc;
use stm_core::seam::{Spawn, clock};

use super::{Deed, Effect, Seats, Site, Tried};
use crate::engine::{
    Engine, GroupId, Incident, NodeId, ParticipantId, Published, State, Touch, TransactionId,
    Verdict,
};

/// Extends a hash, with the finalizer of SplitMix64.
pub(super) fn mix(hash: u64, more: u64) -> u64 {
    let mut bits =
        (hash.rotate_left(23) ^ 0x9e37_79b9_7f4a_7c15).wrapping_mul(0xd1b5_4a32_d192_ed03);
    bits = (bits ^ bits >> 29).wrapping_add(more);
    bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    bits ^ (bits >> 31)
}

fn sum(hashes: impl Iterator<Item = u64>) -> u64 {
    hashes.fold(0, u64::wrapping_add)
}

/// An explored transaction that has not ended.
pub(super) struct Player {
    pub(super) id: TransactionId,
    /// Transactions are numbered as they begin.
    pub(super) number: u32,
    pub(super) seat: Seats,
    /// Where it was started, if it is a plain one.
    pub(super) source: Option<&'static Location<'static>>,
    pub(super) purpose: Purpose,
    /// Its timeout has passed.
    pub(super) is_late: bool,
    /// It has been started again so that it looks later.
    pub(super) has_restarted: bool,
    /// How often it has been rolled back.
    pub(super) attempts: u32,
    pub(super) progress: Progress,
}

/// What one attempt has done.
#[derive(Default)]
pub(super) struct Progress {
    pub(super) steps: u32,
    /// The sum of the traces of its steps, and of all else that it has been shown.
    traces: u64,
    pub(super) is_anchored: bool,
    /// A branch that was not ready has shown it something that it has not claimed.
    pub(super) has_glanced: bool,
    /// Whether a step of its has done more than read.
    pub(super) has_changed: bool,
    /// Whether it has drawn a number, which a rollback would skip.
    pub(super) has_drawn: bool,
    /// The past when one of its steps was last suspended.
    pub(super) suspended_at: u64,
    /// The past when it last looked at committed state between steps.
    pub(super) looked_at: Option<u64>,
    /// The paths of its participants whose steps are suspended, each with a hash of its samples.
    pub(super) suspended: Vec<(u64, u64)>,
    /// While it is in a trial, how many steps it takes alone.
    pub(super) steps_alone: Option<u32>,
    /// How many hooks and closing actions it had after the last move, and how many resources.
    effects: [usize; 2],
    /// The points at which its participants await something that is not a step, each with how and when it began.
    absences: Vec<(u64, u64, u64)>,
    /// What it has read without a claim: the node, its last commit then, and the step's trace.
    glances: Vec<(NodeId, u64, u64)>,
    /// Of its tentative values, and of its latest dealing with each pool.
    origins: Vec<(NodeId, u64)>,
}

/// A transaction that has ended, and whose root may not have heard.
pub(super) struct Ended {
    pub(super) id: TransactionId,
    pub(super) number: u32,
    /// The past then, if it had no partners.
    pub(super) past: Option<u64>,
    /// Whether a real run would have committed it in the poll that tells its root.
    is_committer: bool,
}

pub(crate) struct Director {
    pub(super) spawn: Spawn,
    pub(super) is_in_foreign_executor: fn() -> bool,
    /// Present in a run that is to be reported.
    pub(super) monitor: Option<Monitor>,
    pub(super) deeds: Vec<Deed>,
    pub(super) begun: u32,
    /// In the order of their numbers.
    pub(super) players: Vec<Player>,
    pub(super) ended: Vec<Ended>,
    /// A hash of how transactions have ended, and of what has happened outside.
    pub(super) past: u64,
    /// A sum over what no rollback takes back: the numbers that were drawn, and the attempts that were undone.
    pub(super) spent: u64,
    pub(super) has_pools: bool,
    /// Whether it matters in which order strangers enlist, as it does if they may go on to merge.
    pub(super) orders_resources: bool,
    /// The time, and whether the move under way has let some pass. Only lengths of time are hashed.
    pub(super) now: u64,
    pub(super) is_ticking: bool,
    /// Who may run a step.
    pub(super) turn: Option<ParticipantId>,
    /// A plain transaction that has passed on committed state, and so ends in the same move.
    pub(super) hasty: Option<TransactionId>,
    /// Who would commit the group of the move under way in its own poll.
    pub(super) committer: Option<TransactionId>,
    pub(super) effect: Effect,
    /// Why the test cannot be explored.
    pub(crate) unsupported: Option<&'static str>,
    /// Whether the schedule is being dropped.
    pub(super) is_closing: bool,
}

impl Player {
    pub(super) fn add(&mut self, trace: u64) {
        self.progress.traces = self.progress.traces.wrapping_add(mix(trace, 1));
    }

    /// As [`add`](Self::add), for something that could not be put off until others have ended.
    pub(super) fn anchor(&mut self, trace: u64) {
        self.add(trace);
        self.progress.is_anchored = true;
    }

    pub(super) fn has_started(&self) -> bool {
        self.progress.steps > 0 || !self.progress.suspended.is_empty()
    }

    fn hash(&self) -> u64 {
        let Progress { traces, origins, .. } = &self.progress;
        mix(mix(*traces, self.number.into()), sum(origins.iter().map(|origin| origin.1)))
    }

    /// Takes note of a commit to what it has read without a claim, since the order of the two matters.
    fn check_glances(&mut self, engine: &mut Engine, past: u64) {
        let is_outdated = |glance: &(NodeId, u64, u64)| engine.last_commit(glance.0) != glance.1;
        for at in (0..self.progress.glances.len()).rev() {
            if is_outdated(&self.progress.glances[at]) {
                let (node, _, trace) = self.progress.glances[at];
                self.progress.glances[at].1 = engine.last_commit(node);
                self.add(mix(trace, past));
            }
        }
    }

    fn forget_attempt(&mut self, engine: &mut Engine) {
        mem::take(&mut self.progress)
            .glances
            .into_iter()
            .for_each(|one| engine.stop_following(one.0));
        self.attempts += 1;
    }
}

impl Director {
    pub(super) fn new(
        spawn: Spawn,
        is_in_foreign_executor: fn() -> bool,
        monitor: Option<Monitor>,
    ) -> Self {
        let (deeds, players, ended, effect) = Default::default();
        Self {
            spawn,
            is_in_foreign_executor,
            monitor,
            deeds,
            begun: 0,
            players,
            ended,
            past: 0,
            spent: 0,
            has_pools: false,
            orders_resources: false,
            now: 0,
            is_ticking: false,
            turn: None,
            hasty: None,
            committer: None,
            effect,
            unsupported: None,
            is_closing: false,
        }
    }

    pub(super) fn free_seat(&self) -> Option<Seats> {
        let taken = self.players.iter().fold(0, |taken, player| taken | player.seat);
        Seats::checked_shl(1, Seats::trailing_ones(taken))
    }

    pub(super) fn begin(
        &mut self,
        id: TransactionId,
        seat: Seats,
        (source, purpose): (Option<&'static Location<'static>>, Purpose),
    ) {
        self.begun += 1;
        self.ended.retain(|ended| ended.id != id);
        self.players.push(Player {
            id,
            number: self.begun,
            seat,
            source,
            purpose,
            is_late: false,
            has_restarted: false,
            attempts: 0,
            progress: Progress::default(),
        });
    }

    pub(super) fn find(&self, id: TransactionId) -> Option<&Player> {
        self.players.iter().find(|player| player.id == id)
    }

    pub(super) fn player(&mut self, id: TransactionId) -> &mut Player {
        self.players.iter_mut().find(|player| player.id == id).expect("the transaction is explored")
    }

    /// The group's members, eldest first.
    pub(super) fn members<'a>(
        &'a self,
        engine: &'a Engine,
        group: GroupId,
    ) -> impl Iterator<Item = &'a Player> {
        self.players.iter().filter(move |player| engine.transactions[player.id].group == group)
    }

    /// Takes in what the engine has done since it was locked.
    pub(crate) fn hear(&mut self, engine: &mut Engine) {
        engine.has_parked = false;
        while let Some(group) = engine.agenda.pop() {
            engine.groups.get_mut(group).into_iter().for_each(|group| group.is_on_agenda = false);
        }
        let mut incidents = mem::take(&mut engine.incidents);
        for incident in incidents.drain(..) {
            match incident {
                Incident::Published(step) => self.note_step(engine, &step),
                Incident::RolledBack(id, _) => self.note_rollback(engine, id),
                Incident::Left { .. } => self.note_ends(engine),
                _ => {}
            }
        }
        engine.incidents = incidents;
    }

    fn note_rollback(&mut self, engine: &mut Engine, id: TransactionId) {
        let Some(player) = self.find(id) else { return };
        if player.has_started() {
            // Its hooks and its resources show how far it had got.
            if engine.has_effects(id) {
                self.spent = self.spent.wrapping_add(player.hash());
            }
            self.log(engine, engine.transactions[id].root, || "is rolled back".to_owned());
        }
        self.player(id).forget_attempt(engine);
    }

    fn note_ends(&mut self, engine: &mut Engine) {
        let has_ended = |engine: &Engine, player: &Player| {
            engine.transactions.get(player.id).is_none_or(|transaction| transaction.has_ended())
        };
        let count = self.players.iter().filter(|player| has_ended(engine, player)).count();
        // A timer has fired, in a transaction that has taken no turn.
        if count == 0 && self.is_ticking {
            self.past = mix(self.past, 7);
        }
        self.players.retain_mut(|player| {
            if !has_ended(engine, player) {
                player.check_glances(engine, self.past);
                return true;
            }
            player.forget_attempt(engine);
            self.ended.push(Ended {
                id: player.id,
                number: player.number,
                past: (count == 1).then_some(self.past),
                is_committer: self.committer == Some(player.id),
            });
            false
        });
        self.effect.has_ended |= count > 0;
        self.effect.has_ended_partners |= count > 1;
    }

    /// True if no real run could drop the root's future now.
    pub(super) fn note_drop(&mut self, engine: &mut Engine, root: ParticipantId) -> bool {
        let Some(id) = engine.participants.get(root).map(|root| root.transaction) else {
            return false;
        };
        let gate = &mut engine.gate;
        gate.released.push(id);
        let was_withheld = gate.withheld.extract_if(.., |one| *one == id).count() > 0;
        let is_committer = self.ended.iter().any(|ended| ended.id == id && ended.is_committer);
        let is_impossible = was_withheld && is_committer && !self.is_closing;
        self.effect.is_impossible |= is_impossible;
        self.effect.has_dropped = true;
        is_impossible
    }

    /// What the step has been shown at one node. Strangers' permits show it nothing, but the order in which
    /// they have put messages tells those apart.
    fn origin_at(&self, engine: &Engine, group: GroupId, touch: &Touch) -> u64 {
        let sees_all = match engine.nodes[touch.node].pool {
            Some(Pool::Messages(_)) => true,
            Some(Pool::Places(_)) if touch.draws => return 0,
            Some(Pool::Places(_)) => true,
            Some(_) => false,
            // Undoing a call brings back the value that it has overwritten.
            None if touch.note().reads || engine.groups[group].scopes > 0 => false,
            None => return 0,
        };
        let is_seen = |player: &&Player| sees_all || engine.transactions[player.id].group == group;
        let origins = self.players.iter().filter(is_seen).flat_map(|one| &one.progress.origins);
        sum(origins.filter(|origin| origin.0 == touch.node).map(|origin| origin.1))
    }

    fn note_step(&mut self, engine: &mut Engine, step: &Published) {
        let (id, group) = (step.participant, engine.group_of(step.participant));
        let transaction = engine.participants[id].transaction;
        self.log_step(engine, step);
        // The line and the count follow from the rest, unless the body is not repeatable.
        let line =
            self.source_of(engine, id).map_or(0, |at| mix(at.line().into(), at.column().into()));
        let changed = step.touches.iter().filter(|touch| touch.mode.writes || touch.draws);
        let is_hasty = engine.participants[id].handle.profile().is_plain
            && engine.groups[group].members.len() == 1;
        let mut trace = mix(self.trace_of(engine, id), line ^ changed.clone().count() as u64);
        for touch in &step.touches {
            trace = mix(trace, self.origin_at(engine, group, touch));
            self.has_pools |= engine.nodes[touch.node].pool.is_some();
        }
        for partner in step.partners.iter().filter_map(|&partner| self.find(partner)) {
            trace = mix(trace, partner.number.into());
        }
        let turn = explored::choices(|choices| {
            trace = choices.results.drain(..).fold(trace, |trace, one| mix(trace, one as u64));
            choices.turn.as_mut().map(|turn| (mem::take(&mut turn.draws), marks_of(turn)))
        });
        let (draws, marks) = turn.unwrap_or_default();
        self.spend_numbers(transaction, &draws);
        trace = marks.iter().fold(trace, |trace, &marks| mix(trace, marks));

        let has_changed = !draws.is_empty()
            || !step.partners.is_empty()
            || changed.clone().any(|touch| match &engine.nodes[touch.node].pool {
                Some(pool) => !matches!(pool, Pool::Places(_)),
                None => engine.nodes[touch.node].slot.may_differ(),
            });
        let read = step.touches.iter().fold(line, |hash, touch| {
            hash ^ FxBuildHasher.hash_one(engine.nodes[touch.node].slot.variable())
        });
        (self.effect.tried, self.effect.is_idle) = (Tried::Done, !has_changed);
        self.effect.poll =
            (!has_changed && !step.touches.is_empty()).then_some(Site { line, read });
        (self.turn, self.hasty) = (None, is_hasty.then_some(transaction));

        for (touch, at) in changed.zip(1..) {
            let is_shared = engine.nodes[touch.node].pool.is_some();
            for player in self.players.iter_mut().filter(|one| !is_shared || one.id == transaction)
            {
                player.progress.origins.retain(|origin| origin.0 != touch.node);
            }
            self.player(transaction).progress.origins.push((touch.node, mix(trace, at)));
        }
        let (path, script) = (path_of(engine, id), engine.participants[id].script_mut());
        (script.trace, script.at, script.wants_own_places) = (trace, None, false);
        let (past, player) = (self.past, self.player(transaction));
        player.add(trace);
        let (seat, progress) = (player.seat, &mut player.progress);
        // The engine would have run the step again if a commit had outdated what it read, and the members of a
        // trial have each run alone before it.
        let may_have_conflicted = progress.suspended.iter().any(|suspended| suspended.0 == path)
            && progress.suspended_at != past
            && step.touches.iter().any(|touch| touch.note().reads);
        let may_skip =
            progress.has_drawn && (may_have_conflicted || progress.steps_alone.is_some());
        for touch in step.touches.iter().filter(|touch| !is_hasty && touch.is_unclaimed_read()) {
            progress.glances.push((touch.node, engine.follow_commits(touch.node), trace));
        }
        progress.suspended.retain(|suspended| suspended.0 != path);
        progress.steps += 1;
        progress.has_changed |= has_changed;
        progress.has_glanced |= step.has_glanced;
        progress.is_anchored |= step.has_glanced || marks.is_some();
        self.effect.in_the_way |= if may_skip { seat } else { 0 };
    }

    pub(super) fn spend_numbers<S>(&mut self, id: TransactionId, draws: &[(S, u64)]) {
        self.player(id).progress.has_drawn |= !draws.is_empty();
        let who = self.player(id).number.into();
        self.spent = self.spent.wrapping_add(sum(draws.iter().map(|draw| mix(who, draw.1))));
    }

    /// Takes in what code has seen without a step.
    pub(super) fn note_look(&mut self, engine: &mut Engine, Look { by, value }: Look) {
        if by == 0 {
            self.past = value.into_iter().fold(self.past, mix);
            self.effect.has_looked = true;
            return;
        }
        let is_it =
            |&one: &ParticipantId| Arc::as_ptr(&engine.participants[one].handle).addr() == by;
        let looker = self.cast(engine).find(is_it);
        let (past, seen) = (self.past, value.unwrap_or(self.past));
        // A call has no record before its first step or after its last, and then any player may be its caller.
        let trace = looker.map(|id| {
            let script = engine.participants[id].script_mut();
            script.trace = mix(script.trace, seen);
            (engine.participants[id].transaction, self.trace_of(engine, id))
        });
        for player in
            self.players.iter_mut().filter(|one| trace.is_none_or(|trace| trace.0 == one.id))
        {
            player.anchor(trace.map_or(seen, |trace| trace.1));
            player.progress.looked_at =
                value.is_none().then_some(past).or(player.progress.looked_at);
        }
    }

    /// Anchors those who await something that is not a step. Until that ends, it matters that they began to in
    /// these `circumstances`. Afterwards it matters only whether time has ended it, or else what.
    pub(super) fn note_absences(&mut self, engine: &Engine, circumstances: u64) {
        for player in &mut self.players {
            let absentees = engine.transactions[player.id].participants();
            let absentees = absentees.filter(|&id| engine.participants[id].state.runs());
            let point = |id| {
                let trace = engine.participants[id].script.as_ref().map_or(0, |one| one.trace);
                mix(trace, path_of(engine, id))
            };
            let earlier = mem::take(&mut player.progress.absences);
            for point in absentees.map(point) {
                let absence = earlier.iter().find(|one| one.0 == point);
                player.progress.absences.push(*absence.unwrap_or(&(
                    point,
                    circumstances,
                    self.now,
                )));
                player.progress.is_anchored = true;
            }
            for (point, ..) in earlier {
                if player.progress.absences.iter().all(|one| one.0 != point) {
                    player.add(mix(point, if self.is_ticking { 0 } else { self.past }));
                }
            }
        }
    }

    /// Hooks, closing actions and resources run in the order in which they were asked for. So asking for one
    /// commutes with nothing else in its transaction, and enlisting does not with a partner's enlisting.
    pub(super) fn note_effects(&mut self, engine: &Engine) {
        for at in 0..self.players.len() {
            let Player { id, progress: Progress { effects, traces, .. }, .. } = self.players[at];
            let (counts, mut trace) = (engine.count_effects(id), traces);
            if counts[1] > effects[1] && self.orders_resources {
                let enlisted =
                    |one: &Player| mix(one.number.into(), one.progress.effects[1] as u64);
                trace = mix(trace, sum(self.players.iter().map(enlisted)));
            }
            if counts != mem::replace(&mut self.players[at].progress.effects, counts) {
                self.players[at].add(trace);
            }
        }
    }

    /// A hash of who the participant is and of all that it has read.
    pub(super) fn trace_of(&self, engine: &Engine, id: ParticipantId) -> u64 {
        let participant = &engine.participants[id];
        let number = self.find(participant.transaction).map_or(0, |player| player.number);
        let trace = participant.script.as_ref().map_or(0, |script| script.trace);
        mix(trace ^ path_of(engine, id), number.into())
    }

    /// Where the participant's step is written.
    pub(super) fn source_of(
        &self,
        engine: &Engine,
        id: ParticipantId,
    ) -> Option<&'static Location<'static>> {
        let participant = &engine.participants[id];
        let step = participant.script.as_ref().and_then(|script| script.at);
        step.or_else(|| self.find(participant.transaction)?.source)
    }

    /// Whether the participant's exception is to be held, since its trial may yet fail.
    pub(crate) fn is_in_trial(&self, engine: &Engine, id: ParticipantId) -> bool {
        let player = self.find(engine.participants[id].transaction);
        player.is_some_and(|player| player.progress.steps_alone.is_some())
    }

    /// A timeout waits for its turn, since one of zero must allow a transaction that need not wait.
    pub(crate) fn abort(&mut self, engine: &mut Engine, id: TransactionId, verdict: Verdict) {
        let can_end =
            self.find(id).is_some() && !engine.groups[engine.transactions[id].group].is_decided;
        match verdict {
            verdict if !can_end => engine.abort(id, verdict),
            Verdict::Failed(Exception::TimedOut) => self.player(id).is_late = true,
            verdict @ Verdict::Panicked(_) => self.cut_short(engine, id, verdict, "panics"),
            verdict => self.cut_short(engine, id, verdict, "is cancelled"),
        }
    }

    /// Its destructors may show how far it had got.
    pub(super) fn cut_short(
        &mut self,
        engine: &mut Engine,
        id: TransactionId,
        verdict: Verdict,
        how: &str,
    ) {
        self.log(engine, engine.transactions[id].root, || how.to_owned());
        let Player { number, progress: Progress { steps, .. }, .. } = *self.player(id);
        self.end_with(engine, id, mix(number.into(), steps.into()));
        // A step that panics has had its turn.
        if self.turn.take().is_some() {
            self.effect.tried = Tried::Done;
        }
        engine.abort(id, verdict);
    }

    /// The transaction is about to fail. Only a variable that leaks can tell how far its partners had got.
    pub(super) fn end_with(&mut self, engine: &Engine, id: TransactionId, trace: u64) {
        let group = engine.transactions[id].group;
        let origins = self.members(engine, group).flat_map(|member| &member.progress.origins);
        let leaked = sum(origins.filter(|one| engine.nodes[one.0].is_fresh).map(|one| one.1));
        self.past = mix(mix(self.past, trace), leaked);
    }

    /// All participants, those of each transaction together.
    pub(super) fn cast<'a>(&'a self, engine: &'a Engine) -> impl Iterator<Item = ParticipantId> {
        self.players.iter().flat_map(|player| engine.transactions[player.id].participants())
    }

    /// A hash of all that the group has done.
    pub(super) fn hash_of(&self, engine: &Engine, group: GroupId) -> u64 {
        sum(self.members(engine, group).map(Player::hash))
    }

    pub(super) fn fingerprint(&self, engine: &Engine) -> u64 {
        let player = |player: &Player| {
            let (transaction, progress) = (&engine.transactions[player.id], &player.progress);
            let leader = self.members(engine, transaction.group).next().map_or(0, |one| one.number);
            let status = transaction.participants().map(|id| {
                let participant = &engine.participants[id];
                let wants_own = participant.script.as_ref().is_some_and(|one| one.wants_own_places);
                // One that is in its own code may or may not have been woken.
                let state = participant.state.max(State::Restarting) as u64;
                let status =
                    state << 2 | u64::from(participant.is_waiting) << 1 | u64::from(wants_own);
                mix(path_of(engine, id), status)
            });
            let status = status.chain(
                progress.absences.iter().map(|one| mix(mix(one.0, one.1), self.now - one.2)),
            );
            let status = sum(status.chain(progress.suspended.iter().map(|one| one.1)));
            let deadline = engine.root_of(player.id).handle.profile().deadline;
            let time_left = deadline
                .map_or(0, |at| at.saturating_duration_since(clock::now()).as_nanos() as u64);
            let trial = progress.steps_alone.map_or(0, |steps| u64::from(steps) + 1);
            let flags = u64::from(player.is_late) | u64::from(player.has_restarted) << 1;
            mix(
                player.hash() ^ mix(status, time_left),
                u64::from(leader) << 32 | trial << 2 | flags,
            )
        };
        let withheld = self.withheld(engine).map(|ended| mix(ended.number.into(), 2));
        mix(self.past, sum(self.players.iter().map(player).chain(withheld).chain([self.spent])))
    }

    /// The transactions whose roots have yet to be told that they have ended.
    pub(super) fn withheld<'a>(&'a self, engine: &'a Engine) -> impl Iterator<Item = &'a Ended> {
        self.ended.iter().filter(|ended| engine.gate.withheld.contains(&ended.id))
    }

    /// Lets go of the nodes that it has kept linked.
    pub(super) fn dismiss(&mut self, engine: &mut Engine) {
        self.players.drain(..).for_each(|mut player| player.forget_attempt(engine));
    }
}

/// A hash of the samples that the run has been handed, if there are any.
pub(super) fn marks_of(turn: &Turn) -> Option<u64> {
    turn.samples[..turn.handed].iter().map(|sample| mix(sample.mark, 3)).reduce(mix)
}

/// A hash of which child of which child the participant is. That of a root is 0.
pub(super) fn path_of(engine: &Engine, id: ParticipantId) -> u64 {
    let path = engine.participants[id].script.iter().flat_map(|script| &script.path);
    path.fold(0, |hash, &child| mix(hash, child.into()))
}
