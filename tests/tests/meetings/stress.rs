//! A hundred parties meet, throw, time out and cancel each other. What committed senders sent must be
//! exactly what committed receivers received.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use stm_atm::joins::Mailbox;
use stm_atm::meetings::*;
use stm_atm::{Atm, CancelToken, Exception, TVar, atomically, isolated};
use stm_tests::{Runner, Stage};

use crate::scene::{BackedOut, in_scenes, sorted};

const PARTIES: usize = 100;
const COMMITS: usize = 600;

/// What one transaction sent and received.
type Traffic = (Option<u64>, Option<u64>);

struct Run {
    /// Each party's present transaction, until the run is over.
    tokens: Mutex<Option<Vec<CancelToken>>>,
    commits: AtomicUsize,
    throws: AtomicUsize,
    cancellations: AtomicUsize,
}

impl Run {
    fn next_token(&self, party: usize) -> Option<CancelToken> {
        let mut tokens = self.tokens.lock().unwrap();
        let token = &mut tokens.as_mut()?[party];
        *token = CancelToken::new();
        Some(token.clone())
    }

    fn cancel(&self, party: usize) {
        let token = self.tokens.lock().unwrap().as_ref().map(|tokens| tokens[party].clone());
        token.inspect(CancelToken::cancel);
    }

    fn end_if_complete(&self) {
        if self.commits.load(SeqCst) >= COMMITS
            && self.throws.load(SeqCst) >= 10
            && self.cancellations.load(SeqCst) >= 10
        {
            let tokens = self.tokens.lock().unwrap().take();
            tokens.iter().flatten().for_each(CancelToken::cancel);
        }
    }
}

async fn take_part(
    runner: Runner,
    run: Arc<Run>,
    party: usize,
    meet: impl Fn(u64) -> Atm<'static, Traffic>,
) -> Vec<Traffic> {
    let mut random = fastrand::Rng::with_seed(party as u64);
    let (mut committed, ledger) = (Vec::new(), TVar::new(0));
    let mut messages = (party as u64) << 32..;
    while let Some(token) = run.next_token(party) {
        let mut runner = runner.unwatched().with(|options| options.cancel_token(&token));
        if random.u8(..10) == 0 {
            runner =
                runner.with(|options| options.timeout(Duration::from_micros(random.u64(..3000))));
        }
        let (throws, meeting) = (random.u8(..8) == 0, meet(messages.next().unwrap()));
        let action = Atm::new(async |cx| {
            cx.isolated(ledger.modify(|n| n + 1)).await?;
            let traffic = cx.run(&meeting).await?;
            if throws { cx.throw(BackedOut) } else { Ok(traffic) }
        });
        let tally = match runner.open(action).await {
            Ok(traffic) => {
                committed.push(traffic);
                &run.commits
            }
            Err(Exception::Cancelled | Exception::TimedOut) => &run.cancellations,
            Err(thrown) => {
                assert!(throws && thrown.downcast_ref() == Some(&BackedOut), "{thrown:?}");
                &run.throws
            }
        };
        tally.fetch_add(1, SeqCst);
        assert_eq!(ledger.get(), committed.len());
        if random.u8(..5) == 0 {
            run.cancel(random.usize(..PARTIES));
        }
        run.end_if_complete();
    }
    committed
}

/// Gives all that was sent and all that was received, sorted.
fn traffic(
    scene: &Stage,
    meet: impl Fn(usize, u64) -> Atm<'static, Traffic> + Clone + Send + 'static,
) -> (Vec<u64>, Vec<u64>) {
    let run = Arc::new(Run {
        tokens: Mutex::new(Some(vec![CancelToken::new(); PARTIES])),
        commits: 0.into(),
        throws: 0.into(),
        cancellations: 0.into(),
    });
    let start = |party| {
        let meet = meet.clone();
        scene.spawn(|runner| {
            take_part(runner, run.clone(), party, move |message| meet(party, message))
        })
    };
    let parties: Vec<_> = (0..PARTIES).map(start).collect();
    let (sent, received): (Vec<_>, Vec<_>) =
        parties.into_iter().flat_map(|party| party.join()).unzip();
    (sorted(sent.into_iter().flatten()), sorted(received.into_iter().flatten()))
}

fn delivers_exactly_once(
    scene: &Stage,
    meet: impl Fn(usize, u64) -> Atm<'static, Traffic> + Clone + Send + 'static,
) {
    let (sent, received) = traffic(scene, meet);
    assert!(sent.len() >= COMMITS / 3);
    assert_eq!(sent, received);
}

fn sending(channel: &Channel<u64>, message: u64) -> Atm<'static, Traffic> {
    channel.send(message).map(move |()| (Some(message), None))
}

fn got(message: u64) -> Traffic {
    (None, Some(message))
}

#[test]
fn channel() {
    in_scenes(|scene| {
        let channel = Channel::new();
        delivers_exactly_once(scene, move |party, message| match party % 2 {
            0 => sending(&channel, message),
            _ => channel.recv().map(got),
        });
    });
}

#[test]
fn guarded_receives() {
    in_scenes(|scene| {
        let channel = Channel::new();
        delivers_exactly_once(scene, move |party, message| {
            let is_mine = move |message: &u64| (message >> 32) % 3 == party as u64 % 3;
            match party % 2 {
                0 => sending(&channel, message),
                _ => channel.recv_if(is_mine).map(move |message| {
                    assert!(is_mine(&message));
                    got(message)
                }),
            }
        });
    });
}

#[test]
fn mixed_choice() {
    in_scenes(|scene| {
        let channels: [Channel<u64>; 3] = Default::default();
        delivers_exactly_once(scene, move |party, message| {
            Select::new()
                .send(&channels[party % 3], message, move || (Some(message), None))
                .send(&channels[party / 3 % 3], message, move || (Some(message), None))
                .recv(&channels[party / 9 % 3], got)
                .into()
        });
    });
}

#[test]
fn two_meetings_in_sequence() {
    in_scenes(|scene| {
        let (first, second) = (Channel::new(), Channel::new());
        delivers_exactly_once(scene, move |party, message| match party % 3 {
            0 => sending(&first, message),
            1 => {
                let second = second.clone();
                first.recv().and_then(move |message| second.send(message)).map(|()| (None, None))
            }
            _ => second.recv().map(got),
        });
    });
}

#[test]
fn exchanger() {
    in_scenes(|scene| {
        let exchanger = Exchanger::new();
        delivers_exactly_once(scene, move |_, message| {
            exchanger.exchange(message).map(move |theirs| {
                assert_ne!(theirs >> 32, message >> 32);
                (Some(message), Some(theirs))
            })
        });
    });
}

#[test]
fn rendezvous() {
    in_scenes(|scene| {
        let rendezvous = Rendezvous::new(5);
        delivers_exactly_once(scene, move |_, message| {
            rendezvous.meet(message).map(|(seat, all)| (Some(all[seat]), Some(all[(seat + 1) % 5])))
        });
    });
}

#[test]
fn barrier() {
    in_scenes(|scene| {
        let barrier = Barrier::new(4);
        // These balance only if every seat commits equally often.
        delivers_exactly_once(scene, move |_, _| {
            barrier.wait().map(|seat| (Some(seat as u64), Some((seat as u64 + 1) % 4)))
        });
    });
}

#[test]
fn endpoint() {
    in_scenes(|scene| {
        let endpoint = Endpoint::new();
        delivers_exactly_once(scene, move |party, message| {
            if party % 10 != 0 {
                return endpoint.call(message).map(move |reply: u64| {
                    assert_eq!(reply, !message);
                    (Some(message), None)
                });
            }
            let endpoint = endpoint.clone();
            Atm::new(async move |cx| {
                let served = TVar::new(0);
                let serve = endpoint.serve(async |cx, request| {
                    cx.isolated(served.write(request)).await.map(|()| !request)
                });
                cx.run(serve).await?;
                cx.isolated(served.read()).await.map(got)
            })
        });
    });
}

#[test]
fn joined_forks() {
    in_scenes(|scene| {
        let channel = Channel::new();
        delivers_exactly_once(scene, move |party, message| {
            let fork = match party % 2 {
                0 => sending(&channel, message),
                _ => channel.recv().map(got),
            };
            spawn(fork).and_then(|fork| isolated(move |tx| fork.join(tx)))
        });
    });
}

#[test]
fn join_patterns() {
    in_scenes(|scene| {
        let (messages, permits) = (Mailbox::new(), Mailbox::new());
        atomically(|tx| permits.put(tx, ())).unwrap();
        let take = messages.input().and(permits.input()).emit(&permits, |_| ());
        let inbox = messages.clone();
        let (sent, mut received) = traffic(scene, move |party, message| {
            let pattern = match party % 4 {
                0 => inbox.output(message).map(move |()| (Some(message), None)),
                _ => take.clone().map(|(message, ())| got(message)),
            };
            isolated(move |tx| pattern.fire(tx))
        });
        while let Some(left) = atomically(|tx| tx.optional(|tx| messages.take(tx))).unwrap() {
            received.push(left);
        }
        assert_eq!(sent, sorted(received));
        assert_eq!(atomically(|tx| permits.len(tx)).unwrap(), 1);
    });
}
