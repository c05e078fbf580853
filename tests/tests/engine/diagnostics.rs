//! What a monitor says: who waits, claims and has merged, as fields, as text and as DOT.

use stm_atm::diagnostics::{Counters, Monitor, Search, Status, Transaction, Variable};
use stm_atm::{Atm, Itm, Options, TVar, Tx, atomically, fork};
use stm_tests::{Event, Host, Language, Stage, Waiter, everywhere, forever, var, watch};

use crate::actions::*;
use crate::meetings::hopeless_tangle;

fn named(name: &str) -> Var {
    forever(TVar::named(name, 0))
}

fn start(stage: &Stage, name: &str, action: Open) -> Waiter<()> {
    stage.waiter_with(|options| options.name(name), action)
}

fn names(variables: &[Variable]) -> Vec<&str> {
    variables.iter().map(|variable| variable.name().unwrap()).collect()
}

fn only(stage: &Stage) -> Transaction {
    let all: Vec<_> = stage.monitor().snapshot().transactions().cloned().collect();
    let [only] = all.try_into().unwrap();
    only
}

fn tally(counters: Counters) -> [u64; 5] {
    [counters.commits, counters.conflicts, counters.retries, counters.merges, counters.rollbacks]
}

/// The statements of a DOT file with each quoted string emptied, and the strings as Graphviz shows
/// them.
fn split_dot(dot: &str) -> (String, Vec<String>) {
    let (mut frame, mut strings, mut rest) = (String::new(), Vec::new(), dot.chars());
    while let Some(next) = rest.next() {
        frame.push(next);
        if next != '"' {
            continue;
        }
        let mut string = String::new();
        loop {
            match rest.next().expect("a string is closed") {
                '"' => break,
                '\\' => string.push(match rest.next().unwrap() {
                    'n' => '\n',
                    literal @ ('"' | '\\') => literal,
                    other => panic!("Graphviz would expand \\{other}"),
                }),
                '&' => {
                    assert_eq!(rest.by_ref().take(4).collect::<String>(), "amp;");
                    string.push('&');
                }
                other => string.push(other),
            }
        }
        strings.push(string);
    }
    (frame.replace(|c: char| c.is_ascii_digit(), ""), strings)
}

/// The text and the DOT for a waiter and its claim, both with this name.
fn rendered(stage: &Stage, name: &str) -> (String, String) {
    let x = named(name);
    let waiter = start(stage, name, steps![add(x, 1), until(x, 2)]);
    stage.rest(1);
    let snapshot = stage.monitor().snapshot();
    waiter.is_still_waiting();
    (snapshot.to_string(), snapshot.to_dot())
}

everywhere! {
    fn a_snapshot_shows_who_waits_claims_and_has_merged(stage) {
        let [arrived, apart] = ["arrived", "apart"].map(named);
        let party = steps![add(arrived, 1), until(arrived, 3)];
        let mut waiters = Vec::new();
        for (name, action) in [("east", party.clone()), ("west", party), ("loner", steps![until(apart, 1)])] {
            waiters.push(stage.waiter_with(|options| options.name(name).merge_on_conflict(), action));
            stage.rest(waiters.len());
        }
        let snapshot = stage.monitor().snapshot();
        let [merged, loner] = &snapshot.groups[..] else { panic!("{snapshot}") };
        assert_eq!((names(&merged.claims), names(&loner.claims)), (vec!["arrived"], vec![]));
        for member in &merged.members {
            assert_eq!((member.status, member.search), (Status::Retrying, Some(Search::Ended)));
            assert_eq!(member.waits_on, merged.claims);
        }
        let numbers: Vec<_> = snapshot.transactions().map(|one| one.number).collect();
        let [east, west, loner] = numbers[..] else { panic!("{snapshot}") };
        let text = format!(
            "2 transactions have merged:\n  \
             \"east\" #{east} has retried, and waits on \"arrived\"; the search ended\n  \
             \"west\" #{west} has retried, and waits on \"arrived\"; the search ended\n  \
             claims: \"arrived\"\n\
             \"loner\" #{loner} has retried, and waits on \"apart\"\n"
        );
        assert_eq!(snapshot.to_string(), text);
        let dot = snapshot.to_dot();
        assert_eq!(["subgraph", "shape=box", " -> "].map(|part| dot.matches(part).count()), [2, 3, 3]);
        assert_eq!(split_dot(&dot).1.iter().filter(|label| *label == "\"arrived\"").count(), 1);
        assert!(Waiter::cancel_all(waiters).is_empty());
        assert_eq!(stage.monitor().snapshot().to_string(), "no transaction is live\n");
    }

    fn a_waiter_shows_each_variable_of_each_branch_once(stage) {
        for language in Language::BOTH {
            let [a, b] = ["a", "b"].map(named);
            let job = stage.step(language, until(a, 1).or_else(until(b, 1)).or_else(until(a, 2)));
            stage.rest(1);
            let waiter = only(stage);
            let mut waits_on = names(&waiter.waits_on);
            waits_on.sort_unstable();
            assert_eq!((waits_on, waiter.status, &waiter.name), (vec!["a", "b"], Status::Retrying, &None));
            atomically(set(b, 1)).unwrap();
            job.commits();
        }
    }

    fn a_root_that_has_returned_shows_what_its_fork_waits_on(stage) {
        let waiter = stage.waiter(fork(steps![until(named("go"), 1)]).map(drop));
        stage.rest(1);
        let root = only(stage);
        assert_eq!((root.status, names(&root.waits_on)), (Status::Retrying, vec!["go"]));
        waiter.is_still_waiting();
    }

    fn a_body_in_a_foreign_await_is_running(stage) {
        let (x, holds) = (named("x"), Event::pending());
        let waiter = stage.waiter(Atm::new(async move |cx| {
            cx.isolated(add(x, 1)).await?;
            holds.fire();
            std::future::pending::<stm_atm::Step<()>>().await
        }));
        holds.block();
        let expected = format!("#{} is running\n  claims: \"x\"\n", only(stage).number);
        assert_eq!(stage.monitor().snapshot().to_string(), expected);
        waiter.is_still_waiting();
    }

    fn text_and_dot_say_when_the_search_was_cut_short(stage) {
        let tangle = hopeless_tangle(stage, 6, var(0), 50);
        stage.rest(6);
        let snapshot = stage.monitor().snapshot();
        for shown in [snapshot.to_string(), snapshot.to_dot()] {
            assert_eq!(shown.matches("the search was cut short").count(), 6, "{shown}");
        }
        assert!(stage.monitor().counters().searches > 0);
        assert!(Waiter::cancel_all(tangle).is_empty());
    }

    fn only_watched_commits_are_counted(stage) {
        let x = var(0);
        for language in Language::BOTH {
            stage.step(language, add(x, 1)).commits();
            stage.step(language, oops()).join().unwrap_err();
            stage.spawn(async move |run| run.unwatched().step(language, add(x, 1)).await).commits();
        }
        assert_eq!(tally(stage.monitor().counters()), [2, 0, 0, 0, 0]);
    }

    fn a_conflict_and_a_retry_are_counted(stage) {
        let (x, has_read, has_committed) = (var(0), Event::pending(), Event::pending());
        let job = stage.plain(move |tx: &Tx| {
            let seen = tx.read(x)?;
            has_read.fire();
            has_committed.block();
            tx.check(seen != 1)?;
            tx.write(x, 10)
        });
        has_read.block();
        atomically(set(x, 1)).unwrap();
        has_committed.fire();
        stage.rest(1);
        atomically(set(x, 2)).unwrap();
        job.commits();
        assert_eq!(tally(stage.monitor().counters()), [1, 1, 1, 0, 0]);
    }

    fn a_rollback_and_a_merge_are_counted(stage) {
        let [x, asked, answered] = zeros();
        let job = stage.open(steps![x.read().map(drop), until(x, 1)]);
        stage.rest(1);
        atomically(set(x, 1)).unwrap();
        job.commits();
        let counters = stage.monitor().counters();
        assert_eq!((counters.commits, counters.merges, counters.rollbacks), (1, 0, 1));
        let sides = [steps![add(asked, 1), take(answered)], steps![take(asked), add(answered, 1)]];
        sides.map(|side| stage.open(side)).into_iter().for_each(stm_tests::Job::commits);
        let counters = stage.monitor().counters();
        assert!(counters.commits == 3 && counters.merges > 0, "{counters:?}");
    }

    fn a_monitor_shows_unwatched_partners_and_no_strangers(stage) {
        let (arrived, other) = (var(0), Monitor::new());
        let party = steps![add(arrived, 1), until(arrived, 3)];
        let mut waiters = vec![stage.waiter_with(|options| options.name("watched").merge_on_conflict(), party.clone())];
        stage.rest(1);
        for (name, action) in [("partner", party), ("stranger", steps![never()])] {
            waiters.push(stage.waiter_with(|_| Options::new().name(name).monitor(&other).merge_on_conflict(), action));
        }
        other.wait_for_rest(2);
        let snapshot = stage.monitor().snapshot();
        let shown: Vec<_> = snapshot.transactions().map(|one| one.name.as_deref().unwrap()).collect();
        assert_eq!(shown, ["watched", "partner"]);
        assert!(Waiter::cancel_all(waiters).is_empty());
    }
}

#[test]
fn names_stay_text() {
    const NAMES: [&str; 7] = [
        "\"]; injected [label=\"",
        "ends in a backslash\\",
        "two\nlines\r\n  claims: \"forged\"",
        "\u{1b}[2J\0\u{202e}",
        "<b>&lt;&#10;</b>",
        "\\N \\G \\l } /* //",
        "",
    ];
    watch(&[Host::Thread], |stage| {
        let (plain_text, plain_dot) = rendered(stage, "plain");
        for name in NAMES {
            let ((text, dot), quoted) = (rendered(stage, name), format!("{name:?}"));
            assert_eq!(text.lines().count(), plain_text.lines().count(), "{text}");
            assert_eq!(text.matches(&quoted).count(), 3, "{text}");
            assert!(text.chars().chain(dot.chars()).all(|c| c == '\n' || (' '..='~').contains(&c)));
            let (frame, labels) = split_dot(&dot);
            assert_eq!(frame, split_dot(&plain_dot).0);
            assert!(labels[0].starts_with(&quoted) && labels[1] == quoted, "{labels:?}");
        }
    });
}

#[test]
fn a_long_name_is_cut_in_dot_and_never_inside_an_escape() {
    watch(&[Host::Thread], |stage| {
        let frame = split_dot(&rendered(stage, "plain").1).0;
        for (lead, unit) in
            ["", "x"].into_iter().flat_map(|lead| ["\\", "\"", "&", "é"].map(|it| (lead, it)))
        {
            let dot = rendered(stage, &(lead.to_owned() + &unit.repeat(20_000))).1;
            assert_eq!(split_dot(&dot).0, frame);
            assert!(dot.len() < 16_384, "Graphviz refuses a longer string");
        }
    });
}
