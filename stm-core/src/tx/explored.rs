//! Whether a model checker schedules this thread's transactions, and the choices that it makes in a
//! step.
//!
//! # Invariant
//! While it does, nothing on the thread is left to chance, and nothing blocks.

use std::cell::{Cell, RefCell};

use crate::sync::thread_local;

/// The choices of one step.
#[derive(Default)]
pub struct Choices {
    /// What to pick at each. Those beyond it pick 0.
    pub picks: Vec<usize>,
    /// How many ways each had.
    pub widths: Vec<usize>,
    /// What came of them. Different picks may come to the same.
    pub results: Vec<usize>,
}

thread_local! {
    static IS_ON: Cell<bool> = const { Cell::new(false) };
    static CHOICES: RefCell<Choices> = RefCell::default();
}

/// Whether this thread is being explored.
#[inline]
pub fn is_on() -> bool {
    IS_ON.with(Cell::get)
}

/// Begins or ends that.
pub fn set(is_on: bool) {
    IS_ON.with(|flag| flag.set(is_on));
}

/// Shows `work` the choices of the step under way.
pub fn choices<R>(work: impl FnOnce(&mut Choices) -> R) -> R {
    CHOICES.with(|choices| work(&mut choices.borrow_mut()))
}

/// Brings the item that the checker picks to the front, and gives the place that it had.
pub fn rotate<T>(items: &mut [T]) -> usize {
    if items.len() < 2 {
        return 0;
    }
    let pick = choices(|choices| {
        choices.widths.push(items.len());
        choices.picks.get(choices.widths.len() - 1).map_or(0, |pick| pick % items.len())
    });
    items.rotate_left(pick);
    pick
}

/// Gives each item a chance to be first.
pub(crate) fn shuffle<T>(items: &mut [T]) {
    if is_on() {
        let pick = rotate(items);
        choices(|choices| choices.results.push(pick));
    } else {
        fastrand::shuffle(items);
    }
}
