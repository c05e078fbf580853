//! Fair waiting for plain transactions: a commit wakes as many of them as it can serve, eldest first.
//!
//! | File | Holds |
//! |---|---|
//! | this one | a container's [`Line`], and the requests that an attempt makes of it |
//! | `lane` | the sleepers who want the same amount, and the rule that loses no wake-up |
//! | `spots` | one transaction's places in lanes |
//! | `embargo` | how a request for many keeps others from overtaking it for ever |

mod embargo;
mod lane;
mod spots;

use std::any::Any;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::ops::Range;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Weak;

use self::embargo::Embargoes;
pub(crate) use self::embargo::Hunger;
pub use self::embargo::LargeRequests;
use self::lane::{Lane, Lanes};
pub(crate) use self::spots::Spots;
use crate::error::Step;
use crate::raw::context::contain;
use crate::raw::log::{Answer, ReadPoint, Request};
use crate::sync::Arc;
use crate::tx::attempt::{Attempt, Ending};
use crate::tx::{Signal, Tx};

/// Where transactions wait their turn for a container's items. Clones are the same line.
///
/// A commit wakes everyone who waits on a bare variable. Of those who wait [in a line](Tx::in_line),
/// it wakes about as many as there are items, in their order of arrival.
///
/// ```
/// use stm_core::containers::Line;
/// use stm_core::{Step, TVar, Tx, atomically};
///
/// struct Stack {
///     items: TVar<Vec<u32>>,
///     takers: Line,
/// }
///
/// impl Stack {
///     fn new() -> Self {
///         let items = TVar::new(Vec::new());
///         let counted = items.clone();
///         Self { items, takers: Line::new(move |tx| tx.read_ref(&counted).map(Vec::len)) }
///     }
///
///     fn pop(&self, tx: &Tx) -> Step<u32> {
///         tx.in_line(&self.takers, 1, |tx| match tx.update(&self.items, Vec::pop)? {
///             Some(item) => Ok(item),
///             None => tx.retry(),
///         })
///     }
/// }
///
/// let stack = Stack::new();
/// std::thread::scope(|scope| {
///     scope.spawn(|| atomically(stack.items.write(vec![7])));
///     assert_eq!(atomically(|tx| stack.pop(tx)).unwrap(), 7);
/// });
/// ```
#[derive(Clone)]
pub struct Line(Arc<Desk>);

type Supply = Box<dyn Fn(&Tx) -> Step<usize> + Send + Sync>;

struct Desk {
    holds: Embargoes,
    lanes: Lanes,
    supply: Supply,
}

impl Line {
    /// An empty line. `supply` counts the items that are there to be had. If nobody need wait any
    /// more, as at a closed queue, it gives `usize::MAX`.
    ///
    /// The engine runs `supply` on committed state when a waiter leaves, and discards what it writes.
    /// It must not own the line, or neither is ever freed.
    pub fn new(supply: impl Fn(&Tx) -> Step<usize> + Send + Sync + 'static) -> Self {
        Self(Arc::new(Desk {
            holds: Embargoes::default(),
            lanes: Lanes::default(),
            supply: Box::new(supply),
        }))
    }

    fn of(request: &Request) -> Option<Self> {
        request.line.upgrade()?.downcast().ok().map(Self)
    }

    /// The line, the amount and the reads, if the transaction can wait in a lane for this request.
    fn wait_for(request: &Request) -> Option<(Self, usize, Range<usize>)> {
        match &request.answer {
            Answer::Refused { wanted, reads } if !reads.is_empty() => {
                Some((Self::of(request)?, *wanted, reads.clone()))
            }
            _ => None,
        }
    }

    /// The supply, with the log that read it. `None` after a conflict, or if the function is at fault.
    fn survey(&self) -> Option<(usize, Attempt)> {
        let mut attempt = Attempt::open();
        // The caller may have committed, and must not lose its result.
        let supply = contain(|| (self.0.supply)(attempt.tx()).ok())??;
        (attempt.ending(true) == Ending::Returned).then_some((supply, attempt))
    }
}

// A panic in `supply` is caught, and leaves the line in order.
impl UnwindSafe for Line {}
impl RefUnwindSafe for Line {}

impl fmt::Debug for Line {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Line").finish_non_exhaustive()
    }
}

/// The same for all who want one amount of one line, and can all merge or all not.
#[derive(Clone)]
pub struct LaneKey {
    /// It keeps the line's address from being used again.
    line: Weak<dyn Any + Send + Sync>,
    wanted: usize,
    is_alone: bool,
}

impl LaneKey {
    fn parts(&self) -> (usize, usize, bool) {
        (self.line.as_ptr().addr(), self.wanted, self.is_alone)
    }
}

impl PartialEq for LaneKey {
    fn eq(&self, other: &Self) -> bool {
        self.parts() == other.parts()
    }
}

impl Eq for LaneKey {}

impl Hash for LaneKey {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.parts().hash(state);
    }
}

impl Attempt {
    /// The lanes in which an attempt that has retried can wait, each with the positions of the reads that
    /// whoever is first there watches.
    pub fn refusals(&mut self, is_alone: bool) -> Vec<(LaneKey, Range<usize>)> {
        let refusal = |request: &Request| {
            let Answer::Refused { wanted, ref reads } = request.answer else { return None };
            Some((LaneKey { line: request.line.clone(), wanted, is_alone }, reads.clone()))
        };
        self.log().requests().iter().filter_map(refusal).collect()
    }
}

impl Tx {
    /// Runs `operation`, which takes `wanted` of the items that `line` counts. If it retries and the
    /// transaction has to sleep, that waits its turn, and is not woken by each change to what the
    /// operation read. Its other reads wake it as usual.
    ///
    /// The operation must retry exactly when the line's supply is less than `wanted`. One that also
    /// waits for something else, such as an item of a certain kind, can leave others asleep whom the
    /// supply would serve.
    ///
    /// A request for several that keeps being overtaken holds the line for a while: younger
    /// transactions whose operations have passed wait before they commit.
    #[inline(always)]
    pub fn in_line<T>(
        &self,
        line: &Line,
        wanted: usize,
        operation: impl FnOnce(&Self) -> Step<T>,
    ) -> Step<T> {
        let (start, signal) = (self.log.read_point(), self.signal.get());
        let result = operation(self);
        if result.is_err() {
            self.note_failure(line, wanted, start, signal);
        } else if line.0.holds.may_be_any() {
            self.note_grant(line);
        }
        result
    }

    #[cold]
    fn note_failure(&self, line: &Line, wanted: usize, start: ReadPoint, earlier: Signal) {
        if (earlier, self.signal.get()) != (Signal::None, Signal::Retry) {
            return;
        }
        // What the log's own writes refused, committed state may grant to others.
        let reads = self.log.committed_reads_since(start).unwrap_or_default();
        let answer = Answer::Refused { wanted: wanted.max(1), reads };
        self.log.note_request(Request { line: Arc::downgrade(&line.0) as _, answer });
    }

    #[cold]
    fn note_grant(&self, line: &Line) {
        self.log
            .note_request(Request { line: Arc::downgrade(&line.0) as _, answer: Answer::Granted });
        // A log with a hook does not commit by the direct path, which knows nothing of holds.
        self.hooks.borrow_mut().push(Box::new(|| ()));
    }
}
