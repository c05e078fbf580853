//! Ways for transactions to meet, which isolated transactions cannot express.
//!
//! Those who meet commit as one, or not at all. A meeting is an [`Atm`](crate::Atm): run it with
//! [`atomic`](crate::atomic), or with `cx.run` as part of a larger transaction. Every type here is a
//! handle: a clone is cheap and means the same meeting place.
//!
//! ```
//! use stm_atm::meetings::Channel;
//! use stm_atm::atomic;
//!
//! let (input, output) = (Channel::new(), Channel::new());
//! std::thread::scope(|scope| {
//!     scope.spawn(|| atomic(input.send(21)).unwrap());
//!     // Takes a number only if someone takes its double.
//!     scope.spawn(|| atomic(input.recv().and_then(|n| output.send(2 * n))).unwrap());
//!     assert_eq!(atomic(output.recv()).unwrap(), 42);
//! });
//! ```
//!
//! # Cancel safety
//! A transaction that times out, is cancelled or throws has met nobody, and its partners go on
//! waiting. If only the future of a `cx.run` is dropped and its transaction goes on, a receive has taken
//! nothing and a call is undone. A send or a seat is withdrawn, unless a partner has taken it already.

pub(crate) mod board;
mod channel;
mod rendezvous;
mod select;
mod spawn;

pub use channel::Channel;
pub use rendezvous::{Barrier, Exchanger, Rendezvous};
pub use select::Select;
pub use spawn::{JoinHandle, spawn};

pub use crate::service::Service;
pub use crate::service::admission::Overloaded;
pub use crate::service::closing::{AnyEndpoint, close_together};
pub use crate::service::endpoint::Endpoint;
