//! Services, closing, and exceptions that go to the caller.

use std::sync::atomic::{AtomicU32, Ordering};

use stm_atm::atm::{pure, sequence};
use stm_atm::containers::Closed;
use stm_atm::meetings::{Channel, Endpoint, Select};
use stm_atm::{Atm, itm};
use stm_tests::actions::*;
use stm_tests::simulator::{now, sleep};
use stm_tests::{Outcome, forever, var};

use super::{EXACT, PLAN};
use crate::loads::*;

fn is_closed<T>(end: Outcome<T>) -> bool {
    end.is_err_and(|exception| exception.is::<Closed>())
}

#[test]
fn a_service_runs_as_many_handlers_as_its_limit_and_no_more() {
    EXACT.run(|sim| {
        let (endpoint, [running, most]) = (Endpoint::new(), forever([0, 0].map(AtomicU32::new)));
        let service = sim.service(endpoint.service(5, async move |_, n: u32| {
            most.fetch_max(running.fetch_add(1, Ordering::Relaxed) + 1, Ordering::Relaxed);
            sleep(ms(10)).await;
            running.fetch_sub(1, Ordering::Relaxed);
            Ok(n + 1)
        }));
        let began = now();
        assert_eq!(
            sim.commit_all((0..50).map(|n| sim.open(endpoint.call(n)))),
            Vec::from_iter(1..=50)
        );
        assert_eq!((now() - began, most.load(Ordering::Relaxed)), (ms(100), 5));
        sim.commit(sim.plain(move |tx: &_| endpoint.close(tx)));
        sim.commit(service);
    });
}

#[test]
fn a_service_of_one_answers_many_calls_of_a_transaction_whatever_others_do() {
    PLAN.run(|sim| {
        let (endpoint, total) = (Endpoint::new(), var(0));
        let service =
            sim.service(endpoint.service(1, async move |cx, n| cx.isolated(add(total, n)).await));
        let thrice = sequence([1, 2, 3].map(|n| endpoint.call(n))).map(drop);
        let quitters = [(); 3].map(|()| sim.open(chain([thrice.clone(), steps![oops()]])));
        sim.within(EVENTUALLY, || sim.commit_all((0..4).map(|_| sim.open(thrice.clone()))));
        assert!(sim.join_all(quitters).iter().all(Result::is_err));
        sim.run_until_rest();
        assert_eq!(total.get(), 24);
        abort_waiting(sim, [service]);
        sim.run_until_rest();
        assert!(sim.monitor().snapshot().groups.is_empty());
    });
}

#[test]
fn a_handlers_exception_goes_to_its_caller() {
    PLAN.run(|sim| {
        let (endpoint, tried) = (Endpoint::new(), var(0));
        let server = serve(
            sim,
            endpoint.serve_relaying(async move |cx, n: i64| {
                cx.isolated(add(tried, 1)).await?;
                if n < 0 { cx.throw(Oops(n)) } else { Ok(n) }
            }),
        );
        let thrown = sim.join(sim.open(endpoint.call(-1))).unwrap_err();
        assert_eq!((thrown.downcast_ref(), tried.get()), (Some(&Oops(-1_i64)), 0));
        assert_eq!(sim.commit(sim.open(endpoint.call(-2).catch(|Oops::<i64>(n)| pure(-n)))), 2);
        assert_eq!((sim.commit(sim.open(endpoint.call(3))), tried.get()), (3, 1));
        abort_waiting(sim, [server]);
    });
}

#[test]
fn a_cleanup_runs_only_on_an_exception_which_then_goes_on() {
    EXACT.run(|sim| {
        let cleaned = var(0);
        let guarded = |action: Open| action.on_exception(steps![add(cleaned, 1)]).map(|()| false);
        let ends =
            [steps![], steps![oops()]].map(|action| guarded(action).catch(|Oops(())| pure(true)));
        assert_eq!(
            (sim.commit_all(ends.map(|end| sim.open(end))), cleaned.get()),
            (vec![false, true], 1)
        );
    });
}

#[test]
fn closing_an_endpoint_refuses_those_who_wait_and_drains_the_rest() {
    PLAN.run(|sim| {
        let endpoint = forever(Endpoint::new());
        let service = sim.service(endpoint.service(2, async |cx, ()| cx.run(pause(ms(200))).await));
        let under_way = [(); 2].map(|()| sim.open(endpoint.call(())));
        sim.run_for(ms(80));
        let waiting = [(); 5].map(|()| sim.open(endpoint.call(())));
        sim.run_for(ms(20));
        sim.commit(sim.plain(itm(|tx| endpoint.close(tx))));
        assert!(sim.join_all(waiting).into_iter().all(is_closed));
        assert!(!service.is_done());
        sim.commit_all(under_way);
        sim.commit(service);
        assert!(is_closed(sim.join(sim.open(endpoint.call(())))));
        assert!(is_closed(sim.join(sim.open(endpoint.serve(async |_, ()| Ok(()))))));
    });
}

#[test]
fn closing_a_channel_ends_every_way_of_waiting_on_it() {
    PLAN.run(|sim| {
        for is_sending in [false, true] {
            let channel = forever(Channel::new());
            let ways: [Atm<'_, ()>; 2] = match is_sending {
                true => [channel.send(()), Select::new().send(channel, (), || ()).into()],
                false => [channel.recv(), Select::new().recv(channel, |()| ()).into()],
            };
            let waiting = ways.clone().map(|way| sim.open(way));
            let recovering =
                ways.map(|way| sim.open(way.map(|()| false).catch(|Closed| pure(true))));
            sim.run_until_rest();
            sim.commit(sim.plain(itm(|tx| channel.close(tx))));
            assert!(sim.join_all(waiting).into_iter().all(is_closed));
            assert_eq!(sim.commit_all(recovering), [true; 2]);
        }
    });
}
