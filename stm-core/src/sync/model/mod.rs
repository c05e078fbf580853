//! The primitives of a model checker: loom with `--cfg stm_loom`, shuttle with `--cfg stm_shuttle`.
//!
//! Both run all of a model's threads on one real thread, so a real thread-local is global to an
//! execution, and invisible to the checker.

mod atomic;
mod gate;
mod locals;
#[cfg_attr(stm_loom, path = "on_loom.rs")]
#[cfg_attr(not(stm_loom), path = "on_shuttle.rs")]
pub mod thread;
mod time;
mod waker;

use std::cell::Cell;

pub use atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize};
pub use checker::lazy_static;
pub use checker::sync::MutexGuard;
pub use checker::sync::atomic::fence;
pub use locals::LocalKey;
#[cfg(stm_loom)]
use loom as checker;
#[cfg(not(stm_loom))]
use shuttle as checker;
pub(super) use thread::RawMutex;
pub(crate) use thread::yield_now as spin_loop;
pub use time::Instant;
pub use waker::AtomicWaker;

pub use crate::raw::reclaim::sweep;
pub use crate::{__statics as statics, __thread_local as thread_local};

/// Declares statics that are made afresh for each execution.
#[doc(hidden)]
#[macro_export]
macro_rules! __statics {
    ($($(#[$meta:meta])* $vis:vis static $name:ident: $type:ty = $value:expr;)*) => {$(
        $(#[$meta])*
        $vis static $name: $crate::seam::sync::Static<$type> = $crate::seam::sync::Static {
            locate: || {
                use $crate::seam::sync::Stored;
                $crate::seam::sync::lazy_static! {
                    static ref VALUE: Stored<$type> = Stored(Some($value));
                }
                VALUE.0.as_ref().expect("it is there until it is dropped")
            },
        };
    )*};
}

/// A static of the current execution.
pub struct Static<T: 'static> {
    /// Makes the value if this execution has none yet.
    pub locate: fn() -> &'static T,
}

impl<T> std::ops::Deref for Static<T> {
    type Target = T;

    fn deref(&self) -> &T {
        (self.locate)()
    }
}

/// The value of a [`Static`].
pub struct Stored<T>(pub Option<T>);

/// A failed execution may leave forks and transactions in its statics. Their destructors would use the
/// checker as it shuts down, and that panic would abort the process before the failure is reported.
impl<T> Drop for Stored<T> {
    fn drop(&mut self) {
        std::mem::forget(self.0.take_if(|_| !HAS_FINISHED.get()));
    }
}

std::thread_local! {
    static HAS_FINISHED: Cell<bool> = const { Cell::new(false) };
    static IDENTITIES: Cell<usize> = const { Cell::new(0) };
    static SHUTTING_DOWN: Cell<bool> = const { Cell::new(false) };
}

/// Runs one execution of a model. `body` joins the threads that it spawns. When this returns, the
/// engine's own threads have ended, and it has dropped every value that it was given.
pub fn execute(body: impl FnOnce()) {
    HAS_FINISHED.set(false);
    IDENTITIES.set(0);
    SHUTTING_DOWN.set(false);
    time::reset();
    // Making a static orders its maker before its users, which must not hide a race between them.
    crate::raw::cell::read_clock();
    thread::run_main(body, || SHUTTING_DOWN.set(true));
    while sweep() {}
    locals::destroy();
    HAS_FINISHED.set(true);
}

/// The checkers' stacks are not the system's, and cannot be grown.
pub fn with_stack<R>(work: impl FnOnce() -> R) -> R {
    work()
}

pub(crate) fn is_shutting_down() -> bool {
    SHUTTING_DOWN.get()
}

/// Tells objects apart by age. Addresses differ between executions, and the order of tables with
/// them, so no schedule could be replayed.
pub(crate) struct Identity(usize);

impl Identity {
    pub(crate) fn new() -> Self {
        Self(IDENTITIES.replace(IDENTITIES.get() + 1))
    }

    /// Spaced as allocations are.
    pub(crate) fn of<T>(&self, _owner: &T) -> usize {
        (self.0 + 1) * 16
    }
}
