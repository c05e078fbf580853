//! One entry of a history.

/// Names one attempt at a transaction. An attempt that starts again takes a new id.
pub type TxId = u64;
/// Names a variable.
pub type VarId = u64;
/// Names a root or a fork, across its attempts.
pub type ParticipantId = u64;
/// Names a write to a variable: any stamp that is unique for that variable. 0 is the initial value.
pub type Value = i64;

/// What an event does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Op {
    /// The transaction starts. Optional: without it, the first other event is the start.
    Begin,
    /// A read.
    Read {
        /// The variable read.
        var: VarId,
        /// The value seen.
        value: Value,
    },
    /// A write.
    Write {
        /// The variable written.
        var: VarId,
        /// The new value.
        value: Value,
    },
    /// From here on two transactions are one, and either id means it.
    Merge {
        /// The other transaction.
        into: TxId,
    },
    /// The transaction commits, and with it all that have merged with it.
    Commit,
    /// The transaction aborts, and with it all that have merged with it.
    Abort,
}

/// One thing that a transaction did.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Event {
    /// The transaction.
    pub tx: TxId,
    /// What it did.
    pub op: Op,
    /// Who did it. Only the timeline uses this.
    pub participant: Option<ParticipantId>,
    /// The isolated step that it belongs to. Only the timeline uses this.
    pub step: Option<u64>,
}

impl Event {
    fn new(tx: TxId, op: Op) -> Self {
        Self { tx, op, participant: None, step: None }
    }

    /// `tx` starts. Record this if a transaction fixes its snapshot before its first access.
    pub fn begin(tx: TxId) -> Self {
        Self::new(tx, Op::Begin)
    }

    /// `tx` reads `value` from `var`.
    pub fn read(tx: TxId, var: VarId, value: Value) -> Self {
        Self::new(tx, Op::Read { var, value })
    }

    /// `tx` writes `value` to `var`.
    pub fn write(tx: TxId, var: VarId, value: Value) -> Self {
        Self::new(tx, Op::Write { var, value })
    }

    /// `tx` merges into `into`.
    pub fn merge(tx: TxId, into: TxId) -> Self {
        Self::new(tx, Op::Merge { into })
    }

    /// `tx` commits. A group of merged transactions has one commit, under any of its ids.
    pub fn commit(tx: TxId) -> Self {
        Self::new(tx, Op::Commit)
    }

    /// `tx` aborts. A group of merged transactions has one abort, under any of its ids.
    pub fn abort(tx: TxId) -> Self {
        Self::new(tx, Op::Abort)
    }

    /// Puts the event in a participant's lane of the timeline.
    #[must_use]
    pub fn by(self, participant: ParticipantId) -> Self {
        Self { participant: Some(participant), ..self }
    }

    /// Puts the event in a step. The timeline boxes a lane's events that have the same step.
    #[must_use]
    pub fn in_step(self, step: u64) -> Self {
        Self { step: Some(step), ..self }
    }
}
