//! The abstract synchronous channel: any ready sender may meet any ready receiver, in one event.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::{self, Display, Formatter};

/// The one event of the abstract channel. It is printed as in `s1 -> r2: 11`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Transfer {
    /// The process that sends.
    pub sender: usize,
    /// The process that receives.
    pub receiver: usize,
    /// What is sent.
    pub value: u64,
}

impl Display for Transfer {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "s{} -> r{}: {}", self.sender, self.receiver, self.value)
    }
}

/// The processes that are ready. The channel is deterministic: it refuses exactly the transfers
/// that it does not offer.
#[derive(Default)]
pub(super) struct Channel {
    /// With the value that each would send.
    pub(super) senders: BTreeMap<usize, u64>,
    pub(super) receivers: BTreeSet<usize>,
}

impl Channel {
    pub(super) fn offers(&self) -> impl Iterator<Item = Transfer> {
        self.senders.iter().flat_map(|(&sender, &value)| {
            self.receivers.iter().map(move |&receiver| Transfer { sender, receiver, value })
        })
    }

    pub(super) fn allows(&self, transfer: Transfer) -> bool {
        self.senders.get(&transfer.sender) == Some(&transfer.value)
            && self.receivers.contains(&transfer.receiver)
    }
}
