//! Calls and waits under tokio's paused clock.

use std::time::Duration;

use futures::future::join_all;
use stm_async::{atomic, atomic_with, atomically, atomically_with, serve, timer};
use stm_atm::meetings::Select;
use stm_atm::{Atm, Options, Tx};
use stm_test_support::watched;
use stm_tests::actions::*;
use stm_tests::var;
use tokio::runtime::Builder;
use tokio::time::{Instant, sleep, timeout};

use crate::loads::{chain, ms};
use crate::waits::{Desk, service};

pub(crate) fn with_paused_clock(test: impl AsyncFnOnce() + Send + 'static) {
    watched(|| {
        let runtime = Builder::new_current_thread().enable_time().start_paused(true).build();
        runtime.unwrap().block_on(test());
    });
}

fn pause(duration: Duration) -> Open {
    Atm::new(async move |_| {
        sleep(duration).await;
        Ok(())
    })
}

#[test]
fn a_delay_that_is_too_long_for_the_clock_never_ends() {
    with_paused_clock(async || {
        let (flag, options) = (var(0), Options::new().timeout(Duration::MAX));
        let (never, desk) = (timer(Duration::MAX), Desk::<()>::new());
        let waiters = [
            tokio::spawn(atomically_with(&options, until(flag, 1))),
            tokio::spawn(atomic_with(&options, steps![until(flag, 1)])),
            tokio::spawn(stm_async::serve_with(&options, service(&desk, 1))),
            tokio::spawn(atomically(move |tx| never.wait(tx))),
        ];
        // Tokio takes a sleep that is too long for one of thirty years.
        for _ in 0..100 {
            sleep(Duration::from_secs(365 * 24 * 3600)).await;
        }
        assert!(waiters.iter().all(|waiter| !waiter.is_finished()));
    });
}

#[test]
fn a_call_is_given_up_on_time() {
    with_paused_clock(async || {
        let (desk, charged) = (Desk::new(), var(0));
        tokio::spawn(serve(service(&desk, 8)));
        let work = chain([steps![add(charged, 10)], pause(ms(500))]);
        let start = Instant::now();
        let call = desk.call(work.clone());
        let order = Atm::new(async |cx| Ok(timeout(ms(20), cx.run(&call)).await.is_ok()));
        assert!(!atomic(order).await.unwrap());
        assert_eq!(start.elapsed(), ms(20));

        let give_up = timer(ms(20));
        let choice = Select::new()
            .call(&desk, work, |()| true)
            .when(|tx: &Tx| give_up.wait(tx).map(|()| false));
        assert!(!atomic(choice).await.unwrap());
        assert_eq!((start.elapsed(), charged.get()), (ms(40), 0));
    });
}

#[test]
fn an_overloaded_service_goes_by_the_paused_clock() {
    with_paused_clock(async || {
        let (desk, options) = (Desk::new(), Options::new().timeout(ms(500)));
        tokio::spawn(serve(service(&desk, 2)));
        let mut callers = Vec::new();
        for _ in 0..600 {
            callers.push(tokio::spawn(atomic_with(&options, desk.call(pause(ms(20))))));
            sleep(ms(5)).await;
        }
        // These came over two seconds, in which the service can answer 200.
        let ends = join_all(callers).await.split_off(200);
        let answered = ends.into_iter().filter(|end| matches!(end, Ok(Ok(())))).count();
        assert!(answered >= 160, "{answered} were answered");
    });
}
