//! A long mixed load on long-lived variables, to see whether memory stays flat.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use stm_atm::containers::{Queue, TMap};
use stm_atm::{Atm, Exception, Options, TVar, atomic, atomically, atomically_with};
use stm_bench::costs::bump;

use crate::cell::{Checked, Dice, ensure, ensure_eq, join_all, runtime};
use crate::contenders::{Accounts, Ours, Stm, Value, Vars, Wide};
use crate::report::table;
use crate::results::number;
use crate::workloads::calls::{ByEndpoint, ByQueue, Service};
use crate::workloads::groups::{Marks, library_barrier};

const READINGS: u32 = 20;
const MIB: f64 = (1 << 20) as f64;

const MEASURE: &str = if cfg!(feature = "live-heap") { "Live heap MiB" } else { "Resident MiB" };

#[cfg(feature = "live-heap")]
#[global_allocator]
static ALLOCATOR: &stats_alloc::StatsAlloc<std::alloc::System> = &stats_alloc::INSTRUMENTED_SYSTEM;

#[cfg(feature = "live-heap")]
fn bytes_in_use() -> Checked<usize> {
    let stats = ALLOCATOR.stats();
    Ok(stats.bytes_allocated.saturating_sub(stats.bytes_deallocated))
}

#[cfg(not(feature = "live-heap"))]
use crate::cell::resident_bytes as bytes_in_use;

/// Does and checks one round of its work. Rounds count from 1.
type Activity = Box<dyn FnMut(u64) -> Checked<()> + Send>;

/// Two activities share the accounts. One starts a new thread for each transfer.
fn transfers() -> [Activity; 2] {
    let accounts = Arc::new(Vars::<Ours, Wide>::new(64, Wide::of(100)));
    [false, true].map(|on_new_threads| -> Activity {
        let accounts = accounts.clone();
        Box::new(move |round| {
            let mut dice = Dice(round);
            let mut work = || accounts.transfer(dice.below(64), dice.below(64), 1);
            if on_new_threads {
                thread::scope(|scope| drop(scope.spawn(work)));
            } else {
                work();
            }
            ensure_eq("the total", accounts.sum(), 6_400)
        })
    })
}

/// The consumer also waits on a variable that nobody writes.
fn queue() -> [Activity; 2] {
    let (items, shutdown) = (Queue::bounded(64), TVar::new(false));
    let outlet = items.clone();
    let produce = move |round: u64| {
        Ours::atomically(|tx| items.push(tx, round.to_string()));
        Ok(())
    };
    let consume = move |round: u64| {
        let item = Ours::atomically(|tx| {
            tx.or_else(
                |tx| tx.check(tx.read(&shutdown)?).map(|()| String::new()),
                |tx| outlet.pop(tx),
            )
        });
        ensure_eq("an item", item, round.to_string())
    };
    [Box::new(produce), Box::new(consume)]
}

/// A window of keys that never repeat.
fn map() -> Activity {
    let map = TMap::new();
    Box::new(move |round| {
        let old = round.saturating_sub(256);
        let removed = Ours::atomically(|tx| {
            map.insert(tx, round, round)?;
            map.remove(tx, &old)
        });
        ensure_eq("a removed value", removed, (old > 0).then_some(old))
    })
}

fn timeouts() -> Activity {
    let (never, options) = (TVar::new(false), Options::new().timeout(Duration::from_micros(200)));
    Box::new(move |_| {
        let result = atomically_with(&options, |tx| tx.check(tx.read(&never)?));
        ensure(matches!(result, Err(Exception::TimedOut)), "a wait did not time out")
    })
}

fn aborts() -> Activity {
    let count = TVar::new(0);
    Box::new(move |_| {
        let result = atomic(Atm::new(async |cx| {
            cx.isolated(|tx| bump(tx, &count)).await?;
            cx.throw::<()>("refused")
        }));
        let is_undone = matches!(atomically(|tx| tx.read(&count)), Ok(0));
        ensure(result.is_err() && is_undone, "an abort left an effect")
    })
}

/// A client thread and a server thread.
fn calls<S: Service>() -> [Activity; 2] {
    let (service, served) = (S::new(), TVar::new(0));
    let server = service.clone();
    let call = move |round| ensure_eq("a reply", atomic(service.call(round)).ok(), Some(2 * round));
    let serve = move |round| {
        atomic(server.serve(&served)).expect("nothing throws");
        ensure_eq("the number of calls served", served.get(), round)
    };
    [Box::new(call), Box::new(serve)]
}

fn barriers() -> Activity {
    const PARTIES: usize = 16;
    let (runtime, marks, wait) = (runtime(), Marks::new(PARTIES, 0), library_barrier(PARTIES));
    Box::new(move |round| {
        let party = |member| runtime.spawn(stm_async::atomic(marks.arrive(member, &wait)));
        let results = runtime.block_on(join_all((0..PARTIES).map(party).collect()));
        ensure(results.iter().all(Result::is_ok), "a party threw")?;
        marks.ensure_all(round)
    })
}

fn forks() -> Activity {
    let marks = Marks::new(31, 0);
    Box::new(move |round| {
        atomic(marks.fork_tree(0)).expect("nothing throws");
        marks.ensure_all(round)
    })
}

/// The report, and whether memory was flat. The load runs until the process ends.
///
/// # Errors
/// A wrong result, or an activity that finishes no round in `limit`.
pub fn run(length: Duration, limit: Duration) -> Checked<(String, bool)> {
    let pairs = [
        ("transfers", transfers()),
        ("queue", queue()),
        ("endpoint calls", calls::<ByEndpoint>()),
        ("queued calls", calls::<ByQueue>()),
    ];
    let singles = [
        ("map", map()),
        ("timeouts", timeouts()),
        ("aborts", aborts()),
        ("barriers", barriers()),
        ("forks", forks()),
    ];
    let pairs = pairs.into_iter().flat_map(|(name, pair)| pair.map(|activity| (name, activity)));
    let (complain, complaints) = mpsc::channel();
    let start = Instant::now();
    let mut progress = Vec::new();
    for (name, mut activity) in pairs.chain(singles) {
        let (done, complain) = (Arc::new(AtomicU64::new(0)), complain.clone());
        progress.push((name, done.clone(), (0, start)));
        thread::spawn(move || {
            let ended =
                (1..).try_for_each(|round| activity(round).map(|()| done.store(round, Relaxed)));
            complain.send(ended.map_err(|cause| format!("{name}: {cause}")))
        });
    }

    let mut lines = vec![["Seconds", MEASURE, "Rounds"].map(String::from).to_vec()];
    let mut readings = Vec::new();
    for reading in 1..=READINGS {
        let wait = (length * reading / READINGS).saturating_sub(start.elapsed());
        complaints.recv_timeout(wait).unwrap_or(Ok(()))?;
        let mut rounds = 0;
        for (name, done, (seen, since)) in &mut progress {
            let done = done.load(Relaxed);
            if done > *seen {
                (*seen, *since) = (done, Instant::now());
            } else if since.elapsed() > limit {
                return Err(format!("{name}: no progress after round {done}"));
            }
            rounds += done;
        }
        let (seconds, in_use) = (start.elapsed().as_secs_f64(), bytes_in_use()? as f64 / MIB);
        eprintln!("{seconds:.0} s: {in_use:.1} MiB");
        lines.push(vec![format!("{seconds:.1}"), number(in_use), number(rounds as f64)]);
        readings.push(in_use);
    }

    // The first quarter warms up.
    let peak = |quarter: usize| {
        let readings = readings.chunks(READINGS as usize / 4).nth(quarter);
        readings.into_iter().flatten().copied().fold(0.0, f64::max)
    };
    let (early, late) = (peak(1), peak(3));
    let is_flat = late <= 1.05 * early + 1.0;
    let report = format!(
        "### Memory over a mixed soak\n\n{}\nThe peak is {early:.1} MiB in the second quarter and \
         {late:.1} MiB in the last. Target: flat, within 5% and 1 MiB: {}.\n",
        table(&lines, |_| true),
        if is_flat { "met" } else { "MISSED" },
    );
    Ok((report, is_flat))
}
