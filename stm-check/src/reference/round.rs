//! Waiting transactions over one committed state, until one group commits or aborts: the paper's
//! Figures 5 to 7.

use std::rc::Rc;

use super::budget::Budget;
use super::participant::{Family, Participant, Status};
use super::step::{Exception, Layout, Location, Step, Stop};
use crate::explorer::System;
use crate::litmus::{Body, Ending};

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
    memory: Vec<i64>,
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

pub(super) struct Round<'a, 'r> {
    layout: &'r Layout<'a>,
    budget: &'r Budget,
    heap: &'r [i64],
    start: State<'a>,
    /// For each thread, what its plain transaction touched before it retried on committed state.
    retried_on: Vec<Vec<Location>>,
    /// The ends of the plain transactions that need not wait, and so take no part in the round.
    pub(super) plain_exits: Vec<Exit>,
}

impl<'a, 'r> Round<'a, 'r> {
    /// Rule New for each waiting transaction. One that has made no step has claimed nothing, so
    /// starting them all loses no order of arrival.
    pub(super) fn new(
        layout: &'r Layout<'a>,
        budget: &'r Budget,
        heap: &'r [i64],
        waiting: &[&'a Body],
    ) -> Self {
        let mut retried_on = vec![Vec::new(); waiting.len()];
        let (mut family, mut plain_exits) = (Family::new(), Vec::new());
        for (thread, body) in waiting.iter().enumerate() {
            match body {
                Body::Atomic(body) => Participant::start(thread, body, &mut family),
                Body::Atomically(_) if !budget.affords(heap.len()) => break,
                Body::Atomically(body) => {
                    let mut step = Step::new(layout, heap.to_vec(), Rc::default());
                    let ending = match step.attempt(body) {
                        Ok(()) => Ending::Returned(step.locals.result()),
                        Err(Stop::Throw(exception)) => deliver(exception, &step.memory),
                        Err(Stop::Retry) => {
                            retried_on[thread] = step.touched;
                            family.push(Rc::new(Participant::plain(thread, body)));
                            continue;
                        }
                    };
                    step.memory.truncate(heap.len());
                    let endings = vec![(thread, ending)];
                    plain_exits.push(Exit { heap: step.memory, endings, merged: false });
                }
            }
        }
        family.sort();
        let (groups, claims) = ((0..waiting.len()).collect(), vec![None; heap.len()]);
        let start = State { family, groups, memory: heap.to_vec(), claims };
        Self { layout, budget, heap, start, retried_on, plain_exits }
    }

    /// Rule Isolated, for the participant at `index`. A step that retries is no move.
    fn step(&self, state: &State<'a>, index: usize) -> Option<State<'a>> {
        let participant = &*state.family[index];
        let Status::Before(code) = &participant.status else { return None };
        let mut step = Step::new(self.layout, state.memory.clone(), participant.locals.clone());
        let thrown = match step.attempt(code.0) {
            Ok(()) => None,
            Err(Stop::Throw(exception)) => Some(exception),
            Err(Stop::Retry) => return None,
        };
        let (family, groups, claims) =
            (state.family.clone(), state.groups.clone(), state.claims.clone());
        let mut next = State { family, groups, memory: step.memory, claims };
        for &location in step.touched.iter().chain(&self.retried_on[participant.thread]) {
            next.claim(location, participant.thread);
        }
        let mut participant = Rc::unwrap_or_clone(next.family.remove(index));
        participant.locals = step.locals;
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
    fn claim(&mut self, location: Location, thread: usize) {
        let own = self.groups[thread];
        let holder = *self.claims[location].get_or_insert(own);
        if holder != own {
            let names = self.groups.iter_mut().chain(self.claims.iter_mut().flatten());
            names.filter(|name| **name == own.max(holder)).for_each(|name| *name = own.min(holder));
        }
    }

    fn members(&self, group: Group) -> impl Iterator<Item = &Participant<'a>> {
        self.family.iter().map(Rc::as_ref).filter(move |member| self.groups[member.thread] == group)
    }

    fn size(&self) -> usize {
        self.memory.len() + self.family.iter().map(|member| 1 + member.size()).sum::<usize>()
    }
}

impl<'a> System for Round<'a, '_> {
    type State = State<'a>;
    type Label = ();

    fn initial(&self) -> State<'a> {
        self.start.clone()
    }

    fn successors(&self, state: &State<'a>, out: &mut Vec<((), State<'a>)>) {
        let size = state.size();
        let turns = (0..state.family.len()).take_while(|_| self.budget.affords(size));
        out.extend(turns.filter_map(|index| self.step(state, index)).map(|next| ((), next)));
    }
}
