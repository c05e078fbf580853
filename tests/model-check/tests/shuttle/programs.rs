//! Litmus programs and generated ones end only as the reference machine allows, under each rule of
//! merging. The model knows exactly when all threads are at rest, so this checks progress as well as
//! safety.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use stm_atm::{CancelToken, Options, Preference, atomic_with, atomically_with};
use stm_check::generate;
use stm_check::litmus::{Body, Ending, Outcome, Program, Transaction};
use stm_check::real::interpreter::Interpreter;
use stm_check::reference::{Merge, explore_with};
use stm_core::seam::sync::thread;
use stm_test_support::setting;

use crate::explore::{draw, executions, explore, moving_clock, seed};

/// Often no time at all, so that transactions race, and sometimes enough for the others to rest.
fn dawdle() {
    if draw(3) == 0 {
        thread::park_timeout(Duration::from_micros(500 << draw(10)));
    }
}

fn transact(interpreter: &Interpreter, options: Options, transaction: &Transaction) -> Ending {
    let options = if transaction.alone { options.alone() } else { options };
    let result = match &transaction.body {
        Body::Atomic(code) => atomic_with(&options, interpreter.open(code, None)),
        Body::Atomically(code) => atomically_with(&options, |tx| interpreter.plain(tx, code)),
        other => panic!("no runner for {other:?}"),
    };
    Interpreter::ending(result).expect("the program threw it")
}

fn run(program: &Arc<Program>, merge: Merge) -> Outcome {
    let interpreter = Interpreter::new(program);
    let endings = Arc::new(Mutex::new(vec![Vec::new(); program.threads.len()]));
    let (mut threads, mut all_tokens) = (Vec::new(), Vec::new());
    for (at, script) in program.threads.iter().enumerate() {
        let tokens: Vec<_> = script.transactions.iter().map(|_| CancelToken::new()).collect();
        all_tokens.extend(tokens.clone());
        for (transaction, token) in script.transactions.iter().zip(tokens.clone()) {
            if transaction.cancellable && draw(4) > 0 {
                threads.push(thread::spawn(move || {
                    dawdle();
                    token.cancel();
                }));
            }
        }
        let (program, interpreter, endings) =
            (program.clone(), interpreter.clone(), endings.clone());
        threads.push(thread::spawn(move || {
            for (transaction, token) in program.threads[at].transactions.iter().zip(tokens) {
                dawdle();
                let preference = if draw(4) == 0 { Preference::Writer } else { Preference::Reader };
                let options = Options::new().cancel_token(&token).preference(preference);
                let options =
                    if merge == Merge::OnConflict { options.merge_on_conflict() } else { options };
                let ending = transact(&interpreter, options, transaction);
                endings.lock().unwrap()[at].push(ending);
            }
        }));
    }
    thread::await_rest();
    let mut endings = endings.lock().unwrap().clone();
    for (ended, script) in endings.iter_mut().zip(&program.threads) {
        ended.extend((ended.len() < script.transactions.len()).then_some(Ending::Blocked));
    }
    let outcome = interpreter.outcome(program, endings);
    all_tokens.iter().for_each(CancelToken::cancel);
    threads.into_iter().for_each(|thread| thread.join().unwrap());
    outcome
}

/// False if the program is too large for the reference machine.
fn check_program(name: String, program: Program, merge: Merge, executions: u64, seed: u64) -> bool {
    let Ok(report) = explore_with(&program, merge, 200_000) else { return false };
    // So that a deadlock or a panic in the engine names its program too.
    struct Culprit(String);
    impl Drop for Culprit {
        fn drop(&mut self) {
            if std::thread::panicking() {
                eprintln!("{}", self.0);
            }
        }
    }
    let _culprit = Culprit(format!("# {name}, {merge}\n{program}"));
    let program = Arc::new(program);
    explore(executions, seed, moving_clock, move |_| {
        let outcome = run(&program, merge);
        assert!(report.outcomes.contains(&outcome), "{outcome:?} is not in {:#?}", report.outcomes);
    });
    true
}

fn check_litmus_programs(merge: Merge) {
    for path in stm_test_support::litmus_programs() {
        let program = std::fs::read_to_string(&path).unwrap().parse().unwrap();
        let name = path.display().to_string();
        assert!(check_program(name, program, merge, executions() / 20, seed()));
    }
}

fn check_generated_programs(generate: fn(u64) -> Program, merge: Merge) {
    let count = setting("STM_PROGRAMS", 150);
    let first = setting("STM_FIRST_PROGRAM", seed() << 20);
    let checked = (first..first + count).filter(|&number| {
        let name = format!("STM_FIRST_PROGRAM={number} STM_PROGRAMS=1");
        check_program(name, generate(number), merge, 12, number)
    });
    assert!(checked.count() as u64 * 10 >= count * 9, "too many programs were too large");
}

#[test]
fn litmus_programs_from_need() {
    check_litmus_programs(Merge::FromNeed);
}

#[test]
fn litmus_programs_on_conflict() {
    check_litmus_programs(Merge::OnConflict);
}

#[test]
fn generated_programs_from_need() {
    check_generated_programs(generate::program, Merge::FromNeed);
}

#[test]
fn generated_programs_on_conflict() {
    check_generated_programs(generate::program, Merge::OnConflict);
}

#[test]
fn generated_programs_with_containers_from_need() {
    check_generated_programs(generate::program_with_containers, Merge::FromNeed);
}

#[test]
fn generated_programs_with_containers_on_conflict() {
    check_generated_programs(generate::program_with_containers, Merge::OnConflict);
}

fn check_text(text: &str) {
    for &merge in Merge::ALL {
        assert!(check_program(String::new(), text.parse().unwrap(), merge, executions(), seed()));
    }
}

/// Both forks may queue for the stranger's permits. If the greedy one gets them, the other no longer queues
/// but waits, and must find that out, or else nobody tries the order that works.
#[test]
fn a_queuer_hears_that_its_sibling_has_taken_the_permits() {
    check_text(
        "semaphore s = 2
        thread a { atomic { isolated { acquire s 2 } isolated { release s 2 } } }
        thread b { atomic { fork { isolated { acquire s 2 } } isolated { acquire s; release s } } }",
    );
}

/// A step sees all the offers at a pool together, and here that is one too many.
#[test]
fn a_count_of_messages_finds_the_givers_that_make_it_right() {
    check_text(
        "mailbox m = []
        thread a { atomic { isolated { put 1 into m } isolated { check m == 2 } } }
        thread b { atomic { isolated { put 2 into m } isolated { check m == 2 } } }
        thread c { atomic { isolated { put 3 into m } isolated { check m == 2 } } }",
    );
}

/// Rolling back the holder would not help the other, so it must not be done again and again.
#[test]
fn one_who_refuses_a_held_message_leaves_its_holder_in_peace() {
    check_text(
        "mailbox m = [2]
        thread a { atomically { take $v from m where $v == 3 } }
        thread b { atomic { isolated { take $v from m; put 4 into m } isolated { take $v from m } isolated { check 0 } } }",
    );
}

/// Another message is free, so the queuer gets no turn, and the holder may be the quicker each time.
#[test]
fn a_stuck_holder_does_not_take_its_message_back_for_ever() {
    check_text(
        "mailbox m = [1,2]
        thread a { atomic { isolated { take $v from m where $v == 2 } } }
        thread b { atomic { isolated { take $v from m where $v == 2 } isolated { check 0 } } }",
    );
}
