//! What participants ask of the engine. Each call finds and locks the right domain.

use std::any::Any;

use stm_core::seam::sync::Arc;
use stm_core::seam::{self, Attempt, Ending, Seen, Ticket, Unlinkable, VarRef, View};

use super::domain::{self, Locked};
use super::loner::Loner;
use super::seat::{Agent, Kind, Seat, Verdict, Whereabouts};
use super::state::{PartId, Sight, Wait};
use super::step::Next;

impl Agent {
    /// Its domain, unless its attempt is over. A transaction's first call enrols it: where `near`
    /// is, which spares uniting two domains, or else in a domain of its own.
    fn lock(&self, near: Option<VarRef<'_>>) -> Option<Locked> {
        if !matches!(self.seat.whereabouts(), Whereabouts::Nowhere) {
            return domain::lock_of(&self.seat).filter(|_| !self.is_dead());
        }
        let beside = near.and_then(|var| {
            let number = var.domain()?;
            Some(domain::lock(number)).filter(|_| var.domain() == Some(number))
        });
        let mut state = beside.unwrap_or_else(domain::lock_empty);
        state.enrol(self.shared());
        Some(state)
    }

    /// `age` decides whose reservations the step must respect.
    pub(crate) fn conclude(&self, ending: Ending, attempt: &mut Attempt, age: Ticket) -> Next {
        let passed = matches!(ending, Ending::Returned | Ending::Threw);
        if passed && self.is_loner() {
            let near = attempt.written().next().and_then(VarRef::domain);
            let published = domain::as_loner(self, near, |loner, domain, sleepers| {
                loner.publish(attempt, domain, sleepers)
            });
            if published.is_ok() {
                return Next::Done;
            }
        }
        loop {
            let Some(mut state) = self.lock(attempt.written().next()) else { return Next::Again };
            let elsewhere = attempt.written().filter(|_| passed).find_map(|var| {
                match state.link(self.seat.id, var) {
                    Err(Unlinkable::Elsewhere(other)) => Some(other),
                    Ok(()) | Err(Unlinkable::Gone) => None,
                }
            });
            match elsewhere {
                Some(other) => domain::unite(state, other),
                None => return state.conclude(self.id(), ending, attempt, age),
            }
        }
    }

    /// For a gated participant: whether it has the turn. If not, it is parked or dead.
    pub(crate) fn pass_gate(&self) -> bool {
        let Some(mut state) = self.lock(None) else { return false };
        let part = state.part_mut(self.id());
        if !part.has_turn {
            state.set_wait(self.id(), Wait::AtGate);
            return false;
        }
        if self.seat.kind != Kind::Plain {
            part.run.sight = Sight::Merged;
        }
        true
    }

    /// A step was dropped before it was done.
    pub(crate) fn abandon_step(&self) {
        let Some(mut state) = domain::lock_of(&self.seat).filter(|_| !self.is_dead()) else {
            return;
        };
        if !matches!(state.part(self.id()).wait, Wait::Finished) {
            state.forget_run(self.id());
            state.note_abandoned_step(self.seat.id);
            state.end_invitation(self.id());
            state.release_reservation(self.id());
            state.wake(self.id());
        }
    }

    /// A new participant of this attempt, unless that is over.
    pub(crate) fn fork(&self) -> Option<Arc<Self>> {
        Some(self.lock(None)?.fork(self.id()))
    }

    /// The participant has returned.
    pub(crate) fn finish(&self) {
        if matches!(self.seat.whereabouts(), Whereabouts::Nowhere) {
            return self.seat.end(Verdict::Committed(Vec::new()));
        }
        let committed = domain::as_loner(self, None, |loner, _, sleepers| {
            loner.commit(sleepers);
            Ok(())
        });
        if let Some(mut state) = committed.err().and_then(|_| self.lock(None)) {
            state.finish(self.id());
        }
    }

    /// Ends the transaction, unless this attempt is already over.
    pub(crate) fn fail(&self, verdict: Verdict) {
        self.seat.abort_if(verdict, || !self.is_dead());
    }

    /// Ends the transaction, even if this attempt is already over.
    pub(crate) fn panicked(&self, payload: Box<dyn Any + Send>) {
        self.seat.abort(Verdict::Panicked(payload));
        // One that has touched nothing has no domain to do this.
        self.kill();
    }
}

impl View for Agent {
    fn read<'log>(&self, var: VarRef<'log>) -> Option<Seen<'log>> {
        let read = |loner: &mut Loner, domain, _: &mut _| loner.read(var, domain);
        if let Ok(seen) = domain::as_loner(self, var.domain(), read) {
            return Some(seen);
        }
        loop {
            let mut state = self.lock(Some(var))?;
            match state.link(self.seat.id, var) {
                Ok(()) => return state.read(self.id(), var),
                Err(Unlinkable::Elsewhere(other)) => domain::unite(state, other),
                Err(Unlinkable::Gone) => unreachable!("a reader borrows a handle"),
            }
        }
    }
}

impl Seat {
    /// Ends the transaction, unless it has ended.
    pub(crate) fn abort(&self, verdict: Verdict) {
        self.abort_if(verdict, || true);
    }

    fn abort_if(&self, verdict: Verdict, still_wanted: impl FnOnce() -> bool) {
        if matches!(self.whereabouts(), Whereabouts::Nowhere) {
            return self.end(verdict);
        }
        match domain::lock_of(self).filter(|_| still_wanted()) {
            Some(mut state) => state.abort(self.id, verdict),
            None => seam::outside(|| drop(verdict)),
        }
    }

    /// The root of the next attempt, once that may start. Until then `root_waker` will be woken.
    pub(crate) fn next_attempt(&self) -> Option<Arc<Agent>> {
        let mut state = domain::lock_of(self)?;
        let part = state.part_mut(PartId { root: self.id, index: 0 });
        part.wait.is_running().then(|| {
            part.started = true;
            part.agent.clone()
        })
    }
}
