//! Atomics that let the checker's thread module act around each access.

use super::thread::{after_load, before_access, raw};
use crate::sync::Ordering;

macro_rules! atomic {
    ($name:ident, $type:ty, $($update:ident),*) => {
        /// As in the standard library.
        #[derive(Debug, Default)]
        pub struct $name(raw::$name);

        #[allow(missing_docs)]
        impl $name {
            pub fn new(value: $type) -> Self {
                Self(raw::$name::new(value))
            }

            pub fn load(&self, order: Ordering) -> $type {
                before_access(order);
                let value = self.0.load(order);
                after_load();
                value
            }

            pub fn store(&self, value: $type, order: Ordering) {
                before_access(order);
                self.0.store(value, order);
            }

            pub fn compare_exchange(
                &self,
                from: $type,
                to: $type,
                success: Ordering,
                failure: Ordering,
            ) -> Result<$type, $type> {
                before_access(success);
                self.0.compare_exchange(from, to, success, failure)
            }

            pub fn fetch_update(
                &self,
                success: Ordering,
                failure: Ordering,
                change: impl FnMut($type) -> Option<$type>,
            ) -> Result<$type, $type> {
                before_access(success);
                self.0.fetch_update(success, failure, change)
            }

            $(pub fn $update(&self, value: $type, order: Ordering) -> $type {
                before_access(order);
                self.0.$update(value, order)
            })*
        }
    };
}

atomic!(AtomicBool, bool, swap, fetch_or, fetch_and);
atomic!(AtomicU32, u32, swap, fetch_add, fetch_sub, fetch_max);
atomic!(AtomicU64, u64, swap, fetch_add, fetch_sub, fetch_max);
atomic!(AtomicUsize, usize, swap, fetch_add, fetch_sub, fetch_max);
