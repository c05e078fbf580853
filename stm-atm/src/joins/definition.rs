//! Replicated patterns with handlers.

use std::fmt;
use std::sync::Arc;

use super::Pattern;
use crate::{Exception, Options, Step, Tx, atomically_with};

/// A join definition: rules that fire again and again, each a [`Pattern`] with a handler. Of the
/// rules that are ready, the first fires.
///
/// A handler runs once for each firing, after the commit. So it may have side effects, and may start
/// transactions.
///
/// ```
/// # use stm_atm::{CancelToken, Exception, Options, atomically, joins::{Definition, Mailbox}};
/// let (numbers, total, stop) = (Mailbox::new(), Mailbox::new(), CancelToken::new());
/// let options = Options::new().cancel_token(&stop);
/// let add = numbers.input().and(total.input()).map(|(n, sum)| n + sum).emit(&total, |&sum| sum);
/// let adder = Definition::new().rule(add, move |sum: u32| {
///     if sum == 10 {
///         stop.cancel();
///     }
/// });
/// atomically(|tx| (1..=4).try_for_each(|n| numbers.put(tx, n)))?;
/// atomically(|tx| total.put(tx, 0))?;
/// assert!(matches!(adder.run_with(&options), Exception::Cancelled));
/// # Ok::<(), Exception>(())
/// ```
#[derive(Clone, Default)]
#[must_use = "a definition does nothing until it is run"]
pub struct Definition {
    rules: Vec<Pattern<Reaction>>,
}

/// A handler with its argument.
type Reaction = Box<dyn FnOnce() + Send>;

impl Definition {
    /// A definition with no rules yet.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a rule, after those that are there.
    pub fn rule<T: Send + 'static>(
        mut self,
        pattern: Pattern<T>,
        handler: impl Fn(T) + Send + Sync + 'static,
    ) -> Self {
        let handler = Arc::new(handler);
        self.rules.push(pattern.map(move |matched| -> Reaction {
            let handler = handler.clone();
            Box::new(move || handler(matched))
        }));
        self
    }

    /// Fires one rule, and has its handler run [on commit](Tx::on_commit). Retries until one is ready.
    pub fn fire(&self, tx: &Tx) -> Step<()> {
        tx.on_commit(tx.choice(self.rules.iter().map(|rule| |tx: &Tx| rule.fire(tx)))?)
    }

    /// Fires rules on this thread, each in a transaction with `options`, until one of those fails.
    /// So a token stops it, and a timeout limits how long it is idle. For handlers in parallel, call
    /// this on several threads.
    ///
    /// # Panics
    /// If a handler does. Its messages are consumed.
    pub fn run_with(&self, options: &Options) -> Exception {
        loop {
            if let Err(exception) = atomically_with(options, |tx| self.fire(tx)) {
                return exception;
            }
        }
    }
}

impl fmt::Debug for Definition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Definition").field("rules", &self.rules.len()).finish()
    }
}
