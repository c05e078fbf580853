//! Transactions that never wait.

use crate::cell::{
    Checked, Dice, Job, Placement, Timing, ensure, ensure_eq, on_threads, resident_bytes,
};
use crate::contenders::{Accounts, Value};

const OPENING_BALANCE: u64 = 1_000;

pub fn counter<A: Accounts<u64>>(job: Job) -> Checked<Timing> {
    let counter = A::new(1, job.fault);
    let (elapsed, _) = on_threads(job.size, Placement::Unpinned, |_| {
        (0..job.repeats).for_each(|_| counter.add(0, 1));
    })?;
    let timing = job.took(elapsed);
    ensure_eq("the counter", counter.get(0), timing.operations)?;
    Ok(timing)
}

pub fn transfer<A: Accounts<V>, V: Value>(job: Job) -> Checked<Timing> {
    bank::<A, V, 1024, 0>(job)
}

pub fn sums<A: Accounts<u64>>(job: Job) -> Checked<Timing> {
    bank::<A, u64, 64, 90>(job)
}

/// Two different accounts to transfer between, or `None` for a sum.
#[inline(always)]
fn draw(dice: &mut Dice, accounts: usize, percent_sums: usize) -> Option<(usize, usize)> {
    if percent_sums > 0 && dice.below(100) < percent_sums {
        return None;
    }
    let from = dice.below(accounts);
    Some((from, (from + 1 + dice.below(accounts - 1)) % accounts))
}

fn bank<A: Accounts<V>, V: Value, const ACCOUNTS: usize, const PERCENT_SUMS: usize>(
    job: Job,
) -> Checked<Timing> {
    let accounts = A::new(ACCOUNTS, V::of(OPENING_BALANCE + job.fault));
    let total = ACCOUNTS as u64 * OPENING_BALANCE;
    let (elapsed, torn_sums) = on_threads(job.size, Placement::Unpinned, |thread| {
        let (mut dice, mut torn_sums) = (Dice(thread as u64), 0);
        for _ in 0..job.repeats {
            match draw(&mut dice, ACCOUNTS, PERCENT_SUMS) {
                Some((from, to)) => accounts.transfer(from, to, 1),
                None => torn_sums += u64::from(accounts.sum() != total),
            }
        }
        torn_sums
    })?;
    ensure_eq("the number of wrong sums", torn_sums.iter().sum::<u64>(), 0)?;

    // Transfers commute, so every order gives the same balances.
    let mut expected = [OPENING_BALANCE; ACCOUNTS];
    for thread in 0..job.size {
        let mut dice = Dice(thread as u64);
        for (from, to) in (0..job.repeats).filter_map(|_| draw(&mut dice, ACCOUNTS, PERCENT_SUMS)) {
            expected[from] = expected[from].wrapping_sub(1);
            expected[to] = expected[to].wrapping_add(1);
        }
    }
    for (at, balance) in expected.into_iter().enumerate() {
        ensure_eq("a balance", accounts.get(at), V::of(balance))?;
    }
    Ok(job.took(elapsed))
}

/// Every thread writes the same variables, without reading them.
pub fn write_many<A: Accounts<u64>>(job: Job) -> Checked<Timing> {
    const VARIABLES: usize = 10_000;
    let (vars, threads) = (A::new(VARIABLES, 0), job.size as u64);
    let (elapsed, _) = on_threads(job.size, Placement::Unpinned, |thread| {
        (1..=job.repeats).for_each(|repeat| vars.fill(repeat * threads + thread as u64));
    })?;
    vars.add(VARIABLES / 2, job.fault);
    let stamp = vars.get(0);
    ensure_eq("the last repeat written", stamp / threads, job.repeats)?;
    ensure((0..VARIABLES).all(|at| vars.get(at) == stamp), "two transactions' writes are mixed")?;
    Ok(Timing { elapsed, operations: job.repeats * threads * VARIABLES as u64 })
}

/// Resident bytes for each variable that has been used: its handle, its heap, and the allocator's
/// overhead.
pub fn footprint<A: Accounts<u64>>(job: Job) -> Checked<f64> {
    const VARIABLES: usize = 1_000_000;
    let before = resident_bytes()?;
    let vars = A::new(VARIABLES, job.fault);
    (0..VARIABLES).for_each(|at| vars.add(at, at as u64));
    let grown = resident_bytes()?.saturating_sub(before);
    ensure((0..VARIABLES).all(|at| vars.get(at) == at as u64), "a variable lost its value")?;
    // The fraction is the process's own growth.
    Ok((grown as f64 / VARIABLES as f64).round())
}
