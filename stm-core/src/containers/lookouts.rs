//! Lets a plain transaction depend on the absence of a hash map's key, without an entry for it.
//!
//! An entry would need a copy of the key, and a second search to take it out. A *lookout* is a variable that
//! stands for a hash, for as long as anyone has a handle of it. A lookup that finds no entry reads it, under
//! the index's lock. Whoever adds a key makes the entry first, and then writes the lookout of its hash. So
//! either the lookup finds the entry, or the adder finds the lookout.

use crate::TVar;
use crate::diagnostics::naming::Label;

/// Sleepers keep theirs for long. Once all are in use, absent keys get entries.
const MOST: usize = 4;

/// Those of one part of an index.
#[derive(Default)]
pub(super) struct Lookouts(Vec<(u64, TVar<()>)>);

impl Lookouts {
    /// The one for `hash`, if it is in use.
    #[inline]
    pub(super) fn find(&self, hash: u64) -> Option<&TVar<()>> {
        self.0.iter().find(|(own, var)| *own == hash && !var.is_only_handle()).map(|(_, var)| var)
    }

    /// A handle of the one for `hash`, which the caller keeps until its attempt has ended.
    #[inline]
    pub(super) fn post(&mut self, hash: u64, label: &Label) -> Option<TVar<()>> {
        if let Some(posted) = self.find(hash) {
            return Some(posted.clone());
        }
        let at = self.0.iter().position(|(_, var)| var.is_only_handle()).or_else(|| {
            (self.0.len() < MOST).then(|| self.0.push((hash, label.apply(|| TVar::new(())))))?;
            Some(self.0.len() - 1)
        })?;
        self.0[at].0 = hash;
        Some(self.0[at].1.clone())
    }
}
