//! Turns a tape into a history.
//!
//! Two kinds of version have no commit on the tape, and each gets a transaction of its own. A leak
//! commits just after its abort. An unrecorded write is known only to have come before the first
//! read of it, so its transaction runs from the start of the history until then.

use std::hash::Hash;
use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};
use stm_atm::seam::tape::{Fate, Note, Read, Serial, Var, Written};

use super::versions::{Source, Versions};
use super::{Fault, Notes};
use crate::history::{Event, History, ParticipantId, TxId, Value, VarId};

/// Numbers things from 1, as they are first met.
struct Numbers<K>(FxHashMap<K, u64>);

impl<K: Eq + Hash> Numbers<K> {
    fn of(&mut self, key: K) -> u64 {
        let next = self.0.len() as u64 + 1;
        *self.0.entry(key).or_insert(next)
    }
}

impl<K> Default for Numbers<K> {
    fn default() -> Self {
        Self(FxHashMap::default())
    }
}

#[derive(PartialEq, Eq, Hash)]
enum Actor {
    Attempt(Serial),
    Writer(Source),
}

#[derive(Clone, PartialEq, Eq, Hash)]
enum Lane {
    Named(Arc<str>),
    Unnamed(u64),
}

#[derive(Default)]
struct Replay {
    history: History,
    actors: Numbers<Actor>,
    variables: Numbers<Serial>,
    values: Numbers<Source>,
    participants: Numbers<(Lane, u32)>,
    lanes: FxHashMap<Serial, Lane>,
    /// Steps are numbered together with plain attempts, each of which is one.
    steps: u64,
    plain_steps: FxHashMap<Serial, u64>,
    written_outside: FxHashSet<Source>,
}

pub(super) fn history(notes: &Notes, versions: &Versions) -> Result<History, Fault> {
    let mut replay = Replay::default();
    for &version in versions.foreign() {
        let tx = replay.actors.of(Actor::Writer(Source::Foreign(version)));
        replay.history.push(Event::begin(tx))?;
    }
    for (attempt, note) in notes {
        replay.note(*attempt, note, versions)?;
    }
    Ok(replay.history)
}

impl Replay {
    fn note(&mut self, attempt: Serial, note: &Note, versions: &Versions) -> Result<(), Fault> {
        let mut events = Vec::new();
        let (mut participant, mut step) = (0, None);
        match note {
            Note::Began { transaction, name, is_open } => {
                self.lanes
                    .insert(attempt, name.clone().map_or(Lane::Unnamed(*transaction), Lane::Named));
                // An open attempt has no snapshot, and so starts with its first step.
                if !is_open {
                    self.steps += 1;
                    self.plain_steps.insert(attempt, self.steps);
                    events.push(Event::begin(self.tx(attempt)));
                }
            }
            Note::Read(read) => {
                events.push(self.read(attempt, read, versions)?);
                step = self.plain_steps.get(&attempt).copied();
            }
            Note::Wrote(writes) => {
                events.extend(writes.iter().filter_map(|written| self.write(attempt, written)));
                step = self.plain_steps.get(&attempt).copied();
            }
            Note::Step { participant: index, reads, writes } => {
                for read in reads {
                    events.push(self.read(attempt, read, versions)?);
                }
                events.extend(writes.iter().filter_map(|written| self.write(attempt, written)));
                self.steps += 1;
                (participant, step) = (*index, Some(self.steps));
            }
            Note::Merged { into: Some(into) } => {
                events.push(Event::merge(self.tx(attempt), self.tx(*into)));
            }
            Note::Ended { fate, .. } if self.actors.0.contains_key(&Actor::Attempt(attempt)) => {
                let end = if *fate == Fate::Aborted { Event::abort } else { Event::commit };
                events.push(end(self.tx(attempt)));
            }
            Note::Ended { .. } | Note::Merged { into: None } | Note::View { .. } => {}
            Note::Dealt { .. } | Note::Settled { .. } => {}
        }
        for event in events {
            let event = event.by(self.participant(attempt, participant));
            self.history.push(step.map_or(event, |step| event.in_step(step)))?;
        }
        if let Note::Ended { fate: Fate::Aborted, installs } = note {
            for install in installs {
                self.write_outside(&install.var, Source::Leak(install.write))?;
            }
        }
        Ok(())
    }

    fn read(&mut self, attempt: Serial, read: &Read, versions: &Versions) -> Result<Event, Fault> {
        let source = versions.source(read);
        if matches!(source, Source::Foreign(_)) {
            self.write_outside(&read.var, source)?;
        }
        Ok(Event::read(self.tx(attempt), self.variable(&read.var), self.value(source)))
    }

    fn write(&mut self, attempt: Serial, written: &Written) -> Option<Event> {
        let value = self.value(Source::Write(written.write?));
        Some(Event::write(self.tx(attempt), self.variable(&written.var), value))
    }

    fn write_outside(&mut self, var: &Var, source: Source) -> Result<(), Fault> {
        if self.written_outside.insert(source) {
            let tx = self.actors.of(Actor::Writer(source));
            let write = Event::write(tx, self.variable(var), self.value(source));
            self.history.push(write)?;
            self.history.push(Event::commit(tx))?;
        }
        Ok(())
    }

    fn tx(&mut self, attempt: Serial) -> TxId {
        self.actors.of(Actor::Attempt(attempt))
    }

    fn value(&mut self, source: Source) -> Value {
        if source == Source::Initial { 0 } else { self.values.of(source) as Value }
    }

    fn variable(&mut self, var: &Var) -> VarId {
        let is_new = !self.variables.0.contains_key(&var.serial);
        let id = self.variables.of(var.serial);
        if let Some(name) = var.name.as_deref().filter(|_| is_new) {
            self.history.name_variable(id, name);
        }
        id
    }

    fn participant(&mut self, attempt: Serial, index: u32) -> ParticipantId {
        let key = (self.lanes[&attempt].clone(), index);
        if let Some(&known) = self.participants.0.get(&key) {
            return known;
        }
        let root = match &key.0 {
            Lane::Named(name) => name.to_string(),
            Lane::Unnamed(number) => format!("#{number}"),
        };
        let id = self.participants.of(key);
        let name = if index == 0 { root } else { format!("{root}, fork {index}") };
        self.history.name_participant(id, name);
        id
    }
}
