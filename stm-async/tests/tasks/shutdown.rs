//! What becomes of resources and hooks when a future is dropped, or a runtime shuts down under them.

use std::future::pending;
use std::sync::{Arc, Mutex};
use std::thread;

use futures::channel::mpsc::{UnboundedReceiver, UnboundedSender, unbounded};
use futures::channel::oneshot;
use futures::executor::block_on;
use futures::future::Shared;
use futures::{FutureExt, StreamExt};
use stm_async::{atomic, flush};
use stm_atm::containers::Semaphore;
use stm_atm::meetings::Channel;
use stm_atm::resources::{self, Refusal, Resource};
use stm_atm::{Atm, Exception, TVar};
use stm_test_support::watched;
use tokio::runtime::{Builder, Runtime};

/// A resource that reports each method as it begins, and stops in one of them until a gate opens.
#[derive(Clone)]
struct Reporter {
    name: &'static str,
    reports: UnboundedSender<String>,
    stop: Option<(&'static str, Shared<oneshot::Receiver<()>>)>,
}

struct Reports(UnboundedSender<String>, UnboundedReceiver<String>, Vec<String>);

impl Reports {
    fn new() -> Self {
        let (sender, receiver) = unbounded();
        Self(sender, receiver, Vec::new())
    }

    fn reporter(&self, name: &'static str) -> Reporter {
        Reporter { name, reports: self.0.clone(), stop: None }
    }

    fn stopping(
        &self,
        name: &'static str,
        method: &'static str,
    ) -> (Reporter, oneshot::Sender<()>) {
        let (gate, is_open) = oneshot::channel();
        (Reporter { stop: Some((method, is_open.shared())), ..self.reporter(name) }, gate)
    }

    fn wait_for(&mut self, report: &str) {
        while !self.2.iter().any(|seen| seen == report) {
            self.2.extend(block_on(self.1.next()));
        }
    }

    fn has(&mut self, report: &str) -> bool {
        self.2.extend(std::iter::from_fn(|| self.1.next().now_or_never()?));
        self.2.iter().any(|seen| seen == report)
    }
}

impl Reporter {
    fn say(&self, what: &str) {
        let _ = self.reports.unbounded_send(format!("{} {what}", self.name));
    }

    async fn run(&self, method: &str) {
        self.say(method);
        if let Some((_, is_open)) = self.stop.as_ref().filter(|stop| stop.0 == method) {
            let _ = is_open.clone().await;
        }
    }

    /// Writes 1 to `var`, and asks for both kinds of hook.
    fn writing(&self, var: &TVar<u32>) -> Atm<'static, ()> {
        let (this, var) = (self.clone(), var.clone());
        stm_atm::isolated(move |tx: &stm_atm::Tx| {
            let [committed, undone] = [this.clone(), this.clone()];
            tx.write(&var, 1)?;
            tx.on_commit(move || committed.say("on_commit"))?;
            tx.on_abort(move || undone.say("on_abort"))
        })
    }

    /// Does that, then `meeting`, and then enlists.
    fn member(self, var: &TVar<u32>, meeting: Atm<'static, ()>) -> Atm<'static, ()> {
        self.writing(var).then(async move |cx, ()| {
            cx.run(meeting).await?;
            cx.enlist(self)
        })
    }
}

impl Resource for Reporter {
    async fn prepare(&mut self) -> Result<(), Refusal> {
        self.run("prepares").map(Ok).await
    }

    async fn commit(self) {
        self.run("commits").await;
    }

    async fn abort(self) {
        self.run("aborts").await;
    }
}

fn runtime() -> Runtime {
    Builder::new_multi_thread().worker_threads(1).build().unwrap()
}

#[test]
fn a_shutdown_before_the_decision_undoes_the_group() {
    watched(|| {
        let (mut reports, channel, [debit, credit]) =
            (Reports::new(), Channel::new(), [0, 0].map(TVar::new));
        let (slow, gate) = reports.stopping("credit", "prepares");
        let runtime = runtime();
        runtime.spawn(atomic(reports.reporter("debit").member(&debit, channel.send(()))));
        let partner = slow.member(&credit, channel.recv());
        let partner = thread::spawn(move || stm_atm::atomic(partner));
        ["debit prepares", "credit prepares"]
            .into_iter()
            .for_each(|report| reports.wait_for(report));
        drop(runtime);
        drop(gate);
        ["debit aborts", "debit on_abort", "credit aborts"]
            .into_iter()
            .for_each(|report| reports.wait_for(report));
        assert!(!reports.has("credit commits") && (debit.get(), credit.get()) == (0, 0));
        stm_atm::atomic(channel.send(())).unwrap();
        partner.join().unwrap().unwrap();
    });
}

#[test]
fn after_the_answer_memory_hooks_and_the_other_resources_follow_it() {
    watched(|| {
        let (mut reports, x, pool) = (Reports::new(), TVar::new(0), Semaphore::new(1));
        let ((first, _gate), second) =
            (reports.stopping("first", "commits"), reports.reporter("second"));
        let (runtime, its_pool) = (runtime(), pool.clone());
        runtime.spawn(atomic(first.writing(&x).then(async move |cx, ()| {
            let permit = cx.isolated(|tx| its_pool.permit(tx)).await?;
            cx.enlist(first)?;
            cx.enlist(second).map(|()| permit)
        })));
        reports.wait_for("first commits");
        drop(runtime);
        resources::flush().unwrap();
        assert!(reports.has("second commits") && reports.has("first on_commit"));
        assert!(!reports.has("first on_abort") && x.get() == 1);
        stm_atm::atomically(|tx| pool.acquire(tx)).unwrap();
    });
}

#[test]
fn a_shutdown_under_the_decider_leaves_the_survivors_in_doubt() {
    watched(|| {
        let (mut reports, channel, x) = (Reports::new(), Channel::new(), TVar::new(0));
        let (runtime, decider) = (runtime(), reports.reporter("decider"));
        runtime.spawn(atomic(channel.send(()).then(async move |cx, ()| {
            cx.decide_by(async move || {
                decider.say("decides");
                pending::<Result<(), Refusal>>().await
            })
        })));
        let partner = reports.reporter("partner").member(&x, channel.recv());
        let partner = thread::spawn(move || stm_atm::atomic(partner));
        reports.wait_for("decider decides");
        drop(runtime);
        assert!(matches!(partner.join().unwrap(), Err(Exception::InDoubt)));
        assert!(reports.has("partner aborts") && x.get() == 0);
    });
}

#[test]
fn flush_waits_for_the_resources_of_a_dropped_future() {
    watched(|| {
        for (method, verdict, value) in
            [("prepares", "it aborts", 0), ("commits", "it on_commit", 1)]
        {
            let (mut reports, x) = (Reports::new(), TVar::new(0));
            let (resource, gate) = reports.stopping("it", method);
            Builder::new_current_thread().build().unwrap().block_on(async {
                assert!(
                    atomic(resource.member(&x, stm_atm::atm::pure(()))).now_or_never().is_none()
                );
                let mut flushed = Box::pin(flush());
                assert!((&mut flushed).now_or_never().is_none());
                drop(gate);
                flushed.await;
            });
            assert!(reports.has(verdict) && x.get() == value);
        }
    });
}

#[test]
fn a_blocking_runner_in_a_task_does_not_run_out_of_budget_in_its_decider() {
    watched(|| {
        let (runtime, journal) = (runtime(), Arc::new(tokio::sync::Mutex::new(0)));
        let done = Arc::new(Mutex::new(0));
        let count = done.clone();
        let rounds = runtime.spawn(async move {
            for _ in 0..300 {
                stm_atm::atomically(|tx| {
                    let (journal, count) = (journal.clone(), count.clone());
                    resources::decide_by(tx, async move || {
                        drop(journal.lock().await);
                        *count.lock().unwrap() += 1;
                        Ok::<(), Refusal>(())
                    })
                })
                .unwrap();
            }
        });
        runtime.block_on(rounds).unwrap();
        assert_eq!(*done.lock().unwrap(), 300);
    });
}
