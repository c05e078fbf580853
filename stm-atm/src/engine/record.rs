//! What the engine puts on the tape of a recorded transaction. All of it is under the domain's lock.

use stm_core::seam::sync::Arc;
use stm_core::seam::tape::{Fate, Note, Track};
use stm_core::seam::{Attempt, CommitTime, VarId};

use super::seat::Seat;
use super::state::{GroupId, PartId, State};

impl Seat {
    pub(crate) fn track(&self) -> Option<&Arc<Track>> {
        self.probe.as_ref()?.track()
    }
}

impl State {
    /// After the step's writes have been staged.
    pub(super) fn record_step(&mut self, id: PartId, attempt: &mut Attempt) {
        if attempt.tap().is_some() {
            let writes = attempt
                .pending()
                .filter_map(|write| Some(self.entries.get_mut(&write.id())?.slot.mark(&write)));
            let writes = writes.collect();
            attempt.tap().inspect(|tap| tap.step(id.index, writes));
        }
    }

    pub(super) fn record_merge(&self, one: GroupId, into: GroupId) {
        if self.is_watched {
            Track::merge(self.roots[one].seat.track(), self.roots[into].seat.track());
        }
    }

    /// While the variables that the group is about to write are locked.
    pub(super) fn record_end(
        &self,
        id: GroupId,
        commits: bool,
        written: &[VarId],
        time: CommitTime,
    ) {
        if !self.is_watched {
            return;
        }
        let root = &self.roots[id];
        let Some(track) = root.seat.track() else { return };
        let fate = match commits {
            false => Fate::Aborted,
            true if root.cast && self.progress.is_gating() => Fate::CommittedBySearch,
            true => Fate::Committed,
        };
        let installs = written.iter().filter_map(|&var| self.entries[var].slot.install(time));
        track.note(Note::Ended { fate, installs: installs.collect() });
    }
}
