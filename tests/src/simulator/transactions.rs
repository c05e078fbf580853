//! The runners for simulated tasks.
//!
//! Those of `stm-async` would put forks on real threads, where time is not virtual.

use stm_atm::meetings::Service;
use stm_atm::open_seam::{run_open, run_service};
use stm_atm::seam::{Host, run_plain_on};
use stm_atm::{Atm, Itm, Options};
use stm_check::executor::spawn as spawn_fork;

use super::{Simulator, Task};
use crate::Outcome;

/// Runs an open transaction, whose forks become tasks of this thread's simulator.
pub async fn atomic<T: 'static>(options: &Options, action: Atm<'static, T>) -> Outcome<T> {
    run_open(options, action, spawn_fork).await
}

/// Runs a plain transaction.
pub async fn atomically<T>(options: &Options, action: impl Itm<T>) -> Outcome<T> {
    run_plain_on(options, action, Host::spawning(spawn_fork), std::panic::Location::caller()).await
}

impl Simulator {
    /// Starts an open transaction as a task.
    pub fn open<T: 'static>(&self, action: Atm<'static, T>) -> Task<Outcome<T>> {
        self.open_with(|options| options, action)
    }

    /// [`open`](Self::open), with other options.
    pub fn open_with<T: 'static>(
        &self,
        change: impl FnOnce(Options) -> Options + 'static,
        action: Atm<'static, T>,
    ) -> Task<Outcome<T>> {
        self.spawn(async |options| atomic(&change(options), action).await)
    }

    /// Starts a service as a task.
    pub fn service(&self, service: Service) -> Task<Outcome<()>> {
        self.spawn(async |options| {
            run_service(options, service, Host::spawning(spawn_fork), None).await
        })
    }

    /// Starts a plain transaction as a task.
    pub fn plain<T: 'static>(&self, action: impl Itm<T> + 'static) -> Task<Outcome<T>> {
        self.spawn(async |options| atomically(&options, action).await)
    }

    /// Runs until the transaction has ended. It must commit.
    #[track_caller]
    pub fn commit<T>(&self, task: Task<Outcome<T>>) -> T {
        self.join(task).expect("the transaction commits")
    }

    /// Starts whatever `tasks` yields, and then runs until each has committed.
    pub fn commit_all<T>(&self, tasks: impl IntoIterator<Item = Task<Outcome<T>>>) -> Vec<T> {
        self.join_all(tasks).into_iter().map(|end| end.expect("each commits")).collect()
    }
}
