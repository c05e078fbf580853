//! The ordinary Rust inside a do-block.

use proc_macro2::TokenStream;
use syn::visit_mut::{self, VisitMut};
use syn::{BinOp, Expr, ExprReturn, Item};

/// Macros of the standard library that give `()` or never return.
const STATEMENT_MACROS: [&str; 14] = [
    "assert",
    "assert_eq",
    "assert_ne",
    "debug_assert",
    "debug_assert_eq",
    "debug_assert_ne",
    "eprint",
    "eprintln",
    "panic",
    "print",
    "println",
    "todo",
    "unimplemented",
    "unreachable",
];

/// Whether the form alone shows that this is plain Rust, so that it needs no `do`.
pub(crate) fn is_never_an_action(expression: &Expr) -> bool {
    match expression {
        Expr::Assign(_) | Expr::Break(_) | Expr::Continue(_) => true,
        Expr::Binary(binary) => assigns(&binary.op),
        Expr::Group(group) => is_never_an_action(&group.expr),
        Expr::Macro(call) => STATEMENT_MACROS.iter().any(|name| call.mac.path.is_ident(name)),
        Expr::Tuple(tuple) => tuple.elems.is_empty(),
        _ => false,
    }
}

fn assigns(operator: &BinOp) -> bool {
    matches!(
        operator,
        BinOp::AddAssign(_)
            | BinOp::SubAssign(_)
            | BinOp::MulAssign(_)
            | BinOp::DivAssign(_)
            | BinOp::RemAssign(_)
            | BinOp::BitXorAssign(_)
            | BinOp::BitAndAssign(_)
            | BinOp::BitOrAssign(_)
            | BinOp::ShlAssign(_)
            | BinOp::ShrAssign(_)
    )
}

/// Replaces each `return` with what `exit` makes of it, so that the word has one meaning throughout
/// a do-block.
pub(crate) fn redirect_returns(
    expression: &mut Expr,
    exit: impl FnMut(&ExprReturn) -> TokenStream,
) {
    Redirect(exit).visit_expr_mut(expression);
}

struct Redirect<F>(F);

impl<F: FnMut(&ExprReturn) -> TokenStream> VisitMut for Redirect<F> {
    fn visit_expr_mut(&mut self, expression: &mut Expr) {
        // These have a `return` of their own.
        if matches!(expression, Expr::Closure(_) | Expr::Async(_) | Expr::Const(_)) {
            return;
        }
        visit_mut::visit_expr_mut(self, expression);
        if let Expr::Return(exit) = expression {
            *expression = Expr::Verbatim(self.0(exit));
        }
    }

    fn visit_item_mut(&mut self, _: &mut Item) {}
}
