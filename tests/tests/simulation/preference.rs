//! Preference: who gives way when a plain transaction meets a claim.

use std::time::Duration;

use stm_atm::{Options, Preference, isolated};
use stm_tests::actions::*;
use stm_tests::simulator::{Machine, Plan, Simulator, Task, atomically, now};
use stm_tests::{Outcome, Tally, var};

use crate::loads::*;

/// On this machine, all the time that a writer takes is time that it gave way.
const PLAN: Plan = Plan::on(&[Machine::Instant]).seeds(3);

/// A transaction that reads `x`, goes on with `rest`, and gives what it read.
struct Holder {
    task: Task<Outcome<i64>>,
    claims: Tally,
}

impl Holder {
    /// Returns once it has the claim.
    fn start(sim: &Simulator, x: Var, rest: Open) -> Self {
        let claims = Tally::zero();
        let action = isolated(x.read())
            .and_then(move |seen| counted(claims, rest.clone()).map(move |()| seen));
        let task = sim.open(action);
        sim.run_until(|| claims.get() == 1);
        Self { task, claims }
    }
}

fn time_to_add_one(sim: &Simulator, x: Var, preference: Preference) -> Duration {
    let began = now();
    let write =
        async move |options: Options| atomically(&options.preference(preference), add(x, 1)).await;
    sim.within(EVENTUALLY, || sim.commit(sim.spawn(write)));
    now() - began
}

#[test]
fn a_writer_gives_way_until_a_brief_holder_commits() {
    PLAN.run(|sim| {
        let x = var(0);
        let holder = Holder::start(sim, x, pause(ms(5)));
        assert_eq!(time_to_add_one(sim, x, Preference::Reader), ms(5));
        assert_eq!((sim.commit(holder.task), holder.claims.get(), x.get()), (0, 1, 1));
    });
}

#[test]
fn a_writer_gives_way_only_until_the_holder_is_stuck() {
    PLAN.run(|sim| {
        let x = var(0);
        let holder = Holder::start(sim, x, chain([pause(ms(5)), steps![never()]]));
        // The holder must have been stuck for a moment.
        assert!((ms(5)..ms(10)).contains(&time_to_add_one(sim, x, Preference::Reader)));
        sim.run_until_rest();
        assert_eq!(time_to_add_one(sim, x, Preference::Reader), Duration::ZERO);
        abort_waiting(sim, [holder.task]);
    });
}

#[test]
fn each_wait_is_finite_and_longer_than_the_last() {
    PLAN.run(|sim| {
        let x = var(0);
        let holder = Holder::start(sim, x, await_for_ever());
        let mut last = Duration::ZERO;
        for rollbacks in 0..4 {
            sim.run_until(|| holder.claims.get() > rollbacks);
            let wait = time_to_add_one(sim, x, Preference::Reader);
            assert!(wait > last, "{wait:?} after {last:?}");
            last = wait;
        }
        abort_waiting(sim, [holder.task]);
    });
}

#[test]
fn a_writer_with_preference_rolls_the_holder_back_at_once_every_time() {
    PLAN.run(|sim| {
        let x = var(0);
        let holder = Holder::start(sim, x, pause(ms(5)));
        for rollbacks in 0..20 {
            sim.run_until(|| holder.claims.get() > rollbacks);
            assert_eq!(time_to_add_one(sim, x, Preference::Writer), Duration::ZERO);
        }
        assert_eq!((sim.commit(holder.task), holder.claims.get()), (20, 21));
    });
}

#[test]
fn a_plain_reader_sees_the_committed_value_and_disturbs_nobody() {
    PLAN.run(|sim| {
        let x = var(0);
        let holder = Holder::start(sim, x, chain([steps![set(x, 9)], pause(ms(5))]));
        sim.run_for(ms(1));
        assert_eq!(sim.within(Duration::ZERO, || sim.commit(sim.plain(x.read()))), 0);
        assert_eq!((sim.commit(holder.task), holder.claims.get(), x.get()), (0, 1, 9));
    });
}
