//! The rows of `docs/reference/compiler-errors.md`: each mistake is refused, and each cure compiles.

use crate::compile_harness::Twins;

#[track_caller]
fn row(code: &str, program: &'static str, wrong: &'static str, right: &'static str) {
    Twins { program, wrong, right }.refusal().coded(&[code]);
}

#[test]
fn the_wrong_kind_of_action() {
    row("E0282", "let _ = HOLE(|tx| tx.read(v));", "atomic", "atomically");
    row("E0282", "let _ = atomic(HOLE(async |cx| cx.isolated(v.read()).await));", "", "Atm::new");
    row("E0282", "let action = HOLE(|tx| tx.read(v)); let _ = atomically(action);", "", "itm");
    row("E0277", "let _ = atomic(HOLE(v.read()));", "", "isolated");
    row("E0277", "let _ = HOLE(isolated(v.read()));", "atomically", "atomic");
    row(
        "E0277",
        "let _ = Atm::new(async |cx| cx.HOLE.await.map(drop));",
        "fork(atm::pure(1))",
        "run(meetings::spawn(atm::pure(1)))",
    );
}

#[test]
fn code_that_can_run_again() {
    row(
        "E0507",
        "let (var, text) = (TVar::new(String::new()), String::new());
        let _ = atomically(|tx| tx.write(&var, HOLE));",
        "text",
        "text.clone()",
    );
    row(
        "E0277",
        "let _ = atomically::<()>(HOLE(std::io::Error::other(\"no\")));",
        "throw",
        "|tx| tx.throw",
    );
    row(
        "E0277",
        "let lock = HOLE(std::sync::Mutex::new(0));
        let _ = Atm::new(async move |_| Ok(lock.is_poisoned()));",
        "",
        "std::sync::Arc::new",
    );
    row(
        "",
        "let _ = Atm::new(async |cx| {
            let held = HOLE::new(1);
            Ok(cx.isolated(v.read()).await? + *held)
        });",
        "std::rc::Rc",
        "Box",
    );
    row(
        "E0382",
        "let var = v.clone(); HOLE
        let set = |n| atm!(move { isolated(var.write(n)) });
        let _ = (set(1), set(2));",
        "",
        "let var = &var;",
    );
}

#[test]
fn the_monadic_style() {
    let program = "use monad::*; let _ = HOLE;";
    let branches = "v.read().and_then(|n| if n > 0 { v.write(0) } else { retry() })";
    row("E0308", program, branches, "v.read().and_then(|n| if_else(n > 0, v.write(0), retry()))");
    row(
        "E0599",
        program,
        "v.read().and_then(pure).clone()",
        "v.read().and_then(pure).shared().clone()",
    );
    row(
        "E0308",
        "use monad::*; let _ = isolated(v.read()).catch(|_: Exception| HOLE(0));",
        "pure",
        "open::pure",
    );
    row("E0061", "let _ = HOLE::TMVar::new(0).take();", "containers", "monad");
    Twins {
        program: "use monad::*; let _ = atm! { HOLE(true, isolated(v.write(0))) };",
        wrong: "when",
        right: "open::when",
    }
    .refusal()
    .saying("`stm_atm::monad::open`");
}
