//! What a transaction and its participants can see of themselves without their domain's lock.
//!
//! # Invariants
//! - Once a transaction is in a domain, all that is here changes only under that domain's lock,
//!   except its wakers, which are called after the lock is released.
//! - Whoever waits for a change registers a waker first, and then looks again.

use std::any::Any;
use std::mem;
use std::sync::OnceLock;

use futures::task::AtomicWaker;
use smallvec::SmallVec;
use stm_core::Exception;
use stm_core::diagnostics::Rollback;
use stm_core::seam::sync::{Arc, AtomicBool, AtomicU32, Mutex, Ordering};
use stm_core::seam::tape::{Serial, Track};
use stm_core::seam::{self, Backlog, Event, Hook, Probe, Profile, Reservation, Spawn};

use super::seal::{Duty, Resources, Seal};
use super::table::{ParticipantId, TransactionId};

/// How a transaction ended.
pub(crate) enum Verdict {
    Committed,
    Failed(Exception),
    Panicked(Box<dyn Any + Send>),
    /// A plain transaction need wait no longer, and commits by itself.
    Departed(Option<Reservation>),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Whereabouts {
    /// It has touched nothing yet, so only its own root can act on it.
    Nowhere,
    In(u32),
    Ended,
}

/// A transaction, across all its attempts.
pub(crate) struct TransactionHandle {
    pub(super) profile: Profile,
    pub(crate) spawn: Spawn,
    pub(crate) probe: Option<Probe>,
    domain: AtomicU32,
    /// `LONE` until it is in a ledger.
    id: AtomicU32,
    mail: Mutex<Mail>,
    /// Whether the mail has a duty.
    has_duty: AtomicBool,
    /// Whether the mail has had lenders.
    has_borrowed: AtomicBool,
    /// Whether its attempt, or that of one of its servers, has been undone over a loan.
    has_defaulted: AtomicBool,
    /// Woken when an attempt dies or may start, and when the transaction ends.
    pub(crate) root_waker: AtomicWaker,
    /// Released by the root when an attempt ends.
    pub(crate) backlog: Backlog,
}

/// What the engine has left for the root.
#[derive(Default)]
struct Mail {
    verdict: Option<Verdict>,
    committed_hooks: Vec<Hook>,
    /// The root drops these at once: one may own a connection that somebody is waiting for.
    undone_hooks: Vec<Hook>,
    /// The root takes this before it begins another attempt, or hears the verdict.
    duty: Option<Box<Duty>>,
    /// Why the last attempt was undone, if anybody is watching.
    rollback: Option<Box<Rollback>>,
    /// Of the present attempt.
    resources: Resources,
    /// The services whose handlers the present attempt has run itself.
    lenders: SmallVec<[Lender; 3]>,
}

type Lender = std::sync::Arc<dyn Send + Sync>;

pub(crate) struct Lenders(SmallVec<[Lender; 3]>);

impl Drop for Lenders {
    fn drop(&mut self) {
        seam::outside(|| self.0.clear());
    }
}

impl TransactionHandle {
    const NOWHERE: u32 = 0;
    const ENDED: u32 = u32::MAX;
    const LONE: u32 = u32::MAX;

    #[inline]
    pub(crate) fn new(profile: Profile, spawn: Spawn, probe: Option<Probe>) -> Arc<Self> {
        let handle = Arc::new(Self {
            profile,
            spawn,
            probe,
            domain: AtomicU32::new(Self::NOWHERE),
            id: AtomicU32::new(Self::LONE),
            mail: Mutex::default(),
            has_duty: AtomicBool::new(false),
            has_borrowed: AtomicBool::new(false),
            has_defaulted: AtomicBool::new(false),
            root_waker: AtomicWaker::new(),
            backlog: Backlog::default(),
        });
        if let Some(probe) = &handle.probe {
            probe.enters_engine(Arc::<Self>::downgrade(&handle));
        }
        handle
    }

    /// Tells whoever is watching. The caller holds no lock.
    #[inline]
    pub(crate) fn note(&self, event: Event) {
        if let Some(probe) = &self.probe {
            probe.note(event);
        }
    }

    #[inline]
    pub(crate) fn track(&self) -> Option<&Arc<Track>> {
        self.probe.as_ref()?.track()
    }

    #[inline]
    pub(super) fn whereabouts(&self) -> Whereabouts {
        match self.domain.load(Ordering::Acquire) {
            Self::NOWHERE => Whereabouts::Nowhere,
            Self::ENDED => Whereabouts::Ended,
            domain => Whereabouts::In(domain),
        }
    }

    pub(super) fn id(&self) -> TransactionId {
        self.id.load(Ordering::Relaxed).into()
    }

    pub(super) fn move_to(&self, domain: u32, id: TransactionId) {
        self.id.store(id.into(), Ordering::Relaxed);
        self.domain.store(domain, Ordering::Release);
    }

    /// Only its domain's lock keeps `true` true. A plain transaction comes to the engine to meet others.
    #[inline]
    pub(super) fn may_be_lone(&self) -> bool {
        self.id.load(Ordering::Relaxed) == Self::LONE && !self.profile.is_plain
    }

    pub(super) fn move_alone_to(&self, domain: u32) {
        self.move_to(domain, Self::LONE.into());
    }

    pub(super) fn undo_hooks(&self, mut hooks: Vec<Hook>) {
        if !hooks.is_empty() {
            self.mail.lock().undone_hooks.append(&mut hooks);
        }
    }

    pub(crate) fn take_undone_hooks(&self) -> Vec<Hook> {
        mem::take(&mut self.mail.lock().undone_hooks)
    }

    /// Its services go on until these are dropped, which is once its resources and hooks have had their turn.
    #[inline]
    pub(crate) fn take_lenders(&self) -> Option<Lenders> {
        let take = || Lenders(mem::take(&mut self.mail.lock().lenders));
        self.has_borrowed.load(Ordering::Acquire).then(take)
    }

    pub(super) fn note_default(&self) {
        self.has_defaulted.store(true, Ordering::Relaxed);
    }

    /// The number that snapshots know it by.
    pub(super) fn number(&self) -> u64 {
        self.probe.as_ref().map_or(self.profile.ticket.number(), Probe::number)
    }

    pub(super) fn leave_rollback(&self, rollback: Rollback) {
        self.mail.lock().rollback.get_or_insert_with(|| Box::new(rollback));
    }

    pub(crate) fn take_rollback(&self) -> Option<Rollback> {
        self.mail.lock().rollback.take().map(|rollback| *rollback)
    }

    pub(super) fn add_resources(&self, mut resources: Resources) {
        self.mail.lock().resources.append(&mut resources);
    }

    /// Leaves the attempt's resources to the root: to be settled under `seal`, or else aborted.
    pub(super) fn leave_duty(&self, seal: Option<Arc<Seal>>) {
        let mut mail = self.mail.lock();
        if seal.is_some() || !mail.resources.is_empty() {
            let resources = mem::take(&mut mail.resources);
            mail.duty = Some(Box::new(match seal {
                Some(seal) => Duty::Settle(seal, resources),
                None => Duty::Abort(resources),
            }));
            self.has_duty.store(true, Ordering::Release);
        }
    }

    #[inline]
    pub(crate) fn has_duty(&self) -> bool {
        self.has_duty.load(Ordering::Acquire)
    }

    pub(crate) fn take_duty(&self) -> Option<Duty> {
        let mut mail = self.has_duty().then(|| self.mail.lock())?;
        self.has_duty.store(false, Ordering::Relaxed);
        mail.duty.take().map(|duty| *duty)
    }

    pub(super) fn end(&self, verdict: Verdict, committed_hooks: Vec<Hook>) {
        let mut mail = self.mail.lock();
        (mail.verdict, mail.committed_hooks) = (Some(verdict), committed_hooks);
        drop(mail);
        self.mark_ended();
    }

    pub(super) fn mark_ended(&self) {
        self.domain.store(Self::ENDED, Ordering::Release);
    }

    #[inline]
    pub(crate) fn has_ended(&self) -> bool {
        self.whereabouts() == Whereabouts::Ended
    }

    /// Gives the verdict once, with the hooks to run and those to drop.
    pub(crate) fn take_verdict(&self) -> Option<(Verdict, Vec<Hook>, Vec<Hook>)> {
        let mut mail = (self.has_ended() && !self.has_duty()).then(|| self.mail.lock())?;
        let Mail { verdict, committed_hooks, undone_hooks, .. } = &mut *mail;
        Some((verdict.take()?, mem::take(committed_hooks), mem::take(undone_hooks)))
    }
}

/// One participant of one attempt.
pub(crate) struct ParticipantHandle {
    pub(crate) transaction: Arc<TransactionHandle>,
    /// Its attempt, as a tape knows it; 0 if there is no tape.
    pub(crate) attempt: Serial,
    pub(super) is_root: bool,
    /// See [`principal`](Self::principal).
    principal: OnceLock<Arc<TransactionHandle>>,
    /// Services' handlers that it has begun and not finished. Only whoever polls it uses this.
    loans: AtomicU32,
    id: AtomicU32,
    is_dead: AtomicBool,
    is_parked: AtomicBool,
    /// Whether one of its steps is under way. Only whoever polls it uses this, and `streak`.
    pub(crate) is_stepping: AtomicBool,
    /// Steps since it last let its executor run something else.
    pub(crate) streak: AtomicU32,
    /// Woken when its parked step may run again.
    pub(crate) step_waker: AtomicWaker,
    /// Woken when a fork's attempt dies.
    pub(crate) fork_waker: AtomicWaker,
}

impl ParticipantHandle {
    /// A root begins a new attempt.
    #[inline]
    pub(crate) fn new(transaction: Arc<TransactionHandle>, is_root: bool) -> Arc<Self> {
        let attempt = match transaction.track() {
            None => 0,
            Some(track) if is_root => track.begin(true),
            Some(track) => track.attempt(),
        };
        Arc::new(Self {
            transaction,
            attempt,
            is_root,
            principal: OnceLock::new(),
            loans: AtomicU32::new(0),
            id: AtomicU32::new(0),
            is_dead: AtomicBool::new(false),
            is_parked: AtomicBool::new(false),
            is_stepping: AtomicBool::new(false),
            streak: AtomicU32::new(0),
            step_waker: AtomicWaker::new(),
            fork_waker: AtomicWaker::new(),
        })
    }

    /// Another participant of its attempt.
    pub(super) fn new_fork(&self) -> Arc<Self> {
        let fork = Self::new(self.transaction.clone(), false);
        self.principal.get().inspect(|&principal| fork.act_for(principal.clone()));
        fork
    }

    /// The transaction that ends if this participant fails: its own, or that of a caller whom it serves.
    /// While it is alive, they are in one group.
    pub(crate) fn principal(&self) -> &Arc<TransactionHandle> {
        self.principal.get().unwrap_or(&self.transaction)
    }

    pub(crate) fn act_for(&self, principal: Arc<TransactionHandle>) {
        assert!(self.principal.set(principal).is_ok(), "an attempt serves one call");
    }

    /// Whether it may run a service's handler itself. Where a call would not work, neither may this.
    pub(crate) fn may_borrow(&self) -> bool {
        !self.transaction.profile.is_alone
            && !self.principal().has_defaulted.load(Ordering::Relaxed)
            && !self.is_stepping.load(Ordering::Relaxed)
    }

    /// It cannot commit until the loan has ended, and keeps `lender` until its attempt has.
    pub(crate) fn begin_loan(&self, lender: Lender) {
        self.loans.store(self.loans.load(Ordering::Relaxed) + 1, Ordering::Relaxed);
        self.transaction.has_borrowed.store(true, Ordering::Release);
        let mut mail = self.transaction.mail.lock();
        // The list may be the next attempt's by now.
        if !self.is_dead() {
            mail.lenders.push(lender);
        }
    }

    pub(crate) fn end_loan(&self) {
        self.loans.store(self.loans.load(Ordering::Relaxed) - 1, Ordering::Relaxed);
    }

    #[inline]
    pub(super) fn has_loans(&self) -> bool {
        self.loans.load(Ordering::Relaxed) > 0
    }

    /// Means nothing once it is dead.
    pub(super) fn id(&self) -> ParticipantId {
        self.id.load(Ordering::Relaxed).into()
    }

    pub(super) fn set_id(&self, id: ParticipantId) {
        self.id.store(id.into(), Ordering::Relaxed);
    }

    /// Whether its attempt was rolled back. Only the domain's lock keeps `false` true.
    #[inline]
    pub(crate) fn is_dead(&self) -> bool {
        self.is_dead.load(Ordering::Acquire)
    }

    pub(super) fn kill(&self) {
        self.is_dead.store(true, Ordering::Release);
    }

    #[inline]
    pub(crate) fn is_parked(&self) -> bool {
        self.is_parked.load(Ordering::Acquire)
    }

    pub(super) fn set_parked(&self, is_parked: bool) {
        self.is_parked.store(is_parked, Ordering::Release);
    }
}
