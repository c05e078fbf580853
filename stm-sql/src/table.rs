//! The table `stm_sql_batches`, which tells whether a batch has committed.
//!
//! It is in the first database, and has a row for each name there and one for each database that has joined
//! a name. Every batch writes its number to the rows of the databases that it uses, so a row and the batch's
//! statements commit as one.

use std::hash::{BuildHasher, RandomState};

use crate::Error;
use crate::query::Query;
use crate::session::Session;

const VERSION: i64 = 1;

/// Every later version must keep the column `version`.
const CREATE: &str = "CREATE TABLE IF NOT EXISTS stm_sql_batches (
    name TEXT PRIMARY KEY,
    version BIGINT NOT NULL,
    id BIGINT NOT NULL,
    epoch BIGINT NOT NULL,
    batch BIGINT NOT NULL
)";

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Row {
    /// A random number, which tells this row from those of the same name in other databases.
    pub(crate) id: i64,
    /// How often the name has been opened.
    pub(crate) epoch: i64,
    /// The number of the last batch that committed.
    pub(crate) batch: i64,
}

/// Creates the table if it is not there, and checks its version.
pub(crate) async fn set_up(session: &mut Session) -> Result<(), Error> {
    let later =
        Query::new(session.dialect(), "SELECT version FROM stm_sql_batches WHERE version > $1");
    let later = later.bind(VERSION)?;
    // Reading comes first, since a user who may not create tables can still use one that is there.
    let versions: Vec<(i64,)> = match session.fetch(later.clone()).await {
        Ok(versions) => versions,
        Err(_) => {
            // This can fail because another process has just created it.
            let created = session.run(CREATE).await;
            session.fetch(later).await.map_err(|error| created.err().unwrap_or(error))?
        }
    };
    versions.first().map_or(Ok(()), |&(version,)| Err(Error::LaterVersion(version)))
}

pub(crate) async fn read(session: &mut Session, name: &str) -> sqlx::Result<Option<Row>> {
    let sql = "SELECT id, epoch, batch FROM stm_sql_batches WHERE name = $1";
    let rows = session.fetch(Query::new(session.dialect(), sql).bind(name.to_owned())?).await?;
    Ok(rows.first().map(|&(id, epoch, batch)| Row { id, epoch, batch }))
}

pub(crate) async fn read_or_insert(session: &mut Session, name: &str) -> sqlx::Result<Row> {
    if let Some(row) = read(session, name).await? {
        return Ok(row);
    }
    let id = (RandomState::new().hash_one(name) >> 1).cast_signed();
    let sql = "INSERT INTO stm_sql_batches VALUES ($1, $2, $3, 0, 0) ON CONFLICT DO NOTHING";
    let insert =
        Query::new(session.dialect(), sql).bind(name.to_owned())?.bind(VERSION)?.bind(id)?;
    session.execute(&insert).await?;
    read(session, name).await?.ok_or(sqlx::Error::RowNotFound)
}

/// Shuts out all who had the name before. The caller has its lock.
pub(crate) async fn start_epoch(session: &mut Session, name: &str) -> sqlx::Result<Row> {
    let sql = "UPDATE stm_sql_batches SET epoch = epoch + 1 WHERE name = $1";
    session.execute(&Query::new(session.dialect(), sql).bind(name.to_owned())?).await?;
    read(session, name).await?.ok_or(sqlx::Error::RowNotFound)
}

/// Writes the next batch's number, as that batch's last statement. False if the name's row is not as it was
/// left, or a joined database's is gone.
pub(crate) async fn count_batch(
    session: &mut Session,
    own: Row,
    joined: &[i64],
) -> sqlx::Result<bool> {
    let Row { id, epoch, batch } = own;
    let next = batch + 1;
    let others: String = joined.iter().map(|id| format!(" OR id = {id}")).collect();
    let sql = format!(
        "UPDATE stm_sql_batches SET batch = {next} \
         WHERE id = {id} AND epoch = {epoch} AND batch = {batch}{others}"
    );
    Ok(session.run_last(&sql).await? == 1 + joined.len() as u64)
}
