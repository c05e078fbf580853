//! Crowds far beyond what the search could arrange.

use stm_atm::Atm;
use stm_atm::atm::sequence;
use stm_atm::meetings::*;
use stm_tests::{Host, Runner, Stage, Waiter, watch};

use crate::scene::{in_scenes, sorted};

fn unsearched(run: &Runner) -> Runner {
    run.with(|options| options.search_budget(0))
}

/// Like `Scene::all`, with the search switched off.
fn all_unsearched<T: Send + 'static>(
    scene: &Stage,
    actions: impl IntoIterator<Item = Atm<'static, T>>,
) -> Vec<T> {
    let start = |action| scene.waiter_with(|options| options.search_budget(0), action);
    let parties: Vec<_> = actions.into_iter().map(start).collect();
    parties.into_iter().map(Waiter::commits).collect()
}

#[test]
fn a_crowded_rendezvous_seats_everyone_in_full_rounds() {
    in_scenes(|scene| {
        for seats in [1, 2, 3, 50] {
            let rendezvous = Rendezvous::new(seats);
            let results = all_unsearched(scene, (0..300).map(|party| rendezvous.meet(party)));
            for (party, (seat, round)) in results.iter().enumerate() {
                assert_eq!((round.len(), round[*seat]), (seats, party));
                assert!(round.iter().all(|&other| results[other].1 == *round));
            }
        }
    });
}

#[test]
fn a_barrier_of_ten_thousand_commits() {
    watch(&[Host::ThreadPool], |scene| {
        let barrier = Barrier::new(10_000);
        let seats = all_unsearched(scene, (0..10_000).map(|_| barrier.wait()));
        assert_eq!(sorted(seats), sorted(0..10_000));
    });
}

#[test]
fn a_crowd_passes_one_barrier_twice_in_each_transaction() {
    in_scenes(|scene| {
        // With an even size, a group of one and a half times the size could leave the rest too few.
        let barrier = Barrier::new(31);
        let twice = sequence([barrier.wait(), barrier.wait()]);
        let seats = all_unsearched(scene, vec![twice; 93]).concat();
        assert_eq!(sorted(seats), sorted((0..186).map(|n| n % 31)));
    });
}

#[test]
fn a_thousand_clients_each_get_their_own_reply() {
    watch(&[Host::ThreadPool], |scene| {
        let endpoint = Endpoint::new();
        let server = |_| {
            let serve = endpoint.serve(async |_, n: u32| Ok(n + 1));
            scene.spawn(async move |run| {
                for _ in 0..250 {
                    unsearched(&run).open(serve.clone()).await.unwrap();
                }
            })
        };
        let servers: Vec<_> = (0..4).map(server).collect();
        assert_eq!(all_unsearched(scene, (0..1000).map(|n| endpoint.call(n))), sorted(1..=1000));
        servers.into_iter().for_each(|server| server.join());
    });
}

#[test]
fn one_transaction_receives_from_a_hundred_senders() {
    in_scenes(|scene| {
        let channel = Channel::new();
        let senders = (0..100).map(|n| channel.send(n).map(|()| Vec::new()));
        let receiver = sequence(vec![channel.recv(); 100]);
        let received = all_unsearched(scene, senders.chain([receiver])).concat();
        assert_eq!(sorted(received), sorted(0..100));
    });
}

#[test]
fn a_guard_picks_its_sender_out_of_a_crowd() {
    in_scenes(|scene| {
        let channel = Channel::new();
        let receiver = channel.clone();
        let receiver = scene.spawn(async move |run| {
            for wanted in (0..60).rev() {
                let pick = receiver.recv_if(move |&n| n == wanted);
                assert_eq!(unsearched(&run).open(pick).await.unwrap(), wanted);
            }
        });
        all_unsearched(scene, (0..60).map(|n| channel.send(n)));
        receiver.join();
    });
}

#[test]
fn a_crowd_that_would_send_or_receive_pairs_off() {
    in_scenes(|scene| {
        let channel = Channel::new();
        let either = |n| Select::new().send(&channel, n, move || Ok(n)).recv(&channel, Err).into();
        let results = all_unsearched(scene, (0..200).map(either));
        let sent = sorted(results.iter().filter_map(|result| result.ok()));
        assert_eq!(sent.len(), 100);
        assert_eq!(sent, sorted(results.iter().filter_map(|result| result.err())));
    });
}
