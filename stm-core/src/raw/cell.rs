//! A variable in memory: its version lock, its committed value and its count of handles.
//!
//! # Invariants
//! - The value changes only under the lock, and the version then grows.
//! - Flags change only while the word is unlocked or by the lock's holder, so unlocking is a store.
//! - A locked word keeps its flags, but need not keep its version.
//! - A writer reads [`CLOCK`] after taking all its locks and gives each variable a later version.
//!   So a variable no newer than a reading of the clock has not changed since that reading.
//!   Versions may run ahead of the clock; only readers with long logs, and the freeing of garbage, advance it.
//! - A version is never below the births of its variable and its value, flags aside.
//! - Nobody blocks, or takes any other kind of lock, while holding a version lock. A
//!   [tape](crate::raw::tape) is the one exception.

use std::marker::PhantomData;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::ptr::{self, NonNull};

use once_cell::race::OnceBox;

use super::bins::{self, Retired};
use super::readers::Reader;
use super::reclaim;
use super::value::{self, Dropper, Garbage};
use crate::raw::side::Side;
use crate::sync::{AtomicU32, AtomicU64, Backoff, Identity, Ordering, statics, thread_local};

/// Plain transactions may be asleep on the variable.
pub(crate) const WAITED: u64 = 1;
/// A starving transaction may have asked writers to give way.
pub(crate) const RESERVED: u64 = 2;
/// The open engine guards the variable, and every write goes through it.
pub(crate) const LINKED: u64 = 4;
/// An open transaction may have a value of the variable to offer, so its waiters belong in that engine.
pub(crate) const OFFERED: u64 = 8;
pub(super) const FLAGS: u64 = 15;
/// The top bit, so that one comparison finds a word that is either locked or too new.
pub(super) const LOCKED: u64 = 1 << 63;

/// Alone on its cache line, which then stays shared among writers.
#[repr(align(128))]
pub(super) struct VersionClock(pub(super) AtomicU64);

statics! {
    /// Kept with all flag bits set, so that it compares directly with a lock word.
    pub(super) static CLOCK: VersionClock = VersionClock(AtomicU64::new(FLAGS));
}

/// A commit calls this after it has taken all its locks.
#[inline]
pub(crate) fn read_clock() -> u64 {
    CLOCK.0.load(Ordering::SeqCst)
}

/// Moves the clock on by one version, and gives its earlier reading.
pub(super) fn advance_clock() -> u64 {
    CLOCK.0.fetch_add(FLAGS + 1, Ordering::SeqCst)
}

thread_local! {
    /// For looking at a value without a log. Taken while in use, since `Clone` may do so too.
    static SPARE_READER: std::cell::Cell<Option<Reader>> = const { std::cell::Cell::new(None) };
}

/// Set in [`Cell::birth`] unless the cell begins a [`BoxCell`].
const INLINE: u64 = 1;

/// A variable whose values are boxed.
#[repr(C)]
struct BoxCell {
    cell: Cell,
    dropper: Dropper,
    /// The birth of the committed value. Used under the lock, so not the model checkers' kind.
    value_born: std::sync::atomic::AtomicU64,
}

pub(crate) struct Cell {
    pub(super) word: AtomicU64,
    pub(super) bits: AtomicU64,
    handles: AtomicU32,
    /// While `LINKED`, which of the open engine's domains guards the variable. Otherwise 0.
    pub(super) link: AtomicU32,
    /// A number of the open engine's. It is used under that domain's lock, or under the version lock
    /// while there is no domain, so it is not the model checkers' kind.
    pub(super) tag: std::sync::atomic::AtomicU32,
    /// The clock's reading as the cell was made, but for the bit [`INLINE`].
    birth: u64,
    side: OnceBox<Side>,
    identity: Identity,
}

impl Cell {
    pub(crate) fn id(&self) -> usize {
        self.identity.of(self)
    }

    /// The cell as `value::encode` gave it.
    pub(super) fn encoded(&self) -> u64 {
        ptr::from_ref(self).addr() as u64
    }

    /// Compares with readings of the clock as the reading at its birth would.
    #[inline(always)]
    pub(super) fn born(&self) -> u64 {
        self.birth
    }

    #[inline(always)]
    pub(super) fn is_boxed(&self) -> bool {
        self.birth & INLINE == 0
    }

    #[inline(always)]
    fn as_boxed(&self) -> Option<&BoxCell> {
        // SAFETY: `Typed::new` encoded such a cell as the first field of a `BoxCell`.
        self.is_boxed().then(|| unsafe { &*value::address::<BoxCell>(self.encoded()) })
    }

    #[inline]
    pub(super) fn dropper(&self) -> Option<Dropper> {
        self.as_boxed().map(|boxed| boxed.dropper)
    }

    pub(crate) fn side(&self) -> &Side {
        self.side.get_or_init(Box::default)
    }

    pub(crate) fn side_if_any(&self) -> Option<&Side> {
        self.side.get()
    }

    #[inline]
    pub(crate) fn has(&self, flag: u64) -> bool {
        self.word.load(Ordering::SeqCst) & flag != 0
    }

    /// The word and the value at one moment when no commit is under way.
    #[inline]
    pub(super) fn load(&self) -> (u64, u64) {
        let mut backoff = Backoff::default();
        loop {
            let (word, bits, again) = self.glance();
            if word == again && word & LOCKED == 0 {
                return (word, bits);
            }
            backoff.pause();
        }
    }

    /// Grows with every commit to the variable.
    #[inline]
    pub(crate) fn version(&self) -> u64 {
        self.load().0 & !FLAGS
    }

    /// The word, the value, and the word again.
    #[inline(always)]
    pub(super) fn glance(&self) -> (u64, u64, u64) {
        let word = self.word.load(Ordering::SeqCst);
        let bits = self.bits.load(Ordering::Acquire);
        (word, bits, self.word.load(Ordering::Relaxed))
    }

    /// Changes the word once it is unlocked, and returns what it was.
    #[inline]
    fn update(&self, change: impl Fn(u64) -> u64) -> u64 {
        let mut backoff = Backoff::default();
        loop {
            let word = self.word.load(Ordering::SeqCst);
            if word & LOCKED == 0 && (change(word) == word || self.swap_word(word, change(word))) {
                return word;
            }
            backoff.pause();
        }
    }

    #[inline]
    pub(super) fn swap_word(&self, from: u64, to: u64) -> bool {
        self.word.compare_exchange(from, to, Ordering::SeqCst, Ordering::Relaxed).is_ok()
    }

    /// Returns the word as it was.
    pub(crate) fn change_flags(&self, set: u64, clear: u64) -> u64 {
        self.update(|word| (word | set & FLAGS) & !(clear & FLAGS))
    }

    /// Returns the word as it was.
    #[inline]
    pub(super) fn lock(&self) -> u64 {
        self.update(|word| word | LOCKED)
    }

    #[inline]
    pub(super) fn unlock(&self, word: u64) {
        self.word.store(word, Ordering::Release);
    }

    /// Commits `bits`, which was born at `born`, and unlocks. If `before` has `WAITED`, the caller must
    /// wake the sleepers.
    ///
    /// # Safety
    /// The caller holds the lock, and gives up `bits`, which encodes this variable's type.
    #[inline(always)]
    pub(super) unsafe fn publish(
        &self,
        (bits, born): (u64, u64),
        before: u64,
        clock: u64,
    ) -> Option<Retired> {
        let replaced = self.as_boxed().and_then(|boxed| {
            let replaced_born = boxed.value_born.load(Ordering::Relaxed);
            boxed.value_born.store(born, Ordering::Relaxed);
            // SAFETY: under the lock, only this thread takes the old value out.
            let garbage =
                unsafe { Garbage::new(self.bits.load(Ordering::Relaxed), Some(boxed.dropper)) };
            Some(Retired::new(garbage?, replaced_born))
        });
        self.bits.store(bits, Ordering::Release);
        self.unlock(version_after(before, clock) | before & FLAGS & !WAITED);
        replaced
    }

    /// As [`publish`](Self::publish), when `before` has no flags.
    ///
    /// # Safety
    /// The caller holds the lock. The variable's type is a primitive, which `bits` encodes.
    #[inline(always)]
    pub(super) unsafe fn publish_primitive(&self, bits: u64, before: u64, clock: u64) {
        self.bits.store(bits, Ordering::Release);
        self.unlock(version_after(before, clock));
    }

    /// Another handle, unless the last one has gone.
    #[inline]
    pub(crate) fn handle(&self) -> Option<CellRef> {
        let more = |count| (count > 0).then(|| one_more(count));
        let counted = self.handles.fetch_update(Ordering::Relaxed, Ordering::Relaxed, more);
        counted.ok().map(|_| CellRef(self.address()))
    }

    /// A pointer that may free the cell, which one made from `&self` may not.
    fn address(&self) -> NonNull<Self> {
        NonNull::new(value::address(self.encoded())).expect("a reference is not null")
    }
}

/// The version in a lock word.
pub(super) fn version_of(word: u64) -> u64 {
    word & !(FLAGS | LOCKED)
}

/// The version that a commit gives to a variable whose word was `before`.
#[inline]
pub(super) fn version_after(before: u64, clock: u64) -> u64 {
    (before | FLAGS).max(clock) + 1
}

#[inline]
fn one_more(handles: u32) -> u32 {
    // As in `Arc`: an overflow would free a variable in use, and unwinding could not undo it.
    if handles > u32::MAX / 2 {
        std::process::abort();
    }
    handles + 1
}

impl Drop for BoxCell {
    fn drop(&mut self) {
        // SAFETY: the cell owns its value. One is here if a commit followed the last handle's drop.
        drop(unsafe { Garbage::new(self.cell.bits.load(Ordering::Acquire), Some(self.dropper)) });
    }
}

/// A counted reference to a variable of any type.
pub(crate) struct CellRef(NonNull<Cell>);

// SAFETY: a cell's fields are all thread-safe, and `Typed::new` takes only `Send + Sync` values.
unsafe impl Send for CellRef {}
// SAFETY: as above.
unsafe impl Sync for CellRef {}
impl UnwindSafe for CellRef {}
impl RefUnwindSafe for CellRef {}

impl CellRef {
    #[inline(always)]
    pub(crate) fn cell(&self) -> &Cell {
        // SAFETY: the cell is not retired while a handle counts.
        unsafe { self.0.as_ref() }
    }

    #[inline]
    pub(super) fn count(&self) -> u32 {
        self.cell().handles.load(Ordering::Acquire)
    }

    /// Whoever looks at the value borrows a handle, so it can go at once. Logs may still point to
    /// the cell.
    #[cold]
    fn free(&mut self) {
        let cell = self.cell();
        let mut dropper = value::dropper::<Cell>();
        if cell.is_boxed() {
            dropper = value::dropper::<BoxCell>();
            let word = cell.lock();
            let bits = cell.bits.swap(0, Ordering::Acquire);
            cell.unlock(word);
            // SAFETY: under the lock, only this thread took the value out.
            unsafe { Garbage::new(bits, cell.dropper()) }.into_iter().for_each(reclaim::dispose);
        }
        let born = cell.born();
        // SAFETY: `Typed::new` encoded the cell, and its count never rises again from 0.
        let garbage = unsafe { Garbage::new(cell.encoded(), dropper) };
        bins::retire(garbage.map(|garbage| Retired::new(garbage, born)));
        reclaim::run_due();
    }
}

impl Clone for CellRef {
    #[inline]
    fn clone(&self) -> Self {
        one_more(self.cell().handles.fetch_add(1, Ordering::Relaxed));
        Self(self.0)
    }
}

impl Drop for CellRef {
    #[inline]
    fn drop(&mut self) {
        if self.cell().handles.fetch_sub(1, Ordering::AcqRel) == 1 {
            self.free();
        }
    }
}

/// A handle whose cell holds a `T`. Invariant in `T`, as anything writable must be.
pub(crate) struct Typed<T>(CellRef, PhantomData<fn(T) -> T>);

impl<T: Send + Sync + 'static> Typed<T> {
    pub(crate) fn new(value: T) -> Self {
        let (born, dropper) = (read_clock(), value::dropper::<T>());
        let cell = Cell {
            word: AtomicU64::new(born & !FLAGS),
            bits: AtomicU64::new(value::encode(value)),
            handles: AtomicU32::new(1),
            link: AtomicU32::new(0),
            tag: 0.into(),
            birth: if dropper.is_some() { born & !INLINE } else { born },
            side: OnceBox::new(),
            identity: Identity::new(),
        };
        let encoded = match dropper {
            Some(dropper) => value::encode(BoxCell { cell, dropper, value_born: born.into() }),
            None => value::encode(cell),
        };
        let address = NonNull::new(value::address(encoded)).expect("a box is not null");
        Self(CellRef(address), PhantomData)
    }
}

impl<T: 'static> Typed<T> {
    /// Shows `look` the committed value.
    #[inline]
    pub(crate) fn with_committed<R>(&self, look: impl FnOnce(&T) -> R) -> R {
        let cell = self.cell();
        if value::is_inline::<T>() {
            let (_, bits) = cell.load();
            // SAFETY: the cell holds a `T`, which is in the word.
            return look(unsafe { value::decode(&bits) });
        }
        let spare = SPARE_READER.try_with(std::cell::Cell::take).ok().flatten();
        let mut reader = spare.unwrap_or_else(Reader::new);
        reader.open();
        let (_, bits) = reader.load_committed(cell);
        // SAFETY: the cell holds a `T`, which the reader protects, and `self` is a handle.
        let result = look(unsafe { value::decode(&bits) });
        reader.close();
        let _ = SPARE_READER.try_with(|spare| spare.set(Some(reader)));
        result
    }
}

impl<T> Typed<T> {
    #[inline(always)]
    pub(crate) fn cell(&self) -> &Cell {
        self.0.cell()
    }

    pub(super) fn into_untyped(self) -> CellRef {
        self.0
    }

    pub(crate) fn is_last(&self) -> bool {
        self.0.count() == 1
    }
}

impl<T> Clone for Typed<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone(), PhantomData)
    }
}
