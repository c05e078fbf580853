//! Runs mostly wait, on timers and on each other, so many go at once.

use std::ops::Range;
use std::sync::{Mutex, OnceLock};
use std::thread;

/// Calls `work` for each seed on up to `jobs` threads, until one call fails.
pub(crate) fn for_each_seed<E: Send + Sync>(
    seeds: Range<u64>,
    jobs: usize,
    work: impl Fn(u64) -> Result<(), E> + Sync,
) -> Result<(), E> {
    let jobs = jobs.min(seeds.size_hint().0);
    let (seeds, failure) = (Mutex::new(seeds), OnceLock::new());
    let next = || seeds.lock().expect("a range does not panic").next();
    let serve = || {
        while let Some(seed) = next().filter(|_| failure.get().is_none()) {
            if let Err(error) = work(seed) {
                failure.get_or_init(|| error);
            }
        }
    };
    thread::scope(|scope| {
        // If the system refuses a thread, the others do its share.
        (1..jobs).for_each(|_| drop(thread::Builder::new().spawn_scoped(scope, serve)));
        serve();
    });
    failure.into_inner().map_or(Ok(()), Err)
}
