//! Fork trees.

use std::sync::Barrier;

use stm_atm::{Atm, Itm, atm, fork, itm};
use stm_tests::{Event, Host, Job, Tally, everywhere, forever, var};

use crate::actions::*;

fn fork_all(forks: impl IntoIterator<Item = Open>) -> Open {
    atm::sequence(forks.into_iter().map(fork)).map(drop)
}

fn tree(depth: u32, leaves: Var) -> Open {
    Atm::new(async move |cx| match depth {
        0 => cx.isolated(add(leaves, 1)).await,
        _ => cx.run(fork_all([tree(depth - 1, leaves), tree(depth - 1, leaves)])).await,
    })
}

struct FiresOnDrop(Event);

impl Drop for FiresOnDrop {
    fn drop(&mut self) {
        self.0.fire();
    }
}

/// Says when `action` has started, and when it has been dropped.
fn observed(action: Open, started: Event, dropped: Event) -> Open {
    Atm::new(async move |cx| {
        let _guard = FiresOnDrop(dropped);
        started.fire();
        cx.run(action).await
    })
}

everywhere! {
    fn the_commit_waits_for_every_fork(stage) {
        let [x, go] = zeros();
        let job = stage.open(fork_all([fork_all([steps![set(x, 1), until(go, 1)]])]));
        stage.rest(1);
        assert_eq!(x.get(), 0);
        stage.plain(set(go, 1)).commits();
        job.commits();
        assert_eq!(x.get(), 1);
    }

    /// Two steps are inside their bodies at one moment. A current-thread runtime has no second
    /// thread to give its forks.
    fn forks_run_in_parallel(stage) {
        let barrier = forever(Barrier::new(2));
        let meet = || {
            let (mine, runs) = (var(0), Tally::zero());
            steps![itm(move |tx| {
                if runs.bump() == 1 {
                    barrier.wait();
                }
                tx.write(mine, 1)
            })]
        };
        let action = fork_all([meet(), meet()]);
        let on_one_thread = stage.spawn(async |_| {
            tokio::runtime::Handle::try_current().is_ok_and(|runtime| runtime.metrics().num_workers() == 1)
        });
        match on_one_thread.join() {
            true => stage.spawn_on(Host::Thread, async |run| run.open(action).await).commits(),
            false => stage.open(action).commits(),
        }
    }

    fn a_wide_and_deep_tree_commits(stage) {
        let leaves = var(0);
        stage.open(tree(11, leaves)).commits();
        assert_eq!(leaves.get(), 2048);
    }

    fn forks_pass_a_token_among_themselves(stage) {
        let turn = var(0);
        stage.open(fork_all((0..200).rev().map(|at| steps![until(turn, at), add(turn, 1)]))).commits();
        assert_eq!(turn.get(), 200);
    }

    fn forks_are_put_in_the_one_order_that_works(stage) {
        let x = var(1);
        let forks = fork_all([steps![add(x, -3)], steps![x.modify(|n| n * 2)], steps![add(x, 4)]]);
        stage.open(forks.and_then(move |()| steps![until(x, 7)])).commits();
    }

    fn many_trees_share_a_counter(stage) {
        let leaves = var(0);
        (0..50).map(|_| stage.open(tree(3, leaves))).collect::<Vec<_>>().into_iter().for_each(Job::commits);
        assert_eq!(leaves.get(), 400);
    }

    fn the_exception_of_a_fork_passes_the_handlers_of_its_parent(stage) {
        let x = var(0);
        let parent = fork_all([steps![set(x, 1), oops()]]).and_then(|()| steps![never()]);
        let thrown = stage.open(parent.catch(|_: Oops| steps![])).join().unwrap_err();
        assert_eq!((thrown.downcast::<Oops>().unwrap(), x.get()), (Oops(()), 0));
    }

    fn an_exception_kills_forks_that_wait_await_or_loop(stage) {
        let x = var(0);
        let looping = Atm::new(async move |cx| loop {
            cx.isolated(add(x, 1).map(drop)).await?;
        });
        for victim in [steps![never()], Atm::new(|_| std::future::pending()), looping] {
            let (started, dropped) = (Event::pending(), Event::pending());
            let root = fork_all([observed(victim, started, dropped)]).then(async move |cx, ()| {
                started.wait().await;
                cx.throw::<()>(Oops(()))
            });
            stage.open(root).join().unwrap_err();
            dropped.block();
            assert_eq!(x.get(), 0);
        }
    }
}

#[test]
fn forks_that_block_their_threads_hold_up_no_other() {
    stm_tests::watch(&[Host::Thread], |stage| {
        let (barrier, done) = (forever(Barrier::new(24)), var(0));
        let blocker =
            steps![].map(move |()| _ = barrier.wait()).and_then(move |()| steps![add(done, 1)]);
        stage.open(fork_all(vec![blocker; 24])).commits();
        assert_eq!(done.get(), 24);
    });
}
