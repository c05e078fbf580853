//! What a report says of a schedule. Nothing here claims anything, or leaves a trace in a fingerprint.

use std::mem;
use std::panic::Location;

use stm_core::seam::parts::{Bookmark, Broker, Found, Giver, Pool, Seek, Source};
use stm_core::seam::{Attempt, Keeping, Overlay, Reading, Seen, VarRef, explored};
use stm_core::{Step, Tx};

use super::{Director, Stage, on_stage};
use crate::engine::{Engine, GroupId, ParticipantId, Published, State, Touch, TransactionId};

/// The place of a step that the explorer has added, and that a report leaves out.
pub(super) static NO_SOURCE: &Location<'static> = Location::caller();

/// A line of a report.
pub struct Deed {
    /// The participant or the group.
    pub who: String,
    /// What it did, or does.
    pub what: String,
    /// Its step.
    pub at: Option<&'static Location<'static>>,
}

impl Director {
    pub(super) fn name(&self, engine: &Engine, id: ParticipantId) -> String {
        let participant = &engine.participants[id];
        let name = participant.handle.profile().name.as_deref().unwrap_or_default();
        participant
            .script
            .iter()
            .flat_map(|script| &script.forks)
            .fold(name.to_owned(), |name, fork| format!("{name}/{fork}"))
    }

    fn names(&self, engine: &Engine, members: &[TransactionId]) -> String {
        let mut names: Vec<_> =
            members.iter().map(|&one| self.name(engine, engine.transactions[one].root)).collect();
        names.sort_unstable();
        names.join(", ")
    }

    pub(super) fn log(
        &mut self,
        engine: &Engine,
        id: ParticipantId,
        what: impl FnOnce() -> String,
    ) {
        if self.monitor.is_some() {
            let at = self.source_of(engine, id);
            self.deeds.push(Deed { who: self.name(engine, id), what: what(), at });
        }
    }

    pub(super) fn log_group(&mut self, engine: &Engine, group: GroupId, what: &str) {
        if self.monitor.is_some() {
            self.deeds.push(Deed {
                who: self.names(engine, &engine.groups[group].members),
                what: what.to_owned(),
                at: None,
            });
        }
    }

    pub(super) fn log_step(&mut self, engine: &Engine, step: &Published) {
        if self.monitor.is_none() || self.source_of(engine, step.participant) == Some(NO_SOURCE) {
            return;
        }
        let list = |is_pool: bool, test: fn(&Touch) -> bool| {
            let nodes = step
                .touches
                .iter()
                .filter(|touch| test(touch))
                .map(|touch| &engine.nodes[touch.node]);
            let mut names: Vec<_> = nodes
                .filter(|node| node.pool.is_some() == is_pool)
                .map(|node| node.slot.variable().to_string())
                .collect();
            names.sort_unstable();
            names.dedup();
            names.join(", ")
        };
        let parts = [
            ("reads", list(false, |touch| touch.mode.reads || touch.has_read_whole())),
            ("writes", list(false, |touch| touch.mode.writes)),
            (
                "uses",
                list(true, |touch| touch.mode.is_any() || touch.draws || touch.has_read_whole()),
            ),
            ("merges with", self.names(engine, &step.partners)),
        ];
        let entries = explored::choices(|choices| choices.turn.as_mut()?.entries.take());
        let parts: Vec<_> = parts
            .iter()
            .filter(|part| !part.1.is_empty())
            .map(|(verb, objects)| format!("{verb} {objects}"))
            .chain(entries.into_iter().flatten())
            .collect();
        self.log(engine, step.participant, || {
            if parts.is_empty() { "steps".to_owned() } else { parts.join("; ") }
        });
    }
}

/// Sees every tentative value and every dealing, but no message.
struct Latest;

impl Overlay for Latest {
    fn read<'log>(&self, var: VarRef<'log>, _: Reading<'_>) -> Option<Option<Seen<'log>>> {
        Some(on_stage(|_, engine| engine.nodes[engine.node_of(var)?].slot.see(var)))
    }
}

impl Broker for Latest {
    fn share(&self, pool: &Pool, _: Reading<'_>, _: Option<Seek>) -> Option<i128> {
        Some(on_stage(|_, engine| {
            engine.node_of(pool.variable()).map_or(0, |node| engine.dealt(node))
        }))
    }

    fn has_room(&self, _: &Pool, _: Reading<'_>) -> Option<bool> {
        None
    }

    fn browse(
        &self,
        _: &Pool,
        _: Reading<'_>,
        _: Source,
        _: &mut Bookmark,
    ) -> Option<Option<Found>> {
        None
    }

    fn accept(&self, _: &Pool, _: Reading<'_>, _: &Found) -> Option<()> {
        None
    }

    fn has_taken(&self, _: &Pool, _: Reading<'_>, _: u64) -> Option<bool> {
        None
    }

    fn preview(&self, _: Option<Giver>) {}
}

impl Stage {
    /// What has been done since the last call, if the stage has a monitor.
    pub fn take_deeds(&self) -> Vec<Deed> {
        on_stage(|turns, _| mem::take(&mut turns.deeds))
    }

    /// What `look` makes of the latest values. It may read variables and count parts.
    pub fn peek<T>(&self, look: impl FnMut(&Tx) -> Step<T>) -> Option<T> {
        let mut body = Keeping::new(look);
        Attempt::of_step(None, None).run(&mut body, &Latest);
        body.into_result().ok()
    }

    /// What each participant waits for.
    pub fn waits(&self) -> Vec<Deed> {
        on_stage(|turns, engine| {
            let wait = |id: ParticipantId| {
                let participant = &engine.participants[id];
                let what = match participant.state {
                    State::Calling => return None,
                    State::Gated => "waits in a step",
                    State::Returned if engine.groups[engine.group_of(id)].seal.is_some() => {
                        "waits for its group's resources"
                    }
                    State::Returned => "has returned, and waits for its group",
                    State::Threw => "has thrown",
                    _ => "awaits something that is not a step",
                };
                let at = turns.source_of(engine, id).filter(|_| participant.state == State::Gated);
                Some(Deed { who: turns.name(engine, id), what: what.to_owned(), at })
            };
            turns.cast(engine).filter_map(wait).collect()
        })
    }
}
