//! A request and its reply meet whichever comes first, and only need makes a group.

use stm_atm::joins::Mailbox;
use stm_atm::{Atm, Options, Tx, atomic, atomic_with, isolated};
use stm_model_check::{answer, ask, beside, commit, is_set, zeros};

use super::{Task, add, check, pause, values};

#[test]
fn a_request_meets_its_reply() {
    check(|| {
        let vars @ [asked, answered] = &zeros();
        let server = beside(vars, |[asked, answered]| atomic(answer(asked, answered)).unwrap());
        atomic(ask(asked, answered)).unwrap();
        server();
        assert_eq!(values(vars), [1, 1]);
    });
}

/// The server sleeps outside the engine, so the offer races with its registration on the variable.
#[test]
fn a_request_meets_a_plain_server() {
    check(|| {
        let vars @ [asked, answered] = &zeros();
        let server = beside(vars, |[asked, answered]| {
            commit(|tx| is_set(tx, asked).and_then(|()| tx.write(answered, 1)));
        });
        atomic(ask(asked, answered)).unwrap();
        server();
        assert_eq!(values(vars), [1, 1]);
    });
}

#[test]
fn a_message_meets_its_taker() {
    check(|| {
        let shared @ (requests, [reply]) = &(Mailbox::<u32>::new(), zeros());
        let server = beside(shared, |(requests, [reply])| {
            atomic(isolated(|tx: &Tx| tx.write(reply, requests.take(tx)? + 1))).unwrap();
        });
        let client = Atm::new(async |cx| {
            cx.isolated(|tx| requests.put(tx, 1)).await?;
            cx.isolated(|tx| is_set(tx, reply)).await
        });
        atomic(client).unwrap();
        server();
        assert_eq!((reply.get(), commit(|tx| requests.len(tx))), (2, 0));
    });
}

/// The write is on offer when the reader comes, but the reader could pass without it.
#[test]
fn a_step_that_does_not_wait_sees_no_offer() {
    check(|| {
        let vars @ [asked, answered] = &zeros();
        let client = Task::start(ask(asked, answered));
        let reader = beside(vars, |[asked, _]| {
            atomic(isolated(|tx: &Tx| tx.read(asked).map(|seen| assert_eq!(seen, 0)))).unwrap();
        });
        drop(client);
        reader();
    });
}

/// Whether the second has merged or has come after the commit, both updates count.
#[test]
fn a_merge_on_conflict_races_with_the_commit() {
    check(|| {
        let vars @ [var] = &zeros();
        let action = Atm::new(async |cx| {
            cx.run(add(var)).await?;
            pause().await;
            Ok(())
        });
        let first = Task::start_with(Options::new().merge_on_conflict(), action);
        let second = beside(vars, |[var]| {
            atomic_with(&Options::new().merge_on_conflict(), add(var)).unwrap();
        });
        first.finish().unwrap();
        second();
        assert_eq!(values(vars), [2]);
    });
}
