//! Runs a Petri net as interacting transactions. `docs/reference/petri.md` is the manual.

mod dot;
mod firing;
mod net;
mod plan;
mod pnml;
mod race;
mod report;
mod rounds;
mod run;
mod seeded;
mod tour;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::{self, ExitCode};
use std::time::{Duration, Instant};

use clap::Parser;
use stm_atm::CancelToken;

use crate::dot::Dot;
use crate::net::Net;
use crate::plan::Plan;
use crate::report::Summary;

/// Runs a place/transition net, with one transaction for each firing.
#[derive(Parser)]
#[command(name = "petri")]
struct Args {
    /// A PNML file [default: the net of the paper's Example 2.2, as a short tour if no option is given]
    file: Option<PathBuf>,
    #[command(flatten)]
    plan: Plan,
    /// Print the final marking and the firings as JSON
    #[arg(long, conflicts_with = "dot")]
    json: bool,
    /// Print the net with its final marking in Graphviz's DOT language
    #[arg(long, conflicts_with = "sequence")]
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
        None if args.plan == Plan::default() && !args.json && !args.dot => {
            return print(&tour::tour().map_err(|error| error.to_string())?);
        }
        None => Net::from_the_paper(),
    };
    let progress = |fired| match args.plan.goal() {
        Some(goal) => eprintln!("{fired} of {goal} firings"),
        None => eprintln!("{fired} firings"),
    };
    let run = run::run(&net, &args.plan, &cancelled_by_ctrl_c()?, progress)?;
    print(&if args.json {
        report::json(&net, &run)
    } else if args.dot {
        Dot { net: &net, marking: &run.marking }.to_string()
    } else {
        Summary { net: &net, run: &run }.to_string()
    })
}

/// Another Ctrl-C ends the process, unless it follows so soon that it may be an echo: `timeout`
/// signals both its child and the child's group.
fn cancelled_by_ctrl_c() -> Result<CancelToken, String> {
    let (token, mut first) = (CancelToken::new(), None);
    let stop = token.clone();
    let handler = move || {
        if first.get_or_insert_with(Instant::now).elapsed() > Duration::from_secs(1) {
            process::exit(130);
        }
        stop.cancel();
    };
    ctrlc::set_handler(handler).map_err(|error| format!("cannot listen for Ctrl-C: {error}"))?;
    Ok(token)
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
