//! Runs the service under load, and prints what it did.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use anyhow::{Result, ensure};
use orders::by_hand::ByHand;
use orders::gateway::simulated;
use orders::load::Load;
use orders::server::Server;
use orders::shop::Shop;
use orders::transactional::Transactional;

const TARGET_PERCENT: f64 = 85.0;
const ROUNDS: usize = 3;

/// Runs one version on a new file, and gives the orders that it placed in a second.
pub async fn run<S: Shop>(name: &str, load: Load) -> Result<f64> {
    let folder = tempfile::tempdir()?;
    let server = Server::<S>::start(&folder.path().join("orders.db"), Arc::new(simulated))?;
    let mut outcomes = load.start(server.address).await?;
    let (began, mut latencies, mut failures) = (Instant::now(), Vec::new(), BTreeMap::new());
    while let Some(outcome) = outcomes.recv().await.transpose()? {
        if outcome.is_placed() {
            latencies.push(outcome.latency);
        } else {
            let cause = outcome.answer.map_or("the client hung up".to_owned(), |answer| answer.1);
            *failures.entry(cause).or_insert(0) += 1;
        }
    }
    let (rate, reruns) = (latencies.len() as f64 / began.elapsed().as_secs_f64(), server.reruns());
    server.stop().await?;
    ensure!(!latencies.is_empty(), "no order was placed: {failures:?}");

    latencies.sort();
    let [p50, p90, p99] = [50, 90, 99].map(|p| latencies[(latencies.len() * p).div_ceil(100) - 1]);
    println!(
        "{name}, {} clients: {rate:.0} orders/s, p50 {p50:.1?}, p90 {p90:.1?}, p99 {p99:.1?}, \
         {reruns} reruns, {} placed",
        load.clients,
        latencies.len(),
    );
    for (cause, count) in failures {
        println!("  {count} times, {cause}");
    }
    Ok(rate)
}

/// The versions take turns, so that a change in the machine's load falls on both.
pub async fn compare(load: Load) -> Result<()> {
    for clients in [100, 1_000] {
        let (load, mut ratios) = (Load { clients, ..load }, Vec::new());
        for _ in 0..ROUNDS {
            let ours = run::<Transactional>("transactional", load).await?;
            ratios.push(100.0 * ours / run::<ByHand>("by hand", load).await?);
        }
        ratios.sort_by(f64::total_cmp);
        let (least, median, most) = (ratios[0], ratios[ROUNDS / 2], ratios[ROUNDS - 1]);
        let verdict = if median >= TARGET_PERCENT { "met" } else { "missed" };
        println!(
            "{clients} clients: {median:.1}% of the hand-written throughput \
             ({least:.1} to {most:.1}); the target of {TARGET_PERCENT}% is {verdict}\n"
        );
    }
    println!(
        "lines of application code: transactional {}, by hand {}",
        lines_of_code(include_str!("transactional.rs")),
        lines_of_code(include_str!("by_hand.rs")),
    );
    Ok(())
}

fn lines_of_code(source: &str) -> usize {
    source.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with("//")).count()
}
