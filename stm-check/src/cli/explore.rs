//! `stm-check explore`: every outcome that the reference machine allows.

use std::fs::File;
use std::io::{self, BufWriter, ErrorKind, Read, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use stm_check::litmus::{MAX_BYTES, Outcome, Program};
use stm_check::reference;

use super::Status;

#[derive(clap::Args)]
pub(super) struct Args {
    /// A litmus program
    file: PathBuf,
    /// Give up after this many states
    #[arg(long, value_name = "N", default_value_t = reference::DEFAULT_LIMIT)]
    max_states: usize,
}

pub(super) fn run(args: Args) -> Status {
    let program = read_program(&args.file)?;
    let report = reference::explore(&program, args.max_states).map_err(|error| {
        let (file, limit) = (args.file.display(), error.limit);
        format!("{file}: more than {limit} states; raise --max-states or shrink the program")
    })?;
    print_outcomes(&report.outcomes)?;
    eprintln!("outcomes: {}, states: {}", report.outcomes.len(), report.states);
    Ok(ExitCode::SUCCESS)
}

pub(super) fn read_program(path: &Path) -> Result<Program, String> {
    let mut bytes = Vec::new();
    // One byte past the limit is enough for the reader to refuse a file of any size.
    File::open(path)
        .and_then(|file| file.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes))
        .map_err(|error| format!("cannot read {}: {error}", path.display()))?;
    Program::from_bytes(&bytes).map_err(|error| format!("{}: {error}", path.display()))
}

/// Prints one outcome a line. A reader that leaves early, such as `head`, is no error.
pub(super) fn print_outcomes<'a>(
    outcomes: impl IntoIterator<Item = &'a Outcome>,
) -> Result<(), String> {
    let mut out = BufWriter::new(io::stdout().lock());
    let written = outcomes.into_iter().try_for_each(|outcome| writeln!(out, "{outcome}"));
    match written.and_then(|()| out.flush()) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => {
            Err(format!("cannot write the outcomes: {error}"))
        }
        _ => Ok(()),
    }
}
