//! The open engine's hold on a variable, and the tentative value that it keeps there.
//!
//! The engine works with values of unknown type. Each one stays tied to its variable, and the ties
//! are checked, so no use of this interface can give a variable a value of another type.

use std::marker::PhantomData;
use std::mem;

use smallvec::SmallVec;

use super::bins::{self, Retired};
use super::cell::{
    Cell, CellRef, FLAGS, LINKED, LOCKED, OFFERED, Typed, WAITED, read_clock, version_after,
};
use super::value::{self, Garbage};
use super::writes::Write;
use crate::raw::lease::{Lease, Ticket};
use crate::raw::side::Wakeups;
use crate::raw::tape::{self, Fate, Install, Note, Origin, Read, Serial, Track, Var, Written};
use crate::sync::Ordering;

/// Set in a variable's link, beside the number of its domain, once it has had a tentative value.
const STAGED: u32 = 1 << 31;
/// Set there while a commit to the variable has outside effects that are not over.
pub(super) const SETTLING: u32 = 1 << 30;

/// Tells live variables apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct VarId(pub(crate) usize);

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
        Some(self.0.link.load(Ordering::Acquire) & !(STAGED | SETTLING))
            .filter(|&domain| domain != 0)
    }

    /// False if the variable has had no tentative value since it was linked.
    #[inline]
    pub fn may_be_staged(self) -> bool {
        self.0.link.load(Ordering::Acquire) & STAGED != 0
    }

    /// The number that the variable's domain has given it. The caller holds that domain's lock.
    #[inline]
    pub fn index(self) -> u32 {
        self.0.tag.load(Ordering::Relaxed)
    }

    #[inline]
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

    /// The variable.
    #[inline]
    pub fn var(&self) -> VarRef<'_> {
        VarRef::new(self.0.cell())
    }

    /// Whether the variable was written, and not only created.
    #[inline]
    pub fn has_value(&self) -> bool {
        self.0.bits().is_some()
    }

    /// Whether the log created the variable.
    #[inline]
    pub fn is_fresh(&self) -> bool {
        self.0.fresh
    }
}

/// A linked variable. While this lives, only its owner can commit to the variable.
pub struct Slot {
    var: CellRef,
    /// With its birth, which stays the same if it is committed.
    tentative: Option<(u64, u64)>,
    /// The recorded write that the variable has, or 0. A tape sees an undo as a write, so there may be
    /// one without a tentative value.
    write: Serial,
    /// The word before it was locked, during a commit. Otherwise [`LOCKED`].
    before: u64,
    is_offered: bool,
    /// How many commits to the variable are [settling](Self::begin_settling).
    settling: u32,
    /// A number that the variable keeps from one link to the next. It is 0 at first.
    pub memo: u8,
}

/// A tentative value that has been taken out of its slot.
pub struct Draft {
    var: CellRef,
    value: Option<(u64, u64)>,
}

/// Frees a tentative value once no step can be reading it.
///
/// # Safety
/// The caller gives up the value, which has the cell's type.
#[inline]
unsafe fn retire(cell: &Cell, (bits, born): (u64, u64)) {
    // SAFETY: by the caller's promise.
    if let Some(garbage) = unsafe { Garbage::new(bits, cell.dropper()) } {
        bins::retire([Retired::new(garbage, born)]);
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if let Some(value) = self.value.take() {
            // SAFETY: the draft owns the value, which came from a slot of this cell.
            unsafe { retire(self.var.cell(), value) }
        }
    }
}

impl Slot {
    /// Puts the variable under `domain`, which is not 0 and whose lock the caller holds. `None` if it
    /// has no handles left, so that nobody can read it again. Fails with the domain that has it.
    #[inline]
    pub fn link(var: VarRef<'_>, domain: u32, index: u32) -> Result<Option<Self>, u32> {
        let Some(handle) = var.0.handle() else { return Ok(None) };
        let word = var.0.lock();
        if let Some(other) = var.domain() {
            var.0.unlock(word);
            return Err(other);
        }
        let memo = var.index() as u8;
        var.0.tag.store(index, Ordering::Relaxed);
        var.0.link.store(domain, Ordering::Release);
        var.0.unlock(word | LINKED);
        let (tentative, is_offered) = (None, false);
        Ok(Some(Self {
            var: handle,
            tentative,
            write: 0,
            before: LOCKED,
            is_offered,
            settling: 0,
            memo,
        }))
    }

    /// Moves the variable to `domain`. The caller holds the locks of both.
    pub fn relink(&self, domain: u32, index: u32) {
        self.var.cell().tag.store(index, Ordering::Relaxed);
        let link = &self.var.cell().link;
        link.store(domain | link.load(Ordering::Relaxed) & (STAGED | SETTLING), Ordering::Release);
    }

    /// See [`identity`](crate::seam::identity).
    pub fn identity(&self) -> usize {
        self.var.cell().id()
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

    pub(crate) fn cell(&self) -> &Cell {
        self.var.cell()
    }

    /// The tentative value, if there is one.
    #[inline]
    pub fn see<'log>(&self, var: VarRef<'log>) -> Option<Seen<'log>> {
        assert_eq!(var.0.id(), self.var.cell().id(), "a slot was asked for another variable");
        self.is_staged().then(|| {
            let bits =
                self.tentative.map_or_else(|| var.0.bits.load(Ordering::Acquire), |one| one.0);
            Seen { var, bits, origin: Origin::Draft(self.write) }
        })
    }

    /// Whether there is a tentative value.
    #[inline]
    pub fn is_staged(&self) -> bool {
        self.tentative.is_some() || self.write != 0
    }

    /// Whether the tentative value may differ from the committed one. Only primitives can be compared.
    pub fn may_differ(&self) -> bool {
        self.tentative.is_some_and(|one| one.0 != self.var.cell().bits.load(Ordering::Acquire))
    }

    /// Takes out the tentative value, which is about to be replaced.
    #[inline]
    pub fn save(&mut self) -> Option<Draft> {
        self.tentative.take().map(|value| Draft { var: self.var.clone(), value: Some(value) })
    }

    /// Puts back what [`save`](Self::save) gave. A tape hears of a step that wrote it.
    pub fn restore(&mut self, draft: Option<Draft>, track: Option<&Track>) {
        self.discard();
        if let Some(mut draft) = draft {
            assert_eq!(
                draft.var.cell().id(),
                self.var.cell().id(),
                "a slot was given another's value"
            );
            self.tentative = draft.value.take();
        }
        self.record(Vec::new, track);
    }

    /// Tells the tape of a step that has given the variable its tentative value.
    #[inline]
    fn record(&mut self, reads: impl FnOnce() -> Vec<Read>, track: Option<&Track>) {
        if let Some(track) = track {
            self.write = tape::next_serial();
            let var = Var::of(self.var.cell());
            let writes = vec![Written { var, write: Some(self.write), is_fresh: false }];
            track.note(Note::Step { participant: 0, reads: reads(), writes });
        }
    }

    /// Makes a logged write the tentative value. False if the variable was only created.
    #[inline]
    pub fn stage(&mut self, write: Pending<'_>) -> bool {
        assert_eq!(write.var().id().0, self.var.cell().id(), "a slot was given another's value");
        let Pending(write, notes) = write;
        let is_fresh = write.fresh;
        let bits = write.take_bits();
        if let Some(bits) = bits {
            self.discard();
            self.tentative = Some((bits, read_clock()));
            let link = &self.var.cell().link;
            link.store(link.load(Ordering::Relaxed) | STAGED, Ordering::Release);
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
        let read = || Read { var: Var::of(cell), origin: Origin::Version(cell.version()) };
        self.record(|| vec![read()], track);
    }

    /// Until the matching [`end_settling`](Self::end_settling), a plain transaction that reads the variable and
    /// writes anything is handed to the open engine. This comes before the commit that it is for.
    pub fn begin_settling(&mut self) {
        self.settling += 1;
        let link = &self.var.cell().link;
        link.store(link.load(Ordering::Relaxed) | SETTLING, Ordering::Release);
    }

    /// See [`begin_settling`](Self::begin_settling).
    pub fn end_settling(&mut self) {
        self.settling -= 1;
        if self.settling == 0 {
            let link = &self.var.cell().link;
            link.store(link.load(Ordering::Relaxed) & !SETTLING, Ordering::Release);
        }
    }

    /// See [`begin_settling`](Self::begin_settling).
    #[inline]
    pub fn is_settling(&self) -> bool {
        self.settling > 0
    }

    /// Forgets the tentative value.
    #[inline]
    pub fn discard(&mut self) {
        self.write = 0;
        if let Some(value) = self.tentative.take() {
            // SAFETY: the slot owned the value, and staging checked that it has this cell's type.
            unsafe { retire(self.var.cell(), value) }
        }
    }

    /// Tells plain transactions that wait on the variable, now or later, to join the open engine. True
    /// if one may be waiting now.
    #[inline]
    pub fn offer(&mut self, wakeups: &mut Wakeups) -> bool {
        let is_new = !mem::replace(&mut self.is_offered, true);
        let is_waited = is_new && self.var.cell().change_flags(OFFERED, WAITED) & WAITED != 0;
        if is_waited {
            wakeups.add(self.var.cell());
        }
        is_waited
    }

    /// Makes tentative values the committed ones, all at one moment. A tape is told that the attempt on
    /// `track` has ended so.
    #[inline]
    pub fn commit_together(
        slots: &mut impl Slots,
        track: Option<&Track>,
        fate: Fate,
        wakeups: &mut Wakeups,
    ) {
        slots.each(|slot| {
            if slot.is_staged() && slot.before == LOCKED {
                slot.before = slot.var.cell().lock();
            }
        });
        let clock = read_clock();
        if let Some(track) = track {
            let mut installs = Vec::new();
            slots.each(|slot| {
                installs.extend((slot.before != LOCKED).then(|| Install {
                    var: Var::of(slot.var.cell()),
                    write: slot.write,
                    version: version_after(slot.before, clock),
                }));
            });
            track.note(Note::Ended { fate, installs });
        }
        let mut replaced = SmallVec::<[Retired; 4]>::new();
        slots.each(|slot| {
            let (cell, before) = (slot.var.cell(), mem::replace(&mut slot.before, LOCKED));
            if before == LOCKED {
                return;
            }
            slot.write = 0;
            let Some(value) = slot.tentative.take() else {
                return cell.unlock(version_after(before, clock) | before & FLAGS);
            };
            // SAFETY: the slot holds the lock and owned the value, whose type staging checked.
            if let Some(retired) = unsafe { cell.publish(value, before, clock) } {
                replaced.push(retired);
            }
            if before & WAITED != 0 {
                wakeups.add(cell);
            }
        });
        if !replaced.is_empty() {
            bins::retire(replaced);
        }
    }

    /// The lease of a transaction older than `ticket`, if any.
    #[inline]
    pub fn reserved_against(&self, ticket: Ticket) -> Option<Lease> {
        crate::raw::side::reserved_against(self.var.cell(), ticket)
    }
}

impl Drop for Slot {
    #[inline]
    fn drop(&mut self) {
        self.discard();
        let cell = self.var.cell();
        let word = if self.before == LOCKED { cell.lock() } else { self.before };
        cell.tag.store(self.memo.into(), Ordering::Relaxed);
        cell.link.store(0, Ordering::Release);
        cell.unlock(word & !(LINKED | OFFERED));
    }
}

/// Some slots, wherever they are kept.
pub trait Slots {
    /// Shows `visit` each of them. They are the same in every call.
    fn each(&mut self, visit: impl FnMut(&mut Slot));
}
