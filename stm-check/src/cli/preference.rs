//! `stm-check preference`: reader and writer preference.

use std::num::NonZeroUsize;

use stm_check::explorer::System;
use stm_check::models::preference::{Calculus, Policy};

use super::Status;
use super::algorithm::{WorkloadArgs, status, too_large};
use super::history::print;

#[derive(clap::Args)]
#[command(after_help = "Exit status: 0 if every history is opaque, 1 if not, 2 for bad input.")]
pub(super) struct Args {
    /// Whom a conflict between a read and a write favours
    #[arg(value_enum)]
    policy: PolicyName,
    #[command(flatten)]
    workload: WorkloadArgs,
    /// Show one run instead, in which these transactions move, such as 1,1,2
    #[arg(long, value_delimiter = ',', conflicts_with_all = ["restarts", "max_states"])]
    schedule: Vec<NonZeroUsize>,
    /// Roll back only those whom the paper's rules name, not every dependent
    #[arg(long)]
    shallow_rollback: bool,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum PolicyName {
    Reader,
    Writer,
}

pub(super) fn run(args: Args) -> Status {
    let workload = args.workload.read()?;
    let policy = match args.policy {
        PolicyName::Reader => Policy::Reader,
        PolicyName::Writer => Policy::Writer,
    };
    let calculus = Calculus::new(policy, &workload);
    let calculus = if args.shallow_rollback { calculus.shallow_rollback() } else { calculus };
    if !args.schedule.is_empty() {
        return show_run(&calculus, &args.schedule);
    }
    let census = calculus.enumerate(args.workload.max_states).map_err(too_large)?;
    let dead_end = match calculus.dead_end(args.workload.max_states).map_err(too_large)? {
        Some(moves) => moves.iter().map(ToString::to_string).collect::<Vec<_>>().join("; "),
        None => "none".into(),
    };
    print(&format!("{census}\ndead end: {dead_end}"), status(&census))
}

fn show_run(calculus: &Calculus<'_>, schedule: &[NonZeroUsize]) -> Status {
    let schedule: Vec<usize> = schedule.iter().map(|tx| tx.get() - 1).collect();
    let mut report = format!("  {}", calculus.show(&calculus.initial()));
    for (applied, after) in calculus.follow(&schedule).map_err(|error| error.to_string())? {
        report += &format!("\n{applied}\n  {}", calculus.show(&after));
    }
    print(&report, 0)
}
