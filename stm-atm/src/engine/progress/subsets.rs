//! Divides waiting roots into tangles, and lists the subsets of one that could commit together.
//!
//! Two roots are linked if one has written what the other has touched. A subset is worth trying only
//! if it is connected and has a member that can start on committed state. Roots whose links are not
//! yet known show them when a smaller subset is tried.

use rustc_hash::{FxHashMap, FxHashSet};
use stm_core::seam::VarId;

use crate::engine::state::{RootId, Stamp};

/// Looking at this many links costs about as much as a step.
const LINKS_PER_STEP: u64 = 256;

pub(super) struct Member {
    pub(super) id: RootId,
    pub(super) is_starter: bool,
    pub(super) forks: bool,
    pub(super) changed_at: Stamp,
    pub(super) budget: u64,
    pub(super) footprint: Vec<(VarId, bool)>,
}

/// Members by position, in rising order.
type Subset = Vec<usize>;

/// For each variable, the members that have touched it and whether each has written it.
type Sharers = FxHashMap<VarId, Vec<(usize, bool)>>;

pub(super) struct Tangle {
    /// Oldest first.
    pub(super) members: Vec<Member>,
    pub(super) planned_at: Stamp,
    /// Whether every subset so far was already known to fail.
    pub(super) is_settled: bool,
    sharers: Sharers,
    budget: u64,
    steps: u64,
    links: u64,
    /// The subsets one smaller than those being listed, and how far they have been extended: first
    /// all by members that wait to be enabled, then all by starters.
    smaller: Vec<Subset>,
    extended: usize,
    listed: Vec<Subset>,
    seen: FxHashSet<Subset>,
    /// A subset, and the members still to be added to it one at a time, the next last.
    pending: (Subset, Vec<usize>),
}

fn sharers_of(members: &[Member]) -> Sharers {
    let mut sharers = Sharers::default();
    for (at, member) in members.iter().enumerate() {
        for &(var, written) in &member.footprint {
            sharers.entry(var).or_default().push((at, written));
        }
    }
    sharers
}

impl Tangle {
    /// The tangles that have anything to try, the smallest last. `members` is oldest first.
    pub(super) fn all(members: Vec<Member>, now: Stamp) -> Vec<Self> {
        let mut links = sharers_of(&members);
        links.retain(|_, sharers| sharers.iter().any(|&(_, written)| written));
        let mut unplaced: Vec<Option<Member>> = members.into_iter().map(Some).collect();
        let mut tangles = Vec::new();
        for first in 0..unplaced.len() {
            let mut found: Vec<Member> = Vec::new();
            let mut reached = vec![first];
            while let Some(at) = reached.pop() {
                let Some(member) = unplaced[at].take() else { continue };
                let linked = member.footprint.iter().filter_map(|(var, _)| links.remove(var));
                reached.extend(linked.flatten().map(|(at, _)| at));
                found.push(member);
            }
            if found.iter().any(|member| member.is_starter && (member.forks || found.len() > 1)) {
                found.sort_unstable_by_key(|member| member.id);
                tangles.push(Self::new(found, now));
            }
        }
        tangles.sort_by_key(|tangle| std::cmp::Reverse(tangle.members.len()));
        tangles
    }

    fn new(members: Vec<Member>, planned_at: Stamp) -> Self {
        let starters = (0..members.len()).rev().filter(|&at| members[at].is_starter).collect();
        Self {
            planned_at,
            is_settled: true,
            sharers: sharers_of(&members),
            budget: members.iter().map(|member| member.budget).max().unwrap_or(0),
            steps: 0,
            links: 0,
            smaller: Vec::new(),
            extended: 0,
            listed: Vec::new(),
            seen: FxHashSet::default(),
            pending: (Vec::new(), starters),
            members,
        }
    }

    pub(super) fn spend(&mut self, steps: u64) {
        self.steps += steps;
    }

    pub(super) fn enumeration_cost(&self) -> u64 {
        self.links / LINKS_PER_STEP
    }

    pub(super) fn is_over_budget(&self) -> bool {
        self.steps + self.enumeration_cost() > self.budget
    }

    /// The next subset by size, and when its inputs last changed. A root by itself is one only if it
    /// has forks to put in order.
    pub(super) fn next_subset(&mut self) -> Option<(Vec<RootId>, Stamp)> {
        while !self.is_over_budget() {
            let Some(added) = self.pending.1.pop() else {
                self.extend_next()?;
                continue;
            };
            let mut subset = self.pending.0.clone();
            subset.insert(subset.partition_point(|&at| at < added), added);
            self.links += 8 * subset.len() as u64;
            if !self.seen.insert(subset.clone()) {
                continue;
            }
            let members = subset.iter().map(|&at| &self.members[at]);
            let changed_at = members.clone().map(|member| member.changed_at).max().unwrap_or(0);
            let ids: Vec<RootId> = members.map(|member| member.id).collect();
            self.listed.push(subset);
            if ids.len() > 1 || self.members[added].forks {
                return Some((ids, changed_at));
            }
        }
        None
    }

    /// Moves on to the next smaller subset's neighbours. `None` when there is none.
    fn extend_next(&mut self) -> Option<()> {
        if self.extended == 2 * self.smaller.len() {
            self.smaller = std::mem::take(&mut self.listed);
            self.extended = 0;
            self.seen.clear();
        }
        let subset = self.smaller.get(self.extended.checked_rem(self.smaller.len())?)?.clone();
        let by_starters = self.extended >= self.smaller.len();
        self.extended += 1;
        let mut neighbours = Vec::new();
        for &(var, written) in subset.iter().flat_map(|&at| &self.members[at].footprint) {
            let sharers = &self.sharers[&var];
            self.links += sharers.len() as u64;
            let linked =
                sharers.iter().filter(|&&(_, writes)| written || writes).map(|&(at, _)| at);
            neighbours.extend(linked.filter(|&at| self.members[at].is_starter == by_starters));
        }
        neighbours.sort_unstable_by(|one, other| other.cmp(one));
        neighbours.dedup();
        neighbours.retain(|at| subset.binary_search(at).is_err());
        self.pending = (subset, neighbours);
        Some(())
    }
}
