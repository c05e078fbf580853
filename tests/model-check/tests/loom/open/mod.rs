//! The open engine, through its runners.
//!
//! No alarm rings under loom, so the supervisor never has a tick at which to cover for a lost wake-up.
//! Loom reports one as a deadlock.
//!
//! A transaction has many more points at which threads can switch than a plain commit has. So most
//! models bring one side to the interesting moment first, as a [`Task`], and race only from there.

mod claiming;
mod ending;
mod merging;
mod parking;

use std::cell::{Cell, RefCell};
use std::pin::Pin;
use std::sync::Once;
use std::task::{Context, Waker};

use stm_atm::open_seam::run_open;
use stm_atm::{Atm, Exception, Options, TVar, isolated};
use stm_core::seam::sync::thread;
use stm_core::seam::{block_on, yield_now};
use stm_model_check::{ask, zeros};

use crate::{check_within, preemptions};

thread_local! {
    // These are real thread-locals, and so all the threads of an execution share them.
    static HAS_PANICKED: Cell<bool> = const { Cell::new(false) };
    static FORKS: RefCell<Vec<thread::JoinHandle<()>>> = const { RefCell::new(Vec::new()) };
}

fn check(model: fn()) {
    explore(preemptions(), model);
}

/// Allows one preemption fewer. It is for models in which a thread often spins on a version lock, since
/// loom may switch threads at each spin without counting that, and the schedules multiply.
fn check_narrowly(model: fn()) {
    explore(preemptions().max(2) - 1, model);
}

fn explore(preemptions: usize, model: fn()) {
    note_panics();
    check_within(preemptions, move || {
        make_statics();
        model();
        FORKS.take().into_iter().for_each(|fork| fork.join().unwrap());
        assert!(!HAS_PANICKED.get(), "the engine swallowed a panic");
    });
}

/// Nobody hears of a panic in an attempt that has been rolled back, and that is where a step would see a
/// state that never was.
fn note_panics() {
    static HOOKED: Once = Once::new();
    HOOKED.call_once(|| {
        let report = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            // Loom ends its own threads by a panic without a message.
            if panic.payload().is::<&str>() || panic.payload().is::<String>() {
                HAS_PANICKED.set(true);
            }
            report(panic);
        }));
    });
}

/// Making a static orders its maker before its users, which must not hide a race between them. A
/// transaction that parks makes all those of the engine and the timer.
fn make_statics() {
    let [asked, answered] = zeros();
    drop(Task::start(ask(&asked, &answered)));
}

fn spawn_fork(fork: Pin<Box<dyn Future<Output = ()> + Send>>) {
    let thread = thread::spawn(|| block_on(fork));
    FORKS.with_borrow_mut(|forks| forks.push(thread));
}

/// A transaction that has begun, and goes on only when it is told to. Dropping it aborts it.
struct Task<'a, T>(Pin<Box<dyn Future<Output = Result<T, Exception>> + 'a>>);

impl<'a, T: 'a> Task<'a, T> {
    /// Runs `action` until it first waits, queues or [pauses](pause). Each fork gets a thread.
    fn start(action: Atm<'a, T>) -> Self {
        Self::start_with(Options::new(), action)
    }

    fn start_with(options: Options, action: Atm<'a, T>) -> Self {
        let mut future = Box::pin(async move { run_open(&options, action, spawn_fork).await });
        assert!(future.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending());
        Self(future)
    }

    fn finish(self) -> Result<T, Exception> {
        block_on(self.0)
    }
}

/// Stops a [`Task`] between two steps. The engine takes it to be running.
async fn pause() {
    yield_now().await;
}

fn add(var: &TVar<u32>) -> Atm<'_, ()> {
    isolated(var.modify(|n| n + 1))
}

/// Adds 1 to the variable, and pauses with the claim.
fn hold(var: &TVar<u32>) -> Task<'_, ()> {
    Task::start(Atm::new(async move |cx| {
        cx.run(add(var)).await?;
        pause().await;
        Ok(())
    }))
}

fn values<const N: usize>(vars: &[TVar<u32>; N]) -> [u32; N] {
    vars.each_ref().map(TVar::get)
}
