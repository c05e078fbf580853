//! Merging, committing as one, and waking.

use stm_atm::{Atm, Options, Preference, TVar, Tx, atomic, atomic_with, atomically_with};

use crate::explore::{check, check_without_alarms};
use crate::{answer, ask, beside, commit, is_set, zeros};

#[test]
fn a_request_and_its_reply_commit_as_one() {
    check_without_alarms(|_| {
        let vars = zeros();
        let client = beside(&vars, |[asked, answered]| atomic(ask(asked, answered)).unwrap());
        let server = beside(&vars, |[asked, answered]| atomic(answer(asked, answered)).unwrap());
        commit(|tx| {
            assert_eq!(tx.read(&vars[0])?, tx.read(&vars[1])?);
            Ok(())
        });
        client();
        server();
        assert_eq!(vars.map(|var| var.get()), [1, 1]);
    });
}

#[test]
fn a_plain_sleeper_is_offered_a_tentative_write() {
    check_without_alarms(|_| {
        let vars = zeros();
        let server = beside(&vars, |[asked, answered]| {
            commit(|tx| is_set(tx, asked).and_then(|()| tx.write(answered, 1)));
        });
        atomic(ask(&vars[0], &vars[1])).unwrap();
        server();
        assert_eq!(vars.map(|var| var.get()), [1, 1]);
    });
}

#[test]
fn a_plain_commit_wakes_a_blocked_step() {
    check_without_alarms(|_| {
        let vars = zeros();
        let client = beside(&vars, |[asked, answered]| atomic(ask(asked, answered)).unwrap());
        commit(|tx| tx.write(&vars[1], 1));
        client();
        assert_eq!(vars[0].get(), 1);
    });
}

fn write_to_a_claim(preference: Preference) {
    let vars = zeros();
    let holder = beside(&vars, |[var]| {
        let late_check = Atm::new(async |cx| {
            let seen = cx.isolated(var.read()).await?;
            cx.isolated(|tx| tx.check(seen > 0)).await
        });
        atomic(late_check).unwrap();
    });
    atomically_with(&Options::new().preference(preference), |tx| tx.write(&vars[0], 1)).unwrap();
    holder();
}

/// The writer queues, and only the supervisor can find that the holder is stuck.
#[test]
fn a_plain_commit_to_a_claim_starts_its_holder_again() {
    check(|_| write_to_a_claim(Preference::Reader));
}

#[test]
fn a_writer_with_preference_starts_the_holder_again_without_an_alarm() {
    check_without_alarms(|_| write_to_a_claim(Preference::Writer));
}

fn transfer<'a>(from: &'a TVar<u32>, to: &'a TVar<u32>) -> Atm<'a, ()> {
    Atm::new(async move |cx| {
        cx.isolated(from.modify(|n| n - 1)).await?;
        cx.isolated(to.modify(|n| n + 1)).await
    })
}

/// Each starts in a domain of its own and reaches into the next, and the plain one spans two.
#[test]
fn domains_unite_around_a_ring() {
    check_without_alarms(|_| {
        let vars = [5, 5, 5].map(TVar::new);
        let others = (
            beside(&vars, |[a, b, _]| atomic(transfer(a, b)).unwrap()),
            beside(&vars, |[_, b, c]| atomic(transfer(b, c)).unwrap()),
            beside(&vars, |[a, _, c]| atomic(transfer(c, a)).unwrap()),
        );
        commit(|tx| {
            let (a, b, c) = (tx.read(&vars[0])?, tx.read(&vars[1])?, tx.read(&vars[2])?);
            assert_eq!(a + b + c, 15);
            tx.write(&vars[0], a - 2).and(tx.write(&vars[2], c + 2))
        });
        others.0();
        others.1();
        others.2();
        assert_eq!(vars.map(|var| var.get()), [3, 5, 7]);
    });
}

fn compare_with_two_writers(options: Options) {
    let vars = zeros();
    let open = beside(&(vars.clone(), options.clone()), |([x, y], options)| {
        let both = |tx: &Tx| tx.modify(x, |n| n + 1).and(tx.modify(y, |n| n + 1));
        atomic_with(options, stm_atm::isolated(both)).unwrap();
    });
    let plain = beside(&vars, |[x, y]| {
        commit(|tx| tx.modify(y, |n| n + 1).and(tx.modify(x, |n| n + 1)));
    });
    let compare = stm_atm::isolated(|tx: &Tx| {
        assert_eq!(tx.read(&vars[0])?, tx.read(&vars[1])?);
        Ok(())
    });
    atomic_with(&options, compare).unwrap();
    open();
    plain();
    assert_eq!(vars.map(|var| var.get()), [2, 2]);
}

#[test]
fn no_step_sees_half_of_another() {
    check_without_alarms(|_| compare_with_two_writers(Options::new()));
    check_without_alarms(|_| compare_with_two_writers(Options::new().merge_on_conflict()));
}

#[test]
fn one_that_runs_alone_sees_no_tentative_value() {
    check_without_alarms(|_| {
        let vars = [5, 5].map(TVar::new);
        let other = beside(&vars, |[a, b]| {
            atomic_with(&Options::new().merge_on_conflict(), transfer(a, b)).unwrap()
        });
        let audit = Atm::new(async |cx| {
            let first = cx.isolated(vars[0].read()).await?;
            assert_eq!(first + cx.isolated(vars[1].read()).await?, 10);
            Ok(())
        });
        atomic_with(&Options::new().merge_on_conflict().alone(), audit).unwrap();
        other();
    });
}

/// The pool has a thread for each fork, so it needs no alarm to grow.
#[test]
fn forks_meet_each_other_and_a_stranger() {
    check_without_alarms(|_| {
        let vars = zeros();
        let stranger = beside(&vars, |[_, b, c]| atomic(answer(b, c)).unwrap());
        let [a, b, c] = vars.clone();
        let (first, last) = (a.clone(), c.clone());
        let asker = Atm::new(async move |cx| cx.run(ask(&first, &last)).await);
        let relay = Atm::new(async move |cx| cx.run(answer(&a, &b)).await);
        atomic(stm_atm::fork(asker).and_then(move |_| stm_atm::fork(relay.clone()))).unwrap();
        assert_eq!(vars.map(|var| var.get()), [1, 1, 1]);
        stranger();
    });
}

/// Only the order add, double, subtract gives 7, and a wrong order leaves no clue.
#[test]
fn the_search_finds_the_one_order_that_works() {
    fn apply(var: &TVar<i32>, change: fn(&i32) -> i32) {
        let action = Atm::new(async |cx| {
            cx.isolated(var.modify(change)).await?;
            cx.isolated(|tx| tx.check(tx.read(var)? == 7)).await
        });
        atomic(action).unwrap();
    }
    check(|_| {
        let var = TVar::new(1);
        let subtract = beside(&var, |var| apply(var, |n| n - 3));
        let double = beside(&var, |var| apply(var, |n| n * 2));
        apply(&var, |n| n + 4);
        subtract();
        double();
        assert_eq!(var.get(), 7);
    });
}

/// Whichever of them is left without the token has by then used up its move. It takes the supervisor to
/// roll back the stuck holder, so the clock runs, and the search has no budget instead.
#[test]
fn a_commit_lets_an_outbid_transaction_go_first_without_the_search() {
    fn take_then_wait([token, flag]: &[TVar<u32>; 2]) {
        let action = Atm::new(async |cx| {
            cx.isolated(|tx| is_set(tx, token).and_then(|()| tx.write(token, 0))).await?;
            cx.isolated(|tx| is_set(tx, flag).and_then(|()| tx.write(token, 1))).await
        });
        atomic_with(&Options::new().search_budget(0), action).unwrap();
    }
    check(|_| {
        let (token, flags) = (TVar::new(1), zeros::<2>());
        let takers = flags.clone().map(|flag| beside(&[token.clone(), flag], take_then_wait));
        for (flag, taker) in flags.iter().zip(takers) {
            commit(|tx| tx.write(flag, 1));
            taker();
        }
        assert_eq!(token.get(), 1);
    });
}
