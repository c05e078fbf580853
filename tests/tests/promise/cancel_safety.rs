//! What a future loses if it is dropped. The table in `docs/reference/async.md` has a row for each part of this file.

use std::future::{pending, ready};
use std::pin::pin;

use futures::FutureExt;
use futures::channel::oneshot;
use futures::future::{Either, LocalBoxFuture, select};
use stm_async::{atomic_until, atomically_until};
use stm_atm::containers::{Queue, Semaphore, TMVar};
use stm_atm::joins::Mailbox;
use stm_atm::meetings::{Channel, Exchanger, Select};
use stm_atm::{Atm, CancelToken, Exception, Itm, Options, isolated, itm};
use stm_tests::actions::*;
use stm_tests::simulator::{Machine, Plan, Simulator, atomic, atomically, sleep};
use stm_tests::{Language, Outcome, Tally, forever, var};

use crate::loads::*;
use crate::paused::with_paused_clock;
use crate::verdicts::Verdicts;
use crate::waits::{Desk, service, turn};

const ITEMS: u64 = 40;

/// Two producers each `give` their items, while a consumer races `take` with a ticker, and drops it at each
/// tick. The consumer must get every item.
fn loses_nothing<T: 'static>(
    give: impl FnOnce(&Simulator) -> Open + Clone + Send + 'static,
    take: impl Fn(Options) -> LocalBoxFuture<'static, Outcome<T>> + Clone + Send + 'static,
) {
    Plan::on(Machine::ALL).run(move |sim| {
        let (give, mut rng, taken, ticks) = (give(sim), sim.rng(), Tally::zero(), Tally::zero());
        let consumer = sim.spawn(async move |options| {
            loop {
                match select(pin!(sleep(ms(rng.u64(1..16)))), take(options.clone())).await {
                    Either::Left(_) => ticks.bump(),
                    Either::Right((item, _)) => item.map(|_| taken.bump()).unwrap(),
                };
            }
        });
        let producers = [(); 2].map(|()| {
            let (give, mut rng) = (give.clone(), sim.rng());
            sim.spawn(async move |options| {
                for _ in 0..ITEMS / 2 {
                    sleep(ms(rng.u64(..20))).await;
                    atomic(&options, give.clone()).await.unwrap();
                }
            })
        });
        sim.within(EVENTUALLY, || sim.join_all(producers));
        sim.run_for(ms(1000));
        sim.abort(consumer);
        assert!(ticks.get() > 0);
        assert_eq!(taken.get(), ITEMS);
    });
}

/// [`loses_nothing`] for a container. Each producer gives, and then waits to hear that it was taken, so the
/// two must merge. It goes on for a moment after that.
fn container_loses_nothing<T: Send + 'static>(
    language: Language,
    give: impl Itm<()> + Copy + 'static,
    take: impl Itm<T> + Copy + 'static,
) {
    let receipts = forever(Mailbox::new());
    let take = itm(move |tx| take(tx).and_then(|item| receipts.put(tx, ()).map(|()| item)));
    let give = chain([steps![give, itm(|tx| receipts.take(tx))], pause(ms(2))]);
    loses_nothing(
        |_| give,
        move |options| match language {
            Language::Plain => async move { atomically(&options, take).await }.boxed_local(),
            Language::Open => async move { atomic(&options, isolated(take)).await }.boxed_local(),
        },
    );
}

// The first row: the only future in its group that has a result.

#[test]
fn a_dropped_receive_takes_nothing() {
    let channel = forever(Channel::new());
    let choice = Select::new().recv(channel, |n| n).when(itm(|tx| never()(tx).map(|()| 0)));
    for receive in [channel.recv(), channel.recv_if(|_| true), choice.into()] {
        for rest in [steps![], pause(ms(2))] {
            let receive = receive.clone();
            loses_nothing(
                |_| chain([channel.send(1), rest]),
                move |options| {
                    let receive = receive.clone();
                    async move { atomic(&options, receive).await }.boxed_local()
                },
            );
        }
    }
}

#[test]
fn a_dropped_pop_take_or_acquire_takes_nothing() {
    for language in Language::BOTH {
        let (queue, slot) = forever((Queue::unbounded(), TMVar::empty()));
        let (mailbox, pool) = forever((Mailbox::new(), Semaphore::new(0)));
        container_loses_nothing(language, itm(|tx| queue.push(tx, 1)), itm(|tx| queue.pop(tx)));
        container_loses_nothing(language, itm(|tx| slot.put(tx, 1)), itm(|tx| slot.take(tx)));
        container_loses_nothing(language, itm(|tx| mailbox.put(tx, 1)), itm(|tx| mailbox.take(tx)));
        let acquire = itm(|tx| pool.acquire(tx).map(|()| true));
        container_loses_nothing(language, itm(|tx| pool.release(tx)), acquire);
    }
}

#[test]
fn a_dropped_plain_acquire_takes_nothing_though_it_has_no_result() {
    let pool = forever(Semaphore::new(0));
    container_loses_nothing(
        Language::Plain,
        itm(|tx| pool.release(tx)),
        itm(|tx| pool.acquire(tx)),
    );
}

#[test]
fn a_dropped_open_receive_takes_nothing_though_it_has_no_result() {
    let signals = forever(Channel::new());
    loses_nothing(
        move |_| chain([signals.send(()), pause(ms(2))]),
        move |options| async move { atomic(&options, signals.recv()).await }.boxed_local(),
    );
}

#[test]
fn a_dropped_pop_takes_nothing_from_a_producer_that_goes_on_to_call() {
    for has_service in [true, false] {
        let jobs = forever(Queue::unbounded());
        let give = move |sim: &Simulator| {
            let desk = Desk::new();
            match has_service {
                true => drop(sim.service(service(&desk, 1))),
                false => drop(serve(sim, turn(&desk))),
            }
            chain([steps![itm(|tx| jobs.push(tx, 1))], desk.call(pause(ms(2)))])
        };
        loses_nothing(give, move |options| {
            async move { atomically(&options, itm(|tx| jobs.pop(tx))).await }.boxed_local()
        });
    }
}

// The second row: any other that has merged.

#[test]
fn a_dropped_side_of_an_exchange_has_committed_whole_or_not_at_all() {
    let (committed, undone) = (Tally::zero(), Tally::zero());
    for after in 0..12 {
        Plan::on(&[Machine::Fast]).run(move |sim| {
            let (stall, [mine, theirs], hooks) = (Exchanger::new(), zeros(), Tally::zero());
            let hook = steps![itm(move |tx| tx.on_commit(move || _ = hooks.bump()))];
            let side = |own: Var, value, rest: Open| {
                let swap = stall.exchange(value).and_then(move |got| steps![set(own, got)]);
                sim.open(chain([swap, rest]).map(|()| "traded"))
            };
            let (dropped, partner) = (side(mine, 1, hook), side(theirs, 2, pause(ms(5))));
            sim.run_for(ms(after.min(3)));
            sim.suspend(&dropped);
            sim.run_for(ms(after));
            abort_waiting(sim, [dropped]);
            sim.run_until_rest();
            let has_committed = i64::from(partner.is_done());
            let found = (mine.get(), theirs.get(), hooks.get() as i64);
            assert_eq!(found, (2 * has_committed, has_committed, has_committed));
            (if partner.is_done() { committed } else { undone }).bump();
        });
    }
    assert!(committed.get() > 0 && undone.get() > 0);
}

// The third row: a group with resources.

#[test]
fn a_transaction_that_is_dropped_under_its_decider_goes_on() {
    Plan::on(Machine::ALL).run(|sim| {
        let (written, verdicts, decisions) = (var(0), Verdicts::taking(ms(1)), Tally::zero());
        let decide = Atm::new(async move |cx| {
            cx.decide_by(async move || {
                decisions.bump();
                sleep(ms(50)).await;
                Ok::<_, Oops>(())
            })
        });
        let root = sim.open(chain([steps![set(written, 1)], verdicts.enlist(), decide]));
        sim.run_until(|| decisions.get() == 1);
        abort_waiting(sim, [root]);
        sim.run_until_rest();
        assert_eq!((written.get(), verdicts.heard()), (1, (1, 0)));
    });
}

// Exact cancellation.

#[test]
fn a_transaction_that_is_stopped_says_whether_it_has_committed() {
    with_paused_clock(async || {
        let mut commits = Vec::new();
        for (language, after) in
            Language::BOTH.into_iter().flat_map(|one| (0..10).map(move |at| (one, at)))
        {
            let ([question, answer], options) = (zeros(), Options::new());
            let partner = Atm::new(async move |cx| {
                cx.run(steps![set(question, 1), until(answer, 1)]).await?;
                tokio::time::sleep(ms(5)).await;
                Ok("a result")
            });
            let reply = itm(move |tx| until(question, 1)(tx).and_then(|()| tx.replace(answer, 1)));
            let stop = || tokio::time::sleep(ms(after));
            let stopped = match language {
                Language::Plain => atomically_until(&options, reply, stop()).boxed(),
                Language::Open => atomic_until(&options, isolated(reply), stop()).boxed(),
            };
            let partner = atomic_until(&options, partner, tokio::time::sleep(ms(100)));
            let (stopped, partner) = futures::future::join(stopped, partner).await;
            assert!(matches!(stopped, Ok(0) | Err(Exception::Cancelled)), "{stopped:?}");
            assert_eq!([partner.is_ok(), answer.get() == 1], [stopped.is_ok(); 2]);
            commits.push(stopped.is_ok());
        }
        assert!(commits.contains(&true) && commits.contains(&false));
    });
}

#[test]
fn a_stop_that_comes_after_a_partner_has_committed_gives_the_result() {
    with_paused_clock(async || {
        let (stall, (stop, stopped)) = (Exchanger::new(), oneshot::channel());
        let mut mine = pin!(atomic_until(&Options::new(), stall.exchange(1), stopped));
        let theirs = stall.exchange(2).then(async |_, got| {
            tokio::time::sleep(ms(10)).await;
            Ok(got)
        });
        let theirs = tokio::spawn(stm_async::atomic(theirs));
        assert!(tokio::time::timeout(ms(5), mine.as_mut()).await.is_err());
        assert_eq!(theirs.await.unwrap().unwrap(), 1);
        stop.send(()).unwrap();
        assert_eq!(mine.await.unwrap(), 2);
    });
}

#[test]
fn a_transaction_that_is_stopped_before_it_begins_has_no_effect() {
    with_paused_clock(async || {
        let (written, options) = (var(0), Options::new());
        let open = atomic_until(&options, steps![set(written, 1)], ready(())).await;
        let plain = atomically_until(&options, set(written, 1), ready(())).await;
        assert!(matches!((open, plain), (Err(Exception::Cancelled), Err(Exception::Cancelled))));
        assert_eq!(written.get(), 0);
    });
}

#[test]
fn a_stop_leaves_the_options_their_own_token_and_timeout() {
    with_paused_clock(async || {
        let token = CancelToken::new();
        let options = Options::new().cancel_token(&token).timeout(ms(50));
        let stopped = atomically_until(&options, never(), ready(())).await;
        assert!(matches!(stopped, Err(Exception::Cancelled)) && !token.is_cancelled());
        let timed_out = atomic_until(&options, steps![never()], pending::<()>()).await;
        assert!(matches!(timed_out, Err(Exception::TimedOut)));

        let waiter = tokio::spawn(atomic_until(&options, steps![never()], pending::<()>()));
        let listener = tokio::spawn(token.cancelled());
        tokio::time::sleep(ms(10)).await;
        assert!(!listener.is_finished());
        token.cancel();
        assert!(matches!(waiter.await.unwrap(), Err(Exception::Cancelled)));
        listener.await.unwrap();
        token.cancelled().await;
    });
}
