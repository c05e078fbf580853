//! What a thread allocates, and what it keeps between transactions.

#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use stm_core::{Itm, TVar, atomically, check, itm, pure};

thread_local! {
    static ALLOCATIONS: Cell<usize> = const { Cell::new(0) };
    static BYTES_HELD: Cell<isize> = const { Cell::new(0) };
}

struct Counting;

// SAFETY: every call goes to the system's allocator unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        BYTES_HELD.set(BYTES_HELD.get() + layout.size().cast_signed());
        // SAFETY: the caller's promises are the same.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        BYTES_HELD.set(BYTES_HELD.get() - layout.size().cast_signed());
        // SAFETY: the caller's promises are the same.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

#[test]
fn binds_do_not_allocate() {
    let count = TVar::new(0_u64);
    let action = itm! {
        for step in 0..4 {
            n <- count.read();
            more <- if step % 2 == 0 { return 1 } else { pure(2) };
            check(false).or_else(count.write(n + more));
        }
    };
    atomically(action).unwrap();
    let allocations = atomically(|tx| {
        let before = ALLOCATIONS.get();
        action(tx)?;
        Ok(ALLOCATIONS.get() - before)
    });
    assert_eq!((allocations.unwrap(), count.get()), (0, 12));
}

#[test]
fn a_thread_gives_back_the_log_of_a_huge_transaction_that_threw() {
    let vars: Vec<_> = (0..500_000_u64).map(TVar::new).collect();
    let before = BYTES_HELD.get();
    let thrown = atomically(|tx| {
        for var in &vars {
            tx.write(var, tx.read_ref(var)? + tx.read_ref(var)?)?;
        }
        tx.throw::<()>("never mind")
    });
    assert!(thrown.is_err());
    (0..1000).for_each(|_| atomically(vars[0].write(0)).unwrap());
    let kept = BYTES_HELD.get() - before;
    assert!(kept < 8 << 20, "{kept} bytes are kept");
}
