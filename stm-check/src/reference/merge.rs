//! Who may merge.
//!
//! From need, the machine only keeps some transactions apart, as if they were `alone`. That loses no
//! run of an engine whose groups are serializable and form from need. A transaction without forks
//! is a group of one participant until its first merge. So whether it then takes, gives or is tried
//! with others, it has waited by itself on some committed state. Readers that share a variable
//! form no group, and are rounds of their own in the order of their commits.

use std::fmt;

use crate::litmus::{Body, Open, Transaction};

/// The rule by which transactions merge.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Merge {
    /// The paper's rule, and that of [`stm_atm::Options::merge_on_conflict`]: any two may merge when
    /// they touch one variable.
    OnConflict,
    /// The library's default: a transaction without forks does not merge if it could have ended alone
    /// on every committed state since its thread came to it. It must be able to do so whichever
    /// fitting message each take gets, since an unlucky take makes it wait.
    FromNeed,
}

impl Merge {
    /// Each rule.
    pub const ALL: &[Self] = &[Self::OnConflict, Self::FromNeed];

    /// Whether `transaction` is kept from merging when its thread comes to it. One with forks is
    /// not, because it may merge while a participant only waits for a sibling.
    pub(super) fn starts_apart(self, transaction: &Transaction) -> bool {
        let forks = || matches!(&transaction.body, Body::Atomic(block) if has_fork(block));
        transaction.alone || self == Self::FromNeed && !forks()
    }
}

fn has_fork(block: &[Open]) -> bool {
    block.iter().any(|statement| match statement {
        Open::Fork(_) => true,
        Open::Try(first, second) | Open::If(_, first, second) => {
            has_fork(first) || has_fork(second)
        }
        Open::Isolated(_) | Open::Throw(_) | Open::Leak(_) => false,
    })
}

impl fmt::Display for Merge {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::OnConflict => "on-conflict",
            Self::FromNeed => "from-need",
        })
    }
}
