//! Uses that cannot work are clear errors; and where a transaction may be started from.

use std::sync::Mutex;

use futures::FutureExt;
use futures::executor::block_on;
use stm_atm::{Atm, Cx, Exception, Itm, Misuse, Tx, atomic, atomically, itm};
use stm_tests::{Language, Outcome, everywhere, forever, var};

use crate::actions::*;

#[track_caller]
fn misuse_in<T: std::fmt::Debug>(outcome: Outcome<T>) -> Misuse {
    match outcome {
        Err(Exception::Misuse(misuse)) => misuse,
        other => panic!("not a misuse: {other:?}"),
    }
}

/// Counts its own drop, in a transaction of each kind.
struct Transacts(Var);

impl Drop for Transacts {
    fn drop(&mut self) {
        atomically(add(self.0, 1)).unwrap();
        atomic(steps![add(self.0, 1)]).unwrap();
    }
}

everywhere! {
    fn a_transaction_inside_a_step(stage) {
        let x = var(0);
        let starts: [fn(Var) -> Outcome<()>; 4] = [
            |x| atomically(set(x, 1)),
            |x| atomic(steps![set(x, 1)]),
            |x| stm_async::atomically(set(x, 1)).now_or_never().unwrap(),
            |x| stm_async::atomic(steps![set(x, 1)]).now_or_never().unwrap(),
        ];
        for language in Language::BOTH {
            for start in starts {
                let job = stage.step(language, move |_: &Tx| Ok(start(x)?));
                assert_eq!((misuse_in(job.join()), x.get()), (Misuse::NestedTransaction, 0));
            }
        }
    }

    fn get_inside_a_step(stage) {
        for language in Language::BOTH {
            let payload = stage.step(language, |_: &Tx| Ok(var(0).get())).try_join().unwrap_err();
            assert!(payload.downcast::<&str>().unwrap().contains("inside a step"));
        }
    }

    fn a_blocking_runner_between_steps(stage) {
        let x = var(0);
        let plain = Atm::new(async move |_| Ok(atomically(set(x, 1))?));
        let open = Atm::new(async move |_| Ok(atomic(steps![set(x, 1)])?));
        for action in [plain.clone(), open, stm_atm::fork(plain).map(drop)] {
            assert_eq!((misuse_in(stage.open(action).join()), x.get()), (Misuse::BlockingBetweenSteps, 0));
        }
    }

    fn a_cx_after_its_attempt(stage) {
        let x = var(0);
        for earlier in [steps![], steps![set(x, 0)]] {
            let cx = stage.open(earlier.then(async |cx, ()| Ok(cx))).commits();
            let stop = block_on(cx.isolated(set(x, 1))).unwrap_err();
            let stop = Mutex::new(Some(stop));
            let outcome = atomically(|_| Err::<(), _>(stop.lock().unwrap().take().unwrap()));
            assert_eq!((misuse_in(outcome), x.get()), (Misuse::StaleCx, 0));
        }
    }

    fn a_cx_in_the_next_attempt(stage) {
        let (x, first) = (var(0), forever(Mutex::new(None::<Cx>)));
        let job = stage.open(Atm::new(async move |cx| {
            let cx = first.lock().unwrap().get_or_insert(cx).clone();
            cx.isolated(x.read()).await?;
            cx.isolated(never()).await
        }));
        stage.rest(1);
        stage.plain(set(x, 1)).commits();
        assert_eq!(misuse_in(job.join()), Misuse::StaleCx);
    }

    fn a_cx_in_another_participant(stage) {
        let x = var(0);
        let job = stage.open(Atm::new(async move |cx| {
            let parent = cx.clone();
            cx.fork(Atm::new(async move |_| parent.isolated(set(x, 1)).await)).await
        }));
        assert_eq!((misuse_in(job.join()), x.get()), (Misuse::ForeignCx, 0));
    }

    fn a_cx_for_two_steps_at_once(stage) {
        let x = var(0);
        let job = stage.open(Atm::new(async move |cx| {
            futures::future::try_join(cx.isolated(until(x, 1)), cx.isolated(set(x, 1))).await
        }));
        assert_eq!((misuse_in(job.join()), x.get()), (Misuse::OverlappingSteps, 0));
    }

    fn a_step_that_is_dropped_has_not_happened(stage) {
        let [x, y] = zeros();
        stage.open(Atm::new(async move |cx| {
            let abandoned = cx.isolated(set(x, 1).and_then(|()| never())).now_or_never();
            assert!(abandoned.is_none());
            cx.isolated(set(y, 1)).await
        })).commits();
        assert_eq!((x.get(), y.get()), (0, 1));
    }

    fn a_hook_may_start_transactions(stage) {
        for language in Language::BOTH {
            let x = var(0);
            stage.step(language, move |tx: &Tx| {
                tx.write(x, 10)?;
                tx.on_commit(move || drop(Transacts(x)))
            }).commits();
            assert_eq!(x.get(), 12);
        }
    }

    fn the_destructor_of_a_replaced_value_may_start_transactions(stage) {
        for language in Language::BOTH {
            let (slot, drops) = (var(None), var(0));
            stage.spawn(async move |run| {
                while drops.get() < 1000 {
                    run.step(language, itm(|tx| tx.write(slot, Some(Transacts(drops))))).await.unwrap();
                }
            }).join();
        }
    }

    fn the_destructors_of_a_dead_attempt_may_start_transactions(stage) {
        let [x, drops] = zeros();
        let job = stage.open(Atm::new(async move |cx| {
            if cx.isolated(x.read()).await? == 0 {
                let _local = Transacts(drops);
                cx.isolated(never()).await?;
            }
            Ok(())
        }));
        stage.rest(1);
        stage.plain(set(x, 1)).commits();
        job.commits();
        assert_eq!(drops.get(), 2);
    }
}
