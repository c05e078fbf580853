//! A linked variable, and the holds that groups have on it.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use stm_core::seam::parts::{Bundle, Pool};
use stm_core::seam::sync::Instant;
use stm_core::seam::{Slot, VarRef};

use super::queue::Turns;
use super::table::{HoldId, Live, Ranked};
use super::{Engine, Footprint, GroupId, NodeId, ParticipantId, TransactionId};

/// A variable that some transaction holds, waits for or has on file.
#[derive(Default)]
pub(crate) struct Node {
    /// Its memo is the *habit*: how often its readers have lately gone on to write it.
    pub(crate) slot: Live<Slot>,
    /// Present if the variable is claimed by the part.
    pub(crate) pool: Option<Pool>,
    /// The stamp at which it was linked.
    pub(crate) born: u64,
    /// How many holds, wishes and notes name it.
    pub(super) users: u32,
    /// Its position among the engine's touches, if that one names it in turn.
    pub(super) touch: u32,
    /// The holds, by [`Part`].
    pub(super) holds: [Vec<HoldId>; 3],
    /// How many holds it has, whatever their parts, and the sum of their positions. That names the only one.
    pub(super) hold_count: u32,
    pub(super) hold_sum: u32,
    /// How many committed parts a pool has, and how many of those are held.
    pub(super) count: i128,
    pub(super) taken: usize,
    /// The stamp of the last tentative write, or of the last time that a pool had something new to take.
    pub(super) changed_at: u64,
    pub(super) committed_at: u64,
    /// Whether the group that writes it has created it, so that its value survives a rollback.
    pub(crate) is_fresh: bool,
    /// Whether a writer has taken back something that it wrote here, which nobody can then see.
    pub(crate) is_rewritten: bool,
    /// The sum of the permits that groups would add, and of nothing that they would take.
    pub(super) gifts: i128,
    /// Every committed message up to this serial is held.
    pub(super) held_up_to: u64,
    pub(crate) crowd: Option<Box<Crowd>>,
    /// An empty one, from an earlier use of this record.
    spare_crowd: Option<Box<Crowd>>,
}

/// What a node has only if somebody waits there or makes an offer.
#[derive(Default)]
pub(crate) struct Crowd {
    /// Those who wait for the value to change. They stay here, when woken, until their step has run.
    pub(crate) watchers: Ranked<ParticipantId>,
    /// Whether one of them may not have been woken yet.
    pub(super) has_sleepers: bool,
    /// Those who queue for a claim.
    pub(crate) queue: Ranked<ParticipantId>,
    /// Those who wait or queue for parts.
    pub(crate) takers: Ranked<ParticipantId>,
    /// Those of them who queue for free parts. They may be behind thousands who wait.
    pub(super) queued_takers: Ranked<ParticipantId>,
    /// No taker can be served by fewer parts than this.
    pub(super) least: usize,
    /// No taker that queues needs more committed parts than this.
    pub(super) most: usize,
    pub(crate) turns: Turns,
    /// The holds whose parts are on offer, and the sum of those parts.
    pub(crate) offers: Ranked<HoldId>,
    pub(super) offered: usize,
    /// How many holds are [pinned](Hold::is_pinned).
    pub(super) pins: usize,
    /// The transactions that have the node on file.
    pub(crate) notes: BTreeMap<TransactionId, Footprint>,
    pub(crate) memory: Memory,
}

/// What the supervisor remembers of a node.
#[derive(Default)]
pub(crate) struct Memory {
    /// Whether any of the notes, and any of those that have read, could yet become out of date.
    pub(crate) has_valid_notes: bool,
    pub(crate) has_valid_reads: bool,
    /// Whether a holder that waited here has been rolled back since the last commit.
    pub(crate) is_dead_end: bool,
    /// About the longest that those who have waited here under a deadline have lately taken to end, once served.
    pub(super) pace: Duration,
    /// How many of its holders have overrun their patience.
    pub(crate) overruns: u64,
    /// When a queuer last got its rank back.
    pub(crate) promoted_at: Duration,
    /// Until when the work that has been in vain here has used up its share of the time.
    pub(crate) paid_until: Duration,
    /// The pass of the supervisor in which its holders were last put on the agenda.
    pub(crate) reported_in: u64,
    /// Groups that were not stuck because others held parts that they wait for, each after the least count
    /// for which that is so. Some may have ended.
    pub(super) expectant: BTreeSet<(i128, GroupId)>,
}

/// The part that a hold plays at its node. It may play several.
#[derive(Clone, Copy)]
pub(crate) enum Part {
    /// It has read the variable, or the whole pool.
    Reader,
    /// It has the variable to itself, or deals with the pool.
    Writer,
    /// It has taken from the pool.
    Taker,
}

/// What a step does to a node, as far as others are concerned.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Mode {
    pub(crate) reads: bool,
    pub(crate) writes: bool,
}

impl Mode {
    pub(crate) const READ: Self = Self { reads: true, writes: false };

    #[inline]
    pub(crate) fn is_any(self) -> bool {
        self.reads || self.writes
    }
}

/// All that one group has at one node.
#[derive(Default)]
pub(crate) struct Hold {
    pub(crate) group: GroupId,
    pub(crate) node: NodeId,
    /// Whether the node is a pool.
    pub(super) is_share: bool,
    /// Its position in each of the node's lists that it is in.
    positions: [Option<u32>; 3],
    /// The stamp of its last write or dealing.
    pub(super) changed_at: u64,
    /// How many waiting participants wrote here in their last writing step.
    pub(super) offers: u32,
    /// Whether it is in its group's list of what watchers have yet to be told.
    pub(super) is_unannounced: bool,
    /// Whether the group took an offer because the pool had too few committed parts, which must stay so.
    pub(crate) is_pinned: bool,
    /// Whether the pool has gained committed parts since then.
    pub(crate) has_risen: bool,
    /// Whether it has committed parts, which it holds until its resources have committed too.
    pub(super) has_given: bool,
    /// The parts that it has put in, less those that it has taken out.
    pub(super) change: i128,
    /// The committed parts that it holds. It keeps those that it hands back, since it relied on them.
    pub(crate) taken: usize,
    /// Its rank among the pool's offers, and how many parts it has on offer.
    pub(super) listing: (u64, usize),
    /// When its group got this, if it had to wait for that under a deadline.
    pub(super) served_at: Option<Instant>,
    pub(super) messages: Option<Box<Mail>>,
    /// An empty one, from an earlier use of this record.
    spare_mail: Option<Box<Mail>>,
}

/// A group's messages at one pool.
#[derive(Default)]
pub(super) struct Mail {
    /// Those that it has put, and not taken again.
    pub(super) given: Bundle,
    /// The committed ones that it holds, and those of them that its commit will remove.
    pub(super) held: Bundle,
    pub(super) consumed: Bundle,
}

impl Hold {
    #[inline]
    pub(crate) fn is(&self, part: Part) -> bool {
        self.positions[part as usize].is_some()
    }

    /// Whether the group has written the variable, or has dealt with the pool.
    #[inline]
    pub(crate) fn has_changed(&self) -> bool {
        self.changed_at > 0
    }

    #[inline]
    pub(super) fn mail_mut(&mut self) -> &mut Mail {
        self.messages.get_or_insert_with(|| self.spare_mail.take().unwrap_or_default())
    }

    /// The parts that the group can take without asking anyone.
    #[inline]
    pub(super) fn spare(&self) -> usize {
        (self.taken as i128 + self.change).max(0) as usize
    }

    /// The parts that others could merge for. Those that are only handed back are not among them.
    #[inline]
    pub(super) fn gift(&self) -> usize {
        self.messages.as_ref().map_or(self.change.max(0) as usize, |mail| mail.given.count())
    }
}

impl Node {
    #[inline]
    pub(crate) fn holds(&self, part: Part) -> &[HoldId] {
        &self.holds[part as usize]
    }

    #[inline]
    pub(crate) fn crowd_mut(&mut self) -> &mut Crowd {
        self.crowd.get_or_insert_with(|| self.spare_crowd.take().unwrap_or_default())
    }

    #[inline]
    pub(crate) fn is_places(&self) -> bool {
        matches!(self.pool, Some(Pool::Places(_)))
    }

    /// Whether two groups cannot both use the node in these ways.
    #[inline]
    pub(super) fn excludes(&self, one: Mode, other: Mode) -> bool {
        one.reads && other.writes
            || one.writes && other.reads
            || one.writes && other.writes && self.pool.is_none()
    }

    /// Where readers have lately gone on to write, a read claims the variable outright.
    #[inline]
    pub(super) fn by_habit(&self, mode: Mode) -> Mode {
        let takes_turns = mode.reads && self.slot.memo > 0 && self.holds(Part::Reader).is_empty();
        Mode { writes: mode.writes || takes_turns, ..mode }
    }
}

impl Engine {
    /// The variable's node, if it is linked here.
    #[inline]
    pub(crate) fn node_of(&self, var: VarRef<'_>) -> Option<NodeId> {
        (var.domain() == Some(self.number)).then(|| NodeId(var.index()))
    }

    /// `None` if the variable has no handles left. Fails with the domain that has it, if another does.
    #[inline]
    pub(super) fn link(&mut self, var: VarRef<'_>) -> Result<Option<NodeId>, u32> {
        match var.domain() {
            Some(domain) if domain == self.number => Ok(Some(NodeId(var.index()))),
            Some(domain) => Err(domain),
            None => self.add_node(var),
        }
    }

    fn add_node(&mut self, var: VarRef<'_>) -> Result<Option<NodeId>, u32> {
        self.stamp += 1;
        let (id, node) = self.nodes.add();
        match Slot::link(var, self.number, id.0) {
            Ok(Some(slot)) => node.slot.fill(slot),
            refusal => {
                self.nodes.remove(id);
                return refusal.map(|_| None);
            }
        }
        // What a pool had before it was linked is news to a step that looked earlier.
        (node.born, node.changed_at, node.committed_at) = (self.stamp, self.stamp, 0);
        self.idle.push(id);
        Ok(Some(id))
    }

    #[inline]
    pub(super) fn pin(&mut self, id: NodeId) {
        self.nodes[id].users += 1;
    }

    #[inline]
    pub(crate) fn unpin(&mut self, id: NodeId) {
        let users = &mut self.nodes[id].users;
        *users -= 1;
        if *users == 0 {
            self.idle.push(id);
        }
    }

    /// Gives the variables that nobody uses back to plain transactions.
    #[inline]
    pub(crate) fn unlink_idle(&mut self) {
        while let Some(id) = self.idle.pop() {
            if self.nodes.get(id).is_some_and(|node| node.users == 0) {
                self.unlink(id);
            }
        }
    }

    #[inline]
    fn unlink(&mut self, id: NodeId) {
        let node = self.nodes.remove(id);
        if let Some(mut crowd) = node.crowd.take() {
            // Garbage is kept until this thread's attempt ends. A waiter would so keep an old link
            // of a list, and with it every later one.
            if node.committed_at > 0 && node.slot.handles() == 1 {
                node.slot.linger();
            }
            (crowd.memory, crowd.has_sleepers) = Default::default();
            node.spare_crowd = Some(crowd);
        }
        drop(node.slot.take());
        if node.pool.is_some() {
            (node.pool, node.held_up_to) = (None, 0);
        }
    }

    /// A hold that plays no part yet.
    #[inline]
    pub(super) fn add_hold(&mut self, group: GroupId, node_id: NodeId) -> HoldId {
        let ((id, hold), node) = (self.holds.add(), &mut self.nodes[node_id]);
        // Usually the node has just been linked.
        if self.idle.last() == Some(&node_id) {
            self.idle.pop();
        }
        (node.users, node.hold_count) = (node.users + 1, node.hold_count + 1);
        node.hold_sum = node.hold_sum.wrapping_add(id.0);
        (hold.group, hold.node, hold.is_share) = (group, node_id, node.pool.is_some());
        (hold.changed_at, hold.offers, hold.change, hold.taken, hold.served_at) =
            (0, 0, 0, 0, None);
        (hold.is_unannounced, hold.is_pinned, hold.has_risen, hold.has_given) = Default::default();
        id
    }

    #[inline]
    pub(super) fn give_part(&mut self, id: HoldId, part: Part) {
        let hold = &mut self.holds[id];
        if !hold.is(part) {
            let list = &mut self.nodes[hold.node].holds[part as usize];
            hold.positions[part as usize] = Some(list.len() as u32);
            list.push(id);
        }
    }

    #[inline]
    pub(super) fn take_part(&mut self, id: HoldId, part: Part) {
        let hold = &mut self.holds[id];
        let Some(position) = hold.positions[part as usize].take() else { return };
        let list = &mut self.nodes[hold.node].holds[part as usize];
        list.swap_remove(position as usize);
        if let Some(&moved) = list.get(position as usize) {
            self.holds[moved].positions[part as usize] = Some(position);
        }
    }

    /// Takes the hold out of its node's lists and out of the table. Its group's list is the caller's.
    #[inline]
    pub(super) fn remove_hold(&mut self, id: HoldId) {
        let hold = &self.holds[id];
        let (node, is_listed) = (&mut self.nodes[hold.node], hold.listing.1 > 0);
        (node.hold_count, node.hold_sum) = (node.hold_count - 1, node.hold_sum.wrapping_sub(id.0));
        if node.hold_count == 0 {
            node.holds.iter_mut().for_each(Vec::clear);
        } else {
            [Part::Reader, Part::Writer, Part::Taker]
                .into_iter()
                .for_each(|part| self.take_part(id, part));
        }
        if is_listed {
            self.list(id, 0);
        }
        let hold = self.holds.remove(id);
        hold.positions = [None; 3];
        if let Some(mut mail) = hold.messages.take() {
            [&mut mail.given, &mut mail.held, &mut mail.consumed]
                .into_iter()
                .for_each(Bundle::clear);
            hold.spare_mail = Some(mail);
        }
        let node = hold.node;
        if hold.is_pinned {
            self.nodes[node].crowd_mut().pins -= 1;
        }
        self.unpin(node);
    }

    /// The groups whose holds play this part at the node.
    #[inline]
    pub(crate) fn holders(&self, node: NodeId, part: Part) -> impl Iterator<Item = GroupId> {
        self.nodes[node].holds(part).iter().map(|&hold| self.holds[hold].group)
    }

    /// The groups that hold some of the pool's committed parts.
    pub(crate) fn takers_of_parts(&self, node: NodeId) -> impl Iterator<Item = GroupId> {
        let holds = self.nodes[node].holds(Part::Taker).iter().map(|&hold| &self.holds[hold]);
        holds.filter(|hold| hold.taken > 0).map(|hold| hold.group)
    }

    /// Whether the node is a pool that is only a number.
    pub(crate) fn is_count(&self, node: NodeId) -> bool {
        matches!(self.nodes[node].pool, Some(Pool::Permits(_) | Pool::Sum(_)))
    }

    /// The groups whose holds rule out the use of the node in this mode, unless they are one's own.
    #[inline]
    pub(super) fn opponents(&self, id: NodeId, mode: Mode) -> impl Iterator<Item = GroupId> {
        let node = &self.nodes[id];
        let writers =
            if mode.reads || node.pool.is_none() { node.holds(Part::Writer) } else { &[] };
        let readers = if mode.writes { node.holds(Part::Reader) } else { &[] };
        writers.iter().chain(readers).map(|&hold| self.holds[hold].group)
    }

    /// Whether nobody but the group holds anything at the node, or queues there.
    #[inline]
    pub(super) fn is_private(&self, node: NodeId, group: GroupId) -> bool {
        let node = &self.nodes[node];
        node.crowd.as_ref().is_none_or(|crowd| crowd.queue.is_empty() && !crowd.turns.is_any())
            && (node.hold_count == 0
                || node.hold_count == 1 && self.holds[HoldId(node.hold_sum)].group == group)
    }
}
