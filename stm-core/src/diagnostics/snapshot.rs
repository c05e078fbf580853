//! What a monitor sees at one moment.

use std::panic::Location;
use std::time::Duration;

use rustc_hash::FxHashMap;

use super::costs::Rollback;
use crate::raw::slot::VarId;
use crate::sync::Arc;

/// The live transactions of a [`Monitor`](super::Monitor). It prints as text for people, and with
/// `{:#}` adds each one's [`Life`]. The wording may change.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Snapshot {
    /// Oldest first. A transaction that has merged with nobody is a group of one.
    pub groups: Vec<Group>,
}

/// Transactions that have merged, and will commit or abort as one.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Group {
    /// Oldest first.
    pub members: Vec<Transaction>,
    /// The variables that they have claimed, whole or in part.
    pub claims: Vec<Variable>,
    /// What they have written and do not offer, because none of them waits and one is in its own code.
    withheld: Vec<Variable>,
}

/// A transaction that has started and not ended.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Transaction {
    /// Unique in the process, and the same as in `tracing` events.
    pub number: u64,
    /// From [`Options::name`](crate::Options::name).
    pub name: Option<Arc<str>>,
    /// With forks, the most active of their statuses.
    pub status: Status,
    /// The variables that it, or any of its forks, is waiting on.
    pub waits_on: Vec<Variable>,
    /// What keeps it waiting, if that is more than its status says.
    pub holdup: Option<Holdup>,
    /// How the search for partners went, if one has covered it since its inputs last changed.
    pub search: Option<Search>,
    /// `None` if this monitor does not watch it, and shows it only because it has met one that it does.
    pub life: Option<Life>,
}

/// Why a transaction cannot go on. It prints as text for people; the wording may change.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Holdup {
    /// It calls a service whose handlers are all busy.
    FullService {
        /// The service's places, which are named after its endpoint.
        places: Variable,
        /// How many handlers may run at once.
        limit: usize,
    },
    /// It waits for what another has written. That one is in its own code, and so offers nothing.
    WriterOutside {
        /// The writer's [number](Transaction::number).
        writer: u64,
        /// What it has written.
        variable: Variable,
    },
}

/// How a transaction has fared since it started.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Life {
    /// Where it was started in the user's source.
    pub source: &'static Location<'static>,
    /// How long ago.
    pub age: Duration,
    /// How often it has begun its action. That is 1 at first.
    pub attempts: u64,
    /// Why it last had to begin again, if it is an open transaction.
    pub last_rollback: Option<Rollback>,
}

/// What a transaction is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Status {
    /// It is in its own code, or has been woken and not yet polled.
    Running,
    /// It could go on, and is letting another transaction go first.
    GivingWay,
    /// It has retried, and waits for a change.
    Retrying,
    /// It has returned, and waits for the rest of its group.
    Returned,
    /// Its group has nothing left to run, and waits for its resources.
    Sealed,
}

/// How a search for an order in which stuck transactions commit came out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Search {
    /// It tried everything: no set of the waiting transactions can commit.
    Ended,
    /// It ran out of its [budget](crate::Options::search_budget), so it may have missed an order.
    CutShort,
}

/// A variable. Two are equal if they are the same variable.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Variable {
    pub(super) name: Option<Arc<str>>,
    pub(super) id: VarId,
}

impl Snapshot {
    /// Gives a holdup to each transaction that has retried on what another group withholds. The engine
    /// has done so only for those that wait in it, which plain ones do not.
    pub(super) fn new(mut groups: Vec<Group>) -> Self {
        let mut writers = FxHashMap::default();
        for (at, group) in groups.iter().enumerate() {
            let writer = |variable: &Variable| (variable.id, (at, group.members[0].number));
            writers.extend(group.withheld.iter().map(writer));
        }
        for (at, group) in groups.iter_mut().enumerate() {
            let is_waiter = |one: &&mut Transaction| one.status == Status::Retrying;
            for waiter in group.members.iter_mut().filter(is_waiter) {
                let withheld = waiter.waits_on.iter().find_map(|variable| {
                    let &(_, writer) = writers.get(&variable.id).filter(|one| one.0 != at)?;
                    Some(Holdup::WriterOutside { writer, variable: variable.clone() })
                });
                waiter.holdup = waiter.holdup.take().or(withheld);
            }
        }
        Self { groups }
    }

    /// The members of all groups.
    pub fn transactions(&self) -> impl Iterator<Item = &Transaction> {
        self.groups.iter().flat_map(|group| &group.members)
    }
}

impl Group {
    #[doc(hidden)]
    pub fn new(
        mut members: Vec<Transaction>,
        mut claims: Vec<Variable>,
        withheld: Vec<Variable>,
    ) -> Self {
        members.sort_by_key(|member| member.number);
        claims.sort();
        Self { members, claims, withheld }
    }
}

impl Transaction {
    #[doc(hidden)]
    pub fn new(
        number: u64,
        name: Option<Arc<str>>,
        status: Status,
        mut waits_on: Vec<Variable>,
        holdup: Option<Holdup>,
        search: Option<Search>,
    ) -> Self {
        waits_on.sort();
        waits_on.dedup();
        Self { number, name, status, waits_on, holdup, search, life: None }
    }
}

impl crate::raw::slot::Slot {
    /// The variable, for a snapshot.
    pub fn variable(&self) -> Variable {
        Variable::of(self.cell())
    }
}

impl Variable {
    pub(crate) fn of(cell: &crate::raw::cell::Cell) -> Self {
        Self { name: cell.side_if_any().and_then(|side| side.name()), id: VarId(cell.id()) }
    }

    /// Each live variable that `log` has read, once. The log keeps its order.
    pub(crate) fn read_by(log: &mut crate::raw::log::Log) -> Vec<Self> {
        let cells = log.reads_in(0..log.read_count()).filter_map(|(cell, _)| cell.handle());
        let mut variables = Vec::from_iter(cells.map(|handle| Self::of(handle.cell())));
        variables.sort_unstable_by_key(|variable| variable.id);
        variables.dedup_by_key(|variable| variable.id);
        variables
    }

    /// From [`TVar::named`](crate::TVar::named).
    pub fn name(&self) -> Option<&str> {
        self.name.as_deref()
    }
}
