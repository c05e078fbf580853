//! Interleaves the processes' instructions, and keeps the abstract channel in step with them.

use std::fmt::{self, Display, Formatter};

use super::channel::{Channel, Transfer};
use super::protocol::{Instruction, Protocol, Register, Role};
use super::{OutOfRange, in_range};
use crate::explorer::System;

/// So that a set of pairs of a sender and a receiver fits a `u64`.
pub(super) const MAX_PROCESSES: u8 = 8;
/// So that a value is two digits: its sender, and its position among that sender's values.
const MAX_CALLS: u8 = 9;

/// The processes that share the channel. They are numbered from 1 in each role, and sender 2 sends
/// 21, 22 and so on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Workload {
    senders: u8,
    receivers: u8,
    sends: u8,
    receives: u8,
}

impl Workload {
    /// Each sender calls `send` `sends` times, and each receiver calls `receive` `receives` times.
    /// The totals need not match: those left over wait for ever.
    ///
    /// # Errors
    /// If a role has more than 8 processes, or a process has no calls or more than 9.
    pub fn new(
        senders: usize,
        receivers: usize,
        sends: usize,
        receives: usize,
    ) -> Result<Workload, OutOfRange> {
        Ok(Workload {
            senders: in_range("the number of senders", senders, 0, MAX_PROCESSES)?,
            receivers: in_range("the number of receivers", receivers, 0, MAX_PROCESSES)?,
            sends: in_range("the number of sends", sends, 1, MAX_CALLS)?,
            receives: in_range("the number of receives", receives, 1, MAX_CALLS)?,
        })
    }
}

/// One instruction run by one process.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Step {
    /// Whether the process is a sender or a receiver.
    pub role: Role,
    /// The process's number in its role.
    pub process: usize,
    /// The line of its procedure, counted from 1.
    pub line: usize,
    /// The visible event, if this is the read. Its sender is the holder of the mutex, or 0 if the
    /// mutex is free.
    pub transfer: Option<Transfer>,
    instruction: Instruction,
}

impl Display for Step {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let role = if self.role == Role::Send { 's' } else { 'r' };
        write!(f, "{role}{} {}: {}", self.process, self.line, self.instruction)?;
        self.transfer.map_or(Ok(()), |transfer| write!(f, "    [{transfer}]"))
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
struct Process {
    /// The index of its next instruction.
    next: u8,
    registers: [bool; 2],
    /// Calls from which it has returned.
    returned: u8,
    /// Transfers in which it took part: its state in the abstract channel.
    transferred: u8,
}

const FREE: u8 = 0;

#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct State {
    /// The senders, then the receivers.
    processes: Box<[Process]>,
    /// The number of the sender that holds it, or [`FREE`].
    mutex: u8,
    data: u8,
    signals: [bool; 2],
}

impl State {
    /// Stable by the paper's Definition 6.15: each process is at a first instruction, or done.
    pub(super) fn is_stable(&self) -> bool {
        self.processes.iter().all(|process| process.next == 0)
    }

    /// Each process has returned from exactly the calls in which it met a partner.
    pub(super) fn is_settled(&self) -> bool {
        self.processes.iter().all(|process| process.returned == process.transferred)
    }
}

pub(super) struct Machine<'a> {
    pub(super) protocol: &'a Protocol,
    pub(super) workload: Workload,
}

fn nth_value(sender: u8, earlier: u8) -> u8 {
    10 * sender + earlier + 1
}

impl Machine<'_> {
    /// The role, number and total calls of the process at `index`.
    fn identity(&self, index: usize) -> (Role, u8, u8) {
        match (index as u8).checked_sub(self.workload.senders) {
            None => (Role::Send, index as u8 + 1, self.workload.sends),
            Some(receiver) => (Role::Receive, receiver + 1, self.workload.receives),
        }
    }

    /// The abstract channel after the transfers that led to `state`.
    pub(super) fn channel(&self, state: &State) -> Channel {
        let mut channel = Channel::default();
        for (index, process) in state.processes.iter().enumerate() {
            match self.identity(index) {
                (_, _, calls) if process.transferred >= calls => {}
                (Role::Send, number, _) => {
                    let value = nth_value(number, process.transferred);
                    channel.senders.insert(number.into(), value.into());
                }
                (Role::Receive, number, _) => _ = channel.receivers.insert(number.into()),
            }
        }
        channel
    }

    fn step(&self, before: &State, index: usize) -> Option<(Step, State)> {
        let (role, number, calls) = self.identity(index);
        if before.processes[index].returned == calls {
            return None;
        }
        let mut state = before.clone();
        let process = &mut state.processes[index];
        let procedure = self.protocol.procedure(role);
        let instruction = procedure[usize::from(process.next)];
        process.next += 1;
        let line = process.next.into();
        let mut step = Step { role, process: number.into(), line, transfer: None, instruction };
        match instruction {
            Instruction::TryLock => {
                process.registers[Register::HasLock as usize] = state.mutex == FREE;
                if state.mutex == FREE {
                    state.mutex = number;
                }
            }
            Instruction::Unlock => state.mutex = FREE,
            Instruction::WriteData => state.data = nth_value(number, process.returned),
            Instruction::ReadData => {
                let (sender, value) = (state.mutex.into(), state.data.into());
                step.transfer = Some(Transfer { sender, receiver: number.into(), value });
                process.transferred += 1;
            }
            Instruction::Raise(signal) => state.signals[signal as usize] = true,
            Instruction::TryLower(signal) => {
                let was_raised = std::mem::take(&mut state.signals[signal as usize]);
                process.registers[Register::SignalSet as usize] = was_raised;
            }
            Instruction::RepeatUnless(register) if !process.registers[register as usize] => {
                process.next -= 2;
            }
            Instruction::RepeatUnless(_) | Instruction::Skip => {}
        }
        if usize::from(process.next) == procedure.len() {
            process.next = 0;
            process.returned += 1;
        }
        if let Some(sender) = step.transfer.and_then(|transfer| transfer.sender.checked_sub(1)) {
            state.processes[sender].transferred += 1;
        }
        Some((step, state))
    }
}

impl System for Machine<'_> {
    type State = State;
    type Label = Step;

    fn initial(&self) -> State {
        let count = self.workload.senders + self.workload.receivers;
        let processes = vec![Process::default(); count.into()].into();
        State { processes, mutex: FREE, data: 0, signals: [false; 2] }
    }

    fn successors(&self, state: &State, out: &mut Vec<(Step, State)>) {
        out.extend((0..state.processes.len()).filter_map(|index| self.step(state, index)));
    }
}
