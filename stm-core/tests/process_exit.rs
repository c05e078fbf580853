//! Values that have been replaced are dropped before the process ends.

use std::process::Command;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::sync::{Arc, Mutex};
use std::{env, process, thread};

use stm_core::containers::{Queue, TMap};
use stm_core::{TVar, atomically};
use stm_test_support::watched;

/// Names the case that [`child`] runs.
const CASE: &str = "STM_EXIT_CASE";
const MARK: &str = "a value was dropped";

struct Loud;

impl Drop for Loud {
    fn drop(&mut self) {
        println!("{MARK}");
    }
}

fn overwrite(value: impl Send + Sync + 'static) {
    let var = TVar::new(Some(value));
    atomically(|tx| tx.write(&var, None)).unwrap();
}

/// Runs a closure as it is dropped.
struct OnDrop<F: FnMut()>(F);

impl<F: FnMut()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        self.0();
    }
}

/// Starts `work` on a thread that nobody joins, and returns once that has sent word.
fn detach(work: impl FnOnce(Sender<()>, Receiver<()>) + Send + 'static) {
    let ((ready, is_ready), (kept, never)) = (channel(), channel());
    std::mem::forget(kept);
    thread::spawn(|| work(ready, never));
    is_ready.recv().unwrap();
}

#[test]
#[ignore = "the tests below run it, in a process of its own"]
fn child() {
    match env::var(CASE).unwrap_or_default().as_str() {
        "many" => (0..1000).for_each(|_| overwrite(Loud)),
        "exit" => {
            overwrite(Loud);
            process::exit(0);
        }
        "chain" => overwrite(OnDrop(|| overwrite(OnDrop(|| overwrite(Loud))))),
        "panic" => {
            overwrite(Loud);
            overwrite(OnDrop(|| panic!("on purpose")));
            overwrite(Loud);
        }
        "containers" => {
            let (map, queue) = (TMap::new(), Queue::unbounded());
            let (value, item) = (Arc::new(Loud), Arc::new(Loud));
            atomically(|tx| map.insert(tx, 1, value.clone()).and(queue.push(tx, item.clone())))
                .unwrap();
            atomically(|tx| map.remove(tx, &1).and(queue.pop(tx))).unwrap();
        }
        "sleeper" => detach(|ready, never| {
            overwrite(Loud);
            ready.send(()).unwrap();
            never.recv().unwrap();
        }),
        "busy" => {
            detach(|ready, _| {
                ready.send(()).unwrap();
                loop {
                    overwrite(String::new());
                }
            });
            overwrite(Loud);
        }
        "stalled" => {
            let read = TVar::new(Some(Loud));
            let var = read.clone();
            detach(move |ready, never| {
                let stall = || ready.send(()).map(|()| never.recv().unwrap()).unwrap();
                atomically(|tx| tx.read_ref(&var).map(|_| stall())).unwrap();
            });
            atomically(|tx| tx.write(&read, None)).unwrap();
            // The clock moves on, so that the stalled step protects nothing that is made from now on.
            (0..200).for_each(|_| overwrite(String::new()));
            overwrite(Loud);
        }
        "under way" => {
            let ((begun, has_begun), (ending, is_ending)) = (channel(), channel());
            let is_ending = Mutex::new(is_ending);
            overwrite(OnDrop(move || {
                begun.send(()).unwrap();
                is_ending.lock().unwrap().recv().unwrap();
                (0..200_000).for_each(|number| drop(std::hint::black_box(Box::new(number))));
                drop(Loud);
            }));
            has_begun.recv().unwrap();
            ending.send(()).unwrap();
        }
        "exit in a destructor" => {
            overwrite(OnDrop(|| process::exit(0)));
            loop {
                thread::park();
            }
        }
        _ => {}
    }
}

fn drops_in(case: &str) -> usize {
    let mut child = Command::new(env::current_exe().unwrap());
    child.args(["--ignored", "--nocapture", "--test-threads=1"]).env(CASE, case);
    let output = watched(move || child.output()).unwrap();
    assert!(output.status.success(), "{case}: {output:?}");
    String::from_utf8_lossy(&output.stdout).matches(MARK).count()
}

#[test]
fn every_replaced_value_is_dropped() {
    let cases = ["many", "exit", "chain", "panic", "containers"];
    assert_eq!(cases.map(drops_in), [1000, 1, 1, 2, 2]);
}

#[test]
fn threads_that_go_on_neither_keep_values_nor_stop_the_exit() {
    assert_eq!(["sleeper", "busy"].map(drops_in), [1, 1]);
}

#[test]
fn a_step_that_never_ends_keeps_only_what_it_may_be_reading() {
    assert_eq!(drops_in("stalled"), 1);
}

#[test]
fn a_destructor_that_is_under_way_is_finished_unless_it_ends_the_process() {
    assert_eq!(["under way", "exit in a destructor"].map(drops_in), [1, 0]);
}
