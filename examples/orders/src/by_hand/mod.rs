//! The service in plain tokio. Each service is a task that owns its state, and an order that fails
//! sends a compensating message for each step that it had taken.

mod writer;

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinHandle;
use tokio::time::{Instant, timeout_at};

use self::writer::Writer;
use crate::gateway::Gateway;
use crate::order::{Failure, Order};
use crate::shop::{Books, History, Outside, Shop};

trait Service: Send + 'static {
    type Answer: Send;

    fn apply(&mut self, order: &Order) -> Result<Self::Answer, Failure>;

    fn undo(&mut self, order: &Order);
}

struct Stock(Vec<usize>);

impl Service for Stock {
    type Answer = ();

    fn apply(&mut self, order: &Order) -> Result<(), Failure> {
        take(&mut self.0[order.item], order.quantity, Failure::SoldOut)
    }

    fn undo(&mut self, order: &Order) {
        self.0[order.item] += order.quantity;
    }
}

struct Payment {
    credit: Vec<usize>,
    takings: i64,
}

impl Service for Payment {
    type Answer = ();

    fn apply(&mut self, order: &Order) -> Result<(), Failure> {
        take(&mut self.credit[order.customer], order.price(), Failure::NoCredit)?;
        self.takings += order.price() as i64;
        Ok(())
    }

    fn undo(&mut self, order: &Order) {
        self.credit[order.customer] += order.price();
        self.takings -= order.price() as i64;
    }
}

struct Shipping {
    slots: usize,
    next_tracking: u64,
}

impl Service for Shipping {
    type Answer = u64;

    fn apply(&mut self, _: &Order) -> Result<u64, Failure> {
        take(&mut self.slots, 1, Failure::NoCourier)?;
        self.next_tracking += 1;
        Ok(self.next_tracking - 1)
    }

    fn undo(&mut self, _: &Order) {
        self.slots += 1;
    }
}

fn take(from: &mut usize, amount: usize, failure: Failure) -> Result<(), Failure> {
    *from = from.checked_sub(amount).ok_or(failure)?;
    Ok(())
}

enum Message<A> {
    Apply(Arc<Order>, oneshot::Sender<Result<A, Failure>>),
    Undo(Arc<Order>),
}

/// Unbounded, so that compensation never waits. An order has at most two messages in each.
type Inbox<A> = mpsc::UnboundedSender<Message<A>>;

/// The task gives its state back when no order can reach it any more.
fn start<S: Service>(mut service: S) -> (Inbox<S::Answer>, JoinHandle<S>) {
    let (inbox, mut messages) = mpsc::unbounded_channel();
    let task = tokio::spawn(async move {
        while let Some(message) = messages.recv().await {
            match message {
                Message::Apply(order, reply) => drop(reply.send(service.apply(&order))),
                Message::Undo(order) => service.undo(&order),
            }
        }
        service
    });
    (inbox, task)
}

/// A step that is compensated when this is dropped, unless it has been kept.
struct Taken<'a, A>(&'a Inbox<A>, Option<Arc<Order>>);

impl<A> Drop for Taken<'_, A> {
    fn drop(&mut self) {
        if let Some(order) = self.1.take() {
            drop(self.0.send(Message::Undo(order)));
        }
    }
}

/// Must not be cancelled: the service would take a step that nobody compensates.
async fn call<'a, A>(to: &'a Inbox<A>, order: &Arc<Order>) -> Result<(A, Taken<'a, A>), Failure> {
    let (reply, answer) = oneshot::channel();
    to.send(Message::Apply(order.clone(), reply)).map_err(Failure::internal)?;
    Ok((answer.await.map_err(Failure::internal)??, Taken(to, Some(order.clone()))))
}

/// A reference's tracking number, once it is placed. An order keeps this locked while it is under way.
type Reference = Arc<tokio::sync::Mutex<Option<u64>>>;

struct Desk {
    references: Mutex<HashMap<String, Reference>>,
    stock: Inbox<()>,
    payment: Inbox<()>,
    shipping: Inbox<u64>,
    gateway: Gateway,
    writer: Writer,
}

impl Desk {
    async fn place_once(self: Arc<Self>, order: Arc<Order>) -> Result<u64, Failure> {
        let entry =
            self.references.lock().unwrap().entry(order.reference.clone()).or_default().clone();
        let result = self.place(&order, &entry).await;
        if result.is_err() {
            // The last one to fail takes a reference that was never placed out of the map.
            let (mut references, entry) = (self.references.lock().unwrap(), entry);
            if Arc::strong_count(&entry) == 2 && entry.try_lock().is_ok_and(|one| one.is_none()) {
                references.remove(&order.reference);
            }
            drop(entry);
        }
        result
    }

    async fn place(&self, order: &Arc<Order>, entry: &Reference) -> Result<u64, Failure> {
        let deadline = Instant::now() + order.timeout();
        let mut placed = timeout_at(deadline, entry.lock()).await.map_err(|_| Failure::TimedOut)?;
        if let Some(tracking) = *placed {
            return Err(Failure::Resent(tracking));
        }
        let ((), mut reserved) = call(&self.stock, order).await?;
        let verdict = timeout_at(deadline, (self.gateway)(order));
        verdict.await.map_err(|_| Failure::TimedOut)??;
        let ((), mut charged) = call(&self.payment, order).await?;
        let (tracking, mut booked) = call(&self.shipping, order).await?;
        self.writer.insert(order.clone(), tracking, deadline).await?;
        (reserved.1, charged.1, booked.1, *placed) = (None, None, None, Some(tracking));
        Ok(tracking)
    }
}

pub struct ByHand {
    desk: Arc<Desk>,
    tasks: (JoinHandle<Stock>, JoinHandle<Payment>, JoinHandle<Shipping>),
}

impl Shop for ByHand {
    fn open(books: Books, History { placed, next_tracking }: History, outside: Outside) -> Self {
        let entry = |(reference, tracking)| (reference, Arc::new(Some(tracking).into()));
        let references = Mutex::new(placed.into_iter().map(entry).collect());
        let (stock, stock_task) = start(Stock(books.stock));
        let (payment, payment_task) =
            start(Payment { credit: books.credit, takings: books.takings });
        let (shipping, shipping_task) = start(Shipping { slots: books.slots, next_tracking });
        let (gateway, writer) = (outside.gateway, Writer::start(outside.url));
        let desk = Arc::new(Desk { references, stock, payment, shipping, gateway, writer });
        Self { desk, tasks: (stock_task, payment_task, shipping_task) }
    }

    async fn place(&self, order: Arc<Order>) -> Result<u64, Failure> {
        // In a task, since a dropped connection drops this future, perhaps in a call or the insert.
        tokio::spawn(self.desk.clone().place_once(order)).await.map_err(Failure::internal)?
    }

    async fn close(self) -> anyhow::Result<Books> {
        drop(self.desk);
        let (Stock(stock), Payment { credit, takings }, Shipping { slots, .. }) =
            tokio::try_join!(self.tasks.0, self.tasks.1, self.tasks.2)?;
        Ok(Books { stock, credit, takings, slots })
    }
}
