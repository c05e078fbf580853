//! `POST /orders` on loopback, from start to graceful shutdown.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::post;
use axum::{Json, Router};
use serde_json::json;
use stm_sql::Database;
use tokio::net::TcpSocket;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;

use crate::database::Connection;
use crate::gateway::Gateway;
use crate::order::{Failure, LONGEST_TIMEOUT_MS, Order};
use crate::shop::{Books, Outside, Shop};

const BACKLOG: u32 = 4_096;
/// Longer than any order, so that only a client that stalls is cut off at shutdown.
const GRACE: Duration = Duration::from_millis(LONGEST_TIMEOUT_MS + 5_000);

pub struct Server<S> {
    pub address: SocketAddr,
    reruns: Arc<AtomicU64>,
    stop: oneshot::Sender<()>,
    serving: JoinHandle<io::Result<()>>,
    unused: oneshot::Receiver<S>,
    db: Database,
    url: String,
}

impl<S: Shop> Server<S> {
    /// Restores memory from the database, and serves on a port that the system picks.
    pub async fn start(url: &str, gateway: Gateway) -> Result<Self> {
        // This comes first, so that no other process writes after memory has been read.
        let db = Database::open(url, "orders").await.context("cannot open the database")?;
        let restore = Connection::once(url, async |connection| {
            connection.set_up().await?;
            Ok((connection.books().await?, connection.history().await?))
        });
        let (books, history) = restore.await.context("cannot read the database")?;
        let reruns = Arc::<AtomicU64>::default();
        let outside =
            Outside { db: db.clone(), url: url.to_owned(), gateway, reruns: reruns.clone() };
        let shop = S::open(books, history, outside);

        let socket = TcpSocket::new_v4()?;
        socket.bind((Ipv4Addr::LOCALHOST, 0).into())?;
        let address = socket.local_addr()?;
        let (give_back, unused) = oneshot::channel();
        let lent = Arc::new(Lent(Some((shop, give_back))));
        let routes = Router::new().route("/orders", post(place::<S>)).with_state(lent);
        let (stop, stopped) = oneshot::channel::<()>();
        let serving = axum::serve(socket.listen(BACKLOG)?, routes)
            .with_graceful_shutdown(async { _ = stopped.await });
        let serving = tokio::spawn(serving.into_future());
        Ok(Self { address, reruns, stop, serving, unused, db, url: url.to_owned() })
    }

    pub fn reruns(&self) -> u64 {
        self.reruns.load(Ordering::Relaxed)
    }

    /// Takes no more connections, and ends the orders under way. Gives what memory then holds, or an
    /// error if the database says otherwise.
    pub async fn stop(self) -> Result<Books> {
        drop(self.stop);
        let drained = tokio::time::timeout(GRACE, self.serving).await;
        drained.with_context(|| format!("a connection was still open after {GRACE:?}"))???;
        let memory = self.unused.await?.close().await?;
        let stored = Connection::once(&self.url, Connection::books).await;
        self.db.close().await;
        let stored = stored?;
        ensure!(memory == stored, "memory holds {memory:?}, but the database {stored:?}");
        Ok(memory)
    }
}

/// Gives the shop back when the last connection has let go of it, which may be after `serve` ends.
struct Lent<S>(Option<(S, oneshot::Sender<S>)>);

impl<S> Drop for Lent<S> {
    fn drop(&mut self) {
        if let Some((shop, give_back)) = self.0.take() {
            drop(give_back.send(shop));
        }
    }
}

async fn place<S: Shop>(
    State(lent): State<Arc<Lent<S>>>,
    Json(order): Json<Order>,
) -> Result<impl IntoResponse, Failure> {
    order.check()?;
    let (shop, _) = lent.0.as_ref().expect("it is taken only by `drop`");
    let tracking = shop.place(Arc::new(order)).await?;
    Ok((StatusCode::CREATED, Json(json!({ "tracking": tracking }))))
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let status = match self {
            Self::Resent(tracking) => {
                return Json(json!({ "tracking": tracking, "note": self.to_string() }))
                    .into_response();
            }
            Self::Invalid(_) => StatusCode::UNPROCESSABLE_ENTITY,
            Self::Declined | Self::NoCredit => StatusCode::PAYMENT_REQUIRED,
            Self::SoldOut | Self::NoCourier => StatusCode::CONFLICT,
            Self::Unavailable(_) => StatusCode::SERVICE_UNAVAILABLE,
            Self::TimedOut => StatusCode::GATEWAY_TIMEOUT,
            Self::Internal(_) | Self::InDoubt => StatusCode::INTERNAL_SERVER_ERROR,
        };
        (status, self.to_string()).into_response()
    }
}
