//! A call or an undoable action that fails or is dropped has no effect, and its transaction goes on.

use std::pin::pin;

use futures::future::{Either, select};
use stm_atm::containers::{Promise, Queue, Timer};
use stm_atm::meetings::{Channel, Endpoint, Select, Service};
use stm_atm::{Atm, Cx, Exception, Step, Tx, atm, fork, isolated};
use stm_tests::actions::*;
use stm_tests::simulator::{Machine, Plan, Simulator, sleep};
use stm_tests::{Event, Host, Job, Outcome, Stage, Tally, everywhere, forever, var};

use crate::loads::*;
use crate::verdicts::Verdicts;
use crate::waits::{Desk, service, turn};

/// Runs a service on the stage's next host, with the blocking runner if all are threads.
pub(crate) fn start(stage: &Stage, service: Service) -> Job<Outcome<()>> {
    let blocks = stage.is_all(Host::Thread);
    stage.spawn(async move |_| if blocks { service.run() } else { stm_async::serve(service).await })
}

fn stop<Q: Clone + Send + Sync + 'static>(endpoint: &Endpoint<Q, ()>, server: Job<Outcome<()>>) {
    stm_atm::atomically(|tx| endpoint.close(tx)).unwrap();
    server.commits();
}

/// Debits first, and only then finds that the amount is too large.
async fn debit(cx: Cx, wallet: Var, amount: i64) -> Step<()> {
    cx.isolated(add(wallet, -amount)).await?;
    if amount > 50 { cx.throw(Oops(())) } else { Ok(()) }
}

/// Tries to pay 60, and else pays 30: in direct style, and in `atm!`.
fn fall_back(pay: &'static (impl Fn(i64) -> Open + Sync)) -> [Open; 2] {
    let direct = Atm::new(async move |cx| match cx.run(pay(60)).await {
        Err(_) => cx.run(pay(30)).await,
        paid => paid,
    });
    [direct, atm!(move { pay(60).catch(move |_: Oops| pay(30)) })]
}

/// Charges 10, says so, and never answers.
fn charge_and_stall(charged: Var, has_charged: Event) -> Open {
    Atm::new(async move |cx| {
        cx.isolated(add(charged, 10)).await?;
        has_charged.fire();
        cx.run(await_for_ever()).await
    })
}

/// Drops `action` if `stop` is ready first, and says whether it was answered.
fn unless<F: Future + Send>(
    stop: impl Fn() -> F + Clone + Send + Sync + 'static,
    action: Open,
) -> Open<bool> {
    Atm::new(async move |cx| match select(pin!(stop()), pin!(cx.run(action))).await {
        Either::Left(_) => Ok(false),
        Either::Right((result, _)) => result.map(|()| true),
    })
}

everywhere! {
    fn a_caught_call_keeps_nothing(stage) {
        let (wallet, payments) = (var(100), forever(Endpoint::new()));
        let server = start(stage, payments.service(4, |cx, amount| debit(cx, wallet, amount)));
        for (order, left) in fall_back(forever(|amount| payments.call(amount))).into_iter().zip([70, 40]) {
            stage.open(order).commits();
            assert_eq!(wallet.get(), left);
        }
        stop(payments, server);
    }

    fn a_caught_call_to_a_relaying_server_keeps_nothing(stage) {
        let (wallet, turns, payments) = (var(100), zeros::<2>(), forever(Endpoint::new()));
        for (order, left) in fall_back(forever(|amount| payments.call(amount))).into_iter().zip([70, 40]) {
            let servers = turns.map(|turns| {
                let serve = payments.serve_relaying(|cx, amount| debit(cx, wallet, amount));
                stage.open(chain([steps![add(turns, 1)], serve]))
            });
            stage.open(order).commits();
            servers.into_iter().for_each(Job::commits);
            assert_eq!(wallet.get(), left);
        }
        assert_eq!(turns.map(|turns| turns.get()), [2, 2], "only the handler is undone");
    }

    fn a_caught_undoable_action_keeps_nothing(stage) {
        let wallet = var(100);
        let pay = forever(move |amount| Atm::new(move |cx| debit(cx, wallet, amount)).undoable());
        for (order, left) in fall_back(pay).into_iter().zip([70, 40]) {
            stage.open(order).commits();
            assert_eq!(wallet.get(), left);
        }
    }

    fn a_dropped_call_or_undoable_action_keeps_nothing(stage) {
        let (desk, [charged, noted]) = (Desk::new(), zeros());
        let server = start(stage, service(&desk, 1));
        for route in [Desk::call, |_: &Desk, work: Open| work.undoable()] {
            let has_charged = Event::pending();
            let call = route(&desk, charge_and_stall(charged, has_charged));
            let order = atm!(move {
                is_answered <- unless(move || has_charged.wait(), call.clone());
                isolated(add(noted, 1));
                return is_answered
            });
            assert!(!stage.open(order).commits());
        }
        assert_eq!((charged.get(), noted.get()), (0, 2));
        stop(&desk, server);
    }

    fn a_condition_cuts_a_call_short(stage) {
        for has_service in [true, false] {
            let (desk, charged, has_charged) = (Desk::new(), var(0), Event::pending());
            let server = has_service.then(|| start(stage, service(&desk, 1)));
            let turn = (!has_service).then(|| stage.waiter(turn(&desk)));
            let give_up = forever(Promise::new());
            let choice = Select::new()
                .call(&desk, charge_and_stall(charged, has_charged), |()| "answered")
                .when(|tx: &Tx| give_up.wait(tx));
            let caller = stage.open(choice.into());
            has_charged.block();
            stage.plain(|tx: &Tx| give_up.set(tx, "gave up")).commits();
            assert_eq!((caller.commits(), charged.get()), ("gave up", 0));
            server.into_iter().for_each(|server| stop(&desk, server));
            turn.into_iter().for_each(|turn| turn.is_still_waiting());
        }
    }

    fn a_caller_cannot_catch_the_panic_of_its_handler(stage) {
        let (desk, [written, caught]) = (Desk::new(), zeros());
        let server = start(stage, service(&desk, 1));
        let bad = chain([steps![set(written, 1)], Atm::new(async |_| panic!("a bad handler"))]);
        let choice = Select::new().call(&desk, bad.clone(), |()| ());
        for call in [desk.call(bad.clone()), choice.into(), bad.undoable()] {
            let caller = Atm::new(async move |cx| {
                let call = std::panic::AssertUnwindSafe(cx.run(call));
                drop(futures::FutureExt::catch_unwind(call).await);
                cx.isolated(set(caught, 1)).await
            });
            let panic = stage.open(caller).try_join().unwrap_err();
            assert_eq!(panic.downcast_ref(), Some(&"a bad handler"));
            assert_eq!((written.get(), caught.get()), (0, 0));
        }
        stage.open(desk.call(steps![])).commits();
        stop(&desk, server);
    }
}

/// Runs `test` with a service at the desk, and then with a loop of `serve`.
fn with_each_server(test: fn(&Simulator, &'static Desk)) {
    for has_service in [true, false] {
        println!("a service: {has_service}");
        Plan::on(Machine::ALL).run(move |sim| {
            let desk = forever(Desk::new());
            match has_service {
                true => drop(sim.service(service(desk, 1))),
                false => drop(serve(sim, turn(desk))),
            }
            sim.run_until_rest();
            test(sim, desk);
        });
    }
}

fn slow_charge(charged: Var) -> Open {
    chain([steps![add(charged, 10)], pause(ms(60_000))])
}

#[test]
fn a_timeout_around_a_call_is_on_time_and_charges_nothing() {
    with_each_server(|sim, desk| {
        let charged = var(0);
        let order = unless(|| sleep(ms(50)), desk.call(slow_charge(charged)));
        let outcome = sim.within(ms(70), || sim.join(sim.open(order)));
        assert!(matches!(outcome, Ok(false) | Err(Exception::CallDropped)), "{outcome:?}");
        sim.run_until_rest();
        assert_eq!(charged.get(), 0);
    });
}

#[test]
fn the_timer_of_a_select_is_on_time_and_charges_nothing() {
    with_each_server(|sim, desk| {
        for is_fair in [false, true] {
            let ([charged, noted], timer) = (zeros(), Timer::after(ms(50)));
            let choice = if is_fair { Select::new().fair() } else { Select::new() };
            let choice = choice
                .call(desk, slow_charge(charged), |()| ())
                .when(move |tx: &Tx| timer.wait(tx).and_then(|()| add(noted, 1)(tx)));
            sim.within(ms(100), || sim.commit(sim.open(choice.into())));
            assert_eq!((charged.get(), noted.get()), (0, 1));
        }
    });
}

#[test]
fn the_timer_of_a_select_is_on_time_after_another_has_taken_what_a_branch_waited_for() {
    with_each_server(|sim, desk| {
        let (jobs, timer) = (forever(Queue::unbounded()), Timer::after(ms(200)));
        let choice = Select::new()
            .call(desk, await_for_ever(), |()| ())
            .when(|tx: &Tx| jobs.pop(tx))
            .when(move |tx: &Tx| timer.wait(tx));
        let caller = sim.open(choice.into());
        // The job comes and goes at each point of the caller's waking.
        for polls in 0..4 {
            sim.run_for(ms(30));
            stm_atm::atomically(|tx| jobs.push(tx, ())).unwrap();
            let end = sim.polls() + polls;
            sim.run_until(|| sim.polls() >= end || caller.is_done());
            let options = stm_atm::Options::new().preference(stm_atm::Preference::Writer);
            stm_atm::atomically_with(&options, |tx| jobs.try_pop(tx)).unwrap();
        }
        sim.within(ms(150), || sim.commit(caller));
    });
}

#[test]
fn the_timer_of_a_select_is_on_time_beside_a_branch_that_its_caller_has_used_up() {
    with_each_server(|sim, desk| {
        let (tokens, timer) = (var(1), Timer::after(ms(50)));
        let choice = Select::new()
            .call(desk, await_for_ever(), |()| ())
            .when(take(tokens))
            .when(move |tx: &Tx| timer.wait(tx));
        let caller = sim.open(chain([steps![take(tokens)], choice.into()]));
        sim.within(ms(100), || sim.commit(caller));
        assert_eq!(tokens.get(), 0);
    });
}

#[test]
fn a_select_waits_for_a_full_service_and_leaves_the_loops_alone() {
    Plan::on(Machine::ALL).run(|sim| {
        let desk = Desk::new();
        sim.service(service(&desk, 1));
        sim.run_until_rest();
        let (idle, holder) = (sim.open(turn(&desk)), sim.open(desk.call(pause(ms(100)))));
        sim.run_for(ms(30));
        let choice = Select::new().call(&desk, steps![], |()| ());
        let callers = [choice.clone().when(never()), choice].map(|one| sim.open(one.into()));
        sim.commit_all(callers.into_iter().chain([holder]));
        sim.run_until_rest();
        abort_waiting(sim, [idle]);
    });
}

#[test]
fn a_handler_does_not_cut_its_own_call_short() {
    with_each_server(|sim, desk| {
        let (flag, runs) = (var(0), Tally::zero());
        let work = chain([mark(runs), steps![set(flag, 1)], pause(ms(50))]);
        let choice = Select::new()
            .call(desk, work, |()| "answered")
            .when(move |tx: &Tx| until(flag, 1)(tx).map(|()| "gave up"));
        assert_eq!((sim.commit(sim.open(choice.into())), runs.get()), ("answered", 1));
    });
}

#[test]
fn the_resources_of_an_undone_call_each_hear_one_abort_whenever_the_caller_leaves() {
    for route in [Desk::call, |_: &Desk, work: Open| work.undoable()] {
        Plan::on(&[Machine::Fast]).run(move |sim| {
            let desk = Desk::new();
            sim.service(service(&desk, 1));
            for (after, is_dropped) in (1..40).step_by(3).flat_map(|at| [(at, false), (at, true)]) {
                let verdicts = Verdicts::taking(ms(10));
                let work = chain([verdicts.enlist(), verdicts.enlist(), verdicts.enlist()]);
                let call = route(&desk, chain([work, steps![oops()]]));
                let order = call.catch(|_: Oops| await_for_ever());
                if is_dropped {
                    let caller = sim.open(order);
                    sim.run_for(ms(after));
                    abort_waiting(sim, [caller]);
                } else {
                    let caller = sim.open_with(move |options| options.timeout(ms(after)), order);
                    assert!(matches!(sim.join(caller), Err(Exception::TimedOut)));
                }
                sim.run_until_rest();
                assert_eq!(verdicts.heard(), (0, 3), "after {after} ms");
            }
        });
    }
}

#[test]
fn the_resources_of_a_failed_call_have_aborted_when_its_caller_hears() {
    Plan::on(Machine::ALL).run(|sim| {
        let (desk, verdicts) = (Desk::new(), Verdicts::taking(ms(10)));
        sim.service(service(&desk, 1));
        let call = desk.call(chain([verdicts.enlist(), steps![oops()]])).map(|()| 0);
        let order = call.catch(move |_: Oops| stm_atm::atm::pure(verdicts.aborts.get()));
        assert_eq!(sim.commit(sim.open(order)), 1);
    });
}

#[test]
fn an_undoable_action_that_a_partner_has_seen_ends_its_transaction() {
    Plan::on(Machine::ALL).run(|sim| {
        let [question, answer, caught] = zeros();
        let partner = sim.open(steps![until(question, 1), set(answer, 1)]);
        let talk = steps![set(question, 1), until(answer, 1), oops()].undoable();
        let talker = sim.open(talk.catch(move |_: Exception| steps![set(caught, 1)]));
        assert!(sim.join(talker).unwrap_err().is::<Oops>());
        sim.run_until_rest();
        abort_waiting(sim, [partner]);
        assert_eq!([question, answer, caught].map(|var| var.get()), [0; 3]);
    });
}

#[test]
fn an_exception_that_cannot_be_undone_reaches_the_client_through_relaying_servers() {
    Plan::on(Machine::ALL).run(|sim| {
        let desk = Desk::new();
        for turn in vec![desk.serve_relaying(|cx, work| cx.run(work)); 3] {
            sim.spawn(async move |options| {
                loop {
                    drop(stm_tests::simulator::atomic(&options, turn.clone()).await);
                }
            });
        }
        sim.limit_events(10_000);
        let fail_late = chain([desk.call(steps![]), steps![oops()]]);
        for call in [desk.call(fail_late.clone()), desk.call(desk.call(fail_late))] {
            assert!(sim.join(sim.open(call)).unwrap_err().is::<Oops>());
        }
    });
}

#[test]
fn the_exception_of_a_fork_passes_an_undoable_action() {
    Plan::on(Machine::ALL).run(|sim| {
        let action = chain([fork(steps![oops()]).map(drop), pause(ms(50))]).undoable();
        let caller = sim.open(action.catch(|_: Exception| steps![]));
        assert!(sim.join(caller).unwrap_err().is::<Oops>());
    });
}

#[test]
fn what_an_undone_action_has_read_stays_claimed() {
    Plan::on(Machine::ALL).run(|sim| {
        let seats = var(0);
        let book = steps![until(seats, 0), oops()].undoable();
        let caller = sim.open(book.catch(|_: Oops| pause(ms(100))));
        sim.run_for(ms(20));
        let writer = sim.plain(set(seats, 1));
        sim.run_for(ms(50));
        assert!(!writer.is_done());
        sim.commit_all([caller, writer]);
    });
}

#[test]
fn an_action_that_throws_after_a_receive_ends_its_transaction_whoever_is_polled_first() {
    Plan::on(Machine::ALL).needing_search().run(|sim| {
        let channel = Channel::new();
        let sender = sim.open(channel.send(()));
        sim.run_until_rest();
        let receive_and_throw = chain([channel.recv(), steps![oops()]]).undoable();
        let receiver = sim.open(receive_and_throw.catch(|_: Oops| atm::pure(())));
        assert!(sim.join(receiver).unwrap_err().is::<Oops>());
        sim.commit_all([sender, sim.open(channel.recv())]);
    });
}
