//! Boxed values stay alive while they are borrowed. These builds free garbage as early as they may.

use stm_atm::{Atm, CancelToken, Exception, Options, Step, TVar, Tx, atomic, atomic_with};
use stm_core::seam::sync::thread;
use stm_model_check::{Census, Counted};

use crate::explore::check_without_alarms;
use crate::{beside, commit, is_set, zeros};

/// Borrows the value while other threads run.
fn hold(tx: &Tx, var: &TVar<Counted>) -> Step<i64> {
    tx.read_ref(var).map(linger_over)
}

fn linger_over(value: &Counted) -> i64 {
    let is_alive = value.witness();
    (0..8).for_each(|_| thread::yield_now());
    assert!(is_alive(), "a borrowed value was dropped");
    value.get()
}

#[test]
fn a_committed_value_outlives_its_readers() {
    check_without_alarms(|census| {
        let shared = (TVar::new(census.value(0)), census.clone());
        let writer = beside(&shared, |(var, census)| {
            (1..6).for_each(|number| commit(|tx| tx.write(var, census.value(number))));
        });
        assert!(commit(|tx| hold(tx, &shared.0)) <= commit(|tx| hold(tx, &shared.0)));
        writer();
    });
}

/// The reader never waits, so it sees a tentative value only because both merge on conflict.
#[test]
fn a_tentative_value_outlives_its_readers() {
    check_without_alarms(|census| {
        let shared = (TVar::new(census.value(0)), census.clone());
        let thrower = beside(&shared, |(var, census)| {
            let action = Atm::new(async |cx| {
                cx.isolated(|tx| tx.write(var, census.value(1))).await?;
                cx.isolated(|tx| tx.check(tx.read_ref(var)?.get() == 1)).await?;
                cx.isolated(|tx| tx.write(var, census.value(2))).await?;
                cx.throw::<()>("no")
            });
            atomic_with(&Options::new().merge_on_conflict(), action).unwrap_err();
        });
        let read = Atm::new(async |cx| cx.isolated(|tx| hold(tx, &shared.0)).await);
        atomic_with(&Options::new().merge_on_conflict(), read).unwrap();
        thrower();
        assert_eq!(commit(|tx| hold(tx, &shared.0)), 0);
    });
}

/// Only a step that has borrowed the value cancels its writer, so no execution misses the case.
#[test]
fn a_value_borrowed_from_a_partner_outlives_that_partner() {
    check_without_alarms(|census| {
        let shared = (TVar::new(census.value(0)), CancelToken::new(), census.clone());
        let writer = beside(&shared, |(var, token, census)| {
            let [never] = zeros();
            let action = Atm::new(async |cx| {
                cx.isolated(|tx| tx.write(var, census.value(1))).await?;
                cx.isolated(|tx| is_set(tx, &never)).await
            });
            let result = atomic_with(&Options::new().cancel_token(token), action);
            assert!(matches!(result, Err(Exception::Cancelled)));
            commit(|tx| tx.write(var, census.value(2)));
        });
        let (var, token, _) = &shared;
        let borrow = |tx: &Tx| {
            let value = tx.read_ref(var)?;
            tx.check(value.get() > 0)?;
            token.cancel();
            Ok(linger_over(value))
        };
        assert_eq!(atomic(Atm::new(async |cx| cx.isolated(borrow).await)).unwrap(), 2);
        writer();
    });
}

/// The fork's write and its exception each discard a value that its parent may have borrowed.
#[test]
fn a_borrowed_value_outlives_the_fork_that_discards_it() {
    check_without_alarms(|census| {
        let var = TVar::new(census.value(0));
        let shared = (var.clone(), census.clone());
        let fork = Atm::new(async move |cx| {
            let (var, census) = &shared;
            cx.isolated(|tx| tx.write(var, census.value(2))).await?;
            cx.throw("no")
        });
        let action = Atm::new(async |cx| {
            cx.isolated(|tx| tx.write(&var, census.value(1))).await?;
            cx.fork(fork.clone()).await?;
            cx.isolated(|tx| hold(tx, &var)).await
        });
        atomic(action).unwrap_err();
        assert_eq!(commit(|tx| hold(tx, &var)), 0);
    });
}

#[test]
fn a_variable_may_die_while_logs_and_claims_name_it() {
    type Head = (TVar<TVar<Counted>>, Census);
    fn replace(tx: &Tx, (head, census): &Head) -> Step<()> {
        let old = tx.read(head)?;
        let number = hold(tx, &old)? + 1;
        tx.write(&old, census.value(number - 1))?;
        tx.write(head, tx.new_var(census.value(number))?)
    }
    check_without_alarms(|census| {
        let shared = (TVar::new(TVar::new(census.value(0))), census.clone());
        let plain = beside(&shared, |shared| (0..2).for_each(|_| commit(|tx| replace(tx, shared))));
        for _ in 0..2 {
            atomic(Atm::new(async |cx| cx.isolated(|tx| replace(tx, &shared)).await)).unwrap();
        }
        plain();
        assert_eq!(commit(|tx| hold(tx, tx.read_ref(&shared.0)?)), 4);
    });
}
