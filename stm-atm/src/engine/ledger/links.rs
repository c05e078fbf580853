//! Footprints: which variables are this ledger's locations, and for whose sake.
//!
//! Linking is not claiming. It only sends every commit to the variable through this ledger, so that
//! those who have read it can be told. The paper needs nothing like it, having one heap.
//!
//! # Invariants
//! - A location's `users` and `writers` count the footprints that have it, and it goes with the last.
//! - A claim, and whatever a step under way has read, stays in a footprint.
//! - While it has writers, it is *offered*: plain transactions that wait on it come to the engine, where
//!   they can meet those writers.

use stm_core::seam::{Slot, VarId, VarRef};

use super::{Ledger, Location, Stamp, Use};
use crate::engine::table::{LocationId, TransactionId};

/// The variable is a location of this other domain's ledger.
#[derive(Debug)]
pub(in crate::engine) struct Elsewhere(pub(in crate::engine) u32);

/// What a transaction's attempts have done with a location.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(in crate::engine) struct Role(u8);

impl Role {
    pub(super) const NONE: Self = Self(0);
    /// Any change may matter to it.
    pub(super) const READS: Self = Self(1);
    /// It has written the variable, or has had a share of the pool.
    pub(super) const CHANGES: Self = Self(2);
    pub(in crate::engine) const TAKES: Self = Self(4);
    pub(super) const GIVES: Self = Self(8);

    pub(in crate::engine) fn with(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub(in crate::engine) fn has(self, any: Self) -> bool {
        self.0 & any.0 != 0
    }

    /// Whether either could enable the other.
    pub(in crate::engine) fn meets(self, other: Self) -> bool {
        let helps = |one: Self, other: Self| {
            one.has(Self::CHANGES) && other.has(Self::READS)
                || one.has(Self::GIVES) && other.has(Self::TAKES)
        };
        helps(self, other) || helps(other, self)
    }
}

impl Ledger {
    pub(in crate::engine) fn location_of(&self, variable: VarId) -> Option<LocationId> {
        self.by_variable.get(&variable).copied()
    }

    /// Puts the variable in the footprint. `None` if it has no handles, so that nobody can read it.
    pub(in crate::engine) fn link(
        &mut self,
        user: TransactionId,
        variable: VarRef<'_>,
    ) -> Result<Option<LocationId>, Elsewhere> {
        self.link_as(user, variable, Role::READS)
    }

    pub(super) fn link_as(
        &mut self,
        user: TransactionId,
        variable: VarRef<'_>,
        role: Role,
    ) -> Result<Option<LocationId>, Elsewhere> {
        let id = match self.location_of(variable.id()) {
            Some(id) => id,
            None => match Slot::link(variable, self.domain).map_err(Elsewhere)? {
                Some(slot) => self.add_location(slot),
                None => return Ok(None),
            },
        };
        self.touch(user, id, role);
        Ok(Some(id))
    }

    pub(super) fn add_location(&mut self, slot: Slot) -> LocationId {
        self.by_variable.insert(slot.id(), self.locations.next_id());
        self.new_locations.push(self.locations.next_id());
        let linked_at = self.tick();
        self.locations.insert(Location {
            slot,
            holder: None,
            is_fresh: false,
            linked_at,
            written_at: None,
            replaced_at: 0,
            committed_at: 0,
            users: 0,
            writers: 0,
            readers: Default::default(),
            escrow: None,
        })
    }

    pub(super) fn touch(&mut self, user: TransactionId, id: LocationId, role: Role) {
        let usage = self.transactions[user].footprint.entry(id).or_insert_with(|| {
            self.locations[id].users += 1;
            Use { role, touched_at: 0 }
        });
        usage.touched_at = self.stamp;
    }

    pub(super) fn add_role(&mut self, user: TransactionId, id: LocationId, role: Role) {
        let usage = self.transactions[user].footprint.get_mut(&id).expect("it has been linked");
        if role.has(Role::CHANGES) {
            let location = &mut self.locations[id];
            location.writers += u32::from(!usage.role.has(Role::CHANGES));
            location.slot.offer(&mut self.sleepers);
        }
        usage.role = usage.role.with(role);
    }

    /// The location has left one footprint.
    pub(super) fn unlink(&mut self, id: LocationId, usage: Use) {
        let location = &mut self.locations[id];
        location.users -= 1;
        location.writers -= u32::from(usage.role.has(Role::CHANGES));
        if location.users == 0 {
            self.by_variable.remove(&self.locations.remove(id).slot.id());
        } else if location.writers == 0 {
            location.slot.withdraw_offer();
        }
    }

    /// Takes locations out of a footprint, except those that its group holds or a step is using.
    pub(in crate::engine) fn forget(&mut self, user: TransactionId, ids: &[LocationId]) {
        let now = self.tick();
        for &id in ids {
            let (location, transaction) = (&self.locations[id], &self.transactions[user]);
            let is_in_use = |&one: &_| self.participants[one].step.uses(id);
            if location.holder == Some(transaction.group)
                || location.escrow.as_ref().is_some_and(|one| one.has_share(transaction.group))
                || !location.readers.is_empty()
                || self.stepping.iter().any(is_in_use)
            {
                continue;
            }
            let transaction = &mut self.transactions[user];
            let Some(usage) = transaction.footprint.remove(&id) else { continue };
            // Nobody can change a variable again that only this slot refers to.
            let missed = if location.is_orphan() { location.committed_at } else { now };
            transaction.forgot_at = transaction.forgot_at.max(missed);
            // If this frees the variable, it would be kept until this thread's attempt ends. An old link
            // of a list would so keep every later one, for as long as the transaction waits.
            if location.committed_at > 0 {
                location.slot.linger();
            }
            self.unlink(id, usage);
        }
    }

    /// When a commit last changed something that the transaction might read.
    pub(in crate::engine) fn inputs_changed_at(&self, id: TransactionId) -> Stamp {
        let inputs =
            self[id].footprint.iter().filter(|one| one.1.role.has(Role::READS.with(Role::TAKES)));
        let changes = inputs.map(|(&location, _)| self[location].committed_at);
        changes.fold(self[id].forgot_at, Stamp::max)
    }
}
