//! A database for each test, and a way to look into it.

use std::env;
use std::hash::{BuildHasher, RandomState};
use std::sync::{PoisonError, RwLock};
use std::time::Duration;

use stm_atm::{Exception, Step, TVar, Tx};
use stm_sql::Database;
use stm_sql::sqlx::{self, AnyConnection, Connection, Executor};
use tempfile::TempDir;

/// A test that restarts the server writes this, and the others that use the server read it.
static SERVER: RwLock<()> = RwLock::new(());

pub(crate) fn watched(test: impl AsyncFnOnce() + Send + 'static) {
    sqlx::any::install_default_drivers();
    stm_test_support::watched(|| tokio::runtime::Runtime::new().unwrap().block_on(test()));
}

pub(crate) fn sharing_server(test: impl AsyncFnOnce() + Send + 'static) {
    let _shared = SERVER.read().unwrap_or_else(PoisonError::into_inner);
    watched(test);
}

pub(crate) fn owning_server(test: impl AsyncFnOnce() + Send + 'static) {
    let _owned = SERVER.write().unwrap_or_else(PoisonError::into_inner);
    watched(test);
}

/// Makes a test on each database of each `async fn(Site)`.
macro_rules! on_both {
    ($($test:ident),* $(,)?) => {$(
        mod $test {
            use crate::support::{Site, sharing_server, watched};

            #[test]
            fn sqlite() {
                watched(async || super::$test(Site::sqlite().await).await);
            }

            #[test]
            #[ignore = "needs PostgreSQL"]
            fn postgres() {
                sharing_server(async || super::$test(Site::postgres().await).await);
            }
        }
    )*};
}
pub(crate) use on_both;

pub(crate) fn setting(name: &str) -> String {
    env::var(name).unwrap_or_else(|_| panic!("{name} is not set; use scripts/with-postgres"))
}

/// A new file or schema, with a table `numbers`.
pub(crate) struct Site {
    pub(crate) url: String,
    _folder: Option<TempDir>,
}

impl Site {
    pub(crate) async fn sqlite() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let url = format!("sqlite:{}/test.db?mode=rwc", folder.path().display());
        Self { url, _folder: Some(folder) }.with_table("PRAGMA journal_mode = WAL").await
    }

    pub(crate) async fn postgres() -> Self {
        Self::schema("STM_POSTGRES_URL").await
    }

    pub(crate) async fn second_postgres() -> Self {
        Self::schema("STM_POSTGRES_SECOND_URL").await
    }

    async fn schema(database: &str) -> Self {
        let name = format!("test_{}", RandomState::new().hash_one(()));
        let url = format!("{}?sslmode=disable&options[search_path]={name}", setting(database));
        Self { url, _folder: None }.with_table(&format!("CREATE SCHEMA {name}")).await
    }

    async fn with_table(self, first: &str) -> Self {
        self.run(&format!("{first}; CREATE TABLE numbers (n BIGINT PRIMARY KEY)")).await;
        self
    }

    pub(crate) async fn open(&self) -> Database {
        Database::open(&self.url, "test").await.unwrap()
    }

    pub(crate) async fn connect(&self) -> AnyConnection {
        AnyConnection::connect(&self.url).await.unwrap()
    }

    pub(crate) async fn run(&self, sql: &str) {
        let mut connection = self.connect().await;
        connection.execute(sql).await.unwrap();
        connection.close().await.unwrap();
    }

    pub(crate) async fn column(&self, sql: &str) -> Vec<i64> {
        let mut connection = self.connect().await;
        let column = sqlx::query_scalar(sql).fetch_all(&mut connection).await.unwrap();
        connection.close().await.unwrap();
        column
    }

    pub(crate) async fn numbers(&self) -> Vec<i64> {
        self.column("SELECT n FROM numbers ORDER BY n").await
    }

    pub(crate) async fn batches(&self) -> i64 {
        self.column("SELECT batch FROM stm_sql_batches WHERE name = 'test'").await[0]
    }

    /// Another client, which blocks an insert of 0 until it is closed. On SQLite it blocks all others too.
    pub(crate) async fn block_zero(&self) -> AnyConnection {
        let mut other = self.connect().await;
        other.execute("BEGIN; INSERT INTO numbers VALUES (0)").await.unwrap();
        other
    }

    /// Waits until a query gives a row. A database cannot announce that, so it is asked again and again.
    pub(crate) async fn until(&self, sql: &str) {
        while self.column(sql).await.is_empty() {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    }
}

pub(crate) fn insert(tx: &Tx, db: &Database, n: i64) -> Step<()> {
    db.statement("INSERT INTO numbers VALUES ($1)").bind(n).add_to(tx)
}

/// Inserts the numbers in one transaction, and checks that memory has followed its result.
pub(crate) async fn store(db: &Database, numbers: &[i64]) -> Result<(), Exception> {
    let is_stored = TVar::new(false);
    let result = stm_async::atomically(|tx| {
        tx.write(&is_stored, true)?;
        numbers.iter().try_for_each(|&n| insert(tx, db, n))
    });
    let result = result.await;
    assert_eq!(is_stored.get(), result.is_ok());
    result
}

/// The database's own error, which a failed statement must downcast to.
#[track_caller]
pub(crate) fn refusal(result: &Result<(), Exception>) -> &dyn sqlx::error::DatabaseError {
    let error = result.as_ref().unwrap_err().downcast_ref::<sqlx::Error>();
    error.and_then(sqlx::Error::as_database_error).unwrap_or_else(|| panic!("{result:?}"))
}
