//! Keeps the callers of a service within its backlog.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use stm_core::seam::explored;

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
