//! What a transaction and its participants can see of themselves without their domain's lock.

use std::any::Any;
use std::sync::Weak;

use futures::future::BoxFuture;
use futures::task::AtomicWaker;
use stm_core::seam::sync::{Arc, AtomicBool, AtomicU32, Mutex, Ordering};
use stm_core::seam::tape::Serial;
use stm_core::seam::{Backlog, Event, Hook, OpenOptions, Probe, Reservation, Ticket};
use stm_core::{Exception, Options};

use super::state::{PartId, RootId};

/// Starts a fork.
pub(crate) type Spawn = fn(BoxFuture<'static, ()>);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Kind {
    Open,
    /// Never merges.
    Alone,
    /// One step, which merges only while it retries on committed state.
    Plain,
}

/// How a transaction ended.
pub(crate) enum Verdict {
    Committed(Vec<Hook>),
    Failed(Exception),
    Panicked(Box<dyn Any + Send>),
    /// A plain transaction no longer retries on committed state.
    Unblocked(Option<Reservation>),
}

/// Where a seat is.
pub(super) enum Whereabouts {
    /// It has touched nothing yet, so only its own root can act on it.
    Nowhere,
    In(u32),
    Ended,
}

/// A transaction, across all its attempts.
pub(crate) struct Seat {
    pub(super) id: RootId,
    pub(super) kind: Kind,
    pub(super) options: OpenOptions,
    pub(crate) spawn: Spawn,
    pub(super) probe: Option<Probe>,
    /// Changes only under the lock of the domain that it names.
    domain: AtomicU32,
    verdict: Mutex<Option<Verdict>>,
    /// Woken when an attempt dies, may start, or ends the transaction.
    pub(crate) root_waker: AtomicWaker,
    /// Released by the root when an attempt ends.
    pub(crate) backlog: Backlog,
}

impl Seat {
    const NOWHERE: u32 = 0;
    const ENDED: u32 = u32::MAX;

    pub(crate) fn new(
        id: Ticket,
        kind: Kind,
        options: &Options,
        spawn: Spawn,
        probe: Option<Probe>,
    ) -> Arc<Self> {
        let options = OpenOptions::of(options);
        let seat = Arc::new(Self {
            id,
            kind: if options.alone { Kind::Alone } else { kind },
            options,
            spawn,
            probe,
            domain: AtomicU32::new(Self::NOWHERE),
            verdict: Mutex::new(None),
            root_waker: AtomicWaker::new(),
            backlog: Backlog::default(),
        });
        if let Some(probe) = &seat.probe {
            probe.enters_engine(Arc::<Self>::downgrade(&seat));
        }
        seat
    }

    /// Tells whoever is watching. The caller holds no lock.
    pub(crate) fn note(&self, event: Event) {
        if let Some(probe) = &self.probe {
            probe.note(event);
        }
    }

    pub(super) fn whereabouts(&self) -> Whereabouts {
        match self.domain.load(Ordering::Acquire) {
            Self::NOWHERE => Whereabouts::Nowhere,
            Self::ENDED => Whereabouts::Ended,
            domain => Whereabouts::In(domain),
        }
    }

    pub(super) fn move_to(&self, domain: u32) {
        self.domain.store(domain, Ordering::Release);
    }

    pub(super) fn end(&self, verdict: Verdict) {
        *self.verdict.lock() = Some(verdict);
        self.move_to(Self::ENDED);
    }

    pub(crate) fn has_ended(&self) -> bool {
        matches!(self.whereabouts(), Whereabouts::Ended)
    }

    /// Gives the verdict once.
    pub(crate) fn take_verdict(&self) -> Option<Verdict> {
        self.has_ended().then(|| self.verdict.lock().take()).flatten()
    }
}

/// One participant of one attempt.
pub(crate) struct Agent {
    pub(crate) seat: Arc<Seat>,
    pub(super) index: u32,
    /// Its attempt, as a tape knows it; 0 if there is no tape.
    pub(crate) attempt: Serial,
    /// Whether the search decides when it takes each step.
    pub(crate) gated: bool,
    itself: Weak<Self>,
    /// Whether it is, or may yet become, its domain's loner. Only that lock keeps `true` true.
    is_loner: AtomicBool,
    dead: AtomicBool,
    parked: AtomicBool,
    /// Whether one of its steps is under way.
    pub(crate) stepping: AtomicBool,
    /// Steps since it last let its executor run something else.
    pub(crate) streak: AtomicU32,
    /// Woken when its parked step may run again.
    pub(crate) step_waker: AtomicWaker,
    /// Woken when a fork's attempt dies.
    pub(crate) fork_waker: AtomicWaker,
}

impl Agent {
    /// The root of a transaction's first attempt.
    pub(crate) fn first(seat: Arc<Seat>) -> Arc<Self> {
        let agent = Self::new(seat, 0, false);
        agent.is_loner.store(agent.seat.kind != Kind::Plain, Ordering::Relaxed);
        agent
    }

    pub(super) fn new(seat: Arc<Seat>, index: u32, gated: bool) -> Arc<Self> {
        let attempt = match seat.track() {
            None => 0,
            Some(track) if index == 0 => track.begin(true),
            Some(track) => track.attempt(),
        };
        Arc::new_cyclic(|itself| Self {
            itself: itself.clone(),
            is_loner: AtomicBool::new(false),
            attempt,
            seat,
            index,
            gated,
            dead: AtomicBool::new(false),
            parked: AtomicBool::new(false),
            stepping: AtomicBool::new(false),
            streak: AtomicU32::new(0),
            step_waker: AtomicWaker::new(),
            fork_waker: AtomicWaker::new(),
        })
    }

    pub(super) fn shared(&self) -> Arc<Self> {
        self.itself.upgrade().expect("an agent lives in its `Arc`")
    }

    pub(super) fn is_loner(&self) -> bool {
        self.is_loner.load(Ordering::Relaxed)
    }

    pub(super) fn stop_being_loner(&self) {
        self.is_loner.store(false, Ordering::Relaxed);
    }

    pub(super) fn id(&self) -> PartId {
        PartId { root: self.seat.id, index: self.index }
    }

    /// Whether its attempt was rolled back. Only the domain's lock keeps `false` true.
    pub(crate) fn is_dead(&self) -> bool {
        self.dead.load(Ordering::Acquire)
    }

    pub(super) fn kill(&self) {
        self.dead.store(true, Ordering::Release);
    }

    pub(crate) fn is_parked(&self) -> bool {
        self.parked.load(Ordering::Acquire)
    }

    pub(super) fn set_parked(&self, parked: bool) {
        self.parked.store(parked, Ordering::Release);
    }
}
