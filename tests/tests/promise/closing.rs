//! How services stop: closed, closed together, dropped or timed out.

use std::pin::pin;
use std::time::Duration;

use futures::future::select;
use stm_atm::containers::Closed;
use stm_atm::meetings::{Select, close_together};
use stm_atm::{Atm, Exception, Options, Preference, Tx, atomically, atomically_with, fork, itm};
use stm_tests::actions::*;
use stm_tests::simulator::{Machine, Plan, sleep};
use stm_tests::{Event, Tally, everywhere, forever, var};
use tokio::time::Instant;

use crate::loads::*;
use crate::paused::with_paused_clock;
use crate::undoing::start;
use crate::verdicts::Verdicts;
use crate::waits::{Desk, service, turn};

everywhere! {
    fn a_handler_can_call_an_endpoint_that_was_closed_together_with_its_own(stage) {
        let ([orders, payments], paid) = (forever([Desk::new(), Desk::new()]), var(0));
        let servers = [orders, payments].map(|desk| start(stage, service(desk, 2)));
        let (has_begun, is_closed) = (Event::pending(), Event::pending());
        let caller = stage.open(orders.call(Atm::new(async move |cx| {
            has_begun.fire();
            is_closed.wait().await;
            cx.run(payments.call(steps![add(paid, 1)])).await
        })));
        has_begun.block();
        stage.plain(itm(|tx| close_together(tx, &[orders, payments]))).commits();
        for desk in [orders, payments] {
            assert!(stage.open(desk.call(steps![])).join().unwrap_err().is::<Closed>());
        }
        is_closed.fire();
        caller.commits();
        servers.into_iter().for_each(|server| server.commits());
        assert_eq!(paid.get(), 1);
    }
}

#[test]
fn calls_under_way_finish_with_all_their_calls_whenever_the_endpoints_are_closed() {
    for after in (0..60).step_by(4) {
        Plan::on(Machine::ALL).needing_search().run(move |sim| {
            let desks @ [front, middle, back] = forever([(); 3].map(|()| Desk::new()));
            let servers = desks.each_ref().map(|desk| sim.service(service(desk, 2)));
            sim.run_until_rest();
            let orders = Vec::from_iter(row(5).iter().map(|done| {
                let (begun, work) = (Tally::zero(), chain([pause(ms(3)), steps![add(done, 1)]]));
                let choice = Select::new().call(back, work.clone(), |()| ());
                let inner = chain([fork(back.call(work.clone())).map(drop), choice.into()]);
                let outer = chain([mark(begun), pause(ms(3)), middle.call(inner)]);
                (sim.open(chain([front.call(outer), back.call(work)])), begun, done)
            }));
            sim.run_for(ms(after));
            sim.commit(sim.plain(itm(|tx| close_together(tx, &[front, middle, back]))));
            for (caller, begun, done) in orders {
                match sim.join(caller) {
                    Ok(()) => assert_eq!(done.get(), 3),
                    Err(refusal) => {
                        assert!(refusal.is::<Closed>(), "{refusal:?}");
                        assert_eq!((begun.get(), done.get()), (0, 0), "closed after {after} ms");
                    }
                }
            }
            sim.commit_all(servers);
        });
    }
}

#[test]
fn a_caller_that_is_rolled_back_after_the_closing_still_finishes() {
    Plan::on(Machine::ALL).run(|sim| {
        let (desk, [paid], runs) = (forever(Desk::new()), zeros(), Tally::zero());
        let server = sim.service(service(desk, 1));
        let caller =
            sim.open(counted(runs, desk.call(chain([steps![add(paid, 1)], pause(ms(100))]))));
        sim.run_for(ms(50));
        sim.commit(sim.plain(|tx: &Tx| close_together(tx, &[desk])));
        let writer = Options::new().preference(Preference::Writer);
        atomically_with(&writer, add(paid, 10)).unwrap();
        sim.commit_all([caller, server]);
        assert_eq!((paid.get(), runs.get()), (11, 2));
    });
}

#[test]
fn closing_together_is_undone_with_its_transaction_and_can_be_repeated() {
    Plan::on(Machine::ALL).run(|sim| {
        let [first, second] = forever([Desk::new(), Desk::new()]);
        let servers = [first, second].map(|desk| sim.service(service(desk, 1)));
        let close = itm(|tx| close_together(tx, &[first, second, first]));
        sim.run_until_rest();
        assert!(sim.join(sim.open(steps![close, oops()])).is_err());
        let caller = sim.open(first.call(chain([pause(ms(100)), second.call(steps![])])));
        sim.run_for(ms(20));
        sim.commit(sim.plain(close));
        sim.run_for(ms(20));
        sim.commit(sim.plain(close));
        sim.commit(caller);
        sim.commit_all(servers);
    });
}

#[test]
fn closing_together_ends_idle_loops_and_their_callers() {
    Plan::on(Machine::ALL).run(|sim| {
        let [served, called] = forever([Desk::new(), Desk::new()]);
        let waiters = [sim.open(turn(served)), sim.open(called.call(steps![]))];
        sim.run_until_rest();
        sim.commit(sim.plain(itm(|tx| close_together(tx, &[served, called]))));
        assert!(sim.join_all(waiters).into_iter().all(|end| end.unwrap_err().is::<Closed>()));
    });
}

/// Closes the endpoint under a call, which `caller` makes into a transaction. When the service ends, the
/// handler's resource must have heard its verdict, and its hook must have run if that was a commit.
fn ends_after(caller: fn(&Desk, Open) -> Open, commits: u64) {
    Plan::on(Machine::ALL).run(move |sim| {
        let (desk, hooks, verdicts) = (Desk::new(), Tally::zero(), Verdicts::taking(ms(100)));
        let server = sim.service(service(&desk, 1));
        let hook = steps![itm(move |tx| tx.on_commit(move || _ = hooks.bump()))];
        let work = chain([hook, verdicts.enlist(), pause(ms(50))]);
        sim.open_with(|options| options.timeout(ms(500)), caller(&desk, work));
        sim.run_until(|| verdicts.enlisted.get() == 1);
        atomically(|tx| desk.close(tx)).unwrap();
        sim.commit(server);
        assert_eq!((verdicts.heard().0, hooks.get()), (commits, commits));
    });
}

#[test]
fn a_closed_service_ends_after_the_hooks_and_resources_of_its_callers() {
    ends_after(|desk, work| chain([desk.call(work), pause(ms(50))]), 1);
}

#[test]
fn a_closed_service_ends_after_the_aborts_of_callers_that_fail() {
    ends_after(|desk, work| chain([desk.call(work), steps![oops()]]), 0);
    ends_after(|desk, work| desk.call(chain([work, steps![oops()]])), 0);
    ends_after(|desk, work| desk.call(chain([work, await_for_ever()])), 0);
}

#[test]
fn a_closed_service_ends_after_the_aborts_of_a_dropped_call() {
    let give_up = |desk: &Desk, work| {
        let call = desk.call(work);
        Atm::new(async move |cx| {
            select(pin!(cx.run(call)), pin!(sleep(ms(30)))).await;
            Ok(())
        })
    };
    ends_after(give_up, 0);
}

#[test]
fn a_closed_service_ends_after_aborts_that_outlast_the_timeout_of_their_caller() {
    ends_after(|desk, work| desk.call(chain([work, pause(ms(420)), steps![oops()]])), 0);
}

#[test]
fn the_calls_of_a_dropped_service_are_undone_and_wait_for_another() {
    for is_replaced_by_a_loop in [false, true] {
        Plan::on(Machine::ALL).run(move |sim| {
            let (desk, charges, verdicts) = (Desk::new(), row(4), Verdicts::taking(ms(1)));
            let server = sim.service(service(&desk, 2));
            let callers = Vec::from_iter(charges.iter().enumerate().map(|(at, charge)| {
                let work = chain([steps![add(charge, 1)], verdicts.enlist(), pause(ms(100))]);
                match at % 2 {
                    0 => sim.open(desk.call(work)),
                    _ => sim.open(Select::new().call(&desk, work, |()| ()).into()),
                }
            }));
            sim.run_for(ms(50));
            abort_waiting(sim, [server]);
            sim.run_until_rest();
            assert!(callers.iter().all(|caller| !caller.is_done()));
            assert!(charges.iter().all(|charge| charge.get() == 0));
            assert_eq!(verdicts.heard(), (0, 2));
            match is_replaced_by_a_loop {
                true => drop(serve(sim, turn(&desk))),
                false => drop(sim.service(service(&desk, 2))),
            }
            sim.commit_all(callers);
            sim.run_until_rest();
            assert!(charges.iter().all(|charge| charge.get() == 1));
            assert_eq!(verdicts.heard(), (4, 2));
        });
    }
}

#[test]
fn the_timeout_of_an_idle_service_follows_a_paused_clock() {
    const HOUR: Duration = Duration::from_secs(3600);
    with_paused_clock(async || {
        let (desk, options) = (Desk::new(), Options::new().timeout(HOUR));
        let server = tokio::spawn(stm_async::serve_with(&options, service(&desk, 1)));
        // A handler may take longer than that.
        let work = Atm::new(async |_| {
            tokio::time::sleep(HOUR * 5 / 2).await;
            Ok(())
        });
        stm_async::atomic(desk.call(work)).await.unwrap();
        let idle_since = Instant::now();
        assert!(matches!(server.await.unwrap(), Err(Exception::TimedOut)));
        let idle = idle_since.elapsed();
        assert!(HOUR <= idle && idle <= HOUR * 2, "it ended after {idle:?}");
    });
}
