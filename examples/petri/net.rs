//! Place/transition nets. A marking is a slice of token counts, in the order of the places.

/// A place/transition net with its initial marking.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Net {
    pub(crate) name: String,
    pub(crate) places: Vec<Place>,
    pub(crate) transitions: Vec<Transition>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Place {
    /// Unique among the net's places and transitions.
    pub(crate) id: String,
    /// For people. It need not be unique.
    pub(crate) name: String,
    pub(crate) initial: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Transition {
    /// Unique among the net's places and transitions.
    pub(crate) id: String,
    /// For people. It need not be unique.
    pub(crate) name: String,
    /// At most one for each place, as with `outputs`.
    pub(crate) inputs: Vec<Flow>,
    pub(crate) outputs: Vec<Flow>,
}

/// All the arcs in one direction between a transition and a place.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Flow {
    /// An index into [`Net::places`].
    pub(crate) place: usize,
    /// At least 1.
    pub(crate) weight: u64,
}

impl Net {
    /// Example 2.2 of the Atomic Transactional Memory paper: `t1` and `t2` race for the token in
    /// `p1`, and only `t1` can finish.
    pub(crate) fn from_the_paper() -> Net {
        let place = |id: &str, initial| Place { id: id.into(), name: id.into(), initial };
        let flows =
            |places: &[usize]| places.iter().map(|&place| Flow { place, weight: 1 }).collect();
        let transition = |id: &str, inputs, outputs| Transition {
            id: id.into(),
            name: id.into(),
            inputs: flows(inputs),
            outputs: flows(outputs),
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
}

impl Transition {
    pub(crate) fn is_enabled(&self, marking: &[u64]) -> bool {
        self.inputs.iter().all(|input| marking[input.place] >= input.weight)
    }
}
