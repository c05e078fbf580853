//! The explorer has no false pass: whatever the real engine does with a generated program, the explorer has found.
//!
//! `STM_FIRST_SEED` and `STM_SEEDS` choose the programs.

mod application;

use std::collections::BTreeSet;
use std::future::ready;
use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures::FutureExt;
use futures::future::{join, join_all};
use quickcheck::{Gen, QuickCheck};
use stm_atm::{Options, Tx};
use stm_check::generate;
use stm_check::real::{Executor, Runner};
use stm_check::record::Recorder;
use stm_check::reference::{DEFAULT_LIMIT, Merge, explore_with};
use stm_check::schedules::{self, Cause, Explorer, Scene};
use stm_test_support::{setting, watched};
use stm_tests::simulator::{self, Machine, Setup, Simulator};

use self::application::{Application, Op, Outcome, Pause, World};

const SLEEP: Duration = Duration::from_millis(40);

fn seeds(count: u64) -> Range<u64> {
    let first = setting("STM_FIRST_SEED", 0);
    first..first + setting("STM_SEEDS", count)
}

/// Runs the check for each seed. It says whether the explorer has exhausted that program, as it must most.
fn for_most(seeds: Range<u64>, check: impl Fn(u64) -> bool + Copy + Send + 'static) {
    let exhausted = seeds.clone().filter(|&seed| watched(move || check(seed))).count();
    println!("{exhausted} of {} were exhausted", seeds.clone().count());
    assert!(4 * exhausted >= 3 * seeds.count(), "only {exhausted} were exhausted");
}

fn litmus_outcomes_are_found(seed: u64) -> bool {
    let generate =
        if seed.is_multiple_of(2) { generate::program } else { generate::program_with_containers };
    let merge = if seed % 8 < 6 { Merge::FromNeed } else { Merge::OnConflict };
    let (program, explorer) = (generate(seed), Explorer::new().limit(2000).samples(0));
    let fail =
        |error: String| -> ! { panic!("STM_FIRST_SEED={seed}, {merge}: {error}\n{program}") };
    let (found, is_exhaustive) =
        schedules::outcomes(&explorer, &program, merge).unwrap_or_else(|error| fail(error));
    let allowed = explore_with(&program, merge, DEFAULT_LIMIT).unwrap().outcomes;
    if let Some(outcome) = found.difference(&allowed).next() {
        fail(format!("the reference machine does not allow {outcome}"));
    }
    // The real engine's outcomes are checked against the reference machine's elsewhere.
    if is_exhaustive && found != allowed {
        let runner = Runner::new().unwrap().merge(merge);
        for run in 0..20 {
            let outcome = runner.run(&program, Executor::Simulator, run).unwrap();
            if !found.contains(&outcome) {
                fail(format!("the explorer has missed {outcome}"));
            }
        }
    }
    is_exhaustive
}

#[test]
fn of_litmus_programs() {
    for_most(seeds(100), litmus_outcomes_are_found);
}

async fn explored(scene: Scene, application: &Application) -> Outcome {
    let pause: Pause = Arc::new(|sleeps| match sleeps {
        true => schedules::sleep(SLEEP).boxed(),
        false => ready(()).boxed(),
    });
    let (world, service) = World::new(application, pause);
    let clients = application.clients.iter().zip(1..).map(async |(client, me)| {
        let options = client.options(Options::new());
        let end = match &client.ops[0] {
            Op::Step(accesses) if client.is_plain => {
                stm_async::atomically_with(&options, |tx| world.step(tx, me, accesses)).await
            }
            _ => {
                stm_async::atomic_with(&options, world.clone().action(me, client.ops.clone())).await
            }
        };
        world.note_end(me, end);
    });
    scene.until_rest(join(stm_async::serve(service), join_all(clients))).await;
    world.outcome()
}

fn simulated(sim: &Simulator, application: &Application) -> Outcome {
    let (rng, is_slow) = (Mutex::new(sim.rng()), sim.seed().is_multiple_of(2));
    // Some delays outlast the engine's patience.
    let pause: Pause = Arc::new(move |sleeps| {
        let delays = [0, 0, 0, 1, 5, if is_slow { 400 } else { 2 }].map(Duration::from_millis);
        simulator::sleep(if sleeps { SLEEP } else { rng.lock().unwrap().choice(delays).unwrap() })
            .boxed()
    });
    let (world, service) = World::new(application, pause.clone());
    let service = sim.service(service);
    let start = |(client, me): (application::Client, u64)| {
        let (world, arrival) = (world.clone(), pause(false));
        sim.spawn(async move |options| {
            arrival.await;
            let options = client.options(options);
            let end = match &client.ops[0] {
                Op::Step(accesses) if client.is_plain => {
                    simulator::atomically(&options, |tx: &Tx| world.step(tx, me, accesses)).await
                }
                _ => simulator::atomic(&options, world.clone().action(me, client.ops)).await,
            };
            world.note_end(me, end);
        })
    };
    let clients: Vec<_> = application.clients.iter().cloned().zip(1..).map(start).collect();
    sim.run_until_rest();
    clients.into_iter().for_each(|client| _ = sim.abort(client));
    sim.abort(service);
    world.outcome()
}

fn application_outcomes_are_found(seed: u64) -> bool {
    let (application, found) = (Application::generate(seed), Mutex::new(BTreeSet::new()));
    let report = Explorer::new().limit(4000).samples(0).reruns(0).explore(async |scene| {
        let outcome = explored(scene, &application).await;
        found.lock().unwrap().insert(outcome);
    });
    let (found, context) =
        (found.into_inner().unwrap(), format!("STM_FIRST_SEED={seed}\n{application:?}"));
    match report {
        Ok(report) if report.is_exhaustive => {}
        Err(failure) if failure.cause() != Cause::Endless => panic!("{failure}\n{context}"),
        _ => return false,
    }
    let machines = [Machine::Fast, Machine::Loaded, Machine::Stalling];
    for (seed, machine) in (0..18).zip(machines.into_iter().cycle()) {
        let (setup, application) =
            (Setup { seed, machine, is_searching: true }, application.clone());
        let outcome = setup.run(move |sim| simulated(sim, &application));
        let all: Vec<_> = found.iter().map(|one| format!("{one:?}")).collect();
        assert!(
            found.contains(&outcome),
            "{context}\nmissed:\n{outcome:?}\nfound:\n{}",
            all.join("\n")
        );
    }
    true
}

#[test]
fn of_applications() {
    for_most(seeds(60), application_outcomes_are_found);
}

#[test]
fn applications_on_the_real_engine_are_opaque() {
    fn is_opaque(program: u64, seed: u64) -> Result<(), String> {
        let application = Application::generate(program);
        Setup { seed, machine: Machine::Loaded, is_searching: true }.run(move |sim| {
            let recorder = Recorder::new();
            sim.set_monitor(recorder.monitor());
            simulated(sim, &application);
            recorder.check().map(drop).map_err(|fault| format!("{fault}\n{application:?}"))
        })
    }

    let (source, tests) = (Gen::from_size_and_seed(1, seeds(0).start), setting("STM_SEEDS", 300));
    let property: fn(u64, u64) -> Result<(), String> = is_opaque;
    QuickCheck::new().rng(source).tests(tests).max_tests(tests).quickcheck(property);
}
