//! CaPR+, by Anand, Shyamasundar and Peri: checkpoints and partial rollback.
//!
//! The algorithm takes a checkpoint at each first read of a variable, and a commit flags the
//! readers of what it writes. Here a checkpoint is a length of the log. No value is written twice,
//! so a transaction is flagged exactly when one of its reads is stale.

use super::log::Memory;
use super::{Algorithm, Refusal};
use crate::history::{Value, VarId};

/// CaPR+: a transaction that a commit has flagged goes back to its earliest conflicting read, at
/// its next read of shared memory or at its commit.
#[derive(Clone, Debug, Default)]
pub struct Capr {
    memory: Memory,
}

impl Capr {
    fn roll_back_if_flagged(&mut self, tx: usize) -> Result<(), Refusal> {
        let Some(keep) = self.memory.first_stale_read(tx) else { return Ok(()) };
        self.memory.truncate(tx, keep);
        Err(Refusal::RollBack { keep })
    }
}

impl Algorithm for Capr {
    fn begin(&mut self, _: usize) -> Result<(), Refusal> {
        Ok(())
    }

    fn read(&mut self, tx: usize, var: VarId) -> Result<Value, Refusal> {
        if self.memory.local(tx, var).is_none() {
            self.roll_back_if_flagged(tx)?;
        }
        Ok(self.memory.read(tx, var))
    }

    fn write(&mut self, tx: usize, var: VarId, value: Value) -> Result<(), Refusal> {
        self.memory.write(tx, var, value);
        Ok(())
    }

    fn commit(&mut self, tx: usize) -> Result<(), Refusal> {
        self.roll_back_if_flagged(tx).map(|()| self.memory.publish(tx))
    }

    fn abort(&mut self, tx: usize) {
        self.memory.truncate(tx, 0);
    }
}
