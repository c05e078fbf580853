//! Many clients at once.

use orders::load::{Load, Outcome};
use orders::shop::Shop;

use crate::support::{Tables, for_each_version};

for_each_version!(on [sqlite, postgres]: memory_and_rows_agree_after_every_fault, scarce_stock_is_sold_once);

async fn run<S: Shop>(tables: &Tables, load: Load) -> Vec<Outcome> {
    let server = tables.serve::<S>().await;
    let (mut reports, mut outcomes) = (load.start(server.address).await.unwrap(), Vec::new());
    while let Some(outcome) = reports.recv().await {
        outcomes.push(outcome.unwrap());
    }
    server.stop().await.unwrap();
    assert_eq!(outcomes.len(), load.orders);
    outcomes
}

fn count(outcomes: &[Outcome], text: &str) -> usize {
    outcomes.iter().flat_map(|one| &one.answer).filter(|answer| answer.1.contains(text)).count()
}

async fn memory_and_rows_agree_after_every_fault<S: Shop>(tables: Tables) {
    // `ROLLBACK` ends the whole transaction, as a full disk may.
    let on_sqlite = "CREATE TRIGGER fail BEFORE INSERT ON shipments BEGIN
        SELECT RAISE(ABORT, 'bad row') WHERE new.address LIKE '%7';
        SELECT RAISE(ROLLBACK, 'no room') WHERE new.address LIKE '%00';
    END";
    let on_postgres =
        "ALTER TABLE shipments ADD CONSTRAINT \"bad row\" CHECK (address NOT LIKE '%7')";
    tables.change(if tables.url().starts_with("sqlite:") { on_sqlite } else { on_postgres }).await;
    let outcomes =
        run::<S>(&tables, Load { clients: 32, orders: 1_500, faults: true, seed: 1 }).await;
    for text in ["tracking", "declined", "timed out", "has been placed", "bad row"] {
        assert!(count(&outcomes, text) > 0, "no answer said {text:?}");
    }
    let unanswered: Vec<_> = outcomes.iter().filter(|one| one.answer.is_none()).collect();
    assert!(!unanswered.is_empty(), "no client hung up");
    assert!(tables.others_than_acknowledged(&outcomes).await <= unanswered.len());
    for reference in tables.references().await {
        let mut senders = outcomes.iter().filter(|one| one.order.reference == reference);
        assert!(
            senders.any(|one| one.is_placed() || one.answer.is_none()),
            "{reference} was refused"
        );
    }
}

async fn scarce_stock_is_sold_once<S: Shop>(tables: Tables) {
    tables.change("UPDATE items SET units = 10").await;
    let outcomes =
        run::<S>(&tables, Load { clients: 32, orders: 400, faults: false, seed: 2 }).await;
    assert_eq!(count(&outcomes, "tracking") + count(&outcomes, "sold out"), 400);
    assert_eq!(tables.others_than_acknowledged(&outcomes).await, 0);
    for Outcome { order, .. } in outcomes.iter().filter(|one| !one.is_placed()) {
        let placed = outcomes.iter().filter(|one| one.is_placed() && one.order.item == order.item);
        let sold: usize = placed.map(|one| one.order.quantity).sum();
        assert!(
            sold <= 10 && sold + order.quantity > 10,
            "{sold} were sold, and {order:?} refused"
        );
    }
}
