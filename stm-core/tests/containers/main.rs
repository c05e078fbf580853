//! The containers, as their users see them.

mod conflicts;
mod edges;
mod models;
mod parcels;
mod stress;
mod timers;

use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Duration;

use stm_core::{Step, Tx, atomically};

fn run<T>(action: impl FnMut(&Tx) -> Step<T>) -> T {
    atomically(action).unwrap()
}

/// Fails a test that hangs.
fn watched(test: impl FnOnce() + Send + 'static) {
    let (running, ended) = mpsc::channel::<()>();
    let thread = thread::spawn(move || {
        let _running = running;
        test();
    });
    assert_ne!(ended.recv_timeout(Duration::from_secs(120)), Err(RecvTimeoutError::Timeout));
    thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic));
}

/// Runs `work` to its end on another thread, where it is outside the caller's step.
fn elsewhere<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    thread::scope(|scope| scope.spawn(work).join().unwrap())
}

/// Starts `action` on another thread, and returns once it has retried.
fn waiting<T: Send + 'static>(
    action: impl Fn(&Tx) -> Step<T> + Send + 'static,
) -> thread::JoinHandle<Result<T, stm_core::Exception>> {
    let (retried, has_retried) = mpsc::channel();
    let thread = thread::spawn(move || {
        atomically(|tx| {
            tx.or_else(&action, |tx| {
                let _ = retried.send(());
                tx.retry()
            })
        })
    });
    has_retried.recv().expect("the action was to retry");
    thread
}
