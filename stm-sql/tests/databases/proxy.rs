//! A proxy for PostgreSQL that stops at a chosen point, and hands the test both ends of the connection.
//!
//! The driver makes one request at a time. Each has two points: before the server gets it, and before the
//! client gets the reply.

use std::io;
use std::sync::{Arc, Mutex};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::oneshot;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Point {
    /// The request, as far as it is text.
    pub(crate) request: String,
    pub(crate) has_run: bool,
}

impl Point {
    pub(crate) fn is(&self, sql: &str, has_run: bool) -> bool {
        self.request.contains(sql) && self.has_run == has_run
    }
}

/// A connection that has been stopped. Dropping it cuts both ends.
pub(crate) struct Stopped {
    pub(crate) point: Point,
    pub(crate) client: TcpStream,
    pub(crate) server: TcpStream,
    /// The request or the reply that was not passed on.
    pub(crate) held: Vec<u8>,
}

type Condition = Box<dyn FnMut(&Point) -> bool + Send>;

#[derive(Default)]
struct State {
    stop: Option<(Condition, oneshot::Sender<Stopped>)>,
    /// The addresses of the listeners that hang up on every new connection.
    unreachable: Vec<String>,
    checks: usize,
}

/// One proxy can stand before several databases, and then counts the points of all.
#[derive(Clone, Default)]
pub(crate) struct Proxy(Arc<Mutex<State>>);

fn address_in(url: &str) -> &str {
    url.split(['@', '/']).nth(3).expect("the URL has a user and a database")
}

impl Proxy {
    /// Gives a URL that leads to the same database through this proxy.
    pub(crate) async fn before(&self, url: &str) -> String {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (own, target) =
            (listener.local_addr().unwrap().to_string(), address_in(url).to_owned());
        let (proxy, url) = (self.clone(), url.replace(&target, &own));
        tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                if !proxy.0.lock().unwrap().unreachable.contains(&own) {
                    tokio::spawn(proxy.clone().relay(client, target.clone()));
                }
            }
        });
        url
    }

    pub(crate) fn set_reachable(&self, url: &str, is_reachable: bool) {
        let unreachable = &mut self.0.lock().unwrap().unreachable;
        unreachable.retain(|other| other != address_in(url));
        unreachable.extend((!is_reachable).then(|| address_in(url).to_owned()));
    }

    /// Stops at the first point that meets the condition, instead of any that was chosen before.
    pub(crate) fn stop_when(
        &self,
        condition: impl FnMut(&Point) -> bool + Send + 'static,
    ) -> oneshot::Receiver<Stopped> {
        let (report, stopped) = oneshot::channel();
        self.0.lock().unwrap().stop = Some((Box::new(condition), report));
        stopped
    }

    pub(crate) fn stop_at(&self, sql: &'static str, has_run: bool) -> oneshot::Receiver<Stopped> {
        self.stop_when(move |point| point.is(sql, has_run))
    }

    /// How often the writer has checked a connection. It does so by the clock, which shifts the count of
    /// points, so a sweep repeats a round in which this has changed.
    pub(crate) fn checks(&self) -> usize {
        self.0.lock().unwrap().checks
    }

    /// Lets that many points pass.
    pub(crate) fn stop_after(&self, points: usize) -> oneshot::Receiver<Stopped> {
        let mut passing = 0..points;
        self.stop_when(move |_| passing.next().is_none())
    }

    async fn relay(self, mut client: TcpStream, target: String) -> io::Result<()> {
        let mut server = TcpStream::connect(target).await?;
        server.write_all(&read_body(&mut client).await?).await?;
        client.write_all(&read_until(&mut server, ends_reply).await?).await?;
        loop {
            let mut held = read_until(&mut client, |kind, _| b"QSXp".contains(&kind)).await?;
            let request = String::from_utf8_lossy(&held).into_owned();
            self.0.lock().unwrap().checks += usize::from(request.ends_with("SELECT 1\0"));
            for has_run in [false, true] {
                let point = Point { request: request.clone(), has_run };
                if let Some(report) = self.take_stop(&point) {
                    drop(report.send(Stopped { point, client, server, held }));
                    return Ok(());
                } else if has_run {
                    client.write_all(&held).await?;
                } else {
                    server.write_all(&held).await?;
                    held = read_until(&mut server, ends_reply).await?;
                }
            }
        }
    }

    fn take_stop(&self, point: &Point) -> Option<oneshot::Sender<Stopped>> {
        let stop = &mut self.0.lock().unwrap().stop;
        let is_due = |(condition, report): &mut (Condition, oneshot::Sender<_>)| {
            !report.is_closed() && condition(point)
        };
        Some(stop.take_if(is_due)?.1)
    }
}

/// The server has finished when it is ready for a query, or asks for the password.
fn ends_reply(kind: u8, body: &[u8]) -> bool {
    kind == b'Z' || kind == b'R' && body[4..] != [0; 4]
}

async fn read_until(from: &mut TcpStream, is_last: fn(u8, &[u8]) -> bool) -> io::Result<Vec<u8>> {
    let mut messages = Vec::new();
    loop {
        let (kind, body) = (from.read_u8().await?, read_body(from).await?);
        messages.push(kind);
        messages.extend(&body);
        if is_last(kind, &body) {
            return Ok(messages);
        }
    }
}

/// A message without its kind. It begins with its own length.
async fn read_body(from: &mut TcpStream) -> io::Result<Vec<u8>> {
    let length = from.read_u32().await?;
    let mut body = length.to_be_bytes().to_vec();
    body.resize(length as usize, 0);
    from.read_exact(&mut body[4..]).await?;
    Ok(body)
}
