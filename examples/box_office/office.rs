use std::error::Error;
use std::time::Duration;

use stm_async::{atomic_with, atomically, flush, serve};
use stm_atm::containers::{Semaphore, TSet};
use stm_atm::meetings::{Endpoint, close_together};
use stm_atm::{Atm, Cx, Exception, Options, Step, Tx};
use stm_sql::Database;
use stm_sql::sqlx::{self, Connection, Executor, SqliteConnection};
use tokio::task::JoinHandle;

#[derive(Clone)]
pub(crate) struct Order {
    /// The client chooses this, so that it can safely send an order again.
    pub(crate) reference: String,
    pub(crate) seats: u32,
    pub(crate) card: String,
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub(crate) enum Refusal {
    #[error("sold out")]
    SoldOut,
    #[error("the card was declined")]
    Declined,
    #[error("the order has been placed before")]
    AlreadyPlaced,
}

pub(crate) struct BoxOffice {
    db: Database,
    seats: Semaphore,
    placed: TSet<String>,
    payments: Endpoint<Order, ()>,
    running: JoinHandle<Result<(), Exception>>,
}

const SCHEMA: &str = "
    CREATE TABLE IF NOT EXISTS bookings (reference TEXT PRIMARY KEY, seats BIGINT CHECK (seats <= 8));
    CREATE TABLE IF NOT EXISTS payments (reference TEXT PRIMARY KEY, cents BIGINT)";

impl BoxOffice {
    pub(crate) async fn open(url: &str, capacity: usize) -> Result<Self, Box<dyn Error>> {
        let db = Database::open(url, "box-office").await?;

        let mut reader = SqliteConnection::connect(url).await?;
        reader.execute("PRAGMA journal_mode = WAL").await?;
        reader.execute(SCHEMA).await?;
        let bookings: Vec<(String, u32)> =
            sqlx::query_as("SELECT reference, seats FROM bookings").fetch_all(&mut reader).await?;
        reader.close().await?;

        let sold: usize = bookings.iter().map(|&(_, seats)| seats as usize).sum();
        let seats = Semaphore::new(capacity.saturating_sub(sold));
        let placed = bookings.into_iter().map(|(reference, _)| reference).collect();

        let payments = Endpoint::named("payments");
        let handlers_db = db.clone();
        let service = payments.service(64, move |cx, order| charge(cx, handlers_db, order));
        let running = tokio::spawn(serve(service));
        Ok(Self { db, seats, placed, payments, running })
    }
}

impl BoxOffice {
    pub(crate) async fn place(&self, order: Order) -> Result<(), Exception> {
        let action = Atm::new(async |cx| {
            cx.isolated(|tx| self.book(tx, &order)).await?;
            cx.run(self.payments.call(order.clone())).await
        });
        atomic_with(&Options::new().timeout(Duration::from_secs(30)), action).await
    }

    fn book(&self, tx: &Tx, order: &Order) -> Step<()> {
        let is_new = self.placed.insert(tx, order.reference.clone())?;
        if !is_new {
            return tx.throw(Refusal::AlreadyPlaced);
        }
        tx.or_else(
            |tx| self.seats.acquire_many(tx, order.seats as usize),
            |tx| tx.throw(Refusal::SoldOut),
        )?;
        let row = self.db.statement("INSERT INTO bookings VALUES ($1, $2)");
        row.bind(order.reference.clone()).bind(i64::from(order.seats)).add_to(tx)
    }

    pub(crate) async fn seats_left(&self) -> Result<usize, Exception> {
        atomically(|tx| self.seats.available(tx)).await
    }
}

async fn charge(cx: Cx, db: Database, order: Order) -> Step<()> {
    tokio::time::sleep(Duration::from_millis(5)).await; // stands for a check of the card
    if order.card == "stolen" {
        return cx.throw(Refusal::Declined);
    }
    let row = db.statement("INSERT INTO payments VALUES ($1, $2)");
    row.bind(order.reference).bind(2_500 * i64::from(order.seats)).add_to(&cx)
}

impl BoxOffice {
    pub(crate) async fn close(self) -> Result<(), Box<dyn Error>> {
        atomically(|tx| close_together(tx, &[&self.payments])).await?;
        self.running.await??;
        flush().await;
        self.db.close().await;
        Ok(())
    }
}
