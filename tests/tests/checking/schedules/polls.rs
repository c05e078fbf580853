//! Loops that poll.

use std::time::Duration;

use futures::future::{join, join_all};
use stm_async::{atomic, atomically};
use stm_atm::{Atm, Step, TVar, Tx, isolated};
use stm_check::schedules::{Cause, Explorer, check, sleep};
use stm_test_support::watched;

use super::results;

fn try_lock(tx: &Tx, lock: &TVar<bool>) -> Step<bool> {
    let is_free = !tx.read(lock)?;
    if is_free {
        tx.write(lock, true)?;
    }
    Ok(is_free)
}

/// Two workers each add one to a sum in two transactions, under a lock that they take by `acquire`.
async fn sum_under(acquire: impl AsyncFn(&TVar<bool>)) -> u32 {
    let (lock, sum) = (TVar::new(false), TVar::new(0));
    let work = async || {
        acquire(&lock).await;
        let seen = atomically(sum.read()).await.unwrap();
        atomically(sum.write(seen + 1)).await.unwrap();
        atomically(lock.write(false)).await.unwrap();
    };
    join(work(), work()).await;
    sum.get()
}

fn assert_sound(acquire: impl AsyncFn(&TVar<bool>) + Send + Sync + 'static) {
    let report = watched(move || check(async |_| assert_eq!(sum_under(&acquire).await, 2)));
    assert!(report.is_exhaustive && report.schedules < 300, "{report}");
    assert!(report.has_assumed_waits && report.to_string().starts_with("exhaustive unless"));
}

#[test]
fn a_poll_that_changes_nothing_is_a_wait() {
    assert_sound(async |lock| while !atomically(|tx| try_lock(tx, lock)).await.unwrap() {});
}

#[test]
fn so_is_one_that_writes_what_is_there() {
    assert_sound(async |lock| while atomically(|tx| tx.replace(lock, true)).await.unwrap() {});
}

#[test]
fn so_is_an_open_one_with_sleeps() {
    assert_sound(async |lock| {
        while !atomic(isolated(|tx| try_lock(tx, lock))).await.unwrap() {
            sleep(Duration::from_millis(1)).await;
        }
    });
}

#[test]
fn so_is_one_inside_a_transaction() {
    assert_sound(async |lock| {
        let spin = Atm::new(async |cx| {
            while !cx.isolated(|tx| try_lock(tx, lock)).await? {}
            Ok(())
        });
        atomic(spin).await.unwrap();
    });
}

#[test]
fn a_lock_that_is_tested_and_then_set_fails() {
    let sums = results(async |_| {
        sum_under(async |lock| {
            while atomically(lock.read()).await.unwrap() {}
            atomically(lock.write(true)).await.unwrap();
        })
        .await
    });
    assert_eq!(sums, [1, 2]);
}

#[test]
fn a_loop_that_gives_up_is_followed_to_its_end() {
    let tries = results(async |_| {
        let flag = TVar::new(false);
        let poll = async {
            let mut tries = 0;
            while tries < 40 && !atomically(flag.read()).await.unwrap() {
                tries += 1;
            }
            tries
        };
        join(poll, atomically(flag.write(true))).await.0
    });
    assert_eq!(tries, Vec::from_iter(0..=40));
}

#[test]
fn those_who_poll_for_ever_are_blocked() {
    let result = watched(|| {
        Explorer::new().explore(async |_| {
            let flag = &TVar::new(false);
            join_all((0..2).map(async |_| while !atomically(flag.read()).await.unwrap() {})).await;
        })
    });
    assert_eq!(result.unwrap_err().cause(), Cause::Blocked);
}

/// Whether a flag is set within 2,000 polls, which is far more than a schedule has room for.
async fn is_set_in_time() -> bool {
    let flag = TVar::new(false);
    let poll = async {
        for _ in 0..2000 {
            if atomically(flag.read()).await.unwrap() {
                return true;
            }
        }
        false
    };
    join(poll, atomically(flag.write(true))).await.0
}

#[test]
fn a_failure_at_the_end_of_a_long_loop_is_found() {
    let test = async |_| assert!(is_set_in_time().await, "gave up");
    let failure = watched(move || Explorer::new().explore(test)).unwrap_err();
    assert!(failure.to_string().starts_with("the test panicked: gave up"));
    let again = watched(move || Explorer::new().replay(failure.schedule(), test));
    assert_eq!(again.unwrap_err().cause(), Cause::Panicked);
}

#[test]
fn a_loop_that_is_longer_than_the_depth_is_not_exhausted() {
    let explorer = Explorer::new().samples(2);
    let report = watched(move || explorer.explore(async |_| _ = is_set_in_time().await)).unwrap();
    assert!(!report.is_exhaustive && !report.has_assumed_waits, "{report}");
}
