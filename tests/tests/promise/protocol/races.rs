//! Something happens on another thread in the middle of a step.
//!
//! The futures are polled by hand, so each test has one order of events.

use std::pin::Pin;
use std::sync::Mutex;
use std::task::{Context, Waker};

use stm_atm::containers::Semaphore;
use stm_atm::seam::clock::VirtualClock;
use stm_atm::{Step, Tx, atomically};
use stm_test_support::{in_own_process, watched};
use stm_tests::actions::*;
use stm_tests::{Outcome, Tally};

use super::*;

/// An open transaction that is polled only on demand.
struct Manual(Pin<Box<dyn Future<Output = Outcome<()>> + Send>>);

impl Manual {
    /// Runs the transaction until it parks.
    fn start(action: Open) -> Self {
        let mut manual = Self(Box::pin(stm_async::atomic(action)));
        assert!(!manual.has_ended());
        manual
    }

    fn has_ended(&mut self) -> bool {
        let poll = self.0.as_mut().poll(&mut Context::from_waker(Waker::noop()));
        poll.map(Result::unwrap).is_ready()
    }
}

/// Runs `work` on a new thread, on which no time passes, so that the supervisor does nothing.
fn elsewhere<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    watched(|| {
        let _clock = VirtualClock::start();
        work()
    })
}

/// Gives a function that has `work` done on another thread, the first time that it is called.
fn interlude<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> impl Fn() + Copy + Send + Sync {
    let (work, kept) = forever((Mutex::new(Some(work)), Mutex::new(None)));
    move || {
        if let Some(work) = work.lock().unwrap().take() {
            *kept.lock().unwrap() = Some(elsewhere(work));
        }
    }
}

#[test]
fn a_step_does_not_merge_for_a_message_if_one_has_been_committed_meanwhile() {
    elsewhere(|| {
        let mail = mailbox(&[]);
        let _giver = Manual::start(steps![put(mail, 1), never()]);
        let commit = interlude(move || atomically(put(mail, 2)).unwrap());
        let take = move |tx: &Tx| mail.take(tx).map(|_| commit());
        assert!(Manual(Box::pin(stm_async::atomic(steps![take]))).has_ended());
    });
}

/// A giver puts a message and makes `is_marked` true in one step. No guard may see only the message.
fn guard_sees_whole_steps(
    mark: impl Itm<()> + 'static,
    is_marked: impl Fn(&Tx) -> Step<bool> + Copy + Send + Sync + 'static,
    is_replaced: bool,
) {
    elsewhere(move || {
        let (mail, torn, [gate]) = (mailbox(&[]), Tally::zero(), zeros());
        let _in_same_domain = Manual::start(steps![until(gate, 1)]);
        let give = move |tx: &Tx| mark(tx).and_then(|()| mail.put(tx, 1));
        let mut giver = Some(Manual::start(steps![give, until(gate, 1)]));
        let replaced = giver.take_if(|_| is_replaced);
        let replace = interlude(move || {
            drop(replaced);
            Manual::start(steps![until(gate, 1)])
        });
        let take = move |tx: &Tx| {
            let guard = |_: &i64| {
                replace();
                if matches!(is_marked(tx), Ok(false)) {
                    torn.bump();
                }
                true
            };
            mail.take_if(tx, guard).map(drop)
        };
        let _taker = Manual::start(steps![take]);
        assert_eq!(torn.get(), 0);
    });
}

#[test]
fn a_guard_does_not_go_on_with_the_message_of_a_giver_that_has_ended() {
    let [mark] = zeros();
    guard_sees_whole_steps(set(mark, 1), move |tx| Ok(tx.read(mark)? == 1), true);
}

#[test]
fn a_guard_sees_what_the_giver_has_done_to_other_pools() {
    let permits = forever(Semaphore::new(0));
    let release = move |tx: &Tx| permits.release(tx);
    guard_sees_whole_steps(release, move |tx| Ok(permits.available(tx)? == 1), false);
}

/// Two new domains count their stamps alike, so each can have a group that was born at the same one.
#[test]
fn a_step_does_not_take_a_group_from_another_domain_for_its_giver() {
    in_own_process(|| {
        elsewhere(|| {
            let [given, here, there, other] = zeros();
            let giver = Manual::start(steps![set(given, 1), until(here, 1)]);
            let _waiter = Manual::start(steps![until(here, 1)]);
            let replace = interlude(move || {
                let stranger = Manual::start(steps![set(other, 1), until(there, 1)]);
                drop(giver);
                // This unites the domains, and the stranger takes the giver's place in the table.
                (stranger, Manual::start(steps![until(there, 0), until(here, 1)]))
            });
            let passed = Tally::zero();
            let take = move |tx: &Tx| until(given, 1)(tx).map(|()| replace());
            let count = move |_: &Tx| Ok(_ = passed.bump());
            let _taker = Manual::start(steps![take, count]);
            assert_eq!(passed.get(), 0);
        })
    });
}
