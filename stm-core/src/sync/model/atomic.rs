//! Atomics that let an [`Usher`] act around each access.

use super::thread::{Usher, raw};
use crate::sync::Ordering;

macro_rules! atomic {
    ($name:ident, $type:ty, $($update:ident),*) => {
        /// As in the standard library.
        #[derive(Debug, Default)]
        pub struct $name(raw::$name, Usher);

        #[allow(missing_docs)]
        impl $name {
            pub fn new(value: $type) -> Self {
                Self(raw::$name::new(value), Usher::default())
            }

            pub fn load(&self, order: Ordering) -> $type {
                self.1.before_access(order);
                let value = self.0.load(order);
                self.1.after_load();
                value
            }

            pub fn store(&self, value: $type, order: Ordering) {
                self.1.before_access(order);
                self.0.store(value, order);
            }

            pub fn compare_exchange(
                &self,
                from: $type,
                to: $type,
                success: Ordering,
                failure: Ordering,
            ) -> Result<$type, $type> {
                self.1.before_access(success);
                self.0.compare_exchange(from, to, success, failure)
            }

            pub fn fetch_update(
                &self,
                success: Ordering,
                failure: Ordering,
                change: impl FnMut($type) -> Option<$type>,
            ) -> Result<$type, $type> {
                self.1.before_access(success);
                self.0.fetch_update(success, failure, change)
            }

            $(pub fn $update(&self, value: $type, order: Ordering) -> $type {
                self.1.before_access(order);
                self.0.$update(value, order)
            })*
        }
    };
}

atomic!(AtomicBool, bool, swap, fetch_or, fetch_and);
atomic!(AtomicU32, u32, swap, fetch_add, fetch_sub, fetch_max);
atomic!(AtomicU64, u64, swap, fetch_add, fetch_sub, fetch_max);
atomic!(AtomicUsize, usize, swap, fetch_add, fetch_sub, fetch_max);
