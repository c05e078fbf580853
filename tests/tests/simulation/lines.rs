//! Fair waiting: plain transactions at a container are woken as there are items, eldest first.

use std::time::Duration;

use stm_atm::containers::{Closed, Line, Queue, Semaphore, TMVar, TRwLock};
use stm_atm::diagnostics::Status;
use stm_atm::{Exception, Itm, Misuse, Options, Preference, Step, TVar, Tx, isolated, itm};
use stm_tests::actions::*;
use stm_tests::simulator::{Machine, Plan, Simulator, Task, atomically, sleep};
use stm_tests::{Outcome, Tally, forever, var};

use crate::loads::*;

const PLAN: Plan = Plan::on(Machine::ALL);
/// No time passes here unless an alarm is needed, so none can cover for a lost wake-up.
const EXACT: Plan = Plan::on(&[Machine::Instant]).seeds(3);

type Permits = &'static Semaphore;

fn permits(count: usize) -> Permits {
    forever(Semaphore::new(count))
}

fn acquire(permits: Permits, count: usize) -> impl Itm<()> + Copy {
    itm(move |tx| permits.acquire_many(tx, count))
}

fn release(permits: Permits, count: usize) -> impl Itm<()> + Copy {
    itm(move |tx| permits.release_many(tx, count))
}

fn tallied<T>(attempts: Tally, action: impl Itm<T> + Copy) -> impl Itm<T> + Copy {
    itm(move |tx| {
        attempts.bump();
        action(tx)
    })
}

/// Each is asleep before the next arrives.
fn line_up<T: 'static>(
    sim: &Simulator,
    count: usize,
    action: impl Itm<T> + Copy + 'static,
) -> Vec<Task<Outcome<T>>> {
    let arrive = |_| {
        let task = sim.plain(action);
        sim.run_until_rest();
        task
    };
    (0..count).map(arrive).collect()
}

fn at_once<T>(sim: &Simulator, task: Task<Outcome<T>>) -> T {
    sim.within(ms(0), || sim.commit(task))
}

/// Each item costs one attempt, and goes to the eldest.
fn serves_in_turn(
    sim: &Simulator,
    wait: impl Itm<()> + Copy + 'static,
    supply: impl Itm<()> + Copy + 'static,
) {
    let attempts = Tally::zero();
    for (served, eldest) in (1..).zip(line_up(sim, 40, tallied(attempts, wait))) {
        sim.commit(sim.plain(supply));
        sim.within(ms(7), || sim.commit(eldest));
        sim.run_until_rest();
        assert_eq!(attempts.get(), 40 + served);
    }
}

#[test]
fn each_container_wakes_one_waiter_for_an_item() {
    PLAN.run(|sim| {
        let none = permits(0);
        serves_in_turn(sim, acquire(none, 1), release(none, 1));
        serves_in_turn(sim, acquire(none, 3), release(none, 3));
        for queue in [Queue::unbounded(), Queue::bounded(3)].map(forever) {
            serves_in_turn(sim, itm(|tx| queue.pop(tx)), itm(|tx| queue.push(tx, ())));
        }
        let full = forever(Queue::bounded(1));
        sim.commit(sim.plain(itm(|tx| full.push(tx, ()))));
        serves_in_turn(sim, itm(|tx| full.push(tx, ())), itm(|tx| full.pop(tx)));
        let (empty, full) = (forever(TMVar::empty()), forever(TMVar::new(())));
        serves_in_turn(sim, itm(|tx| empty.take(tx)), itm(|tx| empty.put(tx, ())));
        serves_in_turn(sim, itm(|tx| full.put(tx, ())), itm(|tx| full.take(tx)));
    });
}

#[test]
fn a_batch_is_served_in_two_wake_ups() {
    PLAN.run(|sim| {
        let (permits, attempts) = (permits(0), Tally::zero());
        let mut line = line_up(sim, 100, tallied(attempts, acquire(permits, 1)));
        let rest = line.split_off(60);
        sim.commit(sim.plain(release(permits, 60)));
        sim.within(ms(14), || sim.commit_all(line));
        sim.run_until_rest();
        assert_eq!(attempts.get(), 160);
        abort_waiting(sim, rest);
    });
}

/// One attempt takes the job, and one finds the queue empty again.
#[test]
fn an_idle_pool_makes_two_attempts_for_a_job() {
    PLAN.run(|sim| {
        let (jobs, attempts) = (forever(Queue::unbounded()), Tally::zero());
        let work = async move |options: Options| {
            while atomically(&options, tallied(attempts, itm(|tx| jobs.pop(tx)))).await.is_ok() {
                sleep(ms(5)).await;
            }
        };
        let workers = Vec::from_iter((0..500).map(|_| sim.spawn(work)));
        sim.run_until_rest();
        for _ in 0..200 {
            sim.commit(sim.plain(itm(|tx| jobs.push(tx, ()))));
            sim.run_for(ms(1));
        }
        sim.run_until_rest();
        assert!(attempts.get() - 500 <= 420, "{attempts:?}");
        sim.commit(sim.plain(itm(|tx| jobs.close(tx))));
        sim.within(ms(20), || sim.join_all(workers));
    });
}

#[test]
fn a_crowd_takes_turns_at_one_permit() {
    PLAN.run(|sim| {
        let (permit, attempts) = (permits(1), Tally::zero());
        let take_turns = async move |options: Options| {
            for _ in 0..12 {
                atomically(&options, tallied(attempts, acquire(permit, 1))).await.unwrap();
                sleep(ms(1)).await;
                atomically(&options, release(permit, 1)).await.unwrap();
            }
        };
        sim.join_all((0..100).map(|_| sim.spawn(take_turns)));
        assert!(attempts.get() <= 3 * 1200, "{attempts:?}");
    });
}

#[test]
fn the_turn_passes_on_however_its_holder_leaves() {
    EXACT.run(|sim| {
        let (permit, other, gate) = (permits(0), permits(0), var(0));
        let then = |rest: fn(Permits, Var, &Tx) -> Step<()>| {
            itm(move |tx| permit.acquire(tx).and_then(|()| rest(other, gate, tx)))
        };
        let dropped = line_up(sim, 1, acquire(permit, 1)).remove(0);
        let timed = sim.spawn(async move |options| {
            atomically(&options.timeout(ms(5)), acquire(permit, 1)).await
        });
        sim.run_for(ms(1));
        let stayers = [
            then(|_, _, tx| tx.throw("no")),
            then(|other, _, tx| other.acquire(tx)),
            then(|_, gate, tx| until(gate, 1)(tx)),
        ]
        .map(|action| (sim.plain(action), sim.run_for(ms(1))).0);
        let last = sim.plain(acquire(permit, 1));
        sim.run_for(ms(0));
        sim.suspend(&dropped);
        sim.suspend(&timed);
        sim.run_for(ms(2));
        at_once(sim, sim.plain(release(permit, 1)));
        sim.abort(dropped);
        sim.resume(&timed);
        at_once(sim, last);
        assert!(matches!(sim.join(timed), Err(Exception::TimedOut)));
        assert_eq!(stayers.each_ref().map(Task::is_done), [true, false, false]);
    });
}

#[test]
fn waiters_that_are_never_polled_are_passed_over() {
    PLAN.run(|sim| {
        let permit = permits(0);
        let unpolled = line_up(sim, 200, acquire(permit, 1));
        unpolled.iter().for_each(|task| sim.suspend(task));
        let [last, spare] = [(); 2].map(|()| line_up(sim, 1, acquire(permit, 1)).remove(0));
        sim.commit(sim.plain(release(permit, 1)));
        sim.within(ms(100), || sim.run_until(|| last.is_done() || spare.is_done()));
        sim.run_until_rest();
        unpolled.iter().for_each(|task| sim.resume(task));
        sim.run_until_rest();
        // They have kept their places.
        sim.commit(sim.plain(release(permit, 200)));
        sim.commit_all(unpolled);
        assert_ne!(last.is_done(), spare.is_done());
    });
}

#[test]
fn a_choice_waits_in_each_line_and_on_its_other_reads() {
    EXACT.run(|sim| {
        let (left, right, stop, attempts) = (permits(0), permits(0), var(0), Tally::zero());
        let either = itm(move |tx| {
            tx.or_else(acquire(left, 1), |tx| tx.or_else(acquire(right, 1), until(stop, 1)))
        });
        let mut line = line_up(sim, 20, tallied(attempts, either));
        for side in [left, right, right, left] {
            at_once(sim, sim.plain(release(side, 1)));
            at_once(sim, line.remove(0));
        }
        assert_eq!(attempts.get(), 24);
        // Both lines call the eldest, who can use only one turn.
        at_once(sim, sim.plain(release(left, 1).then(move |tx, ()| right.release(tx))));
        line.drain(..2).for_each(|task| at_once(sim, task));
        at_once(sim, sim.plain(set(stop, 1)));
        line.into_iter().for_each(|task| at_once(sim, task));
    });
}

#[test]
fn a_waiter_is_not_held_up_by_one_that_wants_more() {
    EXACT.run(|sim| {
        let (permits, queue) = (permits(0), forever(Queue::unbounded()));
        let greedy = line_up(sim, 2, acquire(permits, 2));
        let modest = line_up(sim, 1, acquire(permits, 1)).remove(0);
        at_once(sim, sim.plain(release(permits, 1)));
        at_once(sim, modest);
        // A second pop is refused by the transaction's own first, which says nothing of others.
        let pairs = line_up(sim, 2, itm(|tx| queue.pop(tx).and_then(|()| queue.pop(tx))));
        let single = line_up(sim, 1, itm(|tx| queue.pop(tx))).remove(0);
        at_once(sim, sim.plain(itm(|tx| queue.push(tx, ()))));
        at_once(sim, single);
        abort_waiting(sim, greedy.into_iter().chain(pairs));
    });
}

#[test]
fn a_read_outside_the_operation_still_wakes() {
    EXACT.run(|sim| {
        let permits = permits(0);
        let eldest = line_up(sim, 1, acquire(permits, 5));
        let content = itm(move |tx| {
            tx.or_else(acquire(permits, 5), |tx| tx.check(permits.available(tx)? == 1))
        });
        let content = line_up(sim, 1, content).remove(0);
        at_once(sim, sim.plain(release(permits, 1)));
        at_once(sim, content);
        abort_waiting(sim, eldest);
    });
}

#[test]
fn closing_a_queue_ends_every_wait() {
    EXACT.run(|sim| {
        let (empty, full) = (forever(Queue::<()>::bounded(1)), forever(Queue::bounded(1)));
        at_once(sim, sim.plain(itm(|tx| full.push(tx, ()))));
        let poppers = line_up(sim, 10, itm(|tx| empty.pop(tx)));
        let pushers = line_up(sim, 10, itm(|tx| full.push(tx, ())));
        at_once(sim, sim.plain(itm(|tx| empty.close(tx).and_then(|()| full.close(tx)))));
        for end in sim.within(ms(0), || sim.join_all(poppers.into_iter().chain(pushers))) {
            assert!(end.unwrap_err().downcast::<Closed>().is_ok());
        }
    });
}

/// Only the last in line gives what the open transaction needs, and the first never merges.
#[test]
fn an_offer_reaches_the_whole_line() {
    PLAN.run(|sim| {
        let (letter, thanks) = (forever(TMVar::empty()), var(0));
        let take_it = itm(|tx| letter.take(tx));
        let alone = sim.spawn(async move |options| atomically(&options.alone(), take_it).await);
        sim.run_until_rest();
        let picky = line_up(sim, 3, itm(move |tx| take_it(tx).and_then(|()| never()(tx))));
        let grateful =
            line_up(sim, 1, itm(move |tx| take_it(tx).and_then(|()| set(thanks, 1)(tx))));
        let giver = chain([isolated(itm(|tx| letter.put(tx, ()))), steps![until(thanks, 1)]]);
        sim.within(EVENTUALLY, || sim.commit_all(grateful.into_iter().chain([sim.open(giver)])));
        abort_waiting(sim, picky.into_iter().chain([alone]));
    });
}

#[test]
fn a_snapshot_shows_what_each_in_line_waits_on() {
    EXACT.run(|sim| {
        let stock = forever(TVar::named("stock", 0));
        let line = forever(Line::new(|tx| tx.read(stock).map(|count| count as usize)));
        let waiters = line_up(sim, 3, itm(|tx| tx.in_line(line, 1, take(stock))));
        sim.monitor().wait_for_rest(3);
        for waiter in sim.monitor().snapshot().transactions() {
            let names = Vec::from_iter(waiter.waits_on.iter().map(|one| one.name()));
            assert_eq!((waiter.status, names), (Status::Retrying, vec![Some("stock")]));
        }
        abort_waiting(sim, waiters);
    });
}

#[test]
fn a_supply_that_fails_costs_no_wake_up() {
    EXACT.run(|sim| {
        let faults = [Line::new(|tx| tx.throw("no")), Line::new(|_| panic!("a test's panic"))];
        for line in faults.map(forever) {
            let stock = var(0);
            let waiters = line_up(sim, 3, itm(move |tx| tx.in_line(line, 1, take(stock))));
            at_once(sim, sim.plain(add(stock, 3)));
            waiters.into_iter().for_each(|task| at_once(sim, task));
        }
    });
}

#[test]
fn a_wait_at_a_container_that_nobody_else_has_is_an_error() {
    EXACT.run(|sim| {
        let ends = sim.join_all([
            sim.plain(itm(|tx| Semaphore::new(0).acquire(tx))),
            sim.plain(itm(|tx| Queue::bounded(1).pop(tx))),
            sim.plain(itm(|tx| TMVar::empty().take(tx))),
        ]);
        assert!(ends.iter().all(|end| matches!(end, Err(Exception::Misuse(Misuse::NeverWakes)))));
    });
}

/// Tasks that each take one permit, keep it for `held`, and release it.
fn users(sim: &Simulator, permits: Permits, tasks: u64, held: u64) -> Stream {
    Stream::start(sim, tasks, async move |options| {
        atomically(&options, acquire(permits, 1)).await.unwrap();
        sleep(ms(held)).await;
        atomically(&options, release(permits, 1)).await.unwrap();
    })
}

#[test]
fn a_request_for_ten_ends_however_long_the_permits_are_kept() {
    PLAN.run(|sim| {
        for (held, limit) in [(2, 500), (50, 3000), (1000, 120_000)] {
            let permits = permits(10);
            let stream = users(sim, permits, 30, held);
            sim.within(ms(limit), || sim.commit(sim.plain(acquire(permits, 10))));
            sim.commit(sim.plain(release(permits, 10)));
            stream.stop(sim);
        }
    });
}

/// Readers that hold the lock for different lengths of time, so that it is never free.
fn overlapping_readers(sim: &Simulator, lock: &'static TRwLock, held: u64, open: bool) -> Stream {
    let (turns, acquire) = (Tally::zero(), itm(move |tx| lock.acquire_read(tx)));
    Stream::start(sim, 6, async move |options| {
        match open {
            true => stm_tests::simulator::atomic(&options, isolated(acquire)).await.unwrap(),
            false => atomically(&options, acquire).await.unwrap(),
        }
        turns.bump();
        sleep(ms(held + held * (turns.get() % 5) / 4)).await;
        atomically(&options, itm(move |tx| lock.release_read(tx))).await.unwrap();
    })
}

#[test]
fn a_writer_gets_in_among_readers_that_keep_overlapping() {
    PLAN.run(|sim| {
        for (held, limit) in [(4, 500), (50, 5000), (1000, 300_000)] {
            for (open_readers, open_writer) in [(false, false), (true, false), (false, true)] {
                let lock = forever(TRwLock::new());
                let stream = overlapping_readers(sim, lock, held, open_readers);
                let write = itm(move |tx| lock.acquire_write(tx));
                let writer = if open_writer { sim.open(isolated(write)) } else { sim.plain(write) };
                sim.within(ms(limit), || sim.commit(writer));
                sim.commit(sim.plain(itm(move |tx| lock.release_write(tx))));
                stream.stop(sim);
            }
        }
    });
}

#[test]
fn a_reader_upgrades_among_readers_and_can_read_again_behind_a_writer() {
    PLAN.run(|sim| {
        let lock = forever(TRwLock::new());
        let (read, write) = (itm(|tx| lock.acquire_read(tx)), itm(|tx| lock.acquire_write(tx)));
        let (leave, finish) = (itm(|tx| lock.release_read(tx)), itm(|tx| lock.release_write(tx)));
        sim.commit(sim.plain(read));
        let (stream, writer) = (overlapping_readers(sim, lock, 4, false), sim.plain(write));
        sim.run_for(ms(100));
        sim.within(ms(1000), || sim.commit(sim.plain(read)));
        let upgrade = itm(move |tx| leave(tx).and_then(|()| leave(tx)).and_then(|()| write(tx)));
        sim.within(ms(5000), || sim.commit(sim.plain(upgrade)));
        sim.commit(sim.plain(finish));
        sim.within(ms(5000), || sim.commit(writer));
        sim.commit(sim.plain(finish));
        stream.stop(sim);
    });
}

#[test]
fn a_request_that_cannot_be_met_costs_others_little() {
    Plan::on(&[Machine::Fast]).run(|sim| {
        let [without, with] = [0, 1].map(|hopeless| {
            let permits = permits(4);
            let hopeless = line_up(sim, hopeless, acquire(permits, 5));
            let stream = users(sim, permits, 8, 20);
            sim.run_for(ms(10_000));
            let rounds = stream.stop(sim);
            sim.run_until_rest();
            abort_waiting(sim, hopeless);
            rounds
        });
        assert!(with * 100 >= without * 90, "{with} rounds against {without}");
    });
}

/// Wakes a request for more than there are until it holds the line.
fn starve(sim: &Simulator, permits: Permits) -> Task<Outcome<()>> {
    let large = line_up(sim, 1, acquire(permits, 100)).remove(0);
    for _ in 0..7 {
        at_once(sim, sim.plain(release(permits, 1)));
        sim.run_for(ms(0));
    }
    // This is the wake-up for which it reserves the count against all writers.
    at_once(sim, sim.plain(release(permits, 1)));
    sim.run_for(ms(0));
    large
}

#[test]
fn a_hold_delays_takers_but_shows_them_no_absence() {
    EXACT.run(|sim| {
        let permits = permits(0);
        let (large, start) = (starve(sim, permits), sim.elapsed());
        at_once(sim, sim.plain(release(permits, 1)));
        let urgent = |options: Options| options.preference(Preference::Writer);
        at_once(
            sim,
            sim.spawn(async move |all| atomically(&urgent(all), acquire(permits, 1)).await),
        );
        let taken = sim.commit(sim.plain(itm(move |tx| tx.optional(acquire(permits, 1)))));
        assert_eq!((taken, sim.elapsed() - start), (Some(()), ms(10)));
        abort_waiting(sim, [large]);
    });
}

#[test]
fn a_hold_ends_with_its_request() {
    EXACT.run(|sim| {
        for is_served in [true, false] {
            let permits = permits(0);
            let (large, small) = (starve(sim, permits), sim.plain(acquire(permits, 1)));
            sim.run_for(ms(1));
            assert!(!small.is_done());
            match is_served {
                true => at_once(sim, sim.plain(release(permits, 93))),
                false => abort_waiting(sim, [large]),
            }
            at_once(sim, small);
        }
    });
}

#[test]
fn a_supply_that_rises_for_ever_does_not_hold_takers_for_ever() {
    EXACT.run(|sim| {
        let permits = permits(0);
        let hopeless = line_up(sim, 1, acquire(permits, usize::MAX));
        let producer = Stream::start(sim, 1, async move |options| {
            atomically(&options, release(permits, 1)).await.unwrap()
        });
        sim.run_for(ms(100));
        sim.within(ms(700), || sim.commit(sim.plain(acquire(permits, 1))));
        producer.stop(sim);
        abort_waiting(sim, hopeless);
    });
}

#[test]
fn a_pool_of_open_workers_makes_a_few_attempts_for_a_job() {
    PLAN.run(|sim| {
        let (jobs, attempts, done) = (forever(Queue::unbounded()), Tally::zero(), Tally::zero());
        let pop = stm_atm::isolated(tallied(attempts, itm(|tx| jobs.pop(tx))));
        let work = chain([pop, pause(ms(1))]).and_then(move |()| {
            stm_atm::isolated(itm(move |tx| tx.on_commit(move || _ = done.bump())))
        });
        let workers: Vec<_> = (0..200).map(|_| serve(sim, work.clone())).collect();
        sim.run_until_rest();
        let before = attempts.get();
        for batch in [1, 1, 5, 1, 30, 2, 60] {
            sim.commit(sim.plain(itm(move |tx| (0..batch).try_for_each(|_| jobs.push(tx, ())))));
            sim.run_until_rest();
        }
        assert_eq!(done.get(), 100);
        // Waking them all would take 200 for each job.
        assert!(attempts.get() - before <= 2000, "{} attempts", attempts.get() - before);
        abort_waiting(sim, workers);
    });
}

#[test]
fn an_open_worker_that_is_held_up_or_not_polled_does_not_keep_the_others_asleep() {
    PLAN.run(|sim| {
        let (jobs, x) = (forever(Queue::unbounded()), stm_tests::var(0));
        let pop = itm(|tx| jobs.pop(tx));
        let patient = |options: Options| options.patience(Duration::MAX);
        let holder = sim.open_with(patient, chain([steps![add(x, 1)], await_for_ever()]));
        let line = [steps![pop], steps![pop.and_then(move |()| add(x, 1))], steps![pop]];
        let [unpolled, held_up, free] = line.map(|worker| {
            sim.run_for(ms(50));
            sim.open(worker)
        });
        sim.run_for(ms(50));
        sim.suspend(&unpolled);
        sim.commit(sim.plain(itm(|tx| jobs.push(tx, ()))));
        sim.commit(free);
        abort_waiting(sim, [holder, unpolled, held_up]);
    });
}
