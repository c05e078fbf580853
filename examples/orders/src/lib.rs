//! An order service over HTTP and SQL, written as [`transactional`] and [`by_hand`]. Those are the
//! application code, and share all the rest. `docs/reference/orders.md` describes it.

pub mod by_hand;
pub mod client;
pub mod database;
pub mod gateway;
pub mod load;
pub mod order;
pub mod scratch;
pub mod server;
pub mod shop;
pub mod transactional;
