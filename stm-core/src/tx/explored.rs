//! Whether a model checker schedules this thread's transactions, the choices that it makes in a step, and
//! what it must hear of that no log records.
//!
//! # Invariant
//! While it does, nothing on the thread is left to chance, and nothing blocks.
//!
//! # Samples
//! A *sample* is something that a step gets from outside its log: a sequence's number, or an untracked read.
//! On real threads, others may commit between the sample and the end of the step. A step cannot be stopped
//! halfway here, so the checker *suspends* it instead: the run is given up, and the next run is handed the
//! same samples, unless what it read before them has changed.

use std::any::Any;
use std::cell::{Cell, RefCell};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::panic::Location;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::raw::log::Marks;
use crate::sync::thread_local;
use crate::tx::Signal;
use crate::{Step, TVar, Tx};

/// The choices of one move, and what has been noticed during it.
#[derive(Default)]
pub struct Choices {
    /// What to pick at each. Those beyond it pick 0.
    pub picks: Vec<usize>,
    /// How many ways each had.
    pub widths: Vec<usize>,
    /// What came of them. Different picks may come to the same.
    pub results: Vec<usize>,
    /// Present while the step whose turn it is runs.
    pub turn: Option<Turn>,
    /// What code has seen without a step.
    pub looks: Vec<Look>,
    /// Whether time has woken code outside transactions.
    pub has_woken: bool,
    /// Where the plain transaction that is about to begin was started.
    pub source: Option<&'static Location<'static>>,
    /// What the transaction that is about to begin is for.
    pub purpose: Purpose,
}

/// The checker knows the transactions of a service itself, and so need not try them in every order.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Purpose {
    /// It is a user's.
    #[default]
    Any,
    /// It lists a service at its endpoint.
    Listing,
    /// It only waits for an endpoint to close, which is for good, and nothing else can end it.
    AwaitingClose,
}

/// Tells the checker, if there is one, what the next transaction to begin is for.
pub fn announce(purpose: Purpose) {
    if is_on() {
        choices(|choices| choices.purpose = purpose);
    }
}

/// The runs of one step in one move.
#[derive(Default)]
pub struct Turn {
    /// Whether it is a plain transaction that has not merged.
    pub is_plain: bool,
    /// Whether its group merges on conflict.
    pub mixes: bool,
    /// How many runs have begun.
    pub runs: u32,
    /// The step's samples, in their order.
    pub samples: Vec<Sample>,
    /// How many of them this run has been handed.
    pub handed: usize,
    /// Stands for the committed state in the marks of samples.
    pub epoch: u64,
    /// The numbers that have been drawn in this move, each with its sequence.
    pub draws: Vec<(Arc<AtomicU64>, u64)>,
    /// Whether the checker has suspended the step.
    pub is_suspended: bool,
    /// What this run has done to maps, if the schedule is to be reported.
    pub entries: Option<Vec<String>>,
    /// Whether a sample was out of date. Suspending the step after that could go on for ever.
    has_conflicted: bool,
}

/// Something that a step has got from outside its log.
#[derive(Clone)]
pub struct Sample {
    /// A hash of where it is from, and of the versions that the step had read by then.
    context: u64,
    value: Rc<dyn Any>,
    /// Tells it from other values that it could have had, in every run of the test.
    pub mark: u64,
}

/// A look at shared state that claims nothing, and cannot be repeated.
pub struct Look {
    /// The participant that was being polled, or 0.
    pub by: usize,
    /// What was seen, unless that follows from the committed state.
    pub value: Option<u64>,
}

thread_local! {
    static IS_ON: Cell<bool> = const { Cell::new(false) };
    static CHOICES: RefCell<Choices> = RefCell::default();
    static POLLED: Cell<fn() -> usize> = const { Cell::new(|| 0) };
}

/// Whether this thread is being explored.
#[inline]
pub fn is_on() -> bool {
    IS_ON.with(Cell::get)
}

/// Begins or ends that.
pub fn set(is_on: bool) {
    IS_ON.with(|flag| flag.set(is_on));
}

/// Says how to find the participant that this thread is polling.
pub fn find_polled_with(polled: fn() -> usize) {
    POLLED.with(|slot| slot.set(polled));
}

/// Shows `work` the choices of the move under way.
pub fn choices<R>(work: impl FnOnce(&mut Choices) -> R) -> R {
    CHOICES.with(|choices| work(&mut choices.borrow_mut()))
}

/// Tells the checker, if there is one, of a [`Look`].
#[inline]
pub fn look(value: Option<u64>) {
    #[cold]
    fn note(value: Option<u64>) {
        let by = POLLED.with(Cell::get)();
        choices(|choices| choices.looks.push(Look { by, value }));
    }

    if is_on() {
        note(value);
    }
}

impl Choices {
    fn pick(&mut self, ways: usize) -> usize {
        self.widths.push(ways);
        self.picks.get(self.widths.len() - 1).map_or(0, |pick| pick % ways)
    }
}

/// Brings the item that the checker picks to the front, and gives the place that it had.
pub fn rotate<T>(items: &mut [T]) -> usize {
    if items.len() < 2 {
        return 0;
    }
    let pick = choices(|choices| choices.pick(items.len()));
    items.rotate_left(pick);
    pick
}

/// Gives each item a chance to be first.
pub(crate) fn shuffle<T>(items: &mut [T]) {
    if is_on() {
        let pick = rotate(items);
        choices(|choices| choices.results.push(pick));
    } else {
        fastrand::shuffle(items);
    }
}

/// The step's next sample from `source`: the one that it has kept, or else what `take` gives with its mark.
fn sample<T: Clone + 'static>(
    tx: &Tx,
    source: usize,
    take: impl FnOnce() -> Step<(T, Option<u64>)>,
) -> Step<T> {
    let mut context = DefaultHasher::new();
    source.hash(&mut context);
    for read in tx.log.reading().iter().filter(|read| !read.is(Marks::GLANCED)) {
        read.var.cell().version().hash(&mut context);
    }
    let context = context.finish();
    let mut stale = Vec::new();
    let kept = choices(|choices| {
        let turn = choices.turn.as_mut()?;
        let kept = turn.samples.get(turn.handed).filter(|kept| kept.context == context).cloned();
        if kept.is_none() {
            stale = turn.samples.split_off(turn.handed);
            turn.has_conflicted |= !stale.is_empty();
        }
        turn.handed += usize::from(kept.is_some());
        kept
    });
    if let Some(value) = kept.as_ref().and_then(|kept| kept.value.downcast_ref::<T>()) {
        return Ok(value.clone());
    }
    let (value, mark) = take()?;
    let copy = Rc::new(value.clone());
    let is_suspended = choices(|choices| {
        let may_suspend = choices.turn.as_ref().is_some_and(|turn| !turn.has_conflicted);
        let is_suspended = may_suspend && choices.pick(2) == 1;
        if let Some(turn) = &mut choices.turn {
            turn.samples.push(Sample { context, value: copy, mark: mark.unwrap_or(turn.epoch) });
            (turn.handed, turn.is_suspended) = (turn.samples.len(), is_suspended);
        }
        is_suspended
    });
    if is_suspended { Err(tx.raise(Signal::Conflict)) } else { Ok(value) }
}

/// Draws from a sequence with `next`, so that the checker can take the number back.
#[cold]
pub(crate) fn draw(tx: &Tx, sequence: &Arc<AtomicU64>, next: impl Fn() -> Step<u64>) -> Step<u64> {
    if choices(|choices| choices.turn.is_none()) {
        return next().inspect(|&number| look(Some(number)));
    }
    sample(tx, Arc::as_ptr(sequence).addr(), || {
        let number = next()?;
        choices(|choices| {
            choices.turn.iter_mut().for_each(|turn| turn.draws.push((sequence.clone(), number)));
        });
        Ok((number, Some(number)))
    })
}

impl Turn {
    /// The move has come to nothing, so it leaves the sequences as they were.
    pub fn take_back_draws(&mut self) {
        for (sequence, number) in self.draws.drain(..).rev() {
            sequence.store(number, Ordering::Relaxed);
        }
    }
}

/// Whether this run of a step stands for a plain transaction's attempt outside the open engine.
pub(crate) fn is_plain_run() -> bool {
    choices(|choices| choices.turn.as_ref().is_some_and(|turn| turn.is_plain && turn.runs == 1))
}

/// The checker runs a plain transaction as a step, whose reads are all tracked. This makes up for that.
#[cold]
pub(crate) fn read_untracked<T: Clone + 'static>(tx: &Tx, var: &TVar<T>) -> Step<T> {
    if !is_plain_run() {
        return tx.read(var);
    }
    let latest = crate::parts::glance(tx, |tx| tx.read(var))?;
    sample(tx, var.0.cell().id(), || Ok((latest, None)))
}

/// Tells a report what the step does at a key of a map, and the value that the key then has.
#[inline]
pub(crate) fn tell_entry<K: 'static, V: 'static>(
    verb: &str,
    key: impl FnOnce() -> K,
    value: Option<Option<&V>>,
) {
    if is_on() && is_reported() {
        let value = value.map(|value| value.map_or("nothing".to_owned(), describe));
        let entry = format!("{verb} key {}", describe(&key()));
        let entry = value.into_iter().fold(entry, |entry, value| format!("{entry} = {value}"));
        choices(|choices| choices.turn.as_mut()?.entries.as_mut().map(|all| all.push(entry)));
    }
}

#[cold]
fn is_reported() -> bool {
    choices(|choices| choices.turn.as_ref().is_some_and(|turn| turn.entries.is_some()))
}

fn describe<T: 'static>(value: &T) -> String {
    describe_any(value).unwrap_or_else(|| format!("<{}>", std::any::type_name::<T>()))
}

/// Keys and values need not be `Debug`, so only the commonest types can be shown.
fn describe_any(value: &dyn Any) -> Option<String> {
    macro_rules! one_of {
        ($($known:ty),*) => { None$(.or_else(|| value.downcast_ref::<$known>().map(|one| format!("{one:?}"))))* };
    }
    one_of!(
        u8,
        u16,
        u32,
        u64,
        u128,
        usize,
        i8,
        i16,
        i32,
        i64,
        i128,
        isize,
        f32,
        f64,
        bool,
        char,
        ()
    )
    .or_else(|| one_of!(String, &'static str, Box<str>, Arc<str>))
}
