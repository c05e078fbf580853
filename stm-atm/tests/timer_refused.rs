//! The system may refuse the timer its thread, which open transactions need only when they wait.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Wake, Waker};

use stm_atm::open_seam::{run_open, spawn_on_pool};
use stm_atm::seam::run_plain;
use stm_atm::{Options, TVar, Tx, atomic, atomically, isolated};

#[derive(Default)]
struct Flag(AtomicBool);

impl Wake for Flag {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Ordering::SeqCst);
    }
}

#[test]
#[ignore = "the last test runs it, in a process that cannot start threads"]
fn a_commit_is_reported_and_wakes_its_sleepers() {
    // A crowd of variables takes the writer through the state machine, which sets alarms.
    let vars: Vec<_> = (0..100).map(|_| TVar::new(0)).collect();
    let (options, woken) = (Options::new().alone(), Arc::new(Flag::default()));
    let waker = Waker::from(woken.clone());
    let mut sleeper = pin!(run_plain(&options, |tx| tx.check(tx.read(&vars[0])? == 1)));
    assert!(sleeper.as_mut().poll(&mut Context::from_waker(&waker)).is_pending());
    atomic(isolated(|tx: &Tx| vars.iter().try_for_each(|var| tx.write(var, 1)))).unwrap();
    assert!(woken.0.load(Ordering::SeqCst));
}

#[test]
#[ignore = "the last test runs it, in a process that cannot start threads"]
fn every_wait_panics_and_leaves_nothing_claimed() {
    let (options, mark, gate) = (Options::new(), TVar::new(0), TVar::new(false));
    for _ in 0..3 {
        let first_poll = catch_unwind(AssertUnwindSafe(|| {
            let action = isolated(mark.write(1))
                .and_then(|()| isolated(|tx: &Tx| tx.check(tx.read(&gate)?)));
            let wait = pin!(run_open(&options, action, spawn_on_pool));
            wait.poll(&mut Context::from_waker(Waker::noop())).is_pending()
        }));
        assert!(first_poll.is_err(), "a wait was accepted with no timer to get it unstuck");
        assert_eq!(atomically(|tx| tx.replace(&mark, 0)).unwrap(), 0);
    }
}

#[test]
#[cfg(target_os = "linux")]
fn only_those_that_wait_hear_that_there_is_no_timer() {
    stm_test_support::pass_without_threads(2);
}
