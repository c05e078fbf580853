//! Tokio tasks that wait for a number to change.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Instant;

use stm_atm::TVar;
use tokio::sync::{Notify, watch};

use crate::cell::{
    Checked, Job, Timing, ensure, ensure_eq, join_all, on_runtime, on_tasks, one_thread,
    two_workers,
};

/// A shared number that starts at 0. Each task has a clone.
pub trait Signal: Clone + Send + 'static {
    fn new() -> Self;
    /// Waits until the number is `ready`, and adds `amount` unless that is 0. Gives what it found.
    fn add_when(
        &mut self,
        ready: impl Fn(u64) -> bool + Send + Sync,
        amount: u64,
    ) -> impl Future<Output = u64> + Send;
}

impl Signal for TVar<u64> {
    fn new() -> Self {
        Self::new(0)
    }
    async fn add_when(&mut self, ready: impl Fn(u64) -> bool + Send + Sync, amount: u64) -> u64 {
        let found = stm_async::atomically(|tx| {
            let found = tx.read(self)?;
            tx.check(ready(found))?;
            if amount > 0 {
                tx.write(self, found + amount)?;
            }
            Ok(found)
        });
        found.await.expect("nothing throws")
    }
}

#[cfg(feature = "peers")]
impl Signal for async_stm::TVar<u64> {
    fn new() -> Self {
        Self::new(0)
    }
    async fn add_when(&mut self, ready: impl Fn(u64) -> bool + Send + Sync, amount: u64) -> u64 {
        let found = async_stm::atomically(|| {
            let found = *self.read()?;
            async_stm::guard(ready(found))?;
            if amount > 0 {
                self.write(found + amount)?;
            }
            Ok(found)
        });
        found.await
    }
}

pub type Watch = (watch::Sender<u64>, watch::Receiver<u64>);

impl Signal for Watch {
    fn new() -> Self {
        watch::channel(0)
    }
    async fn add_when(&mut self, ready: impl Fn(u64) -> bool + Send + Sync, amount: u64) -> u64 {
        let found = *self.1.wait_for(|&number| ready(number)).await.expect("this holds a sender");
        if amount > 0 {
            self.0.send_replace(found + amount);
        }
        found
    }
}

/// One operation is a round trip, which is two passes. The job's size is the number of threads, 1 or 2.
pub fn turn<S: Signal>(job: Job) -> Checked<Timing> {
    let passes = S::new();
    let play = move |player: u64| {
        let mut passes = passes.clone();
        tokio::spawn(async move {
            let mut wrong = 0;
            for trip in 0..job.repeats {
                let found = passes.add_when(|count| count % 2 == player, 1).await;
                wrong += u64::from(found + job.fault != 2 * trip + player);
            }
            wrong
        })
    };
    let runtime = if job.size == 1 { one_thread() } else { two_workers() };
    let (elapsed, wrong) = on_runtime(runtime, async move {
        let start = Instant::now();
        let wrong = join_all(vec![play(0), play(1)]).await;
        (start.elapsed(), wrong)
    });
    ensure_eq("the number of passes out of turn", wrong.iter().sum::<u64>(), 0)?;
    Ok(Timing { elapsed, operations: job.repeats })
}

/// Spawns the tasks, opens a gate when every one has found it shut, and joins them. All is timed.
pub fn release<S: Signal>(job: Job) -> Checked<Timing> {
    const OPEN: u64 = 7;
    let (elapsed, result) = on_tasks(async move {
        for _ in 0..job.repeats {
            let mut gate = S::new();
            let crowd = Arc::new((AtomicUsize::new(0), Notify::new()));
            let wait = |_| {
                let (mut gate, crowd) = (gate.clone(), crowd.clone());
                tokio::spawn(async move {
                    let (has_looked, (lookers, all_looked)) = (AtomicBool::new(false), &*crowd);
                    let is_open = |state| {
                        if !has_looked.swap(true, Relaxed)
                            && lookers.fetch_add(1, Relaxed) + 1 == job.size
                        {
                            all_looked.notify_one();
                        }
                        state != 0
                    };
                    gate.add_when(is_open, 0).await
                })
            };
            let waiters = (0..job.size).map(wait).collect();
            crowd.1.notified().await;
            gate.add_when(|_| true, OPEN + job.fault).await;
            let seen = join_all(waiters).await;
            ensure(seen.iter().all(|&state| state == OPEN), "a task did not see the gate open")?;
        }
        Ok(())
    });
    result.map(|()| job.took(elapsed))
}
