//! Ordinary loads make progress: under overload, in cycles, side by side, and among busy neighbours.

use std::collections::BTreeMap;
use std::time::Duration;

use stm_atm::containers::Semaphore;
use stm_atm::meetings::{Barrier, Rendezvous};
use stm_atm::{Atm, Options, isolated, itm};
use stm_test_support::watched;
use stm_tests::actions::*;
use stm_tests::simulator::{Machine, Plan, Simulator, atomic, atomically, sleep};
use stm_tests::{Event, Language, Tally, forever, var};
use tokio::runtime::Builder;

use crate::loads::*;
use crate::waits::{Desk, service, turn};

const PLAN: Plan = Plan::on(Machine::ALL);
const LIMIT: usize = 8;

/// Each caller holds one variable through two calls of 20 ms, and they come twice as fast as that.
fn overload(start_servers: fn(&Simulator, &Desk)) {
    const CALLERS: i64 = 288;
    /// There is time for 151 while they arrive.
    const FEWEST_COMMITS: usize = 100;
    // Late wake-ups would lower the rate that fits.
    Plan::on(&[Machine::Instant, Machine::Fast]).run(move |sim| {
        let (desk, hot) = (Desk::new(), var(0));
        start_servers(sim, &desk);
        let call = desk.call(chain([steps![add(hot, 1)], pause(ms(20))]));
        let arrive = |_| {
            let caller = sim.open(chain([call.clone(), call.clone()]));
            sim.run_for(ms(21));
            caller
        };
        let callers: Vec<_> = (0..CALLERS).map(arrive).collect();
        let commits = callers.iter().filter(|caller| caller.is_done()).count();
        assert!(commits >= FEWEST_COMMITS, "{commits} had ended when the last arrived");
        sim.within(EVENTUALLY, || sim.commit_all(callers));
        assert_eq!(hot.get(), 2 * CALLERS);
    });
}

#[test]
fn callers_of_an_overloaded_service_keep_committing() {
    overload(|sim, desk| drop(sim.service(service(desk, LIMIT))));
}

#[test]
fn callers_of_overloaded_loops_keep_committing() {
    overload(|sim, desk| (0..LIMIT).for_each(|_| drop(serve(sim, turn(desk)))));
}

#[test]
fn full_services_can_call_each_other() {
    for (services, limit) in [(2, LIMIT), (3, LIMIT), (2, 1)] {
        PLAN.run(move |sim| {
            let desks: Vec<_> = (0..services).map(|_| Desk::new()).collect();
            desks.iter().for_each(|desk| drop(sim.service(service(desk, limit))));
            let visits = row(8 * limit);
            let callers = visits.iter().enumerate().map(|(caller, visits)| {
                // Each call passes once through every service, and each starts at another one.
                let pass_on = |inner, hop: usize| {
                    let work = chain([steps![add(visits, 1)], pause(ms(2)), inner]);
                    desks[(caller + hop) % services].call(work)
                };
                sim.open((0..services).fold(steps![], pass_on))
            });
            sim.within(Duration::from_secs(2), || sim.commit_all(callers));
            assert!(visits.iter().all(|visits| visits.get() == services as i64));
        });
    }
}

/// Ten teams each meet and then play. All must end in less time than two games take.
fn play_side_by_side<T: Clone + Send + Sync + 'static>(
    sim: &Simulator,
    parties: usize,
    meet: impl Fn(usize) -> Open<T>,
) -> Vec<T> {
    const GAME: Duration = ms(500);
    let play = |met: T| pause(GAME).map(move |()| met.clone());
    let players = (0..10 * parties).map(|player| sim.open(meet(player).and_then(play)));
    sim.within(2 * GAME - ms(1), || sim.commit_all(players))
}

#[test]
fn the_rounds_of_a_rendezvous_run_side_by_side() {
    PLAN.run(|sim| {
        for parties in [2, 3, 4, 7] {
            let table = Rendezvous::new(parties);
            let rounds = play_side_by_side(sim, parties, |player| table.meet(player));
            for (player, (seat, team)) in rounds.iter().enumerate() {
                assert_eq!((team.len(), team[*seat]), (parties, player));
                assert!(team.iter().all(|&mate| rounds[mate].1 == *team));
            }
        }
    });
}

#[test]
fn the_rounds_of_a_barrier_run_side_by_side() {
    PLAN.run(|sim| {
        for parties in [2, 3, 4, 7] {
            let (barrier, mut takers) = (Barrier::new(parties), BTreeMap::new());
            for seat in play_side_by_side(sim, parties, |_| barrier.wait()) {
                *takers.entry(seat).or_insert(0) += 1;
            }
            assert_eq!(takers, (0..parties).map(|seat| (seat, 10)).collect());
        }
    });
}

/// Runs `action` among tasks that keep taking a permit by `atomically`, holding it and giving it back.
fn among_plain_users(permits: usize, users: u64, action: fn(&'static Semaphore) -> Open) {
    /// Patience grows by a factor with each loss, so this is ample.
    const MOST_ATTEMPTS: u64 = 20;
    for releases_by_drop in [true, false] {
        PLAN.run(move |sim| {
            let (pool, rounds) = (forever(Semaphore::new(permits)), Tally::zero());
            let stream = Stream::start(sim, users, async move |options: Options| {
                // The times differ, so that the permits are never all free by chance.
                let hold = ms(10 + 6 * (rounds.bump() % users));
                if releases_by_drop {
                    let _permit = atomically(&options, itm(|tx| pool.permit(tx))).await.unwrap();
                    sleep(hold).await;
                } else {
                    atomically(&options, itm(|tx| pool.acquire(tx))).await.unwrap();
                    sleep(hold).await;
                    atomically(&options, itm(|tx| pool.release(tx))).await.unwrap();
                }
            });
            let attempts = Tally::zero();
            let task = sim.open(counted(attempts, action(pool)));
            sim.within(Duration::from_secs(30), || sim.commit(task));
            assert!(attempts.get() <= MOST_ATTEMPTS, "{} attempts", attempts.get());
            stream.stop(sim);
            sim.run_until_rest();
            assert_eq!(sim.commit(sim.plain(itm(|tx| pool.available(tx)))), permits);
        });
    }
}

#[test]
fn a_reader_of_a_whole_semaphore_ends_among_its_users() {
    among_plain_users(64, 32, |pool| {
        chain([isolated(itm(|tx| pool.available(tx).map(drop))), pause(ms(50))])
    });
}

fn take_four(pool: &'static Semaphore, between: Open) -> Open {
    let takes = (0..4).flat_map(|_| [steps![itm(|tx| pool.acquire(tx))], between.clone()]);
    chain(takes.chain([steps![itm(|tx| pool.release_many(tx, 4))]]))
}

#[test]
fn a_taker_of_every_permit_in_turn_ends_among_plain_users() {
    for users in [3, 8] {
        among_plain_users(4, users, |pool| take_four(pool, steps![]));
        among_plain_users(4, users, |pool| take_four(pool, pause(ms(5))));
    }
}

/// A paused clock jumps to the next timer whenever the runtime is idle. If the holder's patience ran
/// on another clock, that timer would be the writer's timeout.
#[test]
fn patience_follows_a_paused_clock() {
    const HOUR: Duration = Duration::from_secs(3600);
    let sleep_for_a_day = Atm::new(async |_| {
        tokio::time::sleep(24 * HOUR).await;
        Ok(())
    });
    for ending in [steps![never()], await_for_ever(), sleep_for_a_day] {
        for language in Language::BOTH {
            let (x, is_held) = (var(0), Event::pending());
            let report = Atm::new(async move |_| {
                is_held.fire();
                Ok(())
            });
            let holder = chain([steps![set(x, 1)], report, ending.clone()]);
            let test = async move {
                tokio::spawn(stm_async::atomic(holder));
                is_held.wait().await;
                let (start, options) = (tokio::time::Instant::now(), Options::new().timeout(HOUR));
                let end = match language {
                    Language::Plain => stm_async::atomically_with(&options, set(x, 2)).await,
                    Language::Open => stm_async::atomic_with(&options, steps![set(x, 2)]).await,
                };
                assert!(end.is_ok(), "{language:?}: {end:?}");
                assert!(start.elapsed() < Duration::from_secs(5), "{:?}", start.elapsed());
                assert_eq!(x.get(), 2);
            };
            let runtime = Builder::new_current_thread().enable_time().start_paused(true).build();
            watched(move || runtime.unwrap().block_on(test));
        }
    }
}

/// Each of the holders gets four times as long at its next attempt, so they could fill all of the time.
#[test]
fn endless_holders_leave_the_others_a_share_of_the_time() {
    const ROUNDS: u32 = 3000;
    Plan::on(&[Machine::Fast, Machine::Loaded]).seeds(3).run(|sim| {
        let x = var(0);
        let brief = |options: Options| options.patience(ms(1));
        for _ in 0..20 {
            sim.open_with(brief, chain([steps![add(x, 1_000_000)], await_for_ever()]));
        }
        let passer = sim.spawn(async move |options| {
            for _ in 0..ROUNDS {
                atomically(&options, add(x, 1)).await.unwrap();
                sleep(ms(10)).await;
            }
        });
        sim.within(4 * ROUNDS * ms(10), || sim.join(passer));
        assert_eq!(x.get(), i64::from(ROUNDS));
    });
}

/// Each sale takes longer than the time that most holders inherit.
#[test]
fn a_long_queue_of_slow_holders_delivers_before_each_has_overrun() {
    for (seats, buyers, bank) in [(1, 50, 1100), (10, 500, 1500), (1, 100, 3000)] {
        Plan::on(&[Machine::Fast, Machine::Loaded]).run(move |sim| {
            let (unsold, sold) = (forever(Semaphore::new(seats)), Tally::zero());
            let sale = chain([steps![itm(move |tx| unsold.acquire(tx))], pause(ms(bank))]);
            for sale in vec![sale; buyers] {
                sim.spawn(async move |options| {
                    atomic(&options, sale).await.unwrap();
                    sold.bump();
                });
            }
            sim.within(ms(25_000), || sim.run_until(|| sold.get() == seats as u64));
        });
    }
}
