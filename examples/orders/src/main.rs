//! The command line.

mod measure;

use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use orders::by_hand::ByHand;
use orders::gateway::simulated;
use orders::load::Load;
use orders::server::Server;
use orders::shop::Shop;
use orders::transactional::Transactional;
use pico_args::Arguments;

const USAGE: &str = "\
orders [--by-hand] [--clients N] [--orders N] [--faults]   run one version under load
orders --compare [--orders N] [--faults]                   run both, at 100 and 1,000 clients
orders [--by-hand] --serve FILE                            serve until SIGINT or SIGTERM";

#[tokio::main]
async fn main() -> Result<()> {
    let mut arguments = Arguments::from_env();
    if arguments.contains(["-h", "--help"]) {
        println!("{USAGE}");
        Ok(())
    } else if arguments.contains("--compare") {
        measure::compare(load(arguments, 100)?).await
    } else if arguments.contains("--by-hand") {
        run::<ByHand>("by hand", arguments).await
    } else {
        run::<Transactional>("transactional", arguments).await
    }
}

async fn run<S: Shop>(name: &str, mut arguments: Arguments) -> Result<()> {
    if let Some(file) = arguments.opt_value_from_str::<_, PathBuf>("--serve")? {
        finish(arguments)?;
        return serve::<S>(&file).await;
    }
    let clients = count(&mut arguments, "--clients", 100)?;
    measure::run::<S>(name, load(arguments, clients)?).await.map(drop)
}

fn load(mut arguments: Arguments, clients: usize) -> Result<Load> {
    let orders = count(&mut arguments, "--orders", 20_000)?;
    let faults = arguments.contains("--faults");
    finish(arguments)?;
    Ok(Load { clients, orders, faults, seed: 0 })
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

async fn serve<S: Shop>(file: &Path) -> Result<()> {
    // Before the address is printed, so that no signal that follows it is missed.
    let stop = stop_signal()?;
    let server = Server::<S>::start(file, Arc::new(simulated))?;
    println!("listening on {}", server.address);
    stop.await;
    println!("stopped with takings of {} cents, as in the file", server.stop().await?.takings);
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
