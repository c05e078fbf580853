//! The core and the open engine under loom: every schedule within a bound on preemptions, with weak memory.

#![cfg(stm_loom)]

mod clock;
mod open;
mod orderings;
mod publication;
mod reclamation;
mod version_lock;
mod waking;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use stm_core::seam::sync::execute;
use stm_model_check::{beside, commit, zeros};
use stm_test_support::setting;

fn preemptions() -> usize {
    setting("STM_PREEMPTIONS", 2) as usize
}

fn check(model: fn()) {
    check_within(preemptions(), model);
}

fn check_within(preemptions: usize, model: impl Fn() + Send + Sync + 'static) {
    let mut loom = loom::model::Builder::new();
    loom.preemption_bound = Some(preemptions);
    loom.max_branches = 10_000;
    let executions = Arc::new(AtomicU64::new(0));
    let counter = executions.clone();
    loom.check(move || {
        counter.fetch_add(1, Ordering::Relaxed);
        execute(&model);
    });
    let executions = executions.load(Ordering::Relaxed);
    assert!(executions > 1, "loom found no race, so the model checks nothing");
    println!("{executions} executions");
}
