//! Enlisted resources: each hears one verdict, and memory agrees with it.

use std::panic::AssertUnwindSafe;
use std::pin::pin;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures::FutureExt;
use futures::future::select;
use stm_atm::containers::Semaphore;
use stm_atm::joins::Mailbox;
use stm_atm::meetings::Channel;
use stm_atm::resources::{self, Decided, Decider, Decision, Refusal, Resource};
use stm_atm::{Atm, CancelToken, Exception, Itm, Misuse, Options, Preference, itm};
use stm_tests::actions::*;
use stm_tests::simulator::{Machine, Plan, atomic, atomically, now, sleep};
use stm_tests::{Tally, forever, var};

use crate::loads::*;

const PLAN: Plan = Plan::on(Machine::ALL).seeds(2);
const EXACT: Plan = Plan::on(&[Machine::Instant]).seeds(2);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Heard {
    Prepare,
    Commit,
    Abort,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Temper {
    Agrees,
    Refuses,
    Panics,
}

/// Makes resources, and keeps what each has heard.
#[derive(Clone, Copy)]
struct Store {
    heard: &'static Mutex<Vec<Vec<Heard>>>,
    /// The labels of those that have committed, in order.
    commits: &'static Mutex<Vec<i64>>,
    temper: Temper,
    /// For each of its methods.
    delay: Duration,
}

struct Write {
    store: Store,
    at: usize,
    label: i64,
}

impl Store {
    fn new(temper: Temper, delay: Duration) -> Self {
        Self { heard: forever(Mutex::default()), commits: forever(Mutex::default()), temper, delay }
    }

    fn write(self, label: i64) -> Write {
        let mut heard = self.heard.lock().unwrap();
        heard.push(Vec::new());
        Write { store: self, at: heard.len() - 1, label }
    }

    fn enlisted(self, label: i64) -> Open {
        Atm::new(async move |cx| cx.enlist(self.write(label)))
    }

    fn deciding(self, label: i64) -> Open {
        Atm::new(async move |cx| cx.decide_by(self.write(label)))
    }

    /// Each that was made must have heard one verdict, last.
    #[track_caller]
    fn commits(self) -> Vec<i64> {
        use Heard::*;
        for heard in self.heard.lock().unwrap().iter() {
            assert!(matches!(heard[..], [Abort] | [Prepare, Commit | Abort]), "{heard:?}");
        }
        self.commits.lock().unwrap().clone()
    }
}

impl Write {
    async fn hear(&self, what: Heard) {
        sleep(self.store.delay).await;
        self.store.heard.lock().unwrap()[self.at].push(what);
        self.store.commits.lock().unwrap().extend((what == Heard::Commit).then_some(self.label));
    }
}

impl Resource for Write {
    async fn prepare(&mut self) -> Result<(), Refusal> {
        self.hear(Heard::Prepare).await;
        match self.store.temper {
            Temper::Agrees => Ok(()),
            Temper::Refuses => Err(Oops(()).into()),
            Temper::Panics => std::panic::resume_unwind(Box::new("broken")),
        }
    }

    async fn commit(self) {
        self.hear(Heard::Commit).await;
    }

    async fn abort(self) {
        self.hear(Heard::Abort).await;
    }
}

impl Decider for Write {
    async fn decide(mut self) -> Result<(), Refusal> {
        let answer = AssertUnwindSafe(self.prepare()).catch_unwind().await;
        self.hear(if matches!(answer, Ok(Ok(()))) { Heard::Commit } else { Heard::Abort }).await;
        answer.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }

    async fn abort(self) {
        self.hear(Heard::Abort).await;
    }
}

#[test]
fn no_root_returns_before_every_resource_of_its_group_has_committed() {
    PLAN.run(|sim| {
        let (slow, last, channel, x) = (
            Store::new(Temper::Agrees, ms(900)),
            Store::new(Temper::Agrees, ms(1)),
            Channel::new(),
            var(0),
        );
        let sender = sim.open(chain([slow.enlisted(1), last.deciding(2), channel.send(())]));
        sim.commit(sim.open(chain([channel.recv(), steps![add(x, 1)]])));
        assert_eq!((slow.commits(), last.commits(), x.get()), (vec![1], vec![2], 1));
        sim.commit(sender);
    });
}

#[test]
fn a_refusal_or_a_panic_goes_to_whoever_enlisted_and_the_partner_starts_again() {
    PLAN.run(|sim| {
        for (temper, decides) in [Temper::Refuses, Temper::Panics]
            .into_iter()
            .flat_map(|one| [(one, false), (one, true)])
        {
            let (bad, good, channel, x) = (
                Store::new(temper, ms(3)),
                Store::new(Temper::Agrees, ms(5)),
                Channel::new(),
                var(0),
            );
            let receiver = sim.open(chain([good.enlisted(0), channel.recv()]));
            let enlist = if decides { bad.deciding(1) } else { bad.enlisted(1) };
            let sender = chain([steps![add(x, 1)], good.enlisted(1), enlist, channel.send(())]);
            let end = sim.join(sim.spawn(async move |options| {
                AssertUnwindSafe(atomic(&options, sender)).catch_unwind().await
            }));
            match end {
                Ok(end) => assert!(temper == Temper::Refuses && end.unwrap_err().is::<Oops>()),
                Err(panic) => assert_eq!(panic.downcast_ref(), Some(&"broken")),
            }
            assert_eq!((bad.commits(), x.get()), (vec![], 0));
            sim.commit_all([sim.open(channel.send(())), receiver]);
            assert_eq!(good.commits(), [0]);
        }
    });
}

#[test]
fn one_that_is_dropped_under_a_decider_leaves_when_its_partner_refuses() {
    EXACT.run(|sim| {
        let (bad, channel, aborts) =
            (Store::new(Temper::Refuses, ms(10)), Channel::new(), Tally::zero());
        let hook = steps![itm(move |tx| tx.on_abort(move || _ = aborts.bump()))];
        let dropped = sim.open(chain([hook, channel.recv()]));
        let refused = sim.open(chain([bad.deciding(1), channel.send(())]));
        sim.run_for(ms(5));
        abort_waiting(sim, [dropped]);
        sim.join(refused).unwrap_err();
        let waiter = sim.open(channel.recv());
        sim.run_until_rest();
        assert_eq!((aborts.get(), sim.monitor().snapshot().groups.len()), (1, 1));
        abort_waiting(sim, [waiter]);
    });
}

/// The victim is ended in each way, at each millisecond from before the meeting to after the commit.
#[test]
fn memory_agrees_with_the_resources_whenever_a_transaction_is_ended() {
    EXACT.run(|sim| {
        for (way, decides) in (0..3).flat_map(|way| [(way, false), (way, true)]) {
            let mut ends = Vec::new();
            for millis in 0..18 {
                let (store, channel, x, hooks) =
                    (Store::new(Temper::Agrees, ms(3)), Channel::new(), var(0), Tally::zero());
                let enlist = if decides { store.deciding(1) } else { store.enlisted(1) };
                let hook = itm(move |tx| tx.on_commit(move || _ = hooks.bump()));
                let victim = chain([
                    steps![add(x, 1), hook],
                    enlist,
                    pause(ms(2)),
                    channel.send(()),
                    pause(ms(2)),
                ]);
                let partner = sim.open(chain([channel.recv(), store.enlisted(2)]));
                let told = sim.join(sim.spawn(async move |options: Options| {
                    let (token, delay) =
                        (CancelToken::new(), ms(millis) + Duration::from_micros(500));
                    let options = if way == 0 {
                        options.timeout(delay)
                    } else {
                        options.cancel_token(&token)
                    };
                    let mut run = pin!(atomic(&options, victim).fuse());
                    if let futures::future::Either::Left((end, _)) =
                        select(&mut run, pin!(sleep(delay))).await
                    {
                        return Some(end.is_ok());
                    }
                    token.cancel();
                    if way == 2 { None } else { Some(run.await.is_ok()) }
                }));
                sim.run_until_rest();
                let has_committed = sim.abort(partner).is_some();
                let mut commits = store.commits();
                commits.sort_unstable();
                assert_eq!(commits, if has_committed { vec![1, 2] } else { vec![] });
                assert_eq!((x.get(), hooks.get()), (has_committed.into(), has_committed.into()));
                assert!(told.is_none_or(|told| told == has_committed));
                ends.push(has_committed);
            }
            assert_eq!(
                ends,
                Vec::from_iter((0..18).map(|millis| millis >= 7)),
                "the last vote is at 7 ms"
            );
        }
    });
}

#[test]
fn a_group_that_has_begun_to_decide_is_waited_for_by_all_however_long_it_takes() {
    PLAN.run(|sim| {
        let (store, x, permits) =
            (Store::new(Temper::Agrees, ms(5000)), var(0), forever(Semaphore::new(1)));
        let acquire = itm(|tx| permits.acquire(tx));
        let sealed = sim.open(chain([
            steps![add(x, 1), acquire, itm(|tx| permits.release(tx))],
            store.deciding(1),
        ]));
        sim.run_for(ms(50));
        let double = itm(move |tx| tx.modify(x, |n| 2 * n));
        let at_once = |options: Options| options.preference(Preference::Writer);
        let others = [
            sim.open(steps![double]),
            sim.open_with(Options::alone, steps![double]),
            sim.plain(double),
            sim.spawn(async move |options| atomically(&at_once(options), double).await),
            sim.spawn(async move |options| atomically(&at_once(options), acquire).await),
        ];
        sim.run_for(ms(4000));
        assert!(others.iter().all(|other| !other.is_done()));
        sim.commit_all(others.into_iter().chain([sealed]));
        assert_eq!((store.commits(), store.heard.lock().unwrap().len(), x.get()), (vec![1], 1, 16));
    });
}

#[test]
fn resources_of_transactions_that_conflict_commit_in_their_order() {
    PLAN.run(|sim| {
        let (store, x, mut rng) = (Store::new(Temper::Agrees, ms(0)), var(0), sim.rng());
        let start = |at: usize| {
            let store = Store { delay: ms(rng.u64(..8)), ..store };
            let numbered = itm(move |tx| {
                let number = tx.replace(x, tx.read(x)? + 1)?;
                match at % 3 {
                    0 => resources::decide_by(tx, move || store.write(number).decide()),
                    _ => resources::enlist(tx, move || store.write(number)),
                }
            });
            if at.is_multiple_of(2) { sim.plain(numbered) } else { sim.open(steps![numbered]) }
        };
        sim.commit_all((0..40).map(start));
        assert_eq!(
            (store.commits(), store.heard.lock().unwrap().len()),
            (Vec::from_iter(0..40), 40)
        );
    });
}

#[test]
fn a_taker_commits_after_the_giver_and_those_who_share_no_part_side_by_side() {
    EXACT.run(|sim| {
        let (store, mailbox, permits) = (
            Store::new(Temper::Agrees, ms(10)),
            forever(Mailbox::new()),
            forever(Semaphore::new(50)),
        );
        let giver = sim.open(chain([steps![itm(|tx| mailbox.put(tx, ()))], store.enlisted(1)]));
        let quick = Store { delay: ms(0), ..store };
        let taker =
            sim.open(chain([pause(ms(5)), steps![itm(|tx| mailbox.take(tx))], quick.enlisted(2)]));
        sim.commit_all([giver, taker]);
        assert_eq!(store.commits(), [1, 2]);

        let borrow = steps![itm(|tx| permits.acquire(tx)), itm(|tx| permits.release(tx))];
        let began = now();
        sim.commit_all((0..50).map(|_| sim.open(chain([borrow.clone(), store.enlisted(3)]))));
        assert_eq!(now() - began, ms(20));
    });
}

#[test]
fn two_deciders_are_run_apart_or_else_refused() {
    PLAN.run(|sim| {
        let (store, x) = (Store::new(Temper::Agrees, ms(1)), var(0));
        let waits = sim.open_with(
            Options::merge_on_conflict,
            chain([store.deciding(1), steps![add(x, 1), until(var(0), 0)], pause(ms(400))]),
        );
        sim.run_for(ms(20));
        sim.commit_all([
            sim.open_with(
                Options::merge_on_conflict,
                chain([store.deciding(2), steps![add(x, 1)]]),
            ),
            waits,
        ]);
        assert!(sim.monitor().counters().merges > 0);
        let commits = store.commits();
        assert!(commits == [1, 2] || commits == [2, 1], "{commits:?}");
        assert_eq!(x.get(), 2);

        let is_refused = |end| matches!(end, Err(Exception::Misuse(Misuse::TwoDeciders)));
        assert!(is_refused(sim.join(sim.open(chain([store.deciding(3), store.deciding(4)])))));
        let channel = Channel::new();
        let sender = sim.open(chain([store.deciding(5), channel.send(())]));
        sim.run_until_rest();
        let receiver = sim.open(chain([store.deciding(6), channel.recv()]));
        assert!(is_refused(sim.join(sender)));
        abort_waiting(sim, [receiver]);
        sim.run_until_rest();
        assert_eq!(store.commits(), commits);
    });
}

#[test]
fn a_plain_transaction_is_undone_by_its_resource_and_enlists_nothing_in_vain() {
    PLAN.run(|sim| {
        let (x, aborts) = (var(0), Tally::zero());
        let write = move |store: Store| {
            itm(move |tx| {
                tx.optional(|tx| {
                    resources::enlist(tx, move || store.write(0)).and_then(|()| tx.retry::<()>())
                })?;
                resources::enlist(tx, move || store.write(1))?;
                take(x)(tx)
            })
        };
        let [bad, good] = [Temper::Refuses, Temper::Agrees].map(|temper| Store::new(temper, ms(2)));
        let refused = sim.plain(write(bad));
        sim.run_until_rest();
        sim.commit(sim.plain(set(x, 1)));
        assert!(sim.join(refused).unwrap_err().is::<Oops>());
        assert_eq!((x.get(), bad.commits(), bad.heard.lock().unwrap().len()), (1, vec![], 1));
        sim.commit(sim.plain(write(good)));
        assert_eq!((x.get(), good.commits()), (0, vec![1]));

        let hook = itm(move |tx| tx.on_abort(move || _ = aborts.bump()));
        sim.commit(sim.open(steps![hook]));
        assert_eq!(aborts.get(), 0);
        sim.join(sim.open(steps![hook, oops()])).unwrap_err();
        sim.join(sim.plain(itm(move |tx| hook(tx).and_then(|()| oops()(tx))))).unwrap_err();
        assert_eq!(aborts.get(), 2);
    });
}

#[test]
fn a_timeout_ends_on_time_and_the_resources_hear_abort_as_soon_as_they_can() {
    EXACT.run(|sim| {
        let [quick, slow] = [ms(1), ms(900)].map(|delay| Store::new(Temper::Agrees, delay));
        let (x, began) = (var(0), now());
        let action =
            chain([steps![add(x, 1)], quick.enlisted(1), slow.enlisted(2), quick.deciding(3)]);
        let end = sim.join(sim.open_with(|options| options.timeout(ms(50)), action));
        assert!(matches!(end, Err(Exception::TimedOut)) && now() - began < ms(60));
        assert_eq!((quick.commits(), slow.heard.lock().unwrap()[0].len()), (vec![], 0));
        sim.commit(sim.plain(add(x, 10)));
        assert!(now() - began < ms(60), "its claims are free");
        sim.run_until_rest();
        assert_eq!(slow.heard.lock().unwrap()[..], [[Heard::Prepare, Heard::Abort]]);
        assert_eq!(x.get(), 10);
    });
}

#[test]
fn one_that_prepares_beyond_its_patience_lets_others_pass_and_ends_too() {
    PLAN.run(|sim| {
        let (store, x) = (Store::new(Temper::Agrees, ms(3000)), var(1));
        let slow = sim.open(chain([steps![add(x, 1)], store.enlisted(1)]));
        sim.run_for(ms(50));
        sim.within(ms(2000), || sim.commit(sim.plain(itm(move |tx| tx.modify(x, |n| 10 * n)))));
        sim.commit(slow);
        assert_eq!((store.commits(), x.get()), (vec![1], 11));
    });
}

#[test]
fn the_protocol_goes_on_while_its_root_is_not_polled() {
    PLAN.run(|sim| {
        let (store, x) = (Store::new(Temper::Agrees, ms(30)), var(0));
        let root = sim.open(chain([steps![add(x, 1)], store.enlisted(1), store.deciding(2)]));
        sim.run_until(|| store.heard.lock().unwrap().len() == 2);
        sim.suspend(&root);
        sim.run_until_rest();
        assert_eq!((store.commits(), x.get()), (vec![2, 1], 1));
        sim.commit(sim.plain(add(x, 1)));
        sim.resume(&root);
        sim.commit(root);
    });
}

#[test]
fn the_resources_of_a_group_commit_in_the_order_in_which_they_were_enlisted() {
    PLAN.run(|sim| {
        let (store, there, back) =
            (Store::new(Temper::Agrees, ms(0)), Channel::new(), Channel::new());
        let enlist = |label: i64| Store { delay: ms(10 - label as u64), ..store }.enlisted(label);
        let first = chain([enlist(1), there.send(()), back.recv(), enlist(4)]);
        let second = chain([there.recv(), enlist(2), enlist(3), back.send(())]);
        sim.commit_all([first, second].map(|member| sim.open(member)));
        assert_eq!(store.commits(), [1, 2, 3, 4]);
    });
}

/// The relay has no resource, and only reads what the first has written.
#[test]
fn an_effect_follows_its_cause_through_others() {
    for is_plain in [true, false] {
        PLAN.run(move |sim| {
            let (store, [x, y]) = (Store::new(Temper::Agrees, ms(0)), zeros());
            let copy = until(x, 1).and_then(move |()| set(y, 1));
            let effect = sim.open(chain([steps![until(y, 1)], store.enlisted(2)]));
            let cause =
                sim.open(chain([steps![set(x, 1)], Store { delay: ms(80), ..store }.enlisted(1)]));
            sim.run_until(|| x.get() == 1);
            let relay = if is_plain { sim.plain(copy) } else { sim.open(steps![copy]) };
            sim.commit_all([cause, relay, effect]);
            assert_eq!(store.commits(), [1, 2]);
        });
    }
}

#[test]
fn abort_hooks_run_last_first() {
    PLAN.run(|sim| {
        let order = forever(Mutex::new(Vec::new()));
        let hook =
            move |label| itm(move |tx| tx.on_abort(move || order.lock().unwrap().push(label)));
        let all = move || hook(1).and_then(move |()| hook(2)).and_then(move |()| hook(3));
        for ending in [
            sim.plain(all().and_then(|()| oops())),
            sim.open(steps![hook(1), hook(2).and_then(move |()| hook(3)), oops()]),
            sim.open(steps![hook(1), hook(2), hook(3), oops()].undoable()),
        ] {
            sim.join(ending).unwrap_err();
        }
        assert_eq!(*order.lock().unwrap(), [3, 2, 1].repeat(3));
    });
}

/// Keeps the records of each group, and refuses a group that has a negative one.
#[derive(Default)]
struct Journal(Mutex<Vec<Vec<i64>>>);

impl resources::Store for Journal {
    type Record = i64;

    async fn write(&self, records: Vec<i64>, decision: Decision) -> Result<Decided, Refusal> {
        sleep(ms(20)).await;
        let decided = decision.begin()?;
        sleep(ms(20)).await;
        match records.iter().copied().min() {
            Some(i64::MIN) => return Err(Exception::InDoubt.into()),
            Some(..0) => return Err(Oops(()).into()),
            _ => self.0.lock().unwrap().push(records),
        }
        Ok(decided)
    }
}

fn recorded(journal: &Arc<Journal>, record: i64) -> Open {
    let journal = journal.clone();
    Atm::new(async move |cx| cx.add_record(&journal, record))
}

#[test]
fn a_store_gets_all_the_records_of_a_group_at_once_and_in_order() {
    PLAN.run(|sim| {
        let (journal, there, back) = (Arc::default(), Channel::new(), Channel::new());
        let record = |record| recorded(&journal, record);
        let undone = chain([record(9), steps![oops()]]).undoable().catch(|Oops(())| steps![]);
        let first = chain([record(1), there.send(()), back.recv(), undone, record(3)]);
        let second = chain([there.recv(), record(2), back.send(())]);
        sim.commit_all([first, second].map(|member| sim.open(member)));
        assert!(sim.join(sim.open(chain([record(4), record(-1)]))).unwrap_err().is::<Oops>());
        let two = chain([record(5), recorded(&Arc::default(), 6)]);
        assert!(matches!(sim.join(sim.open(two)), Err(Exception::Misuse(Misuse::TwoDeciders))));
        assert_eq!(*journal.0.lock().unwrap(), [[1, 2, 3]]);
    });
}

#[test]
fn a_timeout_undoes_a_group_until_its_store_begins_the_decision() {
    EXACT.run(|sim| {
        for (timeout, commits, ends_at) in [(10, false, 10), (30, true, 40)] {
            let (journal, x, began) = (Arc::default(), var(0), now());
            let action = chain([steps![add(x, 1)], recorded(&journal, 1)]);
            let end = sim.join(sim.open_with(move |options| options.timeout(ms(timeout)), action));
            assert_eq!((end.is_ok(), now() - began), (commits, ms(ends_at)));
            sim.run_until_rest();
            assert_eq!(
                (journal.0.lock().unwrap().len(), x.get()),
                (commits.into(), commits.into())
            );
        }
    });
}

#[test]
fn every_member_hears_that_the_outcome_is_in_doubt() {
    PLAN.run(|sim| {
        let (journal, channel, x) = (Arc::default(), Channel::new(), var(0));
        let sender = sim.open(chain([recorded(&journal, i64::MIN), channel.send(())]));
        let receiver = sim.open(chain([channel.recv(), steps![add(x, 1)]]));
        assert!(
            sim.join_all([sender, receiver])
                .iter()
                .all(|end| matches!(end, Err(Exception::InDoubt)))
        );
        assert_eq!(x.get(), 0);
    });
}
