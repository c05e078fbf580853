//! Tells a loop that polls from one that will end by itself.
//!
//! A poll that changes nothing is a wait: running it again shows nobody anything new. But the explorer cannot see a
//! task's locals, so the loop may be counting its tries. When a step that only reads comes round again, the poller
//! is therefore left to run by itself for a long time. Only if it is still at it then does the step count as one
//! that retries.

use stm_atm::open_seam::{Act, Effect, Site, Tried};

use super::run::{Move, Run};
use super::schedule::Choice;

/// A poller that has changed nothing in so many moves is taken to go on for ever.
const MOVES_OF_A_WAIT: usize = 1024;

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

    /// Lets the poller run alone. Gives the number of moves after which it has done something else.
    pub(super) fn run_alone(&self, run: &mut Run<'_>) -> Option<usize> {
        let mut last_seen = 0;
        for count in 1..=MOVES_OF_A_WAIT {
            let is_next = |one: &Move| match *one {
                Move::Engine(one) => {
                    matches!(one.act, Act::Commit | Act::Throw | Act::Close | Act::Step)
                        && self.is_continued_by(one.who)
                }
                Move::Resume(number, ways) => ways == 1 && Some(number) > self.last_pause,
                one => matches!(one, Move::Tick),
            };
            let next = run.position().1.into_iter().find(is_next).filter(|_| !run.is_over());
            match next.map(|next| run.take(next, &Choice::default())) {
                Some(Ok(Effect { tried: Tried::Done, is_idle: true, poll, .. })) => {
                    last_seen = if poll == Some(self.site) { count } else { last_seen };
                }
                _ => return Some(count),
            }
        }
        // It may have gone on to poll something else.
        (last_seen <= MOVES_OF_A_WAIT / 2).then_some(last_seen)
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
