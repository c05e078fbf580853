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
                self.1.before_access();
                let mut value = self.0.load(order);
                if self.1.is_too_old(value as u64, order) {
                    // This fails, so it only reads, and what it reads is the latest value.
                    let latest = self.0.compare_exchange(value, value, order, order);
                    value = latest.unwrap_or_else(|latest| latest);
                }
                self.1.after_load();
                value
            }

            pub fn store(&self, value: $type, order: Ordering) {
                self.1.before_access();
                self.0.store(value, order);
                self.1.after_write(value as u64, order);
            }

            pub fn compare_exchange(
                &self,
                from: $type,
                to: $type,
                success: Ordering,
                failure: Ordering,
            ) -> Result<$type, $type> {
                self.1.before_access();
                let result = self.0.compare_exchange(from, to, success, failure);
                result.inspect(|_| self.1.after_write(to as u64, success))
            }

            pub fn fetch_update(
                &self,
                success: Ordering,
                failure: Ordering,
                mut change: impl FnMut($type) -> Option<$type>,
            ) -> Result<$type, $type> {
                let mut old = self.load(failure);
                while let Some(new) = change(old) {
                    match self.compare_exchange(old, new, success, failure) {
                        Ok(_) => return Ok(old),
                        Err(changed) => old = changed,
                    }
                }
                Err(old)
            }

            $(pub fn $update(&self, value: $type, order: Ordering) -> $type {
                self.1.before_access();
                let old = self.0.$update(value, order);
                let new = std::sync::atomic::$name::new(old);
                new.$update(value, Ordering::Relaxed);
                self.1.after_write(new.into_inner() as u64, order);
                old
            })*
        }
    };
}

atomic!(AtomicBool, bool, swap, fetch_or, fetch_and);
atomic!(AtomicU32, u32, swap, fetch_add, fetch_sub, fetch_max);
atomic!(AtomicU64, u64, swap, fetch_add, fetch_sub, fetch_max, fetch_or, fetch_and);
atomic!(AtomicUsize, usize, swap, fetch_add, fetch_sub, fetch_max);
