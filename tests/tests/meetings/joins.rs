//! Mailboxes, patterns and definitions.

use std::sync::mpsc;
use std::thread;

use stm_atm::joins::{Definition, Mailbox, Pattern};
use stm_atm::{Atm, CancelToken, Exception, Options, atomically, isolated};

use crate::scene::{Scene, in_scenes, sorted};

fn holding(messages: impl IntoIterator<Item = u32>) -> Mailbox<u32> {
    let mailbox = Mailbox::new();
    messages.into_iter().for_each(|message| atomically(|tx| mailbox.put(tx, message)).unwrap());
    mailbox
}

fn drain(mailbox: &Mailbox<u32>) -> Vec<u32> {
    sorted(std::iter::from_fn(|| try_fire(&mailbox.input())))
}

fn try_fire<T: 'static>(pattern: &Pattern<T>) -> Option<T> {
    atomically(|tx| tx.optional(|tx| pattern.fire(tx))).unwrap()
}

fn firing<T: Send + 'static>(pattern: Pattern<T>) -> Atm<'static, T> {
    isolated(move |tx| pattern.fire(tx))
}

#[test]
fn a_guard_takes_one_match_and_leaves_the_rest() {
    let mailbox = holding([1, 3, 4, 4, 5]);
    assert_eq!(try_fire(&mailbox.input_if(|&n| n > 5)), None);
    assert_eq!(try_fire(&mailbox.input_if(|n| n % 2 == 0)), Some(4));
    assert_eq!(drain(&mailbox), [1, 3, 4, 5]);
    assert!(atomically(|tx| mailbox.is_empty(tx)).unwrap());
}

#[test]
fn a_pattern_waits_for_all_its_inputs_and_holds_none() {
    in_scenes(|scene| {
        let (left, right, sums) = (holding([1]), holding([]), holding([]));
        let add = left.input().and(right.input_if(|&n| n > 10)).emit(&sums, |(a, b)| a + b);
        let adder = scene.start(firing(add));
        scene.rest(1);
        assert_eq!(drain(&left), [1]);
        scene.run(firing(left.output(2).and(right.output(3))));
        scene.rest(1);
        scene.run(firing(right.output(30)));
        assert_eq!(adder.commits(), (2, 30));
        assert_eq!((drain(&left), drain(&right), drain(&sums)), (vec![], vec![3], vec![32]));
    });
}

#[test]
fn a_pattern_does_not_take_its_own_output() {
    let mailbox = holding([]);
    let swap = mailbox.output(2).and(mailbox.input());
    assert_eq!(try_fire(&swap), None);
    try_fire(&mailbox.output(1)).unwrap();
    assert_eq!(try_fire(&swap), Some(((), 1)));
    assert_eq!(drain(&mailbox), [2]);
}

#[test]
fn a_choice_prefers_the_left_and_sends_only_the_winners_outputs() {
    let (empty, full, log) = (holding([]), holding([7]), holding([]));
    let branch = |from: &Mailbox<u32>, mark| log.output(mark).and(from.input()).map(move |_| mark);
    let choice = Pattern::choice([branch(&empty, 0), branch(&full, 1), log.output(2).map(|()| 2)]);
    assert_eq!([try_fire(&choice), try_fire(&choice)], [Some(1), Some(2)]);
    assert_eq!(drain(&log), [1, 2]);
}

#[test]
fn a_long_chain_of_patterns_does_not_overflow_the_stack() {
    let mailbox = holding([9]);
    let chain = (0..30_000).fold(mailbox.input(), |chain, _| Pattern::choice([]).or_else(chain));
    assert_eq!(try_fire(&chain), Some(9));
}

#[test]
fn a_handler_runs_only_for_a_firing_that_commits() {
    in_scenes(|scene| {
        let (mailbox, (handled, seen)) = (holding([1]), mpsc::channel());
        let definition = Definition::new().rule(mailbox.input(), move |n| handled.send(n).unwrap());
        let fire = isolated(move |tx| definition.fire(tx));
        scene.backs_out_after(fire.clone());
        assert!(seen.try_recv().is_err());
        scene.run(fire);
        assert_eq!(Vec::from_iter(seen.try_iter()), [1]);
    });
}

#[test]
fn rules_that_share_a_mailbox_handle_each_message_once_on_several_threads() {
    stm_tests::watch(&[], |_| {
        let (evens, odds, permits) = (holding([]), holding([]), holding([0, 1]));
        let ((handled, seen), stop) = (mpsc::channel(), CancelToken::new());
        let returned = permits.clone();
        let handler = move |(n, permit)| {
            handled.send(n).unwrap();
            atomically(|tx| returned.put(tx, permit)).unwrap();
        };
        let definition = Definition::new()
            .rule(evens.input().and(permits.input()), handler.clone())
            .rule(odds.input().and(permits.input()), handler);
        let options = Options::new().cancel_token(&stop);
        thread::scope(|scope| {
            let runners = [(); 3].map(|()| scope.spawn(|| definition.run_with(&options)));
            for n in 0..1000 {
                atomically(|tx| if n % 2 == 0 { &evens } else { &odds }.put(tx, n)).unwrap();
            }
            let numbers = sorted(seen.iter().take(1000));
            stop.cancel();
            assert_eq!(numbers, sorted(0..1000));
            for runner in runners {
                assert!(matches!(runner.join().unwrap(), Exception::Cancelled));
            }
        });
        assert!(seen.try_recv().is_err());
        assert_eq!(drain(&permits), [0, 1]);
    });
}
