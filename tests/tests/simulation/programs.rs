//! Litmus and generated programs have only outcomes that the reference machine allows under the same
//! rule of merging, so a missed meeting shows as `blocked`. Their histories are opaque.

use std::cell::RefCell;
use std::fs;
use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;
use stm_atm::{Exception, Misuse, Options, itm};
use stm_check::generate;
use stm_check::litmus::{Body, Ending, Outcome, Program, Thread, Transaction};
use stm_check::real::interpreter::Interpreter;
use stm_check::record::Recorder;
use stm_check::reference::{DEFAULT_LIMIT, Merge, explore_with};
use stm_test_support::litmus_programs;
use stm_tests::forever;
use stm_tests::simulator::{Machine, Plan, Simulator, atomic, atomically, sleep};

use crate::loads::{EVENTUALLY, ms, pause};

const PLAN: Plan = Plan::on(&[Machine::Instant, Machine::Fast, Machine::Loaded, Machine::Stalling])
    .needing_search();

/// Mostly none, so that transactions race; and sometimes enough for the others to come to rest.
fn delay(rng: &mut Rng) -> Duration {
    [ms(0), ms(0), ms(0), ms(1), ms(20), ms(3000)][rng.usize(..6)]
}

async fn transact(
    mut options: Options,
    rng: &mut Rng,
    interpreter: &Interpreter,
    transaction: &'static Transaction,
) -> Ending {
    sleep(delay(rng)).await;
    if transaction.cancellable && rng.bool() {
        options = options.timeout(delay(rng));
    }
    if transaction.alone {
        options = options.alone();
    }
    let result = match &transaction.body {
        Body::Atomic(code) => {
            let between = pause([ms(0), ms(0), ms(2)][rng.usize(..3)]);
            atomic(&options, interpreter.open(code, Some(between))).await
        }
        Body::Atomically(code) => atomically(&options, itm(|tx| interpreter.plain(tx, code))).await,
        other => unimplemented!("{other:?}"),
    };
    match Interpreter::ending(result) {
        Ok(ending) => ending,
        Err(Exception::TimedOut) => Ending::Cancelled,
        Err(Exception::Misuse(Misuse::NeverWakes)) => Ending::Blocked,
        Err(other) => panic!("the program does not throw this: {other}"),
    }
}

/// Gives the thread's endings so far, with `Blocked` for a transaction that is under way.
fn start(
    sim: &Simulator,
    interpreter: Interpreter,
    thread: &'static Thread,
    merge: Merge,
) -> Rc<RefCell<Vec<Ending>>> {
    let (endings, mut rng) = (Rc::new(RefCell::new(Vec::new())), sim.rng());
    let so_far = endings.clone();
    sim.spawn(async move |options| {
        let options = options.name(&*thread.name);
        let options =
            if merge == Merge::OnConflict { options.merge_on_conflict() } else { options };
        for (at, transaction) in thread.transactions.iter().enumerate() {
            so_far.borrow_mut().push(Ending::Blocked);
            match transact(options.clone(), &mut rng, &interpreter, transaction).await {
                Ending::Blocked => break,
                ending => so_far.borrow_mut()[at] = ending,
            }
        }
    });
    endings
}

fn run(sim: &Simulator, program: &'static Program, merge: Merge) -> Outcome {
    let recorder = Recorder::new();
    sim.set_monitor(recorder.monitor());
    let interpreter = Interpreter::new(program);
    let threads =
        program.threads.iter().map(|thread| start(sim, interpreter.clone(), thread, merge));
    let endings: Vec<_> = threads.collect();
    sim.within(EVENTUALLY, || sim.run_until_rest());
    recorder.check().unwrap_or_else(|fault| panic!("{fault}"));
    interpreter.outcome(program, endings.iter().map(|endings| endings.take()).collect())
}

fn check_litmus(merge: Merge) {
    for path in litmus_programs() {
        let program = forever(fs::read_to_string(&path).unwrap().parse().unwrap());
        let allowed = forever(explore_with(program, merge, DEFAULT_LIMIT).unwrap().outcomes);
        // The file has the outcomes of the paper's rule, which include those from need.
        let listed = fs::read_to_string(path.with_extension("outcomes")).unwrap();
        // Shown only on failure, where the last one names the program.
        println!("{}", path.display());
        PLAN.seeds(2).run(move |sim| {
            let outcome = run(sim, program, merge);
            assert!(allowed.contains(&outcome), "not allowed: {outcome}");
            let outcome = outcome.to_string();
            assert!(listed.lines().any(|line| line == outcome), "not listed: {outcome}");
        });
    }
}

fn check_generated(generate: fn(u64) -> Program, merge: Merge) {
    PLAN.seeds(100).run(move |sim| {
        let program = forever(generate(sim.seed()));
        let allowed = explore_with(program, merge, DEFAULT_LIMIT).unwrap().outcomes;
        let outcome = run(sim, program, merge);
        assert!(allowed.contains(&outcome), "not allowed: {outcome}\n{program}");
    });
}

#[test]
fn litmus_programs_stay_within_their_outcomes_from_need() {
    check_litmus(Merge::FromNeed);
}

#[test]
fn litmus_programs_stay_within_their_outcomes_on_conflict() {
    check_litmus(Merge::OnConflict);
}

#[test]
fn generated_programs_stay_within_their_outcomes_from_need() {
    check_generated(generate::program, Merge::FromNeed);
}

#[test]
fn generated_programs_stay_within_their_outcomes_on_conflict() {
    check_generated(generate::program, Merge::OnConflict);
}

#[test]
fn generated_programs_with_containers_stay_within_their_outcomes_from_need() {
    check_generated(generate::program_with_containers, Merge::FromNeed);
}

#[test]
fn generated_programs_with_containers_stay_within_their_outcomes_on_conflict() {
    check_generated(generate::program_with_containers, Merge::OnConflict);
}

/// The search gives up on a member whose turn takes too long, and must come back to it.
#[test]
fn the_one_order_that_works_is_found_despite_stalls() {
    let program: &Program = forever(
        "var x = 2
        thread a { atomic { isolated { x := x * 2 } isolated { x := x * 2 + 3 } isolated { check x == 23 } } }
        thread b { atomic { isolated { x := x * 2 } fork { isolated { check x == 23 } } } }
        thread c { atomic { isolated { x := x + 2 } isolated { check x == 23; x := 0 } } }"
            .parse()
            .unwrap(),
    );
    for &merge in Merge::ALL {
        Plan::on(&[Machine::Stalling]).needing_search().seeds(200).run(move |sim| {
            assert_eq!(run(sim, program, merge).value("x"), Some(0), "{merge}");
        });
    }
}
