//! Litmus programs under the explorer, against the reference machine. Not for users: it may change in
//! any release.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::sync::Mutex;

use futures::future::join_all;
use stm_async::{atomic_with, atomically_with};
use stm_atm::Options;

use super::{Cause, Explorer, Scene};
use crate::litmus::{Body, Ending, Outcome, Program, Thread};
use crate::real::interpreter::Interpreter;
use crate::reference::{self, Merge};

/// How a program's explored outcomes compare with the reference machine's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Agreement {
    /// They are the same, and every schedule was tried.
    Equal,
    /// They are fewer, as they may be from need, or with semaphores or mailboxes.
    Within,
    /// They are the same, but the explorer reached its bounds.
    EqualSoFar,
    /// They are fewer, and the explorer reached its bounds.
    Unfinished,
}

/// Explores `program`, with every transaction merging by the rule.
///
/// # Errors
/// The outcomes on which the two disagree, or why either has none.
pub fn compare(explorer: &Explorer, program: &Program, merge: Merge) -> Result<Agreement, String> {
    let allowed = reference::explore_with(program, merge, reference::DEFAULT_LIMIT);
    let allowed = allowed.map_err(|error| error.to_string())?.outcomes;
    let (found, is_exhaustive) = outcomes(explorer, program, merge)?;
    if let Some(outcome) = found.difference(&allowed).next() {
        return Err(format!("the reference machine does not allow {outcome}"));
    }
    match allowed.difference(&found).next() {
        None if is_exhaustive => Ok(Agreement::Equal),
        None => Ok(Agreement::EqualSoFar),
        Some(_) if !is_exhaustive => Ok(Agreement::Unfinished),
        Some(_) if merge == Merge::FromNeed || !program.containers.is_empty() => {
            Ok(Agreement::Within)
        }
        Some(outcome) => Err(format!("no schedule gives {outcome}")),
    }
}

/// The outcomes that the explorer finds, and whether it has tried every schedule.
///
/// # Errors
/// The report of a failure.
pub fn outcomes(
    explorer: &Explorer,
    program: &Program,
    merge: Merge,
) -> Result<(BTreeSet<Outcome>, bool), String> {
    let found = Mutex::new(BTreeSet::new());
    // No litmus program can tell that it has run again.
    let report = explorer.clone().reruns(0).explore(async |scene| {
        let outcome = outcome(&scene, program, merge).await;
        found.lock().expect("inserting does not panic").insert(outcome);
    });
    let found = found.into_inner().expect("inserting does not panic");
    match report {
        Ok(report) => Ok((found, report.is_exhaustive)),
        Err(failure) if failure.cause() == Cause::Endless => Ok((found, false)),
        Err(failure) => Err(failure.to_string()),
    }
}

async fn outcome(scene: &Scene, program: &Program, merge: Merge) -> Outcome {
    let interpreter = Interpreter::new(program);
    let endings: Vec<_> = program.threads.iter().map(|_| RefCell::default()).collect();
    let threads = program.threads.iter().zip(&endings);
    scene
        .until_rest(join_all(
            threads.map(|(one, ended)| run(scene, &interpreter, (one, merge), ended)),
        ))
        .await;
    let endings = program.threads.iter().zip(endings).map(|(thread, ended)| {
        let mut ended = ended.into_inner();
        ended.extend((ended.len() < thread.transactions.len()).then_some(Ending::Blocked));
        ended
    });
    interpreter.outcome(program, endings.collect())
}

async fn run(
    scene: &Scene,
    interpreter: &Interpreter,
    (thread, merge): (&Thread, Merge),
    ended: &RefCell<Vec<Ending>>,
) {
    for transaction in &thread.transactions {
        let token = transaction.cancellable.then(|| scene.cancel_token());
        let options = token.iter().fold(Options::new().name(&*thread.name), Options::cancel_token);
        let options =
            if merge == Merge::OnConflict { options.merge_on_conflict() } else { options };
        let options = if transaction.alone { options.alone() } else { options };
        let result = match &transaction.body {
            Body::Atomic(code) => atomic_with(&options, interpreter.open(code, None)).await,
            Body::Atomically(code) => {
                atomically_with(&options, |tx| interpreter.plain(tx, code)).await
            }
        };
        // There is no need to try it any later.
        token.inspect(|token| token.cancel());
        ended.borrow_mut().push(Interpreter::ending(result).expect("the program threw it"));
    }
}
