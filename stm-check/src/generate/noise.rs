//! Random code with no plan, over the whole grammar.

use super::dice::Dice;
use crate::litmus::{Body, Expr, Isolated, Open, Operator, Place, RESULT};

const HANDLE: &str = "c";

/// Steps in one transaction. Each multiplies the states that the reference machine must visit.
const MAX_STEPS: usize = 3;

pub(super) fn body(dice: &mut Dice) -> Body {
    if dice.percent(40) {
        return Body::Atomically(step(dice));
    }
    if dice.percent(15) {
        return Body::Atomic(fresh_variable(dice));
    }
    let mut steps = MAX_STEPS;
    let mut block = open_block(dice, 2, &mut steps);
    if steps > 0 {
        block.insert(0, Open::Isolated(step(dice)));
    }
    Body::Atomic(block)
}

/// Creates a variable, writes it from a later step or a fork, then leaks or reads it.
fn fresh_variable(dice: &mut Dice) -> Vec<Open> {
    let create = vec![Isolated::New(HANDLE.to_owned(), value(dice, 1))];
    let mut update = vec![Isolated::Assign(fresh(), value(dice, 1))];
    update.extend(block(dice, 1));
    let update = Open::Isolated(update);
    vec![
        Open::Isolated(create),
        if dice.percent(40) { Open::Fork(vec![update]) } else { update },
        match dice.below(3) {
            0 => Open::Leak(HANDLE.to_owned()),
            1 => Open::Isolated(vec![statement(dice, 1), Isolated::Leak(HANDLE.to_owned())]),
            _ => Open::Isolated(vec![Isolated::Assign(result(), Expr::Read(fresh()))]),
        },
    ]
}

fn open_block(dice: &mut Dice, depth: usize, steps: &mut usize) -> Vec<Open> {
    (0..dice.pick(&[1, 1, 2])).map(|_| open(dice, depth, steps)).collect()
}

fn open(dice: &mut Dice, depth: usize, steps: &mut usize) -> Open {
    let mut inner = |dice: &mut Dice| open_block(dice, depth - 1, steps);
    match dice.below(20) {
        0..4 if depth > 0 => Open::Fork(inner(dice)),
        4..7 if depth > 0 => Open::Try(inner(dice), inner(dice)),
        7..9 if depth > 0 => Open::If(Expr::Read(local(dice)), inner(dice), inner(dice)),
        9 => Open::Throw(Expr::Read(local(dice))),
        _ if *steps == 0 => Open::If(Expr::Read(local(dice)), vec![throw(dice)], Vec::new()),
        _ => {
            *steps -= 1;
            Open::Isolated(step(dice))
        }
    }
}

pub(super) fn throw(dice: &mut Dice) -> Open {
    Open::Throw(Expr::Int(dice.pick(&[7, 8, 9])))
}

fn step(dice: &mut Dice) -> Vec<Isolated> {
    (0..dice.pick(&[1, 2, 2, 3])).map(|_| statement(dice, 2)).collect()
}

pub(super) fn block(dice: &mut Dice, depth: usize) -> Vec<Isolated> {
    (0..dice.pick(&[0, 1, 1, 2, 2])).map(|_| statement(dice, depth)).collect()
}

pub(super) fn statement(dice: &mut Dice, depth: usize) -> Isolated {
    // A first block that seldom stops would leave the second one dead.
    let ending_in = |last, dice: &mut Dice| [block(dice, depth - 1), vec![last]].concat();
    match dice.below(40) {
        0..4 if depth > 0 => {
            let first = ending_in(Isolated::Check(test(dice)), dice);
            Isolated::Either(first, block(dice, depth - 1))
        }
        4..7 if depth > 0 => {
            Isolated::Try(ending_in(may_throw(dice), dice), block(dice, depth - 1))
        }
        7..10 if depth > 0 => {
            Isolated::If(test(dice), block(dice, depth - 1), block(dice, depth - 1))
        }
        10..14 => Isolated::Check(test(dice)),
        14 => Isolated::If(test(dice), vec![Isolated::Retry], Vec::new()),
        15..18 => may_throw(dice),
        18 => Isolated::New(HANDLE.to_owned(), value(dice, 1)),
        19 => Isolated::Assign(fresh(), value(dice, 1)),
        20..27 => Isolated::Assign(local(dice), value(dice, 2)),
        _ => Isolated::Assign(dice.variable(), value(dice, 1)),
    }
}

pub(super) fn may_throw(dice: &mut Dice) -> Isolated {
    let throw = if dice.percent(25) {
        let create = Isolated::New(HANDLE.to_owned(), value(dice, 0));
        vec![create, Isolated::Assign(fresh(), value(dice, 1)), Isolated::Leak(HANDLE.to_owned())]
    } else {
        vec![Isolated::Throw(value(dice, 1))]
    };
    Isolated::If(test(dice), throw, Vec::new())
}

fn test(dice: &mut Dice) -> Expr {
    use Operator::{And, Equal, Greater, GreaterOrEqual, Less, LessOrEqual, NotEqual, Or};
    if dice.percent(12) {
        return binary(test(dice), dice.pick(&[And, Or]), test(dice));
    }
    let comparisons = [Equal, Equal, NotEqual, Less, LessOrEqual, Greater, GreaterOrEqual];
    binary(Expr::Read(dice.variable()), dice.pick(&comparisons), value(dice, 0))
}

fn value(dice: &mut Dice, depth: usize) -> Expr {
    use Operator::{Add, Multiply, Subtract};
    match dice.below(20) {
        0..9 if depth > 0 => {
            let operator = dice.pick(&[Add, Add, Add, Subtract, Multiply]);
            binary(value(dice, depth - 1), operator, value(dice, depth - 1))
        }
        9 if depth > 0 => Expr::Negate(Box::new(value(dice, depth - 1))),
        _ => match dice.below(12) {
            0..5 => Expr::Read(dice.variable()),
            5 => Expr::Read(local(dice)),
            6 => Expr::Read(fresh()),
            _ => Expr::Int(dice.pick(&[0, 1, 1, 2, 3, -1])),
        },
    }
}

pub(super) fn binary(left: Expr, operator: Operator, right: Expr) -> Expr {
    Expr::Binary(Box::new(left), operator, Box::new(right))
}

pub(super) fn result() -> Place {
    Place::Local(RESULT.to_owned())
}

fn local(dice: &mut Dice) -> Place {
    Place::Local(dice.pick(&[RESULT, RESULT, "t"]).to_owned())
}

fn fresh() -> Place {
    Place::Fresh(HANDLE.to_owned())
}
