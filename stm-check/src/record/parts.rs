//! Checks claims on parts, by playing the steps' own dealings on a model of each pool.
//!
//! A history has only what a group's commit does to a pool. These rules make that the whole story:
//!
//! - Live groups never rely on more permits than are committed, so they can commit in any order. A permit that
//!   a stranger has only released, or has taken, is therefore out of reach without a merge.
//! - A message is taken once, and only if it is committed or the taker's own group has put it.
//! - Nobody deals with a pool of which another live group has read the whole, or the other way round.
//! - A commit changes a pool by just what its group's steps have dealt, less what its calls have undone.

use rustc_hash::{FxHashMap, FxHashSet};
use stm_atm::seam::tape::{Dealing, Fate, Note, Serial, Var};

use super::Notes;
use super::claims::{label, name_of, singles};
use crate::history::Groups;

/// What one group has at one pool.
#[derive(Default)]
struct Share {
    change: i128,
    /// The committed permits that it relies on.
    held: i128,
    has_dealt: bool,
    has_read_whole: bool,
    given: FxHashSet<u64>,
    taken: FxHashSet<u64>,
}

#[derive(Default)]
struct Pool {
    /// Of live groups.
    shares: FxHashMap<usize, Share>,
    /// The messages that an ended group has taken, or has put and not committed.
    gone: FxHashSet<u64>,
}

#[derive(Default)]
struct Model {
    groups: Groups,
    pools: FxHashMap<Serial, Pool>,
}

pub(super) fn check(notes: &Notes) -> Result<(), String> {
    let (mut model, singles) = (Model::default(), singles(notes));
    for (_, note) in notes {
        if let Note::Dealt { var, .. } = note {
            model.pools.entry(var.serial).or_default();
        }
    }
    for (attempt, note) in notes {
        let played = model.play(*attempt, note, singles.contains(attempt));
        played.map_err(|deed| format!("{} {deed}", name_of(notes, *attempt)))?;
    }
    Ok(())
}

impl Model {
    fn play(&mut self, attempt: Serial, note: &Note, is_single: bool) -> Result<(), String> {
        let group = self.groups.of(attempt);
        let at = |var: &Var, result: Result<(), &str>| {
            result.map_err(|deed| format!("{deed} {}", label(var)))
        };
        match note {
            &Note::Merged { into: Some(into) } => {
                let other = self.groups.of(into);
                self.groups.merge(attempt, into);
                let merged = self.groups.of(into);
                self.pools.values_mut().for_each(|pool| pool.merge([group, other], merged));
            }
            // The step that a commit adds for each pool reads and writes it.
            Note::Step { reads, writes, .. } if !is_single => {
                let is_written = |var: &Var| writes.iter().any(|one| one.var.serial == var.serial);
                for var in reads.iter().map(|read| &read.var).filter(|var| !is_written(var)) {
                    at(
                        var,
                        self.pools.get_mut(&var.serial).map_or(Ok(()), |pool| pool.read(group)),
                    )?;
                }
            }
            Note::Dealt { var, dealing } => at(var, self.pool(var).deal(group, dealing))?,
            Note::Settled { var, change } => at(var, self.pool(var).settle(group, *change))?,
            Note::Ended { fate, .. } => {
                self.pools.values_mut().try_for_each(|pool| pool.end(group, *fate))?;
            }
            _ => {}
        }
        Ok(())
    }

    fn pool(&mut self, var: &Var) -> &mut Pool {
        self.pools.entry(var.serial).or_default()
    }
}

impl Pool {
    fn of_others(&self, group: usize) -> impl Iterator<Item = &Share> {
        self.shares.iter().filter(move |one| *one.0 != group).map(|one| one.1)
    }

    fn merge(&mut self, groups: [usize; 2], merged: usize) {
        for share in groups.map(|group| self.shares.remove(&group)).into_iter().flatten() {
            let sum = self.shares.entry(merged).or_default();
            (sum.change, sum.held) = (sum.change + share.change, sum.held + share.held);
            sum.has_dealt |= share.has_dealt;
            sum.has_read_whole |= share.has_read_whole;
            sum.given.extend(share.given);
            sum.taken.extend(share.taken);
        }
    }

    fn read(&mut self, group: usize) -> Result<(), &'static str> {
        self.shares.entry(group).or_default().has_read_whole = true;
        match self.of_others(group).any(|other| other.has_dealt) {
            true => Err("did not merge with a dealer, and read the whole of"),
            false => Ok(()),
        }
    }

    fn deal(&mut self, group: usize, dealing: &Dealing) -> Result<(), &'static str> {
        let is_out_of_reach = |message| {
            self.gone.contains(message)
                || self.shares.values().any(|share| share.taken.contains(message))
                || self.of_others(group).any(|other| other.given.contains(message))
        };
        if dealing.taken.iter().any(is_out_of_reach) {
            return Err("took a message that it could not have from");
        } else if self.of_others(group).any(|other| other.has_read_whole) {
            return Err("did not merge with a reader of the whole, and dealt with");
        }
        let share = self.shares.entry(group).or_default();
        share.held = share.held.max(dealing.depth.max(-dealing.change) - share.change);
        (share.change, share.has_dealt) = (share.change + dealing.change, true);
        share.taken.extend(&dealing.taken);
        // Undoing a take puts the message back.
        for message in &dealing.given {
            if !share.taken.remove(message) {
                share.given.insert(*message);
            }
        }
        let held: i128 = self.shares.values().map(|share| share.held).sum();
        match dealing.permits.is_some_and(|committed| held > committed) {
            true => Err("overdrew"),
            false => Ok(()),
        }
    }

    fn settle(&mut self, group: usize, change: i128) -> Result<(), &'static str> {
        match std::mem::take(&mut self.shares.entry(group).or_default().change) == change {
            true => Ok(()),
            false => Err("committed something else than it had dealt to"),
        }
    }

    fn end(&mut self, group: usize, fate: Fate) -> Result<(), &'static str> {
        match self.shares.remove(&group) {
            Some(share) if fate == Fate::Aborted => self.gone.extend(share.given),
            Some(share) if share.change != 0 => return Err("committed without its dealings"),
            share => self.gone.extend(share.into_iter().flat_map(|share| share.taken)),
        }
        Ok(())
    }
}
