//! Verdicts, explanations and pictures of particular histories.

use stm_check::history::{Event, History};
use stm_check::opacity::{Checker, Criterion, Verdict, Violation, check};

fn parse(text: &str) -> History {
    text.parse().unwrap()
}

fn violation(criterion: Criterion, history: &History) -> Violation {
    match Checker::new(criterion).check(history) {
        Verdict::Fails(violation) => violation,
        other => panic!("{other:?}"),
    }
}

#[test]
fn a_cycle_is_told_in_words_and_drawn_in_red() {
    let zombie = parse("r2(x,0) w1(x,1) w1(y,2) c1 r2(y,2) a2 c3");
    assert_eq!(
        violation(Criterion::Opacity, &zombie).to_string(),
        "the transactions form a cycle:\n  \
         T2 comes before T1: T2 read x=0, which T1 overwrote (read-write)\n  \
         T1 comes before T2: T2 read y=2, which T1 wrote (reads-from)"
    );
    let dot = Checker::new(Criterion::Opacity).dot(&zombie);
    for edge in [
        r#"T2 -> T1 [label="rw x", color=red"#,
        r#"T1 -> T2 [label="rf y", color=red"#,
        r#"T2 -> T3 [label="rt", color=gray"#,
    ] {
        assert_eq!(dot.matches(edge).count(), 1, "{dot}");
    }
}

#[test]
fn a_bad_read_is_named_with_its_fault() {
    for (text, at, words) in [
        ("r1(x,7)", 0, "no transaction writes"),
        ("r1(x,7) w2(x,7) c2", 0, "comes before w2(x,7)"),
        ("w1(x,1) r2(x,1) m2(1) c1", 1, "before T1 has committed or merged"),
        ("w1(x,1) a1 r2(x,1)", 2, "does not commit"),
        ("w1(x,1) w1(x,2) c1 r2(x,1)", 3, "replaced before it committed"),
        ("w1(x,1) r1(x,0)", 1, "misses its own"),
        ("w1(x,1) r2(x,0) m2(1)", 1, "with which it is merged"),
    ] {
        let violation = violation(Criterion::Opacity, &parse(text));
        assert!(
            violation.event() == Some(at) && violation.to_string().contains(words),
            "{violation}"
        );
    }
}

#[test]
fn a_later_merge_does_not_excuse_a_stale_read() {
    let violation = violation(Criterion::Opacity, &parse("r1(y,0) w3(x,1) c3 r2(x,0) m2(1) c1"));
    assert_eq!(violation.cycle(), [3, 2]);
    assert!(violation.to_string().starts_with("before event 5, m2(1), "), "{violation}");
    assert!(check(&parse("r1(y,0) w3(x,1) c3 m2(1) r2(x,0) c1")).holds());
}

#[test]
fn a_group_answers_for_its_members_reads_between_two_merges() {
    // 6 needs 4 before 3, and 7 needs the opposite. Only merging with the old 1 frees 6.
    let history = parse("begin1 w3(x,1) w4(x,2) c3 c4 r6(x,1) m5(6) r7(x,2) m5(1)");
    let violation = violation(Criterion::Opacity, &history);
    assert!(violation.to_string().starts_with("before event 9, m5(1), "), "{violation}");
}

#[test]
fn a_transaction_starts_at_its_begin() {
    assert!(check(&parse("begin2 w1(x,1) c1 r2(x,0) c2")).holds());
    assert_eq!(violation(Criterion::Opacity, &parse("w1(x,1) c1 begin2 r2(x,0)")).cycle(), [1, 2]);
}

#[test]
fn merges_must_join_separate_groups() {
    assert!(Checker::new(Criterion::MergeForest).check(&parse("m2(1) m4(3) m2(4) c1")).holds());
    assert_eq!(violation(Criterion::MergeForest, &parse("m2(1) m3(2) m1(3)")).event(), Some(2));
}

/// Overlapping increments of a thousand counters, each by a merged pair, with `middle` halfway.
/// `middle` may use the transactions and variables below 10.
fn long_history(events: usize, middle: &str) -> History {
    let mut history = History::new();
    let mut counters = [0; 1000];
    let rounds = events as u64 / 5;
    for round in 0..rounds {
        let (tx, counter) = (12 + 2 * round, &mut counters[round as usize % 1000]);
        let var = 10 + round % 1000;
        *counter += 1;
        let mut events = vec![
            Event::read(tx, var, *counter - 1),
            Event::commit(tx - 2),
            Event::read(tx + 1, var, *counter - 1),
            Event::merge(tx + 1, tx),
            Event::write(tx + 1, var, *counter),
        ];
        if round == rounds / 2 {
            events.extend(parse(middle).events());
        }
        events.into_iter().for_each(|event| history.push(event).unwrap());
    }
    history
}

#[test]
fn a_million_events_in_commit_order_need_no_search() {
    let checker = Checker::new(Criterion::Opacity).search_limit(0);
    assert!(checker.check(&long_history(1_000_000, "")).holds());
}

#[test]
fn one_anomaly_in_a_long_history_is_decided() {
    assert!(check(&long_history(100_000, "w1(x,1) w2(x,2) c1 c2 r3(x,1) c3")).holds());
    let lost_update = long_history(100_000, "r1(x,0) r2(x,0) w1(x,1) w2(x,2) c1 c2");
    assert_eq!(violation(Criterion::Opacity, &lost_update).cycle(), [1, 2]);
    assert_eq!(Checker::new(Criterion::Opacity).dot(&lost_update).matches("committed").count(), 2);
}

#[test]
fn unrelated_choices_do_not_multiply() {
    // The reader of a block sees one writer's x and the other's y. That forces a choice, which
    // has a good outcome unless both writers wrote both variables.
    let block = |n: u64, also: &str| {
        let (a, b, r) = (3 * n, 3 * n + 1, 3 * n + 2);
        format!(
            "r{r}(z,0) w{a}(x{n},1) w{b}(x{n},2) w{a}({also}{n},1) w{b}(y{n},2) c{a} c{b} \
             r{r}(x{n},1) r{r}(y{n},2) c{r} "
        )
    };
    let soluble: String = (0..60).map(|n| block(n, "u")).collect();
    assert!(check(&parse(&soluble)).holds());
    let torn = violation(Criterion::Opacity, &parse(&(soluble + &block(60, "y"))));
    assert!(torn.cycle().iter().all(|&tx| tx >= 180), "{torn}");
    assert!(torn.to_string().starts_with("every order of the writes"), "{torn}");
}
