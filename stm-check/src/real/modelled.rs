//! The interpreter alone, for this repository's shuttle models, which bring their own threads.

use std::sync::Arc;

use stm_atm::{Exception, Options};

use super::Phrasing;
use super::jitter::Jitter;
use super::world::{Thrown, World};
use crate::litmus::{Body, Ending, Program};

/// The variables of one run of a program.
#[derive(Clone)]
pub struct Interpreter(Arc<World>);

impl Interpreter {
    /// Gives each variable its initial value.
    pub fn new(program: &Program) -> Self {
        Self(Arc::new(World::new(program, Jitter::none())))
    }

    /// The committed value of a variable.
    pub fn value(&self, name: &str) -> i64 {
        self.0.variable(name).get()
    }

    /// Runs one transaction on this thread.
    pub fn run(&self, options: &Options, body: &Body) -> Ending {
        let result = match body {
            Body::Atomic(code) => {
                stm_atm::atomic_with(options, Phrasing::Direct.atomic(&self.0, code))
            }
            Body::Atomically(code) => {
                stm_atm::atomically_with(options, |tx| Phrasing::Direct.plain(&self.0, tx, code))
            }
        };
        match result {
            Ok(locals) => Ending::Returned(locals.result()),
            Err(Exception::Cancelled) => Ending::Cancelled,
            Err(exception) => Thrown::ending(exception).expect("the program threw it"),
        }
    }
}
