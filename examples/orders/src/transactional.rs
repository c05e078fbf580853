//! The service as transactions. An order, its three calls and its rows commit as one, so a refusal,
//! a timeout, a dropped connection or a failed insert needs no code to undo it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use stm_async::{atomic, atomic_with, atomically, serve};
use stm_atm::containers::{Counter, Semaphore, Sequence};
use stm_atm::meetings::Endpoint;
use stm_atm::{Atm, Cx, Exception, Options, Step, Tx, isolated};
use tokio::task::JoinSet;

use crate::order::{Failure, Order};
use crate::shop::{Books, Outside, Shop};

/// The calls that each service handles at once.
const HANDLERS: usize = 4_096;

/// Orders claim only the parts of these that they use. A `TVar` that all wrote would tie them together.
struct State {
    stock: Vec<Semaphore>,
    credit: Vec<Semaphore>,
    takings: Counter,
    slots: Semaphore,
    tracking: Sequence,
    outside: Outside,
}

type Call = (Arc<State>, Arc<Order>);

async fn reserve(cx: Cx, (state, order): Call) -> Step<()> {
    cx.isolated(|tx| take(tx, &state.stock[order.item], order.quantity, Failure::SoldOut)).await
}

async fn charge(cx: Cx, (state, order): Call) -> Step<()> {
    (state.outside.gateway)(&order).await?;
    cx.isolated(|tx| {
        take(tx, &state.credit[order.customer], order.price(), Failure::NoCredit)?;
        state.takings.add(tx, order.price() as i64)
    })
    .await
}

async fn ship(cx: Cx, state: Arc<State>) -> Step<u64> {
    cx.isolated(|tx| {
        take(tx, &state.slots, 1, Failure::NoCourier)?;
        state.tracking.next(tx)
    })
    .await
}

fn take(tx: &Tx, from: &Semaphore, amount: usize, failure: Failure) -> Step<()> {
    tx.or_else(|tx| from.acquire_many(tx, amount), |tx| tx.throw(failure))
}

pub struct Transactional {
    state: Arc<State>,
    stock: Endpoint<Call, ()>,
    payment: Endpoint<Call, ()>,
    shipping: Endpoint<Arc<State>, u64>,
    services: JoinSet<Result<(), Exception>>,
}

impl Shop for Transactional {
    fn open(books: Books, next_tracking: u64, outside: Outside) -> Self {
        let state = Arc::new(State {
            stock: books.stock.into_iter().map(Semaphore::new).collect(),
            credit: books.credit.into_iter().map(Semaphore::new).collect(),
            takings: Counter::new(books.takings),
            slots: Semaphore::new(books.slots),
            tracking: Sequence::new(next_tracking),
            outside,
        });
        let (stock, payment, shipping) =
            (Endpoint::named("stock"), Endpoint::named("payment"), Endpoint::named("shipping"));
        let mut services = JoinSet::new();
        services.spawn(serve(stock.service(HANDLERS, reserve)));
        services.spawn(serve(payment.service(HANDLERS, charge)));
        services.spawn(serve(shipping.service(HANDLERS, ship)));
        Self { state, stock, payment, shipping, services }
    }

    async fn place(&self, order: Arc<Order>) -> Result<u64, Failure> {
        let (call, has_run) = (|| (self.state.clone(), order.clone()), AtomicBool::new(false));
        let action = Atm::new(async |cx| {
            self.state.outside.reruns.fetch_add(has_run.swap(true, Relaxed).into(), Relaxed);
            cx.run(self.stock.call(call())).await?;
            cx.run(self.payment.call(call())).await?;
            let tracking = cx.run(self.shipping.call(self.state.clone())).await?;
            // This runs once, when nothing else can undo the order. Memory commits only if it succeeds.
            let (store, order) = (self.state.outside.store.clone(), order.clone());
            cx.decide_by(async move || store.insert(order, tracking).await)?;
            Ok(tracking)
        });
        // Unlike `tokio::time::timeout`, this timeout never hides a commit.
        let placed = atomic_with(&Options::new().timeout(order.timeout()), action).await;
        placed.map_err(|exception| match exception {
            Exception::TimedOut => Failure::TimedOut,
            other => other.downcast().unwrap_or_else(Failure::internal),
        })
    }

    async fn close(self) -> anyhow::Result<Books> {
        let Self { state, stock, payment, shipping, services } = self;
        atomically(|tx| stock.close(tx).and(payment.close(tx)).and(shipping.close(tx))).await?;
        services.join_all().await.into_iter().collect::<Result<(), _>>()?;
        // An open transaction waits for an order whose client has left during its insert.
        let books = isolated(|tx: &Tx| {
            let left =
                |all: &[Semaphore]| all.iter().map(|one| one.available(tx)).collect::<Step<_>>();
            let (takings, slots) = (state.takings.get(tx)?, state.slots.available(tx)?);
            Ok(Books { stock: left(&state.stock)?, credit: left(&state.credit)?, takings, slots })
        });
        Ok(atomic(books).await?)
    }
}
