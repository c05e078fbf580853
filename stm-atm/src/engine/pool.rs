//! Claims on parts: what a step needs of a pool, and its group's share.
//!
//! # Invariant
//! The committed parts that groups hold are never more than there are. So each group can commit at any
//! time, whatever the others do.

use stm_core::seam::Attempt;
use stm_core::seam::parts::{Bundle, Draw, Drawn, Message, Pool, Purse, Stock};
use stm_core::seam::tape::{Dealing, Track};

use super::node::Part;
use super::scope::Edit;
use super::table::HoldId;
use super::{Engine, GroupId, Node, NodeId, ParticipantId, Touch};

impl Node {
    /// Whether it is a pool whose parts one group can take from another.
    #[inline]
    pub(super) fn can_be_taken(&self) -> bool {
        matches!(self.pool, Some(Pool::Permits(_) | Pool::Messages(_)))
    }

    /// Whether the message with this serial is committed, and no group holds it.
    pub(super) fn has_free(&self, serial: u64) -> bool {
        let is_free = |stock: &Stock| stock.get(serial).is_some_and(|message| !message.is_held());
        self.pool.as_ref().and_then(|pool| pool.with_stock(is_free)) == Some(true)
    }
}

/// Tells a tape what a step has done to a pool, by the step's own account.
#[cold]
fn record_purse<'a>(track: &Track, purse: &Purse, draws: impl Iterator<Item = &'a Draw>) {
    let depths = draws.map(|draw| if let Drawn::Permits(depth) = draw.drawn { depth } else { 0 });
    let serials = |messages: &Bundle| messages.iter().map(Message::serial).collect();
    let (depth, given, taken) =
        (depths.max().unwrap_or(0), serials(&purse.given), serials(&purse.taken));
    if !matches!(purse.pool, Pool::Places(_)) {
        purse
            .pool
            .record(track, Dealing { permits: None, change: purse.change, depth, given, taken });
    }
}

impl Engine {
    /// Tells the group's tape, if it has one, of a dealing that no step has made.
    pub(super) fn record_dealing(
        &self,
        group: GroupId,
        node: NodeId,
        dealing: impl FnOnce() -> Dealing,
    ) {
        if let Some((track, pool)) = self.track_of(group).zip(self.nodes[node].pool.as_ref()) {
            pool.record(track, dealing());
        }
    }

    /// How many of the pool's committed parts no group holds.
    #[inline]
    pub(crate) fn free_parts(&self, node: NodeId) -> usize {
        let node = &self.nodes[node];
        (node.count - node.taken as i128).max(0) as usize
    }

    /// The group's spare parts at the pool, and how many of those it has on offer.
    #[inline]
    pub(super) fn own_parts(&self, id: ParticipantId, node: NodeId) -> (usize, usize) {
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
    pub(super) fn count_for(&self, group: GroupId, node: NodeId) -> i128 {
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
        }
        crowd.queued_takers.first().is_some_and(|eldest| {
            self.turn_at(id, node).free == 0
                && !self.preempts(id)
                && eldest < (self.rank_at(id, node), id)
        })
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
        if let Some(track) = self.track_of(group) {
            record_purse(track, purse, draws.iter().filter(|draw| draw.purse == position));
        }
        if touch.draws {
            self.give_part(hold_id, Part::Taker);
        }
        self.holds[hold_id].taken += touch.need;
        self.nodes[node].taken += touch.need;
        match purse.pool {
            Pool::Places(_) => {
                self.holds[hold_id].change -= 1;
                self.participants[id].place = Some(node);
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
}
