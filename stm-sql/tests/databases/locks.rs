//! Another client's locks delay only those who need them, and those can still be undone.

use std::pin::pin;
use std::time::Duration;

use futures::future::join;
use stm_async::atomically_with;
use stm_atm::{Exception, Options, TVar};
use stm_sql::sqlx::{Connection, Executor};

use crate::support::{Site, insert, on_both, sharing_server, store, watched};

on_both!(
    a_timeout_ends_a_task_or_a_thread_while_the_lock_is_held,
    a_group_commits_once_the_lock_is_free,
    a_dropped_future_writes_nothing_and_is_flushed,
    memory_and_rows_agree_however_timeouts_fall,
);

fn brief() -> Options {
    Options::new().timeout(Duration::from_millis(200))
}

async fn a_timeout_ends_a_task_or_a_thread_while_the_lock_is_held(site: Site) {
    let (db, other) = (site.open().await, site.block_zero().await);
    let in_task = atomically_with(&brief(), |tx| insert(tx, &db, 0)).await;
    let blocking = || stm_atm::atomically_with(&brief(), |tx| insert(tx, &db, 0));
    let on_thread = std::thread::scope(|scope| scope.spawn(blocking).join().unwrap());
    assert!(matches!([in_task, on_thread], [Err(Exception::TimedOut), Err(Exception::TimedOut)]));
    other.close().await.unwrap();
    store(&db, &[1]).await.unwrap();
    db.close().await;
    assert_eq!(site.numbers().await, [1]);
}

async fn a_group_commits_once_the_lock_is_free(site: Site) {
    let (db, other) = (site.open().await, site.block_zero().await);
    let free = async {
        // When this has timed out, the other group has met the lock too.
        atomically_with(&brief(), |tx| insert(tx, &db, 0)).await.unwrap_err();
        other.close().await.unwrap();
    };
    join(store(&db, &[0, 1]), free).await.0.unwrap();
    assert_eq!(site.numbers().await, [0, 1]);
}

async fn a_dropped_future_writes_nothing_and_is_flushed(site: Site) {
    let (db, other) = (site.open().await, site.block_zero().await);
    tokio::time::timeout(Duration::from_millis(100), store(&db, &[0])).await.unwrap_err();
    stm_async::flush().await;
    other.close().await.unwrap();
    db.close().await;
    assert_eq!(site.numbers().await, [0; 0]);
}

/// Each client halves its timeout when it commits and doubles it when it does not, so many fall near `COMMIT`.
async fn memory_and_rows_agree_however_timeouts_fall(site: Site) {
    let db = site.open().await;
    let client = async |client: i64| {
        let (stored, mut timeout, mut misses) =
            (TVar::new(Vec::new()), Duration::from_millis(1), 0);
        for n in 1000 * client.. {
            let options = Options::new().timeout(timeout);
            let add = |tx: &_| insert(tx, &db, n).and(tx.update(&stored, |all| all.push(n)));
            match atomically_with(&options, add).await {
                Ok(()) => timeout /= 2,
                Err(Exception::TimedOut) => (timeout, misses) = (2 * timeout, misses + 1),
                Err(other) => panic!("{other}"),
            }
            if misses >= 10 && stored.get().len() >= 10 {
                break;
            }
        }
        stored.get()
    };
    let stored = futures::future::join_all((0..16).map(client)).await.concat();
    db.close().await;
    assert_eq!(site.numbers().await, stored);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_locked_row_holds_up_no_other_group() {
    sharing_server(async || {
        let site = Site::postgres().await;
        let (db, other) = (site.open().await, site.block_zero().await);
        let mut blocked = pin!(store(&db, &[0]));
        assert!(futures::poll!(&mut blocked).is_pending());
        for n in 1..4 {
            store(&db, &[n]).await.unwrap();
        }
        other.close().await.unwrap();
        blocked.await.unwrap();
        assert_eq!(site.numbers().await, [0, 1, 2, 3]);
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_timeout_ends_a_group_whose_deferred_check_waits_for_a_lock() {
    sharing_server(async || {
        let site = Site::postgres().await;
        site.run("DROP TABLE numbers; CREATE TABLE numbers (n BIGINT UNIQUE INITIALLY DEFERRED)")
            .await;
        let (db, _other) = (site.open().await, site.block_zero().await);
        let result = atomically_with(&brief(), |tx| insert(tx, &db, 0)).await;
        assert!(matches!(result, Err(Exception::TimedOut)));
    });
}

#[test]
fn a_timeout_ends_a_group_that_waits_for_a_reader_outside_wal_mode() {
    watched(async || {
        let site = Site::sqlite().await;
        site.run("PRAGMA journal_mode = DELETE").await;
        let (db, mut reader) = (site.open().await, site.connect().await);
        reader.execute("BEGIN; SELECT * FROM numbers").await.unwrap();
        let result = atomically_with(&brief(), |tx| insert(tx, &db, 0)).await;
        assert!(matches!(result, Err(Exception::TimedOut)));
    });
}
