//! The `stm-check` command: what each subcommand prints, and its exit status.

use std::fs;
use std::io::Write;
use std::path::Path;
use std::process::{Command, Stdio};

use stm_check::history::{History, Op};
use stm_test_support::{litmus, litmus_programs, watched};

#[derive(Debug)]
struct Answer {
    status: i32,
    output: String,
    error: String,
}

impl Answer {
    #[track_caller]
    fn assert_says(&self, status: i32, words: &str) {
        let said = self.output.contains(words) || self.error.contains(words);
        assert!(self.status == status && said, "expected {status} and {words:?}: {self:?}");
    }

    #[track_caller]
    fn assert_prints(&self, output: &str) {
        assert_eq!((self.status, &*self.output), (0, output), "{}", self.error);
    }

    #[track_caller]
    fn assert_refuses(&self, cause: &str) {
        let refused = self.status == 2 && self.output.is_empty() && self.error.contains(cause);
        assert!(refused, "expected a refusal with {cause:?}: {self:?}");
    }
}

fn ask(subcommand: &str, args: &[&str]) -> Answer {
    ask_with_input(subcommand, args, "")
}

fn ask_with_input(subcommand: &str, args: &[&str], input: &str) -> Answer {
    let mut child = Command::new(env!("CARGO_BIN_EXE_stm-check"))
        .arg(subcommand)
        .args(args)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
    let ended = watched(|| child.wait_with_output()).unwrap();
    let [output, error] = [ended.stdout, ended.stderr].map(|text| String::from_utf8(text).unwrap());
    Answer { status: ended.status.code().unwrap(), output, error }
}

fn scratch(name: &str) -> String {
    format!("{}/{name}", env!("CARGO_TARGET_TMPDIR"))
}

/// Writes a program whose second line is cut short. Tests run at once, so each names its own.
fn bad_program(name: &str) -> String {
    let path = scratch(name);
    fs::write(&path, "var x = 0\nvar y").unwrap();
    path
}

fn read(path: impl AsRef<Path>) -> String {
    fs::read_to_string(path).unwrap()
}

#[test]
fn explore_prints_every_outcomes_file() {
    for program in litmus_programs() {
        let answer = ask("explore", &[program.to_str().unwrap()]);
        let expected = read(program.with_extension("outcomes"));
        assert_eq!((answer.status, answer.output), (0, expected), "{program:?}");
    }
}

#[test]
fn explore_from_need_leaves_out_what_only_strangers_see() {
    let program = litmus("open-sees-tentative.atm");
    let explore =
        |merge, rest: &[&str]| ask("explore", &[&[&*program, "--merge", merge], rest].concat());
    let [whole, half] = [10, 6].map(|sum| format!("from=6 to=4 | transfer: 0 | auditor: {sum}"));
    explore("on-conflict", &[]).assert_prints(&format!("{whole}\n{half}\n"));
    explore("from-need", &[]).assert_prints(&format!("{whole}\n"));
    explore("on-conflict", &["--schedule", &half]).assert_says(0, "merges with transfer");
    explore("from-need", &["--schedule", &half]).assert_says(1, "no schedule leads");
    explore("from-need", &["--schedule", &whole]).assert_says(0, "commit | auditor: 10");
    explore("never", &[]).assert_refuses("on-conflict, from-need");
}

#[test]
fn explore_refuses_with_status_2_and_no_outcomes() {
    ask("explore", &[&bad_program("bad-explore.atm")]).assert_refuses("line 2: expected `=`");
    ask("explore", &[&litmus("absent.atm")]).assert_refuses("cannot read");
    ask("explore", &[&litmus("barrier.atm"), "--max-states", "10"])
        .assert_refuses("more than 10 states");
}

/// Writes a shop that oversells, with this assertion.
fn shop(name: &str, assertion: &str) -> String {
    let buyer = "atomic { isolated { check stock } isolated { stock := stock - 1 } }";
    let path = scratch(name);
    let text =
        format!("var stock = 1 thread a {{ {buyer} }} thread b {{ {buyer} }} assert {assertion}");
    fs::write(&path, text).unwrap();
    path
}

#[test]
fn explore_judges_assertions_and_shows_the_way_to_an_outcome() {
    let oversold = shop("oversold.atm", "never stock < 0");
    let answer = ask("explore", &[&oversold]);
    answer
        .assert_says(1, "`assert never stock < 0` fails in this run:\na: isolated { check stock }");
    assert_eq!(answer.output.lines().count(), 3);
    ask("explore", &[&shop("sold.atm", "always stock < 1")]).assert_prints(&answer.output);
    ask("explore", &[&shop("unsold.atm", "sometimes stock == 1")])
        .assert_says(1, "no outcome meets");

    ask("explore", &[&oversold, "--schedule", "stock=0|a: blocked | b:0"]).assert_prints(
        "b: isolated { check stock }\nb: isolated { stock := stock - 1 } -> stock=0\n\
         commit | b: 0\na stays blocked\nstock=0 | a: blocked | b: 0\n",
    );
    ask("explore", &[&oversold, "--schedule", "stock=5"]).assert_says(1, "no schedule leads");
}

#[test]
fn run_names_a_seed_that_replays_a_failed_assertion() {
    let program = shop("replayed.atm", "never blocked(a)");
    let answer = ask("run", &[&program, "--on", "simulator", "--runs", "40"]);
    answer.assert_says(1, "`assert never blocked(a)` fails in stock=0 | a: blocked | b: 0");
    let seed = answer.error.split("--seed ").nth(1).unwrap().trim();
    let again = ask("run", &[&program, "--on", "simulator", "--runs", "1", "--seed", seed]);
    assert_eq!((again.status, &*again.output), (1, "stock=0 | a: blocked | b: 0\n"));
}

#[test]
fn run_prints_distinct_outcomes_in_order() {
    for executor in ["threads", "tokio", "mixed", "simulator"] {
        ask("run", &[&litmus("barrier-crowded.atm"), "--runs", "60", "--on", executor])
            .assert_prints(&read(litmus("barrier-crowded.outcomes")));
    }
}

fn run_leaked_exception(options: &[&str]) -> Answer {
    ask("run", &[&[&*litmus("leaked-exception.atm"), "--on", "simulator"], options].concat())
}

#[test]
fn run_merges_from_need_by_default() {
    run_leaked_exception(&[]).assert_prints("x=0 never=0 | stuck: blocked | v: 0\n");
}

#[test]
fn run_merges_strangers_on_conflict() {
    run_leaked_exception(&["--merge", "on-conflict"])
        .assert_prints(&read(litmus("leaked-exception.outcomes")));
}

#[test]
fn run_records_and_draws_its_first_run() {
    let [history, dot, svg] = ["first-run.history", "first-run.dot", "first-run.svg"].map(scratch);
    [&history, &dot, &svg].into_iter().for_each(|stale| drop(fs::remove_file(stale)));
    let program = litmus("barrier.atm");
    ask("run", &[&program, "--runs", "1", "--history", &history, "--dot", &dot, "--svg", &svg])
        .assert_prints(&read(litmus("barrier.outcomes")));
    let [history, dot, svg] = [history, dot, svg].map(read);
    let history: History = history.parse().unwrap();
    assert!(history.events().iter().any(|event| matches!(event.op, Op::Merge { .. })));
    assert_eq!(history.events().last().unwrap().op, Op::Commit);
    assert!(dot.starts_with("digraph"), "{dot}");
    let svg = roxmltree::Document::parse(&svg).unwrap();
    assert!(svg.descendants().any(|node| node.text().is_some_and(|text| text.contains("arrived"))));
}

#[test]
fn run_refuses_with_status_2_and_no_outcomes() {
    let good = litmus("barrier.atm");
    for (args, cause) in [
        (&[&*bad_program("bad-run.atm")][..], "line 2: expected `=`"),
        (&[&good, "--on", "fibers"], "threads, tokio, mixed"),
        (&[&good, "--merge", "never"], "on-conflict, from-need"),
        (&[&good, "--runs", "0"], "--runs"),
        (&[&good, "--runs", "1", "--svg", "no/such/folder.svg"], "no/such/folder.svg"),
        (&[&good, "--seed", &u64::MAX.to_string()], "64 bits"),
    ] {
        ask("run", args).assert_refuses(cause);
    }
}

#[test]
fn soak_counts_what_it_ran() {
    for (args, first_lines) in [
        (&["--from", "900", "--seeds", "9"][..], "9 programs, 18 runs\n"),
        (&["--merge", "on-conflict", "--seeds", "9"], "9 programs, 18 runs\n"),
        (&["--containers", "--seeds", "3"], "3 programs, 6 runs\n"),
        (&["--exhaustive", &litmus("barrier.atm")], "exhausted: 1 equal, 0 within\n"),
        (&["--exhaustive", "--schedules", "1", &litmus("barrier.atm")], "exhausted: 0 equal"),
        (
            &[&litmus("barrier.atm"), "--seeds", "8"],
            "8 programs, 16 runs\nmerged            100.0%",
        ),
    ] {
        let answer = ask("soak", args);
        assert!(answer.status == 0 && answer.output.starts_with(first_lines), "{answer:?}");
    }
}

#[test]
fn soak_refuses_with_status_2() {
    ask("soak", &[concat!(env!("CARGO_MANIFEST_DIR"), "/Cargo.toml")]).assert_refuses("line 1");
    ask("soak", &["--schedules", "9"]).assert_refuses("--exhaustive");
    ask("soak", &["--exhaustive", "--merge", "from-need"]).assert_refuses("--merge");
    ask("soak", &["--jobs", "0"]).assert_refuses("--jobs");
    ask("soak", &["--from", &u64::MAX.to_string()]).assert_refuses("64 bits");
}

#[test]
fn history_meets_every_recorded_verdict() {
    let mut files = 0;
    for entry in fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/histories")).unwrap() {
        let text = read(entry.unwrap().path());
        let verdict = text.lines().find_map(|line| line.strip_prefix("# verdict: ")).unwrap();
        let answer = ask_with_input("history", &["-"], &text);
        assert_eq!(answer.output.lines().next(), Some(verdict), "{text}");
        assert_eq!(answer.status, i32::from(verdict != "opaque"), "{text}");
        files += 1;
    }
    assert!(files >= 11);
}

#[test]
fn history_tells_bad_input_and_no_answer_from_a_verdict() {
    for (args, status, first_lines) in [
        (["-", "--search-limit", "0"], 3, "undecided\n"),
        (
            ["-", "--criterion", "conflict-opacity"],
            1,
            "not conflict opaque\nevent 5, r3(x,1), misses",
        ),
    ] {
        let answer = ask_with_input("history", &args, "w1(x,1) w2(x,2) c1 c2 r3(x,1) c3");
        assert!(answer.status == status && answer.output.starts_with(first_lines), "{answer:?}");
    }
    ask_with_input("history", &["-"], "c1\nc1").assert_refuses("line 2: transaction 1 has");
}

#[test]
fn algorithm_reports_counts_and_refuses_bad_input() {
    let long = "r(x) ".repeat(65);
    for (args, status, words) in [
        (&["haskell", "w(x) w(y)", "r(x) r(y)"][..], 1, "not opaque: 10\n  witness: "),
        (&["tl2", "w(x) w(y)", "r(x) r(y)"], 0, "histories: 70\nnot opaque: 0"),
        (&["capr", "w(x)", "r(x,0)"], 2, "transaction 2: expected r(NAME) or w(NAME)"),
        (&["capr", " "], 2, "transaction 1: expected from 1 to 64"),
        (&["capr", &long], 2, "transaction 1: expected from 1 to 64"),
        (&["capr", "w(x)", "w(x)", "--max-states", "9"], 2, "more than 9 states"),
    ] {
        ask("algorithm", args).assert_says(status, words);
    }
}

#[test]
fn preference_shows_a_run_or_judges_them_all() {
    let running_example = ["rd(y).rd(x).wr(z)", "rd(z).wr(x)"];
    for (options, status, words) in [
        (&["reader", "--schedule", "1,1,2,1"][..], 0, "t1 R-RollW rolls back t1\n"),
        (&["writer", "--schedule", "1,1,2,1"], 0, "t1 W-Pref rolls back t2\n"),
        (&["writer"], 1, "not strictly serializable: 0\ndead end: none"),
        (&["writer", "--schedule", "1,3"], 2, "move 2: t3 is not in the workload"),
    ] {
        ask("preference", &[options, &running_example].concat()).assert_says(status, words);
    }
}

#[test]
fn atccs_answers_as_the_manual_says() {
    ask("atccs", &["eval", "rd b.end orElse rd a.wt c.end", "--state", "a a", "--steps"])
        .assert_prints("takes {a}, sends {c}, leaves {a, c}\nrules: AOI ARdF AOF ARdOk AWr\n");
    ask("atccs", &["normal", "wt c.(rd a.end orElse rd a.rd b.end orElse end)"])
        .assert_prints("rd a.wt c.end orElse wt c.end\n");
    ask("atccs", &["equiv", "rd a.wt b.end", "wt b.rd a.end"]).assert_prints("equivalent\n");
    let answer = ask("atccs", &["equiv", "rd a.end orElse rd b.end", "rd b.end orElse rd a.end"]);
    let differs = answer.output.starts_with("not equivalent in {a, b}\n");
    assert!(answer.status == 1 && differs, "{answer:?}");
    assert_eq!(ask("atccs", &["normal", "rd a"]).status, 2);
}

#[test]
fn atccs_processes_answer_as_the_manual_says() {
    let manual = include_str!("../../docs/reference/atccs.md").split("```console\n").skip(1);
    let sessions = manual.map(|rest| rest.split("```").next().unwrap());
    let mut statuses = Vec::new();
    for example in sessions.flat_map(|session| session.split("$ stm-check atccs ").skip(1)) {
        let (line, output) = example.split_once('\n').unwrap();
        // Every second piece was in quotes.
        let args = line.split('\'').enumerate().flat_map(|(index, piece)| match index % 2 {
            0 => piece.split_whitespace().collect(),
            _ => vec![piece],
        });
        let answer = ask("atccs", &args.collect::<Vec<_>>());
        assert_eq!(answer.output, output, "{line}");
        statuses.push(answer.status);
    }
    assert_eq!(statuses, [0, 0, 0, 0, 1, 0, 1, 3]);
    ask("atccs", &["outcomes", "a.b!"]).assert_refuses("column 2: expected ! for an output");
}

#[test]
fn handshake_answers_as_the_manual_says() {
    for (args, status, words) in [
        (&[][..], 0, "refines the synchronous channel\n"),
        (&["--without", "send:3"], 1, "  r1 3: read x data    [s1 -> r1: 0]\n"),
        (&["--without", "send:8"], 2, "from 1 to 7, not 8"),
        (&["--without", "3"], 2, "as in send:3"),
        (&["--senders", "300"], 2, "from 0 to 8, not 300"),
        (&["--max-states", "10"], 2, "more than 10 states"),
    ] {
        ask("handshake", args).assert_says(status, words);
    }
}
