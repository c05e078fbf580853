//! How one transaction reports to its monitor and to `tracing`.

use std::panic::Location;
use std::sync::Weak;

use super::costs::Rollback;
use super::monitor::{Monitor, Record, Story, Whereabouts};
use super::snapshot::{Group, Variable};
use crate::error::Exception;
use crate::options::Options;
use crate::raw::lease::Ticket;
use crate::raw::tape::Track;
use crate::sync::Arc;
use crate::wait::Latch;

/// What is counted.
#[derive(Clone, Copy, Debug)]
#[expect(missing_docs, reason = "each is documented as a field of `Counters`")]
pub enum Event {
    Commit,
    Conflict,
    Retry,
    Merge,
    Rollback,
    Search,
    Timeout,
    Exception,
}

/// A transaction in the open engine.
pub trait Inspect: Send + Sync {
    /// The groups near it that have a transaction whose number passes the test, and those that hold what
    /// they wait for, as of one moment.
    fn groups(&self, is_watched: &dyn Fn(u64) -> bool) -> Vec<Group>;
}

/// Reports on one transaction.
#[derive(Clone)]
pub struct Probe {
    number: u64,
    #[cfg(feature = "tracing")]
    name: Option<Arc<str>>,
    monitor: Option<Monitor>,
    track: Option<Arc<Track>>,
}

/// Keeps a transaction in its monitor's register until dropped.
pub struct Watched(Probe);

#[inline]
fn is_traced() -> bool {
    #[cfg(feature = "tracing")]
    return tracing::enabled!(target: "stm", tracing::Level::TRACE);
    #[cfg(not(feature = "tracing"))]
    false
}

impl Watched {
    /// `None` if nobody is watching.
    #[inline]
    pub fn start(
        options: &Options,
        source: &'static Location<'static>,
        is_open: bool,
    ) -> Option<Self> {
        Self::is_wanted(options).then(|| Self::register(options, Story::new(source, is_open)))
    }

    #[inline]
    pub(crate) fn is_wanted(options: &Options) -> bool {
        options.monitor.is_some() || Monitor::global_if_used().is_some() || is_traced()
    }

    #[cold]
    fn register(options: &Options, story: Story) -> Self {
        let monitor = options.monitor.as_ref().or_else(|| Monitor::global_if_used());
        let number = Ticket::next().number();
        let (name, token) = (options.name.clone(), options.token.clone());
        if let Some(monitor) = monitor {
            let record =
                Record { name, token, is_asleep: false, place: Whereabouts::Running, story };
            monitor.update(number, |_| Some(record));
        }
        let tape = monitor.and_then(Monitor::tape);
        Self(Probe {
            number,
            #[cfg(feature = "tracing")]
            name: options.name.clone(),
            monitor: monitor.cloned(),
            track: tape.map(|tape| Track::new(tape, number, options.name.clone())),
        })
    }

    /// Its probe.
    pub fn probe(&self) -> &Probe {
        &self.0
    }
}

impl Drop for Watched {
    fn drop(&mut self) {
        if let Some(monitor) = &self.0.monitor {
            monitor.update(self.0.number, |_| None);
        }
    }
}

impl Probe {
    /// The number that snapshots and traces know the transaction by.
    pub fn number(&self) -> u64 {
        self.number
    }

    /// What records the transaction, if anything does.
    pub fn track(&self) -> Option<&Arc<Track>> {
        self.track.as_ref()
    }

    /// Counts and traces an event. A subscriber is users' code, so no engine lock may be held.
    pub fn note(&self, event: Event) {
        #[cfg(feature = "tracing")]
        tracing::trace!(target: "stm", transaction = self.number, name = self.name.as_deref(), ?event);
        if let Some(monitor) = &self.monitor {
            monitor.count(self.number, event);
        }
    }

    /// Like [`note`](Self::note), for how the transaction has ended.
    pub fn note_failure(&self, exception: &Exception) {
        match exception {
            Exception::TimedOut => self.note(Event::Timeout),
            Exception::Thrown(_) => self.note(Event::Exception),
            _ => {}
        }
    }

    /// Like [`note`](Self::note), for a rollback.
    pub fn note_rollback(&self, rollback: Rollback) {
        #[cfg(feature = "tracing")]
        tracing::trace!(
            target: "stm",
            transaction = self.number,
            name = self.name.as_deref(),
            event = ?Event::Rollback,
            cause = ?rollback.cause,
            by = rollback.by,
            variable = rollback.variable.as_ref().map(tracing::field::display),
        );
        if let Some(monitor) = &self.monitor {
            monitor.blame(self.number, rollback);
            monitor.count(self.number, Event::Rollback);
        }
    }

    /// A merge has left it in a group of so many.
    pub fn note_group(&self, members: usize) {
        self.monitor.iter().for_each(|monitor| monitor.count_group(members));
    }

    /// It has begun to wait for another's claim on this variable, or waits for none.
    pub fn note_wait(&self, claim: Option<Variable>) {
        self.monitor.iter().for_each(|monitor| monitor.note_wait(self.number, claim.clone()));
    }

    fn change(&self, change: impl FnOnce(&mut Record)) {
        if let Some(monitor) = &self.monitor {
            monitor.update(self.number, |mut record| {
                record.as_mut().map(change);
                record
            });
        }
    }

    fn move_to(&self, place: Whereabouts) {
        let is_asleep = matches!(place, Whereabouts::Retrying { .. });
        self.change(|record| (record.place, record.is_asleep) = (place, is_asleep));
    }

    pub(crate) fn runs(&self) {
        self.move_to(Whereabouts::Running);
    }

    pub(crate) fn gives_way(&self) {
        self.move_to(Whereabouts::GivingWay);
    }

    pub(crate) fn sleeps(&self, on: Vec<Variable>, woken: Arc<Latch>) {
        self.move_to(Whereabouts::Retrying { on, woken });
    }

    /// From now on the open engine says how the transaction is.
    pub fn enters_engine(&self, transaction: Weak<dyn Inspect>) {
        self.move_to(Whereabouts::InEngine(transaction));
    }

    /// Tells whether the open engine has nothing left to try for the transaction.
    pub fn set_asleep(&self, is_asleep: bool) {
        self.change(|record| record.is_asleep = is_asleep);
    }
}
