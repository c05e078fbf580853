//! The handle that users hold.

use std::fmt;
use std::sync::Arc;

use crate::members::FIRST;
use crate::query::Dialect;
use crate::session::Session;
use crate::writer::WriterHandle;
use crate::{Error, Statement};

const LONGEST_NAME: usize = 40;

/// A database that commits with the transactions that add [statements](Self::statement) to it. Clones share
/// it.
///
/// It has one connection and a thread of its own, so it works with any executor and with blocking runners.
/// It is the [store](stm_atm::resources::Store) of the groups that use it. Those can have no other decider,
/// and no other database unless that has [joined](Self::join) this one.
#[derive(Clone)]
pub struct Database {
    pub(crate) writer: Arc<WriterHandle>,
    /// Its position among the databases that the writer has.
    pub(crate) member: usize,
    pub(crate) dialect: Dialect,
}

impl Database {
    /// Connects to a URL such as `sqlite:shop.db?mode=rwc` or `postgres://user@host/shop`, and takes `name`
    /// there. One process has a name at a time, so give the same name to all that keep the same data in
    /// memory.
    ///
    /// It keeps a row for the name in the table `stm_sql_batches`, which it creates if need be. Beside an
    /// SQLite file it keeps a lock file.
    ///
    /// # Errors
    /// [`Error::InUse`] if the name is still taken after a second, [`Error::BadName`],
    /// [`Error::LaterVersion`], or [`Error::Sql`].
    pub async fn open(url: &str, name: &str) -> Result<Self, Error> {
        let (name, session) = (checked(name)?, Session::new(url)?);
        let dialect = session.dialect();
        let writer = Arc::new(WriterHandle::start(session, name).await?);
        Ok(Self { writer, member: FIRST, dialect })
    }

    /// Connects to a PostgreSQL database that commits together with this one, by `PREPARE TRANSACTION`.
    /// First it commits or rolls back whatever a crash has left prepared there, so call it before you read
    /// that database. `name` stands for that database, and must do so at every start.
    ///
    /// ```no_run
    /// # use stm_sql::Database;
    /// # futures::executor::block_on(async {
    /// let east = Database::open("postgres://localhost/east", "bank").await?;
    /// let west = east.join("postgres://localhost/west", "west").await?;
    /// stm_async::atomically(|tx| {
    ///     east.statement("UPDATE accounts SET cents = cents - 5 WHERE id = $1").bind(1).add_to(tx)?;
    ///     west.statement("UPDATE accounts SET cents = cents + 5 WHERE id = $1").bind(2).add_to(tx)
    /// })
    /// .await?;
    /// # Ok::<(), Box<dyn std::error::Error>>(()) }).unwrap();
    /// ```
    ///
    /// # Errors
    /// Those of [`open`](Self::open), [`Error::CannotPrepare`], [`Error::NameLost`] or [`Error::DatabaseClosed`].
    pub async fn join(&self, url: &str, name: &str) -> Result<Self, Error> {
        let (name, session) = (checked(name)?, Session::new(url)?);
        let dialect = session.dialect();
        let member = self.writer.join(session, name).await?;
        Ok(Self { writer: self.writer.clone(), member, dialect })
    }

    /// One SQL statement, with `$1`, `$2` and so on for its values. The text is static so that data can
    /// reach the database only by [`Statement::bind`].
    #[doc(alias = "query", alias = "execute")]
    pub fn statement(&self, sql: &'static str) -> Statement<'_> {
        Statement::new(self, sql)
    }

    /// Finishes the groups that are waiting to be written, gives up the name and disconnects, here and in
    /// all that have joined. Later groups get [`Error::DatabaseClosed`]. Dropping every handle does the same, but
    /// does not wait.
    pub async fn close(&self) {
        self.writer.close().await;
    }
}

impl fmt::Debug for Database {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Database").field("dialect", &self.dialect).finish_non_exhaustive()
    }
}

/// A name becomes part of a lock file's name, and of the quoted name of a prepared transaction.
fn checked(name: &str) -> Result<String, Error> {
    let is_plain = |one: u8| one.is_ascii_alphanumeric() || b"-_".contains(&one);
    if (1..=LONGEST_NAME).contains(&name.len()) && name.bytes().all(is_plain) {
        Ok(name.to_owned())
    } else {
        Err(Error::BadName(name.to_owned()))
    }
}
