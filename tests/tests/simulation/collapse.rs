//! No collapse: a resource delivers to many what it does to one, and strangers feel nothing.

use std::ops::RangeInclusive;
use std::time::Duration;

use stm_atm::containers::Queue;
use stm_atm::meetings::Endpoint;
use stm_atm::{Atm, Options, TVar};
use stm_tests::actions::*;
use stm_tests::simulator::{Machine, Plan, Simulator, atomic, now, sleep};
use stm_tests::{Tally, forever, var};
use tokio::sync::Mutex;

use crate::loads::*;

/// Not on a loaded machine, where wake-ups would take the time that the figures leave.
const PLAN: Plan = Plan::on(&[Machine::Fast]);

/// For each client, how long each of its calls needs the resource. It makes them back to back.
struct Load(Vec<Vec<Duration>>);

struct Timing {
    total: Duration,
    worst_wait: Duration,
}

impl Load {
    fn new(sim: &Simulator, clients: usize, calls: usize, millis: RangeInclusive<u64>) -> Self {
        let mut rng = sim.rng();
        let client = |_| (0..calls).map(|_| ms(rng.u64(millis.clone()))).collect();
        Self((0..clients).map(client).collect())
    }

    fn calls(&self) -> u64 {
        self.0.iter().flatten().count() as u64
    }

    fn work(&self) -> Duration {
        self.0.iter().flatten().sum()
    }

    fn time(
        &self,
        sim: &Simulator,
        call: impl AsyncFn(&Options, Duration) + Clone + 'static,
    ) -> Timing {
        let client = |lengths: &Vec<Duration>| {
            let (lengths, call) = (lengths.clone(), call.clone());
            sim.spawn(async move |options| {
                let mut worst_wait = Duration::ZERO;
                for length in lengths {
                    let asked = now();
                    call(&options, length).await;
                    worst_wait = worst_wait.max(now() - asked);
                }
                worst_wait
            })
        };
        let began = now();
        let worst_wait = sim.join_all(self.0.iter().map(client)).into_iter().max();
        Timing { total: now() - began, worst_wait: worst_wait.expect("there are clients") }
    }

    /// The same load behind tokio's mutex, which serves in the order of arrival.
    fn time_first_come(&self, sim: &Simulator) -> Timing {
        let resource = forever(Mutex::new(()));
        self.time(sim, async move |_: &Options, length| {
            let _held = resource.lock().await;
            sleep(length).await;
        })
    }

    /// 90% of what fits, at most 1.2 `runs` for a call, and no wait over twice a fair queue's worst.
    fn assert_carried(
        &self,
        sim: &Simulator,
        runs: Tally,
        call: impl Fn(Duration) -> Open + 'static,
    ) {
        let (fair, call) = (self.time_first_come(sim), forever(call));
        let call =
            async move |options: &Options, length| atomic(options, call(length)).await.unwrap();
        let Timing { total, worst_wait } = sim.within(2 * self.work(), || self.time(sim, call));
        let share = self.work().div_duration_f64(total);
        let runs_per_call = runs.get() as f64 / self.calls() as f64;
        assert!(
            share >= 0.9 && runs_per_call <= 1.2 && worst_wait <= 2 * fair.worst_wait,
            "{} clients: {share:.2} of what fits, {runs_per_call:.2} runs for a call, and a worst \
             wait of {worst_wait:?} against {:?}",
            self.0.len(),
            fair.worst_wait,
        );
    }
}

/// Five seconds of work.
fn sixteen_clients(sim: &Simulator) -> Load {
    Load::new(sim, 16, 16, 20..=20)
}

#[test]
fn sixteen_clients_of_an_endpoint() {
    PLAN.seeds(3).run(|sim| {
        let (endpoint, runs) = (Endpoint::new(), Tally::zero());
        serve(sim, endpoint.serve(async move |cx, time| cx.run(counted(runs, pause(time))).await));
        sixteen_clients(sim).assert_carried(sim, runs, move |length| endpoint.call(length));
    });
}

#[test]
fn sixteen_clients_of_a_queue_with_reply_variables() {
    PLAN.seeds(3).run(|sim| {
        let (requests, runs) =
            (forever(Queue::<(Duration, TVar<bool>)>::unbounded()), Tally::zero());
        let server = Atm::new(async move |cx| {
            let (length, reply) = cx.isolated(|tx| requests.pop(tx)).await?;
            cx.run(counted(runs, pause(length))).await?;
            cx.isolated(reply.write(true)).await
        });
        serve(sim, server);
        sixteen_clients(sim).assert_carried(sim, runs, move |length| {
            Atm::new(async move |cx| {
                let reply = TVar::new(false);
                cx.isolated(|tx| requests.push(tx, (length, reply.clone()))).await?;
                cx.isolated(|tx| tx.check(tx.read(&reply)?)).await
            })
        });
    });
}

fn hold(x: Var, runs: Tally, length: Duration) -> Open {
    chain([steps![add(x, 1)], counted(runs, pause(length))])
}

fn hold_one_variable(sim: &Simulator, clients: usize, millis: RangeInclusive<u64>) {
    let (x, runs) = (var(0), Tally::zero());
    let load = Load::new(sim, clients, 64_usize.div_ceil(clients), millis);
    load.assert_carried(sim, runs, move |length| hold(x, runs, length));
    assert_eq!(x.get().cast_unsigned(), load.calls());
}

#[track_caller]
fn holders_of_one_variable(millis: RangeInclusive<u64>) {
    PLAN.run(move |sim| {
        for clients in [2, 3, 16, 100] {
            hold_one_variable(sim, clients, millis.clone());
        }
    });
}

#[test]
fn holders_of_one_variable_for_1_ms() {
    holders_of_one_variable(1..=1);
}

#[test]
fn holders_of_one_variable_for_20_ms() {
    holders_of_one_variable(20..=20);
}

#[test]
fn holders_of_one_variable_for_200_ms() {
    holders_of_one_variable(200..=200);
}

#[test]
fn holders_of_one_variable_for_random_times() {
    holders_of_one_variable(1..=200);
}

#[test]
fn a_thousand_holders_of_one_variable_for_1_ms() {
    PLAN.run(|sim| hold_one_variable(sim, 1000, 1..=1));
}

#[test]
fn a_thousand_holders_of_one_variable_for_random_times() {
    PLAN.run(|sim| hold_one_variable(sim, 1000, 1..=200));
}

/// The engine may need a few tries to learn that they are merely slow.
#[test]
fn holders_for_seconds_are_not_rolled_back_again_and_again() {
    Plan::on(Machine::ALL).run(|sim| {
        let (x, runs) = (var(0), Tally::zero());
        let load = Load::new(sim, 8, 4, 2000..=2000);
        let call = async move |options: &Options, length| {
            atomic(options, hold(x, runs, length)).await.unwrap();
        };
        sim.within(2 * load.work(), || load.time(sim, call));
        assert!(runs.get() <= 3 * load.calls(), "{runs:?} for {} calls", load.calls());
    });
}

/// While `trouble` goes on around one variable, calls that use another take exactly as long as
/// their work, and run once. A transaction on both has come and gone, which must not link them.
#[track_caller]
fn feels_nothing(trouble: fn(&Simulator, Var)) {
    Plan::on(&[Machine::Instant]).run(move |sim| {
        sim.limit_search(1000);
        let ([theirs, ours], endpoint) = (zeros(), Endpoint::new());
        let (attempts, runs) = (Tally::zero(), Tally::zero());
        serve(sim, endpoint.serve(async move |cx, ()| cx.run(hold(ours, runs, ms(40))).await));
        let call = counted(attempts, chain([steps![add(ours, 1)], endpoint.call(())]));
        let time_call = || {
            let began = now();
            sim.commit(sim.open(call.clone()));
            now() - began
        };
        let link = sim.open(chain([steps![add(ours, 0), add(theirs, 0)], await_for_ever()]));
        sim.run_for(ms(1));
        trouble(sim, theirs);
        let linked_call = sim.open(call.clone());
        sim.run_for(ms(1));
        abort_waiting(sim, [link]);
        sim.commit(linked_call);
        let before = (attempts.get(), runs.get());
        let times: Vec<_> = (0..50).map(|_| time_call()).collect();
        assert_eq!(times, [ms(40); 50]);
        assert_eq!((attempts.get() - before.0, runs.get() - before.1), (50, 50));
    });
}

#[test]
fn a_stranger_to_a_stuck_crowd_feels_nothing() {
    feels_nothing(|sim, x| hopeless_tangle(8, x).for_each(|member| drop(sim.open(member))));
}

#[test]
fn a_stranger_to_slow_holders_feels_nothing() {
    feels_nothing(|sim, x| {
        for _ in 0..4 {
            sim.open(chain([steps![add(x, 1)], await_for_ever()]));
        }
    });
}

#[test]
fn a_stranger_to_throwers_feels_nothing() {
    feels_nothing(|sim, x| {
        let thrower = chain([steps![add(x, 1)], pause(ms(7)), steps![oops()]]);
        let throw_again_and_again = async move |options: Options| {
            loop {
                atomic(&options, thrower.clone()).await.unwrap_err();
            }
        };
        for _ in 0..3 {
            sim.spawn::<()>(throw_again_and_again.clone());
        }
    });
}
