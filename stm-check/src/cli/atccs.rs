//! `stm-check atccs`: atomic expressions over messages.

use std::fmt::Write;

use stm_check::models::atccs::{Expr, Messages};

use super::Status;
use super::history::print;

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(subcommand)]
    question: Question,
}

#[derive(clap::Subcommand)]
enum Question {
    /// Print what an expression does in a state
    Eval {
        /// An expression, such as "rd a.wt b.end orElse retry"
        expr: Expr,
        /// The messages present, such as "a a b"
        #[arg(long, value_name = "MESSAGES", default_value = "")]
        state: Messages,
        /// Also reduce it rule by rule, in every order, and print a shortest way
        #[arg(long)]
        steps: bool,
        /// Give up on --steps after this many states
        #[arg(long, value_name = "N", default_value_t = 20_000)]
        max_states: usize,
    },
    /// Print an expression's normal form
    Normal {
        /// An expression, such as "rd a.(rd b.end orElse end)"
        expr: Expr,
    },
    /// Decide weak atomic equivalence; exit 1 with a state that tells the two apart
    Equiv {
        /// An expression
        first: Expr,
        /// Another
        second: Expr,
    },
}

pub(super) fn run(args: Args) -> Status {
    match args.question {
        Question::Eval { expr, state, steps, max_states } => {
            let mut report = behaviour(&expr, &state);
            if steps {
                let reduction = expr.reduce(&state, max_states).map_err(|error| {
                    format!("more than {} states; raise --max-states or drop --steps", error.limit)
                })?;
                for (_, rules) in &reduction.results {
                    _ = write!(report, "\nrules: {}", rules.join(" "));
                }
                eprintln!("results: {}, states: {}", reduction.results.len(), reduction.states);
            }
            print(&report, 0)
        }
        Question::Normal { expr } => print(&expr.normal_form().to_string(), 0),
        Question::Equiv { first, second } => match first.distinguishing_state(&second) {
            None => print("equivalent", 0),
            Some(state) => {
                let (first, second) = (behaviour(&first, &state), behaviour(&second, &state));
                let sides = format!("  the first {first}\n  the second {second}");
                print(&format!("not equivalent in {state}\n{sides}"), 1)
            }
        },
    }
}

fn behaviour(expr: &Expr, state: &Messages) -> String {
    match expr.evaluate(state).zip(expr.run(state)) {
        Some((log, after)) => format!("takes {}, sends {}, leaves {after}", log.reads, log.writes),
        None => "retries".to_owned(),
    }
}
