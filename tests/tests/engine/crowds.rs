//! The common patterns, at sizes far beyond the search's budget.

use stm_atm::{Atm, Itm, itm};
use stm_tests::{Job, Stage, Waiter, everywhere, forever, var};

use crate::actions::*;

/// Each server answers one request in each transaction, until the clients are all served.
fn serve(stage: &Stage, servers: usize, answer: Open, clients: impl Iterator<Item = Open>) {
    let closing = stm_atm::CancelToken::new();
    let server = |run: stm_tests::Runner| {
        let (run, answer) = (run.with(|options| options.cancel_token(&closing)), answer.clone());
        async move { while run.open(answer.clone()).await.is_ok() {} }
    };
    let clients: Vec<_> = clients.map(|client| stage.open(client)).collect();
    let servers: Vec<_> = (0..servers).map(|_| stage.spawn(server)).collect();
    clients.into_iter().for_each(Job::commits);
    closing.cancel();
    servers.into_iter().for_each(Job::join);
}

/// `parties` arrive at a barrier for exactly `size`, and those left over go on waiting.
fn exact_barrier(stage: &Stage, size: i64, parties: i64) {
    let arrived = var(0);
    let party = steps![add(arrived, 1), until(arrived, size)];
    let start = |_| stage.waiter_with(|options| options.search_budget(500), party.clone());
    let waiters: Vec<_> = (0..parties).map(start).collect();
    stage
        .spawn(async move |run| run.with(stm_atm::Options::alone).plain(until(arrived, size)).await)
        .commits();
    assert_eq!(Waiter::cancel_all(waiters).len() as i64, size);
    assert_eq!(arrived.get(), size);
}

fn ring(stage: &Stage, order: impl Iterator<Item = usize>, size: usize) {
    let places = row(size);
    let member = |at: usize| {
        let (mine, next) = (&places[at], &places[(at + 1) % size]);
        let lap = if at == 0 {
            steps![add(next, 1), take(mine)]
        } else {
            steps![take(mine), add(next, 1)]
        };
        let second = lap.clone();
        stage.open(lap.and_then(move |()| second.clone()))
    };
    order.map(member).collect::<Vec<_>>().into_iter().for_each(Job::commits);
    assert!(places.iter().all(|place| place.get() == 0));
}

everywhere! {
    fn clients_and_servers_on_two_counters(stage) {
        let [asked, answered, served] = zeros();
        let answer = steps![take(asked), add(served, 1), add(answered, 1)];
        serve(stage, 3, answer, (0..300).map(|_| steps![add(asked, 1), take(answered)]));
        assert_eq!((asked.get(), answered.get(), served.get()), (0, 0, 300));
    }

    fn clients_and_servers_on_one_mailbox(stage) {
        let (mailbox, replies) = (var(None::<usize>), row(300));
        let answer = Atm::new(async move |cx| {
            let from = cx.isolated(|tx| tx.replace(mailbox, None)?.map_or_else(|| tx.retry(), Ok)).await?;
            cx.isolated(add(&replies[from], 1)).await
        });
        let post = |me| itm(move |tx| tx.check(tx.replace(mailbox, Some(me))?.is_none()));
        serve(stage, 3, answer, (0..300).map(|me| steps![post(me), until(&replies[me], 1)]));
        assert!(replies.iter().all(|reply| reply.get() == 1));
    }

    fn clients_and_servers_on_one_list(stage) {
        for newest_first in [false, true] {
            let (list, replies) = (var(Vec::<usize>::new()), row(300));
            let next = itm(move |tx| {
                let mut waiting = tx.read(list)?;
                tx.check(!waiting.is_empty())?;
                let from = waiting.remove(if newest_first { waiting.len() - 1 } else { 0 });
                tx.write(list, waiting).map(|()| from)
            });
            let answer = stm_atm::isolated(next).and_then(move |from| steps![add(&replies[from], 1)]);
            let post = |me| list.modify(move |waiting| [waiting.as_slice(), &[me]].concat());
            serve(stage, 3, answer, (0..300).map(|me| steps![post(me), until(&replies[me], 1)]));
            assert!(list.get().is_empty() && replies.iter().all(|reply| reply.get() == 1));
        }
    }

    /// The server goes first, so a client's first step cannot start on committed state.
    fn clients_that_wait_for_an_offer(stage) {
        let [offered, accepted, served] = zeros();
        let offer = steps![add(offered, 1), take(accepted), add(served, 1)];
        serve(stage, 3, offer, (0..300).map(|_| steps![take(offered), add(accepted, 1)]));
        assert_eq!((offered.get(), accepted.get(), served.get()), (0, 0, 300));
    }

    fn a_server_that_needs_a_batch_of_clients(stage) {
        let [asked, answered] = zeros();
        let batch = (0..10).map(|_| take(asked).boxed()).chain([add(answered, 10).boxed()]);
        serve(stage, 1, in_turn(batch.collect()), (0..200).map(|_| steps![add(asked, 1), take(answered)]));
        assert_eq!((asked.get(), answered.get()), (0, 0));
    }

    fn pairs_at_one_rendezvous(stage) {
        let [left, right] = zeros();
        let side = |at| if at < 100 { steps![add(left, 1), take(right)] } else { steps![add(right, 1), take(left)] };
        (0..200).map(|at| stage.open(side(at))).collect::<Vec<_>>().into_iter().for_each(Job::commits);
        assert_eq!((left.get(), right.get()), (0, 0));
    }

    fn a_token_goes_twice_round_a_ring(stage) {
        ring(stage, 0..300, 300);
        ring(stage, (0..300).rev(), 300);
    }

    fn a_token_is_passed_on_one_variable(stage) {
        let turn = var(0);
        let member = |at| stage.open(steps![until(turn, at), add(turn, 1), until(turn, 150)]);
        (0..150).rev().map(member).collect::<Vec<_>>().into_iter().for_each(Job::commits);
        assert_eq!(turn.get(), 150);
    }

    fn a_barrier_on_one_counter(stage) {
        exact_barrier(stage, 500, 500);
    }

    fn one_too_many_for_a_barrier(stage) {
        exact_barrier(stage, 50, 51);
    }

    fn twice_too_many_for_a_barrier(stage) {
        exact_barrier(stage, 50, 100);
    }

    fn a_barrier_whose_parties_are_slow(stage) {
        let arrived = var(0);
        let party = Atm::new(async move |cx| {
            cx.isolated(add(arrived, 1)).await?;
            work_for(std::time::Duration::from_millis(2)).await;
            cx.isolated(until(arrived, 20)).await
        });
        let waiters: Vec<_> = (0..21).map(|_| stage.waiter(party.clone())).collect();
        stage.spawn(async move |run| run.with(stm_atm::Options::alone).plain(until(arrived, 20)).await).commits();
        assert_eq!(Waiter::cancel_all(waiters).len(), 20);
    }

    fn a_barrier_that_is_used_again_and_again(stage) {
        let arrived = var(0);
        let party = forever(Atm::new(async move |cx| {
            let place = cx.isolated(|tx| tx.replace(arrived, tx.read(arrived)? + 1)).await?;
            cx.isolated(|tx| tx.check(tx.read(arrived)? >= (place / 20 + 1) * 20)).await
        }));
        (0..400).map(|_| stage.open(party.clone())).collect::<Vec<_>>().into_iter().for_each(Job::commits);
        assert_eq!(arrived.get(), 400);
    }
}
