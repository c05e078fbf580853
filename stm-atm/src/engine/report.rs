//! What the engine tells monitors.

use stm_core::diagnostics::{Group, Status, Transaction};
use stm_core::seam::{Event, Inspect};

use super::domain;
use super::seat::Seat;
use super::state::{Effect, RootId, State, Wait};

impl Inspect for Seat {
    fn groups(&self) -> Vec<Group> {
        let Some(state) = domain::lock_of(self) else { return Vec::new() };
        let describe = |group: &super::state::Group| {
            let members = group.roots.iter().map(|&id| state.describe(id));
            let claims = group.claims.iter().map(|&var| state.entries[var].slot.variable());
            Group::new(members.collect(), claims.collect())
        };
        state.groups.values().map(|group| describe(group)).collect()
    }
}

impl State {
    fn describe(&self, id: RootId) -> Transaction {
        let root = &self.roots[id];
        let (mut status, mut waits_on) = (Status::Returned, Vec::new());
        for part in &root.parts {
            status = status.min(match &part.wait {
                Wait::Running => Status::Running,
                Wait::Blocked { watches, .. } => {
                    waits_on.extend(watches.iter().map(|&(var, _)| var));
                    Status::Retrying
                }
                Wait::Queued { var, .. } => {
                    waits_on.push(*var);
                    Status::GivingWay
                }
                Wait::Held | Wait::Benched(_) | Wait::AtGate => Status::GivingWay,
                Wait::Finished => Status::Returned,
            });
        }
        let waits_on = waits_on.into_iter().map(|var| self.entries[var].slot.variable()).collect();
        let number = root.seat.probe.as_ref().map_or(id.number(), |probe| probe.number());
        let name = root.seat.options.name.clone();
        Transaction::new(number, name, status, waits_on, self.search_result(id))
    }

    pub(super) fn report(&mut self, id: RootId, event: Event) {
        let seat = &self.roots[id].seat;
        if seat.probe.is_some() {
            self.effects.push(Effect::Note(seat.clone(), event));
        }
    }

    /// Tells the roots' monitors when the domain comes to rest, and when it stirs.
    pub(super) fn report_rest(&mut self) {
        let rests = self.is_at_rest();
        if std::mem::replace(&mut self.was_at_rest, rests) != rests {
            let probes = self.roots.values().filter_map(|root| root.seat.probe.as_ref());
            probes.for_each(|probe| probe.set_asleep(rests));
        }
    }
}
