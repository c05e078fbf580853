//! Sizes at which a recursive or quadratic engine would crash, or meet the watchdog.

use stm_atm::{BoxItm, Itm, Tx, atm, choice, isolated, itm, pure, sequence};
use stm_tests::{Host, Job, Language, Tally, everywhere, var};

use crate::actions::*;
use crate::faults::full_on;

const DEEP: i64 = 100_000;

fn isolated_chain(x: Var) -> BoxItm<'static, ()> {
    (0..DEEP).fold(pure(()).boxed(), |chain, _| chain.and_then(move |()| add(x, 1)).boxed())
}

fn open_chain(x: Var) -> Open {
    (0..DEEP).fold(atm::pure(()), |chain, _| chain.and_then(move |()| isolated(add(x, 1))))
}

fn count_down(x: Var, left: i64) -> Open {
    isolated(add(x, 1))
        .and_then(move |()| if left > 1 { count_down(x, left - 1) } else { atm::pure(()) })
}

everywhere! {
    fn a_million_actions_in_sequence(stage) {
        let (x, length) = (var(0), full_on(stage, Host::Thread, 1_000_000));
        for language in Language::BOTH {
            stage.step(language, sequence((0..length).map(|_| add(x, 1)))).commits();
        }
        stage.open(atm::sequence((0..length).map(|_| isolated(add(x, 1))))).commits();
        assert_eq!(x.get(), 3 * length);
    }

    fn deep_chains_of_binds_run(stage) {
        let x = var(0);
        Language::BOTH.into_iter().for_each(|language| stage.step(language, isolated_chain(x)).commits());
        stage.open(open_chain(x)).commits();
        stage.open(count_down(x, DEEP)).commits();
        assert_eq!(x.get(), 4 * DEEP);
    }

    fn deep_chains_of_binds_are_dropped_unrun_or_half_run(stage) {
        let x = var(0);
        stage.spawn(async move |_| drop((isolated_chain(x), open_chain(x)))).join();
        let stuck = (0..DEEP).fold(steps![never()], |chain, _| chain.and_then(move |()| isolated(add(x, 1))));
        let waiter = stage.waiter(stuck);
        stage.rest(1);
        waiter.is_still_waiting();
        assert_eq!(x.get(), 0);
    }

    fn fifty_thousand_alternatives(stage) {
        for language in Language::BOTH {
            let (flags, scratch) = (row(50_000), var(0));
            let alternative = |(at, flag)| add(scratch, 1).and_then(move |()| until(flag, 1)).map(move |()| at);
            let job = stage.step(language, choice(flags.iter().enumerate().map(alternative)));
            stage.rest(1);
            stage.plain(set(&flags[49_999], 1)).commits();
            assert_eq!((job.commits(), scratch.get()), (49_999, 1));
        }
    }
}

/// A waiter ties the two together, so they share the engine's lock and clock.
#[test]
fn a_long_step_beside_traffic_that_does_not_concern_it() {
    stm_tests::watch(&[Host::Thread], |stage| {
        let (cells, busy) = (row(200_000), var(0));
        let neighbour =
            stage.waiter(steps![itm(move |tx| tx.check(tx.read(busy)? + tx.read(&cells[0])? < 0))]);
        stage.rest(1);
        let stream = Stream::start(stage, 1, move |run| async move {
            run.unwatched().open(steps![add(busy, 1)]).await.unwrap()
        });
        let sum = itm(move |tx| cells.iter().map(|cell| tx.read(cell)).sum::<Result<i64, _>>());
        assert_eq!(stage.step(Language::Open, sum).commits(), 0);
        stream.stop();
        neighbour.is_still_waiting();
    });
}

#[test]
fn ten_thousand_tasks_wait_on_one_variable() {
    const TASKS: u64 = 10_000;
    stm_tests::watch(
        &[Host::TokioCurrentThread, Host::TokioMultiThread, Host::LocalPool, Host::ThreadPool],
        |stage| {
            for (waits, writes) in
                Language::BOTH.into_iter().flat_map(|one| Language::BOTH.map(|other| (one, other)))
            {
                let (go, runs) = (var(0), Tally::zero());
                let wait = move |tx: &Tx| {
                    runs.bump();
                    until(go, 1)(tx)
                };
                let waiters: Vec<_> = (0..TASKS).map(|_| stage.step(waits, wait)).collect();
                stage.rest(waiters.len());
                stage.step(writes, set(go, 1)).commits();
                waiters.into_iter().for_each(Job::commits);
                assert!(
                    runs.get() <= 10 * TASKS,
                    "{runs:?} when {waits:?} waits and {writes:?} writes"
                );
            }
        },
    );
}
