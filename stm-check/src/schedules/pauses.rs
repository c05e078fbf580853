//! Points in a test's own code at which the explorer has a move.

use std::cell::RefCell;
use std::future::{pending, poll_fn};
use std::time::Duration;

use futures::channel::oneshot;
use futures::future::FutureExt;
use stm_atm::seam::{self, Alarm, Place, clock, explored};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Pause {
    /// Code waits to go on in one of so many ways.
    Choice(usize),
    /// A task waits for its first poll.
    Start,
    /// A future may be dropped, and need not be.
    Drop,
}

#[derive(Default)]
pub(super) struct Pauses {
    /// By number. Those that are over have no sender.
    all: Vec<(Pause, Option<oneshot::Sender<usize>>)>,
    /// Whether the move under way is late.
    pub(super) is_late: bool,
}

thread_local! {
    /// A handler or a resource has no scene, since it must be `Send`.
    pub(super) static PAUSES: RefCell<Pauses> = RefCell::default();
}

impl Pauses {
    /// The numbers of those that something awaits.
    pub(super) fn open(&self) -> impl Iterator<Item = (usize, Pause)> {
        let is_open = |sender: &oneshot::Sender<usize>| !sender.is_canceled();
        let all = self.all.iter().enumerate();
        all.filter(move |one| one.1.1.as_ref().is_some_and(is_open))
            .map(|(number, one)| (number, one.0))
    }

    /// How many there have been.
    pub(super) fn count(&self) -> usize {
        self.all.len()
    }

    /// False if there is no such pause.
    pub(super) fn end(&mut self, number: usize, way: usize) -> bool {
        let sender = self.all.get_mut(number).and_then(|pause| pause.1.take());
        sender.is_some_and(|sender| sender.send(way).is_ok())
    }
}

fn assert_explored() {
    assert!(explored::is_on(), "this can be awaited only in a test that an `Explorer` runs");
}

/// Ready when the explorer ends the pause, with the way that it has picked.
pub(super) fn pause(pause: Pause) -> impl Future<Output = usize> + Send + Unpin {
    assert_explored();
    let (sender, way) = oneshot::channel();
    PAUSES.with_borrow_mut(|pauses| pauses.all.push((pause, Some(sender))));
    way.then(|way| {
        way.map_or(pending().left_future(), |way| std::future::ready(way).right_future())
    })
}

/// For code that has just been woken. On a real executor, anything could happen before it is polled.
pub(super) async fn if_late() {
    if PAUSES.with_borrow(|pauses| pauses.is_late) {
        yield_now().await;
    }
}

/// Gives each number below `ways` in some schedule. Anything else may happen first, as at [`yield_now`]. Use it
/// for what the outside world decides, such as whether a request fails.
///
/// # Panics
/// If `ways` is 0, or outside an exploration.
pub async fn choose(ways: usize) -> usize {
    assert!(ways > 0, "a choice needs at least one way");
    pause(Pause::Choice(ways)).await
}

/// Lets anything else happen at this point. All orders of such points are tried, so await it before each use of a
/// mutex or a channel that tasks or bodies share.
///
/// # Panics
/// Outside an exploration.
pub async fn yield_now() {
    choose(1).await;
}

/// Waits for `duration` of virtual time, counted from the first poll. It may be awaited between steps. Time
/// passes at every point, so this orders nothing but alarms.
///
/// # Panics
/// Outside an exploration.
pub async fn sleep(duration: Duration) {
    assert_explored();
    let Some(end) = clock::now().checked_add(duration) else { return pending().await };
    let mut alarm = Alarm::new(end);
    poll_fn(|cx| alarm.poll(cx)).await;
    // Code outside transactions may do anything next, so its place among their ends is part of the schedule.
    if seam::place() == Place::Outside {
        explored::choices(|choices| choices.has_woken = true);
    }
    if_late().await;
}
