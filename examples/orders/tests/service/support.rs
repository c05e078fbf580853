//! A runtime, a file to inspect, and a gateway that the test answers for.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use orders::client::Client;
use orders::gateway::{Gateway, simulated};
use orders::load::Outcome;
use orders::order::{LONGEST_TIMEOUT_MS, Order};
use orders::server::Server;
use orders::shop::Shop;
use orders::store;
use rusqlite::Connection;
use tempfile::TempDir;
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};
use tokio::sync::oneshot;

pub fn watched(test: impl Future<Output = ()> + Send + 'static) {
    stm_test_support::watched(|| {
        let runtime = tokio::runtime::Runtime::new().unwrap();
        let result = runtime.block_on(runtime.spawn(test));
        runtime.shutdown_timeout(Duration::from_secs(5));
        result.expect("the test panicked");
    });
}

/// Makes a test of each function for each version.
macro_rules! for_each_version {
    ($($test:ident),* $(,)?) => {$(
        mod $test {
            #[test]
            fn transactional() {
                crate::support::watched(super::$test::<orders::transactional::Transactional>());
            }

            #[test]
            fn by_hand() {
                crate::support::watched(super::$test::<orders::by_hand::ByHand>());
            }
        }
    )*};
}
pub(crate) use for_each_version;

/// Two of item 0 for customer 0, at 200 cents in all.
pub fn order(reference: &str, card: &str) -> Order {
    Order {
        reference: reference.to_owned(),
        customer: 0,
        item: 0,
        quantity: 2,
        card: card.to_owned(),
        address: "locker 1".to_owned(),
        timeout_ms: LONGEST_TIMEOUT_MS,
    }
}

pub async fn connect(server: &Server<impl Shop>) -> Client {
    Client::connect(server.address).await.unwrap()
}

/// A gateway that holds each order with the card `held`, until the test sends on what it receives.
pub fn holding_gateway() -> (Gateway, UnboundedReceiver<oneshot::Sender<()>>) {
    let (arrive, arrivals) = unbounded_channel();
    let gateway: Gateway = Arc::new(move |order| {
        if order.card != "held" {
            return simulated(order);
        }
        let (release, released) = oneshot::channel();
        arrive.send(release).unwrap();
        Box::pin(async { released.await.map_err(orders::order::Failure::internal) })
    });
    (gateway, arrivals)
}

pub struct File(TempDir);

impl File {
    pub fn absent() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    /// A new shop's file, changed by `sql`.
    pub fn with(sql: &str) -> Self {
        let file = Self::absent();
        store::open(&file.path()).unwrap().execute_batch(sql).unwrap();
        file
    }

    pub fn path(&self) -> PathBuf {
        self.0.path().join("orders.db")
    }

    pub fn serve<S: Shop>(&self) -> Server<S> {
        Server::<S>::start(&self.path(), Arc::new(simulated)).unwrap()
    }

    /// Each order's tracking number, quantity, price and address. Fails if one is there only in part.
    pub fn orders(&self) -> BTreeMap<String, (u64, usize, usize, String)> {
        let db = Connection::open(self.path()).unwrap();
        let whole = "SELECT reference, tracking, quantity, cents, address
                     FROM orders JOIN payments USING (tracking) JOIN shipments USING (tracking)";
        let mut whole = db.prepare(whole).unwrap();
        let rows = whole.query_map([], |row| {
            Ok((row.get(0)?, (row.get(1)?, row.get(2)?, row.get(3)?, row.get(4)?)))
        });
        let orders: BTreeMap<_, _> = rows.unwrap().map(Result::unwrap).collect();
        for table in ["orders", "payments", "shipments"] {
            let count =
                db.query_row(&format!("SELECT count(*) FROM {table}"), [], |row| row.get(0));
            assert_eq!(count, Ok(orders.len()), "{table} holds part of an order");
        }
        orders
    }

    pub fn references(&self) -> Vec<String> {
        self.orders().into_keys().collect()
    }

    /// Checks that the file has each acknowledged order as it was sent, and gives how many it has
    /// besides.
    pub fn others_than_acknowledged(&self, outcomes: &[Outcome]) -> usize {
        let mut orders = self.orders();
        for Outcome { order, answer, .. } in outcomes.iter().filter(|one| one.is_placed()) {
            let body: serde_json::Value =
                serde_json::from_str(&answer.as_ref().unwrap().1).unwrap();
            let tracking = body["tracking"].as_u64().unwrap();
            let sent = (tracking, order.quantity, order.price(), order.address.clone());
            assert_eq!(orders.remove(&order.reference), Some(sent), "{order:?}");
        }
        orders.len()
    }
}
