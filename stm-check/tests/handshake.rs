//! The handshake and its mutants against the abstract channel, and the checker of recorded runs.

use fastrand::Rng;
use stm_check::models::handshake::Event::{GaveUp, Receive, Received, Send, Sent};
use stm_check::models::handshake::{
    Event, Fault, Protocol, Role, RunViolation, Transfer, Violation, Workload, check, check_run,
};

fn violation(
    protocol: &Protocol,
    [senders, receivers, sends, receives]: [usize; 4],
) -> Option<Violation> {
    let workload = Workload::new(senders, receivers, sends, receives).unwrap();
    check(protocol, workload, 1_000_000).unwrap().violation
}

fn without(role: Role, line: usize) -> Protocol {
    Protocol::published().without(role, line).unwrap()
}

#[test]
fn the_published_protocol_refines_the_channel() {
    for senders in 0..=3 {
        for receivers in 0..=(5 - senders).min(3) {
            for (sends, receives) in [(1, 1), (1, 2), (2, 1), (2, 2)] {
                let sizes = [senders, receivers, sends, receives];
                assert_eq!(violation(&Protocol::published(), sizes), None, "{sizes:?}");
            }
        }
    }
}

#[test]
fn each_instruction_is_needed() {
    let kinds = |role, lines| -> Vec<&str> {
        let kind = |line| match violation(&without(role, line), [2; 4]).unwrap().fault {
            Fault::Trace { .. } => "trace",
            Fault::Refusal(_) => "refusal",
            Fault::Stuck => "stuck",
            other => panic!("{other}"),
        };
        (1..=lines).map(kind).collect()
    };
    let send = ["refusal", "trace", "trace", "refusal", "stuck", "trace", "refusal"];
    assert_eq!(kinds(Role::Send, 7), send);
    assert_eq!(kinds(Role::Receive, 4), ["refusal", "trace", "refusal", "stuck"]);
}

#[test]
fn a_refused_protocol_comes_with_a_shortest_trace() {
    let Violation { fault, trace, .. } = violation(&without(Role::Send, 3), [1; 4]).unwrap();
    assert_eq!(fault, Fault::Trace { sender: Some(1), receiver: 1, value: 0 });
    let lines: Vec<_> = trace.iter().map(|step| (step.role, step.line)).collect();
    let sender = (1..=4).map(|line| (Role::Send, line));
    assert!(lines.into_iter().eq(sender.chain((1..=3).map(|line| (Role::Receive, line)))));
}

#[test]
fn a_fault_shows_only_in_a_workload_that_can_meet_it() {
    let unlocked = without(Role::Send, 2);
    assert_eq!(violation(&unlocked, [1, 2, 2, 1]), None);
    assert!(violation(&unlocked, [2, 1, 1, 1]).is_some());
    let never_freed = without(Role::Send, 7);
    assert_eq!(violation(&never_freed, [1; 4]), None);
    let second = Transfer { sender: 1, receiver: 1, value: 12 };
    assert_eq!(violation(&never_freed, [1, 1, 2, 2]).unwrap().fault, Fault::Refusal(second));
}

/// The sender spins in mid-protocol, so no later state is stable and nothing counts as refused.
#[test]
fn stable_failures_miss_a_sender_that_never_returns() {
    let Violation { fault, trace, .. } = violation(&without(Role::Receive, 4), [1; 4]).unwrap();
    assert_eq!(fault, Fault::Stuck);
    assert_eq!(
        trace.last().unwrap().transfer,
        Some(Transfer { sender: 1, receiver: 1, value: 11 })
    );
}

#[test]
fn a_synchronous_run_gives_its_transfers() {
    let run = [
        Receive(2),
        Send(1, 7),
        Sent(1),
        Send(1, 8),
        GaveUp(1),
        Receive(1),
        Received(2, 7),
        Send(2, 9),
        Received(1, 9),
        Sent(2),
        Send(3, 10),
    ];
    let transfers = [(1, 2, 7), (2, 1, 9)];
    let transfers = transfers.map(|(sender, receiver, value)| Transfer { sender, receiver, value });
    assert_eq!(check_run(&run).unwrap(), transfers);
}

#[test]
fn each_way_to_break_a_channel_is_named() {
    use RunViolation::{Malformed, NoPartner, NoReturn, Refusal};
    let cases: [(&[Event], RunViolation); 10] = [
        (&[Send(1, 7), Sent(1), Receive(2), Received(2, 7)], NoPartner { at: 1 }),
        (&[Send(1, 7), Receive(2), Received(2, 8)], NoPartner { at: 2 }),
        (
            &[Send(1, 7), Receive(2), Receive(3), Received(2, 7), Received(3, 7)],
            NoPartner { at: 4 },
        ),
        (
            &[Send(1, 7), Receive(2), Sent(1), GaveUp(2), Receive(2), Received(2, 7)],
            NoPartner { at: 2 },
        ),
        (&[Send(1, 7), Receive(2), GaveUp(1), Received(2, 7)], NoPartner { at: 3 }),
        (&[Send(1, 7), Receive(2), Received(2, 7), GaveUp(1)], NoReturn { at: 0 }),
        (&[Receive(2), Send(1, 7), Received(2, 7)], NoReturn { at: 1 }),
        (&[Send(1, 7), Receive(2)], Refusal(Transfer { sender: 1, receiver: 2, value: 7 })),
        (&[Send(1, 7), Send(2, 7)], Malformed { at: 1 }),
        (&[Receive(1), Sent(1)], Malformed { at: 1 }),
    ];
    for (run, violation) in cases {
        assert_eq!(check_run(run), Err(violation), "{run:?}");
    }
}

/// A call's first event, its position, and its last event with its position if it ended.
type Call = (Event, usize, Option<(Event, usize)>);

/// Three processes call and return at random, with values that are nearly right.
fn random_run(rng: &mut Rng) -> (Vec<Event>, Vec<Call>) {
    let (mut events, mut calls) = (Vec::new(), Vec::<Call>::new());
    let (mut open, mut value) = ([None::<usize>; 3], 0);
    for at in 0..rng.usize(1..12) {
        let process = rng.usize(..3);
        let event = match open[process].map(|call| calls[call].0) {
            None if rng.bool() => Receive(process),
            None => {
                value += 1;
                Send(process, value)
            }
            Some(_) if rng.u8(..5) == 0 => GaveUp(process),
            Some(Send(..)) => Sent(process),
            Some(_) => Received(process, value.saturating_sub(rng.u64(..4) / 3)),
        };
        match open[process].take() {
            Some(call) => calls[call].2 = Some((event, at)),
            None => {
                open[process] = Some(calls.len());
                calls.push((event, at, None));
            }
        }
        events.push(event);
    }
    (events, calls)
}

#[test]
fn a_run_passes_exactly_if_its_returned_calls_pair_up_and_no_pair_is_left_waiting() {
    let pair = |send: &Call, receive: &Call| match (*send, *receive) {
        ((Send(_, sent), a, Some((Sent(_), b))), (_, c, Some((Received(_, got), d)))) => {
            sent == got && a < d && c < b
        }
        _ => false,
    };
    let mut with_transfers = 0;
    for seed in 0..50_000 {
        let (events, calls) = random_run(&mut Rng::with_seed(seed));
        let mut returned =
            calls.iter().filter(|c| matches!(c.2, Some((Sent(_) | Received(..), _))));
        let paired =
            returned.all(|a| calls.iter().filter(|b| pair(a, b) || pair(b, a)).count() == 1);
        let waits = |sends| calls.iter().any(|c| c.2.is_none() && matches!(c.0, Send(..)) == sends);
        let result = check_run(&events);
        assert_eq!(result.is_ok(), paired && !(waits(true) && waits(false)), "{events:?}");
        with_transfers += usize::from(result.is_ok_and(|trace| !trace.is_empty()));
    }
    assert!(with_transfers > 500, "{with_transfers}");
}
