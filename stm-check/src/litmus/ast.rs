//! Programs and their statements. Names are kept without their `$` or `@`.

use super::{Expr, Place};

/// The local whose last value in a transaction's root is that transaction's result.
pub(crate) const RESULT: &str = "result";

/// Shared variables, and threads that run transactions on them.
///
/// A program from the reader or the generator is *well formed*: no variable or thread is declared
/// twice, each variable in use is declared, and expressions outside a step use only locals.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Program {
    /// In the order declared.
    pub variables: Vec<Variable>,
    /// In the order declared.
    pub threads: Vec<Thread>,
}

impl Program {
    /// A program of these parts. It is well formed if its text reads back.
    pub fn new(variables: Vec<Variable>, threads: Vec<Thread>) -> Self {
        Self { variables, threads }
    }
}

/// `var NAME = INT`
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Variable {
    /// Its name.
    pub name: String,
    /// Its value before any transaction.
    pub initial: i64,
}

impl Variable {
    /// A declaration.
    pub fn new(name: impl Into<String>, initial: i64) -> Self {
        Self { name: name.into(), initial }
    }
}

/// `thread NAME { .. }`
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Thread {
    /// Its name.
    pub name: String,
    /// Run in order. The thread goes on after one that throws or is cancelled.
    pub transactions: Vec<Transaction>,
}

impl Thread {
    /// A thread that runs `transactions`.
    pub fn new(name: impl Into<String>, transactions: Vec<Transaction>) -> Self {
        Self { name: name.into(), transactions }
    }
}

/// One transaction of a thread.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Transaction {
    /// Marked `cancellable`: it may be cancelled at any time before it ends, or never.
    pub cancellable: bool,
    /// What it does.
    pub body: Body,
}

impl Transaction {
    /// A transaction that is not cancellable.
    pub fn new(body: Body) -> Self {
        Self { cancellable: false, body }
    }
}

/// The code of a transaction.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Body {
    /// `atomic { .. }`, an open transaction.
    Atomic(Vec<Open>),
    /// `atomically { .. }`, a plain one.
    Atomically(Vec<Isolated>),
}

/// A statement between steps.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Open {
    /// `isolated { .. }`, one step.
    Isolated(Vec<Isolated>),
    /// `fork { .. }`. The child gets a copy of the locals and of the handles.
    Fork(Vec<Open>),
    /// `throw EXPR`
    Throw(Expr),
    /// `leak @NAME`, as [`Isolated::Leak`].
    Leak(String),
    /// `try { .. } catch { .. }`. The handler starts with the locals and handles that the body
    /// started with. The body's finished steps and its forks stay.
    Try(Vec<Open>, Vec<Open>),
    /// `if EXPR { .. } else { .. }`
    If(Expr, Vec<Open>, Vec<Open>),
}

/// A statement inside a step.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Isolated {
    /// `PLACE := EXPR`
    Assign(Place, Expr),
    /// `new @NAME = EXPR` creates a variable and points the handle at it.
    New(String, Expr),
    /// `check EXPR` retries if the value is 0.
    Check(Expr),
    /// `retry`
    Retry,
    /// `throw EXPR`
    Throw(Expr),
    /// `leak @NAME` throws an exception that carries the handle's variable, without reading it.
    /// An unset handle leaks a variable that holds 0.
    Leak(String),
    /// `either { .. } or { .. }`, which is `or_else`.
    Either(Vec<Isolated>, Vec<Isolated>),
    /// `try { .. } catch { .. }`
    Try(Vec<Isolated>, Vec<Isolated>),
    /// `if EXPR { .. } else { .. }`
    If(Expr, Vec<Isolated>, Vec<Isolated>),
}
