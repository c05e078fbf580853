//! Tests across the stm-atm crates.

#![forbid(unsafe_code)]
