//! Runs the service under load, and prints what it did.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use orders::by_hand::ByHand;
use orders::gateway::simulated;
use orders::load::Load;
use orders::scratch::Scratch;
use orders::server::Server;
use orders::shop::Shop;
use orders::transactional::Transactional;

/// The targets, as shares of the hand-written version's figures.
const LEAST_THROUGHPUT_PERCENT: f64 = 95.0;
const MOST_P99_TIMES: f64 = 1.5;
const MOST_LINES_PERCENT: f64 = 60.0;
const ROUNDS: usize = 5;

pub struct Figures {
    orders_a_second: f64,
    p99: Duration,
}

/// Runs one version on new tables.
pub async fn run<S: Shop>(name: &str, load: Load, postgres: Option<&str>) -> Result<Figures> {
    let scratch = Scratch::new(postgres).await?;
    let figures = run_on::<S>(&scratch.url, name, load).await;
    let removed = scratch.remove().await;
    figures.and_then(|figures| removed.map(|()| figures))
}

async fn run_on<S: Shop>(url: &str, name: &str, load: Load) -> Result<Figures> {
    let server = Server::<S>::start(url, Arc::new(simulated)).await?;
    let mut outcomes = load.start(server.address).await?;
    let (began, mut latencies, mut failures) = (Instant::now(), Vec::new(), BTreeMap::new());
    while let Some(outcome) = outcomes.recv().await.transpose()? {
        let cause = match outcome.answer {
            Some((201, _)) => {
                latencies.push(outcome.latency);
                continue;
            }
            Some((200, _)) => "the order had been placed".to_owned(),
            Some((_, body)) => body,
            None => "the client hung up".to_owned(),
        };
        *failures.entry(cause).or_insert(0) += 1;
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
    Ok(Figures { orders_a_second: rate, p99 })
}

/// The versions take turns, so that a change in the machine's load falls on both.
pub async fn compare(load: Load, postgres: Option<&str>) -> Result<()> {
    for clients in [100, 1_000] {
        let (load, mut rounds) = (Load { clients, ..load }, Vec::new());
        for _ in 0..ROUNDS {
            let ours = run::<Transactional>("transactional", load, postgres).await?;
            rounds.push([ours, run::<ByHand>("by hand", load, postgres).await?]);
        }
        let database = if postgres.is_some() { "PostgreSQL" } else { "SQLite" };
        println!("{database}, {clients} clients, medians of {ROUNDS} rounds:");
        print_medians(&rounds);
    }
    let ours = lines_of_code(include_str!("transactional.rs"));
    let writer = lines_of_code(include_str!("by_hand/writer.rs"));
    let by_hand = lines_of_code(include_str!("by_hand/mod.rs")) + writer;
    let percent = 100.0 * ours as f64 / by_hand as f64;
    println!(
        "lines: {ours} against {by_hand} by hand, of which {writer} write the batches; that is \
         {percent:.0}%, and the target of {MOST_LINES_PERCENT}% is {}",
        verdict(percent <= MOST_LINES_PERCENT)
    );
    Ok(())
}

fn print_medians(rounds: &[[Figures; 2]]) {
    let [ours, by_hand, ratio] = spreads(rounds, |one| one.orders_a_second);
    let [least, percent, most] = ratio.map(|ratio| 100.0 * ratio);
    println!(
        "  {:.0} orders/s against {:.0} by hand; that is {percent:.1}% ({least:.1} to {most:.1}), and \
         the target of {LEAST_THROUGHPUT_PERCENT}% is {}",
        ours[1],
        by_hand[1],
        verdict(percent >= LEAST_THROUGHPUT_PERCENT)
    );
    let [ours, by_hand, [least, times, most]] = spreads(rounds, |one| 1e3 * one.p99.as_secs_f64());
    println!(
        "  p99 {:.1} ms against {:.1} by hand; that is {times:.2} times ({least:.2} to {most:.2}), and \
         the target of {MOST_P99_TIMES} is {}\n",
        ours[1],
        by_hand[1],
        verdict(times <= MOST_P99_TIMES)
    );
}

/// The least, the median and the most of a figure: for each version, and for the rounds' ratios.
fn spreads(rounds: &[[Figures; 2]], figure: fn(&Figures) -> f64) -> [[f64; 3]; 3] {
    let views: [fn(f64, f64) -> f64; 3] =
        [|ours, _| ours, |_, peer| peer, |ours, peer| ours / peer];
    views.map(|view| {
        let mut all =
            Vec::from_iter(rounds.iter().map(|[ours, peer]| view(figure(ours), figure(peer))));
        all.sort_by(f64::total_cmp);
        [all[0], all[all.len() / 2], all[all.len() - 1]]
    })
}

fn verdict(is_met: bool) -> &'static str {
    if is_met { "met" } else { "missed" }
}

fn lines_of_code(source: &str) -> usize {
    source.lines().map(str::trim).filter(|line| !line.is_empty() && !line.starts_with("//")).count()
}
