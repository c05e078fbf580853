//! Place/transition nets. A marking is a slice of token counts, in the order of the places.

use std::collections::{HashMap, HashSet};

/// A place/transition net with its initial marking.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Net {
    pub(crate) name: String,
    pub(crate) places: Vec<Place>,
    pub(crate) transitions: Vec<Transition>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Place {
    /// Unique among the net's places and transitions.
    pub(crate) id: String,
    /// For people. It need not be unique.
    pub(crate) name: String,
    pub(crate) initial: u64,
    /// At least `initial`. Transitions keep to it through [`Transition::room`].
    pub(crate) capacity: Option<u64>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Transition {
    /// Unique among the net's places and transitions.
    pub(crate) id: String,
    /// For people. It need not be unique.
    pub(crate) name: String,
    /// At most one for each place, as with `outputs`.
    pub(crate) inputs: Vec<Flow>,
    pub(crate) outputs: Vec<Flow>,
    /// Each place must hold at least the weight, and keeps it.
    pub(crate) reads: Vec<Flow>,
    /// Each place must hold less than the weight.
    pub(crate) inhibitors: Vec<Flow>,
    /// The same test, for the outputs that could pass a capacity.
    pub(crate) room: Vec<Flow>,
    /// Places that are emptied after the takes and before the puts.
    pub(crate) resets: Vec<usize>,
}

/// A place, with the number of tokens that a transition moves or tests there.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Flow {
    /// An index into [`Net::places`].
    pub(crate) place: usize,
    pub(crate) weight: u64,
}

/// That a place holds at least, or less than, some number of tokens.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Condition {
    /// An index into [`Net::places`].
    pub(crate) place: usize,
    bound: Bound,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Bound {
    AtLeast(u64),
    Below(u64),
}

impl Condition {
    pub(crate) fn admits(self, tokens: u64) -> bool {
        match self.bound {
            Bound::AtLeast(weight) => tokens >= weight,
            Bound::Below(weight) => tokens < weight,
        }
    }

    pub(crate) fn is_met(self, marking: &[u64]) -> bool {
        self.admits(marking[self.place])
    }
}

impl Net {
    /// Example 2.2 of the Atomic Transactional Memory paper: `t1` and `t2` race for the token in
    /// `p1`, and only `t1` can finish.
    pub(crate) fn from_the_paper() -> Net {
        let place =
            |id: &str, initial| Place { id: id.into(), name: id.into(), initial, capacity: None };
        let flows =
            |places: &[usize]| places.iter().map(|&place| Flow { place, weight: 1 }).collect();
        let transition = |id: &str, inputs, outputs| Transition {
            id: id.into(),
            name: id.into(),
            inputs: flows(inputs),
            outputs: flows(outputs),
            ..Transition::default()
        };
        Net {
            name: "Example 2.2".into(),
            places: vec![place("p1", 1), place("p2", 0), place("p3", 0), place("p4", 0)],
            transitions: vec![transition("t1", &[0], &[2, 3]), transition("t2", &[0, 1], &[3])],
        }
    }

    pub(crate) fn initial_marking(&self) -> Vec<u64> {
        self.places.iter().map(|place| place.initial).collect()
    }

    pub(crate) fn is_dead(&self, marking: &[u64]) -> bool {
        !self.transitions.iter().any(|transition| transition.is_enabled(marking))
    }
}

impl Transition {
    /// Whether it only takes and puts.
    pub(crate) fn is_ordinary(&self) -> bool {
        [&self.reads, &self.inhibitors, &self.room].iter().all(|tests| tests.is_empty())
            && self.resets.is_empty()
    }

    /// All that must hold for it to be enabled.
    pub(crate) fn conditions(&self) -> impl Iterator<Item = Condition> {
        let at_least =
            |flow: &Flow| Condition { place: flow.place, bound: Bound::AtLeast(flow.weight) };
        let below = |flow: &Flow| Condition { place: flow.place, bound: Bound::Below(flow.weight) };
        let upper = self.inhibitors.iter().chain(&self.room).map(below);
        self.inputs.iter().chain(&self.reads).map(at_least).chain(upper)
    }

    pub(crate) fn is_enabled(&self, marking: &[u64]) -> bool {
        self.conditions().all(|condition| condition.is_met(marking))
    }

    /// The firing rule on a bare marking, which must enable the transition and have room for its outputs.
    pub(crate) fn fire(&self, marking: &mut [u64]) {
        self.inputs.iter().for_each(|input| marking[input.place] -= input.weight);
        self.resets.iter().for_each(|&place| marking[place] = 0);
        self.outputs.iter().for_each(|output| marking[output.place] += output.weight);
    }

    /// Sets `room` from the arcs. A capacity limits the marking after a firing, so what the firing
    /// itself removes makes room.
    pub(crate) fn respect_capacities(&mut self, places: &[Place]) {
        let takes: HashMap<_, _> = self.inputs.iter().map(|i| (i.place, i.weight)).collect();
        let resets: HashSet<_> = self.resets.iter().collect();
        let bound = |&Flow { place, weight }: &Flow| {
            let capacity = places[place].capacity?;
            let taken = takes.get(&place).copied().unwrap_or(0);
            let removed = if resets.contains(&place) { capacity } else { taken };
            let growth = weight.checked_sub(removed).filter(|&growth| growth > 0)?;
            let is_hopeless = weight > capacity;
            Some(Flow { place, weight: if is_hopeless { 0 } else { capacity - growth + 1 } })
        };
        self.room = self.outputs.iter().filter_map(bound).collect();
    }
}
