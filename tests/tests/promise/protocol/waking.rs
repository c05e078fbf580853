//! A parked step runs again when it could do something else.

use stm_atm::containers::{Queue, Semaphore};
use stm_atm::{Atm, Options, Tx, fork, itm};
use stm_tests::actions::*;
use stm_tests::{Event, forever};

use super::*;
use crate::loads::*;

#[test]
fn a_member_that_queues_for_a_part_hears_that_its_own_group_has_taken_it() {
    PLAN.run(|sim| {
        let mail = mailbox(&[0]);
        let take = itm(move |tx| mail.take(tx).map(drop));
        let holder = sim.open(chain([steps![take], await_for_ever()]));
        sim.run_for(ms(20));
        let try_take = move |tx: &Tx| tx.optional(take).map(drop);
        let both = sim.open(chain([fork(steps![try_take]).map(drop), steps![take]]));
        sim.run_for(ms(20));
        abort_waiting(sim, [holder]);
        sim.within(ms(100), || sim.commit(both));
    });
}

#[test]
fn one_that_merges_on_conflict_does_not_sleep_in_line_behind_one_that_does_not() {
    PLAN.run(|sim| {
        let (jobs, has_popped) = (forever(Queue::unbounded()), Event::pending());
        let stranger = sim.open(steps![move |tx: &Tx| jobs.pop(tx)]);
        sim.run_for(ms(20));
        let consume = Atm::new(async move |cx| {
            cx.isolated(|tx| jobs.pop(tx)).await?;
            has_popped.fire();
            Ok(())
        });
        let consumer = sim.open_with(Options::merge_on_conflict, consume);
        sim.run_for(ms(20));
        let produce = Atm::new(async move |cx| {
            cx.isolated(|tx| jobs.push(tx, ())).await?;
            has_popped.wait().await;
            Ok(())
        });
        let producer = sim.open_with(Options::merge_on_conflict, produce);
        sim.within(ms(100), || sim.commit_all([consumer, producer]));
        abort_waiting(sim, [stranger]);
    });
}

/// Takes the message that equals `wanted`, which the guard reads, and then sets `done`.
fn take_by_variable(mail: Mail, wanted: Var, done: Var) -> Open {
    steps![move |tx: &Tx| {
        mail.take_if(tx, |&message| tx.read(wanted).is_ok_and(|wanted| wanted == message))?;
        set(done, 1)(tx)
    }]
}

#[test]
fn the_writes_of_a_giver_that_a_guard_refuses_do_not_hide_another_giver() {
    PLAN.needing_search().run(|sim| {
        let (mail, [wanted, done]) = (mailbox(&[]), zeros());
        let spoiler = sim.open(steps![set(wanted, 5), put(mail, 1), never()]);
        sim.run_for(ms(20));
        let both = [steps![put(mail, 0), until(done, 1)], take_by_variable(mail, wanted, done)];
        sim.within(EVENTUALLY, || sim.commit_all(both.map(|one| sim.open(one))));
        abort_waiting(sim, [spoiler]);
    });
}

/// The giver's permit comes with a write that stops the taker, which a committed permit lets pass.
fn a_committed_permit_wakes(taker: fn(&'static Semaphore, Var) -> Open) {
    PLAN.run(move |sim| {
        let (permits, [spoilt]) = (forever(Semaphore::new(0)), zeros());
        let release = move |tx: &Tx| permits.release(tx);
        let giver = sim.open(steps![set(spoilt, 1), release, never()]);
        sim.run_until_rest();
        let taker = sim.open(taker(permits, spoilt));
        sim.run_until_rest();
        sim.commit(sim.plain(release));
        sim.within(ms(100), || sim.commit(taker));
        abort_waiting(sim, [giver]);
    });
}

#[test]
fn a_step_that_an_offer_has_not_helped_waits_for_the_pool() {
    a_committed_permit_wakes(|permits, spoilt| {
        steps![move |tx: &Tx| permits.acquire(tx).and_then(|()| until(spoilt, 0)(tx))]
    });
}

#[test]
fn a_step_that_an_offer_stops_short_of_the_pool_waits_for_the_pool() {
    a_committed_permit_wakes(|permits, spoilt| {
        steps![move |tx: &Tx| until(spoilt, 0)(tx).and_then(|()| permits.acquire(tx))]
    });
}

#[test]
fn a_permit_that_one_fork_hands_back_wakes_one_other() {
    const FORKS: usize = 200;
    PLAN.run(|sim| {
        let permits = forever(Semaphore::new(4));
        let acquire = steps![move |tx: &Tx| permits.acquire(tx)];
        let job = chain([acquire, pause(ms(1)), steps![move |tx: &Tx| permits.release(tx)]]);
        sim.commit(sim.open(chain(vec![fork(job).map(drop); FORKS])));
        assert!(sim.polls() < 5 * FORKS, "{} polls", sim.polls());
    });
}

#[test]
fn a_fork_that_is_woken_for_its_groups_message_and_leaves_it_passes_it_on() {
    PLAN.run(|sim| {
        let (mail, [done]) = (mailbox(&[]), zeros());
        let take = itm(move |tx| mail.take(tx).map(drop));
        let second = steps![move |tx: &Tx| take(tx).and_then(|()| until(done, 1)(tx))];
        let first = steps![take, set(done, 1), put(mail, 0)];
        let forks = [second, first].map(|one| fork(one).map(drop));
        let all = sim.open(chain(forks.into_iter().chain([pause(ms(20)), steps![put(mail, 0)]])));
        sim.within(ms(60), || sim.commit(all));
        assert_eq!(sim.monitor().counters().rollbacks, 0);
    });
}

#[test]
fn an_offer_wakes_a_taker_that_also_needs_what_the_giver_has_handed_back() {
    PLAN.run(|sim| {
        let (permits, [done]) = (forever(Semaphore::new(1)), zeros());
        let taker = sim.open(steps![move |tx: &Tx| permits.acquire_many(tx, 2), set(done, 1)]);
        sim.run_until_rest();
        let double = move |tx: &Tx| permits.acquire(tx).and_then(|()| permits.release_many(tx, 2));
        let giver = sim.open(steps![double, until(done, 1)]);
        sim.within(ms(100), || sim.commit_all([taker, giver]));
    });
}
