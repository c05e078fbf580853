//! A group ends while a step is running, and the step must never see a state that never was.
//!
//! The assertions are inside the steps, so they also hold for the runs that do not count.

use stm_atm::{
    Atm, Exception, Options, Preference, Step, TVar, Tx, atomic, atomically_with, isolated,
};
use stm_model_check::{answer, ask, beside, commit, is_set, zeros};

use super::{Task, check, check_narrowly, pause, values};

fn set_both(tx: &Tx, x: &TVar<u32>, y: &TVar<u32>) -> Step<()> {
    tx.write(x, 1).and(tx.write(y, 1))
}

fn compare(tx: &Tx, x: &TVar<u32>, y: &TVar<u32>) -> Step<()> {
    assert_eq!(tx.read(x)?, tx.read(y)?, "a step saw half of a transaction");
    Ok(())
}

/// Rolls back whoever holds what `action` writes.
fn preempt(action: impl FnMut(&Tx) -> Step<()>) {
    atomically_with(&Options::new().preference(Preference::Writer), action).unwrap();
}

#[test]
fn a_step_sees_all_of_a_commit_or_none() {
    check_narrowly(|| {
        let vars @ [x, y] = &zeros();
        let writer = Task::start(Atm::new(async |cx| {
            cx.isolated(|tx| set_both(tx, x, y)).await?;
            pause().await;
            Ok(())
        }));
        let reader = beside(vars, |[x, y]| atomic(isolated(|tx: &Tx| compare(tx, x, y))).unwrap());
        writer.finish().unwrap();
        reader();
    });
}

/// The second variable is not linked when the step reads it, so that read takes no lock.
#[test]
fn a_step_that_is_rolled_back_sees_nothing_newer_than_its_claims() {
    check(|| {
        let vars @ [x, y] = &zeros();
        let reader = Task::start(Atm::new(async |cx| {
            let first = cx.isolated(x.read()).await?;
            pause().await;
            cx.isolated(|tx| tx.read(y).map(|second| assert_eq!(first, second))).await
        }));
        let writer = beside(vars, |[x, y]| preempt(|tx| set_both(tx, x, y)));
        reader.finish().unwrap();
        writer();
    });
}

/// The rollback unlinks `own`, and a read that takes no lock then finds the committed value there.
#[test]
fn a_step_that_is_rolled_back_never_misses_its_own_write() {
    check(|| {
        let vars @ [own, contested] = &zeros();
        let holder = Task::start(Atm::new(async |cx| {
            cx.isolated(|tx| set_both(tx, own, contested)).await?;
            pause().await;
            cx.isolated(|tx| tx.read(own).map(|seen| assert_eq!(seen, 1))).await
        }));
        let writer = beside(vars, |[_, contested]| preempt(|tx| tx.write(contested, 2)));
        holder.finish().unwrap();
        writer();
    });
}

/// The taker has not merged yet, so the giver's rollback does not kill it.
#[test]
fn a_step_never_sees_half_of_a_giver_that_is_rolled_back() {
    check(|| {
        let vars @ [x, y, never] = &zeros();
        let giver = Task::start(Atm::new(async |cx| {
            cx.isolated(|tx| set_both(tx, x, y)).await?;
            cx.isolated(|tx| is_set(tx, never)).await
        }));
        let taker = beside(vars, |[x, y, _]| {
            let take = |tx: &Tx| {
                is_set(tx, x)?;
                tx.read(y).map(|seen| assert_eq!(seen, 1))
            };
            atomic(isolated(take)).unwrap();
        });
        drop(giver);
        commit(|tx| set_both(tx, x, y));
        taker();
    });
}

/// A server that had merged starts again, and so answers the request that is committed afterwards.
#[test]
fn a_partner_that_leaves_takes_the_reply_with_it() {
    check(|| {
        let vars @ [asked, answered] = &zeros();
        let client = Task::start(ask(asked, answered));
        let server = beside(vars, |[asked, answered]| atomic(answer(asked, answered)).unwrap());
        drop(client);
        assert_eq!(answered.get(), 0);
        commit(|tx| tx.modify(asked, |n| n + 1));
        server();
        assert_eq!(values(vars), [1, 1]);
    });
}

/// The fork's step is published, and then undone, between any two reads of its root.
#[test]
fn a_step_never_sees_half_of_a_fork_that_throws() {
    check(|| {
        let vars @ [x, y] = &zeros();
        let owned = vars.clone();
        let fork = Atm::new(async move |cx| {
            cx.isolated(|tx| set_both(tx, &owned[0], &owned[1])).await?;
            cx.throw("no")
        });
        let root = Task::start(Atm::new(async |cx| {
            pause().await;
            cx.fork(&fork).await?;
            cx.isolated(|tx| compare(tx, x, y)).await
        }));
        assert!(matches!(root.finish(), Err(Exception::Thrown(_))));
        assert_eq!(values(vars), [0, 0]);
    });
}
