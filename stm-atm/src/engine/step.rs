//! What comes of a run of a step.
//!
//! | The run | And | So the step |
//! |---|---|---|
//! | retried | something that it read is on offer | runs again, with a view of that group |
//! | retried | nothing is | waits |
//! | passed or threw | may not need one of its views | runs again without that view |
//! | passed or threw | another group holds what it needs, or an elder queues for that | queues |
//! | passed or threw | nothing is in its way | is published, and merges with its views |
//!
//! The first run has no views, so a step merges only if it would retry on committed state plus its own
//! group's writes. Groups that merge on conflict are the exception: they see each other as they touch.

use std::mem;

use smallvec::SmallVec;
use stm_core::diagnostics::Cause;
use stm_core::seam::{Attempt, Ending, GiveWay, Logged, Marks, Profile, Ticket};

use super::node::Part;
use super::sight::{Ground, Need, View};
use super::{
    Engine, Group, GroupId, Mode, NodeId, ParticipantId, Pass, Reason, State, TransactionId,
};

/// What the driver does next with a step.
pub(crate) enum Next {
    /// The step counts. It has merged so many groups into its own.
    Done(usize),
    /// The step runs again, once it is not parked.
    Again,
    /// Likewise, because something that it read has changed.
    Conflict,
    /// The step lets a starving one go first.
    GiveWay(Box<GiveWay>),
}

/// What one run of a step has done to one node.
#[derive(Clone, Copy)]
pub(crate) struct Touch {
    pub(crate) node: NodeId,
    /// What the step must claim there.
    pub(crate) mode: Mode,
    /// Whether a change there could make the step do something else.
    pub(super) is_watched: bool,
    /// Whether the step has read the value, or the whole of the pool.
    pub(super) is_whole: bool,
    /// The position of the step's purse, if it is a pool.
    pub(super) purse: Option<u32>,
    /// Whether the step has taken any part, and whether it has taken a tentative one.
    pub(crate) draws: bool,
    pub(super) draws_tentative: bool,
    /// How many more of the committed parts its group must hold, and whether only held ones will do.
    pub(super) need: usize,
    pub(super) needs_held: bool,
    /// See [`Purse::lack`](stm_core::seam::parts::Purse::lack).
    pub(super) lack: usize,
}

/// A step of a gated group that has been published.
pub(crate) struct Published {
    pub(crate) participant: ParticipantId,
    pub(crate) touches: Vec<Touch>,
    /// The transactions that it has merged with.
    pub(crate) partners: Vec<TransactionId>,
    /// Whether a branch that was not ready has shown it something that it has not claimed.
    pub(crate) has_glanced: bool,
}

impl Engine {
    /// Decides on a run that has ended. Fails, with no effect, with the number of another domain that
    /// has one of the step's variables.
    #[inline]
    pub(crate) fn conclude(
        &mut self,
        id: ParticipantId,
        ending: Ending,
        attempt: &mut Attempt,
        age: Ticket,
    ) -> Result<Next, u32> {
        let has_retried = ending == Ending::Retried;
        let next = if mem::take(&mut self.participants[id].sight.keeps_views) {
            self.after_new_view(id, attempt)?
        } else if ending == Ending::Conflicted || !self.gather_touches(id, has_retried, attempt)? {
            Next::Conflict
        } else if has_retried {
            self.after_retry(id, attempt)
        } else {
            self.after_pass(id, ending == Ending::Threw, attempt, age)?
        };
        match next {
            Next::Done(_) => {}
            // A parked step that has broken a deadlock may have been rolled back itself.
            Next::Again => {
                if let Some(participant) = self.participants.get_mut(id) {
                    (participant.sight.began_at, participant.sight.checked_at) = (0, 0);
                }
            }
            Next::Conflict | Next::GiveWay(_) => self.reset_sight(id),
        }
        Ok(next)
    }

    #[inline]
    pub(super) fn touch(&mut self, node: NodeId) -> &mut Touch {
        let position = &mut self.nodes[node].touch;
        if self.touches.get(*position as usize).is_none_or(|touch| touch.node != node) {
            *position = self.touches.len() as u32;
            self.touches.push(Touch {
                node,
                mode: Mode::default(),
                is_watched: false,
                is_whole: false,
                purse: None,
                draws: false,
                draws_tentative: false,
                need: 0,
                needs_held: false,
                lack: 0,
            });
        }
        &mut self.touches[*position as usize]
    }

    /// Links all that the run depends on, so that it cannot change any more. False if it has changed.
    #[inline]
    fn gather_touches(
        &mut self,
        id: ParticipantId,
        has_retried: bool,
        attempt: &mut Attempt,
    ) -> Result<bool, u32> {
        self.touches.clear();
        for (at, purse) in attempt.purses().0.iter().enumerate() {
            let node_id = self.link(purse.pool.variable())?.expect("the purse has a handle");
            let node = &mut self.nodes[node_id];
            if node.pool.is_none() {
                (node.pool, node.count) = (Some(purse.pool.clone()), purse.pool.count());
            }
            // With committed parts the step might have done without the views that have made it retry.
            let is_watched =
                purse.had_choice || has_retried && !self.participants[id].sight.views.is_empty();
            let touch = self.touch(node_id);
            (touch.purse, touch.lack) = (Some(at as u32), purse.lack);
            (touch.mode.writes, touch.is_watched) = (purse.dealings > 0, is_watched);
        }
        let mut is_current = true;
        for read in attempt.reading().iter() {
            if read.is(Marks::PART) {
                let is_watched = |node| self.touch_of(node).is_some_and(|touch| touch.is_watched);
                is_current &= !has_retried
                    || !self.node_of(read.var).is_some_and(is_watched)
                    || read.is_current();
            } else if has_retried || !read.is(Marks::GLANCED) {
                is_current &= self.touch_read(read)?;
            }
        }
        if !has_retried {
            for var in attempt.written() {
                if let Some(node) = self.link(var)? {
                    self.touch(node).mode.writes = true;
                }
            }
        }
        Ok(is_current
            && self.refresh(id, attempt.reading(), false).is_some()
            && (self.participants[id].sight.retried_at == 0 || self.has_grounds(id)))
    }

    /// False if the read is out of date.
    #[inline]
    fn touch_read(&mut self, read: Logged<'_>) -> Result<bool, u32> {
        if let Some(node) = self.link(read.var)? {
            let touch = self.touch(node);
            touch.mode.reads |= !read.is(Marks::GLANCED);
            touch.is_whole |= !read.is(Marks::LACK);
            touch.is_watched |= touch.is_whole;
        }
        Ok(read.is_current())
    }

    /// Whether the step would still retry without its views.
    fn has_grounds(&self, id: ParticipantId) -> bool {
        let (sight, group) = (&self.participants[id].sight, self.group_of(id));
        sight.grounds.iter().all(|ground| {
            let own_change =
                self.hold_of(group, ground.node).map_or(0, |hold| self.holds[hold].changed_at);
            let node = &self.nodes[ground.node];
            // This run has not looked at the pool, so it cannot have refused what has come since.
            let arrival = if ground.lack > 0 && self.touch_of(ground.node).is_none() {
                node.changed_at
            } else {
                0
            };
            node.committed_at.max(own_change).max(arrival) <= sight.retried_at
        })
    }

    /// Keeps what the run has read, which is part of why the step does not pass by itself.
    #[inline]
    fn keep_grounds(&mut self, id: ParticipantId) {
        let sight = &mut self.participants[id].sight;
        let is_first = sight.retried_at == 0;
        let is_own = is_first && sight.views.is_empty();
        if is_first {
            sight.retried_at = self.stamp;
        }
        for touch in &self.touches {
            let (node, is_watched, lack) = (touch.node, touch.is_watched, touch.lack);
            let is_claimed = is_own && touch.mode.reads && lack == 0;
            sight.grounds.push(Ground {
                node,
                is_watched,
                is_whole: touch.is_whole,
                is_claimed,
                lack,
            });
            self.nodes[node].users += 1;
        }
    }

    /// A run has been stopped to see a giver from the start. The next may retry before it gets as far.
    #[cold]
    fn after_new_view(&mut self, id: ParticipantId, attempt: &mut Attempt) -> Result<Next, u32> {
        if !self.gather_touches(id, true, attempt)? {
            return Ok(Next::Conflict);
        }
        self.keep_grounds(id);
        Ok(Next::Again)
    }

    fn after_retry(&mut self, id: ParticipantId, attempt: &mut Attempt) -> Next {
        let sight = &mut self.participants[id].sight;
        let is_first = sight.retried_at == 0;
        if let Some(view) = sight.more.as_mut().and_then(|more| more.doubted.take()) {
            sight.more.iter_mut().for_each(|more| _ = more.excluded.pop());
            sight.add_view(View { need: Need::Proven, ..view });
            return Next::Again;
        }
        self.keep_grounds(id);
        let has_passed_over =
            is_first && attempt.purses().0.iter().any(|purse| purse.has_passed_over);
        if self.may_find_parts(id, has_passed_over) || self.widen(id) {
            return Next::Again;
        }
        // What others have written is all that stops it, so it does not wait but queues.
        let sight = &mut self.participants[id].sight;
        if mem::take(&mut sight.has_passed) {
            sight.exclude_views();
        } else {
            self.wait(id, attempt);
        }
        Next::Again
    }

    /// Whether a pool that the run found wanting has enough, which the run may not have been shown.
    fn may_find_parts(&self, id: ParticipantId, has_passed_over: bool) -> bool {
        let began_at = self.participants[id].sight.began_at;
        self.touches.iter().any(|touch| {
            touch.lack > 0
                && (has_passed_over || self.nodes[touch.node].changed_at > began_at)
                && self.is_supplied(id, touch.node, touch.lack)
        })
    }

    /// Gives a step that has retried views of those who offer the last thing that it read and that is on offer.
    fn widen(&mut self, id: ParticipantId) -> bool {
        if self.groups[self.group_of(id)].mixes && self.mix_at_first_conflict(id, true) {
            return true;
        }
        let is_new =
            |&hold: &_| !self.sees(id, self.holds[hold].group) && self.is_on_offer(hold, id);
        let givers = |ground: &Ground| -> SmallVec<[GroupId; 2]> {
            let holds = self.tentative_holds(ground.node, ground.is_whole).filter(is_new);
            holds.map(|hold| self.holds[hold].group).collect()
        };
        let has_givers = |ground: &&Ground| {
            self.tentative_holds(ground.node, ground.is_whole).any(|hold| is_new(&hold))
        };
        let Some(givers) = self.participants[id].sight.grounds.iter().rfind(has_givers).map(givers)
        else {
            return false;
        };
        // The step has retried without the new views, but not without each of the earlier ones.
        let proven =
            self.participants[id].sight.views.iter_mut().filter(|view| view.need == Need::Proven);
        proven.for_each(|view| view.need = Need::Unknown);
        let need = if givers.len() == 1 { Need::Proven } else { Need::Unknown };
        givers.into_iter().for_each(|giver| self.add_view(id, giver, need));
        true
    }

    /// The paper's rule: gives the step views of those who merge on conflict, at the first node that it
    /// shares with any. Those who only share a pool by the part do not conflict.
    #[cold]
    fn mix_at_first_conflict(&mut self, id: ParticipantId, has_retried: bool) -> bool {
        let participant = &self.participants[id];
        if participant.handle.profile().is_plain && participant.sight.retried_at == 0 {
            return false;
        }
        let is_new = |&group: &GroupId| {
            !self.sees(id, group)
                && self.mixes_with(id, group)
                && !participant.sight.excludes(group)
        };
        let conflicts_at = |touch: &Touch| -> Vec<GroupId> {
            let is_pool = self.nodes[touch.node].pool.is_some();
            let mode = match is_pool {
                _ if has_retried => Mode { reads: touch.is_whole, writes: false },
                true => touch.mode,
                false => Mode { writes: touch.mode.is_any(), ..touch.mode },
            };
            let mut groups: Vec<_> =
                self.opponents(touch.node, mode).filter(|_| mode.is_any()).filter(is_new).collect();
            if groups.is_empty() && touch.need > 0 && self.lacks_parts(id, touch.node, touch.need) {
                let has_spare = |&&hold: &&_| self.holds[hold].spare() > 0;
                let takers = self.nodes[touch.node].holds(Part::Taker).iter().filter(has_spare);
                groups.extend(takers.map(|&hold| self.holds[hold].group).find(is_new));
            }
            groups
        };
        let Some(groups) = self.touches.iter().map(conflicts_at).find(|groups| !groups.is_empty())
        else {
            return false;
        };
        for group in groups {
            if !self.sees(id, group) {
                self.add_view(id, group, Need::Proven);
            }
        }
        true
    }

    #[inline]
    fn after_pass(
        &mut self,
        id: ParticipantId,
        has_thrown: bool,
        attempt: &mut Attempt,
        age: Ticket,
    ) -> Result<Next, u32> {
        let participant = &mut self.participants[id];
        participant.partners.clear();
        let (has_views, is_scripted) =
            (!participant.sight.views.is_empty(), participant.script.is_some());
        let Profile { is_plain, preempts, .. } = *participant.handle.profile();
        let Group { mixes, ref members, .. } = self.groups[participant.group];
        // A plain transaction that does not merge commits at once, so its reads need no claim.
        let commits_now = is_plain && !has_views && members.len() == 1;
        let preempts = preempts && commits_now;
        let claims_reads =
            !commits_now || is_scripted && !self.is_explored || !attempt.resources().is_empty();
        if !claims_reads {
            // What it writes must not come before the resources of a group whose writes it has read.
            let writes = self.touches.iter().any(|touch| touch.mode.writes);
            self.touches.iter_mut().for_each(|touch| {
                touch.mode.reads &= writes && self.nodes[touch.node].slot.is_settling()
            });
        }
        if !attempt.purses().0.is_empty() && !self.measure_draws(id, attempt) {
            return Ok(Next::Conflict);
        } else if has_views && let Some(next) = self.check_views(id, attempt) {
            return Ok(next);
        } else if mixes && self.mix_at_first_conflict(id, false) {
            self.participants[id].sight.has_passed |= !has_views;
            return Ok(Next::Again);
        } else if has_thrown && !claims_reads && !is_scripted {
            self.touches.clear();
        }
        if preempts {
            self.preempt(id);
        }
        for touch in &self.touches {
            if touch.mode.writes
                && !preempts
                && let Some(wait) = self.nodes[touch.node].slot.reserved_against(age)
            {
                return Ok(Next::GiveWay(Box::new(GiveWay::to(wait))));
            } else if self.is_blocked(id, touch) {
                return Ok(if self.touch_glances(attempt)? {
                    self.queue(id, attempt)
                } else {
                    Next::Conflict
                });
            }
        }
        if commits_now && is_scripted && self.is_deferred(id) {
            return Ok(Next::Again);
        } else if is_scripted || self.transactions[self.participants[id].transaction].file.is_some()
        {
            self.touch_glances(attempt)?;
        }
        let merges = self.publish(id, attempt);
        if commits_now && !has_thrown {
            self.finish_here(id);
        }
        Ok(Next::Done(merges))
    }

    /// What a step has only glanced at matters if it parks or is studied. False if that is out of date.
    #[cold]
    fn touch_glances(&mut self, attempt: &Attempt) -> Result<bool, u32> {
        let mut glances = attempt
            .reading()
            .iter()
            .filter(|read| read.is(Marks::GLANCED) && !read.is(Marks::PART));
        glances.try_fold(true, |is_current, read| Ok(self.touch_read(read)? && is_current))
    }

    /// Sends back a step whose views no longer let it merge, or are perhaps not all needed.
    fn check_views(&mut self, id: ParticipantId, attempt: &mut Attempt) -> Option<Next> {
        let sight = &self.participants[id].sight;
        if !sight.views.iter().all(|view| self.has_offer_for(id, view.group)) {
            return Some(Next::Conflict);
        }
        let mut surpluses = Vec::new();
        let is_doubtful = |view: &View| match view.need {
            Need::Proven => false,
            Need::ForParts(node) => match self.touch_of(node).filter(|touch| touch.draws_tentative)
            {
                None => true,
                Some(_) if sight.views.len() == 1 && self.nodes[node].count == 0 => false,
                Some(touch) => {
                    if surpluses.is_empty() {
                        surpluses = self.surpluses(id, attempt);
                    }
                    let surplus = touch.purse.map_or(0, |position| surpluses[position as usize]);
                    self.hold_of(view.group, node)
                        .is_none_or(|hold| self.holds[hold].gift() as i128 <= surplus)
                }
            },
            Need::Unknown => true,
        };
        if let Some(position) = sight.views.iter().position(is_doubtful) {
            self.participants[id].sight.doubt(position);
            return Some(Next::Again);
        }
        // A commit to what made the step retry could let it end without its partners.
        for at in 0..sight.grounds.len() {
            let Ground { node, is_claimed, .. } = self.participants[id].sight.grounds[at];
            self.touch(node).mode.reads |= is_claimed;
        }
        None
    }

    #[inline]
    pub(super) fn touch_of(&self, node: NodeId) -> Option<&Touch> {
        self.touches.get(self.nodes.get(node)?.touch as usize).filter(|touch| touch.node == node)
    }

    /// Sends a plain step back to its gate if its pass is good only for a merge. It keeps the pass, by
    /// which the explorer can tell.
    fn is_deferred(&mut self, id: ParticipantId) -> bool {
        let script = self.participants[id].script.as_ref();
        let is_deferred = script.is_some_and(|script| script.pass == Some(Pass::OnlyToMerge));
        if is_deferred {
            self.reset_sight(id);
            self.set_state(id, State::Gated);
        }
        is_deferred
    }

    /// Whether it is a writer with preference whose step would commit at once. One that merges may get stuck
    /// with its partners, and would then roll others back for ever.
    #[inline]
    pub(super) fn preempts(&self, id: ParticipantId) -> bool {
        let participant = &self.participants[id];
        participant.handle.profile().preempts
            && participant.sight.views.is_empty()
            && participant.partners.is_empty()
            && self.groups[participant.group].members.len() == 1
    }

    /// Rolls back the groups that are in the way of a writer with preference, unless they are sealed.
    #[cold]
    fn preempt(&mut self, id: ParticipantId) {
        for at in 0..self.touches.len() {
            let touch = self.touches[at];
            loop {
                let is_stranger =
                    |&group: &GroupId| !self.sees(id, group) && self.groups[group].seal.is_none();
                let is_short = touch.needs_held || self.free_parts(touch.node) < touch.need;
                let takers =
                    self.holders(touch.node, Part::Taker).filter(|_| is_short).filter(is_stranger);
                let opponent = self
                    .opponents(touch.node, touch.mode)
                    .filter(|_| touch.mode.is_any())
                    .find(is_stranger);
                let Some(victim) =
                    opponent.or_else(|| takers.max_by_key(|&group| self.groups[group].rank))
                else {
                    break;
                };
                self.roll_back(
                    victim,
                    Reason { cause: Cause::Overwritten, by: None, at: Some(touch.node) },
                );
            }
            self.touches[at].needs_held &= self.nodes[touch.node].taken > 0;
        }
    }
}
