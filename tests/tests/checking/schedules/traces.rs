//! What a rollback does not undo, or a claim does not cover. The reductions must keep every order of these.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use futures::future::{join, join_all, join3};
use stm_async::{atomic, atomic_with, atomically};
use stm_atm::containers::{Sequence, TOrdMap};
use stm_atm::meetings::Channel;
use stm_atm::resources::add_record;
use stm_atm::{Atm, Exception, Options, TVar, Tx, isolated};
use stm_check::schedules::{self, Explorer, MemoryStore};
use stm_test_support::watched;

use super::{count_up, on_conflict, results};

#[test]
fn a_lower_number_can_be_stored_later() {
    let first_seen = results(async |_| {
        let (numbers, store) = (Sequence::new(1), TOrdMap::new());
        let write = Atm::new(async |cx| {
            let number = cx.isolated(|tx| numbers.next(tx)).await?;
            cx.isolated(|tx| store.insert(tx, number, ())).await
        });
        let keys = || atomically(|tx| store.keys(tx));
        let writer = async || {
            atomic(&write).await.unwrap();
            keys().await.unwrap()
        };
        let (one, other) = join(writer(), writer()).await;
        let all = keys().await.unwrap();
        all.starts_with(&one) && all.starts_with(&other)
    });
    assert_eq!(first_seen, [false, true]);
}

/// Whether the numbers that two plain transactions log are in order.
fn logs_in_order(reads_first: bool) -> Vec<bool> {
    results(async move |_| {
        let (numbers, log) = (Sequence::new(1), TVar::new(Vec::new()));
        let append = |tx: &Tx| {
            if reads_first {
                tx.read(&log)?;
            }
            let number = numbers.next(tx)?;
            tx.update(&log, |log| log.push(number))
        };
        join_all([atomically(append), atomically(append)]).await;
        log.get().is_sorted()
    })
}

#[test]
fn others_can_commit_after_a_step_has_drawn_unless_that_is_a_conflict() {
    assert_eq!(logs_in_order(false), [false, true]);
    assert_eq!(logs_in_order(true), [true]);
}

#[test]
fn numbers_are_skipped_only_for_a_reason() {
    let highest = |writers: usize| {
        results(async move |_| {
            let (numbers, last) = (Sequence::new(1), TVar::new(0));
            let write = Atm::new(async |cx| {
                let number = cx.isolated(|tx| numbers.next(tx)).await?;
                cx.isolated(last.modify(|&last| number.max(last))).await
            });
            join_all((0..writers).map(|_| atomic(&write))).await;
            last.get()
        })
    };
    assert_eq!(highest(1), [1]);
    assert_eq!(highest(2), [2, 3]);
}

#[test]
fn a_plain_transaction_with_a_record_can_skip_a_number() {
    let drawn = results(async |_| {
        let (numbers, store) = (Sequence::new(1), Arc::new(MemoryStore::new()));
        atomically(|tx| add_record(tx, &store, numbers.next(tx)?)).await.unwrap();
        store.records()
    });
    assert_eq!(drawn, [[1], [2]]);
}

#[test]
fn so_can_one_whose_read_is_outdated_after_its_draw() {
    let highest = results(async |_| {
        let (numbers, last) = (Sequence::new(1), TVar::new(0));
        let write = |tx: &Tx| {
            let number = numbers.next(tx)?;
            tx.modify(&last, |&last| number.max(last))
        };
        join_all([atomically(write), atomically(write)]).await;
        last.get()
    });
    assert_eq!(highest, [2, 3]);
}

#[test]
fn so_can_the_members_of_a_trial() {
    let highest = results(async |_| {
        let (numbers, arrived) = (Sequence::new(1), TVar::new(0));
        let party = Atm::new(async |cx| {
            cx.isolated(arrived.modify(|n| n + 1)).await?;
            let number = cx.isolated(|tx| numbers.next(tx)).await?;
            cx.isolated(|tx| tx.check(tx.read(&arrived)? == 2)).await.map(|()| number)
        });
        let (one, other) = join(atomic(&party), atomic(&party)).await;
        one.unwrap().max(other.unwrap())
    });
    assert_eq!(highest, [2, 3, 4]);
}

#[test]
fn a_report_says_whether_wider_gaps_are_possible() {
    for writers in 1..=2 {
        let report = watched(move || {
            schedules::check(async |_| {
                let (numbers, shared) = (Sequence::new(1), TVar::new(0));
                let write = Atm::new(async |cx| {
                    cx.isolated(|tx| numbers.next(tx)).await?;
                    cx.isolated(shared.modify(|n| n + 1)).await
                });
                join_all((0..writers).map(|_| atomic(&write))).await;
            })
        });
        assert_eq!(report.has_untried_gaps, writers > 1, "{report}");
    }
}

#[test]
fn an_untracked_read_can_be_out_of_date() {
    let sums = results(async |_| {
        let sum = TVar::new(0);
        let add = |tx: &Tx| tx.write(&sum, tx.read_untracked(&sum)? + 1);
        join_all([atomically(add), atomically(add)]).await;
        sum.get()
    });
    assert_eq!(sums, [1, 2]);
}

#[test]
fn a_look_between_steps_claims_nothing() {
    for steps_before in 0..2 {
        let sums = results(async move |_| {
            let sum = TVar::new(0);
            let add = Atm::new(async |cx| {
                cx.run(count_up(&TVar::new(0), steps_before)).await?;
                let seen = sum.get();
                cx.isolated(sum.write(seen + 1)).await
            });
            join_all([atomic(&add), atomic(&add)]).await;
            sum.get()
        });
        assert_eq!(sums, [1, 2]);
    }
}

#[test]
fn a_look_after_a_commit_can_see_later_ones() {
    let seen = results(async |_| {
        let sum = TVar::new(0);
        let add = async || atomically(sum.modify(|sum| sum + 1)).await.map(|()| sum.get()).unwrap();
        join(add(), add()).await
    });
    assert_eq!(seen, [(1, 2), (2, 1), (2, 2)]);
}

#[test]
fn hooks_need_not_run_in_the_order_of_their_commits() {
    let logs = results(async |_| {
        let (count, log) = (TVar::new(0), Arc::new(Mutex::new(Vec::new())));
        let add = |tx: &Tx| {
            let (before, log) = (tx.read(&count)?, log.clone());
            tx.on_commit(move || log.lock().unwrap().push(before))?;
            tx.write(&count, before + 1)
        };
        join_all([atomically(add), atomically(add)]).await;
        log.lock().unwrap().clone()
    });
    assert_eq!(logs, [[0, 1], [1, 0]]);
}

#[test]
fn a_body_runs_again_only_if_it_is_in_the_way() {
    let runs = |shares: bool| {
        results(async move |_| {
            let (counters, runs) = ([0; 2].map(TVar::new), AtomicU32::new(0));
            let count = |at: usize| {
                let (counter, runs) = (&counters[at], &runs);
                atomic(Atm::new(async move |cx| {
                    runs.fetch_add(1, Relaxed);
                    cx.run(count_up(counter, 2)).await
                }))
            };
            join_all([count(0), count(usize::from(!shares))]).await;
            runs.into_inner()
        })
    };
    assert_eq!(runs(false), [2]);
    assert_eq!(runs(true), [2, 3]);
}

#[test]
fn reruns_are_bounded() {
    let most_aborts = |reruns| {
        let most = AtomicU32::new(0);
        let report = Explorer::new().reruns(reruns).explore(async |_| {
            let (counter, aborts) = (TVar::new(0), Arc::new(AtomicU32::new(0)));
            let count = Atm::new(async |cx| {
                cx.isolated(|tx| {
                    let aborts = aborts.clone();
                    tx.on_abort(move || _ = aborts.fetch_add(1, Relaxed))
                })
                .await?;
                cx.run(count_up(&counter, 1)).await
            });
            join_all([atomic(&count), atomic(&count)]).await;
            most.fetch_max(aborts.load(Relaxed), Relaxed);
        });
        assert!(report.unwrap().is_exhaustive);
        most.into_inner()
    };
    assert_eq!(watched(move || [0, 1, 2].map(most_aborts)), [0, 1, 2]);
}

#[derive(Debug, thiserror::Error)]
#[error("it has leaked")]
struct Leak(TVar<u32>);

#[test]
fn a_leaked_variable_shows_how_far_a_fork_had_got() {
    let seen = results(async |_| {
        let leak = Atm::new(async |cx| -> stm_atm::Step<()> {
            let fresh = cx.isolated(|tx| tx.new_var(0)).await?;
            let own = fresh.clone();
            cx.fork(Atm::new(async move |cx| cx.run(count_up(&own, 2)).await)).await?;
            cx.throw(Leak(fresh))
        });
        atomic(leak).await.unwrap_err().downcast::<Leak>().unwrap().0.get()
    });
    assert_eq!(seen, [0, 1, 2]);
}

#[test]
fn a_branch_that_was_not_ready_can_become_so_before_the_commit() {
    let found = results(async |_| {
        let (flag, after) = (TVar::new(false), TVar::new(false));
        let choose = Atm::new(async |cx| {
            let branch = |needs_flag: bool| {
                let flag = &flag;
                move |tx: &Tx| tx.check(!needs_flag || tx.read(flag)?).map(|()| needs_flag)
            };
            let saw_flag = cx.isolated(|tx| tx.first_ready([true, false].map(branch))).await?;
            Ok((saw_flag, cx.isolated(after.read()).await?))
        });
        let set_both = atomically(|tx| tx.write(&flag, true).and_then(|()| tx.write(&after, true)));
        join(atomic(choose), set_both).await.0.unwrap()
    });
    assert_eq!(found, [(false, false), (false, true), (true, true)]);
}

#[test]
fn a_giver_can_be_merged_with_after_its_need_has_passed() {
    let found = results(async |_| {
        let (offer, go, told) = (TVar::new(0), TVar::new(false), TVar::new(false));
        let give = Atm::new(async |cx| {
            cx.isolated(offer.write(1)).await?;
            cx.isolated(|tx| tx.check(tx.read(&go)?)).await?;
            cx.isolated(offer.write(2)).await
        });
        let take = Atm::new(async |cx| {
            cx.isolated(|tx| tx.check(tx.read(&told)?)).await?;
            cx.isolated(|tx| tx.read(&offer).and_then(|seen| tx.check(seen > 0).map(|()| seen)))
                .await
        });
        let free = atomically(|tx| tx.write(&go, true).and_then(|()| tx.write(&told, true)));
        join3(atomic(take), atomic(give), free).await.0.unwrap()
    });
    assert_eq!(found, [1, 2]);
}

#[test]
fn a_call_can_be_seen_between_its_last_step_and_its_undoing() {
    let is_caught = results(async |_| {
        let draft = TVar::new(0);
        let fail = isolated(draft.write(1)).then(async |cx, ()| cx.throw::<()>("no")).undoable();
        let caught = fail.catch(|_: Exception| Atm::new(async |_| Ok(())));
        let options = on_conflict();
        join(atomic_with(&options, caught), atomic_with(&options, isolated(draft.read())))
            .await
            .0
            .is_ok()
    });
    assert_eq!(is_caught, [false, true]);
}

#[test]
fn every_order_of_yields_is_tried() {
    let logs = results(async |_| {
        let log = &Mutex::new(String::new());
        let write = |letter| {
            let body = Atm::new(async move |_| {
                for _ in 0..2 {
                    schedules::yield_now().await;
                    log.lock().unwrap().push(letter);
                }
                Ok(())
            });
            atomic_with(&Options::new(), body)
        };
        join_all(['a', 'b'].map(write)).await;
        log.lock().unwrap().clone()
    });
    assert_eq!(logs, ["aabb", "abab", "abba", "baab", "baba", "bbaa"]);
}

#[test]
fn forks_and_partners_add_their_records_in_every_order() {
    let orders = results(async |_| {
        let (store, channel) = (Arc::new(MemoryStore::new()), Channel::new());
        let add = |letter: char| {
            let store = store.clone();
            isolated(move |tx: &Tx| add_record(tx, &store, letter))
        };
        let send = Atm::new(async |cx| {
            cx.fork(add('a')).await?;
            cx.run(add('b')).await?;
            cx.run(channel.send(())).await
        });
        let receive = Atm::new(async |cx| {
            cx.run(add('c')).await?;
            cx.run(channel.recv()).await
        });
        join_all([send, receive].map(atomic)).await;
        String::from_iter(store.records())
    });
    assert_eq!(orders, ["abc", "acb", "bac", "bca", "cab", "cba"]);
}
