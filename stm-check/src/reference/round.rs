//! Waiting transactions over one committed state, until one group commits or aborts: the paper's
//! Figures 5 to 7.

use std::cell::Cell;
use std::rc::Rc;

use super::budget::Budget;
use super::layout::{Layout, Location};
use super::participant::{Family, Participant, Status};
use super::step::{Exception, Step, Stop};
use crate::explorer::System;
use crate::litmus::{Body, Ending, Isolated, Transaction};

/// A set of merged transactions, named after the lowest of their threads.
type Group = usize;

/// The paper's ⟨P; Θ, ∆, Ψ⟩, but for Θ, which does not change in a round.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct State<'a> {
    /// Sorted, so that the order of earlier moves leaves no trace.
    family: Family<'a>,
    /// The group of each thread's transaction.
    groups: Vec<Group>,
    /// The values in ∆, and those in Θ where nothing is claimed.
    pub(super) memory: Vec<i64>,
    /// The owners in ∆ of the declared variables.
    claims: Vec<Option<Group>>,
}

/// A way for a round to end.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) struct Exit {
    /// The new Θ.
    pub(super) heap: Vec<i64>,
    /// The transactions that ended, by thread. The others start again.
    pub(super) endings: Vec<(usize, Ending)>,
    /// Whether the group that ended held several transactions.
    pub(super) merged: bool,
}

impl Exit {
    pub(super) fn commits(&self) -> bool {
        matches!(self.endings[0].1, Ending::Returned(_))
    }
}

pub(super) struct Round<'a, 'r> {
    pub(super) layout: &'r Layout<'a>,
    pub(super) budget: &'r Budget,
    pub(super) heap: &'r [i64],
    pub(super) waiting: &'r [&'a Transaction],
    /// For each thread, whether its transaction may not merge.
    apart: &'r [bool],
    start: State<'a>,
    /// For each thread, what its plain transaction touched in each way that it can retry on
    /// committed state. An open one has a single way, with nothing in it.
    retried_on: Vec<Vec<Vec<Location>>>,
    /// The ends that plain transactions can reach on committed state. One that cannot also retry
    /// there takes no part in the round.
    pub(super) plain_exits: Vec<Exit>,
    /// Whether any take so far could pick among messages.
    pub(super) has_met_choice: Cell<bool>,
}

impl<'a, 'r> Round<'a, 'r> {
    /// Rule New for each waiting transaction. One that has made no step has claimed nothing, so
    /// starting them all loses no order of arrival.
    pub(super) fn new(
        layout: &'r Layout<'a>,
        budget: &'r Budget,
        heap: &'r [i64],
        waiting: &'r [&'a Transaction],
        apart: &'r [bool],
    ) -> Self {
        let (groups, claims) = ((0..waiting.len()).collect(), vec![None; heap.len()]);
        let start = State { family: Family::new(), groups, memory: heap.to_vec(), claims };
        let (retried_on, plain_exits) = (vec![Vec::new(); waiting.len()], Vec::new());
        let has_met_choice = Cell::new(false);
        let mut round = Self {
            layout,
            budget,
            heap,
            waiting,
            apart,
            start,
            retried_on,
            plain_exits,
            has_met_choice,
        };
        for (thread, transaction) in waiting.iter().enumerate() {
            match &transaction.body {
                Body::Atomic(body) => {
                    round.retried_on[thread].push(Vec::new());
                    Participant::start(thread, body, &mut round.start.family);
                }
                Body::Atomically(_) if !budget.affords(heap.len()) => break,
                Body::Atomically(body) => round.start_plain(thread, body),
            }
        }
        round.start.family.sort();
        round
    }

    fn start_plain(&mut self, thread: usize, body: &'a [Isolated]) {
        let plain = Participant::plain(thread, body);
        for (mut step, end) in self.ways(self.heap, &plain) {
            let ending = match end {
                Ok(()) => Ending::Returned(step.locals.result()),
                Err(Stop::Throw(exception)) => deliver(exception, &step.memory),
                Err(Stop::Retry) => {
                    self.retried_on[thread].push(step.touched);
                    continue;
                }
            };
            step.memory.truncate(self.heap.len());
            let endings = vec![(thread, ending)];
            self.plain_exits.push(Exit { heap: step.memory, endings, merged: false });
        }
        let retries = &mut self.retried_on[thread];
        retries.sort_unstable();
        retries.dedup();
        self.start.family.extend((!retries.is_empty()).then(|| Rc::new(plain)));
    }

    /// Whether there are only plain transactions that need not wait.
    pub(super) fn must_end_at_once(&self) -> bool {
        self.start.family.is_empty()
    }

    pub(super) fn plain_code(&self, thread: usize) -> Option<&'a [Isolated]> {
        if let Body::Atomically(code) = &self.waiting[thread].body { Some(code) } else { None }
    }

    fn ways(
        &self,
        memory: &[i64],
        participant: &Participant<'a>,
    ) -> Vec<(Step<'a, 'r>, Result<(), Stop>)> {
        let Some(code) = participant.next_step() else { return Vec::new() };
        let ways = Step::every_way((self.layout, self.budget), (memory, &participant.locals), code);
        self.has_met_choice.set(self.has_met_choice.get() || ways.len() > 1);
        ways
    }

    /// Rule Isolated, for the participant at `index`: each way that its step can go. One that
    /// retries, or would merge a transaction that is kept apart, is no move.
    pub(super) fn steps(&self, state: &State<'a>, index: usize) -> Vec<Option<State<'a>>> {
        let participant = state.participant(index);
        let mut moves = Vec::new();
        for (step, end) in self.ways(&state.memory, participant) {
            let thrown = match end {
                Ok(()) => None,
                Err(Stop::Throw(exception)) => Some(exception),
                Err(Stop::Retry) => {
                    moves.push(None);
                    continue;
                }
            };
            for earlier in &self.retried_on[participant.thread] {
                // The caller has paid for one state.
                if moves.is_empty() || self.budget.spend(1) && self.budget.affords(state.size()) {
                    moves.push(self.conclude(state, index, (&step, thrown), earlier));
                }
            }
        }
        moves
    }

    fn conclude(
        &self,
        state: &State<'a>,
        index: usize,
        (step, thrown): (&Step<'a, '_>, Option<Exception>),
        retried_on: &[Location],
    ) -> Option<State<'a>> {
        let (family, groups, claims) =
            (state.family.clone(), state.groups.clone(), state.claims.clone());
        let mut next = State { family, groups, memory: step.memory.clone(), claims };
        let mut participant = Rc::unwrap_or_clone(next.family.remove(index));
        for &location in step.touched.iter().chain(retried_on) {
            // One that is kept apart has never merged, so it gives its name to its group.
            let merged = next.claim(location, participant.thread);
            if merged.into_iter().flatten().any(|group| self.apart[group]) {
                return None;
            }
        }
        participant.locals = step.locals.clone();
        participant.resume(thrown, &mut next.family);
        next.family.sort();
        Some(next)
    }

    /// The commits and aborts that `state` allows. Neither is forced: others may first join a
    /// group that has finished, or see the writes of one that has thrown.
    pub(super) fn exits(&self, state: &State<'a>) -> impl Iterator<Item = Exit> {
        let exits = state.family.iter().filter_map(|participant| {
            let (thread, group) = (participant.thread, state.groups[participant.thread]);
            match participant.status {
                Status::Returned(_) if thread == group => self.commit(state, group),
                // Abort1 and Abort2 for the thrower's tree, and Abort3 for the rest of its group.
                Status::Threw(exception) => Some(Exit {
                    heap: self.heap.to_vec(),
                    endings: vec![(thread, deliver(exception, &state.memory))],
                    merged: state.members(group).any(|member| member.thread != thread),
                }),
                _ => None,
            }
        });
        exits.take_while(|exit| self.budget.affords(exit.heap.len()))
    }

    /// Rules Commit and MCastCo.
    fn commit(&self, state: &State<'a>, group: Group) -> Option<Exit> {
        let ending = |member: &Participant| match member.status {
            Status::Returned(result) => Some((member.thread, Ending::Returned(result))),
            _ => None,
        };
        let endings: Vec<_> = state.members(group).map(ending).collect::<Option<_>>()?;
        let value = |at| {
            if state.claims.get(at) == Some(&Some(group)) {
                state.memory[at]
            } else {
                self.heap[at]
            }
        };
        let heap = (0..self.heap.len()).map(value).collect();
        Some(Exit { heap, merged: endings.len() > 1, endings })
    }
}

/// What the caller gets. A leaked variable keeps its value in ∆: `leak` in Figure 7.
fn deliver(exception: Exception, memory: &[i64]) -> Ending {
    match exception {
        Exception::Value(value) => Ending::Threw(value),
        Exception::Leak(location) => Ending::Leaked(location.map_or(0, |at| memory[at])),
    }
}

impl<'a> State<'a> {
    /// Rules Read1 and Write1 for a free location; Read2 and Write2, which merge, for a claimed one.
    /// Gives the two groups that merged.
    fn claim(&mut self, location: Location, thread: usize) -> Option<[Group; 2]> {
        let own = self.groups[thread];
        let holder = *self.claims[location].get_or_insert(own);
        if holder != own {
            let names = self.groups.iter_mut().chain(self.claims.iter_mut().flatten());
            names.filter(|name| **name == own.max(holder)).for_each(|name| *name = own.min(holder));
        }
        (holder != own).then_some([own, holder])
    }

    pub(super) fn participant(&self, index: usize) -> &Participant<'a> {
        &self.family[index]
    }

    /// The indices of the participants that are before a step.
    pub(super) fn steppers(&self) -> impl Iterator<Item = usize> {
        (0..self.family.len()).filter(|&index| self.family[index].next_step().is_some())
    }

    /// The threads that have merged with `thread`, itself included.
    pub(super) fn group_of(&self, thread: usize) -> Vec<usize> {
        (0..self.groups.len()).filter(|&other| self.groups[other] == self.groups[thread]).collect()
    }

    fn members(&self, group: Group) -> impl Iterator<Item = &Participant<'a>> {
        self.family.iter().map(Rc::as_ref).filter(move |member| self.groups[member.thread] == group)
    }

    pub(super) fn size(&self) -> usize {
        self.memory.len() + self.family.iter().map(|member| 1 + member.size()).sum::<usize>()
    }
}

impl<'a> System for Round<'a, '_> {
    type State = State<'a>;
    /// The participant's index, and which of its [ways](Self::steps).
    type Label = (usize, usize);

    fn initial(&self) -> State<'a> {
        self.start.clone()
    }

    fn successors(&self, state: &State<'a>, out: &mut Vec<(Self::Label, State<'a>)>) {
        let size = state.size();
        let turns = (0..state.family.len()).take_while(|_| self.budget.affords(size));
        for index in turns {
            let ways = self.steps(state, index).into_iter().enumerate();
            out.extend(ways.filter_map(|(way, next)| Some(((index, way), next?))));
        }
    }
}
