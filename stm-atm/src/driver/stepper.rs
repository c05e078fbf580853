//! Runs one step until it counts.

use std::panic::{AssertUnwindSafe, Location, catch_unwind};
use std::task::{Context, Poll, ready};

use stm_core::seam::sync::{Arc, Ordering};
use stm_core::seam::{Attempt, Body, Ending, Event, GiveWay, Standing, Ticket, explored};

use super::{Actor, venue};
use crate::engine::{Next, Verdict};
use crate::{domain, explore};

/// Runs of a step in one poll, before its executor gets a turn.
const RUNS_PER_POLL: u32 = 16;

/// Whoever drops one that is not done must [tell the engine](Actor::abandon_step), unless its attempt ends.
#[derive(Default)]
pub(crate) struct Stepper {
    /// Absent until the step has lost to another, as few do.
    setbacks: Option<Box<Setbacks>>,
}

#[derive(Default)]
struct Setbacks {
    standing: Standing,
    giving_way: Option<GiveWay>,
}

impl Stepper {
    /// Ready when the body has a result that counts. In a dead attempt it never is: whoever polls the
    /// participant has been woken to drop it. The step is written `at` that place in the user's source.
    pub(crate) fn poll(
        &mut self,
        cx: &mut Context<'_>,
        actor: &Actor,
        body: &mut dyn Body,
        at: Option<&'static Location<'static>>,
    ) -> Poll<()> {
        for _ in 0..RUNS_PER_POLL {
            ready!(self.poll_turn(cx, actor));
            if actor.0.root().is_gated.load(Ordering::Relaxed) {
                // An explorer's refusals must leave no trace, so they earn no reservation and no hold.
                self.setbacks.take_if(|_| explored::is_on());
                if !actor.arrive(at) {
                    continue;
                }
            }
            match self.run(actor, body) {
                Next::Done(_) => return Poll::Ready(()),
                Next::Conflict => drop(self.setbacks.get_or_insert_default().standing.conflicted()),
                Next::GiveWay(wait) => {
                    let setbacks = self.setbacks.get_or_insert_default();
                    setbacks.standing.ticket();
                    setbacks.giving_way = Some(*wait);
                }
                Next::Again => {}
            }
            body.discard();
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    }

    #[inline]
    fn poll_turn(&mut self, cx: &mut Context<'_>, actor: &Actor) -> Poll<()> {
        let handle = &actor.0;
        if let Some(setbacks) = &mut self.setbacks
            && let Some(wait) = &mut setbacks.giving_way
        {
            ready!(wait.poll(cx));
            setbacks.giving_way = None;
        }
        if handle.is_parked.load(Ordering::Acquire) {
            self.setbacks.iter_mut().for_each(|setbacks| setbacks.standing.retried());
            actor.note_wait();
            handle.step_waker.register(cx.waker());
            if handle.is_parked.load(Ordering::Acquire) {
                return Poll::Pending;
            }
        }
        if handle.is_dead() { Poll::Pending } else { Poll::Ready(()) }
    }

    #[inline]
    fn run(&mut self, actor: &Actor, body: &mut dyn Body) -> Next {
        let handle = &actor.0;
        let (root, standing) =
            (handle.root(), self.setbacks.as_mut().map(|setbacks| &mut setbacks.standing));
        let track = root.profile.probe.as_ref().and_then(|probe| probe.track());
        let mut attempt = Attempt::of_step(standing, track.map(|track| (&**track, root.attempt)));
        handle.own.has_seen_tentative.store(false, Ordering::Relaxed);
        // The panic goes straight to the root's caller, so the body cannot catch it.
        let ending =
            catch_unwind(AssertUnwindSafe(|| attempt.run(body, actor))).unwrap_or_else(|payload| {
                actor.fail(Verdict::Panicked(payload));
                Ending::Conflicted
            });
        if ending == Ending::Conflicted {
            self.setbacks.get_or_insert_default().standing.learn_from(&attempt);
        }
        if let Some(venue) = handle.venue.get() {
            venue::bind_effects(venue, &mut attempt);
        }
        let next = if self.setbacks.is_some() || attempt.has_requests() {
            self.conclude_among_lines(actor, ending, attempt)
        } else {
            let next = actor.conclude(ending, &mut attempt, Ticket::NONE);
            drop(attempt);
            next
        };
        if let Some(probe) = &root.profile.probe {
            match next {
                Next::Done(merges @ 1..) => {
                    (0..merges).for_each(|_| probe.note(Event::Merge));
                    probe.note_group(handle.own.group_size.load(Ordering::Relaxed) as usize);
                }
                Next::Conflict => probe.note(Event::Conflict),
                _ if ending == Ending::Retried => probe.note(Event::Retry),
                _ => {}
            }
        }
        next
    }

    /// Concludes a run that has reserved something, or has been to a line.
    #[cold]
    fn conclude_among_lines(
        &mut self,
        actor: &Actor,
        ending: Ending,
        mut attempt: Attempt,
    ) -> Next {
        let age = self.setbacks.as_ref().map_or(Ticket::NONE, |setbacks| setbacks.standing.age());
        let may_be_held = ending == Ending::Returned && !actor.0.profile().preempts;
        let held = may_be_held.then(|| attempt.held_back(age)).flatten();
        // A step that gives way to a hold on a line does not count, as after a conflict.
        let next = actor.conclude(
            if held.is_some() { Ending::Conflicted } else { ending },
            &mut attempt,
            age,
        );
        let large = (ending == Ending::Retried).then(|| attempt.large_requests());
        self.setbacks.iter_mut().for_each(|setbacks| setbacks.standing.release());
        drop(attempt);
        if let Some(large) = large.filter(|large| self.setbacks.is_some() || !large.is_empty()) {
            self.setbacks.get_or_insert_default().standing.refused(large);
        }
        held.map_or(next, |wait| Next::GiveWay(Box::new(wait)))
    }
}

impl Actor {
    #[inline(never)]
    fn conclude(&self, ending: Ending, attempt: &mut Attempt, age: Ticket) -> Next {
        loop {
            let Some((mut domain, id)) = domain::enter(&self.0, || attempt.first_domain()) else {
                return Next::Again;
            };
            let engine = &mut domain.engine;
            match engine.conclude(id, ending, attempt, age) {
                Ok(next) => {
                    if matches!(next, Next::Done(1..)) && !self.0.is_dead() {
                        let size = engine.groups[engine.group_of(id)].members.len();
                        self.0.own.group_size.store(size as u32, Ordering::Relaxed);
                    }
                    drop(domain);
                    if matches!(next, Next::Done(_)) {
                        for stub in attempt.stubs() {
                            stub.entrust(Arc::downgrade(self.0.root_handle()) as _);
                        }
                    }
                    return next;
                }
                Err(other) => {
                    let own = engine.number;
                    drop(domain);
                    domain::unite(own, other);
                }
            }
        }
    }

    /// For a step of a gated group. True if it may run now.
    #[cold]
    fn arrive(&self, at: Option<&'static Location<'static>>) -> bool {
        self.with_engine(|engine, id| {
            engine.participants[id].script_mut().at = at;
            if engine.is_explored {
                explore::begin_run(engine, id);
            }
            engine.arrive(id)
        }) == Some(true)
    }

    /// The future of its step has been dropped before it was ready.
    pub(crate) fn abandon_step(&self) {
        if self.0.id().is_some() {
            self.with_engine(|engine, id| {
                if engine.participants[id].state != crate::engine::State::Threw {
                    engine.abandon_step(id);
                    engine.settle(engine.group_of(id));
                }
            });
        }
    }
}
