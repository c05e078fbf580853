//! Opacity checking, a reference machine and generated programs for stm-atm.

#![forbid(unsafe_code)]

#[doc(hidden)]
pub mod executor;
pub mod explorer;
pub mod generate;
pub mod history;
pub mod litmus;
pub mod models;
pub mod opacity;
mod parse_error;
pub mod properties;
pub mod real;
pub mod record;
pub mod reference;
pub mod schedules;

pub use parse_error::ParseError;
