//! One thread commits together all the orders that are waiting, in the way that `stm-sql` does. It does not
//! follow up a lost connection.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{iter, thread};

use stm_sql::sqlx;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, timeout_at};

use crate::database::{Connection, on_either};
use crate::order::{Failure, Order};

type Outcome = Result<(), Failure>;

struct Insert {
    order: Arc<Order>,
    tracking: i64,
    /// Set by the order as it times out, or by the writer just before `COMMIT`. The first of them has its way.
    is_taken: Arc<AtomicBool>,
    is_decided: bool,
    reply: oneshot::Sender<Outcome>,
}

pub struct Writer(mpsc::UnboundedSender<Insert>);

impl Writer {
    pub fn start(url: String) -> Self {
        let (sender, mut inserts) = mpsc::unbounded_channel();
        let work = async move {
            let (mut db, mut batch) = (Connection::open(&url).await, Vec::new());
            while inserts.recv_many(&mut batch, usize::MAX).await > 0 {
                let outcomes = match &mut db {
                    Ok(db) => write(db, &mut batch).await,
                    Err(error) => vec![Err(Failure::from(&*error)); batch.len()],
                };
                iter::zip(batch.drain(..), outcomes)
                    .for_each(|(one, end)| drop(one.reply.send(end)));
            }
        };
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        thread::spawn(move || runtime.map(|runtime| runtime.block_on(work)));
        Self(sender)
    }

    /// Ends when the order is on disk or is refused, or at the deadline unless its `COMMIT` has begun.
    pub async fn insert(&self, order: Arc<Order>, tracking: u64, deadline: Instant) -> Outcome {
        let ((reply, mut outcome), is_taken) = (oneshot::channel(), Arc::<AtomicBool>::default());
        let insert = Insert {
            order,
            tracking: tracking as i64,
            is_taken: is_taken.clone(),
            is_decided: false,
            reply,
        };
        self.0.send(insert).map_err(Failure::internal)?;
        match timeout_at(deadline, &mut outcome).await {
            Ok(outcome) => outcome.map_err(Failure::internal)?,
            Err(_) if is_taken.swap(true, Relaxed) => outcome.await.map_err(Failure::internal)?,
            Err(_) => Err(Failure::TimedOut),
        }
    }
}

/// It starts again if an order has timed out meanwhile, and with savepoints once an order has failed.
async fn write(db: &mut Connection, batch: &mut [Insert]) -> Vec<Outcome> {
    let mut has_savepoints = false;
    loop {
        let result = run_and_decide(db, batch, has_savepoints).await;
        if let Ok(Some(outcomes)) = result {
            let Err(error) = db.run("COMMIT").await else { return outcomes };
            drop(db.run("ROLLBACK").await);
            let is_refusal = error.as_database_error().is_some();
            return vec![
                Err(if is_refusal { Failure::from(&error) } else { Failure::InDoubt });
                batch.len()
            ];
        }
        drop(db.run("ROLLBACK").await);
        match result {
            Err(error) if has_savepoints => return vec![Err(Failure::from(&error)); batch.len()],
            other => has_savepoints |= other.is_err(),
        }
    }
}

/// Gives nothing if an order timed out after its rows were written.
async fn run_and_decide(
    db: &mut Connection,
    batch: &mut [Insert],
    has_savepoints: bool,
) -> sqlx::Result<Option<Vec<Outcome>>> {
    db.begin().await?;
    let mut outcomes = Vec::with_capacity(batch.len());
    for insert in &*batch {
        outcomes.push(if !insert.is_decided && insert.is_taken.load(Relaxed) {
            Err(Failure::TimedOut)
        } else if has_savepoints {
            db.run("SAVEPOINT one").await?;
            let written = write_rows(db, insert).await;
            let end = if written.is_ok() { "RELEASE one" } else { "ROLLBACK TO one; RELEASE one" };
            if let Err(error) = db.run(end).await {
                return Err(written.err().unwrap_or(error));
            }
            written.map_err(|error| Failure::from(&error))
        } else {
            Ok(write_rows(db, insert).await?)
        });
    }
    let mut is_current = true;
    for (insert, _) in iter::zip(batch, &outcomes).filter(|(_, outcome)| outcome.is_ok()) {
        insert.is_decided |= !insert.is_taken.swap(true, Relaxed);
        is_current &= insert.is_decided;
    }
    Ok(is_current.then_some(outcomes))
}

async fn write_rows(
    db: &mut Connection,
    Insert { order, tracking, .. }: &Insert,
) -> sqlx::Result<()> {
    on_either!(db, driver => {
        let row = sqlx::query("INSERT INTO orders VALUES ($1, $2, $3, $4)").bind(tracking);
        let row = row.bind(&order.reference).bind(order.item as i64).bind(order.quantity as i64);
        row.execute(&mut *driver).await?;
        let row = sqlx::query("INSERT INTO payments VALUES ($1, $2, $3)").bind(tracking);
        row.bind(order.customer as i64).bind(order.price() as i64).execute(&mut *driver).await?;
        let row = sqlx::query("INSERT INTO shipments VALUES ($1, $2)").bind(tracking);
        row.bind(&order.address).execute(driver).await.map(drop)
    })
}
