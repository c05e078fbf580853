//! A session with an SQLite file.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use sqlx::sqlite::{
    SqliteArguments, SqliteConnectOptions, SqliteError, SqliteJournalMode, SqliteRow,
};
use sqlx::{ConnectOptions, Connection, Executor, FromRow, Result, SqliteConnection};

use super::{LOCK_WAIT, NAME_WAIT, is_disconnection, not_connected};
use crate::query::control_error;

const SQLITE_ERROR: i32 = 1;
const SQLITE_BUSY: i32 = 5;
const SQLITE_IOERR: i32 = 10;
const SQLITE_CONSTRAINT_COMMITHOOK: i32 = 531;

pub(crate) struct SqliteSession {
    options: SqliteConnectOptions,
    connection: Option<SqliteConnection>,
    /// The lock file is an empty database with an exclusive transaction. SQLite's own locks work wherever
    /// the main file's do, hold within one process too, and go when the process dies.
    lock_file: Option<SqliteConnection>,
    guard: Arc<Guard>,
}

/// SQLite runs every statement of a text, so a later one could end the batch's transaction. Its hooks see
/// that. They run on the driver's thread, whose channels order these flags.
#[derive(Default)]
struct Guard {
    forbids_commit: AtomicBool,
    has_rolled_back: AtomicBool,
}

impl SqliteSession {
    pub(super) fn new(url: &str) -> Result<Self> {
        let options = url.parse::<SqliteConnectOptions>()?.busy_timeout(LOCK_WAIT);
        Ok(Self { options, connection: None, lock_file: None, guard: Arc::default() })
    }

    pub(super) async fn connect(&mut self) -> Result<()> {
        if self.connection.is_none() {
            let mut connection = self.options.connect().await?;
            let (mut handle, guard) = (connection.lock_handle().await?, self.guard.clone());
            handle.set_commit_hook(move || !guard.forbids_commit.load(Relaxed));
            let guard = self.guard.clone();
            handle.set_rollback_hook(move || guard.has_rolled_back.store(true, Relaxed));
            drop(handle);
            self.connection = Some(connection);
        }
        Ok(())
    }

    pub(super) async fn lock(&mut self, name: &str) -> Result<bool> {
        if self.lock_file.is_some() {
            return Ok(true);
        }
        // SQLite gives the path with its links resolved, so all who open the file agree on it.
        let sql = "SELECT file FROM pragma_database_list WHERE name = 'main'";
        let (file,): (String,) = sqlx::query_as(sql).fetch_one(self.connection()?).await?;
        let options = match file.as_str() {
            // Nobody else can open a database that has no file.
            "" => SqliteConnectOptions::new(),
            _ => SqliteConnectOptions::new().filename(format!("{file}-{name}.lock")),
        };
        let options = options
            .create_if_missing(true)
            .journal_mode(SqliteJournalMode::Off)
            .busy_timeout(NAME_WAIT);
        let take = async {
            let mut lock_file = options.connect().await?;
            lock_file.execute("BEGIN EXCLUSIVE").await.map(|_| lock_file)
        };
        match take.await {
            Ok(lock_file) => self.lock_file = Some(lock_file),
            Err(error) if is_busy(&error) => {}
            Err(error) => return Err(error),
        }
        Ok(self.lock_file.is_some())
    }

    pub(super) async fn run(&mut self, sql: &str) -> Result<u64> {
        let result = self.connection()?.execute(sql).await;
        Ok(self.noted(result)?.rows_affected())
    }

    pub(super) async fn execute(
        &mut self,
        sql: &'static str,
        values: SqliteArguments<'static>,
    ) -> Result<()> {
        self.guard.has_rolled_back.store(false, Relaxed);
        let result = sqlx::query_with(sql, values).execute(self.connection()?).await;
        match self.noted(result) {
            Ok(_) if self.guard.has_rolled_back.load(Relaxed) => Err(control_error()),
            Err(error) if code(&error) == Some(SQLITE_CONSTRAINT_COMMITHOOK) => {
                Err(control_error())
            }
            other => other.map(drop),
        }
    }

    pub(super) async fn fetch<T>(
        &mut self,
        sql: &'static str,
        values: SqliteArguments<'static>,
    ) -> Result<Vec<T>>
    where
        T: for<'r> FromRow<'r, SqliteRow> + Send + Unpin,
    {
        let result = sqlx::query_as_with(sql, values).fetch_all(self.connection()?).await;
        self.noted(result)
    }

    /// Outside WAL mode a weaker lock would leave `COMMIT` to wait for readers, when its groups can no longer
    /// time out.
    pub(super) async fn begin(&mut self) -> Result<()> {
        self.guard.forbids_commit.store(true, Relaxed);
        self.run("BEGIN EXCLUSIVE").await.map(drop)
    }

    pub(super) async fn commit(&mut self) -> Result<()> {
        self.guard.forbids_commit.store(false, Relaxed);
        self.run("COMMIT").await.map(drop)
    }

    pub(super) async fn roll_back(&mut self) {
        self.guard.forbids_commit.store(false, Relaxed);
        // The plain error says that there is no transaction: some failures roll it back by themselves.
        if self.run("ROLLBACK").await.is_err_and(|error| code(&error) != Some(SQLITE_ERROR))
            && let Some(connection) = self.connection.take()
        {
            drop(connection.close().await);
        }
    }

    pub(super) async fn close(&mut self) {
        for connection in [self.connection.take(), self.lock_file.take()].into_iter().flatten() {
            drop(connection.close().await);
        }
    }

    fn connection(&mut self) -> Result<&mut SqliteConnection> {
        self.connection.as_mut().ok_or_else(not_connected)
    }

    fn noted<T>(&mut self, result: Result<T>) -> Result<T> {
        self.connection.take_if(|_| result.as_ref().is_err_and(is_disconnection));
        result
    }
}

/// The extended result code, whose lowest byte is the primary one.
fn code(error: &sqlx::Error) -> Option<i32> {
    let error = error.as_database_error()?;
    error.try_downcast_ref::<SqliteError>().and(error.code())?.parse().ok()
}

pub(super) fn is_busy(error: &sqlx::Error) -> bool {
    code(error).is_some_and(|code| code & 0xff == SQLITE_BUSY)
}

/// Whether the disk failed under SQLite. A commit that fails so is not seen now, but its pages may be in the
/// log, and come back after a crash.
pub(crate) fn is_disk_fault(error: &sqlx::Error) -> bool {
    code(error).is_some_and(|code| code & 0xff == SQLITE_IOERR)
}
