//! A depth-first search of a test's positions. Code cannot be rewound, so each branch runs it afresh.
//!
//! A position that has been met is not searched again, which is the reduction for independent steps.
//! Whether a rollback, a trial or rest is possible follows from what has come of the other moves, so those are
//! tried last.

use std::rc::Rc;

use fastrand::Rng;
use rustc_hash::FxHashMap;
use stm_atm::open_seam::{Act, Effect, Position, Seats, Tried};
use stm_atm::seam::explored::Purpose;

use super::Report;
use super::failure::Fault;
use super::polls::{Loops, Poll, Polls};
use super::prospect::{Halt, Prospect};
use super::run::{Move, Run, Test};
use super::schedule::{Choice, Schedule};

/// A sample turns a step's first few picks by a random amount below this, which small widths divide.
const SAMPLED_TURNS: usize = 60;
const SAMPLED_PICKS: usize = 4;
/// However few runs are allowed, so many picks of one move are.
const LEAST_PICKS: u64 = 1000;

#[derive(Clone, Copy)]
pub(super) struct Bounds<'l> {
    /// What all the searches of one exploration have learnt of how long its loops are.
    pub(super) loops: &'l Loops,
    pub(super) runs: u64,
    pub(super) depth: usize,
    pub(super) reruns: u8,
    /// Only in schedules shorter than this may a transaction end.
    pub(super) ends_before: usize,
}

/// What the search knows of the way to a position.
#[derive(Clone, Default)]
struct Trail {
    polls: Polls,
    reruns: u8,
    /// The steps that were refused at the last position. They are tried first, since a refusal costs no run.
    refused: Vec<(u32, u64)>,
}

/// A position that is being searched.
struct Node {
    position: Position,
    moves: Vec<Move>,
    fingerprint: u64,
    trail: Trail,
    prospect: Prospect,
    /// The transactions that some step has queued for.
    in_the_way: Seats,
}

/// What has come of all the picks of one move.
#[derive(Default)]
struct Ways {
    can_move: bool,
    can_refuse: bool,
    can_retry: bool,
    /// One of them is refused, or leads to no commit.
    can_lose: bool,
}

/// What most tests cannot tell apart, and so is tried only once a schedule has shown that this one can.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Needs {
    /// Strangers that have enlisted go on to commit together.
    order_of_resources: bool,
    /// The end of one transaction drops the future of another, as in a `select!`.
    order_of_results: bool,
}

impl Needs {
    /// True if the move has shown a new one.
    fn learn(&mut self, chosen: Move, effect: &Effect) -> bool {
        let before = *self;
        self.order_of_resources |= effect.has_sealed_partners;
        let is_end = matches!(chosen, Move::Engine(one) if one.act != Act::TimeOut);
        self.order_of_results |= effect.has_dropped && is_end;
        *self != before
    }
}

enum Stop {
    /// The test has shown a new [need](Needs), so the search must begin again.
    Refine,
    Spent,
    Failed(Fault),
}

pub(super) struct Search<'a, 'l> {
    test: Test<'a>,
    bounds: Bounds<'l>,
    /// Present in a sample, which takes moves in a random order and stops at its first end.
    rng: Option<Rng>,
    schedule: Schedule,
    /// The move of each choice of the schedule.
    taken: Vec<Move>,
    /// If present, it is at the end of the schedule.
    run: Option<Run<'a>>,
    met: FxHashMap<u64, Rc<Prospect>>,
    needs: Needs,
    report: Report,
}

impl<'a, 'l> Search<'a, 'l> {
    pub(super) fn run(
        test: Test<'a>,
        bounds: Bounds<'l>,
        rng: Option<Rng>,
    ) -> Result<Report, Fault> {
        let report = Report { is_exhaustive: true, ..Report::default() };
        let (schedule, taken, run, met, needs) = Default::default();
        let mut search = Self { test, bounds, rng, schedule, taken, run, met, needs, report };
        loop {
            match search.visit(Trail::default()) {
                Ok(_) => return Ok(search.report),
                Err(Stop::Spent) => return Ok(Report { is_exhaustive: false, ..search.report }),
                Err(Stop::Failed(fault)) => {
                    return Err(Fault { schedule: search.schedule, ..fault });
                }
                Err(Stop::Refine) => {
                    (search.schedule, search.taken, search.run, search.met) = Default::default();
                }
            }
        }
    }

    /// A run that is at the end of the schedule, where it has had this fingerprint before.
    fn resume(&mut self, fingerprint: Option<u64>) -> Result<&mut Run<'a>, Stop> {
        if self.run.is_none() {
            if self.report.schedules >= self.bounds.runs {
                return Err(Stop::Spent);
            }
            self.report.schedules += 1;
            let run = self.run.insert(Run::new(self.test, None));
            if self.needs.order_of_resources {
                run.stage.order_resources();
            }
            run.begin().map_err(Stop::Failed)?;
            for (at, (&chosen, choice)) in self.taken.iter().zip(&self.schedule.0).enumerate() {
                let fault = match (!run.is_over()).then(|| run.take(chosen, choice)) {
                    Some(Ok(Effect { tried: Tried::Done | Tried::Suspended, .. })) => continue,
                    Some(Err(fault)) if fault.cause == super::Cause::Unsupported => fault,
                    _ => Fault::unrepeatable(),
                };
                self.schedule.0.truncate(at + 1);
                return Err(Stop::Failed(fault));
            }
            if fingerprint.is_some_and(|before| run.is_over() || run.fingerprint() != before) {
                return Err(Stop::Failed(Fault::unrepeatable()));
            }
        }
        Ok(self.run.as_mut().expect("it has been started"))
    }

    fn may_end(&self) -> bool {
        self.schedule.0.len() + 1 < self.bounds.ends_before
    }

    fn visit(&mut self, trail: Trail) -> Result<Rc<Prospect>, Stop> {
        let run = self.resume(None)?;
        if run.is_over() {
            self.report.completed += 1;
            return if self.rng.is_some() {
                Err(Stop::Spent)
            } else {
                Ok(Prospect::unknown().into())
            };
        }
        let fingerprint = run.fingerprint();
        if let Some(prospect) = self.met.get(&fingerprint) {
            return Ok(prospect.clone());
        } else if self.schedule.0.len() >= self.bounds.depth {
            self.report.is_exhaustive = false;
            return Ok(Prospect::unknown().into());
        }
        let (position, moves) = self.resume(None)?.position();
        let prospect = Prospect::default();
        let mut node = Node { position, moves, fingerprint, trail, prospect, in_the_way: 0 };
        if self.try_forced_move(&mut node)? {
            node.prospect = Prospect::unknown();
        } else {
            self.try_own_moves(&mut node)?;
            self.try_remedies(&mut node)?;
        }
        let prospect = Rc::new(node.prospect);
        self.met.insert(fingerprint, prospect.clone());
        Ok(prospect)
    }

    /// Makes a move of a service's own that commutes with all that can happen before it. False if there is none.
    fn try_forced_move(&mut self, node: &mut Node) -> Result<bool, Stop> {
        let is_of_service = |one: &Move| match one {
            Move::Engine(one) => one.purpose != Purpose::Any,
            one => matches!(one, Move::Trial | Move::Rest),
        };
        let is_quiet = node.moves.iter().all(is_of_service);
        for index in 0..node.moves.len() {
            let Move::Engine(one) = node.moves[index] else { continue };
            let commutes = one.purpose == Purpose::AwaitingClose || is_quiet;
            if commutes && one.act <= Act::Step && self.branch(node, index, 0)?.can_move {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Tries what the transactions and the test do by themselves.
    fn try_own_moves(&mut self, node: &mut Node) -> Result<(), Stop> {
        let (mut movable, mut can_move, mut waits) = (0, false, Vec::new());
        let order = self.order(node);
        node.trail.refused.clear();
        for index in order {
            match node.moves[index] {
                awaited if awaited.is_awaited() => {
                    node.prospect.owes_commit |= !self.branch(node, index, Seats::MAX)?.can_lose;
                    (movable, can_move) = (Seats::MAX, true);
                }
                // Its step has been refused already.
                Move::Engine(one) if one.purpose == Purpose::AwaitingClose => {}
                Move::Engine(one) if one.act < Act::Close => {
                    node.prospect.owes_commit |= one.act == Act::Commit && !one.is_alone;
                    node.prospect.commits.extend((one.act == Act::Commit).then_some(one.group));
                    (movable, can_move) = (movable | one.seat, true);
                    // A sample has no other way to get there.
                    if self.may_end() && (!one.is_redundant || self.rng.is_some()) {
                        self.digress(node, index)?;
                    }
                }
                Move::Engine(one) if one.act <= Act::Step => {
                    let ways = self.branch(node, index, one.seat)?;
                    node.prospect.owes_commit |= ways.can_move && !ways.can_lose;
                    movable |= if ways.can_refuse { 0 } else { one.seat };
                    can_move |= ways.can_move;
                    waits.extend(ways.can_retry.then_some((one.seat, one.steps)));
                    node.trail.refused.extend((!ways.can_move).then_some(one.who));
                }
                Move::Engine(one) if one.act == Act::Restart => self.digress(node, index)?,
                Move::Cancel(_) | Move::Drop(_) if self.may_end() => self.digress(node, index)?,
                _ => {}
            }
        }
        let Position { live, started, has_absentee, .. } = node.position;
        if has_absentee && !can_move {
            return Err(Stop::Failed(self.resume(Some(node.fingerprint))?.absent()));
        }
        let prospect = &mut node.prospect;
        prospect.can_block |= live & !movable;
        prospect.waits.extend(waits.into_iter().filter(|wait| wait.0 & movable == 0));
        prospect.halts.extend((started & !movable != 0).then_some(Halt { started, movable }));
        prospect.tidy();
        Ok(())
    }

    /// Tries what the supervisor would do about those who cannot move.
    fn try_remedies(&mut self, node: &mut Node) -> Result<(), Stop> {
        let evictable = if node.trail.reruns < self.bounds.reruns { node.in_the_way } else { 0 };
        for index in 0..node.moves.len() {
            match node.moves[index] {
                Move::Engine(one) if one.act == Act::RollBack && one.group & evictable != 0 => {
                    node.trail.reruns += 1;
                    self.digress(node, index)?;
                    node.trail.reruns -= 1;
                }
                Move::Engine(one) if one.act == Act::RollBack => {
                    let skips = [node.in_the_way, node.position.drawn].map(|set| set & one.group);
                    self.report.has_untried_gaps |= !skips.contains(&0);
                }
                Move::Trial => {
                    for picks in node.prospect.trials(&node.position) {
                        let (_, next) =
                            self.follow(node, Choice { index, picks, is_late: false })?;
                        node.prospect.owes_commit |= next.is_some_and(|next| next.owes_commit);
                    }
                }
                Move::Rest if self.may_end() && node.prospect.may_rest(&node.position) => {
                    self.digress(node, index)?;
                }
                _ => {}
            }
        }
        Ok(())
    }

    fn order(&mut self, node: &Node) -> Vec<usize> {
        let (moves, mut order) = (&node.moves, Vec::from_iter(0..node.moves.len()));
        if let Some(rng) = &mut self.rng {
            rng.shuffle(&mut order);
            // Otherwise nearly every sample would be cut short in its first few moves.
            if rng.u8(..8) > 0 {
                order.sort_by_key(|&index| {
                    !matches!(moves[index], Move::Engine(_) | Move::Resume(..))
                });
            }
        } else if !node.trail.refused.is_empty() {
            let was_refused = |one: Move| matches!(one, Move::Engine(one) if one.act == Act::Step && node.trail.refused.contains(&one.who));
            order.sort_by_key(|&index| !was_refused(moves[index]));
        }
        order
    }

    /// Searches all that follows a move which has no bearing on the position's prospect.
    fn digress(&mut self, node: &mut Node, index: usize) -> Result<(), Stop> {
        let prospect = std::mem::take(&mut node.prospect);
        self.branch(node, index, 0)?;
        node.prospect = prospect;
        Ok(())
    }

    /// Searches all that follows a move of `movers`, with each of its picks.
    fn branch(&mut self, node: &mut Node, index: usize, movers: Seats) -> Result<Ways, Stop> {
        let (mut choice, mut ways) = (Choice { index, ..Choice::default() }, Ways::default());
        // Turning every pick by the same amount leaves out none.
        let turn = self.rng.as_mut().map_or(0, |rng| rng.usize(..SAMPLED_TURNS));
        // A refusal costs no run, so a step with very many picks needs a bound of its own.
        for _ in 0..self.bounds.runs.max(LEAST_PICKS) {
            let mut turned = choice.clone();
            if turn > 0 {
                turned.picks.resize(turned.picks.len().max(SAMPLED_PICKS), 0);
                turned.picks.iter_mut().for_each(|pick| *pick += turn);
            }
            let (effect, next) = self.follow(node, turned.clone())?;
            node.in_the_way |= effect.in_the_way;
            match effect.tried {
                Tried::Done => {
                    ways.can_move = true;
                    if let Some(next) = next.as_ref().filter(|_| !effect.has_ended) {
                        ways.can_lose |= !next.owes_commit;
                        node.prospect.absorb(next, movers);
                    }
                    if self.may_be_late(node, index, &effect) {
                        self.follow(node, Choice { is_late: true, ..turned })?;
                    }
                }
                Tried::Retried | Tried::Queued => {
                    (ways.can_refuse, ways.can_lose) = (true, true);
                    ways.can_retry |= effect.tried == Tried::Retried && effect.poll.is_none();
                }
                Tried::Suspended | Tried::Deferred => {}
            }
            if !choice.advance(&effect.widths) {
                return Ok(ways);
            }
        }
        Err(Stop::Spent)
    }

    /// Whether it could matter that the code which the move has let go on runs only after other moves.
    fn may_be_late(&self, node: &Node, index: usize, effect: &Effect) -> bool {
        let own = match node.moves[index] {
            Move::Engine(one) if effect.has_ended => one.group,
            Move::Engine(_) | Move::Trial | Move::Rest => return false,
            Move::Tick | Move::Start => 0,
            _ if effect.has_ended => 0,
            _ => return false,
        };
        let mut others =
            node.moves.iter().enumerate().filter(|one| one.0 != index).map(|one| one.1);
        let is_company = |one: &Move| match one {
            Move::Engine(one) => one.seat & own == 0,
            one => !matches!(one, Move::Trial | Move::Rest),
        };
        // Those who start or wake together may also go in another order.
        let is_crowd =
            effect.has_ended_partners || matches!(node.moves[index], Move::Tick | Move::Start);
        // A partner may commit a transaction whose future is then dropped before it hears of that.
        let may_drop = |one: &Move| matches!(one, Move::Drop(_) | Move::Tick);
        // A look that ends the test has come after all that the others in the crowd had to do.
        let is_ordered = effect.has_run_hooks || effect.has_looked && !effect.is_over;
        is_ordered && is_crowd
            || (effect.has_run_hooks || effect.has_looked) && others.clone().any(is_company)
            || effect.has_ended_partners && (self.needs.order_of_results || others.any(may_drop))
    }

    /// Makes one move, and searches the position that it leads to, if any.
    fn follow(
        &mut self,
        node: &Node,
        mut choice: Choice,
    ) -> Result<(Effect, Option<Rc<Prospect>>), Stop> {
        let (chosen, may_end) = (node.moves[choice.index], self.may_end());
        let taken = self.resume(Some(node.fingerprint))?.take(chosen, &choice);
        if let Ok(effect) = &taken
            && !matches!(chosen, Move::Trial)
        {
            choice.picks.truncate(effect.widths.len());
        }
        self.schedule.0.push(choice);
        self.taken.push(chosen);
        let followed = match taken {
            // A plain transaction ends in the move of its step.
            Err(_) | Ok(Effect { has_ended: true, .. }) if !may_end => {
                self.run = None;
                (Effect { has_ended: true, ..Effect::default() }, None)
            }
            taken => self.go_on(node, chosen, taken.map_err(Stop::Failed)?)?,
        };
        self.schedule.0.pop();
        self.taken.pop();
        Ok(followed)
    }

    fn go_on(
        &mut self,
        node: &Node,
        chosen: Move,
        effect: Effect,
    ) -> Result<(Effect, Option<Rc<Prospect>>), Stop> {
        if !matches!(effect.tried, Tried::Done | Tried::Suspended) {
            return Ok((effect, None));
        } else if self.needs.learn(chosen, &effect) {
            return Err(Stop::Refine);
        } else if effect.is_impossible {
            self.run = None;
            return Ok((effect, None));
        }
        let (poll, length) = (Poll::of(chosen, &effect, &node.moves), self.schedule.0.len());
        let Trail { polls, reruns, refused } = &node.trail;
        let mut trail =
            Trail { polls: polls.after(&effect, poll), reruns: *reruns, refused: refused.clone() };
        if let Some(poll) = poll.filter(|poll| length > polls.ends_by && polls.is_repeated_by(poll))
            && let Some(mut run) = self.run.take_if(|run| !run.is_over())
        {
            let Some(way) = self.bounds.loops.follow(&poll, &mut run) else {
                self.report.has_assumed_waits = true;
                return Ok((Effect { tried: Tried::Retried, ..effect }, None));
            };
            drop(run);
            trail.polls.ends_by = length + way.len() + 1;
            if trail.polls.ends_by > self.bounds.depth {
                return self.leap(way, trail).map(|()| (effect, Some(Prospect::unknown().into())));
            }
        }
        let next = self.visit(trail)?;
        self.run = None;
        Ok((effect, Some(next)))
    }

    /// Searches what follows a loop that is too long for other moves to be tried at each of its turns.
    fn leap(&mut self, way: Vec<(Move, Choice)>, trail: Trail) -> Result<(), Stop> {
        let (length, depth) = (self.taken.len(), self.bounds.depth);
        self.report.is_exhaustive = false;
        self.bounds.depth += way.len();
        for (chosen, choice) in way {
            self.taken.push(chosen);
            self.schedule.0.push(choice);
        }
        let visited = self.visit(trail);
        (self.bounds.depth, self.run) = (depth, None);
        visited?;
        self.taken.truncate(length);
        self.schedule.0.truncate(length);
        Ok(())
    }
}
