//! Ways to wait that serve threads and tasks alike. Wakers are cloned, woken and dropped outside
//! every lock here.

mod host;
mod limits;
pub(crate) mod line;
mod park;
pub(crate) mod standing;
mod timer;

pub use crate::raw::clock;
pub(crate) use crate::raw::latch::{Latch, Listener};
pub use host::{Clock, Host, Runtime, Spawn};
pub(crate) use limits::Limited;
pub use limits::Limits;
pub use park::block_on;
pub use timer::Alarm;
