//! Replaced values are freed whatever a reader does, and without waiting for more writes.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::{Receiver, Sender, TryRecvError, channel};
use std::sync::{Arc, Barrier, Mutex};
use std::thread;

use stm_core::seam::clock::VirtualClock;
use stm_core::{TVar, Tx, atomically};
use stm_test_support::watched;

const WRITES: usize = 20_000;
/// Far fewer than were written, and well above a few batches.
const BACKLOG: usize = 1_000;

type Numbered = (usize, Arc<()>);

/// The bound is for each reader and each bin, so the tests that count take turns.
fn alone(test: impl FnOnce() + Send + 'static) {
    static TURN: Mutex<()> = Mutex::new(());
    let _turn = TURN.lock();
    watched(test);
}

/// Replaces the value often on another thread, and says how many values are alive after that.
fn churn(var: &TVar<Numbered>, tally: &Arc<()>, writes: usize) -> usize {
    let write = |number| atomically(|tx| tx.write(var, (number, tally.clone()))).unwrap();
    thread::scope(|scope| scope.spawn(|| (1..=writes).for_each(write)).join().unwrap());
    Arc::strong_count(tally)
}

#[test]
fn a_stalled_step_holds_back_only_what_was_current() {
    alone(|| {
        let tally = Arc::new(());
        let var = TVar::new((0, tally.clone()));
        let (seen, alive) = atomically(|tx| {
            let borrowed = tx.read_ref(&var)?;
            let alive = churn(&var, &tally, WRITES);
            Ok((borrowed.0, alive))
        })
        .unwrap();
        assert!(seen == 0 && alive < BACKLOG, "saw {seen}, with {alive} values alive");
    });
}

#[test]
fn a_step_that_goes_on_reading_holds_back_only_what_it_has_read() {
    alone(|| {
        let tally = Arc::new(());
        let [busy, vars @ ..] = [(); 21].map(|()| TVar::new((0, tally.clone())));
        let alive = atomically(|tx| {
            for var in &vars {
                churn(&busy, &tally, WRITES / vars.len());
                churn(var, &tally, 1);
                assert_eq!(tx.read_ref(var)?.0, 1);
            }
            Ok(churn(&busy, &tally, 100))
        });
        let alive = alive.unwrap();
        assert!(alive < BACKLOG, "{alive} values are alive");
    });
}

#[test]
fn what_a_reader_has_held_back_goes_with_later_writes() {
    alone(|| {
        // It keeps the sweeper out, which would free them too.
        let _clock = VirtualClock::start();
        let (held, busy) = (Arc::new(()), TVar::new(String::new()));
        let vars = [(); 2 * BACKLOG].map(|()| TVar::new(Some(held.clone())));
        let write_on = || (0..WRITES).for_each(|n| atomically(busy.write(n.to_string())).unwrap());
        let gate = Barrier::new(2);
        thread::scope(|scope| {
            scope.spawn(|| {
                atomically(|tx| tx.read_ref(&vars[0]).map(|_| [gate.wait(), gate.wait()]))
            });
            gate.wait();
            vars.iter().for_each(|var| atomically(var.write(None)).unwrap());
            write_on();
            let alive = Arc::strong_count(&held);
            gate.wait();
            assert_eq!(alive, 1 + vars.len());
        });
        write_on();
        assert_eq!(Arc::strong_count(&held), 1);
    });
}

/// Each batch is then held back once, which must not make the next one larger.
#[test]
fn a_reader_that_is_always_in_some_step_holds_back_little() {
    alone(|| {
        let tally = Arc::new(());
        let var = TVar::new((0, tally.clone()));
        thread::scope(|scope| {
            let ((begin, begun), (end, ended)) = (channel(), channel());
            let step = move |_: &Tx| Ok(begin.send(()).is_ok() && ended.recv().is_ok());
            scope.spawn(move || while atomically(&step).unwrap() {});
            begun.recv().unwrap();
            for number in 0..10 * WRITES {
                if number % 50 == 0 {
                    end.send(()).unwrap();
                    begun.recv().unwrap();
                }
                atomically(|tx| tx.write(&var, (number, tally.clone()))).unwrap();
                assert!(Arc::strong_count(&tally) < BACKLOG, "after {number} writes");
            }
        });
    });
}

#[test]
fn a_stalled_clone_holds_back_only_what_was_current() {
    struct Stalls(Option<Box<dyn Fn() + Send + Sync>>);
    impl Clone for Stalls {
        fn clone(&self) -> Self {
            self.0.as_ref().expect("only the original is cloned")();
            Self(None)
        }
    }
    alone(|| {
        let tally = Arc::new(());
        let var = TVar::new((0, tally.clone()));
        let stall = move || assert!(churn(&var, &tally, WRITES) < BACKLOG);
        assert!(TVar::new(Stalls(Some(Box::new(stall)))).get().0.is_none());
    });
}

#[test]
fn a_borrowed_value_of_no_size_holds_back_no_other() {
    static ALIVE: AtomicUsize = AtomicUsize::new(0);
    struct Mark;
    impl Drop for Mark {
        fn drop(&mut self) {
            ALIVE.fetch_sub(1, Ordering::Relaxed);
        }
    }
    let mark = || {
        ALIVE.fetch_add(1, Ordering::Relaxed);
        Mark
    };
    alone(move || {
        let var = TVar::new(mark());
        let write = |_| atomically(|tx| tx.write(&var, mark())).unwrap();
        let churn =
            || thread::scope(|scope| scope.spawn(|| (0..WRITES).for_each(write)).join().unwrap());
        let alive = atomically(|tx| {
            churn();
            tx.read_ref(&var)?;
            churn();
            Ok(ALIVE.load(Ordering::Relaxed))
        });
        assert!(alive.unwrap() < BACKLOG);
    });
}

/// A variable, and what tells when its value has been dropped.
fn connected() -> (TVar<Option<Sender<()>>>, Receiver<()>) {
    let (sender, receiver) = channel();
    (TVar::new(Some(sender)), receiver)
}

fn await_a_sweep() {
    let (var, receiver) = connected();
    atomically(|tx| tx.write(&var, None)).unwrap();
    receiver.recv().unwrap_err();
}

#[test]
fn a_value_is_dropped_while_the_thread_that_replaced_it_sleeps() {
    // Later rounds may find the sweeper asleep, or about to be.
    for _ in 0..5 {
        watched(await_a_sweep);
    }
}

#[test]
fn a_thread_that_writes_slowly_does_not_keep_what_a_reader_has_let_go() {
    alone(|| {
        let (held, busy) = (Arc::new(()), TVar::new(String::new()));
        let vars = [(); 4 * BACKLOG].map(|()| TVar::new(Some(held.clone())));
        let (read_gate, sweep_gate) = (Barrier::new(2), Barrier::new(2));
        let write_for_a_sweep = || {
            (0..100).for_each(|n| atomically(busy.write(n.to_string())).unwrap());
            [sweep_gate.wait(), sweep_gate.wait()]
        };
        thread::scope(|scope| {
            scope.spawn(|| {
                for _ in 0..5 {
                    sweep_gate.wait();
                    await_a_sweep();
                    sweep_gate.wait();
                }
            });
            let reader = scope.spawn(|| {
                atomically(|tx| tx.read_ref(&vars[0]).map(|_| [read_gate.wait(), read_gate.wait()]))
            });
            read_gate.wait();
            vars.iter().for_each(|var| atomically(var.write(None)).unwrap());
            write_for_a_sweep();
            read_gate.wait();
            reader.join().unwrap().unwrap();
            (1..5).for_each(|_| _ = write_for_a_sweep());
        });
        assert_eq!(Arc::strong_count(&held), 1);
    });
}

#[test]
fn a_thread_on_a_virtual_clock_keeps_its_garbage_to_itself() {
    watched(|| {
        let (clock, (var, receiver)) = (VirtualClock::start(), connected());
        atomically(|tx| tx.write(&var, None)).unwrap();
        // By the second, a whole sweep has begun and ended since the write.
        (0..2).for_each(|_| watched(await_a_sweep));
        assert_eq!(receiver.try_recv(), Err(TryRecvError::Empty));
        drop(clock);
        receiver.recv().unwrap_err();
    });
}

#[test]
fn a_value_is_dropped_after_the_thread_that_replaced_it_and_its_last_reader_have_gone() {
    watched(|| {
        let (var, receiver) = connected();
        let sent = atomically(|tx| {
            let borrowed = tx.read_ref(&var)?.as_ref().expect("nothing conflicts");
            thread::scope(|scope| {
                scope.spawn(|| {
                    atomically(|tx| tx.write(&var, None)).unwrap();
                    churn(&TVar::default(), &Arc::default(), BACKLOG);
                    await_a_sweep();
                });
            });
            Ok(borrowed.send(()).is_ok())
        });
        assert!(sent.unwrap());
        assert_eq!(receiver.iter().count(), 1);
    });
}
