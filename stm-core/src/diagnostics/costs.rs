//! Why transactions are rolled back, and which variables cost them most.

use std::fmt::{self, Display};
use std::time::Duration;

use rustc_hash::FxHashMap;

use super::snapshot::Variable;
use crate::raw::slot::VarId;
use crate::sync::Arc;

/// When a monitor has costs for this many variables, it forgets the cheaper half.
const MOST_SPOTS: usize = 2048;

/// Why an open transaction had to start again. It prints as text for people; the wording may change.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Rollback {
    /// What happened.
    pub cause: Cause,
    /// The [number](super::Transaction::number) of the transaction that did it or that it was done for.
    /// A plain writer has none.
    pub by: Option<u64>,
    /// The variable that it was about, if it was about one.
    pub variable: Option<Variable>,
}

/// What made a group start again.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Cause {
    /// A member threw or panicked, or its resource refused.
    PartnerFailed,
    /// A member timed out, was cancelled or was dropped.
    PartnerLeft,
    /// Another transaction committed to one of its claims.
    Overwritten,
    /// It was stuck, and another transaction needed one of its claims.
    Displaced,
    /// It was the youngest on a cycle of transactions that each queued for the next.
    Deadlock,
    /// It kept others waiting beyond its [patience](crate::Options::patience).
    Overran,
    /// It could not commit as it was, so its members were tried apart or in another order.
    Rearranged,
    /// A service stopped while its handler was running for a member.
    Recalled,
}

impl Rollback {
    #[doc(hidden)]
    pub fn new(cause: Cause, by: Option<u64>, variable: Option<Variable>) -> Self {
        Self { cause, by, variable }
    }
}

impl Display for Rollback {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let who = self.by.map_or("another".to_owned(), |number| format!("#{number}"));
        let what = self.variable.as_ref().map_or("a claim".to_owned(), Variable::to_string);
        match self.cause {
            Cause::PartnerFailed => write!(f, "its partner {who} failed"),
            Cause::PartnerLeft => write!(f, "its partner {who} timed out or was cancelled"),
            Cause::Overwritten => write!(f, "{who} committed to {what}"),
            Cause::Displaced => write!(f, "{who} needed {what}"),
            Cause::Deadlock => write!(f, "a cycle was broken, in which {who} queued for {what}"),
            Cause::Overran => write!(f, "its group held {what} beyond its patience"),
            Cause::Recalled => {
                write!(f, "a service stopped in the middle of its call")
            }
            Cause::Rearranged => write!(f, "its group was stuck, and was tried in another way"),
        }
    }
}

/// What the claims on a variable have cost, from [`Monitor::hot_spots`](super::Monitor::hot_spots).
/// Variables that have one name count as one. It prints as a sentence; the wording may change.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct HotSpot {
    /// The variable, or one of those with its name.
    pub variable: Variable,
    /// How many transactions have had to wait for another's claim on it.
    pub waiters: u64,
    /// For how long, in all.
    pub waited: Duration,
    /// How often a transaction was rolled back over it.
    pub rollbacks: u64,
    /// The time that those attempts had taken, in all.
    pub lost: Duration,
}

impl Display for HotSpot {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { variable, waiters, waited, rollbacks, lost } = self;
        let plural = |count: &u64| if *count == 1 { "" } else { "s" };
        write!(
            f,
            "{variable} made {waiters} transaction{} wait, {waited:.1?} in all",
            plural(waiters)
        )?;
        if *rollbacks > 0 {
            write!(
                f,
                ", and caused {rollbacks} rollback{}, which lost {lost:.1?}",
                plural(rollbacks)
            )?;
        }
        Ok(())
    }
}

/// Tells hot spots apart.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) enum Key {
    Named(Arc<str>),
    Unnamed(VarId),
}

impl Key {
    pub(super) fn of(variable: &Variable) -> Self {
        variable.name.clone().map_or(Self::Unnamed(variable.id), Self::Named)
    }
}

#[derive(Clone, Default)]
pub(super) struct Costs(FxHashMap<Key, HotSpot>);

impl Costs {
    pub(super) fn of(&mut self, variable: &Variable) -> &mut HotSpot {
        if self.0.len() >= MOST_SPOTS {
            let dearer = std::mem::take(self).ranked().into_iter().take(MOST_SPOTS / 2);
            self.0 = dearer.map(|spot| (Key::of(&spot.variable), spot)).collect();
        }
        self.0.entry(Key::of(variable)).or_insert_with(|| {
            let (waited, lost) = Default::default();
            HotSpot { variable: variable.clone(), waiters: 0, waited, rollbacks: 0, lost }
        })
    }

    /// Dearest first.
    pub(super) fn ranked(self) -> Vec<HotSpot> {
        let mut spots: Vec<_> = self.0.into_values().collect();
        let cost = |spot: &HotSpot| (spot.waited + spot.lost, spot.waiters + spot.rollbacks);
        spots.sort_by(|a, b| cost(b).cmp(&cost(a)).then_with(|| a.variable.cmp(&b.variable)));
        spots
    }
}
