//! Commits exclude each other, and reads agree with each other.

use stm_core::TVar;

use crate::{beside, check, check_within, commit, preemptions, zeros};

#[test]
fn no_update_is_lost() {
    check(|| {
        let count = TVar::new(0_u32);
        let add = |count: &TVar<u32>| commit(|tx| tx.modify(count, |n| n + 1));
        let other = beside(&count, add);
        add(&count);
        other();
        assert_eq!(count.get(), 2);
    });
}

/// Each locks one variable and then validates the other, which takes `SeqCst` on both sides.
#[test]
fn writes_do_not_skew() {
    fn enter(mine: &TVar<u32>, theirs: &TVar<u32>) {
        commit(|tx| tx.write(mine, 1 - tx.read(theirs)?));
    }
    // With a third, they can defeat each other until one gives way, which takes the timer.
    check_within(preemptions().min(2), || {
        let vars = zeros();
        let other = beside(&vars, |[x, y]| enter(x, y));
        enter(&vars[1], &vars[0]);
        other();
        assert_eq!(vars[0].get() + vars[1].get(), 1);
    });
}

#[test]
fn locks_taken_in_opposite_orders_do_not_mix_or_deadlock() {
    fn fill(first: &TVar<u32>, second: &TVar<u32>, value: u32) {
        commit(|tx| tx.write(first, value).and(tx.write(second, value)));
    }
    // Each thread yields as it waits for the other, which multiplies the schedules.
    check_within(preemptions().min(1), || {
        let vars = zeros();
        let other = beside(&vars, |[x, y]| fill(x, y, 1));
        fill(&vars[1], &vars[0], 2);
        other();
        assert_eq!(vars[0].get(), vars[1].get());
    });
}

#[test]
fn no_attempt_sees_half_a_commit() {
    check(|| {
        let vars = zeros();
        let writer = beside(&vars, |[x, y]| commit(|tx| tx.write(x, 1).and(tx.write(y, 1))));
        commit(|tx| {
            assert_eq!(tx.read(&vars[0])?, tx.read(&vars[1])?);
            Ok(())
        });
        writer();
    });
}

#[test]
fn no_run_without_a_log_sees_half_a_commit() {
    check(|| {
        let vars = zeros();
        let writer = beside(&vars, |[x, y]| commit(|tx| tx.write(x, 1).and(tx.write(y, 1))));
        let agree = stm_core::read_only(|now| {
            assert_eq!(now.read(&vars[0])?, now.read(&vars[1])?);
            Ok(())
        });
        agree.unwrap();
        writer();
    });
}

/// A log that is too long to check again at each read moves the clock, which the writer reads.
#[test]
fn no_attempt_sees_half_a_commit_after_it_advances_the_clock() {
    check(|| {
        let vars = zeros();
        let [padding, newer] = zeros();
        commit(|tx| tx.write(&newer, 1));
        let writer = beside(&vars, |[x, y]| commit(|tx| tx.write(x, 1).and(tx.write(y, 1))));
        commit(|tx| {
            (0..9).try_for_each(|_| tx.read(&padding).map(drop))?;
            let first = tx.read(&vars[0])?;
            tx.read(&newer)?;
            assert_eq!(first, tx.read(&vars[1])?);
            Ok(())
        });
        writer();
    });
}

/// The variable that makes the log move the clock may itself change meanwhile, along with one whose
/// new version is no later than where the clock was moved to.
#[test]
fn the_read_that_advances_the_clock_is_checked_too() {
    check(|| {
        let vars = zeros();
        let [padding] = zeros();
        commit(|tx| tx.write(&vars[0], 0));
        let writer = beside(&vars, |[x, y]| commit(|tx| tx.write(x, 1).and(tx.write(y, 1))));
        commit(|tx| {
            (0..9).try_for_each(|_| tx.read(&padding).map(drop))?;
            assert_eq!(tx.read(&vars[0])?, tx.read(&vars[1])?);
            Ok(())
        });
        writer();
    });
}
