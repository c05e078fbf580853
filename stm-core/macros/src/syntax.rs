//! The shape of a do-block.

use proc_macro2::{TokenStream, TokenTree};
use syn::{Attribute, Expr, Item, Label, Token};

pub(crate) struct Program {
    /// The `$crate` of the wrapper macro.
    pub(crate) library: TokenTree,
    pub(crate) capture: Option<Token![move]>,
    pub(crate) body: Block,
}

pub(crate) type Block = Vec<(Vec<Attribute>, Statement)>;

pub(crate) enum Statement {
    /// `pattern <- term;` or `let pattern = expression;`. The pattern includes its type.
    Binding {
        pattern: TokenStream,
        source: Option<Source>,
        otherwise: Option<Block>,
    },
    Term {
        term: Term,
        semicolon: bool,
    },
    Item(Box<Item>),
}

pub(crate) enum Source {
    Bound(Term),
    Let(Expr),
}

/// What may stand where an action is expected.
pub(crate) enum Term {
    Action(Expr),
    /// Rust that runs as it is.
    Plain(Expr),
    Return(Token![return], Option<Expr>),
    Block(Option<Label>, Block),
    If {
        keyword: Token![if],
        condition: Expr,
        then: Block,
        otherwise: Option<Box<Term>>,
    },
    Match {
        keyword: Token![match],
        scrutinee: Expr,
        arms: Vec<Arm>,
    },
    /// `head` is all that comes before `subject`, which a `loop` does not have.
    Loop {
        head: TokenStream,
        subject: Option<Expr>,
        body: Block,
    },
}

pub(crate) struct Arm {
    /// The attributes and the pattern.
    pub(crate) head: TokenStream,
    pub(crate) guard: Option<Expr>,
    pub(crate) body: Term,
}
