//! The service as transactions. An order, its three calls and their rows commit as one, so a refusal,
//! a timeout, a dropped connection or a failed insert needs no code to undo it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use stm_async::{atomic_with, atomically, flush, serve};
use stm_atm::containers::{Counter, Semaphore, Sequence, TMap};
use stm_atm::meetings::{Endpoint, close_together};
use stm_atm::{Atm, Cx, Exception, Options, Step, Tx};

use crate::order::{Failure, Order};
use crate::shop::{Books, History, Outside, Shop, Tasks};

/// The calls that each service handles at once.
const HANDLERS: usize = 4_096;

/// Orders claim only the parts of these that they use. A `TVar` that all wrote would tie them together.
struct State {
    stock: Vec<Semaphore>,
    credit: Vec<Semaphore>,
    takings: Counter,
    slots: Semaphore,
    tracking: Sequence,
    placed: TMap<String, u64>,
    outside: Outside,
}

/// An order, with its tracking number.
type Call = (Arc<State>, Arc<Order>, i64);

/// Gives the order its tracking number. If it is under way already, this waits to see how that ends.
fn register(tx: &Tx, state: &State, order: &Order) -> Step<u64> {
    let tracking = state.tracking.next(tx)?;
    let earlier = state.placed.insert(tx, order.reference.clone(), tracking)?;
    earlier.map_or(Ok(tracking), |earlier| tx.throw(Failure::Resent(earlier)))
}

async fn reserve(cx: Cx, (state, order, tracking): Call) -> Step<()> {
    cx.isolated(|tx| take(tx, &state.stock[order.item], order.quantity, Failure::SoldOut)).await?;
    let row = state.outside.db.statement("INSERT INTO orders VALUES ($1, $2, $3, $4)");
    let row = row.bind(tracking).bind(order.reference.clone());
    row.bind(order.item as i64).bind(order.quantity as i64).add_to(&cx)
}

async fn charge(cx: Cx, (state, order, tracking): Call) -> Step<()> {
    (state.outside.gateway)(&order).await?;
    cx.isolated(|tx| {
        take(tx, &state.credit[order.customer], order.price(), Failure::NoCredit)?;
        state.takings.add(tx, order.price() as i64)
    })
    .await?;
    let row = state.outside.db.statement("INSERT INTO payments VALUES ($1, $2, $3)");
    row.bind(tracking).bind(order.customer as i64).bind(order.price() as i64).add_to(&cx)
}

async fn ship(cx: Cx, (state, order, tracking): Call) -> Step<()> {
    cx.isolated(|tx| take(tx, &state.slots, 1, Failure::NoCourier)).await?;
    let row = state.outside.db.statement("INSERT INTO shipments VALUES ($1, $2)");
    row.bind(tracking).bind(order.address.clone()).add_to(&cx)
}

fn take(tx: &Tx, from: &Semaphore, amount: usize, failure: Failure) -> Step<()> {
    tx.or_else(|tx| from.acquire_many(tx, amount), |tx| tx.throw(failure))
}

pub struct Transactional {
    state: Arc<State>,
    /// Those of stock, payment and shipping, which an order calls in turn.
    endpoints: [Endpoint<Call, ()>; 3],
    services: Tasks<Result<(), Exception>>,
}

impl Shop for Transactional {
    fn open(books: Books, history: History, outside: Outside) -> Self {
        let state = Arc::new(State {
            stock: books.stock.into_iter().map(Semaphore::new).collect(),
            credit: books.credit.into_iter().map(Semaphore::new).collect(),
            takings: Counter::new(books.takings),
            slots: Semaphore::new(books.slots),
            tracking: Sequence::new(history.next_tracking),
            placed: history.placed.into_iter().collect(),
            outside,
        });
        let [stock, payment, shipping] = ["stock", "payment", "shipping"].map(Endpoint::named);
        let mut services = Tasks::new();
        services.spawn(serve(stock.service(HANDLERS, reserve)));
        services.spawn(serve(payment.service(HANDLERS, charge)));
        services.spawn(serve(shipping.service(HANDLERS, ship)));
        Self { state, endpoints: [stock, payment, shipping], services }
    }

    async fn place(&self, order: Arc<Order>) -> Result<u64, Failure> {
        let has_run = AtomicBool::new(false);
        let action = Atm::new(async |cx| {
            self.state.outside.reruns.fetch_add(has_run.swap(true, Relaxed).into(), Relaxed);
            let tracking = cx.isolated(|tx| register(tx, &self.state, &order)).await?;
            for endpoint in &self.endpoints {
                cx.run(endpoint.call((self.state.clone(), order.clone(), tracking as i64))).await?;
            }
            Ok(tracking)
        });
        // Unlike `tokio::time::timeout`, this timeout never hides a commit.
        Ok(atomic_with(&Options::new().timeout(order.timeout()), action).await?)
    }

    async fn close(self) -> anyhow::Result<Books> {
        let Self { state, endpoints: [stock, payment, shipping], services } = self;
        atomically(|tx| close_together(tx, &[&stock, &payment, &shipping])).await?;
        services.join_all().await.into_iter().collect::<Result<(), _>>()?;
        // An order whose client has left during its `COMMIT` is still under way.
        flush().await;
        let books = atomically(|tx| {
            let left =
                |all: &[Semaphore]| all.iter().map(|one| one.available(tx)).collect::<Step<_>>();
            let (takings, slots) = (state.takings.get(tx)?, state.slots.available(tx)?);
            Ok(Books { stock: left(&state.stock)?, credit: left(&state.credit)?, takings, slots })
        });
        Ok(books.await?)
    }
}
