//! A log's commit: lock what it wrote, read the clock, check what it read, and publish.

use super::Log;
use crate::raw::bins::Retired;
use crate::raw::cell::{Cell, FLAGS, LINKED, LOCKED, RESERVED, WAITED, read_clock};
use crate::raw::side::{Wakeups, wake_sleepers};
use crate::raw::slot::SETTLING;
use crate::raw::writes::{Write, Writes};
use crate::raw::{bins, tapped};
use crate::sync::{Backoff, Ordering};

/// Keeps an entry's position in a lock word clear of the flags.
const STRIDE: usize = 32;

/// Why a log did not commit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Refusal {
    /// Something that it read has changed.
    Conflict,
    /// It writes a variable that is reserved.
    Reserved,
    /// It writes a variable that the open engine guards, or has read one whose last commit is settling.
    Linked,
}

impl Log {
    /// [`commit`](Self::commit)'s first try, for a log without a tap. It wakes the sleepers itself.
    #[inline(always)]
    pub(crate) fn commit_directly(&mut self) -> bool {
        self.writes.get_mut().entries.is_empty() || self.commit_writes()
    }

    /// The usual commit, which meets no flag and no other writer. It calls nothing that returns.
    ///
    /// A word that it locks holds the position of its entry in place of the version.
    #[inline(never)]
    fn commit_writes(&mut self) -> bool {
        let (reads, writes) = (self.reads.get_mut(), self.writes.get_mut());
        for (at, write) in writes.entries.iter_mut().enumerate() {
            write.before = write.cell().word.load(Ordering::Relaxed);
            let held = LOCKED | (at * STRIDE) as u64;
            if write.before & (LOCKED | FLAGS) != 0 || !write.cell().swap_word(write.before, held) {
                return self.commit_with_care(at);
            }
        }
        let clock = read_clock();
        for read in reads.iter() {
            let word = read.cell().word.load(Ordering::SeqCst);
            let is_own = |write: &Write| write.cell == read.cell && write.before == read.word;
            let at = (word ^ LOCKED) as usize / STRIDE;
            if word != read.word & !LINKED && !writes.entries.get(at).is_some_and(is_own) {
                let locked = writes.entries.len();
                return self.commit_with_care(locked);
            }
        }
        if writes.has_boxes {
            return publish_and_clear(writes, clock);
        }
        for write in &writes.entries {
            match write.bits() {
                // SAFETY: the cell is locked, and its type is a primitive.
                Some(bits) => unsafe { write.cell().publish_primitive(bits, write.before, clock) },
                None => write.cell().unlock(write.before),
            }
        }
        writes.clear();
        true
    }

    /// Goes on from there, with the first entries `locked`.
    #[inline(never)]
    fn commit_with_care(&mut self, locked: usize) -> bool {
        let Ok(clock) = self.lock_and_validate(locked, LINKED | RESERVED) else { return false };
        let writes = self.writes.get_mut();
        if publish(writes, clock) & WAITED == 0 {
            writes.clear();
        } else {
            clear_and_wake(writes);
        }
        true
    }

    /// Commits the writes. After `Refusal::Reserved`, the caller may try again and ignore reservations.
    pub(crate) fn commit(
        &mut self,
        heeds_reservations: bool,
        wakeups: &mut Wakeups,
    ) -> Result<(), Refusal> {
        let is_read_only = self.writes.get_mut().entries.is_empty();
        let heeded = if heeds_reservations { LINKED | RESERVED } else { LINKED };
        let clock = if is_read_only { 0 } else { self.lock_and_validate(0, heeded)? };
        let writes = self.writes.get_mut();
        if let Some(tap) = self.detour.as_ref().and_then(|detour| detour.tap.as_ref()) {
            tapped::commit(tap, &writes.entries, clock);
        }
        publish(writes, clock);
        waited(writes).for_each(|cell| wakeups.add(cell));
        writes.clear();
        Ok(())
    }

    /// Leaves every written variable locked, or none. Gives the clock's reading under the locks.
    #[inline(always)]
    fn lock_and_validate(&mut self, locked: usize, heeded: u64) -> Result<u64, Refusal> {
        let writes = self.writes.get_mut();
        for (at, write) in writes.entries.iter_mut().enumerate().skip(locked) {
            let word = write.cell().word.load(Ordering::Relaxed);
            let is_free = word & (LOCKED | LINKED | RESERVED) == 0;
            if is_free && write.cell().swap_word(word, word | LOCKED) {
                write.before = word;
            } else if let Err(refusal) = try_lock(write, heeded) {
                return Err(unlock(&writes.entries[..at], refusal));
            }
        }
        let clock = read_clock();
        for read in self.reads.get_mut().iter() {
            let word = read.cell().word.load(Ordering::SeqCst);
            let is_own = |at: usize| read.matches(writes.entries[at].before);
            let is_current = read.matches(word)
                || word & LOCKED != 0 && writes.position(read.cell()).is_some_and(is_own);
            if !is_current {
                return Err(unlock(&writes.entries, Refusal::Conflict));
            } else if word & LINKED != 0 && read.cell().link.load(Ordering::Acquire) & SETTLING != 0
            {
                return Err(unlock(&writes.entries, Refusal::Linked));
            }
        }
        Ok(clock)
    }

    /// Variables that an attempt created keep their last value when it is discarded.
    #[cold]
    pub(super) fn leak_fresh(&mut self) {
        let writes = self.writes.get_mut();
        writes.undo_all();
        for write in writes.entries.iter_mut().filter(|write| write.bits().is_some()) {
            write.before = write.cell().lock();
            publish_one(write, read_clock(), &mut writes.replaced);
        }
        retire_replaced(writes);
        clear_and_wake(writes);
    }
}

#[cold]
fn try_lock(write: &mut Write, heeded: u64) -> Result<(), Refusal> {
    let cell = write.cell();
    let mut backoff = Backoff::default();
    let before = loop {
        let word = cell.word.load(Ordering::Relaxed);
        if word & heeded != 0 {
            return Err(if word & LINKED != 0 { Refusal::Linked } else { Refusal::Reserved });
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
    write.before = before;
    Ok(())
}

#[cold]
fn unlock(locked: &[Write], refusal: Refusal) -> Refusal {
    locked.iter().for_each(|write| write.cell().unlock(write.before));
    refusal
}

/// The caller has locked every entry's cell. Gives all the flags that they had.
#[inline(always)]
fn publish(writes: &mut Writes, clock: u64) -> u64 {
    let flags = writes.entries.iter_mut().fold(0, |flags, write| {
        publish_one(write, clock, &mut writes.replaced);
        flags | write.before
    });
    retire_replaced(writes);
    flags
}

/// As [`publish`], for cells that have no sleepers. Always true.
#[inline(never)]
fn publish_and_clear(writes: &mut Writes, clock: u64) -> bool {
    publish(writes, clock);
    writes.clear();
    true
}

#[inline(always)]
fn retire_replaced(writes: &mut Writes) {
    if !writes.replaced.is_empty() {
        bins::retire_all(&mut writes.replaced);
    }
}

/// The caller has locked the entry's cell.
#[inline(always)]
fn publish_one(write: &mut Write, clock: u64, replaced: &mut Vec<Retired>) {
    let Some(bits) = write.take_bits() else { return write.cell().unlock(write.before) };
    // SAFETY: the caller holds the lock, and the entry owned `bits`, which has the cell's type.
    if let Some(retired) = unsafe { write.cell().publish((bits, clock), write.before, clock) } {
        replaced.push(retired);
    }
}

/// The published entries that have sleepers.
fn waited(writes: &Writes) -> impl Iterator<Item = &Cell> {
    writes.entries.iter().filter(|write| write.before & WAITED != 0).map(Write::cell)
}

#[inline(never)]
fn clear_and_wake(writes: &mut Writes) {
    waited(writes).for_each(wake_sleepers);
    writes.clear();
}
