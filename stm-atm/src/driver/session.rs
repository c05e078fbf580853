//! A root's side of a transaction: start each attempt, drop the dead ones, and take the verdict.

use std::panic::resume_unwind;
use std::pin::Pin;
use std::task::{Context, Poll};

use futures::FutureExt;
use futures::channel::oneshot;
use stm_core::Exception;
use stm_core::seam::sync::Ordering;
use stm_core::seam::{self, Alarm, Event, Limits, Place, Profile, Visit};

use super::chores::{Chore, Errand, abort_all};
use super::duty::settle;
use super::{Actor, exception_of, spawn_on_pool};
use crate::action::{Atm, Running};
use crate::cx::Cx;
use crate::engine::{ClosingAction, Handle, News, Post, Verdict};
use crate::{domain, explore};

/// Attempts in one poll, before the executor gets a turn.
const ATTEMPTS_PER_POLL: u32 = 16;

/// What a root does in each attempt.
pub(super) trait Work {
    /// Gets on with the attempt, starting it if need be. It keeps the value that it returns.
    fn poll(&mut self, cx: &mut Context<'_>, root: &Actor) -> Poll<Result<(), Exception>>;

    /// Drops all that the attempt has left.
    fn discard(&mut self);
}

enum Phase {
    Working,
    Closing(Running<'static, ()>),
    /// The root has returned, and waits for its forks and partners.
    Returned,
    BetweenAttempts,
    /// The transaction has committed, unless the post has a failure.
    Ended(Option<Box<Post>>),
    /// The caller has been told.
    Over,
}

/// Dropping it aborts the transaction, unless that has ended.
pub(super) struct Session {
    /// Of the latest attempt that it has started.
    root: Actor,
    phase: Phase,
    duty: Option<Box<Busy>>,
}

/// What a session is doing for its resources. No attempt begins meanwhile.
struct Busy {
    errand: Errand,
    /// Ends when only a `prepare` or a store's write is left, for which a timeout need not wait.
    has_idle: Option<oneshot::Receiver<()>>,
}

/// The work of a session whose future has been dropped.
struct Nothing;

impl Work for Nothing {
    fn poll(&mut self, _: &mut Context<'_>, _: &Actor) -> Poll<Result<(), Exception>> {
        Poll::Pending
    }

    fn discard(&mut self) {}
}

impl Session {
    #[inline(always)]
    pub(super) fn new(mut profile: Profile) -> Self {
        profile.host.spawn.get_or_insert(spawn_on_pool);
        let root =
            if explore::has_stage() { explore::begin(profile) } else { Handle::begin(profile) };
        Self { root: Actor(root), phase: Phase::Working, duty: None }
    }

    #[inline]
    pub(super) fn poll(
        &mut self,
        cx: &mut Context<'_>,
        work: &mut impl Work,
        mut limits: Option<&mut Limits>,
    ) -> Poll<Result<(), Exception>> {
        for _ in 0..ATTEMPTS_PER_POLL {
            let is_busy = self.duty.is_some() && self.poll_duty(cx).is_pending();
            let news = match self.phase {
                Phase::Ended(_) if is_busy => return Poll::Pending,
                Phase::Ended(_) => return Poll::Ready(self.deliver()),
                _ if self.has_news() => self.collect(),
                _ if is_busy => News::Nothing,
                Phase::BetweenAttempts => match self.restart() {
                    true => continue,
                    false => News::Nothing,
                },
                _ => self.advance(cx, work, limits.as_deref()),
            };
            if matches!(news, News::Ended(None)) {
                self.phase = Phase::Over;
                self.wind_up();
                self.root.0.note(Event::Commit);
                return Poll::Ready(Ok(()));
            } else if !matches!(news, News::Nothing) {
                self.hear(news, work);
                continue;
            }
            self.root.0.waker.register(cx.waker());
            if let Some(Poll::Ready(exception)) = limits.as_mut().map(|limits| limits.poll(cx)) {
                let news = self.leave(exception);
                if !matches!(news, News::Nothing) {
                    self.hear(news, work);
                    continue;
                }
            }
            // The waker is registered, so whatever happens after this check wakes it.
            if !self.has_news() {
                // Only the timer gets a waiting transaction unstuck. Without one, this root's caller hears
                // of it, rather than whichever stranger happened to set an alarm.
                Alarm::insist();
                return Poll::Pending;
            }
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    }

    #[cold]
    fn poll_duty(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let failure =
            if let Phase::Ended(Some(post)) = &self.phase { post.failure.as_ref() } else { None };
        let is_hurried =
            matches!(failure, Some(Verdict::Failed(Exception::TimedOut | Exception::Cancelled)));
        self.duty.take_if(|duty| {
            let Busy { errand, has_idle } = &mut **duty;
            errand.poll(cx).is_ready()
                || is_hurried
                    && has_idle.as_mut().is_some_and(|has_idle| has_idle.poll_unpin(cx).is_ready())
        });
        if self.duty.is_some() { Poll::Pending } else { Poll::Ready(()) }
    }

    #[inline]
    fn has_news(&self) -> bool {
        self.root.0.root().has_news.load(Ordering::Acquire)
    }

    /// Polls the body or the closing actions, if they have not returned.
    #[inline]
    fn advance(
        &mut self,
        cx: &mut Context<'_>,
        work: &mut impl Work,
        limits: Option<&Limits>,
    ) -> News {
        let check_token = || limits.map_or(Ok(()), Limits::check_token);
        // Destructors that fall due meanwhile must not come between the last step and the commit.
        let _until_finished = Visit::to(Place::BetweenSteps);
        let polled = match &mut self.phase {
            _ if check_token().is_err() => Poll::Pending,
            Phase::Working => work.poll(cx, &self.root),
            Phase::Closing(closing) => {
                self.root.perform(|| Pin::new(closing).poll(cx)).map_err(exception_of)
            }
            _ => Poll::Pending,
        };
        let Poll::Ready(result) = polled else { return News::Nothing };
        self.phase = Phase::Returned;
        match (result, check_token()) {
            (Ok(()), Err(cancelled)) => self.leave(cancelled),
            (result, _) => self.finish(result.err()),
        }
    }

    /// The root has returned or thrown.
    #[inline]
    fn finish(&self, thrown: Option<Exception>) -> News {
        let Some(mut domain) = domain::lock_of(&self.root.0) else {
            return self.end_outside(thrown);
        };
        let id = self.root.0.id().expect("it has entered");
        match thrown {
            Some(thrown) if self.root.0.is_dead() => domain.engine.fail_late(id, thrown),
            Some(thrown) => domain.engine.fail(id, Verdict::Failed(thrown)),
            None if self.root.0.is_dead() => {}
            None => domain.engine.finish_here(id),
        }
        domain.engine.collect(id, true)
    }

    /// Ends a transaction that the engine has never heard of.
    fn end_outside(&self, failure: Option<Exception>) -> News {
        self.root.0.kill();
        News::Ended(failure.map(|exception| Post::of_failure(Verdict::Failed(exception))))
    }

    fn collect(&self) -> News {
        let mut domain = domain::lock_of(&self.root.0).expect("only the engine has news");
        domain.engine.collect(
            self.root.0.id().expect("it has entered"),
            matches!(self.phase, Phase::Returned),
        )
    }

    /// Ends the transaction from outside, unless it has ended or its group has been decided.
    #[cold]
    fn leave(&self, exception: Exception) -> News {
        let Some(mut domain) = domain::lock_of(&self.root.0) else {
            return self.end_outside(Some(exception));
        };
        let id = self.root.0.id().expect("it has entered");
        // Under an explorer a timeout waits for its turn, and the root is woken then.
        let is_deferred = domain.turns.is_some() && matches!(exception, Exception::TimedOut);
        domain.abort(id, Verdict::Failed(exception));
        if is_deferred {
            return News::Nothing;
        }
        domain.engine.collect(id, matches!(self.phase, Phase::Returned))
    }

    /// Begins the next attempt. False if that may not start yet.
    #[cold]
    fn restart(&mut self) -> bool {
        let id = |root: &Actor| root.0.id().expect("it has entered");
        let mut domain = domain::lock_of(&self.root.0).expect("it has been rolled back");
        let Some(root) = domain.engine.restart(id(&self.root)) else { return false };
        domain::show_to_monitor(&root);
        drop(domain);
        if root.root().is_gated.load(Ordering::Relaxed) && !explore::has_stage() {
            root.note(Event::Search);
        }
        // A transaction that the engine has rolled back is still under way at the services that it has called.
        root.root().keeps.inherit(&self.root.0.root().keeps);
        (self.root, self.phase) = (Actor(root), Phase::Working);
        true
    }

    fn hear(&mut self, news: News, work: &mut dyn Work) {
        if let News::Ended(Some(post)) | News::Undone(Some(post)) = &news
            && let Some((probe, size)) = self.root.0.profile().probe.as_ref().zip(post.trial_size)
        {
            probe.note(Event::Merge);
            probe.note_group(size);
        }
        match news {
            News::Nothing => {}
            News::Ended(mut post) => {
                if let Some(post) = post.as_mut().filter(|post| post.failure.is_some()) {
                    self.give_up_attempt(Some(post), work);
                }
                self.phase = Phase::Ended(post);
            }
            News::Undone(mut post) => self.give_up_attempt(post.as_deref_mut(), work),
            News::Close(actions) => {
                self.phase = Phase::Closing(in_order(actions).start(Cx::new(self.root.clone())))
            }
            News::Settle(duty) => {
                let (chore, has_idle) = settle(self.root.clone(), duty);
                self.duty = Some(Box::new(Busy {
                    errand: Errand::new(&self.root, chore),
                    has_idle: Some(has_idle),
                }));
            }
        }
    }

    #[cold]
    fn give_up_attempt(&mut self, post: Option<&mut Post>, work: &mut dyn Work) {
        let (rollback, mut effects) = post
            .map(|post| (post.rollback.take(), std::mem::take(&mut post.effects)))
            .unwrap_or_default();
        if let Some((probe, rollback)) = self.root.0.profile().probe.as_ref().zip(rollback) {
            probe.note_rollback(rollback);
        }
        if !effects.resources.is_empty() {
            let resources = effects.resources.drain(..).map(|one| one.resource).collect();
            let errand = Errand::new(&self.root, Chore::new(abort_all(resources)));
            self.duty = Some(Box::new(Busy { errand, has_idle: None }));
        }
        // The body may hold what an abort needs.
        seam::outside(|| {
            work.discard();
            self.phase = Phase::BetweenAttempts;
            drop(effects);
        });
        self.root.0.root().backlog.release();
    }

    /// Lets go of what the attempt has kept alive.
    #[inline]
    fn wind_up(&self) {
        let root = self.root.0.root();
        drop(root.keeps.take());
        root.backlog.release();
    }

    #[inline(never)]
    fn deliver(&mut self) -> Result<(), Exception> {
        let Phase::Ended(post) = std::mem::replace(&mut self.phase, Phase::Over) else {
            unreachable!("it has ended")
        };
        // A service ends only after the hooks of those who have called it.
        let _keeps = self.root.0.root().keeps.take();
        self.wind_up();
        let Post { failure, effects, panic, .. } = post.map(|post| *post).unwrap_or_default();
        match failure {
            Some(Verdict::Failed(exception)) => {
                explore::note_failure(&self.root.0, &exception);
                Err(exception)
            }
            Some(Verdict::Panicked(payload)) => resume_unwind(payload),
            None => {
                self.root.0.note(Event::Commit);
                effects.run_hooks();
                panic.map_or(Ok(()), |panic| resume_unwind(panic))
            }
        }
    }

    /// The root's future has been dropped. Its resources go on in a task of their own.
    #[cold]
    fn abandon(&mut self) {
        let _impossible = explore::note_drop(&self.root.0);
        while !matches!(self.phase, Phase::Ended(_)) {
            match self.leave(Exception::Cancelled) {
                // Its group has been decided, and whoever ends that runs its hooks.
                News::Nothing => return self.root.disown(),
                news => self.hear(news, &mut Nothing),
            }
        }
        // A partner may have committed the group while nobody was polling this root, and then its hooks
        // still run. Nobody is left to hear of a failure.
        if let Phase::Ended(Some(post)) = &mut self.phase {
            post.failure = post.failure.take().map(|_| Verdict::Failed(Exception::Cancelled));
            post.panic = None;
        }
        self.duty = None;
        drop(self.deliver());
    }
}

fn in_order(actions: Vec<ClosingAction>) -> Atm<'static, ()> {
    crate::atm::sequence(actions.into_iter().map(super::open_closing)).map(drop)
}

impl Drop for Session {
    #[inline]
    fn drop(&mut self) {
        if !matches!(self.phase, Phase::Over) {
            self.abandon();
        }
    }
}
