//! Takes the reads and questions of a running step to the engine.
//!
//! Reading a variable that has no tentative value takes no lock.

use std::sync::atomic::Ordering::Relaxed;

use stm_core::seam::parts::{Bookmark, Broker, Found, Giver, Pool, Seek, Source};
use stm_core::seam::sync::Arc;
use stm_core::seam::{Overlay, Reading, Seen, VarRef};

use crate::domain;
use crate::engine::{Engine, GroupId, Handle, ParticipantId};

/// A participant, as its steps and its [`Cx`](crate::Cx) know it.
#[derive(Clone)]
pub(crate) struct Actor(pub(crate) Arc<Handle>);

impl Actor {
    /// Gives `otherwise` if the engine can know nothing of the variable, or has nothing to add for a
    /// transaction that holds nothing and does not look at offers.
    #[inline]
    fn ask<R>(
        &self,
        (var, seeks_offers): (VarRef<'_>, bool),
        reads: Reading<'_>,
        otherwise: R,
        question: impl FnOnce(&mut Engine, ParticipantId) -> Option<R>,
    ) -> Option<R> {
        let linked = var.domain();
        // Once a step has seen something tentative, each later read must agree with that.
        let is_needed = self.0.own.has_seen_tentative.load(Relaxed)
            || linked.is_some() && (seeks_offers || self.0.root().domain.load(Relaxed) != 0);
        if !is_needed {
            return (!self.0.is_dead()).then_some(otherwise);
        }
        let (mut domain, id) = domain::enter(&self.0, || linked)?;
        if let Some(giver) = self.0.own.previewed.load(Relaxed).checked_sub(1) {
            domain.engine.see_previewed(id, GroupId(giver), reads)?;
        }
        question(&mut domain.engine, id)
    }

    #[inline]
    fn note_seen<R>(&self, answer: Option<R>, is_tentative: impl FnOnce(&R) -> bool) -> Option<R> {
        answer.inspect(|answer| {
            if is_tentative(answer) {
                self.0.own.has_seen_tentative.store(true, Relaxed);
            }
        })
    }
}

impl Overlay for Actor {
    #[inline]
    fn read<'log>(&self, var: VarRef<'log>, earlier: Reading<'_>) -> Option<Option<Seen<'log>>> {
        if !var.may_be_staged() && !self.0.own.has_seen_tentative.load(Relaxed) {
            return (!self.0.is_dead()).then_some(None);
        }
        let seen =
            self.ask((var, false), earlier, None, |engine, id| engine.read(id, var, earlier));
        self.note_seen(seen, Option::is_some)
    }
}

impl Broker for Actor {
    fn share(&self, pool: &Pool, reads: Reading<'_>, seek: Option<Seek>) -> Option<i128> {
        let (var, seeks_offers) = (pool.variable(), seek.is_some_and(|seek| seek.share > 0));
        let share = self
            .ask((var, seeks_offers), reads, 0, |engine, id| engine.share(id, var, reads, seek));
        self.note_seen(share, |&share| share != 0 || seeks_offers)
    }

    fn has_room(&self, pool: &Pool, reads: Reading<'_>) -> Option<bool> {
        self.ask((pool.variable(), true), reads, true, |engine, id| {
            engine.has_room(id, pool.variable(), reads)
        })
    }

    fn browse(
        &self,
        pool: &Pool,
        reads: Reading<'_>,
        source: Source,
        cursor: &mut Bookmark,
    ) -> Option<Option<Found>> {
        let var = pool.variable();
        let found = self.ask((var, true), reads, None, |engine, id| match source {
            Source::Seen => engine.browse_seen(id, var, reads, cursor),
            Source::Offered { is_last_resort } => {
                engine.browse_offered(id, var, reads, is_last_resort, cursor)
            }
        });
        self.note_seen(found, Option::is_some)
    }

    fn accept(&self, pool: &Pool, reads: Reading<'_>, found: &Found) -> Option<()> {
        self.ask((pool.variable(), true), reads, (), |engine, id| {
            engine.accept(id, pool.variable(), reads, found)
        })
    }

    fn has_taken(&self, pool: &Pool, reads: Reading<'_>, serial: u64) -> Option<bool> {
        let has_taken = self.ask((pool.variable(), false), reads, false, |engine, id| {
            engine.has_taken(id, pool.variable(), reads, serial)
        });
        self.note_seen(has_taken, |&has_taken| has_taken)
    }

    fn preview(&self, giver: Option<Giver>) {
        self.0.own.previewed.store(giver.map_or(0, |giver| giver.0 + 1), Relaxed);
    }
}
