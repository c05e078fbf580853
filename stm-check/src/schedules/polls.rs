//! Tells a loop that polls from one that will end by itself.
//!
//! A poll that changes nothing is a wait: running it again shows nobody anything new. But the explorer cannot see a
//! task's locals, so the loop may be counting its tries. When a step that only reads comes round again, the poller
//! is therefore left to run by itself for a long time. Only if it is still at it then does the step count as one
//! that retries. That is a guess, so the report says that it was made.

use std::cell::RefCell;

use rustc_hash::FxHashSet;
use stm_atm::open_seam::{Act, Effect, Site, Tried};

use super::run::{Move, Run};
use super::schedule::Choice;

/// A loop that has changed nothing in so many polls is taken to go on for ever.
pub(super) const POLLS_OF_A_WAIT: usize = 1 << 14;
/// So many polls are enough for a loop that has been followed that far before.
const POLLS_OF_A_REPEAT: usize = 1024;
/// A poller that has not come back to its step in so many moves has gone on to something else.
const MOVES_OF_A_ROUND: usize = 512;

/// The lines whose loops have been taken for waits.
#[derive(Default)]
pub(super) struct Loops(RefCell<FxHashSet<u64>>);

impl Loops {
    /// The idle moves that lead to the end of the poller's loop, unless it is taken for a wait.
    pub(super) fn follow(&self, poll: &Poll, run: &mut Run<'_>) -> Option<Vec<(Move, Choice)>> {
        let is_known = self.0.borrow().contains(&poll.site.line);
        let way = poll.run_alone(run, if is_known { POLLS_OF_A_REPEAT } else { POLLS_OF_A_WAIT });
        self.0.borrow_mut().extend(way.is_none().then_some(poll.site.line));
        way
    }
}

/// The steps that have only read since anything last changed.
#[derive(Clone, Default)]
pub(super) struct Polls {
    earlier: Vec<Poll>,
    /// The loop is known to end, by the time that the schedule has this many moves.
    pub(super) ends_by: usize,
}

#[derive(Clone, Copy)]
pub(super) struct Poll {
    site: Site,
    who: (u32, u64),
    /// The highest number of any transaction that could move then, and of any pause.
    youngest: u32,
    last_pause: Option<usize>,
}

impl Poll {
    /// The move, if it was a step that only read. It was one of `moves`.
    pub(super) fn of(chosen: Move, effect: &Effect, moves: &[Move]) -> Option<Self> {
        let (Move::Engine(step), Some(site)) = (chosen, effect.poll) else { return None };
        let (mut youngest, mut last_pause) = (0, None);
        for one in moves {
            match *one {
                Move::Engine(one) => youngest = youngest.max(one.who.0),
                Move::Resume(number, _) => last_pause = Some(number),
                _ => {}
            }
        }
        Some(Self { site, who: step.who, youngest, last_pause })
    }

    /// Whether the participant may be the poller, in the same transaction or in a later one.
    fn is_continued_by(&self, who: (u32, u64)) -> bool {
        who.0 == self.who.0 || who.0 > self.youngest
    }

    /// Lets the poller run alone for so many polls. Gives its idle moves, if it has stopped polling sooner.
    fn run_alone(&self, run: &mut Run<'_>, mut polls: usize) -> Option<Vec<(Move, Choice)>> {
        let (mut way, mut last_seen) = (Vec::new(), 0);
        while polls > 0 {
            let is_next = |one: &Move| match *one {
                Move::Engine(one) => {
                    matches!(one.act, Act::Commit | Act::Throw | Act::Close | Act::Step)
                        && self.is_continued_by(one.who)
                }
                Move::Resume(number, ways) => ways == 1 && Some(number) > self.last_pause,
                one => matches!(one, Move::Tick),
            };
            let moves = run.position().1;
            let Some(index) = moves.iter().position(is_next).filter(|_| !run.is_over()) else {
                return Some(way);
            };
            let Ok(Effect { tried: Tried::Done, is_idle: true, poll, .. }) =
                run.take(moves[index], &Choice::default())
            else {
                return Some(way);
            };
            way.push((moves[index], Choice { index, ..Choice::default() }));
            if poll == Some(self.site) {
                (polls, last_seen) = (polls - 1, way.len());
            } else if way.len() - last_seen > MOVES_OF_A_ROUND {
                way.truncate(last_seen);
                return Some(way);
            }
        }
        None
    }
}

impl Polls {
    pub(super) fn is_repeated_by(&self, poll: &Poll) -> bool {
        let is_same = |earlier: &Poll| {
            earlier.site.line == poll.site.line && earlier.is_continued_by(poll.who)
        };
        self.earlier.iter().any(is_same)
    }

    pub(super) fn after(&self, effect: &Effect, poll: Option<Poll>) -> Self {
        let mut polls = if effect.is_idle { self.clone() } else { Self::default() };
        polls.earlier.extend(poll.filter(|poll| !self.is_repeated_by(poll)));
        polls
    }
}
