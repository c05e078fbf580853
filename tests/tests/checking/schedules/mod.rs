//! The explorer of users' own transactions.

mod applications;
mod containers;
mod failures;
mod oracle;
mod polls;
mod traces;

use std::collections::BTreeSet;
use std::fs;
use std::sync::Mutex;
use std::time::Duration;

use futures::future::{join, join_all};
use quickcheck::QuickCheck;
use stm_async::{atomic, atomic_with, atomically, atomically_with};
use stm_atm::{Atm, Exception, Options, TVar};
use stm_check::generate;
use stm_check::litmus::Program;
use stm_check::reference::Merge;
use stm_check::schedules::{Agreement, Cause, Explorer, Failure, Scene, check, compare};
use stm_test_support::{litmus_programs, watched};

/// All that `test` gives under some schedule.
fn results<T: Ord + Send + 'static>(
    test: impl AsyncFn(Scene) -> T + Send + Sync + 'static,
) -> Vec<T> {
    watched(move || {
        let found = Mutex::new(BTreeSet::new());
        let report = check(async |scene| {
            let result = test(scene).await;
            found.lock().unwrap().insert(result);
        });
        assert!(report.is_exhaustive, "{report}");
        found.into_inner().unwrap().into_iter().collect()
    })
}

/// Looks in one step and takes in the next.
fn buy(stock: &TVar<i32>) -> Atm<'_, bool> {
    Atm::new(async |cx| {
        let is_in_stock = cx.isolated(stock.read()).await? > 0;
        if is_in_stock {
            cx.isolated(stock.modify(|left| left - 1)).await?;
        }
        Ok(is_in_stock)
    })
}

fn on_conflict() -> Options {
    Options::new().merge_on_conflict()
}

/// Its buyers merge on conflict, so it can oversell.
async fn shop(scene: Scene, stock: i32, buyers: &[&str]) {
    shop_with(on_conflict(), scene, stock, buyers).await;
}

async fn shop_with(options: Options, scene: Scene, stock: i32, buyers: &[&str]) {
    let stock = scene.var("stock", stock);
    join_all(buyers.iter().map(|&name| atomic_with(&options.clone().name(name), buy(&stock))))
        .await;
    assert!(stock.get() >= 0, "oversold");
}

fn count_up(counter: &TVar<u32>, steps: u32) -> Atm<'_, ()> {
    Atm::new(async move |cx| {
        for _ in 0..steps {
            cx.isolated(counter.modify(|n| n + 1)).await?;
        }
        Ok(())
    })
}

fn agreement(explorer: &Explorer, program: &Program) -> Agreement {
    compare(explorer, program, Merge::OnConflict)
        .unwrap_or_else(|error| panic!("{error}\n{program}"))
}

#[test]
fn litmus_programs_have_exactly_their_outcomes() {
    watched(|| {
        for path in litmus_programs() {
            let program = fs::read_to_string(&path).unwrap().parse().unwrap();
            assert_eq!(agreement(&Explorer::new(), &program), Agreement::Equal, "{path:?}");
        }
    });
}

#[test]
fn generated_programs_have_exactly_their_outcomes() {
    watched(|| {
        let explorer = Explorer::new().limit(200).samples(1);
        let is_equal =
            |seed: &u64| agreement(&explorer, &generate::program(*seed)) == Agreement::Equal;
        let equal = (0..300).filter(is_equal).count();
        assert!(equal >= 200, "only {equal} were exhausted");
    });
}

#[test]
fn generated_programs_with_containers_stay_within_their_outcomes() {
    watched(|| {
        let explorer = Explorer::new().limit(200).samples(1);
        let programs = (0..100).map(generate::program_with_containers);
        let equal = programs.filter(|one| agreement(&explorer, one) == Agreement::Equal).count();
        assert!(equal >= 50, "only {equal} were exhausted");
    });
}

#[test]
fn the_shop_is_sound_unless_its_buyers_merge_on_conflict() {
    let buyers = &["ann", "bob", "cat"];
    results(async |scene| shop_with(Options::new(), scene, 2, buyers).await);
    let merged = watched(|| Explorer::new().explore(async |scene| shop(scene, 2, buyers).await));
    assert_eq!(merged.unwrap_err().cause(), Cause::Panicked);
}

#[test]
fn every_order_of_dependent_steps_is_tried() {
    let orders = results(async |_| {
        let log = &TVar::new(Vec::new());
        let write = |me: u8| {
            atomic_with(
                &on_conflict(),
                Atm::new(async move |cx| {
                    for _ in 0..3 {
                        cx.isolated(|tx| tx.update(log, |log| log.push(me))).await?;
                    }
                    Ok(())
                }),
            )
        };
        join_all([0, 1, 2].map(write)).await;
        log.get()
    });
    assert_eq!(orders.len(), 1680, "9! / 3!³");
}

#[test]
fn independent_steps_are_tried_in_one_order() {
    let report = watched(|| {
        check(async |_| {
            let counters = [0; 3].map(TVar::new);
            join_all(counters.iter().map(|counter| atomic(count_up(counter, 3)))).await;
            assert_eq!(counters.map(|counter| counter.get()), [3; 3]);
        })
    });
    assert!(report.is_exhaustive && report.schedules < 200, "{report}");
    assert_eq!(report.completed, 6, "once for each order of the commits");
}

#[test]
fn samples_follow_the_limit_and_their_seed() {
    let sample = |seed| {
        watched(move || {
            let explorer = Explorer::new().limit(1).seed(seed);
            let report = explorer
                .clone()
                .samples(20)
                .explore(async |scene| shop(scene, 3, &["a", "b", "c"]).await);
            assert!(
                matches!(&report, Ok(one) if !one.is_exhaustive && one.completed == 21),
                "{report:?}"
            );
            let crowd = ["a", "b", "c", "d", "e", "f", "g", "h"];
            explorer
                .explore(async |scene| shop(scene, 7, &crowd).await)
                .unwrap_err()
                .schedule()
                .to_owned()
        })
    };
    assert_eq!(sample(1), sample(1));
    assert_ne!(sample(1), sample(2));
}

/// How a transaction of three steps ended, how many it had taken, and what is committed.
async fn interrupted(options: Options) -> (String, u32, u32) {
    let (counter, taken) = (TVar::new(0), Mutex::new(0));
    let action = Atm::new(async |cx| {
        for step in 1..=3 {
            cx.isolated(counter.write(step)).await?;
            *taken.lock().unwrap() = step;
        }
        Ok(())
    });
    let result = atomic_with(&options, action).await;
    (format!("{result:?}"), *taken.lock().unwrap(), counter.get())
}

fn at_every_point(ending: Exception) -> Vec<(String, u32, u32)> {
    let ended = (0..=3).map(|taken| (format!("Err({ending:?})"), taken, 0));
    ended.chain([("Ok(())".to_owned(), 3, 3)]).collect()
}

#[test]
fn a_token_is_cancelled_at_every_point() {
    let found = results(async |scene| {
        interrupted(Options::new().cancel_token(&scene.cancel_token())).await
    });
    assert_eq!(found, at_every_point(Exception::Cancelled));
}

#[test]
fn a_timeout_passes_at_every_point() {
    for hours in [0, 24] {
        let timeout = Duration::from_secs(hours * 3600);
        let found = results(async move |_| interrupted(Options::new().timeout(timeout)).await);
        assert_eq!(found, at_every_point(Exception::TimedOut));
    }
}

#[test]
fn a_wait_with_a_timeout_is_not_blocked() {
    let found = results(async |_| {
        let (flag, options) = (TVar::new(false), Options::new().timeout(Duration::from_secs(9)));
        let result = atomically_with(&options, |tx| tx.check(tx.read(&flag)?)).await;
        matches!(result, Err(Exception::TimedOut))
    });
    assert_eq!(found, [true]);
}

#[test]
fn a_test_goes_on_after_rest() {
    let found = results(async |scene| {
        let flag = TVar::new(false);
        let wait = || scene.until_rest(atomically(|tx| tx.check(tx.read(&flag)?)));
        (wait().await.is_some(), join(wait(), atomically(flag.write(true))).await.0.is_some())
    });
    assert_eq!(found, [(false, true)]);
}

#[test]
fn closing_actions_run_last_in_every_order() {
    let found = results(async |_| {
        let log = &TVar::new(String::new());
        let push = |letter| log.modify(move |log| format!("{log}{letter}"));
        let write = |letter: char| {
            atomic_with(
                &on_conflict(),
                Atm::new(async move |cx| {
                    cx.before_commit(stm_atm::isolated(push(letter.to_ascii_uppercase())))?;
                    cx.isolated(push(letter)).await
                }),
            )
        };
        join_all(['a', 'b'].map(write)).await;
        log.get()
    });
    let expected = ["aAbB", "abAB", "abBA", "bBaA", "baAB", "baBA"];
    assert_eq!(found, expected);
}

#[test]
fn a_refusal_from_outside_undoes_only_the_refused() {
    let found = results(async |_| {
        let counter = &TVar::new(0);
        let count = |answer: Result<(), &'static str>| {
            atomic(Atm::new(async move |cx| {
                cx.decide_by(move || async move { answer })?;
                cx.run(count_up(counter, 2)).await
            }))
        };
        let (agreed, refused) = join(count(Ok(())), count(Err("no"))).await;
        (agreed.is_ok(), refused.is_ok(), counter.get())
    });
    assert_eq!(found, [(true, false, 2)]);
}

#[test]
fn it_is_a_quickcheck_property() {
    fn sells_within_stock(stock: u8, is_busy: bool) -> Result<(), Failure> {
        let buyers = &["ann", "bob"][..1 + usize::from(is_busy)];
        Explorer::new()
            .explore(async |scene| shop(scene, (stock % 3).into(), buyers).await)
            .map(drop)
    }

    watched(|| {
        let alone: fn(u8) -> Result<(), Failure> = |stock| sells_within_stock(stock, false);
        assert_eq!(QuickCheck::new().tests(20).max_tests(20).quicktest(alone).unwrap(), 20);
        let any: fn(u8, bool) -> Result<(), Failure> = sells_within_stock;
        let failure = QuickCheck::new().tests(1000).quicktest(any).unwrap_err();
        assert!(format!("{failure:?}").contains("oversold"), "{failure:?}");
    });
}

#[test]
fn it_runs_inside_a_tokio_task() {
    let failure = watched(|| {
        let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
        runtime.block_on(async {
            Explorer::new().explore(async |scene| {
                // More than a task's budget, and than a thread's streak.
                for _ in 0..150 {
                    atomically(|_| Ok(())).await.unwrap();
                }
                shop(scene, 1, &["ann", "bob"]).await;
            })
        })
    });
    assert_eq!(failure.unwrap_err().cause(), Cause::Panicked);
}
