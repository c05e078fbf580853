//! A resource that counts what it hears.

use std::time::Duration;

use stm_atm::Atm;
use stm_atm::resources::{Refusal, Resource};
use stm_tests::Tally;
use stm_tests::actions::Open;
use stm_tests::simulator::sleep;

/// What some resources have heard, over all attempts. A verdict counts once it has been carried out.
#[derive(Clone, Copy)]
pub(crate) struct Verdicts {
    pub(crate) enlisted: Tally,
    pub(crate) prepared: Tally,
    pub(crate) commits: Tally,
    pub(crate) aborts: Tally,
    delay: Duration,
}

impl Verdicts {
    /// Each commit and abort takes `delay` of virtual time. Outside the simulator, that must be zero.
    pub(crate) fn taking(delay: Duration) -> Self {
        let [enlisted, prepared, commits, aborts] = std::array::from_fn(|_| Tally::zero());
        Self { enlisted, prepared, commits, aborts, delay }
    }

    /// Enlists one more.
    pub(crate) fn enlist(self) -> Open {
        Atm::new(async move |cx| {
            self.enlisted.bump();
            cx.enlist(self)
        })
    }

    /// The commits and the aborts. Each resource must have heard one of them.
    #[track_caller]
    pub(crate) fn heard(self) -> (u64, u64) {
        let (commits, aborts) = (self.commits.get(), self.aborts.get());
        assert_eq!(commits + aborts, self.enlisted.get(), "each resource hears one verdict");
        (commits, aborts)
    }

    async fn carry_out(self, verdict: Tally) {
        if !self.delay.is_zero() {
            sleep(self.delay).await;
        }
        verdict.bump();
    }
}

impl Resource for Verdicts {
    async fn prepare(&mut self) -> Result<(), Refusal> {
        self.prepared.bump();
        Ok(())
    }

    async fn commit(self) {
        self.carry_out(self.commits).await;
    }

    async fn abort(self) {
        self.carry_out(self.aborts).await;
    }
}
