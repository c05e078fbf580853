//! Boxed values stay alive while they are borrowed. These builds free garbage as early as they may.

use stm_atm::{Atm, Step, TVar, Tx, atomic};
use stm_core::seam::sync::thread;
use stm_model_check::{Census, Counted};

use crate::explore::check_without_alarms;
use crate::{beside, commit};

/// Borrows the value while other threads run.
fn hold(tx: &Tx, var: &TVar<Counted>) -> Step<i64> {
    let value = tx.read_ref(var)?;
    let is_alive = value.witness();
    (0..8).for_each(|_| thread::yield_now());
    assert!(is_alive(), "a borrowed value was dropped");
    Ok(value.get())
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
            atomic(action).unwrap_err();
        });
        atomic(Atm::new(async |cx| cx.isolated(|tx| hold(tx, &shared.0)).await)).unwrap();
        thrower();
        assert_eq!(commit(|tx| hold(tx, &shared.0)), 0);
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
