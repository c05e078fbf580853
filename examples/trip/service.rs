//! Takes one line from each connection, `GUEST MILLISECONDS PROVIDER...`, and answers with one line.

use std::error::Error;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use stm_atm::{Atm, Options};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};

use crate::provider::Provider;

const LONGEST_REQUEST: u64 = 1_024;
const USAGE: &str = "expected GUEST MILLISECONDS PROVIDER...";

type Failure = Box<dyn Error + Send + Sync>;

pub(crate) async fn run(listener: TcpListener, providers: Arc<[Provider]>) -> io::Result<()> {
    for number in 0..providers.len() {
        let providers = providers.clone();
        tokio::spawn(async move { providers[number].serve().await });
    }
    loop {
        let (connection, _) = listener.accept().await?;
        tokio::spawn(answer(connection, providers.clone()));
    }
}

async fn answer(mut connection: TcpStream, providers: Arc<[Provider]>) -> io::Result<()> {
    let mut request = Vec::new();
    BufReader::new((&mut connection).take(LONGEST_REQUEST)).read_until(b'\n', &mut request).await?;
    let reply = match book(&request, &providers).await {
        Ok(places) => format!("booked: {}\n", places.join(", ")),
        Err(cause) => format!("failed: {cause}\n"),
    };
    connection.write_all(reply.as_bytes()).await
}

/// The customer and every provider commit together, or none does. Nothing needs compensating.
async fn book(request: &[u8], providers: &[Provider]) -> Result<Vec<String>, Failure> {
    let line = request.strip_suffix(b"\n").ok_or("the request is too long, or was cut short")?;
    let words: Vec<_> = str::from_utf8(line)?.split_whitespace().collect();
    let [guest, patience, _, ..] = words[..] else { return Err(USAGE.into()) };
    let patience = Duration::from_millis(patience.parse().map_err(|_| USAGE)?);
    let mut legs: Vec<&Provider> = Vec::new();
    for &name in &words[2..] {
        // A provider answers once in each transaction, so a second request would wait in vain.
        if legs.iter().any(|provider| provider.name == name) {
            return Err(format!("{name} is named twice").into());
        }
        let provider = providers.iter().find(|provider| provider.name == name);
        legs.push(provider.ok_or_else(|| format!("there is no provider {name:?}"))?);
    }

    let trip = Atm::new(async |cx| {
        let mut places = Vec::new();
        for provider in &legs {
            places.push(format!("{} {}", provider.name, provider.reserve(&cx, guest).await?));
        }
        Ok(places)
    });
    // Unlike dropping the future, a timeout never hides a commit.
    Ok(stm_async::atomic_with(&Options::new().name(guest).timeout(patience), trip).await?)
}
