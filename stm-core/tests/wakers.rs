//! Wakers are other people's code: they may panic, or start transactions.

use std::pin::pin;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Wake, Waker};

use stm_core::seam::run_plain;
use stm_core::{CancelToken, Options, TVar, atomically};

struct OnWake<F>(F);

impl<F: Fn()> Wake for OnWake<F> {
    fn wake(self: Arc<Self>) {
        self.0();
    }
}

fn waker(on_wake: impl Fn() + Send + Sync + 'static) -> Waker {
    Arc::new(OnWake(on_wake)).into()
}

fn flag() -> (Arc<AtomicBool>, impl Fn() + Send + Sync + 'static) {
    let flag = Arc::new(AtomicBool::new(false));
    (flag.clone(), move || flag.store(true, Ordering::SeqCst))
}

/// Puts one transaction to sleep on `gate` for each waker, and then calls `then`.
fn with_sleepers(gate: &TVar<bool>, options: &Options, wakers: &[Waker], then: impl FnOnce()) {
    let Some((waker, rest)) = wakers.split_first() else { return then() };
    let mut sleeper = pin!(run_plain(options, |tx| tx.check(tx.read(gate)?)));
    assert!(matches!(sleeper.as_mut().poll(&mut Context::from_waker(waker)), Poll::Pending));
    with_sleepers(gate, options, rest, then);
}

#[test]
fn a_waker_that_panics_costs_the_writer_and_the_other_sleepers_nothing() {
    let gate = TVar::new(false);
    let ((woken, wake), (hooked, hook)) = (flag(), flag());
    let hook = Arc::new(hook);
    let wakers = [waker(|| panic!("a broken executor")), waker(wake)];
    with_sleepers(&gate, &Options::new(), &wakers, || {
        let opened = atomically(|tx| {
            let hook = hook.clone();
            tx.on_commit(move || hook())?;
            tx.write(&gate, true)
        });
        assert!(opened.is_ok());
    });
    assert!(woken.load(Ordering::SeqCst) && hooked.load(Ordering::SeqCst));
}

#[test]
fn a_waker_that_panics_does_not_hide_a_cancellation_from_the_others() {
    let token = CancelToken::new();
    let (woken, wake) = flag();
    let wakers = [waker(|| panic!("a broken executor")), waker(wake)];
    let options = Options::new().cancel_token(&token);
    with_sleepers(&TVar::new(false), &options, &wakers, || token.cancel());
    assert!(woken.load(Ordering::SeqCst));
}

#[test]
fn a_waker_may_start_a_transaction() {
    let gate = TVar::new(false);
    let seen = Arc::new(Mutex::new(None));
    let wakers = [waker({
        let (gate, seen) = (gate.clone(), seen.clone());
        move || *seen.lock().unwrap() = atomically(gate.read()).ok()
    })];
    with_sleepers(&gate, &Options::new(), &wakers, || atomically(gate.write(true)).unwrap());
    assert_eq!(*seen.lock().unwrap(), Some(true));
}
