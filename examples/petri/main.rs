//! Reads a Petri net from a PNML file. `docs/petri.md` is the manual.

#![forbid(unsafe_code)]

mod dot;
mod net;
mod pnml;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::Parser;

use crate::dot::Dot;
use crate::net::Net;

/// Reads a place/transition net.
#[derive(Parser)]
#[command(name = "petri")]
struct Args {
    /// A PNML file [default: the net of the paper's Example 2.2]
    file: Option<PathBuf>,
    /// Print the marked net in Graphviz's DOT language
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
    let marking = net.initial_marking();
    if args.dot {
        print(&Dot { net: &net, marking: &marking }.to_string())
    } else {
        let (places, transitions) = (net.places.len(), net.transitions.len());
        print(&format!("{}: {places} places, {transitions} transitions\n", net.name))
    }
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
