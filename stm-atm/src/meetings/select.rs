//! Choice among sends, receives and isolated actions.

use std::fmt;
use std::sync::Arc;

use super::Channel;
use super::board::{Branch, Receipt};
use crate::{Atm, Cx, Exception, Itm, Step, TVar, Tx};

/// A choice among sends, receives and isolated actions, of which exactly one happens. Its own sends
/// never meet its own receives. With no branch, it waits for ever.
///
/// Run it like an [`Atm`], by value or by reference, or make it one with `into`. Of the receives and
/// actions that are ready, the first is chosen. A send is chosen if a receiver takes it before any
/// of those is ready.
///
/// The closures run inside a step, any number of times, so they should have no side effects.
///
/// ```
/// # use std::time::Duration;
/// # use stm_atm::{atomic, containers::Timer, meetings::{Channel, Select}};
/// let (questions, answers) = (Channel::new(), Channel::<u32>::new());
/// let timer = Timer::after(Duration::from_millis(5));
/// let choice = Select::new()
///     .send(&questions, "anyone?", || "asked".to_owned())
///     .recv(&answers, |n| format!("heard {n}"))
///     .when(|tx| timer.wait(tx).map(|()| "gave up".to_owned()));
/// assert_eq!(atomic(&choice)?, "gave up");
/// assert_eq!(atomic(choice)?, "gave up");
/// # Ok::<(), stm_atm::Exception>(())
/// ```
#[doc(alias = "choose", alias = "alt")]
#[must_use = "a choice does nothing until it is run"]
pub struct Select<'a, R> {
    sends: Vec<Arc<Sending<'a, R>>>,
    /// The receives and the actions.
    alternatives: Vec<Shared<'a, R>>,
    /// For each guarded receive, the action that opens its board.
    openers: Vec<Shared<'a, ()>>,
}

type Shared<'a, T> = Arc<dyn Fn(&Tx) -> Step<T> + Send + Sync + 'a>;

struct Sending<'a, R> {
    offer: Box<dyn Fn(Receipt) -> Box<dyn Branch> + Send + Sync>,
    then: Box<dyn Fn() -> R + Send + Sync + 'a>,
}

impl<'a, R: Send + 'a> Select<'a, R> {
    /// A choice with no branches yet.
    pub fn new() -> Self {
        Self { sends: Vec::new(), alternatives: Vec::new(), openers: Vec::new() }
    }

    /// Adds a send, after which `then` gives the result.
    pub fn send<T: Clone + Send + Sync + 'static>(
        mut self,
        channel: &Channel<T>,
        value: T,
        then: impl Fn() -> R + Send + Sync + 'a,
    ) -> Self {
        let board = channel.0.clone();
        self.sends.push(Arc::new(Sending {
            offer: Box::new(move |receipt| Box::new(board.offer(value.clone(), Some(receipt)))),
            then: Box::new(then),
        }));
        self
    }

    /// Adds a receive, whose value `then` makes into the result.
    pub fn recv<T: Clone + Send + Sync + 'static>(
        self,
        channel: &Channel<T>,
        then: impl Fn(T) -> R + Send + Sync + 'a,
    ) -> Self {
        let board = channel.0.clone();
        self.when(move |tx| board.take(tx, |_| true).map(&then))
    }

    /// Adds a receive of a value that passes `guard`.
    pub fn recv_if<T: Clone + Send + Sync + 'static>(
        mut self,
        channel: &Channel<T>,
        guard: impl Fn(&T) -> bool + Send + Sync + 'a,
        then: impl Fn(T) -> R + Send + Sync + 'a,
    ) -> Self {
        let (board, to_open) = (channel.0.clone(), channel.0.clone());
        self.openers.push(Arc::new(move |tx| to_open.open(tx)));
        self.when(move |tx| board.take(tx, &guard).map(&then))
    }

    /// Adds an isolated action, which is ready when it does not retry: a timer, a queue or a flag.
    pub fn when(mut self, action: impl Itm<R> + 'a) -> Self {
        self.alternatives.push(Arc::new(action));
        self
    }

    async fn run(&self, cx: Cx) -> Step<R> {
        let taken = TVar::new(None);
        let offers: Vec<_> = (self.sends.iter().enumerate())
            .map(|(branch, send)| (send.offer)(Receipt { taken: taken.clone(), branch }))
            .collect();
        if !offers.is_empty() {
            cx.isolated(|tx| offers.iter().try_for_each(|offer| offer.post(tx))).await?;
        }
        // An exception waits for the step to end, or a receiver could take an offer that it put back.
        let decide = |tx: &Tx| {
            // Withdrawing first hides our own offers from our receives. A retry puts them back.
            offers.iter().try_for_each(|offer| offer.withdraw(tx))?;
            match tx.read(&taken)? {
                Some(branch) => Ok(Ok((self.sends[branch].then)())),
                None => tx.catch(
                    |tx| tx.choice(self.alternatives.iter().map(Arc::as_ref)).map(Ok),
                    |_, thrown: Exception| Ok(Err(thrown)),
                ),
            }
        };
        let let_more_in = |tx: &Tx| tx.choice(self.openers.iter().map(Arc::as_ref)).map(|()| None);
        loop {
            let step = cx.isolated(|tx| tx.or_else(|tx| decide(tx).map(Some), let_more_in));
            if let Some(result) = step.await? {
                return Ok(result?);
            }
        }
    }
}

impl<'a, R: Send + 'a> From<Select<'a, R>> for Atm<'a, R> {
    fn from(select: Select<'a, R>) -> Self {
        let select = Arc::new(select);
        Atm::new(async move |cx| select.run(cx).await)
    }
}

impl<'a, R: Send + 'a> From<&Select<'a, R>> for Atm<'a, R> {
    fn from(select: &Select<'a, R>) -> Self {
        select.clone().into()
    }
}

impl<R> Clone for Select<'_, R> {
    fn clone(&self) -> Self {
        Self {
            sends: self.sends.clone(),
            alternatives: self.alternatives.clone(),
            openers: self.openers.clone(),
        }
    }
}

impl<'a, R: Send + 'a> Default for Select<'a, R> {
    fn default() -> Self {
        Self::new()
    }
}

impl<R> fmt::Debug for Select<'_, R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Select").finish_non_exhaustive()
    }
}
