//! No spinning: when nothing can commit there is rest, and waiters cost others little.

use std::time::Duration;

use stm_atm::containers::Semaphore;
use stm_atm::diagnostics::Search;
use stm_atm::joins::Mailbox;
use stm_atm::meetings::{Barrier, Channel, Endpoint};
use stm_atm::{Itm, Options, fork, itm};
use stm_tests::actions::*;
use stm_tests::simulator::{Machine, Plan, Simulator};
use stm_tests::{forever, var};

use crate::loads::*;

const RESTING: Plan = Plan::on(Machine::ALL);
const COUNTING: Plan = Plan::on(&[Machine::Fast]);

/// At about 2 µs for a poll, this is under 5% of a core.
const POLLS_PER_SECOND: f64 = 20_000.0;
/// Work that the engine may do at full speed before it must pace itself.
const BURST: usize = 1000;

/// The first `alone` members never merge.
fn come_to_rest(sim: &Simulator, alone: usize, members: impl IntoIterator<Item = Open>) {
    sim.limit_search(1000);
    let start = |(at, member)| match at < alone {
        true => sim.open_with(Options::alone, member),
        false => sim.open(member),
    };
    let waiters: Vec<_> = members.into_iter().enumerate().map(start).collect();
    sim.within(EVENTUALLY, || sim.run_until_rest());
    abort_waiting(sim, waiters);
}

#[test]
fn rivals_for_one_token_come_to_rest() {
    RESTING.run(|sim| {
        for (rivals, alone) in [(2, 0), (2, 1), (2, 2), (30, 0), (30, 15)] {
            come_to_rest(sim, alone, vec![steps![take(var(1)), never()]; rivals]);
        }
    });
}

#[test]
fn slow_rivals_for_one_token_come_to_rest() {
    RESTING.run(|sim| {
        for length in [ms(20), ms(700)] {
            let rival = chain([steps![take(var(1))], pause(length), steps![never()]]);
            come_to_rest(sim, 1, vec![rival; 4]);
        }
    });
}

#[test]
fn members_that_finish_in_vain_come_to_rest() {
    RESTING.run(|sim| {
        let x = var(0);
        let followers = (0..10).map(|_| steps![until(x, 1)]);
        come_to_rest(sim, 0, followers.chain([steps![set(x, 1), never()]]));
    });
}

#[test]
fn a_barrier_that_is_one_short_comes_to_rest() {
    RESTING.run(|sim| {
        let arrived = var(0);
        come_to_rest(sim, 0, vec![steps![add(arrived, 1), until(arrived, 50)]; 49]);
        come_to_rest(sim, 0, vec![Barrier::new(50).wait().map(drop); 49]);
    });
}

#[test]
fn forks_that_wait_for_each_other_come_to_rest() {
    RESTING.run(|sim| {
        let [x, y] = zeros();
        let child = fork(steps![add(x, 1), take(y)]).map(drop);
        come_to_rest(sim, 1, vec![chain([child, steps![add(x, 1), until(x, 0), add(y, 1)]]); 3]);
    });
}

/// Each attempt makes a new variable for the reply, which must not count as news.
#[test]
fn callers_of_a_server_that_never_replies_come_to_rest() {
    RESTING.run(|sim| {
        let endpoint = Endpoint::new();
        let server = endpoint.serve(async |cx, ()| cx.isolated(never()).await);
        come_to_rest(sim, 0, [endpoint.call(()), endpoint.call(()), server]);
    });
}

/// The slow one is still running when the others are searched, and belongs to their tangle when that ends.
#[test]
fn a_tangle_with_a_member_that_is_slower_than_its_patience_is_searched_with_it() {
    RESTING.needing_search().seeds(4).run(|sim| {
        let (x, mail, permits) = (var(0), forever(Mailbox::new()), forever(Semaphore::new(0)));
        let put = itm(move |tx| mail.put(tx, ()));
        let take_mail = |count| itm(move |tx| mail.take_many(tx, count).map(drop));
        let release = itm(move |tx| permits.release(tx));
        // Three messages are wanted and there are two, so the third member is left out.
        let [slow, adder, left_out, releaser] = [
            chain([pause(ms(400)), steps![put, take(x)]]),
            steps![add(x, 1), itm(move |tx| permits.acquire(tx))],
            chain([pause(ms(15)), steps![put, take_mail(2)]]),
            chain([pause(ms(3)), steps![release, x.read().map(drop), take_mail(1)]]),
        ]
        .map(|member| sim.open(member));
        sim.commit_all([slow, adder, releaser]);
        sim.run_until_rest();
        abort_waiting(sim, [left_out]);
    });
}

#[test]
fn a_search_says_whether_it_was_cut_short() {
    RESTING.needing_search().run(|sim| {
        for (size, budget, verdict) in [(3, 25_000, Search::Ended), (12, 1000, Search::CutShort)] {
            sim.limit_search(budget);
            let tangle: Vec<_> = hopeless_tangle(size, var(0)).map(|one| sim.open(one)).collect();
            sim.run_until_rest();
            let searches: Vec<_> =
                sim.monitor().snapshot().transactions().map(|one| one.search).collect();
            assert_eq!(searches, vec![Some(verdict); tangle.len()]);
            abort_waiting(sim, tangle);
        }
    });
}

/// 200 parties arrive, one in each `gap`, and all commit.
fn trickle(sim: &Simulator, gap: Duration, party: &Open) {
    let allowed = BURST + (POLLS_PER_SECOND * (200 * gap).as_secs_f64()) as usize;
    // Spares the time that a failure would take to run to its end.
    let check = || assert!(sim.polls() <= allowed, "over {allowed} polls by {:?}", sim.elapsed());
    let arrive = |_| {
        sim.run_for(gap);
        check();
        sim.open(party.clone())
    };
    sim.commit_all((0..200).map(arrive));
    sim.run_until_rest();
    check();
}

#[test]
fn arrivals_at_a_barrier_every_5_ms() {
    COUNTING.run(|sim| trickle(sim, ms(5), &Barrier::new(200).wait().map(drop)));
}

#[test]
fn arrivals_at_a_barrier_every_50_ms() {
    COUNTING.run(|sim| trickle(sim, ms(50), &Barrier::new(200).wait().map(drop)));
}

fn counter_barrier() -> Open {
    let arrived = var(0);
    steps![add(arrived, 1), until(arrived, 200)]
}

#[test]
fn arrivals_at_a_counter_every_5_ms() {
    COUNTING.run(|sim| trickle(sim, ms(5), &counter_barrier()));
}

#[test]
fn arrivals_at_a_counter_every_50_ms() {
    COUNTING.run(|sim| trickle(sim, ms(50), &counter_barrier()));
}

/// What an event is to the waiters.
#[derive(Clone, Copy, PartialEq)]
enum Event {
    /// It commits, perhaps with one of them.
    Commit,
    /// It joins them.
    Arrival,
}

/// Ten times the waiters must cost 25 events, one every 5 ms, far less than ten times the polls.
/// `scene` gives a waiter and an event on new variables.
#[track_caller]
fn costs_the_same_in_a_crowd(kind: Event, scene: fn() -> (Open, Open)) {
    COUNTING.run(move |sim| {
        sim.limit_search(1000);
        let [few, many] = [30, 300].map(|crowd| {
            let (waiter, event) = scene();
            let waiters: Vec<_> = (0..crowd).map(|_| sim.open(waiter.clone())).collect();
            sim.run_until_rest();
            let before = sim.polls();
            let happen = |_| {
                let event = sim.open(event.clone());
                sim.run_for(ms(5));
                event
            };
            let events: Vec<_> = (0..25).map(happen).collect();
            match kind {
                Event::Commit => drop(sim.commit_all(events)),
                Event::Arrival => abort_waiting(sim, events),
            }
            let polls = sim.polls() - before;
            waiters.into_iter().for_each(|waiter| drop(sim.abort(waiter)));
            polls
        });
        assert!(many <= 3 * few + BURST, "{few} polls among 30 waiters, and {many} among 300");
    });
}

#[test]
fn a_sender_that_joins_a_crowd_of_senders() {
    costs_the_same_in_a_crowd(Event::Arrival, || {
        let send = Channel::new().send(());
        (send.clone(), send)
    });
}

#[test]
fn a_receiver_that_joins_a_crowd_of_receivers() {
    costs_the_same_in_a_crowd(Event::Arrival, || {
        let receive = Channel::new().recv();
        (receive.clone(), receive)
    });
}

#[test]
fn a_server_that_answers_one_of_a_crowd() {
    costs_the_same_in_a_crowd(Event::Commit, || {
        let endpoint = Endpoint::new();
        (endpoint.call(()), endpoint.serve(async |_, ()| Ok(())))
    });
}

#[test]
fn a_caller_at_a_crowd_of_idle_servers() {
    costs_the_same_in_a_crowd(Event::Commit, || {
        let endpoint = Endpoint::new();
        (endpoint.serve(async |_, ()| Ok(())), endpoint.call(()))
    });
}

#[test]
fn a_commit_beside_a_crowd_that_is_stuck_on_its_variable() {
    costs_the_same_in_a_crowd(Event::Commit, || {
        let x = var(0);
        (steps![add(x, 1), never()], steps![add(x, 1), add(x, 1)])
    });
}
