//! `stm-check history`.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use stm_check::history::{History, MAX_TEXT_BYTES};
use stm_check::opacity::{Checker, Criterion, DEFAULT_SEARCH_LIMIT, Verdict};

use super::Status;

/// The most events that one timeline shows.
pub(super) const TIMELINE_EVENTS: usize = 300;

#[derive(clap::Args)]
#[command(
    after_help = "Exit status: 0 if the criterion holds, 1 if not, 2 for bad input, 3 if undecided."
)]
pub(super) struct Args {
    /// The history, or `-` for standard input
    file: PathBuf,
    /// What to judge it by
    #[arg(long, value_enum, default_value = "opacity")]
    criterion: CriterionName,
    /// The steps to spend on other version orders than that of the commits
    #[arg(long, value_name = "STEPS", default_value_t = DEFAULT_SEARCH_LIMIT)]
    search_limit: u64,
    /// Write the graph to this file, for Graphviz
    #[arg(long, value_name = "FILE")]
    dot: Option<PathBuf>,
    /// Write a timeline of up to 300 events to this file
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    /// The first event of the timeline
    #[arg(long, value_name = "EVENT", default_value = "1", requires = "svg")]
    svg_from: NonZeroUsize,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum CriterionName {
    Opacity,
    ConflictOpacity,
    StrictSerializability,
    MergeForest,
}

pub(super) fn run(args: Args) -> Status {
    let criterion = match args.criterion {
        CriterionName::Opacity => Criterion::Opacity,
        CriterionName::ConflictOpacity => Criterion::ConflictOpacity,
        CriterionName::StrictSerializability => Criterion::StrictSerializability,
        CriterionName::MergeForest => Criterion::MergeForest,
    };
    let checker = Checker::new(criterion).search_limit(args.search_limit);
    let bytes = read(&args.file).map_err(|error| at(&args.file, error))?;
    let history = History::from_bytes(&bytes).map_err(|error| at(&args.file, error))?;
    if let Some(path) = &args.svg {
        let (start, events) = (args.svg_from.get() - 1, history.events().len());
        if start >= events.max(1) {
            return Err(format!("--svg-from is past the end: the history has {events} events"));
        }
        let picture = history.timeline(start..start + TIMELINE_EVENTS);
        fs::write(path, picture).map_err(|error| at(path, error))?;
    }
    if let Some(path) = &args.dot {
        fs::write(path, checker.dot(&history)).map_err(|error| at(path, error))?;
    }
    let (report, status) = match checker.check(&history) {
        Verdict::Holds => (criterion.to_string(), 0),
        Verdict::Fails(violation) => (format!("not {criterion}\n{violation}"), 1),
        Verdict::Undecided => {
            let limit = args.search_limit;
            (
                format!(
                    "undecided\nthe search reached its limit of {limit} steps; raise --search-limit"
                ),
                3,
            )
        }
    };
    print(&report, status)
}

/// Prints a report. A reader that has left early, as `head` does, is no error.
pub(super) fn print(report: &str, status: u8) -> Status {
    match writeln!(io::stdout(), "{report}") {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(format!("standard output: {error}"))
        }
        _ => Ok(ExitCode::from(status)),
    }
}

/// Reads one byte past the limit at most, which is enough for the parser to refuse.
fn read(path: &Path) -> io::Result<Vec<u8>> {
    let source: Box<dyn Read> =
        if path == Path::new("-") { Box::new(io::stdin()) } else { Box::new(File::open(path)?) };
    let mut bytes = Vec::new();
    source.take(MAX_TEXT_BYTES as u64 + 1).read_to_end(&mut bytes)?;
    Ok(bytes)
}

pub(super) fn at(path: &Path, error: impl std::fmt::Display) -> String {
    format!("{}: {error}", path.display())
}
