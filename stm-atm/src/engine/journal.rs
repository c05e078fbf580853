//! A domain's latest changes, kept once it has had a long step.
//!
//! A step checks its earlier reads whenever it reads something newer. Beside other traffic that is
//! at nearly every read, so a long step looks through the few changes instead of its many reads.

use std::collections::VecDeque;

use stm_core::seam::VarId;

use super::state::Stamp;

const KEPT: usize = 1024;

#[derive(Default)]
pub(super) struct Journal {
    /// Every change after this is listed. `None` while nobody has asked for that.
    complete_from: Option<Stamp>,
    changes: VecDeque<(Stamp, VarId)>,
}

impl Journal {
    pub(super) fn keep_from(&mut self, now: Stamp) {
        self.complete_from.get_or_insert(now);
    }

    pub(super) fn note(&mut self, var: VarId, now: Stamp) {
        if self.complete_from.is_some() {
            if self.changes.len() == KEPT {
                self.complete_from = self.changes.pop_front().map(|(at, _)| at);
            }
            self.changes.push_back((now, var));
        }
    }

    /// The variables that have changed after `moment`, if they are all known.
    pub(super) fn after(&self, moment: Stamp) -> Option<impl Iterator<Item = VarId>> {
        let later = self.changes.iter().rev().take_while(move |&&(at, _)| at > moment);
        (self.complete_from? <= moment).then(|| later.map(|&(_, var)| var))
    }
}
