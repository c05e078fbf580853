//! Services of interacting transactions, each beside the same work on tokio without atomicity.

mod calls;
mod crowds;
mod load;
mod orders;
mod overload;
mod stock;
mod turns;

use std::sync::mpsc;
use std::time::Duration;

use stm_atm::containers::{Queue, Semaphore};
use stm_atm::meetings::Channel;
use stm_bench::servers::CROWD;

use super::Catalogue;
use super::Runner::Gauge;
use crate::cell::{Checked, UNFINISHED, two_workers};
use crate::contenders::OURS;
use calls::{Calls, Handovers, Messages, Script};
use crowds::{Acknowledged, Waiting};
use load::drive;
use overload::{BySemaphore, ByService, goodput};

/// The loads that have a `pace`, `runs` and a `wait`.
pub const LOADS: [&str; 9] = [
    "handler-5ms",
    "handler-50ms",
    "client-5ms",
    "channel-5ms",
    "in-turn",
    "nested",
    "throwing",
    "permit-and-put",
    "orders",
];

/// Below the driver's default limit, so that a collapse is told from a hang.
const DEADLINE: Duration = Duration::from_secs(5);

/// Runs `main` on two workers, or gives up at the deadline.
fn in_time<T: Send + 'static>(
    main: impl Future<Output = Checked<T>> + Send + 'static,
) -> Checked<T> {
    let (runtime, (report, result)) = (two_workers(), mpsc::channel());
    runtime.spawn(async move { report.send(main.await) });
    // Workers that are swamped fire no timers, so this thread keeps the time.
    let result = result.recv_timeout(DEADLINE);
    // Nor does it wait while they drop a crowd of transactions.
    runtime.shutdown_background();
    result.unwrap_or_else(|_| Err(format!("{UNFINISHED} after {DEADLINE:?}")))
}

/// A row in which we and tokio each run one expression in `$job`.
macro_rules! pair {
    (|$job:ident| $ours:expr, $tokio:expr) => {
        &[(OURS, Gauge(|$job| $ours)), ("tokio", Gauge(|$job| $tokio))]
    };
}

impl Catalogue {
    pub(super) fn services(&mut self) {
        self.section = "Services";
        self.loads();
        self.turns();
        self.crowds();
        self.overload();
    }

    /// The figure is what the goodput falls short of the capacity, so that a lower one is better.
    fn overload(&mut self) {
        let cells = pair!(
            |job| Ok(100.0 - goodput::<ByService>(job)?),
            Ok(100.0 - goodput::<BySemaphore>(job)?)
        );
        self.sized("service/overload", &[2, 10], "% of capacity lost", cells);
    }

    fn loads(&mut self) {
        macro_rules! load {
            ($name:literal, $clients:expr, $ours:ty, $tokio:ty, $plan:expr) => {
                let name = |figure| format!("service/{}/{figure}", $name);
                let pace = pair!(
                    |job| Ok(drive::<$ours>(job, $plan)?.millis_per_call),
                    Ok(drive::<$tokio>(job, $plan)?.millis_per_call)
                );
                let runs = Gauge(|job| Ok(drive::<$ours>(job, $plan)?.runs_per_call));
                let wait = pair!(
                    |job| Ok(drive::<$ours>(job, $plan)?.worst_wait_millis),
                    Ok(drive::<$tokio>(job, $plan)?.worst_wait_millis)
                );
                self.one(&name("pace"), $clients, "ms/call", pace);
                self.one(&name("runs"), $clients, "runs/call", &[(OURS, runs)]);
                self.one(&name("wait"), $clients, "ms at worst", wait);
            };
        }
        const ONE: Script = Script { handler_millis: 5, ..Script::INSTANT };
        const THREE: Script = Script { in_turn: 3, ..ONE };
        load!("handler-5ms", CROWD, Calls, Messages, ONE);
        load!("handler-50ms", CROWD, Calls, Messages, Script { handler_millis: 50, ..ONE });
        load!("client-5ms", CROWD, Calls, Messages, Script { client_millis: 5, ..Script::INSTANT });
        load!("channel-5ms", CROWD, Handovers, Messages, ONE);
        load!("in-turn", CROWD, Calls, Messages, THREE);
        load!("nested", CROWD, Calls, Messages, Script { depth: 3, ..ONE });
        load!("throwing", CROWD, Calls, Messages, Script { percent_throwing: 10, ..THREE });
        load!("permit-and-put", CROWD, stock::Atomic, stock::ByHand, 5);
        load!("orders", 100, orders::Atomic, orders::ByHand, ());
    }

    fn turns(&mut self) {
        let pace = pair!(
            |job| Ok(turns::one_permit::<Semaphore>(job)?.nanos),
            Ok(turns::one_permit::<tokio::sync::Semaphore>(job)?.nanos)
        );
        let attempts = pair!(
            |job| Ok(turns::one_permit::<Semaphore>(job)?.attempts),
            Ok(turns::one_permit::<tokio::sync::Semaphore>(job)?.attempts)
        );
        self.one("service/one-permit/pace", 1_000, "ns/permit", pace);
        self.one("service/one-permit/attempts", 1_000, "attempts/permit", attempts);
        let pace = pair!(
            |job| Ok(turns::idle_pool::<Queue<u64>>(job)?.nanos),
            Ok(turns::idle_pool::<turns::SharedReceiver>(job)?.nanos)
        );
        let attempts = pair!(
            |job| Ok(turns::idle_pool::<Queue<u64>>(job)?.attempts),
            Ok(turns::idle_pool::<turns::SharedReceiver>(job)?.attempts)
        );
        self.one("service/idle-pool/pace", 500, "ns of CPU/job", pace);
        self.one("service/idle-pool/attempts", 500, "attempts/job", attempts);
    }

    fn crowds(&mut self) {
        macro_rules! both {
            ($run:ident $(, $more:expr)?) => {
                pair!(|job| crowds::$run::<Channel<u64>>(job $(, $more)?),
                    crowds::$run::<Acknowledged>(job $(, $more)?)
                )
            };
        }
        let cpu = "µs of CPU/message";
        self.sized("service/arrivals", &[1_000, 10_000], cpu, both!(arrivals));
        self.one("service/rare-receiver/send", 1_000, cpu, both!(rare_receiver, Waiting::InSend));
        self.one("service/rare-receiver/select", 100, cpu, both!(rare_receiver, Waiting::InSelect));
        let cells = pair!(|job| crowds::picky_on_channel(job), crowds::picky_by_broker(job));
        self.one("service/recv-if", 400, "ms", cells);
        self.one("service/select-memory", 10_000, "MB", both!(footprint));
    }
}
