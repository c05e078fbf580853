//! A service's handler has the same outcome in its caller's task as in a server's.

use std::panic::AssertUnwindSafe;
use std::sync::atomic::{AtomicU32, Ordering};

use futures::FutureExt;
use futures::future::{Either, select, try_join};
use stm_atm::atm::pure;
use stm_atm::containers::{Closed, Semaphore};
use stm_atm::meetings::Endpoint;
use stm_atm::{Atm, Cx, Exception, Misuse, Options, Tx, fork, isolated, itm};
use stm_tests::actions::*;
use stm_tests::simulator::{Plan, Simulator, Task, atomic, sleep};
use stm_tests::{Outcome, Tally, forever, var};

use super::{EXACT, PLAN};
use crate::loads::*;

/// Runs whatever it is sent.
type Runner = &'static Endpoint<Open, ()>;

fn start(sim: &Simulator, lends: bool, limit: usize, endpoint: Runner) -> Task<Outcome<()>> {
    let service = endpoint.service(limit, async |cx, action: Open| cx.run(action).await);
    let service = sim.service_that_lends(lends, service);
    sim.run_for(ms(20));
    service
}

/// Afterwards, the service must still serve, and end when it is closed.
fn both_ways(plan: Plan, limit: usize, test: fn(&Simulator, Runner)) {
    for lends in [true, false] {
        plan.run(move |sim| {
            let endpoint = forever(Endpoint::new());
            let service = start(sim, lends, limit, endpoint);
            test(sim, endpoint);
            sim.commit(sim.open(endpoint.call(steps![])));
            sim.commit(sim.plain(itm(|tx| endpoint.close(tx))));
            sim.commit(service);
        });
    }
}

fn merges(sim: &Simulator) -> u64 {
    sim.monitor().counters().merges
}

#[test]
fn calls_merge_only_beyond_half_the_limit_and_no_more_once_the_crowd_has_gone() {
    EXACT.run(|sim| {
        let endpoint = forever(Endpoint::new());
        let service = start(sim, true, 8, endpoint);
        let merges_of = |calls| {
            let before = merges(sim);
            sim.commit_all((0..calls).map(|_| sim.open(endpoint.call(pause(ms(5))))));
            sim.run_until_rest();
            merges(sim) - before
        };
        assert_eq!([4, 5].map(merges_of), [0, 1]);
        assert!(merges_of(40) > 0);
        assert_eq!(merges_of(4), 0);
        abort_waiting(sim, [service]);
    });
}

#[test]
fn every_failure_of_a_handler_is_its_callers_and_leaves_no_trace() {
    both_ways(PLAN, 4, |sim, endpoint| {
        let x = var(0);
        let late = |action| fork(chain([pause(ms(5)), action])).map(drop);
        let refuse = Atm::new(async |cx| cx.decide_by(async || Err(Oops(()))));
        let close = Atm::new(async |cx| cx.before_commit(steps![oops()]));
        let nested = endpoint.call(late(steps![oops()]));
        for failing in [steps![oops()], late(steps![oops()]), refuse, close, nested] {
            let call = endpoint.call(chain([steps![add(x, 1)], failing]));
            assert!(sim.join(sim.open(call)).unwrap_err().is::<Oops<()>>());
        }
        let in_a_step = isolated(|_: &Tx| std::panic::panic_any(7_u8));
        let between_steps: Open = Atm::new(async |_| std::panic::panic_any(7_u8));
        for panicking in [in_a_step, between_steps.clone(), late(between_steps)] {
            let call = endpoint.call(chain([steps![add(x, 1)], panicking]));
            let end = sim.spawn(async |options| {
                AssertUnwindSafe(atomic(&options, call)).catch_unwind().await
            });
            assert_eq!(sim.join(end).unwrap_err().downcast_ref(), Some(&7_u8));
        }
        assert_eq!(x.get(), 0);
    });
}

#[test]
fn a_caller_catches_what_the_handler_throws_but_not_what_its_fork_does() {
    both_ways(PLAN, 4, |sim, endpoint| {
        let caught = |action| sim.open(endpoint.call(action).catch(|Oops(())| pure(())));
        sim.commit(caught(steps![oops()]));
        assert!(sim.join(caught(fork(steps![oops()]).map(drop))).is_err());
    });
}

#[test]
fn the_handler_of_a_dropped_call_runs_to_its_end() {
    both_ways(EXACT, 4, |sim, endpoint| {
        for waits_for_it in [false, true] {
            let [first, second] = zeros();
            let handler = chain([steps![add(first, 1)], pause(ms(50)), steps![add(second, 1)]]);
            let impatient = Atm::new(async move |cx: Cx| {
                let raced = select(cx.run(endpoint.call(handler)).boxed(), sleep(ms(20)).boxed());
                assert!(matches!(raced.await, Either::Right(_)));
                cx.isolated(until(second, waits_for_it.into())).await
            });
            sim.commit(sim.open(impatient));
            assert_eq!((first.get(), second.get()), (1, 1));
        }
    });
}

#[test]
fn so_does_that_of_a_call_that_outlives_its_body() {
    both_ways(EXACT, 4, |sim, endpoint| {
        let [first, second] = zeros();
        let handler = chain([steps![add(first, 1)], pause(ms(50)), steps![add(second, 1)]]);
        let unfinished = Atm::new(async move |cx: Cx| {
            let mut call = cx.run(endpoint.call(handler)).boxed();
            assert!(matches!(select(&mut call, sleep(ms(20)).boxed()).await, Either::Right(_)));
            Ok(call)
        });
        drop(sim.commit(sim.open(unfinished)));
        assert_eq!((first.get(), second.get()), (1, 1));
    });
}

#[test]
fn two_calls_at_once_are_overlapping_steps() {
    both_ways(EXACT, 8, |sim, endpoint| {
        let both = Atm::new(async move |cx: Cx| {
            let call = || cx.run(endpoint.call(pause(ms(5))));
            try_join(call(), call()).await.map(drop)
        });
        let end = sim.join(sim.open(both));
        assert!(matches!(end, Err(Exception::Misuse(Misuse::OverlappingSteps))), "{end:?}");
    });
}

#[test]
fn stuck_handlers_give_their_seats_to_a_call_that_needs_them_all() {
    both_ways(PLAN.needing_search(), 2, |sim, endpoint| {
        let stuck = sim.open(endpoint.call(steps![never()]));
        sim.run_until_rest();
        let nested = endpoint.call(endpoint.call(steps![]));
        sim.within(EVENTUALLY, || sim.commit(sim.open(nested)));
        sim.within(EVENTUALLY, || sim.run_until_rest());
        abort_waiting(sim, [stuck]);
    });
}

#[test]
fn the_limit_holds_while_callers_wait_give_up_and_are_recalled() {
    both_ways(PLAN.needing_search(), 6, |sim, endpoint| {
        struct Running(&'static AtomicU32);

        impl Drop for Running {
            fn drop(&mut self) {
                self.0.fetch_sub(1, Ordering::Relaxed);
            }
        }

        let (mut rng, running, total) = (sim.rng(), forever(AtomicU32::new(0)), var(0));
        let callers = (0..60).map(|_| {
            let [arrives, works, patience] = [200, 10, 60].map(|most| ms(rng.u64(1..most)));
            let work = chain([pause(works), steps![add(total, 1)], pause(works)]);
            let handler = Atm::new(async move |cx| {
                let _running = Running(running);
                assert!(running.fetch_add(1, Ordering::Relaxed) < 6);
                cx.run(work).await
            });
            let timeout = if rng.bool() { patience } else { EVENTUALLY };
            sim.spawn(async move |options: Options| {
                sleep(arrives).await;
                let end = atomic(&options.timeout(timeout), endpoint.call(handler)).await;
                assert!(end.is_ok() || timeout < EVENTUALLY);
                i64::from(end.is_ok())
            })
        });
        assert_eq!(sim.join_all(callers).into_iter().sum::<i64>(), total.get());
    });
}

#[test]
fn a_server_that_drops_its_own_call_costs_its_client_one_more_attempt_at_most() {
    both_ways(EXACT, 1, |sim, front| {
        let (back, attempts) = (forever(Endpoint::new()), Tally::zero());
        let service = start(sim, true, 8, back);
        let impatient = Atm::new(async move |cx: Cx| {
            select(cx.run(back.call(pause(ms(20)))).boxed(), sleep(ms(5)).boxed()).await;
            Ok(())
        });
        sim.commit(sim.open(chain([mark(attempts), front.call(steps![]), front.call(impatient)])));
        assert!(attempts.get() <= 2, "{} attempts", attempts.get());
        abort_waiting(sim, [service]);
    });
}

#[test]
fn a_call_that_one_handler_cannot_answer_goes_to_another() {
    both_ways(PLAN.needing_search(), 4, |sim, endpoint| {
        let other = || sim.open(endpoint.serve(async |_, _| Ok(())));
        for comes_first in [true, false] {
            let early = comes_first.then(other);
            let caller = sim.open(endpoint.call(steps![never()]));
            sim.run_for(ms(100));
            let server = early.unwrap_or_else(other);
            sim.within(EVENTUALLY, || sim.commit_all([caller, server]));
        }
    });
}

#[test]
fn a_caller_cannot_catch_its_handlers_panic() {
    both_ways(EXACT, 4, |sim, endpoint| {
        let panicking: Open = Atm::new(async |_| std::panic::panic_any(7_u8));
        let catching = Atm::new(async move |cx: Cx| {
            let call = AssertUnwindSafe(cx.run(endpoint.call(panicking))).catch_unwind();
            call.await.unwrap_or_else(|_| cx.throw("caught"))
        });
        let end = sim.spawn(async |options| {
            AssertUnwindSafe(atomic(&options, catching)).catch_unwind().await
        });
        assert_eq!(sim.join(end).unwrap_err().downcast_ref(), Some(&7_u8));
    });
}

#[test]
fn callers_that_need_a_second_seat_while_all_handlers_wait_for_their_claim() {
    both_ways(EXACT, 8, |sim, endpoint| {
        let (total, permits) = (var(0), forever(Semaphore::new(6)));
        let with_a_permit = steps![itm(|tx| permits.acquire(tx)), itm(|tx| permits.release(tx))];
        for handler in [steps![add(total, 1)], with_a_permit] {
            let call = || endpoint.call(handler.clone());
            let callers = (0..100).map(|_| sim.open(chain([call(), pause(ms(1)), call()])));
            sim.within(ms(1000), || sim.commit_all(callers));
        }
        assert_eq!(total.get(), 200);
    });
}

#[test]
fn such_callers_end_in_a_stream_that_follows_a_burst() {
    both_ways(EXACT, 8, |sim, endpoint| {
        let total = var(0);
        let call = move || endpoint.call(steps![add(total, 1)]);
        let callers = (0..700_u64).map(|at| {
            sim.spawn(async move |options: Options| {
                sleep(ms(2 * at.saturating_sub(100))).await;
                atomic(&options.timeout(ms(500)), chain([call(), pause(ms(1)), call()])).await
            })
        });
        sim.commit_all(callers);
        assert_eq!(total.get(), 1400);
    });
}

#[test]
fn an_alone_transaction_is_not_served_and_one_that_has_closed_is_refused() {
    both_ways(EXACT, 4, |sim, endpoint| {
        let alone = sim.open_with(Options::alone, endpoint.call(steps![]));
        sim.run_until_rest();
        abort_waiting(sim, [alone]);
        let close_and_call = chain([steps![itm(|tx| endpoint.close(tx))], endpoint.call(steps![])]);
        assert!(sim.join(sim.open(close_and_call)).unwrap_err().is::<Closed>());
    });
}

#[test]
fn a_closed_service_ends_only_when_its_callers_have() {
    for lends in [true, false] {
        PLAN.run(move |sim| {
            let (endpoint, [x, go]) = (forever(Endpoint::new()), zeros());
            let service = start(sim, lends, 4, endpoint);
            let caller = sim.open(chain([endpoint.call(steps![add(x, 1)]), steps![until(go, 1)]]));
            sim.run_for(ms(100));
            sim.commit(sim.plain(itm(|tx| endpoint.close(tx))));
            sim.run_for(ms(100));
            assert!(!service.is_done() || caller.is_done());
            sim.commit(sim.plain(set(go, 1)));
            sim.commit(service);
            let committed = x.get();
            assert_eq!(committed, i64::from(sim.join(caller).is_ok()));
        });
    }
}

#[test]
fn a_closed_service_outlasts_the_resource_of_a_handler_whose_caller_has_gone() {
    for lends in [true, false] {
        PLAN.run(move |sim| {
            let (endpoint, [begun, ended]) =
                (forever(Endpoint::new()), [(); 2].map(|()| Tally::zero()));
            let service = start(sim, lends, 4, endpoint);
            let decide = async move || {
                begun.bump();
                sleep(ms(200)).await;
                ended.bump();
                Ok::<_, Oops<()>>(())
            };
            let caller = sim.open(endpoint.call(Atm::new(async move |cx| cx.decide_by(decide))));
            sim.run_until(|| begun.get() == 1);
            abort_waiting(sim, [caller]);
            sim.commit(sim.plain(itm(|tx| endpoint.close(tx))));
            sim.commit(service);
            assert_eq!(ended.get(), 1);
        });
    }
}

#[test]
fn the_calls_of_a_dropped_service_are_undone_and_go_to_the_next() {
    for lends in [true, false] {
        PLAN.run(move |sim| {
            let (endpoint, x, begun) = (forever(Endpoint::new()), var(0), Tally::zero());
            let service = start(sim, lends, 4, endpoint);
            let handler = chain([steps![add(x, 1)], mark(begun), pause(ms(200))]);
            let caller = sim.open(endpoint.call(handler));
            sim.run_until(|| begun.get() == 1);
            abort_waiting(sim, [service]);
            sim.run_for(ms(1000));
            assert_eq!((caller.is_done(), x.get()), (false, 0));
            let next = start(sim, lends, 4, endpoint);
            sim.commit(caller);
            assert_eq!((x.get(), begun.get()), (1, 2));
            abort_waiting(sim, [next]);
        });
    }
}
