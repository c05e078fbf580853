//! Fires one transition at a time, in an order that depends only on the net and a seed.
//!
//! Loops cannot be repeated so, even on one thread: the engine passes over a slow waiter by the clock.

use std::collections::HashMap;

use fastrand::Rng;
use stm_atm::atomic_with;

use crate::net::{Condition, Net};
use crate::race::Race;

/// What can be drawn. Those who wait for one condition share a lot, so a token that thousands want
/// costs no more than any other.
#[derive(Clone, Copy)]
enum Lot {
    Transition(usize),
    Waiters(usize),
}

/// Every transition is a lot or waits for a condition. Waiters whose condition is met have a lot.
struct Urn<'a> {
    net: &'a Net,
    /// The urn's own copy, which is right because nobody else fires.
    marking: Vec<u64>,
    rng: Rng,
    lots: Vec<Lot>,
    /// Transitions that ask the same of a place share one.
    conditions: Vec<Condition>,
    /// By transition, indices into `conditions`.
    needs: Vec<Vec<usize>>,
    /// By place, indices into `conditions`.
    concerns: Vec<Vec<usize>>,
    /// By condition, as is `has_lot`.
    waiters: Vec<Vec<usize>>,
    has_lot: Vec<bool>,
}

/// Returns when the race stops or the marking is dead.
pub(crate) fn keep_drawing(race: &Race, seed: u64) {
    let mut urn = Urn::new(&race.net, seed);
    while let Some(index) = urn.draw() {
        race.record(index, atomic_with(race.options(index), race.action(index)));
        if race.stop.is_cancelled() {
            return;
        }
        urn.note_firing(index);
    }
}

impl Urn<'_> {
    fn new(net: &Net, seed: u64) -> Urn<'_> {
        let (mut conditions, mut known) = (Vec::new(), HashMap::new());
        let mut concerns = vec![Vec::new(); net.places.len()];
        let mut index_of = |condition: Condition| {
            *known.entry(condition).or_insert_with(|| {
                concerns[condition.place].push(conditions.len());
                conditions.push(condition);
                conditions.len() - 1
            })
        };
        let needs = net.transitions.iter().map(|one| one.conditions().map(&mut index_of).collect());
        Urn {
            net,
            marking: net.initial_marking(),
            rng: Rng::with_seed(seed),
            lots: (0..net.transitions.len()).map(Lot::Transition).collect(),
            needs: needs.collect(),
            concerns,
            waiters: vec![Vec::new(); conditions.len()],
            has_lot: vec![false; conditions.len()],
            conditions,
        }
    }

    fn is_met(&self, need: usize) -> bool {
        self.conditions[need].is_met(&self.marking)
    }

    /// An enabled transition, if there is one.
    fn draw(&mut self) -> Option<usize> {
        loop {
            let index = match take_any(&mut self.lots, &mut self.rng)? {
                Lot::Transition(index) => index,
                Lot::Waiters(need) => {
                    self.has_lot[need] = false;
                    let Some(index) = take_any(&mut self.waiters[need], &mut self.rng) else {
                        continue;
                    };
                    self.offer(need);
                    index
                }
            };
            match self.needs[index].iter().find(|&&need| !self.is_met(need)) {
                Some(&need) => self.waiters[need].push(index),
                None => {
                    self.lots.push(Lot::Transition(index));
                    return Some(index);
                }
            }
        }
    }

    fn note_firing(&mut self, index: usize) {
        let transition = &self.net.transitions[index];
        transition.fire(&mut self.marking);
        let moved = transition.inputs.iter().chain(&transition.outputs).map(|flow| flow.place);
        for place in moved.chain(transition.resets.iter().copied()) {
            for at in 0..self.concerns[place].len() {
                self.offer(self.concerns[place][at]);
            }
        }
    }

    /// Gives the waiters for a condition a lot, if they are owed one.
    fn offer(&mut self, need: usize) {
        let lack_one = !self.has_lot[need] && !self.waiters[need].is_empty();
        if lack_one && self.is_met(need) {
            self.has_lot[need] = true;
            self.lots.push(Lot::Waiters(need));
        }
    }
}

fn take_any<T>(items: &mut Vec<T>, rng: &mut Rng) -> Option<T> {
    // Drawing a `usize` would give other runs on 32-bit machines.
    (!items.is_empty()).then(|| items.swap_remove(rng.u64(..items.len() as u64) as usize))
}
