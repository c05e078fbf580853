//! A session with a PostgreSQL server.

use std::io;
use std::pin::pin;
use std::time::Duration;

use futures::future::{Either, select};
use sqlx::postgres::{PgArguments, PgConnectOptions, PgDatabaseError, PgRow};
use sqlx::{ConnectOptions, Connection, Executor, FromRow, PgConnection, Result};
use tokio::time::{Instant, sleep, timeout};

use super::{LOCK_WAIT, NAME_WAIT, is_disconnection, not_connected};

/// The longest that connecting may take.
const CONNECT_WAIT: Duration = Duration::from_secs(10);
/// After this long without a reply, the server is asked on another connection whether one is coming.
const SILENCE: Duration = Duration::from_secs(2);
/// The pause between looks at a lock or a backend that should go soon.
const POLL: Duration = Duration::from_millis(10);

/// An acknowledged commit must be on disk. The other settings have the server free the name of a client that
/// has vanished, and are left out where the server does not know them.
const SETTINGS: &str = "
    SELECT set_config(name, 'on', false) FROM pg_settings
        WHERE name = 'synchronous_commit' AND setting = 'off';
    SELECT set_config(name, wanted, false) FROM pg_settings JOIN (VALUES
        ('tcp_keepalives_idle', '10'), ('tcp_keepalives_interval', '5'), ('tcp_keepalives_count', '4'),
        ('tcp_user_timeout', '30000')
    ) AS ours (name, wanted) USING (name)";

/// A server process, as its pid and the microsecond at which it started. A pid alone may be used again.
type Backend = (i32, i64);

macro_rules! started {
    () => {
        "(extract(epoch FROM backend_start) * 1000000)::bigint"
    };
}

pub(crate) struct PostgresSession {
    options: PgConnectOptions,
    connection: Option<PgConnection>,
    /// The other end of the present or the last connection. All earlier ones have ended.
    backend: Backend,
    /// Whether the present connection has the advisory lock.
    has_lock: bool,
}

impl PostgresSession {
    pub(super) fn new(url: &str) -> Result<Self> {
        Ok(Self { options: url.parse()?, connection: None, backend: (0, 0), has_lock: false })
    }

    pub(super) async fn connect(&mut self) -> Result<()> {
        if self.connection.is_none() {
            let (connection, backend) = in_time(succeed(&self.options, self.backend)).await?;
            (self.connection, self.backend, self.has_lock) = (Some(connection), backend, false);
        }
        Ok(())
    }

    pub(super) async fn lock(&mut self, id: i64) -> Result<bool> {
        let deadline = Instant::now() + NAME_WAIT;
        while !self.has_lock {
            let take = sqlx::query_scalar("SELECT pg_try_advisory_lock($1)").bind(id);
            self.has_lock = self.ask(async |server| take.fetch_one(server).await).await?;
            if self.has_lock || Instant::now() >= deadline {
                break;
            }
            sleep(POLL).await;
        }
        Ok(self.has_lock)
    }

    pub(super) async fn run(&mut self, sql: &str) -> Result<u64> {
        Ok(self.ask(async |server| server.execute(sql).await).await?.rows_affected())
    }

    pub(super) async fn execute(&mut self, sql: &str, values: PgArguments) -> Result<()> {
        self.ask(async |server| sqlx::query_with(sql, values).execute(server).await.map(drop)).await
    }

    pub(super) async fn fetch<T>(&mut self, sql: &str, values: PgArguments) -> Result<Vec<T>>
    where
        T: for<'r> FromRow<'r, PgRow> + Send + Unpin,
    {
        self.ask(async |server| sqlx::query_as_with(sql, values).fetch_all(server).await).await
    }

    pub(super) async fn begin(&mut self) -> Result<()> {
        self.run("BEGIN").await.map(drop)
    }

    pub(super) async fn commit(&mut self) -> Result<()> {
        self.run("COMMIT").await.map(drop)
    }

    pub(super) async fn roll_back(&mut self) {
        if self.run("ROLLBACK").await.is_err() {
            self.connection = None;
        }
    }

    pub(super) async fn close(&mut self) {
        // The server would free the lock only some time after the connection has closed.
        drop(self.run("SELECT pg_advisory_unlock_all()").await);
        if let Some(connection) = self.connection.take() {
            drop(in_time(connection.close()).await);
        }
    }

    /// Makes one request. A connection can die without a sign, so a long wait for the reply is looked into.
    async fn ask<T>(
        &mut self,
        request: impl AsyncFnOnce(&mut PgConnection) -> Result<T>,
    ) -> Result<T> {
        let connection = self.connection.as_mut().ok_or_else(not_connected)?;
        let silence = until_no_reply_is_coming(&self.options, self.backend);
        let result = match select(pin!(request(connection)), pin!(silence)).await {
            Either::Left((result, _)) => result,
            Either::Right(_) => Err(no_reply()),
        };
        self.connection.take_if(|_| result.as_ref().is_err_and(is_disconnection));
        result
    }
}

/// Connects, and sees to it that `former` has ended: it might yet receive a `COMMIT` that is under way.
async fn succeed(options: &PgConnectOptions, former: Backend) -> Result<(PgConnection, Backend)> {
    const END: &str = concat!(
        "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE pid = $1 AND ",
        started!(),
        " = $2"
    );
    const OWN: &str =
        concat!("SELECT pid, ", started!(), " FROM pg_stat_activity WHERE pid = pg_backend_pid()");

    let mut server = options.connect().await?;
    let lock_wait = LOCK_WAIT.as_millis();
    server.execute(&*format!("SET lock_timeout = {lock_wait}; {SETTINGS}")).await?;
    while sqlx::query(END)
        .bind(former.0)
        .bind(former.1)
        .fetch_optional(&mut server)
        .await?
        .is_some()
    {
        sleep(POLL).await;
    }
    let backend = sqlx::query_as(OWN).fetch_one(&mut server).await?;
    Ok((server, backend))
}

/// Ends when the backend is idle, gone or out of reach. If a reply was coming after all, the only harm is
/// that the connection is made again.
async fn until_no_reply_is_coming(options: &PgConnectOptions, backend: Backend) {
    loop {
        sleep(SILENCE).await;
        // The box keeps this rare case out of the future of every request.
        match Box::pin(in_time(is_at_work(options, backend))).await {
            // A server that turns the question away, as a full one does, may still be working.
            Ok(true) | Err(sqlx::Error::Database(_)) => {}
            Ok(false) | Err(_) => return,
        }
    }
}

async fn is_at_work(options: &PgConnectOptions, (pid, started): Backend) -> Result<bool> {
    const AT_WORK: &str = concat!(
        "SELECT FROM pg_stat_activity WHERE state NOT LIKE 'idle%' AND pid = $1 AND ",
        started!(),
        " = $2"
    );

    let mut server = options.connect().await?;
    let row = sqlx::query(AT_WORK).bind(pid).bind(started).fetch_optional(&mut server).await?;
    server.close().await?;
    Ok(row.is_some())
}

async fn in_time<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    timeout(CONNECT_WAIT, work).await.unwrap_or_else(|_| Err(no_reply()))
}

fn no_reply() -> sqlx::Error {
    io::Error::new(io::ErrorKind::TimedOut, "the server does not reply").into()
}

fn code(error: &sqlx::Error) -> Option<&str> {
    Some(error.as_database_error()?.try_downcast_ref::<PgDatabaseError>()?.code())
}

/// The codes are `lock_not_available`, `serialization_failure` and `deadlock_detected`.
pub(super) fn is_contention(error: &sqlx::Error) -> bool {
    matches!(code(error), Some("55P03" | "40001" | "40P01"))
}

/// This is the error for a prepared transaction that is not there.
pub(crate) fn is_undefined_object(error: &sqlx::Error) -> bool {
    code(error) == Some("42704")
}
