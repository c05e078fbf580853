//! `stm-check explore`: every outcome that the reference machine allows.

use std::fmt::Display;
use std::fs::File;
use std::io::{self, BufWriter, ErrorKind, Read, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use stm_check::explorer::TooManyStates;
use stm_check::litmus::{MAX_BYTES, Program};
use stm_check::reference::{self, Merge};

use super::Status;

#[derive(clap::Args)]
pub(super) struct Args {
    /// A litmus program
    file: PathBuf,
    /// The rule by which transactions merge
    #[arg(long, value_enum, value_name = "RULE", default_value = "on-conflict")]
    merge: MergeName,
    /// Give up after this many states
    #[arg(long, value_name = "N", default_value_t = reference::DEFAULT_LIMIT)]
    max_states: usize,
    /// Print a schedule that leads to this outcome instead
    #[arg(long, value_name = "OUTCOME")]
    schedule: Option<String>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub(super) enum MergeName {
    /// Whenever they touch one variable, as in the paper
    OnConflict,
    /// Only those that wait, as the library does by default
    FromNeed,
}

impl From<MergeName> for Merge {
    fn from(name: MergeName) -> Self {
        match name {
            MergeName::OnConflict => Self::OnConflict,
            MergeName::FromNeed => Self::FromNeed,
        }
    }
}

pub(super) fn run(args: Args) -> Status {
    let (program, merge) = (read_program(&args.file)?, args.merge.into());
    let too_large = |error: TooManyStates| {
        let (file, limit) = (args.file.display(), error.limit);
        format!("{file}: more than {limit} states; raise --max-states or shrink the program")
    };
    let report = reference::explore_with(&program, merge, args.max_states).map_err(too_large)?;
    let way_to = |outcome| {
        let schedule = reference::schedule_with(&program, outcome, merge, args.max_states)
            .map_err(too_large)?;
        Ok::<_, String>(format!("{}{outcome}", schedule.expect("the outcome is allowed")))
    };
    if let Some(wanted) = &args.schedule {
        let squeeze = |line: &str| line.split_whitespace().collect::<String>();
        let found = report.outcomes.iter().find(|one| squeeze(&one.to_string()) == squeeze(wanted));
        let Some(outcome) = found else {
            eprintln!(
                "no schedule leads to `{wanted}`; without --schedule, the outcomes are listed"
            );
            return Ok(ExitCode::FAILURE);
        };
        return print_lines([way_to(outcome)?]).map(|()| ExitCode::SUCCESS);
    }
    print_lines(&report.outcomes)?;
    eprintln!("outcomes: {}, states: {}", report.outcomes.len(), report.states);
    let mut status = ExitCode::SUCCESS;
    for assertion in program.assertions.iter().filter(|one| !one.holds(&report.outcomes)) {
        match report.outcomes.iter().find(|outcome| assertion.is_refuted_by(outcome)) {
            Some(outcome) => eprintln!("`{assertion}` fails in this run:\n{}", way_to(outcome)?),
            None => eprintln!("`{assertion}` fails: no outcome meets it"),
        }
        status = ExitCode::FAILURE;
    }
    Ok(status)
}

pub(super) fn read_program(path: &Path) -> Result<Program, String> {
    let mut bytes = Vec::new();
    // One byte past the limit is enough for the reader to refuse a file of any size.
    File::open(path)
        .and_then(|file| file.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes))
        .map_err(|error| format!("cannot read {}: {error}", path.display()))?;
    Program::from_bytes(&bytes).map_err(|error| format!("{}: {error}", path.display()))
}

/// Prints one item a line. A reader that leaves early, such as `head`, is no error.
pub(super) fn print_lines(lines: impl IntoIterator<Item = impl Display>) -> Result<(), String> {
    let mut out = BufWriter::new(io::stdout().lock());
    let written = lines.into_iter().try_for_each(|line| writeln!(out, "{line}"));
    match written.and_then(|()| out.flush()) {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => {
            Err(format!("cannot write the outcomes: {error}"))
        }
        _ => Ok(()),
    }
}
