//! `stm-check algorithm`: every history of some transactions under a model.

use stm_check::explorer::TooManyStates;
use stm_check::models::algorithms::{Capr, Census, Haskell, LazyEager, Tl2, Workload, enumerate};

use super::Status;
use super::history::print;

#[derive(clap::Args)]
#[command(after_help = "Exit status: 0 if every history is opaque, 1 if not, 2 for bad input.")]
pub(super) struct Args {
    /// The algorithm
    #[arg(value_enum)]
    model: Model,
    #[command(flatten)]
    workload: WorkloadArgs,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Model {
    /// Lazy versioning, with validation at every operation
    LazyEager,
    /// STM Haskell: validation at the commit
    Haskell,
    /// STM Haskell, with validation at each read too
    HaskellValidating,
    /// TL2: a global clock
    Tl2,
    /// TL2, with its comparison of stamps reversed
    Tl2Reversed,
    /// CaPR+: checkpoints and partial rollback
    Capr,
}

#[derive(clap::Args)]
pub(super) struct WorkloadArgs {
    /// One argument for each transaction, such as "r(x) w(y)"
    #[arg(required = true)]
    transactions: Vec<String>,
    /// How often a transaction starts again before it gives up [default: the number of others]
    #[arg(long, value_name = "N")]
    restarts: Option<u8>,
    /// Give up after this many states
    #[arg(long, value_name = "N", default_value_t = 5_000_000)]
    pub(super) max_states: usize,
}

impl WorkloadArgs {
    pub(super) fn read(&self) -> Result<Workload, String> {
        let workload = Workload::new(&self.transactions).map_err(|error| error.to_string())?;
        Ok(match self.restarts {
            Some(restarts) => workload.restarts(restarts),
            None => workload,
        })
    }
}

pub(super) fn run(args: Args) -> Status {
    let (workload, limit) = (&args.workload.read()?, args.workload.max_states);
    let census = match args.model {
        Model::LazyEager => enumerate(LazyEager::default(), workload, limit),
        Model::Haskell => enumerate(Haskell::default(), workload, limit),
        Model::HaskellValidating => enumerate(Haskell::validating_reads(), workload, limit),
        Model::Tl2 => enumerate(Tl2::default(), workload, limit),
        Model::Tl2Reversed => enumerate(Tl2::reversed(), workload, limit),
        Model::Capr => enumerate(Capr::default(), workload, limit),
    };
    let census = census.map_err(too_large)?;
    print(&census.to_string(), status(&census))
}

/// The exit status that `history` would give the worst of the histories.
pub(super) fn status(census: &Census) -> u8 {
    match (census.not_opaque.count, census.undecided) {
        (0, 0) => 0,
        (0, _) => 3,
        _ => 1,
    }
}

pub(super) fn too_large(error: TooManyStates) -> String {
    let limit = error.limit;
    format!("more than {limit} states; raise --max-states, lower --restarts or shrink the workload")
}
