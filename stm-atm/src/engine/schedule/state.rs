//! What the scheduler knows about each of the ledger's rows.

use std::collections::VecDeque;
use std::time::Duration;

use smallvec::SmallVec;
use stm_core::seam::sync::Instant;
use stm_core::seam::{Profile, Ticket};

use super::agenda::Subject;
use super::evidence::Evidence;
use super::lines::{Line, Lines, Place};
use super::offers::Offering;
use super::ordered::Ordered;
use super::pools::HoldsBack;
use crate::engine::ledger::Stamp;
use crate::engine::table::{LocationId, ParticipantId, TransactionId};

/// Which trial a transaction is in. Lower goes first, and only equals merge.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Rank(pub(super) u64);

impl Rank {
    pub(super) const NO_TRIAL: Self = Self(u64::MAX);
}

pub(super) type Watches = SmallVec<[(LocationId, Line, Stamp); 2]>;

#[derive(Default)]
pub(super) enum Wait {
    /// In its own code, or woken to run a step again and not yet through it.
    Running { is_woken: bool },
    /// Its step retried. It is *outbid* at a location if it would pass but for that one's holder.
    Blocked { watches: Watches, outbid: Option<LocationId>, place: Place },
    /// It waits to be admitted to a claim, or for that to be free.
    Queued(LocationId, Place),
    /// It is kept out of a trial's way.
    Held,
    /// It overran, and is kept out for a while.
    Absent,
    /// It is before a step, and the search decides when it takes that.
    AwaitingTurn,
    #[default]
    Returned,
}

impl Wait {
    pub(super) fn is_running(&self) -> bool {
        matches!(self, Self::Running { .. })
    }

    /// Whether it will go on without anything changing.
    pub(super) fn is_busy(&self) -> bool {
        matches!(self, Self::Running { .. } | Self::Queued(..) | Self::Held | Self::Absent)
    }
}

/// Why a participant was woken to try a location. It lasts until its step has concluded.
#[derive(Clone, Copy)]
pub(super) struct Invitation {
    pub(super) location: LocationId,
    pub(super) line: Line,
    /// Whether it may merge with a group that is running.
    pub(super) is_urgent: bool,
    /// The group, or else the free location, and the round of its [`Invitations`].
    pub(super) host: (Subject, u64),
}

/// Those whom a group or a free location is expecting. It invites no more until they have come.
#[derive(Default)]
pub(super) struct Invitations {
    /// Never used again, so that changing it stops waiting for all of them.
    pub(super) round: u64,
    pub(super) count: usize,
    pub(super) lapse_at: Option<Instant>,
    /// Whether one of them has waited so long that nobody may overtake it.
    pub(super) is_firm: bool,
    pub(super) oldest: Ticket,
    /// Whether one of them lacks a part, and may take an offer.
    pub(super) has_taker: bool,
}

impl Invitations {
    /// Whether they go before a step of this age. Since age decides, not all can wait for each other.
    pub(super) fn go_before(&self, age: Ticket) -> bool {
        self.count > 0 && self.oldest < age
    }
}

#[derive(Default)]
pub(super) struct ParticipantState {
    pub(super) wait: Wait,
    pub(super) invitation: Option<Invitation>,
    /// Whether its step passed when it last saw only its own group.
    pub(super) passes_unmerged: bool,
    /// Whether its step, without knowing that, has taken a tentative part in its first run.
    pub(super) has_borrowed: bool,
    /// The scheduler's stamp when its step began to look at pools, or last found its rivals there.
    pub(super) looked_at: Stamp,
    /// While it is in a pool's queue.
    pub(super) holds_back: HoldsBack,
    /// Since when its step has had to wait, and how often in a queue.
    pub(super) waiting_since: Option<Instant>,
    pub(super) times_queued: u32,
    /// How often its step has retried, and at what count it is next given a reservation.
    pub(super) retries: (u32, u32),
    pub(super) has_turn: bool,
    /// Its place in the fork tree, which is the same in every attempt.
    pub(super) path: u64,
    pub(super) forks: u64,
}

pub(super) struct TransactionState {
    pub(super) profile: Profile,
    pub(super) rank: Rank,
    /// How long others wait for it while it runs.
    pub(super) patience: Duration,
    pub(super) absent_until: Option<Instant>,
    /// Where it last met another's claim.
    pub(super) contested_at: Option<LocationId>,
    /// Whether this attempt has published a step.
    pub(super) has_stepped: bool,
    pub(super) evidence: Evidence,
    /// When its footprint was last pruned, and to what size.
    pub(super) pruned: (Stamp, usize),
}

/// Only ever fills a gap in a column.
impl Default for TransactionState {
    fn default() -> Self {
        Self::new(Profile::default(), Duration::ZERO)
    }
}

impl TransactionState {
    pub(super) fn new(profile: Profile, patience: Duration) -> Self {
        Self {
            profile,
            rank: Rank::NO_TRIAL,
            patience,
            absent_until: None,
            contested_at: None,
            has_stepped: false,
            evidence: Evidence::default(),
            pruned: (0, 0),
        }
    }

    pub(super) fn age(&self) -> Ticket {
        self.profile.ticket
    }
}

#[derive(Default)]
pub(super) struct GroupState {
    pub(super) running: u32,
    pub(super) queued: Ordered<ParticipantId>,
    /// Its participants that wait for parts, by pool.
    pub(super) takers: Ordered<(LocationId, ParticipantId)>,
    pub(super) offering: Offering,
    pub(super) invitations: Invitations,
    /// For each line, the claims at which it may have someone to wake.
    pub(super) to_visit: [VecDeque<LocationId>; 4],
    /// Whether someone may be waiting for one of its claims to be free.
    pub(super) is_contested: bool,
    /// The rank at which it has made way for earlier trials, since it last ran.
    pub(super) made_way_at: Option<Rank>,
    /// When its partners are admitted, even if it is still running.
    pub(super) partners_due: Option<Instant>,
    /// How long it waits for a partner once it has stopped, and when that ends.
    pub(super) grace: Duration,
    pub(super) grace_ends: Option<Instant>,
    /// Whether it has taken in a step that needed it, and one that did not.
    pub(super) has_partner: bool,
    pub(super) has_bystander: bool,
    /// Whether a member has finished whose first step passes on committed state.
    pub(super) has_finished_starter: bool,
    pub(super) last_blocked: Option<TransactionId>,
    pub(super) timing: Timing,
    pub(super) cause: Option<Cause>,
}

/// How long a group has kept others waiting.
#[derive(Clone, Copy, Default)]
pub(super) struct Timing {
    /// The greatest of its members' and its claims'.
    pub(super) patience: Duration,
    /// When the present span of patience began, and how many ran out before it.
    pub(super) since: Option<Instant>,
    pub(super) spans: u32,
    /// Its members when that span began. Those who join must not put off its end.
    pub(super) members: u32,
    /// Whether its queues were admitted because it overran.
    pub(super) is_hurried: bool,
}

/// For whom a group is being rolled back.
#[derive(Clone, Copy)]
pub(super) struct Cause {
    pub(super) by: Rank,
    /// The claim that a step needs. Without one, a trial needs members of the group.
    pub(super) at: Option<LocationId>,
}

#[derive(Default)]
pub(super) struct LocationState {
    pub(super) lines: Lines,
    /// While it is free.
    pub(super) invitations: Invitations,
    /// For each line, whether it is in its holder's `to_visit`.
    pub(super) is_listed: [bool; 4],
    pub(super) habits: Habits,
}

/// What has been learned from those who committed with a location.
#[derive(Clone, Copy, Default)]
pub(super) struct Habits {
    /// About the longest that they kept others waiting.
    pub(super) hold: Duration,
    /// Whether they lately needed a partner and nobody else, and how long one has taken to come.
    pub(super) expects_partner: bool,
    pub(super) grace: Duration,
}
