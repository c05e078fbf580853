//! Where each committed version on a tape came from.

use std::collections::BTreeSet;

use rustc_hash::{FxHashMap, FxHashSet};
use stm_atm::seam::tape::{Fate, Note, Origin, Read, Serial};

use super::{Fault, Notes};

/// A variable and one of its versions.
pub(super) type Version = (Serial, u64);

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Source {
    /// The oldest version, if no recorded attempt made it.
    Initial,
    Write(Serial),
    /// This write, kept by an abort.
    Leak(Serial),
    /// A transaction that is not recorded.
    Foreign(Version),
}

pub(super) struct Versions {
    sources: FxHashMap<Version, Source>,
    foreign: Vec<Version>,
}

pub(super) fn reads_of(note: &Note) -> &[Read] {
    match note {
        Note::Read(read) => std::slice::from_ref(read),
        Note::Step { reads, .. } | Note::View { reads, .. } => reads,
        _ => &[],
    }
}

impl Versions {
    pub(super) fn of(notes: &Notes) -> Result<Self, Fault> {
        let (mut sources, mut drafts) = (FxHashMap::default(), FxHashSet::default());
        for (_, note) in notes {
            match note {
                Note::Merged { into: None } => return Err(Fault::Stranger),
                Note::Step { writes, .. } => {
                    drafts.extend(writes.iter().filter_map(|one| one.write))
                }
                Note::Ended { fate, installs } => sources.extend(installs.iter().map(|install| {
                    let source = if *fate == Fate::Aborted { Source::Leak } else { Source::Write };
                    ((install.var.serial, install.version), source(install.write))
                })),
                _ => {}
            }
        }
        let mut all: BTreeSet<Version> = sources.keys().copied().collect();
        for read in notes.iter().flat_map(|(_, note)| reads_of(note)) {
            match read.origin {
                Origin::Version(version) => _ = all.insert((read.var.serial, version)),
                Origin::Draft(write) if drafts.contains(&write) => {}
                Origin::Draft(_) => return Err(Fault::Stranger),
            }
        }
        let (mut foreign, mut previous) = (Vec::new(), None);
        for version @ (var, _) in all {
            let is_oldest = previous.replace(var) != Some(var);
            sources.entry(version).or_insert_with(|| {
                foreign.extend((!is_oldest).then_some(version));
                if is_oldest { Source::Initial } else { Source::Foreign(version) }
            });
        }
        Ok(Self { sources, foreign })
    }

    pub(super) fn source(&self, read: &Read) -> Source {
        match read.origin {
            Origin::Version(version) => self.sources[&(read.var.serial, version)],
            Origin::Draft(write) => Source::Write(write),
        }
    }

    pub(super) fn foreign(&self) -> &[Version] {
        &self.foreign
    }
}
