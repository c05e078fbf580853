//! Claims, merging and the joint commit, and who may see tentative state.

use stm_atm::{Atm, Itm, Options, Tx, isolated, itm};
use stm_tests::{Event, Job, Language, Runner, Stage, Tally, Waiter, everywhere, var};

use crate::actions::*;

fn group_sizes(stage: &Stage) -> Vec<usize> {
    stage.monitor().snapshot().groups.iter().map(|group| group.members.len()).collect()
}

everywhere! {
    fn transactions_that_share_nothing_do_not_merge(stage) {
        let waiters = zeros::<3>().map(|x| stage.waiter(steps![add(x, 1), never()]));
        stage.rest(3);
        assert_eq!((group_sizes(stage), stage.monitor().counters().merges), (vec![1, 1, 1], 0));
        waiters.into_iter().for_each(Waiter::is_still_waiting);
    }

    fn merging_is_transitive_and_each_root_gets_its_own_result(stage) {
        let [a, b, go] = zeros();
        let first = stage.open(steps![add(a, 1), until(go, 1)].map(|()| "first"));
        let second = stage.open(steps![take(a), add(b, 1)].map(|()| 2));
        let third = stage.open(steps![take(b), add(b, 7)].map(|()| [3]));
        stage.rest(3);
        assert_eq!((group_sizes(stage), b.get()), (vec![3], 0));
        stage.plain(set(go, 1)).commits();
        assert_eq!((first.commits(), second.commits(), third.commits()), ("first", 2, [3]));
        assert_eq!((a.get(), b.get()), (0, 7));
    }

    fn a_step_that_throws_claims_what_it_read(stage) {
        let x = var(0);
        let throw_if_set = until(x, 1).and_then(|()| oops());
        let catcher = stage.waiter(steps![throw_if_set].catch(|_: Oops| steps![]));
        let writer = stage.waiter(steps![set(x, 1), never()]);
        stage.rest(2);
        assert_eq!(group_sizes(stage), [2]);
        writer.is_still_waiting();
        catcher.is_still_waiting();
    }

    fn a_group_commits_as_one(stage) {
        let [asked, answered, left, right] = zeros();
        let torn = Tally::zero();
        let compare = itm(move |tx| Ok(tx.read(left)? != tx.read(right)?));
        let readers = Stream::start(stage, 2, move |run| async move {
            if run.plain(compare).await.unwrap() {
                torn.bump();
            }
        });
        let repeat = |action: Open| stage.spawn(async move |run| {
            for _ in 0..300 {
                run.open(action.clone()).await.unwrap();
            }
        });
        let client = repeat(steps![add(left, 1), add(asked, 1), take(answered)]);
        let server = repeat(steps![take(asked), add(answered, 1), add(right, 1)]);
        [client, server].into_iter().for_each(Job::join);
        readers.stop();
        assert_eq!((torn.get(), left.get(), right.get()), (0, 300, 300));
    }

    /// Writers that commit, throw and time out keep x = y at the end of each step.
    fn no_attempt_sees_half_a_step_or_a_dead_group(stage) {
        let [x, y] = zeros();
        let (torn, turn) = (Tally::zero(), Tally::zero());
        let both = itm(move |tx| add(x, 1)(tx).and_then(|()| add(y, 1)(tx)));
        let writers = Stream::start(stage, 3, move |run| async move {
            let hasty = run.with(|options| options.timeout(std::time::Duration::ZERO));
            match turn.bump() % 4 {
                0 => run.plain(both).await.unwrap(),
                1 => run.open(steps![both, both]).await.unwrap(),
                2 => drop(run.open(steps![both, oops()]).await.unwrap_err()),
                _ => drop(hasty.open(steps![both, until(x, -1)]).await.unwrap_err()),
            }
        });
        let compare = itm(move |tx| {
            if tx.read(x)? != tx.read(y)? {
                torn.bump();
                return tx.throw(Oops(()));
            }
            Ok(())
        });
        let reader = |language| stage.spawn(async move |run: Runner| {
            let (mut reads, start) = (0, turn.get());
            while reads < 1000 || turn.get() < start + 1000 {
                run.step(language, compare).await.unwrap();
                reads += 1;
                breathe().await;
            }
        });
        Language::BOTH.map(reader).into_iter().for_each(Job::join);
        writers.stop();
        assert_eq!((torn.get(), x.get()), (0, y.get()));
    }

    fn a_step_of_a_dead_attempt_never_misses_its_own_writes(stage) {
        let [mine, shared] = zeros();
        let (missed, holds, release) = (Tally::zero(), Event::pending(), Event::pending());
        let job = stage.open(Atm::new(async move |cx| {
            cx.isolated(add(mine, 1).and_then(|()| add(shared, 1))).await?;
            holds.fire();
            release.wait().await;
            cx.isolated(|tx| Ok((tx.read(mine)? != 1).then(|| missed.bump()))).await
        }));
        holds.block();
        stage.plain(set(shared, 10)).commits();
        release.fire();
        job.commits();
        assert_eq!((missed.get(), mine.get(), shared.get()), (0, 1, 11));
    }

    fn plain_code_that_need_not_wait_sees_no_tentative_state(stage) {
        let x = var(0);
        let holder = stage.waiter(steps![set(x, 1), never()]);
        stage.rest(1);
        assert_eq!((stage.plain(x.read()).commits(), x.get()), (0, 0));
        let either = until(x, 1).map(|()| "tentative").or_else(stm_atm::pure("committed"));
        assert_eq!(stage.plain(either).commits(), "committed");
        assert_eq!(stage.monitor().counters().merges, 0);
        holder.is_still_waiting();
    }

    fn plain_code_that_would_wait_merges(stage) {
        let [asked, answered] = zeros();
        let worker = stage.plain(take(asked).and_then(move |()| add(answered, 1)));
        stage.rest(1);
        stage.open(steps![add(asked, 1), take(answered)]).commits();
        worker.commits();
        assert_eq!((asked.get(), answered.get()), (0, 0));
    }

    fn merged_plain_code_goes_back_to_committed_state_when_it_can(stage) {
        let [x, y] = zeros();
        let holder = stage.waiter(steps![set(x, 1), never()]);
        let either = until(y, 1).map(|()| "committed").or_else(until(x, 1).map(|()| "tentative"));
        let reader = stage.plain(either);
        stage.rest(2);
        stage.plain(set(y, 1)).commits();
        assert_eq!(reader.commits(), "committed");
        holder.is_still_waiting();
    }

    fn one_that_is_alone_never_meets(stage) {
        for alone_asks in [false, true] {
            let [asked, answered] = zeros();
            let (ask, answer) = (steps![add(asked, 1), take(answered)], steps![take(asked), add(answered, 1)]);
            let (lonely, other) = if alone_asks { (ask, answer) } else { (answer, ask) };
            let waiters = vec![stage.waiter_with(Options::alone, lonely), stage.waiter(other)];
            stage.rest(2);
            assert_eq!(stage.monitor().counters().merges, 0);
            assert!(Waiter::cancel_all(waiters).is_empty());
        }
    }

    fn those_that_are_alone_are_serializable(stage) {
        let x = var(0);
        let increment = isolated(x.read()).and_then(move |n| isolated(move |tx: &Tx| tx.write(x, n + 1)));
        let job = |_| {
            let increment = increment.clone();
            stage.spawn(async move |run| {
                for _ in 0..500 {
                    run.with(Options::alone).open(increment.clone()).await.unwrap();
                }
            })
        };
        (0..6).map(job).collect::<Vec<_>>().into_iter().for_each(Job::join);
        assert_eq!((x.get(), stage.monitor().counters().merges), (3000, 0));
    }
}
