//! Ways to wait that serve threads and tasks alike. Wakers are cloned, woken and dropped outside
//! every lock here.

pub mod clock;
mod host;
mod latch;
mod limits;
mod park;
mod timer;

pub use host::{Clock, Host, Runtime, Spawn};
pub(crate) use latch::{Latch, Listener};
pub(crate) use limits::Limited;
pub use limits::Limits;
pub use park::block_on;
pub use timer::Alarm;
