//! The text of `send` and `receive`.

use std::fmt::{self, Display, Formatter};

use super::{OutOfRange, in_range};

/// One of the protocol's two procedures.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Role {
    /// Seven lines.
    Send,
    /// Four lines.
    Receive,
}

/// The shared flags: the receiver may start reading; it has finished reading.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Signal {
    Start,
    Finished,
}

/// A process's own flags, which hold the results of its `cas` instructions.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Register {
    HasLock,
    SignalSet,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Instruction {
    TryLock,
    Unlock,
    WriteData,
    ReadData,
    Raise(Signal),
    TryLower(Signal),
    /// Goes back one line unless the register is set.
    RepeatUnless(Register),
    /// What is left of a removed line, so that the others keep their numbers.
    Skip,
}

impl Display for Instruction {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::TryLock => "cas hl m free id",
            Self::Unlock => "write m free",
            Self::WriteData => "write data x",
            Self::ReadData => "read x data",
            Self::Raise(Signal::Start) => "write sr true",
            Self::Raise(Signal::Finished) => "write fr true",
            Self::TryLower(Signal::Start) => "cas ss sr true false",
            Self::TryLower(Signal::Finished) => "cas ss fr true false",
            Self::RepeatUnless(Register::HasLock) => "go back unless hl",
            Self::RepeatUnless(Register::SignalSet) => "go back unless ss",
            Self::Skip => "(removed)",
        })
    }
}

/// The handshake, whole or with some lines removed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Protocol {
    procedures: [Vec<Instruction>; 2],
}

impl Protocol {
    /// The protocol of the paper's Figure 1.
    pub fn published() -> Protocol {
        use Instruction::*;
        let send = vec![
            TryLock,
            RepeatUnless(Register::HasLock),
            WriteData,
            Raise(Signal::Start),
            TryLower(Signal::Finished),
            RepeatUnless(Register::SignalSet),
            Unlock,
        ];
        let receive = vec![
            TryLower(Signal::Start),
            RepeatUnless(Register::SignalSet),
            ReadData,
            Raise(Signal::Finished),
        ];
        Protocol { procedures: [send, receive] }
    }

    /// The protocol in which `line` of `role`, counted from 1, does nothing.
    ///
    /// # Errors
    /// If there is no such line.
    pub fn without(mut self, role: Role, line: usize) -> Result<Protocol, OutOfRange> {
        let procedure = &mut self.procedures[role as usize];
        let what = if role == Role::Send { "a line of send" } else { "a line of receive" };
        in_range(what, line, 1, procedure.len() as u8)?;
        procedure[line - 1] = Instruction::Skip;
        Ok(self)
    }

    pub(super) fn procedure(&self, role: Role) -> &[Instruction] {
        &self.procedures[role as usize]
    }
}
