//! Every workload, and who runs it.

mod accounts;
pub mod calls;
mod costs;
mod garbage;
pub mod groups;
pub mod growth;
mod holders;
mod lee;
pub mod operations;
mod pool;
mod schedules;
pub mod services;
mod tasks;
mod waiting;

use calls::{ByEndpoint, ByQueue};
use groups::{counter_barrier, library_barrier};
use holders::{ByClaim, ByMutex, ByServer, Counter};
use stm_atm::TVar;
use stm_atm::containers::Queue;
use waiting::ByRetry;

use crate::cell::{Checked, Job, Placement, Timing};
#[cfg(feature = "peers")]
use crate::contenders::peers::{AsyncStm, FastStm, Kovan, RustStm, Xstm};
use crate::contenders::{Locked, Notation, OURS, Ours, Vars, Wide};

pub const THREADS: [usize; 3] = [1, 2, 8];
/// The workloads whose tables the manual shows.
pub const PAGE: &str = "counter/1 counter/2 transfer/1 transfer/2 sums/1 sums/2 write-many/1 boxed/1 boxed/2
    op growth turn/two-cores turn/one-core turn/tasks release cost memory
    service/handler-5ms/pace service/client-5ms/pace service/channel-5ms/pace service/in-turn/pace
    service/nested/pace service/orders/pace service/one-permit/pace service/arrivals/10000 service/overload/10";

#[derive(Clone, Copy)]
pub enum Runner {
    /// Repeated until it lasts long enough; the figure is nanoseconds per operation.
    Timed(fn(Job) -> Checked<Timing>),
    /// As `Timed`, on a structure of so many items that is made only once.
    Prepared(operations::Prepare, usize),
    /// Run once, for a figure of its own.
    Gauge(fn(Job) -> Checked<f64>),
    /// `ghc/Bench.hs` runs the workload of this name, on at most so many cores.
    Ghc(&'static str, usize),
}

use Runner::{Gauge, Ghc, Timed};

/// In every workload, a lower figure is better.
pub struct Workload {
    /// `family/size`.
    pub name: String,
    /// The heading of the table that it is in.
    pub section: &'static str,
    pub unit: &'static str,
    pub size: usize,
    pub contenders: Vec<(&'static str, Runner)>,
}

/// A cell for each Rust STM, with `$accounts` naming its [`Accounts`](crate::contenders::Accounts).
macro_rules! each_stm {
    ($accounts:ident of $value:ty => $runner:expr) => {
        vec![
            (OURS, {
                type $accounts = Vars<Ours, $value>;
                $runner
            }),
            #[cfg(feature = "peers")]
            ("stm", {
                type $accounts = Vars<RustStm, $value>;
                $runner
            }),
            #[cfg(feature = "peers")]
            ("fast-stm", {
                type $accounts = Vars<FastStm, $value>;
                $runner
            }),
            #[cfg(feature = "peers")]
            ("async-stm", {
                type $accounts = Vars<AsyncStm, $value>;
                $runner
            }),
            #[cfg(feature = "peers")]
            ("kovan-stm", {
                type $accounts = Vars<Kovan, $value>;
                $runner
            }),
            #[cfg(feature = "peers")]
            ("xstm", {
                type $accounts = Xstm<$value>;
                $runner
            }),
        ]
    };
}

/// The same, with GHC and one mutex.
macro_rules! everyone {
    ($ghc:literal, $accounts:ident of $value:ty => $run:expr) => {{
        let mut cells = each_stm!($accounts of $value => Timed($run));
        cells.push(("ghc", Ghc($ghc, usize::MAX)));
        cells.push(("parking_lot", { type $accounts = Locked<$value>; Timed($run) }));
        cells
    }};
}

macro_rules! turn_takers {
    ($placement:expr, $ghc:expr) => {
        [
            (OURS, Timed(|job| waiting::turn::<ByRetry<Ours>>(job, $placement))),
            #[cfg(feature = "peers")]
            ("stm", Timed(|job| waiting::turn::<ByRetry<RustStm>>(job, $placement))),
            #[cfg(feature = "peers")]
            ("fast-stm", Timed(|job| waiting::turn::<ByRetry<FastStm>>(job, $placement))),
            #[cfg(feature = "peers")]
            ("async-stm", Timed(|job| waiting::turn::<ByRetry<AsyncStm>>(job, $placement))),
            #[cfg(feature = "peers")]
            ("kovan-stm", Timed(|job| waiting::turn::<ByRetry<Kovan>>(job, $placement))),
            ("ghc", $ghc),
            (
                "parking_lot",
                Timed(|job| waiting::turn::<waiting::ParkingLotCondvar>(job, $placement)),
            ),
            ("std", Timed(|job| waiting::turn::<waiting::StdCondvar>(job, $placement))),
        ]
    };
}

#[derive(Default)]
struct Catalogue {
    workloads: Vec<Workload>,
    section: &'static str,
}

impl Catalogue {
    fn one(
        &mut self,
        name: &str,
        size: usize,
        unit: &'static str,
        cells: &[(&'static str, Runner)],
    ) {
        let (name, section, contenders) = (name.to_owned(), self.section, cells.to_vec());
        self.workloads.push(Workload { name, section, unit, size, contenders });
    }

    fn sized(
        &mut self,
        family: &str,
        sizes: &[usize],
        unit: &'static str,
        cells: &[(&'static str, Runner)],
    ) {
        for &size in sizes {
            self.one(&format!("{family}/{size}"), size, unit, cells);
        }
    }

    fn plain(&mut self) {
        self.section = "Plain transactions";
        let unit = "ns/transaction";
        self.sized(
            "counter",
            &THREADS,
            unit,
            &everyone!("counter", A of u64 => accounts::counter::<A>),
        );
        let cells = everyone!("transfer", A of u64 => accounts::transfer::<A, u64>);
        self.sized("transfer", &THREADS, unit, &cells);
        self.sized("sums", &THREADS, unit, &everyone!("sums", A of u64 => accounts::sums::<A>));
        let cells = everyone!("write-many", A of u64 => accounts::write_many::<A>);
        self.sized("write-many", &THREADS, "ns/variable", &cells);
        let cells = everyone!("boxed", A of Wide => accounts::transfer::<A, Wide>);
        self.sized("boxed", &THREADS, unit, &cells);

        self.section = "Do-notation";
        let cells = [
            (OURS, Timed(accounts::transfer::<Notation<true>, u64>)),
            ("borrowing", Timed(accounts::transfer::<Notation<false>, u64>)),
            ("direct", Timed(accounts::transfer::<Vars<Ours, u64>, u64>)),
        ];
        self.sized("itm", &[1], unit, &cells);

        self.section = "Lee's circuit routing";
        let cells = [
            (OURS, Timed(lee::route::<lee::UntrackedGrid>)),
            ("tracked", Timed(lee::route::<lee::VarGrid<Ours>>)),
            #[cfg(feature = "peers")]
            ("stm", Timed(lee::route::<lee::VarGrid<RustStm>>)),
            ("parking_lot", Timed(lee::route::<lee::LockedGrid>)),
        ];
        self.sized("lee", &THREADS, "ns/net", &cells);
    }

    fn waiting(&mut self) {
        self.section = "Passing a turn between threads";
        let trip = "ns/round trip";
        self.one(
            "turn/two-cores",
            2,
            trip,
            &turn_takers!(Placement::CoreEach, Ghc("turn-pinned", 2)),
        );
        self.one("turn/one-core", 2, trip, &turn_takers!(Placement::OneCore, Ghc("turn", 1)));
        self.one("turn/unpinned", 2, trip, &turn_takers!(Placement::Unpinned, Ghc("turn", 2)));

        self.section = "A bounded queue";
        let cells = [
            (OURS, Timed(waiting::queue::<Queue<u64>>)),
            #[cfg(feature = "peers")]
            ("async-stm", Timed(waiting::queue::<async_stm::queues::tbqueue::TBQueue<u64>>)),
            ("ghc", Ghc("queue", usize::MAX)),
            ("crossbeam", Timed(waiting::queue::<waiting::Crossbeam>)),
        ];
        self.sized("queue", &[2, 8], "ns/item", &cells);

        self.section = "Waiting tasks";
        let cells = [
            (OURS, Timed(tasks::turn::<TVar<u64>>)),
            #[cfg(feature = "peers")]
            ("async-stm", Timed(tasks::turn::<async_stm::TVar<u64>>)),
            ("tokio", Timed(tasks::turn::<tasks::Watch>)),
        ];
        self.sized("turn/tasks", &operations::THREADS, trip, &cells);
        let cells = [
            (OURS, Timed(tasks::release::<TVar<u64>>)),
            #[cfg(feature = "peers")]
            ("async-stm", Timed(tasks::release::<async_stm::TVar<u64>>)),
            ("tokio", Timed(tasks::release::<tasks::Watch>)),
        ];
        self.sized("release", &[10_000], "ns/task", &cells);
    }

    fn open(&mut self) {
        self.section = "Open transactions";
        let ours = |runner| [(OURS, runner)];
        for (family, runner) in [
            ("clients-endpoint", Timed(calls::call_on_tasks::<ByEndpoint>)),
            ("clients-queue", Timed(calls::call_on_tasks::<ByQueue>)),
        ] {
            self.sized(family, &[10, 1_000], "ns/call", &ours(runner));
        }
        for (family, runner) in [
            ("barrier", Timed(|job| groups::barrier(job, library_barrier))),
            ("barrier-counter", Timed(|job| groups::barrier(job, counter_barrier))),
            ("forks-pool", Timed(groups::fork_tree_on_pool)),
            ("forks-tasks", Timed(groups::fork_tree_on_tasks)),
        ] {
            self.sized(family, &[100, 10_000], "ns/member", &ours(runner));
        }
        for (name, runner) in [
            ("trickle/tasks", Gauge(|job| groups::trickle_of_tasks(job, library_barrier))),
            ("trickle/threads", Gauge(|job| groups::trickle_of_threads(job, library_barrier))),
            ("trickle-counter/tasks", Gauge(|job| groups::trickle_of_tasks(job, counter_barrier))),
            (
                "trickle-counter/threads",
                Gauge(|job| groups::trickle_of_threads(job, counter_barrier)),
            ),
            ("trickle-channel/tasks", Gauge(groups::trickle_of_senders)),
        ] {
            self.one(name, 200, "% of a core", &ours(runner));
        }
        let sparse = Gauge(|job| groups::trickle_of_tasks(job, library_barrier));
        self.one("trickle-sparse/tasks", 20, "% of a core", &ours(sparse));
        self.sized("pool", &[2, 20], "ms", &ours(Gauge(pool::number_then_connection)));

        self.section = "Slow holders";
        self.slow::<ByServer, 20>("server", 16);
        self.slow::<ByClaim, 200>("claim", 2);
        self.slow::<ByClaim, 20>("claim", 50);
        self.slow::<ByClaim, 1>("claim", 1_000);
    }

    /// The three figures of `clients` that each hold a `C` for `MILLIS`. Tokio's sleeps overshoot,
    /// so what fits and what a first-come queue waits are measured too.
    fn slow<C: Counter, const MILLIS: u64>(&mut self, family: &str, clients: usize) {
        fn cells<C: Counter, const MILLIS: u64>() -> [Runner; 3] {
            [
                Gauge(|job| Ok(holders::crowd::<C>(job, MILLIS)?.millis_per_call)),
                Gauge(|job| Ok(holders::crowd::<C>(job, MILLIS)?.runs_per_call)),
                Gauge(|job| Ok(holders::crowd::<C>(job, MILLIS)?.worst_wait_millis)),
            ]
        }
        let [pace, runs, wait] = cells::<C, MILLIS>().map(|runner| (OURS, runner));
        let [best_pace, _, fair_wait] = cells::<ByMutex, MILLIS>().map(|runner| ("tokio", runner));
        let case = format!("{family}/{clients}x{MILLIS}ms");
        self.one(&format!("{case}/pace"), clients, "ms/call", &[pace, best_pace]);
        self.one(&format!("{case}/runs"), clients, "runs/call", &[runs]);
        self.one(&format!("{case}/wait"), clients, "ms at worst", &[wait, fair_wait]);
    }
}

pub fn all() -> Vec<Workload> {
    let mut catalogue = Catalogue::default();
    catalogue.plain();
    catalogue.operations();
    catalogue.growth();
    catalogue.waiting();
    catalogue.costs();
    catalogue.open();
    catalogue.services();
    catalogue.section = "Exploring schedules";
    let explorers = [
        (OURS, Timed(schedules::exhaust)),
        #[cfg(feature = "peers")]
        ("shuttle", Timed(schedules::exhaust_on_shuttle)),
    ];
    catalogue.sized("schedules", &[3], "ns/schedule", &explorers);
    catalogue.section = "Memory";
    let cells = each_stm!(A of u64 => Gauge(accounts::footprint::<A>));
    catalogue.one("memory", 1, "bytes/variable", &cells);
    catalogue.section = "Garbage";
    let stalled = Gauge(garbage::behind_a_stalled_reader);
    catalogue.one("garbage/stalled", 1_000, "values at most", &[(OURS, stalled)]);
    catalogue.one("garbage/rest", 1, "ms", &[(OURS, Gauge(garbage::at_rest))]);
    catalogue.workloads
}
