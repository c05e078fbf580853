//! Transactions that never wait do not roll each other back for ever.
//!
//! The clock stands still while anything runs, so neither a timeout nor the supervisor can end such a loop.

use fastrand::Rng;
use futures::future::join_all;
use stm_async::{atomic_with, atomically, atomically_with};
use stm_atm::containers::Semaphore;
use stm_atm::{Atm, Exception, Options, Step, Tx};
use stm_tests::actions::add;
use stm_tests::{Tally, forever, var};
use tokio::task::yield_now;
use tokio::time::sleep;

use self::Op::{Count, Release, Sleep, TryTake, Yield};
use crate::loads::ms;
use crate::paused::with_paused_clock;

const MOST_RUNS: u64 = 2_000;

#[derive(Clone, Copy, Debug)]
enum Op {
    TryTake(usize),
    Release(usize),
    Count,
    Sleep(u64),
    Yield,
}

/// It ends by adding to a variable that all share, and then does what is `after` that.
#[derive(Clone, Debug, Default)]
struct Client {
    ops: Vec<Op>,
    after: Option<Op>,
    is_plain: bool,
    delay_ms: u64,
    timeout_ms: Option<u64>,
}

fn open(ops: &[Op]) -> Client {
    Client { ops: ops.to_vec(), ..Client::default() }
}

/// Gives the change in the number of permits.
fn deal(tx: &Tx, permits: &Semaphore, op: Op) -> Step<isize> {
    match op {
        TryTake(count) => {
            tx.or_else(|tx| permits.acquire_many(tx, count).map(|()| -(count as isize)), |_| Ok(0))
        }
        Release(count) => permits.release_many(tx, count).map(|()| count as isize),
        Count => permits.available(tx).map(|_| 0),
        Sleep(_) | Yield => Ok(0),
    }
}

async fn all_end(clients: Vec<Client>) {
    let (permits, commits, runs) = (forever(Semaphore::new(3)), var(0), Tally::zero());
    let clients: &[Client] = forever(clients);
    let count_run = move || {
        assert!(runs.bump() < MOST_RUNS, "these roll each other back for ever: {clients:?}");
    };
    let run = move |client: &'static Client| async move {
        if client.delay_ms > 0 {
            sleep(ms(client.delay_ms)).await;
        }
        let options = client.timeout_ms.map_or(Options::new(), |n| Options::new().timeout(ms(n)));
        if client.is_plain {
            let action = move |tx: &Tx| {
                count_run();
                let change = client.ops.iter().map(|&op| deal(tx, permits, op)).sum::<Step<_>>()?;
                add(commits, 1)(tx).map(|()| change)
            };
            return atomically_with(&options, action).await;
        }
        let action = Atm::new(async move |cx| {
            count_run();
            let mut change = 0;
            for op in
                client.ops.iter().copied().map(Some).chain([None]).chain(client.after.map(Some))
            {
                match op {
                    None => cx.isolated(add(commits, 1)).await?,
                    Some(Sleep(length)) => sleep(ms(length)).await,
                    Some(Yield) => yield_now().await,
                    Some(op) => change += cx.isolated(|tx| deal(tx, permits, op)).await?,
                }
            }
            Ok(change)
        });
        atomic_with(&options, action).await
    };
    let ends = join_all(clients.iter().map(|client| tokio::spawn(run(client)))).await;
    let ends = ends.into_iter().map(Result::unwrap);
    let changes = ends.filter(|end| !matches!(end, Err(Exception::TimedOut))).map(Result::unwrap);
    let changes: Vec<isize> = changes.collect();
    let left = atomically(|tx| permits.available(tx)).await.unwrap() as isize;
    assert_eq!((left, commits.get()), (3 + changes.iter().sum::<isize>(), changes.len() as i64));
}

#[test]
fn the_eldest_does_not_lose_a_claim_on_a_pool_and_its_parts_in_turn() {
    let clients = vec![
        Client { after: Some(Yield), ..open(&[TryTake(2)]) },
        Client { is_plain: true, ..open(&[TryTake(1)]) },
        open(&[TryTake(1)]),
        open(&[TryTake(1), TryTake(2)]),
        open(&[Count]),
    ];
    with_paused_clock(async || all_end(clients).await);
}

#[test]
fn one_that_is_passed_over_does_not_roll_back_those_ahead_of_it() {
    let clients = vec![
        Client { delay_ms: 1, timeout_ms: Some(1_500), ..open(&[Release(1), Count]) },
        Client { is_plain: true, ..open(&[TryTake(2)]) },
        Client { timeout_ms: Some(1_500), ..open(&[TryTake(3), Sleep(2)]) },
        Client { timeout_ms: Some(7), ..open(&[Release(3), Count]) },
        Client { timeout_ms: Some(1_500), ..open(&[TryTake(1), Sleep(2), TryTake(3)]) },
    ];
    with_paused_clock(async || all_end(clients).await);
}

#[test]
fn generated_clients_of_one_semaphore_all_end() {
    let op = |rng: &mut Rng| match rng.u8(..7) {
        0..=2 => TryTake(rng.usize(1..=3)),
        3 => Release(rng.usize(1..=3)),
        4 => Count,
        5 => Sleep(rng.u64(1..=2)),
        _ => Yield,
    };
    let client = move |rng: &mut Rng| Client {
        ops: (0..rng.u8(1..=4)).map(|_| op(rng)).collect(),
        after: rng.bool().then_some(Yield),
        is_plain: rng.u8(..5) == 0,
        delay_ms: rng.u64(..3),
        timeout_ms: (rng.u8(..3) == 0).then(|| rng.u64(1..12)),
    };
    with_paused_clock(async move || {
        for mut rng in (0..3_000).map(Rng::with_seed) {
            all_end((0..rng.u8(3..12)).map(|_| client(&mut rng)).collect()).await;
        }
    });
}
