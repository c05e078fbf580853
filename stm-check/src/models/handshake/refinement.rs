//! Checks traces, stable failures and progress against the abstract channel.
//!
//! The abstract channel is deterministic, so each state of the protocol carries the one abstract
//! state that its trace leads to, and refinement is a property of single states.

use std::fmt::{self, Display, Formatter};

use rustc_hash::FxHashMap;

use super::machine::{MAX_PROCESSES, Machine, State};
use super::{Protocol, Step, Transfer, Workload};
use crate::explorer::{System, TooManyStates, explore_until};

/// What [`check`] found.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Report {
    /// How many states were reached. A fault in the traces ends the search early.
    pub states: usize,
    /// `None` if the protocol refines the abstract channel.
    pub violation: Option<Violation>,
}

/// A run of the protocol that the abstract channel cannot explain.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Violation {
    /// What is wrong at the end of the run.
    pub fault: Fault,
    /// A shortest run that shows it.
    pub trace: Vec<Step>,
}

/// The ways to fail, in the order checked: each is reported only if no earlier one occurs at all.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Fault {
    /// The last step is a transfer that the abstract channel does not allow.
    Trace {
        /// The holder of the mutex, if it was held.
        sender: Option<usize>,
        /// The process that read.
        receiver: usize,
        /// What it read.
        value: u64,
    },
    /// The run ends in a stable state that refuses a transfer which the abstract channel offers.
    Refusal(Transfer),
    /// After the run no transfer can ever happen, although the abstract channel offers one, or a
    /// process cannot end up having returned from exactly the calls in which it met a partner.
    Stuck,
}

impl Display for Fault {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        match self {
            Fault::Trace { sender: Some(sender), receiver, value } => {
                write!(f, "r{receiver} reads {value} from s{sender}, which does not offer it")
            }
            Fault::Trace { sender: None, receiver, value } => {
                write!(f, "r{receiver} reads {value} while no sender holds the channel")
            }
            Fault::Refusal(transfer) => write!(f, "a stable state refuses [{transfer}]"),
            Fault::Stuck => f.write_str(
                "traces and stable failures hold, but from here the calls cannot end as they should",
            ),
        }
    }
}

/// Explores every interleaving of `workload` under `protocol`, and compares it with the abstract
/// synchronous channel.
///
/// # Errors
/// If more than `limit` states are reached before an answer.
pub fn check(
    protocol: &Protocol,
    workload: Workload,
    limit: usize,
) -> Result<Report, TooManyStates> {
    let machine = Machine { protocol, workload };
    let mut forbidden = None;
    let space = explore_until(&machine, limit, |state, moves| {
        let allowed = |transfer| machine.channel(state).allows(transfer);
        forbidden = moves.iter().map(|(step, _)| *step).find(|s| !s.transfer.is_none_or(allowed));
        forbidden.is_some()
    })?;
    let states: Vec<&State> = space.states().collect();
    let found = match (space.found(), forbidden.and_then(|step| step.transfer)) {
        (Some(state), Some(Transfer { sender, receiver, value })) => {
            let sender = Some(sender).filter(|&sender| sender != 0);
            Some((state, Fault::Trace { sender, receiver, value }))
        }
        _ => liveness_fault(&machine, &states),
    };
    let violation = found.map(|(state, fault)| {
        let trace = space.trace_to(state).into_iter().flatten().chain(forbidden).collect();
        Violation { fault, trace }
    });
    Ok(Report { states: states.len(), violation })
}

fn liveness_fault<'a>(machine: &Machine, states: &[&'a State]) -> Option<(&'a State, Fault)> {
    let prospects = prospects(machine, states);
    let pairs = || states.iter().copied().zip(&prospects);
    let refusal = pairs().filter(|(state, _)| state.is_stable()).find_map(|(state, prospect)| {
        let channel = machine.channel(state);
        let refused = channel.offers().find(|&offer| prospect.transfers & bit(offer) == 0)?;
        Some((state, Fault::Refusal(refused)))
    });
    refusal.or_else(|| {
        let stuck = pairs().find(|(_, prospect)| **prospect == Prospect::default());
        stuck.map(|(state, _)| (state, Fault::Stuck))
    })
}

/// What a state can reach by invisible steps alone.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Prospect {
    /// A [`bit`] for each transfer. The traces have been checked, so the pair decides the value.
    transfers: u64,
    /// A settled state in which the abstract channel offers nothing either.
    rest: bool,
}

fn bit(transfer: Transfer) -> u64 {
    1 << ((transfer.sender - 1) * usize::from(MAX_PROCESSES) + transfer.receiver - 1)
}

/// Finds what each state has at once, and spreads it backwards along the invisible steps.
fn prospects(machine: &Machine, states: &[&State]) -> Vec<Prospect> {
    let indices: FxHashMap<&State, usize> = states.iter().copied().zip(0..).collect();
    let mut predecessors = vec![Vec::new(); states.len()];
    let mut prospects = vec![Prospect::default(); states.len()];
    let mut moves = Vec::new();
    for (index, state) in states.iter().enumerate() {
        prospects[index].rest =
            state.is_settled() && machine.channel(state).offers().next().is_none();
        machine.successors(state, &mut moves);
        for (step, next) in moves.drain(..) {
            match step.transfer {
                Some(transfer) => prospects[index].transfers |= bit(transfer),
                None => predecessors[indices[&next]].push(index),
            }
        }
    }
    let mut changed: Vec<usize> = (0..states.len()).collect();
    while let Some(index) = changed.pop() {
        let Prospect { transfers, rest } = prospects[index];
        for &earlier in &predecessors[index] {
            let known = prospects[earlier];
            let merged =
                Prospect { transfers: known.transfers | transfers, rest: known.rest | rest };
            if merged != known {
                prospects[earlier] = merged;
                changed.push(earlier);
            }
        }
    }
    prospects
}
