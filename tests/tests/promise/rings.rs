//! Three traders whose wishes form a ring trade, however many others offer the same goods in vain.

use std::time::Duration;

use stm_atm::Atm;
use stm_atm::atm::sequence;
use stm_atm::joins::Mailbox;
use stm_atm::meetings::Barrier;
use stm_tests::actions::Open;
use stm_tests::forever;
use stm_tests::simulator::{Machine, Plan, Simulator};

use crate::loads::*;

/// A kind of goods that nobody has.
const UNOBTAINABLE: usize = 3;

fn trade(market: &'static Mailbox<usize>, has: usize, wants: usize) -> Open {
    Atm::new(async move |cx| {
        cx.isolated(|tx| market.put(tx, has)).await?;
        cx.isolated(|tx| market.take_if(tx, |&kind| kind == wants)).await.map(drop)
    })
}

/// The three come in this order, `gap` apart, and must trade within two seconds of the last. Gives the polls
/// since the first came.
fn ring_among(sim: &Simulator, hopeless: usize, order: [usize; 3], gap: Duration) -> usize {
    println!("{hopeless} others, {order:?}, {gap:?} apart");
    let market = forever(Mailbox::new());
    let others =
        Vec::from_iter((0..hopeless).map(|n| sim.open(trade(market, n % 3, UNOBTAINABLE))));
    sim.run_for(ms(200));
    let polls = sim.polls();
    let ring = order.map(|has| {
        sim.run_for(gap);
        sim.open(trade(market, has, (has + 1) % 3))
    });
    sim.within(ms(2000), || sim.commit_all(ring));
    let polls = sim.polls() - polls;
    abort_waiting(sim, others);
    assert!(stm_atm::atomically(|tx| market.is_empty(tx)).unwrap());
    polls
}

fn trades_among(hopeless: usize, gaps: &[u64]) {
    for &gap in gaps {
        for order in [[0, 1, 2], [2, 1, 0]] {
            Plan::on(&[Machine::Fast, Machine::Loaded])
                .needing_search()
                .run(move |sim| _ = ring_among(sim, hopeless, order, ms(gap)));
        }
    }
}

#[test]
fn three_that_come_together_trade_among_30() {
    trades_among(30, &[0]);
}

#[test]
fn three_that_come_together_trade_among_300() {
    trades_among(300, &[0]);
}

#[test]
fn three_that_come_apart_trade_among_30() {
    trades_among(30, &[5, 100, 1000, 60_000]);
}

#[test]
fn three_that_come_apart_trade_among_300() {
    trades_among(300, &[100]);
    Plan::on(&[Machine::Loaded])
        .needing_search()
        .run(|sim| _ = ring_among(sim, 300, [0, 1, 2], ms(500)));
}

#[test]
fn a_ring_closes_after_others_have_tried_every_offer_in_vain() {
    Plan::on(&[Machine::Fast, Machine::Loaded]).needing_search().seeds(2).run(|sim| {
        let market = forever(Mailbox::new());
        for n in 0..30 {
            sim.open(trade(market, n % 3, UNOBTAINABLE));
        }
        for wants in 0..3 {
            let browser = sim.open(trade(market, UNOBTAINABLE + 1, wants));
            sim.run_for(ms(500));
            abort_waiting(sim, [browser]);
        }
        for _ in 0..3 {
            let ring = (0..3).map(|has| sim.open(trade(market, has, (has + 1) % 3)));
            sim.within(ms(2000), || sim.commit_all(ring));
        }
    });
}

#[test]
fn the_work_grows_about_linearly() {
    for gap in [ms(0), ms(100)] {
        for setup in Plan::on(&[Machine::Fast]).needing_search().setups() {
            let [few, many] = [30, 300]
                .map(|hopeless| setup.run(move |sim| ring_among(sim, hopeless, [0, 1, 2], gap)));
            assert!(many <= 20 * few, "{few} polls among 30, and {many} among 300");
        }
    }
}

/// A barrier needs every seat, so its parties must not pass over givers as a trader does. Its size is
/// odd, since with an even one, a group of one and a half times the size could leave the rest too few.
#[test]
fn a_crowd_passes_one_barrier_twice_without_the_search() {
    let plan = Plan::on(&[Machine::Fast, Machine::Loaded, Machine::Stalling]).seeds(24);
    for setup in plan.setups().filter(|setup| !setup.is_searching) {
        setup.run(|sim| {
            let barrier = Barrier::new(31);
            let twice = sequence([barrier.wait(), barrier.wait()]);
            sim.commit_all((0..93).map(|_| sim.open(twice.clone())));
        });
    }
}
