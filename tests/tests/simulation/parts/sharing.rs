//! Who is tied to whom by a semaphore or a mailbox, and who gets a part that several want.

use std::time::Duration;

use futures::FutureExt;
use stm_atm::containers::{Counter, Semaphore};
use stm_atm::joins::Mailbox;
use stm_atm::{Atm, Itm, Options, atomically, isolated, itm};
use stm_tests::actions::*;
use stm_tests::simulator::{atomic, now};
use stm_tests::{Event, Tally, forever, var};

use super::{EXACT, PLAN, Stock, sorted};
use crate::loads::*;

#[test]
fn those_that_share_no_part_neither_delay_nor_restart_each_other() {
    EXACT.run(|sim| {
        for stock in Stock::each(100) {
            let (log, sum) = (forever(Mailbox::new()), forever(Counter::new(0)));
            let record = itm(move |tx| log.put(tx, 1).and_then(|()| sum.add(tx, 1)));
            let work = |end: Open| chain([steps![stock.take(), record], pause(ms(5)), end]);
            let stuck = [steps![never()], await_for_ever()].map(|end| sim.open(work(end)));
            sim.run_for(ms(10));
            let (runs, began) = (Tally::zero(), now());
            let throwers: Vec<_> = (0..20).map(|_| sim.open(work(steps![oops()]))).collect();
            let in_the_step = sim.open(steps![stock.take().and_then(|()| oops())]);
            sim.commit_all((0..50).map(|_| sim.open(counted(runs, work(steps![stock.give()])))));
            sim.commit(sim.plain(stock.take()));
            assert_eq!((now() - began, runs.get()), (ms(5), 50), "{stock:?}");
            assert!(sim.join_all(throwers).iter().all(Result::is_err));
            sim.join(in_the_step).unwrap_err();
            abort_waiting(sim, stuck);
            assert_eq!(atomically(|tx| Ok((log.len(tx)?, sum.get(tx)?))).unwrap(), (50, 50));
            assert_eq!(stock.committed(), 99);
        }
        assert_eq!(sim.monitor().counters().merges, 0);
    });
}

#[test]
fn a_taker_merges_with_one_giver_and_only_for_want_of_a_committed_part() {
    EXACT.run(|sim| {
        for stock in Stock::each(1) {
            let (done, merges) = (var(0), || sim.monitor().counters().merges);
            let givers = [(); 3].map(|()| sim.open(steps![stock.give(), until(done, 1)]));
            sim.run_until_rest();
            let before = merges();
            sim.commit(sim.open(steps![stock.take()]));
            assert_eq!(merges(), before);
            let taker = sim.open(chain([steps![stock.take()], pause(ms(1))]));
            sim.run_for(Duration::from_micros(500));
            assert_eq!(merges(), before + 1);
            sim.commit(sim.plain(set(done, 1)));
            sim.commit_all(givers.into_iter().chain([taker]));
            assert_eq!(stock.committed(), 2);
        }
    });
}

#[test]
fn a_holder_that_does_not_end_gives_up_its_part() {
    PLAN.run(|sim| {
        for rest in [steps![never()], await_for_ever()] {
            for way in 0..3 {
                for stock in Stock::each(1) {
                    let holder = sim.open(chain([steps![stock.take()], rest.clone()]));
                    sim.run_for(ms(20));
                    let taker = match way {
                        0 => sim.plain(stock.take()),
                        1 => sim.open(steps![stock.take()]),
                        _ => sim.open_with(Options::alone, steps![stock.take()]),
                    };
                    sim.within(ms(2000), || sim.commit(taker));
                    sim.run_until_rest();
                    abort_waiting(sim, [holder]);
                    assert_eq!(stock.committed(), 0);
                }
            }
        }
    });
}

#[test]
fn a_taker_whose_giver_is_stuck_tries_another() {
    PLAN.needing_search().run(|sim| {
        for stock in Stock::each(0) {
            let thanks = var(0);
            let stuck = sim.open(steps![stock.give(), never()]);
            sim.run_until_rest();
            let giver = sim.open(steps![stock.give(), until(thanks, 1)]);
            sim.run_until_rest();
            sim.commit_all([sim.open(steps![stock.take(), set(thanks, 1)]), giver]);
            abort_waiting(sim, [stuck]);
        }
    });
}

#[test]
fn a_plain_taker_meets_a_giver_that_waits_for_it() {
    PLAN.run(|sim| {
        for stock in Stock::each(0) {
            let (thanks, has_taken) = (var(0), Event::pending());
            let giver = sim.open(steps![stock.give(), until(thanks, 1)]);
            sim.commit_all([sim.plain(stock.take().and_then(move |()| set(thanks, 1))), giver]);

            let outside = Atm::new(move |_| has_taken.wait().map(Ok));
            let giver =
                sim.open_with(Options::merge_on_conflict, chain([steps![stock.give()], outside]));
            let take = stock.take().map(move |()| has_taken.fire());
            let taker = sim.spawn(async |options| {
                stm_tests::simulator::atomically(&options.merge_on_conflict(), take).await
            });
            sim.commit_all([taker, giver]);
            assert_eq!(stock.committed(), 0);
        }
    });
}

/// Had the committed part come first, the plain taker would not have seen the giver's write.
#[test]
fn a_plain_taker_does_not_stay_merged_once_there_is_a_committed_part() {
    EXACT.run(|sim| {
        for stock in Stock::each(0) {
            let [x, thanks] = zeros();
            let giver =
                sim.open(chain([steps![set(x, 1), stock.give(), until(thanks, 1)], pause(ms(50))]));
            let taker =
                sim.plain(stock.take().and_then(move |()| set(thanks, 1)).and_then(|()| x.read()));
            sim.run_for(ms(10));
            sim.commit(sim.open(steps![stock.give()]));
            assert_eq!(sim.commit(taker), 0);
            sim.commit(giver);
        }
    });
}

#[test]
fn absence_and_the_count_claim_the_whole() {
    PLAN.run(|sim| {
        for stock in Stock::each(0) {
            let finds_none = itm(move |tx| Ok(tx.optional(stock.take())?.is_none()));
            for is_empty in [stock.count().map(|count| count == 0).boxed(), finds_none.boxed()] {
                let (is_empty, x) = (isolated(is_empty), var(0));
                let reader = sim.open(is_empty.then(async move |cx, is_empty| {
                    cx.run(pause(ms(40))).await?;
                    Ok((is_empty, cx.isolated(x.read()).await?))
                }));
                sim.run_for(ms(10));
                sim.commit(sim.open(steps![stock.give().and_then(move |()| set(x, 1))]));
                assert!(matches!(sim.commit(reader), (true, 0) | (false, 1)));
                sim.commit(sim.plain(stock.take()));
            }
        }
    });
}

#[test]
fn a_step_never_sees_a_part_without_the_rest_of_its_group() {
    PLAN.run(|sim| {
        for stock in Stock::each(2) {
            let in_use = var(0);
            let borrow = itm(move |tx| stock.take()(tx).and_then(|()| add(in_use, 1)(tx)));
            let holders = [(); 2].map(|()| sim.open(steps![borrow, never()]));
            sim.run_until_rest();
            let audit = itm(move |tx| {
                let (used, is_left) = (tx.read(in_use)?, tx.optional(stock.take())?.is_some());
                assert_eq!(is_left, used < 2);
                assert_eq!(stock.count()(tx)? as i64 + i64::from(is_left) + used, 2);
                Ok(())
            });
            sim.commit(sim.open(steps![audit]));
            abort_waiting(sim, holders);
        }
    });
}

#[test]
fn a_guard_that_reads_sees_the_group_whose_message_it_is_shown() {
    PLAN.run(|sim| {
        let (mailbox, [sent, thanks]) = (forever(Mailbox::new()), zeros());
        let giver = sim.open(steps![set(sent, 7), itm(|tx| mailbox.put(tx, 7)), until(thanks, 1)]);
        let take = itm(move |tx| {
            let is_announced =
                |&n: &i64| tx.read(sent).is_ok_and(|sent| (assert_eq!(sent, n), true).1);
            mailbox.take_if(tx, is_announced).and_then(|_| set(thanks, 1)(tx))
        });
        sim.commit_all([sim.open(steps![take]), giver]);
    });
}

#[test]
fn a_guard_that_reads_is_shown_every_message() {
    PLAN.run(|sim| {
        for committed in [&[][..], &[0, 1]] {
            let (mailbox, [sent, thanks]) = (forever(Mailbox::new()), zeros());
            let put = move |all: &'static [i64]| {
                itm(move |tx| all.iter().try_for_each(|&n| mailbox.put(tx, n)))
            };
            sim.commit(sim.plain(put(committed)));
            let giver = sim.open(steps![set(sent, 3), put(&[2, 3]), until(thanks, 1)]);
            sim.run_until_rest();
            let take = itm(move |tx| {
                let is_announced = |&n: &i64| n > 0 && tx.read(sent).is_ok_and(|sent| sent == n);
                mailbox.take_if(tx, is_announced).and_then(|_| set(thanks, 1)(tx))
            });
            sim.commit_all([sim.open(steps![take]), giver]);
        }
    });
}

#[test]
fn large_requests_and_counts_end_among_a_stream_of_small_requests() {
    PLAN.run(|sim| {
        let permits = forever(Semaphore::new(4));
        let stock = Stock::Permits(permits);
        let small = chain([steps![stock.take()], pause(ms(20)), steps![stock.give()]]);
        let stream = Stream::start(sim, 8, async move |options| {
            atomic(&options, small.clone()).await.unwrap();
        });
        let (all, back) =
            (itm(|tx| permits.acquire_many(tx, 4)), itm(|tx| permits.release_many(tx, 4)));
        sim.within(ms(500), || sim.commit(sim.open(steps![all, back])));
        sim.within(ms(500), || sim.commit(sim.open(isolated(stock.count()))));
        sim.within(ms(1000), || sim.commit(sim.plain(all)));
        sim.commit(sim.plain(back));
        stream.stop(sim);
        assert_eq!(stock.committed(), 4);
    });
}

#[test]
fn holders_that_each_want_a_second_part_do_not_deadlock() {
    PLAN.run(|sim| {
        for stock in Stock::each(3) {
            let both = steps![stock.give(), stock.give()];
            let greedy = chain([steps![stock.take()], pause(ms(5)), steps![stock.take()], both]);
            sim.within(EVENTUALLY, || sim.commit_all((0..6).map(|_| sim.open(greedy.clone()))));
            assert_eq!(stock.committed(), 3);
        }
    });
}

#[test]
fn scarce_parts_are_used_to_the_full_and_given_out_in_order() {
    EXACT.run(|sim| {
        for stock in Stock::each(4) {
            let (runs, served, began) = (Tally::zero(), Tally::zero(), now());
            let work =
                counted(runs, chain([steps![stock.take()], pause(ms(20)), steps![stock.give()]]));
            let arrive = |_| {
                let work = work.clone();
                let task = sim.spawn(async move |options| {
                    atomic(&options, work).await.map(|()| served.bump())
                });
                sim.run_for(ms(1));
                task
            };
            let places = sim.commit_all((0..100).map(arrive));
            assert!(places.is_sorted(), "{stock:?}: {places:?}");
            assert!(now() - began < ms(510) && runs.get() == 100, "{:?}, {runs:?}", now() - began);
        }
    });
}

#[test]
fn each_message_is_taken_once_however_many_one_step_takes() {
    EXACT.run(|sim| {
        let mailbox = forever(Mailbox::new());
        let put = move |range: std::ops::Range<u32>| {
            itm(move |tx| range.clone().try_for_each(|n| mailbox.put(tx, n)))
        };
        sim.commit(sim.plain(put(0..1000)));
        let thanks = var(0);
        let giver = sim.open(steps![put(1000..2000), until(thanks, 1)]);
        let take_all = isolated(move |tx: &stm_atm::Tx| {
            put(2000..2500)(tx)?;
            let undone =
                tx.optional(|tx| mailbox.take_if(tx, |&n| n == 5).and_then(|_| tx.retry::<()>()))?;
            assert_eq!(undone, None);
            set(thanks, 1)(tx)?;
            (0..2500).map(|_| mailbox.take(tx)).collect::<Result<Vec<_>, _>>()
        });
        assert_eq!(sorted(sim.commit(sim.open(take_all))), Vec::from_iter(0..2500));
        sim.commit(giver);
        assert!(atomically(|tx| mailbox.is_empty(tx)).unwrap());
    });
}

#[test]
fn releases_that_fit_only_apart_do_not_both_commit() {
    PLAN.run(|sim| {
        let permits = forever(Semaphore::new(usize::MAX - 1));
        let stock = Stock::Permits(permits);
        let release = chain([steps![stock.give()], pause(ms(5))]);
        let ends =
            sim.join_all([sim.open(release.clone()), sim.open(release), sim.plain(stock.give())]);
        assert_eq!(
            (ends.iter().filter(|end| end.is_ok()).count(), stock.committed()),
            (1, usize::MAX)
        );
    });
}

#[test]
fn a_permit_comes_back_exactly_if_its_transaction_has_committed() {
    EXACT.run(|sim| {
        let permits = forever(Semaphore::new(2));
        let (stock, lease) =
            (Stock::Permits(permits), isolated(|tx: &stm_atm::Tx| permits.permit(tx)));
        let kept = sim.commit(sim.open(lease.clone()));
        sim.commit(sim.open(lease.clone().map(drop)));
        sim.join(sim.open(lease.and_then(|_| steps![oops()]))).unwrap_err();
        assert_eq!(stock.committed(), 1);
        let kept = std::sync::Mutex::new(Some(kept));
        atomically(|_| Ok(kept.lock().unwrap().take().is_some())).unwrap();
        assert_eq!(stock.committed(), 2);
    });
}
