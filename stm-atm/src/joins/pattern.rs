//! Inputs and outputs that happen together.

use std::sync::Arc;

use super::Mailbox;
use crate::handle::handle;
use crate::{BoxItm, Itm, Step, Tx};

/// Inputs and outputs that happen all at once, and give a `T`. Start from [`Mailbox::input`] or
/// [`Mailbox::output`].
///
/// Outputs are sent after all the inputs are taken, so a pattern never takes its own messages.
/// Inputs are matched from left to right, and a match is not revised for the sake of a later one:
/// put the narrowest guard first, and choices outermost.
///
/// The closures may run any number of times, so they should have no side effects.
#[must_use = "a pattern does nothing until it is fired"]
pub struct Pattern<T>(Arc<BoxItm<'static, (T, Vec<Output>)>>);

handle!(Pattern<T>);

type Output = Box<dyn FnOnce(&Tx) -> Step<()>>;

impl<T: 'static> Pattern<T> {
    fn new(take_inputs: impl Itm<(T, Vec<Output>)> + 'static) -> Self {
        Self(Arc::new(take_inputs.boxed()))
    }

    /// Any isolated action as an input, which is ready when it does not retry: a timer, a queue or a
    /// flag.
    pub fn when(action: impl Itm<T> + 'static) -> Self {
        Self::new(move |tx| Ok((action(tx)?, Vec::new())))
    }

    /// Guarded choice: the first of `patterns` that is ready. With none, it is never ready.
    pub fn choice(patterns: impl IntoIterator<Item = Self>) -> Self {
        let patterns: Vec<Self> = patterns.into_iter().collect();
        Self::new(move |tx| tx.choice(patterns.iter().map(|pattern| &*pattern.0)))
    }

    /// This pattern, or `other` if this one is not ready.
    #[doc(alias = "orElse")]
    pub fn or_else(self, other: Self) -> Self {
        Self::choice([self, other])
    }

    /// This pattern and `other` at once.
    #[doc(alias = "join")]
    pub fn and<U: 'static>(self, other: Pattern<U>) -> Pattern<(T, U)> {
        Pattern::new(move |tx| {
            let (first, mut outputs) = (self.0)(tx)?;
            let (second, more) = (other.0)(tx)?;
            outputs.extend(more);
            Ok(((first, second), outputs))
        })
    }

    /// Adds an output that `make` computes from this pattern's result.
    pub fn emit<M: Clone + Send + Sync + 'static>(
        self,
        mailbox: &Mailbox<M>,
        make: impl Fn(&T) -> M + Send + Sync + 'static,
    ) -> Self {
        let mailbox = mailbox.clone();
        Self::new(move |tx| {
            let (result, mut outputs) = (self.0)(tx)?;
            let (mailbox, message) = (mailbox.clone(), make(&result));
            outputs.push(Box::new(move |tx| mailbox.put(tx, message)));
            Ok((result, outputs))
        })
    }

    /// Changes this pattern's result.
    pub fn map<U: 'static>(self, change: impl Fn(T) -> U + Send + Sync + 'static) -> Pattern<U> {
        Pattern::new(move |tx| (self.0)(tx).map(|(result, outputs)| (change(result), outputs)))
    }

    /// Takes the inputs and sends the outputs. Retries until all the inputs are there.
    pub fn fire(&self, tx: &Tx) -> Step<T> {
        let (result, outputs) = (self.0)(tx)?;
        outputs.into_iter().try_for_each(|send| send(tx))?;
        Ok(result)
    }
}
