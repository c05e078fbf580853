//! Isolated code: the premises of the paper's rules Isolated, Or1 and Or2 (Figure 5).

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::rc::Rc;

use rustc_hash::FxHashMap;

use crate::litmus::{Expr, Isolated, Place, RESULT};

/// An index into memory. The declared variables come first, then the fresh ones.
pub(super) type Location = usize;

/// Where each declared variable is.
pub(super) type Layout<'a> = FxHashMap<&'a str, Location>;

/// What a participant keeps to itself.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Locals<'a> {
    values: BTreeMap<&'a str, i64>,
    handles: BTreeMap<&'a str, Location>,
}

impl Locals<'_> {
    fn get(&self, name: &str) -> i64 {
        self.values.get(name).copied().unwrap_or(0)
    }

    pub(super) fn len(&self) -> usize {
        self.values.len() + self.handles.len()
    }

    pub(super) fn result(&self) -> i64 {
        self.get(RESULT)
    }

    pub(super) fn leak(&self, handle: &str) -> Exception {
        Exception::Leak(self.handles.get(handle).copied())
    }

    /// The value of an expression between steps.
    pub(super) fn evaluate(&self, expr: &Expr) -> i64 {
        let Ok(value) = expr.evaluate(&mut |place| match place {
            Place::Local(name) => Ok::<_, Infallible>(self.get(name)),
            _ => panic!("the program reads `{place}` outside a step"),
        });
        value
    }
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Exception {
    Value(i64),
    Leak(Option<Location>),
}

/// Why isolated code did not return.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Stop {
    Retry,
    Throw(Exception),
}

/// One step in progress, on a private copy of memory.
pub(super) struct Step<'a, 'l> {
    layout: &'l Layout<'a>,
    pub(super) memory: Vec<i64>,
    pub(super) locals: Rc<Locals<'a>>,
    /// What the step will claim. Unlike in rule Or2, undoing a block leaves its reads here.
    pub(super) touched: Vec<Location>,
    overwritten: Vec<(Location, i64)>,
}

impl<'a, 'l> Step<'a, 'l> {
    pub(super) fn new(layout: &'l Layout<'a>, memory: Vec<i64>, locals: Rc<Locals<'a>>) -> Self {
        Self { layout, memory, locals, touched: Vec::new(), overwritten: Vec::new() }
    }

    /// Runs a block and undoes it unless it returns. The paper would keep a thrower's writes.
    pub(super) fn attempt(&mut self, block: &'a [Isolated]) -> Result<(), Stop> {
        let (locals, older, writes) =
            (self.locals.clone(), self.memory.len(), self.overwritten.len());
        self.block(block).inspect_err(|_| {
            self.locals = locals;
            for (location, value) in self.overwritten.drain(writes..).rev() {
                // A variable created inside the block keeps its last value: `leak` in Figure 7.
                if location < older {
                    self.memory[location] = value;
                }
            }
        })
    }

    fn block(&mut self, block: &'a [Isolated]) -> Result<(), Stop> {
        block.iter().try_for_each(|statement| self.statement(statement))
    }

    fn statement(&mut self, statement: &'a Isolated) -> Result<(), Stop> {
        match statement {
            Isolated::Assign(place, expr) => {
                let value = self.evaluate(expr);
                self.write(place, value);
                Ok(())
            }
            Isolated::New(handle, expr) => {
                let value = self.evaluate(expr);
                self.create(handle, value);
                Ok(())
            }
            Isolated::Check(test) if self.evaluate(test) != 0 => Ok(()),
            Isolated::Check(_) | Isolated::Retry => Err(Stop::Retry),
            Isolated::Throw(expr) => Err(Stop::Throw(Exception::Value(self.evaluate(expr)))),
            Isolated::Leak(handle) => Err(Stop::Throw(self.locals.leak(handle))),
            Isolated::Either(first, second) => match self.attempt(first) {
                Err(Stop::Retry) => self.block(second), // Or2
                ended => ended,                         // Or1
            },
            Isolated::Try(body, handler) => match self.attempt(body) {
                Err(Stop::Throw(_)) => self.block(handler), // CatchEx
                ended => ended,                             // CatchVal
            },
            Isolated::If(test, then, _) if self.evaluate(test) != 0 => self.block(then),
            Isolated::If(_, _, otherwise) => self.block(otherwise),
        }
    }

    fn evaluate(&mut self, expr: &Expr) -> i64 {
        let Ok(value) = expr.evaluate(&mut |place| Ok::<_, Infallible>(self.read(place)));
        value
    }

    fn read(&mut self, place: &Place) -> i64 {
        match place {
            Place::Local(name) => self.locals.get(name),
            _ => self.touch(place).map_or(0, |location| self.memory[location]),
        }
    }

    fn write(&mut self, place: &'a Place, value: i64) {
        if let Some(location) = self.touch(place) {
            self.overwritten.push((location, self.memory[location]));
            self.memory[location] = value;
        } else if let Place::Local(name) = place {
            Rc::make_mut(&mut self.locals).values.insert(name, value);
        } else if let Place::Fresh(handle) = place {
            self.create(handle, value);
        }
    }

    /// Rule NewVar.
    fn create(&mut self, handle: &'a str, value: i64) {
        Rc::make_mut(&mut self.locals).handles.insert(handle, self.memory.len());
        self.memory.push(value);
    }

    /// Where a place is in memory, unless it is a local or an unset handle.
    fn touch(&mut self, place: &Place) -> Option<Location> {
        match place {
            Place::Variable(name) => {
                let location = self.layout.get(&**name);
                let &location = location.unwrap_or_else(|| panic!("`{name}` is not declared"));
                self.touched.push(location);
                Some(location)
            }
            // Only its creator's fork tree can name a fresh variable, so it needs no claim.
            Place::Fresh(handle) => self.locals.handles.get(&**handle).copied(),
            Place::Local(_) => None,
        }
    }
}
