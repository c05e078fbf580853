//! Parking and turns.
//!
//! A parked participant has a [`Wish`] at each node that concerns it. Queues are in the order of rank.
//! What is freed is kept for the one who is woken, as its *turn*, until its step has run or the supervisor
//! passes it on. Only a holder of the node, or a writer with preference, overtakes an elder, and only the
//! latter overtakes a turn at a pool. So the eldest gets what it needs in the end.
//!
//! # No lost wake-up
//! A step parks under the lock that it validated its reads under. Whatever frees a claim or a part, or
//! ends a turn, calls [`Engine::grant`] for that node before the lock is released.

use smallvec::SmallVec;
use stm_core::seam::parts::Pool;
use stm_core::seam::{Attempt, Ticket};

use super::node::Part;
use super::{Engine, GroupId, Incident, Mode, Next, NodeId, ParticipantId, Rank, State, Touch};

/// A participant's registration at one node.
#[derive(Clone, Copy)]
pub(crate) struct Wish {
    pub(crate) node: NodeId,
    pub(super) rank: u64,
    pub(crate) kind: Kind,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    /// It wants to hear of any change.
    Watch,
    /// It queues for a claim.
    Claim(Mode),
    /// It waits until its group's spare parts, the free ones and those on offer come to so many.
    Await(usize),
    /// It queues for so many free parts.
    Take(usize),
    /// It queues for the message with this serial, which another group holds. It watches for others too.
    TakeHeld(u64),
    Turn(Turns),
}

/// What is kept for one woken participant, or for all those at a node.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Turns {
    reads: u32,
    writes: u32,
    pub(super) free: usize,
    pub(crate) offered: usize,
}

impl Turns {
    pub(super) fn of(mode: Mode) -> Self {
        Self { reads: mode.reads.into(), writes: mode.writes.into(), ..Self::default() }
    }

    pub(super) fn of_parts(free: usize, offered: usize) -> Self {
        Self { free, offered, ..Self::default() }
    }

    #[inline]
    pub(crate) fn is_any(self) -> bool {
        self != Self::default()
    }

    #[inline]
    fn mode(self) -> Mode {
        Mode { reads: self.reads > 0, writes: self.writes > 0 }
    }

    #[inline]
    pub(super) fn plus(self, other: Self) -> Self {
        let (reads, writes) = (self.reads + other.reads, self.writes + other.writes);
        Self { reads, writes, free: self.free + other.free, offered: self.offered + other.offered }
    }

    #[inline]
    fn minus(self, other: Self) -> Self {
        let (reads, writes) = (self.reads - other.reads, self.writes - other.writes);
        Self { reads, writes, free: self.free - other.free, offered: self.offered - other.offered }
    }
}

impl Engine {
    /// The participant's wishes other than its watches.
    #[inline]
    pub(crate) fn requests(&self, id: ParticipantId) -> impl Iterator<Item = &Wish> {
        self.participants[id].wishes.iter().take_while(|wish| wish.kind != Kind::Watch)
    }

    #[inline]
    pub(super) fn turn_at(&self, id: ParticipantId, node: NodeId) -> Turns {
        self.requests(id).fold(Turns::default(), |sum, wish| match wish.kind {
            Kind::Turn(turn) if wish.node == node => sum.plus(turn),
            _ => sum,
        })
    }

    /// Whether the step merges with the group, or would if it did not have to queue.
    #[inline]
    fn is_with(&self, id: ParticipantId, group: GroupId) -> bool {
        let is_it =
            |view: &super::sight::View| view.group == group && view.born == self.groups[group].born;
        self.sees(id, group) || self.participants[id].partners.iter().any(is_it)
    }

    /// The strangers whose holds keep the participant from claiming the node.
    #[inline]
    pub(crate) fn strangers(
        &self,
        id: ParticipantId,
        node: NodeId,
        mode: Mode,
    ) -> impl Iterator<Item = GroupId> {
        self.opponents(node, mode).filter(move |&group| !self.is_with(id, group))
    }

    /// The participant's rank in the node's queues.
    #[inline]
    pub(super) fn rank_at(&self, id: ParticipantId, node: NodeId) -> u64 {
        let rank = self.groups[self.group_of(id)].rank;
        let is_in_the_way = |hold| {
            let hold = &self.holds[hold];
            hold.is(Part::Reader)
                || hold.taken > 0
                || hold.is(Part::Writer) && self.nodes[node].pool.is_none()
        };
        if self.seen_holds(id, node).any(is_in_the_way) { rank.as_holder().0 } else { rank.0 }
    }

    #[inline]
    pub(super) fn is_blocked(&self, id: ParticipantId, touch: &Touch) -> bool {
        !self.is_private(touch.node, self.group_of(id)) && self.lacks_claim(id, touch)
            || touch.needs_held
            || touch.need > 0 && self.lacks_parts(id, touch.node, touch.need)
    }

    #[inline]
    fn lacks_claim(&self, id: ParticipantId, touch: &Touch) -> bool {
        touch.mode.is_any()
            && (self.strangers(id, touch.node, touch.mode).next().is_some()
                || self.nodes[touch.node].crowd.is_some()
                    && self.must_give_way(id, touch.node, touch.mode, None))
    }

    /// Whether another's turn, or an elder in the queue, comes first. `rank` is that of a queuer.
    pub(super) fn must_give_way(
        &self,
        id: ParticipantId,
        node_id: NodeId,
        wanted: Mode,
        rank: Option<u64>,
    ) -> bool {
        let node = &self.nodes[node_id];
        let Some(crowd) = &node.crowd else { return false };
        if crowd.queue.is_empty() && !crowd.turns.mode().is_any() || self.preempts(id) {
            return false;
        }
        let (own, mode) = (self.turn_at(id, node_id), node.by_habit(wanted));
        let has_turn = own.writes >= wanted.writes.into()
            && (own.reads >= wanted.reads.into() || node.pool.is_none());
        // Those who queue wait for a holder anyway, so it would be a deadlock to hold that back.
        let holds = |hold| self.holds[hold].is(Part::Reader) || self.holds[hold].is(Part::Writer);
        let is_kept = node.excludes(mode, crowd.turns.minus(own).mode());
        if has_turn && own.mode().is_any() {
            return false;
        } else if self.seen_holds(id, node_id).any(holds) {
            // Anybody may come to deal with a pool beside one who has a turn, and must not then shut it out.
            return is_kept && node.pool.is_some();
        }
        let (rank, group) = (rank.unwrap_or_else(|| self.rank_at(id, node_id)), self.group_of(id));
        let mut elders = crowd.queue.iter().take_while(|&entry| entry < (rank, id));
        let was_stuck =
            || self.file(self.participants[id].transaction).is_some_and(|file| file.is_tracked);
        // Any number may deal at a pool, but a dealer is a holder, and may then read the whole ahead of the
        // turns. One that has been stuck would so shut out again those whom it was rolled back for.
        is_kept
            || crowd.turns.minus(own).mode().is_any() && node.pool.is_some() && was_stuck()
            || elders.any(|(_, elder)| {
                self.group_of(elder) != group
                    && node.excludes(mode, node.by_habit(self.claim_at(elder, node_id)))
            })
    }

    /// Whether the hold is in the way of a member of its node's queue.
    pub(crate) fn is_kept_out(&self, id: ParticipantId, hold: super::table::HoldId) -> bool {
        let hold = &self.holds[hold];
        let held = Mode { reads: hold.is(Part::Reader), writes: hold.is(Part::Writer) };
        self.nodes[hold.node].excludes(self.claim_at(id, hold.node), held)
            && !self.is_with(id, hold.group)
    }

    pub(crate) fn wants_claim(&self, id: ParticipantId, node: NodeId) -> bool {
        self.requests(id).any(|wish| wish.node == node && matches!(wish.kind, Kind::Claim(_)))
    }

    /// What a member of the node's queue wants.
    pub(crate) fn claim_at(&self, id: ParticipantId, node: NodeId) -> Mode {
        let mode = |wish: &Wish| match wish.kind {
            Kind::Claim(mode) if wish.node == node => Some(mode),
            _ => None,
        };
        self.requests(id).find_map(mode).expect("it is in the queue")
    }

    /// Parks a step that has retried, on all that its runs have read.
    pub(super) fn wait(&mut self, id: ParticipantId, attempt: &mut Attempt) {
        self.touch_grounds(id, true);
        self.take_rank(id);
        self.leave_lanes(id);
        if attempt.has_requests() {
            self.join_lanes(id, attempt);
        }
        let mut wishes = SmallVec::new();
        for touch in self.touches.iter().filter(|touch| touch.lack > 0) {
            // One that has refused what there is must see each new part, and can make no use of a turn.
            // It has been shown the messages that others hold too, so those are not in its way.
            let has_refused_held = matches!(self.nodes[touch.node].pool, Some(Pool::Messages(_)))
                && self.is_outdone(id, touch.node, Kind::Await(touch.lack));
            let kind = if has_refused_held || self.is_supplied(id, touch.node, touch.lack) {
                Kind::Watch
            } else {
                Kind::Await(touch.lack)
            };
            wishes.push((touch.node, kind));
        }
        let participant = &mut self.participants[id];
        participant.has_counted = self
            .touches
            .iter()
            .any(|touch| touch.is_whole && self.nodes[touch.node].pool.is_some());
        let had_turn = participant
            .wishes
            .first()
            .is_some_and(|wish| wish.kind == Kind::Turn(Turns::of(Mode::READ)));
        participant.wakeups.1 += u32::from(had_turn && participant.is_waiting);
        participant.script.iter_mut().for_each(|script| script.pass = None);
        // One that has only found every service full does not wait. It queues, for any of them.
        let is_place = |touch: &Touch| self.nodes[touch.node].is_places();
        let is_queued = !wishes.is_empty()
            && self
                .touches
                .iter()
                .all(|touch| is_place(touch) || !touch.mode.reads && touch.lack == 0);
        self.park(id, wishes, !is_queued, is_queued);
    }

    /// Parks a step that could pass but for others. It queues at the first node that is in its way, and
    /// stays in the queues that it was in before, so that it is not overtaken at one while it waits at
    /// another. Claims come before parts, for which it cannot stay in the queue. So it keeps its place for the
    /// claim on a pool while it queues for that pool's parts, or it could lose each of the two in turn for ever.
    pub(super) fn queue(&mut self, id: ParticipantId, attempt: &mut Attempt) -> Next {
        let unclaimed = self.touches.iter().find(|touch| self.lacks_claim(id, touch));
        let blocked = || self.touches.iter().find(|touch| self.is_blocked(id, touch));
        let touch = *unclaimed.or_else(blocked).expect("one is blocked");
        let kind = match touch.needs_held {
            _ if unclaimed.is_some() => Kind::Claim(touch.mode),
            true if self.nodes[touch.node].changed_at > self.participants[id].sight.began_at => {
                return Next::Conflict;
            }
            true => self
                .awaited_message(id, &touch, attempt)
                .map_or(Kind::Take(touch.need), Kind::TakeHeld),
            false => Kind::Take(touch.need),
        };
        self.note_upgrade(self.group_of(id), &touch);
        let mut wishes: SmallVec<[_; 4]> = smallvec::smallvec![(touch.node, kind)];
        for wish in self.requests(id) {
            let was_queued = matches!(wish.kind, Kind::Claim(_))
                || matches!(wish.kind, Kind::Turn(turn) if turn.mode().is_any());
            let mode = self
                .touch_of(wish.node)
                .map(|touch| touch.mode)
                .filter(|mode| was_queued && mode.is_any());
            let is_it =
                |one: &(NodeId, Kind)| one.0 == wish.node && matches!(one.1, Kind::Claim(_));
            if let Some(mode) = mode.filter(|_| !wishes.iter().any(is_it)) {
                wishes.push((wish.node, Kind::Claim(mode)));
            }
        }
        // The step is run again before it claims what others hold now, so it need not hear of each change.
        // One that merges on conflict may be let in by any of them.
        let mixes = self.groups[self.group_of(id)].mixes;
        for at in 0..self.touches.len() {
            let other = self.touches[at];
            let is_queued =
                wishes.iter().any(|wish| wish.0 == other.node) || self.lacks_claim(id, &other);
            self.touches[at].is_watched &= mixes || !is_queued;
        }
        self.touch(touch.node).is_watched |= matches!(kind, Kind::TakeHeld(_)) || mixes;
        let participant = &mut self.participants[id];
        let is_waiting = !participant.sight.views.is_empty();
        let has_guard = touch.purse.is_some_and(|at| attempt.purses().0[at as usize].has_guard);
        participant.wanted_parts =
            if has_guard && touch.need > 0 { usize::MAX } else { touch.need };
        participant.partners.extend_from_slice(&participant.sight.views);
        participant
            .script
            .iter_mut()
            .filter(|_| self.is_explored)
            .for_each(|script| script.pass = None);
        if let Some(probe) = &participant.handle.profile().probe {
            probe.note_wait(Some(self.nodes[touch.node].slot.variable()));
        }
        self.touch_grounds(id, false);
        self.park(id, wishes, is_waiting, true);
        Next::Again
    }

    /// Adds what the step's earlier runs have read to its touches.
    fn touch_grounds(&mut self, id: ParticipantId, awaits_parts: bool) {
        for at in 0..self.participants[id].sight.grounds.len() {
            let ground = self.participants[id].sight.grounds[at];
            let touch = self.touch(ground.node);
            touch.is_watched |= ground.is_watched || ground.lack > 0 && !awaits_parts;
            if awaits_parts && ground.lack > 0 && (touch.lack == 0 || ground.lack < touch.lack) {
                touch.lack = ground.lack;
            }
        }
    }

    /// A transaction's age counts from its first wait.
    #[inline]
    fn take_rank(&mut self, id: ParticipantId) {
        let transaction = self.participants[id].transaction;
        if self.transactions[transaction].rank == Rank::NONE {
            self.set_rank(transaction, Rank::of(Ticket::next()));
        }
    }

    /// Replaces the participant's wishes with these, and with a watch for each watched touch.
    fn park(
        &mut self,
        id: ParticipantId,
        wishes: SmallVec<[(NodeId, Kind); 4]>,
        is_waiting: bool,
        is_queued: bool,
    ) {
        if self.is_explored && self.participants[id].script.is_some() {
            return self.turn_back(id, is_waiting, is_queued);
        }
        let (transaction, group) = (self.participants[id].transaction, self.group_of(id));
        self.take_rank(id);
        self.strike_wishes(id);
        for &(node, kind) in &wishes {
            match kind {
                Kind::Watch => self.touch(node).is_watched = true,
                _ => self.register(id, node, kind),
            }
        }
        for at in 0..self.touches.len() {
            let Touch { node, is_watched, is_whole, .. } = self.touches[at];
            if is_watched {
                self.register(id, node, Kind::Watch);
                for at in 0..self.nodes[node].holds(Part::Writer).len() {
                    let hold = self.nodes[node].holds(Part::Writer)[at];
                    if !self.is_tentative(hold, is_whole) && !is_whole {
                        break;
                    } else if self.is_tentative(hold, is_whole)
                        && !self.sees(id, self.holds[hold].group)
                    {
                        self.owe_announcement(hold);
                    }
                }
            }
        }
        if self.transactions[transaction].file.is_some() {
            self.note_touches(id, false);
        }
        self.reset_sight(id);
        self.set_state(id, State::Parked);
        let is_expecting = self.set_status(id, is_waiting, is_queued);
        self.regrant.extend(wishes.iter().filter(|wish| wish.1 != Kind::Watch).map(|wish| wish.0));
        self.grant_freed();
        if !is_expecting {
            self.open_unless_expecting(group);
        }
        let participant = &self.participants[id];
        let mut nodes = participant
            .wishes
            .iter()
            .map(|wish| wish.node)
            .chain(participant.offer.iter().copied());
        let has_notes =
            |node| self.nodes[node].crowd.as_ref().is_some_and(|crowd| !crowd.notes.is_empty());
        let is_stuck_behind = |wish| {
            self.obstacles(id, wish).0.next().is_some_and(|other| self.groups[other].is_resting)
        };
        if nodes.any(has_notes) || is_queued && self.requests(id).any(is_stuck_behind) {
            self.incidents.push(Incident::Stopped(group));
        }
        self.has_parked = true;
        self.put_on_agenda(group);
        self.settle(group);
    }

    #[inline]
    fn register(&mut self, id: ParticipantId, node: NodeId, kind: Kind) {
        let rank = if kind == Kind::Watch {
            self.groups[self.group_of(id)].rank.0
        } else {
            self.rank_at(id, node)
        };
        self.pin(node);
        self.participants[id].wishes.push(Wish { node, rank, kind });
        let crowd = self.nodes[node].crowd_mut();
        // Patience is inherited only for as long as there is a queue.
        if matches!(kind, Kind::Claim(_)) && crowd.queue.is_empty() && !crowd.turns.is_any() {
            crowd.memory.overruns = 0;
        }
        self.enqueue(id, Wish { node, rank, kind });
    }

    /// Puts one wish in its node's lists.
    #[inline]
    pub(super) fn enqueue(&mut self, id: ParticipantId, Wish { node, rank, kind }: Wish) {
        let crowd = self.nodes[node].crowd_mut();
        match kind {
            Kind::Watch => {
                crowd.watchers.insert((rank, id));
                crowd.has_sleepers = true;
            }
            Kind::Claim(_) => crowd.queue.insert((rank, id)),
            _ => self.add_taker(id, Wish { node, rank, kind }),
        }
    }

    /// Takes one wish out of its node's lists.
    #[inline]
    pub(super) fn strike(&mut self, id: ParticipantId, Wish { node, rank, kind }: Wish) {
        let crowd = self.nodes[node].crowd_mut();
        match kind {
            Kind::Watch => crowd.watchers.remove((rank, id)),
            Kind::Claim(_) => crowd.queue.remove((rank, id)),
            Kind::Turn(turn) => crowd.turns = crowd.turns.minus(turn),
            Kind::Await(_) | Kind::Take(_) | Kind::TakeHeld(_) => {
                crowd.takers.remove((rank, id));
                if matches!(kind, Kind::Take(_)) {
                    crowd.queued_takers.remove((rank, id));
                }
            }
        }
    }

    /// Takes away all the participant's wishes. [`grant_freed`](Self::grant_freed) must follow.
    #[inline]
    pub(super) fn unregister(&mut self, id: ParticipantId) {
        self.leave_lanes(id);
        self.strike_wishes(id);
    }

    #[inline]
    fn strike_wishes(&mut self, id: ParticipantId) {
        while let Some(wish) = self.participants[id].wishes.pop() {
            self.strike(id, wish);
            self.unpin(wish.node);
            if wish.kind != Kind::Watch {
                self.regrant.push(wish.node);
                let group = self.group_of(id);
                if self.groups[group].waiting > 0
                    && let Some(hold) = self.hold_of(group, wish.node)
                    && self.holds[hold].spare() > 0
                {
                    self.share_out(hold);
                }
            }
            // Others have not been shown an offer that was kept for this one.
            if matches!(wish.kind, Kind::Turn(turn) if turn.offered > 0)
                && self.nodes[wish.node].crowd_mut().offered > 0
            {
                self.nodes[wish.node].changed_at = self.next_stamp();
                self.wake_watchers_if(wish.node, |_, watcher| watcher != id);
            }
        }
    }

    /// Passes on the participant's turns and its places in queues. It keeps its rank.
    #[inline]
    pub(crate) fn withdraw(&mut self, id: ParticipantId) {
        self.unregister(id);
        self.grant_freed();
    }

    /// The participant's step is dropped, or is to start afresh. The caller settles the group.
    #[inline]
    pub(crate) fn abandon_step(&mut self, id: ParticipantId) {
        self.reset_sight(id);
        if self.participants[id].has_parked() {
            self.unpark(id);
        }
    }

    fn unpark(&mut self, id: ParticipantId) {
        self.resume(id);
        self.set_status(id, false, false);
        self.withdraw(id);
    }
}
