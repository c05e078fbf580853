//! Claims on parts, and what is built on them.

mod choices;
mod closing;
mod generated;
mod scale;
mod serving;
mod sharing;

use stm_atm::containers::Semaphore;
use stm_atm::joins::Mailbox;
use stm_atm::{Itm, atomically, itm};
use stm_tests::forever;
use stm_tests::simulator::{Machine, Plan};

const PLAN: Plan = Plan::on(Machine::ALL).seeds(2);
/// For exact times and counts of runs.
const EXACT: Plan = Plan::on(&[Machine::Instant]).seeds(2);

/// Parts of either kind, so that one test covers both.
#[derive(Clone, Copy, Debug)]
enum Stock {
    Permits(&'static Semaphore),
    Messages(&'static Mailbox<()>),
}

impl Stock {
    fn each(parts: usize) -> [Self; 2] {
        let mailbox = forever(Mailbox::new());
        atomically(|tx| (0..parts).try_for_each(|_| mailbox.put(tx, ()))).unwrap();
        [Self::Permits(forever(Semaphore::new(parts))), Self::Messages(mailbox)]
    }

    fn take(self) -> impl Itm<()> + Copy {
        itm(move |tx| match self {
            Self::Permits(permits) => permits.acquire(tx),
            Self::Messages(mailbox) => mailbox.take(tx),
        })
    }

    fn give(self) -> impl Itm<()> + Copy {
        itm(move |tx| match self {
            Self::Permits(permits) => permits.release(tx),
            Self::Messages(mailbox) => mailbox.put(tx, ()),
        })
    }

    fn count(self) -> impl Itm<usize> + Copy {
        itm(move |tx| match self {
            Self::Permits(permits) => permits.available(tx),
            Self::Messages(mailbox) => mailbox.len(tx),
        })
    }

    fn committed(self) -> usize {
        atomically(self.count()).unwrap()
    }
}

fn sorted<T: Ord>(mut items: Vec<T>) -> Vec<T> {
    items.sort();
    items
}
