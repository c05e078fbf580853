//! The transactions that a model runs.

use indexmap::IndexSet;

use crate::history::VarId;

/// The most transactions in a workload.
const MAX_TRANSACTIONS: usize = 16;
/// The most reads and writes in one transaction of a workload.
const MAX_ACCESSES: usize = 64;

/// Transactions that run in parallel, each a fixed sequence of reads and writes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Workload {
    pub(crate) transactions: Vec<Vec<Access>>,
    /// Indexed by variable.
    pub(crate) names: IndexSet<String>,
    pub(crate) restarts: u8,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Access {
    Read(VarId),
    Write(VarId),
}

/// Text that is not a workload.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("transaction {transaction}: {cause}")]
#[non_exhaustive]
pub struct WorkloadError {
    /// The transaction at fault, from 1.
    pub transaction: usize,
    /// What is wrong with it.
    pub cause: String,
}

impl Workload {
    /// Reads one text for each transaction, such as `r(x) w(y)`, or `rd(x).wr(y)`. Variables are
    /// numbered from 0 as they appear.
    ///
    /// # Errors
    /// If a text is empty or malformed, or a limit is passed.
    pub fn new(texts: impl IntoIterator<Item: AsRef<str>>) -> Result<Self, WorkloadError> {
        let mut workload = Self { transactions: Vec::new(), names: IndexSet::new(), restarts: 0 };
        for (index, text) in texts.into_iter().enumerate() {
            let added = workload.add(text.as_ref());
            added.map_err(|cause| WorkloadError { transaction: index + 1, cause })?;
        }
        let others = workload.transactions.len().saturating_sub(1);
        Ok(workload.restarts(others as u8))
    }

    /// Sets how often a transaction starts again before it gives up, which keeps the histories
    /// finite. The default is once for each other transaction: enough for all to commit, where
    /// only a commit can abort another.
    #[must_use]
    pub fn restarts(self, restarts: u8) -> Self {
        Self { restarts, ..self }
    }

    fn add(&mut self, text: &str) -> Result<(), String> {
        if self.transactions.len() == MAX_TRANSACTIONS {
            return Err(format!("a workload has at most {MAX_TRANSACTIONS} transactions"));
        }
        let words = text.split(|c: char| c.is_whitespace() || c == '.').filter(|w| !w.is_empty());
        let accesses = words.take(MAX_ACCESSES + 1).map(|word| {
            let wrong = || format!("expected r(NAME) or w(NAME), found `{}`", word.escape_debug());
            self.access(word).ok_or_else(wrong)
        });
        let accesses = accesses.collect::<Result<Vec<_>, _>>()?;
        if !(1..=MAX_ACCESSES).contains(&accesses.len()) {
            return Err(format!("expected from 1 to {MAX_ACCESSES} reads and writes"));
        }
        self.transactions.push(accesses);
        Ok(())
    }

    fn access(&mut self, word: &str) -> Option<Access> {
        let (kind, name) = word.strip_suffix(')')?.split_once('(')?;
        if name.is_empty() || !name.chars().all(|c| c.is_alphanumeric() || c == '_') {
            return None;
        }
        let var = self.names.insert_full(name.into()).0 as VarId;
        match kind {
            "r" | "rd" => Some(Access::Read(var)),
            "w" | "wr" => Some(Access::Write(var)),
            _ => None,
        }
    }
}
