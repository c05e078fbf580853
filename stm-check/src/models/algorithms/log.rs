//! Lazy versioning, which the built-in models share: writes stay in a log until the commit.

use std::collections::BTreeMap;

use crate::history::{Value, VarId};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Kind {
    SharedRead,
    /// A read that the log answered.
    LocalRead,
    Write,
}

#[derive(Clone, Copy, Debug)]
struct Entry {
    kind: Kind,
    var: VarId,
    value: Value,
}

/// The committed values, and a log for each transaction with one entry for each of its accesses.
#[derive(Clone, Debug, Default)]
pub(super) struct Memory {
    committed: BTreeMap<VarId, Value>,
    logs: BTreeMap<usize, Vec<Entry>>,
}

impl Memory {
    fn log(&self, tx: usize) -> &[Entry] {
        self.logs.get(&tx).map_or(&[], Vec::as_slice)
    }

    fn value(&self, var: VarId) -> Value {
        self.committed.get(&var).copied().unwrap_or(0)
    }

    /// The transaction's own copy of `var`.
    pub(super) fn local(&self, tx: usize, var: VarId) -> Option<Value> {
        self.log(tx).iter().rfind(|entry| entry.var == var).map(|entry| entry.value)
    }

    pub(super) fn read(&mut self, tx: usize, var: VarId) -> Value {
        let (kind, value) = match self.local(tx, var) {
            Some(value) => (Kind::LocalRead, value),
            None => (Kind::SharedRead, self.value(var)),
        };
        self.logs.entry(tx).or_default().push(Entry { kind, var, value });
        value
    }

    pub(super) fn write(&mut self, tx: usize, var: VarId, value: Value) {
        self.logs.entry(tx).or_default().push(Entry { kind: Kind::Write, var, value });
    }

    fn variables(&self, tx: usize, kind: Kind) -> impl Iterator<Item = VarId> {
        self.log(tx).iter().filter(move |entry| entry.kind == kind).map(|entry| entry.var)
    }

    pub(super) fn read_set(&self, tx: usize) -> impl Iterator<Item = VarId> {
        self.variables(tx, Kind::SharedRead)
    }

    pub(super) fn write_set(&self, tx: usize) -> impl Iterator<Item = VarId> {
        self.variables(tx, Kind::Write)
    }

    /// The position of the transaction's first read of a value that has since been replaced.
    pub(super) fn first_stale_read(&self, tx: usize) -> Option<usize> {
        let stale = |entry: &Entry| entry.value != self.value(entry.var);
        self.log(tx).iter().position(|entry| entry.kind == Kind::SharedRead && stale(entry))
    }

    pub(super) fn truncate(&mut self, tx: usize, keep: usize) {
        self.logs.entry(tx).or_default().truncate(keep);
    }

    pub(super) fn publish(&mut self, tx: usize) {
        let writes = self.logs.remove(&tx).into_iter().flatten().filter(|e| e.kind == Kind::Write);
        self.committed.extend(writes.map(|entry| (entry.var, entry.value)));
    }
}
