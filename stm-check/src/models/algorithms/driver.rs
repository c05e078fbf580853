//! Runs a workload on an [`Algorithm`], and records the history.

use std::collections::BTreeMap;

use super::census::{Record, Run};
use super::workload::{Access, Workload};
use super::{Algorithm, Refusal};
use crate::history::{Event, Value};

#[derive(Clone)]
pub(super) struct Driver<'a, A> {
    algorithm: A,
    workload: &'a Workload,
    record: Record,
    /// For each attempt that has begun, the model's value for each access so far.
    progress: Vec<Option<Vec<Value>>>,
    /// A history cannot hold a value twice, so a write that a partial rollback keeps is repeated
    /// under a new one. This maps the model's values to the history's, where they differ.
    renamed: BTreeMap<Value, Value>,
}

impl<'a, A: Algorithm> Driver<'a, A> {
    pub(super) fn new(algorithm: A, workload: &'a Workload) -> Self {
        let progress = vec![None; workload.transactions.len()];
        Self {
            algorithm,
            workload,
            record: Record::new(workload),
            progress,
            renamed: BTreeMap::new(),
        }
    }

    fn operate(&mut self, tx: usize) -> Result<(), Refusal> {
        let Some(done) = &self.progress[tx] else {
            self.algorithm.begin(tx)?;
            self.note_begin(tx);
            return Ok(());
        };
        let Some(&access) = self.workload.transactions[tx].get(done.len()) else {
            self.algorithm.commit(tx)?;
            self.record.commit(tx);
            return Ok(());
        };
        let value = match access {
            Access::Read(var) => self.algorithm.read(tx, var)?,
            Access::Write(var) => {
                let value = self.record.fresh_value();
                self.algorithm.write(tx, var, value)?;
                value
            }
        };
        self.note_access(tx, access, value);
        Ok(())
    }

    fn note_begin(&mut self, tx: usize) {
        self.record.add(tx, Event::begin);
        self.progress[tx] = Some(Vec::new());
    }

    fn note_access(&mut self, tx: usize, access: Access, value: Value) {
        self.progress[tx].get_or_insert_default().push(value);
        let value = self.renamed.get(&value).copied().unwrap_or(value);
        self.record.add(tx, |id| match access {
            Access::Read(var) => Event::read(id, var, value),
            Access::Write(var) => Event::write(id, var, value),
        });
    }

    fn resume(&mut self, tx: usize, kept: &[Value]) {
        self.note_begin(tx);
        for (&access, &value) in self.workload.transactions[tx].iter().zip(kept) {
            if matches!(access, Access::Write(_)) {
                self.renamed.insert(value, self.record.fresh_value());
            }
            self.note_access(tx, access, value);
        }
    }
}

impl<A: Algorithm> Run for Driver<'_, A> {
    fn advance(&mut self, tx: usize) -> bool {
        let Err(refusal) = self.operate(tx) else { return true };
        if refusal == Refusal::Wait {
            return false;
        }
        self.record.abort(tx);
        match (refusal, self.progress[tx].take()) {
            (Refusal::RollBack { keep }, Some(done)) if !self.record.is_over(tx) => {
                let kept = done.get(..keep).expect("a rollback keeps only accesses that were made");
                self.resume(tx, kept);
            }
            _ => self.algorithm.abort(tx),
        }
        true
    }

    fn record(&self) -> &Record {
        &self.record
    }
}
