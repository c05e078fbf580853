//! Join patterns: take messages from several mailboxes, and send to others, all at once.
//!
//! These are the encodings of the calculus ATCCS. They are isolated actions, so they run under
//! [`atomically`](crate::atomically) or as a step of an open transaction.
//!
//! ```
//! use stm_atm::atomically;
//! use stm_atm::joins::Mailbox;
//!
//! let (orders, cooks, meals) = (Mailbox::new(), Mailbox::new(), Mailbox::new());
//! let cook = (orders.input().and(cooks.input()))
//!     .emit(&meals, |(dish, cook)| format!("{dish} by {cook}"));
//! atomically(|tx| {
//!     orders.put(tx, "soup")?;
//!     cooks.put(tx, "the chef")
//! })?;
//! atomically(|tx| cook.fire(tx))?;
//! assert_eq!(atomically(|tx| meals.take(tx))?, "soup by the chef");
//! # Ok::<(), stm_atm::Exception>(())
//! ```

mod definition;
mod mailbox;
mod pattern;

pub use definition::Definition;
pub use mailbox::Mailbox;
pub use pattern::Pattern;
