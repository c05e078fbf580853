//! Blocks one thread until another lets it go.

use super::checker::sync::{Condvar, Mutex};

/// The checkers' own `park` will not do: loom's loses and misdirects tokens when the thread also
/// waits for mutexes, and shuttle's may return for no reason, which hides a lost wake-up.
#[derive(Debug, Default)]
pub(super) struct Gate {
    is_open: Mutex<bool>,
    opened: Condvar,
}

impl Gate {
    pub(super) fn open(&self) {
        *self.is_open.lock().expect("nothing panics under it") = true;
        self.opened.notify_one();
    }

    /// Waits until the gate is open, and shuts it.
    pub(super) fn pass(&self) {
        let mut is_open = self.is_open.lock().expect("nothing panics under it");
        while !std::mem::take(&mut *is_open) {
            is_open = self.opened.wait(is_open).expect("nothing panics under it");
        }
    }
}
