//! Commits SQLite and PostgreSQL together with [`stm_atm`] transactions.
//!
//! Any participant adds [`Statement`]s. When its group has nothing left to run, they are run in one database
//! transaction, and memory commits only if that does. A lost reply or a restart of the database changes
//! nothing in that.
//!
//! ```
//! use stm_atm::TVar;
//! use stm_sql::Database;
//!
//! # futures::executor::block_on(async {
//! let db = Database::open("sqlite::memory:", "box-office").await?;
//! let create = db.statement("CREATE TABLE tickets (seat BIGINT PRIMARY KEY, buyer TEXT)");
//! stm_async::atomically(|tx| create.clone().add_to(tx)).await?;
//!
//! let takings = TVar::new(0);
//! let sell = async |seat: i64, buyer: &'static str| {
//!     stm_async::atomically(|tx| {
//!         tx.modify(&takings, |sum| sum + 20)?;
//!         db.statement("INSERT INTO tickets VALUES ($1, $2)").bind(seat).bind(buyer).add_to(tx)
//!     })
//!     .await
//! };
//! sell(7, "Ada").await?;
//! assert!(sell(7, "Grace").await.unwrap_err().is::<stm_sql::sqlx::Error>());
//! assert_eq!(takings.get(), 20);
//! # Ok::<(), Box<dyn std::error::Error>>(()) }).unwrap();
//! ```
//!
//! Statements give no rows. To restore memory at the start, open the [`Database`] first, and then read with a
//! connection of your own from [`sqlx`].

#![forbid(unsafe_code)]

mod batch;
mod database;
mod error;
mod members;
mod query;
mod session;
mod statement;
mod table;
mod writer;

pub use database::Database;
pub use error::Error;
pub use sqlx;
pub use statement::{Log, Statement};
