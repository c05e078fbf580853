//! A transaction that would end alone does end.

use stm_atm::containers::Semaphore;
use stm_atm::{Options, Preference, Tx, fork};
use stm_tests::actions::*;
use stm_tests::simulator::atomically;

use super::*;
use crate::loads::*;

#[test]
fn a_stuck_holder_is_found_though_somebody_waits_where_another_queues() {
    PLAN.run(|sim| {
        let permits = forever(Semaphore::new(0));
        let reader = sim.open(steps![move |tx: &Tx| permits.available(tx).map(drop), never()]);
        sim.run_until_rest();
        let release = fork(steps![move |tx: &Tx| permits.release(tx)]).map(drop);
        let both = sim.open(chain([release, steps![move |tx: &Tx| permits.acquire(tx)]]));
        sim.within(ms(100), || sim.commit(both));
        abort_waiting(sim, [reader]);
    });
}

#[test]
fn a_message_that_is_freed_is_kept_for_the_guard_that_queues_for_it() {
    PLAN.run(|sim| {
        let mail = mailbox(&[0, 1]);
        let hoard = chain([steps![pick(mail, 0)], pause(ms(20)), steps![never()]]);
        let hoarder = sim.open(hoard);
        sim.run_for(ms(10));
        let taker = sim.open(steps![pick(mail, 0)]);
        sim.within(ms(50), || sim.commit(taker));
        abort_waiting(sim, [hoarder]);
    });
}

#[test]
fn one_that_is_stuck_does_not_win_every_deadlock_by_the_age_of_its_partner() {
    PLAN.run(|sim| {
        let [asked, answered, shared] = zeros();
        let partner = sim.open(chain([steps![until(asked, 1), set(answered, 1)], pause(ms(40))]));
        sim.run_for(ms(20));
        let stuck = sim.open(steps![set(asked, 1), until(answered, 1), add(shared, 1), never()]);
        sim.run_for(ms(100));
        let healthy = chain([steps![add(shared, 1)], pause(ms(20)), steps![set(answered, 0)]]);
        sim.within(ms(5000), || sim.commit(sim.open(healthy)));
        abort_waiting(sim, [partner, stuck]);
    });
}

#[test]
fn a_holder_is_found_stuck_once_the_permit_that_it_expected_is_spent() {
    PLAN.run(|sim| {
        let (permits, [held]) = (forever(Semaphore::new(0)), zeros());
        let acquire = itm(move |tx| permits.acquire(tx));
        let spender = sim.open(chain([steps![acquire], pause(ms(50))]));
        sim.run_for(ms(10));
        let holder = sim.open(steps![add(held, 1), acquire]);
        sim.run_for(ms(10));
        sim.commit(sim.plain(move |tx: &Tx| permits.release(tx)));
        let healthy = sim.open(steps![add(held, 1)]);
        sim.within(ms(200), || sim.commit_all([spender, healthy]));
        abort_waiting(sim, [holder]);
    });
}

/// `hoard` has read the whole of a pool of two permits, and dealt with it, by the time that it gets stuck.
fn a_taker_gets_past(hoard: fn(&'static Semaphore) -> Open) {
    PLAN.run(move |sim| {
        let permits = forever(Semaphore::new(2));
        let hoarder = sim.open(chain([hoard(permits), pause(ms(20)), steps![never()]]));
        sim.run_for(ms(10));
        let taker = sim.open(steps![move |tx: &Tx| permits.acquire(tx)]);
        sim.within(ms(50), || sim.commit(taker));
        abort_waiting(sim, [hoarder]);
    });
}

#[test]
fn one_that_deals_with_a_pool_does_not_overtake_a_turn_by_reading_the_whole() {
    a_taker_gets_past(|permits| {
        steps![move |tx: &Tx| permits.release(tx), move |tx: &Tx| permits.available(tx).map(drop)]
    });
}

#[test]
fn a_turn_at_a_pool_keeps_the_parts_that_the_step_needs() {
    a_taker_gets_past(|permits| {
        let count = move |tx: &Tx| permits.available(tx).map(drop);
        steps![move |tx: &Tx| permits.acquire_many(tx, 2), count]
    });
}

#[test]
fn a_stuck_holder_of_a_message_is_left_alone_while_the_taker_queues_for_a_variable() {
    PLAN.run(|sim| {
        let (mail, [busy]) = (mailbox(&[0]), zeros());
        let take = itm(move |tx| mail.take(tx).map(drop));
        let slow = sim.open(chain([steps![add(busy, 1)], pause(ms(200))]));
        let stuck = sim.open(steps![take, take]);
        sim.run_for(ms(20));
        sim.limit_events(1000);
        let taker = sim.open(steps![move |tx: &Tx| add(busy, 1)(tx).and_then(|()| take(tx))]);
        sim.commit_all([slow, taker]);
        assert!(sim.monitor().counters().rollbacks <= 3);
        abort_waiting(sim, [stuck]);
    });
}

#[test]
fn a_holder_is_not_rolled_back_for_a_guard_that_refuses_its_message() {
    PLAN.run(|sim| {
        let mail = mailbox(&[0]);
        let holder = sim.open(steps![pick(mail, 0), pick(mail, 0)]);
        sim.run_until_rest();
        sim.limit_events(1000);
        let picky = sim.open(steps![pick(mail, 1)]);
        sim.run_until_rest();
        abort_waiting(sim, [holder, picky]);
    });
}

#[test]
fn a_writer_with_preference_rolls_nobody_back_for_a_step_that_merges() {
    PLAN.run(|sim| {
        let [offered, shared] = zeros();
        let giver = sim.open(steps![set(offered, 1), never()]);
        let healthy = sim.open(chain([steps![add(shared, 1)], pause(ms(50))]));
        sim.run_for(ms(20));
        let write = move |tx: &Tx| until(offered, 1)(tx).and_then(|()| add(shared, 1)(tx));
        let writer = sim.spawn(async move |options| {
            atomically(&options.preference(Preference::Writer), write).await
        });
        sim.limit_events(10_000);
        sim.within(ms(60), || sim.commit(healthy));
        abort_waiting(sim, [giver, writer]);
    });
}

#[test]
fn a_trial_loses_a_deadlock_with_one_that_has_never_been_stuck() {
    Plan::on(&[Machine::Fast]).seeds(20).run(|sim| {
        let (permits, [gate]) = (forever(Semaphore::new(0)), zeros());
        let count = itm(move |tx| permits.available(tx).map(drop));
        let release = itm(move |tx| permits.release_many(tx, 2));
        let acquire = itm(move |tx| permits.acquire(tx));
        let reader = sim.open(steps![count, take(gate)]);
        let healthy = sim.open(chain([steps![count], pause(ms(400)), steps![acquire]]));
        let (supplier, waiter) = (sim.open(steps![release]), sim.open(steps![take(gate)]));
        sim.run_for(ms(40));
        let writer = sim.open(steps![release, until(gate, 2)]);
        sim.within(ms(10_000), || sim.commit_all([supplier, healthy]));
        abort_waiting(sim, [reader, waiter, writer]);
    });
}

#[test]
fn a_waiter_whose_permit_a_stuck_one_has_taken_is_not_stuck_itself() {
    PLAN.seeds(10).run(|sim| {
        let permits = forever(Semaphore::new(0));
        let acquire = itm(move |tx| permits.acquire(tx));
        let greedy = sim.open(steps![acquire, acquire, acquire]);
        sim.run_for(ms(10));
        let other = sim.open(steps![acquire, acquire, acquire]);
        sim.run_for(ms(10));
        let modest = [(); 2].map(|()| sim.open(steps![acquire]));
        sim.run_for(ms(10));
        for _ in &modest {
            sim.commit(sim.plain(move |tx: &Tx| permits.release(tx)));
            sim.run_until_rest();
        }
        sim.commit_all(modest);
        abort_waiting(sim, [greedy, other]);
    });
}

#[test]
fn partners_that_have_got_further_than_alone_come_to_rest_with_a_stuck_one_behind_them() {
    Plan::on(&[Machine::Fast]).seeds(60).run(|sim| {
        let (mail, [token, shared]) = (mailbox(&[]), zeros());
        let take_one = itm(move |tx| mail.take(tx).map(drop));
        let take_two = itm(move |tx| mail.take_many(tx, 2).map(drop));
        let stuck = [
            steps![add(shared, 1), add(token, 1), take_two],
            steps![take_one.and_then(move |()| add(shared, 1)), take_one],
            steps![put(mail, 0).and_then(move |()| take(token)), until(shared, 0)],
        ];
        let (stuck, supplier) = (stuck.map(|one| sim.open(one)), sim.open(steps![put(mail, 0)]));
        sim.limit_events(5000);
        sim.run_until_rest();
        sim.commit(supplier);
        abort_waiting(sim, stuck);
    });
}

#[test]
fn one_that_is_demoted_and_holds_nothing_is_not_rolled_back_over_and_over() {
    Plan::on(&[Machine::Instant]).seeds(40).run(|sim| {
        let mail = mailbox(&[0]);
        let count = itm(move |tx| mail.len(tx).map(drop));
        let take = itm(move |tx| mail.take(tx).map(drop));
        let mixing = |action| sim.open_with(Options::merge_on_conflict, action);
        let [gate] = zeros();
        // Its wait makes it the eldest.
        mixing(chain([steps![until(gate, 1), count], pause(ms(40)), steps![take, take]]));
        sim.run_for(ms(1));
        sim.commit(sim.plain(set(gate, 1)));
        sim.run_for(ms(1));
        let try_take = move |tx: &Tx| tx.optional(take).map(drop);
        let slow = sim.open(chain([steps![count, try_take], pause(ms(400))]));
        sim.run_for(ms(14));
        mixing(steps![put(mail, 0), take, take]);
        sim.limit_events(5000);
        sim.commit(slow);
        sim.run_until_rest();
    });
}

#[test]
fn two_that_are_stuck_do_not_pass_a_message_back_and_forth_past_an_elder_taker() {
    PLAN.run(|sim| {
        let mail = mailbox(&[0]);
        let take = itm(move |tx| mail.take(tx).map(drop));
        let count_and_take = itm(move |tx| mail.len(tx).and_then(|_| take(tx)));
        let slow = sim.open(chain([steps![take], pause(ms(40)), steps![take]]));
        sim.run_for(ms(10));
        let reader = sim.open(steps![count_and_take, take]);
        sim.run_for(ms(100));
        sim.within(ms(1000), || sim.commit(sim.open(steps![take])));
        abort_waiting(sim, [slow, reader]);
    });
}
