//! Frees the garbage that is left when the process ends, since values may hold data that is not yet written.

use std::ffi::c_int;
use std::sync::OnceLock;
use std::time::{Duration, Instant};
use std::{process, thread};

use super::bins::{self, Reach};
use super::cell::read_clock;
use super::context::{self, Place};
use super::{reclaim, sweeper};

/// How long the exit waits for steps that other threads are in the middle of. Such a step may be
/// reading the garbage, and may never end.
const PATIENCE: Duration = Duration::from_secs(1);
const PAUSE: Duration = Duration::from_millis(1);

/// The process that has registered. A child of `fork(2)` inherits the handler, but its garbage is the
/// parent's to drop.
static OWNER: OnceLock<u32> = OnceLock::new();

// SAFETY: this is the function's signature in the C standard, and any function of that type may be given.
unsafe extern "C" {
    safe fn atexit(handler: extern "C" fn()) -> c_int;
}

/// Has the garbage freed when `main` returns or `exit` is called.
pub(super) fn register() {
    if OWNER.set(process::id()).is_ok() {
        atexit(on_exit);
    }
}

extern "C" fn on_exit() {
    // After an exit from inside a transaction, a destructor or a panic, other destructors could wait for
    // what this thread will never finish.
    let is_orderly =
        context::place() == Place::Outside && !reclaim::is_dropping() && !thread::panicking();
    if is_orderly && OWNER.get() == Some(&process::id()) {
        // This thread's thread-locals have been destroyed, and a destructor may want its own.
        match sweeper::builder().spawn(free_all) {
            Ok(thread) => drop(thread.join()),
            Err(_) => drop(context::contain(free_all)),
        }
    }
}

fn free_all() {
    let _stopped = sweeper::stop();
    let deadline = Instant::now() + PATIENCE;
    // Other threads may go on making garbage for ever, so later rounds take only what destructors made.
    let mut reach = Reach::All;
    while free_round(reach, deadline) {
        reach = Reach::Own;
    }
}

/// Frees what is in the bins now. True if that was anything.
fn free_round(reach: Reach, deadline: Instant) -> bool {
    let (mut has_freed, mut began) = (false, None);
    loop {
        let mut free = Vec::new();
        let first_death = bins::sort_out_now(reach, &mut free);
        let began = *began.get_or_insert_with(read_clock);
        has_freed |= !free.is_empty();
        reclaim::drop_free(free);
        if first_death.is_none_or(|died| died >= began) || Instant::now() >= deadline {
            return has_freed;
        }
        thread::sleep(PAUSE);
    }
}
