//! What applications call, each operation in a transaction of its own, beside what they would use instead.

mod maps;
mod queues;
mod variables;

use stm_atm::{Step, Tx, atomically};

use super::Catalogue;
use super::Runner::{Gauge, Prepared};
use crate::cell::{Checked, Dice, Job, Placement, Timing, ensure_eq, on_threads};
use crate::contenders::OURS;

pub const SECTION: &str = "Containers and runners";
pub const ITEMS: [usize; 2] = [1_000, 1_000_000];
pub const THREADS: [usize; 2] = [1, 2];

/// A structure that is full already, and the runs on it.
pub type Subject = Box<dyn Fn(Job) -> Checked<Timing>>;
/// Makes a subject of so many items, for jobs with this size and fault.
pub type Prepare = fn(usize, Job) -> Subject;

pub struct Operation {
    pub name: &'static str,
    pub description: &'static str,
    pub peer: &'static str,
    /// The most that our time may be over the peer's, for each thread.
    pub target: f64,
    cells: [Prepare; 2],
}

impl Operation {
    pub fn workload(&self, items: usize, threads: usize) -> String {
        format!("op/{}/{items}/{threads}", self.name)
    }
}

pub fn all() -> Vec<Operation> {
    use maps::*;
    use queues::*;
    use variables::*;

    let mut all = Vec::new();
    let mut add = |name, description, peer, target, cells: [Prepare; 2]| {
        all.push(Operation { name, description, peer, target, cells });
    };
    let peer = "dashmap";
    add("map-get", "`TMap` get", peer, 2.5, [get::<Hashed>, get::<Dash>]);
    add("map-absent", "`TMap` get of an absent key", peer, 4.0, [absent::<Hashed>, absent::<Dash>]);
    add("map-update", "`TMap` update", peer, 3.5, [update::<Hashed>, update::<Dash>]);
    add("map-churn", "`TMap` insert and remove", peer, 6.0, [churn::<Hashed>, churn::<Dash>]);
    add("map-fill", "`TMap` insert, from empty", peer, 4.0, [fill::<Hashed>, fill::<Dash>]);
    let peer = "locked BTreeMap";
    add("ord-get", "`TOrdMap` get", peer, 2.2, [get::<Ordered>, get::<LockedTree>]);
    add("ord-range", "`TOrdMap` range of 20", peer, 3.0, [range::<Ordered>, range::<LockedTree>]);
    let cells = [churn::<Ordered>, churn::<LockedTree>];
    add("ord-churn", "`TOrdMap` insert and remove", peer, 4.0, cells);
    let cells = [slide::<Ordered>, slide::<LockedTree>];
    add("ord-first", "`TOrdMap` take the first and insert", peer, 6.0, cells);
    let cells = [cycle::<Prioritized>, cycle::<LockedHeap>];
    add("priority", "`TPriorityQueue` push and pop", "locked BinaryHeap", 7.0, cells);
    add("queue", "`Queue` push and pop", "crossbeam", 6.0, [cycle::<Fifo>, cycle::<Crossbeam>]);
    let cells = [cycle::<Mail>, cycle::<LockedDeque>];
    add("mailbox", "`Mailbox` put and take", "locked VecDeque", 15.0, cells);
    let cells = [broadcast::<OurBroadcast>, broadcast::<TokioBroadcast>];
    add("broadcast", "`Broadcast` to eight", "tokio", 4.0, cells);
    add("struct-get", "`TVar::get` of a struct", "arc-swap", 1.5, [get_struct, load_struct]);
    let cells = [transfer::<Account>, transfer::<u64>];
    add("struct-transfer", "A transfer between small structs", "on u64", 1.6, cells);
    // An STM that keeps no read log was measured at 1 / 1.8 of `atomically`.
    add(
        "read-only",
        "`read_only` of 64 variables",
        "atomically",
        0.56,
        [sum::<false>, sum::<true>],
    );
    add("timeout", "An increment with a timeout", "without", 2.5, [with_timeout, blocking]);
    add("future", "An increment as a future", "blocking", 1.25, [as_future, blocking]);
    add("resource", "An increment that enlists a resource", "without", 25.0, [enlisting, blocking]);
    all
}

impl Catalogue {
    pub(super) fn operations(&mut self) {
        self.section = SECTION;
        for operation in all() {
            for items in ITEMS {
                let [ours, theirs] = operation.cells.map(|prepare| Prepared(prepare, items));
                for threads in THREADS {
                    let cells = [(OURS, ours), (operation.peer, theirs)];
                    self.one(&operation.workload(items, threads), threads, "ns/operation", &cells);
                }
            }
        }
        self.section = "The memory of a map";
        let cells = [
            (OURS, Gauge(maps::footprint::<maps::Hashed>)),
            ("dashmap", Gauge(maps::footprint::<maps::Dash>)),
        ];
        self.one("op/map-memory", 1_000_000, "bytes/entry", &cells);
    }
}

#[inline(always)]
pub(super) fn commit<T>(action: impl FnMut(&Tx) -> Step<T>) -> T {
    atomically(action).expect("nothing throws")
}

/// Dice that differ from run to run, so that a large structure is not left in the cache.
fn dice_for(job: Job, thread: usize) -> Dice {
    Dice(job.repeats << 8 | thread as u64)
}

/// Times `work` on each thread. It gives the number of its results that were wrong.
fn checked(job: Job, work: impl Fn(usize) -> u64 + Sync) -> Checked<Timing> {
    let (elapsed, wrong) = on_threads(job.size, Placement::Unpinned, work)?;
    ensure_eq("the number of wrong results", wrong.iter().sum::<u64>(), 0)?;
    Ok(job.took(elapsed))
}

/// Repeats `operate` on each thread. It is given the thread's number, and says whether its result was right.
fn repeat(operate: impl Fn(usize, &mut Dice) -> bool + Sync + 'static) -> Subject {
    Box::new(move |job| {
        checked(job, |thread| {
            let mut dice = dice_for(job, thread);
            (0..job.repeats).map(|_| u64::from(!operate(thread, &mut dice))).sum()
        })
    })
}
