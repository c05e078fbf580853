//! What merging from need leaves out, in the reference machine and on the real engine.

use std::collections::BTreeSet;
use std::fs;

use stm_check::generate::{program, program_with_containers};
use stm_check::litmus::{Outcome, Program};
use stm_check::properties::Properties;
use stm_check::reference::{DEFAULT_LIMIT, Merge, explore_with, schedule_with};
use stm_test_support::litmus_programs;

const GENERATORS: [fn(u64) -> Program; 2] = [program, program_with_containers];

fn outcomes(program: &Program, merge: Merge) -> BTreeSet<Outcome> {
    let report = explore_with(program, merge, DEFAULT_LIMIT);
    report.unwrap_or_else(|error| panic!("{error}:\n{program}")).outcomes
}

/// The outcomes that only merging on conflict allows. Merging from need must allow no new one.
fn lost(program: &Program) -> Vec<Outcome> {
    let (all, kept) = (outcomes(program, Merge::OnConflict), outcomes(program, Merge::FromNeed));
    assert!(kept.is_subset(&all) && !kept.is_empty(), "{program}");
    all.difference(&kept).cloned().collect()
}

#[track_caller]
fn assert_split(text: &str, kept: &[&str], left_out: &[&str]) {
    let program = text.parse().unwrap();
    let from_need = outcomes(&program, Merge::FromNeed);
    assert_eq!(Vec::from_iter(from_need.iter().map(ToString::to_string)), kept);
    assert_eq!(Vec::from_iter(lost(&program).iter().map(ToString::to_string)), left_out);
}

#[test]
fn only_two_litmus_programs_lose_an_outcome() {
    let mut losses = Vec::new();
    for path in litmus_programs() {
        let program = fs::read_to_string(&path).unwrap().parse().unwrap();
        let name = path.file_stem().unwrap().to_str().unwrap();
        losses.extend(lost(&program).iter().map(|outcome| format!("{name}: {outcome}")));
    }
    let expected = [
        "leaked-exception: x=0 never=0 | stuck: blocked | v: throw 1",
        "open-sees-tentative: from=6 to=4 | transfer: 0 | auditor: 6",
    ];
    assert_eq!(losses, expected);
}

#[test]
fn transactions_that_never_wait_lose_no_update() {
    let add = "atomic { isolated { $seen := x } isolated { x := $seen + 1 } }";
    assert_split(
        &format!("var x = 0 thread a {{ {add} }} thread b {{ {add} }}"),
        &["x=2 | a: 0 | b: 0"],
        &["x=1 | a: 0 | b: 0"],
    );
}

/// If `x` is set only for a while inside a transaction, `b` must merge with that one to commit.
const WATCHER: &str = "var x = 0 thread b { atomic { isolated { check x } } }";

#[test]
fn one_that_waits_gets_nothing_from_one_that_does_not() {
    assert_split(
        &format!(
            "{WATCHER} thread a {{ atomic {{ isolated {{ x := 1 }} isolated {{ x := 0 }} }} }}"
        ),
        &["x=0 | b: blocked | a: 0"],
        &["x=0 | b: 0 | a: 0"],
    );
}

#[test]
fn a_fork_anywhere_lets_a_transaction_merge() {
    for end in
        ["fork { isolated { x := 0 } }", "isolated { x := 0 } try { if 0 { fork { } } } catch { }"]
    {
        assert_split(
            &format!("{WATCHER} thread a {{ atomic {{ isolated {{ x := 1 }} {end} }} }}"),
            &["x=0 | b: 0 | a: 0", "x=0 | b: blocked | a: 0"],
            &[],
        );
    }
}

#[test]
fn need_counts_from_when_a_thread_comes_to_its_transaction() {
    let gated = "atomic { isolated { x := 1 } isolated { check go; x := 0 } }";
    let with = |go, threads: String| format!("{WATCHER} var go = {go} {threads}");
    // It may merge while the gate is shut, and commit after that has opened.
    assert_split(
        &with(0, format!("thread a {{ {gated} }} thread c {{ atomically {{ go := 1 }} }}")),
        &["x=0 go=1 | b: 0 | a: 0 | c: 0", "x=0 go=1 | b: blocked | a: 0 | c: 0"],
        &[],
    );
    // The need may also arise after it has arrived.
    let flicker = "atomically { go := 0 } atomically { go := 1 }";
    assert_split(
        &with(1, format!("thread a {{ {gated} }} thread c {{ {flicker} }}")),
        &["x=0 go=1 | b: 0 | a: 0 | c: 0, 0", "x=0 go=1 | b: blocked | a: 0 | c: 0, 0"],
        &[],
    );
    // The gate was shut only for the thread's earlier transaction, whose need is not inherited.
    let earlier = "atomic { isolated { check go } }";
    assert_split(
        &with(
            0,
            format!("thread a {{ {earlier} {gated} }} thread c {{ atomically {{ go := 1 }} }}"),
        ),
        &["x=0 go=1 | b: blocked | a: 0, 0 | c: 0"],
        &["x=0 go=1 | b: 0 | a: 0, 0 | c: 0"],
    );
}

#[test]
fn one_that_an_unlucky_take_would_block_may_merge() {
    let with = |guard| {
        format!(
            "var x = 0 mailbox m = [1, 2]
             thread a {{ atomic {{
               isolated {{ take $v from m {guard}; x := 1 }} isolated {{ check $v == 2 || x == 2; x := 0 }}
             }} }}
             thread b {{ atomically {{ check x; x := 2 }} }}"
        )
    };
    let (lucky, helped) = ("x=0 m=[1] | a: 0 | b: blocked", "x=0 m=[1] | a: 0 | b: 0");
    assert_split(&with(""), &[helped, lucky, "x=0 m=[2] | a: 0 | b: 0"], &[]);
    assert_split(&with("where $v == 2"), &[lucky], &[helped]);
}

#[test]
fn need_does_not_make_an_alone_transaction_merge() {
    let text = "var x = 0
        thread a { alone atomic { isolated { x := 1 } isolated { check x == 2 } } }
        thread b { atomically { check x; x := 2 } }";
    assert_split(text, &["x=0 | a: blocked | b: blocked"], &[]);
    assert_split(&text.replace("alone", ""), &["x=2 | a: 0 | b: 0"], &[]);
}

#[test]
fn programs_that_cannot_wait_or_fork_have_only_their_serial_outcomes() {
    let is_free = |program: &Program| {
        let text = program.to_string();
        ["fork", "retry"].iter().all(|word| !text.contains(word))
    };
    let without_waits = |seed| program(seed).to_string().replace("check ", "$waited := ");
    let programs = (0..300).map(|seed| without_waits(seed).parse().unwrap()).filter(is_free);
    let mut differing = 0;
    for program in programs {
        let mut serial = program.clone();
        let transactions = serial.threads.iter_mut().flat_map(|thread| &mut thread.transactions);
        transactions.for_each(|transaction| transaction.alone = true);
        let expected = outcomes(&serial, Merge::OnConflict);
        assert_eq!(outcomes(&program, Merge::FromNeed), expected, "{program}");
        differing += usize::from(outcomes(&program, Merge::OnConflict) != expected);
    }
    assert!(differing >= 30, "merging mattered in only {differing} programs");
}

#[test]
fn an_outcome_has_a_schedule_from_need_only_if_it_is_kept() {
    for program in (0..30).flat_map(|seed| GENERATORS.map(|generate| generate(seed))) {
        let kept = outcomes(&program, Merge::FromNeed);
        for outcome in kept.iter().take(3).chain(lost(&program).iter().take(3)) {
            let found = schedule_with(&program, outcome, Merge::FromNeed, DEFAULT_LIMIT).unwrap();
            assert_eq!(found.is_some(), kept.contains(outcome), "{outcome}\n{program}");
        }
    }
}

/// The programs of the first 500 seeds on which the two rules differ.
fn telling_programs(generate: fn(u64) -> Program) -> Vec<Program> {
    (0..500).map(generate).filter(|program| !lost(program).is_empty()).collect()
}

#[test]
fn the_rules_differ_on_a_fair_share_of_generated_programs() {
    let [plain, with_containers] = GENERATORS.map(|generate| telling_programs(generate).len());
    assert!(plain >= 100 && with_containers >= 50, "{plain} and {with_containers} of 500");
}

#[test]
fn where_the_rules_differ_the_engine_merges_only_from_need() {
    let programs = GENERATORS.map(telling_programs).concat();
    let count = programs.len() as u64;
    let properties = Properties::new().unwrap().merge(Merge::FromNeed);
    let found = properties.check_generated(|seed| programs[seed as usize].clone(), 0..count, 32);
    let found = found.unwrap_or_else(|failure| panic!("{failure}"));
    assert!(found.programs == count && found.merged > 0, "{found}");
}

#[track_caller]
fn assert_sound(text: &str, seeds: std::ops::Range<u64>) {
    let (program, properties) = (text.parse().unwrap(), Properties::new().unwrap());
    for seed in seeds {
        let found = properties.check(&program, seed).unwrap_or_else(|failure| panic!("{failure}"));
        assert_eq!(found.programs, 1);
    }
}

/// The count is 4 only between the two releases, which the search must try although nobody queues.
#[test]
fn a_count_is_seen_between_two_steps_of_a_dealer() {
    let text = "
        semaphore s = 3
        thread a { atomic { isolated { release s 2 } isolated { release s 2 } isolated { acquire s 8 } } }
        thread b { atomic { isolated { acquire s; check s == 4 } isolated { release s 3 } } }
    ";
    assert_sound(text, 102_280..102_292);
}

/// A taker and its stuck giver come to rest, and only then does another giver make its offer.
#[test]
fn a_resting_group_is_reviewed_when_a_search_waits_for_it() {
    let text = "
        var x = 1  var y = 1  semaphore s = 0  semaphore t = 0
        thread a {
          atomic { try { fork { isolated { $result := x; release t } } isolated { check s == 0; release t 2 } throw 9 } catch { } }
          atomic { isolated { release s 2 } isolated { $result := x; acquire s 3 } }
        }
        thread b { atomic { isolated { release s 2 } isolated { $result := x; acquire s 3 } } }
        thread c {
          atomic {
            isolated { release s }
            isolated { try { check x == -1; $result := 1; throw 1 } catch { check t == 0 } }
          }
        }
    ";
    assert_sound(text, 100_100..100_104);
}

/// `a` and `c` first get stuck in the wrong order, and start again one at a time. The search that `a` then
/// begins must wait for `c`.
#[test]
fn a_search_waits_for_a_member_that_is_benched() {
    let text = "
        var y = 0  var z = 0
        thread a { atomic { isolated { y := 2 } isolated { check z == 3; y := y + 3 } } }
        thread b { atomic { fork { isolated { z := y; check z != z } } } }
        thread c { atomic { fork { fork { isolated { check y == 2; z := 3 } } isolated { check z == 3; z := 6 } } } }
    ";
    assert_sound(text, 0..24);
}

/// Only a trial of `b` and `c` shows that `c` writes what `a` waits for, and that trial makes `a` start again.
#[test]
fn a_search_that_reaches_a_running_transaction_is_repeated_with_it() {
    let text = "
        var x = 0  var y = 1  var z = 2
        thread a { atomic { isolated { x := 2 } isolated { check x == 5 } } }
        thread b { atomic { isolated { either { check x; y := 0 } or { } } isolated { check y == 0; z := z * 2 + 1 } } }
        thread c { atomic { fork { isolated { z := z + 1 } } isolated { check z == 7; x := x * 2 + 1 } } }
    ";
    assert_sound(text, 0..24);
}
