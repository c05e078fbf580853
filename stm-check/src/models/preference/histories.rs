//! Gives the calculus values, so that its runs have histories.

use super::{Calculus, Configuration, Rule};
use crate::explorer::System;
use crate::history::{Event, Value};
use crate::models::algorithms::census::{Record, Run};
use crate::models::algorithms::workload::Access;

#[derive(Clone, Copy, Default)]
struct Values {
    committed: Value,
    /// The live writer's latest write, while there is a live writer.
    tentative: Value,
}

#[derive(Clone)]
pub(super) struct Valued<'a> {
    calculus: Calculus<'a>,
    configuration: Configuration,
    values: Vec<Values>,
    record: Record,
}

impl<'a> Valued<'a> {
    pub(super) fn new(calculus: Calculus<'a>) -> Self {
        Self {
            calculus,
            configuration: calculus.initial(),
            values: vec![Values::default(); calculus.workload.names.len()],
            record: Record::new(calculus.workload),
        }
    }
}

impl Run for Valued<'_> {
    fn advance(&mut self, tx: usize) -> bool {
        let Some(running) = &self.configuration.transactions[tx] else { return false };
        let access = self.calculus.workload.transactions[tx].get(running.done);
        let writers: Vec<_> = self.configuration.memory.iter().map(|var| var.writer).collect();
        let Ok(applied) = self.calculus.apply(&mut self.configuration, tx) else { return false };
        match (access, applied.rule) {
            (Some(&Access::Read(var)), _) => {
                let Values { committed, tentative } = self.values[var as usize];
                let value = if writers[var as usize].is_some() { tentative } else { committed };
                self.record.add(tx, |id| Event::read(id, var, value));
            }
            (Some(&Access::Write(var)), Rule::Write | Rule::WriterRollsReaders) => {
                let value = self.record.fresh_value();
                self.values[var as usize].tentative = value;
                self.record.add(tx, |id| Event::write(id, var, value));
            }
            (Some(Access::Write(_)), _) => {}
            (None, _) => {
                for (values, _) in
                    self.values.iter_mut().zip(writers).filter(|(_, w)| *w == Some(tx))
                {
                    values.committed = values.tentative;
                }
                self.record.commit(tx);
            }
        }
        applied.rolled_back.into_iter().for_each(|victim| self.record.abort(victim));
        true
    }

    fn record(&self) -> &Record {
        &self.record
    }
}
