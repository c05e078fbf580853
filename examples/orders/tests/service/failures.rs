//! Each way for one order to fail names its cause, and leaves nothing behind.

use std::time::{Duration, Instant};

use orders::database::Connection;
use orders::order::Order;
use orders::server::Server;
use orders::shop::Shop;
use orders::transactional::Transactional;
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::support::{
    Tables, connect, for_each_version, holding_gateway, order, tracking_in, watched,
};

for_each_version!(on [sqlite]: a_failed_insert_leaves_no_row_and_no_charge);
for_each_version!(on [sqlite, postgres]:
    a_refusal_at_any_stage_gives_back_what_was_taken,
    a_resent_order_is_said_to_be_placed_and_is_charged_once,
    a_timeout_ends_on_time_while_another_writer_holds_the_database,
    an_order_whose_client_hangs_up_is_whole_or_absent,
    a_stalled_order_holds_up_no_other,
    bad_input_names_its_cause_and_text_stays_text,
);

async fn expect(server: &Server<impl Shop>, order: Order, status: u16, text: &str) {
    let answer = connect(server).await.post(&order).await.unwrap();
    assert!(answer.0 == status && answer.1.contains(text), "{order:?} got {answer:?}");
}

async fn a_refusal_at_any_stage_gives_back_what_was_taken<S: Shop>(tables: Tables) {
    tables.change(
        "UPDATE items SET units = 4; UPDATE customers SET credit = 400; UPDATE courier SET slots = 1").await;
    let server = tables.serve::<S>().await;
    expect(&server, Order { quantity: 5, ..order("a", "good") }, 409, "sold out").await;
    expect(&server, order("b", "declined"), 402, "declined").await;
    expect(&server, Order { timeout_ms: 20, ..order("c", "silent") }, 504, "timed out").await;
    expect(&server, Order { item: 2, ..order("d", "good") }, 402, "too little credit").await;
    expect(&server, order("e", "good"), 201, "tracking").await;
    expect(&server, order("f", "good"), 409, "fully booked").await;
    let books = server.stop().await.unwrap();
    assert_eq!((books.stock[0], books.credit[0], books.takings, books.slots), (2, 200, 200, 0));
    assert_eq!(tables.references().await, ["e"]);

    let restarted = tables.serve::<S>().await;
    expect(&restarted, Order { quantity: 3, ..order("g", "good") }, 409, "sold out").await;
    assert_eq!(restarted.stop().await.unwrap(), books);
}

async fn a_failed_insert_leaves_no_row_and_no_charge<S: Shop>(tables: Tables) {
    // On an order's last row. `ROLLBACK` ends the whole transaction, as a full disk may.
    tables
        .change(
            "CREATE TRIGGER fail BEFORE INSERT ON shipments BEGIN
             SELECT RAISE(ABORT, 'bad row') WHERE new.address = 'abort';
             SELECT RAISE(ROLLBACK, 'no room') WHERE new.address = 'rollback';
         END",
        )
        .await;
    let server = tables.serve::<S>().await;
    expect(&server, Order { address: "abort".into(), ..order("a", "good") }, 500, "bad row").await;
    expect(&server, Order { address: "rollback".into(), ..order("b", "good") }, 500, "no room")
        .await;
    expect(&server, order("a", "good"), 201, "tracking").await;
    expect(&server, order("a", "good"), 200, "has been placed").await;
    assert_eq!(server.stop().await.unwrap().takings, 200);
    assert_eq!(tables.references().await, ["a"]);
}

async fn a_resent_order_is_said_to_be_placed_and_is_charged_once<S: Shop>(tables: Tables) {
    tables.change("UPDATE items SET units = 2; UPDATE customers SET credit = 200").await;
    let server = tables.serve::<S>().await;
    let send = async |server, card| connect(server).await.post(&order("a", card)).await.unwrap();
    let (one, other) = tokio::join!(send(&server, "good"), send(&server, "good"));
    assert!(matches!([one.0, other.0], [200, 201] | [201, 200]), "{one:?}, {other:?}");
    assert_eq!(tracking_in(&one.1), tracking_in(&other.1));
    assert_eq!(server.stop().await.unwrap().takings, 200);

    let restarted = tables.serve::<S>().await;
    let (status, body) = connect(&restarted).await.post(&order("a", "declined")).await.unwrap();
    assert_eq!((status, tracking_in(&body)), (200, tracking_in(&one.1)));
    assert_eq!(restarted.stop().await.unwrap().takings, 200);
}

async fn a_timeout_ends_on_time_while_another_writer_holds_the_database<S: Shop>(tables: Tables) {
    let (server, mut other) =
        (tables.serve::<S>().await, Connection::open(tables.url()).await.unwrap());
    other.begin().await.unwrap();
    other.run("INSERT INTO orders VALUES (99, 'a', 0, 1)").await.unwrap();
    let began = Instant::now();
    expect(&server, Order { timeout_ms: 200, ..order("a", "good") }, 504, "timed out").await;
    assert!(began.elapsed() < Duration::from_secs(3), "it took {:?}", began.elapsed());
    other.run("ROLLBACK").await.unwrap();
    expect(&server, order("b", "good"), 201, "tracking").await;
    assert_eq!(server.stop().await.unwrap().takings, 200);
    assert_eq!(tables.references().await, ["b"]);
}

#[test]
fn a_request_that_is_no_order_gets_the_status_that_the_manual_lists() {
    watched(async || {
        let tables = Tables::sqlite().await;
        let server = tables.serve::<Transactional>().await;
        let large = " ".repeat((2 << 20) + 1);
        for (request, kind, body, status) in [
            ("POST /orders", "application/json", "{", 400),
            ("POST /other", "application/json", "", 404),
            ("GET /orders", "application/json", "", 405),
            ("POST /orders", "application/json", &large, 413),
            ("POST /orders", "text/plain", "", 415),
        ] {
            let (mut stream, mut start) =
                (TcpStream::connect(server.address).await.unwrap(), [0; 12]);
            let head = format!(
                "{request} HTTP/1.1\r\ncontent-type: {kind}\r\ncontent-length: {}",
                body.len()
            );
            stream.write_all(format!("{head}\r\n\r\n{body}").as_bytes()).await.unwrap();
            stream.read_exact(&mut start).await.unwrap();
            assert_eq!(String::from_utf8_lossy(&start), format!("HTTP/1.1 {status}"));
        }
        server.stop().await.unwrap();
    });
}

#[test]
fn a_database_that_has_changed_under_the_service_makes_it_unavailable() {
    watched(async || {
        let tables = Tables::sqlite().await;
        let server = tables.serve::<Transactional>().await;
        tables.change("UPDATE stm_sql_batches SET epoch = epoch + 1").await;
        expect(&server, order("a", "good"), 503, "may have changed").await;
        assert_eq!(server.stop().await.unwrap().takings, 0);
    });
}

async fn an_order_whose_client_hangs_up_is_whole_or_absent<S: Shop>(tables: Tables) {
    let (gateway, mut arrivals) = holding_gateway();
    let server = Server::<S>::start(tables.url(), gateway).await.unwrap();
    let mut client = connect(&server).await;
    let request = tokio::spawn(async move { client.post(&order("a", "held")).await });
    let release = arrivals.recv().await.unwrap();
    request.abort();
    assert!(request.await.unwrap_err().is_cancelled());
    _ = release.send(());
    let takings = server.stop().await.unwrap().takings;
    assert_eq!(takings, 200 * tables.orders().await.len() as i64);
}

#[test]
fn hanging_up_undoes_a_transaction_and_stops_its_card_check() {
    watched(async || {
        let (tables, (gateway, mut arrivals)) = (Tables::sqlite().await, holding_gateway());
        tables.change("UPDATE items SET units = 2").await;
        let server = Server::<Transactional>::start(tables.url(), gateway).await.unwrap();
        let mut client = connect(&server).await;
        let request = tokio::spawn(async move { client.post(&order("a", "held")).await });
        let mut release = arrivals.recv().await.unwrap();
        request.abort();
        release.closed().await;
        expect(&server, order("b", "good"), 201, "tracking").await;
        assert_eq!(server.stop().await.unwrap().stock[0], 0);
        assert_eq!(tables.references().await, ["b"]);
    });
}

async fn a_stalled_order_holds_up_no_other<S: Shop>(tables: Tables) {
    let (gateway, mut arrivals) = holding_gateway();
    let server = Server::<S>::start(tables.url(), gateway).await.unwrap();
    let mut client = connect(&server).await;
    let stalled = tokio::spawn(async move { client.post(&order("a", "held")).await });
    let release = arrivals.recv().await.unwrap();
    expect(&server, order("b", "good"), 201, "tracking").await;
    release.send(()).expect("the stalled order has not been rolled back");
    assert_eq!(stalled.await.unwrap().unwrap().0, 201);
    assert_eq!(server.stop().await.unwrap().takings, 400);
}

async fn bad_input_names_its_cause_and_text_stays_text<S: Shop>(tables: Tables) {
    let (server, good) = (tables.serve::<S>().await, || order("a", "good"));
    expect(&server, Order { item: 16, ..good() }, 422, "no item 16").await;
    expect(&server, Order { customer: 1_000, ..good() }, 422, "no customer 1000").await;
    expect(&server, Order { quantity: 0, ..good() }, 422, "quantity").await;
    expect(&server, Order { quantity: usize::MAX, ..good() }, 422, "quantity").await;
    expect(&server, Order { timeout_ms: u64::MAX, ..good() }, 422, "timeout_ms").await;
    expect(&server, Order { address: String::new(), ..good() }, 422, "address").await;
    expect(&server, order("", "good"), 422, "reference").await;
    expect(&server, order(&"a".repeat(101), "good"), 422, "reference").await;
    expect(&server, order("a\0", "good"), 422, "NUL").await;
    let (status, cause) = connect(&server).await.post(&json!({ "reference": "a" })).await.unwrap();
    assert!(status == 422 && cause.contains("missing field `customer`"), "{cause}");

    let text = "it's \"007\"); -- \\ \n é";
    expect(&server, Order { address: text.into(), ..order(text, "good") }, 201, "tracking").await;
    server.stop().await.unwrap();
    assert_eq!(tables.references().await, [text]);
    assert_eq!(tables.orders().await[text].3, text);
}
