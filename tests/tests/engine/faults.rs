//! Races that other STMs have lost.

use stm_atm::{Itm, Tx, itm};
use stm_tests::{Event, Host, Job, Language, Runner, Stage, Tally, everywhere, var};

use crate::actions::*;

/// The stated size on one host, and a fiftieth of it elsewhere.
pub(crate) fn full_on(stage: &Stage, host: Host, size: i64) -> i64 {
    if stage.is_all(host) { size } else { size / 50 }
}

fn pass_the_turn(stage: &Stage, language: Language, passes: i64) {
    let (turn, pulse) = (var(0), stage.pulse());
    let player = |me| {
        stage.spawn(async move |run: Runner| {
            let run = run.unwatched();
            for pass in (me..passes).step_by(2) {
                run.step(language, until(turn, pass).and_then(|()| add(turn, 1))).await.unwrap();
                pulse.bump();
            }
        })
    };
    [player(0), player(1)].into_iter().for_each(Job::join);
    assert_eq!(turn.get(), passes);
}

everywhere! {
    fn a_commit_between_the_read_and_the_retry_is_not_lost(stage) {
        for language in Language::BOTH {
            let (x, has_read, has_committed) = (var(0), Event::pending(), Event::pending());
            let reader = stage.step(language, move |tx: &Tx| {
                let seen = tx.read(x)?;
                has_read.fire();
                has_committed.block();
                tx.check(seen == 1)
            });
            has_read.block();
            stm_atm::atomically(set(x, 1)).unwrap();
            has_committed.fire();
            reader.commits();
        }
    }

    fn a_turn_is_passed_a_million_times_in_plain_transactions(stage) {
        pass_the_turn(stage, Language::Plain, full_on(stage, Host::Thread, 1_000_000));
    }

    fn a_turn_is_passed_a_million_times_in_open_transactions(stage) {
        pass_the_turn(stage, Language::Open, full_on(stage, Host::Thread, 1_000_000));
    }

    fn no_increment_is_lost(stage) {
        for language in Language::BOTH {
            let (x, each) = (var(0), full_on(stage, Host::Thread, 100_000));
            let job = async move |run: Runner| {
                let run = run.unwatched();
                for _ in 0..each {
                    run.step(language, x.modify(|n| n + 1)).await.unwrap();
                }
            };
            [job; 4].map(|job| stage.spawn(job)).into_iter().for_each(Job::join);
            assert_eq!(x.get(), 4 * each);
        }
    }

    fn a_torn_view_is_never_seen_and_never_thrown(stage) {
        for (writes, reads) in Language::BOTH.into_iter().flat_map(|one| Language::BOTH.map(|other| (one, other))) {
            let ([x, y], torn) = (zeros(), Tally::zero());
            let both = itm(move |tx| add(x, 1)(tx).and_then(|()| add(y, 1)(tx)));
            let writer = Stream::start(stage, 1, move |run| async move { run.unwatched().step(writes, both).await.unwrap() });
            let compare = itm(move |tx| match tx.read(x)? == tx.read(y)? {
                true => Ok(()),
                false => tx.throw(Oops(torn.bump())),
            });
            stage.spawn(async move |run| {
                let run = run.unwatched();
                for _ in 0..10_000 {
                    run.step(reads, compare).await.unwrap();
                }
            }).join();
            writer.stop();
            assert_eq!(torn.get(), 0);
        }
    }
}
