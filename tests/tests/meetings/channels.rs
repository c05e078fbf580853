//! The synchronous channel, and choice.

use stm_atm::atm::{pure, sequence};
use stm_atm::containers::Parcel;
use stm_atm::meetings::{Channel, Select};
use stm_atm::{Atm, TVar, atomically, fork, isolated};

use crate::scene::{BackedOut, Scene, abandoned, after_dropping, in_scenes, signal, sorted};

#[test]
fn a_send_commits_only_with_its_receive() {
    in_scenes(|scene| {
        let (channel, has_sent) = (Channel::new(), TVar::new(false));
        let send = channel.send(7);
        let sender = scene.start(isolated(has_sent.write(true)).and_then(move |()| send.clone()));
        scene.rest(1);
        scene.backs_out_after(channel.recv());
        scene.rest(1);
        assert!(!has_sent.get());
        assert_eq!(scene.run(channel.recv()), 7);
        assert!(has_sent.get());
        sender.commits();
    });
}

#[test]
fn a_receive_never_commits_what_a_sender_took_back() {
    in_scenes(|scene| {
        let channel = Channel::new();
        let cancelled = scene.start(channel.send(1));
        scene.rest(1);
        cancelled.is_still_waiting();
        let receiver = scene.start(channel.recv());
        scene.backs_out_after(channel.send(2));
        scene.run(channel.send(3));
        assert_eq!(receiver.commits(), 3);
    });
}

#[test]
fn a_transaction_does_not_meet_itself() {
    in_scenes(|scene| {
        let channel = Channel::new();
        let receive = channel.recv();
        let in_turn = scene.start(channel.send(1).and_then(move |()| receive.clone()));
        scene.rest(1);
        in_turn.is_still_waiting();

        let at_once = scene.start(Select::new().send(&channel, 1, || 0).recv(&channel, |n| n));
        scene.rest(1);
        scene.run(channel.send(2));
        assert_eq!(at_once.commits(), 2);
    });
}

#[test]
fn a_fork_may_send_to_its_parent() {
    in_scenes(|scene| {
        let channel = Channel::new();
        assert_eq!(scene.run(fork(channel.send(5)).and_then(move |_| channel.recv())), 5);
    });
}

#[test]
fn a_send_whose_future_was_dropped_leaves_nothing_to_take() {
    in_scenes(|scene| {
        let (channel, (give_up, patience)) = (Channel::new(), signal());
        let sender = scene.start(abandoned(channel.send(1), patience));
        scene.rest(1);
        give_up.send(()).unwrap();
        sender.commits();
        let receiver = scene.start(channel.recv());
        scene.rest(1);
        scene.run(channel.send(2));
        assert_eq!(receiver.commits(), 2);
    });
}

/// The fork's send finds the channel taken by its parent's, which is then dropped.
#[test]
fn a_send_whose_future_was_dropped_keeps_no_other_out() {
    in_scenes(|scene| {
        for is_guarded in [false, true] {
            let channel = Channel::new();
            let receive = if is_guarded { channel.recv_if(|_| true) } else { channel.recv() };
            assert_eq!(after_dropping(scene, channel.send(1), channel.send(2), receive), 2);
        }
    });
}

#[test]
fn two_sends_in_sequence_are_all_or_nothing() {
    in_scenes(|scene| {
        let (first, second) = (Channel::new(), Channel::new());
        let sender = scene.start(sequence([first.send(1), second.send(2)]));
        let receiver = scene.start(first.recv());
        scene.rest(2);
        assert_eq!(scene.monitor().counters().commits, 0);
        assert_eq!((scene.run(second.recv()), receiver.commits()), (2, 1));
        sender.commits();
    });
}

#[test]
fn a_guard_leaves_other_senders_waiting() {
    in_scenes(|scene| {
        let channel = Channel::new();
        let odd = [1, 3].map(|n| scene.start(channel.send(n)));
        let even = scene.start(channel.recv_if(|n| n % 2 == 0));
        scene.rest(3);
        scene.run(channel.send(4));
        assert_eq!(even.commits(), 4);
        assert_eq!(sorted([(); 2].map(|()| scene.run(channel.recv()))), [1, 3]);
        odd.into_iter().for_each(|sender| sender.commits());
    });
}

#[test]
fn exactly_one_branch_of_a_choice_happens() {
    in_scenes(|scene| {
        let (left, right) = (Channel::new(), Channel::new());
        let receivers = [scene.start(left.recv()), scene.start(right.recv())];
        scene.rest(2);
        let chosen = scene.run(Select::new().send(&left, 0, || 0).send(&right, 1, || 1));
        scene.rest(1);
        for (side, receiver) in receivers.into_iter().enumerate() {
            if side == chosen {
                assert_eq!(receiver.commits(), side)
            } else {
                receiver.is_still_waiting()
            }
        }
    });
}

#[test]
fn crossed_choices_agree_on_who_sends() {
    in_scenes(|scene| {
        let (east, west) = (Channel::new(), Channel::new());
        for _ in 0..50 {
            let one = scene.start(Select::new().send(&east, 1, || None).recv(&west, Some));
            let other = scene.start(Select::new().send(&west, 2, || None).recv(&east, Some));
            assert!(matches!((one.commits(), other.commits()), (None, Some(1)) | (Some(2), None)));
        }
    });
}

#[test]
fn an_isolated_branch_withdraws_the_sends() {
    in_scenes(|scene| {
        let (channel, closing) = (Channel::new(), TVar::new(false));
        let flag = closing.clone();
        let choice = Select::new()
            .send(&channel, 1, || "sent")
            .when(move |tx| tx.check(tx.read(&flag)?).map(|()| "closed"));
        let chooser = scene.start(choice);
        scene.rest(1);
        atomically(closing.write(true)).unwrap();
        assert_eq!(chooser.commits(), "closed");
        let receiver = scene.start(channel.recv());
        scene.rest(1);
        receiver.is_still_waiting();
    });
}

#[test]
fn an_exception_from_a_branch_can_be_caught() {
    in_scenes(|scene| {
        let channel = Channel::new();
        let choice = Select::new().send(&channel, 1, || "sent").when(stm_atm::throw(BackedOut));
        assert_eq!(scene.run(Atm::from(choice).catch(|BackedOut| pure("caught"))), "caught");
        let receiver = scene.start(channel.recv());
        scene.rest(1);
        receiver.is_still_waiting();
    });
}

#[test]
fn a_value_that_is_not_clone_goes_in_a_parcel() {
    #[derive(Debug, PartialEq)]
    struct Job(u32);

    in_scenes(|scene| {
        let channel = Channel::new();
        let sender = scene.start(channel.send(Parcel::new(Job(1))));
        scene.backs_out_after(channel.recv());
        assert_eq!(scene.run(channel.recv()).open(), Some(Job(1)));
        sender.commits();
    });
}
