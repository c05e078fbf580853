//! Transactional Locking 2. Operations are atomic here, so its locks do not appear.

use std::collections::BTreeMap;

use super::log::Memory;
use super::{Algorithm, Refusal};
use crate::history::{Value, VarId};

/// TL2: an attempt notes a global clock when it begins, and aborts at a read or at its commit if
/// a variable that it reads was committed after that.
#[derive(Clone, Debug, Default)]
pub struct Tl2 {
    memory: Memory,
    clock: u64,
    read_stamps: BTreeMap<usize, u64>,
    write_stamps: BTreeMap<VarId, u64>,
    reversed: bool,
}

impl Tl2 {
    /// The variant that compares the stamps the wrong way round, as the listing in appendix A.3 of
    /// the thesis does. It is not even serializable.
    pub fn reversed() -> Self {
        Self { reversed: true, ..Self::default() }
    }

    fn check(&self, tx: usize, var: VarId) -> Result<(), Refusal> {
        let began = self.read_stamps.get(&tx).copied().unwrap_or(0);
        let written = self.write_stamps.get(&var).copied().unwrap_or(0);
        let conflict = if self.reversed { began > written } else { written > began };
        if conflict { Err(Refusal::Abort) } else { Ok(()) }
    }
}

impl Algorithm for Tl2 {
    fn begin(&mut self, tx: usize) -> Result<(), Refusal> {
        self.read_stamps.insert(tx, self.clock);
        Ok(())
    }

    fn read(&mut self, tx: usize, var: VarId) -> Result<Value, Refusal> {
        self.check(tx, var).map(|()| self.memory.read(tx, var))
    }

    fn write(&mut self, tx: usize, var: VarId, value: Value) -> Result<(), Refusal> {
        self.memory.write(tx, var, value);
        Ok(())
    }

    fn commit(&mut self, tx: usize) -> Result<(), Refusal> {
        self.memory.read_set(tx).try_for_each(|var| self.check(tx, var))?;
        self.clock += 1;
        self.write_stamps.extend(self.memory.write_set(tx).map(|var| (var, self.clock)));
        self.memory.publish(tx);
        Ok(())
    }

    fn abort(&mut self, tx: usize) {
        self.memory.truncate(tx, 0);
    }
}
