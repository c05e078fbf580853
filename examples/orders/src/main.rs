//! The command line.

mod measure;

use std::num::NonZeroUsize;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use orders::by_hand::ByHand;
use orders::database::url_of;
use orders::gateway::simulated;
use orders::load::Load;
use orders::server::Server;
use orders::shop::Shop;
use orders::transactional::Transactional;
use pico_args::Arguments;

const USAGE: &str = "\
orders [--by-hand] [--clients N] [LOAD]   run one version under load
orders --compare [LOAD]                   run both, at 100 and 1,000 clients
orders [--by-hand] --serve FILE|URL       serve until SIGINT or SIGTERM

LOAD is [--orders N] [--faults] [--postgres URL]. Without a URL it runs on SQLite.";

#[tokio::main]
async fn main() -> Result<()> {
    let mut arguments = Arguments::from_env();
    if arguments.contains(["-h", "--help"]) {
        println!("{USAGE}");
        Ok(())
    } else if arguments.contains("--compare") {
        let (load, postgres) = load(arguments, 100)?;
        measure::compare(load, postgres.as_deref()).await
    } else if arguments.contains("--by-hand") {
        run::<ByHand>("by hand", arguments).await
    } else {
        run::<Transactional>("transactional", arguments).await
    }
}

async fn run<S: Shop>(name: &str, mut arguments: Arguments) -> Result<()> {
    if let Some(place) = arguments.opt_value_from_str::<_, String>("--serve")? {
        finish(arguments)?;
        return serve::<S>(&url_of(&place)).await;
    }
    let clients = count(&mut arguments, "--clients", 100)?;
    let (load, postgres) = load(arguments, clients)?;
    measure::run::<S>(name, load, postgres.as_deref()).await.map(drop)
}

/// Gives the load, and the URL of the PostgreSQL database to run it on.
fn load(mut arguments: Arguments, clients: usize) -> Result<(Load, Option<String>)> {
    let postgres = arguments.opt_value_from_str("--postgres")?;
    let orders = count(&mut arguments, "--orders", 20_000)?;
    let faults = arguments.contains("--faults");
    finish(arguments)?;
    Ok((Load { clients, orders, faults, seed: 0 }, postgres))
}

fn count(arguments: &mut Arguments, flag: &'static str, default: usize) -> Result<usize> {
    let given = arguments.opt_value_from_str(flag);
    Ok(given
        .with_context(|| format!("{flag} needs a number above 0"))?
        .map_or(default, NonZeroUsize::get))
}

fn finish(arguments: Arguments) -> Result<()> {
    match arguments.finish().first() {
        Some(extra) => bail!("unexpected argument {extra:?}\n{USAGE}"),
        None => Ok(()),
    }
}

async fn serve<S: Shop>(url: &str) -> Result<()> {
    // Before the address is printed, so that no signal that follows it is missed.
    let stop = stop_signal()?;
    let server = Server::<S>::start(url, Arc::new(simulated)).await?;
    println!("listening on {}", server.address);
    stop.await;
    println!("stopped with takings of {} cents, as in the database", server.stop().await?.takings);
    Ok(())
}

#[cfg(unix)]
fn stop_signal() -> Result<impl Future> {
    use tokio::signal::unix::{SignalKind, signal};
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    Ok(async move {
        tokio::select! { _ = interrupt.recv() => {}, _ = terminate.recv() => {} }
    })
}

#[cfg(not(unix))]
fn stop_signal() -> Result<impl Future> {
    Ok(tokio::signal::ctrl_c())
}
