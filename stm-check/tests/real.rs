//! Litmus programs on the real engine.

mod limits;

use std::collections::BTreeSet;
use std::fs;
use std::time::Duration;

use stm_check::generate;
use stm_check::litmus::Program;
use stm_check::real::{Executor, Runner};
use stm_check::record::Recorder;
use stm_check::reference::{DEFAULT_LIMIT, Merge, explore_with};
use stm_test_support::litmus_programs;

use crate::limits::{MAX_NESTING, MAX_OPERATOR_DEPTH};

fn runner() -> Runner {
    Runner::new().unwrap().watchdog(Duration::from_secs(60))
}

fn outcomes(runner: &Runner, text: &str, executor: Executor, runs: u64) -> BTreeSet<String> {
    let program: Program = text.parse().unwrap();
    let counts = runner.outcomes(&program, executor, 0..runs);
    let counts = counts.unwrap_or_else(|error| panic!("on {executor}, {error}\n{program}"));
    counts.keys().map(ToString::to_string).collect()
}

/// Each distinct arrangement of `items`.
fn arrangements(items: &[usize]) -> BTreeSet<Vec<usize>> {
    if items.is_empty() {
        return [Vec::new()].into();
    }
    let ending_with = |at: usize| {
        let rest = arrangements(&[&items[..at], &items[at + 1..]].concat());
        rest.into_iter().map(move |order| [order, vec![items[at]]].concat())
    };
    (0..items.len()).flat_map(ending_with).collect()
}

fn outcomes_of_every_order(runner: &Runner, text: &str, executor: Executor) -> BTreeSet<String> {
    let program: Program = text.parse().unwrap();
    let arrivals: Vec<_> = (program.threads.iter().enumerate())
        .flat_map(|(at, thread)| vec![at; thread.transactions.len()])
        .collect();
    let run = |(order, seed): (Vec<usize>, u64)| {
        let outcome = runner.run_in_order(&program, executor, seed, &order);
        outcome.unwrap_or_else(|error| panic!("{order:?} on {executor}, {error}\n{program}"))
    };
    arrangements(&arrivals).into_iter().zip(0..).map(|case| run(case).to_string()).collect()
}

fn litmus_programs_stay_within_their_outcomes(executor: Executor, merge: Merge) {
    let runner = runner().merge(merge);
    for path in litmus_programs() {
        let text = fs::read_to_string(&path).unwrap();
        let allowed = explore_with(&text.parse().unwrap(), merge, DEFAULT_LIMIT).unwrap().outcomes;
        let allowed: BTreeSet<_> = allowed.iter().map(ToString::to_string).collect();
        let ordered = outcomes_of_every_order(&runner, &text, executor);
        for outcome in outcomes(&runner, &text, executor, 16).union(&ordered) {
            assert!(allowed.contains(outcome), "{path:?} gave {outcome}");
        }
    }
}

#[test]
fn litmus_programs_on_threads_on_conflict() {
    litmus_programs_stay_within_their_outcomes(Executor::Threads, Merge::OnConflict);
}

#[test]
fn litmus_programs_on_threads_from_need() {
    litmus_programs_stay_within_their_outcomes(Executor::Threads, Merge::FromNeed);
}

#[test]
fn litmus_programs_on_tokio_on_conflict() {
    litmus_programs_stay_within_their_outcomes(Executor::Tokio, Merge::OnConflict);
}

#[test]
fn litmus_programs_on_tokio_from_need() {
    litmus_programs_stay_within_their_outcomes(Executor::Tokio, Merge::FromNeed);
}

#[test]
fn litmus_programs_on_both_on_conflict() {
    litmus_programs_stay_within_their_outcomes(Executor::Mixed, Merge::OnConflict);
}

#[test]
fn litmus_programs_on_both_from_need() {
    litmus_programs_stay_within_their_outcomes(Executor::Mixed, Merge::FromNeed);
}

#[test]
fn litmus_programs_on_the_simulator_on_conflict() {
    litmus_programs_stay_within_their_outcomes(Executor::Simulator, Merge::OnConflict);
}

#[test]
fn litmus_programs_on_the_simulator_from_need() {
    litmus_programs_stay_within_their_outcomes(Executor::Simulator, Merge::FromNeed);
}

#[test]
fn on_the_simulator_a_seed_replays_every_event() {
    for &merge in Merge::ALL {
        let (runner, mut varied) = (runner().merge(merge), 0);
        for seed in 0..60 {
            let generate =
                [generate::program, generate::program_with_containers][seed as usize % 2];
            let [first, again, other] = [seed, seed, seed + 1].map(|run| {
                let recorder = Recorder::new();
                let outcome =
                    runner.run_recorded(&generate(seed), Executor::Simulator, run, &recorder);
                (outcome.unwrap(), recorder.history().unwrap().to_string())
            });
            assert_eq!(first, again, "seed {seed}, {merge}");
            varied += usize::from(first != other);
        }
        assert!(varied > 40, "another seed gave another run only {varied} times, {merge}");
    }
}

#[test]
fn threads_arrive_in_every_order() {
    let thread = |n| format!("thread t{n} {{ atomically {{ x := x * 10 + {n} }} }}");
    let text = format!("var x = 0 {}", [1, 2, 3].map(thread).concat());
    for &executor in Executor::ALL {
        assert_eq!(outcomes(&runner(), &text, executor, 200).len(), 6, "on {executor}");
    }
}

#[test]
fn a_given_order_is_kept_and_a_blocked_thread_is_passed_over() {
    let note = |n| format!("atomically {{ x := x * 10 + {n} }}");
    let [one, two, three] = [1, 2, 3].map(note);
    let runner = runner();
    let text = format!("var x = 0 thread a {{ {one} {two} }} thread b {{ {three} }}");
    let waits = format!(
        "var x = 0 thread a {{ atomically {{ check x }} {one} }} thread b {{ {two} {three} }}"
    );
    for (text, order, x) in [
        (&text, &[0, 0, 1][..], "x=123 "),
        (&text, &[0, 1, 0], "x=132 "),
        (&text, &[7, 1], "x=312 "),
        (&waits, &[0, 0, 1, 1], "x=213 "),
    ] {
        for seed in 0..6 {
            let outcome = runner.run_in_order(&text.parse().unwrap(), Executor::Mixed, seed, order);
            let outcome = outcome.unwrap().to_string();
            assert!(outcome.starts_with(x), "{order:?} gave {outcome}");
        }
    }
}

#[test]
fn a_cancellable_transaction_is_cancelled_in_some_runs() {
    let text = "var x = 0
        thread a { cancellable atomic { isolated { x := 1 } isolated { retry } } atomically { x := 2 } }";
    let expected = ["x=0 | a: blocked", "x=2 | a: cancelled, 0"].map(String::from);
    assert_eq!(outcomes(&runner(), text, Executor::Mixed, 40), expected.into());
}

#[test]
fn leaks_show_what_the_abort_left() {
    let text = "thread a {
        atomically { new @c = 1; @c := 2; leak @c }
        atomic { isolated { new @c = 1 } isolated { @c := 3 } fork { leak @c } }
        atomic { isolated { new @c = 1 } isolated { @c := 2; leak @c } }
        atomically { retry }
        atomically { } }";
    let expected = [" | a: leak 2, leak 3, leak 1, blocked".to_owned()];
    assert_eq!(outcomes(&runner(), text, Executor::Mixed, 8), expected.into());
}

#[test]
fn the_deepest_programs_fit_the_stack() {
    let (sum, depth) = (vec!["1"; MAX_OPERATOR_DEPTH].join("+"), MAX_NESTING / 2 - 2);
    let (forks, tries) = ("fork {".repeat(depth), "try {".repeat(depth));
    let (caught, ends) = ("} catch {}".repeat(depth), "}".repeat(depth));
    let text = format!(
        "var x = 0 thread a {{ atomic {{ {forks} isolated {{ {tries} x := {sum} {caught} }} {ends} }} }}"
    );
    let expected = [format!("x={MAX_OPERATOR_DEPTH} | a: 0")];
    assert_eq!(outcomes(&runner(), &text, Executor::Mixed, 4), expected.into());
}

#[test]
fn a_task_may_run_more_programs_than_its_budget_allows() {
    stm_test_support::watched(|| {
        let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
        let (runner, program) =
            (runner(), include_str!("../../tests/litmus/write-skew.atm").parse().unwrap());
        runtime.block_on(async {
            for seed in 0..70 {
                runner.run(&program, Executor::Tokio, seed).unwrap();
            }
        });
    });
}
