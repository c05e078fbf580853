//! Claims on parts: what a step needs of a pool, its group's share, and who gets the parts that are free.
//!
//! # Invariant
//! The committed parts that groups hold are never more than there are. So each group can commit at any
//! time, whatever the others do.

use stm_core::seam::Attempt;
use stm_core::seam::parts::{Bundle, Draw, Drawn, Message, Pool, Stock};

use super::node::Part;
use super::queue::{Kind, Turns};
use super::scope::Edit;
use super::table::HoldId;
use super::{Engine, GroupId, Node, NodeId, ParticipantId, Touch, Wish};

impl Node {
    /// Whether it is a pool whose parts one group can take from another.
    #[inline]
    pub(super) fn can_be_taken(&self) -> bool {
        matches!(self.pool, Some(Pool::Permits(_) | Pool::Messages(_)))
    }

    /// Whether the message with this serial is committed, and no group holds it.
    fn has_free(&self, serial: u64) -> bool {
        let is_free = |stock: &Stock| stock.get(serial).is_some_and(|message| !message.is_held());
        self.pool.as_ref().and_then(|pool| pool.with_stock(is_free)) == Some(true)
    }
}

impl Engine {
    /// How many of the pool's committed parts no group holds.
    #[inline]
    pub(crate) fn free_parts(&self, node: NodeId) -> usize {
        let node = &self.nodes[node];
        (node.count - node.taken as i128).max(0) as usize
    }

    /// The group's spare parts at the pool, and how many of those it has on offer.
    #[inline]
    fn own_parts(&self, id: ParticipantId, node: NodeId) -> (usize, usize) {
        let hold = self.hold_of(self.group_of(id), node).map(|hold| &self.holds[hold]);
        hold.map_or((0, 0), |hold| (hold.spare(), hold.listing.1))
    }

    /// The free parts, less those that are kept for others who have been woken.
    #[inline]
    fn free_parts_for(&self, id: ParticipantId, node: NodeId) -> usize {
        let kept = self.nodes[node].crowd.as_ref().map_or(0, |crowd| crowd.turns.free);
        let kept =
            if kept == 0 || self.preempts(id) { 0 } else { kept - self.turn_at(id, node).free };
        self.free_parts(node).saturating_sub(kept)
    }

    /// Whether a step of the participant would be shown so many parts in all. It is shown those that others
    /// hold, unless they are places.
    pub(super) fn is_supplied(&self, id: ParticipantId, node: NodeId, wanted: usize) -> bool {
        if self.nodes[node].is_places() {
            return self.free_parts_for(id, node) >= wanted;
        }
        let supply = self.count_for(self.group_of(id), node);
        supply + self.offered_to(id, node, true) as i128 >= wanted as i128
    }

    /// The pool's committed parts, with what the group has done to them.
    #[inline]
    fn count_for(&self, group: GroupId, node: NodeId) -> i128 {
        self.nodes[node].count + self.hold_of(group, node).map_or(0, |hold| self.holds[hold].change)
    }

    /// Whether the participant must queue for so many more of the committed parts.
    #[inline]
    pub(super) fn lacks_parts(&self, id: ParticipantId, node: NodeId, need: usize) -> bool {
        let Some(crowd) = self.nodes[node].crowd.as_ref() else {
            return self.free_parts(node) < need;
        };
        if self.free_parts_for(id, node) < need {
            return true;
        } else if crowd.queued_takers == 0 || self.turn_at(id, node).free > 0 || self.preempts(id) {
            return false;
        }
        let entry = (self.rank_at(id, node), id);
        let mut elders = crowd.takers.iter().take_while(|&other| other < entry);
        elders.any(|(_, elder)| matches!(self.take_at(elder, node).1, Kind::Take(_)))
    }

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

    /// Works out what the step needs of each pool. False if what it has taken is no longer there.
    #[inline]
    pub(super) fn measure_draws(&mut self, id: ParticipantId, attempt: &mut Attempt) -> bool {
        let (purses, draws) = attempt.purses();
        // The touches of the purses come first, in the same order.
        let mut counted = Vec::<Bundle>::new();
        for Draw { purse, drawn } in draws {
            let node = self.touches[*purse].node;
            let (need, is_tentative) = match drawn {
                Drawn::Tentative => (0, true),
                Drawn::Permits(_) if self.nodes[node].is_places() => (1, false),
                &Drawn::Permits(depth) => {
                    let holds = self.seen_holds(id, node).map(|hold| &self.holds[hold]);
                    let (taken, change) = holds.fold((0, 0), |sum, hold| {
                        (sum.0 + hold.taken as i128, sum.1 + hold.change)
                    });
                    let own = self
                        .hold_of(self.group_of(id), node)
                        .map_or(0, |hold| self.holds[hold].change);
                    if depth > self.nodes[node].count + change {
                        return false;
                    }
                    ((depth - change - taken).max(0) as usize, depth > self.nodes[node].count + own)
                }
                Drawn::Committed(message) => {
                    let Some(is_new) = self.is_new_to(id, node, message) else { return false };
                    counted.resize_with(purses.len(), Bundle::default);
                    if is_new && !counted[*purse].contains(message.serial()) {
                        counted[*purse].insert(message.clone());
                        self.touches[*purse].needs_held |= message.is_held();
                    }
                    (counted[*purse].count(), false)
                }
            };
            let touch = &mut self.touches[*purse];
            (touch.need, touch.draws) = (touch.need.max(need), true);
            touch.draws_tentative |= is_tentative;
            touch.mode.writes |= !self.nodes[node].is_places();
        }
        // Releases that might not all fit are made one group at a time, each on the whole count.
        for (touch, purse) in
            self.touches.iter_mut().zip(purses.iter()).filter(|one| one.1.change > 0)
        {
            let node = &self.nodes[touch.node];
            if matches!(node.pool, Some(Pool::Permits(_)))
                && node.count + node.gifts + purse.change > Pool::MOST_PERMITS
            {
                touch.mode.reads = true;
            }
        }
        self.touches.iter().take(purses.len()).all(|touch| !touch.mode.reads) || {
            let is_whole = |read: &stm_core::seam::Logged<'_>| {
                let touch = self.node_of(read.var).and_then(|node| self.touch_of(node));
                touch.is_some_and(|touch| touch.purse.is_some() && touch.mode.reads)
            };
            attempt.reading().iter().filter(is_whole).all(|read| read.is_current())
        }
    }

    /// For each purse, how many of the parts that the step sees it has had no use for.
    pub(super) fn surpluses(&self, id: ParticipantId, attempt: &mut Attempt) -> Vec<i128> {
        let (purses, draws) = attempt.purses();
        let mut used = vec![0; purses.len()];
        for &Draw { purse, ref drawn } in draws {
            used[purse] = match *drawn {
                Drawn::Permits(depth) => depth.max(used[purse]),
                Drawn::Committed(_) | Drawn::Tentative => used[purse] + 1,
            };
        }
        let supply = |node| {
            let changes = self.seen_holds(id, node).map(|hold| self.holds[hold].change);
            self.nodes[node].count + changes.sum::<i128>()
        };
        self.touches.iter().zip(used).map(|(touch, used)| supply(touch.node) - used).collect()
    }

    /// Whether none of the groups that the step sees holds the committed message. `None` if it is gone.
    fn is_new_to(&self, id: ParticipantId, node: NodeId, message: &Message) -> Option<bool> {
        let serial = message.serial();
        let mut mail =
            self.seen_holds(id, node).filter_map(|hold| self.holds[hold].messages.as_ref());
        match mail.find(|mail| mail.held.contains(serial)) {
            Some(mail) => (!mail.consumed.contains(serial)).then_some(false),
            None => self.nodes[node]
                .pool
                .as_ref()?
                .with_stock(|stock| stock.get(serial).map(|_| true))?,
        }
    }

    /// The serial of a message that the step has taken and a stranger holds, unless any free one would do.
    pub(super) fn awaited_message(
        &self,
        id: ParticipantId,
        touch: &Touch,
        attempt: &mut Attempt,
    ) -> Option<u64> {
        let ((purses, draws), position) = (attempt.purses(), touch.purse? as usize);
        if !purses[position].has_guard && self.free_parts(touch.node) == 0 {
            return None;
        }
        draws.iter().filter(|draw| draw.purse == position).find_map(|draw| {
            let Drawn::Committed(message) = &draw.drawn else { return None };
            let is_strangers = message.is_held() && self.is_new_to(id, touch.node, message)?;
            is_strangers.then(|| message.serial())
        })
    }

    /// Adds the step's purse to its group's share. True if that has changed.
    pub(super) fn deal(
        &mut self,
        id: ParticipantId,
        group: GroupId,
        touch: &Touch,
        has_merged: bool,
        attempt: &mut Attempt,
    ) -> bool {
        let (node, hold_id) = (touch.node, self.hold(group, touch.node));
        let (purses, draws) = attempt.purses();
        let position = touch.purse.expect("it is a pool") as usize;
        let (purse, spare) = (&mut purses[position], self.holds[hold_id].spare());
        if touch.draws {
            self.give_part(hold_id, Part::Taker);
        }
        self.holds[hold_id].taken += touch.need;
        self.nodes[node].taken += touch.need;
        match purse.pool {
            Pool::Places(_) => {
                self.holds[hold_id].change -= 1;
                (self.participants[id].place, self.participants[id].is_passed_over) =
                    (Some(node), false);
                return false;
            }
            Pool::Messages(_) => {
                let mail = self.holds[hold_id].mail_mut();
                for draw in draws.iter().filter(|draw| touch.need > 0 && draw.purse == position) {
                    if let Drawn::Committed(message) = &draw.drawn
                        && !message.is_held()
                    {
                        message.set_held(true);
                        mail.held.insert(message.clone());
                    }
                }
                while let Some(message) = purse.taken.pop() {
                    let mail = self.holds[hold_id].mail_mut();
                    let is_committed = mail.given.remove(message.serial()).is_none();
                    if is_committed {
                        mail.consumed.insert(message.clone());
                    }
                    self.nodes[node].is_rewritten |= !is_committed && !has_merged;
                    self.record(id, group, node, || Edit::Took(message, is_committed));
                }
                for message in purse.given.iter() {
                    self.record(id, group, node, || Edit::Gave(message.serial()));
                }
                self.holds[hold_id].mail_mut().given.absorb(&mut purse.given);
                self.note_held(node, touch.need);
            }
            _ => {
                self.nodes[node].is_rewritten |=
                    purse.change < 0 && self.holds[hold_id].change > 0 && !has_merged
            }
        }
        self.record(id, group, node, || Edit::Counted(purse.change));
        self.change_share(hold_id, purse.change);
        if self.holds[hold_id].spare() > spare {
            self.nodes[node].changed_at = self.stamp;
            self.wake_own_takers(hold_id);
        }
        // Those who want parts hear of them as they are listed; this is for those who read the whole.
        if purse.change != 0 {
            self.owe_announcement(hold_id);
        }
        purse.dealings > 0
    }

    /// So many more of the pool's committed messages are held.
    fn note_held(&mut self, id: NodeId, count: usize) {
        let node = &mut self.nodes[id];
        if let Some(pool) = node.pool.as_ref().filter(|_| count > 0) {
            let last_held = pool.with_stock(|stock| {
                stock
                    .after(node.held_up_to)
                    .take_while(|message| message.is_held())
                    .last()
                    .map(Message::serial)
            });
            (node.held_up_to, node.changed_at) =
                (last_held.flatten().unwrap_or(node.held_up_to), self.stamp);
        }
    }

    #[inline]
    pub(super) fn change_share(&mut self, id: HoldId, change: i128) {
        let hold = &mut self.holds[id];
        self.nodes[hold.node].gifts += (hold.change + change).max(0) - hold.change.max(0);
        (hold.change, hold.changed_at) = (hold.change + change, self.stamp);
    }

    /// Adds the share of a hold that is about to be removed.
    pub(super) fn absorb_share(&mut self, id: HoldId, other: HoldId) {
        let [hold, other] = self.holds.both_mut(id, other);
        hold.taken += other.taken;
        if let Some(other) = &mut other.messages {
            let own = hold.mail_mut();
            own.given.absorb(&mut other.given);
            own.held.absorb(&mut other.held);
            own.consumed.absorb(&mut other.consumed);
        }
        self.nodes[other.node].gifts -= other.change.max(0);
        let change = other.change;
        self.change_share(id, change);
    }

    /// The share has been committed. Its group goes on holding whatever it has not consumed.
    pub(super) fn hold_what_was_given(&mut self, id: HoldId) {
        let hold = &mut self.holds[id];
        let node = &mut self.nodes[hold.node];
        let kept = if node.can_be_taken() { hold.spare() } else { 0 };
        (node.taken, node.gifts) =
            (node.taken - hold.taken + kept, node.gifts - hold.change.max(0));
        (hold.has_given, hold.taken, hold.change) = (hold.gift() > 0, kept, 0);
        if let Some(mail) = &mut hold.messages {
            while let Some(message) = mail.consumed.pop() {
                mail.held.remove(message.serial());
            }
            mail.held.absorb(&mut mail.given);
        }
        let node = hold.node;
        self.give_part(id, Part::Taker);
        self.wake_disappointed(node);
    }

    /// The hold's group has merged because the pool's committed parts were too few.
    pub(super) fn pin_shortage(&mut self, id: HoldId) {
        let hold = &mut self.holds[id];
        if !std::mem::replace(&mut hold.is_pinned, true) {
            self.nodes[hold.node].crowd_mut().pins += 1;
        }
    }

    /// Hands back the place of a caller that has too little time left. It will rank last when it asks again.
    pub(crate) fn pass_over(&mut self, id: ParticipantId) {
        self.participants[id].is_passed_over = true;
        self.leave_place(id);
    }

    /// Hands back the participant's place at a service, without waiting for the commit.
    #[inline]
    pub(super) fn leave_place(&mut self, id: ParticipantId) {
        let Some(node) = self.participants[id].place.take() else { return };
        let hold = self.hold(self.group_of(id), node);
        (self.holds[hold].taken, self.holds[hold].change) =
            (self.holds[hold].taken - 1, self.holds[hold].change + 1);
        if self.holds[hold].taken == 0 {
            self.take_part(hold, Part::Taker);
        }
        (self.nodes[node].changed_at, self.nodes[node].taken) =
            (self.next_stamp(), self.nodes[node].taken - 1);
        self.grant(node);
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
                crowd.most = if crowd.queued_takers == 0 {
                    need + taken
                } else {
                    crowd.most.max(need + taken)
                };
                crowd.queued_takers += 1;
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
        let mut next = crowd.takers.first().filter(|_| has_risen || supply >= crowd.least);
        let mut least = if next.is_some() { usize::MAX } else { crowd.least };
        while let Some(entry @ (_, id)) = next {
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
            .filter(|crowd| crowd.queued_takers > 0 && node.count < crowd.most as i128)
        else {
            return;
        };
        let is_disappointed = |&taker: &ParticipantId| {
            let taken =
                self.hold_of(self.group_of(taker), id).map_or(0, |hold| self.holds[hold].taken);
            matches!(self.take_at(taker, id).1, Kind::Take(need) if node.count < (need + taken) as i128)
        };
        let takers: Vec<_> =
            crowd.takers.iter().map(|entry| entry.1).filter(is_disappointed).collect();
        for taker in takers {
            // Without a turn it would go on holding back those behind it.
            self.give_turn(taker, self.take_at(taker, id).0, Turns::default());
        }
    }
}
