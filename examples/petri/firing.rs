//! A transition as an open transaction, as in the paper's Example 2.2: each place is a semaphore,
//! and a firing takes each input and then puts each output, in steps of their own.

use std::collections::HashMap;

use stm_atm::containers::{Line, Semaphore};
use stm_atm::{Atm, Step, TVar, Tx, atomically};

use crate::net::{Condition, Flow, Net, Transition};

/// The tokens of a net under way.
pub(crate) struct Places(Vec<Semaphore>);

/// How one transition fires.
pub(crate) struct Firing {
    /// Each is taken in a step of its own, and held while the firing waits for the next.
    inputs: Vec<Tokens>,
    /// These are taken last, in one step, so the firing holds none of them while it waits.
    contested: Vec<Tokens>,
    outputs: Vec<Tokens>,
    /// Only a transition with special arcs or a capacity to respect has tests and resets.
    tests: Vec<Test>,
    resets: Vec<Semaphore>,
}

/// Which inputs a firing holds while it waits for another.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Holding {
    /// Any, as in the paper. If a rival needs one, the engine rolls the holder back, but only after
    /// some milliseconds: it cannot know that no partner is about to come.
    AnyInput,
    /// Only those that no other transition takes, tests or empties.
    Uncontested,
}

struct Tokens {
    place: Semaphore,
    weight: usize,
}

/// Those who wait for one condition share a line, so a change wakes one of them and not all.
#[derive(Clone)]
struct Test {
    condition: Condition,
    place: Semaphore,
    line: Line,
}

impl Firing {
    /// The firing as one transaction.
    ///
    /// With a `clock`, it gives its number in the firing sequence. That is drawn after the takes and
    /// before the puts, so even within a merged group a token's giver comes before its taker.
    pub(crate) fn action<'a>(&'a self, clock: Option<&'a TVar<u64>>) -> Atm<'a, Option<u64>> {
        Atm::new(async move |cx| {
            let mut next = 0;
            if self.must_be_alone() {
                return cx.isolated(|tx| self.fire_at_once(tx, &mut next, clock)).await;
            }
            for input in &self.inputs {
                cx.isolated(|tx| input.take(tx)).await?;
            }
            if !self.contested.is_empty() {
                cx.isolated(|tx| pass_all(&self.contested, &mut next, |one| one.take(tx))).await?;
            }
            let number = match clock {
                Some(clock) => Some(cx.isolated(|tx| tick(tx, clock)).await?),
                None => None,
            };
            for output in &self.outputs {
                cx.isolated(|tx| output.put(tx)).await?;
            }
            Ok(number)
        })
    }

    /// A partner may be halfway through its own firing, with a token taken and not yet put, so a
    /// transition that tests or empties a place must not merge with one.
    pub(crate) fn must_be_alone(&self) -> bool {
        !self.tests.is_empty() || !self.resets.is_empty()
    }

    /// One step, so that the tests and the takes hold at one moment, and a wait claims nothing.
    fn fire_at_once(
        &self,
        tx: &Tx,
        next: &mut usize,
        clock: Option<&TVar<u64>>,
    ) -> Step<Option<u64>> {
        pass_all(&self.tests, next, |test| test.check(tx))?;
        self.inputs.iter().chain(&self.contested).try_for_each(|input| input.take(tx))?;
        self.resets.iter().try_for_each(|place| place.acquire_many(tx, place.available(tx)?))?;
        self.outputs.iter().try_for_each(|output| output.put(tx))?;
        clock.map(|clock| tick(tx, clock)).transpose()
    }
}

/// Passes each of `needs`, beginning at `next`. A step that retries is woken by all that it has passed
/// too, so this leaves `next` at the need that the following run is likeliest to lack.
fn pass_all<T>(needs: &[T], next: &mut usize, pass: impl Fn(&T) -> Step<()>) -> Step<()> {
    for (passed, at) in (*next..needs.len()).chain(0..*next).enumerate() {
        // If the first need stops the step, nothing but a change to that need wakes it.
        *next = if passed == 0 { (at + 1) % needs.len() } else { at };
        pass(&needs[at])?;
    }
    Ok(())
}

fn tick(tx: &Tx, clock: &TVar<u64>) -> Step<u64> {
    tx.replace(clock, tx.read(clock)? + 1)
}

impl Tokens {
    fn take(&self, tx: &Tx) -> Step<()> {
        self.place.acquire_many(tx, self.weight)
    }

    fn put(&self, tx: &Tx) -> Step<()> {
        self.place.release_many(tx, self.weight)
    }
}

impl Test {
    fn new(condition: Condition, place: &Semaphore) -> Test {
        let counted = place.clone();
        // A supply of one: each waiter that leaves wakes the next, while the condition lasts.
        let line = Line::new(move |tx| Ok(condition.admits(counted.available(tx)? as u64).into()));
        Test { condition, place: place.clone(), line }
    }

    fn check(&self, tx: &Tx) -> Step<()> {
        tx.in_line(&self.line, 1, |tx| {
            tx.check(self.condition.admits(self.place.available(tx)? as u64))
        })
    }
}

impl Places {
    /// With the net's initial marking.
    pub(crate) fn new(net: &Net) -> Places {
        Places(net.places.iter().map(|place| Semaphore::new(place.initial as usize)).collect())
    }

    /// The committed marking of one moment.
    pub(crate) fn marking(&self) -> Vec<u64> {
        atomically(|tx| self.0.iter().map(|place| Ok(place.available(tx)? as u64)).collect())
            .expect("reads do not throw")
    }

    /// The firing of each of the net's transitions.
    pub(crate) fn firings(&self, net: &Net, holding: Holding) -> Vec<Firing> {
        let mut users = vec![0_usize; net.places.len()];
        for transition in &net.transitions {
            let needed = transition.conditions().map(|condition| condition.place);
            needed.chain(transition.resets.iter().copied()).for_each(|place| users[place] += 1);
        }
        let tokens = |flows: &[Flow]| -> Vec<_> {
            let place = |flow: &Flow| self.0[flow.place].clone();
            flows
                .iter()
                .map(|flow| Tokens { place: place(flow), weight: flow.weight as usize })
                .collect()
        };
        let mut known = HashMap::new();
        let mut test = |condition: Condition| {
            let new = || Test::new(condition, &self.0[condition.place]);
            known.entry(condition).or_insert_with(new).clone()
        };
        let firing = |transition: &Transition| {
            let (inputs, mut contested): (Vec<Flow>, Vec<Flow>) = (transition.inputs.iter())
                .partition(|input| holding == Holding::AnyInput || users[input.place] == 1);
            contested.sort_by_key(|input| users[input.place]);
            Firing {
                inputs: tokens(&inputs),
                contested: tokens(&contested),
                outputs: tokens(&transition.outputs),
                tests: transition
                    .conditions()
                    .filter(|_| !transition.is_ordinary())
                    .map(&mut test)
                    .collect(),
                resets: transition.resets.iter().map(|&place| self.0[place].clone()).collect(),
            }
        };
        net.transitions.iter().map(firing).collect()
    }
}

#[cfg(test)]
mod tests;
