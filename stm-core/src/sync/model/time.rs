//! The model's clock, which moves only when it is told to.

use std::cell::Cell;
use std::ops::{Add, Sub};
use std::time::Duration;

/// The time since the execution began.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Instant(Duration);

std::thread_local! {
    static NOW: Cell<Instant> = const { Cell::new(Instant(Duration::ZERO)) };
}

pub(super) fn reset() {
    NOW.set(Instant(Duration::ZERO));
}

#[cfg(not(stm_loom))]
pub(super) fn advance_to(moment: Instant) {
    NOW.set(NOW.get().max(moment));
}

impl Instant {
    /// Reads the clock.
    pub fn now() -> Self {
        NOW.get()
    }

    /// `None` if the clock cannot count that far.
    pub fn checked_add(&self, delay: Duration) -> Option<Self> {
        self.0.checked_add(delay).map(Self)
    }

    /// The time from `earlier` to this moment, or none if that is in fact later.
    pub fn saturating_duration_since(&self, earlier: Self) -> Duration {
        *self - earlier
    }

    /// The time since this moment.
    pub fn elapsed(&self) -> Duration {
        Self::now() - *self
    }
}

impl Add<Duration> for Instant {
    type Output = Self;

    fn add(self, delay: Duration) -> Self {
        Self(self.0 + delay)
    }
}

impl Sub for Instant {
    type Output = Duration;

    fn sub(self, earlier: Self) -> Duration {
        self.0.saturating_sub(earlier.0)
    }
}
