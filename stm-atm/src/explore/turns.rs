//! Who has done what on a stage, the moves that follow from it, and its fingerprint.
//!
//! Values cannot be compared, so a value is known by its origin: the step that wrote it, which is known
//! by the origins of all that its participant has read. Committed values are known by the `past`.
//!
//! # Invariant
//! Nothing here depends on an address, a position in the engine's tables, or a step that was refused. So
//! two schedules with one fingerprint have given each participant the same values.

use std::mem;
use std::panic::Location;

use rustc_hash::FxHashMap;
use stm_core::Exception;
use stm_core::diagnostics::Monitor;
use stm_core::seam::{Spawn, explored};

use super::{Act, Deed, Move, Position, Tried};
use crate::engine::{
    Engine, GroupId, Incident, NodeId, ParticipantId, Published, State, TransactionId, Verdict,
};

/// Extends a hash, with the finalizer of SplitMix64.
pub(super) fn mix(hash: u64, more: u64) -> u64 {
    let stir = |mut bits: u64| {
        bits = bits.wrapping_add(0x9e37_79b9_7f4a_7c15);
        bits = (bits ^ (bits >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        bits = (bits ^ (bits >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        bits ^ (bits >> 31)
    };
    stir(stir(hash) ^ more)
}

/// An explored transaction.
#[derive(Default)]
pub(super) struct Player {
    pub(super) number: u32,
    /// How many steps this attempt has taken, and the sum of their traces.
    steps: u64,
    traces: u64,
    /// A branch that was not ready has shown it something that it has not claimed.
    has_glanced: bool,
    /// Its timeout has passed.
    is_late: bool,
}

impl Player {
    pub(super) fn add(&mut self, trace: u64) {
        self.traces = self.traces.wrapping_add(mix(trace, 1));
    }
}

pub(crate) struct Director {
    pub(super) spawn: Spawn,
    /// Present in a run that is to be reported.
    pub(super) monitor: Option<Monitor>,
    pub(super) deeds: Vec<Deed>,
    pub(super) begun: u32,
    pub(super) players: FxHashMap<TransactionId, Player>,
    /// A hash of how earlier rounds ended, and of what has happened outside.
    pub(super) past: u64,
    /// Of each tentative value, and of the latest dealing with each pool.
    origins: FxHashMap<NodeId, u64>,
    pub(super) has_ended: bool,
    /// Who may run a step, and what came of the last move.
    pub(super) turn: Option<ParticipantId>,
    pub(super) tried: Tried,
    /// A plain transaction that has passed on committed state. Nobody may see it before it ends.
    unseen: Option<TransactionId>,
}

impl Director {
    pub(super) fn new(spawn: Spawn, monitor: Option<Monitor>) -> Self {
        let (deeds, players, origins, tried) = Default::default();
        Self {
            spawn,
            monitor,
            deeds,
            begun: 0,
            players,
            past: 0,
            origins,
            has_ended: false,
            turn: None,
            tried,
            unseen: None,
        }
    }

    pub(super) fn begin(&mut self, id: TransactionId) {
        self.begun += 1;
        self.players.insert(id, Player { number: self.begun, ..Player::default() });
    }

    pub(super) fn player(&mut self, id: TransactionId) -> &mut Player {
        self.players.get_mut(&id).expect("the transaction is explored")
    }

    /// Takes in what the engine has done since it was locked.
    pub(crate) fn hear(&mut self, engine: &mut Engine) {
        (engine.has_parked, _) = (false, engine.take_agenda());
        for incident in mem::take(&mut engine.incidents) {
            match incident {
                Incident::Published(step) => self.note_step(engine, &step),
                Incident::RolledBack(id, _) if self.players.contains_key(&id) => {
                    if self.players[&id].steps > 0 {
                        self.log(engine, engine.transactions[id].root, || {
                            "is rolled back".to_owned()
                        });
                    }
                    let player = self.player(id);
                    *player = Player {
                        number: player.number,
                        is_late: player.is_late,
                        ..Player::default()
                    };
                    self.unseen.take_if(|&mut unseen| unseen == id);
                }
                Incident::Left { .. } => (self.has_ended, self.unseen) = (true, None),
                _ => {}
            }
        }
        self.players.retain(|&id, _| {
            engine.transactions.get(id).is_some_and(|transaction| !transaction.has_ended())
        });
        self.origins.retain(|&id, _| engine.nodes.get(id).is_some_and(|node| node.is_held()));
    }

    fn note_step(&mut self, engine: &mut Engine, step: &Published) {
        let id = step.participant;
        self.log_step(engine, step);
        // The line and the count follow from the rest, unless the body is not repeatable.
        let line = engine.participants[id].script_mut().at.take().map_or(0, Location::line);
        let seen = step
            .touches
            .iter()
            .filter(|touch| touch.note().reads || engine.nodes[touch.node].pool.is_some());
        let origins = seen.map(|touch| self.origins.get(&touch.node).copied().unwrap_or(0));
        let chosen = explored::choices(|choices| mem::take(&mut choices.results))
            .into_iter()
            .map(|one| one as u64);
        let changed = step.touches.iter().filter(|touch| touch.mode.writes || touch.draws);
        let trace = origins
            .chain([line.into(), changed.clone().count() as u64])
            .chain(chosen)
            .fold(self.trace_of(engine, id), mix);
        self.origins.extend(changed.zip(1..).map(|(touch, at)| (touch.node, mix(trace, at))));
        let participant = &mut engine.participants[id];
        participant.script_mut().trace = trace;
        let is_unseen = participant.handle.profile().is_plain && step.partners.is_empty();
        (self.turn, self.tried, self.unseen) =
            (None, Tried::Done, is_unseen.then_some(participant.transaction));
        let player = self.player(participant.transaction);
        player.add(trace);
        (player.steps, player.has_glanced) =
            (player.steps + 1, player.has_glanced | step.has_glanced);
    }

    /// Its transaction's number, and then which child of which child it is.
    pub(super) fn path_of<'a>(&self, engine: &'a Engine, id: ParticipantId) -> (u32, &'a [u32]) {
        let participant = &engine.participants[id];
        (
            self.players[&participant.transaction].number,
            participant.script.as_ref().map_or(&[], |script| &script.path),
        )
    }

    /// A hash of who the participant is and of all that it has read.
    pub(super) fn trace_of(&self, engine: &Engine, id: ParticipantId) -> u64 {
        let ((number, path), script) =
            (self.path_of(engine, id), engine.participants[id].script.as_ref());
        path.iter()
            .chain([&number])
            .fold(script.map_or(0, |script| script.trace), |trace, &part| mix(trace, part.into()))
    }

    /// A timeout waits for its turn, since one of zero must allow a transaction that need not wait.
    pub(crate) fn abort(&mut self, engine: &mut Engine, id: TransactionId, verdict: Verdict) {
        match (verdict, self.players.get_mut(&id)) {
            (Verdict::Failed(Exception::TimedOut), Some(player)) => player.is_late = true,
            (verdict @ Verdict::Panicked(_), Some(_)) => {
                self.cut_short(engine, id, verdict, "panics")
            }
            (verdict, Some(_)) => self.cut_short(engine, id, verdict, "is cancelled"),
            (verdict, None) => engine.abort(id, verdict),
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
        self.past = mix(mix(self.past, self.players[&id].number.into()), self.players[&id].steps);
        // A step that panics has had its turn.
        if self.turn.take().is_some() {
            self.tried = Tried::Done;
        }
        engine.abort(id, verdict);
    }

    /// All participants, in the order of their paths.
    pub(super) fn cast(&self, engine: &Engine) -> Vec<ParticipantId> {
        let mut cast: Vec<_> =
            self.players.keys().flat_map(|&id| engine.transactions[id].participants()).collect();
        cast.sort_unstable_by_key(|&id| self.path_of(engine, id));
        cast
    }

    /// The groups that have taken a step, eldest first.
    pub(super) fn started_groups(&self, engine: &Engine) -> Vec<GroupId> {
        let started = self.players.iter().filter(|one| one.1.steps > 0);
        let mut groups: Vec<_> = started.map(|one| engine.transactions[*one.0].group).collect();
        groups.sort_unstable_by_key(|&group| self.leader(engine, group));
        groups.dedup();
        groups
    }

    /// The number of the group's eldest member.
    fn leader(&self, engine: &Engine, group: GroupId) -> u32 {
        engine.groups[group]
            .members
            .iter()
            .map(|member| self.players[member].number)
            .min()
            .expect("a group has a member")
    }

    pub(super) fn fingerprint(&self, engine: &Engine) -> u64 {
        let players = self.players.iter().map(|(&id, player)| {
            let leader = self.leader(engine, engine.transactions[id].group);
            mix(
                mix(player.traces, player.number.into()),
                u64::from(leader) << 1 | u64::from(player.is_late),
            )
        });
        mix(self.past, players.chain(self.origins.values().copied()).fold(0, u64::wrapping_add))
    }

    pub(super) fn position(&self, engine: &Engine) -> Position {
        let started = self.started_groups(engine);
        let (mut moves, mut waiting, mut has_absentee) = (Vec::new(), Vec::new(), false);
        for id in self.cast(engine) {
            let (participant, group_id) = (&engine.participants[id], engine.group_of(id));
            let (group, player) =
                (&engine.groups[group_id], &self.players[&participant.transaction]);
            let mut add = |act| {
                let is_redundant = act < Act::Close
                    && started.iter().any(|&other| other != group_id)
                    && !group.members.iter().any(|member| self.players[member].has_glanced);
                if self.unseen.is_none_or(|only| only == participant.transaction) {
                    moves.push(Move {
                        act,
                        transaction: player.number,
                        is_alone: group.is_alone,
                        is_redundant,
                        participant: id,
                    });
                }
            };
            let is_root = engine.transactions[participant.transaction].root == id;
            match participant.state {
                State::Gated => add(Act::Step),
                State::Threw => add(Act::Throw),
                // Two that each have a decider must commit apart.
                State::Returned
                    if group.members.len() > 1 && engine.deciders(group_id).len() > 1 => {}
                State::Returned
                    if group.unfinished == 0 && player.number == self.leader(engine, group_id) =>
                {
                    add(if group.members.iter().any(|&member| engine.has_closings(member)) {
                        Act::Close
                    } else {
                        Act::Commit
                    })
                }
                state => has_absentee |= state.runs(),
            }
            if is_root && player.is_late {
                add(Act::TimeOut);
            }
            waiting.extend(is_root.then_some(player.number));
        }
        // Resources have had their chance to answer, and nobody may meet their group.
        if engine.groups.iter().any(|one| one.1.seal.is_some()) {
            (moves, has_absentee) = (Vec::new(), true);
        }
        moves.sort_by_key(|one| one.act);
        Position {
            fingerprint: self.fingerprint(engine),
            moves,
            waiting,
            is_fresh: started.is_empty(),
            has_absentee,
        }
    }
}
