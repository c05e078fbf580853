//! The exact search: every subset of a tangle, by size, in [every order](super::orders).
//!
//! The members of a subset are merged before they start, so each sees all that the others write. Smaller
//! subsets come first, so nobody is part of a commit that could do without it.

use std::cmp::Reverse;

use stm_core::diagnostics::{Cause, Search};

use super::case::Case;
use super::orders::{Choice, Orders, Who};
use super::{QUIET, Round};
use crate::engine::{GroupId, Knowledge, Pass, Reason, State, TransactionId, Trial};

/// Goes through the subsets of a case's members, which are given by their positions.
pub(super) struct Subsets {
    current: Vec<usize>,
    /// The members before this position have not been searched. Subsets without any of them have failed.
    new: usize,
    /// Those that can get stuck in more than one way, or of which it is not known where they do.
    tried_alone: Vec<bool>,
    budget: u64,
}

impl Subsets {
    /// Moves on to the next subset of so many members. False if there is none.
    fn advance(&mut self, members: usize) -> bool {
        let size = self.current.len();
        match (0..size).rfind(|&at| self.current[at] + size - at < members) {
            Some(at) if at > 0 || self.current[0] + 1 < self.new => {
                let first = self.current[at] + 1;
                self.current.splice(at.., first..first + size - at);
            }
            _ => self.current = (0..=size).collect(),
        }
        self.current.len() <= members && self.new > 0
    }
}

impl Round<'_> {
    /// Begins a search of the stuck group's tangle, or waits until that has been undisturbed for long enough.
    pub(super) fn search(&mut self, id: GroupId) {
        let (own, since) = (self.members(id), self.progress_time(id));
        let not_before = self.engine.file_mut(own[0]).not_before[1];
        if !self.has_come(id, not_before.max(since.saturating_add(self.quiet_for(id)))) {
            return;
        }
        let (groups, running) = self.tangle(&[id]);
        let absent: Vec<_> = running.into_iter().flat_map(|group| self.members(group)).collect();
        let is_complete = absent.into_iter().filter(|&one| !self.is_given_up(one, id)).count() == 0;
        let mut members: Vec<_> = groups.iter().flat_map(|&group| self.members(group)).collect();
        let mut start = members
            .iter()
            .filter_map(|&one| self.engine.file(one))
            .map(|file| file.not_before[1])
            .max()
            .unwrap_or_default();
        for &group in &groups {
            // Everyone goes first, and each taker tries the other givers, before anyone is tried together.
            let is_pending = self.case_of(group).is_some()
                || self.wants_fresh_giver(group)
                || self.engine.groups[group].queued == 0
                    && (self.has_other_giver(group) || self.deserves_restart(group))
                || self.engine.groups[group].queued > 0
                    && self.knowledge_of(group) == Knowledge::Untried;
            // It may have come to rest before there was anything left to try for it.
            if is_pending && self.engine.groups[group].is_resting {
                self.engine.put_on_agenda(group);
            }
            let since = if is_pending { self.now } else { self.progress_time(group) };
            start = start.max(since.saturating_add(self.quiet_for(group)));
        }
        if !self.has_come(id, if is_complete { start } else { start.max(self.now + QUIET) }) {
            // The others need not each find that out.
            let start = start.max(self.now + super::TICK);
            return members.into_iter().for_each(|one| {
                self.engine.transactions[one]
                    .file
                    .iter_mut()
                    .for_each(|file| file.not_before[1] = start)
            });
        }
        let has_branched: Vec<_> = members
            .iter()
            .copied()
            .filter(|&one| self.engine.transactions[one].has_branched)
            .collect();
        let profiles = members.iter().map(|&one| self.engine.root_of(one).handle.profile());
        let budget = profiles.map(|profile| profile.search_budget).max().unwrap_or(0);
        if budget == 0 {
            return self.give_up(&groups);
        }
        for &group in &groups {
            let is_merged = self.engine.groups[group].members.len() > 1;
            if self.engine.groups[group].queued == 0 {
                self.mark(group);
            }
            for member in self.members(group) {
                let file = self.engine.file_mut(member);
                (file.is_tracked, file.vain_evictions) =
                    (true, file.vain_evictions + u32::from(is_merged));
            }
        }
        // Those who wait where few others have been come first, since they have the fewest partners to try.
        // Among equals the newest do, since whatever has become possible involves one of them.
        members.sort_by_cached_key(|&one| {
            let age = self.engine.file(one).and_then(|file| file.age);
            let age = age.unwrap_or(self.engine.transactions[one].rank);
            (self.engine.knowledge(one) == Knowledge::Searched, self.company(one), Reverse(age))
        });
        let new = members.partition_point(|&one| self.engine.knowledge(one) < Knowledge::Searched);
        let is_unknown = |one| self.engine.file(one).is_none_or(|file| file.steps_alone.is_none());
        let tried_alone =
            members.iter().map(|&one| is_unknown(one) || has_branched.contains(&one)).collect();
        let search = Some(Box::new((
            Subsets { current: Vec::new(), new, tried_alone, budget },
            Orders::default(),
        )));
        let case = self.supervisor.cases.insert(Case {
            members: members.clone(),
            trial: (id, 0),
            cost: 0,
            hushes: false,
            search,
        });
        members.iter().for_each(|&member| self.engine.file_mut(member).case = Some(case));

        self.next_subset(case);
    }

    /// There is no budget for a search. The members of merged groups still run once more, to be tracked.
    fn give_up(&mut self, groups: &[GroupId]) {
        for &group in groups {
            if self.engine.groups[group].queued == 0 {
                self.mark(group);
            }
            let is_known = self.knowledge_of(group) > Knowledge::Untried;
            for member in self.members(group) {
                let file = self.engine.file_mut(member);
                (file.is_tracked, file.knowledge, file.search) =
                    (true, Knowledge::Searched, Some(Search::CutShort));
            }
            match is_known {
                true => self.next.push_back(group),
                false => self
                    .engine
                    .roll_back(group, Reason { cause: Cause::Rearranged, by: None, at: None }),
            }
        }
    }

    fn bench_all(&mut self, id: GroupId) {
        let members = self.members(id);
        self.engine.roll_back(id, Reason { cause: Cause::Rearranged, by: None, at: None });
        members.into_iter().for_each(|member| self.bench(member, self.now));
    }

    fn parts(&mut self, case: usize) -> &mut (Subsets, Orders) {
        self.supervisor.cases[case].search.as_mut().expect("the case is a search")
    }

    fn subset(&self, case: usize) -> Vec<TransactionId> {
        let case = &self.supervisor.cases[case];
        case.search
            .iter()
            .flat_map(|search| &search.0.current)
            .map(|&at| case.members[at])
            .collect()
    }

    /// Counts a step against the budget. Trying each member alone once is free. False if it is spent.
    fn spend(&mut self, case: usize) -> bool {
        self.supervisor.cases[case].cost = self.supervisor.cases[case].cost.saturating_add(1);
        let (subsets, orders) = self.parts(case);
        let is_free = subsets.current.len() == 1 && orders.is_first();
        is_free || subsets.budget.checked_sub(1).map(|left| subsets.budget = left).is_some()
    }

    fn next_subset(&mut self, case: usize) {
        let count = self.supervisor.cases[case].members.len();
        while self.parts(case).0.advance(count) {
            self.parts(case).1 = Orders::default();
            let subset = self.subset(case);
            let subsets = &self.parts(case).0;
            let is_worth_it = match subsets.current[..] {
                [only] => subsets.tried_alone[only],
                _ => self.can_cooperate(&subset),
            };
            if is_worth_it {
                return self.start_trial(case);
            } else if subset.len() > 1 && !self.spend(case) {
                return self.end_search(case, Search::CutShort);
            }
        }
        self.end_search(case, Search::Ended);
    }

    /// Whether they may all merge, and are connected. Otherwise the smaller subsets have shown all there is.
    fn can_cooperate(&self, subset: &[TransactionId]) -> bool {
        let (mut reached, mut rest) = (vec![subset[0]], subset[1..].to_vec());
        while let Some(one) = reached.pop() {
            reached.extend(rest.extract_if(.., |other| self.are_adjacent(one, *other)));
        }
        rest.is_empty()
            && subset.iter().all(|&one| !self.engine.root_of(one).handle.profile().is_alone)
    }

    fn start_trial(&mut self, case: usize) {
        let subset = self.subset(case);
        // Nobody is disturbed until there is something to try.
        if self.supervisor.cases[case].trial.1 == 0 {
            for member in self.supervisor.cases[case].members.clone() {
                if self.engine.root_of(member).state != State::Benched {
                    self.bench_all(self.engine.transactions[member].group);
                }
            }
        }
        subset.iter().for_each(|&member| self.unbench(member));
        let groups: Vec<_> =
            subset.iter().map(|&member| self.engine.transactions[member].group).collect();
        let id = groups
            .into_iter()
            .reduce(|one, other| self.engine.merge(one, other))
            .expect("a subset is not empty");
        self.set_trial(case, id, Trial::Gated);
        subset[1..].iter().for_each(|&member| self.engine.count_merge(member, subset.len()));
        let stamp = self.engine.stamp;
        self.parts(case).1.start_run(stamp);
        self.engine.put_on_agenda(id);
    }

    /// Every participant of the trial is at a step, waits, or has ended.
    pub(super) fn advance_search(&mut self, case: usize, id: GroupId) {
        let subset = self.subset(case);
        if subset.len() > 1
            && subset.iter().all(|&member| self.is_past(member))
            && self.release_exception(id)
        {
            return;
        }
        let mut gated = Vec::new();
        for (position, &member) in subset.iter().enumerate() {
            for one in self.engine.transactions[member].participants().collect::<Vec<_>>() {
                let participant = &mut self.engine.participants[one];
                // One that queues for its own group has been refused, as one that retries has.
                participant.script_mut().pass = None;
                if participant.state == State::Gated {
                    gated.push((
                        Who { member: position, path: participant.script_mut().path.clone() },
                        one,
                    ));
                }
            }
        }
        gated.sort();
        let is_first = self.parts(case).1.is_first();
        match self.parts(case).1.choose(gated.iter().map(|one| &one.0)) {
            Choice::Step(_) if !self.spend(case) => self.end_search(case, Search::CutShort),
            Choice::Step(position) => self.engine.give_pass(gated[position].1, Pass::Any),
            chosen => {
                if subset.len() == 1 && is_first {
                    self.mark(id);
                }
                self.bench_all(id);
                if matches!(chosen, Choice::Again) {
                    self.start_trial(case)
                } else {
                    self.next_subset(case)
                }
            }
        }
    }

    fn end_search(&mut self, case: usize, search: Search) {
        // The trials may have touched what others wait for. Those are then searched with them.
        let members = &self.supervisor.cases[case].members;
        let mut groups: Vec<_> =
            members.iter().map(|&member| self.engine.transactions[member].group).collect();
        groups.sort_unstable();
        groups.dedup();
        let (stuck, absent) = self.tangle(&groups);
        let has_grown = stuck.len() > groups.len();
        for member in absent.into_iter().flat_map(|group| self.members(group)).collect::<Vec<_>>() {
            self.leave_out(member);
        }
        self.close_case(case, (!has_grown).then_some((Knowledge::Searched, Some(search))));
    }
}
