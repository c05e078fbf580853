//! Garbage must not pile up when every thread exits before it has filled a batch. This test has a
//! process to itself, because any busy thread would collect for the others.

use std::sync::Arc;

use stm_core::{TVar, atomically};
use stm_test_support::watched;

#[test]
fn values_replaced_by_short_lived_threads_are_dropped() {
    let value = Arc::new(());
    let var = TVar::new(value.clone());
    for _ in 0..1000 {
        let write = var.write(value.clone());
        watched(move || atomically(write).unwrap());
    }
    let backlog = Arc::strong_count(&value) - 2;
    assert!(backlog < 50, "{backlog} replaced values are still alive");
}
