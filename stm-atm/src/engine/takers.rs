//! Those who wait or queue for a pool's parts, and who of them gets the parts that are free.

use stm_core::seam::Attempt;

use super::queue::{Kind, Turns};
use super::table::HoldId;
use super::{Engine, GroupId, NodeId, ParticipantId, Touch, Wish};

impl Engine {
    /// The position and the kind of the wish by which the participant is among the pool's takers.
    pub(crate) fn take_at(&self, id: ParticipantId, node: NodeId) -> (usize, Kind) {
        let is_it = |wish: &Wish| {
            wish.node == node
                && matches!(wish.kind, Kind::Await(_) | Kind::Take(_) | Kind::TakeHeld(_))
        };
        let (position, wish) =
            self.requests(id).enumerate().find(|one| is_it(one.1)).expect("it is a taker");
        (position, wish.kind)
    }

    /// Whether a taker could pass on committed state, and so is kept waiting by those who hold parts.
    pub(crate) fn is_outdone(&self, id: ParticipantId, node: NodeId, kind: Kind) -> bool {
        let Kind::Await(wanted) = kind else {
            return matches!(kind, Kind::Take(_) | Kind::TakeHeld(_));
        };
        self.count_for(self.group_of(id), node) >= wanted as i128
    }

    /// Wakes the group's waiters for whom enough parts have been committed since they parked, and who were
    /// left asleep because others took those. They are not stuck, and will queue. True if there are any.
    pub(crate) fn wake_outdone(&mut self, group: GroupId) -> bool {
        let is_outdone = |&one: &ParticipantId| {
            self.requests(one).any(|wish| {
                matches!(wish.kind, Kind::Await(_))
                    && !self.nodes[wish.node].is_places()
                    && self.is_outdone(one, wish.node, wish.kind)
            })
        };
        let outdone: Vec<_> = self.participants_of(group).filter(is_outdone).collect();
        outdone.iter().for_each(|&one| self.wake(one));
        !outdone.is_empty()
    }

    /// The stopped group is not stuck. If that is for parts which others hold, it is to be reviewed once a
    /// commit has left too few, which wakes nobody.
    pub(crate) fn note_expecting(&mut self, group: GroupId) {
        let wishes = self.participants_of(group).flat_map(|one| self.requests(one));
        for wish in wishes.copied().collect::<Vec<_>>() {
            let Kind::Await(wanted) = wish.kind else { continue };
            let change = self.hold_of(group, wish.node).map_or(0, |hold| self.holds[hold].change);
            let (node, least) = (&mut self.nodes[wish.node], wanted as i128 - change);
            if node.count >= least {
                let expectant = &mut node.crowd_mut().memory.expectant;
                expectant.insert((least, group));
            }
        }
    }

    /// Wakes the members of the hold's group who want parts there, unless [`grant`](Self::grant) will
    /// count its spare parts among the offers anyway.
    pub(super) fn wake_own_takers(&mut self, id: HoldId) {
        let hold = &self.holds[id];
        let (group, node) = (&self.groups[hold.group], hold.node);
        let is_listed = hold.listing.1 > 0 && hold.gift() == hold.spare();
        if group.queued == 0 && (group.waiting == 0 || is_listed) {
            return;
        } else if group.queued == 0 {
            self.share_out(id);
            // A larger request may now be met with the help of free parts or offers.
            self.nodes[node].crowd.iter_mut().for_each(|crowd| crowd.least = 0);
            return self.grant(node);
        }
        let takers = self.nodes[node].crowd.iter().flat_map(|crowd| crowd.takers.iter());
        let own: Vec<_> = takers
            .map(|entry| entry.1)
            .filter(|&taker| self.group_of(taker) == hold.group)
            .collect();
        own.into_iter().for_each(|taker| self.wake(taker));
    }

    /// Wakes as many of the group's waiting takers as its spare parts will serve. Each calls this again as it
    /// gives up its wish, so what it has not used goes to the next.
    pub(super) fn share_out(&mut self, id: HoldId) {
        let hold = &self.holds[id];
        let (group, node, mut spare) = (hold.group, hold.node, hold.spare());
        let mut next = self.nodes[node].crowd.as_ref().and_then(|crowd| crowd.takers.first());
        while let Some(entry @ (_, taker)) = next.filter(|_| spare > 0) {
            if self.group_of(taker) == group
                && let Kind::Await(wanted) = self.take_at(taker, node).1
                && wanted <= spare
            {
                spare -= wanted;
                self.wake(taker);
            }
            next = self.nodes[node].crowd_mut().takers.after(entry);
        }
    }

    /// Wakes the members who queue at a pool from which the published step has taken so much that they
    /// could no longer pass. Their steps then wait, or do something else.
    pub(super) fn wake_outdrawn(&mut self, group: GroupId, attempt: &mut Attempt) {
        // The touches of the purses come first, in the same order.
        for (at, purse) in attempt.purses().0.iter().enumerate() {
            let Touch { node, need, draws, .. } = self.touches[at];
            if !draws || self.nodes[node].is_places() {
                continue;
            }
            // What a queuer needs was worked out from the group's spare parts.
            if need as i128 + purse.change < 0 {
                let hold = self.hold(group, node);
                self.wake_own_takers(hold);
            }
            if let Some(crowd) = &mut self.nodes[node].crowd {
                crowd.most = crowd.most.saturating_add(need);
                self.wake_disappointed(node);
                self.grant(node);
            }
        }
    }

    pub(super) fn add_taker(&mut self, id: ParticipantId, Wish { node, rank, kind }: Wish) {
        let (spare, listed) = self.own_parts(id, node);
        let taken = self.hold_of(self.group_of(id), node).map_or(0, |hold| self.holds[hold].taken);
        let crowd = self.nodes[node].crowd_mut();
        let least = match kind {
            Kind::Await(wanted) => wanted.saturating_sub(spare).saturating_add(listed),
            Kind::Take(need) => {
                crowd.most = if crowd.queued_takers.is_empty() {
                    need + taken
                } else {
                    crowd.most.max(need + taken)
                };
                crowd.queued_takers.insert((rank, id));
                need
            }
            _ => usize::MAX,
        };
        crowd.least = if crowd.takers.is_empty() { least } else { crowd.least.min(least) };
        crowd.takers.insert((rank, id));
    }

    /// Gives turns to as many takers as there are parts for, eldest first. One that queues keeps the free
    /// parts from those behind it; one that waits does not, since there may never be enough for it.
    ///
    /// If the count `has_risen`, the eldest who waits for more is woken too. Its driver counts such
    /// refusals, and holds the pool's line if they go on.
    pub(super) fn grant_parts(&mut self, node: NodeId, mut has_risen: bool) {
        let (free, held) = (self.free_parts(node), self.nodes[node].taken);
        let crowd = self.nodes[node].crowd_mut();
        let (mut free, mut offered) = (
            free.saturating_sub(crowd.turns.free),
            crowd.offered.saturating_sub(crowd.turns.offered),
        );
        // A step that needs an offer is worth running even if it must then queue for the rest.
        let supply =
            free.saturating_add(if offered > 0 { offered.saturating_add(held) } else { 0 });
        let may_serve = supply >= crowd.least;
        let mut next = crowd.takers.first();
        let mut least = if may_serve && next.is_some() { usize::MAX } else { crowd.least };
        while let Some(entry @ (_, id)) = next.filter(|_| may_serve || has_risen) {
            if free == 0 && offered == 0 {
                least = 0;
                break;
            }
            next = self.nodes[node].crowd_mut().takers.after(entry);
            let ((position, kind), (spare, listed)) =
                (self.take_at(id, node), self.own_parts(id, node));
            let may_merge = self.groups[self.group_of(id)].may_merge(self.is_explored);
            let (lack, from_others) = match kind {
                Kind::Await(wanted) => (
                    wanted.saturating_sub(spare),
                    if may_merge { offered.saturating_sub(listed) } else { 0 },
                ),
                Kind::Take(need) => (need, 0),
                // A turn is only a count, so it keeps one message by keeping all.
                Kind::TakeHeld(serial) if self.nodes[node].has_free(serial) => (free.max(1), 0),
                _ => continue,
            };
            let suffices = |wanted| {
                self.count_for(self.group_of(id), node) + from_others as i128 >= wanted as i128
            };
            if lack <= free.saturating_add(from_others)
                || from_others > 0 && matches!(kind, Kind::Await(wanted) if suffices(wanted))
            {
                let turn =
                    Turns::of_parts(lack.min(free), lack.saturating_sub(free).min(from_others));
                (free, offered) = (free - turn.free, offered - turn.offered);
                self.give_turn(id, position, turn);
                continue;
            }
            least = least.min(lack.saturating_add(listed));
            if matches!(kind, Kind::Take(_)) {
                free = 0;
            } else if std::mem::take(&mut has_risen) {
                self.wake(id);
            }
        }
        let crowd = self.nodes[node].crowd_mut();
        crowd.least = least;
        if let Some((_, first)) = crowd.takers.first().filter(|_| held > 0) {
            // Whoever holds parts now may be keeping it waiting.
            self.put_on_agenda(self.group_of(first));
        }
    }

    /// Has those reviewed who expected more parts than are now committed.
    #[inline]
    pub(super) fn end_expectations(&mut self, id: NodeId) {
        let count = self.nodes[id].count;
        while let Some(&(least, group)) = self.nodes[id].crowd_mut().memory.expectant.last()
            && least > count
        {
            self.nodes[id].crowd_mut().memory.expectant.pop_last();
            if self.groups.get(group).is_some() {
                self.put_on_agenda(group);
            }
        }
    }

    /// Wakes those who queue for more parts than are now committed, since their steps may do something else.
    pub(super) fn wake_disappointed(&mut self, id: NodeId) {
        let node = &self.nodes[id];
        let Some(crowd) = node
            .crowd
            .as_ref()
            .filter(|crowd| !crowd.queued_takers.is_empty() && node.count < crowd.most as i128)
        else {
            return;
        };
        let is_disappointed = |&taker: &ParticipantId| {
            let taken =
                self.hold_of(self.group_of(taker), id).map_or(0, |hold| self.holds[hold].taken);
            matches!(self.take_at(taker, id).1, Kind::Take(need) if node.count < (need + taken) as i128)
        };
        let takers: Vec<_> =
            crowd.queued_takers.iter().map(|entry| entry.1).filter(is_disappointed).collect();
        for taker in takers {
            // Without a turn it would go on holding back those behind it.
            self.give_turn(taker, self.take_at(taker, id).0, Turns::default());
        }
    }
}
