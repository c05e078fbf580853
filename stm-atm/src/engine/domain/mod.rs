//! The lock and the clock, and what participants ask of the engine.
//!
//! Transactions that have touched a common variable live in one *domain*: a mutex around a ledger
//! and its scheduler. Steps run outside it, in parallel. They lock it to read a variable and to
//! conclude. Domains unite when a transaction touches two, divide when their transactions no longer
//! share anything, and are used again once they are empty.
//!
//! # Invariant
//! A call from a participant changes nothing unless its attempt is alive under the lock.

mod effects;
pub(super) mod explore;
mod lock;
mod lone;
mod machine;
mod report;

use std::any::Any;
use std::ops::Range;

use stm_core::Exception;
use stm_core::diagnostics::Cause;
use stm_core::seam::parts::{Answer, Pool, Question, Source};
use stm_core::seam::sync::Arc;
use stm_core::seam::{self, Attempt, Ending, Guarded, Hook, Seen, Ticket, VarRef};

use self::lock::Locked;
pub(crate) use self::machine::Next;
use super::handle::{ParticipantHandle, TransactionHandle, Verdict, Whereabouts};
use super::ledger::{Branch, Closing, Elsewhere};
use super::seal::{Outcome, Resources, Seal};

/// What a participant does once it has returned.
pub(crate) enum Finish {
    /// It has met nobody and forked nothing, so that was the commit. No verdict follows.
    Committed(Vec<Hook>),
    /// It runs these, and returns again.
    Close(Vec<Closing>),
    Wait,
}

impl ParticipantHandle {
    /// Its domain, unless its attempt is over. A transaction's first call begins it: where `near`
    /// is, which spares uniting two domains, or else in a domain of its own.
    fn lock(self: &Arc<Self>, near: Option<VarRef<'_>>) -> Option<Locked> {
        if self.transaction.whereabouts() != Whereabouts::Nowhere {
            return lock::lock_of(&self.transaction).filter(|_| !self.is_dead());
        }
        let beside = near.and_then(|variable| {
            let number = variable.domain()?;
            Some(lock::lock(number)).filter(|_| variable.domain() == Some(number))
        });
        let mut domain = beside.unwrap_or_else(lock::lock_empty);
        domain.begin(self.clone());
        Some(domain)
    }

    /// Does `work` in a domain that has all that it needs. `None` if the attempt is over.
    fn visit<R>(
        self: &Arc<Self>,
        near: Option<VarRef<'_>>,
        mut work: impl FnMut(&mut Locked) -> Result<R, Elsewhere>,
    ) -> Option<R> {
        loop {
            let mut domain = self.lock(near)?;
            match work(&mut domain) {
                Ok(result) => return Some(result),
                Err(Elsewhere(other)) => lock::unite(domain, other),
            }
        }
    }

    /// The value that its step sees. `None` if that would not agree with the step's earlier reads.
    /// `within` is the branch that reads it, and the message that a guard is being shown.
    pub(crate) fn read<'log>(
        self: &Arc<Self>,
        variable: VarRef<'log>,
        within: (Branch, Option<Source>),
    ) -> Option<Seen<'log>> {
        if within.0 == 0
            && let Ok(seen) = lock::if_lone(self, variable.domain(), |lone, domain, _| {
                lone.read(variable, domain)
            })
        {
            return Some(seen);
        }
        self.visit(Some(variable), |domain| domain.read(self.id(), variable, within))?
    }

    /// Like [`read`](Self::read), for a pool.
    pub(crate) fn ask(
        self: &Arc<Self>,
        pool: &Pool,
        mut question: Question<'_>,
        within: (Branch, Option<Source>),
        has_fallback: bool,
    ) -> Option<Answer> {
        let ask = |domain: &mut Locked| {
            domain.ask(self.id(), (pool, &mut question), within, has_fallback)
        };
        self.visit(Some(pool.variable()), ask)?
    }

    /// `unready` are the branches that claim nothing. `age` decides whose reservations the step must respect.
    pub(crate) fn conclude(
        self: &Arc<Self>,
        ending: Ending,
        unready: &[Range<Branch>],
        attempt: &mut Attempt,
        age: Ticket,
    ) -> Next {
        if matches!(ending, Ending::Returned | Ending::Threw) && attempt.purses().is_empty() {
            let near = attempt.written().next().and_then(VarRef::domain);
            if lock::if_lone(self, near, |lone, domain, sleepers| {
                lone.publish(attempt, domain, age, sleepers)
            })
            .is_ok()
            {
                return Next::Done;
            }
        }
        loop {
            let Some(mut domain) = self.lock(attempt.first_changed()) else { return Next::Again };
            match domain.conclude(self.id(), (ending, unready), attempt, age) {
                Ok(next) => return next,
                Err(Elsewhere(other)) => lock::unite(domain, other),
            }
        }
    }

    /// A step was dropped before it was done.
    pub(crate) fn abandon_step(&self) {
        if !self.is_dead()
            && let Some(mut domain) = lock::lock_of(&self.transaction).filter(|_| !self.is_dead())
        {
            domain.abandon_step(self.id());
        }
    }

    /// A new participant of this attempt, unless that is over.
    pub(crate) fn fork(self: &Arc<Self>) -> Option<Arc<Self>> {
        Some(self.lock(None)?.fork(self.id()))
    }

    /// Asks for closing actions, unless this attempt is over.
    pub(crate) fn add_closings(self: &Arc<Self>, closings: Vec<Closing>) {
        match self.lock(None) {
            Some(mut domain) => domain.ledger.add_closings(self.id(), closings),
            None => seam::outside(|| drop(closings)),
        }
    }

    /// Gives the resources back if this attempt is over.
    pub(crate) fn enlist(self: &Arc<Self>, resources: Resources) -> Result<(), Resources> {
        let deciders = resources.iter().filter(|resource| resource.decides()).count();
        let Some(mut domain) = self.lock(None) else { return Err(resources) };
        domain.ledger.enlist(self.id(), deciders);
        self.transaction.add_resources(resources);
        Ok(())
    }

    /// The participant has returned.
    pub(crate) fn finish(self: &Arc<Self>) -> Finish {
        if self.has_loans() {
            self.restart();
        }
        if let Ok(hooks) = lock::if_lone(self, None, |lone, _, sleepers| Ok(lone.commit(sleepers)))
        {
            return Finish::Committed(hooks);
        }
        let closings = self.lock(None).map(|mut domain| domain.finish(self.id()));
        closings.filter(|closings| !closings.is_empty()).map_or(Finish::Wait, Finish::Close)
    }

    /// Undoes this attempt over a loan, unless it is already over.
    #[cold]
    pub(crate) fn restart(self: &Arc<Self>) {
        if let Some(mut domain) = self.lock(None) {
            self.principal().note_default();
            domain.roll_back(self.transaction.id(), Cause::Recalled);
        }
    }

    /// Ends its principal, unless this attempt is already over.
    pub(crate) fn fail(&self, verdict: Verdict) {
        if seam::explored::is_on() {
            return explore::threw(self, verdict);
        }
        self.principal().abort_if(verdict, || !self.is_dead());
    }

    /// Ends its own transaction, whose token or executor has given up, unless this attempt is already over.
    pub(crate) fn cancel(&self) {
        let verdict = Verdict::Failed(Exception::Cancelled);
        if seam::explored::is_on() {
            return explore::threw(self, verdict);
        }
        self.transaction.abort_if(verdict, || !self.is_dead());
    }

    /// Ends its principal, even if this attempt is already over.
    pub(crate) fn panicked(&self, payload: Box<dyn Any + Send>) {
        self.principal().abort(Verdict::Panicked(payload));
        // One that has touched nothing has no domain to do this.
        self.kill();
    }
}

impl TransactionHandle {
    /// Ends its sealed group.
    pub(crate) fn unseal(&self, seal: &Arc<Seal>, outcome: Outcome) {
        let mut domain = lock::lock_of(self).expect("a sealed group waits for this");
        domain.unseal(self.id(), seal, outcome);
    }

    /// Ends the transaction, unless it has ended or is sealed.
    pub(crate) fn abort(&self, verdict: Verdict) {
        self.abort_if(verdict, || true);
    }

    fn abort_if(&self, verdict: Verdict, is_still_wanted: impl FnOnce() -> bool) {
        if self.whereabouts() == Whereabouts::Nowhere {
            return self.end(verdict, Vec::new());
        }
        match lock::lock_of(self).filter(|domain| is_still_wanted() && !domain.is_sealed(self.id()))
        {
            Some(mut domain) if domain.turns.is_some() => domain.abort_on_stage(self.id(), verdict),
            Some(mut domain) => domain.abort(self.id(), verdict),
            None => seam::outside(|| drop(verdict)),
        }
    }

    /// The root of the next attempt, once that may start. Until then `root_waker` will be woken.
    pub(crate) fn next_attempt(&self) -> Option<Arc<ParticipantHandle>> {
        let domain = lock::lock_of(self)?;
        let root = domain.handle(domain.ledger[self.id()].root());
        (!root.is_parked()).then(|| root.clone())
    }
}

/// Commits a plain attempt that writes locations.
pub(crate) fn commit_plain(
    attempt: &mut Attempt,
    gives_way: Option<Ticket>,
) -> Result<(), Guarded> {
    let number = attempt.written().find_map(VarRef::domain).ok_or(Guarded::Moved)?;
    let mut domain = lock::lock(number);
    let other = attempt.written().filter_map(VarRef::domain).find(|&other| other != number);
    if let Some(other) = other {
        lock::unite(domain, other);
        return Err(Guarded::Moved);
    } else if domain.ledger.written_by(attempt).is_empty() {
        return Err(Guarded::Moved);
    } else if domain.turns.is_some() {
        return domain.commit_on_stage(attempt);
    }
    domain.commit_plain(attempt, gives_way)
}
