//! The program itself: its arguments, kills and signals.

use std::io::{BufRead, BufReader, read_to_string};
use std::net::SocketAddr;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use fastrand::Rng;
use orders::load::{Load, Outcome};
use tokio::task::spawn_blocking;

use crate::support::{Tables, postgres_url, watched};

const PROGRAM: &str = env!("CARGO_BIN_EXE_orders");
const CLIENTS: usize = 16;
/// Makes an order's last row slow, so that most kills find one half written.
const SLOW_INSERTS: &str = "CREATE TRIGGER IF NOT EXISTS slow BEFORE INSERT ON shipments BEGIN
    SELECT sum(credit % items.units) FROM customers, items, items AS again WHERE again.id < 3;
END";

/// Dropping it sends `SIGKILL`.
struct Process(Child);

impl Process {
    fn start(arguments: &[&str]) -> Self {
        let mut command = Command::new(PROGRAM);
        Self(command.args(arguments).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap())
    }

    fn serve(version: &[&str], tables: &Tables) -> Self {
        let file =
            tables.url().strip_prefix("sqlite://").and_then(|url| url.strip_suffix("?mode=rwc"));
        Self::start(&[version, &["--serve", file.unwrap_or(tables.url())]].concat())
    }

    async fn address(&mut self) -> SocketAddr {
        let (mut output, mut line) = (BufReader::new(self.0.stdout.take().unwrap()), String::new());
        let read = spawn_blocking(move || output.read_line(&mut line).map(|_| (output, line)));
        let (output, line) = read.await.unwrap().unwrap();
        self.0.stdout = Some(output.into_inner());
        match line.trim().strip_prefix("listening on ") {
            Some(address) => address.parse().unwrap(),
            None => panic!("it did not start: {:?}", self.end().await),
        }
    }

    /// Waits for the exit, and gives whether it was clean and what was printed.
    async fn end(&mut self) -> (bool, String) {
        let (output, errors) = (self.0.stdout.take().unwrap(), self.0.stderr.take().unwrap());
        let read = move || read_to_string(output).unwrap() + &read_to_string(errors).unwrap();
        let printed = spawn_blocking(read).await.unwrap();
        (self.0.wait().unwrap().success(), printed)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

/// Loads the server, and calls `interrupt` after that many answers. Gives all the answers.
async fn load_until(
    address: SocketAddr,
    seed: u64,
    answers: usize,
    interrupt: impl Future<Output = ()>,
) -> Vec<Outcome> {
    let load = Load { clients: CLIENTS, orders: usize::MAX, faults: false, seed };
    let (mut reports, mut outcomes) = (load.start(address).await.unwrap(), Vec::new());
    while outcomes.len() < answers {
        outcomes.push(reports.recv().await.unwrap().unwrap());
    }
    interrupt.await;
    while let Some(report) = reports.recv().await {
        outcomes.extend(report.ok());
    }
    assert!(outcomes.iter().all(Outcome::is_placed));
    outcomes
}

/// The sleeps wait for nothing: they spread the kills over start-up, and over a batch's commit.
async fn survives_kills(version: &[&str], tables: Tables) {
    let (mut outcomes, mut unanswered) = (Vec::new(), 0);
    for seed in 0..6 {
        let mut rng = Rng::with_seed(seed);
        let starting = Process::serve(version, &tables);
        tokio::time::sleep(Duration::from_millis(rng.u64(..30))).await;
        drop(starting);

        let mut server = Process::serve(version, &tables);
        let (address, delay) = (server.address().await, Duration::from_micros(rng.u64(..5_000)));
        if tables.url().starts_with("sqlite:") {
            tables.change(SLOW_INSERTS).await;
        }
        let kill = async move {
            tokio::time::sleep(delay).await;
            drop(server);
        };
        outcomes.extend(load_until(address, seed, rng.usize(1..50), kill).await);

        // The server is the first to open what the kill left.
        let mut restarted = Process::serve(version, &tables);
        restarted.address().await;
        let others = tables.others_than_acknowledged(&outcomes).await;
        assert!((unanswered..=unanswered + CLIENTS).contains(&others), "seed {seed}: {others}");
        unanswered = others;
    }

    let mut server = Process::serve(version, &tables);
    let (address, terminate) = (server.address().await, format!("kill -TERM {}", server.0.id()));
    let (is_clean, printed) = Process::serve(version, &tables).end().await;
    assert!(!is_clean && printed.contains("another process has this database open"), "{printed}");
    let terminate = async {
        assert!(Command::new("sh").args(["-c", &terminate]).status().unwrap().success());
    };
    outcomes.extend(load_until(address, u64::MAX, 50, terminate).await);
    let (is_clean, printed) = server.end().await;
    let takings: i64 = tables.orders().await.values().map(|order| order.2).sum();
    assert!(is_clean && printed.contains(&format!("takings of {takings} cents")), "{printed}");
    assert_eq!(
        tables.others_than_acknowledged(&outcomes).await,
        unanswered,
        "SIGTERM lost an answer"
    );
}

#[test]
fn the_transactional_version_survives_kills_and_stops_on_sigterm() {
    watched(async || survives_kills(&[], Tables::sqlite().await).await);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn the_transactional_version_survives_kills_on_postgres() {
    watched(async || survives_kills(&[], Tables::postgres().await).await);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_run_on_postgres_places_its_orders() {
    watched(async || {
        let arguments = ["--clients", "4", "--orders", "40", "--postgres", &postgres_url()];
        let (is_clean, printed) = Process::start(&arguments).end().await;
        assert!(is_clean && printed.contains(" reruns, 40 placed"), "{printed}");
    });
}

#[test]
fn the_hand_written_version_survives_kills_and_stops_on_sigterm() {
    watched(async || survives_kills(&["--by-hand"], Tables::sqlite().await).await);
}

#[test]
fn the_command_reports_a_run_or_names_what_is_wrong() {
    watched(async || {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("notes? 100%");
        std::fs::write(&path, "some notes, and no database").unwrap();
        let cases: [(&[&str], _, _); 6] = [
            (&["--postgres", "shop.db"], false, "must begin with postgres://"),
            (&["--clients", "4", "--orders", "40"], true, " reruns, 40 placed"),
            (&["--clients", "0"], false, "--clients needs a number above 0"),
            (&["--orders"], false, "--orders needs a number above 0"),
            (&["--compare", "--by-hand"], false, "unexpected argument \"--by-hand\""),
            (&["--serve", path.to_str().unwrap()], false, "not a database"),
        ];
        for (arguments, succeeds, text) in cases {
            let (is_clean, printed) = Process::start(arguments).end().await;
            assert!(is_clean == succeeds && printed.contains(text), "{arguments:?}: {printed}");
        }
    });
}
