//! Runs users' code as the engine directs: steps, roots, forks and calls, all as futures.

mod call;
mod chores;
mod duty;
mod fork;
mod plain;
mod root;
mod session;
mod stepper;
mod threads;
pub(crate) mod venue;
mod view;

use std::cell::Cell;

use futures::future::BoxFuture;
use stm_core::diagnostics::Monitor;
use stm_core::seam::sync::{Arc, Ordering, thread_local};
use stm_core::seam::{self, Place, Spawn, Visit};
use stm_core::{Exception, Misuse, Stop};

pub(crate) use call::{Call, IfSeen};
pub(crate) use chores::abort_elsewhere;
pub use chores::flush;
pub(crate) use duty::Mandate;
pub(crate) use plain::install;
pub use root::{run_open, run_open_at};
pub(crate) use stepper::Stepper;
pub use threads::spawn_on_pool;
pub(crate) use view::Actor;

use crate::engine::{ClosingAction, Engine, Enlisted, ParticipantId, Resources, Root, Verdict};
use crate::explore::{self, Stage};
use crate::{Atm, domain, isolated};

thread_local! {
    /// The address of the participant whose body this thread is polling.
    static POLLED: Cell<usize> = const { Cell::new(0) };
}

/// Hands this thread's transactions to a model checker. `monitor` records them for a report.
pub fn open_stage(
    spawn: Spawn,
    is_in_foreign_executor: fn() -> bool,
    monitor: Option<Monitor>,
) -> Stage {
    install();
    chores::forget_explored();
    seam::explored::find_polled_with(|| POLLED.with(Cell::get));
    Stage::open(spawn, is_in_foreign_executor, monitor)
}

/// What a body threw. A retry or a conflict that gets this far came from another attempt.
pub(crate) fn exception_of(stop: Stop) -> Exception {
    seam::select(stop).unwrap_or(Exception::Misuse(Misuse::StrayStop))
}

/// A closing action was asked for between steps, or else in one.
fn open_closing(action: ClosingAction) -> Atm<'static, ()> {
    action.downcast().map(|open| *open).unwrap_or_else(|action| {
        isolated(*action.downcast::<seam::parts::Closing>().expect("it is an isolated action"))
    })
}

impl Actor {
    /// Runs part of the participant's body.
    #[inline]
    fn perform<R>(&self, poll: impl FnOnce() -> R) -> R {
        struct Repoll(usize);

        impl Drop for Repoll {
            #[inline]
            fn drop(&mut self) {
                POLLED.with(|polled| polled.set(self.0));
            }
        }

        let _between_steps = Visit::to(Place::BetweenSteps);
        let _restore = Repoll(POLLED.with(|polled| polled.replace(Arc::as_ptr(&self.0).addr())));
        let polled = poll();
        if !self.0.is_dead() {
            self.0.root().backlog.gather();
        }
        polled
    }

    #[inline]
    pub(crate) fn is_being_polled(&self) -> bool {
        POLLED.with(Cell::get) == Arc::as_ptr(&self.0).addr()
    }

    /// Shows `work` the participant's record, unless it is dead.
    #[inline]
    fn with_engine<R>(&self, work: impl FnOnce(&mut Engine, ParticipantId) -> R) -> Option<R> {
        domain::enter(&self.0, || None).map(|(mut domain, id)| work(&mut domain.engine, id))
    }

    /// The participant has thrown or panicked. If it is dead, nobody hears of that.
    #[cold]
    fn fail(&self, verdict: Verdict) {
        match (domain::enter(&self.0, || None), verdict) {
            (Some((mut domain, id)), verdict @ Verdict::Panicked(_))
                if domain
                    .turns
                    .as_ref()
                    .is_some_and(|turns| !turns.is_in_trial(&domain.engine, id)) =>
            {
                domain.abort(id, verdict)
            }
            (Some((mut domain, id)), verdict) => domain.engine.fail(id, verdict),
            (None, verdict) => seam::outside(|| drop(verdict)),
        }
    }

    /// A step has parked. A plain transaction holds nothing once it is served, so it is never too late.
    #[inline]
    fn note_wait(&self) {
        let Root { profile, tells_time, .. } = self.0.root();
        if let Some(deadline) = profile.deadline
            && !profile.is_plain
            && !tells_time.load(Ordering::Relaxed)
            && !explore::has_stage()
        {
            tells_time.store(true, Ordering::Relaxed);
            self.with_engine(|engine, id| engine.note_deadline(id, deadline));
        }
    }

    /// Nobody will come for the root's verdict, so the engine is to forget it by itself.
    fn disown(&self) {
        if let Some(mut domain) = domain::lock_of(&self.0) {
            domain.engine.disown(self.0.id().expect("it has entered"));
        }
    }

    /// Starts a task where the participant's forks run.
    fn spawn(&self, task: BoxFuture<'static, ()>) {
        match self.0.venue.get() {
            Some(venue) => venue.spawn(task),
            None => self.0.profile().host.spawn.unwrap_or(spawn_on_pool)(task),
        }
    }

    pub(crate) fn add_closing(&self, mut action: Atm<'static, ()>) {
        if let Some(venue) = self.0.venue.get() {
            action = venue::bind_closing(venue, action);
        }
        let mut action = Some(Box::new(action) as ClosingAction);
        self.with_engine(|engine, id| {
            let (effects, scope) = engine.effects_of(id);
            effects.closings.extend(action.take().map(|action| (scope, action)));
        });
    }

    pub(crate) fn enlist(&self, mut resource: Box<dyn Enlisted>) {
        if let Some(venue) = self.0.venue.get() {
            resource = venue::bind_resource(venue, resource);
        }
        let mut resource = Some(resource);
        self.with_engine(|engine, id| {
            let (effects, scope) = engine.effects_of(id);
            resource.take().into_iter().for_each(|resource| effects.enlist(scope, resource));
        });
        self.abort_later(Vec::from_iter(resource));
    }

    /// For resources that have come too late for their attempt, or whose call has been dropped.
    pub(crate) fn abort_later(&self, resources: Resources) {
        if !resources.is_empty() {
            self.spawn_chore(chores::Chore::new(chores::abort_all(resources)), ());
        }
    }
}
