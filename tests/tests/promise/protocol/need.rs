//! A step merges with no group that it can do without.

use stm_atm::Tx;
use stm_atm::containers::Semaphore;
use stm_tests::actions::*;
use stm_tests::simulator::Simulator;

use super::*;
use crate::loads::*;

/// The elder giver offers one part and never ends. The younger offers the two that the taker wants.
fn takes_only_from_the_giver_that_has_enough(
    sim: &Simulator,
    give: impl Fn(&Tx, usize) -> stm_atm::Step<()> + Copy + Send + Sync + 'static,
    take_two: impl Itm<()> + 'static,
) {
    let [done] = zeros();
    let elder = sim.open(steps![move |tx: &Tx| give(tx, 1), never()]);
    sim.run_for(ms(20));
    let younger = sim.open(steps![move |tx: &Tx| give(tx, 2), until(done, 1)]);
    sim.run_for(ms(20));
    sim.commit_all([sim.open(steps![take_two, set(done, 1)]), younger]);
    assert_eq!(sim.monitor().counters().largest_group, 2);
    abort_waiting(sim, [elder]);
}

#[test]
fn permits_are_taken_from_as_few_givers_as_will_do() {
    PLAN.run(|sim| {
        let permits = forever(Semaphore::new(0));
        let give = move |tx: &Tx, count| permits.release_many(tx, count);
        let take_two = move |tx: &Tx| permits.acquire_many(tx, 2);
        takes_only_from_the_giver_that_has_enough(sim, give, take_two);
    });
}

#[test]
fn messages_are_taken_from_as_few_givers_as_will_do() {
    PLAN.run(|sim| {
        let mail = mailbox(&[]);
        let give = move |tx: &Tx, count| (0..count).try_for_each(|_| mail.put(tx, 0));
        let take_two = move |tx: &Tx| mail.take(tx).and_then(|_| mail.take(tx)).map(drop);
        takes_only_from_the_giver_that_has_enough(sim, give, take_two);
    });
}
