//! No missed meeting: waiting transactions that could commit together do.

use stm_atm::{Itm, Options, itm};
use stm_tests::actions::*;
use stm_tests::simulator::{Machine, Plan, Simulator, atomic, atomically};
use stm_tests::var;

use crate::loads::*;

/// Transactions that commit only all together, and a variable that they all touch.
struct Meeting {
    members: Vec<Open>,
    shared: Var,
    result: i64,
    needs_search: bool,
}

impl Meeting {
    fn request_and_reply() -> Self {
        let [asked, answered] = zeros();
        let client = steps![add(asked, 1), take(answered)];
        let server = steps![take(asked), add(answered, 1)];
        Self { members: vec![client, server], shared: asked, result: 0, needs_search: false }
    }

    /// The second can go only between the first's two writes.
    fn window() -> Self {
        let [x, y] = zeros();
        let first = steps![set(x, 1), set(x, 2), until(y, 1)];
        Self {
            members: vec![first, steps![until(x, 1), set(y, 1)]],
            shared: x,
            result: 2,
            needs_search: true,
        }
    }

    /// Each appends its digit, so one order in 24 works, and a wrong one leaves no clue.
    fn one_order() -> Self {
        let x = var(0);
        let append = |digit| itm(move |tx| tx.modify(x, |n| n * 10 + digit));
        let members = (1..=4).map(|digit| steps![append(digit), until(x, 2413)]).collect();
        Self { members, shared: x, result: 2413, needs_search: true }
    }

    fn preceded_by(self, first: &Open) -> Self {
        let members = self.members.into_iter().map(|rest| chain([first.clone(), rest])).collect();
        Self { members, ..self }
    }

    fn hold(self, sim: &Simulator) {
        let members = self.members.into_iter().map(|member| sim.open(member));
        sim.within(EVENTUALLY, || sim.commit_all(members));
        assert_eq!(self.shared.get(), self.result);
    }
}

/// Runs `test` on each meeting, and with the search off too for the one that does not need it.
#[track_caller]
fn each_meeting(test: fn(&Simulator, Meeting)) {
    let plan = Plan::on(Machine::ALL).seeds(2);
    plan.run(move |sim| test(sim, Meeting::request_and_reply()));
    plan.needing_search().run(move |sim| test(sim, Meeting::window()));
    plan.needing_search().run(move |sim| test(sim, Meeting::one_order()));
}

/// Those who meet through an offer do so amid the newcomers. A search is promised only once those have gone.
fn among(sim: &Simulator, meeting: Meeting, newcomer: impl AsyncFn(Options) + Clone + 'static) {
    let stream = Stream::start(sim, 2, newcomer);
    if !meeting.needs_search {
        meeting.hold(sim);
        stream.stop(sim);
        return;
    }
    let members: Vec<_> = meeting.members.into_iter().map(|member| sim.open(member)).collect();
    sim.run_for(ms(100));
    stream.stop(sim);
    sim.within(EVENTUALLY, || sim.commit_all(members));
    assert_eq!(meeting.shared.get(), meeting.result);
}

#[test]
fn when_all_arrive_at_once() {
    each_meeting(|sim, meeting| meeting.hold(sim));
}

#[test]
fn when_each_arrives_after_the_others_have_come_to_rest() {
    each_meeting(|sim, mut meeting| {
        sim.rng().shuffle(&mut meeting.members);
        let arrive = |member| {
            sim.run_until_rest();
            sim.open(member)
        };
        sim.commit_all(meeting.members.into_iter().map(arrive));
        assert_eq!(meeting.shared.get(), meeting.result);
    });
}

#[test]
fn when_the_members_are_slow() {
    each_meeting(|sim, meeting| meeting.preceded_by(&pause(ms(15))).hold(sim));
}

#[test]
fn when_the_members_outlast_the_patience() {
    each_meeting(|sim, meeting| {
        let slow = chain([steps![meeting.shared.read().map(drop)], pause(ms(700))]);
        meeting.preceded_by(&slow).hold(sim);
    });
}

#[test]
fn under_a_stream_of_writers_to_what_all_have_read() {
    each_meeting(|sim, meeting| {
        let noise = var(0);
        let meeting = meeting.preceded_by(&steps![noise.read().map(drop)]);
        among(sim, meeting, async move |options| {
            atomically(&options, add(noise, 1)).await.unwrap()
        });
    });
}

#[test]
fn under_a_stream_of_newcomers_that_commit() {
    each_meeting(|sim, meeting| {
        let x = meeting.shared;
        among(sim, meeting, async move |options| {
            atomic(&options, steps![add(x, 0), add(x, 0)]).await.unwrap();
        });
    });
}

#[test]
fn under_a_stream_of_newcomers_that_give_up() {
    each_meeting(|sim, meeting| {
        let quitter = steps![add(meeting.shared, 100_000), never()];
        among(sim, meeting, async move |options: Options| {
            atomic(&options.timeout(ms(3)), quitter.clone()).await.unwrap_err();
        });
    });
}

#[test]
fn under_a_stream_of_newcomers_that_throw() {
    each_meeting(|sim, meeting| {
        let thrower = steps![add(meeting.shared, 100_000), oops()];
        among(sim, meeting, async move |options| {
            atomic(&options, thrower.clone()).await.unwrap_err();
        });
    });
}

#[test]
fn beside_a_holder_that_awaits_for_ever() {
    each_meeting(|sim, meeting| {
        let holder = sim.open(chain([steps![add(meeting.shared, 100_000)], await_for_ever()]));
        sim.run_for(ms(10));
        meeting.hold(sim);
        abort_waiting(sim, [holder]);
    });
}

#[test]
fn beside_a_stuck_holder_that_is_alone() {
    each_meeting(|sim, meeting| {
        let holder = sim.open_with(Options::alone, steps![add(meeting.shared, 100_000), never()]);
        sim.run_until_rest();
        meeting.hold(sim);
        abort_waiting(sim, [holder]);
    });
}

#[test]
fn beside_a_stuck_holder_that_is_not_polled() {
    each_meeting(|sim, meeting| {
        let holder = sim.open(steps![add(meeting.shared, 100_000), never()]);
        sim.run_until_rest();
        sim.suspend(&holder);
        meeting.hold(sim);
        abort_waiting(sim, [holder]);
    });
}

#[test]
fn inside_a_hopeless_tangle() {
    Plan::on(Machine::ALL).needing_search().run(|sim| {
        let knot = var(0);
        let tangle: Vec<_> = hopeless_tangle(12, knot).map(|member| sim.open(member)).collect();
        sim.run_for(ms(10));
        Meeting::request_and_reply().preceded_by(&steps![knot.read().map(drop)]).hold(sim);
        abort_waiting(sim, tangle);
    });
}

/// A machine that stalls starts them in any order, so the pair is not the newest of the tangle.
#[test]
fn inside_a_tangle_that_is_too_large_to_search() {
    Plan::on(&[Machine::Stalling]).needing_search().seeds(12).run(|sim| {
        sim.limit_search(200);
        let knot = var(0);
        let tangle: Vec<_> = hopeless_tangle(20, knot).map(|member| sim.open(member)).collect();
        Meeting::request_and_reply().preceded_by(&steps![knot.read().map(drop)]).hold(sim);
        abort_waiting(sim, tangle);
    });
}

/// The waiter sees both writers at once, and needs one without the other.
#[test]
fn when_a_write_that_was_in_the_way_is_rolled_back() {
    Plan::on(Machine::ALL).seeds(2).run(|sim| {
        let [x, y, done] = zeros();
        let spoiler = sim.open(steps![set(x, 1), never()]);
        let partner = sim.open(steps![set(y, 1), until(done, 1)]);
        sim.run_until_rest();
        let wanted = itm(move |tx| tx.check([tx.read(x)?, tx.read(y)?] == [0, 1]));
        let waiter = sim.open(steps![wanted, set(done, 1)]);
        sim.run_until_rest();
        abort_waiting(sim, [spoiler]);
        sim.commit_all([waiter, partner]);
    });
}

/// Each newcomer takes the place of another while the search has used up its allowance.
#[test]
fn when_a_member_comes_just_as_a_stranger_leaves() {
    Plan::on(Machine::ALL).seeds(3).needing_search().run(|sim| {
        for gap in [2, 20, 200, 400] {
            let Meeting { mut members, shared, result, .. } = Meeting::window();
            let first = sim.open(members.remove(0));
            let strangers: Vec<_> =
                (0..5).map(|_| sim.open(steps![add(shared, 7), add(shared, 7), never()])).collect();
            sim.run_for(ms(gap));
            abort_waiting(sim, strangers);
            sim.commit_all([first, sim.open(members.remove(0))]);
            assert_eq!(shared.get(), result);
        }
    });
}
