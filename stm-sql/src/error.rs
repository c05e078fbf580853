//! What can go wrong, other than a statement.

/// Why a database could not be opened or joined, or takes no more statements.
///
/// A transaction whose statement fails, or whose database cannot be reached, gets a plain [`sqlx::Error`].
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The URL is wrong, or the database could not be reached or refused a statement of this library's.
    #[error(transparent)]
    Sql(#[from] sqlx::Error),
    /// The name cannot be part of a file's name.
    #[error("the name {0:?} must be 1 to 40 ASCII letters, digits, hyphens and underscores")]
    BadName(String),
    /// Another process, or another [`Database`](crate::Database) in this one, has the name.
    #[error("the name {0:?} is in use: another process has this database open")]
    InUse(String),
    /// A later release of this library has changed its table to this version.
    #[error("the table stm_sql_batches has version {0}, which needs a later release of stm-sql")]
    LaterVersion(i64),
    /// The database to be joined cannot prepare transactions.
    #[error("only PostgreSQL with max_prepared_transactions above 0 can be joined")]
    CannotPrepare,
    /// Another process took the name while the connection was lost, the database has gone back to an earlier
    /// state, or a batch is in doubt. Memory may be out of date, so nothing more is written.
    #[error(
        "the database may have changed without this process, which must open and read it again"
    )]
    NameLost,
    /// The database has been [closed](crate::Database::close).
    #[error("the database has been closed")]
    DatabaseClosed,
}
