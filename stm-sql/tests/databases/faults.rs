//! Connections are lost and the server crashes, while the process lives on.

use std::pin::pin;
use std::time::Duration;

use futures::future::{Either, join, join_all, select};
use stm_atm::{Exception, Options, TVar};
use stm_sql::{Error, sqlx};
use tokio::io::AsyncWriteExt;
use tokio::process::Command;

use crate::bank::{Scene, assert_covers_protocol};
use crate::proxy::{Point, Stopped};
use crate::support::{insert, owning_server, setting, sharing_server, store};

/// Makes one transfer for each point, with a fault there. Gives the points, and how many transfers failed.
async fn at_every_point(scene: &Scene, fault: impl AsyncFn(Stopped)) -> (Vec<Point>, usize) {
    let (memory, mut points, mut failures) = (TVar::new(Vec::new()), Vec::new(), 0);
    for n in 1.. {
        let (checks, bank) = (scene.proxy.checks(), scene.open().await);
        let stop = scene.proxy.stop_after(points.len());
        let transfer = pin!(bank.transfer(n, &memory));
        let Either::Left((stopped, transfer)) = select(stop, transfer).await else {
            bank.east.close().await;
            break;
        };
        let stopped = stopped.unwrap();
        let point = stopped.point.clone();
        points.extend((scene.proxy.checks() == checks).then(|| point.clone()));
        if let (Err(error), ()) = join(transfer, fault(stopped)).await {
            assert!(error.is::<sqlx::Error>(), "{error} at {point:?}");
            failures += 1;
        }
        // This needs both databases, so it settles what a failed transfer may have left prepared.
        bank.transfer(-n, &memory).await.unwrap();
        let mut remembered = memory.get();
        remembered.sort_unstable();
        assert_eq!(scene.agreed().await, remembered, "at {point:?}");
        bank.east.close().await;
    }
    (points, failures)
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_transfer_commits_once_wherever_a_connection_is_cut() {
    sharing_server(async || {
        let (points, failures) =
            at_every_point(&Scene::new().await, async |stopped| drop(stopped)).await;
        assert_covers_protocol(&points);
        assert_eq!(failures, 0);
    });
}

/// The server keeps the old session, with its locks, and could still be sent the request that was held.
#[test]
#[ignore = "needs PostgreSQL"]
fn a_session_that_lingers_is_ended_before_its_outcome_is_read() {
    sharing_server(async || {
        let linger = async |Stopped { client, mut server, .. }| {
            drop(client);
            drop(tokio::io::copy(&mut server, &mut tokio::io::sink()).await);
        };
        let (points, failures) = at_every_point(&Scene::new().await, linger).await;
        assert_covers_protocol(&points);
        assert_eq!(failures, 0);
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_request_that_arrives_after_the_cut_takes_effect_once() {
    sharing_server(async || {
        let deliver_late = async |Stopped { point, client, mut server, held }| {
            drop(client);
            if !point.has_run {
                drop(server.write_all(&held).await);
            }
        };
        let (points, failures) = at_every_point(&Scene::new().await, deliver_late).await;
        assert_covers_protocol(&points);
        assert_eq!(failures, 0);
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn memory_and_databases_agree_wherever_the_server_crashes() {
    owning_server(async || {
        let crash = async |stopped| {
            let mut restart = Command::new(setting("STM_POSTGRES_RESTART"));
            assert!(restart.status().await.unwrap().success());
            drop(stopped);
        };
        assert_covers_protocol(&at_every_point(&Scene::new().await, crash).await.0);
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_second_cut_anywhere_in_the_search_for_a_lost_reply_changes_nothing() {
    sharing_server(async || {
        let (scene, memory, mut has_read_row) = (Scene::new().await, TVar::new(Vec::new()), false);
        let bank = scene.open().await;
        for n in 0.. {
            let first = scene.proxy.stop_at("COMMIT\0", true);
            let cut_twice = pin!(async {
                let first = first.await.unwrap();
                let second = scene.proxy.stop_after(n);
                drop(first);
                second.await.unwrap().point
            });
            match select(cut_twice, pin!(bank.transfer(n as i64, &memory))).await {
                Either::Left((point, transfer)) => {
                    transfer.await.unwrap();
                    has_read_row |= point.is("SELECT id, epoch, batch", true);
                }
                Either::Right((result, _)) => {
                    result.unwrap();
                    break;
                }
            }
        }
        assert!(has_read_row);
        assert_eq!(scene.agreed().await, memory.get());
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_connection_that_goes_silent_is_given_up() {
    sharing_server(async || {
        let (scene, memory) = (Scene::new().await, TVar::new(Vec::new()));
        let bank = scene.open().await;
        for (n, has_run) in [(1, false), (2, true)] {
            let stop = scene.proxy.stop_at("COMMIT\0", has_run);
            let (result, still_open) = join(bank.transfer(n, &memory), stop).await;
            assert!(result.is_ok() && still_open.is_ok());
        }
        let slow = bank.east.statement("INSERT INTO numbers SELECT 3 FROM pg_sleep(2.5)");
        stm_async::atomically(|tx| slow.clone().add_to(tx).and(insert(tx, &bank.west, 3)))
            .await
            .unwrap();
        assert_eq!(scene.agreed().await, [1, 2, 3]);
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_group_stays_decided_while_a_database_is_out_of_reach() {
    sharing_server(async || {
        for (at, step, has_run) in
            [(0, "COMMIT\0", false), (0, "COMMIT\0", true), (1, "COMMIT PREPARED", false)]
        {
            let (scene, memory) = (Scene::new().await, TVar::new(Vec::new()));
            let (bank, stop) = (scene.open().await, scene.proxy.stop_at(step, has_run));
            let outage = async {
                let stopped = stop.await.unwrap();
                scene.proxy.set_reachable(&scene.proxied[at], false);
                drop(stopped);
                // A group that has not been decided can still time out meanwhile.
                let brief = Options::new().timeout(Duration::from_millis(200));
                let later =
                    stm_async::atomically_with(&brief, |tx| insert(tx, &bank.west, 2)).await;
                assert!(matches!(later, Err(Exception::TimedOut)) && memory.get().is_empty());
                let west = bank.west.clone();
                let blocking = move || stm_atm::atomically_with(&brief, |tx| insert(tx, &west, 3));
                let on_thread = tokio::task::spawn_blocking(blocking).await.unwrap();
                assert!(matches!(on_thread, Err(Exception::TimedOut)));
                scene.proxy.set_reachable(&scene.proxied[at], true);
            };
            join(bank.transfer(1, &memory), outage).await.0.unwrap();
            assert_eq!(scene.agreed().await, [1]);
        }
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_database_that_is_out_of_reach_fails_only_the_groups_that_need_it() {
    sharing_server(async || {
        let (scene, memory) = (Scene::new().await, TVar::new(Vec::new()));
        let (bank, stop) = (scene.open().await, scene.proxy.stop_at("PREPARE TRANSACTION", true));
        scene.proxy.set_reachable(&scene.proxied[1], false);
        let (result, ()) = join(bank.transfer(1, &memory), async { drop(stop.await) }).await;
        assert!(result.unwrap_err().is::<sqlx::Error>() && memory.get().is_empty());
        // This batch takes the number under which the failed one is still prepared.
        store(&bank.east, &[2]).await.unwrap();
        assert_eq!(scene.prepared().await, 1);
        scene.proxy.set_reachable(&scene.proxied[1], true);
        store(&bank.west, &[2]).await.unwrap();
        assert_eq!(scene.agreed().await, [2]);
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn the_batch_of_a_process_that_took_the_name_meanwhile_is_not_taken_for_ours() {
    sharing_server(async || {
        let (scene, memory) = (Scene::new().await, TVar::new(Vec::new()));
        let (bank, stop) = (scene.open().await, scene.proxy.stop_at("COMMIT\0", false));
        let intrude = async {
            let stopped = stop.await.unwrap();
            scene.proxy.set_reachable(&scene.proxied[0], false);
            drop(stopped);
            let other = scene.sites[0].open().await;
            store(&other, &[2]).await.unwrap();
            other.close().await;
            scene.proxy.set_reachable(&scene.proxied[0], true);
        };
        let (result, ()) = join(bank.transfer(1, &memory), intrude).await;
        assert!(matches!(result, Err(Exception::InDoubt)) && memory.get().is_empty());
        let later = bank.transfer(3, &memory).await.unwrap_err();
        assert!(matches!(later.downcast_ref(), Some(Error::NameLost)));
        store(&scene.take_over().await.west, &[2]).await.unwrap();
        assert_eq!(scene.agreed().await, [2]);
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn batches_of_many_groups_agree_with_memory_through_many_cuts() {
    sharing_server(async || {
        let scene = Scene::new().await;
        let bank = scene.open().await;
        let cuts = TVar::new(0);
        let cut = async {
            for step in ["COMMIT\0", "PREPARE TRANSACTION", "COMMIT PREPARED", "BEGIN"]
                .into_iter()
                .cycle()
                .take(24)
            {
                drop(scene.proxy.stop_at(step, cuts.get() % 8 < 4).await);
                stm_async::atomically(|tx| tx.modify(&cuts, |cuts| cuts + 1)).await.unwrap();
            }
        };
        let client = async |client: i64| {
            let memory = TVar::new(Vec::new());
            for n in (1_000_000 * client..).take_while(|_| cuts.get() < 24) {
                let result = bank.transfer(n, &memory).await;
                assert!(
                    result.as_ref().err().is_none_or(Exception::is::<sqlx::Error>),
                    "{result:?}"
                );
            }
            memory.get()
        };
        let remembered = join(cut, join_all((0..20).map(client))).await.1.concat();
        assert!(!remembered.is_empty());
        assert_eq!(scene.agreed().await, remembered);
    });
}
