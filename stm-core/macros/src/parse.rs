//! Reads a do-block.

use std::iter::successors;

use proc_macro2::{Spacing, Span, TokenStream, TokenTree};
use quote::{ToTokens, quote};
use syn::buffer::Cursor;
use syn::parse::{Parse, ParseStream, Parser};
use syn::token::Brace;
use syn::{Attribute, Error, Expr, Item, Label, Lifetime, Pat, Result, Token, Type, braced};

use crate::plain;
use crate::syntax::{Arm, Block, Program, Source, Statement, Term};

impl Parse for Program {
    fn parse(input: ParseStream<'_>) -> Result<Self> {
        let library = input.parse()?;
        if !input.peek(Token![move]) || input.peek2(Token![|]) {
            return Ok(Self { library, capture: None, body: statements(input)? });
        }
        let capture: Token![move] = input.parse()?;
        if !input.peek(Brace) {
            return Err(Error::new(capture.span, "expected a block: write `move { ... }`"));
        }
        let body = block(input)?;
        if !input.is_empty() {
            return Err(input.error("the `move` block must hold all the statements"));
        }
        Ok(Self { library, capture: Some(capture), body })
    }
}

fn block(input: ParseStream<'_>) -> Result<Block> {
    let content;
    braced!(content in input);
    statements(&content)
}

fn statements(input: ParseStream<'_>) -> Result<Block> {
    let mut block = Block::new();
    while !input.is_empty() {
        if input.parse::<Option<Token![;]>>()?.is_none() {
            block.push((input.call(Attribute::parse_outer)?, statement(input)?));
        }
    }
    Ok(block)
}

fn statement(input: ParseStream<'_>) -> Result<Statement> {
    if input.peek(Token![let]) {
        return let_binding(input);
    }
    if starts_item(input) {
        return Ok(Statement::Item(input.parse()?));
    }
    let is_braced = ends_at_its_brace(input);
    if !is_braced && let Some(length) = tokens_before_arrow(input.cursor()) {
        return bind(input, length);
    }
    let term = term(input)?;
    let semicolon = input.parse::<Option<Token![;]>>()?.is_some();
    if !(semicolon || is_braced || input.is_empty()) {
        return Err(input.error("expected `;` before this"));
    }
    Ok(Statement::Term { term, semicolon })
}

fn starts_item(input: ParseStream<'_>) -> bool {
    // A macro call parses as an item too, but may be an action.
    input.fork().parse().is_ok_and(|item| match item {
        Item::Macro(item) => item.ident.is_some(),
        _ => true,
    })
}

fn starts_braced(input: ParseStream<'_>) -> bool {
    input.peek(Brace)
        || input.peek(Lifetime)
        || input.peek(Token![if])
        || input.peek(Token![match])
        || input.peek(Token![for])
        || input.peek(Token![while])
        || input.peek(Token![loop])
}

fn ends_at_its_brace(input: ParseStream<'_>) -> bool {
    let ahead = input.fork();
    ahead.parse::<Option<Token![do]>>().is_ok() && starts_braced(&ahead)
}

fn is_arrow(cursor: Cursor<'_>) -> bool {
    cursor.punct().is_some_and(|(less, next)| {
        let before_minus = is_punct(next, '-');
        less.as_char() == '<' && less.spacing() == Spacing::Joint && before_minus
    })
}

fn is_punct(cursor: Cursor<'_>, character: char) -> bool {
    cursor.punct().is_some_and(|(punct, _)| punct.as_char() == character)
}

/// The position of each token, or group of tokens, from `start` on.
fn positions(start: Cursor<'_>) -> impl Iterator<Item = Cursor<'_>> {
    successors(Some(start), |at| at.token_tree().map(|(_, next)| next))
}

/// Where this statement's `<-` is. It is found first because `u32 <- x` starts like a generic type.
fn tokens_before_arrow(start: Cursor<'_>) -> Option<usize> {
    positions(start).take_while(|at| !is_punct(*at, ';')).position(is_arrow)
}

/// A `<-` inside the group at `at`. Those in a macro call are that macro's business.
fn arrow_within(at: Cursor<'_>) -> Option<Span> {
    let mut in_macro = false;
    positions(at.any_group()?.0).find_map(|at| {
        let skipped = std::mem::replace(&mut in_macro, is_punct(at, '!'));
        if is_arrow(at) { Some(at.span()) } else { arrow_within(at).filter(|_| !skipped) }
    })
}

/// Parses plain Rust, and explains the failure if there is a bind in it.
fn expression(input: ParseStream<'_>, parse: fn(ParseStream<'_>) -> Result<Expr>) -> Result<Expr> {
    let start = input.cursor();
    parse(input).map_err(|error| {
        let message = "this block is plain Rust; to bind in it, write `pattern <- { ... };`";
        let mut read = positions(start).take_while(|at| *at < input.cursor());
        read.find_map(arrow_within).map_or(error, |arrow| Error::new(arrow, message))
    })
}

fn bind(input: ParseStream<'_>, length: usize) -> Result<Statement> {
    let left: TokenStream =
        (0..length).map(|_| input.parse::<TokenTree>()).collect::<Result<_>>()?;
    let arrow: Token![<-] = input.parse()?;
    if left.is_empty() {
        return Err(Error::new_spanned(arrow, "expected a pattern before `<-`"));
    }
    let pattern = typed_pattern.parse2(left.clone()).map_err(|_| {
        Error::new_spanned(left, "expected one pattern before `<-`; is a `;` missing?")
    })?;
    if input.is_empty() || input.peek(Token![;]) {
        return Err(Error::new_spanned(arrow, "expected an action after `<-`"));
    }
    let source = Some(Source::Bound(term(input)?));
    let otherwise = else_block(input)?;
    if input.is_empty() {
        let message = "a block cannot end with a bind; add `; return value`, or drop the pattern";
        return Err(Error::new_spanned(quote!(#pattern #arrow), message));
    }
    input.parse::<Token![;]>()?;
    Ok(Statement::Binding { pattern, source, otherwise })
}

fn let_binding(input: ParseStream<'_>) -> Result<Statement> {
    let keyword: Token![let] = input.parse()?;
    let pattern = typed_pattern(input)?;
    if input.peek(Token![<-]) {
        return Err(Error::new(keyword.span, "a bind has no `let`: write `pattern <- action;`"));
    }
    let source = match input.parse::<Option<Token![=]>>()? {
        Some(_) => Some(Source::Let(expression(input, Expr::parse)?)),
        None => None,
    };
    let otherwise = else_block(input)?;
    input.parse::<Token![;]>()?;
    Ok(Statement::Binding { pattern, source, otherwise })
}

fn typed_pattern(input: ParseStream<'_>) -> Result<TokenStream> {
    let mut tokens = Pat::parse_single(input)?.into_token_stream();
    if let Some(colon) = input.parse::<Option<Token![:]>>()? {
        colon.to_tokens(&mut tokens);
        input.parse::<Type>()?.to_tokens(&mut tokens);
    }
    Ok(tokens)
}

fn else_block(input: ParseStream<'_>) -> Result<Option<Block>> {
    input.parse::<Option<Token![else]>>()?.map(|_| block(input)).transpose()
}

fn term(input: ParseStream<'_>) -> Result<Term> {
    if input.peek(Token![if]) {
        conditional(input)
    } else if input.peek(Token![match]) {
        selection(input)
    } else if starts_braced(input) {
        labelled(input)
    } else if input.parse::<Option<Token![do]>>()?.is_some() {
        Ok(Term::Plain(expression(input, Expr::parse_with_earlier_boundary_rule)?))
    } else {
        Ok(match expression(input, Expr::parse)? {
            Expr::Return(exit) => Term::Return(exit.return_token, exit.expr.map(|value| *value)),
            expression if plain::is_never_an_action(&expression) => Term::Plain(expression),
            expression => Term::Action(expression),
        })
    }
}

fn conditional(input: ParseStream<'_>) -> Result<Term> {
    let keyword = input.parse()?;
    let condition = Expr::parse_without_eager_brace(input)?;
    let then = block(input)?;
    let otherwise = match input.parse::<Option<Token![else]>>()? {
        Some(_) if input.peek(Token![if]) => Some(Box::new(conditional(input)?)),
        Some(_) => Some(Box::new(Term::Block(None, block(input)?))),
        None => None,
    };
    Ok(Term::If { keyword, condition, then, otherwise })
}

fn selection(input: ParseStream<'_>) -> Result<Term> {
    let keyword = input.parse()?;
    let scrutinee = Expr::parse_without_eager_brace(input)?;
    let content;
    braced!(content in input);
    let mut arms = Vec::new();
    while !content.is_empty() {
        arms.push(arm(&content)?);
    }
    Ok(Term::Match { keyword, scrutinee, arms })
}

fn arm(input: ParseStream<'_>) -> Result<Arm> {
    let attributes = input.call(Attribute::parse_outer)?;
    let pattern = Pat::parse_multi_with_leading_vert(input)?;
    let guard = input.parse::<Option<Token![if]>>()?.map(|_| input.parse()).transpose()?;
    input.parse::<Token![=>]>()?;
    if input.fork().call(Pat::parse_single).is_ok() && input.peek2(Token![<-]) {
        return Err(input.error("a bind in a `match` arm needs a block around it"));
    }
    let is_braced = ends_at_its_brace(input);
    let body = term(input)?;
    if input.peek(Token![,]) || !(is_braced || input.is_empty()) {
        input.parse::<Token![,]>()?;
    }
    Ok(Arm { head: quote!(#(#attributes)* #pattern), guard, body })
}

/// A loop or a block, either of which may have a label.
fn labelled(input: ParseStream<'_>) -> Result<Term> {
    let label: Option<Label> = input.parse()?;
    let (head, subject) = if let Some(keyword) = input.parse::<Option<Token![for]>>()? {
        let pattern = Pat::parse_multi_with_leading_vert(input)?;
        let within: Token![in] = input.parse()?;
        (quote!(#keyword #pattern #within), Some(Expr::parse_without_eager_brace(input)?))
    } else if let Some(keyword) = input.parse::<Option<Token![while]>>()? {
        (quote!(#keyword), Some(Expr::parse_without_eager_brace(input)?))
    } else if let Some(keyword) = input.parse::<Option<Token![loop]>>()? {
        (quote!(#keyword), None)
    } else {
        return Ok(Term::Block(label, block(input)?));
    };
    Ok(Term::Loop { head: quote!(#label #head), subject, body: block(input)? })
}
