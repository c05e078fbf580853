//! Litmus programs: a small text form of the transaction language, described in `docs/reference/litmus.md`.
//!
//! A [`Program`] is read with [`str::parse`] or [`Program::from_bytes`]. It prints as text that
//! reads back as an equal program.
//!
//! ```
//! use stm_check::litmus::Program;
//!
//! let program: Program = "var x = 1  thread a { atomically { x := x + 1 } }".parse()?;
//! assert_eq!(program.threads[0].name, "a");
//! assert_eq!(program.to_string().parse(), Ok(program));
//! # Ok::<(), stm_check::ParseError>(())
//! ```

mod assertion;
mod ast;
mod expr;
mod lexer;
mod outcome;
mod parser;
mod printer;

pub use assertion::Assertion;
pub(crate) use ast::RESULT;
pub use ast::{Body, Container, Contents, Isolated, Open, Program, Thread, Transaction, Variable};
pub use expr::{Expr, Operator, Place};
pub use outcome::{Ending, Outcome};
pub(crate) use printer::Inline;

/// The longest text that the reader accepts, in bytes.
pub const MAX_BYTES: usize = 1 << 20;

/// The most permits that one declaration or statement may name.
const MAX_PERMITS: usize = 1_000_000;

/// How deep blocks, parentheses and operands may nest in one transaction, counted together.
const MAX_NESTING: usize = 200;

/// The most operators on one path through an expression. A chain `a + b + c` has two.
const MAX_OPERATOR_DEPTH: usize = 1000;
