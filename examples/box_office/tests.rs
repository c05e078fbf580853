use futures::future::join_all;
use stm_sql::sqlx::{self, Connection, SqliteConnection};
use tempfile::TempDir;

use crate::office::{BoxOffice, Order, Refusal};

fn url(folder: &TempDir) -> String {
    format!("sqlite:{}/test.db?mode=rwc", folder.path().display())
}

fn order(reference: impl ToString, seats: u32, card: &str) -> Order {
    Order { reference: reference.to_string(), seats, card: card.to_owned() }
}

/// Counts the bookings and the payments that are on disk.
async fn rows(folder: &TempDir) -> (u32, u32) {
    let mut reader = SqliteConnection::connect(&url(folder)).await.unwrap();
    let count = "SELECT (SELECT count(*) FROM bookings), (SELECT count(*) FROM payments)";
    sqlx::query_as(count).fetch_one(&mut reader).await.unwrap()
}

#[tokio::test]
async fn a_declined_card_leaves_no_trace() {
    let folder = TempDir::new().unwrap();
    let office = BoxOffice::open(&url(&folder), 10).await.unwrap();

    let exception = office.place(order("a", 2, "stolen")).await.unwrap_err();
    assert_eq!(exception.downcast_ref(), Some(&Refusal::Declined));
    assert_eq!((office.seats_left().await.unwrap(), rows(&folder).await), (10, (0, 0)));

    office.place(order("a", 2, "good")).await.unwrap(); // the reference is free again too
    office.close().await.unwrap();
}

#[tokio::test]
async fn a_refused_row_undoes_memory() {
    let folder = TempDir::new().unwrap();
    let office = BoxOffice::open(&url(&folder), 10).await.unwrap();

    let exception = office.place(order("a", 9, "good")).await.unwrap_err(); // the table allows 8
    assert!(exception.is::<sqlx::Error>());
    assert_eq!((office.seats_left().await.unwrap(), rows(&folder).await), (10, (0, 0)));
    office.close().await.unwrap();
}

#[tokio::test]
async fn a_crowd_gets_exactly_the_seats_that_there_are() {
    let folder = TempDir::new().unwrap();
    let office = BoxOffice::open(&url(&folder), 10).await.unwrap();

    // The first ten orders take all the seats, and give them back when their cards are declined.
    let orders = (0..40).map(|n| order(n, 1, if n < 10 { "stolen" } else { "good" }));
    let results = join_all(orders.map(|order| office.place(order))).await;
    let refusals: Vec<Refusal> =
        results.into_iter().filter_map(Result::err).map(|e| e.downcast().unwrap()).collect();

    assert_eq!(refusals.len(), 30);
    assert_eq!((office.seats_left().await.unwrap(), rows(&folder).await), (0, (10, 10)));
    office.close().await.unwrap();
}

#[tokio::test]
async fn a_restart_remembers_the_orders() {
    let folder = TempDir::new().unwrap();
    let office = BoxOffice::open(&url(&folder), 10).await.unwrap();
    office.place(order("a", 3, "good")).await.unwrap();
    office.close().await.unwrap();

    let office = BoxOffice::open(&url(&folder), 10).await.unwrap();
    let exception = office.place(order("a", 3, "good")).await.unwrap_err();
    assert_eq!(exception.downcast_ref(), Some(&Refusal::AlreadyPlaced));
    assert_eq!((office.seats_left().await.unwrap(), rows(&folder).await), (7, (1, 1)));
    office.close().await.unwrap();
}
