//! The process is killed, or its disk fails. Each test starts itself again as the victim, and tells that by a variable.

use std::process::Stdio;
use std::{env, thread};

use futures::future::{Either, join_all, select};
use stm_atm::{Exception, TVar};
use stm_sql::{Database, Error};
use tokio::io::{AsyncBufReadExt, BufReader, Lines};
use tokio::process::{Child, ChildStdout, Command};

use crate::bank::{Bank, Scene, assert_covers_protocol};
use crate::support::{Site, sharing_server, store, watched};

/// The victim's first number and its URLs, with spaces between.
const ORDERS: &str = "STM_VICTIM";
const ACKNOWLEDGED: &str = "acknowledged ";

struct Victim {
    process: Child,
    output: Lines<BufReader<ChildStdout>>,
}

impl Victim {
    fn start(test: &str, n: i64, urls: &[String]) -> Self {
        let mut command = Command::new(env::current_exe().unwrap());
        command.args(["--exact", test, "--include-ignored", "--nocapture", "--test-threads=2"]);
        command.env(ORDERS, format!("{n} {}", urls.join(" "))).stdout(Stdio::piped());
        let mut process = command.kill_on_drop(true).spawn().unwrap();
        let output = BufReader::new(process.stdout.take().unwrap()).lines();
        Self { process, output }
    }

    async fn acknowledged(&mut self) -> Option<i64> {
        loop {
            if let Some(n) = self.output.next_line().await.unwrap()?.strip_prefix(ACKNOWLEDGED) {
                return Some(n.parse().unwrap());
            }
        }
    }
}

fn victims_orders() -> Option<(i64, Vec<String>)> {
    let orders = env::var(ORDERS).ok()?;
    let mut words = orders.split(' ');
    Some((words.next()?.parse().unwrap(), words.map(str::to_owned).collect()))
}

fn transfer_as_victim((n, urls): (i64, Vec<String>)) {
    watched(async move || {
        let bank = Bank::open(&urls.try_into().unwrap()).await.unwrap();
        bank.transfer(n, &TVar::new(Vec::new())).await.unwrap();
        println!("{ACKNOWLEDGED}{n}");
    });
}

fn test_name() -> String {
    thread::current().name().expect("the harness names a thread after its test").to_owned()
}

#[test]
#[ignore = "needs PostgreSQL"]
fn two_databases_agree_wherever_the_process_is_killed() {
    if let Some(orders) = victims_orders() {
        return transfer_as_victim(orders);
    }
    let test = test_name();
    sharing_server(async move || {
        let (scene, mut points, mut most_prepared) = (Scene::new().await, Vec::new(), 0);
        // From now on each victim opens the databases by the same requests.
        scene.take_over().await.east.close().await;
        for n in 0.. {
            let checks = scene.proxy.checks();
            let (stop, mut victim) =
                (scene.proxy.stop_after(points.len()), Victim::start(&test, n, &scene.proxied));
            let stopped = match select(stop, Box::pin(victim.acknowledged())).await {
                Either::Left((stopped, _)) => stopped.unwrap(),
                Either::Right((acknowledged, _)) => {
                    assert!(acknowledged == Some(n) && scene.agreed().await.contains(&n));
                    break;
                }
            };
            victim.process.kill().await.unwrap();
            let (point, is_on_count) = (stopped.point.clone(), scene.proxy.checks() == checks);
            drop(stopped);
            most_prepared = most_prepared.max(scene.prepared().await);

            let bank = scene.take_over().await;
            let is_there = scene.agreed().await.contains(&n);
            if is_on_count {
                points.push(point);
                let has_committed = points.iter().any(|point| point.is("COMMIT\0", true));
                assert_eq!(is_there, has_committed, "at {:?}", points.last());
            }
            bank.east.close().await;
        }
        assert_covers_protocol(&points);
        assert_eq!(most_prepared, 1);
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn what_a_crash_left_keeps_its_outcome_through_batches_without_it_and_a_second_crash() {
    if let Some(orders) = victims_orders() {
        return transfer_as_victim(orders);
    }
    let test = test_name();
    sharing_server(async move || {
        for (has_committed, settling) in [(false, "ROLLBACK PREPARED"), (true, "COMMIT PREPARED")] {
            let scene = Scene::new().await;
            for (step, has_run) in [("COMMIT\0", has_committed), (settling, false)] {
                let (stop, mut victim) =
                    (scene.proxy.stop_at(step, has_run), Victim::start(&test, 1, &scene.proxied));
                let stopped = stop.await.unwrap();
                victim.process.kill().await.unwrap();
                drop(stopped);

                let alone = scene.sites[0].open().await;
                let other = alone.statement("DELETE FROM numbers WHERE n = 2");
                stm_async::atomically(|tx| other.clone().add_to(tx)).await.unwrap();
                alone.close().await;
                assert_eq!(scene.prepared().await, 1);
            }
            scene.take_over().await;
            assert_eq!(scene.agreed().await, Vec::from_iter(has_committed.then_some(1)));
        }
    });
}

#[test]
fn an_sqlite_file_has_whole_groups_and_all_that_were_acknowledged_after_a_kill() {
    if let Some((first, urls)) = victims_orders() {
        return watched(async move || {
            let db = Database::open(&urls[0], "test").await.unwrap();
            let client = async |client: i64| {
                for n in (first + client..).step_by(8) {
                    store(&db, &[n, -n]).await.unwrap();
                    println!("{ACKNOWLEDGED}{n}");
                }
            };
            join_all((0..8).map(client)).await;
        });
    }
    let test = test_name();
    watched(async move || {
        let (site, mut acknowledged) = (Site::sqlite().await, Vec::new());
        for round in 1..=8 {
            let mut victim =
                Victim::start(&test, 1_000_000 * round, std::slice::from_ref(&site.url));
            for _ in 0..5 * round {
                acknowledged.push(victim.acknowledged().await.unwrap());
            }
            if round == 1 {
                assert!(matches!(Database::open(&site.url, "test").await, Err(Error::InUse(_))));
            }
            victim.process.kill().await.unwrap();
            while let Some(n) = victim.acknowledged().await {
                acknowledged.push(n);
            }
            site.open().await.close().await;
            let numbers = site.numbers().await;
            let has = |n: i64| numbers.binary_search(&n).is_ok();
            assert!(numbers.iter().all(|n| has(-n)) && acknowledged.iter().all(|&n| has(n)));
        }
    });
}

/// The victim may not make a file larger than a limit, so a write of the log fails within some `COMMIT`.
#[test]
#[cfg(unix)]
fn a_disk_fault_in_a_commit_leaves_its_group_in_doubt_and_stops_the_writer() {
    if let Some((_, urls)) = victims_orders() {
        return watched(async move || {
            let (db, mut n) = (Database::open(&urls[0], "test").await.unwrap(), 0);
            let error = loop {
                match store(&db, &[n]).await {
                    Ok(()) => n += 1,
                    Err(error) => break error,
                }
            };
            assert!(n > 0 && matches!(error, Exception::InDoubt), "{error}");
            let later = store(&db, &[-1]).await.unwrap_err();
            assert!(matches!(later.downcast_ref(), Some(Error::NameLost)));
        });
    }
    let test = test_name();
    watched(async move || {
        let (site, mut shell) = (Site::sqlite().await, Command::new("sh"));
        shell.args(["-c", r#"trap '' XFSZ; ulimit -f 200; exec "$0" --exact "$1""#]);
        shell.arg(env::current_exe().unwrap()).arg(test).env(ORDERS, format!("0 {}", site.url));
        let output = shell.output().await.unwrap();
        let report = String::from_utf8_lossy(&output.stdout);
        assert!(report.contains("ok. 1 passed"), "{report}");
        assert_eq!(site.numbers().await.len() as i64, site.batches().await);
    });
}
