//! A service's handler runs in one way, whatever the load, the runner or the options.

use std::fmt::Debug;
use std::future::pending;
use std::panic::AssertUnwindSafe;
use std::time::Duration;

use futures::FutureExt;
use futures::future::try_join;
use stm_async::{atomic, serve, serve_with};
use stm_atm::{Atm, Options, isolated, itm};
use stm_test_support::watched;
use stm_tests::actions::*;
use stm_tests::simulator::{Machine, Plan};
use stm_tests::{Event, var};
use tokio::runtime::{Builder, Handle};

use crate::loads::*;
use crate::waits::{Desk, service};

const LIMIT: usize = 8;

tokio::task_local!(static TENANT: i64);

fn number(number: i64) -> Open<i64> {
    Atm::new(async move |_| Ok(number))
}

/// Takes up one place of the service for good.
async fn occupy(desk: &Desk<i64>) {
    let has_started = Event::pending();
    tokio::spawn(atomic(desk.call(Atm::new(async move |_| {
        has_started.fire();
        pending().await
    }))));
    has_started.wait().await;
}

/// Gives what `probe` finds. That must be the same under either runner and with any number of places
/// taken, and the service must go on afterwards.
fn under_every_load<T: PartialEq + Debug + Send + 'static>(
    probe: impl AsyncFn(&Desk<i64>) -> T + Send + 'static,
) -> T {
    watched(move || {
        let mut first = None;
        for has_options in [false, true] {
            Builder::new_current_thread().enable_time().build().unwrap().block_on(async {
                let desk = Desk::new();
                let server = match has_options {
                    false => tokio::spawn(serve(service(&desk, LIMIT))),
                    true => tokio::spawn(serve_with(&Options::new(), service(&desk, LIMIT))),
                };
                // The first call returns only once the service has started.
                atomic(desk.call(number(0))).await.unwrap();
                for taken in 0..LIMIT {
                    let found = probe(&desk).await;
                    match &first {
                        None => first = Some(found),
                        Some(first) => {
                            assert_eq!(&found, first, "{taken} taken, options: {has_options}");
                        }
                    }
                    assert_eq!(atomic(desk.call(number(1))).await.unwrap(), 1);
                    assert!(!server.is_finished());
                    occupy(&desk).await;
                }
            });
        }
        first.expect("the probe has run")
    })
}

#[test]
fn task_locals_do_not_depend_on_the_load() {
    under_every_load(async |desk| {
        let look = Atm::new(async |_| Ok(TENANT.try_with(|tenant| *tenant).unwrap_or(0)));
        TENANT.scope(7, atomic(desk.call(look))).await.unwrap()
    });
}

#[test]
fn joined_calls_succeed_under_any_load() {
    let replies = under_every_load(async |desk| {
        // Each handler yields between its steps, so that the two calls overlap.
        let call = |reply| {
            let total = var(0);
            desk.call(Atm::new(async move |cx| {
                cx.isolated(set(total, reply)).await?;
                tokio::task::yield_now().await;
                cx.isolated(total.read()).await
            }))
        };
        let both = Atm::new(async |cx| try_join(cx.run(call(3)), cx.run(call(4))).await);
        atomic(both).await.map_err(|error| error.to_string())
    });
    assert_eq!(replies, Ok((3, 4)));
}

/// Whether the caller panics, and what is left of the handler's write, if the handler then does `bad`.
fn after_a_panic(bad: Open) -> (bool, i64) {
    under_every_load(async move |desk| {
        let written = var(0);
        let call = atomic(desk.call(chain([steps![set(written, 1)], bad.clone()]).map(|()| 0)));
        (AssertUnwindSafe(call).catch_unwind().await.is_err(), written.get())
    })
}

#[test]
fn the_panic_of_a_hook_reaches_the_caller_and_spares_the_service() {
    let hook = isolated(itm(|tx| tx.on_commit(|| panic!("a bad hook"))));
    assert_eq!(after_a_panic(hook), (true, 1));
}

#[test]
fn the_panic_of_a_handler_reaches_the_caller_and_spares_the_service() {
    assert_eq!(after_a_panic(Atm::new(async |_| panic!("a bad handler"))), (true, 0));
}

#[test]
fn a_transaction_that_is_alone_can_call_a_service() {
    Plan::on(Machine::ALL).run(|sim| {
        let (desk, counts) = (Desk::new(), row(3 * LIMIT));
        sim.service(service(&desk, LIMIT));
        for callers in [1, counts.len()] {
            let call = |count| {
                let work = chain([steps![add(count, 10)], pause(ms(5))]);
                sim.open_with(Options::alone, chain([steps![set(count, 1)], desk.call(work)]))
            };
            sim.within(EVENTUALLY, || sim.commit_all(counts[..callers].iter().map(call)));
            assert!(counts[..callers].iter().all(|count| count.get() == 11));
        }
    });
}

#[test]
fn a_handler_has_the_timers_of_its_service_wherever_its_caller_runs() {
    watched(|| {
        let home = Builder::new_multi_thread().worker_threads(1).enable_time().build().unwrap();
        let without_timers = Builder::new_current_thread().build().unwrap();
        let desk = Desk::new();
        home.spawn(serve(service(&desk, LIMIT)));
        let call = desk.call(Atm::new(async |_| {
            let before = Handle::current().id();
            tokio::time::sleep(Duration::from_millis(1)).await;
            Ok([before, Handle::current().id()])
        }));
        let runtimes = [
            stm_atm::atomic(&call),
            futures::executor::block_on(atomic(&call)),
            without_timers.block_on(atomic(&call)),
        ];
        assert_eq!(runtimes.map(Result::unwrap), [[home.handle().id(); 2]; 3]);
    });
}
