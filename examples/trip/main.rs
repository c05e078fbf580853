//! A tokio service on loopback. Concurrent clients book trips from several providers, and for each
//! trip either all parties commit or none does. `docs/async.md` describes it.

mod provider;
mod service;

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use provider::{Conduct, Provider};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

/// Five clients want one of three flights, and two others want what they cannot have.
const REQUESTS: [&str; 7] = [
    "client-1 200 flight hotel balloon",
    "client-2 60000 hotel ferry",
    "client-3 60000 hotel flight",
    "client-4 60000 flight hotel",
    "client-5 60000 hotel flight",
    "client-6 60000 flight hotel",
    "client-7 60000 hotel flight",
];

async fn start() -> io::Result<(SocketAddr, Arc<[Provider]>)> {
    let providers: Arc<[Provider]> = Arc::new([
        Provider::new("flight", 3, Conduct::Reliable),
        Provider::new("hotel", 10, Conduct::Reliable),
        Provider::new("ferry", 10, Conduct::Throws),
        Provider::new("balloon", 10, Conduct::Silent),
    ]);
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    let address = listener.local_addr()?;
    tokio::spawn(service::run(listener, providers.clone()));
    Ok((address, providers))
}

async fn ask(service: SocketAddr, request: impl AsRef<[u8]>) -> io::Result<String> {
    let mut connection = TcpStream::connect(service).await?;
    connection.write_all(request.as_ref()).await?;
    connection.shutdown().await?;
    let mut reply = String::new();
    connection.read_to_string(&mut reply).await?;
    Ok(reply.trim_end().to_owned())
}

#[tokio::main]
async fn main() -> io::Result<()> {
    let (service, providers) = start().await?;
    let clients = REQUESTS.map(|request| tokio::spawn(ask(service, format!("{request}\n"))));
    let mut booked = 0;
    for (request, client) in REQUESTS.iter().zip(clients) {
        let reply = client.await??;
        println!("{request:36}{reply}");
        let words: Vec<_> = request.split(' ').collect();
        let is_booked = reply.starts_with("booked");
        booked += usize::from(is_booked);
        for provider in providers.iter() {
            let entries = provider.guests.get().iter().filter(|&guest| guest == words[0]).count();
            assert_eq!(entries, usize::from(is_booked && words.contains(&provider.name)));
        }
    }
    assert_eq!(booked, 3, "every flight is sold once");
    for provider in providers.iter() {
        println!("{}: {:?}", provider.name, provider.guests.get());
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::{ask, start};

    #[test]
    fn every_trip_is_whole_or_absent() {
        super::main().unwrap();
    }

    #[tokio::test]
    async fn each_failure_names_its_cause_and_books_nothing() {
        let (service, providers) = start().await.unwrap();
        let failures: [(&[u8], _); 9] = [
            (b"a 20 hotel balloon\n", "timed out"),
            (b"a 60000 hotel ferry\n", "ferry is out of service"),
            (b"a 60000 hotel zeppelin\n", "no provider \"zeppelin\""),
            (b"a soon hotel\n", "expected GUEST"),
            (b"a 60000\n", "expected GUEST"),
            (b"\xff 60000 hotel\n", "invalid utf-8"),
            (b"a 60000 hotel", "cut short"),
            (b"a 60000 hotel hotel\n", "hotel is named twice"),
            (b"", "cut short"),
        ];
        for (request, cause) in failures {
            let reply = ask(service, request).await.unwrap();
            assert!(reply.starts_with("failed: ") && reply.contains(cause), "{reply}");
        }
        assert!(providers.iter().all(|provider| provider.guests.get().is_empty()));
    }
}
