//! Threads on shuttle, and what moves their clock.
//!
//! When every thread is asleep, the clock jumps to the next deadline. If there is none, the model
//! is at rest, which is a hang unless someone waits for just that. [`Pace`] adds or forbids jumps.

use std::cell::RefCell;
use std::io;
use std::sync::LockResult;
pub(super) use std::sync::atomic as raw;
pub use std::thread::panicking;
use std::time::Duration;

use shuttle::rand::{Rng, thread_rng};
pub use shuttle::thread::{ThreadId, yield_now};

use super::gate::Gate;
use super::{Instant, MutexGuard, locals, time};
use crate::sync::{Arc, Ordering};

/// When time passes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Pace {
    /// Never, so no alarm can make up for a lost wake-up.
    Frozen,
    /// Only while every thread is asleep, as if threads were infinitely fast.
    #[default]
    Patient,
    /// Also at random while threads run, as if they had lost their cores.
    Hasty {
        /// The odds against a jump whenever a mutex is locked.
        odds: u32,
        /// How many jumps are left. Threads that were always too slow could not be owed progress.
        jumps: u32,
    },
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Awake,
    Parked(Option<Instant>),
    AwaitingRest,
    Ended,
}

struct Member {
    id: ThreadId,
    state: State,
    has_token: bool,
    gate: Arc<Gate>,
}

/// Never borrowed across a switch of threads.
#[derive(Default)]
struct World {
    members: Vec<Member>,
    pace: Pace,
}

std::thread_local! {
    static WORLD: RefCell<World> = RefCell::default();
}

impl World {
    fn enrol(&mut self, id: ThreadId) {
        let gate = Arc::default();
        self.members.push(Member { id, state: State::Awake, has_token: false, gate });
    }

    fn member(&mut self, id: ThreadId) -> &mut Member {
        let member = self.members.iter_mut().find(|member| member.id == id);
        member.expect("a model's threads are started through the shim")
    }

    fn wake(&mut self, is_due: impl Fn(&Member) -> bool) -> Vec<Arc<Gate>> {
        let wake = |member: &mut Member| {
            member.state = State::Awake;
            member.gate.clone()
        };
        self.members.iter_mut().filter(|member| is_due(member)).map(wake).collect()
    }

    fn jump(&mut self) -> Vec<Arc<Gate>> {
        let deadline = |member: &Member| match member.state {
            State::Parked(deadline) => deadline,
            _ => None,
        };
        let next = self.members.iter().filter_map(deadline).min();
        let Some(next) = next.filter(|_| self.pace != Pace::Frozen) else { return Vec::new() };
        time::advance_to(next);
        self.wake(|member| deadline(member) == Some(next))
    }

    /// Whom to wake, now that a thread has stopped.
    fn after_stop(&mut self) -> Vec<Arc<Gate>> {
        if self.members.iter().any(|member| member.state == State::Awake) {
            return Vec::new();
        }
        let due = self.jump();
        if due.is_empty() { self.wake(|member| member.state == State::AwaitingRest) } else { due }
    }
}

fn wake_with(choose: impl FnOnce(&mut World) -> Vec<Arc<Gate>>) {
    WORLD.with_borrow_mut(choose).iter().for_each(|gate| gate.open());
}

/// If this leaves nobody awake, shuttle reports a deadlock.
fn stop(state: State) {
    let me = current().0;
    let gate = WORLD.with_borrow_mut(|world| world.member(me).gate.clone());
    wake_with(|world| {
        world.member(me).state = state;
        world.after_stop()
    });
    if state != State::Ended {
        gate.pass();
    }
}

/// Lets shuttle run another thread.
fn switch() {
    shuttle::thread::sleep(Duration::ZERO);
}

/// Shows shuttle the accesses to one atomic.
#[derive(Debug, Default)]
pub(super) struct Usher(());

impl Usher {
    pub(super) fn before_access(&self) {
        switch();
    }

    pub(super) fn after_write(&self, _: u64, _: Ordering) {}

    /// Under shuttle every load gives the latest value.
    pub(super) fn is_too_old(&self, _: u64, _: Ordering) -> bool {
        false
    }

    /// What follows may be invisible to shuttle: registering a waker, or following a pointer.
    pub(super) fn after_load(&self) {
        switch();
    }
}

#[derive(Debug, Default)]
pub(in crate::sync) struct RawMutex<T>(shuttle::sync::Mutex<T>);

impl<T> RawMutex<T> {
    pub(in crate::sync) fn new(value: T) -> Self {
        Self(shuttle::sync::Mutex::new(value))
    }

    pub(in crate::sync) fn lock(&self) -> LockResult<MutexGuard<'_, T>> {
        if let Pace::Hasty { odds, jumps: jumps @ 1.. } = WORLD.with_borrow(|world| world.pace)
            && thread_rng().gen_ratio(1, odds)
        {
            set_pace(Pace::Hasty { odds, jumps: jumps - 1 });
            wake_with(World::jump);
        }
        self.0.lock()
    }
}

pub(super) fn run_main(body: impl FnOnce(), shut_down: impl FnOnce()) {
    WORLD.take();
    WORLD.with_borrow_mut(|world| world.enrol(current().0));
    body();
    set_pace(Pace::Patient);
    await_rest();
    shut_down();
    wake_with(|world| world.wake(|member| matches!(member.state, State::Parked(_))));
    await_rest();
}

/// Changes when time passes.
pub fn set_pace(pace: Pace) {
    WORLD.with_borrow_mut(|world| world.pace = pace);
}

/// Sleeps until all other threads are asleep, and no alarm will wake one.
pub fn await_rest() {
    stop(State::AwaitingRest);
}

/// A thread, for waking it.
#[derive(Clone, Debug)]
pub struct Thread(ThreadId);

impl Thread {
    /// Tells threads apart.
    pub fn id(&self) -> ThreadId {
        self.0
    }

    /// Ends the thread's `park`, or its next one.
    pub fn unpark(&self) {
        switch();
        wake_with(|world| {
            let member = world.member(self.0);
            let is_parked = matches!(member.state, State::Parked(_));
            member.has_token |= !is_parked;
            world.wake(|member| is_parked && member.id == self.0)
        });
    }
}

/// This thread.
pub fn current() -> Thread {
    Thread(shuttle::thread::current().id())
}

/// Sleeps until unparked.
pub fn park() {
    park_until(None);
}

/// Sleeps until unparked, or until the model's clock has moved by `timeout`.
pub fn park_timeout(timeout: Duration) {
    park_until(Instant::now().checked_add(timeout));
}

fn park_until(deadline: Option<Instant>) {
    switch();
    let me = current().0;
    if !WORLD.with_borrow_mut(|world| std::mem::take(&mut world.member(me).has_token)) {
        stop(State::Parked(deadline));
    }
}

/// A thread and its result.
pub struct JoinHandle<T> {
    thread: Thread,
    outcome: Arc<std::sync::Mutex<Outcome<T>>>,
}

struct Outcome<T> {
    result: Option<T>,
    joiner: Option<Thread>,
}

impl<T> JoinHandle<T> {
    /// The thread.
    pub fn thread(&self) -> &Thread {
        &self.thread
    }

    /// Whether `join` would return at once.
    pub fn is_finished(&self) -> bool {
        self.outcome.lock().expect("nothing panics under it").result.is_some()
    }

    /// Waits for the result. A panic in the thread fails the whole execution instead.
    pub fn join(self) -> std::thread::Result<T> {
        loop {
            let mut outcome = self.outcome.lock().expect("nothing panics under it");
            if let Some(result) = outcome.result.take() {
                return Ok(result);
            }
            outcome.joiner = Some(current());
            drop(outcome);
            park();
        }
    }
}

/// Starts a thread.
pub fn spawn<T: Send + 'static>(body: impl FnOnce() -> T + Send + 'static) -> JoinHandle<T> {
    let outcome = Arc::new(std::sync::Mutex::new(Outcome { result: None, joiner: None }));
    let shared = outcome.clone();
    let spawned = shuttle::thread::spawn(move || {
        let result = body();
        locals::destroy();
        let mut outcome = shared.lock().expect("nothing panics under it");
        outcome.result = Some(result);
        let joiner = outcome.joiner.take();
        drop(outcome);
        joiner.inspect(Thread::unpark);
        stop(State::Ended);
    });
    let id = spawned.thread().id();
    WORLD.with_borrow_mut(|world| world.enrol(id));
    JoinHandle { thread: Thread(id), outcome }
}

/// As in the standard library.
#[derive(Default)]
pub struct Builder;

#[allow(missing_docs)]
impl Builder {
    pub fn new() -> Self {
        Self
    }

    pub fn name(self, _: String) -> Self {
        self
    }

    pub fn spawn(self, body: impl FnOnce() + Send + 'static) -> io::Result<JoinHandle<()>> {
        Ok(spawn(body))
    }
}
