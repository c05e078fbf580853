//! A depth-first search of a test's positions. Code cannot be rewound, so each branch runs it afresh.
//!
//! A position that has been met is not searched again, which is the reduction for independent steps.
//!
//! # Rest
//! The engine rolls back a stuck group, so being stuck is no end. Transactions are blocked for good
//! where the reference machine says so: at the start of a round in which no commit is owed, and each
//! of them can get stuck alone. That is known once the round has been searched, so rest is tried last.

use fastrand::Rng;
use rustc_hash::FxHashMap;
use stm_atm::open_seam::{Act, Tried};

use super::Report;
use super::failure::Fault;
use super::run::{Move, Run, Test};
use super::schedule::{Choice, Schedule};

/// A sample turns a step's first few picks by a random amount below this, which small widths divide.
const SAMPLED_TURNS: usize = 60;
const SAMPLED_PICKS: usize = 4;

#[derive(Clone, Copy)]
pub(super) struct Bounds {
    pub(super) runs: u64,
    pub(super) depth: usize,
    /// Only in schedules shorter than this may a transaction end.
    pub(super) ends_before: usize,
}

/// What can come of a position, within its round.
#[derive(Clone, Default)]
struct Prospect {
    /// Some order of steps leads to a commit whichever messages the takes get, or is cut off.
    owes_commit: bool,
    /// The transactions that can get stuck if no other moves.
    can_block: Vec<u32>,
}

/// What has come of all the picks of one move.
#[derive(Default)]
struct Ways {
    can_move: bool,
    can_refuse: bool,
    /// One of them is refused, or leads to no commit.
    can_lose: bool,
    can_block: Vec<u32>,
}

enum Halt {
    Spent,
    Failed(Fault),
}

pub(super) struct Search<'a> {
    test: Test<'a>,
    bounds: Bounds,
    /// Present in a sample, which takes moves in a random order and stops at its first end.
    rng: Option<Rng>,
    schedule: Schedule,
    /// Of the position before each move of the schedule, and after the last.
    fingerprints: Vec<u64>,
    /// If present, it is at the end of the schedule.
    run: Option<Run<'a>>,
    met: FxHashMap<u64, Prospect>,
    report: Report,
}

impl<'a> Search<'a> {
    pub(super) fn run(test: Test<'a>, bounds: Bounds, rng: Option<Rng>) -> Result<Report, Fault> {
        let (schedule, fingerprints, run, met) = Default::default();
        let report = Report { is_exhaustive: true, ..Report::default() };
        let mut search = Self { test, bounds, rng, schedule, fingerprints, run, met, report };
        match search.visit() {
            Ok(_) => Ok(search.report),
            Err(Halt::Spent) => Ok(Report { is_exhaustive: false, ..search.report }),
            Err(Halt::Failed(fault)) => Err(Fault { schedule: search.schedule, ..fault }),
        }
    }

    /// A run that is at the end of the schedule.
    fn resume(&mut self) -> Result<&mut Run<'a>, Halt> {
        if self.run.is_none() {
            if self.report.schedules >= self.bounds.runs {
                return Err(Halt::Spent);
            }
            self.report.schedules += 1;
            let run = self.run.insert(Run::new(self.test, None));
            run.settle().map_err(Halt::Failed)?;
            for (at, &expected) in self.fingerprints.iter().enumerate() {
                let (position, moves) = run.position();
                let is_same = !run.is_over()
                    && position.fingerprint == expected
                    && self.schedule.0.get(at).is_none_or(|Choice { index, picks }| {
                        let taken = moves.get(*index).map(|&chosen| run.take(chosen, picks));
                        matches!(taken, Some(Ok(taken)) if taken.tried == Tried::Done)
                    });
                if !is_same {
                    self.schedule.0.truncate(at + 1);
                    return Err(Halt::Failed(Fault::unrepeatable()));
                }
            }
        }
        Ok(self.run.as_mut().expect("it has been started"))
    }

    fn visit(&mut self) -> Result<Prospect, Halt> {
        let run = self.resume()?;
        let ((position, moves), is_over) = (run.position(), run.is_over());
        let unknown = Prospect { owes_commit: true, can_block: Vec::new() };
        if is_over {
            self.report.completed += 1;
            return if self.rng.is_some() { Err(Halt::Spent) } else { Ok(unknown) };
        } else if let Some(prospect) = self.met.get(&position.fingerprint) {
            return Ok(prospect.clone());
        } else if self.schedule.0.len() >= self.bounds.depth {
            self.report.is_exhaustive = false;
            return Ok(unknown);
        }
        self.fingerprints.push(position.fingerprint);
        let may_end = self.schedule.0.len() + 1 < self.bounds.ends_before;
        let (mut prospect, mut stuck) = (Prospect::default(), position.waiting.clone());
        let mut can_move = false;
        for index in self.order(&moves) {
            match moves[index] {
                Move::Engine(one) if one.act < Act::Close => {
                    prospect.owes_commit |= one.act == Act::Commit && !one.is_alone;
                    stuck.retain(|&other| other != one.transaction);
                    can_move = true;
                    // A sample has no other way to get there.
                    if may_end && (!one.is_redundant || self.rng.is_some()) {
                        self.branch(index)?;
                    }
                }
                Move::Engine(one) => {
                    let ways = self.branch(index)?;
                    prospect.owes_commit |= ways.can_move && !ways.can_lose;
                    stuck.retain(|&other| other != one.transaction || ways.can_refuse);
                    let blocks = ways.can_block.contains(&one.transaction);
                    prospect.can_block.extend(blocks.then_some(one.transaction));
                    can_move |= ways.can_move;
                }
                Move::Tick => {
                    let ways = self.branch(index)?;
                    prospect.owes_commit |= !ways.can_lose;
                    prospect.can_block.extend(ways.can_block);
                    stuck.clear();
                    can_move = true;
                }
                Move::Cancel(_) if may_end => drop(self.branch(index)?),
                Move::Cancel(_) | Move::Rest => {}
            }
        }
        if position.has_absentee && !can_move {
            return Err(Halt::Failed(self.resume()?.absent()));
        }
        prospect.can_block.append(&mut stuck);
        prospect.can_block.sort_unstable();
        prospect.can_block.dedup();
        let may_rest = !prospect.owes_commit && prospect.can_block == position.waiting;
        if may_rest && may_end && matches!(moves.last(), Some(Move::Rest)) {
            self.branch(moves.len() - 1)?;
        }
        self.fingerprints.pop();
        self.met.insert(position.fingerprint, prospect.clone());
        Ok(prospect)
    }

    fn order(&mut self, moves: &[Move]) -> Vec<usize> {
        let mut order: Vec<_> = (0..moves.len()).collect();
        if let Some(rng) = &mut self.rng {
            rng.shuffle(&mut order);
            // Otherwise nearly every sample would be cut short in its first few moves.
            if rng.u8(..8) > 0 {
                order.sort_by_key(|&index| !matches!(moves[index], Move::Engine(_)));
            }
        }
        order
    }

    /// Searches all that follows a move, with each of its picks.
    fn branch(&mut self, index: usize) -> Result<Ways, Halt> {
        let (mut choice, mut ways) = (Choice { index, picks: Vec::new() }, Ways::default());
        // Turning every pick by the same amount leaves out none.
        let turn = self.rng.as_mut().map_or(0, |rng| rng.usize(..SAMPLED_TURNS));
        loop {
            let mut picks = choice.picks.clone();
            if turn > 0 {
                picks.resize(picks.len().max(SAMPLED_PICKS), 0);
                picks.iter_mut().for_each(|pick| *pick += turn);
            }
            // The engine's indices may differ from run to run.
            let run = self.resume()?;
            let chosen = run.position().1.get(index).copied();
            let chosen = chosen.ok_or_else(|| Halt::Failed(Fault::unrepeatable()))?;
            let taken = run.take(chosen, &picks);
            self.schedule.0.push(Choice { index, picks });
            let taken = taken.map_err(Halt::Failed)?;
            match taken.tried {
                Tried::Done => {
                    let last = self.schedule.0.last_mut().expect("it has been pushed");
                    last.picks.truncate(taken.widths.len());
                    let next = self.visit()?;
                    self.run = None;
                    ways.can_move = true;
                    if !taken.ends_round {
                        ways.can_lose |= !next.owes_commit;
                        ways.can_block.extend(next.can_block);
                    }
                }
                Tried::Refused => (ways.can_refuse, ways.can_lose) = (true, true),
                Tried::Deferred => {}
            }
            self.schedule.0.pop();
            if !choice.advance(&taken.widths) {
                return Ok(ways);
            }
        }
    }
}
