//! What a participant knows of itself without a lock.
//!
//! The engine sets a flag under its domain's lock and calls the waker afterwards. The participant
//! registers the waker and then looks at the flag, so no wake-up is lost.

use std::sync::{OnceLock, Weak};

use futures::future::BoxFuture;
#[cfg(not(any(stm_loom, stm_shuttle)))]
use futures::task::AtomicWaker;
use smallvec::SmallVec;
#[cfg(any(stm_loom, stm_shuttle))]
use stm_core::seam::sync::AtomicWaker;
use stm_core::seam::sync::{Arc, AtomicBool, AtomicU32, Mutex, Ordering};
use stm_core::seam::tape::{Serial, Track};
use stm_core::seam::{Backlog, Event, Profile};

use super::ParticipantId;

/// Stands for no participant, and for no group.
const NONE: u32 = u32::MAX;

/// One participant of one attempt.
pub(crate) struct Handle {
    pub(crate) role: Role,
    /// Present in a handler whose caller is not in its service's runtime, and in what that starts.
    pub(crate) venue: VenueCell,
    /// Present in a handler whose exceptions are relayed: the call that is to hear them.
    pub(crate) client: OnceLock<Arc<Handle>>,
    /// Its record, once it has one. This is read and written under the domain's lock.
    id: std::sync::atomic::AtomicU32,
    /// Whether the participant, or else its whole attempt, is over.
    is_dead: AtomicBool,
    /// Whether its step must not run until it is woken.
    pub(crate) is_parked: AtomicBool,
    /// Set by the supervisor, and cleared by each poll of a service's handler.
    pub(crate) is_pinged: AtomicBool,
    /// Wakes whoever polls the participant's body.
    pub(crate) waker: AtomicWaker,
    /// Wakes its step, which a combinator in the body may poll with a waker of its own.
    pub(crate) step_waker: AtomicWaker,
    pub(crate) own: Own,
}

/// What only the thread that polls the participant uses. Nothing is ordered by these.
#[derive(Default)]
pub(crate) struct Own {
    /// Whether a step has been polled and is not yet ready.
    pub(crate) is_stepping: std::sync::atomic::AtomicBool,
    /// Whether a call is in the middle of a poll. The supervisor reads this, but only as a hint.
    pub(crate) is_polled: std::sync::atomic::AtomicBool,
    /// Whether it is a handler, which the supervisor may ping.
    pub(crate) has_place: std::sync::atomic::AtomicBool,
    /// The identity of the variable on which it waits for a partner to take its offer, or 0. The supervisor reads
    /// this while the participant is parked.
    pub(crate) receipt: std::sync::atomic::AtomicUsize,
    /// Steps since the participant last yielded.
    pub(crate) streak: std::sync::atomic::AtomicU32,
    /// Whether the running step has seen anything tentative, after which every read takes the lock.
    pub(crate) has_seen_tentative: std::sync::atomic::AtomicBool,
    /// How many members its group had after its last merge.
    pub(crate) group_size: std::sync::atomic::AtomicU32,
    /// One more than the group whose message a guard is being shown, or 0.
    pub(crate) previewed: std::sync::atomic::AtomicU32,
}

#[allow(clippy::large_enum_variant, reason = "a box would cost each root an allocation")]
pub(crate) enum Role {
    Root(Root),
    /// It runs on a task of its own.
    Fork {
        root: Arc<Handle>,
    },
    /// Its parent polls it, and can undo it.
    Call {
        root: Arc<Handle>,
        parent: Arc<Handle>,
    },
}

/// What the participants of one attempt share.
pub(crate) struct Root {
    pub(crate) profile: Profile,
    /// The transaction's domain, or 0 before it has entered one. It changes under that domain's lock.
    pub(crate) domain: AtomicU32,
    /// Whether the engine has a [`News`](super::News) for the root.
    pub(crate) has_news: AtomicBool,
    /// Whether each step must ask for a [`Pass`](super::Pass) first.
    pub(crate) is_gated: AtomicBool,
    /// Whether the attempt has had to wait under a deadline, and so tells the engine the time. Nothing is
    /// ordered by it.
    pub(crate) tells_time: std::sync::atomic::AtomicBool,
    /// The attempt's name on a tape.
    pub(crate) attempt: Serial,
    pub(crate) backlog: Backlog,
    pub(crate) keeps: Keeps,
}

/// The runtime of a service.
pub trait Venue: Send + Sync {
    /// Whether this thread is in it already.
    fn is_here(&self) -> bool;

    /// Calls `work` in it.
    fn enter(&self, work: &mut dyn FnMut());

    /// Starts a task in it.
    fn spawn(&self, task: BoxFuture<'static, ()>);
}

/// A call inherits its caller's venue, and gets its service's when that is known.
#[derive(Default)]
pub(crate) struct VenueCell([OnceLock<Arc<dyn Venue>>; 2]);

impl VenueCell {
    #[inline]
    pub(crate) fn get(&self) -> Option<&Arc<dyn Venue>> {
        let first = self.0[0].get()?;
        Some(self.0[1].get().unwrap_or(first))
    }

    pub(crate) fn set(&self, venue: Arc<dyn Venue>) {
        let _ = self.0[0].set(venue).or_else(|venue| self.0[1].set(venue));
    }
}

/// The services that a transaction has called, which do not end before it does.
#[derive(Default)]
pub(crate) struct Keeps {
    has_any: AtomicBool,
    services: Mutex<SmallVec<[Arc<dyn Send + Sync>; 2]>>,
}

impl Keeps {
    #[inline]
    pub(crate) fn add(&self, service: Arc<dyn Send + Sync>) {
        let mut services = self.services.lock();
        if !services.iter().any(|kept| Arc::ptr_eq(kept, &service)) {
            services.push(service);
            self.has_any.store(true, Ordering::Relaxed);
        }
    }

    /// Takes over the services of an earlier attempt.
    pub(crate) fn inherit(&self, earlier: &Self) {
        earlier.take().into_iter().flatten().for_each(|service| self.add(service));
    }

    pub(crate) fn share(&self) -> impl Send + use<> {
        self.services.lock().clone()
    }

    pub(crate) fn has(&self, service: &Weak<dyn Send + Sync>) -> bool {
        self.services
            .lock()
            .iter()
            .any(|kept| std::ptr::addr_eq(Arc::as_ptr(kept), service.as_ptr()))
    }

    #[inline]
    pub(crate) fn take(&self) -> Option<impl IntoIterator<Item = Arc<dyn Send + Sync>> + use<>> {
        self.has_any.load(Ordering::Relaxed).then(|| std::mem::take(&mut *self.services.lock()))
    }
}

impl Handle {
    #[inline(always)]
    pub(crate) fn new(role: Role) -> Arc<Self> {
        Arc::new(Self {
            role,
            venue: VenueCell::default(),
            client: OnceLock::new(),
            id: NONE.into(),
            is_dead: AtomicBool::new(false),
            is_parked: AtomicBool::new(false),
            is_pinged: AtomicBool::new(false),
            waker: AtomicWaker::new(),
            step_waker: AtomicWaker::new(),
            own: Own::default(),
        })
    }

    /// The root of a transaction's first attempt.
    #[inline(always)]
    pub(crate) fn begin(profile: Profile) -> Arc<Self> {
        profile.probe.as_ref().and_then(|probe| probe.track()).map(|track| track.begin(true));
        Self::of_root(profile)
    }

    /// The root of an attempt that has begun on its tape, if it has one.
    #[inline(always)]
    pub(super) fn of_root(profile: Profile) -> Arc<Self> {
        let track = profile.probe.as_ref().and_then(|probe| probe.track());
        let root = Root {
            attempt: track.map_or(0, |track| track.attempt()),
            profile,
            domain: AtomicU32::new(0),
            has_news: AtomicBool::new(false),
            is_gated: AtomicBool::new(false),
            tells_time: false.into(),
            backlog: Backlog::default(),
            keeps: Keeps::default(),
        };
        Self::new(Role::Root(root))
    }

    #[inline]
    pub(crate) fn root_handle(self: &Arc<Self>) -> &Arc<Self> {
        match &self.role {
            Role::Root(_) => self,
            Role::Fork { root } | Role::Call { root, .. } => root,
        }
    }

    /// Whose transaction ends for an exception of this participant's that cannot be undone by itself.
    pub(crate) fn answerable(self: &Arc<Self>) -> &Arc<Self> {
        let (mut answerable, mut next) = (self, Some(self));
        while let Some(handle) = next {
            next = match (handle.client.get().filter(|client| !client.is_dead()), &handle.role) {
                (Some(client), _) => {
                    answerable = client;
                    Some(client)
                }
                (None, Role::Call { parent, .. }) => Some(parent),
                (None, _) => None,
            };
        }
        answerable
    }

    #[inline]
    pub(crate) fn root(&self) -> &Root {
        let handle = match &self.role {
            Role::Root(root) => return root,
            Role::Fork { root } | Role::Call { root, .. } => root,
        };
        let Role::Root(root) = &handle.role else { unreachable!("a child names its root") };
        root
    }

    #[inline]
    pub(crate) fn profile(&self) -> &Profile {
        &self.root().profile
    }

    #[inline]
    pub(crate) fn track(&self) -> Option<&Arc<Track>> {
        self.profile().probe.as_ref()?.track()
    }

    /// Tells the monitor, if there is one. No lock may be held.
    #[inline]
    pub(crate) fn note(&self, event: Event) {
        if let Some(probe) = &self.profile().probe {
            probe.note(event);
        }
    }

    /// A rollback sets this before it gives up any claim. So a step that has read what was committed
    /// since then finds out by asking afterwards.
    #[inline]
    pub(crate) fn is_dead(&self) -> bool {
        self.is_dead.load(Ordering::Acquire)
            || match &self.role {
                Role::Root(_) | Role::Fork { .. } => false,
                // A call has no record until it needs one, so nobody can tell it.
                Role::Call { parent, .. } => self.id().is_none() && parent.is_dead(),
            }
    }

    #[inline]
    pub(crate) fn kill(&self) {
        self.is_dead.store(true, Ordering::Release);
    }

    #[inline]
    pub(crate) fn id(&self) -> Option<ParticipantId> {
        Some(self.id.load(Ordering::Relaxed)).filter(|&id| id != NONE).map(ParticipantId)
    }

    #[inline]
    pub(super) fn set_id(&self, id: ParticipantId) {
        self.id.store(id.0, Ordering::Relaxed);
    }
}
