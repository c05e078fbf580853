//! Transactions that have merged, and what they hold together.

use std::mem;
use std::time::Duration;

use rustc_hash::FxHashMap;
use smallvec::SmallVec;
use stm_core::seam::sync::Arc;
use stm_core::seam::tape::Track;
use stm_core::seam::{Profile, Ticket};

use super::node::Part;
use super::overload::Hurry;
use super::scope::JournalEntry;
use super::table::HoldId;
use super::{Engine, GroupId, Incident, Node, NodeId, ParticipantId, Seal, TransactionId};

/// Up to this many holds, a scan beats an index.
const SCANNED: usize = 16;

#[inline]
pub(super) fn filter_bit(node: NodeId) -> u64 {
    1 << (node.0 % u64::BITS)
}

/// A place in every queue: lower goes first. It is a class, and within that a ticket.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Rank(pub(crate) u64);

impl Rank {
    const CLASS: u64 = 1 << 60;
    /// The classes, in their order. Below them are the same again, for [holders](Self::as_holder).
    const BY_AGE: u64 = 4 * Self::CLASS;
    const LATE: u64 = 5 * Self::CLASS;
    /// The best rank of a transaction that has been found stuck.
    pub(crate) const FIRST_DEMOTED: Self = Self(6 * Self::CLASS);
    /// Of a transaction that has never had to wait, and so is younger than all that have.
    pub(super) const NONE: Self = Self(Self::LATE - 1);

    pub(crate) fn of(ticket: Ticket) -> Self {
        Self(Self::BY_AGE + ticket.number())
    }

    /// Behind everyone, newcomers too.
    pub(crate) fn demoted() -> Self {
        Self(Self::FIRST_DEMOTED.0 + Ticket::next().number())
    }

    pub(crate) fn is_demoted(self) -> bool {
        self >= Self::FIRST_DEMOTED
    }

    /// Whether it is neither a holder's nor behind the newcomers.
    pub(super) fn is_by_age(self) -> bool {
        (Self::BY_AGE..Self::LATE).contains(&self.0)
    }

    pub(super) fn is_late(self) -> bool {
        (Self::LATE..Self::FIRST_DEMOTED.0).contains(&self.0)
    }

    /// Makes a rank by age a late one, or the reverse. Among the late the youngest is first, since that has the
    /// best chance to finish.
    pub(super) fn mirrored(self) -> Self {
        Self(2 * Self::LATE - 1 - self.0)
    }

    /// The rank at a node that the group holds already. Those who queue there wait for it anyway. Holders
    /// keep their order, which must be the one by which a deadlock among them is broken.
    pub(super) fn as_holder(self) -> Self {
        Self(self.0 - Self::BY_AGE)
    }
}

/// How far the supervisor, or an explorer, controls a group.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Trial {
    /// Not at all.
    #[default]
    None,
    /// Stuck transactions are being merged into it. While it is *hushed*, its writes wake no member.
    Gathering { is_hushed: bool },
    /// Each step needs a [`Pass`](super::Pass).
    Gated,
}

#[derive(Default)]
pub(crate) struct Group {
    pub(crate) members: Vec<TransactionId>,
    pub(crate) holds: Vec<HoldId>,
    /// Those of the holds that deal with pools.
    pub(crate) shares: Vec<HoldId>,
    /// The holds by node, once there are many.
    pub(super) index: Option<Box<FxHashMap<NodeId, HoldId>>>,
    /// A node whose [bit](filter_bit) is clear here has no hold of the group.
    pub(super) filter: u64,
    /// Variables whose watchers may not know of their tentative values.
    pub(super) unannounced: Vec<NodeId>,
    /// How many participants [run](super::State::runs), have not returned, wait and queue.
    pub(crate) running: u32,
    pub(crate) unfinished: u32,
    pub(crate) waiting: u32,
    pub(crate) queued: u32,
    /// The best of its members' ranks.
    pub(crate) rank: Rank,
    /// The stamp at which it was made, which tells it from earlier groups in its place.
    pub(crate) born: u64,
    /// The stamp of its last published step, merge or undo.
    pub(crate) changed_at: u64,
    pub(crate) is_alone: bool,
    /// Whether a member has a probe.
    pub(super) is_watched: bool,
    /// Whether all its members merge on conflict.
    pub(crate) mixes: bool,
    /// Whether all its writes are on offer, and not only the last of each waiting participant.
    pub(crate) is_open: bool,
    /// Present once its resources have been handed to its roots.
    pub(crate) seal: Option<Arc<Seal>>,
    /// Whether nothing but its own decider can undo it.
    pub(crate) is_decided: bool,
    /// The stamp at which memory took its writes, once it has.
    pub(super) published_at: u64,
    /// Whether a stranger's step may have seen its writes.
    pub(super) was_seen: bool,
    /// Whether it has been in a deadlock that was broken, since its last step. Its offers then no longer count
    /// as waits: a server that was freed may refuse them. The supervisor sees to what that leaves stuck.
    pub(super) has_freed_taker: bool,
    pub(crate) trial: Trial,
    pub(crate) is_on_agenda: bool,
    /// Whether its members' monitors have been told that nothing is left to try for it.
    pub(crate) is_resting: bool,
    /// Whether it has come to rest since its last step.
    pub(crate) has_rested: bool,
    /// How many calls are under way, and what has been done since the first of them began.
    pub(crate) scopes: u32,
    pub(super) journal: Vec<JournalEntry>,
    pub(crate) review: Option<Box<Review>>,
    /// That of the member with the earliest deadline, among those who have waited.
    pub(super) hurry: Option<Hurry>,
}

/// What the supervisor remembers of a group from one review to the next. Times are by its clock.
#[derive(Default)]
pub(crate) struct Review {
    /// When it is next to be reviewed.
    pub(crate) due: Option<Duration>,
    /// The group's stamp when it was last seen to have made progress, and the time then.
    pub(crate) progress: Option<(u64, Duration)>,
    /// Since when some participant has been woken and not come, with the group's stamp then.
    pub(crate) woken: Option<(u64, Duration)>,
    /// Since when it has queued while it was first in a lane.
    pub(crate) stalling_since: Option<Duration>,
    /// For how long it has kept others waiting, not counting the time since `blocking_since`.
    pub(crate) blocked_for: Duration,
    pub(crate) blocking_since: Option<Duration>,
    /// Whether something was on its way to the group at its last review.
    pub(crate) was_expecting: bool,
}

impl Group {
    /// Whether a step of this group, or of another, may merge the two.
    #[inline]
    pub(super) fn may_merge(&self, is_explored: bool) -> bool {
        !self.is_alone && self.seal.is_none() && (self.trial == Trial::None || is_explored)
    }
}

impl Engine {
    /// A group of one transaction, whose root runs.
    #[inline]
    pub(super) fn add_group(
        &mut self,
        member: TransactionId,
        rank: Rank,
        profile: &Profile,
    ) -> GroupId {
        let born = self.next_stamp();
        let (id, group) = self.groups.add();
        group.members.push(member);
        (group.running, group.unfinished, group.waiting, group.queued, group.scopes) =
            (1, 1, 0, 0, 0);
        (group.rank, group.born, group.changed_at) = (rank, born, born);
        (group.is_alone, group.mixes) = (profile.is_alone, profile.merges_on_conflict);
        (group.is_open, group.is_decided, group.was_seen, group.has_freed_taker) =
            Default::default();
        (group.is_on_agenda, group.is_resting, group.has_rested) = (false, false, false);
        (group.is_watched, group.hurry, group.filter) = (profile.probe.is_some(), None, 0);
        group.trial =
            if self.is_explored && !profile.preempts { Trial::Gated } else { Trial::None };
        id
    }

    /// Its holds and its members have been seen to.
    #[inline]
    pub(super) fn remove_group(&mut self, id: GroupId) {
        let group = self.groups.remove(id);
        group.members.clear();
        group.holds.clear();
        group.shares.clear();
        group.unannounced.clear();
        if group.seal.is_some()
            || group.index.is_some()
            || group.review.is_some()
            || !group.journal.is_empty()
        {
            (group.seal, group.index, group.review, group.journal) = Default::default();
        }
    }

    pub(crate) fn participants_of(&self, id: GroupId) -> impl Iterator<Item = ParticipantId> {
        self.groups[id].members.iter().flat_map(|&member| self.transactions[member].participants())
    }

    /// The group's hold on the node.
    #[inline]
    pub(crate) fn hold_of(&self, group: GroupId, node: NodeId) -> Option<HoldId> {
        match self.nodes[node] {
            Node { hold_count: 0, .. } => None,
            Node { hold_count: 1, hold_sum, .. } => {
                Some(HoldId(hold_sum)).filter(|&hold| self.holds[hold].group == group)
            }
            _ if self.groups[group].filter & filter_bit(node) == 0 => None,
            _ => self.find_hold(group, node),
        }
    }

    fn find_hold(&self, group: GroupId, node: NodeId) -> Option<HoldId> {
        let group = &self.groups[group];
        match &group.index {
            Some(index) => index.get(&node).copied(),
            None => group.holds.iter().copied().rfind(|&hold| self.holds[hold].node == node),
        }
    }

    /// As [`hold_of`](Self::hold_of), but makes one if there is none.
    #[inline]
    pub(super) fn hold(&mut self, group: GroupId, node: NodeId) -> HoldId {
        self.hold_of(group, node).unwrap_or_else(|| {
            let hold = self.add_hold(group, node);
            self.file_hold(group, hold);
            hold
        })
    }

    #[inline(always)]
    fn file_hold(&mut self, id: GroupId, hold: HoldId) {
        let group = &mut self.groups[id];
        group.holds.push(hold);
        group.filter |= filter_bit(self.holds[hold].node);
        if self.holds[hold].is_share {
            group.shares.push(hold);
        }
        if group.holds.len() > SCANNED {
            self.index_hold(id, hold);
        }
    }

    #[cold]
    fn index_hold(&mut self, id: GroupId, hold: HoldId) {
        let group = &mut self.groups[id];
        if let Some(index) = &mut group.index {
            index.insert(self.holds[hold].node, hold);
        } else {
            let entries = group.holds.iter().map(|&hold| (self.holds[hold].node, hold));
            group.index = Some(Box::new(entries.collect()));
        }
    }

    /// The track of one of the members, which stands for the group on a tape.
    #[inline]
    pub(super) fn track_of(&self, id: GroupId) -> Option<&Arc<Track>> {
        let group = Some(&self.groups[id]).filter(|group| group.is_watched)?;
        group.members.iter().find_map(|&member| self.root_of(member).handle.track())
    }

    /// Makes one group of two, by moving the smaller. Gives the one that is left.
    pub(crate) fn merge(&mut self, one: GroupId, other: GroupId) -> GroupId {
        let size = |id| self.groups[id].members.len() + self.groups[id].holds.len();
        let (kept, gone) = if size(one) >= size(other) { (one, other) } else { (other, one) };
        if self.groups[one].is_watched || self.groups[other].is_watched {
            Track::merge(self.track_of(one), self.track_of(other));
        }
        for id in [kept, gone] {
            self.groups[id].is_open = false;
            self.set_resting(id, false);
        }
        if self.groups[kept].trial == Trial::None && !self.is_explored {
            self.wake_for_merge(kept, gone);
        }
        let stamp = self.next_stamp();
        let [into, from] = self.groups.both_mut(kept, gone);
        for &member in &from.members {
            let transaction = &mut self.transactions[member];
            transaction.group = kept;
            self.participants[transaction.root].group = kept;
            transaction.children.iter().for_each(|&child| self.participants[child].group = kept);
            into.members.push(member);
        }
        from.unannounced.iter().for_each(|&node| into.unannounced.push(node));
        into.running += from.running;
        into.unfinished += from.unfinished;
        into.waiting += from.waiting;
        into.queued += from.queued;
        into.scopes += from.scopes;
        if !from.journal.is_empty() {
            into.journal.append(&mut from.journal);
        }
        into.rank = into.rank.min(from.rank);
        into.hurry = into.hurry.into_iter().chain(from.hurry).min();
        into.mixes &= from.mixes;
        into.was_seen |= from.was_seen;
        into.is_watched |= from.is_watched;
        (into.changed_at, into.has_freed_taker) = (stamp, false);
        // A group that grows must not outlast its patience by that.
        if into.review.is_none()
            && let Some(review) = from.review.take()
        {
            into.review = Some(Box::new(Review { due: None, ..*review }));
        }
        while let Some(hold) = self.groups[gone].holds.pop() {
            let own = self.hold_of(kept, self.holds[hold].node);
            let moved = &mut self.holds[hold];
            (moved.group, moved.changed_at) = (kept, if moved.changed_at > 0 { stamp } else { 0 });
            match own {
                Some(own) => self.absorb_hold(own, hold),
                None => self.file_hold(kept, hold),
            }
        }
        self.remove_group(gone);
        self.put_on_agenda(kept);
        kept
    }

    /// Wakes the members of either group who wait for what the other has written.
    fn wake_for_merge(&mut self, larger: GroupId, smaller: GroupId) {
        let has_written = |group, node| {
            self.hold_of(group, node).is_some_and(|hold| self.holds[hold].changed_at > 0)
        };
        let has_parked = |group| self.groups[group].waiting + self.groups[group].queued > 0;
        let mut woken = SmallVec::<[ParticipantId; 4]>::new();
        if has_parked(smaller) && !self.groups[larger].holds.is_empty() {
            let is_concerned = |&one: &ParticipantId| {
                self.participants[one].wishes.iter().any(|wish| has_written(larger, wish.node))
            };
            woken.extend(self.participants_of(smaller).filter(is_concerned));
        }
        for &hold in self.groups[smaller].holds.iter().filter(|_| has_parked(larger)) {
            let hold = &self.holds[hold];
            // Offers are counted for every taker, whichever group that is in.
            let has_hidden_parts = hold.spare() > hold.listing.1;
            for crowd in self.nodes[hold.node].crowd.iter().filter(|_| hold.changed_at > 0) {
                let parked = crowd
                    .watchers
                    .iter()
                    .chain(crowd.takers.iter().take_while(|_| has_hidden_parts));
                woken.extend(
                    parked.map(|entry| entry.1).filter(|&one| self.group_of(one) == larger),
                );
            }
        }
        woken.into_iter().for_each(|one| self.wake(one));
    }

    fn absorb_hold(&mut self, own: HoldId, other: HoldId) {
        for part in [Part::Reader, Part::Writer, Part::Taker] {
            if self.holds[other].is(part) {
                self.give_part(own, part);
            }
        }
        if self.holds[other].is_pinned {
            self.pin_shortage(own);
        }
        let [hold, gone] = self.holds.both_mut(own, other);
        hold.offers += gone.offers;
        hold.served_at = hold.served_at.or(gone.served_at);
        hold.is_unannounced |= gone.is_unannounced;
        if gone.changed_at > 0 || gone.taken > 0 {
            self.absorb_share(own, other);
        }
        self.remove_hold(other);
    }

    /// Sees to a group in which somebody may have ceased to run.
    ///
    /// This may roll it back, so it comes last.
    #[inline]
    pub(crate) fn settle(&mut self, id: GroupId) {
        if self.groups[id].running == 0 && !self.is_explored {
            self.note_stop(id);
        }
    }

    fn note_stop(&mut self, id: GroupId) {
        self.put_on_agenda(id);
        let group = &self.groups[id];
        if group.trial != Trial::None {
            self.incidents.push(Incident::Stopped(id));
        }
        // A group that holds nothing can still keep others back by its places in queues.
        if !group.holds.is_empty() || group.queued > 0 {
            self.break_cycles(id);
        }
    }

    /// Tells the members' monitors whether anything is left to try for them.
    #[inline]
    pub(crate) fn set_resting(&mut self, id: GroupId, is_resting: bool) {
        let group = &mut self.groups[id];
        if mem::replace(&mut group.is_resting, is_resting) != is_resting && group.is_watched {
            self.tell_rest(id, is_resting);
        }
    }

    #[cold]
    fn tell_rest(&self, id: GroupId, is_resting: bool) {
        let members = self.groups[id].members.iter();
        let probes = members.filter_map(|&one| self.root_of(one).handle.profile().probe.as_ref());
        probes.for_each(|probe| probe.set_asleep(is_resting));
    }

    /// Changes a transaction's rank. Its present places in queues stay as they are.
    pub(crate) fn set_rank(&mut self, id: TransactionId, rank: Rank) {
        let transaction = &mut self.transactions[id];
        transaction.rank = rank;
        let group = &mut self.groups[transaction.group];
        group.rank = if group.members.len() == 1 { rank } else { group.rank.min(rank) };
    }
}
