//! Drops, times out and throws at every await of calls that are nested three deep. Memory, hooks and
//! resources must then agree with what the callers were told.
//!
//! Job 0 is the transaction's own. Jobs 1 to 3 are each called by the one before, and jobs 4 to 6 are called
//! beside those. Each gives the numbers of the jobs that it was told had succeeded, with its own.

mod ledger;

use std::future::poll_fn;
use std::pin::pin;
use std::task::Poll;
use std::time::{Duration, Instant};

use futures::future::{Either, select, try_join};
use stm_atm::containers::Timer;
use stm_atm::meetings::Select;
use stm_atm::{Atm, Cx, Exception, Options, Step, Tx, atm::pure};
use stm_tests::actions::*;
use stm_tests::simulator::{Machine, Plan, Simulator, atomic, now, sleep};
use stm_tests::{Outcome, Tally, forever};

use self::ledger::{JOBS, Ledger};
use crate::loads::*;
use crate::waits::{Desk, service};

const DEPTH: usize = 3;

type Done = Vec<usize>;

/// How a job is called.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Route {
    Service,
    /// The call to the service is a branch of a `Select`.
    Select,
    Undoable,
    ServeLoop,
    RelayingLoop,
}

/// What is called beside each of the nested jobs.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Shape {
    Nested,
    Joined,
    /// As `Joined`, but all jobs write one variable, and so see each other's effects.
    Entangled,
    /// A job that never ends, and is dropped when the other does.
    Raced,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    Drop,
    Timeout,
    Throw,
}

#[derive(Clone, Copy, Debug)]
struct Case {
    route: Route,
    shape: Shape,
    fault: Fault,
    /// The depth of the call that is dropped, timed out or caught. At 0 it is the whole transaction.
    level: usize,
    /// How many chances the fault lets pass. For a timeout, each is a millisecond.
    point: u64,
}

struct Run {
    case: Case,
    desk: &'static Desk<Done>,
    ledger: &'static Ledger,
    chances: Tally,
    deadline: Instant,
    timer: Timer,
}

impl Route {
    fn merges(self) -> bool {
        matches!(self, Self::ServeLoop | Self::RelayingLoop)
    }
}

impl Case {
    fn timeout(self) -> Duration {
        ms(self.point) + ms(1) / 2
    }

    /// Whether the fault may end the transaction with this exception.
    fn allows(self, exception: &Exception) -> bool {
        let can_be_seen = self.route.merges() || self.shape == Shape::Entangled;
        match exception {
            Exception::TimedOut => self.fault == Fault::Timeout && self.level == 0,
            Exception::CallDropped => can_be_seen,
            other => {
                other.is::<Oops>() && self.fault == Fault::Throw && (self.level == 0 || can_be_seen)
            }
        }
    }
}

impl Run {
    /// True only once, so an attempt that follows the fault goes through.
    fn strikes(&self) -> bool {
        self.chances.bump() == self.case.point + 1
    }

    /// Drops `future` if the fault strikes, either as it has been woken or as it has been polled.
    async fn unless_dropped<T>(&self, future: impl Future<Output = T>) -> Option<T> {
        let mut future = pin!(future);
        poll_fn(|task| {
            if self.strikes() {
                return Poll::Ready(None);
            }
            match future.as_mut().poll(task) {
                Poll::Pending if self.strikes() => Poll::Ready(None),
                polled => polled.map(Some),
            }
        })
        .await
    }

    /// An await of a job, after which it may throw.
    async fn pause(&self, cx: &Cx, depth: usize) -> Step<()> {
        if depth == 0 {
            return Ok(());
        }
        sleep(ms(1)).await;
        if self.case.fault == Fault::Throw && depth >= self.case.level && self.strikes() {
            return cx.throw(Oops(()));
        }
        Ok(())
    }

    fn job(&'static self, job: usize, depth: usize) -> Open<Done> {
        Atm::new(async move |cx| {
            let _guard = cx.isolated(|tx| self.ledger.guards.permit(tx)).await?;
            for effect in self.ledger.effects(job) {
                self.pause(&cx, depth).await?;
                cx.run(effect).await?;
            }
            self.pause(&cx, depth).await?;
            let mut done = Vec::new();
            if job < DEPTH {
                done = self.calls(&cx, depth + 1).await?;
            } else if job > DEPTH && self.case.shape == Shape::Raced {
                cx.run(await_for_ever()).await?;
            }
            cx.run(self.ledger.write(job)).await?;
            self.pause(&cx, depth).await?;
            done.push(job);
            Ok(done)
        })
    }

    async fn calls(&'static self, cx: &Cx, depth: usize) -> Step<Done> {
        let (nested, beside) =
            (cx.run(self.call(depth, depth)), cx.run(self.call(DEPTH + depth, depth)));
        match self.case.shape {
            Shape::Nested => nested.await,
            Shape::Joined | Shape::Entangled => {
                try_join(nested, beside).await.map(|(nested, beside)| [nested, beside].concat())
            }
            Shape::Raced => select(pin!(nested), pin!(beside)).await.factor_first().0,
        }
    }

    /// Calls a job. At the case's level, the caller goes on without it if the fault strikes.
    fn call(&'static self, job: usize, depth: usize) -> Open<Done> {
        let work = self.job(job, depth);
        let choice = Select::new().call(self.desk, work.clone(), |done| done);
        let call = match self.case.route {
            Route::Undoable => work.undoable(),
            Route::Select => choice.clone().into(),
            _ => self.desk.call(work),
        };
        match self.case.fault {
            _ if depth != self.case.level => call,
            Fault::Throw => call.catch(|_: Oops| pure(Done::new())),
            Fault::Drop => Atm::new(async move |cx| {
                self.unless_dropped(cx.run(call)).await.unwrap_or(Ok(Done::new()))
            }),
            Fault::Timeout if matches!(self.case.route, Route::Select | Route::RelayingLoop) => {
                choice.when(|tx: &Tx| self.timer.wait(tx).map(|()| Done::new())).into()
            }
            Fault::Timeout => Atm::new(async move |cx| {
                let timeout = sleep(self.deadline.saturating_duration_since(now()));
                match select(pin!(timeout), pin!(cx.run(call))).await {
                    Either::Left(_) => Ok(Done::new()),
                    Either::Right((result, _)) => result,
                }
            }),
        }
    }

    /// `None` if its future was dropped.
    async fn transaction(&'static self, options: Options) -> Option<Outcome<Done>> {
        let action = self.job(0, 0);
        match (self.case.level, self.case.fault) {
            (0, Fault::Drop) => self.unless_dropped(atomic(&options, action)).await,
            (0, Fault::Timeout) => {
                Some(atomic(&options.timeout(self.case.timeout()), action).await)
            }
            _ => Some(atomic(&options, action).await),
        }
    }
}

/// Runs and audits one case. False if the transaction ended before the fault could strike.
fn try_case(sim: &Simulator, desk: &'static Desk<Done>, case: Case) -> bool {
    // The harness shows this if the test fails.
    println!("{case:?}");
    sim.limit_events(100_000);
    let ledger = forever(Ledger::new(|job| job <= DEPTH || case.shape == Shape::Entangled));
    let (deadline, timer) = (now() + case.timeout(), Timer::after(case.timeout()));
    let run = forever(Run { case, desk, ledger, chances: Tally::zero(), deadline, timer });
    let outcome = sim.join(sim.spawn(async |options| run.transaction(options).await));
    let has_struck = match case.fault {
        Fault::Timeout => now() >= deadline,
        _ => run.chances.get() > case.point,
    };
    let was_sealed = ledger.has_prepared();
    sim.run_until_rest();
    let done = match outcome {
        Some(Ok(done)) => done,
        Some(Err(exception)) => {
            assert!(has_struck && case.allows(&exception), "{exception:?}");
            Done::new()
        }
        None if was_sealed => ledger.writers(),
        None => Done::new(),
    };
    ledger.audit(&done);
    let all = if matches!(case.shape, Shape::Nested | Shape::Raced) { DEPTH + 1 } else { JOBS };
    assert!(done.len() == all || has_struck, "only {done:?} were done");
    assert!(done.len() == all || done.is_empty() || case.level > 0, "only {done:?} were done");
    has_struck
}

fn start_servers(sim: &Simulator, desk: &'static Desk<Done>, route: Route) {
    let turn = match route {
        Route::Undoable => return,
        Route::Service | Route::Select => return drop(sim.service(service(desk, JOBS))),
        Route::ServeLoop => desk.serve(|cx, work| cx.run(work)),
        Route::RelayingLoop => desk.serve_relaying(|cx, work| cx.run(work)),
    };
    for turn in vec![turn; JOBS] {
        sim.spawn(async move |options| {
            loop {
                if let Err(exception) = atomic(&options, turn.clone()).await {
                    assert!(exception.is::<Oops>() || matches!(exception, Exception::CallDropped));
                }
            }
        });
    }
}

fn sweep(route: Route, shape: Shape) {
    Plan::on(&[Machine::Fast]).needing_search().run(move |sim| {
        let desk = forever(Desk::new());
        start_servers(sim, desk, route);
        sim.run_until_rest();
        for fault in [Fault::Drop, Fault::Timeout, Fault::Throw] {
            for level in 0..=DEPTH {
                let case = |point| Case { route, shape, fault, level, point };
                let points = (0..).take_while(|&point| try_case(sim, desk, case(point))).count();
                assert!(points >= 3, "the fault struck at only {points} points");
            }
        }
    });
}

macro_rules! sweeps {
    ($($name:ident: $route:ident, $shape:ident;)*) => {$(
        #[test]
        fn $name() {
            sweep(Route::$route, Shape::$shape);
        }
    )*};
}

// A race is left out for loops: its loser has always been seen by a server, so no attempt could commit.
sweeps! {
    nested_calls: Service, Nested;
    joined_calls: Service, Joined;
    entangled_calls: Service, Entangled;
    raced_calls: Service, Raced;
    nested_selects: Select, Nested;
    joined_selects: Select, Joined;
    entangled_selects: Select, Entangled;
    raced_selects: Select, Raced;
    nested_undoables: Undoable, Nested;
    joined_undoables: Undoable, Joined;
    entangled_undoables: Undoable, Entangled;
    raced_undoables: Undoable, Raced;
    nested_loops: ServeLoop, Nested;
    joined_loops: ServeLoop, Joined;
    nested_relaying_loops: RelayingLoop, Nested;
    joined_relaying_loops: RelayingLoop, Joined;
}
