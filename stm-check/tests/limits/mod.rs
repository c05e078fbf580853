//! The limits that `docs/reference/litmus.md` promises.

pub(crate) const MAX_NESTING: usize = 200;
pub(crate) const MAX_OPERATOR_DEPTH: usize = 1000;
