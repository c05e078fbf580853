//! `stm-check handshake`: does the shared-variable protocol refine a synchronous channel?

use stm_check::models::handshake::{Protocol, Role, Workload, check};

use super::Status;
use super::history::print;

#[derive(clap::Args)]
pub(super) struct Args {
    /// How many processes send
    #[arg(long, value_name = "N", default_value_t = 2)]
    senders: usize,
    /// How many processes receive
    #[arg(long, value_name = "N", default_value_t = 2)]
    receivers: usize,
    /// Calls by each sender
    #[arg(long, value_name = "N", default_value_t = 2)]
    sends: usize,
    /// Calls by each receiver
    #[arg(long, value_name = "N", default_value_t = 2)]
    receives: usize,
    /// Remove an instruction, send:1 to send:7 or receive:1 to receive:4; may be repeated
    #[arg(long, value_name = "ROLE:LINE", value_parser = parse_line)]
    without: Vec<(Role, usize)>,
    /// Give up after this many states
    #[arg(long, value_name = "N", default_value_t = 5_000_000)]
    max_states: usize,
}

fn parse_line(text: &str) -> Result<(Role, usize), &'static str> {
    match text.split_once(':').map(|(role, line)| (role, line.parse())) {
        Some(("send", Ok(line))) => Ok((Role::Send, line)),
        Some(("receive", Ok(line))) => Ok((Role::Receive, line)),
        _ => Err("expected a procedure and a line, as in send:3 or receive:1"),
    }
}

pub(super) fn run(args: Args) -> Status {
    let workload = Workload::new(args.senders, args.receivers, args.sends, args.receives)
        .map_err(|error| error.to_string())?;
    let protocol = (args.without.iter())
        .try_fold(Protocol::published(), |protocol, &(role, line)| protocol.without(role, line))
        .map_err(|error| error.to_string())?;
    let report = check(&protocol, workload, args.max_states).map_err(|error| {
        format!("more than {} states; raise --max-states or use fewer processes", error.limit)
    })?;
    eprintln!("states: {}", report.states);
    match report.violation {
        None => print("refines the synchronous channel", 0),
        Some(violation) => {
            let steps: String = violation.trace.iter().map(|step| format!("\n  {step}")).collect();
            let steps = if steps.is_empty() { "\n  (before any step)" } else { &steps };
            print(&format!("refused: {}{steps}", violation.fault), 1)
        }
    }
}
