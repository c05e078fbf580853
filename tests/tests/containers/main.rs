//! The containers, as their users see them.

mod bookmarks;
mod conflicts;
mod edges;
mod long_logs;
mod models;
mod parcels;
mod priorities;
mod read_only;
mod retention;
mod snapshots;
mod stress;
mod timers;
mod updates;

use std::sync::mpsc;
use std::thread;

use stm_core::{Step, Tx, atomically};
use stm_test_support::watched;

fn run<T>(action: impl FnMut(&Tx) -> Step<T>) -> T {
    atomically(action).unwrap()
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
