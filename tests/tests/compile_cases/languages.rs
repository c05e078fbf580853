//! The types that hold the isolated and the open language apart.

use crate::compile_harness::Twins;

const UNSATISFIED_BOUND: &str = "E0277";
const MISMATCHED_TYPES: &str = "E0308";
const NO_SUCH_METHOD: &str = "E0599";
/// The borrow checker's ways to say that a borrow escapes. One of them has no code.
const ESCAPES: &[&str] = &["", "E0373", "E0515", "E0521", "E0597"];

#[test]
fn a_log_cannot_fork() {
    Twins {
        program: "let _ = atomically(|tx| tx.HOLE);",
        wrong: "fork(atm::pure(()))",
        right: "check(true)",
    }
    .refusal()
    .coded(&[NO_SUCH_METHOD])
    .at("fork");
}

#[test]
fn an_isolated_action_cannot_be_followed_by_a_fork() {
    Twins {
        program: "let _ = v.read().and_then(|_| HOLE);",
        wrong: "fork(atm::pure(()))",
        right: "pure(())",
    }
    .refusal()
    .coded(&[UNSATISFIED_BOUND])
    .saying("is not an isolated action");
}

#[test]
fn an_isolated_block_cannot_fork() {
    Twins { program: "let _ = HOLE! { fork(atm::pure(())); };", wrong: "itm", right: "atm" }
        .refusal()
        .coded(&[UNSATISFIED_BOUND])
        .at("fork(atm::pure(()))")
        .saying("is not an isolated action");
}

#[test]
fn a_step_cannot_await_its_transactions_fork() {
    Twins {
        program: "let _ = Atm::new(async |cx| { HOLE Ok(()) });",
        wrong: "cx.isolated(|_| cx.fork(atm::pure(())).await).await?;",
        right: "cx.isolated(|_| Ok(())).await?; cx.fork(atm::pure(())).await?;",
    }
    .refusal()
    .saying("async")
    .at(".await)");
}

#[test]
fn a_cx_cannot_read_or_write() {
    let program = "let _ = Atm::new(async |cx| cx.HOLE.await);";
    Twins { program, wrong: "read(v)", right: "isolated(v.read())" }
        .refusal()
        .coded(&[NO_SUCH_METHOD])
        .at("read");
    Twins { program, wrong: "write(v, 1)", right: "isolated(v.write(1))" }
        .refusal()
        .coded(&[NO_SUCH_METHOD])
        .at("write");
}

#[test]
fn a_cx_is_not_a_log() {
    Twins {
        program: "let _ = Atm::new(async |cx| HOLE);",
        wrong: "v.read()(&cx)",
        right: "cx.isolated(|tx| v.read()(tx)).await",
    }
    .refusal()
    .coded(&[MISMATCHED_TYPES])
    .at("&cx");
}

#[test]
fn an_open_block_cannot_read_or_write() {
    let program = "let _ = atm! { _ <- HOLE; };";
    for (wrong, right) in
        [("v.read()", "isolated(v.read())"), ("v.write(1)", "isolated(v.write(1))")]
    {
        Twins { program, wrong, right }
            .refusal()
            .coded(&[UNSATISFIED_BOUND])
            .at(wrong)
            .saying("is not an open action");
    }
}

#[test]
fn an_open_action_is_not_an_isolated_one() {
    for program in [
        "let _ = atomically(HOLE);",
        "let _ = isolated(HOLE);",
        "let _ = v.read().or_else(HOLE);",
        "let _ = atm! { isolated(HOLE) };",
    ] {
        Twins { program, wrong: "atm::pure(1_u32)", right: "pure(1_u32)" }
            .refusal()
            .coded(&[UNSATISFIED_BOUND])
            .at("atm::pure(1_u32)");
    }
}

#[test]
fn an_isolated_action_is_not_an_open_one() {
    for program in [
        "let _ = atomic(HOLE);",
        "let _ = fork(HOLE);",
        "let _ = atm::pure(()).and_then(|()| HOLE);",
        "let _ = Atm::new(async |cx| cx.run(HOLE).await);",
    ] {
        Twins { program, wrong: "check(true)", right: "isolated(check(true))" }
            .refusal()
            .coded(&[UNSATISFIED_BOUND, MISMATCHED_TYPES])
            .at("check(true)");
    }
}

#[test]
fn a_fork_cannot_borrow() {
    for program in [
        "let own = v.clone(); let _ = fork(Atm::new(async HOLE |cx| cx.isolated(own.write(1)).await));",
        "let own = v.clone(); let _ = fork(atm!(HOLE { isolated(own.write(1)) }));",
        "let _ = atm! { let own = v.clone(); fork(atm!(HOLE { isolated(own.write(1)) })) };",
    ] {
        Twins { program, wrong: "", right: "move" }.refusal().coded(ESCAPES).saying("`own`");
    }
}

#[test]
fn a_log_cannot_leave_its_step() {
    for program in [
        "let _ = atomically(|tx| Ok(HOLE));",
        "let mut kept = Vec::new(); let _ = atomically(|tx| Ok(kept.push(HOLE)));",
        "let _ = Atm::new(async |cx| cx.isolated(|tx| Ok(HOLE)).await.map(drop));",
        "let _ = itm! { |tx| Ok(HOLE) };",
    ] {
        Twins { program, wrong: "tx", right: "tx.read(v)?" }.refusal().coded(ESCAPES);
    }
}

#[test]
fn a_log_cannot_leave_its_thread() {
    Twins {
        program: "let _ = atomically(|tx| {
            let shared = HOLE;
            std::thread::scope(|scope| drop(scope.spawn(move || format!(\"{shared:?}\"))));
            Ok(())
        });",
        wrong: "tx",
        right: "tx.read(v)?",
    }
    .refusal()
    .coded(&[UNSATISFIED_BOUND])
    .saying("Tx");
}

#[test]
fn a_borrowed_value_cannot_leave_its_step() {
    for program in [
        "let _ = atomically(|tx| tx.HOLE(v));",
        "let mut kept = Vec::new(); let _ = atomically(|tx| Ok(kept.push(tx.HOLE(v)?)));",
        "let _ = Atm::new(async |cx| cx.isolated(|tx| tx.HOLE(v)).await.map(drop));",
        "let _ = itm! { n <- |tx| tx.HOLE(v); return n };",
    ] {
        Twins { program, wrong: "read_ref", right: "read" }.refusal().coded(ESCAPES);
    }
}

/// The last handle's drop frees the value at once.
#[test]
fn a_borrowed_value_cannot_outlive_its_handle() {
    Twins {
        program: "let _ = atomically(|tx| {
            let text = tx.new_var(String::new())?;
            let seen = tx.HOLE(&text)?;
            drop(text);
            Ok(seen.len())
        });",
        wrong: "read_ref",
        right: "read",
    }
    .refusal()
    .coded(&["E0505"])
    .at("drop(text)");
}

#[test]
fn a_variable_holds_only_what_threads_can_share() {
    Twins { program: "let _ = TVar::new(HOLE::new(0));", wrong: "std::cell::Cell", right: "Box" }
        .refusal()
        .coded(&[UNSATISFIED_BOUND])
        .saying("Sync");
}

#[test]
fn a_stop_is_not_an_error() {
    for program in [
        "fn is_error<E: std::error::Error>() {} is_error::<HOLE>();",
        "fn wrap(e: HOLE) -> Box<dyn std::error::Error + Send + Sync> { e.into() } let _ = wrap;",
        "let _ = v.read().catch(|_: HOLE| pure(0));",
    ] {
        Twins { program, wrong: "Stop", right: "Exception" }
            .refusal()
            .coded(&[UNSATISFIED_BOUND])
            .saying("Stop");
    }
}
