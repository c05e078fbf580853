//! Which callers a service takes: none past its backlog, and last those who are too late to finish.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering};
use std::time::Duration;

use stm_core::seam::sync::Instant;
use stm_core::seam::{Host, explored};

/// Thrown by a call to a service that is full, and has as many callers queuing as its
/// [backlog](super::Service::backlog) allows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the service is overloaded: {capacity} calls are running or queuing already")]
#[non_exhaustive]
pub struct Overloaded {
    /// Its limit plus its backlog.
    pub capacity: usize,
}

/// Counts the calls that run or queue at one endpoint, while its services have backlogs.
#[derive(Default)]
pub(super) struct Callers(Arc<AtomicUsize>);

/// One of them.
pub(crate) struct Admitted(Arc<AtomicUsize>);

impl Callers {
    pub(super) fn admit(&self, capacity: usize) -> Result<Admitted, Overloaded> {
        let one_more = |count| (count < capacity).then_some(count + 1);
        let counted = self.0.fetch_update(Ordering::Relaxed, Ordering::Relaxed, one_more);
        let (Ok(count) | Err(count)) = counted;
        explored::look(Some(count as u64));
        counted.map(|_| Admitted(self.0.clone())).map_err(|_| Overloaded { capacity })
    }
}

impl Drop for Admitted {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::Relaxed);
    }
}

/// About the longest that a service's handler has lately taken, in nanoseconds. Only calls that have
/// queued under a deadline are timed.
#[derive(Default)]
pub(super) struct Pace(AtomicU64);

/// Times a handler until it returns or is dropped.
pub(super) struct Stopwatch<'a> {
    pace: &'a Pace,
    host: Host,
    started: Instant,
}

impl Pace {
    /// Whether a caller that has queued for this long is likely to run out of time. The longer a queue,
    /// the longer a woken task may take to be polled, so part of the wait is added as a margin.
    pub(super) fn is_too_late(&self, left: Duration, queued: Duration) -> bool {
        left < Duration::from_nanos(self.0.load(Ordering::Relaxed)) * 3 / 2 + queued / 8
    }

    pub(super) fn time(&self, host: Host) -> Stopwatch<'_> {
        Stopwatch { pace: self, host, started: host.now() }
    }
}

impl Drop for Stopwatch<'_> {
    fn drop(&mut self) {
        let taken = self.host.now().saturating_duration_since(self.started).as_nanos() as u64;
        let before = self.pace.0.load(Ordering::Relaxed);
        self.pace.0.store(taken.max(before - before / 16), Ordering::Relaxed);
    }
}
