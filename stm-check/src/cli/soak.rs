//! `stm-check soak`: the engine's properties, on many generated programs or on one from a file.

use std::io::{self, Write};
use std::ops::Range;
use std::path::PathBuf;
use std::process::ExitCode;

use stm_check::litmus::Program;
use stm_check::properties::{Failure, Properties, Statistics};
use stm_check::reference::Merge;
use stm_check::schedules::{self, Agreement, Explorer};
use stm_check::{generate, reference};

use super::Status;
use super::explore::{MergeName, read_program};

/// Seeds between two reports of progress.
const BATCH: u64 = 5000;

#[derive(clap::Args)]
pub(super) struct Args {
    /// Check this litmus program with each seed, in place of the seed's own
    file: Option<PathBuf>,
    /// Generate programs that use semaphores and mailboxes
    #[arg(long, conflicts_with = "file")]
    containers: bool,
    /// The rule by which transactions merge
    #[arg(
        long,
        value_enum,
        value_name = "RULE",
        default_value = "from-need",
        conflicts_with = "exhaustive"
    )]
    merge: MergeName,
    /// Try every schedule of each program, and compare all its outcomes with those of the paper's machine
    #[arg(long, conflicts_with = "jobs")]
    exhaustive: bool,
    /// How many schedules of one program to try, before a hundredth as many samples
    #[arg(long, value_name = "N", default_value_t = 100_000, requires = "exhaustive")]
    #[arg(value_parser = clap::value_parser!(u64).range(1..))]
    schedules: u64,
    /// How many seeds to check
    #[arg(long, value_name = "N", default_value_t = 1000)]
    #[arg(value_parser = clap::value_parser!(u64).range(1..))]
    seeds: u64,
    /// The first seed
    #[arg(long, value_name = "N", default_value_t = 0)]
    from: u64,
    /// How many generated programs run at once
    #[arg(long, value_name = "N", default_value_t = 32)]
    #[arg(value_parser = clap::value_parser!(u16).range(1..=1024))]
    jobs: u16,
}

pub(super) fn run(args: Args) -> Status {
    let end =
        args.from.checked_add(args.seeds).ok_or("--from and --seeds add up to over 64 bits")?;
    let program = args.file.as_deref().map(read_program).transpose()?;
    let merge = if args.exhaustive { Merge::OnConflict } else { args.merge.into() };
    if let Some((program, file)) = program.as_ref().zip(args.file.as_ref()) {
        reference::explore_with(program, merge, reference::DEFAULT_LIMIT)
            .map_err(|error| format!("{}: {error}", file.display()))?;
    }
    let result = if args.exhaustive {
        exhaust(program, args.from..end, &args)
    } else {
        let properties = Properties::new().map_err(|error| error.to_string())?.merge(merge);
        let result = soak(&properties, program.as_ref(), args.from..end, &args);
        result.map(|statistics| statistics.to_string()).map_err(|failure| failure.to_string())
    };
    let (text, status) = match result {
        Ok(statistics) => (format!("{statistics}\n"), ExitCode::SUCCESS),
        Err(failure) => (failure, ExitCode::FAILURE),
    };
    match io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(format!("cannot write the result: {error}"))
        }
        _ => Ok(status),
    }
}

fn generator(args: &Args) -> fn(u64) -> Program {
    if args.containers { generate::program_with_containers } else { generate::program }
}

/// A file's program is explored once, since no seed changes its schedules.
fn exhaust(file: Option<Program>, seeds: Range<u64>, args: &Args) -> Result<String, String> {
    let (mut equal, mut within, mut equal_so_far, mut unfinished) = (0, 0, 0, 0);
    let explorer = Explorer::new().limit(args.schedules).samples(args.schedules / 100);
    for seed in seeds.take(if file.is_some() { 1 } else { usize::MAX }) {
        let program = file.clone().unwrap_or_else(|| generator(args)(seed));
        match schedules::compare(&explorer.clone().seed(seed), &program, Merge::OnConflict) {
            Ok(Agreement::Equal) => equal += 1,
            Ok(Agreement::Within) => within += 1,
            Ok(Agreement::EqualSoFar) => equal_so_far += 1,
            Ok(Agreement::Unfinished) => {
                eprintln!("seed {seed} has outcomes that were not reached within the bounds");
                unfinished += 1;
            }
            Err(error) => return Err(format!("seed {seed}: {error}\n{program}")),
        }
    }
    Ok(format!(
        "exhausted: {equal} equal, {within} within\n\
         not exhausted: {equal_so_far} equal, {unfinished} within"
    ))
}

fn soak(
    properties: &Properties,
    program: Option<&Program>,
    seeds: Range<u64>,
    args: &Args,
) -> Result<Statistics, Failure> {
    let generate = generator(args);
    let mut total = Statistics::default();
    for first in seeds.clone().step_by(BATCH as usize) {
        let batch = first..first.saturating_add(BATCH).min(seeds.end);
        match program {
            None => {
                total += properties.check_generated(generate, batch.clone(), args.jobs.into())?
            }
            Some(program) => {
                for seed in batch.clone() {
                    total += properties.check(program, seed)?;
                }
            }
        }
        eprintln!("seeds {}..{} pass", seeds.start, batch.end);
    }
    Ok(total)
}
