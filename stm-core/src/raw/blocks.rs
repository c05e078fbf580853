//! Boxes for values, with a few freed ones kept for reuse.
//!
//! Each write of a boxed value allocates, and garbage is freed in batches, which overflow the caches
//! of common allocators.

use std::alloc::{Layout, dealloc};
use std::cell::Cell;
use std::ptr::{self, NonNull};

const WORD: usize = size_of::<u64>();
/// Values of up to this many words are pooled.
const SIZES: usize = 16;
/// Blocks of each size that a thread keeps. Few in debug builds, so that memory checkers see frees.
const KEPT: usize = if cfg!(debug_assertions) { 2 } else { 1024 };

/// A stack of free blocks of one layout, each of which starts with the address of the next.
struct Shelf {
    top: Cell<*mut u8>,
    count: Cell<usize>,
}

struct Shelves([Shelf; SIZES]);

// Not the shim's: a model's threads may share these, since nothing here lets another one run.
std::thread_local! {
    static SHELVES: Shelves = const {
        Shelves([const { Shelf { top: Cell::new(ptr::null_mut()), count: Cell::new(0) } }; SIZES])
    };
}

/// The shelf whose layout is exactly that of `T`.
const fn shelf_of<T>() -> Option<usize> {
    let words = size_of::<T>() / WORD;
    if align_of::<T>() == WORD && 0 < words && words <= SIZES { Some(words - 1) } else { None }
}

impl Shelf {
    #[inline]
    fn take(&self) -> Option<NonNull<u8>> {
        let block = NonNull::new(self.top.get())?;
        // SAFETY: `put` wrote an address at the start of the block, which the shelf owns.
        self.top.set(unsafe { block.cast::<*mut u8>().read() });
        self.count.set(self.count.get() - 1);
        Some(block)
    }

    /// False if the shelf is full.
    ///
    /// # Safety
    /// The caller owns `block`, which has this shelf's layout, and gives it up on `true`.
    #[inline]
    unsafe fn put(&self, block: *mut u8) -> bool {
        let has_room = self.count.get() < KEPT;
        if has_room {
            // SAFETY: the block is aligned to a word, and at least one long.
            unsafe { block.cast::<*mut u8>().write(self.top.replace(block)) };
            self.count.set(self.count.get() + 1);
        }
        has_room
    }
}

impl Drop for Shelves {
    fn drop(&mut self) {
        for (at, shelf) in self.0.iter().enumerate() {
            let layout = Layout::from_size_align((at + 1) * WORD, WORD).expect("it is small");
            while let Some(block) = shelf.take() {
                // SAFETY: the block came from a box with the shelf's layout.
                unsafe { dealloc(block.as_ptr(), layout) };
            }
        }
    }
}

/// As `Box::into_raw(Box::new(value))`.
#[inline]
pub(super) fn boxed<T>(value: T) -> *mut T {
    let reused = shelf_of::<T>().and_then(|at| SHELVES.try_with(|all| all.0[at].take()).ok()?);
    let Some(block) = reused else { return Box::into_raw(Box::new(value)) };
    // SAFETY: the block is free, and has the layout of `T`.
    unsafe { block.cast().write(value) };
    block.cast().as_ptr()
}

/// As `drop(Box::from_raw(value))`.
///
/// # Safety
/// The caller gives up `value`, which came from [`boxed`].
#[inline]
pub(super) unsafe fn free<T>(value: *mut T) {
    let Some(at) = shelf_of::<T>() else {
        // SAFETY: a value without a shelf was simply boxed.
        return drop(unsafe { Box::from_raw(value) });
    };
    // SAFETY: the value is dropped once, in place. If that panics, its block is leaked. Otherwise
    // the block is empty, and has the layout of `T`, which is the shelf's.
    unsafe {
        value.drop_in_place();
        if SHELVES.try_with(|all| all.0[at].put(value.cast())) != Ok(true) {
            dealloc(value.cast(), Layout::new::<T>());
        }
    }
}
