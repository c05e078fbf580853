//! Whatever has more users than it can bear still serves nearly as many as it could.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use stm_atm::containers::Semaphore;
use stm_atm::meetings::{Overloaded, Select};
use stm_atm::{Atm, Exception, Tx};
use stm_tests::actions::*;
use stm_tests::simulator::{Machine, Plan, Simulator, atomic};
use stm_tests::{Event, Tally, forever};

use crate::loads::*;
use crate::waits::{Desk, Route, service, turn};

const LIMIT: usize = 8;
const TIMEOUT: Duration = ms(500);

#[derive(Clone, Copy)]
struct Load {
    /// The handlers' mean length.
    mean: Duration,
    /// One handler's length, as a multiple of the mean.
    length: fn(&mut Rng) -> f64,
    /// The time between two calls, as a multiple of its mean.
    gap: fn(&mut Rng) -> f64,
    /// Sets up what the clients compete for. It gives how many can use that at once, and how they do.
    bottleneck: fn(&Simulator) -> (usize, Route<()>),
}

const STEADY: Load = Load { mean: ms(20), length: |_| 1.0, gap: |_| 1.0, bottleneck: full_service };

fn desk_with_service(sim: &Simulator, limit: usize) -> Desk {
    let desk = Desk::new();
    sim.service(service(&desk, limit));
    desk
}

fn full_service(sim: &Simulator) -> (usize, Route<()>) {
    let desk = desk_with_service(sim, LIMIT);
    (LIMIT, Arc::new(move |work| desk.call(work)))
}

fn exponential(rng: &mut Rng) -> f64 {
    -(1.0 - rng.f64()).ln()
}

/// The share of the bottleneck's time that goes to clients that finish in time, once the queue is full.
fn goodput(sim: &Simulator, load: Load, overload: u32) -> f64 {
    let ((limit, route), mut rng) = ((load.bottleneck)(sim), sim.rng());
    let useful = Rc::new(Cell::new(Duration::ZERO));
    let mean_gap = load.mean / limit as u32 / overload;
    let mut next = Duration::ZERO;
    let mut call_until = |end: Duration| {
        while next < end {
            sim.run_for(next.saturating_sub(sim.elapsed()));
            let (length, useful) = (load.mean.mul_f64((load.length)(&mut rng)), useful.clone());
            let call = route(pause(length));
            sim.spawn(async move |options| match atomic(&options.timeout(TIMEOUT), call).await {
                Ok(()) => useful.set(useful.get() + length),
                Err(exception) => assert!(matches!(exception, Exception::TimedOut)),
            });
            next += mean_gap.mul_f64((load.gap)(&mut rng));
        }
    };
    let (warm_up, window) = (TIMEOUT * 2, load.mean * 30);
    call_until(warm_up);
    useful.take();
    call_until(warm_up + window);
    useful.get().div_duration_f64(window * limit as u32)
}

fn keeps_its_goodput(load: Load) {
    for overload in [2, 10] {
        Plan::on(&[Machine::Fast]).needing_search().run(move |sim| {
            let share = goodput(sim, load, overload);
            println!("{share:.2} of capacity at {overload} times the load");
            assert!(share >= 0.8, "{share:.2} of capacity at {overload} times the load");
        });
    }
}

#[test]
fn goodput_holds_under_steady_arrivals() {
    keeps_its_goodput(STEADY);
}

#[test]
fn goodput_holds_under_poisson_arrivals() {
    keeps_its_goodput(Load { gap: exponential, ..STEADY });
}

#[test]
fn goodput_holds_with_uneven_handlers() {
    keeps_its_goodput(Load { length: exponential, gap: exponential, ..STEADY });
}

#[test]
fn goodput_holds_with_a_few_long_handlers() {
    let length = |rng: &mut Rng| if rng.u8(..20) == 0 { 10.5 } else { 0.5 };
    keeps_its_goodput(Load { length, gap: exponential, ..STEADY });
}

#[test]
fn goodput_holds_with_handlers_that_take_over_half_the_timeout() {
    for mean in [ms(300), ms(400)] {
        keeps_its_goodput(Load { mean, ..STEADY });
        keeps_its_goodput(Load { mean, gap: exponential, ..STEADY });
    }
}

#[test]
fn goodput_holds_for_calls_in_a_select() {
    let bottleneck = |sim: &Simulator| -> (usize, Route<()>) {
        let desk = desk_with_service(sim, LIMIT);
        (LIMIT, Arc::new(move |work| Select::new().call(&desk, work, |()| ()).into()))
    };
    keeps_its_goodput(Load { bottleneck, ..STEADY });
}

#[test]
fn goodput_holds_when_most_of_the_work_comes_after_the_full_service() {
    let bottleneck = |sim: &Simulator| -> (usize, Route<()>) {
        let (full, idle) = (desk_with_service(sim, LIMIT), desk_with_service(sim, 1_000));
        (LIMIT, Arc::new(move |work| chain([full.call(work), idle.call(pause(ms(100)))])))
    };
    keeps_its_goodput(Load { bottleneck, gap: exponential, ..STEADY });
}

#[test]
fn goodput_holds_for_clients_that_call_twice() {
    let bottleneck = |sim: &Simulator| -> (usize, Route<()>) {
        let desk = desk_with_service(sim, 2 * LIMIT);
        (LIMIT, Arc::new(move |work| chain([desk.call(work.clone()), desk.call(work)])))
    };
    keeps_its_goodput(Load { bottleneck, gap: exponential, ..STEADY });
}

#[test]
fn goodput_holds_at_a_semaphore() {
    let bottleneck = |_: &Simulator| -> (usize, Route<()>) {
        let permits: &Semaphore = forever(Semaphore::new(LIMIT));
        let (acquire, release) =
            (steps![|tx| permits.acquire(tx)], steps![|tx| permits.release(tx)]);
        (LIMIT, Arc::new(move |work| chain([acquire.clone(), work, release.clone()])))
    };
    keeps_its_goodput(Load { bottleneck, gap: exponential, ..STEADY });
}

#[test]
fn goodput_holds_at_a_variable() {
    let bottleneck = |_: &Simulator| -> (usize, Route<()>) {
        let [count] = zeros();
        (1, Arc::new(move |work| chain([steps![add(count, 1)], work])))
    };
    keeps_its_goodput(Load { bottleneck, gap: exponential, ..STEADY });
}

#[test]
fn goodput_holds_at_loops_of_serve() {
    let bottleneck = |sim: &Simulator| -> (usize, Route<()>) {
        let desk = Desk::new();
        for _ in 0..LIMIT {
            let turn = turn(&desk);
            sim.spawn(async move |options| while atomic(&options, turn.clone()).await.is_ok() {});
        }
        (LIMIT, Arc::new(move |work| desk.call(work)))
    };
    keeps_its_goodput(Load { bottleneck, gap: exponential, ..STEADY });
}

#[test]
fn a_long_queue_keeps_its_order_while_all_in_it_have_time_to_finish() {
    Plan::on(&[Machine::Instant, Machine::Fast]).run(|sim| {
        let [served] = zeros();
        let clients = (1..=20).map(|number| {
            sim.run_for(ms(1));
            let in_turn = move |tx: &Tx| match tx.read(served)? == number {
                true => Ok(()),
                false => tx.throw("out of turn"),
            };
            sim.open_with(
                |options| options.timeout(TIMEOUT),
                chain([steps![add(served, 1), in_turn], pause(ms(20))]),
            )
        });
        sim.commit_all(Vec::from_iter(clients));
    });
}

#[test]
fn a_caller_that_is_passed_over_is_served_if_nobody_else_wants_the_place() {
    Plan::on(&[Machine::Instant, Machine::Fast]).run(|sim| {
        let desk = Desk::new();
        sim.service(service(&desk, 1));
        let calls = [200, 200, 10].map(|length| {
            sim.run_for(ms(1));
            sim.open_with(|options| options.timeout(TIMEOUT), desk.call(pause(ms(length))))
        });
        sim.commit_all(calls);
    });
}

/// A handler that keeps its place until `event`.
fn hold_until(event: Event) -> Open {
    Atm::new(async move |_| {
        event.wait().await;
        Ok(())
    })
}

#[test]
fn a_call_past_the_backlog_is_refused_at_once() {
    for backlog in [0, 3] {
        Plan::on(Machine::ALL).run(move |sim| {
            let desk = Desk::new();
            sim.service(service(&desk, 2).backlog(backlog));
            sim.run_until_rest();
            // The second round shows that every caller has been counted out again.
            for _ in 0..2 {
                let (go, runs) = (Event::pending(), Tally::zero());
                let calls = (0..2 + backlog).map(|_| sim.open(desk.call(hold_until(go))));
                let mut calls = Vec::from_iter(calls);
                sim.run_for(ms(50));
                let choice = Select::new().call(&desk, mark(runs), |()| ());
                for call in [desk.call(mark(runs)), choice.into()] {
                    let refusal = sim.within(ms(10), || sim.join(sim.open(call))).unwrap_err();
                    assert_eq!(refusal.downcast::<Overloaded>().unwrap().capacity, 2 + backlog);
                }
                assert_eq!(runs.get(), 0);
                // One that leaves makes room.
                abort_waiting(sim, calls.pop());
                calls.push(sim.open(desk.call(hold_until(go))));
                sim.run_for(ms(50));
                go.fire();
                sim.commit_all(calls);
            }
        });
    }
}

#[test]
fn a_refused_caller_can_go_elsewhere() {
    Plan::on(Machine::ALL).run(|sim| {
        let (desk, [written]) = (Desk::new(), zeros());
        sim.service(service(&desk, 1).backlog(0));
        sim.open(desk.call(await_for_ever()));
        sim.run_for(ms(50));
        let call = desk.call(steps![set(written, 1)]);
        sim.commit(sim.open(call.catch(move |_: Overloaded| steps![add(written, 2)])));
        assert_eq!(written.get(), 2);
    });
}

#[test]
fn a_select_leaves_the_backlogs_of_the_calls_that_it_has_not_chosen() {
    Plan::on(Machine::ALL).run(|sim| {
        let (first, second, go) = (Desk::new(), Desk::new(), Event::pending());
        sim.service(service(&first, 1).backlog(1));
        sim.service(service(&second, 1));
        let holder = sim.open(first.call(hold_until(go)));
        sim.run_for(ms(50));
        let call = |choice: Select<'static, ()>, desk| choice.call(desk, await_for_ever(), |()| ());
        sim.open(call(call(Select::new(), &first), &second).into());
        sim.run_for(ms(50));
        let queuer = sim.open(first.call(steps![]));
        sim.run_for(ms(50));
        go.fire();
        sim.commit_all([holder, queuer]);
    });
}

#[test]
fn callers_that_came_before_the_service_count_against_its_backlog() {
    Plan::on(Machine::ALL).run(|sim| {
        let desk = Desk::new();
        let calls = Vec::from_iter((0..6).map(|_| sim.open(desk.call(pause(ms(100))))));
        sim.run_until_rest();
        sim.service(service(&desk, 1).backlog(2));
        let refusals = Vec::from_iter(sim.join_all(calls).into_iter().filter_map(Result::err));
        assert!(refusals.len() == 3 && refusals.iter().all(Exception::is::<Overloaded>));
    });
}
