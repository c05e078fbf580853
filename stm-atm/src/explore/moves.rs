//! What can happen next on a stage.

use stm_core::seam::explored::Purpose;

use super::Director;
use super::players::{Player, path_of};
use crate::engine::{Engine, GroupId, ParticipantId, State};

/// A set of transactions. Each has one bit from its beginning to its end.
pub type Seats = u128;

/// What a participant or its group can do next.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Act {
    /// The group commits, or is sealed if it has resources.
    Commit,
    /// What the participant threw aborts its tree.
    Throw,
    /// The transaction hears that its time is up.
    TimeOut,
    /// The group's closing actions start.
    Close,
    /// The participant tries its step.
    Step,
    /// The root hears that its transaction has ended, which was withheld from it.
    Deliver,
    /// The transaction has looked at committed state before its first step, and begins later instead.
    Restart,
    /// The group starts again.
    RollBack,
}

/// An [`Act`] that is possible now. It is the same in every run that comes to this position.
#[derive(Clone, Copy)]
pub struct Move {
    /// What is done.
    pub act: Act,
    /// Whose it is: the number of a transaction, and a hash of the participant's place in that.
    pub who: (u32, u64),
    /// That transaction.
    pub seat: Seats,
    /// The members of its group.
    pub group: Seats,
    /// How many steps the transaction has taken.
    pub steps: u32,
    /// Whether it is `alone`.
    pub is_alone: bool,
    /// What it is for.
    pub purpose: Purpose,
    /// It is an end that also comes about before a bystander has started.
    pub is_redundant: bool,
}

/// Where the transactions are between two moves.
#[derive(Default)]
pub struct Position {
    /// In an order that depends only on the schedule.
    pub moves: Vec<Move>,
    /// The transactions that have not ended.
    pub live: Seats,
    /// Those of them that have taken a step, or are in a trial.
    pub started: Seats,
    /// Those with which a trial could begin now.
    pub recruits: Seats,
    /// Those that would show each other nothing new in a trial, since they merge on conflict anyway.
    pub mixing: Seats,
    /// Those whose rollback would skip a number.
    pub drawn: Seats,
    /// Whether a participant or a resource awaits something that is not a step.
    pub has_absentee: bool,
}

impl Director {
    pub(super) fn seats_of(&self, engine: &Engine, group: GroupId) -> Seats {
        self.members(engine, group).fold(0, |seats, member| seats | member.seat)
    }

    fn seats_where(&self, test: impl Fn(&Player) -> bool) -> Seats {
        self.players.iter().filter(|one| test(one)).fold(0, |seats, one| seats | one.seat)
    }

    /// Those who have started, in groups that could as well start later.
    pub(super) fn bystanders(&self, engine: &Engine) -> Seats {
        self.seats_where(|player| {
            let mut members = self.members(engine, engine.transactions[player.id].group);
            player.has_started() && !members.any(|member| member.progress.is_anchored)
        })
    }

    /// What the participant, or the transaction whose root it is, can do.
    fn acts(&self, engine: &Engine, player: &Player, id: ParticipantId) -> [Option<Act>; 3] {
        let (group_id, progress) = (engine.group_of(id), &player.progress);
        let (group, is_root) =
            (&engine.groups[group_id], engine.transactions[player.id].root == id);
        let leads = || {
            is_root && self.members(engine, group_id).next().is_some_and(|one| one.id == player.id)
        };
        let own = match engine.participants[id].state {
            State::Gated => Some(Act::Step),
            State::Threw if progress.steps_alone.is_none() => Some(Act::Throw),
            State::Returned if group.unfinished == 0 && group.seal.is_none() && leads() => {
                let has_closings = group.members.iter().any(|&member| engine.has_closings(member));
                Some(if has_closings { Act::Close } else { Act::Commit })
            }
            _ => None,
        };
        if !is_root || group.is_decided {
            return [own, None, None];
        }
        let is_outdated = progress.looked_at.is_some_and(|past| past != self.past);
        let anew = match self.members(engine, group_id).any(Player::has_started) {
            true => leads().then_some(Act::RollBack),
            false => (is_outdated && !player.has_restarted && group.members.len() == 1)
                .then_some(Act::Restart),
        };
        [own, player.is_late.then_some(Act::TimeOut), anew]
    }

    /// The participant that can make the move, unless the test has not come to the same position.
    pub(super) fn mover(&self, engine: &Engine, chosen: &Move) -> Option<ParticipantId> {
        let player = self.players.iter().find(|player| player.number == chosen.who.0)?;
        let mut participants = engine.transactions[player.id].participants();
        let id = participants.find(|&id| path_of(engine, id) == chosen.who.1)?;
        let is_possible = match chosen.act {
            Act::Step => engine.participants[id].state == State::Gated,
            act => self.acts(engine, player, id).contains(&Some(act)),
        };
        is_possible.then_some(id)
    }

    pub(super) fn position(&self, engine: &Engine) -> Position {
        let (bystanders, mut position) = (self.bystanders(engine), Position::default());
        position.drawn = self.seats_where(|player| player.progress.has_drawn);
        let trial = self.seats_where(|player| player.progress.steps_alone.is_some());
        for player in &self.players {
            let transaction = &engine.transactions[player.id];
            let profile = engine.root_of(player.id).handle.profile();
            let group = self.seats_of(engine, transaction.group);
            let has_glanced =
                self.members(engine, transaction.group).any(|one| one.progress.has_glanced);
            let mut participants: smallvec::SmallVec<[_; 4]> = transaction.participants().collect();
            participants
                .sort_by_key(|&id| engine.participants[id].script.as_ref().map(|one| &one.path));
            for id in participants {
                position.has_absentee |= engine.participants[id].state.runs();
                // Nobody can meet a trial, so the others lose nothing by waiting until it is past.
                let may_move = |&act: &Act| trial == 0 || trial == group || act == Act::TimeOut;
                let acts = self.acts(engine, player, id).into_iter().flatten().filter(may_move);
                position.moves.extend(acts.map(|act| Move {
                    act,
                    who: (player.number, path_of(engine, id)),
                    seat: player.seat,
                    group,
                    steps: player.progress.steps,
                    is_alone: profile.is_alone,
                    purpose: player.purpose,
                    is_redundant: act < Act::Close && bystanders & !group != 0 && !has_glanced,
                }));
            }
            position.has_absentee |= engine.groups[transaction.group].seal.is_some();
            // What an absentee awaits may have to come from one of those who wait for the trial.
            position.has_absentee &= trial == 0;
            position.live |= player.seat;
            if player.has_started() || player.seat & trial != 0 {
                position.started |= player.seat;
            } else if !profile.is_alone && group == player.seat && bystanders | trial == 0 {
                position.recruits |= player.seat;
            }
            // Only a trial shows them each other's parts without a need.
            if engine.groups[transaction.group].mixes && !self.has_pools {
                position.mixing |= player.seat;
            }
        }
        position.moves.extend(self.withheld(engine).map(|ended| Move {
            act: Act::Deliver,
            who: (ended.number, 0),
            seat: 0,
            group: 0,
            steps: 0,
            is_alone: false,
            purpose: Purpose::Any,
            is_redundant: false,
        }));
        position.moves.sort_by_key(|one| one.act);
        position
    }
}
