//! `stm-check run`: the outcomes of a litmus program on the real engine.

use std::path::PathBuf;
use std::process::ExitCode;

use stm_check::real::{Executor, RunError, Runner};

use super::Status;
use super::explore::{print_outcomes, read_program};

#[derive(clap::Args)]
pub(super) struct Args {
    /// A litmus program
    file: PathBuf,
    /// How many times to run it
    #[arg(long, value_name = "N", default_value_t = 100)]
    #[arg(value_parser = clap::value_parser!(u64).range(1..))]
    runs: u64,
    /// What its threads run on
    #[arg(long, value_enum, default_value_t = Executor::Threads)]
    on: Executor,
    /// The first run's seed, which picks the order of arrival
    #[arg(long, value_name = "N", default_value_t = 0)]
    seed: u64,
}

pub(super) fn run(args: Args) -> Status {
    let program = read_program(&args.file)?;
    let end = args.seed.checked_add(args.runs).ok_or("--seed and --runs add up to over 64 bits")?;
    let counts = match Runner::new()
        .and_then(|runner| runner.outcomes(&program, args.on, args.seed..end))
    {
        Ok(counts) => counts,
        Err(error @ RunError::Spawn(_)) => return Err(format!("{}: {error}", args.file.display())),
        Err(error) => {
            eprintln!("error: {error}");
            return Ok(ExitCode::FAILURE);
        }
    };
    print_outcomes(counts.keys())?;
    let shares: Vec<_> = counts.values().map(u64::to_string).collect();
    eprintln!(
        "runs: {}, outcomes: {}, runs of each: {}",
        args.runs,
        counts.len(),
        shares.join(" ")
    );
    Ok(ExitCode::SUCCESS)
}
