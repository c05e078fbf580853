//! The system may refuse the timer its thread.

use std::panic::catch_unwind;
use std::pin::pin;
use std::task::{Context, Waker};
use std::time::Duration;

use stm_core::seam::run_plain;
use stm_core::{Options, TVar};

/// Waits with a timeout twice. A wait that is accepted with no timer to serve it would never end.
#[test]
#[ignore = "the test below runs it, in a process that cannot start threads"]
fn without_threads() {
    for minutes in [1, 2] {
        let first_poll = catch_unwind(|| {
            let options = Options::new().timeout(Duration::from_secs(60 * minutes));
            let gate = TVar::new(false);
            let wait = pin!(run_plain(&options, |tx| tx.check(tx.read(&gate)?)));
            wait.poll(&mut Context::from_waker(Waker::noop())).is_pending()
        });
        assert!(first_poll.is_err(), "a wait of {minutes} minutes was accepted");
    }
}

#[test]
#[cfg(target_os = "linux")]
fn every_timeout_reports_that_there_is_no_timer() {
    stm_test_support::pass_without_threads(1);
}
