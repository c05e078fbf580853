//! Where retired garbage waits until no reader protects it.
//!
//! Each thread has a bin, which it fills without a lock and sorts out now and then. Any other thread
//! can sort it out too, so nothing waits for a thread that sleeps or has ended.
//!
//! # Invariants
//! - No destructor runs here. What is found free is handed to the caller.
//! - The clock moves on whenever a ring is emptied, so at most a ringful from each bin dies in one era.
//! - A thread looks again at what was protected only when as much again has arrived. So a stalled
//!   reader costs the others constant time for each value, and at most doubles what it holds back.

use std::cell::RefCell;
use std::mem::ManuallyDrop;

use rtrb::{Consumer, Producer, PushError, RingBuffer};

use super::cell::advance_clock;
use super::readers::Census;
use super::value::Garbage;
use super::{reclaim, sweeper};
use crate::sync::{Arc, Mutex, statics, thread_local};

/// Under shuttle, garbage is freed as early as it may be.
const BATCH: usize = if cfg!(stm_shuttle) { 1 } else { 64 };
/// A batch, and the rest of the commit that completes it.
const RING: usize = BATCH + 16;

/// Garbage that readers may still point to. If it is lost, it leaks.
pub(super) struct Retired {
    garbage: ManuallyDrop<Garbage>,
    born: u64,
}

impl Retired {
    /// `born` is a reading of the clock from before any reader could reach `garbage`.
    #[inline]
    pub(super) fn new(garbage: Garbage, born: u64) -> Self {
        Self { garbage: ManuallyDrop::new(garbage), born }
    }

    /// For garbage that no reader can reach.
    pub(super) fn unreachable(garbage: Garbage) -> Self {
        Self::new(garbage, u64::MAX)
    }
}

/// The side of a bin that any thread may use.
struct Pile {
    ring: Consumer<Retired>,
    /// Each with its time of death.
    waiting: Vec<(Retired, u64)>,
    /// How much more must arrive before the bin's own thread looks at those again.
    respite: usize,
    /// Whether the bin's own thread has looked at all of it since the last sweep.
    is_tended: bool,
    /// Whether sweeps must pass over it.
    is_private: bool,
}

impl Pile {
    /// Moves what is free to `free`. Gives the cost of a census.
    ///
    /// New garbage never waits for the old: in small batches, its boxes can be used again.
    fn sort_out(&mut self, free: &mut Vec<Garbage>) -> usize {
        let arrived = self.ring.read_chunk(self.ring.slots()).expect("so many are there");
        if arrived.is_empty() && self.waiting.is_empty() {
            return 0;
        }
        let census = Census::take();
        let is_protected = |retired: &Retired, died: u64| {
            census.protects(retired.garbage.address(), retired.born, died)
        };
        self.respite = self.respite.saturating_sub(arrived.len());
        let mut at = if self.respite == 0 { 0 } else { self.waiting.len() };
        while let Some((retired, died)) = self.waiting.get(at) {
            if is_protected(retired, *died) {
                at += 1;
            } else {
                free.push(ManuallyDrop::into_inner(self.waiting.swap_remove(at).0.garbage));
            }
        }
        for retired in arrived {
            if is_protected(&retired, census.taken_at) {
                self.waiting.push((retired, census.taken_at));
            } else {
                free.push(ManuallyDrop::into_inner(retired.garbage));
            }
        }
        if self.waiting.capacity() > 8 * (self.waiting.len() + RING + census.cost) {
            self.waiting.shrink_to_fit();
        }
        if self.respite == 0 && !cfg!(stm_shuttle) {
            self.respite = self.waiting.len();
        }
        census.cost
    }
}

struct Bin {
    ring: Producer<Retired>,
    pile: Arc<Mutex<Pile>>,
    /// How much more it takes before it is sorted out.
    room: usize,
}

struct Bins {
    piles: Vec<Arc<Mutex<Pile>>>,
    /// Those whose threads have ended.
    spare: Vec<Bin>,
}

statics! {
    static BINS: Mutex<Bins> = Mutex::new(Bins { piles: Vec::new(), spare: Vec::new() });
}

/// A bin that is lent to one thread.
struct Loan(ManuallyDrop<Bin>);

/// The loan that lasts until its thread ends.
struct OwnBin(RefCell<Loan>);

impl Drop for OwnBin {
    fn drop(&mut self) {
        let bin = &mut self.0.get_mut().0;
        bin.take_in(reclaim::take_due());
        bin.pile.lock().is_private = false;
        sweeper::alert();
    }
}

thread_local! {
    static BIN: OwnBin = OwnBin(RefCell::new(Loan::new()));
}

impl Loan {
    fn new() -> Self {
        let mut bins = BINS.lock();
        let mut bin = bins.spare.pop().unwrap_or_else(|| {
            let (ring, outlet) = RingBuffer::new(RING);
            let pile = Pile {
                ring: outlet,
                waiting: Vec::new(),
                respite: 0,
                is_tended: false,
                is_private: false,
            };
            let pile = Arc::new(Mutex::new(pile));
            bins.piles.push(pile.clone());
            Bin { ring, pile, room: BATCH }
        });
        // Starting a thread costs far more than a sorting.
        bin.room = bin.room.saturating_sub(BATCH / 4);
        Self(ManuallyDrop::new(bin))
    }
}

impl Drop for Loan {
    fn drop(&mut self) {
        // SAFETY: the loan is not used again.
        let bin = unsafe { ManuallyDrop::take(&mut self.0) };
        BINS.lock().spare.push(bin);
    }
}

impl Bin {
    #[inline]
    fn take_in(&mut self, all: impl Iterator<Item = Retired>) {
        for retired in all {
            if let Err(PushError::Full(retired)) = self.ring.push(retired) {
                self.overflow(retired);
            }
            self.room = self.room.saturating_sub(1);
        }
        if self.room == 0 {
            reclaim::note_full_bin();
        }
    }

    #[cold]
    fn overflow(&mut self, retired: Retired) {
        let Pile { ring, waiting, respite, .. } = &mut *self.pile.lock();
        let arrived = ring.read_chunk(ring.slots()).expect("so many are there");
        *respite = respite.saturating_sub(arrived.len() + 1);
        let died = advance_clock();
        waiting.extend(arrived.into_iter().chain([retired]).map(|retired| (retired, died)));
    }
}

/// Frees each of `all` once no reader protects it. The caller holds no version lock.
#[inline]
pub(super) fn retire(all: impl IntoIterator<Item = Retired>) {
    let mut all = all.into_iter();
    if BIN.try_with(|bin| bin.0.borrow_mut().0.take_in(&mut all)).is_err() {
        // The thread is exiting, and has given its bin back.
        Loan::new().0.take_in(all);
    }
    sweeper::alert();
}

/// Empties `all`, as [`retire`] does.
#[inline(never)]
pub(super) fn retire_all(all: &mut Vec<Retired>) {
    retire(std::iter::from_fn(|| all.pop()));
}

/// Whether this thread has a bin, which will take over its garbage as it ends.
pub(super) fn has_own() -> bool {
    BIN.try_with(|_| ()).is_ok()
}

/// Keeps the sweeper out of this thread's bin. A thread whose runs must repeat cannot have its
/// destructors run elsewhere, at moments of real time.
pub(crate) fn begin_run() {
    set_private(true);
}

/// Frees the run's garbage, so that it cannot disturb the next.
pub(crate) fn end_run() {
    set_private(false);
    reclaim::note_full_bin();
    reclaim::run_due();
    sweeper::alert();
}

fn set_private(is_private: bool) {
    let _ = BIN.try_with(|own| {
        let bin = &mut own.0.borrow_mut().0;
        bin.room = BATCH;
        let mut pile = bin.pile.lock();
        (pile.is_private, pile.respite) = (is_private, 0);
    });
}

/// Sorts out this thread's bin.
pub(super) fn tend(free: &mut Vec<Garbage>) {
    let _ = BIN.try_with(|own| {
        let Bin { pile, room, .. } = &mut *own.0.borrow_mut().0;
        let mut pile = pile.lock();
        pile.is_tended |= pile.respite <= pile.ring.slots();
        let cost = pile.sort_out(free);
        *room = if cfg!(stm_shuttle) { BATCH } else { BATCH.max(cost) };
    });
}

/// Sorts out the bins that their threads have not. True if anything may be left.
pub(super) fn sweep(free: &mut Vec<Garbage>) -> bool {
    let piles = BINS.lock().piles.clone();
    let mut has_more = false;
    for pile in piles {
        let mut pile = pile.lock();
        if pile.is_private {
            continue;
        }
        has_more |= std::mem::take(&mut pile.is_tended) || {
            pile.respite = 0;
            pile.sort_out(free);
            !pile.waiting.is_empty()
        };
    }
    let Bins { piles, spare } = &mut *BINS.lock();
    spare.retain(|bin| {
        let pile = bin.pile.lock();
        !pile.ring.is_empty() || !pile.waiting.is_empty()
    });
    piles.retain(|pile| !pile.lock().ring.is_abandoned());
    has_more
}

/// Which bins to sort out.
#[derive(Clone, Copy)]
pub(super) enum Reach {
    All,
    Own,
}

/// Sorts out bins, however lately that was done. Gives the earliest death of what is still protected.
pub(super) fn sort_out_now(reach: Reach, free: &mut Vec<Garbage>) -> Option<u64> {
    let piles = match reach {
        Reach::All => None,
        Reach::Own => BIN.try_with(|own| vec![own.0.borrow().0.pile.clone()]).ok(),
    };
    let sort_out = |pile: Arc<Mutex<Pile>>| {
        let mut pile = pile.lock();
        pile.respite = 0;
        pile.sort_out(free);
        pile.waiting.iter().map(|&(_, died)| died).min()
    };
    piles.unwrap_or_else(|| BINS.lock().piles.clone()).into_iter().filter_map(sort_out).min()
}
