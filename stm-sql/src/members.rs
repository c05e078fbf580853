//! The first database and those that have joined it, and how they commit as one.
//!
//! This is two-phase commit with presumed abort, in which the first database goes last. A batch:
//!
//! 1. runs its statements, and writes its number to the [table](crate::table) in the first database;
//! 2. prepares in each joined database that it has used, under a name that holds its number;
//! 3. commits in the first database, which is the outcome;
//! 4. commits what it has prepared.
//!
//! If step 3 gives an error, the table has the outcome, provided that the `COMMIT` cannot still arrive. A
//! session makes sure of that as it connects again. The table may also have been written by a process that
//! took the name meanwhile; that one has raised the epoch, so its batches are never taken for ours.
//!
//! After a crash, a prepared transaction is committed if its database's row has its number, and is otherwise
//! rolled back. That row moves only with batches that use the database, and none does until it has joined
//! again. So the answer keeps, however much the first database is used without it.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use crate::Error;
use crate::query::{Dialect, Query};
use crate::session::{
    Session, is_contention, is_disconnection, is_disk_fault, is_undefined_object,
};
use crate::table::{self, Row};

/// The position of the database that was opened.
pub(crate) const FIRST: usize = 0;
/// How long opening and joining keep trying while another client has the table locked.
const OPENING_WAIT: Duration = Duration::from_secs(5);
/// The pause between tries to reach a database whose answer is needed.
const RETRY: Duration = Duration::from_millis(50);

struct Member {
    session: Session,
    /// The name and the id of its row.
    name: String,
    id: i64,
    /// The statement that ends a transaction which may be prepared there. Nothing else runs before it.
    unsettled: Option<String>,
}

pub(crate) struct Members {
    all: Vec<Member>,
    /// The name's row as this process left it, unless the name has been lost.
    row: Option<Row>,
}

/// How the first database's `COMMIT` ended.
pub(crate) enum Outcome {
    Committed,
    Refused(sqlx::Error),
    InDoubt,
}

impl Members {
    pub(crate) async fn open(mut session: Session, name: String) -> Result<Self, Error> {
        let opened = patiently(async || {
            session.connect().await?;
            table::set_up(&mut session).await?;
            let id = table::read_or_insert(&mut session, &name).await?.id;
            if !session.lock(&name, id).await? {
                return Err(Error::InUse(name.clone()));
            }
            Ok(table::start_epoch(&mut session, &name).await?)
        });
        match opened.await {
            Ok(row) => {
                let first = Member { session, name, id: row.id, unsettled: None };
                Ok(Self { all: vec![first], row: Some(row) })
            }
            Err(error) => {
                session.close().await;
                Err(error)
            }
        }
    }

    /// Gives the new member's position.
    pub(crate) async fn join(&mut self, session: Session, name: &str) -> Result<usize, Error> {
        let name = format!("{}/{name}", self.all[FIRST].name);
        let mut member = Member { session, name, id: 0, unsettled: None };
        if let Err(error) = patiently(async || self.admit(&mut member).await).await {
            member.session.close().await;
            return Err(error);
        }
        self.all.push(member);
        Ok(self.all.len() - 1)
    }

    async fn admit(&mut self, member: &mut Member) -> Result<(), Error> {
        member.check_can_prepare().await?;
        self.reach(FIRST).await?;
        let row = table::read_or_insert(self.session(FIRST), &member.name).await?;
        member.id = row.id;
        if !member.session.lock(&member.name, row.id).await? {
            return Err(Error::InUse(member.name.clone()));
        }
        // If the name is still ours now, no later process has prepared anything, and none can.
        self.check_name().await?;
        Ok(member.settle_leftovers(row.batch).await?)
    }

    pub(crate) fn session(&mut self, member: usize) -> &mut Session {
        &mut self.all[member].session
    }

    /// Makes a member ready for a batch: connected, with nothing prepared, and with its lock.
    pub(crate) async fn reach(&mut self, member: usize) -> Result<(), Error> {
        self.row.ok_or(Error::NameLost)?;
        let member = &mut self.all[member];
        member.settle().await?;
        if member.session.lock(&member.name, member.id).await? {
            return Ok(());
        }
        Err(self.lose_name().await)
    }

    /// Whether a connection can be lost while it is not used.
    pub(crate) fn needs_checks(&self) -> bool {
        self.row.is_some() && self.all.iter().any(|one| one.session.dialect() == Dialect::Postgres)
    }

    /// Finds lost connections and makes them again, so that the name is not left free for long. What fails
    /// is left to the next check or batch.
    pub(crate) async fn check(&mut self) {
        for member in 0..self.all.len() {
            drop(self.session(member).run("SELECT 1").await);
            drop(self.reach(member).await);
        }
        drop(self.check_name().await);
    }

    async fn check_name(&mut self) -> Result<(), Error> {
        if self.read_row().await? == self.row { Ok(()) } else { Err(self.lose_name().await) }
    }

    async fn read_row(&mut self) -> sqlx::Result<Option<Row>> {
        let first = &mut self.all[FIRST];
        table::read(&mut first.session, &first.name).await
    }

    /// Does all that comes between a batch's statements and its `COMMIT`.
    pub(crate) async fn prepare(&mut self, joined: &[usize]) -> Result<(), Error> {
        let row = self.row.ok_or(Error::NameLost)?;
        let ids: Vec<i64> = joined.iter().map(|&member| self.all[member].id).collect();
        if !table::count_batch(self.session(FIRST), row, &ids).await? {
            return Err(self.lose_name().await);
        }
        for &member in joined {
            let member = &mut self.all[member];
            let name = member.next_transaction(row);
            // This is noted first, since the transaction may be prepared even if no reply comes.
            member.unsettled = Some(format!("ROLLBACK PREPARED '{name}'"));
            member.session.run(&format!("PREPARE TRANSACTION '{name}'")).await?;
        }
        Ok(())
    }

    /// Commits what has been prepared. It waits for as long as it takes to learn the outcome, and then for
    /// the joined databases to follow that.
    pub(crate) async fn commit(&mut self, joined: &[usize]) -> Outcome {
        let before = self.row.expect("the batch has been prepared");
        let after = Row { batch: before.batch + 1, ..before };
        // While the outcome is unknown, nothing may be rolled back.
        let rollbacks: Vec<_> = joined.iter().map(|&one| self.all[one].unsettled.take()).collect();
        if let Err(error) = self.session(FIRST).commit().await {
            let found = self.row_after_error().await;
            if found == Some(before) && !is_disk_fault(&error) {
                for (&member, rollback) in joined.iter().zip(rollbacks) {
                    self.all[member].unsettled = rollback;
                }
                return Outcome::Refused(error);
            } else if found != Some(after) {
                self.lose_name().await;
                return Outcome::InDoubt;
            }
        }
        self.row = Some(after);
        for &member in joined {
            let member = &mut self.all[member];
            member.unsettled =
                Some(format!("COMMIT PREPARED '{}'", member.next_transaction(before)));
        }
        while !self.settle_all(joined).await {
            sleep(RETRY).await;
        }
        Outcome::Committed
    }

    /// Gives nothing if the row is gone, or can never be read.
    async fn row_after_error(&mut self) -> Option<Row> {
        // SQLite leaves the transaction open after some errors, and it would see its own number.
        self.session(FIRST).roll_back().await;
        loop {
            match self.reach(FIRST).await {
                Ok(()) => match self.read_row().await {
                    Err(error) if is_disconnection(&error) || is_contention(&error) => {}
                    read => return read.ok().flatten(),
                },
                Err(Error::NameLost) => return None,
                Err(_) => {}
            }
            sleep(RETRY).await;
        }
    }

    async fn settle_all(&mut self, joined: &[usize]) -> bool {
        let mut is_done = true;
        for &member in joined {
            is_done &= self.all[member].settle().await.is_ok();
        }
        is_done
    }

    /// Takes a batch back. A prepared transaction that cannot be reached now is rolled back later.
    pub(crate) async fn roll_back(&mut self, joined: &[usize]) {
        self.session(FIRST).roll_back().await;
        for &member in joined {
            let member = &mut self.all[member];
            if member.unsettled.is_some() {
                drop(member.settle().await);
            } else {
                member.session.roll_back().await;
            }
        }
    }

    /// What is left prepared is settled by whoever joins next.
    async fn lose_name(&mut self) -> Error {
        self.close().await;
        Error::NameLost
    }

    /// The first goes last, so that whoever gets its name finds the others free.
    pub(crate) async fn close(&mut self) {
        self.row = None;
        for member in self.all.iter_mut().rev() {
            member.unsettled = None;
            member.session.close().await;
        }
    }
}

impl Member {
    /// What the names of all its prepared transactions begin with.
    fn prefix(&self) -> String {
        format!("stm_sql:{}:{}:", self.name, self.id)
    }

    /// The name under which the batch that follows `row` is prepared.
    fn next_transaction(&self, row: Row) -> String {
        format!("{}{}:{}", self.prefix(), row.epoch, row.batch + 1)
    }

    async fn check_can_prepare(&mut self) -> Result<(), Error> {
        if self.session.dialect() != Dialect::Postgres {
            return Err(Error::CannotPrepare);
        }
        self.session.connect().await?;
        let sql = "SELECT current_setting('max_prepared_transactions') <> '0'";
        let answer: Vec<(bool,)> = self.session.fetch(Query::new(Dialect::Postgres, sql)).await?;
        if answer == [(true,)] { Ok(()) } else { Err(Error::CannotPrepare) }
    }

    /// Connects, and ends the transaction that this process may have prepared.
    async fn settle(&mut self) -> sqlx::Result<()> {
        self.session.connect().await?;
        if let Some(sql) = &self.unsettled {
            match self.session.run(sql).await {
                Err(error) if !is_undefined_object(&error) => return Err(error),
                // One that is not there was never prepared, or has been ended by a try whose reply was lost.
                _ => self.unsettled = None,
            }
        }
        Ok(())
    }

    /// Ends what earlier processes have left prepared, given the last batch that committed with this member.
    async fn settle_leftovers(&mut self, committed: i64) -> sqlx::Result<()> {
        let sql = "SELECT quote_literal(gid) FROM pg_prepared_xacts
                   WHERE database = current_database() AND starts_with(gid, $1)";
        let query = Query::new(Dialect::Postgres, sql).bind(self.prefix())?;
        for (quoted,) in self.session.fetch::<(String,)>(query).await? {
            let has_committed = quoted.ends_with(&format!(":{committed}'"));
            let verb = if has_committed { "COMMIT" } else { "ROLLBACK" };
            self.unsettled = Some(format!("{verb} PREPARED {quoted}"));
            self.settle().await?;
        }
        Ok(())
    }
}

/// Tries again for a while if another client is in the way.
async fn patiently<T>(mut work: impl AsyncFnMut() -> Result<T, Error>) -> Result<T, Error> {
    let deadline = Instant::now() + OPENING_WAIT;
    loop {
        match work().await {
            Err(Error::Sql(error)) if is_contention(&error) && Instant::now() < deadline => {}
            result => return result,
        }
    }
}
