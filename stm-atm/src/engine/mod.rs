//! The open engine: who holds what, who waits for what, and who has merged with whom.
//!
//! An [`Engine`] is a plain data structure. It reads no clock and runs no user's code, and its
//! [domain](crate::domain) locks it. Whatever needs a clock or a wide view is left
//! to the [supervisor](crate::supervisor), to which the engine only reports [incidents](Incident).
//!
//! | File | Holds |
//! |---|---|
//! | [`node`], [`group`], [`participant`] | the records, and the changes that keep them consistent |
//! | [`sight`] | what a step sees while it runs |
//! | [`step`] | what comes of a step: it runs again, waits, queues or is published |
//! | [`publish`], [`pool`] | the claims and the shares that a published step leaves |
//! | [`offer`] | which writes others may merge for |
//! | [`grant`], [`takers`] | who gets a claim or a part that has been freed |
//! | [`queue`], [`lane`], [`cycle`] | parking, turns, lines of idle waiters, and the breaking of deadlocks |
//! | [`overload`] | who is passed over in a queue, for being too near a deadline |
//! | [`ending`], [`release`], [`seal`] | commit and rollback, the end of claims, and the wait for outside resources |
//! | [`scope`] | undoing one call |
//! | [`file`] | what is recorded about transactions that have been stuck |
//! | [`gate`] | what is different under an explorer |
//! | [`handle`] | what a participant knows of itself without the lock |
//! | [`table`], [`transfer`], [`report`] | the collections, the moving of records, and snapshots |
//!
//! # Invariants
//! - A variable has one writing group, or any number of reading groups. A pool has any number of
//!   dealing groups, or any number that have read the whole. A group that is alone there may do both.
//! - Nothing is committed to a linked variable except by its engine. So what a live group has read
//!   stays true, and the group can be serialized at its commit.
//! - A parked participant is registered at every node whose change could let its step pass.

#[cfg(feature = "__check-engine")]
mod check;
mod cycle;
mod ending;
mod file;
mod gate;
mod grant;
mod group;
mod handle;
mod lane;
mod node;
mod offer;
mod overload;
mod participant;
mod pool;
mod publish;
mod queue;
mod release;
mod report;
mod scope;
mod seal;
mod sight;
mod step;
mod table;
mod takers;
mod transfer;

use rustc_hash::FxHashMap;
use smallvec::SmallVec;
use stm_core::diagnostics::Cause;
use stm_core::seam::sync::{Arc, Instant};
use stm_core::seam::{Spawn, Wakeups};

pub(crate) use self::ending::{News, Reason, Verdict};
pub(crate) use self::file::{File, Footprint, Knowledge, Taste};
pub(crate) use self::group::{Group, Rank, Review, Trial};
pub use self::handle::Venue;
pub(crate) use self::handle::{Handle, Role, Root};
pub(crate) use self::node::Hold;
pub(crate) use self::node::{Mode, Node, Part};
pub(crate) use self::participant::{
    ClosingAction, Participant, Pass, Post, Resources, State, Transaction,
};
pub(crate) use self::queue::{Kind, Wish};
pub(crate) use self::scope::Witnessed;
pub(crate) use self::seal::{
    Answer, Capacity, Duty, Enlisted, Enlistment, Records, Seal, SealStage, Vote,
};
pub(crate) use self::step::{Next, Published, Touch};
pub(crate) use self::table::{GroupId, NodeId, ParticipantId, TransactionId};
use self::table::{HoldId, Table};

/// The state of the open transactions of one domain.
#[derive(Default)]
pub(crate) struct Engine {
    /// The number of the domain, by which variables and handles find it.
    pub(crate) number: u32,
    /// Rises with every change that a step could notice. Records keep readings of it as *stamps*.
    pub(crate) stamp: u64,
    /// The time, as last told by a transaction that has had to wait under a deadline.
    pub(crate) now: Option<Instant>,
    pub(crate) nodes: Table<NodeId, Node>,
    pub(crate) holds: Table<HoldId, Hold>,
    pub(crate) groups: Table<GroupId, Group>,
    pub(crate) transactions: Table<TransactionId, Transaction>,
    pub(crate) participants: Table<ParticipantId, Participant>,
    /// The groups that the supervisor should review at its next tick. Some may have ended.
    pub(crate) agenda: Vec<GroupId>,
    /// What the supervisor, or the explorer, must hear before the domain is unlocked.
    pub(crate) incidents: Vec<Incident>,
    /// Whether an explorer runs the transactions, in place of the queues and the supervisor.
    pub(crate) is_explored: bool,
    pub(crate) gate: gate::Gate,
    /// Whether a participant has parked since the domain was locked.
    pub(crate) has_parked: bool,
    pub(crate) outbox: Outbox,
    /// The root that holds the lock and is about to collect its news, and so need not be woken.
    present: Option<ParticipantId>,
    /// Nodes that may have lost their last user. They are unlinked as the domain is unlocked.
    idle: Vec<NodeId>,
    /// Nodes at which a turn or a place in a queue has been given up.
    regrant: Vec<NodeId>,
    lanes: FxHashMap<lane::LaneKey, lane::Lane>,
    /// Lanes that somebody has left.
    left_lanes: Vec<lane::LaneKey>,
    /// What the step that is being concluded has touched.
    touches: Vec<Touch>,
    /// The nodes that the step which is being published, or the group which is ending, has written.
    staged: Vec<NodeId>,
    /// What the end of a group has done to the nodes that others use.
    changes: Vec<release::Aftermath>,
}

/// Something that cannot wait for the next tick. Only what is on [`File`], at rest or explored causes these.
pub(crate) enum Incident {
    /// The group has stopped in a trial, or has parked at a node that some file names.
    Stopped(GroupId),
    /// Something has been committed to a node that some file names.
    Committed(NodeId),
    RolledBack(TransactionId, Cause),
    /// A transaction has ended. It was noted as writing these nodes, and was part of this case.
    Left {
        written: Vec<NodeId>,
        case: Option<usize>,
    },
    /// A step of a gated group has been published.
    Published(Published),
}

/// Participants to wake, each with whether it is its step that can go on.
pub(crate) type Wakes = SmallVec<[(Arc<Handle>, bool); 2]>;

/// What may not be done under the domain's lock.
#[derive(Default)]
pub(crate) struct Outbox {
    pub(crate) wakes: Wakes,
    /// Plain transactions that sleep outside the engine.
    pub(crate) sleepers: Wakeups,
    pub(crate) leftovers: Option<Box<Leftovers>>,
}

/// Users' values that the engine has no more use for.
#[derive(Default)]
pub(crate) struct Leftovers {
    /// The resources of calls that were leaked, which must hear `abort`.
    pub(crate) orphans: Vec<(Spawn, Resources)>,
    /// The posts of transactions whose roots have gone, each with that root.
    pub(crate) unread: Vec<(Box<Post>, Arc<Handle>)>,
    /// Seals whose stage has changed.
    pub(crate) seals: Vec<Arc<Seal>>,
    /// Exceptions that nobody will hear.
    pub(crate) unheard: Vec<Verdict>,
}

impl Outbox {
    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.wakes.is_empty() && self.sleepers.is_empty() && self.leftovers.is_none()
    }

    #[inline]
    pub(crate) fn discard(&mut self, verdict: Option<Verdict>) {
        if let Some(verdict) = verdict {
            self.leftovers.get_or_insert_default().unheard.push(verdict);
        }
    }
}

impl Engine {
    #[inline]
    fn next_stamp(&mut self) -> u64 {
        self.stamp += 1;
        self.stamp
    }

    /// Asks the supervisor to review the group.
    #[inline]
    pub(crate) fn put_on_agenda(&mut self, id: GroupId) {
        let group = &mut self.groups[id];
        if !std::mem::replace(&mut group.is_on_agenda, true) {
            self.agenda.push(id);
        }
        if group.is_resting {
            self.set_resting(id, false);
        }
    }

    /// The groups on the agenda that have not ended, each once.
    pub(crate) fn take_agenda(&mut self) -> Vec<GroupId> {
        let mut agenda = std::mem::take(&mut self.agenda);
        agenda.retain(|&id| {
            self.groups.get_mut(id).is_some_and(|group| std::mem::take(&mut group.is_on_agenda))
        });
        agenda
    }

    /// Keeps the agenda short while no tick comes, as under a clock that stands still.
    #[inline]
    pub(crate) fn tidy_agenda(&mut self) {
        if self.agenda.len() > 4096.max(2 * self.groups.len()) {
            self.take_agenda().into_iter().for_each(|id| self.put_on_agenda(id));
        }
    }
}
