//! Opening and joining: names, the table, and what is refused.

use stm_sql::{Database, Error};

use crate::support::{Site, on_both, sharing_server, store, watched};

on_both!(
    one_has_a_name_at_a_time,
    a_later_version_of_the_table_is_refused,
    nothing_is_written_once_the_database_has_gone_back,
);

async fn one_has_a_name_at_a_time(site: Site) {
    let first = site.open().await;
    let second = Database::open(&site.url, "test").await;
    assert!(matches!(second, Err(Error::InUse(name)) if name == "test"));
    store(&first, &[1]).await.unwrap();
    store(&Database::open(&site.url, "other").await.unwrap(), &[2]).await.unwrap();
    first.close().await;
    store(&site.open().await, &[3]).await.unwrap();
    // That one was only dropped.
    while let Err(error) = Database::open(&site.url, "test").await {
        assert!(matches!(error, Error::InUse(_)));
    }
    assert_eq!((site.numbers().await, site.batches().await), (vec![1, 2, 3], 2));
}

async fn a_later_version_of_the_table_is_refused(site: Site) {
    site.run(
        "CREATE TABLE stm_sql_batches (version BIGINT); INSERT INTO stm_sql_batches VALUES (2)",
    )
    .await;
    let error = Database::open(&site.url, "test").await.unwrap_err();
    assert!(matches!(error, Error::LaterVersion(2)), "{error}");
}

async fn nothing_is_written_once_the_database_has_gone_back(site: Site) {
    let db = site.open().await;
    store(&db, &[1]).await.unwrap();
    site.run("DELETE FROM numbers; UPDATE stm_sql_batches SET batch = 0").await;
    for n in [2, 3] {
        assert!(matches!(
            store(&db, &[n]).await.unwrap_err().downcast_ref(),
            Some(Error::NameLost)
        ));
    }
    store(&site.open().await, &[4]).await.unwrap();
    assert_eq!(site.numbers().await, [4]);
}

#[test]
fn bad_names_and_urls_are_refused() {
    watched(async || {
        for name in ["", "a/b", "it's", &"n".repeat(41)] {
            let opened = Database::open("sqlite::memory:", name).await;
            assert!(matches!(opened, Err(Error::BadName(_))), "{name}");
        }
        let error = Database::open("shop.db", "test").await.unwrap_err();
        assert!(error.to_string().contains("must begin with sqlite: or postgres:"));
        let db = Database::open("sqlite::memory:", "test").await.unwrap();
        assert!(matches!(db.join("sqlite::memory:", "west").await, Err(Error::CannotPrepare)));
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_database_joins_once_under_a_name() {
    sharing_server(async || {
        let (first, second) = (Site::postgres().await, Site::second_postgres().await);
        let db = first.open().await;
        let west = db.join(&second.url, "west").await.unwrap();
        assert!(matches!(db.join(&second.url, "west").await, Err(Error::InUse(_))));
        store(&west, &[1]).await.unwrap();
        assert_eq!(second.numbers().await, [1]);
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn an_idle_process_takes_its_name_again_after_a_lost_connection() {
    sharing_server(async || {
        let site = Site::postgres().await;
        let db = site.open().await;
        let holder = "SELECT pid::bigint FROM pg_locks JOIN stm_sql_batches
                      ON locktype = 'advisory' AND (classid::bigint << 32 | objid::bigint) = id";
        let pid = site.column(holder).await[0];
        site.run(&format!("SELECT pg_terminate_backend({pid})")).await;
        site.until(&format!("{holder} WHERE pid <> {pid}")).await;
        assert!(matches!(Database::open(&site.url, "test").await, Err(Error::InUse(_))));
        store(&db, &[1]).await.unwrap();
    });
}
