//! No missed meeting, for the common patterns: at any size, and without waiting for a search.

use std::time::Duration;

use stm_atm::containers::TSet;
use stm_atm::meetings::{Barrier, Channel, Endpoint, Exchanger};
use stm_atm::{Itm, itm};
use stm_tests::actions::*;
use stm_tests::simulator::{Machine, Plan, Simulator};
use stm_tests::{forever, var};

use crate::loads::*;

/// Where work takes no time, a crowd may lose a few ticks in all, but not one for each member.
const PROMPTLY: Duration = ms(50);

/// The test must be prompt on an instant machine, and must end on a loaded one.
#[track_caller]
fn promptly(test: fn(&Simulator)) {
    Plan::on(&[Machine::Instant, Machine::Loaded]).run(move |sim| {
        let limit = if sim.machine() == Machine::Instant { PROMPTLY } else { EVENTUALLY };
        sim.within(limit, || test(sim));
    });
}

fn all_commit<T: 'static>(sim: &Simulator, members: impl Iterator<Item = Open<T>>) -> Vec<T> {
    sim.commit_all(members.map(|member| sim.open(member)))
}

fn counter_barrier(arrived: Var, size: i64) -> Open {
    steps![add(arrived, 1), until(arrived, size)]
}

/// Of `parties`, exactly `size` commit.
fn exactly(sim: &Simulator, size: usize, parties: usize, party: &Open) {
    let tasks: Vec<_> = (0..parties).map(|_| sim.open(party.clone())).collect();
    sim.run_until(|| tasks.iter().filter(|task| task.is_done()).count() >= size);
    sim.run_for(ms(1));
    let ends: Vec<_> = tasks.into_iter().filter_map(|task| sim.abort(task)).collect();
    assert_eq!(ends.into_iter().map(Result::unwrap).count(), size);
}

#[test]
fn clients_and_servers_on_two_counters() {
    promptly(|sim| {
        let [asked, answered, served] = zeros();
        for _ in 0..3 {
            serve(sim, steps![take(asked), add(served, 1), add(answered, 1)]);
        }
        all_commit(sim, (0..200).map(|_| steps![add(asked, 1), take(answered)]));
        assert_eq!((asked.get(), answered.get(), served.get()), (0, 0, 200));
    });
}

/// The server goes first, so a client's first step cannot start on committed state.
#[test]
fn clients_that_wait_for_an_offer() {
    promptly(|sim| {
        let [offered, accepted, served] = zeros();
        for _ in 0..3 {
            serve(sim, steps![add(offered, 1), take(accepted), add(served, 1)]);
        }
        all_commit(sim, (0..200).map(|_| steps![take(offered), add(accepted, 1)]));
        assert_eq!((offered.get(), accepted.get(), served.get()), (0, 0, 200));
    });
}

#[test]
fn a_server_that_needs_a_batch_of_clients() {
    // Each batch is gathered when its clients have been stuck for a moment.
    Plan::on(&[Machine::Instant, Machine::Loaded]).run(|sim| {
        let [asked, answered] = zeros();
        let batch = (0..10).map(|_| take(asked).boxed()).chain([add(answered, 10).boxed()]);
        serve(sim, in_turn(batch.collect()));
        let limit = if sim.machine() == Machine::Instant { ms(2000) } else { EVENTUALLY };
        sim.within(limit, || {
            all_commit(sim, (0..200).map(|_| steps![add(asked, 1), take(answered)]))
        });
        assert_eq!((asked.get(), answered.get()), (0, 0));
    });
}

#[test]
fn callers_at_an_endpoint() {
    promptly(|sim| {
        let doubler = Endpoint::new();
        for _ in 0..3 {
            serve(sim, doubler.serve(async |_, n: i64| Ok(2 * n)));
        }
        let answers = all_commit(sim, (0..200).map(|n| doubler.call(n)));
        assert_eq!(answers, Vec::from_iter((0..200).map(|n| 2 * n)));
    });
}

#[test]
fn senders_and_receivers_on_a_channel() {
    promptly(|sim| {
        let channel = Channel::new();
        let senders: Vec<_> = (0..100).map(|n| sim.open(channel.send(n))).collect();
        let mut received = all_commit(sim, (0..100).map(|_| channel.recv()));
        sim.commit_all(senders);
        received.sort_unstable();
        assert_eq!(received, Vec::from_iter(0..100));
    });
}

#[test]
fn pairs_at_an_exchanger() {
    promptly(|sim| {
        let stall = Exchanger::new();
        let partners = all_commit(sim, (0..200).map(|me: usize| stall.exchange(me)));
        assert!((0..200).all(|me| partners[me] != me && partners[partners[me]] == me));
    });
}

#[test]
fn pairs_at_a_rendezvous_of_two_counters() {
    promptly(|sim| {
        let [left, right] = zeros();
        let sides = [steps![add(left, 1), take(right)], steps![add(right, 1), take(left)]];
        all_commit(sim, (0..200).map(|at| sides[at / 100].clone()));
        assert_eq!((left.get(), right.get()), (0, 0));
    });
}

#[test]
fn a_token_goes_twice_round_a_ring() {
    const SIZE: usize = 200;
    promptly(|sim| {
        let places = row(SIZE);
        let member = |at: usize| {
            let (receive, pass) = (take(&places[at]), add(&places[(at + 1) % SIZE], 1));
            match at {
                0 => steps![pass, receive, pass, receive],
                _ => steps![receive, pass, receive, pass],
            }
        };
        all_commit(sim, (0..SIZE).map(member));
        assert!(places.iter().all(|place| place.get() == 0));
    });
}

/// Each pass wakes everyone, and helps one.
#[test]
fn a_token_is_passed_on_one_variable() {
    promptly(|sim| {
        let turn = var(0);
        all_commit(sim, (0..100).map(|at| steps![until(turn, at), add(turn, 1), until(turn, 100)]));
        assert_eq!(turn.get(), 100);
    });
}

#[test]
fn a_barrier_on_one_counter() {
    promptly(|sim| exactly(sim, 200, 200, &counter_barrier(var(0), 200)));
}

#[test]
fn one_too_many_for_a_barrier_on_one_counter() {
    promptly(|sim| exactly(sim, 50, 51, &counter_barrier(var(0), 50)));
}

#[test]
fn twice_too_many_for_a_barrier_on_one_counter() {
    promptly(|sim| exactly(sim, 50, 100, &counter_barrier(var(0), 50)));
}

#[test]
fn one_too_many_for_a_barrier() {
    promptly(|sim| exactly(sim, 50, 51, &Barrier::new(50).wait().map(drop)));
}

#[test]
fn a_barrier_that_is_used_again_and_again() {
    promptly(|sim| exactly(sim, 200, 210, &Barrier::new(20).wait().map(drop)));
}

/// The last may come while the others are in the middle of a search, or have long been at rest.
#[test]
fn a_barrier_opens_as_soon_as_its_last_party_comes() {
    Plan::on(&[Machine::Instant]).run(|sim| {
        sim.limit_search(2000);
        for delay in [ms(1), ms(30), ms(400), ms(60_000)] {
            let parties: [Open; 2] =
                [Barrier::new(50).wait().map(drop), counter_barrier(var(0), 50)];
            for party in parties {
                let mut tasks: Vec<_> = (1..50).map(|_| sim.open(party.clone())).collect();
                sim.run_for(delay);
                tasks.push(sim.open(party));
                sim.within(PROMPTLY, || sim.commit_all(tasks));
            }
        }
    });
}

/// Each party has the tally before it comes to its meeting, so no two can be there without a trial.
#[test]
fn parties_that_share_a_variable_meet_in_a_crowd() {
    Plan::on(&[Machine::Instant, Machine::Loaded]).run(|sim| {
        let (channel, stall, barrier) = (Channel::new(), Exchanger::new(), Barrier::new(4));
        let meetings: [[Open; 2]; 3] = [
            [channel.send(()), channel.recv()],
            [(); 2].map(|()| stall.exchange(())),
            [(); 2].map(|()| barrier.wait().map(drop)),
        ];
        for sides in meetings {
            let tally = var(0);
            let party = |at: usize| chain([steps![add(tally, 1)], sides[at / 30].clone()]);
            sim.within(ms(10_000), || all_commit(sim, (0..60).map(party)));
            assert_eq!(tally.get(), 60);
        }
    });
}

/// The first to come adds its key before anybody counts, and so queues for nobody.
#[test]
fn a_barrier_on_the_size_of_a_set() {
    Plan::on(&[Machine::Instant, Machine::Loaded]).run(|sim| {
        let players = forever(TSet::new());
        let player = |name: usize| {
            steps![
                itm(move |tx| players.insert(tx, name).map(drop)),
                itm(move |tx| tx.check(players.len(tx)? == 40))
            ]
        };
        sim.within(ms(2000), || all_commit(sim, (0..40).map(player)));
        assert_eq!(stm_atm::atomically(|tx| players.len(tx)).unwrap(), 40);
    });
}
