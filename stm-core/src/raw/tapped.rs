//! The end of a recorded plain attempt, as its tape has it.

use super::cell::version_after;
use super::writes::Write;
use crate::raw::tape::{self, Fate, Install, Tap, Var, Written};

fn written(write: &Write) -> Written {
    let serial = write.bits().map(|_| tape::next_serial());
    Written { var: Var::of(write.cell()), write: serial, is_fresh: write.fresh }
}

/// The writes are locked, and are about to be published with `clock`.
#[cold]
pub(super) fn commit(tap: &Tap, writes: &[Write], clock: u64) {
    let noted: Vec<Written> = writes.iter().map(written).collect();
    let installs = writes.iter().zip(&noted).filter_map(|(write, noted)| {
        let version = version_after(write.before, clock);
        Some(Install { var: noted.var.clone(), write: noted.write?, version })
    });
    let installs = installs.collect();
    tap.end(Fate::Committed, noted, installs);
}

#[cold]
pub(super) fn abort(tap: &Tap, writes: &[Write]) {
    tap.end(Fate::Aborted, writes.iter().map(written).collect(), Vec::new());
}
