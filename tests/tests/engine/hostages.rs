//! A transaction that would end alone does end, whatever holds its variables.

use std::future::pending;
use std::pin::pin;
use std::task::{Context, Waker};

use futures::FutureExt;
use futures::future::select;
use stm_atm::{Atm, CancelToken, Exception, Itm, Options};
use stm_tests::{Event, Host, Job, Runner, Stage, everywhere, var};

use crate::actions::*;

const PASSERS: i64 = 1000;
/// What a holder adds, which must never show.
const TAINT: i64 = 1_000_000;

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

    async fn pass(self, run: &Runner, x: Var) {
        let untainted = move |tx: &stm_atm::Tx| tx.check(tx.read(x)? < TAINT);
        match self {
            Self::Plain => run.plain(add(x, 1)).await,
            Self::Open => run.open(steps![add(x, 2), add(x, -1)]).await,
            Self::Alone => run.with(Options::alone).open(steps![add(x, 2), add(x, -1)]).await,
            Self::Outbid => run.open(steps![untainted, add(x, 1)]).await,
        }
        .unwrap();
    }
}

/// For each kind of passer: `hold` gets a claim on a variable, fires its event, and gives the way to
/// end the holder. Then a thousand transactions pass, from `jobs` jobs.
fn pass<End: FnOnce()>(stage: &Stage, jobs: i64, hold: impl Fn(Var, Event) -> End) {
    for passer in Passer::ALL {
        let (x, holds) = (var(0), Event::pending());
        let end = hold(x, holds);
        holds.block();
        let job = async move |run: Runner| {
            for _ in 0..PASSERS / jobs {
                passer.pass(&run, x).await;
            }
        };
        let jobs: Vec<_> = (0..jobs).map(|_| stage.spawn(job)).collect();
        jobs.into_iter().for_each(Job::join);
        assert_eq!(x.get(), PASSERS);
        end();
        assert_eq!(x.get(), PASSERS);
    }
}

fn taint_then(x: Var, holds: Event, rest: Open) -> Open {
    Atm::new(async move |cx| {
        cx.isolated(add(x, TAINT)).await?;
        holds.fire();
        cx.run(rest).await
    })
}

fn pass_waiter(stage: &Stage, jobs: i64, rest: impl Fn(Var) -> Open) {
    pass(stage, jobs, |x, holds| {
        let holder = stage.waiter(taint_then(x, holds, rest(x)));
        || holder.is_still_waiting()
    });
}

/// Each holder merges with the same waiter. If that took the blame, the last would be waited for for hours.
fn pass_each_beside_a_waiter(stage: &Stage, rest: impl Fn(Var) -> Open) {
    let x = var(0);
    let waiter = stage.waiter(steps![add(x, TAINT), never()]);
    for _ in 0..25 {
        stage.rest(1);
        let holds = Event::pending();
        let holder = stage.waiter(taint_then(x, holds, rest(x)));
        holds.block();
        stage.plain(add(x, 1)).commits();
        holder.is_still_waiting();
    }
    waiter.is_still_waiting();
    assert_eq!(x.get(), 25);
}

/// The holder blocks a thread until the passers are through.
fn pass_blocker(stage: &Stage, holder: impl Fn(Var, Event, Event) -> Open) {
    pass(stage, 4, |x, holds| {
        let (token, release) = (CancelToken::new(), Event::pending());
        let action = holder(x, holds, release).and_then(|()| steps![never()]);
        let job = stage.spawn_on(Host::Thread, |run| {
            let run = run.with(|options| options.cancel_token(&token));
            async move { run.open(action).await }
        });
        move || {
            token.cancel();
            release.fire();
            assert!(matches!(job.join(), Err(Exception::Cancelled)));
        }
    });
}

fn blocking_until(release: Event) -> Open {
    Atm::new(async move |_| {
        release.block();
        Ok(())
    })
}

/// Waits in a step that never passes, and drops that when the event comes.
fn wait_until(gives_up: Event) -> Open {
    let never = never();
    Atm::new(async move |cx| {
        select(pin!(cx.isolated(never)), pin!(gives_up.wait())).await;
        Ok(())
    })
}

/// Does nothing in an attempt that starts after the event.
fn unless(is_over: Event, action: Open) -> Open {
    Atm::new(async move |cx| if is_over.has_fired() { Ok(()) } else { cx.run(action).await })
}

fn looping(step: impl Itm<()> + Copy + 'static) -> Open {
    Atm::new(async move |cx| {
        loop {
            cx.isolated(step).await?;
        }
    })
}

everywhere! {
    fn a_stuck_holder(stage) {
        pass_waiter(stage, 1, |_| steps![never()]);
    }

    fn a_stuck_holder_and_a_crowd(stage) {
        pass_waiter(stage, 250, |_| steps![never()]);
    }

    fn many_stuck_holders(stage) {
        pass(stage, 4, |x, holds| {
            let holder = || stage.waiter(taint_then(x, holds, steps![never()]));
            let holders: Vec<_> = (0..20).map(|_| holder()).collect();
            || assert!(stm_tests::Waiter::cancel_all(holders).is_empty())
        });
    }

    fn a_stuck_holder_that_is_alone(stage) {
        pass(stage, 4, |x, holds| {
            let holder = stage.waiter_with(Options::alone, taint_then(x, holds, steps![never()]));
            || holder.is_still_waiting()
        });
    }

    fn a_stuck_holder_and_one_that_gave_up_a_step(stage) {
        let (x, gives_up) = (var(0), Event::pending());
        let unsearched = |options: Options| options.search_budget(0);
        let holder = stage.waiter_with(unsearched, steps![add(x, TAINT), never()]);
        let passer = wait_until(gives_up).and_then(move |()| steps![until(x, 0)]);
        let passer = stage.waiter_with(unsearched, passer);
        stage.rest(2);
        gives_up.fire();
        passer.commits();
        holder.is_still_waiting();
    }

    fn one_that_is_alone_starts_again_after_a_reader_rolled_it_back(stage) {
        let (x, gives_up) = (var(0), Event::pending());
        let waiter = steps![add(x, 1)].and_then(move |()| wait_until(gives_up));
        let waiters = [(); 3].map(|()| stage.waiter_with(Options::alone, waiter.clone()));
        stage.rest(3);
        stage.open(steps![until(x, 0)]).commits();
        stage.rest(3);
        gives_up.fire();
        waiters.into_iter().for_each(stm_tests::Waiter::commits);
        assert_eq!(x.get(), 3);
    }

    /// The first to start again finds no more use for the variable, so it never releases a claim.
    fn those_that_are_alone_start_again_after_one_that_went_another_way(stage) {
        let (x, gives_up) = (var(0), Event::pending());
        let waiter = unless(gives_up, steps![add(x, 1)].and_then(move |()| wait_until(gives_up)));
        let waiters = [(); 4].map(|()| stage.waiter_with(Options::alone, waiter.clone()));
        stage.rest(4);
        let rival = stage.waiter(steps![add(x, TAINT), never()]);
        stage.rest(5);
        gives_up.fire();
        rival.is_still_waiting();
        waiters.into_iter().for_each(stm_tests::Waiter::commits);
    }

    fn one_that_is_alone_starts_again_after_its_rival_went_another_way(stage) {
        let (x, y, gives_up) = (var(0), var(0), Event::pending());
        let waiter = steps![add(x, 1)].and_then(move |()| wait_until(gives_up));
        let waiter = stage.waiter_with(Options::alone, waiter);
        stage.rest(1);
        let rival = stage.waiter(unless(gives_up, steps![add(x, TAINT), add(y, TAINT), never()]));
        stage.rest(2);
        gives_up.fire();
        stage.plain(add(y, 1)).commits();
        rival.commits();
        waiter.commits();
        assert_eq!(x.get(), 1);
    }

    fn a_holder_that_awaits_for_ever(stage) {
        pass_waiter(stage, 1, |_| Atm::new(|_| pending()));
    }

    fn a_holder_that_awaits_for_ever_and_a_crowd(stage) {
        pass_waiter(stage, 250, |_| Atm::new(|_| pending()));
    }

    fn many_holders_that_await_for_ever(stage) {
        pass(stage, 4, |x, holds| {
            // The passers wait for each holder's patience in turn.
            let brief = |options: Options| options.patience(std::time::Duration::from_millis(1));
            let holder = || stage.waiter_with(brief, taint_then(x, holds, Atm::new(|_| pending())));
            let holders: Vec<_> = (0..20).map(|_| holder()).collect();
            || assert!(stm_tests::Waiter::cancel_all(holders).is_empty())
        });
    }

    fn slow_holders_one_after_another_beside_a_waiter(stage) {
        pass_each_beside_a_waiter(stage, |_| Atm::new(|_| pending()));
    }

    fn looping_holders_one_after_another_beside_a_waiter(stage) {
        pass_each_beside_a_waiter(stage, |x| looping(add(x, TAINT)));
    }

    fn a_holder_that_loops_for_ever(stage) {
        pass_waiter(stage, 4, |x| looping(add(x, TAINT)));
    }

    fn a_holder_whose_fork_loops_for_ever(stage) {
        pass_waiter(stage, 4, |_| stm_atm::fork(looping(add(var(0), 1))).map(drop));
    }

    fn a_holder_that_is_slow_between_steps(stage) {
        pass_blocker(stage, |x, holds, release| taint_then(x, holds, blocking_until(release)));
    }

    fn a_holder_that_is_slow_inside_a_step(stage) {
        pass_blocker(stage, |x, holds, release| {
            let slow = move |tx: &stm_atm::Tx| {
                tx.read(x)?;
                holds.fire();
                release.block();
                Ok(())
            };
            steps![add(x, TAINT), slow]
        });
    }

    fn a_holder_that_blocks_a_fork_thread(stage) {
        pass_blocker(stage, |x, holds, release| {
            stm_atm::fork(taint_then(x, holds, blocking_until(release))).map(drop)
        });
    }

    fn a_holder_that_is_not_polled(stage) {
        pass(stage, 4, |x, holds| {
            let action = taint_then(x, holds, steps![never()]);
            let mut holder = stm_async::atomic(action).boxed();
            assert!(holder.poll_unpin(&mut Context::from_waker(Waker::noop())).is_pending());
            || drop(holder)
        });
    }

    /// They are woken and invited, and never come.
    fn waiters_that_are_not_polled(stage) {
        pass(stage, 4, |x, holds| {
            let waiter = |at| {
                let mut waiter = match at % 2 {
                    0 => stm_async::atomic(steps![until(x, -1)]).boxed(),
                    _ => stm_async::atomic(steps![add(x, TAINT), never()]).boxed(),
                };
                assert!(waiter.poll_unpin(&mut Context::from_waker(Waker::noop())).is_pending());
                waiter
            };
            let waiters: Vec<_> = (0..100).map(waiter).collect();
            holds.fire();
            || drop(waiters)
        });
    }

    /// Each takes its left fork in one step and its right fork in the next.
    fn philosophers_who_each_hold_one_fork(stage) {
        const SEATS: usize = 30;
        let (taken, meals) = (row(SEATS), row(SEATS));
        let pick = |fork: Var| until(fork, 0).and_then(move |()| set(fork, 1));
        let dine = |seat: usize| {
            let (left, right) = (&taken[seat], &taken[(seat + 1) % SEATS]);
            let meal = steps![pick(left), pick(right), add(&meals[seat], 1), set(left, 0), set(right, 0)];
            stage.spawn(async move |run| {
                for _ in 0..50 {
                    run.open(meal.clone()).await.unwrap();
                }
            })
        };
        (0..SEATS).map(dine).collect::<Vec<_>>().into_iter().for_each(Job::join);
        assert!(meals.iter().all(|eaten| eaten.get() == 50));
    }
}
