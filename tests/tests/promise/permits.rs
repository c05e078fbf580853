//! A `Permit` that is dropped before its commit goes back to its own transaction, and only once.

use std::sync::{Arc, Mutex};

use stm_atm::containers::{Permit, Semaphore};
use stm_atm::joins::Mailbox;
use stm_atm::meetings::spawn;
use stm_atm::{Atm, Tx, atm, atomically, fork, isolated, itm};
use stm_tests::actions::*;
use stm_tests::simulator::{self, Machine, Plan, Simulator, sleep};
use stm_tests::{Language, everywhere, forever, var};

use crate::loads::*;
use crate::waits::{Desk, service, turn};

type Pool = &'static Semaphore;

fn available(pool: Pool) -> usize {
    atomically(|tx| pool.available(tx)).unwrap()
}

fn permit(pool: Pool) -> Open<Permit> {
    isolated(|tx: &Tx| pool.permit(tx))
}

fn borrow(pool: Pool) -> Open {
    permit(pool).map(drop)
}

fn caught(action: Open) -> Open {
    action.catch(|_: Oops| steps![])
}

everywhere! {
    fn a_transaction_can_take_more_permits_in_turn_than_there_are(stage) {
        let pool = forever(Semaphore::new(2));
        let in_one_step = itm(|tx| (0..5).try_for_each(|_| pool.permit(tx).map(drop)));
        for language in Language::BOTH {
            stage.step(language, in_one_step).commits();
        }
        let direct = Atm::new(async move |cx| {
            for _ in 0..5 {
                drop(cx.isolated(|tx| pool.permit(tx)).await?);
            }
            Ok(())
        });
        stage.open(direct).commits();
        stage.open(atm!(move { borrow(pool); borrow(pool); borrow(pool) })).commits();
        stage.plain(itm(|tx| pool.acquire_many(tx, 2))).commits();
        assert_eq!(available(pool), 0);
    }
}

/// Runs what `way` makes three times in one transaction, with a single permit. Whether that commits or throws,
/// and whether or not it keeps the permit in the end, the count must be right.
fn comes_back(way: fn(&Simulator, Pool) -> Open) {
    Plan::on(Machine::ALL).run(move |sim| {
        let pool = forever(Semaphore::new(1));
        let thrice = chain([(); 3].map(|()| way(sim, pool)));
        let count = || {
            sim.run_until_rest();
            available(pool)
        };
        sim.within(EVENTUALLY, || {
            sim.commit(sim.open(thrice.clone()));
            assert_eq!(count(), 1);
            assert!(sim.join(sim.open(chain([thrice.clone(), steps![oops()]]))).is_err());
            assert_eq!(count(), 1);
            let kept = sim.commit(sim.open(thrice.clone().and_then(move |()| permit(pool))));
            assert_eq!(count(), 0);
            drop(kept);
            assert_eq!(count(), 1);
            sim.commit_all((0..4).map(|_| sim.open(thrice.clone())));
            assert_eq!(count(), 1);
        });
    });
}

fn desk(sim: &Simulator) -> Desk {
    let desk = Desk::new();
    sim.service(service(&desk, 4));
    desk
}

#[test]
fn dropped_in_its_own_step() {
    comes_back(|_, pool| steps![itm(|tx| pool.permit(tx).map(drop))]);
}

#[test]
fn dropped_in_a_branch_that_is_undone() {
    comes_back(|_, pool| {
        let branch = move |tx: &Tx| pool.permit(tx).and_then(|_permit| tx.retry());
        steps![itm(move |tx| {
            drop(pool.permit(tx)?);
            tx.or_else(branch, |tx| pool.permit(tx).map(drop))
        })]
    });
}

#[test]
fn dropped_between_steps() {
    comes_back(|_, pool| permit(pool).then(async |cx, _permit| cx.run(pause(ms(5))).await));
}

#[test]
fn dropped_in_a_later_step_that_takes_another() {
    comes_back(|_, pool| {
        permit(pool).then(async move |cx, permit| {
            let mut held = Some(permit);
            let swap = |tx: &Tx| {
                held = None;
                pool.permit(tx)
            };
            cx.isolated(swap).await.map(drop)
        })
    });
}

#[test]
fn dropped_in_a_handler() {
    comes_back(|sim, pool| desk(sim).call(borrow(pool)));
}

#[test]
fn dropped_in_the_handler_of_a_loop() {
    comes_back(|sim, pool| {
        let desk = Desk::new();
        serve(sim, turn(&desk));
        desk.call(borrow(pool))
    });
}

#[test]
fn dropped_by_the_caller_of_the_handler_that_took_it() {
    comes_back(|sim, pool| {
        let desk = Desk::new();
        sim.service(service(&desk, 4));
        desk.call(permit(pool).map(Arc::new)).map(drop)
    });
}

#[test]
fn dropped_in_a_fork() {
    comes_back(|_, pool| {
        let hold = permit(pool).then(async |cx, _permit| cx.run(pause(ms(5))).await);
        Atm::new(async move |cx| {
            let forks = [cx.run(spawn(&hold)).await?, cx.run(spawn(&hold)).await?];
            cx.isolated(|tx| forks.iter().try_for_each(|fork| fork.join(tx))).await
        })
    });
}

/// Takes a permit, and runs what `rest` makes of an action that drops it.
fn hand_over(pool: Pool, rest: impl Fn(Open) -> Open + Send + Sync + 'static) -> Open {
    permit(pool).and_then(move |permit| {
        let slot = Arc::new(Mutex::new(Some(permit)));
        rest(Atm::new(async move |_| {
            drop(slot.lock().unwrap().take());
            Ok(())
        }))
    })
}

#[test]
fn dropped_in_a_fork_while_its_parent_waits_for_it() {
    comes_back(|_, pool| hand_over(pool, |let_go| fork(chain([pause(ms(5)), let_go])).map(drop)));
}

#[test]
fn dropped_in_a_call_that_is_then_undone() {
    comes_back(|sim, pool| caught(desk(sim).call(chain([borrow(pool), steps![oops()]]))));
    comes_back(|_, pool| caught(chain([borrow(pool), borrow(pool), steps![oops()]]).undoable()));
}

#[test]
fn taken_before_and_dropped_in_a_call_that_is_then_undone() {
    comes_back(|_, pool| {
        hand_over(pool, move |let_go| {
            caught(chain([let_go, borrow(pool), steps![oops()]]).undoable())
        })
    });
}

#[test]
fn dropped_after_its_call_has_been_undone() {
    comes_back(|_, pool| {
        Atm::new(async move |cx| {
            let slot = Mutex::new(None);
            let smuggle = permit(pool).map(|permit| *slot.lock().unwrap() = Some(permit));
            drop(cx.run(smuggle.and_then(|()| steps![oops()]).undoable()).await);
            Ok(())
        })
    });
}

#[test]
fn left_in_a_variable_and_a_message_of_a_call_that_is_undone() {
    comes_back(|_, pool| {
        let (holder, mailbox) = (var(None), forever(Mailbox::new()));
        let store = itm(|tx| {
            let permit = Arc::new(pool.permit(tx)?);
            tx.write(holder, Some(permit.clone()))?;
            mailbox.put(tx, permit)
        });
        caught(steps![store, oops()].undoable())
    });
}

#[test]
fn dropped_while_its_resources_prepare() {
    Plan::on(Machine::ALL).run(|sim| {
        let pool = forever(Semaphore::new(1));
        for is_refused in [false, true] {
            let action = permit(pool).then(async move |cx, permit| {
                cx.decide_by(async move || {
                    drop(permit);
                    if is_refused { Err(Oops(())) } else { Ok(()) }
                })
            });
            assert_eq!(sim.join(sim.open(action)).is_err(), is_refused);
            sim.run_until_rest();
            assert_eq!(available(pool), 1);
        }
    });
}

#[test]
fn a_dropped_permit_can_be_acquired_in_the_same_step() {
    Plan::on(Machine::ALL).run(|sim| {
        let pool = forever(Semaphore::new(2));
        let step = itm(|tx| {
            drop([pool.permit(tx)?, pool.permit(tx)?]);
            pool.acquire_many(tx, 2)?;
            pool.release_many(tx, 2)
        });
        sim.commit_all([sim.plain(step), sim.open(steps![step])]);
        sim.run_until_rest();
        assert_eq!(available(pool), 2);
    });
}

#[test]
fn a_step_gets_back_only_what_it_has_dropped_of_that_semaphore() {
    let (left, right) = (Semaphore::new(3), Semaphore::new(1));
    let can_take = |tx: &Tx, pool: &Semaphore| tx.optional(|tx| pool.permit(tx));
    let held = atomically(|tx| {
        let mut undone = None;
        tx.optional(|tx| left.permit(tx).map(|one| undone = Some(one)).and(tx.retry::<()>()))?;
        let mut held = vec![left.permit(tx)?, left.permit(tx)?, left.permit(tx)?];
        drop((undone, right.permit(tx)?));
        assert!(can_take(tx, &left)?.is_none());
        drop(held.swap_remove(0));
        tx.optional(|tx| left.acquire_many(tx, 2))?;
        held.extend(can_take(tx, &left)?);
        assert!(can_take(tx, &left)?.is_none());
        Ok(held)
    });
    let free = || atomically(|tx| Ok([left.available(tx)?, right.available(tx)?])).unwrap();
    assert_eq!((held.as_ref().unwrap().len(), free()), (3, [0, 1]));
    drop(held);
    assert_eq!(free(), [3, 1]);
}

#[test]
fn a_stream_of_drops_does_not_starve_a_reader_of_the_count() {
    Plan::on(Machine::ALL).run(|sim| {
        let pool = forever(Semaphore::new(64));
        let stream = Stream::start(sim, 32, async move |options| {
            let _permit = simulator::atomically(&options, itm(|tx| pool.permit(tx))).await.unwrap();
            sleep(ms(10)).await;
        });
        let report = chain([steps![itm(|tx| pool.available(tx).map(drop))], pause(ms(50))]);
        sim.within(ms(2000), || sim.commit(sim.open(report)));
        stream.stop(sim);
        sim.run_until_rest();
        assert_eq!(available(pool), 64);
    });
}
