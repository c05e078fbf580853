//! A plain transaction's places in lanes, from one sleep until the attempt after it has ended.

use smallvec::SmallVec;

use super::lane::{Sleep, Watcher};
use super::{Lane, Line};
use crate::raw::cell::OFFERED;
use crate::raw::lease::Ticket;
use crate::raw::log::Log;
use crate::raw::side::Watch;
use crate::sync::Arc;
use crate::wait::Latch;
use crate::wait::standing::{GiveWay, Standing};

/// Dropping it passes on any turn that it was given.
#[derive(Default)]
pub(crate) struct Spots {
    /// Those from `stale` on are the latest sleep's.
    all: SmallVec<[Spot; 2]>,
    stale: usize,
    sleeps: u64,
}

struct Spot {
    line: Line,
    lane: Arc<Lane>,
    sleep: Sleep,
}

impl Spots {
    /// Readies a transaction to sleep after `log` has retried. It joins the lanes of its refused
    /// requests, and gets a watch on its other reads. [`leave_stale`](Self::leave_stale) must follow.
    pub(crate) fn sleep(
        &mut self,
        log: &mut Log,
        standing: &mut Standing,
        is_alone: bool,
    ) -> Watch {
        let (woken, seniority) = (Arc::<Latch>::default(), standing.seniority());
        (self.stale, self.sleeps) = (self.all.len(), self.sleeps + 1);
        let (requests, count) = (log.requests().len(), log.read_count());
        // With an offer it is off to the open engine.
        if requests == 0 || !is_alone && log.reads_in(0..count).any(|(cell, _)| cell.has(OFFERED)) {
            return Watch::register(log.each_read(), woken, seniority.as_ref());
        }
        let sleep = Sleep { ticket: standing.ticket(), number: self.sleeps };
        let mut is_own = SmallVec::<[bool; 16]>::from_elem(true, count);
        for at in 0..requests {
            let Some((line, wanted, reads)) = Line::wait_for(&log.requests()[at]) else { continue };
            let lane = line.0.lanes.get(wanted, is_alone);
            if let Watcher::Lane(unwatched) = lane.join(sleep, woken.clone(), seniority.clone()) {
                if let Some(unwatched) = unwatched {
                    lane.watch(log.reads_in(reads.clone()), unwatched);
                }
                is_own[reads].fill(false);
            }
            self.all.push(Spot { line, lane, sleep });
        }
        log.retain_reads(&is_own);
        Watch::register(log.each_read(), woken, seniority.as_ref()).shared()
    }

    /// Whether a lane may wake it.
    pub(crate) fn is_in_line(&self) -> bool {
        !self.all.is_empty()
    }

    /// Leaves the lanes that it did not join again. No log is open.
    pub(crate) fn leave_stale(&mut self) {
        if self.stale > 0 {
            self.all.drain(..std::mem::take(&mut self.stale)).for_each(Spot::leave);
        }
    }

    /// Leaves every lane. No log is open.
    #[inline]
    pub(crate) fn leave(&mut self) {
        while let Some(place) = self.all.pop() {
            place.leave();
        }
    }

    /// The wait that an older request for many has asked of `log`'s commit, if any. The transaction
    /// keeps its turn in that line meanwhile.
    pub(crate) fn held_back(&self, log: &Log, ticket: Ticket) -> Option<GiveWay> {
        let (line, lease) = super::embargo::against(log, ticket)?;
        let in_that_line = self.all.iter().filter(|place| Arc::ptr_eq(&place.line.0, &line.0));
        in_that_line.for_each(|place| place.lane.excuse(ticket, lease.until()));
        Some(GiveWay::to(lease))
    }
}

impl Spot {
    /// Calls as many of those behind it as the supply will serve, or has the lane watch the supply.
    fn leave(self) {
        let Self { line, lane, sleep } = self;
        let Some(unwatched) = lane.leave(sleep) else { return };
        match line.survey() {
            Some((supply, mut attempt)) if supply < lane.wanted => {
                lane.watch(attempt.log().each_read(), unwatched);
            }
            Some((supply, _)) => lane.call(supply / lane.wanted),
            None => lane.call(1),
        }
    }
}

/// A future may be dropped inside a step, where the supply cannot be read.
impl Drop for Spots {
    fn drop(&mut self) {
        for Spot { lane, sleep, .. } in &self.all {
            if lane.leave(*sleep).is_some() {
                lane.call(1);
            }
        }
    }
}
