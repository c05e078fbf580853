//! Lets `cargo test` run an example.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;
use std::{panic, thread};

/// Runs an example's `main`, and panics if that does, or if it has not ended after a minute.
pub fn run_watched(main: fn()) {
    let (running, ended) = mpsc::channel::<()>();
    let example = thread::spawn(move || {
        let _running = running;
        main();
    });
    let outcome = ended.recv_timeout(Duration::from_secs(60));
    assert_ne!(outcome, Err(RecvTimeoutError::Timeout), "the example hangs");
    example.join().unwrap_or_else(|payload| panic::resume_unwind(payload));
}
