//! What participants add.

use std::fmt;
use std::sync::Arc;

use sqlx::{Encode, Postgres, Sqlite, Type};
use stm_atm::resources::{self, Store};
use stm_atm::{Cx, Step, Tx};

use crate::Database;
use crate::batch::Record;
use crate::query::Query;

/// SQL with bound values, from [`Database::statement`].
#[derive(Clone)]
#[must_use = "a statement does nothing until it is added to a transaction"]
pub struct Statement<'a> {
    database: &'a Database,
    /// A value that cannot be encoded leaves its error's text here, for `add_to` to throw.
    query: Result<Query, String>,
}

impl<'a> Statement<'a> {
    pub(crate) fn new(database: &'a Database, sql: &'static str) -> Self {
        Self { database, query: Ok(Query::new(database.dialect, sql)) }
    }

    /// Gives the next of `$1`, `$2` and so on its value. That can be of any owned type that `sqlx` encodes
    /// for both databases, such as `i64`, `f64`, `bool`, `String`, `Vec<u8>`, or an `Option` of one.
    pub fn bind<T>(self, value: T) -> Self
    where
        T: Encode<'static, Sqlite> + Type<Sqlite> + Encode<'static, Postgres> + Type<Postgres>,
        T: 'static,
    {
        let bind = |query: Query| query.bind(value).map_err(|error| error.to_string());
        Self { query: self.query.and_then(bind), ..self }
    }

    /// Has the statement run if this attempt commits, after those that its group has added before. If it
    /// fails then, the group is undone, this transaction ends with the [`sqlx::Error`], and its partners
    /// start again.
    ///
    /// # Errors
    /// Throws an [`sqlx::Error`] if a value could not be encoded, if the values of an SQLite statement do not
    /// match its parameters, or if the statement is one such as `COMMIT`, which begins or ends a transaction.
    pub fn add_to(self, log: &impl Log) -> Step<()> {
        let query = self.query.map_err(sqlx::Error::InvalidArgument)?;
        query.check()?;
        log.add_record(&self.database.writer, Record { member: self.database.member, query })
    }
}

/// The values are left out, since they may be private.
impl fmt::Debug for Statement<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sql = self.query.as_ref().map(|query| query.sql);
        f.debug_struct("Statement").field("sql", &sql).finish_non_exhaustive()
    }
}

/// Where a [`Statement`] can be added: a [`Tx`] in a step or a plain transaction, or a [`Cx`] between steps.
pub trait Log {
    #[doc(hidden)]
    fn add_record<S: Store>(&self, store: &Arc<S>, record: S::Record) -> Step<()>;
}

impl Log for Tx {
    fn add_record<S: Store>(&self, store: &Arc<S>, record: S::Record) -> Step<()> {
        resources::add_record(self, store, record)
    }
}

impl Log for Cx {
    fn add_record<S: Store>(&self, store: &Arc<S>, record: S::Record) -> Step<()> {
        Cx::add_record(self, store, record)
    }
}
