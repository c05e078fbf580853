//! What a failure says.

use std::future::pending;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use futures::future::{join, join_all};
use stm_async::{atomic, atomic_with, atomically};
use stm_atm::containers::{Semaphore, TMap};
use stm_atm::{Atm, Options, TVar, atm, isolated};
use stm_check::schedules::{Cause, Explorer, Failure, Scene};
use stm_test_support::watched;

use super::{buy, count_up, shop};

fn failure(test: impl AsyncFn(Scene) + Send + Sync + 'static) -> Failure {
    watched(|| Explorer::new().explore(test).unwrap_err())
}

/// The moves of a report, without their source lines.
fn moves(failure: &Failure) -> Vec<String> {
    let report = failure.to_string();
    let story = report.split("\n\n").nth(1).unwrap().lines();
    story.map(|line| line.split("  (").next().unwrap().trim().to_owned()).collect()
}

async fn small_shop(scene: Scene) {
    shop(scene, 1, &["ann", "bob"]).await;
}

#[test]
fn the_shop_oversells() {
    let failure = failure(small_shop);
    assert_eq!(failure.cause(), Cause::Panicked);
    let expected = [
        "stock = 1",
        r#"ann: reads "stock""#,
        r#"bob: reads "stock"; merges with ann"#,
        r#"ann: reads "stock"; writes "stock""#,
        "stock = 0",
        r#"bob: reads "stock"; writes "stock""#,
        "stock = -1",
        "ann, bob: commit",
    ];
    assert_eq!(moves(&failure), expected);
    let line = include_str!("mod.rs").lines().position(|line| line.contains("left - 1")).unwrap();
    let report = failure.to_string();
    assert!(report.starts_with("the test panicked: oversold"), "{report}");
    assert!(report.contains(&format!("mod.rs:{}:", line + 1)), "{report}");
}

#[test]
fn a_schedule_replays_exactly() {
    let found = failure(small_shop);
    watched(move || {
        let replay = |schedule| Explorer::new().replay(schedule, small_shop);
        assert_eq!(replay(found.schedule()).unwrap_err().to_string(), found.to_string());
        assert!(replay("0.0.0.0.0").is_ok());
        for misfit in ["", "0", "9", "0.x", "0..1", "-1", "0.0.0.0.0.0"] {
            assert_eq!(replay(misfit).unwrap_err().cause(), Cause::Unrepeatable, "{misfit}");
        }
    });
}

#[test]
fn a_failure_is_shortened() {
    let failure = failure(async |_| {
        let (slow, quick) = (TVar::new(0), TVar::new(0));
        let check = async |counter, steps| {
            atomic(count_up(counter, steps)).await.unwrap();
            panic!("it ended");
        };
        join(check(&slow, 9), check(&quick, 1)).await;
    });
    assert_eq!(failure.schedule(), "1.0");
}

#[test]
fn names_in_a_timeline_stay_text() {
    const NAME: &str = "<script>&</script>";
    let failure = failure(async |scene| {
        atomic_with(&Options::new().name(NAME), buy(&scene.var("<b>", 1))).await.unwrap();
        panic!("for the picture");
    });
    let picture = roxmltree::Document::parse(failure.timeline().unwrap()).unwrap();
    assert!(
        !picture.descendants().any(|node| node.has_tag_name("script") || node.has_tag_name("b"))
    );
    assert!(
        picture.descendants().any(|node| node.text().is_some_and(|text| text.contains("script")))
    );
}

#[test]
fn blocked_transactions_are_shown_where_they_wait() {
    let failure = failure(async |scene| {
        let (asked, answered) = (scene.var("asked", false), scene.var("answered", false));
        let ask = atm! {
            isolated(asked.write(true));
            isolated(|tx| tx.check(tx.read(&answered)?))
        };
        atomic_with(&Options::new().name("client"), ask).await.unwrap();
    });
    let (report, line) = (failure.to_string(), line!() - 4);
    assert_eq!(failure.cause(), Cause::Blocked);
    assert!(report.contains(&format!("client: waits in a step  ({}:{line}:", file!())), "{report}");
    assert!(report.contains("asked = true"), "{report}");
}

#[test]
fn a_body_that_changes_is_an_error() {
    static RUNS: AtomicU32 = AtomicU32::new(0);
    let failure = failure(async |_| {
        let (counter, steps) = (TVar::new(0), 2 + RUNS.fetch_add(1, Relaxed) % 2);
        join_all([steps, 2].map(|steps| atomic(count_up(&counter, steps)))).await;
    });
    assert_eq!(failure.cause(), Cause::Unrepeatable);
}

#[test]
fn a_failure_that_does_not_come_again_is_an_error() {
    static RUNS: AtomicU32 = AtomicU32::new(0);
    let failure = failure(async |_| assert!(RUNS.fetch_add(1, Relaxed) > 0, "once"));
    assert_eq!(failure.cause(), Cause::Unrepeatable);
    assert!(failure.to_string().contains("once"), "{failure}");
}

#[test]
fn a_foreign_await_that_never_ends_is_an_error() {
    let in_body = failure(async |_| atomic(Atm::new(async |_| pending().await)).await.unwrap());
    assert!(in_body.to_string().contains("#1: awaits something that is not a step"), "{in_body}");
    let in_test = failure(async |_| pending().await);
    let yielding = failure(async |_| {
        loop {
            tokio::task::yield_now().await;
        }
    });
    assert_eq!([in_body, in_test, yielding].map(|one| one.cause()), [Cause::ForeignAwait; 3]);
}

#[test]
fn a_test_that_never_ends_does_not_pass() {
    let result = watched(|| {
        let endless = async |_| while atomically(|_| Ok(())).await.is_ok() {};
        Explorer::new().depth(20).samples(2).explore(endless)
    });
    assert_eq!(result.unwrap_err().cause(), Cause::Endless);
}

#[test]
fn a_blocking_runner_that_would_wait_is_an_error() {
    let failure = failure(async |_| drop(stm_atm::atomic(buy(&TVar::new(1)))));
    assert!(failure.to_string().contains("a blocking runner"), "{failure}");
}

#[test]
fn a_panic_in_a_step_of_a_fork_is_a_failure() {
    let failure = failure(async |_| {
        let fork = isolated(|_| -> stm_atm::Step<()> { panic!("in the fork") });
        atomic(stm_atm::fork(fork)).await.unwrap();
    });
    assert!(failure.to_string().starts_with("the test panicked: in the fork"), "{failure}");
}

#[test]
fn a_report_names_containers_and_shows_entries_errors_and_lines() {
    let failure = failure(async |scene| {
        let (seats, names, count) = (Semaphore::new(2), TMap::new(), TVar::new(0));
        let left = seats.clone();
        scene.show("seats", move |tx| left.available(tx));
        let book = atomically(|tx| {
            seats.acquire(tx)?;
            tx.write(&count, 1)?;
            names.insert(tx, 7, "ann".to_owned())
        });
        book.await.unwrap();
        atomic(Atm::new(async |cx| cx.throw::<()>("the hall is shut"))).await.unwrap();
    });
    let (report, line) = (failure.to_string(), line!());
    let (made, booked) =
        (format!("of failures.rs:{}", line - 11), format!("failures.rs:{}:", line - 8));
    let texts =
        ["semaphore 1", "\"map ", r#"sets key 7 = "ann""#, "seats = 1", "error `the hall is shut`"];
    for text in texts.into_iter().chain([&*made, &booked]) {
        assert!(report.contains(text), "{text} is not in\n{report}");
    }
    assert!(!report.contains("0x"), "{report}");
}
