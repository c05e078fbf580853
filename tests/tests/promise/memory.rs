//! The memory of a burst is given back. The allocator counts for the whole process, so each test runs
//! in one of its own.

use std::alloc::System;
use std::time::Duration;

use stats_alloc::{INSTRUMENTED_SYSTEM, StatsAlloc};
use stm_async::{atomic, serve};
use stm_atm::Atm;
use stm_test_support::{in_own_process, watched};
use stm_tests::Event;
use tokio::runtime::Builder;
use tokio::time::sleep;

use crate::waits::{PLACES, Partners, Way, service};

#[global_allocator]
static ALLOCATOR: &StatsAlloc<System> = &INSTRUMENTED_SYSTEM;

const CALLERS: usize = 10_000;
/// This leaves room for bounded pools and tokio's queue, but not for a record of each caller.
const MOST_BYTES_KEPT: usize = 100 * CALLERS;

fn bytes_held() -> usize {
    let stats = ALLOCATOR.stats();
    stats.bytes_allocated.saturating_sub(stats.bytes_deallocated)
}

async fn burst(way: Way) {
    let (mut partners, gate) = (Partners::new(), Event::pending());
    let pass_gate = Atm::new(async move |_| {
        gate.wait().await;
        Ok(())
    });
    let call = partners.route(way)(pass_gate);
    tokio::spawn(serve(service(partners.service, PLACES)));
    for turn in partners.turns {
        tokio::spawn(async move {
            loop {
                atomic(&turn).await.unwrap();
            }
        });
    }
    let before = bytes_held();
    let callers: Vec<_> = (0..CALLERS).map(|_| tokio::spawn(atomic(call.clone()))).collect();
    // A paused clock moves only when every task waits, so all the callers have queued after this.
    sleep(Duration::from_millis(1)).await;
    gate.fire();
    for caller in callers {
        caller.await.unwrap().unwrap();
    }
    sleep(Duration::from_secs(1)).await;
    // The harness shows this if the watchdog ends the test.
    println!("{} bytes are kept after the burst", bytes_held().saturating_sub(before));
    // The library frees some garbage on a thread of its own, and no event tells when it has.
    while bytes_held() > before + MOST_BYTES_KEPT {
        std::thread::sleep(Duration::from_millis(10));
        sleep(Duration::from_millis(10)).await;
    }
}

fn is_given_back(way: Way) {
    in_own_process(|| {
        let runtime = Builder::new_current_thread().enable_time().start_paused(true).build();
        watched(move || runtime.unwrap().block_on(burst(way)));
    });
}

#[test]
fn after_a_burst_at_a_service() {
    is_given_back(Way::Service);
}

#[test]
fn after_a_burst_at_loops() {
    is_given_back(Way::ServeLoop);
}

#[test]
fn after_a_burst_at_a_semaphore() {
    is_given_back(Way::Permit);
}
