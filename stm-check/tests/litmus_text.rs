//! The reader and printer of litmus programs.

mod limits;

use std::convert::Infallible;

use stm_check::litmus::{
    Body, Ending, Isolated, MAX_BYTES, Outcome, Program, Thread, Transaction, Variable,
};

use crate::limits::{MAX_NESTING, MAX_OPERATOR_DEPTH};

#[track_caller]
fn round_trip(text: &str) -> Program {
    let program: Program = text.parse().unwrap();
    assert_eq!(program.to_string().parse().as_ref(), Ok(&program));
    program
}

fn in_step(code: &str) -> String {
    format!("thread t {{ atomically {{ {code} }} }}")
}

#[track_caller]
fn assert_refused(text: impl AsRef<[u8]>, message: &str) {
    let error = Program::from_bytes(text.as_ref()).unwrap_err().to_string();
    assert!(error.contains(message), "{error}");
}

#[test]
fn operators_bind_associate_and_wrap() {
    for (text, expected) in [
        ("1 + 2 * 3", 7),
        ("(1 + 2) * 3", 9),
        ("10 - 3 - 2", 5),
        ("10 - (3 - 2)", 9),
        ("3 > 2 > 1", 0),
        ("2 == 2 < 2", 1),
        ("1 || 0 && 0", 1),
        ("5 && 7", 1),
        ("0 || -4", 1),
        ("(1 <= 1) + (1 >= 2) + (1 != 2)", 2),
        ("-(2) * --3 -1", -7),
        ("-(1 + $a)", -2),
        ("9223372036854775807 + 1", i64::MIN),
        ("--9223372036854775808", i64::MIN),
    ] {
        let program = round_trip(&in_step(&format!("throw {text}")));
        let Body::Atomically(step) = &program.threads[0].transactions[0].body else { panic!() };
        let [Isolated::Throw(expr)] = &step[..] else { panic!("{step:?}") };
        assert_eq!(expr.evaluate(&mut |_| Ok::<_, Infallible>(1)), Ok(expected), "{text}");
    }
}

#[test]
fn layout_does_not_matter() {
    let tidy = round_trip("var x = -1 thread a { atomically { x := 1; retry } }");
    let untidy = "\u{feff}thread\ta{ # é\r\n\r\natomically{x:=1 retry;};}\r\nvar x=-1 # last";
    assert_eq!(round_trip(untidy), tidy);
}

#[test]
fn no_word_is_reserved() {
    for word in ["new", "leak", "cancellable", "check", "retry", "else", "if", "or", "var"] {
        let text = "var W = 0 thread W { atomically { if W { } W := W W := W - 1 check W } }";
        let expected = round_trip(text).to_string().replace('W', word);
        assert_eq!(round_trip(&text.replace('W', word)).to_string(), expected);
    }
}

#[test]
fn every_statement_prints_as_it_was_written() {
    let text = "\
var x = 0
thread a {
  cancellable atomic {
    isolated { new @c = x; @c := @c + 1; either { retry } or { leak @c } }
    try {
      fork { }
      leak @c
    } catch {
      if $a {
        throw 1
      } else {
        if 1 { }
      }
    }
  }
  atomically { try { throw 2 } catch { if x { check 1 } else { $a := 1 } } }
}
";
    assert_eq!(round_trip(text).to_string(), text);
}

#[test]
fn errors_give_the_line_and_the_cause() {
    assert_refused("var x = 0\r\n\r\nvar x = 1", "line 3: variable `x` is declared twice");
    assert_refused("thread a { }\nthread a { }", "line 2: thread `a` is declared twice");
    assert_refused(in_step("\ny := 1\n"), "line 2: variable `y` is not declared");
    assert_refused("thread a {\natomic { }", "line 2: the `{` on line 1 is never closed");
    assert_refused("var x = 0 thread a { atomic { throw x } }", "only locals may be read, not `x`");
    assert_refused("thread a { atomic { $a := 1 } }", "must be inside `isolated`");
    assert_refused(in_step("fork { }"), "found `fork`");
    assert_refused(in_step("either { }"), "expected `or`, found `}`");
    assert_refused(in_step("check 4 / 2"), "unexpected character '/'");
    assert_refused(in_step("check $"), "expected a name after `$`");
    assert_refused("var x = 9223372036854775808", "does not fit in 64 bits");
    assert_refused("var x = 0x10", "`0x10` is not a decimal integer");
    assert_refused("var x =", "expected an integer, found the end of the text");
    assert_refused(b"\n\xff", "line 2: the text is not UTF-8");
}

#[test]
fn the_limits_are_exact() {
    let parentheses = |n| in_step(&format!("check {}1{}", "(".repeat(n), ")".repeat(n)));
    round_trip(&parentheses(MAX_NESTING - 1));
    assert_refused(parentheses(MAX_NESTING), "nesting is deeper");

    let chain = |n| in_step(&format!("check 1{}", "+1".repeat(n)));
    round_trip(&chain(MAX_OPERATOR_DEPTH));
    assert_refused(chain(MAX_OPERATOR_DEPTH + 1), "a chain of operators");

    round_trip(&" ".repeat(MAX_BYTES));
    assert_refused(" ".repeat(MAX_BYTES + 1), "longer than the limit");
}

#[test]
fn deep_input_is_refused_before_the_stack_runs_out() {
    for opener in ["(", "-", "1||1&&1==1+1*("] {
        assert_refused(in_step(&format!("check {}", opener.repeat(50_000))), "nesting is deeper");
    }
    assert_refused(in_step(&"if 1 {".repeat(50_000)), "nesting is deeper");
    assert_refused(format!("thread a {{ atomic {}", "{ fork ".repeat(50_000)), "nesting is deeper");
    let chains = format!("{}1{}", "(".repeat(100), format!("{})", "+1".repeat(900)).repeat(100));
    assert_refused(in_step(&format!("check {chains}")), "a chain of operators");
}

#[test]
fn an_outcome_prints_in_the_fixed_form() {
    use Ending::{Blocked, Cancelled, Leaked, Returned, Threw};
    let program = round_trip("var x = 0 var y = 0 thread a { } thread b { }");
    let endings = vec![vec![Returned(0), Threw(7), Leaked(-5)], vec![Cancelled, Blocked]];
    let outcome = Outcome::new(&program, vec![1, 0], endings);
    assert_eq!(["x", "y", "a", ""].map(|name| outcome.value(name)), [Some(1), Some(0), None, None]);
    let endings = ["a", "b", "x", ""].map(|name| outcome.endings_of(name));
    assert_eq!(endings, [Some(&*outcome.endings()[0]), Some(&*outcome.endings()[1]), None, None]);
    assert_eq!(outcome.to_string(), "x=1 y=0 | a: 0, throw 7, leak -5 | b: cancelled, blocked");
}

#[test]
fn a_program_can_be_built_from_its_parts() {
    let waits = Transaction::new(Body::Atomically(vec![Isolated::Retry]));
    let built = Program::new(vec![Variable::new("x", 3)], vec![Thread::new("a", vec![waits])]);
    assert_eq!(built, round_trip("var x = 3 thread a { atomically { retry } }"));
}
