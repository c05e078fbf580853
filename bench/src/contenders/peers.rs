//! The other STM crates.

use std::pin::pin;
use std::task::{Context, Poll, Waker};

use super::{Accounts, Stm, Value};

pub struct RustStm;

impl Stm for RustStm {
    type Var<V: Value> = stm::TVar<V>;
    type Tx<'a> = stm::Transaction;
    type Stop = stm::StmError;

    fn var<V: Value>(value: V) -> Self::Var<V> {
        stm::TVar::new(value)
    }
    #[inline(always)]
    fn atomically<T>(body: impl Fn(&mut Self::Tx<'_>) -> Result<T, Self::Stop>) -> T {
        stm::atomically(body)
    }
    #[inline(always)]
    fn read<V: Value>(tx: &mut Self::Tx<'_>, var: &Self::Var<V>) -> Result<V, Self::Stop> {
        tx.read(var)
    }
    #[inline(always)]
    fn write<V: Value>(
        tx: &mut Self::Tx<'_>,
        var: &Self::Var<V>,
        value: V,
    ) -> Result<(), Self::Stop> {
        tx.write(var, value)
    }
    fn retry<T>(_: &mut Self::Tx<'_>) -> Result<T, Self::Stop> {
        stm::retry()
    }
}

pub struct FastStm;

impl Stm for FastStm {
    type Var<V: Value> = fast_stm::TVar<V>;
    type Tx<'a> = fast_stm::Transaction;
    type Stop = fast_stm::StmError;

    fn var<V: Value>(value: V) -> Self::Var<V> {
        fast_stm::TVar::new(value)
    }
    #[inline(always)]
    fn atomically<T>(body: impl Fn(&mut Self::Tx<'_>) -> Result<T, Self::Stop>) -> T {
        fast_stm::atomically(body)
    }
    #[inline(always)]
    fn read<V: Value>(tx: &mut Self::Tx<'_>, var: &Self::Var<V>) -> Result<V, Self::Stop> {
        tx.read(var)
    }
    #[inline(always)]
    fn write<V: Value>(
        tx: &mut Self::Tx<'_>,
        var: &Self::Var<V>,
        value: V,
    ) -> Result<(), Self::Stop> {
        tx.write(var, value)
    }
    fn retry<T>(_: &mut Self::Tx<'_>) -> Result<T, Self::Stop> {
        fast_stm::retry()
    }
}

/// Its retry yields and runs again; it never sleeps.
pub struct Kovan;

impl Stm for Kovan {
    type Var<V: Value> = kovan_stm::TVar<V>;
    type Tx<'a> = kovan_stm::Transaction<'a>;
    type Stop = kovan_stm::StmError;

    fn var<V: Value>(value: V) -> Self::Var<V> {
        kovan_stm::TVar::new(value)
    }
    #[inline(always)]
    fn atomically<T>(body: impl Fn(&mut Self::Tx<'_>) -> Result<T, Self::Stop>) -> T {
        kovan_stm::atomically(body)
    }
    #[inline(always)]
    fn read<V: Value>(tx: &mut Self::Tx<'_>, var: &Self::Var<V>) -> Result<V, Self::Stop> {
        tx.load(var)
    }
    #[inline(always)]
    fn write<V: Value>(
        tx: &mut Self::Tx<'_>,
        var: &Self::Var<V>,
        value: V,
    ) -> Result<(), Self::Stop> {
        tx.store(var, value)
    }
    fn retry<T>(_: &mut Self::Tx<'_>) -> Result<T, Self::Stop> {
        Err(kovan_stm::StmError::Retry)
    }
}

pub struct AsyncStm;

impl Stm for AsyncStm {
    type Var<V: Value> = async_stm::TVar<V>;
    type Tx<'a> = ();
    type Stop = async_stm::StmControl;

    fn var<V: Value>(value: V) -> Self::Var<V> {
        async_stm::TVar::new(value)
    }
    #[inline(always)]
    fn atomically<T>(body: impl Fn(&mut Self::Tx<'_>) -> Result<T, Self::Stop>) -> T {
        finish(async_stm::atomically(|| body(&mut ())))
    }
    #[inline(always)]
    fn read<V: Value>(_: &mut Self::Tx<'_>, var: &Self::Var<V>) -> Result<V, Self::Stop> {
        var.read().map(|value| *value)
    }
    #[inline(always)]
    fn write<V: Value>(
        _: &mut Self::Tx<'_>,
        var: &Self::Var<V>,
        value: V,
    ) -> Result<(), Self::Stop> {
        var.write(value)
    }
    fn retry<T>(_: &mut Self::Tx<'_>) -> Result<T, Self::Stop> {
        async_stm::retry()
    }
}

/// Charges no executor to a future that does not wait, as an `await` in a running task would not.
#[inline(always)]
fn finish<T>(future: impl Future<Output = T>) -> T {
    let mut future = pin!(future);
    match future.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
        Poll::Ready(value) => value,
        Poll::Pending => futures::executor::block_on(future),
    }
}

/// xstm takes each transaction as a type of its own, and cannot wait.
pub struct Xstm<V> {
    stm: xstm::Stm,
    vars: Vec<xstm::TVar<V>>,
}

/// Adds each amount to its variable.
struct Add<'a, V, const N: usize>([(&'a xstm::TVar<V>, u64); N]);
struct Sum<'a, V>(&'a [xstm::TVar<V>]);
struct Fill<'a, V>(&'a [xstm::TVar<V>], V);

impl<V: Value, const N: usize> xstm::Transaction for Add<'_, V, N> {
    type Output = ();

    fn atomically<'this: 'var, 'var>(
        &'this self,
        tx: &mut xstm::Context<'var>,
    ) -> Result<(), xstm::StmError> {
        self.0.iter().try_for_each(|&(var, amount)| {
            let balance = tx.read(var)?;
            tx.write(var, balance.plus(amount))
        })
    }
}

impl<V: Value> xstm::Transaction for Sum<'_, V> {
    type Output = u64;

    fn atomically<'this: 'var, 'var>(
        &'this self,
        tx: &mut xstm::Context<'var>,
    ) -> Result<u64, xstm::StmError> {
        self.0.iter().try_fold(0, |sum: u64, var| Ok(sum.plus(tx.read(var)?.number())))
    }
}

impl<V: Value> xstm::Transaction for Fill<'_, V> {
    type Output = ();

    fn atomically<'this: 'var, 'var>(
        &'this self,
        tx: &mut xstm::Context<'var>,
    ) -> Result<(), xstm::StmError> {
        self.0.iter().try_for_each(|var| tx.write(var, self.1))
    }
}

impl<V: Value> Accounts<V> for Xstm<V> {
    fn new(count: usize, balance: V) -> Self {
        Self { stm: xstm::Stm::new(), vars: (0..count).map(|_| xstm::TVar::new(balance)).collect() }
    }
    fn get(&self, at: usize) -> V {
        self.stm.atomically(self.vars[at].read())
    }
    fn add(&self, at: usize, amount: u64) {
        self.stm.atomically(Add([(&self.vars[at], amount)]));
    }
    fn transfer(&self, from: usize, to: usize, amount: u64) {
        self.stm
            .atomically(Add([(&self.vars[from], amount.wrapping_neg()), (&self.vars[to], amount)]));
    }
    fn sum(&self) -> u64 {
        self.stm.atomically(Sum(&self.vars))
    }
    fn fill(&self, balance: V) {
        self.stm.atomically(Fill(&self.vars, balance));
    }
}
