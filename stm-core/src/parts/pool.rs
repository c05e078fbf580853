//! A pool's variable, as the engine sees it.

use super::Stock;
use crate::TVar;
use crate::raw::cell::Cell;
use crate::raw::slot::{Slot, VarRef};
use crate::raw::tape::{Dealing, Note, Track, Var};

/// A variable that is claimed by the part.
#[derive(Clone)]
pub enum Pool {
    /// A count that stays within `usize`.
    Permits(TVar<usize>),
    /// A limit that never changes.
    Places(TVar<usize>),
    /// A count that is only added to, and wraps.
    Sum(TVar<i64>),
    /// A multiset.
    Messages(TVar<Stock>),
}

impl Pool {
    /// The most permits that a pool can hold.
    pub const MOST_PERMITS: i128 = usize::MAX as i128;

    #[inline]
    pub(crate) fn cell(&self) -> &Cell {
        match self {
            Self::Permits(var) | Self::Places(var) => var.0.cell(),
            Self::Sum(var) => var.0.cell(),
            Self::Messages(var) => var.0.cell(),
        }
    }

    /// Its variable.
    #[inline]
    pub fn variable(&self) -> VarRef<'_> {
        VarRef::new(self.cell())
    }

    /// The committed number of parts.
    #[inline]
    pub fn count(&self) -> i128 {
        match self {
            Self::Permits(var) | Self::Places(var) => var.0.with_committed(|&n| n as i128),
            Self::Sum(var) => var.0.with_committed(|&n| n.into()),
            Self::Messages(var) => var.0.with_committed(Stock::len) as i128,
        }
    }

    /// Shows `look` the committed messages, if it is a pool of those.
    pub fn with_stock<R>(&self, look: impl FnOnce(&Stock) -> R) -> Option<R> {
        let Self::Messages(var) = self else { return None };
        Some(var.0.with_committed(look))
    }

    /// Tells a tape of a dealing, together with the number of committed permits.
    #[cold]
    pub fn record(&self, track: &Track, dealing: Dealing) {
        let permits = matches!(self, Self::Permits(_)).then(|| self.count());
        track.note(Note::Dealt {
            var: Var::of(self.cell()),
            dealing: Dealing { permits, ..dealing },
        });
    }

    /// Gives the slot a tentative value: `count`, or else the committed messages after `change`. A tape
    /// hears of a step that read the variable and wrote that.
    #[inline]
    pub fn stage(
        &self,
        slot: &mut Slot,
        count: i128,
        change: impl FnOnce(&mut Stock),
        track: Option<&Track>,
    ) {
        if let Some(track) = track {
            let change = count - self.count();
            track.note(Note::Settled { var: Var::of(self.cell()), change });
        }
        match self {
            Self::Permits(var) | Self::Places(var) => {
                let count = usize::try_from(count).expect("the engine keeps the count in range");
                slot.stage_value(&var.0, count, track);
            }
            Self::Sum(var) => slot.stage_value(&var.0, count as i64, track),
            Self::Messages(var) => {
                let mut stock = var.0.with_committed(Stock::clone);
                change(&mut stock);
                slot.stage_value(&var.0, stock, track);
            }
        }
    }
}
