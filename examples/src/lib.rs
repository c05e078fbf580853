//! Example programs for stm-atm.

#![forbid(unsafe_code)]
