//! What each version of the service is given, and what it must do.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use stm_sql::Database;
/// The test under the explorer has its own, as it has its own [`Outside`].
pub use tokio::task::JoinSet as Tasks;

use crate::gateway::Gateway;
use crate::order::{Failure, Order};

/// What the services keep in memory. It can be worked out from the database.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Books {
    /// Units left of each item.
    pub stock: Vec<usize>,
    /// Cents left to each customer.
    pub credit: Vec<usize>,
    pub takings: i64,
    /// Parcels that the courier can still take.
    pub slots: usize,
}

/// The orders that were placed before this start.
pub struct History {
    /// The tracking number of each reference.
    pub placed: HashMap<String, u64>,
    pub next_tracking: u64,
}

/// What lies outside memory.
pub struct Outside {
    /// It keeps a second process out, for the hand-written version too.
    pub db: Database,
    pub url: String,
    pub gateway: Gateway,
    /// Counts the times that an order had to start again.
    pub reruns: Arc<AtomicU64>,
}

pub trait Shop: Send + Sync + Sized + 'static {
    /// Starts the stock, payment and shipping services.
    fn open(books: Books, history: History, outside: Outside) -> Self;

    /// Places all of a checked order or none of it, even if the future is dropped. Gives its
    /// tracking number.
    fn place(&self, order: Arc<Order>) -> impl Future<Output = Result<u64, Failure>> + Send;

    /// Waits for the orders under way, and stops the services.
    fn close(self) -> impl Future<Output = anyhow::Result<Books>> + Send;
}
