//! Strangers stay apart, in whatever way and for however long one of them waits.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures::future::{Either, select};
use stm_atm::containers::Queue;
use stm_atm::resources::{Refusal, Resource};
use stm_atm::{Atm, BoxItm, Itm, Options, isolated, itm};
use stm_tests::actions::*;
use stm_tests::simulator::{Machine, Plan, Simulator, Task, atomic, atomically, sleep};
use stm_tests::{Event, Outcome, Tally, forever, var};
use tokio::sync::{Mutex, OwnedMutexGuard};

use crate::loads::*;
use crate::waits::{Way, in_each_way, waits};

const PLAN: Plan = Plan::on(Machine::ALL);
/// One wait is within the default patience, one just past it, and one overruns it more than once.
const DELAYS: [Duration; 3] = [ms(100), ms(350), ms(3000)];

type Start = fn(&Simulator, BoxItm<'static, ()>) -> Task<Outcome<()>>;

/// The ways to run a step as a stranger. Merging on conflict needs both sides to ask for it.
const STRANGERS: [Start; 3] = [
    |sim, step| sim.open(isolated(step)),
    |sim, step| sim.open_with(Options::merge_on_conflict, isolated(step)),
    |sim, step| sim.plain(step),
];

/// Starts a transaction, and runs until it has taken its `first` step.
fn holder(sim: &Simulator, first: impl Itm<()> + 'static, rest: [Open; 2]) -> Task<Outcome<()>> {
    let passes = Tally::zero();
    let task = sim.open(chain([isolated(first), mark(passes)].into_iter().chain(rest)));
    sim.run_until(|| passes.get() > 0);
    task
}

fn require(stock: Var) -> impl Itm<()> + Copy {
    itm(move |tx| if tx.read(stock)? > 0 { Ok(()) } else { oops()(tx) })
}

fn buy(stock: Var) -> impl Itm<()> + Copy {
    itm(move |tx| require(stock)(tx).and_then(|()| add(stock, -1)(tx)))
}

#[track_caller]
fn assert_one_is_refused(sim: &Simulator, tasks: [Task<Outcome<()>>; 2], balance: Var) {
    let ends = sim.within(EVENTUALLY, || sim.join_all(tasks));
    let refusals = ends.iter().filter(|end| end.as_ref().is_err_and(|error| error.is::<Oops>()));
    assert_eq!((refusals.count(), balance.get()), (1, 0), "{ends:?}");
}

#[test]
fn a_check_holds_until_its_debit() {
    in_each_way(PLAN, |sim, way| {
        for delay in DELAYS {
            for stranger in STRANGERS {
                let (balance, [wait]) = (var(1), waits(sim, way, delay));
                let slow = holder(sim, require(balance), [wait, steps![add(balance, -1)]]);
                assert_one_is_refused(sim, [slow, stranger(sim, buy(balance).boxed())], balance);
            }
        }
    });
}

#[test]
fn two_that_check_at_once_do_not_both_debit() {
    in_each_way(PLAN, |sim, way| {
        for delay in DELAYS {
            let balance = var(1);
            let withdraw =
                |wait| sim.open(chain([steps![require(balance)], wait, steps![add(balance, -1)]]));
            assert_one_is_refused(sim, waits(sim, way, delay).map(withdraw), balance);
        }
    });
}

#[test]
fn an_order_that_never_commits_sells_nothing() {
    in_each_way(PLAN, |sim, way| {
        for delay in DELAYS {
            for stranger in STRANGERS {
                for ending in [steps![oops()], steps![never()], await_for_ever()] {
                    let (stock, [wait]) = (var(1), waits(sim, way, delay));
                    let doomed = holder(sim, buy(stock), [wait, ending]);
                    sim.within(EVENTUALLY, || sim.commit(stranger(sim, buy(stock).boxed())));
                    assert!(sim.abort(doomed).is_none_or(|end| end.is_err()));
                    assert_eq!(stock.get(), 0);
                }
            }
        }
    });
}

/// A database's row, which is locked from `prepare` until the verdict. Two in one group deadlock.
struct Row {
    lock: Arc<Mutex<()>>,
    guard: Option<OwnedMutexGuard<()>>,
}

impl Resource for Row {
    async fn prepare(&mut self) -> Result<(), Refusal> {
        self.guard = Some(self.lock.clone().lock_owned().await);
        Ok(())
    }
    async fn commit(self) {}
    async fn abort(self) {}
}

#[test]
fn deposits_do_not_deadlock_on_their_row() {
    const ACCOUNTS: usize = 8;
    const DEPOSITS: i64 = 5;
    in_each_way(PLAN, |sim, way| {
        for slow_spell in DELAYS {
            let (balances, arrivals) = (row(ACCOUNTS), Tally::zero());
            let locks = [(); ACCOUNTS].map(|()| Arc::new(Mutex::new(())));
            let audits = waits::<{ 2 * ACCOUNTS }>(sim, way, ms(5));
            let clients = audits.into_iter().enumerate().map(|(client, audit)| {
                let (balance, lock) =
                    (&balances[client % ACCOUNTS], locks[client % ACCOUNTS].clone());
                let record = Atm::new(async move |cx| {
                    if arrivals.bump() == 1 {
                        sleep(slow_spell).await;
                    }
                    cx.enlist(Row { lock, guard: None })
                });
                let deposit = chain([steps![add(balance, 1)], audit, record]);
                sim.spawn(async move |options| {
                    for _ in 0..DEPOSITS {
                        atomic(&options, deposit.clone()).await.unwrap();
                    }
                })
            });
            sim.within(EVENTUALLY, || sim.join_all(clients));
            assert!(balances.iter().all(|balance| balance.get() == 2 * DEPOSITS));
        }
    });
}

#[test]
fn a_plain_pop_that_is_dropped_loses_no_job() {
    const JOBS: u32 = 100;
    in_each_way(PLAN, |sim, way| {
        let (jobs, [audit]) = (forever(Queue::unbounded()), waits(sim, way, ms(2)));
        let (all_sent, mut rng) = (Event::pending(), sim.rng());
        sim.spawn(async move |options| {
            for job in 0..JOBS {
                let push = steps![itm(move |tx| jobs.push(tx, job))];
                atomic(&options, chain([push, audit.clone()])).await.unwrap();
                sleep(ms(1)).await;
            }
            all_sent.fire();
        });
        let consumer = sim.spawn(async move |options| {
            let mut received = Vec::new();
            while !all_sent.has_fired() {
                // The tick is polled first, so it wins whenever both are ready.
                let tick = pin!(sleep(ms(rng.u64(1..8))));
                let pop = pin!(atomically(&options, itm(|tx| jobs.pop(tx))));
                if let Either::Right((job, _)) = select(tick, pop).await {
                    received.push(job.unwrap());
                }
            }
            received
        });
        let mut received = sim.within(EVENTUALLY, || sim.join(consumer));
        received.extend(std::iter::from_fn(|| sim.commit(sim.plain(itm(|tx| jobs.try_pop(tx))))));
        assert_eq!(received, Vec::from_iter(0..JOBS));
    });
}

/// If readers had merged, the exceptions of some would make the others run again.
#[test]
fn readers_neither_take_turns_nor_merge() {
    const READERS: u64 = 64;
    for way in [Way::Directly, Way::Channels] {
        PLAN.run(move |sim| {
            let (price, attempts) = (var(5), Tally::zero());
            let waits = waits::<{ READERS as usize }>(sim, way, ms(20));
            let orders = waits.into_iter().enumerate().map(|(order, wait)| {
                let ending = if order % 2 == 0 { steps![] } else { steps![oops()] };
                sim.open(counted(attempts, chain([steps![require(price)], wait, ending])))
            });
            let ends = sim.within(ms(200), || sim.join_all(orders));
            assert!(ends.iter().enumerate().all(|(order, end)| end.is_ok() == (order % 2 == 0)));
            assert_eq!(attempts.get(), READERS);
        });
    }
}

#[test]
fn those_that_merge_on_conflict_can_await_each_other_outside_the_engine() {
    PLAN.run(|sim| {
        for parties in [2, 5] {
            let (total, attempts) = (var(0), Tally::zero());
            let all_have_added = forever(tokio::sync::Barrier::new(parties));
            let party = Atm::new(async move |cx| {
                cx.isolated(add(total, 1)).await?;
                all_have_added.wait().await;
                Ok(())
            });
            let start =
                |_| sim.open_with(Options::merge_on_conflict, counted(attempts, party.clone()));
            // This is less than the patience, because they merge without queuing first.
            sim.within(ms(100), || sim.commit_all((0..parties).map(start)));
            assert_eq!((total.get(), attempts.get()), (parties as i64, parties as u64));
        }
    });
}
