//! Uniform choices, which quickcheck's own integers are not.

use quickcheck::Gen;

use super::VARIABLES;
use crate::litmus::Place;

pub(super) struct Dice<'g> {
    source: &'g mut Gen,
    /// How many variables the program declares.
    pub(super) variables: usize,
}

impl<'g> Dice<'g> {
    pub(super) fn new(source: &'g mut Gen) -> Self {
        let mut dice = Self { source, variables: 0 };
        dice.variables = dice.pick(&[1, 2, 2, 2, 3, 3]);
        dice
    }

    pub(super) fn pick<T: Clone>(&mut self, options: &[T]) -> T {
        self.source.choose(options).expect("there is something to pick").clone()
    }

    pub(super) fn below(&mut self, bound: usize) -> usize {
        self.pick(&Vec::from_iter(0..bound))
    }

    pub(super) fn percent(&mut self, chance: usize) -> bool {
        self.below(100) < chance
    }

    pub(super) fn variable(&mut self) -> Place {
        variable(self.below(self.variables))
    }
}

pub(super) fn variable(index: usize) -> Place {
    Place::Variable(VARIABLES[index].to_owned())
}
