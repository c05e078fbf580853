//! Containers in steady use keep their memory flat. One test, because the count is the process's.

#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use stm_core::containers::{Broadcast, Queue, TMap, Timer};
use stm_core::{Step, Tx, atomically};

struct Counting;

static LIVE_BYTES: AtomicUsize = AtomicUsize::new(0);

// SAFETY: every call is passed on to the system allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        LIVE_BYTES.fetch_add(layout.size(), Ordering::Relaxed);
        // SAFETY: the caller's promise.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        LIVE_BYTES.fetch_sub(layout.size(), Ordering::Relaxed);
        // SAFETY: the caller's promise.
        unsafe { System.dealloc(block, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// Fails if the rounds keep as little as 8 bytes each.
fn stays_flat<T>(what: &str, round: impl Fn(&Tx, usize) -> Step<T>) {
    const ROUNDS: usize = 100_000;
    let before = LIVE_BYTES.load(Ordering::Relaxed);
    for number in 0..ROUNDS {
        atomically(|tx| round(tx, number)).unwrap();
    }
    let growth = LIVE_BYTES.load(Ordering::Relaxed).saturating_sub(before);
    assert!(growth < 8 * ROUNDS, "{what} kept {growth} bytes");
}

#[test]
fn memory_stays_flat() {
    let map = TMap::<usize, String>::new();
    stays_flat("absent keys", |tx, key| map.get(tx, &key));
    stays_flat("removed keys", |tx, key| {
        map.insert(tx, key + 1, key.to_string())?;
        map.remove(tx, &key)
    });
    let scanned = TMap::<usize, ()>::new();
    stays_flat("absent keys under a scan", |tx, key| {
        scanned.len(tx)?;
        scanned.get(tx, &key)
    });
    for queue in [Queue::unbounded(), Queue::bounded(usize::MAX)] {
        stays_flat("a queue", |tx, item| queue.push(tx, item).and_then(|()| queue.pop(tx)));
    }
    let channel = Broadcast::new();
    stays_flat("a channel with no subscribers", |tx, item| channel.push(tx, item));
    stays_flat("dropped timers", |tx, _| Timer::after(Duration::from_secs(3_600)).has_fired(tx));
}
