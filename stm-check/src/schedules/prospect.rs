//! What can come of a position before any transaction ends, and what the supervisor would make of that.
//!
//! # Rest
//! The engine rolls back a stuck group, so being stuck is no end. Transactions are blocked for good
//! where the reference machine says so: when none has started, no commit is owed, and each of them can get stuck
//! alone.
//!
//! # Trials
//! Transactions that are each stuck alone may be tried together, but only after each has gone first and merged
//! from need. So a set is tried if its members can bring each other to a halt, unless a part of it is sure to
//! commit without a trial.

use stm_atm::open_seam::{Position, Seats};

#[derive(Clone, Default)]
pub(super) struct Prospect {
    /// Some order of steps leads to a commit whichever messages the takes get, or is cut off.
    pub(super) owes_commit: bool,
    /// The transactions that can get stuck if no other moves.
    pub(super) can_block: Seats,
    /// Those of them that then wait, each with a number of steps after which it does.
    pub(super) waits: Vec<(Seats, u32)>,
    /// The groups that can commit without a trial.
    pub(super) commits: Vec<Seats>,
    pub(super) halts: Vec<Halt>,
}

/// A position in which some who have started can get no further.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Halt {
    pub(super) started: Seats,
    /// Those who are sure to have a move.
    pub(super) movable: Seats,
}

impl Prospect {
    /// Of a position that is not searched.
    pub(super) fn unknown() -> Self {
        Self { owes_commit: true, ..Self::default() }
    }

    /// Adds what can come after a move. Only `movers` have moved, or have let time pass.
    pub(super) fn absorb(&mut self, next: &Self, movers: Seats) {
        self.can_block |= next.can_block & movers;
        self.waits.extend(next.waits.iter().filter(|wait| wait.0 & movers != 0));
        self.commits.extend(&next.commits);
        self.halts.extend(&next.halts);
    }

    /// Leaves each fact once, and of the waits of one transaction the earliest.
    pub(super) fn tidy(&mut self) {
        self.waits.sort_unstable();
        self.waits.dedup_by_key(|wait| wait.0);
        self.commits.sort_unstable();
        self.commits.dedup();
        self.halts.sort_unstable();
        self.halts.dedup();
    }

    pub(super) fn may_rest(&self, position: &Position) -> bool {
        !self.owes_commit && position.live & !self.can_block == 0
    }

    /// The picks of each trial that could begin at the position.
    pub(super) fn trials(&self, position: &Position) -> impl Iterator<Item = Vec<usize>> + use<> {
        let stuck = self.waits.iter().fold(0, |seats, wait| seats | wait.0) & position.recruits;
        let (prospect, started, mixing) = (self.clone(), position.started, position.mixing);
        let may_be_tried = stuck & !mixing != 0 && !self.halts.is_empty();
        // This counts through the subsets, so that each comes after those that it contains.
        let next =
            move |&set: &Seats| Some(set.wrapping_sub(stuck) & stuck).filter(|&set| set != 0);
        std::iter::successors(may_be_tried.then_some(0), next).filter_map(move |set| {
            let can_halt = |set: Seats| {
                prospect.halts.iter().any(|halt| {
                    let newly = halt.started & !started;
                    newly != 0 && newly & !set == 0 && halt.movable & set == 0
                })
            };
            let is_sure_part = |&part: &Seats| part & !set == 0 && !can_halt(part);
            let is_tried = set.count_ones() > 1
                && set & !mixing != 0
                && can_halt(set)
                && !prospect.commits.iter().any(is_sure_part);
            let pick = |seat: u32| {
                let wait = prospect.waits.iter().find(|wait| wait.0 == set & (1 as Seats) << seat);
                wait.map_or(0, |wait| wait.1 as usize + 1)
            };
            is_tried.then(|| (0..Seats::BITS - set.leading_zeros()).map(pick).collect())
        })
    }
}
