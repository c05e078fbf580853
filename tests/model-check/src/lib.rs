//! What the loom models, the shuttle models and the memory tests share. `scripts/model-check` runs
//! them all.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use stm_atm::Atm;
use stm_core::seam::sync::thread;
use stm_core::{Step, TVar, Tx, atomically};

/// Runs `work` on another thread, with its own handles to `shared`. The result joins that thread.
pub fn beside<S: Clone + Send + 'static, T: Send + 'static>(
    shared: &S,
    work: fn(&S) -> T,
) -> impl FnOnce() -> T + use<S, T> {
    let shared = shared.clone();
    let thread = thread::spawn(move || work(&shared));
    || thread.join().unwrap()
}

/// Runs a transaction that must not throw.
pub fn commit<T>(action: impl FnMut(&Tx) -> Step<T>) -> T {
    atomically(action).unwrap()
}

/// New variables.
pub fn zeros<const N: usize>() -> [TVar<u32>; N] {
    std::array::from_fn(|_| TVar::new(0))
}

/// Waits until the flag is not 0.
pub fn is_set(tx: &Tx, flag: &TVar<u32>) -> Step<()> {
    tx.check(tx.read(flag)? > 0)
}

/// Cannot commit without a partner that sets `answered`.
pub fn ask<'a>(asked: &'a TVar<u32>, answered: &'a TVar<u32>) -> Atm<'a, ()> {
    Atm::new(async move |cx| {
        cx.isolated(|tx| tx.modify(asked, |n| n + 1)).await?;
        cx.isolated(|tx| is_set(tx, answered)).await
    })
}

/// Cannot commit without a partner that sets `asked`.
pub fn answer<'a>(asked: &'a TVar<u32>, answered: &'a TVar<u32>) -> Atm<'a, ()> {
    Atm::new(async move |cx| {
        cx.isolated(|tx| is_set(tx, asked)).await?;
        cx.isolated(|tx| tx.modify(answered, |n| n + 1)).await
    })
}

/// Makes boxed values, and knows which of them are alive.
#[derive(Clone, Default)]
pub struct Census(Arc<Mutex<Vec<Arc<AtomicBool>>>>);

/// A number on the heap that notices a second drop, and most uses after the first.
#[derive(Debug)]
pub struct Counted {
    number: Box<i64>,
    is_alive: Arc<AtomicBool>,
}

impl Census {
    /// A value that this census counts.
    pub fn value(&self, number: i64) -> Counted {
        let is_alive = Arc::new(AtomicBool::new(true));
        self.0.lock().expect("nothing panics under it").push(is_alive.clone());
        Counted { number: Box::new(number), is_alive }
    }

    /// How many of its values have not been dropped.
    pub fn alive(&self) -> usize {
        let values = self.0.lock().expect("nothing panics under it");
        values.iter().filter(|is_alive| is_alive.load(Ordering::SeqCst)).count()
    }
}

impl Counted {
    /// The number.
    pub fn get(&self) -> i64 {
        assert!(self.is_alive.load(Ordering::SeqCst), "a value was used after its drop");
        *self.number
    }

    /// A test of whether the value has been dropped, which does not touch the value.
    pub fn witness(&self) -> impl Fn() -> bool + use<> {
        let is_alive = self.is_alive.clone();
        move || is_alive.load(Ordering::SeqCst)
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        assert!(self.is_alive.swap(false, Ordering::SeqCst), "a value was dropped twice");
    }
}
