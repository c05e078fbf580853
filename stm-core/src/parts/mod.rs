//! Variables that open transactions claim by the part: permits, messages and the terms of a sum.
//!
//! To a plain transaction such a *pool* is a variable like any other. A step of an open transaction
//! never writes it. The step sees the committed value plus the shares of the groups in its [`Broker`],
//! and keeps what it has put in and taken out in a [`Purse`]. The engine writes the variable when the
//! group commits.

mod bundle;
mod dealer;
mod journal;
mod mailbag;
mod messages;
mod pool;
mod stock;
mod view;

pub use bundle::Bundle;
pub use dealer::{Places, eagerly, glance};
pub(crate) use journal::Journal;
pub use journal::{Closing, Draw, Drawn, Purse};
pub use mailbag::Messages;
pub use messages::Message;
pub use pool::Pool;
pub use stock::Stock;
pub use view::{Bookmark, Broker, Found, Giver, Seek, Source};
