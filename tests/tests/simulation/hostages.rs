//! No hostage: a transaction that would end alone does end, whatever holds its variables.

use std::sync::Arc;
use std::time::Duration;

use stm_atm::containers::Timer;
use stm_atm::meetings::{Barrier, Channel, Endpoint, Select};
use stm_atm::resources::{Decider, Refusal};
use stm_atm::{Atm, Itm, Options, fork, isolated, itm};
use stm_tests::actions::*;
use stm_tests::simulator::{Machine, Plan, Simulator, Task, atomic, atomically, sleep};
use stm_tests::{Outcome, Tally, forever, var};
use tokio::sync::Semaphore;

use crate::loads::*;

const PLAN: Plan = Plan::on(Machine::ALL).seeds(2);
/// What a holder adds, which must never show.
const TAINT: i64 = 1_000_000;
const PASSES_EACH: i64 = 3;

type Holder = Task<Outcome<()>>;

#[derive(Clone, Copy)]
enum Passer {
    Plain,
    Open,
    Alone,
    /// The holder's write makes it wait, though the committed value would not.
    Outbid,
}

impl Passer {
    const ALL: [Self; 4] = [Self::Plain, Self::Open, Self::Alone, Self::Outbid];

    async fn pass(self, options: Options, x: Var) {
        let untainted = itm(move |tx| tx.check(tx.read(x)? < TAINT));
        match self {
            Self::Plain => atomically(&options, add(x, 1)).await,
            Self::Open => atomic(&options, steps![add(x, 2), add(x, -1)]).await,
            Self::Alone => atomic(&options.alone(), steps![add(x, 2), add(x, -1)]).await,
            Self::Outbid => atomic(&options, steps![untainted, add(x, 1)]).await,
        }
        .unwrap();
    }
}

/// For each kind of passer, `hold` starts transactions on a variable that never end. Then `tasks`
/// tasks each pass a few times.
fn pass(sim: &Simulator, tasks: i64, hold: impl Fn(Var) -> Vec<Holder>) {
    sim.limit_search(500);
    for passer in Passer::ALL {
        let x = var(0);
        let holders = hold(x);
        let passes = async move |options: Options| {
            for _ in 0..PASSES_EACH {
                passer.pass(options.clone(), x).await;
            }
        };
        sim.within(EVENTUALLY, || sim.join_all((0..tasks).map(|_| sim.spawn(passes))));
        abort_waiting(sim, holders);
        assert_eq!(x.get(), tasks * PASSES_EACH);
    }
}

/// Starts `count` transactions that taint `x` and go on with `rest`. Returns when one has the claim.
fn holders(sim: &Simulator, count: usize, x: Var, rest: &Open) -> Vec<Holder> {
    holders_with(sim, |options| options, count, x, rest)
}

fn holders_with(
    sim: &Simulator,
    change: fn(Options) -> Options,
    count: usize,
    x: Var,
    rest: &Open,
) -> Vec<Holder> {
    let claims = Tally::zero();
    let holder = chain([steps![add(x, TAINT)], mark(claims), rest.clone()]);
    let holders = (0..count).map(|_| sim.open_with(change, holder.clone())).collect();
    sim.run_until(|| claims.get() > 0);
    holders
}

fn looping(x: Var, gap: Duration) -> Open {
    Atm::new(async move |cx| {
        loop {
            cx.isolated(add(x, TAINT)).await?;
            sleep(gap).await;
        }
    })
}

#[test]
fn a_stuck_holder() {
    PLAN.run(|sim| pass(sim, 4, |x| holders(sim, 1, x, &steps![never()])));
}

#[test]
fn a_stuck_holder_that_is_alone() {
    PLAN.run(|sim| pass(sim, 4, |x| holders_with(sim, Options::alone, 1, x, &steps![never()])));
}

#[test]
fn many_stuck_holders() {
    PLAN.run(|sim| pass(sim, 4, |x| holders(sim, 20, x, &steps![never()])));
}

#[test]
fn a_stuck_holder_and_a_crowd() {
    PLAN.seeds(1).run(|sim| pass(sim, 60, |x| holders(sim, 1, x, &steps![never()])));
}

#[test]
fn a_holder_that_awaits_for_ever() {
    PLAN.run(|sim| pass(sim, 4, |x| holders(sim, 1, x, &await_for_ever())));
}

#[test]
fn many_holders_that_await_for_ever() {
    PLAN.run(|sim| pass(sim, 4, |x| holders(sim, 10, x, &await_for_ever())));
}

#[test]
fn a_holder_that_awaits_for_ever_and_a_crowd() {
    PLAN.seeds(1).run(|sim| pass(sim, 60, |x| holders(sim, 1, x, &await_for_ever())));
}

#[test]
fn a_holder_that_loops_for_ever() {
    PLAN.run(|sim| pass(sim, 4, |x| holders(sim, 1, x, &looping(x, ms(5)))));
}

/// Only a loaded machine lets much time pass in such a loop without millions of steps.
#[test]
fn a_holder_that_loops_without_a_pause() {
    Plan::on(&[Machine::Loaded])
        .run(|sim| pass(sim, 1, |x| holders(sim, 1, x, &looping(x, Duration::ZERO))));
}

#[test]
fn a_holder_whose_fork_loops_for_ever() {
    PLAN.run(|sim| pass(sim, 4, |x| holders(sim, 1, x, &fork(looping(var(0), ms(5))).map(drop))));
}

#[test]
fn a_holder_that_is_not_polled() {
    PLAN.run(|sim| {
        for rest in [steps![never()], pause(ms(1))] {
            pass(sim, 4, |x| {
                let holders = holders(sim, 1, x, &rest);
                sim.suspend(&holders[0]);
                holders
            });
        }
    });
}

/// They are woken, and never come.
#[test]
fn waiters_that_are_not_polled() {
    PLAN.run(|sim| {
        pass(sim, 4, |x| {
            let mut waiters = holders(sim, 10, x, &steps![never()]);
            waiters.extend((0..10).map(|_| sim.open(steps![until(x, -1)])));
            sim.run_for(ms(10));
            waiters.iter().for_each(|waiter| sim.suspend(waiter));
            waiters
        });
    });
}

/// Each holder meets the same waiter. If that took the blame, the waits would grow without end.
#[test]
fn slow_holders_one_after_another_beside_a_waiter() {
    PLAN.run(|sim| {
        let x = var(0);
        let waiter = holders(sim, 1, x, &steps![never()]);
        for _ in 0..25 {
            let holder = holders(sim, 1, x, &await_for_ever());
            sim.within(EVENTUALLY, || sim.commit(sim.plain(add(x, 1))));
            abort_waiting(sim, holder);
        }
        abort_waiting(sim, waiter);
        assert_eq!(x.get(), 25);
    });
}

/// Each takes its left fork in one step and its right fork in a later one.
#[test]
fn philosophers_who_each_hold_one_fork() {
    const SEATS: usize = 12;
    PLAN.run(|sim| {
        let (taken, meals) = (row(SEATS), row(SEATS));
        let pick = |fork: Var| steps![until(fork, 0).and_then(move |()| set(fork, 1))];
        let dine = |seat: usize| {
            let (left, right) = (&taken[seat], &taken[(seat + 1) % SEATS]);
            let eat = steps![add(&meals[seat], 1), set(left, 0), set(right, 0)];
            let meal = chain([pick(left), pause(ms(1)), pick(right), eat]);
            sim.spawn(async move |options| {
                for _ in 0..5 {
                    atomic(&options, meal.clone()).await.unwrap();
                }
            })
        };
        sim.within(EVENTUALLY, || sim.join_all((0..SEATS).map(dine)));
        assert!(meals.iter().all(|eaten| eaten.get() == 5));
    });
}

/// Each takes a number, and then a connection that only its commit frees. Merged, they would wait
/// for each other outside memory.
fn share_a_pool(sim: &Simulator, transactions: usize, query: Duration, limit: Duration) {
    let connections = transactions.div_ceil(5);
    let (next, pool) = (var(0), forever(Semaphore::new(connections)));
    let request = isolated(itm(move |tx| tx.replace(next, tx.read(next)? + 1))).then(
        async move |cx, number| {
            let connection = Arc::new(pool.acquire().await?);
            sleep(query).await;
            cx.isolated(|tx| {
                let connection = connection.clone();
                tx.on_commit(move || drop(connection))
            })
            .await?;
            Ok(number)
        },
    );
    let requests = (0..transactions).map(|_| sim.open(request.clone()));
    let mut numbers = sim.within(limit, || sim.commit_all(requests));
    numbers.sort_unstable();
    assert_eq!(numbers, Vec::from_iter(0..transactions as i64));
    assert_eq!(pool.available_permits(), connections);
}

#[test]
fn two_that_share_a_pool_of_connections() {
    PLAN.run(|sim| share_a_pool(sim, 2, ms(8), EVENTUALLY));
}

#[test]
fn twenty_that_share_a_pool_commit_within_a_second() {
    PLAN.run(|sim| share_a_pool(sim, 20, ms(8), ms(1000)));
}

#[test]
fn those_that_share_a_pool_for_slow_queries() {
    PLAN.run(|sim| [2, 20].into_iter().for_each(|n| share_a_pool(sim, n, ms(600), EVENTUALLY)));
}

/// Needs a connection, and holds it until its verdict.
struct Pooled(&'static Semaphore, Option<tokio::sync::SemaphorePermit<'static>>);

impl Decider for Pooled {
    async fn get_ready(&mut self) -> Result<(), Refusal> {
        self.1 = Some(self.0.acquire().await?);
        Ok(())
    }

    async fn decide(self) -> Result<(), Refusal> {
        Ok(())
    }
}

/// Each has the only connection while it takes its step, and needs it again once it is sealed, `delay` later.
fn need_the_connection_again(sim: &Simulator, delay: Duration, is_decided: bool) {
    let (x, pool) = (var(0), forever(Semaphore::new(1)));
    let request = Atm::new(async move |cx| {
        let connection = pool.acquire().await?;
        sleep(ms(1)).await;
        cx.isolated(add(x, 1)).await?;
        drop(connection);
        sleep(delay).await;
        match is_decided {
            true => cx.decide_by(async move || pool.acquire().await.map(drop)),
            false => cx.decide_by(Pooled(pool, None)),
        }
    });
    sim.within(ms(300_000), || sim.commit_all((0..6).map(|_| sim.open(request.clone()))));
    assert_eq!((x.get(), pool.available_permits()), (6, 1));
}

/// Rolling back only the sealed group would put the next in its place, for ever.
#[test]
fn those_that_queue_for_a_preparing_group_give_up_the_connection_that_it_needs() {
    for delay in [ms(0), ms(50)] {
        PLAN.run(move |sim| need_the_connection_again(sim, delay, false));
    }
}

#[test]
fn so_do_those_that_began_to_queue_before_the_decision() {
    PLAN.run(|sim| need_the_connection_again(sim, ms(50), true));
}

/// The claim passes to one that is decided at once, and the last queuer has done nothing meanwhile.
#[test]
fn so_do_those_that_began_to_queue_behind_another_holder() {
    PLAN.run(|sim| {
        let (x, pool) = (var(0), forever(Semaphore::new(1)));
        let first = sim.open(chain([steps![add(x, 1)], pause(ms(100))]));
        sim.run_for(ms(20));
        let decided = sim.open(Atm::new(async move |cx| {
            cx.isolated(add(x, 1)).await?;
            cx.decide_by(async move || pool.acquire().await.map(drop))
        }));
        sim.run_for(ms(20));
        let last = sim.open(Atm::new(async move |cx| {
            let _connection = pool.acquire().await?;
            cx.isolated(add(x, 1)).await
        }));
        sim.within(ms(2000), || sim.commit_all([first, decided, last]));
        assert_eq!(x.get(), 3);
    });
}

/// No time would help these, so they must not be given more and more of it.
#[test]
fn parties_without_partners_do_not_hold_up_a_stream_of_writers() {
    Plan::on(&[Machine::Instant]).run(|sim| {
        sim.limit_search(100);
        let meetings: [Open; 3] =
            [Channel::new().send(()), Endpoint::new().call(()), Barrier::new(100).wait().map(drop)];
        for meeting in meetings {
            let x = var(0);
            let party = chain([steps![add(x, TAINT)], meeting]);
            let parties = Vec::from_iter((0..5).map(|_| sim.open(party.clone())));
            for _ in 0..100 {
                sim.run_for(ms(50));
                sim.within(ms(20), || sim.commit(sim.plain(add(x, 1))));
            }
            abort_waiting(sim, parties);
            assert_eq!(x.get(), 100);
        }
    });
}

#[test]
fn a_party_that_waits_for_a_timer_of_its_own_too_gets_the_time() {
    PLAN.run(|sim| {
        let (x, nobody) = (var(0), forever(Channel::new()));
        let writers = Stream::start(sim, 1, async move |options| {
            atomically(&options, add(x, 1)).await.unwrap();
        });
        let party = Atm::new(async move |cx| {
            let timer = Timer::after(ms(100));
            cx.isolated(add(x, TAINT)).await?;
            cx.run(Select::new().send(nobody, (), || ()).when(itm(|tx| timer.wait(tx)))).await
        });
        sim.within(ms(60_000), || sim.commit(sim.open(party)));
        let writes = writers.stop(sim);
        assert_eq!(x.get(), TAINT + writes);
    });
}

/// Each claims a variable of its own, and then needs all the others' in one step.
#[test]
fn those_that_each_queue_for_all_the_others_need_no_clock() {
    Plan::on(&[Machine::Instant]).seeds(4).run(|sim| {
        for alone in [0, 1, 4] {
            let cells = row(4);
            let all = itm(move |tx| cells.iter().try_for_each(|cell| add(cell, 1)(tx)));
            let start = |at: usize| {
                let action = chain([steps![add(&cells[at], 1)], pause(ms(1)), steps![all]]);
                if at < alone { sim.open_with(Options::alone, action) } else { sim.open(action) }
            };
            sim.within(ms(100), || sim.commit_all((0..4).map(start)));
            assert!(cells.iter().all(|cell| cell.get() == 5));
        }
    });
}

/// They overlap, so the group that takes them in always has one running.
#[test]
fn a_writer_among_a_flood_of_slow_partners() {
    Plan::on(&[Machine::Instant]).run(|sim| {
        let flag = var(0);
        let writer = sim.open(chain([steps![set(flag, 1)], pause(ms(5))]));
        let mut partners = Vec::new();
        while !writer.is_done() {
            assert!(sim.elapsed() < ms(1000), "the writer is still a hostage");
            partners
                .extend((0..6).map(|_| sim.open(chain([steps![until(flag, 1)], pause(ms(3))]))));
            sim.run_for(ms(1));
        }
        sim.commit(writer);
        partners.into_iter().for_each(|partner| drop(sim.abort(partner)));
    });
}

/// One that states a short patience is passed sooner, and one that states a long one is not disturbed.
#[test]
fn a_holder_is_waited_for_as_long_as_it_states() {
    Plan::on(&[Machine::Instant]).run(|sim| {
        let (x, attempts) = (var(0), Tally::zero());
        let hung = chain([steps![add(x, TAINT)], await_for_ever()]);
        let hung = sim.open_with(|options| options.patience(ms(20)), hung);
        sim.run_for(ms(1));
        sim.within(ms(100), || sim.commit(sim.plain(add(x, 1))));
        abort_waiting(sim, [hung]);

        let slow = counted(attempts, chain([steps![add(x, 1)], pause(ms(5000))]));
        let slow = sim.open_with(|options| options.patience(Duration::MAX), slow);
        sim.run_for(ms(1));
        sim.commit_all([sim.plain(add(x, 1)), sim.open(steps![add(x, 1)]), slow]);
        assert_eq!((x.get(), attempts.get()), (4, 1));
    });
}
