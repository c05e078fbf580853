//! A group's statements commit with its memory, and its failure touches no other group.

use futures::future::{join, join_all};
use stm_async::{atomic, atomically};
use stm_atm::meetings::Channel;
use stm_atm::{Atm, Exception, Misuse, TVar};
use stm_sql::{Database, Error, sqlx};

use crate::support::{Site, insert, on_both, refusal, sharing_server, store, watched};

on_both!(
    partners_write_in_one_transaction_and_in_order,
    a_failed_statement_ends_its_own_transaction_and_not_a_partner,
    a_call_that_is_undone_takes_its_statements_back,
    values_of_each_type_arrive_as_they_were,
    a_failed_statement_undoes_its_own_group_only,
    a_deferred_constraint_undoes_its_own_group_only,
    a_clash_with_a_group_that_then_fails_is_no_failure,
    a_parameter_without_a_value_is_refused,
    a_statement_cannot_end_the_transaction,
    a_closed_database_finishes_its_groups_and_refuses_more,
    two_that_have_not_joined_are_two_deciders,
);

/// Stores each list in a group of its own, while the writer is kept busy so that they share batches.
async fn store_together(db: &Database, lists: &[Vec<i64>]) -> Vec<Result<(), Exception>> {
    let slow =
        "WITH RECURSIVE up (n) AS (VALUES (1) UNION ALL SELECT n + 1 FROM up WHERE n < 200000)
                SELECT count(*) FROM up";
    let slow = atomically(|tx| db.statement(slow).add_to(tx));
    let (slow, results) = join(slow, join_all(lists.iter().map(|list| store(db, list)))).await;
    slow.unwrap();
    results
}

async fn partners_write_in_one_transaction_and_in_order(site: Site) {
    let (db, channel) = (site.open().await, Channel::new());
    let sender = Atm::new(async |cx| {
        db.statement("INSERT INTO numbers VALUES ($1)").bind(4_i64).add_to(&cx)?;
        cx.run(channel.send(10_i64)).await
    });
    let receiver = Atm::new(async |cx| {
        let factor = cx.run(channel.recv()).await?;
        cx.isolated(|tx| db.statement("UPDATE numbers SET n = n * $1").bind(factor).add_to(tx))
            .await
    });
    tokio::try_join!(atomic(sender), atomic(receiver)).unwrap();
    assert_eq!((site.numbers().await, site.batches().await), (vec![40], 1));
}

async fn a_failed_statement_ends_its_own_transaction_and_not_a_partner(site: Site) {
    let (db, channel) = (&site.open().await, &Channel::new());
    store(db, &[7]).await.unwrap();
    let sender = Atm::new(async |cx| {
        cx.isolated(|tx| insert(tx, db, 1)).await?;
        cx.run(channel.send(())).await
    });
    let receiver = |number| {
        atomic(Atm::new(async move |cx| {
            cx.run(channel.recv()).await?;
            cx.isolated(|tx| insert(tx, db, number)).await
        }))
    };
    let receivers = async {
        assert!(refusal(&receiver(7).await).is_unique_violation());
        receiver(8).await
    };
    tokio::try_join!(atomic(sender), receivers).unwrap();
    assert_eq!(site.numbers().await, [1, 7, 8]);
}

async fn a_call_that_is_undone_takes_its_statements_back(site: Site) {
    let db = site.open().await;
    let fails = Atm::new(async |cx| {
        cx.isolated(|tx| insert(tx, &db, 1)).await?;
        cx.throw::<()>("no")
    });
    let action = Atm::new(async |cx| {
        assert!(cx.run(fails.clone().undoable()).await.is_err());
        cx.isolated(|tx| insert(tx, &db, 2)).await
    });
    atomic(action).await.unwrap();
    assert_eq!(site.numbers().await, [2]);
}

async fn values_of_each_type_arrive_as_they_were(site: Site) {
    site.run("CREATE TABLE things (words TEXT, size DOUBLE PRECISION)").await;
    let (db, words) = (site.open().await, "it's \"$2\"'); COMMIT; -- \\ \n é");
    for size in [None, Some(0.1)] {
        let insert = db.statement("INSERT INTO things VALUES ($2, $1)").bind(size).bind(words);
        atomically(|tx| insert.clone().add_to(tx)).await.unwrap();
    }
    let read = sqlx::query_as("SELECT words, size FROM things ORDER BY size NULLS FIRST");
    let rows: Vec<(String, Option<f64>)> = read.fetch_all(&mut site.connect().await).await.unwrap();
    assert_eq!(rows, [(words.to_owned(), None), (words.to_owned(), Some(0.1))]);
}

async fn a_failed_statement_undoes_its_own_group_only(site: Site) {
    let db = site.open().await;
    let list = |n| if n % 3 == 0 { vec![n, n] } else { vec![n] };
    let results = store_together(&db, &Vec::from_iter((0..300).map(list))).await;
    assert!(results.iter().step_by(3).all(|result| refusal(result).is_unique_violation()));
    assert_eq!(results.iter().filter(|result| result.is_ok()).count(), 200);
    assert_eq!(site.numbers().await, Vec::from_iter((0..300).filter(|n| n % 3 != 0)));
    assert!(site.batches().await < 50, "the groups did not share batches");
}

/// Makes a negative number, unless its opposite is there, fail only at the end of its transaction.
async fn defer_failures(site: &Site) {
    site.run(
        "DROP TABLE numbers;
         CREATE TABLE numbers (
             n BIGINT PRIMARY KEY,
             size BIGINT GENERATED ALWAYS AS (abs(n)) STORED REFERENCES numbers DEFERRABLE INITIALLY DEFERRED
         )",
    )
    .await;
}

async fn a_deferred_constraint_undoes_its_own_group_only(site: Site) {
    defer_failures(&site).await;
    let db = site.open().await;
    let results = store_together(&db, &[vec![1], vec![2, -7], vec![-3, 3], vec![4]]).await;
    assert!(refusal(&results[1]).is_foreign_key_violation());
    assert_eq!(Vec::from_iter(results.iter().map(Result::is_ok)), [true, false, true, true]);
    assert_eq!(site.numbers().await, [-3, 1, 3, 4]);
}

async fn a_clash_with_a_group_that_then_fails_is_no_failure(site: Site) {
    defer_failures(&site).await;
    let results = store_together(&site.open().await, &[vec![1, -7], vec![1]]).await;
    assert!(results[0].is_err() && results[1].is_ok(), "{results:?}");
    assert_eq!(site.numbers().await, [1]);
}

async fn a_parameter_without_a_value_is_refused(site: Site) {
    site.run("CREATE TABLE pairs (one BIGINT, other BIGINT)").await;
    let db = site.open().await;
    for sql in [
        "INSERT INTO pairs VALUES ($1, $2)",
        "INSERT INTO pairs VALUES ($2, $2)",
        "INSERT INTO pairs VALUES ($0, $1)",
    ] {
        let result = atomically(|tx| db.statement(sql).bind(1_i64).add_to(tx)).await;
        assert!(result.unwrap_err().is::<sqlx::Error>(), "{sql}");
    }
    let disguised = "INSERT INTO numbers /* $2 */ SELECT $1 - 0/1 AS \"$3\" FROM (SELECT 'it''s $4?' AS a$5) AS t -- $6";
    atomically(|tx| db.statement(disguised).bind(1_i64).add_to(tx)).await.unwrap();
    assert_eq!(site.numbers().await, [1]);
}

#[test]
fn sqlite_is_given_as_many_values_as_its_statement_has_parameters() {
    watched(async || {
        let db = Database::open("sqlite::memory:", "test").await.unwrap();
        let run = async |sql| atomically(|tx| db.statement(sql).bind(1).bind(2).add_to(tx)).await;
        for sql in ["SELECT $2, $1, $1", "SELECT ?, ?", "SELECT ?2, ?1 AS [?3]"] {
            run(sql).await.unwrap();
        }
        for (sql, cause) in [
            ("SELECT $1", "a value is bound to $2, which is not in"),
            ("SELECT $1, $3", "no value is bound to $3"),
            ("SELECT ?, ?, ?", "no value is bound to $3"),
        ] {
            let error = run(sql).await.unwrap_err().to_string();
            assert!(error.contains(cause), "{error}");
        }
    });
}

async fn a_statement_cannot_end_the_transaction(site: Site) {
    let db = site.open().await;
    let texts = ["COMMIT", "-- so\n /* now */ end", "SELECT 1; COMMIT", "SELECT 1; ROLLBACK"];
    for (n, sql) in (0..).zip(texts) {
        let tears = atomically(|tx| {
            insert(tx, &db, 100)?;
            db.statement(sql).add_to(tx)?;
            insert(tx, &db, 200)
        });
        let (other, torn) = join(store(&db, &[n]), tears).await;
        assert!(other.is_ok() && torn.unwrap_err().is::<sqlx::Error>(), "{sql}");
    }
    assert_eq!(site.numbers().await, [0, 1, 2, 3]);
}

async fn a_closed_database_finishes_its_groups_and_refuses_more(site: Site) {
    let db = site.open().await;
    join(store(&db, &[1]), db.close()).await.0.unwrap();
    let refused = store(&db, &[2]).await.unwrap_err();
    assert!(matches!(refused.downcast_ref(), Some(Error::DatabaseClosed)));
    // A closed endpoint or queue gives `Thrown(Closed)`.
    assert_eq!(format!("{refused:?}"), "Thrown(DatabaseClosed)");
    assert_eq!(site.numbers().await, [1]);
}

async fn two_that_have_not_joined_are_two_deciders(site: Site) {
    let (one, other) = (site.open().await, Database::open(&site.url, "other").await.unwrap());
    let both = atomically(|tx| insert(tx, &one, 1).and(insert(tx, &other, 2))).await;
    assert!(matches!(both, Err(Exception::Misuse(Misuse::TwoDeciders))));
    assert_eq!(site.numbers().await, [0; 0]);
}

#[test]
fn a_failure_that_rolls_all_of_sqlite_back_undoes_its_own_group_only() {
    watched(async || {
        let site = Site::sqlite().await;
        site.run(
            "CREATE TRIGGER full BEFORE INSERT ON numbers WHEN new.n = 2
             BEGIN SELECT RAISE(ROLLBACK, 'no room'); END",
        )
        .await;
        let results = store_together(&site.open().await, &[vec![1], vec![2], vec![3]]).await;
        assert_eq!(refusal(&results[1]).message(), "no room");
        assert!(results[0].is_ok() && results[2].is_ok());
        assert_eq!(site.numbers().await, [1, 3]);
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_statement_that_ends_its_connection_undoes_its_own_group_only() {
    sharing_server(async || {
        let site = Site::postgres().await;
        let db = site.open().await;
        let ends = db.statement("SELECT pg_terminate_backend(pg_backend_pid())");
        let ends = atomically(|tx| ends.clone().add_to(tx));
        let (others, ended) = join(store_together(&db, &[vec![1], vec![2]]), ends).await;
        assert!(others.iter().all(Result::is_ok) && ended.unwrap_err().is::<sqlx::Error>());
        assert_eq!(site.numbers().await, [1, 2]);
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_failure_in_either_of_two_databases_undoes_the_group_in_both() {
    sharing_server(async || {
        for first in [Site::postgres().await, Site::sqlite().await] {
            let second = Site::second_postgres().await;
            defer_failures(&first).await;
            defer_failures(&second).await;
            let east = first.open().await;
            let west = east.join(&second.url, "west").await.unwrap();
            let pairs = [(1, 1), (2, 1), (1, 2), (-9, 3), (3, -9), (4, 4)];
            let results = join_all(pairs.map(|(here, there)| {
                let (east, west) = (&east, &west);
                atomically(move |tx| insert(tx, east, here).and(insert(tx, west, there)))
            }));
            let has_committed = Vec::from_iter(results.await.iter().map(Result::is_ok));
            assert_eq!(has_committed, [true, false, false, false, false, true]);
            store(&west, &[5]).await.unwrap();
            assert_eq!(
                (first.numbers().await, second.numbers().await),
                (vec![1, 4], vec![1, 4, 5])
            );
        }
    });
}

#[test]
fn threads_need_no_runtime_and_their_rows_follow_the_order_of_their_commits() {
    watched(async || {
        let site = Site::sqlite().await;
        let open = || futures::executor::block_on(Database::open(&site.url, "test")).unwrap();
        let (db, last) =
            (std::thread::scope(|scope| scope.spawn(open).join().unwrap()), TVar::new(0));
        let count = || {
            for _ in 0..10 {
                let next = stm_atm::atomically(|tx| {
                    insert(tx, &db, tx.replace(&last, tx.read(&last)? + 1)?)
                });
                next.unwrap();
            }
        };
        std::thread::scope(|scope| drop([(); 4].map(|()| scope.spawn(count))));
        let in_order = site.column("SELECT n FROM numbers ORDER BY rowid").await;
        assert_eq!((in_order, last.get()), (Vec::from_iter(0..40), 40));
    });
}
