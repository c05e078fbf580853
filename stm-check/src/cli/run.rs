//! `stm-check run`: the outcomes of a litmus program on the real engine.

use std::collections::BTreeMap;
use std::fs;
use std::ops::Range;
use std::path::PathBuf;
use std::process::ExitCode;

use stm_check::history::History;
use stm_check::litmus::{Outcome, Program};
use stm_check::opacity::{Checker, Criterion};
use stm_check::real::{Executor, RunError, Runner};
use stm_check::record::Recorder;
use stm_check::reference::Merge;

use super::Status;
use super::explore::{MergeName, print_lines, read_program};
use super::history::{TIMELINE_EVENTS, at};

#[derive(clap::Args)]
pub(super) struct Args {
    /// A litmus program
    file: PathBuf,
    /// How many times to run it
    #[arg(long, value_name = "N", default_value_t = 100)]
    #[arg(value_parser = clap::value_parser!(u64).range(1..))]
    runs: u64,
    /// What its threads run on
    #[arg(long, value_enum, default_value = "threads")]
    on: ExecutorName,
    /// The rule by which transactions merge
    #[arg(long, value_enum, value_name = "RULE", default_value = "from-need")]
    merge: MergeName,
    /// The first run's seed, which picks the order of arrival
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
    #[command(flatten)]
    files: Files,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum ExecutorName {
    /// Threads, with the blocking runners
    Threads,
    /// Tasks on a multi-threaded tokio runtime
    Tokio,
    /// Some of each
    Mixed,
    /// Tasks on one thread in virtual time, where a seed replays a run exactly
    Simulator,
}

impl From<ExecutorName> for Executor {
    fn from(name: ExecutorName) -> Self {
        match name {
            ExecutorName::Threads => Self::Threads,
            ExecutorName::Tokio => Self::Tokio,
            ExecutorName::Mixed => Self::Mixed,
            ExecutorName::Simulator => Self::Simulator,
        }
    }
}

#[derive(clap::Args)]
#[command(next_help_heading = "Recording the first run")]
struct Files {
    /// Write its history to this file
    #[arg(long, value_name = "FILE")]
    history: Option<PathBuf>,
    /// Write its graph to this file, for Graphviz
    #[arg(long, value_name = "FILE")]
    dot: Option<PathBuf>,
    /// Write a timeline of its first 300 events to this file
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
}

impl Files {
    fn are_wanted(&self) -> bool {
        self.history.is_some() || self.dot.is_some() || self.svg.is_some()
    }

    fn write(&self, history: &History) -> Result<(), String> {
        let write = |path: &Option<PathBuf>, text: &dyn Fn() -> String| match path {
            Some(path) => fs::write(path, text()).map_err(|error| at(path, error)),
            None => Ok(()),
        };
        write(&self.history, &|| format!("{history:#}\n"))?;
        write(&self.dot, &|| Checker::new(Criterion::Opacity).dot(history))?;
        write(&self.svg, &|| history.timeline(0..TIMELINE_EVENTS))
    }
}

pub(super) fn run(args: Args) -> Status {
    let program = read_program(&args.file)?;
    let end = args.seed.checked_add(args.runs).ok_or("--seed and --runs add up to over 64 bits")?;
    let recorder = args.files.are_wanted().then(Recorder::new);
    let (executor, merge) = (args.on.into(), args.merge.into());
    let counts = match tally(&program, executor, merge, args.seed..end, recorder.as_ref()) {
        Ok(counts) => counts,
        Err(error @ RunError::Spawn(_)) => return Err(format!("{}: {error}", args.file.display())),
        Err(error) => {
            eprintln!("error: {error}");
            return Ok(ExitCode::FAILURE);
        }
    };
    if let Some(recorder) = recorder {
        // The pictures of a run that fails its check are the ones most worth having.
        recorder.history().iter().try_for_each(|history| args.files.write(history))?;
        recorder.warnings().iter().for_each(|warning| eprintln!("warning: {warning}"));
        if let Err(fault) = recorder.check() {
            eprintln!("error: {fault}");
            return Ok(ExitCode::FAILURE);
        }
    }
    print_lines(counts.keys())?;
    let shares: Vec<_> = counts.values().map(|tally| tally.runs.to_string()).collect();
    eprintln!(
        "runs: {}, outcomes: {}, runs of each: {}",
        args.runs,
        counts.len(),
        shares.join(" ")
    );
    let seeds: Vec<_> = counts.values().filter_map(|tally| Some(tally.seed?.to_string())).collect();
    if !seeds.is_empty() {
        eprintln!("first seed of each: {}", seeds.join(" "));
    }
    let mut status = ExitCode::SUCCESS;
    for assertion in &program.assertions {
        if let Some((outcome, tally)) = counts.iter().find(|(one, _)| assertion.is_refuted_by(one))
        {
            let replay = tally.seed.map(|seed| format!(", with --seed {seed}"));
            eprintln!("`{assertion}` fails in {outcome}{}", replay.unwrap_or_default());
            status = ExitCode::FAILURE;
        }
    }
    Ok(status)
}

/// The runs that had one outcome.
struct Tally {
    runs: u64,
    /// The first that replays one of them, if seeds do.
    seed: Option<u64>,
}

/// `recorder` records the first run.
fn tally(
    program: &Program,
    executor: Executor,
    merge: Merge,
    mut seeds: Range<u64>,
    recorder: Option<&Recorder>,
) -> Result<BTreeMap<Outcome, Tally>, RunError> {
    let (runner, replays) = (Runner::new()?.merge(merge), executor == Executor::Simulator);
    let mut tallies = BTreeMap::new();
    let mut count = |outcome, runs, seed: Option<u64>| {
        let seed = seed.filter(|_| replays);
        tallies.entry(outcome).or_insert(Tally { runs: 0, seed }).runs += runs;
    };
    if let Some(recorder) = recorder {
        count(runner.run_recorded(program, executor, seeds.start, recorder)?, 1, Some(seeds.start));
        seeds.start += 1;
    }
    if replays {
        for seed in seeds {
            count(runner.run(program, executor, seed)?, 1, Some(seed));
        }
    } else {
        let counts = runner.outcomes(program, executor, seeds)?;
        counts.into_iter().for_each(|(outcome, runs)| count(outcome, runs, None));
    }
    Ok(tallies)
}
