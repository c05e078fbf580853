//! The models that compare what they have read with the committed values. They differ in when.

use super::log::Memory;
use super::{Algorithm, Refusal};
use crate::history::{Value, VarId};

fn validate(memory: &Memory, tx: usize) -> Result<(), Refusal> {
    memory.first_stale_read(tx).map_or(Ok(()), |_| Err(Refusal::Abort))
}

/// STM Haskell: lazy versioning, and validation at the commit alone. It is not opaque, because an
/// attempt that is bound to abort can first read from two different states.
#[derive(Clone, Debug, Default)]
pub struct Haskell {
    memory: Memory,
    validates_reads: bool,
}

impl Haskell {
    /// The variant that also validates before each read, which is opaque.
    pub fn validating_reads() -> Self {
        Self { validates_reads: true, ..Self::default() }
    }
}

impl Algorithm for Haskell {
    fn begin(&mut self, _: usize) -> Result<(), Refusal> {
        Ok(())
    }

    fn read(&mut self, tx: usize, var: VarId) -> Result<Value, Refusal> {
        if self.validates_reads {
            validate(&self.memory, tx)?;
        }
        Ok(self.memory.read(tx, var))
    }

    fn write(&mut self, tx: usize, var: VarId, value: Value) -> Result<(), Refusal> {
        self.memory.write(tx, var, value);
        Ok(())
    }

    fn commit(&mut self, tx: usize) -> Result<(), Refusal> {
        validate(&self.memory, tx).map(|()| self.memory.publish(tx))
    }

    fn abort(&mut self, tx: usize) {
        self.memory.truncate(tx, 0);
    }
}

/// Lazy versioning with eager conflict detection: validation before every read, write and commit.
#[derive(Clone, Debug, Default)]
pub struct LazyEager {
    memory: Memory,
}

impl Algorithm for LazyEager {
    fn begin(&mut self, _: usize) -> Result<(), Refusal> {
        Ok(())
    }

    fn read(&mut self, tx: usize, var: VarId) -> Result<Value, Refusal> {
        validate(&self.memory, tx).map(|()| self.memory.read(tx, var))
    }

    fn write(&mut self, tx: usize, var: VarId, value: Value) -> Result<(), Refusal> {
        validate(&self.memory, tx).map(|()| self.memory.write(tx, var, value))
    }

    fn commit(&mut self, tx: usize) -> Result<(), Refusal> {
        validate(&self.memory, tx).map(|()| self.memory.publish(tx))
    }

    fn abort(&mut self, tx: usize) {
        self.memory.truncate(tx, 0);
    }
}
