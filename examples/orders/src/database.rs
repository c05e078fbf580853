//! A plain connection to either database: it sets the shop up, and reads what memory should hold.

use std::collections::HashMap;
use std::time::Duration;

use anyhow::{Result, ensure};
use stm_sql::sqlx::postgres::PgRow;
use stm_sql::sqlx::sqlite::{SqliteConnectOptions, SqliteRow};
use stm_sql::sqlx::{
    self, ConnectOptions, Connection as _, Executor, FromRow, PgConnection, SqliteConnection,
};

use crate::order::{CUSTOMERS, ITEMS, LONGEST_TIMEOUT_MS};
use crate::shop::{Books, History};

/// The units, cents and courier's slots of a new shop: more than a load uses.
const PLENTY: usize = 1_000_000_000;

/// Leaves a URL of PostgreSQL as it is, and takes anything else for the path of an SQLite file.
pub fn url_of(place: &str) -> String {
    if place.starts_with("postgres://") || place.starts_with("postgresql://") {
        return place.to_owned();
    }
    format!("sqlite://{}?mode=rwc", place.replace('%', "%25").replace('?', "%3F"))
}

pub enum Connection {
    Sqlite(SqliteConnection),
    Postgres(PgConnection),
}

/// The drivers have the same methods, on types of their own.
macro_rules! on_either {
    ($connection:expr, $driver:ident => $work:expr) => {
        match $connection {
            $crate::database::Connection::Sqlite($driver) => $work,
            $crate::database::Connection::Postgres($driver) => $work,
        }
    };
}
pub(crate) use on_either;

impl Connection {
    pub async fn open(url: &str) -> sqlx::Result<Self> {
        if !url.starts_with("sqlite:") {
            return PgConnection::connect(url).await.map(Self::Postgres);
        }
        let options: SqliteConnectOptions = url.parse()?;
        options
            .busy_timeout(Duration::from_millis(LONGEST_TIMEOUT_MS))
            .connect()
            .await
            .map(Self::Sqlite)
    }

    /// Does some work on a connection of its own.
    pub async fn once<T>(url: &str, work: impl AsyncFnOnce(&mut Self) -> Result<T>) -> Result<T> {
        let mut connection = Self::open(url).await?;
        let result = work(&mut connection).await;
        on_either!(connection, driver => driver.close().await)?;
        result
    }

    pub async fn run(&mut self, sql: &str) -> sqlx::Result<()> {
        on_either!(self, driver => driver.execute(sql).await.map(drop))
    }

    pub async fn fetch<T>(&mut self, sql: &str) -> sqlx::Result<Vec<T>>
    where
        T: for<'r> FromRow<'r, SqliteRow> + for<'r> FromRow<'r, PgRow> + Send + Unpin,
    {
        on_either!(self, driver => sqlx::query_as(sql).fetch_all(driver).await)
    }

    /// Begins a transaction that will write.
    pub async fn begin(&mut self) -> sqlx::Result<()> {
        self.run(if matches!(self, Self::Sqlite(_)) { "BEGIN IMMEDIATE" } else { "BEGIN" }).await
    }

    /// Creates the tables, and stocks the shop if it is new.
    pub async fn set_up(&mut self) -> Result<()> {
        let mut schema = include_str!("schema.sql").to_owned();
        if matches!(self, Self::Sqlite(_)) {
            self.run("PRAGMA journal_mode = WAL").await?;
            // Only a key of this type is the row's own number, and so needs no index.
            schema = schema.replace("BIGINT", "INTEGER");
        }
        self.begin().await?;
        self.run(&schema).await?;
        if self.fetch::<(i64,)>("SELECT slots FROM courier").await?.is_empty() {
            for (table, count) in [("items", ITEMS), ("customers", CUSTOMERS)] {
                let rows = Vec::from_iter((0..count).map(|id| format!("({id}, {PLENTY})")));
                self.run(&format!("INSERT INTO {table} VALUES {}", rows.join(", "))).await?;
            }
            self.run(&format!("INSERT INTO courier VALUES ({PLENTY})")).await?;
        }
        Ok(self.run("COMMIT").await?)
    }

    /// What memory should hold, given the orders in the database.
    pub async fn books(&mut self) -> Result<Books> {
        let stock = self.amounts(
            "SELECT CAST(units - coalesce(sold, 0) AS BIGINT) FROM items LEFT JOIN
             (SELECT item, sum(quantity) AS sold FROM orders GROUP BY item) AS sales ON item = id
             ORDER BY id",
        );
        let stock = stock.await?;
        let credit = self.amounts(
            "SELECT CAST(credit - coalesce(paid, 0) AS BIGINT) FROM customers LEFT JOIN
             (SELECT customer, sum(cents) AS paid FROM payments GROUP BY customer) AS bills
             ON customer = id ORDER BY id",
        );
        let credit = credit.await?;
        let slots =
            self.amounts("SELECT slots - (SELECT count(*) FROM shipments) FROM courier").await?;
        ensure!(
            (stock.len(), credit.len(), slots.len()) == (ITEMS, CUSTOMERS, 1),
            "the database must list {ITEMS} items, {CUSTOMERS} customers and one courier"
        );
        let takings =
            self.amounts("SELECT CAST(coalesce(sum(cents), 0) AS BIGINT) FROM payments").await?;
        Ok(Books { stock, credit, takings: takings[0].try_into()?, slots: slots[0] })
    }

    pub async fn history(&mut self) -> Result<History> {
        let mut placed = HashMap::new();
        for (reference, tracking) in
            self.fetch::<(_, i64)>("SELECT reference, tracking FROM orders").await?
        {
            placed.insert(reference, u64::try_from(tracking)?);
        }
        Ok(History { next_tracking: placed.values().max().map_or(1, |last| last + 1), placed })
    }

    async fn amounts(&mut self, sql: &str) -> Result<Vec<usize>> {
        self.fetch::<(i64,)>(sql)
            .await?
            .into_iter()
            .map(|(amount,)| Ok(amount.try_into()?))
            .collect()
    }
}
