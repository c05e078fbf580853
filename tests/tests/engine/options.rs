//! Run options. Timeouts and tokens are exact: they report a commit, or they leave no effect.

use std::time::{Duration, Instant};

use stm_atm::{Atm, CancelToken, Exception, Itm, Tx};
use stm_tests::{Job, Language, Runner, Waiter, everywhere, var};

use crate::actions::*;

fn within(run: &Runner, micros: u64) -> Runner {
    run.with(|options| options.timeout(Duration::from_micros(micros)))
}

everywhere! {
    fn a_name_shows_in_the_snapshot(stage) {
        let waiter = stage.waiter_with(|options| options.name("loader"), steps![never()]);
        stage.rest(1);
        assert_eq!(stage.monitor().snapshot().groups[0].members[0].name.as_deref(), Some("loader"));
        waiter.is_still_waiting();
    }

    fn a_timeout_never_comes_early_and_leaves_no_effect(stage) {
        for language in Language::BOTH {
            let (x, start) = (var(0), Instant::now());
            let job = stage.spawn(async move |run| within(&run, 10_000).step(language, set(x, 1).and_then(|()| never())).await);
            assert!(matches!(job.join(), Err(Exception::TimedOut)));
            assert!(start.elapsed() >= Duration::from_millis(10));
            assert_eq!(x.get(), 0);
        }
    }

    fn a_zero_timeout_commits_what_need_not_wait(stage) {
        let x = var(0);
        stage.spawn(async move |run| {
            within(&run, 0).plain(add(x, 1)).await?;
            within(&run, 0).open(steps![add(x, 1), add(x, 1)]).await
        }).commits();
        assert_eq!(x.get(), 3);
    }

    fn a_timeout_ends_a_body_that_loops_or_awaits(stage) {
        let x = var(0);
        let looping: Open = Atm::new(async move |cx| loop {
            cx.isolated(add(x, 1)).await?;
        });
        for body in [looping, Atm::new(|_| std::future::pending())] {
            let job = stage.spawn(async move |run| within(&run, 2000).open(body).await);
            assert!(matches!(job.join(), Err(Exception::TimedOut)));
        }
        assert_eq!(x.get(), 0);
    }

    fn a_token_that_is_cancelled_before_the_commit_stops_it(stage) {
        for language in Language::BOTH {
            let (x, token) = (var(0), CancelToken::new());
            stage.spawn(async move |run| {
                let run = run.with(|options| options.cancel_token(&token));
                let cancels_itself = |tx: &Tx| tx.write(x, 1).map(|()| token.cancel());
                assert!(matches!(run.step(language, cancels_itself).await, Err(Exception::Cancelled)));
                assert!(matches!(run.step(language, set(x, 1)).await, Err(Exception::Cancelled)));
            }).join();
            assert_eq!(x.get(), 0);
        }
    }

    fn timeouts_that_race_a_joint_commit(stage) {
        let [asked, answered, clients, servers] = zeros();
        let side = |action: Open| stage.spawn(async move |run| {
            let (mut commits, mut micros) = (0, 0);
            for round in 0..300 {
                micros = (micros * 7 + round) % 400;
                match within(&run, micros).open(action.clone()).await {
                    Ok(()) => commits += 1,
                    Err(exception) => assert!(matches!(exception, Exception::TimedOut)),
                }
            }
            commits
        });
        let asking = [(); 2].map(|()| side(steps![add(clients, 1), add(asked, 1), take(answered)]));
        let answering = [(); 2].map(|()| side(steps![take(asked), add(answered, 1), add(servers, 1)]));
        let [asked_for, served] = [asking, answering].map(|jobs| jobs.into_iter().map(Job::join).sum::<i64>());
        assert_eq!([clients.get(), servers.get(), served], [asked_for; 3]);
    }

    fn a_thousand_waiters_are_woken_and_cancelled_at_once(stage) {
        for language in Language::BOTH {
            let ([go, passed], token) = (zeros(), CancelToken::new());
            let waiter = |_| stage.spawn(|run| {
                let run = run.with(|options| options.cancel_token(&token));
                async move { run.step(language, until(go, 1).and_then(|()| add(passed, 1))).await }
            });
            let waiters: Vec<_> = (0..1000).map(waiter).collect();
            stage.rest(1000);
            stm_atm::atomically(set(go, 1)).unwrap();
            token.cancel();
            let has_committed = |outcome: &_| match outcome {
                Ok(()) => true,
                Err(Exception::Cancelled) => false,
                Err(other) => panic!("{other}"),
            };
            let commits = waiters.into_iter().map(Job::join).filter(has_committed).count();
            assert_eq!(passed.get(), commits as i64);
        }
    }

    fn a_member_that_times_out_leaves_the_rest_waiting(stage) {
        let arrived = var(0);
        let party = steps![add(arrived, 1), until(arrived, 4)];
        let mut patient = vec![stage.waiter(party.clone()), stage.waiter(party.clone())];
        let hasty = party.clone();
        let hasty = stage.spawn(async move |run| within(&run, 5000).open(hasty).await);
        assert!(matches!(hasty.join(), Err(Exception::TimedOut)));
        patient.push(stage.waiter(party.clone()));
        stage.rest(3);
        patient.push(stage.waiter(party));
        patient.into_iter().for_each(Waiter::commits);
        assert_eq!(arrived.get(), 4);
    }
}
