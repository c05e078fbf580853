//! The order of a priority queue, at sizes that take several levels of nodes.

use std::cmp::{Ordering, Reverse};
use std::collections::BinaryHeap;
use std::fmt::Debug;
use std::sync::Arc;

use stm_core::containers::TPriorityQueue;

use crate::run;

/// Compares by its priority alone.
#[derive(Clone, Debug)]
struct Job<T>(u32, T);

impl<T> Ord for Job<T> {
    fn cmp(&self, other: &Self) -> Ordering {
        self.0.cmp(&other.0)
    }
}

impl<T> PartialOrd for Job<T> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<T> PartialEq for Job<T> {
    fn eq(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}

impl<T> Eq for Job<T> {}

/// Grows a queue and empties it, twice, in transactions of several operations and an undone branch.
fn is_stable<T: Clone + PartialEq + Debug + Send + Sync + 'static>(name: fn(u32) -> T) {
    for priorities in [1, 5, 100_000] {
        let mut dice = fastrand::Rng::with_seed(priorities.into());
        let (queue, mut model, mut serial) = (TPriorityQueue::new(), BinaryHeap::new(), 0);
        for (share_of_pushes, goal) in [(80, 1500), (20, 0), (70, 100), (0, 0)] {
            while model.len().abs_diff(goal) > goal / 10 {
                run(|tx| {
                    tx.optional(|tx| {
                        queue.try_pop(tx)?;
                        queue.push(tx, Job(dice.u32(..priorities), name(0)))?;
                        tx.retry::<()>()
                    })?;
                    for _ in 0..dice.u8(1..6) {
                        if dice.u8(..100) < share_of_pushes {
                            serial += 1;
                            let priority = dice.u32(..priorities);
                            model.push((priority, Reverse(serial)));
                            queue.push(tx, Job(priority, name(serial)))?;
                            continue;
                        }
                        let expected = model.pop().map(|(rank, Reverse(at))| (rank, name(at)));
                        assert_eq!(queue.try_peek(tx)?.map(|job| (job.0, job.1)), expected);
                        assert_eq!(queue.try_pop(tx)?.map(|job| (job.0, job.1)), expected);
                    }
                    Ok(())
                });
            }
        }
    }
}

#[test]
fn equal_items_leave_in_the_order_in_which_they_came() {
    is_stable(|serial| serial);
    is_stable(|serial| serial.to_string());
}

#[test]
fn no_node_keeps_an_item_after_its_pop_or_after_the_queue() {
    let (queue, items) = (TPriorityQueue::new(), Vec::from_iter((0..1200).map(Arc::new)));
    (0..1200).for_each(|at| run(|tx| queue.push(tx, items[at * 7 % 1200].clone())));
    for item in items[100..].iter().rev() {
        assert_eq!(&run(|tx| queue.pop(tx)), item);
        assert_eq!(Arc::strong_count(item), 1);
    }
    drop(queue);
    assert!(items.iter().all(|item| Arc::strong_count(item) == 1));
}
