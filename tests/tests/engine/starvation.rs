//! Long transactions, groups and old waiters all get their turn; and who gives way to whom.

use std::time::Duration;

use stm_atm::{Atm, Itm, Options, Preference, itm};
use stm_tests::{Event, Host, Job, Language, Runner, Stage, Tally, everywhere, var};

use crate::actions::*;

/// Patience doubles with each loss, so even a crowded machine stays far below this.
const MOST_ATTEMPTS: u64 = 200;

/// Runs `long`, which adds one to each of `cells`, while writers of each kind hammer the first.
fn against_writers<F>(
    stage: &Stage,
    cells: usize,
    long: impl Fn(Runner, &'static [stm_atm::TVar<i64>], Tally) -> F,
) where
    F: Future<Output = stm_tests::Outcome<()>> + Send + 'static,
{
    for (language, alone) in
        [(Language::Plain, false), (Language::Open, false), (Language::Open, true)]
    {
        let (cells, attempts) = (row(cells), Tally::zero());
        let stream = Stream::start(stage, 3, move |run| async move {
            let run = run.with(|options| if alone { options.alone() } else { options });
            run.step(language, add(&cells[0], 1)).await.unwrap();
        });
        stage.spawn(|run| long(run, cells, attempts)).commits();
        assert_eq!(stream.stop() + 1, cells[0].get());
        assert!(cells[1..].iter().all(|cell| cell.get() == 1));
        assert!(
            attempts.get() <= MOST_ATTEMPTS,
            "{attempts:?} against {language:?}, alone: {alone}"
        );
    }
}

fn in_one_step(cells: &'static [stm_atm::TVar<i64>], attempts: Tally) -> impl Itm<()> {
    itm(move |tx| {
        attempts.bump();
        cells.iter().try_for_each(|cell| add(cell, 1)(tx))
    })
}

fn step_by_step(cells: &'static [stm_atm::TVar<i64>], attempts: Tally) -> Open {
    counted(attempts, in_turn(cells.iter().map(|cell| add(cell, 1).boxed()).collect()))
}

/// A holder of `x` that runs until `release`, and gives what it read.
fn running_holder(x: Var, holds: Event, release: Event) -> Open<i64> {
    Atm::new(async move |cx| {
        let seen = cx.isolated(x.read()).await?;
        holds.fire();
        release.wait().await;
        Ok(seen)
    })
}

/// A writer that waits for such a holder's patience hangs the test.
fn endlessly_patient(options: Options) -> Options {
    options.patience(Duration::MAX)
}

everywhere! {
    fn a_long_plain_transaction(stage) {
        against_writers(stage, 10_000, |run, cells, attempts| async move { run.plain(in_one_step(cells, attempts)).await });
    }

    fn a_long_step(stage) {
        against_writers(stage, 10_000, |run, cells, attempts| async move {
            run.step(Language::Open, in_one_step(cells, attempts)).await
        });
    }

    fn a_transaction_of_many_steps(stage) {
        against_writers(stage, 10_000, |run, cells, attempts| async move { run.open(step_by_step(cells, attempts)).await });
    }

    fn a_transaction_of_many_steps_that_is_alone(stage) {
        against_writers(stage, 10_000, |run, cells, attempts| async move {
            run.with(Options::alone).open(step_by_step(cells, attempts)).await
        });
    }

    fn a_transaction_that_outlasts_the_first_patience(stage) {
        against_writers(stage, 1, |run, cells, attempts| async move {
            let slow = step_by_step(cells, attempts).then(async |_, ()| {
                work_for(Duration::from_millis(25)).await;
                Ok(())
            });
            run.with(|options| options.patience(Duration::from_millis(10))).open(slow).await
        });
    }

    fn a_long_transaction_among_newcomers_that_throw(stage) {
        let (cells, attempts) = (row(5000), Tally::zero());
        let stream = Stream::start(stage, 3, move |run| async move {
            run.open(steps![add(&cells[0], 1), oops()]).await.unwrap_err();
        });
        stage.open(step_by_step(cells, attempts)).commits();
        stream.stop();
        assert!(cells.iter().all(|cell| cell.get() == 1));
        assert!(attempts.get() <= MOST_ATTEMPTS, "{attempts:?}");
    }

    fn a_long_reader_sees_a_whole_state(stage) {
        for language in Language::BOTH {
            let cells = row(5000);
            let transfer = add(&cells[0], 1).and_then(move |()| add(&cells[4999], -1));
            let transfer = stm_tests::forever(transfer);
            let stream = Stream::start(stage, 3, move |run| async move { run.plain(transfer).await.unwrap() });
            let sum = itm(move |tx| cells.iter().map(|cell| tx.read(cell)).sum::<Result<i64, _>>());
            assert_eq!(stage.step(language, sum).commits(), 0);
            stream.stop();
        }
    }

    fn a_long_conversation_among_newcomers(stage) {
        let [ping, pong, visits] = zeros();
        let stream = Stream::start(stage, 4, move |run| async move {
            run.open(steps![add(visits, 1), ping.read().map(drop), add(visits, -1)]).await.unwrap();
        });
        let talk = |first: bool| {
            let line = move |_| match first {
                true => [add(ping, 1).boxed(), take(pong).boxed()],
                false => [take(ping).boxed(), add(pong, 1).boxed()],
            };
            stage.open(in_turn((0..200).flat_map(line).collect()))
        };
        [talk(true), talk(false)].into_iter().for_each(Job::commits);
        stream.stop();
        assert_eq!((ping.get(), pong.get(), visits.get()), (0, 0, 0));
    }

    /// Nobody stops before all have had their share, so one that starves hangs the test.
    fn ten_waiters_on_one_permit(stage) {
        for language in Language::BOTH {
            let (permit, satisfied) = (var(1), Tally::zero());
            let waiter = async move |run: Runner| {
                let mut turns = 0;
                while satisfied.get() < 10 {
                    run.step(language, take(permit)).await.unwrap();
                    breathe().await;
                    turns += 1;
                    if turns == 10 {
                        satisfied.bump();
                    }
                    run.step(language, add(permit, 1)).await.unwrap();
                }
            };
            (0..10).map(|_| stage.spawn(waiter)).collect::<Vec<_>>().into_iter().for_each(Job::join);
            assert_eq!(permit.get(), 1);
        }
    }

    fn by_default_a_writer_gives_way_for_a_while(stage) {
        let (x, holds, release, attempts) = (var(0), Event::pending(), Event::pending(), Tally::zero());
        let holder = stage.open(running_holder(x, holds, release));
        holds.block();
        let write = itm(move |tx| {
            attempts.bump();
            tx.write(x, 1)
        });
        stage.plain(write).commits();
        release.fire();
        assert_eq!(holder.commits(), 1);
        assert!(attempts.get() > 1, "the writer did not wait");
    }

    fn a_writer_with_preference_rolls_the_holder_back_at_once(stage) {
        let (x, holds, release) = (var(0), Event::pending(), Event::pending());
        let holder = stage.waiter_with(endlessly_patient, running_holder(x, holds, release));
        holds.block();
        stage.spawn(async move |run| run.with(|options| options.preference(Preference::Writer)).plain(set(x, 1)).await).commits();
        release.fire();
        assert_eq!(holder.commits(), 1);
    }

    fn a_writer_does_not_wait_for_a_stuck_holder(stage) {
        let x = var(0);
        let holder = stage.waiter_with(endlessly_patient, steps![add(x, 5), never()]);
        stage.rest(1);
        stage.spawn_on(Host::Thread, async move |run| run.plain(set(x, 1)).await).commits();
        holder.is_still_waiting();
        assert_eq!(x.get(), 1);
    }
}
