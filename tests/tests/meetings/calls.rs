//! The endpoint, and forks with results.

use stm_atm::atm::{pure, throw};
use stm_atm::meetings::{Endpoint, spawn};
use stm_atm::{Atm, TVar, atomically, isolated};

use crate::scene::{BackedOut, Scene, after_dropping, in_scenes};

/// Adds the request to `total`, and replies with the sum.
fn adder(endpoint: &Endpoint<u32, u32>, total: &TVar<u32>) -> Atm<'static, ()> {
    let total = total.clone();
    endpoint.serve(async move |cx, n| {
        cx.isolated(total.modify(|total| total + n)).await?;
        cx.isolated(total.read()).await
    })
}

#[test]
fn a_clients_exception_undoes_the_service() {
    in_scenes(|scene| {
        let (endpoint, total) = (Endpoint::new(), TVar::new(0));
        let server = scene.start(adder(&endpoint, &total));
        scene.backs_out_after(endpoint.call(5));
        scene.rest(1);
        assert_eq!(total.get(), 0);
        assert_eq!((scene.run(endpoint.call(7)), total.get()), (7, 7));
        server.commits();
    });
}

#[test]
fn a_servers_exception_undoes_the_call() {
    in_scenes(|scene| {
        let (endpoint, total, has_asked) = (Endpoint::new(), TVar::new(0), TVar::new(false));
        let call = endpoint.call(5);
        let client = scene.start(isolated(has_asked.write(true)).and_then(move |()| call.clone()));
        scene.backs_out(endpoint.serve(async |cx, _| cx.throw(BackedOut)));
        scene.backs_out_after(adder(&endpoint, &total));
        scene.rest(1);
        assert_eq!((total.get(), has_asked.get()), (0, false));
        scene.run(adder(&endpoint, &total));
        assert_eq!((client.commits(), has_asked.get()), (5, true));
    });
}

/// The fork's call finds the endpoint taken by its parent's, which is then dropped.
#[test]
fn a_call_whose_future_was_dropped_keeps_no_other_out() {
    in_scenes(|scene| {
        let (endpoint, total) = (Endpoint::new(), TVar::new(0));
        let second = endpoint.call(7).map(drop);
        after_dropping(scene, endpoint.call(5), second, adder(&endpoint, &total));
        assert_eq!(total.get(), 7);
    });
}

#[test]
fn a_handler_may_call_its_own_endpoint() {
    in_scenes(|scene| {
        let endpoint = Endpoint::new();
        let inner = endpoint.clone();
        let factorial = endpoint.serve(async move |cx, n: u32| match n {
            0 => Ok(1),
            _ => Ok(n * cx.run(inner.call(n - 1)).await?),
        });
        let servers = [(); 6].map(|()| scene.start(&factorial));
        assert_eq!(scene.run(endpoint.call(5)), 120);
        servers.into_iter().for_each(|server| server.commits());
    });
}

fn fibonacci(n: u32) -> Atm<'static, u32> {
    if n < 2 {
        return pure(n);
    }
    Atm::new(async move |cx| {
        let forked = cx.run(spawn(fibonacci(n - 1))).await?;
        Ok(cx.run(fibonacci(n - 2)).await? + cx.isolated(|tx| forked.join(tx)).await?)
    })
}

#[test]
fn a_tree_of_forks_is_joined_inside_the_transaction() {
    in_scenes(|scene| assert_eq!(scene.run(fibonacci(12)), 144));
}

#[test]
fn a_fork_can_be_joined_after_the_commit() {
    in_scenes(|scene| {
        let forked = scene.run(spawn(pure(3)));
        assert_eq!(atomically(|tx| forked.join(tx)).unwrap(), 3);
    });
}

#[test]
fn a_forks_exception_ends_the_transaction_that_joins_it() {
    in_scenes(|scene| {
        let fails = spawn(throw::<u32, _>(BackedOut));
        scene.backs_out(fails.and_then(|forked| isolated(move |tx| forked.join(tx))));
    });
}
