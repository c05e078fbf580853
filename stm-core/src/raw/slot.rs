//! The open engine's hold on a variable, and the tentative value that it keeps there.
//!
//! The engine works with values of unknown type. Each one stays tied to its variable, and the ties
//! are checked, so no use of this interface can give a variable a value of another type.

use std::marker::PhantomData;
use std::mem;

use smallvec::SmallVec;

use super::bins::{self, Retired};
use super::cell::{
    Cell, Handle, LINKED, OFFERED, Typed, WAITED, read_clock, version_after, version_of,
};
use super::value::{self, Garbage};
use super::writes::Write;
use crate::diagnostics::Variable;
use crate::priority::{GiveWay, Reservation, Ticket};
use crate::side::Wakeups;
use crate::sync::Ordering;
use crate::tape::{self, Fate, Install, Note, Origin, Read, Serial, Track, Var, Written};

/// Tells live variables apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct VarId(pub(crate) usize);

/// A variable of any type that is kept alive.
pub struct Kept(Handle);

impl Kept {
    /// The variable's identity.
    pub fn id(&self) -> VarId {
        VarId(self.0.cell().id())
    }
}

/// A variable that an open log has touched. It cannot leave the log's thread, or stand for another
/// log's by a change of its lifetime.
#[derive(Clone, Copy)]
pub struct VarRef<'log>(&'log Cell, PhantomData<*mut &'log ()>);

impl<'log> VarRef<'log> {
    pub(crate) fn new(cell: &'log Cell) -> Self {
        Self(cell, PhantomData)
    }

    /// The variable's identity.
    #[inline]
    pub fn id(self) -> VarId {
        VarId(self.0.id())
    }

    /// The domain that guards the variable. Only that domain's lock keeps the answer true.
    #[inline]
    pub fn domain(self) -> Option<u32> {
        Some(self.0.link.load(Ordering::Acquire)).filter(|&domain| domain != 0)
    }

    pub(crate) fn cell(self) -> &'log Cell {
        self.0
    }
}

/// A value that was loaded for a log.
pub struct Seen<'log> {
    var: VarRef<'log>,
    bits: u64,
    pub(super) origin: Origin,
}

impl Seen<'_> {
    pub(super) fn bits_of(self, cell: &Cell) -> u64 {
        assert_eq!(self.var.0.id(), cell.id(), "a view answered for another variable");
        self.bits
    }
}

/// A write or a creation that is still in its log.
pub struct Pending<'log>(&'log mut Write, Option<&'log mut Vec<Written>>);

impl<'log> Pending<'log> {
    /// `notes` is where a recorded step's writes go.
    pub(super) fn new(write: &'log mut Write, notes: Option<&'log mut Vec<Written>>) -> Self {
        Self(write, notes)
    }

    /// The variable's identity.
    #[inline]
    pub fn id(&self) -> VarId {
        VarId(self.0.cell().id())
    }

    /// Whether the log created the variable.
    #[inline]
    pub fn is_fresh(&self) -> bool {
        self.0.fresh
    }
}

/// A linked variable. While this lives, plain commits write the variable only through its domain.
pub struct Slot {
    var: Handle,
    /// With its birth, which stays the same if it is committed.
    tentative: Option<(u64, u64)>,
    /// The write that `tentative` came from, if it was recorded. Otherwise 0.
    write: Serial,
    /// The word before it was locked, during a commit.
    locked: Option<u64>,
    is_offered: bool,
}

impl Slot {
    /// Puts the variable under `domain`, which is not 0 and whose lock the caller holds. `None` if it
    /// has no handles left, so that nobody can read it again. Fails with the domain that has it.
    #[inline]
    pub fn link(var: VarRef<'_>, domain: u32) -> Result<Option<Self>, u32> {
        if let Some(other) = var.domain() {
            return Err(other);
        }
        let Some(handle) = var.0.handle() else { return Ok(None) };
        let word = var.0.lock();
        let other = var.domain();
        if other.is_none() {
            var.0.link.store(domain, Ordering::Release);
        }
        var.0.unlock(word | LINKED);
        match other {
            Some(other) => Err(other),
            None => Ok(Some(Self {
                var: handle,
                tentative: None,
                write: 0,
                locked: None,
                is_offered: false,
            })),
        }
    }

    /// The variable's identity.
    #[inline]
    pub fn id(&self) -> VarId {
        VarId(self.var.cell().id())
    }

    /// Moves the variable to `domain`. The caller holds the locks of both.
    pub fn relink(&self, domain: u32) {
        self.var.cell().link.store(domain, Ordering::Release);
    }

    /// How many handles the variable has, this slot's included.
    pub fn handles(&self) -> u32 {
        self.var.count()
    }

    /// Keeps the variable alive for as long as a replaced value, so that it is not freed on behalf of
    /// whoever drops the slot.
    pub fn linger(&self) {
        bins::retire(Garbage::of(self.var.clone()).map(Retired::unreachable));
    }

    /// Keeps the variable alive, and so its identity its own.
    pub fn keep(&self) -> Kept {
        Kept(self.var.clone())
    }

    /// The variable, for a snapshot.
    pub fn variable(&self) -> Variable {
        Variable::of(self.var.cell())
    }

    /// The committed value, or the tentative one if it is asked for and there is one.
    #[inline]
    pub fn see<'log>(&self, var: VarRef<'log>, tentative: bool) -> Seen<'log> {
        assert_eq!(var.0.id(), self.var.cell().id(), "a slot was asked for another variable");
        if let Some((bits, _)) = self.tentative.filter(|_| tentative) {
            return Seen { var, bits, origin: Origin::Draft(self.write) };
        }
        let origin = Origin::Version(version_of(var.0.word.load(Ordering::Relaxed)));
        Seen { var, bits: var.0.bits.load(Ordering::Acquire), origin }
    }

    /// Whether there is a tentative value.
    pub fn is_staged(&self) -> bool {
        self.tentative.is_some()
    }

    /// Makes a logged write the tentative value. False if the variable was only created.
    #[inline]
    pub fn stage(&mut self, write: Pending<'_>) -> bool {
        assert_eq!(write.id().0, self.var.cell().id(), "a slot was given another's value");
        let Pending(write, notes) = write;
        let is_fresh = write.fresh;
        let bits = write.take_bits();
        if let Some(bits) = bits {
            self.discard();
            self.tentative = Some((bits, read_clock()));
            self.write = notes.as_ref().map_or(0, |_| tape::next_serial());
        }
        if let Some(notes) = notes {
            notes.push(Written {
                var: Var::of(self.var.cell()),
                write: bits.map(|_| self.write),
                is_fresh,
            });
        }
        bits.is_some()
    }

    /// Makes `value` the tentative value. A tape hears of a step that read the variable and wrote that.
    pub(crate) fn stage_value<T: 'static>(
        &mut self,
        var: &Typed<T>,
        value: T,
        track: Option<&Track>,
    ) {
        let cell = var.cell();
        assert_eq!(cell.id(), self.var.cell().id(), "a slot was given another's value");
        self.discard();
        self.tentative = Some((value::encode(value), read_clock()));
        self.write = track.map_or(0, |_| tape::next_serial());
        if let Some(track) = track {
            let reads = vec![Read { var: Var::of(cell), origin: Origin::Version(cell.version()) }];
            let writes =
                vec![Written { var: Var::of(cell), write: Some(self.write), is_fresh: false }];
            track.note(Note::Step { participant: 0, reads, writes });
        }
    }

    /// Forgets the tentative value.
    #[inline]
    pub fn discard(&mut self) {
        if let Some((bits, born)) = self.tentative.take() {
            // SAFETY: the slot owned the value, and staging checked that it has this cell's type.
            if let Some(garbage) = unsafe { Garbage::new(bits, self.var.cell().dropper()) } {
                bins::retire([Retired::new(garbage, born)]);
            }
        }
    }

    /// Tells plain transactions that wait on the variable, now or later, to join the open engine.
    #[inline]
    pub fn offer(&mut self, wakeups: &mut Wakeups) {
        let is_new = !mem::replace(&mut self.is_offered, true);
        if is_new && self.var.cell().change_flags(OFFERED, WAITED) & WAITED != 0 {
            wakeups.add(self.var.cell());
        }
    }

    /// Takes back `offer`.
    pub fn withdraw_offer(&mut self) {
        if mem::take(&mut self.is_offered) {
            self.var.cell().change_flags(0, OFFERED);
        }
    }

    /// Makes tentative values the committed ones, all at one moment. `each` shows its visitor the same
    /// slots every time. A tape is told that the attempt on `track` has ended so.
    #[inline]
    pub fn commit_together(
        mut each: impl FnMut(&mut dyn FnMut(&mut Self)),
        track: Option<&Track>,
        fate: Fate,
        wakeups: &mut Wakeups,
    ) {
        each(&mut |slot| {
            if slot.tentative.is_some() && slot.locked.is_none() {
                slot.locked = Some(slot.var.cell().lock());
            }
        });
        let clock = read_clock();
        if let Some(track) = track {
            let mut installs = Vec::new();
            each(&mut |slot| {
                let (var, write) = (slot.var.cell(), slot.write);
                let install = |before| Install {
                    var: Var::of(var),
                    write,
                    version: version_after(before, clock),
                };
                installs.extend(slot.locked.map(install));
            });
            track.note(Note::Ended { fate, installs });
        }
        let mut replaced = SmallVec::<[Retired; 8]>::new();
        each(&mut |slot| {
            let cell = slot.var.cell();
            let Some(before) = slot.locked.take() else { return };
            let value = slot.tentative.take().expect("a locked slot keeps its tentative value");
            // SAFETY: the slot holds the lock and owned the value, whose type staging checked.
            replaced.extend(unsafe { cell.publish(value, before, clock) });
            if before & WAITED != 0 {
                wakeups.add(cell);
            }
        });
        if !replaced.is_empty() {
            bins::retire(replaced);
        }
    }

    /// Asks younger transactions to leave the variable alone for a moment.
    pub fn reserve(&self, reservation: &Reservation) {
        reservation.lease(0).reserve(self.var.cell());
    }

    /// The wait that a transaction older than `ticket` has asked for, if any.
    #[inline]
    pub fn reserved_against(&self, ticket: Ticket) -> Option<GiveWay> {
        crate::side::reserved_against(self.var.cell(), ticket)
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.discard();
        let cell = self.var.cell();
        let word = self.locked.take().unwrap_or_else(|| cell.lock());
        cell.link.store(0, Ordering::Release);
        cell.unlock(word & !(LINKED | OFFERED));
    }
}
