//! A synchronous channel built from shared variables, held to an abstract synchronous channel.
//!
//! The protocol is the handshake of Berg, Göthel, Danziger and Glesner. [`check`] explores it, and
//! [`check_run`] holds a recorded run of any channel to the same abstract one.
//!
//! ```
//! use stm_check::models::handshake::{Fault, Protocol, Role, Workload, check};
//!
//! let workload = Workload::new(2, 2, 1, 1)?;
//! assert!(check(&Protocol::published(), workload, 100_000)?.violation.is_none());
//!
//! let forgetful = Protocol::published().without(Role::Send, 3)?;
//! let violation = check(&forgetful, workload, 100_000)?.violation.unwrap();
//! assert!(matches!(violation.fault, Fault::Trace { value: 0, .. }));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod channel;
mod machine;
mod protocol;
mod recorded;
mod refinement;

pub use channel::Transfer;
pub use machine::{Step, Workload};
pub use protocol::{Protocol, Role};
pub use recorded::{Event, RunViolation, check_run};
pub use refinement::{Fault, Report, Violation, check};

/// A line or a size that the model does not have.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{what} must be from {least} to {most}, not {given}")]
pub struct OutOfRange {
    what: &'static str,
    least: usize,
    most: usize,
    given: usize,
}

fn in_range(what: &'static str, given: usize, least: usize, most: u8) -> Result<u8, OutOfRange> {
    let error = OutOfRange { what, least, most: most.into(), given };
    u8::try_from(given).ok().filter(|&small| least <= given && small <= most).ok_or(error)
}
