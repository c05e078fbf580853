//! Transactional variables and isolated transactions.
//!
//! This is the core of `stm-atm`, which re-exports all of it and adds transactions that interact.
//! Start with [`atomically`], [`TVar`] and [`Tx`].

#[doc(hidden)]
#[path = "tx/notation.rs"]
pub mod __itm;
pub mod containers;
pub mod diagnostics;
mod error;
mod options;
mod parts;
mod raw;
#[doc(hidden)]
pub mod seam;
mod sync;
mod tx;
mod wait;

pub use error::{Exception, Misuse, Step, Stop};
pub use options::{CancelToken, Options, Preference};
pub use tx::Tx;
pub use tx::itm::{BoxItm, Itm, check, choice, itm, new_var, pure, retry, sequence, throw};
pub use tx::read_only::{Moment, read_only};
pub use tx::run::{atomically, atomically_with};
pub use tx::tvar::{ATVar, TVar};
