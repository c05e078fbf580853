//! Choice among meetings and isolated actions.

use std::fmt;
use std::future::{pending, poll_fn};
use std::panic::Location;
use std::pin::pin;
use std::sync::{Arc, Mutex, PoisonError};
use std::task::Poll;

use futures::FutureExt;
use futures::future::{Either, select};
use stm_core::seam::parts::glance;
use stm_core::seam::{self, Label};

use super::board::{AnyBoard, Poster, Receipt};
use super::{Channel, Endpoint};
use crate::containers::Closed;
use crate::driver::{Call, IfSeen};
use crate::service::endpoint::{Inquiry, Reply};
use crate::{Atm, Cx, Exception, Itm, Options, Step, Stop, Tx};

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
    /// The calls again, for those that a service answers. They come after the other alternatives.
    calls: Vec<Calling<'a, R>>,
    /// The actions again. One that becomes ready cuts a call short.
    conditions: Vec<Alternative<'a, R>>,
    is_fair: bool,
}

/// What follows the step that has chosen a branch.
enum Then<'a, R> {
    Give(R),
    Run(Atm<'a, R>),
    /// The wait for a server's reply.
    Await(Atm<'a, R>),
    /// The position of a call among the calls, and its handler, which is undone if it throws.
    Handle(usize, Atm<'a, R>),
}

/// A send or a call.
struct Offering<'a, R> {
    board: Arc<dyn AnyBoard>,
    /// Posts the offer, and gives what follows if that is taken.
    post: Arc<Posting<'a, R>>,
    /// For a call, whether a service takes it. It is posted only while none does.
    has_service: Option<Arc<Test>>,
}

impl<R> Clone for Offering<'_, R> {
    fn clone(&self) -> Self {
        let has_service = self.has_service.clone();
        Self { board: self.board.clone(), post: self.post.clone(), has_service }
    }
}

type Posting<'a, R> = dyn Fn(&Tx, &Cx, Receipt) -> Step<Follow<'a, R>> + Send + Sync + 'a;
type Test = dyn Fn(&Tx) -> Step<bool> + Send + Sync;
type Follow<'a, R> = Box<dyn Fn() -> Then<'a, R> + Send + Sync + 'a>;
/// It is told whose offers it must not take.
type Alternative<'a, R> = Arc<dyn Fn(&Tx, Option<Poster>) -> Step<Then<'a, R>> + Send + Sync + 'a>;

type Calling<'a, R> = Arc<dyn Fn(&Tx, &Inquiry<'_>) -> Step<Then<'a, R>> + Send + Sync + 'a>;

impl<'a, R: Send + 'a> Select<'a, R> {
    /// A choice with no branches yet.
    pub fn new() -> Self {
        let (offers, alternatives, calls, conditions) = Default::default();
        Self { offers, alternatives, calls, conditions, is_fair: false }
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
        let post = move |tx: &Tx, _: &Cx, receipt| -> Step<Follow<'a, R>> {
            let then = then.clone();
            board.post(tx, value.clone(), Some(receipt))?;
            Ok(Box::new(move || Then::Give(then())))
        };
        let board = Arc::new(channel.0.clone());
        self.offers.push(Offering { board, post: Arc::new(post), has_service: None });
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
            Ok(Then::Give(then(board.take(tx, own, Some(&guard))?)))
        }));
        self
    }

    /// Adds a call, whose reply `then` makes into the result. It begins when a server takes it, or when a
    /// service has a place for it. If a [`when`](Self::when) branch becomes ready before the reply, the call is
    /// undone, and that branch is chosen.
    pub fn call<Q: Clone + Send + Sync + 'static, A: Clone + Send + Sync + 'static>(
        mut self,
        endpoint: &Endpoint<Q, A>,
        request: Q,
        then: impl Fn(A) -> R + Send + Sync + 'a,
    ) -> Self {
        let (then, position) = (Arc::new(then), self.calls.len());
        let (shared, its_request, its_then) = (endpoint.0.clone(), request.clone(), then.clone());
        self.calls.push(Arc::new(move |tx, inquiry| {
            let Some(placed) = shared.take_place(tx, inquiry)? else { return tx.retry() };
            let (request, then) = (its_request.clone(), its_then.clone());
            Ok(Then::Handle(
                position,
                Atm::new(async move |cx| Ok(then(placed.handle(&cx, request).await?))),
            ))
        }));
        let shared = endpoint.0.clone();
        let post = move |tx: &Tx, cx: &Cx, receipt| -> Step<Follow<'a, R>> {
            let (reply, then) = (shared.new_reply(cx), then.clone());
            shared.board.post(tx, (request.clone(), reply.clone()), Some(receipt))?;
            let rest = Atm::new(async move |cx| {
                Ok(then(Reply::open(cx.isolated(|tx| reply.wait(tx)).await?)?))
            });
            Ok(Box::new(move || Then::Await(rest.clone())))
        };
        let shared = endpoint.0.clone();
        self.offers.push(Offering {
            board: Arc::new(shared.board.clone()),
            post: Arc::new(post),
            has_service: Some(Arc::new(move |tx| shared.has_service(tx))),
        });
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
        self.alternatives.push(Arc::new(move |tx, own| {
            let (request, reply) = board.take(tx, own, None)?;
            let (handler, then) = (handler.clone(), then.clone());
            Ok(Then::Run(Atm::new(move |cx: Cx| async move {
                reply.answer(&cx, |cx| handler(cx, request)).await.map(|()| then())
            })))
        }));
        self
    }

    /// Adds an isolated action, which is ready when it does not retry: a timer, a queue or a flag.
    pub fn when(mut self, action: impl Itm<R> + 'a) -> Self {
        let condition: Alternative<'a, R> = Arc::new(move |tx, _| action(tx).map(Then::Give));
        self.conditions.push(condition.clone());
        self.alternatives.push(condition);
        self
    }

    /// Takes an alternative that is ready. There is an inquiry for each call.
    fn choose(&self, tx: &Tx, own: Option<Poster>, inquiries: &[Inquiry<'_>]) -> Step<Then<'a, R>> {
        let branch = |at: usize| {
            move |tx: &Tx| match at.checked_sub(self.alternatives.len()) {
                None => self.alternatives[at](tx, own),
                Some(at) => self.calls[at](tx, &inquiries[at]),
            }
        };
        let all = (0..self.alternatives.len() + self.calls.len()).map(branch);
        if self.is_fair { tx.fair_choice(all) } else { tx.first_ready(all) }
    }

    async fn run(&self, caller: Cx) -> Step<R> {
        loop {
            let call =
                Call::new(&caller, if self.calls.is_empty() { IfSeen::Keep } else { IfSeen::Fail });
            let cx = call.cx();
            let mut inquiries: Vec<_> = self.calls.iter().map(|_| Inquiry::new(cx)).collect();
            let then = call.run(pin!(self.decide(cx, &inquiries))).await;
            // Only the call that has got a place still counts against a backlog.
            let placed = match then {
                Ok(Then::Handle(position, _)) => Some(inquiries.swap_remove(position)),
                _ => None,
            };
            drop(inquiries);
            let (must_undo, result) = match then {
                Err(stop) => (false, Some(Err(stop))),
                Ok(Then::Give(result)) => (false, Some(Ok(result))),
                Ok(Then::Run(rest)) => (false, Some(call.run(cx.start(rest)).await)),
                Ok(Then::Await(reply)) => (false, self.unless_cut_short(&call, reply).await),
                Ok(Then::Handle(_, handler)) => (true, self.unless_cut_short(&call, handler).await),
            };
            drop(placed);
            match result {
                None => call.withdraw(),
                Some(Err(stop)) if must_undo => return Err(call.undo(stop).await),
                Some(result) => {
                    call.keep();
                    return result;
                }
            }
        }
    }

    /// Runs the rest of a call. `None` if a condition has become ready first.
    async fn unless_cut_short(&self, call: &Call<'_>, rest: Atm<'a, R>) -> Option<Step<R>> {
        let rest = call.run(call.cx().start(rest));
        if self.conditions.is_empty() {
            return Some(rest.await);
        }
        let condition = match seam::explored::is_on() {
            true => self.wait_while_explored(call).boxed(),
            false => self.wait_for_condition(call).boxed(),
        };
        match select(rest, condition).await {
            Either::Left((result, _)) => Some(result),
            Either::Right(_) => None,
        }
    }

    /// Ready when a condition is, both on committed state and for the transaction. So neither the call's own
    /// writes nor its caller's can cut it short only to have it made again.
    ///
    /// A plain transaction that always retries notes the conditions that are ready on committed state. It
    /// watches them all for as long as the call lasts, since one that it has noted may be gone again by the
    /// time that the transaction looks.
    async fn wait_for_condition(&self, call: &Call<'_>) {
        let noted = Mutex::new(Vec::new());
        let replace_noted = |ready| {
            std::mem::replace(&mut *noted.lock().unwrap_or_else(PoisonError::into_inner), ready)
        };
        let note = |tx: &Tx| -> Step<()> {
            replace_noted(ready_among(tx, &self.conditions)?);
            tx.retry()
        };
        let mut watcher = pin!(watch(call, note).fuse());
        loop {
            let ready = poll_fn(|task| {
                // It ends only if nothing can change a condition.
                let _ = watcher.as_mut().poll(task);
                let ready = replace_noted(Vec::new());
                if ready.is_empty() { Poll::Pending } else { Poll::Ready(ready) }
            });
            if is_any_ready(call.caller(), &ready.await).await {
                return;
            }
        }
    }

    /// The same for an exploration, in which a step that retries must leave no trace. So the plain transaction
    /// returns what is ready, and the next one watches the rest.
    async fn wait_while_explored(&self, call: &Call<'_>) {
        let mut left = self.conditions.clone();
        loop {
            let ready = {
                let mut watcher = pin!(watch(call, |tx| {
                    let ready = ready_among(tx, &left)?;
                    tx.check(!ready.is_empty()).map(|()| ready)
                }));
                // The explorer refuses a transaction that begins inside another.
                poll_fn(|task| seam::outside(|| watcher.as_mut().poll(task))).await
            };
            let Ok(ready) = ready else { return pending().await };
            if is_any_ready(call.caller(), &ready).await {
                return;
            }
            left.retain(|condition| !ready.iter().any(|one| Arc::ptr_eq(one, condition)));
        }
    }

    /// Chooses a branch that is ready, or else posts the offers and waits for one.
    async fn decide(&self, cx: &Cx, inquiries: &[Inquiry<'_>]) -> Step<Then<'a, R>> {
        if self.offers.is_empty() {
            return cx.isolated(|tx| self.choose(tx, None, inquiries)).await;
        }
        let mut offers: Vec<_> = self.offers.iter().collect();
        // An exploration tries each offer anyway.
        if self.is_fair && !seam::explored::is_on() {
            fastrand::shuffle(&mut offers);
        }
        loop {
            if let Some(then) = self.post_and_wait(cx, inquiries, &offers).await? {
                return Ok(then);
            }
        }
    }

    /// `None` if a service has started or stopped meanwhile, so that other offers are due.
    async fn post_and_wait(
        &self,
        cx: &Cx,
        inquiries: &[Inquiry<'_>],
        offers: &[&Offering<'a, R>],
    ) -> Step<Option<Then<'a, R>>> {
        let due = |tx: &Tx| -> Step<Vec<usize>> {
            let mut due = Vec::new();
            for (at, offer) in offers.iter().enumerate() {
                if !offer.has_service.as_ref().map_or(Ok(false), |test| test(tx))? {
                    due.push(at);
                }
            }
            Ok(due)
        };
        let taken = cx.new_meeting_var(&Label::default(), "choice", 0);
        cx.expect_taker(&taken);
        let post = |tx: &Tx| {
            let posted = due(tx)?;
            // A choice among nothing but full services queues for them here, as a call does.
            tx.check(!posted.is_empty() || !self.alternatives.is_empty())?;
            let boards: Arc<[_]> = posted.iter().map(|&at| offers[at].board.clone()).collect();
            let receipt =
                |branch| Receipt { taken: taken.clone(), branch, boards: Some(boards.clone()) };
            let follows = posted
                .iter()
                .zip(0..)
                .map(|(&at, branch)| (offers[at].post)(tx, cx, receipt(branch)));
            let follows = follows.collect::<Step<Vec<_>>>()?;
            Ok(Err((Poster::of(tx), posted, boards, follows)))
        };
        let choose = |tx: &Tx| self.choose(tx, None, inquiries).map(Ok);
        let (poster, posted, boards, follows) =
            match cx.isolated(|tx| tx.first_ready([&choose as &dyn Fn(&Tx) -> _, &post])).await? {
                Ok(then) => return Ok(Some(then)),
                Err(posted) => posted,
            };
        let choose = |tx: &Tx| self.choose(tx, Some(poster), inquiries).map(Some);
        let revise = |tx: &Tx| tx.check(due(tx)? != posted).map(|()| None);
        let refuse =
            |tx: &Tx| {
                tx.check(boards.iter().try_fold(false, |refuses, board| {
                    Ok::<_, Stop>(refuses || board.refuses(tx)?)
                })?)?;
                tx.throw(Closed)
            };
        let decide = |tx: &Tx| match tx.read(&taken)?.checked_sub(1) {
            Some(branch) => Ok(Ok(Some(follows[branch]()))),
            // An exception waits for the step to end, or it would put the offers back.
            None => {
                let branches = [&choose as &dyn Fn(&Tx) -> Step<_>, &revise, &refuse];
                let chosen = tx.catch(
                    |tx| tx.first_ready(branches).map(Ok),
                    |_, thrown: Exception| Ok(Err(thrown)),
                )?;
                boards.iter().try_for_each(|board| board.withdraw(tx, poster)).map(|()| chosen)
            }
        };
        Ok(cx.isolated(decide).await??)
    }
}

/// Runs `action` beside the call, as a plain transaction that sees only committed state.
async fn watch<T>(call: &Call<'_>, action: impl Fn(&Tx) -> Step<T>) -> Result<T, Exception> {
    let host = seam::Host { blocks: false, ..call.cx().actor().0.profile().host };
    seam::run_plain_on(&Options::new().alone(), action, host, Location::caller()).await
}

/// Whether one of the conditions is ready for the caller's transaction. This claims nothing.
async fn is_any_ready<R>(caller: &Cx, conditions: &[Alternative<'_, R>]) -> bool {
    let check = Call::new(caller, IfSeen::Keep);
    let ready = check.cx().isolated(|tx| glance(tx, |tx| ready_among(tx, conditions)));
    check.run(ready).await.is_ok_and(|ready| !ready.is_empty())
}

/// The conditions that would return or throw. Whatever they do is undone.
fn ready_among<'a, R>(tx: &Tx, conditions: &[Alternative<'a, R>]) -> Step<Vec<Alternative<'a, R>>> {
    let mut ready = Vec::new();
    for condition in conditions {
        let try_out = |tx: &Tx| condition(tx, None).and_then(|_| tx.throw(Closed));
        if tx.or_else(|tx| tx.catch(try_out, |_, _: Exception| Ok(true)), |_| Ok(false))? {
            ready.push(condition.clone());
        }
    }
    Ok(ready)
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
        let (offers, calls) = (self.offers.clone(), self.calls.clone());
        let (alternatives, conditions) = (self.alternatives.clone(), self.conditions.clone());
        Self { offers, alternatives, calls, conditions, ..*self }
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
