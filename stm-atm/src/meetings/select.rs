//! Choice among meetings and isolated actions.

use std::fmt;
use std::sync::Arc;

use stm_core::seam::Label;

use super::board::{Chooser, Posting, Receipt};
use super::endpoint::Reply;
use super::{Channel, Endpoint};
use crate::containers::Closed;
use crate::{Atm, Cx, Exception, Itm, Step, Tx};

/// A choice among sends, receives, calls, serves and isolated actions, of which exactly one happens.
/// Its branches never meet each other. With no branch, it waits for ever.
///
/// Run it like an [`Atm`], by value or by reference, or make it one with `into`. Of the receives, serves
/// and actions that are ready, the first is chosen, unless it is [`fair`](Self::fair). A send or a call
/// is chosen if it is taken before any of those is ready. A branch that is not chosen claims nothing,
/// and one whose channel or endpoint is closed throws [`Closed`].
///
/// The closures may run inside a step, and any number of times, so they should have no side effects.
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
    /// The sends and the calls.
    offers: Vec<Offering<'a, R>>,
    /// The receives, the serves and the actions.
    alternatives: Vec<Alternative<'a, R>>,
    is_fair: bool,
}

/// What follows the step that has chosen a branch.
enum Then<'a, R> {
    Give(R),
    Run(Atm<'a, R>),
}

/// Makes an offer, and what follows if that is taken.
type Offering<'a, R> =
    Arc<dyn Fn(&Cx, Receipt) -> (Box<dyn Posting>, Follow<'a, R>) + Send + Sync + 'a>;
type Follow<'a, R> = Box<dyn Fn() -> Then<'a, R> + Send + Sync + 'a>;
/// It is given the chooser, whose offers it must not take.
type Alternative<'a, R> = Arc<dyn Fn(&Tx, &Chooser) -> Step<Then<'a, R>> + Send + Sync + 'a>;

impl<'a, R: Send + 'a> Select<'a, R> {
    /// A choice with no branches yet.
    pub fn new() -> Self {
        Self { offers: Vec::new(), alternatives: Vec::new(), is_fair: false }
    }

    /// Has it try its branches in a random order, so that none that is ready is passed over for ever.
    pub fn fair(self) -> Self {
        Self { is_fair: true, ..self }
    }

    /// Adds a send, after which `then` gives the result.
    pub fn send<T: Clone + Send + Sync + 'static>(
        mut self,
        channel: &Channel<T>,
        value: T,
        then: impl Fn() -> R + Send + Sync + 'a,
    ) -> Self {
        let (board, then) = (channel.0.clone(), Arc::new(then));
        self.offers.push(Arc::new(move |_, receipt| {
            let then = then.clone();
            (
                Box::new(board.offer(value.clone(), Some(receipt))),
                Box::new(move || Then::Give(then())),
            )
        }));
        self
    }

    /// Adds a receive, whose value `then` makes into the result.
    pub fn recv<T: Clone + Send + Sync + 'static>(
        self,
        channel: &Channel<T>,
        then: impl Fn(T) -> R + Send + Sync + 'a,
    ) -> Self {
        self.recv_if(channel, |_| true, then)
    }

    /// Adds a receive of a value that passes `guard`.
    pub fn recv_if<T: Clone + Send + Sync + 'static>(
        mut self,
        channel: &Channel<T>,
        guard: impl Fn(&T) -> bool + Send + Sync + 'a,
        then: impl Fn(T) -> R + Send + Sync + 'a,
    ) -> Self {
        let board = channel.0.clone();
        self.alternatives.push(Arc::new(move |tx, own| {
            Ok(Then::Give(then(board.take(tx, Some(own), &guard)?)))
        }));
        self
    }

    /// Adds a receive that goes on in the same step.
    pub(super) fn recv_and<T: Clone + Send + Sync + 'static>(
        mut self,
        channel: &Channel<T>,
        then: impl Fn(&Tx, T) -> Step<R> + Send + Sync + 'a,
    ) -> Self {
        let board = channel.0.clone();
        self.alternatives.push(Arc::new(move |tx, own| {
            then(tx, board.take(tx, Some(own), |_| true)?).map(Then::Give)
        }));
        self
    }

    /// Adds a call, whose reply `then` makes into the result. It is chosen when a server takes it.
    pub fn call<Q: Clone + Send + Sync + 'static, A: Clone + Send + Sync + 'static>(
        mut self,
        endpoint: &Endpoint<Q, A>,
        request: Q,
        then: impl Fn(A) -> R + Send + Sync + 'a,
    ) -> Self {
        let (board, then) = (endpoint.0.board.clone(), Arc::new(then));
        self.offers.push(Arc::new(move |cx, receipt| {
            let (reply, then) = (Reply::new(cx, board.label()), then.clone());
            let offer = board.offer((request.clone(), reply.clone()), Some(receipt));
            let rest = Atm::new(async move |cx| {
                Ok(then(Reply::open(cx.isolated(|tx| reply.wait(tx)).await?)?))
            });
            (Box::new(offer), Box::new(move || Then::Run(rest.clone())))
        }));
        self
    }

    /// Adds the [serving](Endpoint::serve) of one call, after which `then` gives the result.
    pub fn serve<Q, A, F, Fut>(
        mut self,
        endpoint: &Endpoint<Q, A>,
        handler: F,
        then: impl Fn() -> R + Send + Sync + 'a,
    ) -> Self
    where
        Q: Clone + Send + Sync + 'static,
        A: Clone + Send + Sync + 'static,
        F: FnOnce(Cx, Q) -> Fut + Clone + Send + Sync + 'a,
        Fut: Future<Output = Step<A>> + Send + 'a,
    {
        let (board, then) = (endpoint.0.board.clone(), Arc::new(then));
        let entry = endpoint.0.desk.enter_handler();
        self.alternatives.push(Arc::new(move |tx, own| {
            let _entry = &entry;
            let (request, reply) = board.take(tx, Some(own), |_| true)?;
            let (handler, then) = (handler.clone(), then.clone());
            Ok(Then::Run(Atm::new(move |cx: Cx| async move {
                reply.answer(&cx, |cx| handler(cx, request)).await.map(|()| then())
            })))
        }));
        self
    }

    /// Adds an isolated action, which is ready when it does not retry: a timer, a queue or a flag.
    pub fn when(mut self, action: impl Itm<R> + 'a) -> Self {
        self.alternatives.push(Arc::new(move |tx, _| action(tx).map(Then::Give)));
        self
    }

    /// Takes an alternative that is ready.
    fn choose(&self, tx: &Tx, own: &Chooser) -> Step<Then<'a, R>> {
        let all = self.alternatives.iter().map(|one| |tx: &Tx| one(tx, own));
        if self.is_fair { tx.fair_choice(all) } else { tx.first_ready(all) }
    }

    async fn run(&self, cx: Cx) -> Step<R> {
        let mut offerings: Vec<_> = self.offers.iter().collect();
        // An exploration tries each offer anyway.
        if self.is_fair && !stm_core::seam::explored::is_on() {
            fastrand::shuffle(&mut offerings);
        }
        let mut follows = Vec::new();
        let chooser = Chooser::new(&Label::default(), |me| {
            let offers;
            (offers, follows) =
                offerings.iter().zip(0..).map(|(make, at)| make(&cx, (me.clone(), at))).unzip();
            offers
        });
        let choose = |tx: &Tx| self.choose(tx, &chooser).map(Some);
        let post =
            |tx: &Tx| chooser.offers.iter().try_for_each(|offer| offer.post(tx)).map(|()| None);
        let branches = [&choose as &(dyn Fn(&Tx) -> Step<_> + Sync), &post];
        let branches = &branches[..1 + usize::from(!follows.is_empty())];
        let then = match cx.isolated(|tx| tx.first_ready(branches)).await? {
            Some(then) => then,
            None => self.wait(&cx, chooser, &follows).await?,
        };
        match then {
            Then::Give(result) => Ok(result),
            Then::Run(rest) => cx.run(rest).await,
        }
    }

    /// The offers have been posted.
    async fn wait(
        &self,
        cx: &Cx,
        chooser: Arc<Chooser>,
        follows: &[Follow<'a, R>],
    ) -> Step<Then<'a, R>> {
        let waiting = chooser.wait(cx);
        let chooser = waiting.chooser();
        let refuse = |tx: &Tx| {
            tx.first_ready(chooser.offers.iter().map(|offer| |tx: &Tx| offer.await_closing(tx)))?;
            tx.throw(Closed)
        };
        let choose = |tx: &Tx| self.choose(tx, chooser);
        let decide = |tx: &Tx| match tx.read(&chooser.taken)? {
            Some(branch) => Ok(Ok(follows[branch]())),
            // An exception waits for the step to end, or it would put the offers back.
            None => {
                let either = [&choose as &dyn Fn(&Tx) -> Step<_>, &refuse];
                let chosen = tx.catch(
                    |tx| tx.first_ready(either).map(Ok),
                    |_, thrown: Exception| Ok(Err(thrown)),
                )?;
                chooser.withdraw_all_but(tx, None).map(|()| chosen)
            }
        };
        let chosen = cx.isolated(decide).await?;
        waiting.end();
        Ok(chosen?)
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
        Self { offers: self.offers.clone(), alternatives: self.alternatives.clone(), ..*self }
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
