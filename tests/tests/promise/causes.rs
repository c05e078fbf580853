//! A wait that cannot end is an error, and a snapshot names the cause of one that lasts.

use stm_atm::containers::{Promise, Queue, Semaphore, TMVar};
use stm_atm::diagnostics::{Cause, Holdup};
use stm_atm::joins::Mailbox;
use stm_atm::meetings::Select;
use stm_atm::{Atm, Exception, Itm, Misuse, TVar, itm};
use stm_tests::actions::*;
use stm_tests::simulator::{Machine, Plan, Simulator};
use stm_tests::{Event, everywhere, forever};

use crate::loads::*;
use crate::waits::{Desk, service};

everywhere! {
    fn a_plain_wait_on_what_nobody_else_has_never_wakes(stage) {
        let waits = [
            itm(|tx| TMVar::<()>::empty().take(tx)).boxed(),
            itm(|tx| TMVar::new(()).put(tx, ())).boxed(),
            itm(|tx| Queue::<()>::unbounded().pop(tx)).boxed(),
            itm(|tx| {
                let queue = Queue::bounded(1);
                queue.push(tx, ()).and_then(|()| queue.push(tx, ()))
            })
            .boxed(),
            itm(|tx| Semaphore::new(0).acquire(tx)).boxed(),
            itm(|tx| Mailbox::<()>::new().take(tx)).boxed(),
            itm(|tx| Promise::<()>::new().wait(tx)).boxed(),
        ];
        for (at, wait) in waits.into_iter().enumerate() {
            println!("wait {at}");
            let end = stage.plain(wait).join();
            assert!(matches!(end, Err(Exception::Misuse(Misuse::NeverWakes))), "{end:?}");
        }
    }

    fn a_plain_wait_on_a_borrowed_container_is_woken(stage) {
        let (jobs, flag) = forever((Queue::unbounded(), TVar::new(0)));
        let waiters = [stage.plain(itm(|tx| jobs.pop(tx))), stage.plain(until(flag, 1))];
        stage.rest(2);
        stage.plain(itm(|tx| jobs.push(tx, ()).and_then(|()| tx.write(flag, 1)))).commits();
        waiters.into_iter().for_each(|waiter| waiter.commits());
    }
}

/// Calls that nest so many deep.
fn nest(desk: &Desk, depth: usize, as_select: bool) -> Open {
    (0..depth).fold(steps![], |inner, _| match as_select {
        true => Select::new().call(desk, inner, |()| ()).into(),
        false => desk.call(inner),
    })
}

fn nests_as_deep_as_there_are_places(limits: &'static [usize], as_select: bool) {
    Plan::on(Machine::ALL).seeds(2).run(move |sim| {
        let (desk, places) = (Desk::new(), limits.iter().sum());
        limits.iter().for_each(|&limit| drop(sim.service(service(&desk, limit))));
        sim.run_until_rest();
        sim.commit(sim.open(nest(&desk, places, as_select)));
        let end = sim.join(sim.open(nest(&desk, places + 1, as_select)));
        assert!(matches!(end, Err(Exception::Misuse(Misuse::CallCycle))), "{end:?}");
    });
}

#[test]
fn calls_that_nest_past_the_limit_are_a_cycle() {
    nests_as_deep_as_there_are_places(&[1], false);
    nests_as_deep_as_there_are_places(&[3], false);
}

#[test]
fn calls_nest_as_deep_as_all_the_services_of_an_endpoint_have_places() {
    for limits in [&[1, 1][..], &[2, 1], &[1, 1, 1]] {
        nests_as_deep_as_there_are_places(limits, false);
    }
}

#[test]
fn selects_that_can_only_call_nest_as_calls_do() {
    for limits in [&[1][..], &[1, 1], &[2, 1]] {
        nests_as_deep_as_there_are_places(limits, true);
    }
}

#[test]
fn a_nested_call_waits_for_the_service_that_a_stranger_has_filled() {
    Plan::on(Machine::ALL).seeds(4).run(|sim| {
        let desk = Desk::new();
        let _servers = [(); 2].map(|()| sim.service(service(&desk, 1)));
        sim.run_until_rest();
        let stranger = sim.open(desk.call(pause(ms(100))));
        sim.run_for(ms(20));
        sim.commit_all([sim.open(nest(&desk, 2, false)), stranger]);
        // Each of these may take one place and want the other.
        let call = desk.call(chain([pause(ms(10)), desk.call(steps![])]));
        sim.within(EVENTUALLY, || sim.commit_all((0..4).map(|_| sim.open(call.clone()))));
    });
}

#[test]
fn a_select_that_has_another_way_out_is_no_cycle() {
    Plan::on(Machine::ALL).run(|sim| {
        let (desk, [flag]) = (Desk::new(), zeros());
        sim.service(service(&desk, 1));
        let inner = Select::new().call(&desk, steps![], |()| ()).when(until(flag, 1));
        let caller = sim.open(desk.call(inner.into()));
        sim.run_for(ms(50));
        sim.commit_all([sim.plain(set(flag, 1)), caller]);
    });
}

fn holdups(sim: &Simulator) -> Vec<Holdup> {
    sim.monitor().snapshot().transactions().filter_map(|one| one.holdup.clone()).collect()
}

#[test]
fn a_snapshot_names_a_full_service_and_its_limit() {
    Plan::on(Machine::ALL).run(|sim| {
        let desk = Desk::named("payments");
        sim.service(service(&desk, 2));
        for _ in 0..3 {
            sim.run_for(ms(30));
            assert_eq!(holdups(sim), []);
            sim.open(desk.call(await_for_ever()));
        }
        sim.run_for(ms(30));
        let [Holdup::FullService { places, limit: 2 }] = &holdups(sim)[..] else {
            panic!("{:?}", holdups(sim))
        };
        assert_eq!(places.name(), Some("payments: places"));
        let text = sim.monitor().snapshot().to_string();
        assert!(text.contains("its limit of 2") && !text.contains("(closed)"), "{text}");
    });
}

#[test]
fn a_snapshot_names_a_writer_that_awaits_outside_the_engine() {
    Plan::on(Machine::ALL).run(|sim| {
        let (question, is_answered) = (forever(TVar::named("question", 0)), Event::pending());
        let ask = Atm::new(async move |cx| {
            cx.isolated(set(question, 1)).await?;
            is_answered.wait().await;
            Ok(())
        });
        sim.open_with(|options| options.name("asker"), ask);
        for is_plain in [false, true] {
            let waiter = match is_plain {
                true => sim.plain(until(question, 1)),
                false => sim.open(steps![until(question, 1)]),
            };
            sim.run_for(ms(50));
            let snapshot = sim.monitor().snapshot();
            let asker = snapshot.transactions().find(|one| one.name.is_some()).unwrap();
            let [Holdup::WriterOutside { writer, variable }] = &holdups(sim)[..] else {
                panic!("{snapshot}")
            };
            assert_eq!((*writer, variable.name()), (asker.number, Some("question")));
            assert!(snapshot.to_string().contains("merge_on_conflict"));
            abort_waiting(sim, [waiter]);
        }
    });
}

#[test]
fn a_snapshot_names_a_cycle_that_was_broken() {
    Plan::on(Machine::ALL).run(|sim| {
        let [left, right] = zeros();
        let cross = |first, second| {
            let (first, second) = (steps![add(first, 1)], steps![add(second, 1)]);
            sim.open(chain([first, pause(ms(30)), second, pause(ms(100))]))
        };
        let both = [cross(left, right), cross(right, left)];
        sim.run_for(ms(80));
        let snapshot = sim.monitor().snapshot();
        let rollbacks = snapshot.transactions().filter_map(|one| one.life.clone()?.last_rollback);
        assert_eq!(Vec::from_iter(rollbacks.map(|rollback| rollback.cause)), [Cause::Deadlock]);
        assert!(snapshot.to_string().contains("a cycle was broken"), "{snapshot}");
        sim.commit_all(both);
    });
}
