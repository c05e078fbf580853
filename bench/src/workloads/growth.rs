//! Jobs of two sizes, whose time for each item must stay about the same.

use std::time::Instant;

use futures::executor::block_on;
use futures::{SinkExt, StreamExt};
use stm_async::QueueExt;
use stm_atm::containers::{Broadcast, Queue, Semaphore, TArray, TMap, TOrdMap, TPriorityQueue};
use stm_atm::joins::{Mailbox, Pattern};
use stm_atm::meetings::{Channel, Select};
use stm_atm::{Atm, Step, Tx, atomic};

use super::Catalogue;
use super::Runner::Timed;
use super::operations::commit;
use crate::cell::{Checked, Job, Timing, ensure_eq};
use crate::contenders::OURS;

pub const SECTION: &str = "Growth";

/// A job on the numbers below some size. It gives their sum.
pub struct Growth {
    pub name: &'static str,
    pub description: &'static str,
    pub sizes: [usize; 2],
    run: fn(Job) -> Checked<Timing>,
}

impl Growth {
    pub fn workload(&self, size: usize) -> String {
        format!("growth/{}/{size}", self.name)
    }
}

pub fn all() -> Vec<Growth> {
    const MILLION: [usize; 2] = [10_000, 1_000_000];
    const MANY: [usize; 2] = [1_000, 100_000];
    const SOME: [usize; 2] = [200, 20_000];
    macro_rules! rows {
        ($($job:ident, $sizes:expr, $description:literal;)+) => {
            vec![$(Growth {
                name: stringify!($job),
                description: $description,
                sizes: $sizes,
                run: |job| timed(job, $job),
            }),+]
        };
    }
    rows! {
        inserts, MILLION, "Inserts in a `TMap`, a step each, in one open transaction";
        scans, MANY, "A `TMap` and a `TOrdMap` are collected, listed and cleared";
        ranges, SOME, "A range and an insert in a `TOrdMap` for each key, in one transaction";
        firsts, SOME, "A `TOrdMap` is emptied by `first` and `remove`, in one transaction";
        open_firsts, SOME, "The same, a step each, in one open transaction";
        refills, SOME, "The same in one plain transaction, with a new least key after each removal";
        array, MANY, "A `TArray` is written and listed, in one transaction";
        queue, MANY, "`push_all` and `drain` of a `Queue`";
        priorities, MANY, "A `TPriorityQueue` is filled and emptied, in one transaction";
        mailbox, MANY, "A `Mailbox` is filled in one transaction, and emptied by `take_many`";
        patterns, MANY, "A `Pattern` of two inputs fires until their backlogs are gone";
        choice, SOME, "One `Select` of so many receives, none of them ready";
        subscribers, SOME, "So many subscribe to a sliding `Broadcast`, and pop an item";
        permits, SOME, "So many `Permit`s are taken and dropped, in one transaction";
        held_permits, SOME, "The same, while it holds as many others";
        stream, MANY, "A `Queue` is filled by its sink, and emptied by its stream";
    }
}

impl Catalogue {
    pub(super) fn growth(&mut self) {
        self.section = SECTION;
        for growth in all() {
            for size in growth.sizes {
                self.one(&growth.workload(size), size, "ns/item", &[(OURS, Timed(growth.run))]);
            }
        }
    }
}

fn timed(job: Job, sum_below: fn(u64) -> u64) -> Checked<Timing> {
    let (size, start) = (job.size as u64, Instant::now());
    for _ in 0..job.repeats {
        ensure_eq("the sum", sum_below(size + job.fault), size * (size - 1) / 2)?;
    }
    Ok(job.took(start.elapsed()))
}

fn sum_of_values(pairs: Vec<(u64, u64)>) -> u64 {
    pairs.iter().map(|(_, value)| value).sum()
}

fn inserts(size: u64) -> u64 {
    let map = TMap::new();
    let fill = Atm::new(async |cx| {
        for key in 0..size {
            cx.isolated(|tx| map.insert(tx, key, key)).await?;
        }
        Ok(())
    });
    atomic(fill).expect("nothing throws");
    sum_of_values(commit(|tx| map.to_vec(tx)))
}

fn scans(size: u64) -> u64 {
    let map: TMap<_, _> = (0..size).zip(0..).collect();
    let ordered: TOrdMap<_, _> = commit(|tx| map.to_vec(tx)).into_iter().collect();
    let pairs = commit(|tx| ordered.to_vec(tx));
    commit(|tx| map.clear(tx).and_then(|()| ordered.clear(tx)));
    sum_of_values(pairs)
}

fn ranges(size: u64) -> u64 {
    let map = TOrdMap::new();
    let book = |tx: &Tx, key| {
        tx.check(map.range(tx, key..=key)?.is_empty())?;
        map.insert(tx, key, key).map(drop)
    };
    commit(|tx| (0..size).try_for_each(|key| book(tx, key)));
    sum_of_values(commit(|tx| map.to_vec(tx)))
}

fn take_first(tx: &Tx, map: &TOrdMap<u64, u64>) -> Step<Option<u64>> {
    map.first(tx)?.map_or(Ok(None), |(key, _)| map.remove(tx, &key))
}

fn firsts(size: u64) -> u64 {
    let map: TOrdMap<_, _> = (0..size).zip(0..).collect();
    commit(|tx| {
        let mut sum = 0;
        while let Some(value) = take_first(tx, &map)? {
            sum += value;
        }
        Ok(sum)
    })
}

fn open_firsts(size: u64) -> u64 {
    let map: TOrdMap<_, _> = (0..size).zip(0..).collect();
    let empty = Atm::new(async |cx| {
        let mut sum = 0;
        while let Some(value) = cx.isolated(|tx| take_first(tx, &map)).await? {
            sum += value;
        }
        Ok(sum)
    });
    atomic(empty).expect("nothing throws")
}

fn refills(size: u64) -> u64 {
    let map: TOrdMap<_, _> = (size..2 * size).zip(0..).collect();
    let refill = |tx: &Tx, key| {
        let taken = take_first(tx, &map)?;
        map.insert(tx, key, 0)?;
        Ok(taken.into_iter().chain(take_first(tx, &map)?).sum::<u64>())
    };
    commit(|tx| (0..size).rev().map(|key| refill(tx, key)).sum())
}

fn array(size: u64) -> u64 {
    let array = TArray::new(size as usize, 0);
    commit(|tx| {
        (0..size).try_for_each(|at| array.set(tx, at as usize, at))?;
        Ok(array.to_vec(tx)?.iter().sum())
    })
}

fn queue(size: u64) -> u64 {
    let queue = Queue::unbounded();
    commit(|tx| queue.push_all(tx, 0..size));
    commit(|tx| queue.drain(tx)).iter().sum()
}

fn priorities(size: u64) -> u64 {
    let queue = TPriorityQueue::new();
    commit(|tx| {
        (0..size).try_for_each(|number| queue.push(tx, (number.reverse_bits(), number)))?;
        (0..size).map(|_| Ok(queue.pop(tx)?.1)).sum()
    })
}

fn filled(numbers: impl Iterator<Item = u64> + Clone) -> Mailbox<u64> {
    let mailbox = Mailbox::new();
    commit(|tx| numbers.clone().try_for_each(|number| mailbox.put(tx, number)));
    mailbox
}

fn mailbox(size: u64) -> u64 {
    let mailbox = filled(0..size);
    commit(|tx| mailbox.take_many(tx, size as usize)).iter().sum()
}

fn patterns(size: u64) -> u64 {
    let (left, right) = (filled(0..size), filled((0..size).map(|_| 0)));
    let both: Pattern<_> = left.input().and(right.input()).map(|(a, b)| a + b);
    (0..size).map(|_| commit(|tx| both.fire(tx))).sum()
}

fn choice(size: u64) -> u64 {
    let channels: Vec<Channel<u64>> = (0..size).map(|_| Channel::new()).collect();
    let receives = channels.iter().fold(Select::new(), |select, from| select.recv(from, |n| n));
    atomic(receives.when(|_| Ok((0..size).sum()))).expect("nothing throws")
}

fn subscribers(size: u64) -> u64 {
    let channel = Broadcast::sliding(1);
    let all: Vec<_> = (0..size).map(|_| commit(|tx| channel.subscribe(tx))).collect();
    commit(|tx| channel.push(tx, 1));
    (0..).zip(all).map(|(at, subscriber)| at * commit(|tx| subscriber.pop(tx))).sum()
}

fn permits(size: u64) -> u64 {
    let semaphore = Semaphore::new(1);
    commit(|tx| (0..size).map(|at| semaphore.permit(tx).map(|_| at)).sum::<Step<u64>>())
}

fn held_permits(size: u64) -> u64 {
    let semaphore = Semaphore::new(size as usize + 1);
    commit(|tx| {
        let _held = (0..size).map(|_| semaphore.permit(tx)).collect::<Step<Vec<_>>>()?;
        (0..size).map(|at| semaphore.permit(tx).map(|_| at)).sum::<Step<u64>>()
    })
}

fn stream(size: u64) -> u64 {
    let queue = Queue::unbounded();
    block_on(async {
        let mut numbers = futures::stream::iter(0..size).map(Ok);
        queue.sink().send_all(&mut numbers).await.expect("the queue is open");
        queue.stream().take(size as usize).fold(0, async |sum, number| sum + number).await
    })
}
