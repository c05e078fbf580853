//! The wiring that applications have: services, tasks, sleeps, drops and stores.

use std::future::pending;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures::future::{Either, join, join_all, join3, select};
use stm_async::{atomic, atomic_with, atomically, flush, serve};
use stm_atm::meetings::{Channel, Endpoint, Exchanger, Overloaded, Select};
use stm_atm::resources::{Refusal, Resource, add_record};
use stm_atm::{Atm, Cx, Exception, Misuse, Options, Step, TVar, Tx, isolated};
use stm_check::schedules::{Cause, Explorer, MemoryStore, Scene, Unreliable, choose, sleep};
use stm_test_support::watched;

use super::{buy, count_up, results};

const MINUTE: Duration = Duration::from_secs(60);

#[test]
fn a_service_answers_and_ends() {
    let answers = results(async |_| {
        let echo = Endpoint::<u32, u32>::new();
        let clients = async {
            let answers = join_all((0..2).map(|n| atomic(echo.call(n)))).await;
            atomically(|tx| echo.close(tx)).await.unwrap();
            answers.into_iter().map(Result::unwrap).collect::<Vec<_>>()
        };
        let (answers, ended) = join(clients, serve(echo.service(2, async |_, n| Ok(n)))).await;
        ended.unwrap();
        answers
    });
    assert_eq!(answers, [[0, 1]]);
}

#[test]
fn callers_of_a_server_stay_apart() {
    let stocks = results(async |scene| {
        let (stock, desk) = (TVar::new(1), Endpoint::<(), ()>::new());
        let order = Atm::new(async |cx| {
            let left = cx.isolated(stock.read()).await?;
            cx.run(desk.call(())).await?;
            cx.isolated(stock.write(left - 1)).await
        });
        let server = async { while atomic(desk.serve(async |_, ()| Ok(()))).await.is_ok() {} };
        scene.until_rest(join3(atomic(&order), atomic(&order), server)).await;
        stock.get()
    });
    assert_eq!(stocks, [-1]);
}

#[test]
fn a_service_can_be_found_overloaded() {
    let refused = results(async |scene| {
        let desk = Endpoint::<(), ()>::new();
        scene.spawn(serve(desk.service(1, async |_, ()| Ok(())).backlog(0)));
        let ends = join_all((0..2).map(|_| atomic(desk.call(())))).await;
        ends.iter().filter(|end| end.as_ref().is_err_and(Exception::is::<Overloaded>)).count()
    });
    assert_eq!(refused, [0, 1]);
}

#[test]
fn a_handler_that_calls_its_own_full_service_is_told() {
    let is_told = results(async |scene| {
        let desk = Endpoint::<u32, ()>::new();
        let again = desk.clone();
        let handler =
            async move |cx: Cx, n| if n > 0 { cx.run(again.call(n - 1)).await } else { Ok(()) };
        scene.spawn(serve(desk.service(1, handler)));
        matches!(atomic(desk.call(1)).await, Err(Exception::Misuse(Misuse::CallCycle)))
    });
    assert_eq!(is_told, [true]);
}

#[test]
fn tasks_run_side_by_side() {
    let bought = results(async |scene| {
        let stock = TVar::new(1);
        let buyer =
            |stock: TVar<i32>| scene.spawn(async move { atomic(buy(&stock)).await.unwrap() });
        join(buyer(stock.clone()), buyer(stock)).await
    });
    assert_eq!(bought, [(false, true), (true, false)]);
}

#[test]
fn a_task_can_start_late() {
    let seen = results(async |scene| {
        let flag = TVar::new(false);
        let own = flag.clone();
        join(scene.spawn(async move { own.get() }), atomically(flag.write(true))).await.0
    });
    assert_eq!(seen, [false, true]);
}

#[test]
fn a_sleep_in_a_body_ends_before_a_longer_timeout_or_after_it() {
    let is_in_time = |minutes: u32| {
        results(async move |_| {
            let slow = Atm::new(async |cx| {
                cx.run(count_up(&TVar::new(0), 1)).await?;
                sleep(minutes * MINUTE).await;
                Ok(())
            });
            atomic_with(&Options::new().timeout(5 * MINUTE), slow).await.is_ok()
        })
    };
    assert_eq!(is_in_time(1), [false, true]);
    assert_eq!(is_in_time(9), [false]);
}

#[test]
fn a_future_is_dropped_at_every_await() {
    let found = results(async |scene| {
        let (from, to) = (TVar::new(1), TVar::new(0));
        let transfer = async {
            atomically(from.write(0)).await.unwrap();
            atomic(count_up(&to, 2)).await.unwrap();
        };
        (scene.droppable(transfer).await.is_some(), from.get(), to.get())
    });
    assert_eq!(found, [(false, 0, 0), (false, 1, 0), (true, 0, 2)]);
}

#[test]
fn a_dropped_receive_loses_nothing_but_a_dropped_exchange_can() {
    let received = results(async |scene| {
        let channel = Channel::new();
        let send = scene.until_rest(atomic(channel.send(7)));
        let (got, sent) = join(scene.droppable(atomic(channel.recv())), send).await;
        (got.is_some(), sent.is_some())
    });
    assert_eq!(received, [(false, false), (true, true)]);
    let exchanged = results(async |scene| {
        let stall = Exchanger::new();
        let other = scene.until_rest(atomic(stall.exchange(2)));
        let (one, other) = join(scene.droppable(atomic(stall.exchange(1))), other).await;
        (one.is_some(), other.is_some())
    });
    assert_eq!(exchanged, [(false, false), (false, true), (true, true)]);
}

#[test]
fn a_transaction_that_loses_a_select_has_not_committed() {
    let found = results(async |_| {
        let flag = TVar::new(false);
        let set = atomically(|tx| {
            tx.on_commit(|| ())?;
            tx.write(&flag, true)
        });
        let has_won =
            matches!(select(Box::pin(set), Box::pin(sleep(MINUTE))).await, Either::Left(_));
        (has_won, flag.get())
    });
    assert_eq!(found, [(false, false), (true, true)]);
}

#[test]
fn an_exchange_that_loses_a_select_may_have_committed() {
    let found = results(async |scene| {
        let stall = Exchanger::new();
        let race = select(Box::pin(atomic(stall.exchange(1))), Box::pin(atomically(|_| Ok(()))));
        let has_won = async { matches!(race.await, Either::Left(_)) };
        let (has_won, other) = join(has_won, scene.until_rest(atomic(stall.exchange(2)))).await;
        (has_won, other.is_some())
    });
    assert_eq!(found, [(false, false), (false, true), (true, true)]);
}

/// How a sale ended, and whether memory and the store have it.
async fn sale(scene: Scene, store: MemoryStore<()>) -> (String, bool, bool) {
    let (sold, store) = (TVar::new(false), Arc::new(store));
    let sell = atomically(|tx| tx.write(&sold, true).and_then(|()| add_record(tx, &store, ())));
    let end = match scene.droppable(sell).await {
        Some(Ok(())) => "sold",
        Some(Err(Exception::InDoubt)) => "in doubt",
        Some(Err(_)) => "refused",
        None => "dropped",
    };
    flush().await;
    (end.to_owned(), sold.get(), !store.records().is_empty())
}

#[test]
fn a_store_refuses_and_loses_its_answer_at_every_point() {
    let ends = |store: fn() -> MemoryStore<()>| {
        let ends = results(async move |scene| sale(scene, store()).await);
        ends.into_iter()
            .map(|(end, memory, store)| format!("{end} {memory} {store}"))
            .collect::<Vec<_>>()
    };
    let reliable = ["dropped false false", "dropped true true", "sold true true"];
    assert_eq!(ends(MemoryStore::new), reliable);
    let refusing = ends(|| MemoryStore::new().refusing());
    assert_eq!(refusing, [reliable[0], reliable[1], "refused false false", reliable[2]]);
    let (lost, kept) = ("in doubt false false", "in doubt false true");
    let losing = ends(|| MemoryStore::new().losing_answers());
    assert_eq!(losing, [reliable[0], "dropped false true", reliable[1], lost, kept, reliable[2]]);
}

#[test]
fn a_reader_can_find_the_store_ahead_of_memory() {
    let found = results(async |_| {
        let (sold, store) = (TVar::new(false), Arc::new(MemoryStore::new()));
        let sell = atomically(|tx| tx.write(&sold, true).and_then(|()| add_record(tx, &store, ())));
        let look = async {
            choose(1).await;
            (store.records().len(), atomically(sold.read()).await.unwrap())
        };
        join(sell, look).await.1
    });
    assert_eq!(found, [(0, false), (0, true), (1, false), (1, true)]);
}

struct Diary(Arc<Mutex<Vec<&'static str>>>);

impl Resource for Diary {
    async fn prepare(&mut self) -> Result<(), Refusal> {
        self.0.lock().unwrap().push("prepare");
        Ok(())
    }

    async fn commit(self) {
        self.0.lock().unwrap().push("commit");
    }

    async fn abort(self) {
        self.0.lock().unwrap().push("abort");
    }
}

#[test]
fn a_resource_fails_before_it_has_prepared_and_after() {
    let found = results(async |_| {
        let diary = Arc::new(Mutex::default());
        let end = atomic(Atm::new(async |cx| cx.enlist(Unreliable(Diary(diary.clone()))))).await;
        format!("{} {}", end.is_ok(), diary.lock().unwrap().join(" "))
    });
    assert_eq!(found, ["false abort", "false prepare abort", "true prepare commit"]);
}

#[test]
fn partners_with_a_decider_each_are_told() {
    let told = results(async |scene| {
        let channel = Channel::new();
        let deciding = |action: Atm<'static, ()>| {
            let decide = |tx: &Tx| stm_atm::resources::decide_by(tx, async || Ok::<_, Refusal>(()));
            scene.until_rest(atomic(isolated(decide).and_then(move |()| action.clone())))
        };
        let ends = join_all([channel.send(()), channel.recv()].map(deciding)).await;
        ends.iter().position(|end| matches!(end, Some(Err(Exception::Misuse(Misuse::TwoDeciders)))))
    });
    assert_eq!(told, [Some(0), Some(1)]);
}

#[test]
fn a_goal_must_be_reached() {
    let explore = |stock: i32| {
        watched(move || {
            Explorer::new().explore(async |scene| {
                let (sold_out, stock) = (scene.goal("one is turned away"), TVar::new(stock));
                let ends = join_all([atomic(buy(&stock)), atomic(buy(&stock))]).await;
                sold_out.reach_if(matches!(ends[0], Ok(false)));
            })
        })
    };
    assert!(explore(1).is_ok());
    let failure = explore(2).unwrap_err();
    assert_eq!(failure.cause(), Cause::Unreached);
    assert!(failure.to_string().contains("one is turned away"), "{failure}");
}

fn assert_unsupported(words: &str, test: impl AsyncFn(Scene) + Send + Sync + 'static) {
    let failure = watched(|| Explorer::new().explore(test).unwrap_err());
    assert!(
        failure.cause() == Cause::Unsupported && failure.to_string().contains(words),
        "{failure}"
    );
}

#[test]
fn a_runtime_cannot_be_explored() {
    assert_unsupported("tokio runtime", async |_| tokio::spawn(async {}).await.unwrap());
    assert_unsupported("tokio runtime", async |_| tokio::time::sleep(MINUTE).await);
    assert_unsupported("executor", async |_| {
        let runtime = tokio::runtime::Builder::new_current_thread().build().unwrap();
        runtime.block_on(atomically(|_| Ok(()))).unwrap();
    });
    assert_unsupported("executor", async |_| {
        futures::executor::block_on(atomically(|_| Ok(()))).unwrap();
    });
}

#[test]
fn a_stray_thread_cannot_be_explored() {
    assert_unsupported("another thread", async |_| {
        let counter = TVar::new(0);
        let stray = || stm_atm::atomic(count_up(&counter, 1));
        let body = Atm::new(async |cx| -> Step<()> {
            cx.run(count_up(&counter, 1)).await?;
            drop(std::thread::scope(|scope| scope.spawn(stray).join()));
            Ok(())
        });
        atomic(body).await.unwrap();
    });
    assert_unsupported("another thread", async |_| {
        let (sender, receiver) = futures::channel::oneshot::channel();
        let send = async { std::thread::spawn(|| sender.send(())).join() };
        drop(join(receiver, send).await);
    });
}

/// The other branch is ready only once the handler has begun, so nothing else can end the choice.
#[test]
fn a_choice_cuts_short_a_call_that_is_under_way() {
    let ends = results(async |scene| {
        let (desk, charged, gives_up) = (Endpoint::new(), TVar::new(0), TVar::new(false));
        let ((began, mut has_begun), till) = (futures::channel::mpsc::unbounded(), charged.clone());
        scene.spawn(serve(desk.service(1, async move |cx: Cx, ()| {
            cx.isolated(till.write(10)).await?;
            began.unbounded_send(()).unwrap();
            pending::<Step<()>>().await
        })));
        let choice = Select::new()
            .call(&desk, (), |()| "answered")
            .when(|tx: &Tx| tx.check(tx.read(&gives_up)?).map(|()| "gave up"));
        let give_up = async {
            futures::StreamExt::next(&mut has_begun).await;
            atomically(gives_up.write(true)).await.unwrap();
        };
        (join(atomic(choice), give_up).await.0.unwrap(), charged.get())
    });
    assert_eq!(ends, [("gave up", 0)]);
}

#[test]
fn a_handlers_own_write_does_not_cut_its_call_short() {
    let ends = results(async |scene| {
        let (desk, flag) = (Endpoint::new(), TVar::new(false));
        let raised = flag.clone();
        scene.spawn(serve(desk.service(1, async move |cx: Cx, ()| {
            cx.isolated(raised.write(true)).await?;
            sleep(MINUTE).await;
            Ok(())
        })));
        let choice = Select::new()
            .call(&desk, (), |()| "answered")
            .when(|tx: &Tx| tx.check(tx.read(&flag)?).map(|()| "gave up"));
        atomic(choice).await.unwrap()
    });
    assert_eq!(ends, ["answered"]);
}
