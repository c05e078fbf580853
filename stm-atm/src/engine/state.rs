//! The data of one domain.

use std::collections::{BTreeSet, VecDeque};
use std::panic::{AssertUnwindSafe, catch_unwind};

use rustc_hash::FxHashSet;
use smallvec::SmallVec;
use stm_core::seam::sync::{Arc, Instant};
use stm_core::seam::{self, Event, Hook, Latch, Losses, Reservation, Slot, Ticket, VarId, Wakeups};

use super::journal::Journal;
use super::loner::Loner;
use super::progress::{Evidence, Progress};
use super::seat::{Agent, Seat};
use super::table::Table;

/// A transaction. Lower is older.
pub(super) type RootId = Ticket;
/// A group goes by the name of one of its roots.
pub(super) type GroupId = RootId;
/// A moment in a domain's order of events.
pub(super) type Stamp = u64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct PartId {
    pub(super) root: RootId,
    pub(super) index: u32,
}

#[derive(Default)]
pub(super) struct State {
    pub(super) number: u32,
    /// While it is present, everything else is empty.
    pub(super) loner: Loner,
    pub(super) entries: Table<VarId, Entry>,
    pub(super) roots: Table<RootId, Box<Root>>,
    pub(super) groups: Table<GroupId, Box<Group>>,
    pub(super) clock: Stamp,
    /// The last time that what a step can see changed other than by a write or a merge.
    pub(super) sight_changed_at: Stamp,
    pub(super) journal: Journal,
    pub(super) progress: Progress,
    pub(super) effects: Effects,
    /// Whether any root since the domain was last empty has a monitor, and what those were told.
    pub(super) is_watched: bool,
    pub(super) was_at_rest: bool,
}

/// A linked variable.
pub(super) struct Entry {
    pub(super) slot: Slot,
    /// Roots with the variable in their footprint, and those of them that have written it.
    pub(super) users: u32,
    pub(super) writers: u32,
    pub(super) holder: Option<GroupId>,
    /// Whether the holder created it.
    pub(super) fresh: bool,
    /// Who wrote the tentative value, and when.
    pub(super) staged: Option<(RootId, Stamp)>,
    pub(super) linked_at: Stamp,
    /// When the committed value last changed, a leak included.
    pub(super) committed_at: Stamp,
    /// When a transaction last committed to it; 0 if not since it was linked.
    pub(super) changed_at: Stamp,
    /// The latest of all its changes, tentative ones and their undoing included.
    pub(super) touched_at: Stamp,
    /// Blocked participants, by when they last looked. Those from before `staged` are *stale*.
    pub(super) watchers: BTreeSet<(Stamp, PartId)>,
    /// Those of them that only a stranger's tentative value holds up.
    pub(super) outbid: BTreeSet<PartId>,
    /// Participants whose step passes but meets the claim: a trial's cast first, then by age.
    pub(super) queue: BTreeSet<(bool, PartId)>,
    /// Participants that were invited to try the variable, and have not yet concluded.
    pub(super) guests: u32,
    /// Raised to cancel the invitations.
    pub(super) round: u64,
    /// Whether it is among its holder's doors of each kind.
    pub(super) is_stale_door: bool,
    pub(super) is_queue_door: bool,
}

pub(super) struct Root {
    pub(super) seat: Arc<Seat>,
    pub(super) group: GroupId,
    /// This attempt's participants, the root first.
    pub(super) parts: SmallVec<[Part; 1]>,
    pub(super) unfinished: u32,
    /// Participants that are running or queued.
    pub(super) busy: u32,
    pub(super) hooks: Vec<Hook>,
    /// What its attempts have touched, less what has been pruned.
    pub(super) footprint: Table<VarId, Usage>,
    /// The footprint's size after it was last pruned, and how many of those had lasted from before.
    pub(super) pruned_size: usize,
    pub(super) lasting: usize,
    /// Whether it belongs to the current trial.
    pub(super) cast: bool,
    pub(super) evidence: Evidence,
}

/// What a root has done with a variable.
#[derive(Clone, Copy)]
pub(super) struct Usage {
    pub(super) written: bool,
    /// Whether it has touched it since the footprint was last pruned.
    pub(super) is_recent: bool,
}

pub(super) struct Part {
    pub(super) agent: Arc<Agent>,
    /// Its place in the fork tree, which is the same in every attempt.
    pub(super) path: u64,
    pub(super) children: u64,
    pub(super) wait: Wait,
    /// False until a root has picked up its new attempt.
    pub(super) started: bool,
    pub(super) run: StepRun,
    pub(super) invited: Option<(VarId, u64)>,
    pub(super) losses: Losses,
    pub(super) reservation: Option<Reservation>,
    /// Whether the search has told it to take a step.
    pub(super) has_turn: bool,
}

/// A step under way. It runs on its own group's state first, and only then, if it has met someone,
/// on everyone's. The two results tell an enabled partner from a stranger in the way.
#[derive(Default)]
pub(super) struct StepRun {
    pub(super) sight: Sight,
    pub(super) reads: SmallVec<[Read; 4]>,
    /// The variables of `reads`, once they are many.
    pub(super) index: Option<Box<FxHashSet<VarId>>>,
    /// When the reads were last known to be current.
    pub(super) checked_at: Stamp,
    pub(super) passed_unmerged: bool,
}

impl StepRun {
    pub(super) fn reset(&mut self) {
        self.reads.clear();
        self.index = None;
        (self.sight, self.checked_at, self.passed_unmerged) = (Sight::Own, 0, false);
    }
}

/// Whose tentative values a step sees.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Sight {
    #[default]
    Own,
    /// Also those of every group that it may merge with.
    Merged,
}

#[derive(Clone, Copy)]
pub(super) struct Read {
    pub(super) var: VarId,
    pub(super) sight: Sight,
    /// Which value it saw.
    pub(super) value: Stamp,
}

pub(super) enum Wait {
    /// In user code, or woken to go there.
    Running,
    /// Its step retried.
    Blocked {
        watches: SmallVec<[(VarId, Stamp); 2]>,
        outbid: bool,
    },
    /// Its step passes, and waits to be let near another's claim.
    Queued {
        var: VarId,
        behind_cast: bool,
    },
    /// Kept out of a trial's way until that ends.
    Held,
    /// Rolled back for being slow, and kept out for a while so that others get their share.
    Benched(Instant),
    /// Waiting for the search to give it a turn.
    AtGate,
    Finished,
}

#[derive(Default)]
pub(super) struct Group {
    pub(super) roots: SmallVec<[RootId; 2]>,
    /// Roots whose whole tree has returned, and how many of them can start on committed state.
    pub(super) finished: SmallVec<[RootId; 2]>,
    pub(super) finished_starters: u32,
    pub(super) claims: SmallVec<[VarId; 4]>,
    /// When it last took in another group, whose writes its steps see from then on.
    pub(super) merged_at: Stamp,
    pub(super) running: u32,
    pub(super) queued: u32,
    /// The sum of its claims' guests.
    pub(super) guests: u32,
    /// Claims that may have stale watchers, and claims that may have a queue.
    pub(super) stale_doors: VecDeque<VarId>,
    pub(super) queue_doors: VecDeque<VarId>,
    /// Watchers woken since its last step.
    pub(super) probes: u32,
    /// Roots that its tentative values have outbid.
    pub(super) rivals: Vec<RootId>,
    pub(super) last_blocked: Option<RootId>,
    /// Set when it ends or gets stuck, for the plain writers that give way to it.
    pub(super) cleared: Vec<Arc<Latch>>,
    /// Present while somebody may be waiting for it to get on.
    pub(super) watch: Option<super::progress::Stopwatch>,
    /// Whether newcomers were let in before it had come to a stop.
    pub(super) hurried: bool,
}

impl Group {
    pub(super) fn is_active(&self) -> bool {
        self.running > 0 || self.guests > 0
    }
}

/// What is left to do once the lock is released.
#[derive(Default)]
pub(super) struct Effects {
    pub(super) signals: SmallVec<[Effect; 4]>,
    pub(super) sleepers: Wakeups,
}

/// Agents and seats hold wakers, so even dropping one must wait.
pub(super) enum Effect {
    WakeStep(Arc<Agent>),
    WakeFork(Arc<Agent>),
    WakeRoot(Arc<Seat>),
    Set(Arc<Latch>),
    Release(Reservation),
    Note(Arc<Seat>, Event),
}

impl Effects {
    pub(super) fn push(&mut self, effect: Effect) {
        self.signals.push(effect);
    }

    /// Wakers and subscribers are strangers' code. They may start transactions, and one that panics
    /// must cost nobody else a wake-up. The panic hook reports it.
    pub(super) fn run(mut self) {
        self.sleepers.send();
        let mut signals = self.signals.into_iter();
        let mut run_rest = || signals.by_ref().for_each(Effect::run);
        seam::outside(|| while catch_unwind(AssertUnwindSafe(&mut run_rest)).is_err() {});
    }
}

impl Effect {
    fn run(self) {
        match self {
            Self::WakeStep(agent) => agent.step_waker.wake(),
            Self::WakeFork(agent) => agent.fork_waker.wake(),
            Self::WakeRoot(seat) => seat.root_waker.wake(),
            Self::Set(latch) => latch.set(),
            Self::Release(reservation) => drop(reservation),
            Self::Note(seat, event) => seat.note(event),
        }
    }
}

impl State {
    pub(super) fn tick(&mut self) -> Stamp {
        self.clock += 1;
        self.clock
    }

    pub(super) fn part(&self, id: PartId) -> &Part {
        &self.roots[id.root].parts[id.index as usize]
    }

    pub(super) fn part_mut(&mut self, id: PartId) -> &mut Part {
        &mut self.roots[id.root].parts[id.index as usize]
    }

    pub(super) fn parts_of(&self, root: RootId) -> impl Iterator<Item = PartId> + use<> {
        (0..self.roots[root].parts.len() as u32).map(move |index| PartId { root, index })
    }

    pub(super) fn group_of(&self, root: RootId) -> &Group {
        &self.groups[self.roots[root].group]
    }

    /// Takes in another domain's transactions and variables. Stamps stay comparable, since each
    /// later one is above all of both.
    pub(super) fn absorb(&mut self, other: &mut Self) {
        self.absorb_progress(other);
        self.is_watched |= other.is_watched;
        self.was_at_rest |= other.was_at_rest;
        other.entries.values().for_each(|entry| entry.slot.relink(self.number));
        other.roots.values().for_each(|root| root.seat.move_to(self.number));
        self.entries.absorb(&mut other.entries);
        self.roots.absorb(&mut other.roots);
        self.groups.absorb(&mut other.groups);
        self.clock = self.clock.max(other.clock);
        self.sight_changed_at = self.tick();
    }

    /// Gives back the memory of a crowd, once the domain is empty.
    pub(super) fn shrink(&mut self) {
        const KEPT: usize = 64;
        self.entries.shrink_to(KEPT);
        self.roots.shrink_to(KEPT);
        self.groups.shrink_to(KEPT);
        self.journal = Journal::default();
        self.progress.reset();
        (self.is_watched, self.was_at_rest) = (false, false);
    }
}
