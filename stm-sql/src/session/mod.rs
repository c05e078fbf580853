//! A connection to either kind of database, with the lock on its name. All that differs between the two is
//! in this folder.

mod postgres;
mod sqlite;

use std::io;
use std::time::Duration;

use sqlx::postgres::{PgDatabaseError, PgRow, PgSeverity};
use sqlx::sqlite::SqliteRow;
use sqlx::{FromRow, Result};

use self::postgres::PostgresSession;
use self::sqlite::SqliteSession;
use crate::query::{Dialect, Query, Values};

/// How long a statement waits for another client's lock. It is short because all other groups wait too.
const LOCK_WAIT: Duration = Duration::from_millis(50);
/// How long a name is waited for, since the database may not yet know that its last holder has died.
const NAME_WAIT: Duration = Duration::from_secs(1);

/// It forgets its connection as soon as that is lost, and fails every statement until it is connected again.
pub(crate) enum Session {
    Sqlite(Box<SqliteSession>),
    Postgres(Box<PostgresSession>),
}

macro_rules! on_either {
    ($session:expr, $one:ident => $work:expr) => {
        match $session {
            Session::Sqlite($one) => $work,
            Session::Postgres($one) => $work,
        }
    };
}

impl Session {
    /// It is not connected yet.
    pub(crate) fn new(url: &str) -> Result<Self> {
        match url.split_once(':') {
            Some(("sqlite", _)) => Ok(Self::Sqlite(SqliteSession::new(url)?.into())),
            Some(("postgres" | "postgresql", _)) => {
                Ok(Self::Postgres(PostgresSession::new(url)?.into()))
            }
            // The URL is left out, since it may hold a password.
            _ => Err(sqlx::Error::Configuration(
                "the URL must begin with sqlite: or postgres:".into(),
            )),
        }
    }

    pub(crate) fn dialect(&self) -> Dialect {
        match self {
            Self::Sqlite(_) => Dialect::Sqlite,
            Self::Postgres(_) => Dialect::Postgres,
        }
    }

    /// Connects unless it is connected. Afterwards no earlier connection of this session can do anything more.
    pub(crate) async fn connect(&mut self) -> Result<()> {
        on_either!(self, one => one.connect().await)
    }

    /// Takes the lock on a name unless it has that. False if another has it.
    pub(crate) async fn lock(&mut self, name: &str, id: i64) -> Result<bool> {
        match self {
            Self::Sqlite(session) => session.lock(name).await,
            Self::Postgres(session) => session.lock(id).await,
        }
    }

    /// Runs statements of this library's that have no values, and gives how many rows they changed.
    pub(crate) async fn run(&mut self, sql: &str) -> Result<u64> {
        on_either!(self, one => one.run(sql).await)
    }

    pub(crate) async fn execute(&mut self, query: &Query) -> Result<()> {
        match (self, query.values.clone()) {
            (Self::Sqlite(one), Values::Sqlite(values)) => one.execute(query.sql, values).await,
            (Self::Postgres(one), Values::Postgres(values)) => one.execute(query.sql, values).await,
            _ => unreachable!("a query is encoded for its own database"),
        }
    }

    pub(crate) async fn fetch<T>(&mut self, query: Query) -> Result<Vec<T>>
    where
        T: for<'r> FromRow<'r, SqliteRow> + for<'r> FromRow<'r, PgRow> + Send + Unpin,
    {
        match (self, query.values) {
            (Self::Sqlite(one), Values::Sqlite(values)) => one.fetch(query.sql, values).await,
            (Self::Postgres(one), Values::Postgres(values)) => one.fetch(query.sql, values).await,
            _ => unreachable!("a query is encoded for its own database"),
        }
    }

    pub(crate) async fn begin(&mut self) -> Result<()> {
        on_either!(self, one => one.begin().await)
    }

    /// Has the rest of this transaction give up at once where it would wait for a lock.
    pub(crate) async fn stop_waiting(&mut self) -> Result<()> {
        match self {
            // It has had the whole file since it began.
            Self::Sqlite(_) => Ok(()),
            Self::Postgres(session) => session.run("SET LOCAL lock_timeout = 1").await.map(drop),
        }
    }

    /// Runs a transaction's last statement, and all else that `COMMIT` could have to wait for.
    pub(crate) async fn run_last(&mut self, sql: &str) -> Result<u64> {
        match self {
            Self::Sqlite(session) => session.run(sql).await,
            Self::Postgres(session) => {
                session.run(&format!("SET CONSTRAINTS ALL IMMEDIATE; {sql}")).await
            }
        }
    }

    pub(crate) async fn commit(&mut self) -> Result<()> {
        on_either!(self, one => one.commit().await)
    }

    /// Ends the transaction if there is one, or else forgets the connection.
    pub(crate) async fn roll_back(&mut self) {
        on_either!(self, one => one.roll_back().await);
    }

    /// Gives up the name, and disconnects.
    pub(crate) async fn close(&mut self) {
        on_either!(self, one => one.close().await);
    }
}

/// Whether another client was in the way, so that the same statement may succeed later.
pub(crate) fn is_contention(error: &sqlx::Error) -> bool {
    sqlite::is_busy(error) || postgres::is_contention(error)
}

/// Whether the connection is gone.
pub(crate) fn is_disconnection(error: &sqlx::Error) -> bool {
    match error {
        sqlx::Error::Io(_) | sqlx::Error::Tls(_) | sqlx::Error::WorkerCrashed => true,
        sqlx::Error::Database(error) => error
            .try_downcast_ref::<PgDatabaseError>()
            .is_some_and(|error| matches!(error.severity(), PgSeverity::Fatal | PgSeverity::Panic)),
        _ => false,
    }
}

pub(crate) use self::postgres::is_undefined_object;
pub(crate) use self::sqlite::is_disk_fault;

fn not_connected() -> sqlx::Error {
    io::Error::from(io::ErrorKind::NotConnected).into()
}
