//! How to run a net, as the command line says it.

use std::time::Duration;

const DEFAULT_FIRINGS: u64 = 100_000;

#[derive(clap::Args, Clone, Debug, Default, PartialEq)]
pub(crate) struct Plan {
    /// Stop once this many firings have committed [default: 100000, or no limit with --time-limit]
    #[arg(long, value_name = "N")]
    pub(crate) firings: Option<u64>,
    /// Stop after this many seconds, as Ctrl-C does at any time
    #[arg(long, value_name = "SECONDS", value_parser = seconds, allow_negative_numbers = true)]
    pub(crate) time_limit: Option<Duration>,
    /// What runs the loop of each transition
    #[arg(long, value_enum, default_value_t)]
    pub(crate) on: Executor,
    /// How many firings begin at once, and how many threads the tasks share [default: 1]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1024))]
    pub(crate) workers: Option<u16>,
    /// Begin all firings at once, and let each hold any input while it waits, as the paper does
    #[arg(long)]
    pub(crate) eager: bool,
    /// When firings merge
    #[arg(long, value_enum, value_name = "RULE", default_value_t)]
    pub(crate) merge: Merge,
    /// Fire one transition at a time, in an order that this number repeats
    #[arg(long, value_name = "N", conflicts_with_all = ["on", "workers", "eager", "merge"])]
    pub(crate) seed: Option<u64>,
    /// Also print the firings in commit order
    #[arg(long)]
    pub(crate) sequence: bool,
}

#[derive(clap::ValueEnum, Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Executor {
    #[default]
    Tasks,
    Threads,
}

#[derive(clap::ValueEnum, Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Merge {
    /// Only with a firing that waits, which is the library's default
    #[default]
    FromNeed,
    /// As soon as two touch one place, which is the paper's rule
    OnConflict,
}

impl Plan {
    /// The firings after which to stop, if any.
    pub(crate) fn goal(&self) -> Option<u64> {
        self.firings.or(self.time_limit.is_none().then_some(DEFAULT_FIRINGS))
    }
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    seconds.ok_or("expected seconds from 0 to 10^19, such as 10 or 0.5")
}
