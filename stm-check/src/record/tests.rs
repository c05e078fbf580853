//! Tapes that a faulty engine would leave, each beside a twin that passes.

use stm_atm::seam::tape::{Install, Origin, Read, Var, Written};

use super::*;

const X: Serial = 100;
const Y: Serial = 101;
const OLD: Origin = Origin::Version(0);

fn var(serial: Serial) -> Var {
    Var { serial, name: None }
}

fn reads(reads: &[(Serial, Origin)]) -> Vec<Read> {
    reads.iter().map(|&(serial, origin)| Read { var: var(serial), origin }).collect()
}

fn writes(writes: &[(Serial, Serial)], is_fresh: bool) -> Vec<Written> {
    let written = |&(serial, write)| Written { var: var(serial), write: Some(write), is_fresh };
    writes.iter().map(written).collect()
}

fn step(read: &[(Serial, Origin)], written: &[(Serial, Serial)]) -> Note {
    Note::Step { participant: 0, reads: reads(read), writes: writes(written, false) }
}

/// `since` counts from after the notes that begin the attempts.
fn view(since: usize, read: &[(Serial, Origin)]) -> Note {
    Note::View { since: since + 3, reads: reads(read) }
}

fn end(fate: Fate, installs: &[(Serial, Serial)]) -> Note {
    let install = |&(serial, write)| Install { var: var(serial), write, version: 16 };
    Note::Ended { fate, installs: installs.iter().map(install).collect() }
}

fn verdict<const N: usize>(notes: [(Serial, Note); N]) -> String {
    let began = |n| (n, Note::Began { transaction: n, name: None, is_open: true });
    let notes: Vec<_> = (1..=3).map(began).chain(notes).collect();
    let result = Versions::of(&notes).and_then(|versions| judge(&notes, &versions));
    result.map_or_else(|fault| fault.to_string(), |_| "passes".to_owned())
}

#[test]
fn a_view_has_all_of_a_step_or_none() {
    let sees = |x, y| verdict([(1, step(&[], &[(X, 7), (Y, 8)])), (2, view(0, &[(X, x), (Y, y)]))]);
    assert_eq!(sees(OLD, OLD), "passes");
    assert_eq!(sees(Origin::Draft(7), Origin::Draft(8)), "passes");
    assert!(sees(Origin::Draft(7), OLD).contains("no moment"));
}

#[test]
fn a_view_has_its_own_groups_steps() {
    let by = |reader| verdict([(1, step(&[], &[(X, 7)])), (reader, view(1, &[(X, OLD)]))]);
    assert_eq!(by(2), "passes");
    assert!(by(1).contains("no moment"));
}

#[test]
fn a_view_has_nothing_of_a_group_that_ended_before_it() {
    let since = |since| {
        let late = view(since, &[(X, Origin::Draft(7))]);
        verdict([(1, step(&[], &[(X, 7)])), (1, end(Fate::Aborted, &[])), (2, late)])
    };
    assert_eq!(since(1), "passes");
    assert!(since(2).contains("no moment"));
}

#[test]
fn a_step_sees_no_commit_that_contradicts_its_earlier_ones() {
    let by = |reader| {
        verdict([
            (1, step(&[(X, OLD)], &[])),
            (2, Note::Wrote(writes(&[(X, 7), (Y, 8)], false))),
            (2, end(Fate::Committed, &[(X, 7), (Y, 8)])),
            (reader, view(0, &[(Y, Origin::Version(16))])),
        ])
    };
    assert_eq!(by(3), "passes");
    assert!(by(1).contains("no moment"));
}

#[test]
fn a_run_may_miss_only_those_writes_of_its_group_that_came_after_its_start() {
    let since = |since| {
        verdict([
            (1, step(&[], &[(X, 7)])),
            (2, Note::Wrote(writes(&[(Y, 8)], false))),
            (2, end(Fate::Committed, &[(Y, 8)])),
            (1, view(since, &[(X, OLD), (Y, Origin::Version(16))])),
        ])
    };
    assert_eq!(since(0), "passes");
    assert!(since(2).contains("no moment"));
}

#[test]
fn a_step_merges_with_whoever_holds_what_it_touches() {
    let into = |into| {
        let merge = Note::Merged { into: Some(into) };
        verdict([(1, step(&[(X, OLD)], &[])), (2, merge), (2, step(&[(X, OLD)], &[(X, 7)]))])
    };
    assert_eq!(into(1), "passes");
    assert!(into(3).contains("did not merge"));
}

#[test]
fn an_abort_keeps_writes_to_fresh_variables_only() {
    let fresh = |is_fresh| {
        let step =
            Note::Step { participant: 0, reads: vec![], writes: writes(&[(X, 7)], is_fresh) };
        verdict([(1, step), (1, end(Fate::Aborted, &[(X, 7)]))])
    };
    assert_eq!(fresh(true), "passes");
    assert!(fresh(false).contains("kept a write"));
}

#[test]
fn a_step_that_counts_reads_no_strangers_write() {
    let notes = [(1, step(&[], &[(X, 7)])), (2, step(&[(X, Origin::Draft(7))], &[]))];
    assert!(verdict(notes).contains("not opaque"));
}

#[test]
fn a_single_step_reads_past_a_writer_even_if_it_throws_or_commits_to_a_pool() {
    let (write, read) = (|| (1, step(&[], &[(X, 7)])), || (2, step(&[(X, OLD)], &[])));
    let run_ends = || (2, view(1, &[(X, OLD)]));
    assert_eq!(verdict([write(), read(), run_ends(), (2, end(Fate::Aborted, &[]))]), "passes");
    let pool = || (2, step(&[(Y, OLD)], &[(Y, 8)]));
    let commit = || (2, end(Fate::Committed, &[(Y, 8)]));
    assert_eq!(verdict([write(), read(), pool(), commit(), run_ends()]), "passes");
    assert!(verdict([write(), read(), run_ends(), pool(), commit()]).contains("did not merge"));
}
