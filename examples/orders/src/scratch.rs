//! An empty place for the tables of one run.

use anyhow::{Context, Result, ensure};
use tempfile::TempDir;

use crate::database::{Connection, url_of};

pub struct Scratch {
    pub url: String,
    place: Place,
}

enum Place {
    Folder(TempDir),
    Schema(String),
}

impl Scratch {
    /// A new schema in that PostgreSQL database, or else a file in a temporary folder.
    pub async fn new(postgres: Option<&str>) -> Result<Self> {
        let Some(database) = postgres else {
            let folder = tempfile::tempdir()?;
            let file = folder.path().join("orders.db");
            let url = url_of(file.to_str().context("the temporary folder's path is not UTF-8")?);
            return Ok(Self { url, place: Place::Folder(folder) });
        };
        ensure!(url_of(database) == database, "the URL must begin with postgres://");
        let schema = format!("orders_{}", fastrand::u64(..));
        let separator = if database.contains('?') { '&' } else { '?' };
        let url = format!("{database}{separator}options[search_path]={schema}");
        run(&url, &format!("CREATE SCHEMA {schema}")).await?;
        Ok(Self { url, place: Place::Schema(schema) })
    }

    pub async fn remove(self) -> Result<()> {
        match self.place {
            Place::Folder(folder) => Ok(folder.close()?),
            Place::Schema(schema) => run(&self.url, &format!("DROP SCHEMA {schema} CASCADE")).await,
        }
    }
}

async fn run(url: &str, sql: &str) -> Result<()> {
    Connection::once(url, async |connection| Ok(connection.run(sql).await?)).await
}
