//! The error of every reader of text.

use std::fmt;

/// Why a text was refused: a litmus program, a history, or a model's expression or state.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub struct ParseError {
    /// The line of the fault, counted from 1.
    pub line: usize,
    /// Its place in that line, in characters from 1, if the reader tells it.
    pub column: Option<usize>,
    /// What is wrong there.
    pub cause: String,
}

impl ParseError {
    pub(crate) fn new(line: usize, cause: impl Into<String>) -> Self {
        Self { line, column: None, cause: cause.into() }
    }
}

impl fmt::Display for ParseError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { line, column, cause } = self;
        match column {
            Some(column) => write!(f, "line {line}, column {column}: {cause}"),
            None => write!(f, "line {line}: {cause}"),
        }
    }
}
