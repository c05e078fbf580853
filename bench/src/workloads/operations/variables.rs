//! Bare variables, picked at random, and the ways to run a transaction on them.

use std::time::Duration;

use arc_swap::ArcSwap;
use stm_atm::resources::{Refusal, Resource, enlist};
use stm_atm::{Options, Step, TVar, Tx, atomically, atomically_with, read_only};

use super::{Subject, checked, commit, dice_for, repeat};
use crate::cell::{Job, ensure_eq, one_thread};
use crate::contenders::Value;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Account {
    balance: u64,
    changes: u32,
    is_frozen: bool,
}

impl Value for Account {
    fn of(balance: u64) -> Self {
        Self { balance, changes: 0, is_frozen: false }
    }
    fn number(self) -> u64 {
        self.balance
    }
    fn plus(self, amount: u64) -> Self {
        Self { balance: self.balance.plus(amount), changes: self.changes.wrapping_add(1), ..self }
    }
}

fn accounts(items: usize, job: Job) -> impl Iterator<Item = Account> {
    (0..items as u64).map(move |at| Account::of(at + job.fault))
}

pub fn get_struct(items: usize, job: Job) -> Subject {
    let vars: Vec<_> = accounts(items, job).map(TVar::new).collect();
    repeat(move |_, dice| {
        let at = dice.below(items);
        vars[at].get() == Account::of(at as u64)
    })
}

pub fn load_struct(items: usize, job: Job) -> Subject {
    let cells: Vec<_> = accounts(items, job).map(ArcSwap::from_pointee).collect();
    repeat(move |_, dice| {
        let at = dice.below(items);
        **cells[at].load() == Account::of(at as u64)
    })
}

/// Runs `work` on each thread with variables that start at 0, and checks that each operation adds `gain`
/// to their sum.
fn on_variables<V: Value>(
    (items, job): (usize, Job),
    gain: u64,
    work: impl Fn(&[TVar<V>], Job, usize) + Sync + 'static,
) -> Subject {
    let vars: Vec<_> = (0..items).map(|_| TVar::new(V::of(job.fault))).collect();
    let expected = std::cell::Cell::new(0);
    Box::new(move |job| {
        let timing = checked(job, |thread| (work(&vars, job, thread), 0).1)?;
        expected.set(expected.get() + gain * timing.operations);
        let sum = vars.iter().fold(0, |sum: u64, var| sum.plus(var.get().number()));
        ensure_eq("the sum", sum, expected.get()).map(|()| timing)
    })
}

/// As many of `vars` as a thread's operations.
fn picks<V>(vars: &[TVar<V>], job: Job, thread: usize) -> impl Iterator<Item = &TVar<V>> {
    let mut dice = dice_for(job, thread);
    (0..job.repeats).map(move |_| &vars[dice.below(vars.len())])
}

#[inline(always)]
fn add<V: Value>(tx: &Tx, var: &TVar<V>, amount: u64) -> Step<()> {
    tx.write(var, tx.read(var)?.plus(amount))
}

pub fn transfer<V: Value>(items: usize, job: Job) -> Subject {
    on_variables::<V>((items, job), 0, |vars, job, thread| {
        for (from, to) in picks(vars, job, thread).zip(picks(vars, job, job.size + thread)) {
            commit(|tx| add(tx, from, 1_u64.wrapping_neg()).and_then(|()| add(tx, to, 1)));
        }
    })
}

/// Sums 64 neighbours, by `read_only` or by `atomically`.
pub fn sum<const IS_LOGGED: bool>(items: usize, job: Job) -> Subject {
    const READS: usize = 64;
    let vars: Vec<_> = (0..items).map(|_| TVar::new(1 + job.fault)).collect();
    repeat(move |_, dice| {
        let vars = &vars[dice.below(items - READS)..][..READS];
        let sum = match IS_LOGGED {
            true => atomically(|tx| vars.iter().try_fold(0, |sum, var| Ok(sum + tx.read(var)?))),
            false => read_only(|now| vars.iter().try_fold(0, |sum, var| Ok(sum + now.read(var)?))),
        };
        sum.is_ok_and(|sum| sum == READS as u64)
    })
}

/// Times `increment`, which adds 1 to the variable.
fn increments(items: usize, job: Job, increment: impl Fn(&TVar<u64>) + Sync + 'static) -> Subject {
    on_variables((items, job), 1, move |vars, job, thread| {
        picks(vars, job, thread).for_each(&increment);
    })
}

pub fn blocking(items: usize, job: Job) -> Subject {
    increments(items, job, |var| commit(|tx| add(tx, var, 1)))
}

pub fn with_timeout(items: usize, job: Job) -> Subject {
    let options = Options::new().timeout(Duration::from_secs(3_600));
    increments(items, job, move |var| {
        atomically_with(&options, |tx| add(tx, var, 1)).expect("nothing throws");
    })
}

/// Each thread drives a tokio runtime of its own.
pub fn as_future(items: usize, job: Job) -> Subject {
    on_variables::<u64>((items, job), 1, |vars, job, thread| {
        one_thread().block_on(async {
            for var in picks(vars, job, thread) {
                stm_async::atomically(|tx| add(tx, var, 1)).await.expect("nothing throws");
            }
        });
    })
}

struct Idle;

impl Resource for Idle {
    async fn prepare(&mut self) -> Result<(), Refusal> {
        Ok(())
    }
    async fn commit(self) {}
    async fn abort(self) {}
}

pub fn enlisting(items: usize, job: Job) -> Subject {
    increments(items, job, |var| commit(|tx| enlist(tx, || Idle).and_then(|()| add(tx, var, 1))))
}
