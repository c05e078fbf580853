//! Reader and writer preference: the paper's running example, and what the checker finds.

use stm_check::models::algorithms::Workload;
use stm_check::models::preference::{Calculus, Move, Policy, Rule};

const RUNNING_EXAMPLE: [&str; 2] = ["rd(y).rd(x).wr(z)", "rd(z).wr(x)"];
const LIMIT: usize = 1_000_000;

fn last_move(calculus: Calculus<'_>, schedule: &[usize]) -> (Move, String) {
    let (applied, after) = calculus.follow(schedule).unwrap().pop().unwrap();
    (applied, calculus.show(&after))
}

#[test]
fn under_reader_preference_the_writer_gives_way() {
    let workload = Workload::new(RUNNING_EXAMPLE).unwrap();
    let (applied, after) = last_move(Calculus::new(Policy::Reader, &workload), &[0, 0, 1, 0]);
    assert_eq!(applied.rule, Rule::ReaderRollsWriter);
    assert_eq!(
        after,
        "t1:[^rd(y).rd(x).wr(z)]{} | t2:[rd(z).^wr(x)]{} || <x,{},{}> || <y,{},{}> || <z,{},{t2}>"
    );
}

#[test]
fn under_writer_preference_the_reader_gives_way() {
    let workload = Workload::new(RUNNING_EXAMPLE).unwrap();
    let (applied, after) = last_move(Calculus::new(Policy::Writer, &workload), &[0, 0, 1, 0]);
    assert_eq!(applied.rule, Rule::WriterRollsReaders);
    assert_eq!(
        after,
        "t1:[rd(y).rd(x).wr(z)^]{} | t2:[^rd(z).wr(x)]{} \
         || <x,{},{t1}> || <y,{},{t1}> || <z,{t1},{}>"
    );
}

#[test]
fn a_reader_commits_after_its_writer_and_rolls_back_with_it() {
    let workload = Workload::new(["w(x) w(z)", "r(x) w(y)", "r(y)", "w(z)"]).unwrap();
    for policy in [Policy::Reader, Policy::Writer] {
        let calculus = Calculus::new(policy, &workload);
        let early = calculus.follow(&[0, 1, 1, 1]).unwrap_err();
        assert_eq!(early.to_string(), "move 4: t2 waits for a writer to commit");
        assert_eq!(last_move(calculus, &[0, 1, 1, 0, 0, 1]).0.rule, Rule::Commit);
        let chain = [0, 1, 1, 2, 3, 0];
        assert_eq!(last_move(calculus, &chain).0.rolled_back, [0, 1, 2]);
        assert_eq!(last_move(calculus.shallow_rollback(), &chain).0.rolled_back, [0, 1]);
    }
}

#[test]
fn both_policies_are_strictly_serializable_and_neither_is_opaque() {
    for texts in [
        &RUNNING_EXAMPLE[..],
        &["w(x) r(y) w(x)", "r(x) w(y) r(x)"],
        &["r(y) w(x)", "r(x)", "w(y)"],
        &["w(x) w(x)", "r(x) w(y)", "r(y)"],
    ] {
        let workload = Workload::new(texts).unwrap().restarts(1);
        for policy in [Policy::Reader, Policy::Writer] {
            let calculus = Calculus::new(policy, &workload);
            let shallow = calculus.shallow_rollback().enumerate(LIMIT).unwrap();
            assert_eq!(shallow.not_strictly_serializable.count, 0, "{shallow}");
            let census = calculus.enumerate(LIMIT).unwrap();
            assert_eq!(census.not_strictly_serializable.count + census.undecided, 0, "{census}");
            let (_, violation) = census.not_opaque.witness.unwrap();
            assert!(violation.to_string().contains("reads from T"), "{violation}");
        }
    }
}

#[test]
fn transactions_that_read_each_other_never_commit() {
    let crossed = Workload::new(["w(x) r(y)", "w(y) r(x)"]).unwrap();
    let example = Workload::new(RUNNING_EXAMPLE).unwrap();
    for policy in [Policy::Reader, Policy::Writer] {
        let moves = Calculus::new(policy, &crossed).dead_end(LIMIT).unwrap().unwrap();
        assert!(moves.iter().map(|applied| applied.rule).eq([Rule::Write; 2]), "{moves:?}");
        assert_eq!(Calculus::new(policy, &example).dead_end(LIMIT), Ok(None));
    }
}

#[test]
fn w_pref_as_printed_can_trap_the_running_example() {
    let workload = Workload::new(RUNNING_EXAMPLE).unwrap();
    let calculus = Calculus::new(Policy::Writer, &workload).shallow_rollback();
    let moves = calculus.dead_end(LIMIT).unwrap().unwrap();
    assert_eq!(moves.last().unwrap().rule, Rule::WriterRollsReaders, "{moves:?}");
}
