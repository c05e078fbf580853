//! Wakers are other people's code: they may panic, or start transactions.

use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};

use futures::FutureExt;
use futures::future::BoxFuture;
use stm_atm::atomically;
use stm_tests::{Event, Language, Outcome, Stage, everywhere, var};

use crate::actions::*;

struct OnWake<F>(F);

impl<F: Fn()> Wake for OnWake<F> {
    fn wake(self: Arc<Self>) {
        self.0();
    }
}

/// An open transaction that waits for `gate`, and is polled by hand.
fn sleeper(
    stage: &Stage,
    gate: Var,
    on_wake: impl Fn() + Send + Sync + 'static,
) -> BoxFuture<'static, Outcome<()>> {
    let options = stage.options();
    let mut sleeper =
        async move { stm_async::atomic_with(&options, steps![until(gate, 1)]).await }.boxed();
    let waker = Waker::from(Arc::new(OnWake(on_wake)));
    assert!(matches!(sleeper.poll_unpin(&mut Context::from_waker(&waker)), Poll::Pending));
    sleeper
}

everywhere! {
    fn one_that_panics_costs_the_writer_and_the_other_sleepers_nothing(stage) {
        for language in Language::BOTH {
            let gate = var(0);
            let _broken = sleeper(stage, gate, || panic!("a broken executor"));
            let other = stage.open(steps![until(gate, 1)]);
            stage.rest(2);
            stage.step(language, set(gate, 1)).commits();
            other.commits();
        }
    }

    fn one_may_start_a_transaction(stage) {
        for language in Language::BOTH {
            let ([gate, wakes], woken) = (zeros(), Event::pending());
            let _sleeper = sleeper(stage, gate, move || {
                let _ = atomically(set(wakes, 1));
                woken.fire();
            });
            stage.step(language, set(gate, 1)).commits();
            woken.block();
            assert_eq!(wakes.get(), 1);
        }
    }
}
