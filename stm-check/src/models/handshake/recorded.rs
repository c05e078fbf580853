//! Holds a recorded run of a real channel to the abstract one.

use std::collections::{BTreeMap, HashMap};

use super::channel::{Channel, Transfer};

/// The start or the end of a call on a channel. A process has one call at a time, and may both
/// send and receive.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// `Send(process, value)`: a send is about to start. No value may be offered twice.
    Send(usize, u64),
    /// `Sent(process)`: its send has returned.
    Sent(usize),
    /// `Receive(process)`: a receive is about to start.
    Receive(usize),
    /// `Received(process, value)`: its receive has returned the value.
    Received(usize, u64),
    /// `GaveUp(process)`: its call has ended with no effect, as on a timeout.
    GaveUp(usize),
}

/// Why a recorded run is no run of the abstract channel. Each `at` is an index into the record.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RunViolation {
    /// The fault is the recorder's.
    #[error("event {at} overlaps a call of its process, ends none, or offers a value again")]
    Malformed {
        /// The event that does not fit.
        at: usize,
    },
    /// A value was lost, invented, duplicated or buffered.
    #[error("the call that returns at event {at} met no partner while it ran")]
    NoPartner {
        /// The return.
        at: usize,
    },
    /// A call had an effect, but gave up or never returned.
    #[error("the call that starts at event {at} met a partner, but did not return")]
    NoReturn {
        /// The start of the call.
        at: usize,
    },
    /// A sender and a receiver both wait for ever.
    #[error("the run came to rest refusing [{0}]")]
    Refusal(Transfer),
}

/// Checks a run of a channel that should be synchronous, and gives its trace of transfers.
///
/// `events` is in the order of real time, and ends at rest: a call that has not ended never will.
/// Log each start before the call and each end after it; a late or early entry can then hide a
/// fault, but cannot invent one.
///
/// # Errors
/// If a call returns without a partner whose call overlaps it, if only one of a pair returns, or if
/// a sender and a receiver are both left waiting.
pub fn check_run(events: &[Event]) -> Result<Vec<Transfer>, RunViolation> {
    let calls = Calls::of(events)?;
    let mut channel = Channel::default();
    // For each process, the start of its present or last call.
    let mut starts = HashMap::new();
    // The processes that have met a partner and not yet returned, with the start of that call.
    let mut met = BTreeMap::new();
    let mut trace = Vec::new();
    for (at, &event) in events.iter().enumerate() {
        let (process, value) = match event {
            Event::Send(process, value) => {
                channel.senders.insert(process, value);
                starts.insert(process, at);
                continue;
            }
            Event::Receive(process) => {
                channel.receivers.insert(process);
                starts.insert(process, at);
                continue;
            }
            Event::GaveUp(process) => match met.get(&process) {
                Some(&at) => return Err(RunViolation::NoReturn { at }),
                None => {
                    channel.senders.remove(&process);
                    channel.receivers.remove(&process);
                    continue;
                }
            },
            Event::Sent(process) => (process, channel.senders.get(&process).copied()),
            Event::Received(process, value) => (process, Some(value)),
        };
        // The transfer is placed as late as it can be: at the first of the two returns.
        if !met.contains_key(&process) {
            let transfer = value.and_then(|value| {
                let (&sender, &(receiver, start)) =
                    calls.senders.get(&value).zip(calls.receivers.get(&value))?;
                let transfer = Transfer { sender, receiver, value };
                let is_ours = process == sender || process == receiver;
                (is_ours && starts.get(&receiver) == Some(&start)).then_some(transfer)
            });
            let transfer = transfer.filter(|&transfer| channel.allows(transfer));
            let transfer = transfer.ok_or(RunViolation::NoPartner { at })?;
            channel.senders.remove(&transfer.sender);
            channel.receivers.remove(&transfer.receiver);
            met.extend([transfer.sender, transfer.receiver].map(|party| (party, starts[&party])));
            trace.push(transfer);
        }
        met.remove(&process);
    }
    if let Some(&at) = met.values().min() {
        return Err(RunViolation::NoReturn { at });
    }
    channel.offers().next().map_or(Ok(trace), |offer| Err(RunViolation::Refusal(offer)))
}

/// Who handled each value, in a record that is well formed.
#[derive(Default)]
struct Calls {
    senders: HashMap<u64, usize>,
    /// The first process to return the value, and the start of that call.
    receivers: HashMap<u64, (usize, usize)>,
}

impl Calls {
    fn of(events: &[Event]) -> Result<Calls, RunViolation> {
        let mut calls = Calls::default();
        let mut open = HashMap::new();
        for (at, &event) in events.iter().enumerate() {
            let fits = match event {
                Event::Send(process, value) => {
                    open.insert(process, at).is_none()
                        && calls.senders.insert(value, process).is_none()
                }
                Event::Receive(process) => open.insert(process, at).is_none(),
                Event::Sent(process) => open
                    .remove(&process)
                    .is_some_and(|start| matches!(events[start], Event::Send(..))),
                Event::Received(process, value) => open.remove(&process).is_some_and(|start| {
                    calls.receivers.entry(value).or_insert((process, start));
                    matches!(events[start], Event::Receive(_))
                }),
                Event::GaveUp(process) => open.remove(&process).is_some(),
            };
            if !fits {
                return Err(RunViolation::Malformed { at });
            }
        }
        Ok(calls)
    }
}
