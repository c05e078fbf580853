//! Every way in which a transaction can wait for work to be done, and the partners that those need.

use std::sync::Arc;
use std::time::Duration;

use stm_atm::Atm;
use stm_atm::containers::Semaphore;
use stm_atm::meetings::{Channel, Endpoint, Service};
use stm_tests::actions::Open;
use stm_tests::forever;
use stm_tests::simulator::{Plan, Simulator};

use crate::loads::{pause, serve};

/// The limit of the service, the number of loops, and the number of permits. A loop is busy until its
/// client commits, so no transaction may call loops more often than this.
pub(crate) const PLACES: usize = 3;

/// Who does the work that a transaction waits for.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Way {
    /// The transaction does it itself.
    Directly,
    /// The handler of a shared service does it.
    Service,
    /// One of the shared loops of `serve` does it.
    ServeLoop,
    /// A dedicated partner receives it on one channel, and sends the result on another.
    Channels,
    /// The transaction does it while it holds a permit of a shared semaphore.
    Permit,
}

impl Way {
    pub(crate) const ALL: [Self; 5] =
        [Self::Directly, Self::Service, Self::ServeLoop, Self::Channels, Self::Permit];
}

/// Runs `test` with each way, in a simulator of its own.
pub(crate) fn in_each_way(plan: Plan, test: impl FnOnce(&Simulator, Way) + Clone + Send + 'static) {
    for way in Way::ALL {
        // The harness shows this if the test fails.
        println!("{way:?}");
        let test = test.clone();
        plan.run(move |sim| test(sim, way));
    }
}

/// An endpoint whose requests are the actions that its handler is to run.
pub(crate) type Desk<T = ()> = Endpoint<Open<T>, T>;

pub(crate) fn service<T: Clone + Send + Sync + 'static>(desk: &Desk<T>, limit: usize) -> Service {
    desk.service(limit, |cx, work| cx.run(work))
}

pub(crate) fn turn<T: Clone + Send + Sync + 'static>(desk: &Desk<T>) -> Open {
    desk.serve(|cx, work| cx.run(work))
}

/// Turns work into the action that has it done in some way, and gives its result.
pub(crate) type Route<T> = Arc<dyn Fn(Open<T>) -> Open<T> + Send + Sync>;

/// The partners of some transactions. They share no variable, so they give no reason to merge two
/// clients.
pub(crate) struct Partners<T: 'static = ()> {
    pub(crate) service: &'static Desk<T>,
    loops: &'static Desk<T>,
    permits: &'static Semaphore,
    /// Each of these is to be run again and again, in a job of its own.
    pub(crate) turns: Vec<Open>,
}

impl<T: Clone + Send + Sync> Partners<T> {
    pub(crate) fn new() -> Self {
        let (service, loops) = forever((Desk::named("service"), Desk::named("loops")));
        let turns = vec![turn(loops); PLACES];
        Self { service, loops, permits: forever(Semaphore::new(PLACES)), turns }
    }

    /// A route that goes that way. Each one through channels gets a partner of its own.
    pub(crate) fn route(&mut self, way: Way) -> Route<T> {
        let (service, loops, permits) = (self.service, self.loops, self.permits);
        match way {
            Way::Directly => Arc::new(|work| work),
            Way::Service => Arc::new(|work| service.call(work)),
            Way::ServeLoop => Arc::new(|work| loops.call(work)),
            Way::Channels => {
                let (requests, replies) = forever((Channel::<Open<T>>::new(), Channel::new()));
                let done = requests.recv().and_then(|work| work);
                self.turns.push(done.and_then(|result| replies.send(result)));
                Arc::new(|work| requests.send(work).and_then(|()| replies.recv()))
            }
            Way::Permit => Arc::new(move |work| {
                Atm::new(async move |cx| {
                    cx.isolated(|tx| permits.acquire(tx)).await?;
                    let result = cx.run(work).await?;
                    cx.isolated(|tx| permits.release(tx)).await?;
                    Ok(result)
                })
            }),
        }
    }

    /// Starts them as tasks. One that [`route`](Self::route) adds later is left out.
    pub(crate) fn start(&self, sim: &Simulator) {
        sim.service(service(self.service, PLACES));
        for turn in &self.turns {
            serve(sim, turn.clone());
        }
    }

    #[track_caller]
    pub(crate) fn assert_permits_are_back(&self) {
        let available = stm_atm::atomically(|tx| self.permits.available(tx));
        assert_eq!(available.unwrap(), PLACES);
    }
}

/// Starts partners, and gives `N` actions that each wait for `duration` in that way.
pub(crate) fn waits<const N: usize>(sim: &Simulator, way: Way, duration: Duration) -> [Open; N] {
    let mut partners = Partners::new();
    let waits = std::array::from_fn(|_| partners.route(way)(pause(duration)));
    partners.start(sim);
    waits
}
