//! Who waits for whom, and the breaking of deadlocks.
//!
//! A queuer at a variable waits for *all* who are in its way. A queuer at a pool waits for *any* of those
//! who hold parts, and so does a caller whose offer no server is free to take. A group is *free* if it
//! runs, or if the free groups would let it go. One that has just stopped and is not free is in a
//! deadlock, which ends when the group of the worst rank on a cycle through it is rolled back. A trial
//! counts as the worst, since it would be ended for the other anyway.

use rustc_hash::{FxHashMap, FxHashSet};
use stm_core::diagnostics::Cause;
use stm_core::seam::sync::with_stack;
use stm_core::{Exception, Misuse};

use super::node::Part;
use super::queue::Kind;
use super::table::Ranked;
use super::{Engine, Group, GroupId, NodeId, ParticipantId, Reason, Trial, Verdict, Wish};

/// One search for the free groups.
#[derive(Default)]
struct Walk {
    free: FxHashSet<GroupId>,
    /// For each stopped group that has been visited, those that are not free and that it waits for.
    awaited: FxHashMap<GroupId, Vec<(GroupId, NodeId)>>,
}

impl Engine {
    /// The groups that the wish of a participant waits for, and whether any one of them would do.
    pub(crate) fn obstacles(
        &self,
        id: ParticipantId,
        wish: &Wish,
    ) -> (impl Iterator<Item = GroupId>, bool) {
        let (group, node) = (self.group_of(id), wish.node);
        let (mode, is_short) = match wish.kind {
            Kind::Claim(mode) => (Some(mode), false),
            Kind::Take(need) => (None, self.free_parts(node) < need),
            kind => (None, self.is_outdone(id, node, kind)),
        };
        // The head of the queue holds back those behind it.
        let head = self.queue_of(wish).filter(|_| !is_short).and_then(Ranked::first);
        let strangers = mode.into_iter().flat_map(move |mode| self.strangers(id, node, mode));
        let takers = is_short.then(|| self.takers_of_parts(node)).into_iter().flatten();
        let all = strangers.chain(takers).chain(head.map(|head| self.group_of(head.1)));
        (all.filter(move |&other| other != group), is_short)
    }

    /// The queue that a wish is in, if it is in one.
    fn queue_of(&self, wish: &Wish) -> Option<&Ranked<ParticipantId>> {
        let crowd = self.nodes[wish.node].crowd.as_ref().expect("the wish is registered");
        match wish.kind {
            Kind::Claim(_) => Some(&crowd.queue),
            Kind::Take(_) => Some(&crowd.queued_takers),
            _ => None,
        }
    }

    /// The groups in the queues that a participant of this group is at the head of.
    pub(crate) fn held_back_by(&self, id: GroupId) -> impl Iterator<Item = GroupId> {
        let queues = self.participants_of(id).flat_map(move |one| {
            let queues = self.requests(one).filter_map(|wish| self.queue_of(wish));
            queues.filter(move |queue| queue.first().is_some_and(|head| head.1 == one))
        });
        queues.flat_map(Ranked::iter).map(|entry| self.group_of(entry.1))
    }

    /// The pools at which the group has messages on offer for which nobody has been woken.
    pub(crate) fn untaken_offers(&self, id: GroupId) -> impl Iterator<Item = NodeId> {
        let holds = self.groups[id].shares.iter().map(|&hold| &self.holds[hold]);
        let nodes = holds
            .filter(|hold| hold.listing.1 > 0 && hold.messages.is_some())
            .map(|hold| hold.node);
        nodes.filter(|&node| {
            self.nodes[node].crowd.as_ref().is_some_and(|crowd| crowd.turns.offered == 0)
        })
    }

    /// The other groups that have taken an offer at the pool, and may come back for another.
    pub(crate) fn servers(&self, node: NodeId, id: GroupId) -> impl Iterator<Item = GroupId> {
        let holds = self.nodes[node].holds(Part::Taker).iter().map(|&hold| &self.holds[hold]);
        holds.filter(move |hold| hold.is_pinned && hold.group != id).map(|hold| hold.group)
    }

    /// Whether anybody could be waiting for the group. This spares most groups the walk.
    fn may_be_awaited(&self, id: GroupId) -> bool {
        let group = &self.groups[id];
        group.index.is_some()
            || group.holds.iter().map(|&hold| &self.holds[hold]).any(|hold| {
                self.nodes[hold.node].crowd.as_ref().is_some_and(|crowd| {
                    !crowd.queue.is_empty()
                        || hold.taken > 0 && !crowd.takers.is_empty()
                        || hold.is_pinned && !crowd.offers.is_empty()
                })
            })
            || group.queued > 0
                && self.participants_of(id).any(|one| self.requests(one).nth(1).is_some())
    }

    fn is_free(&self, id: GroupId, walk: &mut Walk) -> bool {
        let group = &self.groups[id];
        if group.running > 0
            || group.queued == 0 && group.shares.is_empty()
            || walk.free.contains(&id)
        {
            return true;
        } else if walk.awaited.contains_key(&id) {
            return false;
        }
        walk.awaited.insert(id, Vec::new());
        let mut awaited = Vec::new();
        let mut lets_go =
            |others: &mut dyn Iterator<Item = GroupId>, is_any: bool, node: NodeId| {
                let mut is_stopped = false;
                for other in others {
                    let is_free = with_stack(|| self.is_free(other, walk));
                    if is_free && is_any {
                        return true;
                    } else if !is_free {
                        awaited.push((other, node));
                        is_stopped = true;
                    }
                }
                !is_stopped
            };
        let queuers = self
            .participants_of(id)
            .take_while(|_| group.queued > 0)
            .filter(|&one| self.participants[one].is_queued);
        let mut wishes = queuers.flat_map(|one| self.requests(one).map(move |wish| (one, wish)));
        let is_free = wishes.all(|(one, wish)| {
            let (mut others, is_any) = self.obstacles(one, wish);
            lets_go(&mut others, is_any, wish.node)
        }) && (group.has_freed_taker
            || self
                .untaken_offers(id)
                .all(|node| lets_go(&mut self.servers(node, id), true, node)));
        if is_free {
            walk.free.insert(id);
        }
        walk.awaited.insert(id, if is_free { Vec::new() } else { awaited });
        is_free
    }

    /// The groups on cycles through `start`, each with one that waits for it there, if `start` is not free.
    fn deadlock(&self, start: GroupId) -> Vec<(GroupId, GroupId, NodeId)> {
        let mut walk = Walk::default();
        // A group counts as not free while it is being visited, so a verdict on others may be too early.
        loop {
            let known = walk.free.len();
            if self.is_free(start, &mut walk) {
                return Vec::new();
            } else if walk.free.len() == known {
                break;
            }
            walk.awaited.clear();
        }
        let mut waiters = FxHashMap::<GroupId, Vec<(GroupId, NodeId)>>::default();
        for (&waiter, awaited) in &walk.awaited {
            awaited
                .iter()
                .for_each(|&(other, node)| waiters.entry(other).or_default().push((waiter, node)));
        }
        let (mut cycle, mut next) = (Vec::new(), vec![start]);
        while let Some(group) = next.pop() {
            let Some(waiters) = waiters.remove(&group) else { continue };
            cycle.push((group, waiters[0].0, waiters[0].1));
            next.extend(waiters.into_iter().map(|one| one.0));
        }
        cycle
    }

    /// Breaks each deadlock that the stopped group is in. True if it has been rolled back for that.
    pub(crate) fn break_cycles(&mut self, id: GroupId) -> bool {
        if let Some(caller) = self.waits_for_own_places(id) {
            let transaction = self.participants[caller].transaction;
            self.abort(transaction, Verdict::Failed(Exception::Misuse(Misuse::CallCycle)));
            return true;
        }
        let born = self.groups[id].born;
        while self.groups[id].running == 0 && self.may_be_awaited(id) {
            let cycle = self.deadlock(id);
            let weakness = |group: &Group| (group.trial != Trial::None, group.rank, group.born);
            let Some(&(victim, waiter, node)) =
                cycle.iter().max_by_key(|one| weakness(&self.groups[one.0]))
            else {
                break;
            };
            // The freed taker may pass over the offer again, and must not then be rolled back for ever.
            cycle.iter().for_each(|one| self.groups[one.0].has_freed_taker = true);
            let by = Some(self.groups[waiter].members[0]);
            self.roll_back(victim, Reason { cause: Cause::Deadlock, by, at: Some(node) });
            if self.groups.get(id).is_none_or(|group| group.born != born) {
                return true;
            }
        }
        false
    }

    /// A caller of a group that can do nothing but queue for places that it has itself.
    #[inline]
    fn waits_for_own_places(&self, id: GroupId) -> Option<ParticipantId> {
        let group = &self.groups[id];
        if group.queued == 0
            || group.waiting > 0
            || group.shares.is_empty()
            || group.trial != Trial::None
        {
            return None;
        }
        let is_own = |wish: &Wish| {
            self.hold_of(id, wish.node)
                .is_some_and(|hold| self.holds[hold].taken as i128 == self.nodes[wish.node].count)
        };
        let mut queuers =
            self.participants_of(id).filter(|&one| self.participants[one].is_queued).peekable();
        let first = queuers.peek().copied();
        let wants_only_its_own = |one| {
            let mut places =
                self.requests(one).filter(|wish| self.nodes[wish.node].is_places()).peekable();
            places.peek().is_some() && places.all(is_own)
        };
        first.filter(|_| queuers.all(wants_only_its_own))
    }
}
