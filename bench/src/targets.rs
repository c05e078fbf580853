//! What the library aims for, and whether a run shows it.

use crate::contenders::OURS;
use crate::results::{Row, number};
use crate::workloads::{THREADS, growth, operations, services};

/// What our figure is compared with.
#[derive(Clone)]
enum Reference {
    /// The best of these on the same workload, leaving out any that failed or did not run.
    Best(&'static [&'static str]),
    /// This contender on the same workload.
    Peer(&'static str),
    /// Our own figure on another workload.
    Own(String),
    /// Nothing: the bound is in the workload's unit.
    Absolute,
}

#[derive(Clone, Copy)]
enum Bound {
    /// The reference over ours is at least this.
    Faster(f64),
    /// Ours over the reference is at most this.
    Within(f64),
}

use Bound::{Faster, Within};
use Reference::{Absolute, Best, Own, Peer};

struct Target(String, Bound, Reference);

fn all() -> Vec<Target> {
    const LOCKING_STMS: Reference = Best(&["stm", "fast-stm", "async-stm"]);
    const CONDVAR: Reference = Best(&["std", "parking_lot"]);
    let mut targets = Vec::new();
    let mut add =
        |name: &str, bound, reference| targets.push(Target(name.into(), bound, reference));
    for family in ["counter", "transfer", "sums", "write-many"] {
        for name in THREADS.map(|threads| format!("{family}/{threads}")) {
            add(&name, Faster(5.0), LOCKING_STMS);
            add(&name, Faster(4.0), Best(&["kovan-stm"]));
            add(&name, Faster(1.0), Best(&["xstm"]));
            add(&name, Faster(1.0), Best(&["ghc"]));
        }
    }
    for threads in THREADS {
        add(&format!("boxed/{threads}"), Faster(2.0), LOCKING_STMS);
        add(&format!("boxed/{threads}"), Faster(1.5), Best(&["ghc"]));
        add(&format!("write-many/{threads}"), Faster(13.0), Best(&["stm"]));
    }
    for (name, over_stm) in [("counter/1", 8.0), ("transfer/1", 8.0), ("transfer/2", 5.0)] {
        add(name, Faster(over_stm), Best(&["stm"]));
    }
    add("lee/2", Faster(1.5), Own("lee/1".into()));
    for operation in operations::all() {
        for items in operations::ITEMS {
            for threads in operations::THREADS {
                let bound = Within(operation.target * threads as f64);
                add(&operation.workload(items, threads), bound, Peer(operation.peer));
            }
        }
    }
    add("op/map-memory", Within(140.0), Absolute);
    // The large size is a hundred times the small, and no longer fits in a cache.
    for growth in growth::all() {
        let [small, large] = growth.sizes.map(|size| growth.workload(size));
        add(&large, Within(5.0), Own(small));
    }
    add("turn/two-cores", Faster(10.0), CONDVAR);
    add("turn/one-core", Faster(1.0), CONDVAR);
    for name in ["queue/2", "queue/8"] {
        add(name, Faster(2.0), Best(&["ghc"]));
        add(name, Within(2.0), Best(&["crossbeam"]));
    }
    for threads in operations::THREADS {
        add(&format!("turn/tasks/{threads}"), Within(threads as f64), Peer("tokio"));
    }
    add("release/10000", Within(2.0), Best(&["tokio"]));
    for (case, times_tokio) in [
        ("two-steps/one-thread/1", 1.5),
        ("semaphore/one-thread/1", 2.0),
        ("service/one-thread/1", 2.0),
        ("service/two-workers/1", 1.0),
        ("request-reply/one-thread/1", 5.0),
        ("barrier/one-thread/100", 12.0),
    ] {
        add(&format!("cost/{case}"), Within(times_tokio), Best(&["tokio"]));
    }
    // A second worker must not slow a busy service down, as it would if the callers shared a lock.
    add("cost/service/two-workers/64", Within(1.0), Own("cost/service/one-thread/64".into()));
    for family in ["call", "channel"] {
        for (case, times_tokio) in [
            ("one-thread/1", 8.0),
            ("one-thread/64", 12.0),
            ("two-workers/1", 6.0),
            ("two-workers/64", 8.0),
        ] {
            add(&format!("cost/{family}/{case}"), Within(times_tokio), Best(&["tokio"]));
        }
    }
    for family in ["service", "call"] {
        let without = Own(format!("cost/{family}/one-thread/1"));
        add(&format!("cost/{family}-timeout/one-thread/1"), Within(1.2), without);
    }
    for family in ["clients-endpoint", "clients-queue"] {
        add(&format!("{family}/1000"), Within(3.0), Own(format!("{family}/10")));
    }
    for family in ["barrier", "barrier-counter", "forks-pool", "forks-tasks"] {
        add(&format!("{family}/10000"), Within(3.0), Own(format!("{family}/100")));
    }
    for family in ["trickle", "trickle-counter"] {
        add(&format!("{family}/tasks"), Within(5.0), Absolute);
        add(&format!("{family}/threads"), Within(5.0), Absolute);
    }
    add("trickle-channel/tasks", Within(5.0), Absolute);
    add("trickle-sparse/tasks", Within(5.0), Absolute);
    add("pool/2", Within(1_000.0), Absolute);
    add("pool/20", Within(1_000.0), Absolute);
    for case in ["server/16x20ms", "claim/2x200ms", "claim/50x20ms", "claim/1000x1ms"] {
        add(&format!("{case}/pace"), Faster(0.9), Best(&["tokio"]));
        add(&format!("{case}/runs"), Within(1.2), Absolute);
        add(&format!("{case}/wait"), Within(2.0), Best(&["tokio"]));
    }
    for load in services::LOADS {
        add(&format!("service/{load}/pace"), Faster(0.85), Best(&["tokio"]));
        add(&format!("service/{load}/runs"), Within(1.1), Absolute);
        add(&format!("service/{load}/wait"), Within(200.0), Absolute);
    }
    add("service/one-permit/pace", Faster(0.33), Best(&["tokio"]));
    add("service/one-permit/attempts", Within(3.0), Absolute);
    add("service/idle-pool/attempts", Within(3.0), Absolute);
    add("service/arrivals/10000", Within(40.0), Absolute);
    add("service/arrivals/10000", Within(3.0), Own("service/arrivals/1000".into()));
    add("service/rare-receiver/send", Within(1_000.0), Absolute);
    add("service/rare-receiver/select", Within(1_000.0), Absolute);
    add("service/recv-if", Within(500.0), Absolute);
    add("service/select-memory", Within(40.0), Absolute);
    add("service/overload/2", Within(20.0), Absolute);
    add("service/overload/10", Within(20.0), Absolute);
    add("memory", Within(64.0), Absolute);
    add("garbage/stalled", Within(3_000.0), Absolute);
    add("garbage/rest", Within(100.0), Absolute);
    targets
}

pub struct Verdict {
    pub workload: String,
    pub target: String,
    pub figure: String,
    /// How many times better than the bound we are: 0 if we failed, `None` if there is no reference.
    pub margin: Option<f64>,
    pub is_against_peers: bool,
}

impl Verdict {
    pub fn word(&self) -> &'static str {
        match self.margin {
            Some(1.0..) => "met",
            Some(_) => "MISSED",
            None => "not measured",
        }
    }
}

/// A verdict on each target whose workload we ran.
pub fn judge(rows: &[Row]) -> Vec<Verdict> {
    all().into_iter().filter_map(|target| verdict(target, rows)).collect()
}

fn verdict(Target(workload, bound, reference): Target, rows: &[Row]) -> Option<Verdict> {
    let row_of = |name: &str| rows.iter().find(|row| row.workload == name);
    let row = row_of(&workload)?;
    let ours = row.cell(OURS)?;
    let (against, references) = match &reference {
        Best(names) => {
            let cells: Vec<_> = names.iter().filter_map(|name| row.cell(name)).collect();
            let best_of = if names.len() > 1 { "the best of " } else { "" };
            (format!("{best_of}{}", names.join(", ")), cells)
        }
        Peer(name) => ((*name).into(), Vec::from_iter(row.cell(name))),
        Own(name) => (name.clone(), Vec::from_iter(row_of(name).and_then(|row| row.cell(OURS)))),
        Absolute => (String::new(), Vec::new()),
    };
    let best = references.iter().filter_map(|cell| cell.median()).min_by(f64::total_cmp);
    let (target, theirs, suffix) = match (bound, &reference) {
        (Within(limit), Absolute) => (format!("at most {limit} {}", row.unit), Some(1.0), ""),
        (Within(limit), _) => (format!("within {limit}× of {against}"), best, "×"),
        (Faster(factor), _) => (format!("{factor}× as fast as {against}"), best, "×"),
    };
    let (figure, margin) = match (ours.median(), theirs, bound) {
        (None, ..) => (ours.failure_word().into(), Some(0.0)),
        (_, None, _) if references.is_empty() => ("reference not run".into(), None),
        (_, None, _) => ("reference failed".into(), None),
        (Some(ours), Some(theirs), Faster(factor)) => {
            (number(theirs / ours) + suffix, Some(theirs / ours / factor))
        }
        (Some(ours), Some(theirs), Within(limit)) => {
            (number(ours / theirs) + suffix, Some(limit * theirs / ours))
        }
    };
    Some(Verdict {
        workload,
        target,
        figure,
        margin,
        is_against_peers: matches!(reference, Best(_) | Peer(_)),
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::results::Cell;
    use crate::workloads;

    /// A cell with no samples has failed.
    fn row(workload: &str, cells: &[(&'static str, &[f64])]) -> Row {
        let cell = |&(contender, samples): &(_, &[f64])| Cell {
            contender,
            samples: samples.to_vec(),
            failure: samples.is_empty().then(String::new),
            ..Cell::default()
        };
        Row {
            workload: workload.into(),
            section: "",
            unit: "",
            cells: cells.iter().map(cell).collect(),
        }
    }

    fn words(rows: &[Row]) -> Vec<String> {
        judge(rows).iter().map(|verdict| format!("{} {}", verdict.figure, verdict.word())).collect()
    }

    #[test]
    fn medians_are_compared_with_the_best_peer_that_worked() {
        let cells: [(_, &[f64]); 6] = [
            (OURS, &[90.0, 10.0, 9.0]),
            ("stm", &[100.0]),
            ("fast-stm", &[48.0, 50.0]),
            ("async-stm", &[]),
            ("kovan-stm", &[40.0]),
            ("xstm", &[]),
        ];
        let expected = [
            "4.90× MISSED",
            "4.00× met",
            "reference failed not measured",
            "reference not run not measured",
        ];
        assert_eq!(words(&[row("counter/2", &cells)]), expected);
    }

    #[test]
    fn upper_bounds_and_failures_are_missed() {
        let rows = [
            row("barrier/100", &[(OURS, &[10.0])]),
            row("barrier/10000", &[(OURS, &[31.0])]),
            row("trickle/tasks", &[(OURS, &[])]),
            row("memory", &[(OURS, &[64.0])]),
        ];
        assert_eq!(words(&rows), ["3.10× MISSED", "failed MISSED", "64.0 met"]);
    }

    #[test]
    fn a_full_run_measures_every_target() {
        let mut rows: Vec<Row> = workloads::all().iter().map(Row::new).collect();
        rows.iter_mut().flat_map(|row| &mut row.cells).for_each(|cell| cell.samples.push(1.0));
        let verdicts = judge(&rows);
        assert_eq!(verdicts.len(), all().len());
        let needed = |verdict: &&Verdict| cfg!(feature = "peers") || !verdict.is_against_peers;
        assert!(verdicts.iter().filter(needed).all(|verdict| verdict.margin.is_some()));
    }
}
