//! `Tx::update` edits its own copy in place, and nobody can tell.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use quickcheck::{Arbitrary, Gen};
use stm_core::{Exception, Step, TVar, Tx};

use crate::{run, watched};

/// Counts its clones.
#[derive(Default)]
struct List(Vec<u32>, Arc<AtomicUsize>);

impl Clone for List {
    fn clone(&self) -> Self {
        self.1.fetch_add(1, Ordering::Relaxed);
        Self(self.0.clone(), self.1.clone())
    }
}

fn push(tx: &Tx, list: &TVar<List>, item: u32) -> Step<()> {
    tx.update(list, |list| list.0.push(item))
}

fn length_and_clones(list: &TVar<List>) -> (usize, usize) {
    run(|tx| tx.read_ref(list).map(|list| (list.0.len(), list.1.load(Ordering::Relaxed))))
}

#[test]
fn many_updates_clone_each_variable_once() {
    let lists = [TVar::default(), TVar::default()];
    run(|tx| {
        for item in 0..10_000 {
            push(tx, &lists[item as usize % 2], item)?;
            tx.optional(|tx| tx.check(item % 3 == 0))?;
        }
        Ok(())
    });
    assert_eq!(lists.each_ref().map(length_and_clones), [(5_000, 1); 2]);
}

#[test]
fn each_branch_clones_once_more() {
    let list = TVar::default();
    let many = |tx: &Tx| (0..100).try_for_each(|item| push(tx, &list, item));
    run(|tx| {
        many(tx)?;
        tx.or_else(|tx| many(tx).and_then(|()| tx.retry()), many)
    });
    assert_eq!(length_and_clones(&list), (200, 3));
}

/// Random updates, borrows and nested branches. Each borrow must keep what it first showed.
fn play<'a>(
    (tx, var): (&'a Tx, &'a TVar<Vec<u64>>),
    dice: &mut Gen,
    model: &mut Vec<u64>,
    borrows: &mut Vec<(&'a Vec<u64>, Vec<u64>)>,
    depth: u32,
) {
    for _ in 0..8 {
        let (roll, before) = (u64::arbitrary(dice) % 251, model.clone());
        let mut branch = || play((tx, var), dice, model, borrows, depth - 1);
        match roll % 10 {
            0 if depth > 0 => tx.optional(|_| (branch(), Ok(())).1).unwrap().unwrap(),
            1 if depth > 0 => {
                tx.optional(|tx| (branch(), tx.retry::<()>()).1).unwrap();
                *model = before;
            }
            2 if depth > 0 => {
                tx.catch(|tx| (branch(), tx.throw("undo")).1, |_, _: Exception| Ok(())).unwrap();
                *model = before;
            }
            3 => borrows.push((tx.read_ref(var).unwrap(), before)),
            _ => (model.push(roll), tx.update(var, |list| list.push(roll)).unwrap()).1,
        }
    }
}

#[test]
fn undos_and_borrows_see_the_earlier_values() {
    for seed in 0..300 {
        let var = TVar::default();
        let model = run(|tx| {
            let (mut dice, mut model) = (Gen::from_size_and_seed(256, seed), Vec::new());
            let mut borrows = Vec::new();
            play((tx, &var), &mut dice, &mut model, &mut borrows, 3);
            assert!(borrows.iter().all(|(borrowed, shown)| *borrowed == shown));
            Ok(model)
        });
        assert_eq!(var.get(), model);
    }
}

/// Gives the list after an update that could be in place, and then `next`.
fn after_an_update(next: fn(&Tx, &TVar<Vec<usize>>) -> Step<()>) -> Vec<usize> {
    watched(move || {
        let var = TVar::new(Vec::new());
        run(|tx| tx.update(&var, |list| list.push(7)).and_then(|()| next(tx, &var)));
        var.get()
    })
}

#[test]
fn a_closure_that_reads_its_own_variable_sees_it_unchanged() {
    let list = after_an_update(|tx, var| {
        tx.update(var, |list| {
            list.push(8);
            tx.read(var).map(|seen| list.push(seen.len()))
        })?
    });
    assert_eq!(list, [7, 8, 1]);
}

#[test]
fn a_closure_that_needs_a_clone_costs_no_other_closure_or_transaction_one() {
    let nosy = |list: &TVar<List>, looks_at_itself: bool| {
        run(|tx| {
            (0..100).try_for_each(|item| push(tx, list, item))?;
            tx.update(list, |_| looks_at_itself.then(|| tx.read_ref(list).map(drop)).transpose())?
        })
    };
    let lists = [TVar::default(), TVar::default()];
    nosy(&lists[0], true);
    nosy(&lists[1], false);
    assert_eq!(lists.each_ref().map(length_and_clones), [(100, 3), (100, 1)]);
}

#[test]
fn a_step_of_an_open_transaction_may_read_what_it_updates() {
    let var = TVar::new(Vec::new());
    let shared = var.clone();
    let step = move |tx: &Tx| {
        tx.update(&shared, |list| list.push(7))?;
        tx.update(&shared, |list| tx.read(&shared).map(|seen| list.push(seen.len())))?
    };
    watched(|| stm_atm::atomic(stm_atm::isolated(step))).unwrap();
    assert_eq!(var.get(), [7, 1]);
}

#[test]
fn a_closure_that_writes_its_own_variable_has_the_last_word() {
    let list = after_an_update(|tx, var| {
        tx.update(var, |list| tx.write(var, Vec::new()).map(|()| list.push(8)))?
    });
    assert_eq!(list, [7, 8]);
}

#[test]
fn a_closure_whose_panic_is_caught_has_changed_nothing() {
    let list = after_an_update(|tx, var| {
        let fail = |list: &mut Vec<_>| {
            list.push(8);
            assert!(list.is_empty(), "on purpose");
        };
        assert!(catch_unwind(AssertUnwindSafe(|| tx.update(var, fail))).is_err());
        Ok(())
    });
    assert_eq!(list, [7]);
}

#[test]
fn a_value_that_is_being_modified_is_not_edited() {
    let list = after_an_update(|tx, var| {
        tx.modify(var, |seen| tx.update(var, Vec::clear).map(|()| seen.clone()).unwrap())
    });
    assert_eq!(list, [7]);
}
