//! What one attempt has read and written, and its commit.
//!
//! # Invariants
//! - All logged reads were current together at some moment since the log opened.
//! - A log is pinned while it lives, so its cells and the values it has loaded stay allocated.
//! - No user code runs while the buffers are borrowed, so that code may re-enter the log.

use std::cell::{Cell as Local, RefCell, UnsafeCell};
use std::mem::ManuallyDrop;
use std::ptr::NonNull;

use bumpalo::Bump;
use crossbeam_epoch::{Guard, LocalHandle};

use super::cell::{CLOCK, Cell, FLAGS, LINKED, LOCKED, RESERVED, Typed, WAITED, version_of};
use super::reclaim;
use super::slot::{Pending, VarRef, View};
use super::tapped;
use super::value;
pub(crate) use super::writes::Mark;
use super::writes::{KEPT_CAPACITY, Write, Writes};
use crate::priority::Lease;
use crate::side::Wakeups;
use crate::sync::{Arc, Backoff, Ordering, thread_local};
use crate::tape::{Origin, Tap};

/// Up to this many reads, checking them all again is cheaper than advancing the shared clock.
const RECHECKED: usize = 8;

struct Read {
    cell: NonNull<Cell>,
    word: u64,
}

impl Read {
    #[inline]
    fn cell(&self) -> &Cell {
        // SAFETY: reads are cleared before their log unpins.
        unsafe { self.cell.as_ref() }
    }

    #[inline]
    fn matches(&self, word: u64) -> bool {
        (word ^ self.word) & !FLAGS == 0
    }
}

/// Reused by all of a thread's attempts.
struct Buffers {
    reads: UnsafeCell<Vec<Read>>,
    writes: RefCell<Writes>,
    /// Primitives that were read by reference.
    copies: Bump,
    epoch: LocalHandle,
    uses: u8,
}

thread_local! {
    static SPARE: Local<Option<Box<Buffers>>> = const { Local::new(None) };
}

/// Where reads go other than straight to committed state.
#[derive(Default)]
pub struct Detour {
    /// Answers reads in place of committed state, and validates them itself.
    pub view: Option<Arc<dyn View>>,
    /// Reserves each variable before it is read.
    pub lease: Option<Lease>,
    /// Records what the log does.
    pub tap: Option<Tap>,
}

/// Why a log did not commit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// Something that it read has changed.
    Conflict,
    /// It writes a variable that is reserved, or that the open engine guards.
    Guarded,
}

pub(crate) struct Log {
    buffers: ManuallyDrop<Box<Buffers>>,
    /// A reading of the clock. Words up to it are unlocked, and agree with the earlier reads.
    snapshot: Local<u64>,
    /// A read of a variable whose bit is clear here needs no detour, and is not in the write set.
    filter: Local<u64>,
    lent: Local<bool>,
    detour: Option<Box<Detour>>,
    _pinned: Guard,
}

#[inline(always)]
fn filter_bit(cell: &Cell) -> u64 {
    1 << (cell.id() >> 4 & 63)
}

impl Log {
    #[inline]
    pub(crate) fn open(detour: Option<Box<Detour>>) -> Self {
        let buffers = SPARE.try_with(Local::take).ok().flatten().unwrap_or_else(Buffers::new);
        Self {
            _pinned: buffers.epoch.pin(),
            buffers: ManuallyDrop::new(buffers),
            snapshot: Local::new(CLOCK.0.load(Ordering::SeqCst)),
            filter: Local::new(if detour.is_some() { u64::MAX } else { 0 }),
            lent: Local::new(false),
            detour,
        }
    }

    /// Shows `look` the variable's value. `None` is a conflict.
    #[inline(always)]
    pub(crate) fn read<T: 'static, R>(
        &self,
        var: &Typed<T>,
        look: impl FnOnce(&T) -> R,
    ) -> Option<R> {
        let bits = self.load(var.cell())?;
        // SAFETY: `load` gives a value of this cell, which lives as long as the log and the handle.
        Some(look(unsafe { value::decode(&bits) }))
    }

    pub(crate) fn lend<'a, T: 'static>(&'a self, var: &'a Typed<T>) -> Option<&'a T> {
        let bits = self.load(var.cell())?;
        if value::is_inline::<T>() {
            self.lent.set(true);
            // SAFETY: `load` gives a value of this cell, and the copy stays until the log closes.
            Some(unsafe { value::decode(self.buffers.copies.alloc(bits)) })
        } else {
            // SAFETY: as in `read`; both are borrowed for `'a`.
            Some(unsafe { &*value::address(bits) })
        }
    }

    #[inline(always)]
    fn load(&self, cell: &Cell) -> Option<u64> {
        if self.filter.get() & filter_bit(cell) != 0 {
            return self.load_filtered(cell);
        }
        self.load_committed(cell)
    }

    #[inline(always)]
    fn load_committed(&self, cell: &Cell) -> Option<u64> {
        let (word, bits, again) = cell.glance();
        if word != again || word > self.snapshot.get() {
            return self.load_newer(cell);
        }
        self.log_read(cell, word);
        Some(bits)
    }

    #[inline(always)]
    fn log_read(&self, cell: &Cell, word: u64) {
        // SAFETY: the log is not `Sync`, and no borrow of the reads lasts across a call to this.
        unsafe { &mut *self.buffers.reads.get() }.push(Read { cell: cell.into(), word });
    }

    #[inline]
    fn reads(&self) -> &[Read] {
        // SAFETY: callers drop the slice before they log another read.
        unsafe { &*self.buffers.reads.get() }
    }

    #[inline(never)]
    fn load_filtered(&self, cell: &Cell) -> Option<u64> {
        {
            let writes = self.buffers.writes.borrow();
            if let Some(at) = writes.position(cell) {
                // Nobody else knows a variable that this log created, so its read is not logged.
                return Some(writes.entries[at].bits.unwrap_or_else(|| cell.load().1));
            }
        }
        if let Some(detour) = &self.detour {
            if let Some(lease) = &detour.lease {
                lease.reserve(cell);
            }
            if let Some(view) = &detour.view {
                let seen = view.read(VarRef::new(cell))?;
                detour.tap.as_ref().inspect(|tap| tap.read(cell, seen.origin));
                return Some(seen.bits_of(cell));
            }
            if let Some(tap) = &detour.tap {
                let bits = self.load_committed(cell)?;
                let word = self.reads().last().expect("the load was logged").word;
                tap.read(cell, Origin::Version(version_of(word)));
                return Some(bits);
            }
        }
        self.load_committed(cell)
    }

    #[inline]
    fn load_newer(&self, cell: &Cell) -> Option<u64> {
        let (word, bits) = cell.load();
        if !self.reads().is_empty() && !self.extend_to(cell, word) {
            return None;
        }
        self.log_read(cell, word);
        Some(bits)
    }

    /// Whether the earlier reads are still current, and so agree with `word`.
    #[inline(never)]
    fn extend_to(&self, cell: &Cell, word: u64) -> bool {
        if self.reads().len() <= RECHECKED {
            return self.is_current();
        }
        let wanted = word | FLAGS;
        let mut clock = CLOCK.0.load(Ordering::SeqCst);
        if clock < wanted {
            clock = CLOCK.0.fetch_max(wanted, Ordering::SeqCst).max(wanted);
        }
        // A commit since `word` was loaded may be older than the new snapshot.
        let current = self.is_current() && (cell.load().0 ^ word) & !FLAGS == 0;
        if current {
            self.snapshot.set(clock);
        }
        current
    }

    #[inline]
    pub(crate) fn is_current(&self) -> bool {
        self.reads().iter().all(|read| {
            read.matches(read.cell().word.load(Ordering::SeqCst))
                || read.matches(read.cell().load().0)
        })
    }

    #[inline]
    pub(crate) fn write<T: 'static>(&self, var: &Typed<T>, value: T) {
        let (cell, bits) = (var.cell(), value::encode(value));
        let mut writes = self.buffers.writes.borrow_mut();
        let filter = self.filter.replace(self.filter.get() | filter_bit(cell));
        let known = if filter & filter_bit(cell) == 0 { None } else { writes.position(cell) };
        // SAFETY: `bits` is new and has the cell's type. The log is pinned, so the cell outlives it.
        unsafe {
            match known {
                Some(at) => writes.overwrite(at, bits),
                None => writes.push(cell, Some(bits)),
            }
        }
    }

    pub(crate) fn create<T: Send + Sync + 'static>(&self, value: T) -> Typed<T> {
        let var = Typed::new(value);
        self.filter.set(self.filter.get() | filter_bit(var.cell()));
        // SAFETY: the cell is new, and the log is pinned, so the cell outlives it.
        unsafe { self.buffers.writes.borrow_mut().push(var.cell(), None) };
        var
    }

    pub(crate) fn mark(&self) -> Mark {
        self.buffers.writes.borrow_mut().mark()
    }

    pub(crate) fn keep(&self, mark: Mark) {
        self.buffers.writes.borrow_mut().keep(mark);
    }

    pub(crate) fn undo(&self, mark: Mark) {
        self.buffers.writes.borrow_mut().undo(mark);
    }

    pub(crate) fn undo_all(&mut self) {
        self.buffers.writes.get_mut().undo_all();
    }

    /// Each variable read, perhaps repeatedly, with a test of whether a word is still what was read.
    pub(crate) fn each_read(&mut self) -> impl Iterator<Item = (&Cell, impl Fn(u64) -> bool)> {
        self.reads().iter().map(|read| (read.cell(), |word| read.matches(word)))
    }

    /// Each variable written or created.
    pub(crate) fn written(&mut self) -> impl Iterator<Item = VarRef<'_>> {
        self.buffers.writes.get_mut().entries.iter().map(|write| VarRef::new(write.cell()))
    }

    pub(crate) fn pending(&mut self) -> impl Iterator<Item = Pending<'_>> {
        self.buffers.writes.get_mut().entries.iter_mut().map(Pending::new)
    }

    pub(crate) fn tap(&self) -> Option<&Tap> {
        self.detour.as_ref()?.tap.as_ref()
    }

    /// Tells the tap, if there is one, that the log will not commit.
    pub(crate) fn note_abort(&self) {
        self.tap().inspect(|tap| tapped::abort(tap, &self.buffers.writes.borrow().entries));
    }

    /// [`commit`](Self::commit)'s first try, for a log that has no detour.
    #[inline]
    pub(crate) fn commit_directly(&mut self, wakeups: &mut Wakeups) -> Result<(), Refusal> {
        self.commit_as::<false>(None, wakeups)
    }

    /// Commits the writes. `cleared` is `None` for the first try. After `Refusal::Guarded` it tells
    /// that reservations have been heard, and names the domain whose lock the caller holds, or 0.
    pub(crate) fn commit(
        &mut self,
        cleared: Option<u32>,
        wakeups: &mut Wakeups,
    ) -> Result<(), Refusal> {
        self.commit_as::<true>(cleared, wakeups)
    }

    #[inline]
    fn commit_as<const MAY_BE_TAPPED: bool>(
        &mut self,
        cleared: Option<u32>,
        wakeups: &mut Wakeups,
    ) -> Result<(), Refusal> {
        let detour = self.detour.as_ref().filter(|_| MAY_BE_TAPPED);
        let tap = detour.and_then(|detour| detour.tap.as_ref());
        let Buffers { reads, writes, .. } = &mut **self.buffers;
        let writes = writes.get_mut();
        if writes.entries.is_empty() {
            tap.inspect(|tap| tapped::commit(tap, &[], 0));
            return Ok(());
        }
        for at in 0..writes.entries.len() {
            if let Err(refusal) = try_lock(&mut writes.entries[at], cleared) {
                return Err(unlock(&writes.entries[..at], refusal));
            }
        }
        let clock = CLOCK.0.load(Ordering::SeqCst);
        let current = reads.get_mut().iter().all(|read| {
            let word = read.cell().word.load(Ordering::SeqCst);
            read.matches(word)
                || read.matches(word & !LOCKED) && writes.position(read.cell()).is_some()
        });
        if !current {
            return Err(unlock(&writes.entries, Refusal::Conflict));
        }
        tap.inspect(|tap| tapped::commit(tap, &writes.entries, clock));
        for write in &mut writes.entries {
            publish(write, clock, wakeups);
        }
        writes.clear();
        Ok(())
    }

    /// Variables that an attempt created keep their last value when it is discarded.
    #[cold]
    fn leak_fresh(&mut self) {
        let mut wakeups = Wakeups::default();
        let writes = self.buffers.writes.get_mut();
        writes.undo_all();
        for write in writes.entries.iter_mut().filter(|write| write.bits.is_some()) {
            write.before = write.cell().lock();
            publish(write, CLOCK.0.load(Ordering::SeqCst), &mut wakeups);
        }
        writes.clear();
        wakeups.send();
    }
}

#[inline]
fn try_lock(write: &mut Write, cleared: Option<u32>) -> Result<(), Refusal> {
    let cell = write.cell();
    let mut backoff = Backoff::default();
    let before = loop {
        let word = cell.word.load(Ordering::Relaxed);
        if word & (LINKED | RESERVED) != 0 && cleared.is_none() {
            return Err(Refusal::Guarded);
        }
        if word & LOCKED == 0 && cell.swap_word(word, word | LOCKED) {
            break word;
        }
        // Locks are taken in no fixed order, so the wait must be bounded.
        if backoff.has_spun_out() {
            return Err(Refusal::Conflict);
        }
        backoff.pause();
    };
    if before & LINKED != 0 && Some(cell.link.load(Ordering::Relaxed)) != cleared {
        cell.unlock(before);
        return Err(Refusal::Guarded);
    }
    write.before = before;
    Ok(())
}

#[cold]
fn unlock(locked: &[Write], refusal: Refusal) -> Refusal {
    locked.iter().for_each(|write| write.cell().unlock(write.before));
    refusal
}

/// The caller has locked the entry's cell.
#[inline]
fn publish(write: &mut Write, clock: u64, wakeups: &mut Wakeups) {
    let Some(bits) = write.bits.take() else { return write.cell().unlock(write.before) };
    // SAFETY: both callers hold the lock, and the entry owned `bits`, which has the cell's type.
    if let Some(replaced) = unsafe { write.cell().publish(bits, write.before, clock) } {
        reclaim::retire(replaced);
    }
    if write.before & WAITED != 0 {
        wakeups.add(write.cell());
    }
}

impl Buffers {
    #[cold]
    fn new() -> Box<Self> {
        Box::new(Self {
            reads: UnsafeCell::default(),
            writes: RefCell::default(),
            copies: Bump::new(),
            epoch: reclaim::register(),
            uses: 0,
        })
    }

    #[cold]
    fn tidy(&mut self) {
        self.reads.get_mut().shrink_to(KEPT_CAPACITY);
        self.writes.get_mut().shrink();
        if self.copies.allocated_bytes() > KEPT_CAPACITY * size_of::<u64>() {
            self.copies = Bump::new();
        }
        reclaim::tidy();
    }
}

impl Drop for Log {
    #[inline]
    fn drop(&mut self) {
        if !self.buffers.writes.get_mut().entries.is_empty() {
            self.leak_fresh();
        }
        // SAFETY: the field is not used again.
        let mut buffers = unsafe { ManuallyDrop::take(&mut self.buffers) };
        buffers.reads.get_mut().clear();
        while let Some(garbage) = buffers.writes.get_mut().spent.pop() {
            reclaim::dispose(garbage);
        }
        if self.lent.get() {
            buffers.copies.reset();
        }
        buffers.uses = buffers.uses.wrapping_add(1);
        if buffers.uses == 0 {
            buffers.tidy();
        }
        let _ = SPARE.try_with(|spare| spare.set(Some(buffers)));
    }
}
