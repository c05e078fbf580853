//! Structures that numbers pass through, behind a backlog. Every number that goes in is even.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::sync::Barrier;

use parking_lot::Mutex;
use stm_atm::containers::{Broadcast, Queue, Subscriber, TPriorityQueue};
use stm_atm::joins::Mailbox;
use tokio::sync::broadcast;

use super::{Subject, checked, commit, repeat};
use crate::cell::{Dice, Job};

pub trait Pipe: Sync + 'static {
    fn new() -> Self;
    fn push(&self, number: u64);
    /// There is a number.
    fn pop(&self) -> u64;
}

pub type Fifo = Queue<u64>;
pub type Mail = Mailbox<u64>;
pub type Prioritized = TPriorityQueue<Reverse<u64>>;
pub type Crossbeam = (crossbeam_channel::Sender<u64>, crossbeam_channel::Receiver<u64>);
pub type LockedDeque = Mutex<VecDeque<u64>>;
pub type LockedHeap = Mutex<BinaryHeap<Reverse<u64>>>;

macro_rules! pipe {
    ($type:ty, $new:expr, |$it:ident, $number:ident| $push:expr, $pop:expr) => {
        impl Pipe for $type {
            fn new() -> Self {
                $new
            }
            fn push(&self, $number: u64) {
                let $it = self;
                $push;
            }
            fn pop(&self) -> u64 {
                let $it = self;
                $pop
            }
        }
    };
}

const BACKLOG: &str = "there is a backlog";

pipe!(Fifo, Self::unbounded(), |it, n| commit(|tx| it.push(tx, n)), commit(|tx| it.pop(tx)));
pipe!(Mail, Self::default(), |it, n| commit(|tx| it.put(tx, n)), commit(|tx| it.take(tx)));
pipe!(
    Prioritized,
    Self::default(),
    |it, n| commit(|tx| it.push(tx, Reverse(n))),
    commit(|tx| it.pop(tx)).0
);
pipe!(
    Crossbeam,
    crossbeam_channel::unbounded(),
    |it, n| it.0.send(n).expect("this holds the receiver"),
    it.1.recv().expect(BACKLOG)
);
pipe!(
    LockedDeque,
    Self::default(),
    |it, n| it.lock().push_back(n),
    it.lock().pop_front().expect(BACKLOG)
);
pipe!(
    LockedHeap,
    Self::default(),
    |it, n| it.lock().push(Reverse(n)),
    it.lock().pop().expect(BACKLOG).0
);

/// Pops a number, and pushes one that is greater by a random amount, as a simulation does with events.
pub fn cycle<P: Pipe>(items: usize, job: Job) -> Subject {
    let delay = |dice: &mut Dice| 2 * dice.below(1 << 30) as u64;
    let (pipe, mut dice) = (P::new(), Dice(0));
    (0..items).for_each(|_| pipe.push(delay(&mut dice) + job.fault));
    repeat(move |_, dice| {
        let number = pipe.pop();
        pipe.push(number + delay(dice));
        number % 2 == 0
    })
}

pub trait Station: Sync + 'static {
    type Listener: Send;

    fn new(capacity: usize) -> Self;
    fn subscribe(&self) -> Self::Listener;
    fn push(&self, number: u64);
    /// There is a number.
    fn pop(listener: &mut Self::Listener) -> u64;
}

pub type OurBroadcast = Broadcast<u64>;
pub type TokioBroadcast = broadcast::Sender<u64>;

impl Station for OurBroadcast {
    type Listener = Subscriber<u64>;

    fn new(_: usize) -> Self {
        Self::default()
    }
    fn subscribe(&self) -> Self::Listener {
        commit(|tx| self.subscribe(tx))
    }
    fn push(&self, number: u64) {
        commit(|tx| self.push(tx, number));
    }
    fn pop(listener: &mut Self::Listener) -> u64 {
        commit(|tx| listener.pop(tx))
    }
}

impl Station for TokioBroadcast {
    type Listener = broadcast::Receiver<u64>;

    fn new(capacity: usize) -> Self {
        Self::new(capacity)
    }
    fn subscribe(&self) -> Self::Listener {
        self.subscribe()
    }
    fn push(&self, number: u64) {
        self.send(number).expect("there are receivers");
    }
    fn pop(listener: &mut Self::Listener) -> u64 {
        listener.try_recv().expect(BACKLOG)
    }
}

/// One operation is a push and its eight pops. Each thread pushes, and has its share of the subscribers.
pub fn broadcast<S: Station>(items: usize, job: Job) -> Subject {
    const SUBSCRIBERS: usize = 8;
    /// The threads meet after so many pushes each, so that the backlog neither runs out nor overflows.
    const LAP: usize = 400;
    let station = S::new(items + LAP * job.size);
    let share =
        |_| Mutex::new(Vec::from_iter((0..SUBSCRIBERS / job.size).map(|_| station.subscribe())));
    let listeners: Vec<_> = (0..job.size).map(share).collect();
    (0..items).for_each(|_| station.push(job.fault));
    Box::new(move |job| {
        let lap = Barrier::new(job.size);
        checked(job, |thread| {
            let (mut listeners, mut odd) = (listeners[thread].lock(), 0);
            for number in 1..=job.repeats {
                station.push(2 * number);
                for listener in listeners.iter_mut() {
                    odd += (0..job.size).map(|_| S::pop(listener) % 2).sum::<u64>();
                }
                if number % LAP as u64 == 0 {
                    lap.wait();
                }
            }
            odd
        })
    })
}
