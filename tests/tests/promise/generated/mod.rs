//! Generated clients read, wait in every way, and write back. The result must be that of some serial
//! order, because no client needs another, and so no two of them may merge.

mod script;

use std::sync::LazyLock;
use std::time::Duration;

use fastrand::Rng;
use stm_atm::{Atm, CancelToken, Exception, Options, isolated};
use stm_test_support::setting;
use stm_tests::actions::*;
use stm_tests::simulator::{Machine, Plan, atomic, sleep};
use stm_tests::{Host, Outcome, Stage, watch};
use tokio::runtime::{Builder, Runtime};

use crate::loads::*;
use crate::waits::{PLACES, Partners, service};
use script::{Access, CELLS, End, Ending, Errand, Script, is_serial, mix};

/// The clients of one run, and all that they share.
struct Load {
    scripts: Vec<Script>,
    cells: [Var; CELLS],
    partners: Partners<i64>,
    /// Each script's transaction.
    actions: Vec<Open<i64>>,
}

impl Load {
    fn generate(mut rng: Rng, patience: Duration, pause: fn(Duration) -> Open) -> Self {
        let scripts: Vec<_> =
            (1..=rng.i64(2..=8)).map(|at| Script::generate(at, &mut rng, patience)).collect();
        let (cells, mut partners) = (zeros(), Partners::new());
        let actions = scripts.iter().map(|one| action(one, cells, &mut partners, pause)).collect();
        Self { scripts, cells, partners, actions }
    }

    #[track_caller]
    fn check(&self, outcomes: Vec<Outcome<i64>>) {
        let end = |outcome| match outcome {
            Ok(digest) => End::Returned(digest),
            Err(Exception::TimedOut) => End::TimedOut,
            Err(other) => End::Threw(other.downcast::<Oops<i64>>().expect("a script threw it").0),
        };
        let ends: Vec<_> = outcomes.into_iter().map(end).collect();
        let last = self.cells.map(|cell| cell.get());
        let clients = self.scripts.iter().zip(&ends);
        let report: Vec<_> = clients.map(|(script, end)| format!("{end:?}: {script:?}")).collect();
        let is_serial = is_serial(&self.scripts, &ends, last);
        assert!(is_serial, "no serial order leaves {last:?} after\n{}", report.join("\n"));
        self.partners.assert_permits_are_back();
    }
}

fn action(
    script: &Script,
    cells: [Var; CELLS],
    partners: &mut Partners<i64>,
    pause: fn(Duration) -> Open,
) -> Open<i64> {
    let errands: Vec<_> =
        script.errands.iter().map(|&errand| (errand, partners.route(errand.way))).collect();
    let (mut digest, ending) = (script.number, script.ending);
    Atm::new(async move |cx| {
        for (Errand { sleep, access, .. }, route) in errands {
            let work = pause(sleep).then(async move |cx, ()| match access {
                Some(Access::Read(at)) => Ok(mix(digest, cx.isolated(cells[at].read()).await?)),
                Some(Access::Write(at)) => {
                    cx.isolated(set(cells[at], digest)).await.and(Ok(digest))
                }
                None => Ok(digest),
            });
            digest = cx.run(route(work)).await?;
        }
        match ending {
            Ending::Return => Ok(digest),
            Ending::Throw => cx.throw(Oops(digest)),
            Ending::Stall => cx.run(isolated(never())).await.and(Ok(digest)),
        }
    })
}

fn limited(options: Options, timeout: Option<Duration>) -> Options {
    timeout.into_iter().fold(options, Options::timeout)
}

#[test]
fn in_the_simulator() {
    const DEFAULT_PATIENCE: Duration = ms(250);
    let machines = &[Machine::Instant, Machine::Fast, Machine::Loaded, Machine::Stalling];
    Plan::on(machines).seeds(50).run(|sim| {
        let load = Load::generate(sim.rng(), DEFAULT_PATIENCE, pause);
        load.partners.start(sim);
        let clients = load.scripts.iter().zip(&load.actions).map(|(script, action)| {
            let (Script { arrival, timeout, .. }, action) = (script.clone(), action.clone());
            sim.spawn(async move |options| {
                sleep(arrival).await;
                atomic(&limited(options, timeout), action).await
            })
        });
        load.check(sim.within(EVENTUALLY, || sim.join_all(clients)));
    });
}

/// A sleep that any thread or executor can await. It is only load: no check depends on its length.
fn real_sleep(duration: Duration) -> impl Future<Output = ()> + Send {
    static TIMERS: LazyLock<Runtime> = LazyLock::new(|| {
        Builder::new_multi_thread().worker_threads(1).enable_time().build().unwrap()
    });
    let _timers = TIMERS.enter();
    let sleep = tokio::time::sleep(duration);
    async move {
        if !duration.is_zero() {
            sleep.await;
        }
    }
}

fn real_pause(duration: Duration) -> Open {
    Atm::new(async move |_| {
        real_sleep(duration).await;
        Ok(())
    })
}

fn run_on(stage: &Stage, seed: u64) {
    const PATIENCE: Duration = ms(3);
    let load = Load::generate(Rng::with_seed(seed), PATIENCE, real_pause);
    let (stop, desk) = (CancelToken::new(), load.partners.service);
    let service = service(desk, PLACES);
    let mut servers = vec![stage.spawn_on(Host::TokioMultiThread, |_| stm_async::serve(service))];
    servers.extend(load.partners.turns.iter().cloned().map(|turn| {
        let stop = stop.clone();
        stage.spawn(async move |run| {
            let run = run.with(|options| options.patience(PATIENCE).cancel_token(&stop));
            loop {
                match run.open(turn.clone()).await {
                    Err(Exception::Cancelled) => return Ok(()),
                    end => end?,
                }
            }
        })
    }));
    let clients = load.scripts.iter().zip(&load.actions).map(|(script, action)| {
        let (Script { arrival, timeout, .. }, action) = (script.clone(), action.clone());
        stage.spawn(async move |run| {
            real_sleep(arrival).await;
            run.with(|options| limited(options.patience(PATIENCE), timeout)).open(action).await
        })
    });
    load.check(Vec::from_iter(clients).into_iter().map(|client| client.join()).collect());
    stop.cancel();
    stm_atm::atomically(|tx| desk.close(tx)).unwrap();
    servers.into_iter().for_each(|server| server.commits());
}

/// A seed decides the clients, but not the order in which real threads run them.
fn on_hosts(hosts: &'static [Host]) {
    let first = setting("STM_FIRST_SEED", 0);
    for seed in first..first.saturating_add(setting("STM_SEEDS", 20)) {
        // The harness shows this if the test fails.
        println!("STM_FIRST_SEED={seed}");
        watch(hosts, move |stage| run_on(stage, seed));
    }
}

#[test]
fn on_threads() {
    on_hosts(&[Host::Thread]);
}

#[test]
fn on_tokio() {
    on_hosts(&[Host::TokioMultiThread]);
}

#[test]
fn on_threads_and_tokio_together() {
    on_hosts(&[Host::Thread, Host::TokioCurrentThread, Host::TokioMultiThread]);
}
