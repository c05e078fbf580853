//! Queues, maps and other shared structures for transactions.
//!
//! A transactional method takes the log first and gives a [`Step`](crate::Step), so any number of
//! them commit together. In an open transaction, call them inside `cx.isolated`. Every container is
//! a handle: a clone is cheap and means the same container.
//!
//! A transaction may be undone, so it gets a clone of each item. Wrap a value that is not `Clone`
//! in a [`Parcel`]. A container drops its own copy of an item as the transaction that removed it
//! ends, or with its last handle. A map may keep a removed key for longer.
//!
//! ```
//! use stm_core::atomically;
//! use stm_core::containers::{Queue, Semaphore};
//!
//! let (jobs, workers) = (Queue::bounded(8), Semaphore::new(2));
//! atomically(|tx| jobs.push(tx, "build"))?;
//! let job = atomically(|tx| {
//!     workers.acquire(tx)?;
//!     jobs.pop(tx)
//! })?;
//! assert_eq!(job, "build");
//! # Ok::<(), stm_core::Exception>(())
//! ```

/// `Clone` and `Debug` for a handle, which ask nothing of its items and read nothing.
macro_rules! handle {
    ($name:ident<$($item:ident),+>) => {
        impl<$($item),+> Clone for $name<$($item),+> {
            fn clone(&self) -> Self {
                Self(self.0.clone())
            }
        }

        impl<$($item),+> std::fmt::Debug for $name<$($item),+> {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.debug_struct(stringify!($name)).finish_non_exhaustive()
            }
        }
    };
}

#[macro_use]
mod map_methods;

mod array;
mod broadcast;
mod by_value;
mod counter;
mod cursor;
mod ends;
mod entry;
mod fanout;
mod lookouts;
mod map;
mod ord_map;
mod parcel;
pub(crate) mod permit;
mod priority_queue;
mod promise;
mod queue;
mod ranking;
mod rw_lock;
mod semaphore;
mod set;
mod slot;
mod spans;
mod store;
mod table;
mod tally;
mod timer;
mod tmvar;
mod trail;
mod tree;
mod visit;
mod watches;

pub use array::TArray;
pub use broadcast::{Broadcast, Subscriber};
pub use by_value::SendError;
pub use counter::{Counter, Sequence};
pub use map::TMap;
pub use ord_map::TOrdMap;
pub use parcel::Parcel;
pub use permit::Permit;
pub use priority_queue::TPriorityQueue;
pub use promise::Promise;
pub use queue::{Closed, Queue};
pub use rw_lock::TRwLock;
pub use semaphore::Semaphore;
pub use set::TSet;
pub use timer::Timer;
pub use tmvar::TMVar;

pub use crate::wait::line::Line;

/// As `get_or_init`, but racing callers each make a value. Making a variable reads the clock, where a
/// model checker may switch threads, and it could not switch back from one that waits for the cell.
#[inline]
fn get_or_make<T>(cell: &std::sync::OnceLock<T>, make: impl FnOnce() -> T) -> &T {
    cell.get().unwrap_or_else(|| {
        let made = make();
        cell.get_or_init(|| made)
    })
}
