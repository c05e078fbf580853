//! How a transaction ends without committing, and what that does to its partners.

use std::panic::resume_unwind;
use std::task::{Context, Waker};
use std::time::Duration;

use futures::FutureExt;
use stm_atm::{Atm, Exception, Itm, Step, TVar, Tx, isolated, itm, pure};
use stm_tests::{Event, Language, Stage, Tally, everywhere, var};

use crate::actions::*;

/// `abort` is given the steps by which its transaction meets a partner, and must end it uncommitted.
/// The partner hears nothing of that, and commits with the next client.
fn partner_survives(stage: &Stage, abort: impl FnOnce(Open)) {
    let [asked, answered, served, spent] = zeros();
    let attempts = Tally::zero();
    let server =
        stage.open(counted(attempts, steps![take(asked), add(served, 1), add(answered, 1)]));
    let client = steps![add(spent, 1), add(asked, 1), take(answered)];
    abort(client.clone());
    stage.rest(1);
    assert_eq!([asked, answered, served, spent].map(TVar::get), [0; 4]);
    stage.open(client).commits();
    server.commits();
    assert_eq!((served.get(), spent.get()), (1, 1));
    assert!(attempts.get() >= 2);
}

/// A handler around `action` must never run.
fn with_a_catch_all(action: Open) -> Open {
    action.catch(|_: Exception| steps![])
}

fn panics() -> impl Itm<()> {
    itm(|_| std::panic::resume_unwind(Box::new(Oops(7))))
}

/// Creates a variable, writes it and an older one, and throws it.
fn leak(older: Var) -> impl Itm<()> {
    itm(move |tx| {
        let fresh = tx.new_var(1_i64)?;
        tx.write(&fresh, 2)?;
        tx.write(older, 2)?;
        tx.throw(Oops(fresh))
    })
}

fn leaked(exception: Exception) -> i64 {
    exception.downcast::<Oops<TVar<i64>>>().unwrap().0.get()
}

everywhere! {
    fn an_exception_undoes_the_group(stage) {
        partner_survives(stage, |client| {
            let thrown = stage.open(client.and_then(|()| steps![oops()])).join().unwrap_err();
            assert_eq!(thrown.downcast::<Oops>().unwrap(), Oops(()));
        });
    }

    fn a_panic_in_a_step_undoes_the_group(stage) {
        partner_survives(stage, |client| {
            let job = stage.open(with_a_catch_all(client.and_then(|()| steps![panics()])));
            assert!(job.try_join().unwrap_err().is::<Oops<i32>>());
        });
    }

    fn a_step_that_panics_before_it_touches_anything_runs_once(stage) {
        let runs = Tally::zero();
        let step = itm(move |_| -> Step<()> { resume_unwind(Box::new(runs.bump())) });
        assert!(stage.open(steps![step]).try_join().is_err());
        assert_eq!(runs.get(), 1);
    }

    fn a_panic_between_steps_undoes_the_group(stage) {
        partner_survives(stage, |client| {
            let job = stage.open(with_a_catch_all(client.map(|()| std::panic::resume_unwind(Box::new(Oops(7))))));
            assert!(job.try_join().unwrap_err().is::<Oops<i32>>());
        });
    }

    fn a_panic_in_a_fork_undoes_the_group(stage) {
        partner_survives(stage, |client| {
            let job = stage.open(client.and_then(|()| stm_atm::fork(steps![panics()])));
            assert!(job.try_join().unwrap_err().is::<Oops<i32>>());
        });
    }

    fn a_cancellation_undoes_the_group(stage) {
        partner_survives(stage, |client| {
            let client = stage.waiter(with_a_catch_all(client.and_then(|()| steps![never()])));
            stage.rest(2);
            client.is_still_waiting();
        });
    }

    fn a_timeout_undoes_the_group(stage) {
        partner_survives(stage, |client| {
            let met = Event::pending();
            let client = with_a_catch_all(client.map(move |()| met.fire()).and_then(|()| steps![never()]));
            stage.spawn(async move |run| {
                let run = run.with(|options| options.timeout(Duration::from_millis(20)));
                while !met.has_fired() {
                    assert!(matches!(run.open(client.clone()).await, Err(Exception::TimedOut)));
                }
            }).join();
        });
    }

    fn a_dropped_future_undoes_the_group(stage) {
        partner_survives(stage, |client| {
            let met = Event::pending();
            let client = stm_async::atomic(client.map(move |()| met.fire()).and_then(|()| steps![never()]));
            futures::executor::block_on(futures::future::select(client.boxed(), met.wait().boxed()));
        });
    }

    fn a_future_that_is_dropped_at_once_leaves_nothing(stage) {
        let x = var(0);
        let pending = stm_async::atomic(steps![set(x, 1), never()]).boxed().poll_unpin(&mut Context::from_waker(Waker::noop()));
        assert!(pending.is_pending());
        assert_eq!(stage.open(isolated(x.read())).commits(), 0);
    }

    fn a_thread_goes_on_after_a_panic(stage) {
        for language in Language::BOTH {
            let x = var(0);
            stage.spawn(async move |run| {
                let doomed = run.step(language, set(x, 5).and_then(|()| panics()));
                assert!(std::panic::AssertUnwindSafe(doomed).catch_unwind().await.is_err());
                run.step(language, add(x, 1)).await
            }).commits();
            assert_eq!(x.get(), 1);
        }
    }

    fn an_exception_may_arise_from_tentative_state(stage) {
        for language in Language::BOTH {
            let x = var(0);
            let writer = stage.waiter(steps![set(x, 1), never()]);
            let thrown = stage.step(language, until(x, 1).and_then(|()| oops())).join();
            assert!(thrown.unwrap_err().downcast_ref::<Oops>().is_some());
            writer.is_still_waiting();
        }
    }

    fn an_exception_carries_a_new_variable_out_of_a_step(stage) {
        for language in Language::BOTH {
            let older = var(0);
            assert_eq!(leaked(stage.step(language, leak(older)).join().unwrap_err()), 2);
            let caught = leak(older).map(|()| 0).catch(|Oops(fresh): Oops<TVar<i64>>| fresh.read());
            assert_eq!((stage.step(language, caught).commits(), older.get()), (2, 0));
        }
    }

    fn an_exception_carries_a_new_variable_out_of_a_group(stage) {
        let (mailbox, older) = (var(None::<TVar<i64>>), var(0));
        let server = stage.waiter(Atm::new(async move |cx| {
            let fresh = cx.isolated(|tx| tx.read(mailbox)?.map_or_else(|| tx.retry(), Ok)).await?;
            cx.isolated(fresh.write(42).and_then(|()| set(older, 1))).await
        }));
        let client = stage.open(Atm::new(async move |cx| {
            let fresh = cx.isolated(|tx| tx.new_var(0_i64)).await?;
            cx.isolated(mailbox.write(Some(fresh.clone()))).await?;
            cx.isolated(|tx| tx.check(tx.read(&fresh)? != 0)).await?;
            cx.throw::<()>(Oops(fresh))
        }));
        assert_eq!(leaked(client.join().unwrap_err()), 42);
        server.is_still_waiting();
        assert_eq!((mailbox.get(), older.get()), (None, 0));
    }

    fn handlers_select_by_type_and_rethrowing_wraps_nothing(stage) {
        for language in Language::BOTH {
            let parse = itm(|_| Ok("twelve".parse::<i64>()?));
            let rethrow = move |tx: &Tx| tx.catch(parse, |tx, exception: Exception| tx.throw(exception));
            let thrown = stage.step(language, rethrow.catch(|_: Oops| pure(0))).join().unwrap_err();
            assert!(thrown.downcast::<std::num::ParseIntError>().is_ok());
        }
    }

    fn an_error_that_is_returned_commits(stage) {
        for language in Language::BOTH {
            let x = var(0);
            let result = stage.step(language, set(x, 1).map(|()| Err::<(), _>(Oops(())))).commits();
            assert_eq!((result, x.get()), (Err(Oops(())), 1));
        }
    }
}
