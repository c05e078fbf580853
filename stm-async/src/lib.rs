//! Await stm-atm transactions on any executor.

#![forbid(unsafe_code)]
