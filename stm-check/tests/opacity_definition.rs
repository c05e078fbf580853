//! The checker against the definitions, tried by brute force on small random histories.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use stm_check::history::{Event, History, Op, TxId, Value, VarId};
use stm_check::opacity::{Checker, Criterion, Verdict};

/// A group's events, with their positions.
type Transaction = Vec<(usize, Op)>;

fn transactions(events: &[Event]) -> Vec<Transaction> {
    let mut names: Vec<TxId> = (0..16).collect();
    for event in events {
        if let Op::Merge { into } = event.op {
            let (old, new) = (names[event.tx as usize], names[into as usize]);
            names.iter_mut().filter(|name| **name == old).for_each(|name| *name = new);
        }
    }
    let mut groups: BTreeMap<TxId, Transaction> = BTreeMap::new();
    for (at, event) in events.iter().enumerate() {
        groups.entry(names[event.tx as usize]).or_default().push((at, event.op));
    }
    groups.into_values().collect()
}

fn commit_of(transaction: &Transaction) -> Option<usize> {
    transaction.last().filter(|(_, op)| *op == Op::Commit).map(|&(at, _)| at)
}

fn real_time(first: &Transaction, second: &Transaction) -> bool {
    matches!(first[first.len() - 1], (end, Op::Commit | Op::Abort) if end < second[0].0)
}

/// Each write, at its commit, and each read of a variable that was not written first.
fn shared_accesses(transaction: &Transaction) -> Vec<(usize, VarId, bool)> {
    let mut written = BTreeSet::new();
    let access = |&(at, op): &(usize, Op)| match op {
        Op::Read { var, .. } if !written.contains(&var) => Some((at, var, false)),
        Op::Write { var, .. } => {
            written.insert(var);
            commit_of(transaction).map(|commit| (commit, var, true))
        }
        _ => None,
    };
    transaction.iter().filter_map(access).collect()
}

fn real_time_or_conflict(first: &Transaction, second: &Transaction) -> bool {
    let later = shared_accesses(second);
    let conflicts = |&(at, var, writes): &(usize, VarId, bool)| {
        later.iter().any(|other| at < other.0 && var == other.1 && (writes || other.2))
    };
    real_time(first, second) || shared_accesses(first).iter().any(conflicts)
}

/// Whether `left` can run one at a time from `memory`, in an order that respects `precedes`.
fn serializes(
    left: &[&Transaction],
    memory: &BTreeMap<VarId, Value>,
    precedes: fn(&Transaction, &Transaction) -> bool,
) -> bool {
    let goes_first = |index: usize| {
        let mut rest = left.to_vec();
        let first = rest.remove(index);
        let mut view = memory.clone();
        for &(_, op) in first {
            match op {
                Op::Read { var, value } if *view.get(&var).unwrap_or(&0) != value => return false,
                Op::Write { var, value } => _ = view.insert(var, value),
                _ => {}
            }
        }
        let memory = if commit_of(first).is_some() { &view } else { memory };
        !rest.iter().any(|other| precedes(other, first)) && serializes(&rest, memory, precedes)
    };
    left.is_empty() || (0..left.len()).any(goes_first)
}

fn by_definition(events: &[Event], criterion: Criterion) -> bool {
    let all_of = |events: &[Event], keep: fn(&&Transaction) -> bool, precedes| {
        let transactions = transactions(events);
        serializes(
            &transactions.iter().filter(keep).collect::<Vec<_>>(),
            &BTreeMap::new(),
            precedes,
        )
    };
    let every_prefix =
        |precedes| (0..=events.len()).all(|n| all_of(&events[..n], |_| true, precedes));
    match criterion {
        Criterion::Opacity => every_prefix(real_time),
        Criterion::ConflictOpacity => every_prefix(real_time_or_conflict),
        _ => all_of(events, |transaction| commit_of(transaction).is_some(), real_time),
    }
}

/// Most events are kept only if the history stays opaque, so that histories get long and lie near
/// the boundary. The rest are kept regardless.
fn random_history(rng: &mut Rng) -> History {
    let (transactions, variables) = (rng.u64(2..8), rng.u64(1..4));
    let (merges, reads, careless) = (rng.u8(..3), rng.u8(2..8), rng.u8(..4) == 0);
    let mut history = History::new();
    let mut values = vec![vec![0]; variables as usize];
    let mut arrived = 2;
    let rounds = rng.i64(8..50);
    for round in 1..=rounds {
        arrived = transactions.min(arrived + u64::from(rng.u8(..4) == 0));
        let (tx, var) = (rng.u64(..arrived), rng.u64(..variables));
        let known = &mut values[var as usize];
        let event = match rng.u8(..8 + merges + reads) {
            0..4 => Event::write(tx, var, round),
            4..7 => Event::commit(tx),
            7 => Event::abort(tx),
            kind if kind < 8 + merges => Event::merge(tx, rng.u64(..arrived)),
            _ if careless && rng.u8(..20) == 0 => Event::read(tx, var, round + 1),
            _ => Event::read(tx, var, known[rng.usize(..known.len())]),
        };
        let mut longer = history.clone();
        let screened = !careless && round < rounds - 3;
        if longer.push(event).is_err()
            || screened && stm_check::opacity::check(&longer) != Verdict::Holds && {
                // What the screen drops is a verdict too.
                assert!(!by_definition(longer.events(), Criterion::Opacity), "{longer}");
                true
            }
        {
            continue;
        }
        history = longer;
        known.extend(matches!(event.op, Op::Write { .. }).then_some(round));
    }
    history
}

#[test]
fn verdicts_agree_with_the_definitions() {
    let cases = std::env::var("STM_CHECK_CASES").map_or(6_000, |cases| cases.parse().unwrap());
    let criteria =
        [Criterion::Opacity, Criterion::ConflictOpacity, Criterion::StrictSerializability];
    let mut seen: BTreeMap<String, u64> = BTreeMap::new();
    let mut note = |what: String| *seen.entry(what).or_default() += 1;
    for seed in 0..cases {
        let history = random_history(&mut Rng::with_seed(seed));
        for criterion in criteria {
            let verdict = Checker::new(criterion).check(&history);
            let expected = by_definition(history.events(), criterion);
            assert_ne!(verdict, Verdict::Undecided, "{criterion}: {history}");
            assert_eq!(verdict.holds(), expected, "{criterion}: {history}");
            note(format!("{criterion}: {expected}"));
            if Checker::new(criterion).search_limit(0).check(&history) == Verdict::Undecided {
                note(format!("{criterion}, searched: {expected}"));
            }
        }
    }
    println!("{seen:#?}");
    for expected in [true, false] {
        for kind in ["opaque", "opaque, searched", "conflict opaque", "strictly serializable"] {
            assert!(seen[&format!("{kind}: {expected}")] > cases / 200, "too few cases: {seen:#?}");
        }
    }
}

/// Concurrent blind writers and overlapping readers leave every version order open, so the search
/// has to choose and to take choices back.
#[test]
fn the_search_agrees_with_the_definition_where_it_must_choose() {
    let mut rng = Rng::with_seed(2);
    let mut verdicts = [0; 2];
    for _ in 0..3_000 {
        let (writers, readers, variables) = (rng.u64(3..6), rng.u64(2..5), rng.u64(2..5));
        let mut events: Vec<_> = (0..writers + readers).map(|tx| Event::read(tx, 99, 0)).collect();
        let mut writes = Vec::new();
        for (tx, var) in (0..writers).flat_map(|tx| (0..variables).map(move |var| (tx, var))) {
            if rng.bool() {
                writes.push((var, tx as Value + 1));
                events.push(Event::write(tx, var, tx as Value + 1));
            }
        }
        events.extend((0..writers).map(Event::commit));
        for tx in (writers..writers + readers).flat_map(|tx| [tx, tx]) {
            events.extend(rng.choice(&writes).map(|&(var, value)| Event::read(tx, var, value)));
        }
        let mut history = History::new();
        events.iter().for_each(|&event| history.push(event).unwrap());
        let all = transactions(&events);
        let expected = serializes(&all.iter().collect::<Vec<_>>(), &BTreeMap::new(), real_time);
        let verdict = stm_check::opacity::check(&history);
        assert!(verdict != Verdict::Undecided && verdict.holds() == expected, "{history}");
        verdicts[usize::from(expected)] += 1;
    }
    assert!(verdicts.iter().all(|&count| count > 500), "{verdicts:?}");
}

/// Old transactions that touch little, and young ones that read any committed value and then merge:
/// the whole often has a serial order where a prefix has none.
#[test]
fn prefixes_before_merges_agree_with_the_definition() {
    let mut rng = Rng::with_seed(3);
    let mut only_a_prefix_fails = 0;
    for _ in 0..10_000 {
        let mut history: History = "begin0 begin1".parse().unwrap();
        let mut committed = vec![(0, 0), (1, 0)];
        for round in 1..rng.i64(4..10) {
            let (tx, var) = (rng.u64(..7), rng.u64(..2));
            let (known, value) = committed[rng.usize(..committed.len())];
            let merge = Event::merge(tx, rng.u64(..3));
            let events = match rng.u8(..6) {
                0 | 1 => vec![Event::write(tx, var, round), Event::commit(tx)],
                2 => vec![Event::read(tx, known, value)],
                3 => vec![merge],
                _ => vec![Event::read(tx, known, value), merge],
            };
            let pushed = events.iter().all(|&event| history.push(event).is_ok());
            if pushed && events.contains(&Event::commit(tx)) {
                committed.push((var, round));
            }
        }
        for criterion in [Criterion::Opacity, Criterion::ConflictOpacity] {
            let verdict = Checker::new(criterion).check(&history);
            let expected = by_definition(history.events(), criterion);
            assert!(verdict != Verdict::Undecided && verdict.holds() == expected, "{history}");
        }
        let all = transactions(history.events());
        let whole = serializes(&all.iter().collect::<Vec<_>>(), &BTreeMap::new(), real_time);
        only_a_prefix_fails += u32::from(whole && !stm_check::opacity::check(&history).holds());
    }
    assert!(only_a_prefix_fails > 100, "{only_a_prefix_fails}");
}
