//! Dining philosophers. Each picks up the left chopstick and then the right, which would deadlock
//! with locks. Here one who is stuck with a single chopstick is rolled back for a neighbour.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;

use stm_atm::containers::TMVar;
use stm_atm::{TVar, atm, atomic, atomically, isolated};

const SEATS: usize = 5;
const MEALS_EACH: usize = 100;

fn main() {
    let chopsticks: [_; SEATS] = std::array::from_fn(|_| TMVar::new(()));
    let meals = TVar::new(0);
    // Outside the transactions, to check on them.
    let is_eating: [AtomicBool; SEATS] = Default::default();

    let dine = |seat: usize| {
        let next = (seat + 1) % SEATS;
        let (left, right) = (&chopsticks[seat], &chopsticks[next]);
        let pick_up = atm! {
            isolated(|tx| left.take(tx));
            isolated(|tx| right.take(tx))
        };
        for _ in 0..MEALS_EACH {
            atomic(&pick_up).unwrap();
            is_eating[seat].store(true, SeqCst);
            thread::yield_now();
            assert!(!is_eating[next].load(SeqCst), "neighbours share a chopstick");
            is_eating[seat].store(false, SeqCst);
            atomically(|tx| {
                left.put(tx, ())?;
                right.put(tx, ())?;
                tx.modify(&meals, |meals| meals + 1)
            })
            .unwrap();
        }
    };
    thread::scope(|scope| {
        for seat in 0..SEATS {
            scope.spawn(move || dine(seat));
        }
    });

    println!("{} meals", meals.get());
    assert_eq!(meals.get(), SEATS * MEALS_EACH);
}

#[test]
fn runs() {
    stm_test_support::watched(main);
}
