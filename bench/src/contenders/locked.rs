//! The baseline: every account under one mutex.

use parking_lot::Mutex;

use super::{Accounts, Value};

pub struct Locked<V>(Mutex<Vec<V>>);

impl<V: Value> Accounts<V> for Locked<V> {
    fn new(count: usize, balance: V) -> Self {
        Self(Mutex::new(vec![balance; count]))
    }
    fn get(&self, at: usize) -> V {
        self.0.lock()[at]
    }
    fn add(&self, at: usize, amount: u64) {
        let balance = &mut self.0.lock()[at];
        *balance = balance.plus(amount);
    }
    fn transfer(&self, from: usize, to: usize, amount: u64) {
        let mut balances = self.0.lock();
        balances[from] = balances[from].plus(amount.wrapping_neg());
        balances[to] = balances[to].plus(amount);
    }
    fn sum(&self) -> u64 {
        self.0.lock().iter().fold(0, |sum: u64, balance| sum.plus(balance.number()))
    }
    fn fill(&self, balance: V) {
        self.0.lock().fill(balance);
    }
}
