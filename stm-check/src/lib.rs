//! Opacity checking, a reference machine and generated programs for stm-atm.

#![forbid(unsafe_code)]

pub mod explorer;
pub mod litmus;
pub mod reference;
