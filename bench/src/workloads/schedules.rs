//! The explorer of schedules, on transactions of three steps.

use std::time::Instant;

use futures::future::join_all;
use stm_atm::{Atm, Options, TVar};
use stm_check::schedules::Explorer;

use crate::cell::{Checked, Job, Timing, WRONG_RESULT, ensure};

const STEPS: u64 = 3;

/// Exhausts `job.size` transactions that all count on one variable, so that no two steps commute. They
/// merge on conflict, which allows every order of their steps.
pub fn exhaust(job: Job) -> Checked<Timing> {
    let options = Options::new().merge_on_conflict();
    let test = async |_| {
        let counter = TVar::new(job.fault);
        let count = Atm::new(async |cx| {
            for _ in 0..STEPS {
                cx.isolated(counter.modify(|n| n + 1)).await?;
            }
            Ok(())
        });
        join_all((0..job.size).map(|_| stm_async::atomic_with(&options, &count))).await;
        assert_eq!(counter.get(), STEPS * job.size as u64, "{WRONG_RESULT}: the count");
    };
    let (start, mut operations) = (Instant::now(), 0);
    for _ in 0..job.repeats {
        let report = Explorer::new().explore(test).map_err(|failure| failure.to_string())?;
        ensure(report.is_exhaustive, "some schedules were left out")?;
        operations += report.schedules;
    }
    Ok(Timing { elapsed: start.elapsed(), operations })
}

/// The same steps as tasks under shuttle's depth-first search, each step under a mutex.
#[cfg(feature = "peers")]
pub fn exhaust_on_shuttle(job: Job) -> Checked<Timing> {
    use shuttle::future::{block_on, spawn};
    use shuttle::scheduler::DfsScheduler;
    use shuttle::sync::{Arc, Mutex};

    /// It has far more schedules, since it has no reduction, and their rate is all that is measured.
    const SCHEDULES: usize = 5_000;

    let test = move || {
        let counter = Arc::new(Mutex::new(job.fault));
        let count = |_| {
            let counter = counter.clone();
            spawn(
                async move { (0..STEPS).for_each(|_| *counter.lock().expect("it is sound") += 1) },
            )
        };
        block_on(join_all((0..job.size).map(count)));
        let count = *counter.lock().expect("it is sound");
        assert_eq!(count, STEPS * job.size as u64, "{WRONG_RESULT}: the count");
    };
    let (start, mut operations) = (Instant::now(), 0);
    for _ in 0..job.repeats {
        let runner =
            shuttle::Runner::new(DfsScheduler::new(Some(SCHEDULES), false), Default::default());
        operations += runner.run(test) as u64;
    }
    Ok(Timing { elapsed: start.elapsed(), operations })
}
