//! The service's own source, under every schedule. `plant-bugs` shows that these tests find what is wrong with it.

mod shop;
#[path = "../../src/transactional.rs"]
mod transactional;

use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use futures::future::join_all;
use orders::gateway::Verdict;
use orders::order::{self, Failure, Order};
use stm_check::schedules::{Explorer, MemoryStore, Scene, sleep};
use stm_test_support::watched;

use self::shop::{Books, Database, History, Outside, Row, SCENE, Shop};
use self::transactional::Transactional;

/// How an order has ended, unless its client has hung up.
type End = Option<Result<u64, Failure>>;

fn order(reference: &str, card: &str) -> Order {
    let [reference, card, address] = [reference, card, "locker 12"].map(str::to_owned);
    Order { reference, customer: 0, item: 0, quantity: 1, card, address, timeout_ms: 1000 }
}

fn gateway(order: &Order) -> Verdict {
    let verdict = if order.card == "declined" { Err(Failure::Declined) } else { Ok(()) };
    Box::pin(async {
        sleep(Duration::from_millis(1)).await;
        verdict
    })
}

/// Opens a shop with so many units in stock, places the orders side by side, closes it, and audits it.
async fn trade(scene: &Scene, units: usize, orders: &[Order], may_hang_up: bool) -> Vec<End> {
    SCENE.set(Some(scene.clone()));
    let store = Arc::new(MemoryStore::new().refusing());
    let books = Books { stock: vec![units], credit: vec![1000], takings: 0, slots: 5 };
    let (db, gateway) = (Database(store.clone()), Arc::new(gateway));
    let history = History { placed: [].into(), next_tracking: 1 };
    let shop = Transactional::open(
        books.clone(),
        history,
        Outside { db, gateway, reruns: Arc::default() },
    );
    // The services have started when all is at rest.
    scene.until_rest(pending::<()>()).await;
    let place = async |order: &Order| match shop.place(Arc::new(order.clone())) {
        placing if may_hang_up => scene.droppable(placing).await,
        placing => Some(placing.await),
    };
    let ends = join_all(orders.iter().map(place)).await;
    let left = shop.close().await.unwrap();
    audit(&books, &left, store.records(), orders.iter().zip(&ends));
    ends
}

fn audit<'a>(
    before: &Books,
    after: &Books,
    mut rows: Vec<Row>,
    ends: impl Iterator<Item = (&'a Order, &'a End)>,
) {
    rows.sort();
    let column = |table: &str, at: usize| -> Vec<&str> {
        rows.iter().filter(|row| row.0 == table).map(|row| &*row.1[at]).collect()
    };
    let (placed, references) = (column("orders", 0), column("orders", 1));
    assert!(
        placed == column("payments", 0) && placed == column("shipments", 0),
        "half an order: {rows:?}"
    );
    let (sold, cents) = (placed.len(), 100 * placed.len());
    let (stock, credit) =
        (vec![before.stock[0].wrapping_sub(sold)], vec![before.credit[0] - cents]);
    let expected = Books { stock, credit, takings: cents as i64, slots: before.slots - sold };
    assert_eq!(*after, expected, "memory and the database differ");
    assert!(references.windows(2).all(|pair| pair[0] != pair[1]), "an order was placed twice");
    let (mut acknowledged, mut unanswered) = (0, 0);
    for (order, end) in ends {
        if let Some(Ok(tracking) | Err(Failure::Resent(tracking))) = end {
            let row = placed.iter().position(|one| *one == tracking.to_string());
            assert_eq!(row.map(|row| references[row]), Some(&*order.reference), "an order is lost");
        }
        acknowledged += usize::from(matches!(end, Some(Ok(_))));
        unanswered += usize::from(end.is_none());
    }
    assert!(sold <= acknowledged + unanswered, "an order has failed and been placed");
}

fn exhaust(test: impl AsyncFn(Scene) + Send + Sync + 'static) {
    // A rerun would only skip a tracking number, and trying one at each point takes twice as long or more.
    let report = watched(|| Explorer::new().reruns(0).explore(test).unwrap());
    println!("{report}");
    assert!(report.is_exhaustive, "{report}");
}

#[test]
fn two_orders_with_a_decline_a_timeout_and_a_failed_insert() {
    exhaust(async |scene| {
        let goals =
            ["placed", "declined", "timed out", "not inserted"].map(|name| scene.goal(name));
        let ends = trade(&scene, 2, &[order("a", "good"), order("b", "declined")], false).await;
        for end in ends.into_iter().flatten() {
            match end {
                Ok(_) => goals[0].reach(),
                Err(Failure::Declined) => goals[1].reach(),
                Err(Failure::TimedOut) => goals[2].reach(),
                Err(Failure::Internal(_)) => goals[3].reach(),
                Err(other) => panic!("{other}"),
            }
        }
    });
}

#[test]
fn an_order_that_is_sent_twice() {
    exhaust(async |scene| {
        let resent = scene.goal("resent");
        let ends = trade(&scene, 2, &[order("a", "good"), order("a", "good")], false).await;
        resent.reach_if(ends.iter().any(|end| matches!(end, Some(Err(Failure::Resent(_))))));
    });
}

#[test]
fn a_client_that_hangs_up() {
    exhaust(async |scene| {
        let unanswered = scene.goal("unanswered");
        unanswered.reach_if(trade(&scene, 1, &[order("a", "good")], true).await[0].is_none());
    });
}
