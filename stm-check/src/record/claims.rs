//! Checks what a history cannot show, by playing a tape on a model of claims and tentative values.
//!
//! - A step that counts has merged with every live group that had written what it touches, or read
//!   what it writes. A transaction of one step may read past a writer, if it commits by itself or
//!   writes nothing.
//! - An abort keeps writes only to the variables that its group created.
//! - Each run of a step, counted or not, saw the state of one moment during that run: committed
//!   values under the whole steps of some live groups, its own among them. A run that saw only committed
//!   values may come before the steps that its own group took meanwhile.

use rustc_hash::{FxHashMap, FxHashSet};
use stm_atm::seam::tape::{Fate, Note, Origin, Read, Serial, Var};

use super::Notes;
use super::versions::{Source, Versions};
use crate::history::Groups;

#[derive(Default)]
struct Model {
    groups: Groups,
    ended: FxHashSet<usize>,
    singles: FxHashSet<Serial>,
    /// Live groups of which a commit has changed a claim. Nothing more may be seen of them.
    doomed: FxHashSet<usize>,
    /// The rest are by variable: the attempts that have touched it, each with whether it wrote, and the
    /// one that created it.
    holders: FxHashMap<Serial, Vec<(Serial, bool)>>,
    creators: FxHashMap<Serial, Serial>,
    /// Its last tentative write, and by which attempt.
    drafts: FxHashMap<Serial, (Serial, Serial)>,
    versions: FxHashMap<Serial, u64>,
}

struct Run<'a> {
    attempt: Serial,
    /// The lengths of the tape at its start and at its end.
    since: usize,
    until: usize,
    reads: &'a [Read],
    /// Whether it needs nothing that its group had written when it began, or has written since.
    goes_first: bool,
}

pub(super) fn check(notes: &Notes, versions: &Versions) -> Result<(), String> {
    let mut runs: Vec<Run<'_>> = (notes.iter().enumerate())
        .filter_map(|(until, (attempt, note))| match note {
            Note::View { since, reads } if !reads.is_empty() => {
                Some(Run { attempt: *attempt, since: *since, until, reads, goes_first: false })
            }
            _ => None,
        })
        .collect();
    runs.sort_by_key(|run| run.since);
    let (mut runs, mut unexplained) = (runs.into_iter().peekable(), Vec::new());
    let mut model = Model { singles: singles(notes), ..Model::default() };
    for (at, (attempt, note)) in notes.iter().enumerate() {
        while let Some(run) = runs.next_if(|run| run.since <= at) {
            unexplained.push(Run { goes_first: model.may_go_first(&run), ..run });
        }
        unexplained.retain(|run| !model.shows(run, versions));
        if let Some(run) = unexplained.iter().find(|run| run.until <= at) {
            let reads: Vec<_> = run.reads.iter().map(describe).collect();
            let who = name_of(notes, run.attempt);
            return Err(format!(
                "a step of {who} saw the state of no moment: {}",
                reads.join(", ")
            ));
        }
        model
            .play(*attempt, note)
            .map_err(|deed| format!("{} {deed}", name_of(notes, *attempt)))?;
    }
    Ok(())
}

/// The attempts that take one step with no partner, and commit or have written nothing. They are
/// serialized at that step.
fn singles(notes: &Notes) -> FxHashSet<Serial> {
    let (mut steps, mut singles) = (FxHashMap::<Serial, usize>::default(), FxHashSet::default());
    let (mut in_step, mut writers) = (FxHashSet::default(), FxHashSet::default());
    for (attempt, note) in notes.iter() {
        match note {
            Note::Step { writes, .. } => {
                // A step that commits as it ends is followed, within its run, by a note for each pool.
                *steps.entry(*attempt).or_default() += usize::from(in_step.insert(*attempt));
                writers.extend((!writes.is_empty()).then_some(*attempt));
            }
            Note::View { .. } => _ = in_step.remove(attempt),
            Note::Merged { into } => {
                steps.extend(into.iter().chain([attempt]).map(|&one| (one, 2)))
            }
            Note::Ended { fate, .. } if steps.get(attempt) == Some(&1) => {
                let is_single = *fate == Fate::Committed || !writers.contains(attempt);
                singles.extend(is_single.then_some(*attempt));
            }
            _ => {}
        }
    }
    singles
}

impl Model {
    fn play(&mut self, attempt: Serial, note: &Note) -> Result<(), String> {
        let group = self.groups.of(attempt);
        match note {
            &Note::Merged { into: Some(into) } => {
                let is_doomed =
                    [group, self.groups.of(into)].iter().any(|one| self.doomed.contains(one));
                self.groups.merge(attempt, into);
                self.doomed.extend(is_doomed.then_some(self.groups.of(attempt)));
            }
            Note::Step { reads, writes, .. } => {
                let is_claimed = !self.singles.contains(&attempt);
                let read = reads.iter().filter(|_| is_claimed).map(|one| (&one.var, false));
                for (var, writes) in read.chain(writes.iter().map(|one| (&one.var, true))) {
                    let holders = self.holders.entry(var.serial).or_default();
                    holders.retain(|holder| !self.ended.contains(&self.groups.of(holder.0)));
                    let is_in_the_way = |&(holder, wrote): &(Serial, bool)| {
                        (writes || wrote) && self.groups.of(holder) != group
                    };
                    if holders.iter().any(is_in_the_way) {
                        return Err(format!(
                            "touched {} and did not merge with its holder",
                            label(var)
                        ));
                    }
                    if !holders.contains(&(attempt, writes)) {
                        holders.push((attempt, writes));
                    }
                }
                for written in writes {
                    self.creators.extend(written.is_fresh.then_some((written.var.serial, attempt)));
                    self.drafts
                        .extend(written.write.map(|write| (written.var.serial, (write, attempt))));
                }
            }
            Note::Ended { fate, installs } => {
                self.ended.insert(group);
                for install in installs {
                    let var = install.var.serial;
                    let creator = self.creators.get(&var).map(|&creator| self.groups.of(creator));
                    if *fate == Fate::Aborted && creator != Some(group) {
                        return Err(format!("aborted and kept a write to {}", label(&install.var)));
                    }
                    self.versions.insert(var, install.version);
                    let holders = self.holders.get(&var).into_iter().flatten();
                    self.doomed.extend(holders.map(|holder| self.groups.of(holder.0)));
                }
            }
            _ => {}
        }
        Ok(())
    }

    /// The run begins now.
    fn may_go_first(&mut self, run: &Run<'_>) -> bool {
        let own = self.groups.of(run.attempt);
        run.reads.iter().all(|read| {
            let writer = self.drafts.get(&read.var.serial).map(|draft| self.groups.of(draft.1));
            matches!(read.origin, Origin::Version(_)) && writer != Some(own)
        })
    }

    /// Whether the run could have seen what it did now.
    fn shows(&mut self, run: &Run<'_>, versions: &Versions) -> bool {
        let mut seen = FxHashSet::from_iter([self.groups.of(run.attempt)]);
        let mut hidden = Vec::new();
        for read in run.reads {
            let draft = self.drafts.get(&read.var.serial);
            let draft = draft.map(|&(write, writer)| (write, self.groups.of(writer)));
            match (read.origin, draft) {
                (Origin::Draft(wanted), Some((write, group))) if write == wanted => {
                    _ = seen.insert(group)
                }
                (Origin::Draft(_), _) => return false,
                (Origin::Version(wanted), _) => {
                    let latest = self.versions.get(&read.var.serial);
                    let is_current = match versions.source(read) {
                        Source::Write(_) | Source::Leak(_) => latest == Some(&wanted),
                        Source::Initial | Source::Foreign(_) => {
                            latest.is_none_or(|&at| at < wanted)
                        }
                    };
                    if !is_current {
                        return false;
                    }
                    hidden.extend(draft.map(|(_, group)| group));
                }
            }
        }
        seen.iter().all(|group| !self.ended.contains(group) && !self.doomed.contains(group))
            && (run.goes_first || !hidden.iter().any(|group| seen.contains(group)))
    }
}

pub(super) fn label(var: &Var) -> String {
    var.name.as_ref().map_or_else(|| format!("variable {}", var.serial), |name| format!("{name:?}"))
}

fn describe(read: &Read) -> String {
    match read.origin {
        Origin::Version(version) => format!("{} at version {version}", label(&read.var)),
        Origin::Draft(write) => format!("{} at tentative write {write}", label(&read.var)),
    }
}

pub(super) fn name_of(notes: &Notes, attempt: Serial) -> String {
    let named = notes.iter().find_map(|(other, note)| match note {
        Note::Began { name, .. } if *other == attempt => name.as_ref(),
        _ => None,
    });
    named.map_or_else(|| "a transaction".to_owned(), |name| format!("{name:?}"))
}
