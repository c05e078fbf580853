//! Threads that wait for each other: a turn, and a bounded queue.

use stm_atm::containers::Queue;

use crate::cell::{Checked, Job, Placement, Timing, ensure, ensure_eq, on_threads};
use crate::contenders::{Ours, Stm};

/// A count of passes. Player 0 moves when it is even, and player 1 when it is odd.
pub trait Turn: Sync {
    fn new() -> Self;
    /// Waits for the player's turn and passes it on. Gives the count that it found.
    fn pass(&self, player: u64) -> u64;
}

pub struct ByRetry<S: Stm>(S::Var<u64>);

impl<S: Stm> Turn for ByRetry<S> {
    fn new() -> Self {
        Self(S::var(0))
    }
    fn pass(&self, player: u64) -> u64 {
        S::atomically(|tx| match S::read(tx, &self.0)? {
            count if count % 2 == player => S::write(tx, &self.0, count + 1).map(|()| count),
            _ => S::retry(tx),
        })
    }
}

pub struct StdCondvar(std::sync::Mutex<u64>, std::sync::Condvar);

impl Turn for StdCondvar {
    fn new() -> Self {
        Self(Default::default(), Default::default())
    }
    fn pass(&self, player: u64) -> u64 {
        let count = self.0.lock().expect("a panic ends the process");
        let mut count = self.1.wait_while(count, |count| *count % 2 != player).expect("as above");
        let found = *count;
        *count += 1;
        drop(count);
        self.1.notify_one();
        found
    }
}

pub struct ParkingLotCondvar(parking_lot::Mutex<u64>, parking_lot::Condvar);

impl Turn for ParkingLotCondvar {
    fn new() -> Self {
        Self(Default::default(), Default::default())
    }
    fn pass(&self, player: u64) -> u64 {
        let mut count = self.0.lock();
        self.1.wait_while(&mut count, |count| *count % 2 != player);
        let found = *count;
        *count += 1;
        drop(count);
        self.1.notify_one();
        found
    }
}

/// One operation is a round trip, which is two passes.
pub fn turn<T: Turn>(job: Job, placement: Placement) -> Checked<Timing> {
    let turn = T::new();
    let (elapsed, results) = on_threads(2, placement, |player| {
        let player = player as u64;
        let is_wrong = |trip: &u64| turn.pass(player) + job.fault != 2 * trip + player;
        (0..job.repeats).filter(is_wrong).count()
    })?;
    ensure_eq("the number of passes out of turn", results.iter().sum::<usize>(), 0)?;
    Ok(Timing { elapsed, operations: job.repeats })
}

pub trait Bounded: Sync {
    fn new(capacity: usize) -> Self;
    fn push(&self, item: u64);
    fn pop(&self) -> u64;
}

impl Bounded for Queue<u64> {
    fn new(capacity: usize) -> Self {
        Self::bounded(capacity)
    }
    fn push(&self, item: u64) {
        Ours::atomically(|tx| self.push(tx, item));
    }
    fn pop(&self) -> u64 {
        Ours::atomically(|tx| self.pop(tx))
    }
}

pub type Crossbeam = (crossbeam_channel::Sender<u64>, crossbeam_channel::Receiver<u64>);

impl Bounded for Crossbeam {
    fn new(capacity: usize) -> Self {
        crossbeam_channel::bounded(capacity)
    }
    fn push(&self, item: u64) {
        self.0.send(item).expect("the receiver is beside the sender");
    }
    fn pop(&self) -> u64 {
        self.1.recv().expect("the sender is beside the receiver")
    }
}

#[cfg(feature = "peers")]
mod peer {
    use async_stm::queues::{TQueueLike, tbqueue::TBQueue};

    use crate::contenders::{Stm, peers::AsyncStm};

    impl super::Bounded for TBQueue<u64> {
        fn new(capacity: usize) -> Self {
            Self::new(capacity as u32)
        }
        fn push(&self, item: u64) {
            AsyncStm::atomically(|()| self.write(item));
        }
        fn pop(&self) -> u64 {
            AsyncStm::atomically(|()| self.read())
        }
    }
}

/// Half of the threads push and half pop. One operation is an item through the queue.
pub fn queue<Q: Bounded>(job: Job) -> Checked<Timing> {
    /// An item is its number in its producer's sequence, then the producer in this many bits.
    const PRODUCER_BITS: u32 = 3;
    let (queue, producers) = (Q::new(64), job.size / 2);
    let items =
        |producer: usize| (1..=job.repeats).map(move |n| n << PRODUCER_BITS | producer as u64);
    let (elapsed, results) = on_threads(job.size, Placement::Unpinned, |thread| {
        let (mut sum, mut in_order, mut latest) = (0, true, [0; 1 << PRODUCER_BITS]);
        if thread < producers {
            items(thread).for_each(|item| queue.push(item + job.fault));
        } else {
            for item in (0..job.repeats).map(|_| queue.pop()) {
                let latest = &mut latest[item as usize % (1 << PRODUCER_BITS)];
                in_order &= std::mem::replace(latest, item) < item;
                sum += item;
            }
        }
        (sum, in_order)
    })?;
    let sum: u64 = results.iter().map(|result| result.0).sum();
    ensure_eq("the sum of the items", sum, (0..producers).flat_map(items).sum())?;
    ensure(results.iter().all(|result| result.1), "a producer's items came out of order")?;
    Ok(Timing { elapsed, operations: job.repeats * producers as u64 })
}
