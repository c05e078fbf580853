//! Waiting transactions that could commit together do.

use std::time::Duration;

use stm_atm::{Atm, Itm, Options, itm};
use stm_tests::{Job, Language, Stage, Waiter, everywhere, var};

use crate::actions::*;

/// Transactions that commit only all together, and a variable that they all touch.
struct Meeting {
    members: Vec<Open>,
    shared: Var,
    result: i64,
    needs_search: bool,
}

fn request_and_reply() -> Meeting {
    let [asked, answered] = zeros();
    let members =
        vec![steps![add(asked, 1), take(answered)], steps![take(asked), add(answered, 1)]];
    Meeting { members, shared: asked, result: 0, needs_search: false }
}

/// The second can go only between the first's two writes.
fn window() -> Meeting {
    let [x, y] = zeros();
    let members = vec![steps![set(x, 1), set(x, 2), until(y, 1)], steps![until(x, 1), set(y, 1)]];
    Meeting { members, shared: x, result: 2, needs_search: true }
}

/// Only the last to the first reaches 7, and a wrong order leaves no clue.
fn one_order() -> Meeting {
    let x = var(1);
    let double = itm(move |tx| tx.modify(x, |n| n * 2));
    let members = vec![
        steps![add(x, -3), until(x, 7)],
        steps![double, until(x, 7)],
        steps![add(x, 4), until(x, 7)],
    ];
    Meeting { members, shared: x, result: 7, needs_search: true }
}

fn two_exchanges() -> Meeting {
    let [to_a, to_b] = zeros();
    let side = |out, back| steps![add(out, 1), take(back), until(out, 0), add(out, 1), take(back)];
    Meeting {
        members: vec![side(to_a, to_b), side(to_b, to_a)],
        shared: to_a,
        result: 0,
        needs_search: false,
    }
}

fn three_way_swap() -> Meeting {
    let [a, b, c] = zeros();
    let side = |out, back| steps![add(out, 1), take(back), until(out, 0)];
    Meeting {
        members: vec![side(b, a), side(c, b), side(a, c)],
        shared: a,
        result: 0,
        needs_search: false,
    }
}

/// Appends a digit to `x`, and waits for it to spell `number`.
fn spell(x: Var, digit: i64, number: i64) -> Open {
    steps![itm(move |tx| tx.modify(x, |n| n * 10 + digit)), until(x, number)]
}

/// One order in 24 works, and finding it takes the search several slices.
fn long_search() -> Meeting {
    let x = var(0);
    let members = (1..=4).map(|digit| spell(x, digit, 4321)).collect();
    Meeting { members, shared: x, result: 4321, needs_search: true }
}

const MEETINGS: [fn() -> Meeting; 5] =
    [request_and_reply, window, one_order, two_exchanges, three_way_swap];

impl Meeting {
    fn hold(&self, stage: &Stage) {
        let jobs: Vec<_> = self.members.iter().map(|member| stage.open(member.clone())).collect();
        jobs.into_iter().for_each(Job::commits);
        assert_eq!(self.shared.get(), self.result);
    }

    /// Those who meet through offers do so amid the stream. A search is promised only once that has stopped.
    /// Gives the number of the stream's rounds.
    fn hold_among(&self, stage: &Stage, stream: Stream) -> i64 {
        if !self.needs_search {
            self.hold(stage);
            return stream.stop();
        }
        let jobs: Vec<_> = self.members.iter().map(|member| stage.open(member.clone())).collect();
        stage.spawn(|_| work_for(Duration::from_millis(20))).join();
        let rounds = stream.stop();
        jobs.into_iter().for_each(Job::commits);
        assert_eq!(self.shared.get(), self.result);
        rounds
    }

    /// Each newcomer adds `taint` to the shared variable, and is stuck until its timeout.
    fn hold_among_quitters(&self, stage: &Stage, taint: i64, timeout: Duration) {
        let (x, closed) = (self.shared, var(0));
        let stream = Stream::start(stage, 3, move |run| async move {
            let run = run.with(|options| options.timeout(timeout));
            run.open(steps![add(x, taint), until(closed, 1)]).await.unwrap_err();
        });
        self.hold_among(stage, stream);
    }

    fn preceded_by(mut self, first: Open) -> Self {
        for member in &mut self.members {
            let rest = member.clone();
            *member = first.clone().and_then(move |()| rest.clone());
        }
        self
    }
}

/// They write what each other reads, so each order is a different one, and none helps.
pub(crate) fn hopeless_tangle(stage: &Stage, size: i64, knot: Var, budget: u64) -> Vec<Waiter<()>> {
    let member = |at| {
        let stir = itm(move |tx| tx.modify(knot, |n| (n * 3 + at) % 1000));
        stage.waiter_with(
            |options| options.search_budget(budget),
            steps![stir, stir, until(knot, -1)],
        )
    };
    (1..=size).map(member).collect()
}

everywhere! {
    fn when_all_arrive_at_once(stage) {
        (0..20).flat_map(|_| MEETINGS).for_each(|meeting| meeting().hold(stage));
    }

    fn when_each_arrives_after_the_others_have_come_to_rest(stage) {
        for (meeting, backwards) in MEETINGS.into_iter().flat_map(|make| [(make(), false), (make(), true)]) {
            let mut members = meeting.members;
            if backwards {
                members.reverse();
            }
            let mut jobs = Vec::new();
            for member in members {
                stage.rest(jobs.len());
                jobs.push(stage.open(member));
            }
            jobs.into_iter().for_each(Job::commits);
            assert_eq!(meeting.shared.get(), meeting.result);
        }
    }

    fn when_the_members_are_slow(stage) {
        let slow = Atm::new(async |_| {
            work_for(Duration::from_millis(15)).await;
            Ok(())
        });
        MEETINGS.into_iter().for_each(|meeting| meeting().preceded_by(slow.clone()).hold(stage));
    }

    fn under_a_stream_of_writers_to_what_all_have_read(stage) {
        for (meeting, language) in MEETINGS.into_iter().flat_map(|make| Language::BOTH.map(|it| (make(), it))) {
            let noise = var(0);
            let stream = Stream::start(stage, 2, move |run| async move { run.step(language, add(noise, 1)).await.unwrap() });
            let meeting = meeting.preceded_by(steps![noise.read().map(drop)]);
            assert_eq!(meeting.hold_among(stage, stream), noise.get());
        }
    }

    fn under_a_stream_of_newcomers_that_commit(stage) {
        for meeting in MEETINGS.map(|make| make()) {
            let x = meeting.shared;
            let stream = Stream::start(stage, 3, move |run| async move { run.open(steps![add(x, 0), add(x, 0)]).await.unwrap() });
            meeting.hold_among(stage, stream);
        }
    }

    fn under_a_stream_of_newcomers_that_give_up(stage) {
        for meeting in MEETINGS.map(|make| make()) {
            meeting.hold_among_quitters(stage, 100, Duration::from_millis(1));
        }
    }

    fn under_a_stream_of_newcomers_that_throw(stage) {
        for meeting in MEETINGS.map(|make| make()) {
            let x = meeting.shared;
            let stream = Stream::start(stage, 3, move |run| async move {
                run.open(steps![add(x, 100), oops()]).await.unwrap_err();
            });
            meeting.hold_among(stage, stream);
        }
    }

    fn after_a_long_search_among_newcomers_that_give_up_in_it(stage) {
        long_search().hold_among_quitters(stage, 100_000, Duration::from_millis(3));
    }

    /// Only the search runs two of the members in the order that makes a newcomer throw.
    fn after_a_long_search_among_newcomers_that_throw_in_it(stage) {
        let meeting = long_search();
        let (x, result, is_open) = (meeting.shared, meeting.result, var(0));
        let stream = Stream::start(stage, 3, move |run| async move {
            let cue = until(is_open, 0).or_else(until(x, 21)).or_else(until(x, result));
            run.open(steps![cue, oops()]).await.unwrap_err();
        });
        stm_atm::atomically(set(is_open, 1)).unwrap();
        meeting.hold_among(stage, stream);
    }

    /// Each newcomer needs a shorter search of its own, to put its forks in order.
    fn after_a_long_search_among_newcomers_that_commit_in_it(stage) {
        let meeting = long_search();
        let x = meeting.shared;
        let stream = Stream::start(stage, 3, move |run| async move {
            let own = var(0);
            let newcomer = Atm::new(async move |cx| {
                cx.isolated(x.read()).await?;
                for digit in 1..=3 {
                    cx.fork(spell(own, digit, 231)).await?;
                }
                Ok(())
            });
            run.open(newcomer).await.unwrap();
        });
        meeting.hold_among(stage, stream);
    }

    fn beside_a_holder_that_awaits_for_ever(stage) {
        for meeting in MEETINGS.map(|make| make()) {
            let holder = steps![add(meeting.shared, 100)].then(|_, ()| std::future::pending::<stm_atm::Step<()>>());
            let holder = stage.waiter(holder);
            meeting.hold(stage);
            holder.is_still_waiting();
        }
    }

    fn beside_a_stuck_holder_that_is_alone(stage) {
        for meeting in MEETINGS.map(|make| make()) {
            let holder = stage.waiter_with(Options::alone, steps![add(meeting.shared, 100), never()]);
            stage.rest(1);
            meeting.hold(stage);
            holder.is_still_waiting();
        }
    }

    /// A variable that all of them only read puts them in each other's way.
    fn beside_a_large_hopeless_tangle(stage) {
        let [knot, setting] = zeros();
        let mut tangle = hopeless_tangle(stage, 40, knot, 25_000);
        tangle.push(stage.waiter(steps![setting.read().map(drop), add(knot, 1), never()]));
        for meeting in MEETINGS {
            meeting().preceded_by(steps![setting.read().map(drop)]).hold(stage);
        }
        assert!(Waiter::cancel_all(tangle).is_empty());
    }

    fn inside_a_large_hopeless_tangle(stage) {
        let knot = var(0);
        let tangle = hopeless_tangle(stage, 40, knot, 25_000);
        request_and_reply().preceded_by(steps![knot.read().map(drop)]).hold(stage);
        assert!(Waiter::cancel_all(tangle).is_empty());
    }
}
