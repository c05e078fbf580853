//! A runtime, tables to inspect, and a gateway that the test answers for.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use orders::client::Client;
use orders::database::Connection;
use orders::gateway::{Gateway, simulated};
use orders::load::Outcome;
use orders::order::{LONGEST_TIMEOUT_MS, Order};
use orders::scratch::Scratch;
use orders::server::Server;
use orders::shop::Shop;
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};
use tokio::sync::oneshot;

pub fn watched(test: impl AsyncFnOnce() + Send + 'static) {
    stm_test_support::watched(|| {
        let runtime = tokio::runtime::Runtime::new().unwrap();
        runtime.block_on(test());
        runtime.shutdown_timeout(Duration::from_secs(5));
    });
}

/// Makes a test of each function for each version, on each of the databases that are named.
macro_rules! for_each_version {
    (on $databases:tt: $($test:ident),* $(,)?) => {$(
        mod $test {
            crate::support::for_each_version!(@each $test $databases);
        }
    )*};
    (@each $test:ident [$($database:ident),*]) => {$(
        mod $database {
            use crate::support::{Tables, for_each_version, watched};

            for_each_version!(@one $database transactional {
                watched(async || super::super::$test::<orders::transactional::Transactional>(Tables::$database().await).await)
            });
            for_each_version!(@one $database by_hand {
                watched(async || super::super::$test::<orders::by_hand::ByHand>(Tables::$database().await).await)
            });
        }
    )*};
    (@one sqlite $name:ident $body:block) => {
        #[test]
        fn $name() $body
    };
    (@one postgres $name:ident $body:block) => {
        #[test]
        #[ignore = "needs PostgreSQL"]
        fn $name() $body
    };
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

/// The tables of one shop.
pub struct Tables(Scratch);

impl Tables {
    pub async fn sqlite() -> Self {
        Self(Scratch::new(None).await.unwrap())
    }

    pub async fn postgres() -> Self {
        Self(Scratch::new(Some(&postgres_url())).await.unwrap())
    }

    pub fn url(&self) -> &str {
        &self.0.url
    }

    /// Sets the shop up if it is new, and runs `sql`.
    pub async fn change(&self, sql: &str) {
        let change = Connection::once(self.url(), async |db| {
            db.set_up().await?;
            Ok(db.run(sql).await?)
        });
        change.await.unwrap();
    }

    pub async fn serve<S: Shop>(&self) -> Server<S> {
        Server::<S>::start(self.url(), Arc::new(simulated)).await.unwrap()
    }

    /// Each order's tracking number, quantity, price and address. Fails if one is there only in part.
    pub async fn orders(&self) -> BTreeMap<String, (i64, i64, i64, String)> {
        let all = "SELECT reference, tracking, quantity, cents, address
                   FROM orders FULL JOIN payments USING (tracking) FULL JOIN shipments USING (tracking)";
        let rows = Connection::once(self.url(), async |db| Ok(db.fetch(all).await?)).await.unwrap();
        let whole = |(reference, tracking, quantity, cents, address)| match (
            reference, quantity, cents, address,
        ) {
            (Some(reference), Some(quantity), Some(cents), Some(address)) => {
                (reference, (tracking, quantity, cents, address))
            }
            _ => panic!("order {tracking} is there only in part"),
        };
        rows.into_iter().map(whole).collect()
    }

    pub async fn references(&self) -> Vec<String> {
        self.orders().await.into_keys().collect()
    }

    /// Checks that each acknowledged order is there as it was sent, and gives how many there are besides.
    pub async fn others_than_acknowledged(&self, outcomes: &[Outcome]) -> usize {
        let mut orders = self.orders().await;
        for Outcome { order, answer, .. } in outcomes.iter().filter(|one| one.is_placed()) {
            let tracking = tracking_in(&answer.as_ref().unwrap().1);
            let sent =
                (tracking, order.quantity as i64, order.price() as i64, order.address.clone());
            assert_eq!(orders.remove(&order.reference), Some(sent), "{order:?}");
        }
        orders.len()
    }
}

pub fn postgres_url() -> String {
    std::env::var("STM_POSTGRES_URL").expect("scripts/with-postgres sets this")
}

pub fn tracking_in(body: &str) -> i64 {
    serde_json::from_str::<serde_json::Value>(body).unwrap()["tracking"].as_i64().unwrap()
}
