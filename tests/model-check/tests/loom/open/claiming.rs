//! Claims keep strangers apart: open ones, plain ones, and those that began in another domain.

use stm_atm::{Atm, TVar, Tx, atomic, isolated};
use stm_model_check::{beside, commit, zeros};

use super::{Task, add, check, check_narrowly, hold, pause, values};

/// Each thread has a home of its own, so they also race to link the variable.
#[test]
fn two_open_transactions_lose_no_update() {
    check(|| {
        let vars = zeros();
        let other = beside(&vars, |[var]| atomic(add(var)).unwrap());
        atomic(add(&vars[0])).unwrap();
        other();
        assert_eq!(values(&vars), [2]);
    });
}

fn read_then_write(var: &TVar<u32>, pauses: bool) -> Atm<'_, ()> {
    Atm::new(async move |cx| {
        let seen = cx.isolated(var.read()).await?;
        if pauses {
            pause().await;
        }
        cx.isolated(var.write(seen + 1)).await
    })
}

/// If both come to hold the read, each queues for the other, and one must be rolled back at once.
#[test]
fn two_readers_that_go_on_to_write_lose_no_update() {
    check(|| {
        let vars = zeros();
        let first = Task::start(read_then_write(&vars[0], true));
        let second = beside(&vars, |[var]| atomic(read_then_write(var, false)).unwrap());
        first.finish().unwrap();
        second();
        assert_eq!(values(&vars), [2]);
    });
}

/// The plain commit comes before the step's read, between that and the link, or after the link.
#[test]
fn an_open_transaction_and_a_plain_writer_lose_no_update() {
    check_narrowly(|| {
        let vars = zeros();
        let plain = beside(&vars, |[var]| commit(|tx| tx.modify(var, |n| n + 1)));
        atomic(read_then_write(&vars[0], false)).unwrap();
        plain();
        assert_eq!(values(&vars), [2]);
    });
}

/// The plain commit only validates what the open one writes, so no link stops it there.
#[test]
fn an_open_transaction_and_a_plain_writer_do_not_skew() {
    check_narrowly(|| {
        let vars @ [x, y] = &zeros();
        let plain = beside(vars, |[x, y]| commit(|tx| tx.write(x, 1 - tx.read(y)?)));
        atomic(isolated(|tx: &Tx| tx.write(y, 1 - tx.read(x)?))).unwrap();
        plain();
        assert_eq!(x.get() + y.get(), 1);
    });
}

#[test]
fn a_plain_reader_sees_all_of_an_open_transaction_or_none() {
    check_narrowly(|| {
        let vars @ [x, y] = &zeros();
        let reader = beside(vars, |[x, y]| {
            commit(|tx| {
                assert_eq!(tx.read(x)?, tx.read(y)?);
                Ok(())
            });
        });
        let both = Atm::new(async |cx| {
            cx.isolated(x.write(1)).await?;
            cx.isolated(y.write(1)).await
        });
        atomic(both).unwrap();
        reader();
    });
}

/// Each holds a variable in its own domain and reaches for the other's, so both may try to unite them.
#[test]
fn domains_unite_from_both_sides() {
    fn add_to_both<'a>(first: &'a TVar<u32>, second: &'a TVar<u32>) -> Atm<'a, ()> {
        Atm::new(async move |cx| {
            cx.run(add(first)).await?;
            pause().await;
            cx.run(add(second)).await
        })
    }
    check_narrowly(|| {
        let vars @ [x, y] = &zeros();
        let first = Task::start(add_to_both(x, y));
        let second = beside(vars, |[x, y]| atomic(add_to_both(y, x)).unwrap());
        first.finish().unwrap();
        second();
        assert_eq!(values(vars), [2, 2]);
    });
}

/// The other domain is the larger, so it is the holder's records that move, and get other numbers.
fn draw_into_another_domain([x, y, z]: &[TVar<u32>; 3]) {
    let action = Atm::new(async |cx| {
        cx.isolated(|tx| tx.write(y, 7).and(tx.write(z, 7))).await?;
        cx.run(add(x)).await
    });
    atomic(action).unwrap();
}

#[test]
fn a_step_keeps_its_own_writes_while_its_records_move() {
    check(|| {
        let vars @ [x, _, _] = &zeros();
        let holder = Task::start(Atm::new(async |cx| {
            cx.isolated(x.write(1)).await?;
            pause().await;
            cx.isolated(|tx| tx.read(x).map(|own| assert_eq!(own, 1))).await
        }));
        let other = beside(vars, draw_into_another_domain);
        holder.finish().unwrap();
        other();
        assert_eq!(values(vars), [2, 7, 7]);
    });
}

#[test]
fn a_commit_finds_its_records_after_they_have_moved() {
    check(|| {
        let vars = zeros();
        let holder = hold(&vars[0]);
        let other = beside(&vars, draw_into_another_domain);
        holder.finish().unwrap();
        other();
        assert_eq!(values(&vars), [2, 7, 7]);
    });
}
