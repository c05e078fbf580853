//! Graceful shutdown.

use orders::server::Server;
use orders::shop::Shop;

use crate::support::{Tables, connect, for_each_version, holding_gateway, order};

for_each_version!(on [sqlite, postgres]: an_order_under_way_is_finished_and_answered, a_database_that_differs_is_reported);

async fn an_order_under_way_is_finished_and_answered<S: Shop>(tables: Tables) {
    let (gateway, mut arrivals) = holding_gateway();
    let server = Server::<S>::start(tables.url(), gateway).await.unwrap();
    let (mut idle, mut busy) = (connect(&server).await, connect(&server).await);
    assert_eq!(idle.post(&order("a", "good")).await.unwrap().0, 201);
    let request = tokio::spawn(async move { busy.post(&order("b", "held")).await });
    let release = arrivals.recv().await.unwrap();

    let stopping = tokio::spawn(server.stop());
    idle.closed().await;
    assert!(!stopping.is_finished());
    release.send(()).unwrap();
    assert_eq!(request.await.unwrap().unwrap().0, 201);
    assert_eq!(stopping.await.unwrap().unwrap().takings, 400);
    assert_eq!(tables.references().await, ["a", "b"]);
}

async fn a_database_that_differs_is_reported<S: Shop>(tables: Tables) {
    let server = tables.serve::<S>().await;
    assert_eq!(connect(&server).await.post(&order("a", "good")).await.unwrap().0, 201);
    tables.change("DELETE FROM payments").await;
    assert!(server.stop().await.unwrap_err().to_string().contains("but the database"));
}
