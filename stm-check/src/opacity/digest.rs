//! A prefix of a history, reduced to what its graph is made of: transactions, committed versions,
//! and the reads that one transaction makes of another's versions.

use indexmap::IndexSet;
use rustc_hash::{FxBuildHasher, FxHashMap};

use super::Criterion;
use crate::history::{Event, Groups, History, Op, TxId, Value, VarId};

/// The end of a transaction that is live: later than any event.
pub(super) const LIVE: usize = usize::MAX;

/// A group of merged transactions.
pub(super) struct Transaction {
    pub(super) name: TxId,
    pub(super) start: usize,
    pub(super) end: usize,
    pub(super) committed: bool,
}

/// A variable's initial value, or a committed transaction's last write to it.
pub(super) struct Version {
    /// Also the number of the variable's initial version.
    pub(super) variable: usize,
    pub(super) value: Value,
    pub(super) writer: Option<usize>,
}

pub(super) struct Read {
    pub(super) at: usize,
    pub(super) reader: usize,
    pub(super) version: usize,
}

/// A read that no serial order explains.
pub(super) struct BadRead {
    pub(super) at: usize,
    pub(super) fault: Fault,
}

/// What is wrong with a read. Each number is the position of the write concerned.
pub(super) enum Fault {
    Unwritten,
    NotYetWritten(usize),
    NotYetCommitted(usize),
    NeverCommitted(usize),
    Superseded(usize),
    MissesOwn(usize),
    /// Only conflict opacity objects to this.
    MissesCommitted(usize),
}

pub(super) struct Digest {
    /// The length of the prefix.
    pub(super) events: usize,
    /// In order of their starts.
    pub(super) transactions: Vec<Transaction>,
    pub(super) variables: IndexSet<VarId, FxBuildHasher>,
    /// The initial versions come first.
    pub(super) versions: Vec<Version>,
    /// The valid ones, in order.
    pub(super) reads: Vec<Read>,
    /// The first invalid read.
    pub(super) bad_read: Option<BadRead>,
    /// The transaction of each event.
    pub(super) owners: Vec<usize>,
}

impl Digest {
    pub(super) fn new(history: &History, length: usize, criterion: Criterion) -> Self {
        let events = &history.events()[..length];
        let mut digest = Self {
            events: length,
            transactions: Vec::new(),
            variables: IndexSet::default(),
            versions: Vec::new(),
            reads: Vec::new(),
            bad_read: None,
            owners: Vec::with_capacity(length),
        };
        digest.find_transactions(events);
        let writes = digest.find_versions(events);
        digest.find_reads(history, criterion, &writes);
        digest
    }

    fn find_transactions(&mut self, events: &[Event]) {
        let mut groups = Groups::default();
        for event in events {
            if let Op::Merge { into } = event.op {
                groups.merge(event.tx, into);
            }
        }
        let mut names = IndexSet::with_hasher(FxBuildHasher);
        for (at, event) in events.iter().enumerate() {
            let name = groups.root(event.tx);
            let (owner, new) = names.insert_full(name);
            if new {
                self.transactions.push(Transaction {
                    name,
                    start: at,
                    end: LIVE,
                    committed: false,
                });
            }
            if matches!(event.op, Op::Commit | Op::Abort) {
                self.transactions[owner].end = at;
                self.transactions[owner].committed = event.op == Op::Commit;
            }
            self.owners.push(owner);
        }
    }

    fn find_versions(&mut self, events: &[Event]) -> Writes {
        let mut own = vec![None; events.len()];
        let mut is_last = vec![false; events.len()];
        let mut latest = FxHashMap::default();
        for (at, event) in events.iter().enumerate() {
            let (Op::Read { var, .. } | Op::Write { var, .. }) = event.op else { continue };
            let (variable, new) = self.variables.insert_full(var);
            if new {
                self.versions.push(Version { variable, value: 0, writer: None });
            }
            let key = (self.owners[at], variable);
            if matches!(event.op, Op::Read { .. }) {
                own[at] = latest.get(&key).copied();
            } else {
                is_last[at] = true;
                if let Some(earlier) = latest.insert(key, at) {
                    is_last[earlier] = false;
                }
            }
        }
        let mut versions = vec![None; events.len()];
        for (at, event) in events.iter().enumerate() {
            let Op::Write { var, value } = event.op else { continue };
            if is_last[at] && self.transactions[self.owners[at]].committed {
                versions[at] = Some(self.versions.len());
                let writer = Some(self.owners[at]);
                self.versions.push(Version { variable: self.initial(var), value, writer });
            }
        }
        Writes { own, versions }
    }

    fn find_reads(&mut self, history: &History, criterion: Criterion, writes: &Writes) {
        let prefixes_count = criterion != Criterion::StrictSerializability;
        let events = &history.events()[..self.events];
        let overwriters = (criterion == Criterion::ConflictOpacity)
            .then(|| self.successors(&self.commit_ranks()));
        let mut merged_so_far = Groups::default();
        for (at, event) in events.iter().enumerate() {
            if let Op::Merge { into } = event.op {
                merged_so_far.merge(event.tx, into);
            }
            let Op::Read { var, value } = event.op else { continue };
            let reader = self.owners[at];
            if !prefixes_count && !self.transactions[reader].committed {
                continue;
            }
            let source = history.write_of(var, value);
            let version = match (writes.own[at], source) {
                (Some(own), _) if source != Some(own) => Err(Fault::MissesOwn(own)),
                (Some(own), _) => {
                    if !prefixes_count
                        || merged_so_far.of(events[own].tx) == merged_so_far.of(event.tx)
                    {
                        continue;
                    }
                    Err(Fault::NotYetCommitted(own))
                }
                (None, None) if value == 0 => Ok(self.initial(var)),
                (None, None) => Err(Fault::Unwritten),
                (None, Some(write)) => self.foreign_version(at, write, prefixes_count, writes),
            };
            let missed = |version: usize| {
                let next = &self.versions[overwriters.as_ref()?[version]?];
                let committed_before = self.transactions[next.writer?].end < at;
                history.write_of(var, next.value).filter(|_| committed_before)
            };
            match version.and_then(|v| missed(v).map_or(Ok(v), |w| Err(Fault::MissesCommitted(w))))
            {
                Ok(version) => self.reads.push(Read { at, reader, version }),
                Err(fault) => _ = self.bad_read.get_or_insert(BadRead { at, fault }),
            }
        }
    }

    /// The version that `write` made, if the read at `at` may see it.
    fn foreign_version(
        &self,
        at: usize,
        write: usize,
        prefixes_count: bool,
        writes: &Writes,
    ) -> Result<usize, Fault> {
        if write > at && (prefixes_count || self.owners[write] == self.owners[at]) {
            return Err(Fault::NotYetWritten(write));
        }
        let writer = &self.transactions[self.owners[write]];
        if !writer.committed {
            return Err(Fault::NeverCommitted(write));
        }
        if prefixes_count && writer.end > at {
            return Err(Fault::NotYetCommitted(write));
        }
        writes.versions[write].ok_or(Fault::Superseded(write))
    }

    fn initial(&self, var: VarId) -> usize {
        self.variables.get_index_of(&var).expect("every variable in use has an initial version")
    }

    /// Ranks that order the transactions by their ends.
    pub(super) fn commit_ranks(&self) -> Vec<usize> {
        self.transactions.iter().map(|transaction| transaction.end).collect()
    }

    /// The version that follows each version, when writers come in the order of `ranks`.
    pub(super) fn successors(&self, ranks: &[usize]) -> Vec<Option<usize>> {
        let mut written: Vec<usize> = (self.variables.len()..self.versions.len()).collect();
        written.sort_by_key(|&version| self.versions[version].writer.map(|writer| ranks[writer]));
        let mut latest: Vec<usize> = (0..self.variables.len()).collect();
        let mut successors = vec![None; self.versions.len()];
        for version in written {
            let latest = &mut latest[self.versions[version].variable];
            successors[*latest] = Some(version);
            *latest = version;
        }
        successors
    }

    /// The writer of the version that follows each version, in the order of `ranks`.
    pub(super) fn overwriters(&self, ranks: &[usize]) -> Vec<Option<usize>> {
        self.successors(ranks).into_iter().map(|next| self.versions[next?].writer).collect()
    }

    /// Whether `first` ended before `second` began.
    pub(super) fn precedes(&self, first: usize, second: usize) -> bool {
        self.transactions[first].end < self.transactions[second].start
    }
}

/// What is known of the writes, by position in the history.
struct Writes {
    /// For a read, its own transaction's latest write to that variable.
    own: Vec<Option<usize>>,
    /// For a write, the version that it becomes.
    versions: Vec<Option<usize>>,
}
