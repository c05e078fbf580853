//! What a step asks of the open engine.

use super::{Message, Pool};
use crate::raw::log::{Overlay, Reading};

/// The groups that a step sees: its own, and those with which it will merge.
///
/// A method gives `None` if no answer would agree with the step's earlier reads.
pub trait Broker: Overlay {
    /// The net number of parts that those groups have added to the pool. With a [`Seek`], the step
    /// first comes to see as many givers as it needs, if they have enough on offer.
    fn share(&self, pool: &Pool, reads: Reading<'_>, seek: Option<Seek>) -> Option<i128>;

    /// Whether one of the pool's places is free for this step.
    fn has_room(&self, pool: &Pool, reads: Reading<'_>) -> Option<bool>;

    /// The next tentative message from `source`, after the cursor, which is moved past it.
    fn browse(
        &self,
        pool: &Pool,
        reads: Reading<'_>,
        source: Source,
        cursor: &mut Bookmark,
    ) -> Option<Option<Found>>;

    /// Comes to see the giver of a message that was on offer.
    fn accept(&self, pool: &Pool, reads: Reading<'_>, found: &Found) -> Option<()>;

    /// Whether one of the groups has taken this committed message.
    fn has_taken(&self, pool: &Pool, reads: Reading<'_>, serial: u64) -> Option<bool>;

    /// A guard is being shown a message of this giver. If the guard reads a variable, it must see the
    /// rest of that group too.
    fn preview(&self, giver: Option<Giver>);
}

/// A step's need for tentative parts.
#[derive(Clone, Copy)]
pub struct Seek {
    /// The share with which the step would have enough.
    pub share: i128,
    /// Whether the step is sure to retry without them.
    pub is_last_resort: bool,
}

/// Whose tentative messages a step looks at.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Source {
    /// Those of the groups that it sees.
    Seen,
    /// Those that other groups have on offer. See [`Seek::is_last_resort`].
    Offered {
        /// Whether the step is sure to retry without one.
        is_last_resort: bool,
    },
}

/// How far a step has looked through a pool's messages. The default is the start.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Bookmark {
    /// The place of a group in the engine's order.
    pub group: (u64, u32),
    /// The last of that group's messages that the step has seen.
    pub serial: u64,
    /// Open transactions hold every committed message up to this serial.
    pub held_up_to: u64,
}

/// A tentative message that a step may take.
pub struct Found {
    /// The message.
    pub message: Message,
    /// The group that has put it, unless the step sees that group already.
    pub giver: Option<Giver>,
}

/// Names a group, in the engine's own terms.
#[derive(Clone, Copy)]
pub struct Giver(pub u32);
