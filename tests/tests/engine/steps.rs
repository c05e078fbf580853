//! What happens inside a step: `retry`, `or_else`, `catch` and hooks, in both languages.

use std::sync::Mutex;

use stm_atm::{Atm, Exception, Itm, Misuse, Tx, itm, pure, retry};
use stm_tests::{Job, Language, Tally, everywhere, forever, var};

use crate::actions::*;

fn then(first: impl Itm<()>, second: impl Itm<()>) -> impl Itm<()> {
    itm(move |tx| first(tx).and_then(|()| second(tx)))
}

everywhere! {
    fn a_step_that_retries_claims_and_writes_nothing(stage) {
        let [earlier, later, go] = zeros();
        let job = stage.open(steps![set(earlier, 1), then(add(later, 1), until(go, 1))]);
        stage.rest(1);
        assert_eq!(stage.monitor().snapshot().groups[0].claims.len(), 1);
        stage.plain(set(later, 10)).commits();
        stage.plain(set(go, 1)).commits();
        job.commits();
        assert_eq!((earlier.get(), later.get(), stage.monitor().counters().rollbacks), (1, 11, 0));
    }

    fn a_commit_to_an_earlier_claim_starts_the_transaction_again(stage) {
        let x = var(0);
        let job = stage.open(Atm::new(async move |cx| {
            let seen = cx.isolated(x.read()).await?;
            cx.isolated(|tx| tx.check(seen == 1)).await
        }));
        stage.rest(1);
        stage.plain(set(x, 1)).commits();
        job.commits();
    }

    fn a_plain_retry_that_nothing_can_wake_is_an_error(stage) {
        let on_its_own_variable = itm(|tx| tx.check(tx.read(&tx.new_var(false)?)?));
        for hopeless in [retry().boxed(), on_its_own_variable.boxed()] {
            assert!(matches!(stage.plain(hopeless).join(), Err(Exception::Misuse(Misuse::NeverWakes))));
        }
    }

    fn a_swallowed_retry_still_retries(stage) {
        for language in Language::BOTH {
            let x = var(0);
            let job = stage.step(language, move |tx: &Tx| {
                let _ = until(x, 1)(tx);
                tx.read(x)
            });
            stage.rest(1);
            stage.plain(set(x, 1)).commits();
            assert_eq!(job.commits(), 1);
        }
    }

    fn or_else_waits_on_every_branch(stage) {
        for language in Language::BOTH {
            for chosen in 0..4 {
                let flags = zeros::<4>();
                let branch = move |at: usize| until(flags[at], 1).map(move |()| at);
                let job = stage.step(language, branch(0).or_else(branch(1).or_else(branch(2))).or_else(branch(3)));
                stage.rest(1);
                stage.plain(set(flags[chosen], 1)).commits();
                assert_eq!(job.commits(), chosen);
            }
        }
    }

    fn or_else_keeps_the_reads_of_its_first_branch(stage) {
        for language in Language::BOTH {
            let (left, right) = (row(3000), row(3000));
            let side = |mine: &'static [_], other: &'static [_]| stage.spawn(async move |run| {
                for (mine, other) in mine.iter().zip(other) {
                    run.step(language, until(other, 1).or_else(set(mine, 1))).await.unwrap();
                }
            });
            [side(left, right), side(right, left)].into_iter().for_each(Job::join);
            assert!(left.iter().zip(right).all(|(one, other)| one.get() + other.get() == 1));
        }
    }

    fn or_else_claims_the_reads_of_its_first_branch(stage) {
        let [flag, fallback, go] = zeros();
        let job = stage.open(steps![until(flag, 1).or_else(set(fallback, 1)), until(go, 1)]);
        stage.rest(1);
        stage.plain(then(set(flag, 1), set(go, 1))).commits();
        job.commits();
        assert_eq!(fallback.get(), 0);
    }

    fn or_else_undoes_its_first_branch_and_no_more(stage) {
        for language in Language::BOTH {
            let [a, b] = zeros();
            stage.step(language, then(set(a, 2), then(set(a, 3), retry()).or_else(set(b, 1)))).commits();
            assert_eq!((a.get(), b.get()), (2, 1));
        }
    }

    fn each_handler_undoes_its_own_body(stage) {
        for language in Language::BOTH {
            let x = var(0);
            let first = set(x, 1).catch(|_: Oops| pure(()));
            let second = then(set(x, 2), oops()).or_else(set(x, 3)).catch(|_: Oops| pure(()));
            stage.step(language, then(first, second)).commits();
            assert_eq!(x.get(), 1);
        }
    }

    fn a_catch_between_steps_undoes_only_the_step_that_threw(stage) {
        let [finished, half] = zeros();
        let body = steps![set(finished, 1), then(set(half, 1), oops())];
        stage.open(body.catch(|_: Oops| steps![])).commits();
        assert_eq!((finished.get(), half.get()), (1, 0));
    }

    fn a_hook_dies_with_its_branch(stage) {
        for language in Language::BOTH {
            let ran = forever(Mutex::new(Vec::new()));
            let hook = move |name| itm(move |tx| tx.on_commit(move || ran.lock().unwrap().push(name)));
            stage.step(language, then(hook('A'), retry()).or_else(hook('B'))).commits();
            assert_eq!(*ran.lock().unwrap(), ['B']);
        }
    }

    fn a_hook_dies_with_its_attempt(stage) {
        let (x, ran) = (var(0), Tally::zero());
        let hook = itm(move |tx| tx.on_commit(move || _ = ran.bump()));
        let job = stage.open(steps![hook, x.read().map(drop), until(x, 3)]);
        for value in 1..=3 {
            stage.rest(1);
            assert_eq!(ran.get(), 0);
            stage.plain(set(x, value)).commits();
        }
        job.commits();
        assert_eq!(ran.get(), 1);
    }
}
