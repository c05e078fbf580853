//! Runs a Petri net as interacting transactions. `docs/petri.md` is the manual.

mod dot;
mod firing;
mod net;
mod pnml;
mod report;
mod run;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;

use crate::dot::Dot;
use crate::net::Net;
use crate::report::Summary;

/// Runs a place/transition net, with one transaction for each firing.
#[derive(Parser)]
#[command(name = "petri")]
struct Args {
    /// A PNML file [default: the net of the paper's Example 2.2]
    file: Option<PathBuf>,
    /// Stop once this many firings have committed
    #[arg(long, value_name = "N", default_value_t = 100_000)]
    firings: u64,
    /// Print the final marking and the firings as JSON
    #[arg(long, conflicts_with = "dot")]
    json: bool,
    /// Print the net with its final marking in Graphviz's DOT language
    #[arg(long)]
    dot: bool,
    #[command(flatten)]
    reading: pnml::Options,
}

fn main() -> ExitCode {
    run(&Args::parse()).map_or_else(
        |message| {
            eprintln!("error: {message}");
            ExitCode::from(2)
        },
        |()| ExitCode::SUCCESS,
    )
}

fn run(args: &Args) -> Result<(), String> {
    let net = match &args.file {
        Some(path) => pnml::read_file(path, &args.reading)?,
        None => Net::from_the_paper(),
    };
    let progress = |fired| eprintln!("{fired} of {} firings", args.firings);
    let run = run::run(&net, args.firings, progress)?;
    print(&if args.json {
        report::json(&net, &run)
    } else if args.dot {
        Dot { net: &net, marking: &run.marking }.to_string()
    } else {
        Summary { net: &net, run: &run }.to_string()
    })
}

/// Unlike `print!`, this does not panic when the reader of a pipe has left.
fn print(text: &str) -> Result<(), String> {
    match io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(format!("cannot write the output: {error}"))
        }
        _ => Ok(()),
    }
}
