//! Gives the loops their turns, on tasks or threads, and notices when all of them sleep.
//!
//! A semaphore is fair only to those who get as far as waiting for it. A loop that never has to wait
//! could fire thousands of times while another is ready and has no core. So each loop begins at most
//! one firing in a round, and a round ends only when no loop is running or has been woken.
//!
//! Turns come in the order in which the loops last fired. That order was possible, so it mostly is
//! again, and few firings have to wait for a token.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::mem;
use std::pin::pin;
use std::sync::{Arc, Mutex, MutexGuard};
use std::task::{Context, Poll, Wake, Waker};

/// One round in so many has a random order, as the first has. An order that repeated for ever could
/// pass over a transition whose inputs it never leaves free at one moment.
const SHUFFLE_EVERY: u64 = 32;

pub(crate) struct Rounds {
    state: Mutex<State>,
    /// So many loops get their turns together.
    at_once: usize,
    when_idle: Box<dyn Fn() + Send + Sync>,
}

#[derive(Default)]
struct State {
    rounds_begun: u64,
    seats: Vec<Seat>,
    /// By seat, whether it has been given a turn that it has not taken yet.
    has_turn: Vec<bool>,
    /// The polls under way, plus the seats that are `Due`.
    busy: usize,
    /// The seats that wait for a turn.
    this_round: VecDeque<usize>,
    next_round: VecDeque<usize>,
}

enum Seat {
    /// It is being polled or asleep, and this is its executor's waker.
    Polled(Waker),
    /// It has been woken, or has not started.
    Due,
    Left,
}

/// One loop's part in the rounds.
pub(crate) struct Member {
    rounds: Arc<Rounds>,
    seat: usize,
}

impl Rounds {
    /// `when_idle` is called whenever all loops sleep and none waits for a turn.
    pub(crate) fn members(
        count: usize,
        at_once: usize,
        when_idle: impl Fn() + Send + Sync + 'static,
    ) -> Vec<Member> {
        let seats = (0..count).map(|_| Seat::Due).collect();
        let state = State { seats, has_turn: vec![false; count], busy: count, ..State::default() };
        let rounds =
            Arc::new(Rounds { state: Mutex::new(state), at_once, when_idle: Box::new(when_idle) });
        (0..count).map(|seat| Member { rounds: rounds.clone(), seat }).collect()
    }

    fn lock(&self) -> MutexGuard<'_, State> {
        self.state.lock().expect("nothing panics under this lock")
    }

    /// Takes one from `busy`. The last to rest gives the next turns.
    fn rest(&self) {
        let mut state = self.lock();
        state.busy -= 1;
        if state.busy > 0 {
            return;
        }
        if state.this_round.is_empty() {
            state.begin_round();
        }
        let mut wakers = (0..self.at_once).map_while(|_| state.give_turn());
        // One turn at once is the default, and its waker needs no allocation.
        let (first, others): (_, Vec<_>) = (wakers.next(), wakers.collect());
        drop(state);
        if first.is_none() {
            (self.when_idle)();
        }
        first.into_iter().chain(others).for_each(Waker::wake);
    }
}

impl State {
    fn begin_round(&mut self) {
        mem::swap(&mut self.this_round, &mut self.next_round);
        if self.rounds_begun.is_multiple_of(SHUFFLE_EVERY) {
            fastrand::shuffle(self.this_round.make_contiguous());
        }
        self.rounds_begun += 1;
    }

    /// The waker of the next in this round. No loop is busy, so that one is asleep.
    fn give_turn(&mut self) -> Option<Waker> {
        let seat = self.this_round.pop_front()?;
        self.has_turn[seat] = true;
        self.rouse(seat)
    }

    fn rouse(&mut self, seat: usize) -> Option<Waker> {
        match mem::replace(&mut self.seats[seat], Seat::Due) {
            Seat::Polled(waker) => {
                self.busy += 1;
                Some(waker)
            }
            other => {
                self.seats[seat] = other;
                None
            }
        }
    }
}

impl Member {
    /// Runs the loop, which holds up the round whenever it is awake.
    pub(crate) async fn attend<T>(&self, work: impl Future<Output = T>) -> T {
        let waker = Waker::from(Arc::new(Bell { rounds: self.rounds.clone(), seat: self.seat }));
        let mut work = pin!(work);
        poll_fn(|cx| {
            let _polling = self.begin_poll(Seat::Polled(cx.waker().clone()));
            work.as_mut().poll(&mut Context::from_waker(&waker))
        })
        .await
    }

    /// Waits for the loop's turn in the next round. Only within [`attend`](Self::attend).
    pub(crate) async fn next_turn(&self) {
        self.rounds.lock().next_round.push_back(self.seat);
        let take_turn = || mem::take(&mut self.rounds.lock().has_turn[self.seat]);
        poll_fn(|_| if take_turn() { Poll::Ready(()) } else { Poll::Pending }).await;
    }

    fn begin_poll(&self, seat: Seat) -> Busy<'_> {
        let mut state = self.rounds.lock();
        let was_counted = matches!(mem::replace(&mut state.seats[self.seat], seat), Seat::Due);
        state.busy += usize::from(!was_counted);
        Busy(&self.rounds)
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        drop(self.begin_poll(Seat::Left));
    }
}

/// Counts in `busy` until it is dropped, even by a panic.
struct Busy<'a>(&'a Rounds);

impl Drop for Busy<'_> {
    fn drop(&mut self) {
        self.0.rest();
    }
}

/// Marks a loop as due before its executor hears of it.
struct Bell {
    rounds: Arc<Rounds>,
    seat: usize,
}

impl Wake for Bell {
    fn wake(self: Arc<Self>) {
        let waker = self.rounds.lock().rouse(self.seat);
        waker.into_iter().for_each(Waker::wake);
    }
}
